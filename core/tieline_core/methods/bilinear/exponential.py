"""The bilinear method with Zhang, Qi and Wang's exponential weights.

A reading's weight fades as its residual grows beyond a *window*. The window starts wide, so that a gross error does not
take its neighbours with it, and narrows with each solve. Readings that end far from the estimate are bad.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.estimation.bad_data import refuse_too_many_misfits, threshold
from tieline_core.estimation.solver import Solver
from tieline_core.methods.bilinear.estimator import Bilinear, Verdicts
from tieline_core.methods.bilinear.first_stage import Stage
from tieline_core.methods.interface import NoOptions

WIDEST = 1e4
NARROWEST = 10.0
"""The window in sigmas: the paper's 10 to 0.01 pu, for its sigma of 0.001."""
SHRINK = 0.9
"""The paper's ratio of each window to the last."""
_LEAST_FACTOR = 1e-6
"""A bad reading keeps this share of its weight, so that the gain matrix stays regular."""
_SETTLED = 1e-3
"""The weights have settled when a solve lowers the objective by less than this for each reading."""
_MOST_STEPS = 100
"""From the widest window to the narrowest takes 66."""


def weight_factors(sizes: Floats) -> Floats:
    """Equation (38) with a = 1, over its value at 0. `sizes` are residuals in windows."""
    return np.where(sizes < 1, np.exp(-(sizes**2) / 2), np.exp(0.5 - sizes) / np.maximum(sizes, 1))


def residuals_in_sigmas(stage: Stage, meter_count: int) -> Floats:
    """By row, and 0 for one that has no meter."""
    per_sigma = np.sqrt(stage.plain.weights)
    per_sigma[meter_count:] = 0.0
    return np.abs(stage.gauss_newton.measure(stage.targets)) * per_sigma


async def narrow_window(stage: Stage, meter_count: int, readings: int, window: float) -> tuple[Floats, Bools]:
    """Solve a stage again and again, from this window to the narrowest. `readings` counts those of all its parties.

    Returns, by row, the factor on its weight that the stage is left with, and whether it is bad.
    """
    gauss_newton = stage.gauss_newton
    sizes = residuals_in_sigmas(stage, meter_count)
    for _ in range(_MOST_STEPS):
        gauss_newton.rescale(stage.plain.scaled(np.maximum(weight_factors(sizes / window), _LEAST_FACTOR)))
        step = await gauss_newton.advance()
        sizes = residuals_in_sigmas(stage, meter_count)
        if window == NARROWEST and step.energy < _SETTLED * readings:
            break
        window = max(window * SHRINK, NARROWEST)

    bad = sizes > threshold(readings)
    factors = np.where(bad, _LEAST_FACTOR, weight_factors(sizes / NARROWEST))
    gauss_newton.rescale(stage.plain.scaled(factors))
    return factors, bad


class ExponentialWeights:
    """The `Reweighting` of the method `exponential`. The paper goes through `every_window`, whatever the residuals."""

    def __init__(self, solver: Solver, every_window: bool = False) -> None:
        self._solver = solver
        self._every_window = every_window

    def screen(self, present: Bools) -> Bools:
        """Without the readings that no grid could give."""
        solver = self._solver
        return present & ~solver.possible_readings.excludes(solver.targets, solver.sigmas)

    async def contradicts(self, stage: Stage, verdicts: Verdicts) -> bool:
        """The first stage can hardly check a voltmeter, and does not see a PMU's angles at all."""
        solver = self._solver
        in_sigmas = np.abs(stage.gauss_newton.residuals) * np.sqrt(stage.plain.weights)
        fails = in_sigmas[: solver.model.meter_count] > threshold(solver.observability.reading_count)
        return await solver.in_any_area((fails != verdicts.bad).any())

    async def reweigh(self, stage: Stage) -> Verdicts:
        """Solve again and again with a narrowing window."""
        solver = self._solver
        meter_count = solver.model.meter_count
        readings = solver.observability.reading_count
        solver.exchange.enter("reweigh")
        window = WIDEST if self._every_window else await self._first_window(stage)
        factors, bad = await narrow_window(stage, meter_count, readings, window)
        bad_count = await solver.count(bad)
        refuse_too_many_misfits(bad_count, readings, bad)
        return Verdicts(factors, bad[:meter_count], bad_count)

    async def _first_window(self, stage: Stage) -> float:
        """A window far wider than every residual that still counts changes nothing, so those steps are skipped."""
        sizes = residuals_in_sigmas(stage, self._solver.model.meter_count)
        still_counts = stage.gauss_newton.weighting.weights > 0.5 * stage.plain.weights
        own_largest = np.nan_to_num(sizes)[still_counts].max(initial=0)
        largest = (await self._solver.exchange.total(maxima=[own_largest])).maxima[0]
        return min(WIDEST, max(2 * largest, NARROWEST))


def exponential(solver: Solver, options: NoOptions) -> Bilinear:
    """The bilinear method with exponential weights."""
    return Bilinear(solver, "exponential", ExponentialWeights(solver))
