"""Weighted least absolute values by iteratively reweighted least squares (Jabr and Pal 2004).

This is the baseline that Liu et al. call WLAV-GN. Each iteration is one Gauss-Newton step on the exact equations, in
which a reading's weight is divided by its last residual in sigmas. Where that stands still, the sum of the squares is
the sum of the absolute residuals.
"""

from __future__ import annotations

import numpy as np

from tieline_core.errors import DivergenceError, IterationLimitError
from tieline_core.estimation.bad_data import refuse_too_many_misfits
from tieline_core.estimation.conclusion import conclude
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.weighting import Weighting
from tieline_core.measurements.scan import Scan
from tieline_core.methods.bilinear.exponential import residuals_in_sigmas
from tieline_core.methods.bilinear.first_stage import Stage
from tieline_core.methods.interface import Method, NoOptions
from tieline_core.methods.wlav.estimator import misfit_threshold

_LEAST_RESIDUAL = 1e-3
"""In sigmas. The optimum meets many readings exactly, and their weights must stay finite."""


class ReweightedWlav(Method):
    """The iteration, from the same start as least squares."""

    def __init__(self, solver: Solver, options: NoOptions) -> None:
        self.solver = solver

    async def estimate(self, scan: Scan) -> Outcome:
        """The state with the least sum of residuals in sigmas."""
        solver = self.solver
        count = solver.model.meter_count
        with solver.working_on(scan) as present:
            offered = present & ~solver.possible_readings.excludes(solver.targets, solver.sigmas)
            await solver.start(offered)
            stage = Stage(solver.gauss_newton, solver.targets, solver.gauss_newton.weighting)
            await self._iterate(stage)
            await solver.require_plausible_voltages()

            sizes = residuals_in_sigmas(stage, count)[:count]
            bad = sizes > misfit_threshold(solver)
            objective, bad_count = (await solver.exchange.total([sizes.sum(), bad.sum()])).sums
            refuse_too_many_misfits(int(bad_count), solver.observability.reading_count, bad)
            outcome = conclude(solver, float(objective), rejected=bad | (present & ~offered))
            outcome.is_chi_square = False
            return outcome

    async def _iterate(self, stage: Stage) -> None:
        solver = self.solver
        settings = solver.settings
        gauss_newton = stage.gauss_newton
        solver.exchange.enter("iterate")
        for number in range(settings.max_iterations):
            # The start's residuals are those of a linear model, so the first step is plain least squares.
            gauss_newton.rescale(self._reweighted(stage) if number else stage.plain)
            gauss_newton.measure(stage.targets)
            step = await gauss_newton.advance()
            if step.is_singular:
                raise DivergenceError("the gain matrix of the reweighted iteration is singular")
            own_size = np.abs(step.change[: gauss_newton.nodes]).max(initial=0)
            solver.steps.append(float((await solver.exchange.total(maxima=[own_size])).maxima[0]))
            if number and solver.steps[-1] < settings.tolerance:
                return
        raise IterationLimitError(f"the estimate had not settled at the limit of {settings.max_iterations} iterations")

    def _reweighted(self, stage: Stage) -> Weighting:
        sizes = residuals_in_sigmas(stage, self.solver.model.meter_count)
        return stage.plain.scaled(1 / np.maximum(sizes, _LEAST_RESIDUAL))
