"""The MATLAB arithmetic that case files use to convert their units. Nothing here can run code.

An expression is split into tokens, and evaluated while it is parsed by recursive descent: `_binary` takes the
operators from the loosest to the tightest, `_unary` takes signs, powers and transposes, and `_operand` takes numbers,
names, calls and brackets. As in MATLAB, every value is a two-dimensional array, and indices count from 1.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Ints

_MOST_TOKENS = 100_000
_LONGEST_RANGE = 1e7
_MOST_CELLS = 10**8
"""These three lie far beyond what a case needs. They keep a faulty file from taking all the time or memory."""
_LONGEST_QUOTE = 20
"""A message quotes at most so many characters of text that is not understood."""

_TOKEN = re.compile(
    r"""
    \s*(
        (?: [0-9]+ (?: \.(?![*/^]) [0-9]* )? | \.[0-9]+ ) (?: [eE][-+]?[0-9]+ )?   # a number; 2.*x is 2 .* x
      | [A-Za-z]\w* (?: \.[A-Za-z]\w* )*                                           # a name, such as mpc.bus
      | \.[*/^] | [=~<>]= | && | \|\|                                              # an operator of two characters
      | [-+*/^()\[\],;:=<>&|~']
    )
    """,
    re.VERBOSE,
)


def _range(first: Floats, last: Floats) -> Floats:
    """Give first:last as a row."""
    end = min(last.item(), first.item() + _LONGEST_RANGE)
    return np.arange(first.item(), end + 1)[np.newaxis]


def _find(flags: Floats) -> Floats:
    """Give the indices of the entries that are not zero as a column, counting down the columns as MATLAB does."""
    return np.flatnonzero(flags.T)[:, np.newaxis] + 1.0


_OPERATORS_BY_PRECEDENCE: tuple[dict[str, Callable[[Floats, Floats], Floats]], ...] = (
    {"|": np.logical_or, "||": np.logical_or},
    {"&": np.logical_and, "&&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal},
    {":": _range},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
)
"""The binary operators, with those that bind most loosely first."""
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "exp": np.exp,
    "log": np.log,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "find": _find,
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}


class _Token(NamedTuple):
    text: str
    follows_space: bool
    """Between square brackets, spaces separate elements."""


_END = _Token("", follows_space=False)


def scalar(number: float) -> Floats:
    """Give a number as MATLAB holds it: a matrix of one row and one column."""
    return np.array([[float(number)]])


def _tokenise(text: str) -> list[_Token]:
    text = text.rstrip()
    tokens: list[_Token] = []
    at = 0
    while at < len(text):
        match = _TOKEN.match(text, at)
        if not match or len(tokens) > _MOST_TOKENS:
            raise ValueError(f"'{text[at:].strip()[:_LONGEST_QUOTE]}' is not understood")
        tokens.append(_Token(match[1], follows_space=match.start(1) > at))
        at = match.end()
    return tokens


@contextlib.contextmanager
def _evaluating() -> Iterator[None]:
    """Let arithmetic give infinity and NaN silently, as MATLAB does, and refuse nesting that exhausts the stack."""
    try:
        with np.errstate(all="ignore"):
            yield
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _unexpected(token: str) -> ValueError:
    return ValueError(f"'{token}' is not understood here" if token else "it ends too early")


def _check_size(cells: int) -> None:
    if cells > _MOST_CELLS:
        raise ValueError("the result is too large")


def _check_operands(operator: str, left: Floats, right: Floats) -> None:
    """Refuse matrix algebra, which NumPy would silently do element by element, and results that are too large."""
    multiplies_matrices = operator == "*" and left.size > 1 and right.size > 1
    divides_by_matrix = operator == "/" and right.size > 1
    if multiplies_matrices or divides_by_matrix:
        raise ValueError("matrix products are not supported")
    _check_size(int(np.prod(np.maximum(left.shape, right.shape))))


class Expression:
    """One expression or assignment over the variables in `names`. Every fault raises ValueError with its cause."""

    def __init__(self, text: str, names: dict[str, Floats]) -> None:
        self._names = names
        self._tokens = _tokenise(text)
        self._at = 0
        self._in_brackets = False

    def value(self) -> Floats:
        """Evaluate the text as an expression."""
        with _evaluating():
            value = self._binary()
        self._expect(_END.text)
        return value

    def assign(self) -> None:
        """Carry out the text as `name = value` or `name(rows, columns) = value`, which changes `names`."""
        name = self._take()
        if not name[:1].isalpha() or not any(token.text == "=" for token in self._tokens):
            raise ValueError("only assignments are understood")
        if self._accept("="):
            self._names[name] = self.value().astype(float)
            return
        table = self._variable(name)
        self._expect("(")
        with _evaluating():
            where = self._subscripts(table)
        self._expect("=")
        value = self.value()
        if value.size == 0:
            raise ValueError("deleting rows or columns is not supported")
        if value.size > 1 and value.shape != table[where].shape:
            value = value.T  # MATLAB lets a row fill a column
        table[where] = value

    def _peek(self, ahead: int = 0) -> _Token:
        at = self._at + ahead
        return self._tokens[at] if at < len(self._tokens) else _END

    def _take(self) -> str:
        token = self._peek()
        self._at += 1
        return token.text

    def _accept(self, text: str) -> bool:
        """Take the next token if it is this one, and say whether it was."""
        if self._peek().text != text:
            return False
        self._take()
        return True

    def _expect(self, text: str) -> None:
        found = self._take()
        if found != text:
            raise _unexpected(found)

    def _variable(self, name: str) -> Floats:
        if name not in self._names:
            raise ValueError(f"'{name}' is neither set earlier in this file nor a function that is understood")
        return self._names[name]

    def _binary(self, level: int = 0) -> Floats:
        """Evaluate operands that are joined by the operators of this level of precedence, or of tighter ones."""
        if level == len(_OPERATORS_BY_PRECEDENCE):
            return self._unary()
        operators = _OPERATORS_BY_PRECEDENCE[level]
        left = self._binary(level + 1)
        while self._peek().text in operators and not self._sign_starts_element():
            operator = self._take()
            right = self._binary(level + 1)
            _check_operands(operator, left, right)
            left = operators[operator](_as_numbers(left), _as_numbers(right))
        return left

    def _sign_starts_element(self) -> bool:
        """[1 -2] has two elements, whereas [1 - 2] and [1-2] have one."""
        sign = self._peek()
        if not self._in_brackets or sign.text not in ("+", "-"):
            return False
        return sign.follows_space and not self._peek(ahead=1).follows_space

    def _unary(self, with_powers: bool = True) -> Floats:
        """Evaluate an operand with its signs. Powers bind tighter than signs, and from the left: -2^2 is -4."""
        if self._accept("-"):
            return -_as_numbers(self._unary(with_powers))
        if self._accept("+"):
            return _as_numbers(self._unary(with_powers))
        if self._accept("~"):
            return self._unary(with_powers) == 0
        value = self._operand()
        while with_powers and self._peek().text in ("^", ".^", "'"):
            operator = self._take()
            if operator == "'":
                value = value.T
            elif operator == "^" and value.size > 1:
                raise ValueError("matrix powers are not supported")
            else:
                value = value ** self._unary(with_powers=False)
        return value

    def _operand(self) -> Floats:
        token = self._take()
        was_in_brackets = self._in_brackets
        # [a (1)] has two elements, whereas [a(1)] has one.
        starts_element = was_in_brackets and self._peek().follows_space
        has_arguments = self._peek().text == "(" and not starts_element
        self._in_brackets = token == "["
        if token == "[":
            value = self._matrix()
        elif token == "(":
            value = self._binary()
            self._expect(")")
        elif token[:1].isalpha():
            value = self._named_value(token, has_arguments)
        elif token.lstrip(".")[:1].isdigit():
            value = scalar(float(token))
        else:
            raise _unexpected(token)
        self._in_brackets = was_in_brackets
        return value

    def _named_value(self, name: str, has_arguments: bool) -> Floats:
        """Evaluate a call, a constant or a variable. A variable hides a function or a constant of its name."""
        if name not in self._names:
            if name in _FUNCTIONS and has_arguments:
                self._expect("(")
                value = _FUNCTIONS[name](self._binary())
                self._expect(")")
                return value
            if name in _CONSTANTS:
                return scalar(_CONSTANTS[name])
        value = self._variable(name)
        if not has_arguments:
            return value
        self._expect("(")
        return value[self._subscripts(value)]

    def _matrix(self) -> Floats:
        """Evaluate what follows an opening square bracket, up to and with the closing one."""
        rows: list[list[Floats]] = [[]]
        cells = 0
        while not self._accept("]"):
            if self._accept(";"):
                rows.append([])
            elif not self._accept(","):
                element = self._binary()
                rows[-1].append(element)
                cells += element.size
        _check_size(cells)
        joined_rows = [np.hstack(row) for row in rows if row]
        return np.vstack(joined_rows) if joined_rows else np.empty((0, 0))

    def _subscripts(self, table: Floats) -> tuple[Ints, ...]:
        """Evaluate `rows, columns)` as an index into the table."""
        outer_end = self._names.get("end", np.empty((0, 0)))
        row_count, column_count = table.shape
        rows = self._subscript(row_count)
        self._expect(",")
        columns = self._subscript(column_count)
        self._expect(")")
        _check_size(len(rows) * len(columns))
        self._names["end"] = outer_end
        return np.ix_(rows, columns)

    def _subscript(self, size: int) -> Ints:
        """Give the positions, counted from 0, that one subscript picks along an axis of this size."""
        self._names["end"] = scalar(size)
        if self._accept(":"):
            return np.arange(size)
        index = self._binary().ravel()
        if index.dtype == bool:
            index = np.flatnonzero(index) + 1
        if not ((index >= 1) & (index <= size) & (index % 1 == 0)).all():
            raise ValueError("an index lies outside its table")
        return index.astype(int) - 1


def _as_numbers(value: Floats) -> Floats:
    """MATLAB counts true and false as 1 and 0 in arithmetic, whereas NumPy has other rules for them."""
    return np.asarray(value, dtype=float)
