"""The tables of MATPOWER's dialects, whose columns are known by name."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.errors import listing
from tieline_core.formats.matpower.case import Case


@dataclass(frozen=True)
class TableForm:
    """How the dialects write one kind of table. Lists of columns are words apart by spaces."""

    spellings: tuple[str, ...]
    layouts: tuple[str, ...]
    """Its columns where no comment names them. The widest layout that fits is taken."""
    required: str
    further: str = ""
    """Other columns that are known: those that are read where they are given, and those that change no network."""
    synonyms: Mapping[str, str] = field(default_factory=dict)
    """From another name of a column to the one used here."""


@dataclass(frozen=True)
class NamedTable:
    """Some or all of the rows of a table, with its columns by name."""

    name: str
    """As this file spells it."""
    columns: dict[str, Floats]
    rows: Ints
    """The position of each row in the file's table."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: str) -> Floats:
        return self.columns[column]

    def get(self, column: str, default: float) -> Floats:
        """Give an optional column, which holds the default if the table lacks it."""
        return self.columns.get(column, np.full(len(self), default))

    def take(self, chosen: Bools | Ints) -> NamedTable:
        """Give some of the rows."""
        columns = {name: column[chosen] for name, column in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[chosen])


def read_named(case: Case, form: TableForm) -> NamedTable:
    """Find a table under any of its spellings and name its columns. One that is absent has no rows."""
    name = next((name for name in form.spellings if _has_rows(case, name)), form.spellings[0])
    required = form.required.split()
    layouts = sorted((layout.split() for layout in form.layouts), key=len)
    heading = case.file.headings.get(case.file.prefix + name)
    table = case.table(name, 0 if heading else len(layouts[0]), required=False)
    if not len(table):
        return NamedTable(name, dict.fromkeys(required, np.empty(0)), np.arange(0))
    known = {column.lower(): column for column in " ".join([*form.layouts, form.further]).split()}
    known |= form.synonyms
    width = table.shape[1]
    if not heading:
        heading = [layout for layout in layouts if len(layout) <= width][-1]
    elif len(heading) != width:
        case.warn(name, 0, f"{name} has {width} columns, but {len(heading)} names: check that they line up")
    names = [known.get(column.lower(), column) for column in heading]
    columns = dict(zip(names, table.T, strict=False))
    lacking = [column for column in required if column not in columns]
    if lacking:
        case.refuse(name, f"{name} has no column {', '.join(lacking)}")

    names += [f"number {position + 1}" for position in range(len(names), width)]
    is_filled = [column.any() for column in np.nan_to_num(table).T]
    unknown = [
        column for column, filled in zip(names, is_filled, strict=False) if filled and column.lower() not in known
    ]
    if unknown:
        case.warn(name, 0, f"these columns of {name} are not known, and are not read: {listing(unknown)}")
    return NamedTable(name, columns, np.arange(len(table)))


def _has_rows(case: Case, name: str) -> bool:
    table = case.file.table(name)
    return table is not None and table.size > 0
