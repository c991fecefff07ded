"""The bilinear method with Zhang, Qi and Wang's exponential weights on its first stage."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.estimation.gauss_newton import GaussNewton
from tieline_core.estimation.rows import Weighting
from tieline_core.methods.bilinear.estimator import Bilinear
from tieline_core.methods.robust import MOST_REJECTED, absurd_readings, threshold, too_many_misfits

WIDEST, NARROWEST, SHRINK = 1e4, 10.0, 0.9
"""The window in sigmas: the paper's 10 to 0.01 pu, for its sigma of 0.001."""
_LEAST_FACTOR = 1e-6
_SETTLED = 1e-3
_MOST_STEPS = 100


def weight_factors(sizes: Floats) -> Floats:
    """Equation (38) with a = 1, over its value at 0. `sizes` are residuals in windows."""
    return np.where(sizes < 1, np.exp(-(sizes**2) / 2), np.exp(0.5 - sizes) / np.maximum(sizes, 1))


class Exponential(Bilinear):
    def screened(self, present: Bools) -> Bools:
        return present & ~absurd_readings(self)

    async def doubts(self, last: GaussNewton, plain: Weighting, bad: Bools) -> bool:
        """The first stage can hardly check a voltmeter, and does not see a PMU's angles at all."""
        failing = (np.abs(last.residuals) * np.sqrt(plain.weights))[: len(bad)] > threshold(self.survey.reading_count)
        return bool((await self.exchange.total(maxima=[(failing != bad).any()])).maxima[0])

    async def reweigh(self, descent: GaussNewton, targets: Floats, plain: Weighting) -> tuple[Floats, Bools]:
        self.exchange.enter("reweigh")
        count = self.problem.meter_count
        scale = np.sqrt(plain.weights) * (np.arange(len(targets)) < count)
        sizes = np.abs(descent.measure(targets)) * scale
        # A window far wider than every residual that still counts changes nothing, so those steps are skipped.
        counting = np.nan_to_num(sizes)[descent.weighting.weights > 0.5 * plain.weights]
        largest = (await self.exchange.total(maxima=[counting.max(initial=0)])).maxima[0]
        window = min(WIDEST, max(2 * largest, NARROWEST))
        for _ in range(_MOST_STEPS):
            descent.weighting = plain.scaled(np.maximum(weight_factors(sizes / window), _LEAST_FACTOR))
            descent.stale = True
            moved = (await descent.advance()).energy
            sizes = np.abs(descent.measure(targets)) * scale
            if window == NARROWEST and moved < _SETTLED * self.survey.reading_count:
                break
            window = max(window * SHRINK, NARROWEST)

        bad = sizes > threshold(self.survey.reading_count)
        factors = np.where(bad, _LEAST_FACTOR, weight_factors(sizes / NARROWEST))
        descent.weighting, descent.stale = plain.scaled(factors), True
        self.rejected_count = int((await self.exchange.total([bad.sum()])).sums[0])
        if self.rejected_count > max(MOST_REJECTED * self.survey.reading_count, 2):
            raise too_many_misfits(self.rejected_count, self.survey.reading_count, bad)
        return factors, bad[:count]
