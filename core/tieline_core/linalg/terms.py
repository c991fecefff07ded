"""Linear expressions as lists of terms. On a small area, making SciPy matrices costs more than solving does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Floats, Ints, pointers, spans, sum_by


@dataclass(slots=True)
class Terms:
    """`count` linear expressions, which are the rows of a sparse matrix. The values may be complex.

    Term k adds `values[k]` times the unknown `columns[k]` to the expression `rows[k]`. Terms with the same row and
    column add up. `+` and `-` work row by row, `*` scales rows, `@` evaluates, and `[]` chooses rows.
    """

    rows: Ints
    columns: Ints
    values: Floats
    count: int

    @classmethod
    def picking(cls, columns: Ints, factors: complex | Floats = 1.0) -> Terms:
        """Return one expression for each of these columns: its unknown times a factor."""
        count = len(columns)
        return cls(np.arange(count), columns, factors * np.ones(count), count)

    @classmethod
    def stacked(cls, pieces: Sequence[Terms]) -> Terms:
        """Return the expressions of all the pieces, one piece after another."""
        first_rows = pointers(np.array([piece.count for piece in pieces]))
        rows = [piece.rows + first for piece, first in zip(pieces, first_rows[:-1], strict=True)]
        return cls._joined(rows, pieces, int(first_rows[-1]))

    @classmethod
    def _joined(cls, rows: list[Ints], pieces: Sequence[Terms], count: int) -> Terms:
        """Return the terms of all the pieces, each piece's in the rows that are given for it."""
        columns = np.concatenate([piece.columns for piece in pieces])
        values = np.concatenate([piece.values for piece in pieces])
        return cls(np.concatenate(rows), columns, values, count)

    def _with_values(self, values: Floats) -> Terms:
        return Terms(self.rows, self.columns, values, self.count)

    def __add__(self, other: Terms) -> Terms:
        return self._joined([self.rows, other.rows], [self, other], self.count)

    def __sub__(self, other: Terms) -> Terms:
        return self + other * -1.0

    def __mul__(self, factors: complex | Floats) -> Terms:
        """Multiply by one number, or by one for each row."""
        if isinstance(factors, np.ndarray):
            return self._with_values(self.values * factors[self.rows])
        return self._with_values(self.values * factors)

    def __matmul__(self, point: Floats) -> Floats:
        """Return the value of each expression, given the value of each unknown."""
        products = self.values * point[self.columns]
        add_by_row = sum_by if products.dtype.kind == "c" else np.bincount
        # With no terms, bincount gives integers. Adding 0.0 makes floats of them.
        return add_by_row(self.rows, products, self.count) + 0.0

    @property
    def real(self) -> Terms:
        """The real parts of the expressions, for real unknowns."""
        return self._with_values(self.values.real)

    @property
    def imag(self) -> Terms:
        """The imaginary parts of the expressions, for real unknowns."""
        return self._with_values(self.values.imag)

    def __getitem__(self, rows: Ints) -> Terms:
        """Return the expressions with these numbers, in this order. A number may come more than once."""
        by_row = np.argsort(self.rows, kind="stable")
        counts = np.bincount(self.rows, minlength=self.count)
        chosen = by_row[spans(pointers(counts)[rows], counts[rows])]
        new_rows = np.repeat(np.arange(len(rows)), counts[rows])
        return Terms(new_rows, self.columns[chosen], self.values[chosen], len(rows))

    def placed(self, rows: Ints, count: int) -> Terms:
        """Return `count` expressions, with each of these added to the one that `rows` names for it."""
        return Terms(rows[self.rows], self.columns, self.values, count)

    def within(self, places: Ints) -> Terms:
        """Return the expressions with their columns renumbered by `places`. Those at -1 go, as do terms of 0."""
        kept = (places[self.columns] >= 0) & (self.values != 0)
        return Terms(self.rows[kept], places[self.columns[kept]], self.values[kept], self.count)
