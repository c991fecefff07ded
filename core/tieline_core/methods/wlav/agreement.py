"""What every way of agreeing across areas shares, and the way for one area alone.

Each area has a convex program, and the programs have their boundary unknowns in common. An *agreement* minimises the
sum of them all. `Consensus` does so by ADMM, `Cuts` by Benders' decomposition, and `Printed` as Huang et al. print it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.couplings.interface import Exchange
from tieline_core.errors import DivergenceError, EstimationError, InconsistentReadingsError
from tieline_core.methods.wlav.cone_solver import ConeSolver
from tieline_core.methods.wlav.linear_solver import LinearSolver
from tieline_core.methods.wlav.program import Program

INFEASIBLE = "infeasible"
"""The word that both solvers have in the status of a program whose constraints cannot all hold."""


def solver_failure(status: str) -> EstimationError:
    """Return the error for a solver that ended in this status. The status is empty if it was another area's solver."""
    if _is_infeasible(status):
        return InconsistentReadingsError("exact readings or zero injections contradict one another or the grid")
    return DivergenceError(f"the solver found no solution (it ended in {status or 'failure in another area'})")


def _is_infeasible(status: str) -> bool:
    # Clarabel's DualInfeasible means that the program is unbounded.
    return INFEASIBLE in status.lower() and "Dual" not in status


@dataclass(frozen=True)
class SharedUnknowns:
    """Those of a program's unknowns that some other area's program has too."""

    places: Ints
    """Where each stands among the program's unknowns."""
    columns: Ints
    """Where each stands among the area's pairs, counted in halves."""
    holders: Floats
    """How many areas have each."""
    scale: Floats
    """How large a difference between areas would matter: the geometric mean of what its holders say."""


class Agreement:
    """Solves the areas' programs as one. This class serves where no unknown is shared, and is the base of the others.

    `keys` names the area's pairs. With `linear` the programs have no cones, and the simplex method solves them.
    """

    def __init__(self, exchange: Exchange, keys: Ints, linear: bool) -> None:
        self.exchange = exchange
        self.keys = keys
        self.neighbours = exchange.neighbourhood(keys)
        self.linear = LinearSolver() if linear else None
        self.iterations = 0
        """How often the areas have exchanged boundary values. The method sets it back to 0 for each scan."""

    async def solve(self, program: Program, scales: Floats, rough: bool) -> Floats:
        """Return the step in each of the program's unknowns.

        `scales` says, by half of a pair, how large a difference between areas would matter. A `rough` answer serves
        only to linearise about, so the areas may stop sooner.
        """
        solver: LinearSolver | ConeSolver
        if self.linear is None:
            solver = ConeSolver(program)
        else:
            solver = self.linear
            solver.load(program, extra_costs=np.empty(0))
        step = solver.solve()
        return await self.require_solved(step, solver.status)

    async def require_solved(self, step: Floats | None, status: str) -> Floats:
        """Return this area's step if every area has one. If any has None, raise the same kind of error in all."""
        has_failed = step is None
        is_infeasible = has_failed and _is_infeasible(status)
        totals = await self.exchange.total(maxima=[has_failed, is_infeasible])
        any_failed, any_infeasible = totals.maxima
        if any_infeasible:
            raise solver_failure(INFEASIBLE)
        if step is None:
            raise solver_failure(status)
        if any_failed:
            raise solver_failure("")
        return step

    async def added(self, columns: Ints, values: Floats | float) -> Floats:
        """Give these halves of pairs these values, and return for every half the sum over the areas that hold it."""
        by_half = np.zeros(2 * len(self.keys))
        by_half[columns] = values
        sums = await self.neighbours.add(by_half.reshape(-1, 2))
        return sums.ravel()

    async def summed(self, columns: Ints, values: Floats | float) -> Floats:
        """Do as `added` does, but return the sums at these columns alone."""
        sums = await self.added(columns, values)
        return sums[columns]

    async def shared_unknowns(self, program: Program, scales: Floats) -> SharedUnknowns:
        """Find with the neighbours which of the program's unknowns are shared, and agree on a scale for each."""
        holders = await self.summed(program.columns, 1.0)
        places = np.flatnonzero(holders > 1)
        columns = program.columns[places]
        log_sums = await self.summed(columns, np.log(scales[columns]))
        return SharedUnknowns(places, columns, holders[places], np.exp(log_sums / holders[places]))
