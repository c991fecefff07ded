"""Estimating a scan again on a model with some explanations applied, to find what they really cost."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats, wrap_angle
from tieline_core.errors import EstimationError
from tieline_core.estimation.bad_data import Bounds, fit_leaving_out, fit_without_bad_data
from tieline_core.estimation.diagnosis.costs import Costs
from tieline_core.estimation.diagnosis.directions import Directions
from tieline_core.estimation.diagnosis.explanations import Explanation, corrected
from tieline_core.estimation.diagnosis.tested_fit import TestedFit
from tieline_core.estimation.diagnosis.weighing import effect_of
from tieline_core.estimation.solver import Solver
from tieline_core.grid.part import Part
from tieline_core.grid.switching import SwitchingState
from tieline_core.measurements.scan import Scan

SolverFor = Callable[[SwitchingState], Awaitable[Solver]]
"""Processes the topology of a switching state with the other areas, and gives a new solver for it."""

_MOST_FURTHER_REJECTIONS = 4
"""A trial that rejects more, beyond those of the account that it must beat, has lost. It might go on for long."""
_MOST_REFINEMENTS = 5
_SETTLED = 0.003
"""A number is refined until a further step would lower the objective by less than this."""


@dataclass(frozen=True, eq=False)
class Trial:
    """What a fit with these explanations came to. It keeps no solver, so that many can be compared."""

    explanations: tuple[Explanation, ...]
    has_passed: bool
    objective: float
    """With 1 for each reading that cannot be used, so that losing readings gains nothing."""
    fault_count: float
    """The rejected readings, and the idle meters that read more than noise."""
    noise: float
    rejected: Bools
    settled: Bools
    """Among very many rejected meters: those that lost their check, which every other trial would reject anew."""
    voltages: Floats
    variances: Floats
    """These two are by bus and half."""

    @classmethod
    async def of(cls, fit: TestedFit, explanations: Sequence[Explanation]) -> Trial:
        """From a fit on the model with these explanations. It takes one round."""
        solver = fit.solver
        clean = fit.clean
        is_loud = fit.loud_idle_meters
        is_unused = solver.readable_meters & np.isfinite(fit.scan.values) & ~solver.used_meters & ~clean.rejected
        own = [(fit.idle_misses[~is_loud] ** 2).sum() + is_unused.sum(), clean.rejected.sum() + is_loud.sum()]
        idle, fault_count = (await solver.exchange.total(own)).sums
        is_known = fit.by_bus(solver.observability.frames) == 0
        is_known |= ~solver.original_part.nodes.alive
        voltages = np.where(is_known[:, None], fit.voltages, np.nan)
        variances = fit.by_bus(clean.assessment.variances)
        objective = clean.fit.objective + idle
        costs = Costs(solver.observability.reading_count, int(fault_count), fit.noise)
        settled = clean.rejected & (clean.assessment.normalized < clean.threshold) & costs.are_coincidences_common
        verdicts = (clean.rejected, settled)
        return cls(
            tuple(explanations), fit.has_passed, objective, fault_count, fit.noise, *verdicts, voltages, variances
        )

    def cost(self, costs: Costs, explained: float) -> float:
        """That of this account of the scan. Trials are compared at one count of readings that are being explained."""
        assumed = sum(costs.of(one.hypothesis) + one.size**2 for one in self.explanations)
        return self.objective + self.fault_count * costs.of_rejection(explained) + assumed

    def spread_about(self, other: Trial) -> Floats:
        """By bus and half: the mean square by which the other's estimate is off if this trial is right."""
        distances = np.nan_to_num(self.voltages - other.voltages)
        distances[:, 0] = wrap_angle(distances[:, 0])
        return distances**2 + np.maximum(self.variances - other.variances, 0)


class Trials:
    """Fits one scan on models that differ from the `given` one. Only the last fit that it returned can be used."""

    def __init__(self, given: Part, scan: Scan, solver_for: SolverFor) -> None:
        self.given = given
        self.count = 0
        """How many solvers it has made."""
        self._scan = scan
        self._solver_for = solver_for

    async def fit(self, explanations: Sequence[Explanation], left_out: Bools | None = None) -> TestedFit:
        """The residual test on this model, beginning without the meters that are `left_out`.

        If it finds no verdicts, this is the fit without those alone. If there is none, an EstimationError is raised.
        """
        solver = await self._solver(explanations)
        try:
            return await self._tested(solver, left_out, Bounds())
        except EstimationError:
            return await self._untested(solver, left_out)

    async def untested(self, explanations: Sequence[Explanation], left_out: Bools) -> TestedFit:
        """The fit on this model without these meters, and with all the others."""
        return await self._untested(await self._solver(explanations), left_out)

    async def run(self, explanations: Sequence[Explanation], left_out: Bools, against: Trial) -> Trial | None:
        """The trial of these explanations, with their numbers refined. None if it fails, or cannot match the other."""
        tested = against.has_passed
        try:
            fit = None
            if not tested or any(one.hypothesis.is_of_number for one in explanations):
                explanations, fit = await self._refined(explanations, left_out)
            if tested or fit is None:
                solver = await self._solver(explanations)
                fit = await self._tested(
                    solver, left_out, Bounds(against.fault_count + _MOST_FURTHER_REJECTIONS, against.settled & left_out)
                )
            return await Trial.of(fit, explanations)
        except EstimationError:
            return None

    async def _refined(
        self, explanations: Sequence[Explanation], left_out: Bools
    ) -> tuple[Sequence[Explanation], TestedFit]:
        """Gauss-Newton steps on each number by itself, with the same readings throughout."""
        for remaining in reversed(range(_MOST_REFINEMENTS)):
            fit = await self.untested(explanations, left_out)
            numbers = [one for one in explanations if one.hypothesis.is_of_number]
            if not numbers or not remaining:
                break
            directions = Directions(fit)
            effects = [await effect_of(fit, directions, one.hypothesis, one.changes.row) for one in numbers]
            own = np.array([(effect.pull, effect.visibility) for effect in effects])
            pulls, visibilities = (await fit.solver.exchange.total(own.ravel())).sums.reshape(-1, 2).T
            pulls = pulls - np.array([one.size for one in numbers])
            steps = pulls / (visibilities + 1)
            if (pulls * steps).max() < _SETTLED:
                break
            resized = {one: one.resized(one.size + step, self.given) for one, step in zip(numbers, steps, strict=True)}
            explanations = [resized.get(one, one) for one in explanations]
        return explanations, fit

    async def _tested(self, solver: Solver, left_out: Bools | None, bounds: Bounds) -> TestedFit:
        with solver.working_on(self._scan) as present:
            return TestedFit(solver, self._scan, await fit_without_bad_data(solver, present, left_out, bounds))

    async def _untested(self, solver: Solver, left_out: Bools | None) -> TestedFit:
        with solver.working_on(self._scan) as present:
            return TestedFit(solver, self._scan, await fit_leaving_out(solver, present, left_out), has_passed=False)

    async def _solver(self, explanations: Sequence[Explanation]) -> Solver:
        self.count += 1
        return await self._solver_for(corrected(self.given.configuration.switching, explanations))
