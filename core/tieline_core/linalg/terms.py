"""Linear expressions as lists of terms. On a small area, making SciPy matrices costs more than solving does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tieline_core.arrays import Floats, Ints, pointers, spans, sum_by


@dataclass(slots=True)
class Terms:
    """`count` expressions. Terms with the same row and column add up."""

    rows: Ints
    columns: Ints
    values: Floats
    count: int

    @classmethod
    def picking(cls, columns: Ints, factors: Any = 1.0) -> Terms:
        """One term in each row."""
        return cls(np.arange(len(columns)), columns, factors * np.ones(len(columns)), len(columns))

    @classmethod
    def stacked(cls, pieces: Sequence[Terms]) -> Terms:
        first = pointers(np.array([piece.count for piece in pieces]))
        return cls._joined([piece.rows + at for piece, at in zip(pieces, first, strict=False)], pieces, int(first[-1]))

    @classmethod
    def _joined(cls, rows: list[Ints], pieces: Sequence[Terms], count: int) -> Terms:
        columns, values = [piece.columns for piece in pieces], [piece.values for piece in pieces]
        return cls(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), count)

    def _with(self, values: Floats) -> Terms:
        return Terms(self.rows, self.columns, values, self.count)

    def __add__(self, other: Terms) -> Terms:
        return self._joined([self.rows, other.rows], [self, other], self.count)

    def __sub__(self, other: Terms) -> Terms:
        return self + other * -1.0

    def __mul__(self, factors: Any) -> Terms:
        """By one number, or one for each row."""
        return self._with(self.values * (factors[self.rows] if isinstance(factors, np.ndarray) else factors))

    def __matmul__(self, point: Floats) -> Floats:
        products = self.values * point[self.columns]
        return (sum_by if products.dtype.kind == "c" else np.bincount)(self.rows, products, self.count) + 0.0

    @property
    def real(self) -> Terms:
        return self._with(self.values.real)

    @property
    def imag(self) -> Terms:
        return self._with(self.values.imag)

    def __getitem__(self, rows: Ints) -> Terms:
        order, counts = np.argsort(self.rows, kind="stable"), np.bincount(self.rows, minlength=self.count)
        at = order[spans(pointers(counts)[rows], counts[rows])]
        return Terms(np.repeat(np.arange(len(rows)), counts[rows]), self.columns[at], self.values[at], len(rows))

    def placed(self, rows: Ints, count: int) -> Terms:
        """Each row added to the one that `rows` names."""
        return Terms(rows[self.rows], self.columns, self.values, count)

    def within(self, places: Ints) -> Terms:
        """With columns renumbered by `places`. Those at -1 go, as do terms of 0."""
        kept = (places[self.columns] >= 0) & (self.values != 0)
        return Terms(self.rows[kept], places[self.columns[kept]], self.values[kept], self.count)
