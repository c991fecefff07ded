"""The raw rows of delimited text and of .xlsx workbooks, before any header is known."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
import zipfile
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from tieline_core.errors import FileError, import_extra
from tieline_core.formats.text import LARGEST_FILE

_DELIMITERS = ",;\t|"
_SAMPLE_LENGTH = 20_000
"""The delimiters are counted in so many characters from the start, so that a large file is not scanned four times."""
_MOST_BREAKS_IN_A_ROW = 20
"""A quoted cell may hold line breaks. With more than these, a stray quotation mark has swallowed the next rows."""
_MOST_STRAY_QUOTES = 100
"""Reading starts anew after each, which must not go on for ever."""
UNCLOSED_QUOTE = "a quotation mark is never closed"
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_MOST_ROWS_OF_A_SHEET = 2**20
"""As in Excel."""

NumberedRows = Iterator[tuple[int, list[str]]]
"""Each row's number, counted from 1, and its cells."""


@dataclass(frozen=True)
class Sheet:
    """One place where a file may hold the table: a worksheet, or the text as split at one delimiter."""

    rows: NumberedRows
    """They are read on demand, and only once."""
    title: str = ""
    delimiter: str = ""
    percent_columns: set[int] = field(default_factory=set)
    """In these columns, a worksheet's further cells that are shown as percentages are given as shown."""


def text_sheets(text: str, path: Path) -> Iterator[Sheet]:
    """Give the text as split at each possible delimiter, with the most frequent delimiter first."""
    sample = text[:_SAMPLE_LENGTH]
    for delimiter in sorted(_DELIMITERS, key=sample.count, reverse=True):
        yield Sheet(_delimited_rows(text, delimiter, path), delimiter=delimiter)


def _delimited_rows(text: str, delimiter: str, path: Path) -> NumberedRows:
    """A line with a stray quotation mark is given as one cell, and the rows that it would swallow are read anew."""
    lines = _LINE.findall(text)
    widths = deque([0, -1], maxlen=2)
    number = 1
    for _ in range(_MOST_STRAY_QUOTES):
        skipped = number - 1
        reader = csv.reader(itertools.islice(lines, skipped, None), delimiter=delimiter, skipinitialspace=True)
        with contextlib.suppress(csv.Error):  # a cell past the module's own limit, which such a mark soon makes
            for row in reader:
                breaks = skipped + reader.line_num - number
                if breaks and (breaks > _MOST_BREAKS_IN_A_ROW or widths[0] == widths[1] != len(row)):
                    break
                yield number, row
                widths.append(len(row))
                number += breaks + 1
            else:
                return
        yield number, [lines[number - 1]]
        number += 1
    raise FileError(path, [(f"row {number - 1}", UNCLOSED_QUOTE)])


def workbook_sheets(data: bytes, path: Path) -> Iterator[Sheet]:
    """Give each worksheet of the .xlsx file whose bytes are `data`."""
    openpyxl = import_extra("openpyxl", "xlsx", f"reading {path}")
    try:
        entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(entry.file_size for entry in entries) > LARGEST_FILE:
            raise ValueError(f"unpacked, it is larger than the limit of {LARGEST_FILE >> 20} MiB")
        with_values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        with_formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=False)
    except Exception as error:  # openpyxl has no error class of its own
        raise _unreadable(path, error) from None
    for values, formulas in zip(with_values.worksheets, with_formulas.worksheets, strict=True):
        in_percent: set[int] = set()
        yield Sheet(_worksheet_rows(values, formulas, in_percent, path), values.title, percent_columns=in_percent)


def _worksheet_rows(values: Any, formulas: Any, percent_columns: set[int], path: Path) -> NumberedRows:
    """Read one worksheet from its two views: the values as last calculated, and the cells as typed."""
    try:
        values.reset_dimensions()
        formulas.reset_dimensions()
        rows = zip(values.iter_rows(values_only=True), formulas.iter_rows(), strict=True)
        for number, (calculated, typed) in enumerate(rows, 1):
            if number > _MOST_ROWS_OF_A_SHEET:
                raise ValueError(f"a sheet has more than the limit of {_MOST_ROWS_OF_A_SHEET:,} rows")
            cells = [_cell_text(value, cell.value) for value, cell in zip(calculated, typed, strict=True)]
            for at in percent_columns:
                if at < len(cells) and isinstance(calculated[at], int | float) and "%" in typed[at].number_format:
                    is_sign_literal = bool(re.search(r'["\\] ?%', typed[at].number_format))
                    cells[at] = f"{calculated[at] * (1 if is_sign_literal else 100):.12g}%"
            yield number, cells
    except Exception as error:  # openpyxl has no error class of its own
        raise _unreadable(path, error) from None


def _cell_text(value: object, formula: object) -> str:
    if value is None:
        # A formula that was never calculated has no value, and must not pass for an empty cell.
        value = formula
    if value is None:
        return ""
    if isinstance(value, date):
        return value.isoformat()
    return str(value)


def _unreadable(path: Path, error: Exception) -> FileError:
    return FileError(path, [("", f"it cannot be read as an .xlsx workbook: {error}")])
