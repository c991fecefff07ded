"""Names for array types, and tables held as one array per column."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

# These names tell the reader what an array holds. The type checker sees no difference between them.
Floats: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Labels: TypeAlias = NDArray[Any]
"""Users' ids: integers where all of a table's are, else text."""


@dataclass(frozen=True, eq=False)
class Columns:
    """A table whose fields are arrays of one length."""

    defaults: ClassVar[dict[str, Any]] = {}
    """By column: the value where none is given. Its type is the column's."""

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Build a table from some columns, as arrays or single values. With no array, the table is empty."""
        size = max((len(column) for column in given.values() if np.ndim(column)), default=0)
        columns = {}
        for name, default in cls.defaults.items():
            # A column of ids may hold text or integers, so it keeps the type that it comes with.
            dtype = None if isinstance(default, str) else type(default)
            column = np.asarray(given.pop(name, default), dtype=dtype)
            columns[name] = column if column.ndim else np.full(size, column)
        return cls(**columns, **given)

    @classmethod
    def of_rows(cls, rows: list[dict[str, Any]]) -> Self:
        """Build a table from a dict for each row. A column that a row lacks takes its default."""
        if not rows:
            return cls.of()
        columns = {}
        for name, default in cls.defaults.items():
            columns[name] = [row.get(name, default) for row in rows]
        return cls.of(**columns)

    def columns(self) -> dict[str, NDArray[Any]]:
        """The table's own arrays, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, rows: Ints | Bools) -> Self:
        """A table of some rows, chosen by their positions or by a mask."""
        return type(self)(**{name: column[rows] for name, column in self.columns().items()})

    def followed_by(self, other: Self) -> Self:
        """The rows of this table, then those of the other. An empty table has no say in the columns' types."""
        if not len(self):
            return other
        if not len(other):
            return self
        tail = other.columns()
        return type(self)(**{name: np.concatenate([head, tail[name]]) for name, head in self.columns().items()})


def index_array(values: ArrayLike) -> Ints:
    """These indices as unsigned ones, which spare compiled loops the test for negative indices."""
    return np.ascontiguousarray(values, dtype=np.uint32)


def pointers(counts: Ints) -> Ints:
    """Where each group starts in a packed array, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def spans(starts: Ints, counts: Ints) -> Ints:
    """The ranges `start .. start + count`, one after another."""
    ends = pointers(counts)
    return np.repeat(starts - ends[:-1], counts) + np.arange(ends[-1])


def wrap_angle(radians: Floats) -> Floats:
    """The same angles, brought between -π and π."""
    return radians - 2 * np.pi * np.round(radians / (2 * np.pi))


def positions(wanted: Ints, among: Ints) -> Ints:
    """Where each wanted value stands among distinct ones, or -1."""
    if not len(among):
        return np.full(len(wanted), -1)
    order = np.argsort(among, kind="stable")
    found = order[np.minimum(np.searchsorted(among, wanted, sorter=order), len(among) - 1)]
    return np.where(among[found] == wanted, found, -1)


def sum_by(groups: Ints, values: Complexes, size: int) -> Complexes:
    """The sum of the complex values in each of `size` groups, given the group of each value."""
    return np.bincount(groups, values.real, size) + 1j * np.bincount(groups, values.imag, size)


def any_in_rows(flags: Bools, row_start: Ints) -> Bools:
    """For each group of a packed array, whether it holds a true flag."""
    flags_before = np.concatenate([[0], np.cumsum(flags)])
    return flags_before[row_start[1:]] > flags_before[row_start[:-1]]
