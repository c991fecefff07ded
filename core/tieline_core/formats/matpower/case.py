"""The tables of a MATPOWER case, with checks that name the line of each faulty row."""

from __future__ import annotations

from collections import defaultdict
from typing import NoReturn

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, positions
from tieline_core.errors import FileError, printable
from tieline_core.formats.matpower.variables import MatlabFile

_LARGEST_EXACT_INTEGER = 2**53
"""From here on a float no longer holds every integer, so two ids could become one."""


class Case:
    """An evaluated case file and the faults found in it so far. In every method, `name` is that of a table."""

    def __init__(self, file: MatlabFile) -> None:
        self.file = file
        self.faults: list[tuple[str, str]] = []
        self.warnings: list[str] = []
        self.read: set[str] = set()
        """The names of the tables that have been asked for."""
        self._origins: dict[str, list[tuple[str, Ints]]] = defaultdict(list)

    def warn(self, name: str, row: int, text: str) -> None:
        """Note a warning about a row."""
        self.warnings.append(printable(f"{self.file.path}, {self.file.place(name, row)}: {text}"))

    def add_origin(self, grid_table: str, name: str, rows: Ints) -> None:
        """Note that the next rows of one of the grid's tables, such as `branches`, come from these of the file's."""
        self._origins[grid_table].append((name, rows))

    def origin(self, grid_table: str, row: int) -> str:
        """Name the place in the file that a row of the grid came from."""
        for name, rows in self._origins[grid_table]:
            if row < len(rows):
                return self.file.place(name, int(rows[row]))
            row -= len(rows)
        return ""

    def refuse(self, name: str, cause: str) -> NoReturn:
        """Raise FileError at a table's first line, for a fault that makes further checks pointless."""
        raise FileError(self.file.path, [(self.file.place(name), cause)])

    def table(self, name: str, width: int, required: bool = True) -> Floats:
        """Give a table that has at least `width` columns. An optional one that is absent has no rows."""
        self.read.add(name)
        table = self.file.table(name)
        if table is None and required:
            raise FileError(self.file.path, [("", f"it sets no {self.file.prefix}{name}, so it is no MATPOWER case")])
        if table is None or not table.size:
            return np.empty((0, width))
        if table.shape[1] < width:
            self.refuse(name, f"{name} needs at least {width} columns")
        return table

    def fault(self, name: str, wrong: Bools, cause: str, shown: Floats) -> None:
        """Note a fault on each wrong row. A {} in the cause takes that row's entry in `shown`."""
        for row in np.flatnonzero(wrong).tolist():
            self.faults.append((self.file.place(name, row), cause.format(f"{shown[row]:g}")))

    def find(self, name: str, wanted: Floats, ids: Floats, noun: str = "bus") -> Ints:
        """Give the position of each wanted id among `ids`. One that is not there is noted as a fault, and gets 0."""
        found = positions(wanted, ids)
        self.fault(name, found < 0, f"there is no {noun} {{}}", wanted)
        return np.maximum(found, 0)

    def is_on(self, name: str, status: Floats) -> Bools:
        """Give a column of statuses as flags. One that is no number is noted as a fault."""
        self.fault(name, np.isnan(status), "the status is {}", status)
        return status > 0

    def whole(self, name: str, numbers: Floats) -> Ints:
        """Give a column as integers. A number that is not whole is noted as a fault, and becomes 0."""
        is_whole = (np.abs(numbers) < _LARGEST_EXACT_INTEGER) & (numbers % 1 == 0)
        self.fault(name, ~is_whole, "{} is not a whole number", numbers)
        return np.where(is_whole, numbers, 0).astype(np.int64)
