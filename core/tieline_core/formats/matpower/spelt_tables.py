"""The tables that a statement spells out between square brackets or braces."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import FileError
from tieline_core.formats.matpower.allowance import Allowance, LimitError
from tieline_core.formats.matpower.expressions import Expression
from tieline_core.formats.matpower.statements import STRING_MARK, Statement
from tieline_core.formats.matpower.variables import MatlabFile

_TABLE_START = re.compile(r"[\w.]+\s*=\s*(?P<opening>[\[{])")
_CLOSING = {"[": "]", "{": "}"}


class SpeltTable(NamedTuple):
    """A table, and the line of each of its rows."""

    values: Floats
    lines: list[int]


def opening_of_table(code: str) -> str:
    """Give the bracket or the brace of a statement `name = [...]` with no other one inside, or else empty text."""
    start = _TABLE_START.match(code)
    if start and code.endswith(_CLOSING[start["opening"]]) and code.count("[") + code.count("{") == 1:
        return start["opening"]
    return ""


def read_table(file: MatlabFile, statement: Statement, opening: str, allowance: Allowance) -> SpeltTable:
    """Give the table that a statement spells out, or raise FileError with the rows at fault. Text becomes NaN."""
    texts = []
    lines = []
    closing = _CLOSING[opening]
    for line, piece in zip(statement.lines, statement.pieces, strict=True):
        after_opening = piece.rpartition(opening)[2]
        inside = after_opening.partition(closing)[0]
        for text in inside.replace(STRING_MARK, " NaN ").split(";"):
            if text.replace(",", "").strip():
                texts.append(text)
                lines.append(line)
    if not texts:
        return SpeltTable(np.empty((0, 0)), statement.lines[:1])
    with contextlib.suppress(ValueError):  # arithmetic in a cell, or a fault: both are dealt with row by row
        values = np.loadtxt([text.replace(",", " ") for text in texts], comments=None, ndmin=2)
        allowance.make_room(values.size)
        return SpeltTable(values, lines)
    return _read_row_by_row(file, texts, lines, allowance)


def _read_row_by_row(file: MatlabFile, texts: list[str], lines: list[int], allowance: Allowance) -> SpeltTable:
    """Each text gives a block of rows: one as a rule, but several where it names another table."""
    blocks = []
    faults = []
    for line, text in zip(lines, texts, strict=True):
        try:
            block = _read_block(file, text, allowance)
        except LimitError:
            raise
        except ValueError as error:
            faults.append((f"line {line}", f"a cell is not a number: {error}"))
            continue
        if block.size:
            blocks.append((line, block))
    widths = Counter(block.shape[1] for _, block in blocks)
    usual_width = max(sorted(widths), key=widths.__getitem__, default=0)
    for line, block in blocks:
        if block.shape[1] != usual_width:
            faults.append((f"line {line}", f"this row has {block.shape[1]} numbers, and the others have {usual_width}"))
    if faults:
        raise FileError(file.path, faults)
    if not blocks:
        return SpeltTable(np.empty((0, 0)), lines[:1])
    allowance.spend(sum(block.size for _, block in blocks))
    row_lines = []
    for line, block in blocks:
        row_lines += [line] * len(block)
    return SpeltTable(np.vstack([block for _, block in blocks], dtype=float), row_lines)


def _read_block(file: MatlabFile, text: str, allowance: Allowance) -> Floats:
    try:
        row = np.array([[float(cell) for cell in text.replace(",", " ").split()]])
    except ValueError:
        return Expression(f"[{text}]", file, allowance).value()
    allowance.make_room(row.size)
    return row
