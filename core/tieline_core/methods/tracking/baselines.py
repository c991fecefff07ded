"""The static estimators that Sun, Fu and Zhang compare with. In both, every area estimates the whole state.

They are linear, so the first scan is solved by `wls`, and each later one from the last estimate.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from tieline_core.arrays import Bools, Floats, positions
from tieline_core.estimation.gauss_newton import Fit
from tieline_core.estimation.outcome import Outcome
from tieline_core.methods.wls import Wls
from tieline_core.model.equations import as_matrix

_EPSILON = 1.0
"""It acts as a prior of 1 pu on each unknown. A smaller one would drown the angles between subspaces in rounding."""


class _WholeState(Wls, ABC):
    async def _estimate(self, present: Bools) -> Outcome:
        if not self.is_warm:
            outcome = await super()._estimate(present)
            keys = np.unique(await self.exchange.gather(self.network.keys))
            self._columns = (2 * positions(self.network.keys, keys)[:, None] + np.arange(2)).ravel()
            self._origin, self.moved = self.descent.state, np.zeros(2 * len(keys))
            return outcome
        equations, rows = self.problem.equations, np.flatnonzero(self.survey.rows)
        residuals = self.descent.measure(self.targets)[rows]
        slopes = as_matrix(equations.row_start, equations.row_pairs, equations.jacobian(), len(self._origin))
        matrix = np.zeros((len(rows), len(self.moved)))
        matrix[:, self._columns] = slopes[rows].toarray() * self.survey.free.ravel()
        self.exchange.enter("sweeps")
        self.moved = await self._agree(matrix, residuals, np.maximum(self.sigmas[rows], 1e-4))
        self.descent.state = self._origin + self.moved[self._columns].reshape(-1, 2)
        return self.outcome(Fit(0.0, []), None)

    @abstractmethod
    async def _agree(self, matrix: Floats, residuals: Floats, sigmas: Floats) -> Floats:
        """The whole state's distance from that of the first scan."""


class Diffusive(_WholeState):
    """Pasqualetti, Carli and Bullo (2012): neighbours intersect the sets of states and noises that fit them."""

    async def _agree(self, matrix: Floats, residuals: Floats, sigmas: Floats) -> Floats:
        own = int(self.network.keys[self.network.part.own.argmax()])
        owners, counts = (await self.exchange.gather(np.array([own, len(sigmas)]))).reshape(-1, 2).T
        noises = np.zeros((len(sigmas), counts.sum()))
        noises[np.arange(len(sigmas)), counts[owners < own].sum() + np.arange(len(sigmas))] = _EPSILON
        system = np.hstack([matrix / sigmas[:, None], noises])
        estimate, kernel = np.linalg.lstsq(system, residuals / sigmas)[0], linalg.null_space(system)
        for _ in range(self.options.sweeps):
            for body in await self.exchange.swap_states(estimate, kernel):
                assert body.matrix is not None
                theirs = body.matrix.reshape(len(estimate), -1)
                gap = body.vector - estimate
                left, sizes, right = linalg.svd(kernel - theirs @ (theirs.T @ kernel), full_matrices=False)
                apart = sizes > 1e-8
                shares = (left[:, apart].T @ (gap - theirs @ (theirs.T @ gap))) / sizes[apart]
                estimate, kernel = estimate + kernel @ (shares @ right[apart]), kernel @ right[~apart].T
        return self.moved + estimate[: len(self.moved)]


class Consensus(_WholeState):
    """Xie, Choi, Kar and Poor (2012): a step towards the neighbours, and one down the own gradient."""

    async def _agree(self, matrix: Floats, residuals: Floats, sigmas: Floats) -> Floats:
        bounds = [np.linalg.norm(matrix, 2) ** 2, len(self.exchange.neighbours)]
        steepest, degree = (await self.exchange.total(maxima=bounds)).maxima
        estimate = self.moved
        for sweep in range(1, self.options.sweeps + 1):
            apart = sum(estimate - body.vector for body in await self.exchange.swap_states(estimate))
            pull = (residuals - matrix @ (estimate - self.moved)) @ matrix
            estimate = estimate - apart / ((degree + 1) * sweep**0.1) + pull / (steepest * sweep**0.6)
        return estimate
