"""A MATLAB case file as named tables, with the line of each row.

The statements are carried out in order, as far as cases use the language: tables, assignments, `if` and MATPOWER's
names for columns. Anything else is refused by line, because skipping it could leave a table in the wrong units.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from tieline_core.errors import FileError
from tieline_core.formats.matpower.allowance import Allowance
from tieline_core.formats.matpower.expressions import Expression, scalar
from tieline_core.formats.matpower.spelt_tables import opening_of_table, read_table
from tieline_core.formats.matpower.statements import STRING_MARK, Statement, split_statements
from tieline_core.formats.matpower.variables import ONE_STRING, MatlabFile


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
_STRING_ASSIGNMENT = re.compile(r"[\w.]+\s*=\s*\$")
_CELL_ASSIGNMENT = re.compile(r"[\w.]+(\s*\{[^=]*\})?\s*=\s*(\{.*\}|\$)", re.DOTALL)
"""A cell array, or one cell of it, is assigned."""
_ONLY_TEXT = re.compile(r"[\w.]+\s*=\s*[\[{][\s,;]*\$[\s,;$]*[\]}]")
"""A list of strings, such as the names of the buses."""


def read_matlab(text: str, path: object) -> MatlabFile:
    """Evaluate a case file's first function, or raise FileError with the line that cannot be evaluated."""
    file = MatlabFile(path)
    allowance = Allowance()
    conditions: list[bool] = []  # for each open `if`, whether its present branch is taken
    for statement in split_statements(text, path):
        code = " ".join(statement.pieces).strip()
        first_word = re.split(r"[^\w.]", code, maxsplit=1)[0]
        try:
            if _follow_control_flow(file, code, first_word, conditions, allowance) or not all(conditions):
                continue
            if first_word == "return" or (first_word == "function" and file.names):
                break
            _carry_out(file, statement, code, first_word, allowance)
        except (ValueError, IndexError) as error:
            cause = f"cannot evaluate `{code[:_LONGEST_QUOTE]}`: {error}"
            raise FileError(path, [(f"line {statement.lines[0]}", cause)]) from None
        allowance.end_statement(first_word, file.names[first_word].size if first_word in file.names else 0)
        if statement.heading:
            file.headings[first_word] = statement.heading
    return file


def _follow_control_flow(
    file: MatlabFile, code: str, first_word: str, conditions: list[bool], allowance: Allowance
) -> bool:
    """Update `conditions` if the statement is `if`, `else` or `end`, and say whether it was one of them."""
    if first_word in _UNSUPPORTED_KEYWORDS:
        raise ValueError(f"'{first_word}' is not supported")
    if first_word == "if":
        # Inside a branch that is not taken, the condition may use names that were never set.
        conditions.append(all(conditions) and _holds(Expression(code.removeprefix("if"), file, allowance)))
    elif code == "else" and conditions:
        conditions[-1] = not conditions[-1]
    elif first_word == "end":
        if conditions:  # otherwise it ends the function
            conditions.pop()
    else:
        return False
    return True


def _holds(condition: Expression) -> bool:
    value = condition.value()
    return bool(value.size and value.all())


def _carry_out(file: MatlabFile, statement: Statement, code: str, first_word: str, allowance: Allowance) -> None:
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
    else:
        _assign(file, statement, code, first_word, allowance)


def _assign(file: MatlabFile, statement: Statement, code: str, name: str, allowance: Allowance) -> None:
    opening = opening_of_table(code)
    if _STRING_ASSIGNMENT.fullmatch(code):
        _set_other(file, statement, name, ONE_STRING)
    elif _ONLY_TEXT.fullmatch(code):
        _set_other(file, statement, name, "it holds text")
    elif opening:
        try:
            file.names[name], file.lines[name] = read_table(file, statement, opening, allowance)
            file.others.pop(name, None)
        except FileError as error:
            if opening == "[" and STRING_MARK not in code:
                raise
            # Cells may hold anything, so this is a fault only in a table that the grid needs.
            _set_other(file, statement, name, "on {}, {}".format(*error.faults[0]))
    elif _CELL_ASSIGNMENT.fullmatch(code):
        _set_other(file, statement, name, "its cells are nested, or set one by one")
    else:
        # Between brackets, a line break separates rows as a semicolon does.
        Expression(";".join(statement.pieces), file, allowance).assign()
        file.others.pop(name, None)
        file.lines.setdefault(name, [statement.lines[0]])


def _set_other(file: MatlabFile, statement: Statement, name: str, reason: str) -> None:
    file.names.pop(name, None)
    file.others[name] = reason
    file.lines[name] = [statement.lines[0]]


def _set_column_numbers(file: MatlabFile, names: Iterable[str], function: _IndexFunction) -> None:
    for name, number in zip(names, function.numbers, strict=False):
        file.names[name] = scalar(number)
