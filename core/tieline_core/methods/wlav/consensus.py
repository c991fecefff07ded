"""ADMM between neighbours, each solving its own cone program with a penalty on leaving the agreed boundary."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import IterationLimitError
from tieline_core.methods.wlav.agreement import Agreement
from tieline_core.methods.wlav.program import ConeSolver, Program

MOST_ITERATIONS = 4000
"""In all the passes of one scan."""
_CHECK, _RELAXATION = 10, 1.6
_PRIMAL, _DUAL = 3e-3, 3e-4


class Consensus(Agreement):
    """Multipliers and penalties carry over to the next pass and the next scan."""

    _penalties = _multipliers = np.empty(0)

    async def solve(self, program: Program, scales: Floats, rough: bool) -> Floats:
        holders = (await self.added(program.columns, 1.0))[program.columns]
        at = np.flatnonzero(holders > 1)
        columns, holders = program.columns[at], holders[at]

        async def mean(values: Floats) -> Floats:
            return (await self.added(columns, values))[columns] / holders

        scale = np.exp(await mean(np.log(scales[columns])))
        if not len(self._penalties):
            self._penalties, self._multipliers = np.zeros((2, len(scales)))
        penalty = await mean(np.where(self._penalties[columns] > 0, self._penalties[columns], 0.03 / scale**2))
        multipliers = self._multipliers[columns] - await mean(self._multipliers[columns])
        agreed, pulls, history = np.zeros(len(at)), np.zeros(len(program.columns)), list[float]()
        self.exchange.convergence.append(history)
        slack = 30.0 if rough else 1.0
        for first in range(0, MOST_ITERATIONS - self.iterations, _CHECK):
            pulls[at] = penalty
            solver, apart, moved, failed = ConeSolver(program, pulls), 0.0 * agreed, 0.0 * agreed, False
            for _ in range(_CHECK):
                pulls[at] = multipliers - penalty * agreed
                found = None if failed else solver.solve(pulls)
                failed, step = found is None, np.zeros(len(pulls)) if found is None else found
                relaxed = agreed + _RELAXATION * (step[at] - agreed)
                before, agreed = agreed, await mean(relaxed)
                multipliers = multipliers + penalty * (relaxed - agreed)
                apart, moved = apart + (step[at] - agreed) ** 2, moved + (agreed - before) ** 2
            self.iterations += _CHECK
            primal, dual = np.abs(step[at] - agreed) / scale, penalty * np.abs(agreed - before) * scale
            worst = max(primal.max(initial=0) / _PRIMAL, dual.max(initial=0) / _DUAL)
            worst, any_failed = (await self.exchange.total(maxima=[worst, failed])).maxima
            history += [float(worst)] * _CHECK
            if any_failed:
                self._penalties = np.empty(0)
                await self.require_solved(found, solver.status)
            if worst < slack:
                self._penalties[columns], self._multipliers[columns] = penalty, multipliers
                return step
            # Each penalty moves towards the one that balances its two residuals, ever more gently.
            ratio = (await mean(apart) + 1e-10 * scale**2) / (moved + 1e-10 * scale**2)
            penalty = np.clip(
                penalty * np.clip(ratio**0.25, 1 / 3, 3) ** (1 / (1 + first / 100)), 1e-6 / scale**2, 1e2 / scale**2
            )
        self._penalties = np.empty(0)
        raise IterationLimitError(
            f"the areas had not agreed after {MOST_ITERATIONS} iterations of ADMM; use fewer areas"
        )
