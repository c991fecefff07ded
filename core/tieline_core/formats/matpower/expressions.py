"""The arithmetic that case files use to convert their units. Nothing here can run code."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from tieline_core.arrays import Floats, Ints

_TOKEN = re.compile(
    r"\s*((?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
    r"|\.[*/^]|[=~<>]=|&&|\|\||[-+*/^()\[\],;:=<>&|~'])"
)
_LEVELS: tuple[dict[str, Callable[..., Any]], ...] = (
    {"|": np.logical_or, "||": np.logical_or},
    {"&": np.logical_and, "&&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal},
    {":": lambda first, last: np.arange(first.item(), min(last.item(), first.item() + 1e7) + 1)[None]},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin,
    "acos": np.arccos, "atan": np.arctan, "exp": np.exp, "log": np.log, "isinf": np.isinf, "isnan": np.isnan,
    "find": lambda flags: np.flatnonzero(flags.T)[:, None] + 1.0,
}  # fmt: skip
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_MOST_CELLS = 10**8


class Expression:
    """One statement or expression, over `names`. Raises ValueError with the cause."""

    def __init__(self, text: str, names: dict[str, Floats]) -> None:
        self._names, self._end = names, 0
        self._tokens: list[str] = []
        self._spaced: list[bool] = []
        text, at = text.rstrip(), 0
        while at < len(text):
            match = _TOKEN.match(text, at)
            if not match or len(self._tokens) > 100_000:
                raise ValueError(f"'{text[at:].strip()[:20]}' is not understood")
            self._tokens.append(match[1])
            self._spaced.append(match.start(1) > at)
            at = match.end()
        self._tokens += ["", ""]
        self._spaced += [False, False]
        self._at, self._in_brackets = 0, False

    def value(self) -> Floats:
        try:
            with np.errstate(all="ignore"):
                value = self._binary(0)
        except RecursionError:
            raise ValueError("it is nested too deeply") from None
        self._expect("")
        return value

    def assign(self) -> None:
        name = self._take()
        if not name[:1].isalpha() or "=" not in self._tokens:
            raise ValueError("only assignments are understood")
        if self._peek() == "=":
            self._take()
            self._names[name] = self.value().astype(float)
            return
        table = self._known(name)
        self._expect("(")
        where = self._subscripts(table)
        self._expect("=")
        value = self.value()
        if value.size == 0:
            raise ValueError("deleting rows or columns is not supported")
        table[where] = value if value.shape == table[where].shape or value.size == 1 else value.T

    def _peek(self) -> str:
        return self._tokens[self._at]

    def _take(self) -> str:
        self._at = min(self._at + 1, len(self._tokens) - 1)
        return self._tokens[self._at - 1]

    def _expect(self, token: str) -> None:
        if (found := self._take()) != token:
            raise ValueError(f"'{found}' is not understood here" if found else "it ends too early")

    def _known(self, name: str) -> Floats:
        if name not in self._names:
            raise ValueError(f"'{name}' is neither set earlier in this file nor a function that is understood")
        return self._names[name]

    def _binary(self, level: int) -> Floats:
        if level == len(_LEVELS):
            return self._unary()
        left = self._binary(level + 1)
        while (operator := self._peek()) in _LEVELS[level]:
            if operator in "+-" and self._in_brackets and self._spaced[self._at] and not self._spaced[self._at + 1]:
                break  # [1 -2] has two elements
            self._take()
            right = self._binary(level + 1)
            if (operator == "*" and left.size > 1 < right.size) or (operator == "/" and right.size > 1):
                raise ValueError("matrix products are not supported")
            if np.prod(np.maximum(left.shape, right.shape)) > _MOST_CELLS:
                raise ValueError("the result is too large")
            left = _LEVELS[level][operator](left * 1.0, right * 1.0)
        return left

    def _unary(self, powers: bool = True) -> Floats:
        if self._peek() in ("-", "+", "~"):
            operator, value = self._take(), self._unary(powers)
            return value == 0 if operator == "~" else value * (-1.0 if operator == "-" else 1.0)
        value = self._operand()
        while powers and self._peek() in ("^", ".^", "'"):
            if (operator := self._take()) == "^" and value.size > 1:
                raise ValueError("matrix powers are not supported")
            value = value.T if operator == "'" else value ** self._unary(powers=False)
        return value

    def _operand(self) -> Floats:
        token, outer = self._take(), self._in_brackets
        called = self._peek() == "(" and not (outer and self._spaced[self._at])
        self._in_brackets = token == "["
        if token == "[":
            value = self._matrix()
        elif token == "(" or (called and token in _FUNCTIONS and token not in self._names and self._take()):
            value = _FUNCTIONS.get(token, np.asarray)(self._binary(0))
            self._expect(")")
        elif token[:1].isalpha() and (token in self._names or token not in _CONSTANTS):
            value = self._known(token)
            if called and self._take():
                value = value[self._subscripts(value)]
        elif token in _CONSTANTS or token.lstrip(".")[:1].isdigit():
            value = np.array([[_CONSTANTS.get(token) if token in _CONSTANTS else float(token)]])
        else:
            raise ValueError(f"'{token}' is not understood here" if token else "it ends too early")
        self._in_brackets = outer
        return value

    def _matrix(self) -> Floats:
        rows: list[list[Floats]] = [[]]
        while self._peek() != "]":
            if self._peek() in (",", ";"):
                rows += [[]] * (self._take() == ";")
            else:
                rows[-1].append(self._binary(0))
        self._take()
        if sum(cell.size for row in rows for cell in row) > _MOST_CELLS:
            raise ValueError("the result is too large")
        return np.vstack([np.hstack(row) for row in rows if row] or [np.empty((0, 0))])

    def _subscripts(self, table: Floats) -> tuple[Ints, ...]:
        chosen, outer = [], self._names.get("end")
        for size, closing in zip(table.shape, ",)", strict=True):
            self._names["end"] = np.array([[float(size)]])
            index = np.arange(size) + 1 if self._peek() == ":" and self._take() else self._binary(0).ravel()
            index = np.flatnonzero(index) + 1 if index.dtype == bool else index
            if not ((index >= 1) & (index <= size) & (index % 1 == 0)).all():
                raise ValueError("an index lies outside its table")
            chosen.append(index.astype(int) - 1)
            self._expect(closing)
        if len(chosen[0]) * len(chosen[1]) > _MOST_CELLS:
            raise ValueError("the result is too large")
        self._names["end"] = np.empty((0, 0)) if outer is None else outer
        return np.ix_(*chosen)
