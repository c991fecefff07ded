"""Two linear estimates with a transform between them (Zhang, Qi and Wang 2023; Kong et al. 2018).

The first stage estimates squared magnitudes and products of voltages. Their logarithms are linear in the angles and
in the logarithms of the magnitudes, which the last stage estimates. Neither stage needs a start.

The last stage is to have the weights F⁻ᵀGF⁻¹, where G = AᵀWA is the first stage's gain matrix and F the transform's
Jacobian. That is the readings' own weights W on the rows A·F⁻¹, so each area forms its share from its own rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.estimation.conclusion import conclude
from tieline_core.estimation.gauss_newton import Fit, GaussNewton
from tieline_core.estimation.measurement_model import WEAK_CURRENT
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.start import flat_start
from tieline_core.estimation.uncertainty import assess
from tieline_core.measurements.scan import Scan
from tieline_core.methods.bilinear.first_stage import FirstStage, Stage
from tieline_core.methods.interface import Method, NoOptions

_LEAST_SQUARED_VM = 1e-4
"""A squared magnitude is kept above this, since its logarithm is taken."""
_LARGEST_LOG_VM = 9
"""A wilder logarithm is cut before it can overflow. The check of plausibility then refuses it."""
_WRONGLY_UNWRAPPED = 0.5
"""In radians. No noise makes an angle reading miss by this much."""


@dataclass(frozen=True)
class Verdicts:
    """Which readings a stage distrusts."""

    factors: Floats
    """By row: on its weight."""
    bad: Bools
    """By meter."""
    bad_count: int
    """Over all areas."""


class Reweighting(Protocol):
    """A way of dealing with bad data in the two stages."""

    def screen(self, present: Bools) -> Bools:
        """The readings that the stages get to see."""

    async def reweigh(self, stage: Stage) -> Verdicts:
        """Judge the readings at a stage's estimate, and give the stage the weights that follow."""

    async def contradicts(self, stage: Stage, verdicts: Verdicts) -> bool:
        """Whether the last stage's residuals contradict the verdicts of the first."""


class Bilinear(Method):
    """The two stages. Without a `reweighting`, every reading keeps its weight. `name` is for messages."""

    def __init__(self, solver: Solver, name: str, reweighting: Reweighting | None = None) -> None:
        self.solver = solver
        self._first_stage = FirstStage(solver, name)
        self._reweighting = reweighting

    async def estimate(self, scan: Scan) -> Outcome:
        """The state that the last stage gives, which is near the least-squares optimum and not on it."""
        solver = self.solver
        reweighting = self._reweighting
        with solver.working_on(scan) as present:
            offered = reweighting.screen(present) if reweighting else present
            await solver.observe(offered)
            solver.model.equations.axis[:] = 0  # no current is aimed, since nothing is approached by steps

            first = await self._first_stage.solve()
            verdicts = Verdicts(np.ones(solver.model.row_count), np.zeros_like(present), 0)
            if reweighting:
                verdicts = await reweighting.reweigh(first)
            await self._converge(first)

            last = await self._transform(first.gauss_newton.state, verdicts.factors[: solver.model.row_count])
            fit = await self._solve_last_stage(last)
            if reweighting and await reweighting.contradicts(last, verdicts):
                verdicts = await reweighting.reweigh(last)
                fit = await self._converge(last)
            return await self._conclude(last, fit, verdicts.bad | (present & ~offered), verdicts.bad_count)

    async def _converge(self, stage: Stage) -> Fit:
        """For an AC grid the first round is the solution, and the next only removes its rounding error."""
        fresh_steps = 2 if self.solver.observability.has_devices else 0
        return await self.solver.run(stage.gauss_newton, stage.targets, fresh_steps)

    async def _transform(self, lifted_state: Floats, factors: Floats) -> Stage:
        """The last stage, linearised about the first one's estimate."""
        solver = self.solver
        model = solver.model
        observability = solver.observability
        nodes = solver.network.node_count
        solver.exchange.enter("last stage")
        lifted_state[:nodes, 1] = np.maximum(lifted_state[:nodes, 1], _LEAST_SQUARED_VM)
        about = lifted_state[: len(solver.network.keys)].copy()
        about[:nodes, 1] = np.sqrt(about[:nodes, 1])
        equations = model.equations.linearised(about, self._first_stage.lifted.log_ratios(lifted_state))
        about[:nodes, 0] = (await flat_start(model, solver.exchange, observability, solver.targets))[:nodes, 0]
        about[:nodes, 1] = np.log(about[:nodes, 1])

        plain = model.weigh(solver.sigmas, self._rows_with_an_angle(), observability.usual_weight)
        gauss_newton = GaussNewton(solver.system, equations, about, nodes, polar=False)
        gauss_newton.angle_rows = model.angle_rows
        gauss_newton.restrict(observability.free, solver.damping)
        gauss_newton.reweigh(plain.scaled(factors))
        return Stage(gauss_newton, solver.targets, plain)

    def _rows_with_an_angle(self) -> Bools:
        """The rows in use, without the angles of currents that are too weak to have one."""
        solver = self.solver
        rows = solver.observability.rows.copy()
        angles = solver.model.current_angles
        magnitudes = solver.model.partners(angles, solver.model.ammeters, rows)
        rows[angles] &= (magnitudes < 0) | (solver.targets[magnitudes] > WEAK_CURRENT * solver.sigmas[magnitudes])
        return rows

    async def _solve_last_stage(self, last: Stage) -> Fit:
        solver = self.solver
        gauss_newton = last.gauss_newton
        fit = await self._converge(last)
        if not solver.observability.any_angles:
            return fit
        misses = np.abs(gauss_newton.residuals * self._rows_with_an_angle())[solver.model.angle_rows]
        if (await solver.exchange.total(maxima=[misses.max(initial=0)])).maxima[0] <= _WRONGLY_UNWRAPPED:
            return fit
        # The readings span more than half a turn, so the angles must start near their own.
        start = await solver.linear_start(gauss_newton.weighting)
        gauss_newton.state[: gauss_newton.nodes, 0] = start[: gauss_newton.nodes, 0]
        gauss_newton.stale = True
        return await self._converge(last)

    async def _conclude(self, last: Stage, fit: Fit, rejected: Bools, bad_count: int) -> Outcome:
        """From logarithms of magnitudes back to magnitudes."""
        solver = self.solver
        nodes = solver.network.node_count
        assessment = await assess(solver, last.gauss_newton) if solver.settings.uncertainty else None
        state = last.gauss_newton.state.copy()
        state[:nodes, 1] = np.exp(np.clip(state[:nodes, 1], -_LARGEST_LOG_VM, _LARGEST_LOG_VM))
        if assessment is not None:
            assessment.variances[:nodes, 1] *= state[:nodes, 1] ** 2
        solver.gauss_newton.state = state
        await solver.require_plausible_voltages()
        outcome = conclude(solver, fit.objective, assessment, rejected)
        outcome.degrees_of_freedom -= bad_count
        if not solver.observability.has_devices:
            outcome.steps = solver.steps[-1:]  # nothing was iterated
        return outcome


def bilinear(solver: Solver, options: NoOptions) -> Bilinear:
    """The method with every reading at its own weight."""
    return Bilinear(solver, "bilinear")
