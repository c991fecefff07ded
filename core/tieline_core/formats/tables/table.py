"""Tables as people save them: delimited text or .xlsx, and the tables that we write."""

from __future__ import annotations

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from tieline_core.errors import FileError, import_extra
from tieline_core.formats.text import LARGEST_FILE, decode_or_guess, read_bytes

MOST_ROWS = 10_000_000
_HEADER_WITHIN = 100
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_FOREIGN = re.compile(r"[^\0-\x7f\xa0]{4}|\ufffd")

Rows = Iterator[tuple[int, list[str]]]


@dataclass
class Table:
    path: str
    rows: list[int]
    """Each row's number in the file, counted from 1 as an editor or a spreadsheet does."""
    cells: dict[str, Sequence[str]]
    comma_separated: bool = True
    faults: list[tuple[int, str]] = field(default_factory=list)
    noun: str = "row"
    code_page_guessed: bool = False

    def column(self, name: str) -> Sequence[str]:
        return self.cells.get(name) or [""] * len(self.rows)

    def fault(self, at: Iterable[int], cause: str, *shown: Sequence[Any]) -> None:
        """Note a fault on some rows. Each {} in the cause takes that row's entry in one of `shown`."""
        self.faults += [(self.rows[k], cause.format(*(str(column[k])[:100] for column in shown))) for k in at]

    def garbled(self, name: str) -> list[int]:
        """The rows whose cell, read as Windows-1252, looks like no Western word: several odd letters in a run."""
        cells = self.column(name) if self.code_page_guessed else ()
        return [at for at, cell in enumerate(cells) if _FOREIGN.search(cell)]

    def raise_faults(self) -> None:
        if self.faults:
            ordered = sorted(self.faults, key=lambda fault: fault[0])
            raise FileError(self.path, [(f"{self.noun} {row}", cause) for row, cause in ordered])


def read_table(path: Path, required: Sequence[str], optional: Sequence[str], encoding: str | None = None) -> Table:
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(path, [("", "it is an old or encrypted Excel file; save it as .xlsx or .csv")])
    is_workbook = data.startswith(b"PK\x03\x04")
    text, guessed = ("", False) if is_workbook else decode_or_guess(data, path, encoding)
    candidates = _sheets(data, path) if is_workbook else _delimited(text, path)
    found, closest = [], set[str]()
    for label, rows in candidates:
        for number, row in itertools.islice(rows, _HEADER_WITHIN):
            names = [_plain_name(cell) for cell in row]
            closest = max(closest, set(names) & set(required), key=len)
            if set(required) <= set(names):
                found.append((label, number, names, rows))
                break
        if found and not is_workbook:
            break
    if not found:
        lacking = ", ".join(name for name in required if name not in closest)
        raise FileError(
            path, [("", f"there is no header row with the columns {', '.join(required)}: missing {lacking}")]
        )
    if len(found) > 1:
        raise FileError(path, [("", f"sheets {', '.join(one[0] for one in found)} each hold such a table; keep one")])
    label, number, names, rows = found[0]
    wanted = [name for name in (*required, *optional) if name in names]
    if twice := [name for name in wanted if names.count(name) > 1]:
        raise FileError(path, [(f"row {number}", f"the column '{twice[0]}' is there twice")])
    table = Table(str(path), [], {}, comma_separated=label == "," and not is_workbook, code_page_guessed=guessed)
    body = _body(table, rows, names, least=0 if is_workbook else max(names.index(name) for name in required) + 1)
    table.cells = {name: _cleaned(map(itemgetter(names.index(name)), body)) for name in wanted}
    return table


def _body(table: Table, rows: Rows, names: list[str], least: int) -> list[list[str]]:
    body, width = [], len(names)
    named = max(at for at, name in enumerate(names) if name) + 1
    for number, row in rows:
        first = row[0].strip() if row else ""
        if (not first and not "".join(row).strip()) or (first.startswith("#") and len(row) < max(least, 2)):
            continue
        if first.casefold() == names[0] and [_plain_name(cell) for cell in row] == names:
            continue  # files joined end to end
        if len(row) != named and (len(row) < least or "".join(row[width:]).strip()):
            hint = " (a decimal comma needs quotes here)" if table.comma_separated and len(row) > width else ""
            table.faults.append((number, f"it has {len(row)} cells, and the header has {width}{hint}"))
            continue
        table.rows.append(number)
        body.append(row if len(row) == width else (row + [""] * width)[:width])
        if len(body) > MOST_ROWS:
            raise FileError(table.path, [("", f"it has more than the limit of {MOST_ROWS:,} rows")])
    return body


def _plain_name(cell: str) -> str:
    return cell.strip(" \t\xa0\ufeff\u200b#\"'").casefold()


def _cleaned(cells: Iterable[str]) -> Sequence[str]:
    stripped = list(map(str.strip, cells))
    joined = "".join(stripped)
    if any(mark in joined for mark in "'\u200b\ufeff"):
        # An apostrophe is how a spreadsheet, or we, keep a cell from being a formula.
        return [re.sub(r"^'(?=[-=+@0-9])|[\u200b\ufeff]", "", cell) for cell in stripped]
    return stripped


def _delimited(text: str, path: Path) -> Iterator[tuple[str, Rows]]:
    def rows(delimiter: str) -> Rows:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        number = 1
        try:
            for row in reader:
                if reader.line_num > number + 20:
                    raise csv.Error("a quotation mark is never closed")
                yield number, row
                number = reader.line_num + 1
        except csv.Error as error:
            raise FileError(path, [(f"row {number}", str(error))]) from None

    head = text[:20_000]
    for delimiter in sorted(",;\t|", key=lambda mark: -head.count(mark)):
        yield delimiter, rows(delimiter)


def _sheets(data: bytes, path: Path) -> Iterator[tuple[str, Rows]]:
    openpyxl = import_extra("openpyxl", "xlsx", f"reading {path}")

    def unreadable(error: Exception) -> FileError:
        return FileError(path, [("", f"it cannot be read as an .xlsx workbook: {error}")])

    def rows(values: Any, formulas: Any) -> Rows:
        try:
            values.reset_dimensions()
            formulas.reset_dimensions()
            pairs = zip(values.iter_rows(values_only=True), formulas.iter_rows(values_only=True), strict=True)
            for number, (row, written) in enumerate(pairs, 1):
                # A formula that was never calculated has no value, and must not pass for an empty cell.
                yield (number, [_cell_text(a if a is not None else b) for a, b in zip(row, written, strict=True)])
        except Exception as error:  # openpyxl has no error class of its own
            raise unreadable(error) from None

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > LARGEST_FILE:
            raise ValueError(f"unpacked, it is larger than the limit of {LARGEST_FILE >> 20} MiB")
        books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)]
    except Exception as error:
        raise unreadable(error) from None
    for values, formulas in zip(books[0].worksheets, books[1].worksheets, strict=True):
        yield values.title, rows(values, formulas)


def _cell_text(value: Any) -> str:
    return "" if value is None else value.isoformat() if isinstance(value, date) else str(value)


def csv_text(columns: Mapping[str, Any], header: bool = True) -> str:
    """Numbers at full precision, NaN as an empty cell, and text that no spreadsheet runs as a formula."""
    cells = []
    for column in columns.values():
        array = np.asarray(column)
        if array.dtype.kind == "f":
            cells.append(["" if number != number else repr(number) for number in (array + 0.0).tolist()])
        elif array.dtype.kind in "iub":
            cells.append(array.tolist())
        else:
            cells.append([_as_text(str(text)) for text in array.tolist()])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(columns)] * header)
    writer.writerows(zip(*cells, strict=True))
    return text.getvalue()


def _as_text(text: str) -> str:
    runs = text.lstrip(" ").startswith(_FORMULA_STARTS) and not re.fullmatch(r"-[0-9.]+(e[-+]?[0-9]+)?", text)
    return f"'{text}" if runs else text
