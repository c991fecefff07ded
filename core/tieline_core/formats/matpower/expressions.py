"""The MATLAB arithmetic that case files use to convert their units. Nothing here can run code.

An expression is split into tokens, and evaluated while it is parsed by recursive descent: `_binary` takes the
operators from the loosest to the tightest, `_unary` takes signs, powers and transposes, and `_operand` takes numbers,
names, calls and brackets. As in MATLAB, every value is a two-dimensional array, and indices count from 1.
"""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.formats.matpower.allowance import SLOW, Allowance, LimitError
from tieline_core.formats.matpower.variables import MatlabFile

_MOST_TOKENS = 100_000
"""Far beyond what a statement needs. A table that is spelt out does not count."""
_RANGE_ROUNDING = 1e-10
"""A range such as 0:0.1:0.3 reaches its end, although rounding leaves it short by less than this share of a step."""
_INDEX_EFFORT = 4
"""Checking an index, or picking a number by one, takes about this many times as long as a copy."""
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


def _find(flags: Floats) -> Floats:
    """Give the indices of the entries that are not zero as a column, counting down the columns as MATLAB does."""
    return np.flatnonzero(flags.T)[:, np.newaxis] + 1.0


_OPERATORS_BY_PRECEDENCE: tuple[dict[str, Callable[[Floats, Floats], Floats]], ...] = (
    {"|": np.logical_or, "||": np.logical_or},
    {"&": np.logical_and, "&&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal},
    {},  # the colon, which joins two or three operands
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
)
"""The binary operators, with those that bind most loosely first."""
_RANGE_LEVEL = _OPERATORS_BY_PRECEDENCE.index({})
_SIGNS: dict[str, Callable[[Floats], Floats]] = {"-": np.negative, "+": np.positive, "~": np.logical_not}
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
        if len(tokens) > _MOST_TOKENS:
            raise LimitError(f"it is too long: the limit is {_MOST_TOKENS:,} numbers, names and signs")
        if not match:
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


def _paired_size(left: Floats, right: Floats) -> int:
    """Give the size of the result of an operator, which pairs each entry of a column with each of a row."""
    return math.prod(map(max, left.shape, right.shape))


def _check_operands(operator: str, left: Floats, right: Floats) -> None:
    """Refuse matrix algebra, which NumPy would silently do element by element."""
    multiplies_matrices = operator == "*" and left.size > 1 and right.size > 1
    divides_by_matrix = operator == "/" and right.size > 1
    if multiplies_matrices or divides_by_matrix:
        raise ValueError("matrix products are not supported")


class Expression:
    """One expression or assignment over the variables of a file. Every fault raises ValueError with its cause."""

    def __init__(self, text: str, file: MatlabFile, allowance: Allowance) -> None:
        self._names = file.names
        self._ingredients = file.ingredients
        self._allowance = allowance
        self._target = ""
        self._ends: list[int] = []  # what `end` stands for in each open subscript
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
        """Carry out the text as `name = value` or `name(rows, columns) = value`, which changes the variables."""
        name = self._take()
        if not name[:1].isalpha() or not any(token.text == "=" for token in self._tokens):
            raise ValueError("only assignments are understood")
        self._target = name
        if self._accept("="):
            value = self.value()
            self._allowance.spend(value.size)
            self._names[name] = value.astype(float)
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
        if name != self._target:
            self._ingredients.add(name)
        return self._names[name]

    def _binary(self, level: int = 0) -> Floats:
        """Evaluate operands that are joined by the operators of this level of precedence, or of tighter ones."""
        if level == len(_OPERATORS_BY_PRECEDENCE):
            return self._unary()
        if level == _RANGE_LEVEL:
            return self._range()
        operators = _OPERATORS_BY_PRECEDENCE[level]
        left = self._binary(level + 1)
        while self._peek().text in operators and not self._sign_starts_element():
            operator = self._take()
            right = self._binary(level + 1)
            _check_operands(operator, left, right)
            self._allowance.spend(_paired_size(left, right))
            left = operators[operator](_as_numbers(left), _as_numbers(right))
        return left

    def _range(self) -> Floats:
        """Evaluate first:last or first:step:last as a row, or else what binds tighter than a colon."""
        parts = [self._binary(_RANGE_LEVEL + 1)]
        while self._accept(":"):
            parts.append(self._binary(_RANGE_LEVEL + 1))
        if len(parts) == 1:
            return parts[0]
        if any(part.size != 1 or np.isnan(part).any() for part in parts):
            raise ValueError("a range needs single numbers")
        first, *steps, last = (float(part.item()) for part in parts)
        if len(steps) > 1:
            raise _unexpected(":")
        step = steps[0] if steps else 1.0
        count = max(0.0, np.floor((last - first) / step + _RANGE_ROUNDING) + 1) if step else 0.0
        try:
            self._allowance.spend(count)
        except LimitError as error:
            raise LimitError(f"this range of {count:,.0f} numbers is too long; {error}") from None
        return first + step * np.arange(count)[np.newaxis]

    def _sign_starts_element(self) -> bool:
        """[1 -2] has two elements, whereas [1 - 2] and [1-2] have one."""
        sign = self._peek()
        if not self._in_brackets or sign.text not in ("+", "-"):
            return False
        return sign.follows_space and not self._peek(ahead=1).follows_space

    def _unary(self, with_powers: bool = True) -> Floats:
        """Evaluate an operand with its signs. Powers bind tighter than signs, and from the left: -2^2 is -4."""
        if self._peek().text in _SIGNS:
            sign = _SIGNS[self._take()]
            value = self._unary(with_powers)
            self._allowance.spend(value.size)
            return sign(_as_numbers(value))
        value = self._operand()
        while with_powers and self._peek().text in ("^", ".^", "'"):
            operator = self._take()
            if operator == "'":
                value = value.T
            elif operator == "^" and value.size > 1:
                raise ValueError("matrix powers are not supported")
            else:
                exponent = self._unary(with_powers=False)
                self._allowance.spend(_paired_size(value, exponent), SLOW)
                value = _as_numbers(value) ** exponent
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
        if name == "end" and self._ends:
            return scalar(self._ends[-1])
        if name not in self._names:
            if name in _FUNCTIONS and has_arguments:
                self._expect("(")
                argument = self._binary()
                self._expect(")")
                self._allowance.spend(argument.size, SLOW)
                return _FUNCTIONS[name](_as_numbers(argument))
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
        while not self._accept("]"):
            if self._accept(";"):
                rows.append([])
            elif not self._accept(","):
                element = self._binary()
                self._allowance.spend(element.size)
                if element.size:
                    rows[-1].append(element)
        filled = [row for row in rows if row]
        return np.block(filled) if filled else np.empty((0, 0))

    def _subscripts(self, table: Floats) -> tuple[Ints, ...]:
        """Evaluate `rows, columns)` as an index into the table."""
        row_count, column_count = table.shape
        rows = self._subscript(row_count)
        self._expect(",")
        columns = self._subscript(column_count)
        self._expect(")")
        self._allowance.spend(len(rows) * len(columns), _INDEX_EFFORT)
        return np.ix_(rows, columns)

    def _subscript(self, size: int) -> Ints:
        """Give the positions, counted from 0, that one subscript picks along an axis of this size."""
        if self._accept(":"):
            self._allowance.spend(size)
            return np.arange(size)
        self._ends.append(size)
        index = self._binary().ravel(order="F")
        self._ends.pop()
        self._allowance.spend(index.size, _INDEX_EFFORT)
        if index.dtype == bool:
            index = np.flatnonzero(index) + 1
        if not ((index >= 1) & (index <= size) & (index == np.floor(index))).all():
            raise ValueError("an index lies outside its table")
        return index.astype(int) - 1


def _as_numbers(value: Floats) -> Floats:
    """MATLAB counts true and false as 1 and 0 in arithmetic, whereas NumPy has other rules for them."""
    return np.asarray(value, dtype=float)
