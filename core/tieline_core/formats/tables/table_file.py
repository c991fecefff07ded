"""Reading a table from delimited text, an .xlsx workbook or a Parquet file: finding its header, within the limits."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import IO

import numpy as np

from tieline_core.errors import FileError, import_extra
from tieline_core.formats.tables.frame import table_from_frame
from tieline_core.formats.tables.layout import Layout, column_name, wanted_columns
from tieline_core.formats.tables.sheets import UNCLOSED_QUOTE, Sheet, text_sheets, workbook_sheets
from tieline_core.formats.tables.table import Table, cleaned_cells
from tieline_core.formats.text import CHUNK_BYTES, LARGEST_FILE, decode_or_guess, evident_encoding, opened

_HEADER_WITHIN = 100
"""The header is sought in so many rows, which leaves room for a title and notes above it."""
_MOST_COLUMNS = 200_000
"""A wide table of the largest public grids has about half as many tags."""

_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ZIP_SIGNATURE = b"PK\x03\x04"
PARQUET_SIGNATURE = b"PAR1"
_LINE_ENDS = b"\n\r"


@dataclass(frozen=True)
class _Header:
    """A header row, and its sheet, which has been read up to there."""

    sheet: Sheet
    row: int
    headings: list[str]
    layout: Layout
    rank: tuple[int, int]
    """The lowest wins: its layout's place among those sought, and how many required columns have other names."""


def read_table(path: Path, layouts: Sequence[Layout], encoding: str | None = None) -> tuple[Table, Layout]:
    """Read a file's table, and say which of the layouts it has. A file with none of them is refused.

    A row of the wrong width is left out, and noted among the table's faults.
    """
    with opened(path) as file:
        return table_in(file, path, layouts, encoding)


def table_in(file: IO[bytes], path: Path, layouts: Sequence[Layout], encoding: str | None) -> tuple[Table, Layout]:
    """As `read_table`, for a file that is open."""
    file.seek(0)
    signature = file.read(len(_ZIP_SIGNATURE))
    if signature == _OLD_EXCEL_SIGNATURE:
        raise FileError(path, [("", "it is an old or encrypted Excel file; save it as .xlsx or .csv")])
    if signature == PARQUET_SIGNATURE:
        return _read_parquet(file, path, layouts)
    table = Table(str(path), [], {})
    if signature == _ZIP_SIGNATURE:
        file.seek(0)
        header = _find_header(workbook_sheets(file.read(), path), layouts, path)
        fewest_cells = 0  # a workbook does not store the empty cells at the end of a row
        positions = header.layout.positions(header.headings)
        header.sheet.percent_columns.update(at for name, at in positions.items() if name in ("sigma", "sigma_percent"))
    else:
        _refuse_large_text_early(file, path, layouts, encoding)
        file.seek(0)
        text, table.code_page_guessed = decode_or_guess(file.read(), path, encoding)
        header = _find_header(text_sheets(text, path), layouts, path)
        fewest_cells = _fewest_cells(header)
    table.comma_separated = header.sheet.delimiter == ","

    body = _read_body(table, header, fewest_cells)
    header.layout.require_size(header.headings, len(body), path)
    place = f"row {header.row}"
    header.layout.fill(table, header.headings, lambda at: cleaned_cells(map(itemgetter(at), body)), place)
    return table, header.layout


def _refuse_large_text_early(file: IO[bytes], path: Path, layouts: Sequence[Layout], encoding: str | None) -> None:
    """Check a large text against the limits a chunk at a time, since parsing it takes ten times its size in memory."""
    file.seek(0)
    start = file.read(2 * CHUNK_BYTES)
    if len(start) < 2 * CHUNK_BYTES:
        return
    lines = _count_lines(file, path)
    layouts[0].require_size([], lines - 1, path)
    text = start.decode(evident_encoding(start, encoding) or "utf-8", "replace")
    *whole_lines, _ = re.split(r"\r*\n|\r", text, maxsplit=2 * _HEADER_WITHIN)  # a quoted cell may span lines
    if len(whole_lines) == 2 * _HEADER_WITHIN:
        text = "\n".join(whole_lines).replace("\0", "")
        header = _find_header(text_sheets(text, path), layouts, path)
        header.layout.require_size(header.headings, lines - header.row, path)


def _count_lines(file: IO[bytes], path: Path) -> int:
    """Count the lines that are not empty, and refuse one that is longer than any table's."""
    file.seek(0)
    lines = 0
    before = b"\n"
    while chunk := file.read(CHUNK_BYTES):
        # Without their zeros, UTF-16 and UTF-32 have the line ends of ASCII.
        codes = np.frombuffer(before + chunk.replace(b"\0", b""), dtype=np.uint8)
        is_end = (codes == _LINE_ENDS[0]) | (codes == _LINE_ENDS[1])
        if len(chunk) == CHUNK_BYTES and not is_end[1:].any():
            cause = f"it is no table: a line is longer than the limit of {CHUNK_BYTES >> 20} MiB"
            raise FileError(path, [("", cause)])
        lines += int(np.count_nonzero(is_end[:-1] & ~is_end[1:]))
        before = codes[-1:].tobytes()
    return lines


def _find_header(sheets: Iterable[Sheet], layouts: Sequence[Layout], path: Path) -> _Header:
    """Find the first row that fits a layout. In a workbook, no other sheet may have one that fits as well."""
    headers = []
    rows_tried = []
    for sheet in sheets:
        for number, row in itertools.islice(sheet.rows, _HEADER_WITHIN):
            if len(row) > _MOST_COLUMNS:
                raise FileError(path, [(f"row {number}", f"it has more than the limit of {_MOST_COLUMNS:,} columns")])
            layout = next((layout for layout in layouts if not layout.lacking(row)), None)
            if layout is not None:
                renamed = set(layout.required) - set(map(column_name, row))
                headers.append(_Header(sheet, number, row, layout, (layouts.index(layout), len(renamed))))
                break
            rows_tried.append(row)
        if headers and sheet.delimiter:
            break  # the other delimiters would only split the same text again
    if not headers:
        raise FileError(path, [("", f"there is no header row with {wanted_columns(layouts, rows_tried)}")])
    best = min(headers, key=attrgetter("rank"))
    titles = [header.sheet.title for header in headers if header.rank == best.rank]
    if len(titles) > 1:
        raise FileError(path, [("", f"sheets {', '.join(titles)} each hold such a table; keep one")])
    return best


def _fewest_cells(header: _Header) -> int:
    """A row may end early, but not before the required columns do. In a wide table, all are."""
    positions = header.layout.positions(header.headings)
    required = [positions[name] for name in header.layout.required if name in positions]
    return max(required) + 1 if len(required) > 1 else _named_width(header)


def _named_width(header: _Header) -> int:
    return max(at for at, heading in enumerate(header.headings) if column_name(heading)) + 1


def _read_body(table: Table, header: _Header, fewest_cells: int) -> list[list[str]]:
    """Give the rows under the header, each as wide as the header, and enter their numbers in the table."""
    names = [column_name(heading) for heading in header.headings]
    width = len(names)
    named_width = _named_width(header)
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
            cause = f"it has {len(row)} cells, and the header has {width}{hint}"
            table.faults.append((number, UNCLOSED_QUOTE if len(row) == 1 and '"' in first else cause))
            continue
        if len(row) != width:
            row = (row + [""] * width)[:width]
        table.rows.append(number)
        body.append(row)
    return body


def _read_parquet(file: IO[bytes], path: Path, layouts: Sequence[Layout]) -> tuple[Table, Layout]:
    parquet = import_extra("pyarrow.parquet", "parquet", f"reading {path}")
    try:
        stored = parquet.ParquetFile(file)
        contents = stored.metadata
        headings = stored.schema_arrow.names
        layout = next((layout for layout in layouts if not layout.lacking(headings)), layouts[0])
        layout.require_size(headings, contents.num_rows, path)
        if sum(contents.row_group(at).total_byte_size for at in range(contents.num_row_groups)) > LARGEST_FILE:
            raise ValueError(f"unpacked, it is larger than the limit of {LARGEST_FILE >> 20} MiB")
        frame = stored.read(use_threads=False).to_pandas(use_threads=False, integer_object_nulls=True)
    except FileError:
        raise
    except Exception as error:  # pyarrow raises Python's own errors as well as its own
        raise FileError(path, [("", f"it cannot be read as a Parquet file: {error}")]) from None
    table, layout = table_from_frame(frame, layouts, str(path))
    table.row_labels = None
    if "value" in table.numeric:
        table.cells["value"] = [cell or "NaN" for cell in table.cells["value"]]
    return table, layout
