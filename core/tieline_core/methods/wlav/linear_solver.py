"""Solves one area's program, which must have no cones, with HiGHS's simplex method.

Each reading's residual is split into two parts that are not negative and cost 1 each, so that every row is an
equation. The columns are the program's unknowns, then any *extra* columns that the caller asks for, and then those
parts. The caller may add rows and change bounds and costs between solves, each of which starts from the last basis.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tieline_core.arrays import Floats, Ints
from tieline_core.methods.wlav.program import Program

_DEVEX = 1
"""HiGHS's code for approximate edge weights. Exact ones would be worked out anew after each cut."""
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "threads": 1,
    "simplex_dual_edge_weight_strategy": _DEVEX,
}
_TRIES = 2
"""The basis may be to blame for a failure, so there is a second try without it."""


class _Basis(NamedTuple):
    """The optimal basis of a program's first solve. It can start a later program of the same shape."""

    shape: tuple[int, int]
    statuses: Any


class LinearSolver:
    """Holds one linear program at a time, and starts each from the basis of the last."""

    def __init__(self) -> None:
        import highspy

        self._api: Any = highspy
        self._highs = self._api.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._basis: _Basis | None = None
        self._is_newly_loaded = False
        self._returned_columns = 0
        self._solution: Any = None
        self.status = ""
        """HiGHS's words for how the last solve ended."""

    def load(self, program: Program, extra_costs: Floats) -> None:
        """Take a new program, with one extra column for each extra cost. Those are not negative, and in no row yet."""
        size = len(program.columns)
        readings = np.flatnonzero(~program.exact)
        part_count = 2 * len(readings)
        width = size + len(extra_costs) + part_count
        model = self._api.HighsLp()
        model.num_col_ = width
        model.num_row_ = len(program.targets)
        model.col_cost_ = np.concatenate([program.costs, extra_costs, np.ones(part_count)])
        model.col_lower_ = np.where(np.arange(width) < size, -np.inf, 0.0)
        model.col_upper_ = np.full(width, np.inf)
        model.row_lower_ = program.targets
        model.row_upper_ = program.targets

        # The matrix goes by column. An extra column is empty, and each part of a residual has one entry.
        terms = program.rows
        matrix = sparse.csc_array((terms.values, (terms.rows, terms.columns)), (terms.count, size))
        extra_ends = np.full(len(extra_costs), matrix.nnz)
        part_ends = matrix.nnz + 1 + np.arange(part_count)
        model.a_matrix_.start_ = np.concatenate([matrix.indptr, extra_ends, part_ends]).astype(np.int32)
        model.a_matrix_.index_ = np.concatenate([matrix.indices, readings, readings]).astype(np.int32)
        model.a_matrix_.value_ = np.concatenate([matrix.data, np.ones(len(readings)), -np.ones(len(readings))])
        self._highs.passModel(model)
        self._returned_columns = size + len(extra_costs)
        self._is_newly_loaded = True

    def add_rows(self, rows: Floats, lower: Floats, upper: Floats) -> None:
        """Add the constraints lower ≤ rows·x ≤ upper, where `rows` is dense and spans the first columns."""
        row_numbers, columns = np.nonzero(rows)
        values = rows[row_numbers, columns]
        starts = np.searchsorted(row_numbers, np.arange(len(rows))).astype(np.int32)
        self._highs.addRows(len(rows), lower, upper, len(values), starts, columns.astype(np.int32), values)

    def set_targets(self, rows: Ints, targets: Floats) -> None:
        """Make each of these rows equal its target."""
        for row, target in zip(rows.tolist(), targets.tolist(), strict=True):
            self._highs.changeRowBounds(row, target, target)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        """Give these columns new bounds."""
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        """Give these columns new costs."""
        self._highs.changeColsCost(len(columns), columns.astype(np.int32), costs)

    def solve(self) -> Floats | None:
        """Return the values of the unknowns and then of the extra columns, or None if there is no solution."""
        highs = self._highs
        shape = (highs.getNumCol(), highs.getNumRow())
        if self._is_newly_loaded and self._basis is not None and self._basis.shape == shape:
            highs.setBasis(self._basis.statuses)
        for _ in range(_TRIES):
            highs.run()
            self.status = highs.modelStatusToString(highs.getModelStatus())
            if self.status in ("Optimal", "Empty"):
                if self._is_newly_loaded:
                    self._basis = _Basis(shape, highs.getBasis())
                    self._is_newly_loaded = False
                self._solution = highs.getSolution()
                return np.array(self._solution.col_value[: self._returned_columns])
            highs.clearSolver()
        return None

    @property
    def objective(self) -> float:
        """The cost of the last solution."""
        return float(self._highs.getObjectiveValue())

    def last_row_multipliers(self, count: int) -> Floats:
        """Return, for each of the last `count` rows, how the cost of the last solution rises with the row's target."""
        multipliers = self._solution.row_dual
        return np.array(multipliers[len(multipliers) - count :])

    def bound_multipliers(self, columns: slice) -> Floats:
        """Return, for each of these columns, how the cost of the last solution rises with the bound that it is at."""
        return np.array(self._solution.col_dual[columns])
