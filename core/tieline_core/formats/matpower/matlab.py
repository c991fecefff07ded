"""A MATLAB case file as named tables, with the line of each row.

The statements are carried out in order, as far as cases use the language: tables, assignments, `if` and MATPOWER's
names for columns. Anything else is refused by line, because skipping it could leave a table in the wrong units.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import FileError
from tieline_core.formats.matpower.expressions import Expression, scalar
from tieline_core.formats.matpower.statements import STRING_MARK, Statement, split_statements


class _IndexFunction(NamedTuple):
    """One of MATPOWER's functions that return column numbers."""

    names: str
    """The usual names of its first results, which `define_constants` sets."""
    numbers: list[int]
    """All its results, in the order in which it returns them."""


_INDEX_FUNCTIONS = {
    "idx_bus": _IndexFunction(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": _IndexFunction(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _IndexFunction(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": _IndexFunction("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, 1, 2, 3, 4, 5]),
}
_UNSUPPORTED_KEYWORDS = ("for", "while", "switch", "elseif", "try")
_LONGEST_QUOTE = 70
"""A message quotes at most so many characters of a statement."""

_FUNCTION_HEAD = re.compile(r"function\s+\[?\s*(?P<result>\w+)\s*\]?\s*=")
_UNPACKING = re.compile(r"\[(?P<names>[\w\s,~]*)\]\s*=\s*(?P<function>\w+)(\(\))?")
_TABLE_START = re.compile(r"([\w.]+)\s*=\s*\[")
_TEXT_ASSIGNMENT = re.compile(r"[\w.]+(\s*\{[^=]*\})?\s*=\s*(\{.*\}|\$)", re.DOTALL)
"""A string or a cell array is assigned, such as the names of the buses. The grid needs none of them."""


@dataclass
class MatlabFile:
    """The variables that a case file sets. Each dict is keyed by the full name, such as `mpc.bus`."""

    path: object
    names: dict[str, Floats] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=dict)
    """The line of each row, or only the line of the assignment for a value that was calculated."""
    headings: dict[str, list[str]] = field(default_factory=dict)
    """The names in a `%column_names%` comment above a table."""
    prefix: str = "mpc."
    """The struct that the file's function returns, with its dot. It is empty where the tables are returned singly."""

    def table(self, name: str) -> Floats | None:
        """Give the case's table of a name such as `bus`, or None if the file sets none."""
        return self.names.get(self.prefix + name)

    def place(self, name: str, row: int = 0) -> str:
        """Name the line of a table's row for a message, or give empty text if there is no such table."""
        lines = self.lines.get(self.prefix + name)
        if not lines:
            return ""
        return f"line {lines[min(row, len(lines) - 1)]}"


def read_matlab(text: str, path: object) -> MatlabFile:
    """Evaluate a case file's first function, or raise FileError with the line that cannot be evaluated."""
    file = MatlabFile(path)
    conditions: list[bool] = []  # for each open `if`, whether its present branch is taken
    for statement in split_statements(text, path):
        code = " ".join(statement.pieces).strip()
        first_word = re.split(r"[^\w.]", code, maxsplit=1)[0]
        try:
            if _follow_control_flow(file, code, first_word, conditions) or not all(conditions):
                continue
            if first_word == "return" or (first_word == "function" and file.names):
                break
            _carry_out(file, statement, code, first_word)
        except (ValueError, IndexError) as error:
            cause = f"cannot evaluate `{code[:_LONGEST_QUOTE]}`: {error}"
            raise FileError(path, [(f"line {statement.lines[0]}", cause)]) from None
        if statement.heading:
            file.headings[first_word] = statement.heading
    return file


def _follow_control_flow(file: MatlabFile, code: str, first_word: str, conditions: list[bool]) -> bool:
    """Update `conditions` if the statement is `if`, `else` or `end`, and say whether it was one of them."""
    if first_word in _UNSUPPORTED_KEYWORDS:
        raise ValueError(f"'{first_word}' is not supported")
    if first_word == "if":
        # Inside a branch that is not taken, the condition may use names that were never set.
        holds = all(conditions) and bool(Expression(code.removeprefix("if"), file.names).value().all())
        conditions.append(holds)
    elif code == "else" and conditions:
        conditions[-1] = not conditions[-1]
    elif first_word == "end":
        if conditions:  # otherwise it ends the function
            conditions.pop()
    else:
        return False
    return True


def _carry_out(file: MatlabFile, statement: Statement, code: str, first_word: str) -> None:
    unpacking = _UNPACKING.fullmatch(code)
    if first_word == "function":
        head = _FUNCTION_HEAD.match(code)
        file.prefix = f"{head['result']}." if head else ""
    elif first_word == "define_constants":
        for function in _INDEX_FUNCTIONS.values():
            _set_column_numbers(file, function.names.split(), function)
    elif unpacking and unpacking["function"] in _INDEX_FUNCTIONS:
        names = unpacking["names"].replace(",", " ").split()
        _set_column_numbers(file, names, _INDEX_FUNCTIONS[unpacking["function"]])
    elif _TABLE_START.match(code) and code.endswith("]") and code.count("[") == 1:
        if STRING_MARK not in code:
            file.names[first_word], file.lines[first_word] = _read_table(file, statement)
    elif not _TEXT_ASSIGNMENT.fullmatch(code):
        # Between brackets, a line break separates rows as a semicolon does.
        Expression(";".join(statement.pieces), file.names).assign()
        file.lines.setdefault(first_word, [statement.lines[0]])


def _set_column_numbers(file: MatlabFile, names: Iterable[str], function: _IndexFunction) -> None:
    for name, number in zip(names, function.numbers, strict=False):
        file.names[name] = scalar(number)


def _read_table(file: MatlabFile, statement: Statement) -> tuple[Floats, list[int]]:
    """Give the table that a statement `name = [...]` spells out, and the line of each of its rows."""
    texts = []
    lines = []
    for line, piece in zip(statement.lines, statement.pieces, strict=True):
        after_opening = piece.rpartition("[")[2]
        inside = after_opening.partition("]")[0]
        for text in inside.split(";"):
            if text.replace(",", "").strip():
                texts.append(text)
                lines.append(line)
    if texts:
        with contextlib.suppress(ValueError):  # arithmetic in a cell, or a fault: both are dealt with row by row
            return np.loadtxt([text.replace(",", " ") for text in texts], comments=None, ndmin=2), lines
    table, lines = _read_row_by_row(file, texts, lines)
    return table, lines or [statement.lines[0]]


def _read_row_by_row(file: MatlabFile, texts: list[str], lines: list[int]) -> tuple[Floats, list[int]]:
    rows = []
    row_lines = []
    faults = []
    for line, text in zip(lines, texts, strict=True):
        try:
            row = _read_row(file, text)
        except ValueError as error:
            faults.append((f"line {line}", f"a cell is not a number: {error}"))
            continue
        if row:
            rows.append(row)
            row_lines.append(line)
    widths = [len(row) for row in rows]
    usual_width = int(np.bincount(widths).argmax()) if rows else 0
    for line, width in zip(row_lines, widths, strict=True):
        if width != usual_width:
            faults.append((f"line {line}", f"this row has {width} numbers, and the others have {usual_width}"))
    if faults:
        raise FileError(file.path, faults)
    return np.array(rows).reshape(len(rows), usual_width), row_lines


def _read_row(file: MatlabFile, text: str) -> list[float]:
    try:
        return [float(cell) for cell in text.replace(",", " ").split()]
    except ValueError:
        return Expression(f"[{text}]", file.names).value().ravel().tolist()
