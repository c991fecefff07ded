"""A table of text cells, and the CSV text that Tieline writes.

A reader does not stop at the first faulty row. It notes each fault on the `Table`, and raises them all at the end,
so that the user can mend a file in one pass.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter

import numpy as np
from numpy.typing import ArrayLike
from pydantic_core import to_json

from tieline_core.errors import FileError, listing

MOST_ROWS = 10_000_000
"""The documented limit on a table's rows, which bounds the memory that a file can take."""
LONGEST_QUOTE = 100
"""A message quotes at most so many characters of a cell."""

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


@dataclass(frozen=True)
class SpareColumn:
    """A column under a heading that is none of our names."""

    heading: str
    cells: Sequence[str]
    is_numeric: bool = False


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
    headings: dict[str, str] = field(default_factory=dict)
    """What the file calls each of the columns in `cells`."""
    spare: list[SpareColumn] = field(default_factory=list)
    """The columns that have something in them, and none of the names that were sought."""
    tags: Sequence[str] | None = None
    """For a table that was made from one of tags: each position's tag. Several may then have one row number."""
    faulty: set[int] = field(default_factory=set)
    """The positions that `faults` are about."""
    warnings: list[str] = field(default_factory=list)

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
            quotes = [str(column[position])[:LONGEST_QUOTE] for column in shown]
            self.fault_at(position, cause.format(*quotes))

    def fault_at(self, position: int, cause: str) -> None:
        """Note a fault on the row at one position."""
        tag = "" if self.tags is None else f"tag '{self.tags[position][:LONGEST_QUOTE]}': "
        self.faults.append((self.rows[position], tag + cause))
        self.faulty.add(int(position))

    def places(self, positions: Iterable[int]) -> str:
        """Name the rows at some positions for a message, each with its tag if it has one."""
        if self.tags is None:
            return self.place(*(self.rows[at] for at in positions))
        return listing(f"{self.tags[at][:LONGEST_QUOTE]} in {self.place(self.rows[at])}" for at in positions)

    def take(self, positions: Sequence[int]) -> Table:
        """Give a table of the rows at some positions, of which none is faulty."""
        cells: dict[str, Sequence[str]] = {name: picked(column, positions) for name, column in self.cells.items()}
        return replace(self, rows=[self.rows[at] for at in positions], cells=cells)

    def set_aside(self, name: str) -> None:
        """Count a column among those that are not used after all."""
        cells = self.cells.pop(name, ())
        if any(cells):
            self.spare.append(SpareColumn(self.headings.get(name, name), cells))

    def all_warnings(self) -> tuple[str, ...]:
        """Give the warnings, each with the file's name. The first names the columns that were not used."""
        warnings = list(self.warnings)
        if self.spare:
            headings = listing(f"'{column.heading[:LONGEST_QUOTE]}'" for column in self.spare)
            warnings.insert(0, f"the column {headings} is not used")
        return tuple(f"{self.path}: {warning}" for warning in warnings)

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


def picked(column: Sequence[str], positions: Iterable[int]) -> list[str]:
    """Give a column's cells at some positions."""
    return [column[at] for at in positions]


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
