"""A MATLAB case file as named tables, with the line of each row."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import FileError
from tieline_core.formats.matpower.expressions import Expression

_INDEX_FUNCTIONS = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": ("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, 1, 2, 3, 4, 5]),
}
"""MATPOWER's column numbers, in the order in which each function returns them."""
_STRING_OR_COMMENT = re.compile(r"""(?<![\w)\]}.'])'(?:[^']|'')*'|"[^"]*"|[%#].*|\.\.\..*""")
_ONLY_NUMBERS = re.compile(r"[-+.0-9eE,; \t]+")
_TABLE = re.compile(r"([\w.]+)\s*=\s*\[")
_TEXT = re.compile(r"[\w.]+(\s*\{[^=]*\})?\s*=\s*(\{.*\}|\$)", re.DOTALL)

Statement = list[tuple[int, str]]


@dataclass
class MatlabFile:
    path: object
    names: dict[str, Floats] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=dict)
    headings: dict[str, list[str]] = field(default_factory=dict)
    """From a `%column_names%` comment above a table."""
    prefix: str = "mpc."

    def table(self, name: str) -> Floats | None:
        return self.names.get(self.prefix + name)

    def place(self, name: str, row: int = 0) -> str:
        lines = self.lines.get(self.prefix + name)
        return f"line {lines[min(row, len(lines) - 1)]}" if lines else ""


def read_matlab(text: str, path: object) -> MatlabFile:
    file = MatlabFile(path)
    headings: dict[int, list[str]] = {}
    conditions: list[bool] = []
    for statement in _statements(text, path, headings):
        line, code = statement[0][0], " ".join(piece for _, piece in statement).strip()
        word = re.split(r"[^\w.]", code, maxsplit=1)[0]
        try:
            if word == "if":
                conditions.append(all(conditions) and bool(Expression(code[2:], file.names).value().all()))
            elif word == "else" and code == word and conditions:
                conditions[-1] = not conditions[-1]
            elif word == "end":
                conditions = conditions[:-1]
            elif word in ("for", "while", "switch", "elseif", "try"):
                raise ValueError(f"'{word}' is not supported")
            elif not all(conditions):
                continue
            elif word == "return" or (word == "function" and file.names):
                break
            else:
                _run(file, statement, code, word)
                if line in headings:
                    file.headings[word] = headings[line]
        except (ValueError, IndexError) as error:
            raise FileError(path, [(f"line {line}", f"cannot evaluate `{code[:70]}`: {error}")]) from None
    return file


def _run(file: MatlabFile, statement: Statement, code: str, word: str) -> None:
    unpacking = re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*(\w+)(\(\))?", code)
    if word == "function":
        returned = re.match(r"function\s+\[?\s*(\w+)\s*\]?\s*=", code)
        file.prefix = f"{returned[1]}." if returned else ""
    elif word == "define_constants":
        for names, numbers in _INDEX_FUNCTIONS.values():
            file.names |= {name: np.array([[float(n)]]) for name, n in zip(names.split(), numbers, strict=False)}
    elif unpacking and unpacking[2] in _INDEX_FUNCTIONS:
        pairs = zip(unpacking[1].replace(",", " ").split(), _INDEX_FUNCTIONS[unpacking[2]][1], strict=False)
        file.names |= {name: np.array([[float(number)]]) for name, number in pairs}
    elif _TABLE.match(code) and code.endswith("]") and code.count("[") == 1:
        if "$" not in code:
            file.names[word], file.lines[word] = _table(file, statement)
    elif not _TEXT.fullmatch(code):
        Expression(";".join(piece for _, piece in statement), file.names).assign()
        file.lines.setdefault(word, [statement[0][0]])


def _table(file: MatlabFile, statement: Statement) -> tuple[Floats, list[int]]:
    written = [
        (line, text)
        for line, piece in statement
        for text in piece.rpartition("[")[2].partition("]")[0].split(";")
        if text.replace(",", "").strip()
    ]
    if written:
        with contextlib.suppress(ValueError):  # arithmetic in a cell, or a fault: both are dealt with row by row
            table = np.loadtxt([text.replace(",", " ") for _, text in written], comments=None, ndmin=2)
            return table, [line for line, _ in written]
    rows, lines, faults = [], [], []
    for line, text in written:
        try:
            row = list(map(float, text.replace(",", " ").split()))
        except ValueError:
            try:
                row = Expression(f"[{text}]", file.names).value().ravel().tolist()
            except ValueError as error:
                faults.append((f"line {line}", f"a cell is not a number: {error}"))
                continue
        if row:
            rows.append(row)
            lines.append(line)
    width = int(np.bincount([len(row) for row in rows] or [0]).argmax())
    faults += [
        (f"line {line}", f"this row has {len(row)} numbers, and the others have {width}")
        for line, row in zip(lines, rows, strict=True)
        if len(row) != width
    ]
    if faults:
        raise FileError(file.path, faults)
    return np.array(rows).reshape(len(rows), width), lines or [statement[0][0]]


def _statements(text: str, path: object, headings: dict[int, list[str]]) -> Iterator[Statement]:
    """Each as its lines, without comments, and with $ for a string."""
    statement: Statement = []
    depth, in_comment, continued, heading = 0, 0, False, None
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.strip()
        in_table = depth > 0 and not (in_comment or continued or heading)
        if in_table and _ONLY_NUMBERS.fullmatch(bare) and "..." not in bare:
            statement.append((number, bare))  # nearly every line of a large case
            continue
        in_comment += (bare == "%{") - (bare == "%}" and in_comment > 0)
        if bare.startswith("%column_names%"):
            heading = bare.split()[1:]
        if in_comment or not bare or bare[0] == "%":
            continue
        if heading:
            headings[number], heading = heading, None
        code = _STRING_OR_COMMENT.sub(lambda found: {"'": "$", '"': "$", ".": "\\"}.get(found[0][0], ""), bare)
        if continued:
            number, earlier = statement.pop()
            code = f"{earlier} {code}"
        continued = code.endswith("\\")
        if continued:
            statement.append((number, code[:-1]))
            continue
        begin = 0
        if depth == 0 or re.search(r"[][(){}]", code):
            for mark in re.finditer(r"[][(){};,]", code):
                depth += (mark[0] in "[({") - (mark[0] in "])}")
                if depth <= 0 and mark[0] in ";,":
                    statement.append((number, code[begin : mark.start()]))
                    yield from [statement] if len(statement) > 1 or statement[0][1].strip() else []
                    statement, begin, depth = [], mark.end(), 0
        if code[begin:].strip():
            statement.append((number, code[begin:]))
        if depth <= 0 and statement:
            yield statement
            statement, depth = [], 0
    if statement:
        raise FileError(path, [(f"line {statement[0][0]}", "the file ends inside this statement; is it cut off?")])
