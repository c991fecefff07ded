"""Two linear estimates with a transform between them (Zhang, Qi and Wang 2023; Kong et al. 2018).

The first stage estimates squared magnitudes and products of voltages. Their logarithms are linear in the angles and
in the logarithms of the magnitudes, which the last stage estimates. Neither stage needs a start.

With thin metering the first stage is too rough a point to linearise about. The areas see that from the exact equations,
and then repeat the last stage about its own answer, which is Gauss-Newton's iteration. Products of voltages cannot be
told apart between coupled phases, so a grid with mutual impedances has only that iteration.

With thin metering a gross error also pulls the estimate after it, and the plain residuals then blame its neighbours. So
wherever the stages do not serve, bad data is left to the normalised residual test.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.couplings.interface import LinearSystem
from tieline_core.errors import EstimationError
from tieline_core.estimation.bad_data import fit_without_bad_data
from tieline_core.estimation.conclusion import conclude, conclude_without_bad_data
from tieline_core.estimation.gauss_newton import Fit
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.signs import fit_checking_signs
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.start import flat_start
from tieline_core.estimation.uncertainty import assess
from tieline_core.measurements.scan import Scan
from tieline_core.methods.bilinear.first_stage import FirstStage, Stage
from tieline_core.methods.bilinear.last_stage import (
    last_stage,
    linearisation_errors,
    polar_state,
    rows_with_an_angle,
    transformed,
)
from tieline_core.methods.interface import Method, NoOptions
from tieline_protocol.capabilities import Capability

_WRONGLY_UNWRAPPED = 0.5
"""In radians. No noise makes an angle reading miss by this much."""
_NEGLIGIBLE_WITHOUT_PRIOR = (0.05, 9.0)
"""What the squares of the linearisation's errors, in sigmas, may add up to: this share of the objective, or else this
number. Those errors come from noise and are spread widely, so the estimate's is within a tenth of least squares'."""
_NEGLIGIBLE_WITH_PRIOR = (1e-3, 1e-10)
"""The prior's errors can all pull one way. And it leaves some even with exact readings, whose state must be exact."""


@dataclass(frozen=True)
class Verdicts:
    """Which readings a stage distrusts."""

    factors: Floats
    """By row: on its weight."""
    bad: Bools
    """By meter."""
    bad_count: int
    """Over all areas."""

    @classmethod
    def none(cls, solver: Solver) -> Verdicts:
        """Every reading is trusted."""
        return cls(np.ones(solver.model.row_count), np.zeros(solver.model.meter_count, dtype=bool), 0)

    def apply_to(self, stage: Stage) -> None:
        """Give these weights to a stage that has the rows of the measurement model alone."""
        stage.gauss_newton.rescale(stage.plain.scaled(self.factors[: len(stage.targets)]))


class Reweighting(Protocol):
    """A way of dealing with bad data in the two stages."""

    def screen(self, present: Bools) -> Bools:
        """The readings that the stages get to see."""

    async def reweigh(self, stage: Stage) -> Verdicts:
        """Judge the readings at a stage's estimate, and give the stage the weights that follow."""

    async def contradicts(self, stage: Stage, verdicts: Verdicts) -> bool:
        """Whether the last stage's residuals contradict the verdicts of the first."""


@dataclass(frozen=True)
class _Estimate:
    """Where a stage has ended."""

    stage: Stage
    fit: Fit
    verdicts: Verdicts
    is_final: bool
    """If not, it is only a start for the iteration."""


class Bilinear(Method):
    """The two stages. Without a `reweighting`, every reading keeps its weight. `name` is for messages."""

    def __init__(self, solver: Solver, name: str, reweighting: Reweighting | None = None) -> None:
        self.solver = solver
        self._name = name
        self._reweighting = reweighting
        self._can_iterate = Capability.ANY_METERING in solver.exchange.capabilities
        self._has_mutual_impedances: bool | None = None if self._can_iterate else False
        """In any area. None until the areas have told each other."""
        self._first_stage: tuple[FirstStage, LinearSystem] | None = None

    async def estimate(self, scan: Scan) -> Outcome:
        """The state that the last stage gives, which is near the least-squares optimum and need not be on it."""
        solver = self.solver
        with solver.working_on(scan) as present:
            offered = self._reweighting.screen(present) if self._reweighting else present
            solver.is_warm = False
            await solver.observe(offered)
            if self._has_mutual_impedances is None:
                self._has_mutual_impedances = await solver.in_any_area(len(solver.network.part.grid.admittances) > 0)
            estimate = None
            if not self._has_mutual_impedances:
                with contextlib.suppress(*([EstimationError] if self._can_iterate else [])):
                    estimate = await self._two_stages()
            is_final = estimate is not None and estimate.is_final
            if estimate is not None and is_final:
                outcome = await self._conclude(estimate, present & ~offered)
            else:
                outcome = await self._iterate(present, estimate)
            outcome.summary["relinearised"] = not is_final
            return outcome

    async def _two_stages(self) -> _Estimate | None:
        """None if there is bad data to look for, and the metering is too thin for the stages to find it."""
        solver = self.solver
        solver.model.equations.axis[:] = 0  # no current is aimed, since nothing is approached by steps
        solver.exchange.enter("first stage")
        if self._first_stage is None:
            first_stage = FirstStage(solver)
            self._first_stage = (first_stage, await solver.exchange.system("lifted", first_stage.layout))
        first_stage, system = self._first_stage
        first = await first_stage.solve(system, self._name)
        if self._reweighting and first_stage.has_prior:
            return None
        verdicts = await self._reweighting.reweigh(first) if self._reweighting else Verdicts.none(solver)
        await self._converge(first)

        solver.exchange.enter("last stage")
        start = await flat_start(solver.model, solver.exchange, solver.observability, solver.targets)
        equations, about = transformed(solver, first_stage.lifted, first.gauss_newton.state, start)
        last = last_stage(solver, solver.system, solver.observability, equations, about)
        verdicts.apply_to(last)
        fit = await self._solve_last_stage(last)
        is_final = await self._is_linearised_well(last, fit, first_stage.has_prior)
        if is_final and self._reweighting and await self._reweighting.contradicts(last, verdicts):
            verdicts = await self._reweighting.reweigh(last)
            fit = await self._converge(last)
            is_final = await self._is_linearised_well(last, fit, first_stage.has_prior)
        return _Estimate(last, fit, verdicts, is_final)

    async def _converge(self, stage: Stage) -> Fit:
        """For an AC grid the first round is the solution, and the next only removes its rounding error."""
        fresh_steps = 2 if self.solver.observability.has_devices else 0
        return await self.solver.run(stage.gauss_newton, stage.targets, fresh_steps)

    async def _solve_last_stage(self, last: Stage) -> Fit:
        solver = self.solver
        gauss_newton = last.gauss_newton
        fit = await self._converge(last)
        if not solver.observability.any_angles:
            return fit
        in_use = rows_with_an_angle(solver, solver.observability)
        misses = np.abs(gauss_newton.residuals * in_use)[solver.model.angle_rows]
        if (await solver.exchange.total(maxima=[misses.max(initial=0)])).maxima[0] <= _WRONGLY_UNWRAPPED:
            return fit
        # The readings span more than half a turn, so the angles must start near their own.
        start = await solver.linear_start(gauss_newton.weighting)
        gauss_newton.state[: gauss_newton.nodes, 0] = start[: gauss_newton.nodes, 0]
        gauss_newton.stale = True
        return await self._converge(last)

    async def _is_linearised_well(self, last: Stage, fit: Fit, has_prior: bool) -> bool:
        if not self._can_iterate:
            return True
        errors = linearisation_errors(self.solver, last)
        (squares,) = (await self.solver.exchange.total([float(errors @ errors)])).sums
        share, least = _NEGLIGIBLE_WITH_PRIOR if has_prior else _NEGLIGIBLE_WITHOUT_PRIOR
        return bool(squares <= max(share * fit.objective, least))

    async def _iterate(self, present: Bools, rough: _Estimate | None) -> Outcome:
        """Go on with the exact equations: from the stages' estimate if that serves, else from the readings alone."""
        solver = self.solver
        solver.steps = solver.steps[-1:]
        if self._reweighting:
            outcome = conclude_without_bad_data(solver, await fit_without_bad_data(solver, present))
            outcome.warnings.append(f"{self._name} cannot judge these readings in its stages, and has done as robust")
            return outcome
        if rough is not None and not solver.observability.any_current_angles:  # those are too far from linear
            solver.gauss_newton.state = polar_state(rough.stage)
            solver.gauss_newton.stale = True
            solver.is_warm = True
        fit = await fit_checking_signs(solver, present)
        outcome = conclude(solver, fit.objective, await assess(solver) if solver.settings.uncertainty else None)
        if self._has_mutual_impedances:
            outcome.warnings.append(f"{self._name} has no first stage on coupled phases, and has done as wls")
        return outcome

    async def _conclude(self, estimate: _Estimate, impossible: Bools) -> Outcome:
        """From logarithms of magnitudes back to magnitudes."""
        solver = self.solver
        nodes = solver.network.node_count
        assessment = await assess(solver, estimate.stage.gauss_newton) if solver.settings.uncertainty else None
        solver.gauss_newton.state = polar_state(estimate.stage)
        if assessment is not None:
            assessment.variances[:nodes, 1] *= solver.state[:nodes, 1] ** 2
        await solver.require_plausible_voltages()
        outcome = conclude(solver, estimate.fit.objective, assessment, estimate.verdicts.bad | impossible)
        outcome.degrees_of_freedom -= estimate.verdicts.bad_count
        if not solver.observability.has_devices:
            outcome.steps = solver.steps[-1:]  # nothing was iterated
        return outcome


def bilinear(solver: Solver, options: NoOptions) -> Bilinear:
    """The method with every reading at its own weight."""
    return Bilinear(solver, "bilinear")
