"""The filter's update: the MAP estimate from a scan's readings and the forecast.

The prior is a second reading for each meter: its quantity at the forecast state. Joined with the real reading, it
makes the update an ordinary least-squares problem with the pattern of the static one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.estimation.conclusion import conclude
from tieline_core.estimation.observability import analyse_observability
from tieline_core.estimation.outcome import BAD, IGNORED, NO_RESIDUAL, OK, Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.uncertainty import Assessment, assess
from tieline_core.methods.tracking.forecast import Priors
from tieline_core.methods.tracking.innovations import Innovations, difference, quantities

LEAST_SIGMA = 1e-12
"""What an exact reading is given, so that its weight is finite."""


@dataclass(frozen=True)
class Posterior:
    """What is known after a scan."""

    outcome: Outcome
    assessment: Assessment
    weights: Floats
    """By meter: those of its reading and of its prior together."""


class Updater:
    """Solves updates exactly or, with `sweeps`, by so many rounds of messages between neighbours."""

    def __init__(self, solver: Solver, sweeps: int) -> None:
        self._solver = solver
        self._sweeps = sweeps
        self._copies_differ = False

    def prepare_exact_solve(self) -> None:
        """After too few sweeps the areas' copies of shared unknowns differ, and no exact solve can start there."""
        if self._copies_differ:
            self._solver.is_warm = False
            self._copies_differ = False

    async def update(self, innovations: Innovations, priors: Priors) -> Posterior:
        """Join each reading with its prior, and fit the state to that."""
        solver = self._solver
        accepted = innovations.accepted
        of_reading = np.where(accepted, innovations.factors / np.maximum(innovations.sigmas, LEAST_SIGMA) ** 2, 0)
        # Each weight fades as its quantity's variance grows, which is exact where all grow alike.
        of_prior = np.where(innovations.has_prior, priors.weight * priors.variance / innovations.variances, 0.0)
        weights = of_reading + of_prior
        misses = difference(solver.model, innovations.values, innovations.expected)
        joined = innovations.expected + misses * of_reading / np.maximum(weights, 1e-300)
        solver.set_readings(joined, np.where(accepted & (innovations.sigmas == 0), 0, weights**-0.5))

        used = weights > 0
        assessment = await self._solve(used)
        outcome = await self._conclude(innovations, assessment, of_reading, used)
        return Posterior(outcome, assessment, weights)

    async def _solve(self, used: Bools) -> Assessment:
        solver = self._solver
        if not self._sweeps:
            await solver.fit(used)
            return await assess(solver)
        if not solver.is_warm or await solver.in_any_area(not solver.has_observed(used)):
            self.prepare_exact_solve()
            await solver.fit(used)
        solver.exchange.enter("sweeps")
        solver.gauss_newton.reweigh(solver.weigh())
        try:
            is_exact = solver.system.sweep_from(solver.state)
            if is_exact:
                solver.gauss_newton.stale = True
                await solver.converge(fresh_steps=1, stage="sweeps")
            else:
                self._copies_differ = True  # the one step that is made is the assessment's
            return await assess(solver, stage="sweeps")
        finally:
            solver.system.sweep_from(None)
            solver.gauss_newton.stale = True

    async def _conclude(
        self, innovations: Innovations, assessment: Assessment, of_reading: Floats, used: Bools
    ) -> Outcome:
        """The outcome with the verdicts, residuals and objective of the real readings, and not of the joined ones."""
        solver = self._solver
        outcome = conclude(solver, objective=0.0)
        counts = innovations.accepted & solver.used_meters
        outcome.verdicts = np.select([innovations.rejected, counts], [BAD, OK], IGNORED).astype(np.uint8)
        residuals = difference(solver.model, innovations.values, quantities(solver.model, solver.state))
        of_estimates = assessment.row_variances[: solver.model.meter_count]
        leverage = np.where(solver.used_meters, np.clip(of_reading * of_estimates, 0, 1), 0.0)
        if solver.settings.uncertainty:
            of_residuals = innovations.sigmas**2 * (1 - leverage) + np.where(innovations.rejected, of_estimates, 0.0)
            normalized = np.nan_to_num(np.abs(residuals) / np.sqrt(of_residuals), posinf=0)
            outcome.normalized = np.where(outcome.verdicts == IGNORED, NO_RESIDUAL, normalized)
            if assessment.exact:
                outcome.variances = assessment.variances.ravel()

        is_noisy = counts & (innovations.sigmas > 0)
        is_bridged = used & ~innovations.accepted
        sums = [(of_reading * residuals**2)[is_noisy].sum(), (1 - leverage)[is_noisy].sum(), is_bridged.sum()]
        objective, degrees_of_freedom, bridged_count = (await solver.exchange.total(sums)).sums
        outcome.objective = float(objective)
        outcome.degrees_of_freedom = round(degrees_of_freedom)
        if bridged_count:
            outcome.bridged = await self._fixed_by_forecast_alone(innovations.accepted)
        return outcome

    async def _fixed_by_forecast_alone(self, accepted: Bools) -> Bools:
        """By pair: it is estimated, and this scan's readings would not fix it."""
        solver = self._solver
        solver.exchange.enter("observability")
        sigmas = solver.sigmas[: solver.model.meter_count]
        alone = await analyse_observability(
            solver.model, solver.system, solver.exchange, accepted, sigmas, solver.last_angles
        )
        return (alone.frames != 0) & (solver.observability.frames == 0)
