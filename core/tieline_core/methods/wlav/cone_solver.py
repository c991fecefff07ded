"""Solves one area's program, cones included, with Clarabel's interior-point method.

Clarabel minimises ½·xᵀPx + qᵀx subject to b − A·x lying in a product of cones. An absolute value does not fit that
form, so each reading gets one more unknown t, which costs 1 and is held to −t ≤ residual ≤ t. The rows of A are:

| Rows | Cone |
|---|---|
| The equations | zero |
| Each reading's upper bound, then each reading's lower bound | not negative |
| Four for each of the program's cones | second-order |
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tieline_core.arrays import Floats
from tieline_core.methods.wlav.program import Program

_CONE_SIZE = 4
"""A cone bounds three expressions by a fourth."""
_GAP_TOLERANCE = 1e-6
"""Between Clarabel's two bounds on the objective, both absolute and relative."""

_NEAR_PRIMAL_RESIDUAL = 1e-3
_NEAR_DUAL_RESIDUAL = 1e-5
_NEAR_GAP = 1e-4
"""Within these, a solve that stopped early still serves. The primal one is loose since the caller checks it anew."""

_CAREFUL_STEP_FRACTION = 0.9
_CAREFUL_ITERATIONS = 400
_CAREFUL_EQUILIBRATIONS = 50
"""A second try keeps further from the cones' edges, runs longer and scales harder than Clarabel does by default."""


@dataclass(frozen=True)
class _Constraints:
    """The condition that `right − matrix·x` lies in the `cones`."""

    matrix: sparse.csc_matrix
    right: Floats
    cones: list[Any]


class ConeSolver:
    """Solves one program, perhaps many times with other costs. `penalties` add ½·penalty·x² for each unknown."""

    def __init__(self, program: Program, penalties: Floats | None = None) -> None:
        self._size = len(program.columns)
        reading_count = int(np.count_nonzero(~program.exact))
        self._constraints = _constraints_of(program)
        self._costs = np.append(program.costs, np.ones(reading_count))
        diagonal = np.zeros(len(self._costs))
        if penalties is not None:
            diagonal[: self._size] = penalties
        penalised = np.flatnonzero(diagonal)
        shape = (len(diagonal), len(diagonal))
        self._quadratic = sparse.csc_matrix((diagonal[penalised], (penalised, penalised)), shape)
        self._quick_solver: Any = None
        self.status = ""
        """Clarabel's word for how the last solve ended."""

    def solve(self, extra_costs: Floats | None = None) -> Floats | None:
        """Return the step with `extra_costs` added to the program's, or None if two tries find no solution."""
        if not self._size:
            return np.empty(0)
        costs = self._costs.copy()
        if extra_costs is not None:
            costs[: self._size] += extra_costs
        if self._quick_solver is None:
            self._quick_solver = self._new_solver(costs, careful=False)
        else:
            self._quick_solver.update(q=costs)
        step = self._run(self._quick_solver)
        if step is None:
            step = self._run(self._new_solver(costs, careful=True))
        return step

    def _run(self, solver: Any) -> Floats | None:
        """Solve and judge the status. What is not a solution comes back as None."""
        solution = solver.solve()
        self.status = str(solution.status)
        if self.status == "Solved" or (self.status == "AlmostSolved" and _is_near(solution)):
            return np.array(solution.x[: self._size])
        return None

    def _new_solver(self, costs: Floats, careful: bool) -> Any:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.presolve_enable = False  # with it, the costs could not be updated
        settings.max_threads = 1
        settings.tol_gap_abs = _GAP_TOLERANCE
        settings.tol_gap_rel = _GAP_TOLERANCE
        settings.iterative_refinement_enable = careful
        if careful:
            settings.max_step_fraction = _CAREFUL_STEP_FRACTION
            settings.max_iter = _CAREFUL_ITERATIONS
            settings.equilibrate_max_iter = _CAREFUL_EQUILIBRATIONS
        constraints = self._constraints
        return clarabel.DefaultSolver(
            self._quadratic, costs, constraints.matrix, constraints.right, constraints.cones, settings
        )


def _constraints_of(program: Program) -> _Constraints:
    """Lay the program's rows out as the table at the top of this module says."""
    import clarabel

    size = len(program.columns)
    equations_first = np.argsort(~program.exact, kind="stable")
    terms = program.rows.placed(np.argsort(equations_first), len(equations_first))
    targets = program.targets[equations_first]
    equation_count = int(program.exact.sum())
    reading_count = len(targets) - equation_count
    of_reading = terms.rows >= equation_count
    bound_rows = equation_count + np.arange(2 * reading_count)
    bound_columns = size + np.tile(np.arange(reading_count), 2)
    cone_terms = program.cone_rows
    first_cone_row = equation_count + 2 * reading_count

    # Four groups of entries: every row, the readings again with the other sign, their bounds t, and the cones.
    rows = [terms.rows, terms.rows[of_reading] + reading_count, bound_rows, cone_terms.rows + first_cone_row]
    columns = [terms.columns, terms.columns[of_reading], bound_columns, cone_terms.columns]
    values = [terms.values, -terms.values[of_reading], -np.ones(2 * reading_count), -cone_terms.values]
    right = np.concatenate([targets, -targets[equation_count:], program.cone_offsets])
    places = (np.concatenate(rows), np.concatenate(columns))
    matrix = sparse.csc_matrix((np.concatenate(values), places), (len(right), size + reading_count))

    cones = [clarabel.ZeroConeT(equation_count), clarabel.NonnegativeConeT(2 * reading_count)]
    cones += [clarabel.SecondOrderConeT(_CONE_SIZE)] * (cone_terms.count // _CONE_SIZE)
    return _Constraints(matrix, right, cones)


def _is_near(solution: Any) -> bool:
    """Clarabel stopped early. Its point serves if its bounds meet; the caller checks the equations itself."""
    gap = abs(solution.obj_val - solution.obj_val_dual) / max(1.0, abs(solution.obj_val))
    return bool(solution.r_prim < _NEAR_PRIMAL_RESIDUAL and solution.r_dual < _NEAR_DUAL_RESIDUAL and gap < _NEAR_GAP)
