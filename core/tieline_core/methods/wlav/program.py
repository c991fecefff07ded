"""One area's program, and its two solvers. Each judges every status: what is not a solution comes back as None."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.linalg.terms import Terms

_SLACK = 1e-5


@dataclass(frozen=True)
class Program:
    """Minimise Σ |targets - rows·x| + costs·x, where the `exact` rows hold as equations. x is a step from a point."""

    rows: Terms
    targets: Floats
    exact: Bools
    costs: Floats
    cone_rows: Terms
    cone_offsets: Floats
    """Each four of offsets + rows·x lie in a second-order cone."""
    columns: Ints
    """Where each unknown stands among the area's pairs, counted in halves."""

    def violation(self, step: Floats) -> float:
        """Of the equations. A solver's tolerances are relative, so its status alone does not say."""
        return float(np.abs(self.targets - self.rows @ step)[self.exact].max(initial=0))


class ConeSolver:
    """Clarabel. `penalties` add ½·penalty·x² for each unknown."""

    def __init__(self, program: Program, penalties: Floats | None = None) -> None:
        import clarabel

        self._program, self._size = program, len(program.columns)
        order = np.argsort(~program.exact, kind="stable")
        rows, cones, targets = (
            program.rows.placed(np.argsort(order), len(order)),
            program.cone_rows,
            program.targets[order],
        )
        exact = int(program.exact.sum())
        count, soft = len(order) - exact, rows.rows >= exact
        # Equations, then each reading twice with a bound on its residual, then the cones.
        bounds = self._size + np.tile(np.arange(count), 2)
        at = [rows.rows, rows.rows[soft] + count, exact + np.arange(2 * count), cones.rows + exact + 2 * count]
        values = np.concatenate([rows.values, -rows.values[soft], -np.ones(2 * count), -cones.values])
        places = (np.concatenate(at), np.concatenate([rows.columns, rows.columns[soft], bounds, cones.columns]))
        right = np.concatenate([targets, -targets[exact:], program.cone_offsets])
        matrix = sparse.csc_matrix((values, places), (len(right), self._size + count))
        self._costs = np.append(program.costs, np.ones(count))
        diagonal = np.append(np.zeros(self._size) if penalties is None else penalties, np.zeros(count))
        kinds = [clarabel.ZeroConeT(exact), clarabel.NonnegativeConeT(2 * count)]
        kinds += [clarabel.SecondOrderConeT(4)] * (cones.count // 4)
        weighed = np.flatnonzero(diagonal)
        square = sparse.csc_matrix((diagonal[weighed], (weighed, weighed)), (len(diagonal),) * 2)
        self._parts = (square, matrix, right, kinds)
        self._solver: Any = None
        self.status = ""

    def solve(self, pulls: Floats | None = None) -> Floats | None:
        """`pulls` are added to the costs."""
        costs = self._costs.copy()
        costs[: self._size] += 0.0 if pulls is None else pulls
        if not self._size:
            return np.empty(0)
        for careful in (False, True):
            if self._solver is None or careful:
                solver = self._made(costs, careful)
                self._solver = self._solver or solver
            else:
                solver = self._solver
                solver.update(q=costs)
            solution = solver.solve()
            self.status, step = str(solution.status), np.array(solution.x[: self._size])
            if self.status == "Solved" or (self.status == "AlmostSolved" and _is_near(solution)):
                return step
        return None

    def _made(self, costs: Floats, careful: bool) -> Any:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-6
        settings.iterative_refinement_enable = careful
        if careful:
            settings.max_step_fraction, settings.max_iter, settings.equilibrate_max_iter = 0.9, 400, 50
        square, matrix, right, kinds = self._parts
        return clarabel.DefaultSolver(square, costs, matrix, right, kinds, settings)


def _is_near(solution: Any) -> bool:
    """Clarabel stopped early. Its point serves if its bounds meet; the caller checks the equations itself."""
    gap = abs(solution.obj_val - solution.obj_val_dual) / max(1.0, abs(solution.obj_val))
    return bool(max(solution.r_prim / 100, solution.r_dual, gap / 10) < _SLACK)


class LinearSolver:
    """HiGHS's simplex, which starts each program from the basis of the last."""

    def __init__(self) -> None:
        import highspy

        self._api: Any = highspy
        self.highs = self._api.Highs()
        options = {"output_flag": False, "presolve": "off", "solver": "simplex", "threads": 1}
        # Exact edge weights would be worked out anew after each cut.
        for name, value in (options | {"simplex_dual_edge_weight_strategy": 1}).items():
            self.highs.setOptionValue(name, value)
        self._basis: Any = None
        self.status = ""

    def load(self, program: Program, extra_costs: Floats) -> None:
        """Columns: the unknowns, one more that is not negative for each extra cost, and two for each reading."""
        soft, size = np.flatnonzero(~program.exact), len(program.columns)
        terms = program.rows
        rows = sparse.csc_array((terms.values, (terms.rows, terms.columns)), (terms.count, size))
        width = size + len(extra_costs) + 2 * len(soft)
        model = self._api.HighsLp()
        model.num_col_, model.num_row_, self._size = width, len(program.targets), size + len(extra_costs)
        model.col_cost_ = np.concatenate([program.costs, extra_costs, np.ones(2 * len(soft))])
        model.col_lower_ = np.where(np.arange(width) < size, -np.inf, 0.0)
        model.col_upper_ = np.full(width, np.inf)
        model.row_lower_ = model.row_upper_ = program.targets
        ends = np.append(np.full(len(extra_costs), rows.nnz), rows.nnz + 1 + np.arange(2 * len(soft)))
        model.a_matrix_.start_ = np.append(rows.indptr, ends).astype(np.int32)
        model.a_matrix_.index_ = np.concatenate([rows.indices, soft, soft]).astype(np.int32)
        model.a_matrix_.value_ = np.concatenate([rows.data, np.ones(len(soft)), -np.ones(len(soft))])
        self.highs.passModel(model)
        self._shape, self._is_new = (width, len(program.targets)), True

    def add_rows(self, rows: Floats, lower: Floats, upper: Floats) -> None:
        """Dense, over the first columns."""
        at, columns = np.nonzero(rows)
        starts = np.searchsorted(at, np.arange(len(rows))).astype(np.int32)
        self.highs.addRows(len(rows), lower, upper, len(at), starts, columns.astype(np.int32), rows[at, columns])

    def solve(self) -> Floats | None:
        """The unknowns and the extra columns."""
        highs, shape = self.highs, (self.highs.getNumCol(), self.highs.getNumRow())
        if self._is_new and self._basis is not None and self._basis[0] == shape:
            highs.setBasis(self._basis[1])
        for _ in range(2):
            highs.run()
            self.status = highs.modelStatusToString(highs.getModelStatus())
            if self.status in ("Optimal", "Empty"):
                if self._is_new:
                    self._basis, self._is_new = (shape, highs.getBasis()), False
                self.solution = highs.getSolution()
                return np.array(self.solution.col_value[: self._size])
            highs.clearSolver()  # the basis may be to blame
        return None

    @property
    def objective(self) -> float:
        return float(self.highs.getObjectiveValue())
