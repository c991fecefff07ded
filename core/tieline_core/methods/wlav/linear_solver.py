"""Solves one area's program, which must have no cones, with HiGHS's simplex method.

Each reading's residual is split into two parts that are not negative and cost 1 each, so that every row is an
equation. The columns are the program's unknowns, then any *extra* columns that the caller asks for, and then those
parts. The caller may add rows and change bounds and costs between solves, each of which starts from the last basis.

HiGHS reports a fault by a status, and goes on with what it had: it may then solve another program than the one meant,
or crash. So once it has refused a call, it is left alone, and there is no solution until another program is loaded.
No error is raised here, because the areas must learn of a failure together.
"""

from __future__ import annotations

from collections.abc import Callable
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
_DUAL = 1
_PRIMAL = 4
"""HiGHS's codes for its two simplex methods."""
_TRIES = (_DUAL, _DUAL, _PRIMAL)
"""The basis may be to blame for a failure, so the later tries go without it. The primal method is slower, but gets
through programs with very short lines on which the dual one of HiGHS before 1.16 breaks down."""
_FEASIBILITY_TOLERANCE = 1e-7
"""By how much HiGHS lets a row miss its bounds."""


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
        self._refusal = ""
        """What HiGHS has refused since the program was loaded, if anything."""
        self._basis: _Basis | None = None
        self._is_newly_loaded = False
        self._returned_columns = 0
        self._solution: Any = None
        self.status = ""
        """How the last solve of this program ended, in HiGHS's words if it got as far as running."""

    def load(self, program: Program, extra_costs: Floats) -> None:
        """Take a new program, with one extra column for each extra cost. Those are not negative, and in no row yet."""
        self._refusal = ""
        self.status = ""
        for name, value in _OPTIONS.items():
            self._change(f"the option {name}", self._highs.setOptionValue, name, value)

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
        self._require_finite("the program", matrix.data, program.costs, extra_costs)
        self._change("the program", self._highs.passModel, model)
        self._returned_columns = size + len(extra_costs)
        self._is_newly_loaded = True

    def add_rows(self, rows: Floats, lower: Floats, upper: Floats) -> None:
        """Add the constraints lower ≤ rows·x ≤ upper, where `rows` is dense and spans the first columns."""
        row_numbers, columns = np.nonzero(rows)
        values = rows[row_numbers, columns]
        starts = np.searchsorted(row_numbers, np.arange(len(rows))).astype(np.int32)
        entries = (len(values), starts, columns.astype(np.int32), values)
        self._require_finite("new rows", values)
        self._change("new rows", self._highs.addRows, len(rows), lower, upper, *entries)

    def set_targets(self, rows: Ints, targets: Floats) -> None:
        """Make each of these rows equal its target."""
        for row, target in zip(rows.tolist(), targets.tolist(), strict=True):
            self._change("a target", self._highs.changeRowBounds, row, target, target)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        """Give these columns new bounds."""
        self._change("new bounds", self._highs.changeColsBounds, len(columns), columns.astype(np.int32), lower, upper)

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        """Give these columns new costs."""
        self._require_finite("new costs", costs)
        self._change("new costs", self._highs.changeColsCost, len(columns), columns.astype(np.int32), costs)

    def solve(self) -> Floats | None:
        """Return the values of the unknowns and then of the extra columns, or None if there is no solution."""
        highs = self._highs
        shape = (highs.getNumCol(), highs.getNumRow())
        if not self._refusal and self._is_newly_loaded and self._basis is not None and self._basis.shape == shape:
            self._start_from(self._basis)
        for strategy in _TRIES:
            self._change("the option simplex_strategy", highs.setOptionValue, "simplex_strategy", strategy)
            if self._refusal:
                self.status = self._refusal
                break
            if self._run():
                if self._is_newly_loaded:
                    statuses = highs.getBasis()
                    self._basis = _Basis(shape, statuses) if statuses.valid else None
                    self._is_newly_loaded = False
                return np.array(self._solution.col_value[: self._returned_columns])
            self._change("a fresh start", highs.clearSolver)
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

    def _change(self, what: str, call: Callable[..., Any], *arguments: Any) -> None:
        """Make a call that changes what HiGHS holds, unless it has refused one, and judge the status.

        A warning is no fault. It says that entries below 1e-9 count as 0, which is far less than the solver's
        tolerance, or that two bounds cross, which the next solve finds infeasible.
        """
        if not self._refusal and call(*arguments) == self._api.HighsStatus.kError:
            self._refusal = f"HiGHS's refusal of {what}"

    def _require_finite(self, what: str, *arrays: Floats) -> None:
        """HiGHS refuses a bound that is not a number, but takes such a cost or entry without a word."""
        if not self._refusal and not all(np.isfinite(array).all() for array in arrays):
            self._refusal = f"a number that is not finite in {what}"

    def _start_from(self, basis: _Basis) -> None:
        """A basis only saves time, so the solve goes on without one that HiGHS refuses."""
        if self._highs.setBasis(basis.statuses) == self._api.HighsStatus.kError:
            self._change("a fresh start", self._highs.clearSolver)

    def _run(self) -> bool:
        """Run the simplex method, keep its solution, set `status`, and return whether that is the optimum."""
        highs = self._highs
        # The first run in a thread starts a pool of workers, and HiGHS refuses each later one that asks for another
        # number. So we neither meet the pool of the user's own programs nor leave ours: their next run starts one anew.
        highs.resetGlobalScheduler(False)
        try:
            run_status = highs.run()
        finally:
            highs.resetGlobalScheduler(False)
        model_status = highs.getModelStatus()
        self._solution = highs.getSolution()
        known = self._api.HighsModelStatus
        if run_status == self._api.HighsStatus.kError:
            # The model's status may still be that of the run before.
            self.status = "an error of HiGHS"
            return False
        self.status = highs.modelStatusToString(model_status)
        if model_status == known.kModelEmpty:
            return self._judge_rows_without_columns()
        if model_status == known.kUnboundedOrInfeasible:
            # HiGHS's own words would be taken for a proof that the readings contradict one another.
            self.status = "a program that may be unbounded"
        if model_status == known.kOptimal and not (self._solution.value_valid and self._solution.dual_valid):
            self.status = "an optimum without values"
            return False
        return bool(model_status == known.kOptimal)

    def _judge_rows_without_columns(self) -> bool:
        """Return whether the rows of a program with no columns hold. HiGHS does not look at them."""
        model = self._highs.getLp()
        misses = np.maximum(model.row_lower_, np.negative(model.row_upper_))
        if (misses > _FEASIBILITY_TOLERANCE).any():
            self.status = self._highs.modelStatusToString(self._api.HighsModelStatus.kInfeasible)
            return False
        return True
