"""A table of text cells, read from delimited text or .xlsx, and the CSV text that Tieline writes.

A reader does not stop at the first faulty row. It notes each fault on the `Table`, and raises them all at the end,
so that the user can mend a file in one pass.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from pydantic_core import to_json

from tieline_core.errors import FileError, listing
from tieline_core.formats.tables.sheets import Sheet, text_sheets, workbook_sheets
from tieline_core.formats.text import decode_or_guess, read_bytes

MOST_ROWS = 10_000_000
"""The documented limit on a table's rows, which bounds the memory that a file can take."""
_HEADER_WITHIN = 100
"""The header is sought in so many rows, which leaves room for a title and notes above it."""
_LONGEST_QUOTE = 100
"""A message quotes at most so many characters of a cell."""

_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ZIP_SIGNATURE = b"PK\x03\x04"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet may run a cell that starts with one of these."""
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_NEEDS_CARE = re.compile(f"{_NEEDS_QUOTES.pattern}|\\0 *[{re.escape(''.join(_FORMULA_STARTS))}]")
"""Finds, in cells that each follow a zero byte, one that needs quotes or may run as a formula."""
_NEGATIVE_NUMBER = re.compile(r"-[0-9.]+(e[-+]?[0-9]+)?")
_FOREIGN = re.compile(r"[^\0-\x7f\xa0]{4}|\ufffd")
"""Four letters beyond ASCII in a run, or a byte that Windows-1252 lacks. No Western word looks like that."""
_UNSEEN = re.compile(r"^'(?=[-=+@0-9])|[\u200b\ufeff]")
"""Characters of zero width, and the apostrophe by which a spreadsheet, or Tieline, keeps text from being a formula."""


@dataclass
class Table:
    """Columns of text, with the faults that have been found in them so far."""

    path: str
    rows: list[int]
    """Each row's number in the file, counted from 1 as an editor or a spreadsheet does."""
    cells: dict[str, Sequence[str]]
    """The columns by name. An optional column that the file lacks is absent."""
    comma_separated: bool = True
    """Where commas separate the cells, a comma in a number is unlikely to be the decimal mark."""
    faults: list[tuple[int, str]] = field(default_factory=list)
    """Each fault's row number and cause."""
    noun: str = "row"
    """What messages call a row."""
    code_page_guessed: bool = False
    row_labels: Sequence[object] | None = None
    """What messages show in place of the row numbers 1, 2 and so on, for a frame."""
    numeric: frozenset[str] = frozenset()
    """The columns that were numbers at their source, so that their decimal mark is known to be a point."""

    def column(self, name: str) -> Sequence[str]:
        """Give a column's cells, which are all empty if the table lacks it."""
        return self.cells.get(name) or [""] * len(self.rows)

    def place(self, *rows: int) -> str:
        """Name some rows, given by their numbers, for a message: "row 7" or "row 7, 9"."""
        if self.row_labels is None:
            return f"{self.noun} {listing(rows)}"
        return f"{self.noun} {listing(self.row_labels[row - 1] for row in rows)}"

    def fault(self, at: Iterable[int], cause: str, *shown: Sequence[object]) -> None:
        """Note a fault on the rows at some positions. Each {} in the cause takes that row's entry in one of `shown`."""
        for position in at:
            quotes = [str(column[position])[:_LONGEST_QUOTE] for column in shown]
            self.faults.append((self.rows[position], cause.format(*quotes)))

    def garbled(self, name: str) -> list[int]:
        """Give the positions of a column's cells that suggest that Windows-1252 was the wrong guess."""
        if not self.code_page_guessed:
            return []
        return [at for at, cell in enumerate(self.column(name)) if _FOREIGN.search(cell)]

    def raise_faults(self) -> None:
        """Raise one FileError with all the noted faults in the order of their rows, if there are any."""
        if self.faults:
            ordered = sorted(self.faults, key=itemgetter(0))
            raise FileError(self.path, [(self.place(row), cause) for row, cause in ordered])


@dataclass(frozen=True)
class _Header:
    """A header row, and its sheet, which has been read up to there."""

    sheet: Sheet
    row: int
    names: list[str]


def read_table(path: Path, required: Sequence[str], optional: Sequence[str], encoding: str | None = None) -> Table:
    """Read the named columns from delimited text or an .xlsx workbook, and ignore all other columns.

    A file without a header that has all the required columns is refused. A row of the wrong width is left out, and
    noted among the table's faults.
    """
    data = read_bytes(path)
    if data.startswith(_OLD_EXCEL_SIGNATURE):
        raise FileError(path, [("", "it is an old or encrypted Excel file; save it as .xlsx or .csv")])
    table = Table(str(path), [], {})
    if data.startswith(_ZIP_SIGNATURE):
        header = _find_header(workbook_sheets(data, path), required, path)
        fewest_cells = 0  # a workbook does not store the empty cells at the end of a row
    else:
        text, table.code_page_guessed = decode_or_guess(data, path, encoding)
        header = _find_header(text_sheets(text, path), required, path)
        fewest_cells = max(header.names.index(name) for name in required) + 1
    table.comma_separated = header.sheet.delimiter == ","

    positions = column_positions(header.names, (*required, *optional), path, f"row {header.row}")
    body = _read_body(table, header, fewest_cells)
    for name, position in positions.items():
        table.cells[name] = cleaned_cells(map(itemgetter(position), body))
    return table


def _find_header(sheets: Iterable[Sheet], required: Sequence[str], path: Path) -> _Header:
    """Find the first row that names all the required columns. In a workbook, only one sheet may have such a row."""
    headers = []
    best_match: set[str] = set()
    for sheet in sheets:
        for number, row in itertools.islice(sheet.rows, _HEADER_WITHIN):
            names = [column_name(cell) for cell in row]
            present = set(names) & set(required)
            best_match = max(best_match, present, key=len)
            if present == set(required):
                headers.append(_Header(sheet, number, names))
                break
        if headers and sheet.delimiter:
            break  # the other delimiters would only split the same text again
    if not headers:
        lacking = ", ".join(name for name in required if name not in best_match)
        cause = f"there is no header row with the columns {', '.join(required)}: missing {lacking}"
        raise FileError(path, [("", cause)])
    if len(headers) > 1:
        titles = ", ".join(header.sheet.title for header in headers)
        raise FileError(path, [("", f"sheets {titles} each hold such a table; keep one")])
    return headers[0]


def column_positions(names: list[str], wanted: Sequence[str], path: object, place: str) -> dict[str, int]:
    """Say where each wanted column that is present stands among `names`. One that is there twice is refused."""
    for name in wanted:
        if names.count(name) > 1:
            raise FileError(path, [(place, f"the column '{name}' is there twice")])
    return {name: names.index(name) for name in wanted if name in names}


def _read_body(table: Table, header: _Header, fewest_cells: int) -> list[list[str]]:
    """Give the rows under the header, each as wide as the header, and enter their numbers in the table."""
    names = header.names
    width = len(names)
    named_width = max(at for at, name in enumerate(names) if name) + 1
    body = []
    for number, row in header.sheet.rows:
        first = row[0].strip() if row else ""
        if not first and not "".join(row).strip():
            continue
        if first.startswith("#") and len(row) < max(fewest_cells, 2):
            continue  # a comment; a full row may have an id that starts with #
        if first.casefold() == names[0] and [column_name(cell) for cell in row] == names:
            continue  # the header again, in files joined end to end
        if len(row) != named_width and (len(row) < fewest_cells or "".join(row[width:]).strip()):
            hint = " (a decimal comma needs quotes here)" if table.comma_separated and len(row) > width else ""
            table.faults.append((number, f"it has {len(row)} cells, and the header has {width}{hint}"))
            continue
        if len(row) != width:
            row = (row + [""] * width)[:width]
        table.rows.append(number)
        body.append(row)
        if len(body) > MOST_ROWS:
            raise FileError(table.path, [("", f"it has more than the limit of {MOST_ROWS:,} rows")])
    return body


def column_name(cell: str) -> str:
    """Give a header cell in lower case, without the spaces, quotes and comment marks around it."""
    return cell.strip(" \t\xa0\ufeff\u200b#\"'").casefold()


def cleaned_cells(cells: Iterable[str]) -> Sequence[str]:
    """Give a column's cells without outer spaces, characters of zero width, or an apostrophe that guards a formula."""
    stripped = list(map(str.strip, cells))
    # One search of the whole column spares nearly every file a pattern match for each cell.
    joined = "".join(stripped)
    if any(mark in joined for mark in "'\u200b\ufeff"):
        return [_UNSEEN.sub("", cell) for cell in stripped]
    return stripped


def csv_text(columns: Mapping[str, ArrayLike], header: bool = True) -> str:
    """Give columns as CSV, with numbers at full precision, NaN as an empty cell, and no text that runs as a formula."""
    cells = [_written_cells(column) for column in columns.values()]
    lines = [",".join(map(_quoted, columns))] if header else []
    lines += map(",".join, zip(*cells, strict=True))
    if len(columns) == 1:
        lines = [line or '""' for line in lines]  # or a reader would skip it as an empty line
    return "\n".join([*lines, ""])


def _written_cells(column: ArrayLike) -> list[str]:
    array = np.asarray(column)
    if not len(array):
        return []
    if array.dtype.kind == "f":
        # This gives the same digits as `repr`, in a tenth of the time. Adding zero turns -0.0 into 0.0.
        listed = to_json((array + 0.0).tolist(), inf_nan_mode="constants").decode()
        return listed[1:-1].replace("NaN", "").replace("Infinity", "inf").split(",")
    texts = array.tolist() if array.dtype.kind == "U" else list(map(str, array.tolist()))
    if array.dtype.kind in "iub" or not _NEEDS_CARE.search("\0".join(["", *texts])):
        return texts
    return [_quoted(_guarded(text)) for text in texts]


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _guarded(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if text.lstrip(" ").startswith(_FORMULA_STARTS) and not _NEGATIVE_NUMBER.fullmatch(text):
        return f"'{text}"
    return text
