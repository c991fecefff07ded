"""What every way of agreeing across areas shares, and the way for one area alone."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.couplings.interface import Exchange
from tieline_core.errors import DivergenceError, EstimationError, InconsistentReadingsError
from tieline_core.methods.wlav.program import ConeSolver, LinearSolver, Program


def solver_failure(status: str) -> EstimationError:
    if "infeasible" in status.lower() and "Dual" not in status:
        return InconsistentReadingsError("exact readings or zero injections contradict one another or the grid")
    return DivergenceError(f"the solver found no solution (it ended in {status or 'failure in another area'})")


class Agreement:
    """Solves the areas' programs as one."""

    def __init__(self, exchange: Exchange, keys: Ints, linear: bool) -> None:
        self.exchange, self.keys = exchange, keys
        self.neighbours = exchange.neighbourhood(keys)
        self.linear = LinearSolver() if linear else None
        self.iterations = 0

    async def solve(self, program: Program, scales: Floats, rough: bool) -> Floats:
        """The step in each of the program's unknowns. `scales` says, by half of a pair, how large a difference
        between areas would matter. A `rough` answer serves only to linearise about."""
        solver = self.linear or ConeSolver(program)
        if self.linear:
            self.linear.load(program, np.empty(0))
        step = solver.solve()
        await self.require_solved(step, solver.status)
        assert step is not None
        return step

    async def require_solved(self, step: Floats | None, status: str) -> None:
        infeasible = step is None and isinstance(solver_failure(status), InconsistentReadingsError)
        failed, infeasible = (await self.exchange.total(maxima=[step is None, infeasible])).maxima
        if failed:
            raise solver_failure("infeasible" if infeasible else status * (step is None))

    async def added(self, columns: Ints, values: Floats | float) -> Floats:
        """By half of a pair: the sum over the areas that give it a value."""
        spread = np.zeros(2 * len(self.keys))
        spread[columns] = values
        return (await self.neighbours.add(spread.reshape(-1, 2))).ravel()
