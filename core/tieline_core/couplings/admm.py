"""The ADMM coupling: neighbours swap boundary values, and no gain matrix leaves an area.

Consensus ADMM is a fixed-point iteration on v = z + u, each area's boundary values plus its scaled multipliers.
Its residual x - z is the primal and the dual residual in one. For a least-squares problem the iteration is
linear, so mixing all past iterates (Anderson's acceleration) is a minimal-residual method, and the directions
found for one right-hand side serve the next.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.couplings.boundary_equivalents import EquivalentExchange, EquivalentSystem
from tieline_core.couplings.interface import Gain, Layout, LinearSystem, Solution, Variances
from tieline_core.errors import IterationLimitError

PENALTY = 0.01
"""Of each unknown's diagonal in the sum of the boundary equivalents."""
TOLERANCE = 1e-7
"""Of the first residual. What is left is taken up by the method's next step, whose gradient is exact."""
MOST_ITERATIONS = 1500
_MOST_DIRECTIONS = 600


class AdmmExchange(EquivalentExchange):
    """Sums over all areas, and the check of observability, ride the spanning tree."""

    async def system(self, name: str, layout: Layout) -> LinearSystem:
        system = AdmmSystem(self, name, layout)
        await system.announce()
        return system


class AdmmSystem(EquivalentSystem):
    equivalent: Floats
    """This area's own, dense. It stays here."""
    reduced: Floats

    async def announce(self) -> None:
        await super().announce()
        self.neighbours = self._exchange.neighbourhood(self._layout.keys[self.boundary])
        self._holders = await self.neighbours.add(np.ones((len(self.boundary), 2)))

    async def solve(
        self, vector: Floats, gain: Gain | None = None, sums: Sequence[float] = (), maxima: Sequence[float] = ()
    ) -> Solution:
        exchange = self._exchange
        if gain is not None:
            self.equivalent = self.dense(self.refactor(gain))
        totals = await exchange.total([self._lost_pivots, *sums], [gain is not None, *maxima])
        if totals.maxima[0]:
            await self._set_penalty()
        self.reduced = self.factor.reduce(vector)[0].ravel()
        values = self.factor.expand(await self._agree(self._response @ (self.reduced / self._scale)))
        energy = (await exchange.total([float(np.vdot(vector, values))])).sums[0]
        return Solution(totals.sums[1:], totals.maxima[1:], values, float(energy), bool(totals.sums[0]))

    async def variances(self, jacobian: Floats) -> Variances:
        """As if the boundary were known."""
        inverse = self.factor.selected_inverse(np.zeros((len(self._pattern.schur_rows), 4)))
        return Variances(*self.factor.variances(inverse, jacobian), exact=False)

    async def _set_penalty(self) -> None:
        """Unknowns are scaled so that the penalty is 1 for each."""
        diagonal = await self.neighbours.add(np.abs(np.diag(self.equivalent)).reshape(-1, 2))
        self._scale = np.sqrt(PENALTY * np.maximum(diagonal.ravel(), 1e-30))
        size = len(self._scale)
        self._response = np.linalg.inv(self.equivalent / np.outer(self._scale, self._scale) + np.eye(size))
        self._directions, self._effects = np.zeros((2, 0, size))

    async def _mean(self, values: Floats) -> Floats:
        return (await self.neighbours.add(values.reshape(-1, 2)) / self._holders).ravel()

    async def _agree(self, residual: Floats) -> Floats:
        """The boundary values, from the residual of the iteration at v = 0."""
        total = self._exchange.total
        sums = (await total(np.append(residual @ residual, self._effects @ residual))).sums
        first, point = sums[0], sums[1:] @ self._directions
        residual = residual - sums[1:] @ self._effects
        history: list[float] = []
        self._exchange.convergence.append(history)
        while first > 0:
            mean = await self._mean(residual)
            direction, effect = residual, mean - self._response @ (2 * mean - residual)
            for _ in range(3):
                products = [residual @ residual, effect @ effect, effect @ residual]
                sums = (await total(np.hstack([*products, self._effects @ effect, self._effects @ residual]))).sums
                overlaps, stray = np.split(sums[3:], 2)
                direction, effect = direction - overlaps @ self._directions, effect - overlaps @ self._effects
                novelty = sums[1] - overlaps @ overlaps
                if novelty > 1e-4 * sums[1] or sums[0] <= TOLERANCE**2 * first:
                    break  # else too much has cancelled to trust the difference
            history.append(float(np.sqrt(sums[0] / first)))
            if history[-1] <= TOLERANCE:
                break
            if len(history) > MOST_ITERATIONS or not novelty > 0:
                raise IterationLimitError(
                    f"ADMM had not converged after {len(history)} iterations (residual {history[-1]:.1e}); "
                    "the tree coupling is exact"
                )
            keep = len(self._effects) if len(self._effects) < _MOST_DIRECTIONS else 0
            shares = np.append(stray, (sums[2] - overlaps @ stray) / np.sqrt(novelty))
            directions = np.vstack([self._directions, direction / np.sqrt(novelty)])
            effects = np.vstack([self._effects, effect / np.sqrt(novelty)])
            point, residual = point + shares @ directions, residual - shares @ effects
            self._directions, self._effects = directions[-keep - 1 :], effects[-keep - 1 :]
        return (await self._mean(point) / self._scale).reshape(-1, 2)
