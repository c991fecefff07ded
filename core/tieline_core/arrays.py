"""Names for array types, and tables held as one array per column."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Labels: TypeAlias = NDArray[Any]
"""Users' ids: integers where all of a table's are, else text."""


@dataclass(frozen=True, eq=False)
class Columns:
    """A table whose fields are arrays of one length."""

    def columns(self) -> dict[str, NDArray[Any]]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, rows: Ints | Bools) -> Self:
        return type(self)(**{name: column[rows] for name, column in self.columns().items()})

    def followed_by(self, other: Self) -> Self:
        tail = other.columns()
        return type(self)(**{name: np.concatenate([head, tail[name]]) for name, head in self.columns().items()})


def index_array(values: Any) -> Ints:
    """Unsigned indices spare compiled loops the test for negative ones."""
    return np.ascontiguousarray(values, dtype=np.uint32)


def pointers(counts: Ints) -> Ints:
    """Where each group starts in a packed array, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def spans(starts: Ints, counts: Ints) -> Ints:
    """The ranges `start .. start + count`, one after another."""
    ends = pointers(counts)
    return np.repeat(starts - ends[:-1], counts) + np.arange(ends[-1])


def wrap_angle(radians: Floats) -> Floats:
    return radians - 2 * np.pi * np.round(radians / (2 * np.pi))
