"""Two linear estimates with a transform between them (Zhang, Qi and Wang 2023; Kong et al. 2018).

The last stage is to have the weights F⁻ᵀGF⁻¹, where G = AᵀWA is the first stage's gain and F the transform's
Jacobian. That is the readings' own weights W on the rows A·F⁻¹, so each area forms its share from its own rows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any as Options

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.couplings.interface import Exchange, Layout, LinearSystem
from tieline_core.errors import UnobservableError
from tieline_core.estimation.gauss_newton import Fit, GaussNewton
from tieline_core.estimation.observability import UNKNOWN
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.rows import Weighting
from tieline_core.estimation.start import framed_state, linear_start
from tieline_core.grid.part import Part
from tieline_core.linalg.modular import scramble
from tieline_core.measurements.meters import Meters
from tieline_core.methods.bilinear.lifted_model import Lifted
from tieline_core.methods.wls import Wls
from tieline_core.model.equations import LinearEquations

_DAMPING = 1e-9
"""On the voltage across each branch, relative to a meter there. It keeps an unobservable first stage solvable."""


class Bilinear(Wls):
    lifted_system: LinearSystem | None = None
    rejected_count = 0

    def __init__(self, part: Part, meters: Meters, exchange: Exchange, options: Options) -> None:

        super().__init__(part, meters, exchange, options)
        self.lifted = Lifted(self.problem.equations)

    async def _estimate(self, present: Bools) -> Outcome:
        offered = self.screened(present)
        await self.resurvey(offered)
        self.problem.equations.axis[:] = 0
        first, targets = await self._first_stage()
        factors, bad = await self.reweigh(first, targets, first.weighting)
        await self._settle(first, targets)
        last, fit, plain = await self._last_stage(first.state, factors[: self.problem.row_count])
        if await self.doubts(last, plain, bad):
            bad = (await self.reweigh(last, self.targets, plain))[1]
            fit = await self._settle(last, self.targets)
        assessment = await self.assess(last) if self.options.uncertainty else None

        state, nodes = last.state.copy(), self.network.node_count
        state[:nodes, 1] = np.exp(np.clip(state[:nodes, 1], -9, 9))
        if assessment is not None:
            assessment.variances[:nodes, 1] *= state[:nodes, 1] ** 2
        self.descent.state = state
        outcome = self.outcome(await self.believed(fit), assessment, bad | (present & ~offered))
        outcome.degrees_of_freedom -= self.rejected_count
        outcome.steps = self._steps if self.survey.has_devices else self._steps[-1:]
        return outcome

    def screened(self, present: Bools) -> Bools:
        return present

    async def doubts(self, last: GaussNewton, plain: Weighting, bad: Bools) -> bool:
        """Whether the last stage contradicts the verdicts of the first."""
        return False

    async def reweigh(self, descent: GaussNewton, targets: Floats, plain: Weighting) -> tuple[Floats, Bools]:
        """Factors on the rows' weights, and the meters that are rejected."""
        return np.ones(self.problem.row_count), np.zeros(self.problem.meter_count, dtype=bool)

    async def _first_stage(self) -> tuple[GaussNewton, Floats]:
        """Solved once, with any converters linearised about their orders."""
        lifted, network, found = self.lifted, self.network, self.survey
        self.exchange.enter("first stage")
        if self.lifted_system is None:
            layout = Layout(lifted.keys, lifted.row_start, lifted.row_pairs)
            self.lifted_system = await self.exchange.system("lifted", layout)
        targets, sigmas = lifted.readings(self.targets, self.sigmas)
        weighting = self.problem.weigh(sigmas, found.rows & lifted.linear, found.usual_weight)

        frames = found.frames[lifted.first]
        tied = (frames == found.frames[lifted.second]) & (frames != UNKNOWN)
        free = np.vstack([found.free, np.column_stack([tied, tied & ~network.is_dc[lifted.first]])])
        free[: network.node_count, 0] = False
        typical = network.part.typical_impedance
        impedance = np.maximum(np.abs(network.part.grid.branches.impedance[lifted.branch]), 1e-4 * typical)
        hold = _DAMPING * found.usual_weight * np.minimum(impedance**-2, 1e4) * tied * lifted.owned
        is_switch = np.isin(lifted.branch, network.switches) & tied & lifted.owned
        drops = np.where(is_switch, found.usual_weight / impedance**2, hold)
        weighting = replace(weighting, weights=np.append(weighting.weights, drops))
        damping = np.vstack([self.damping, np.column_stack([0 * hold, hold])])

        equations = lifted.equations()
        devices, targets = equations.devices, np.append(targets, np.zeros(len(drops)))
        equations.linearise_devices([group.start_inputs() for group in devices])
        first = GaussNewton(self.lifted_system, equations, lifted.flat_state(), network.node_count, polar=False)
        first.restrict(free, damping)
        first.reweigh(weighting)
        first.measure(targets)
        await first.advance()
        await self._require_observable(self.lifted_system, equations, hold, free)
        equations.devices = devices
        return first, targets

    async def _require_observable(
        self, system: LinearSystem, equations: LinearEquations, hold: Floats, free: Bools
    ) -> None:
        """Push on each product as hard as its damping holds it: only one that nothing else holds gives way."""
        lifted = self.lifted
        self.exchange.enter("observability")
        draws = scramble(2 * lifted.keys[lifted.products] + np.arange(2)[:, None], 0) % 2000 / 1000 - 1
        along, across = hold * (draws + np.sign(draws))
        push = equations.pull(np.append(np.zeros(self.problem.row_count), along))
        push[lifted.products, 1] += across
        moved = (await system.solve(push * free)).values
        given = np.abs((equations.matrix @ moved.ravel())[lifted.drop_rows]) + np.abs(moved[lifted.products, 1])
        loose = given > 0.01
        loose |= system.singular_pairs()[lifted.products]
        if (await self.exchange.total(maxima=[loose.any()])).maxima[0]:
            raise UnobservableError(
                f"the first stage of {self.options.method} is unobservable: it needs more meters than wls, which may "
                "serve instead, and some branches lack flow meters",
                branches=lifted.branch[loose],
            )

    async def _settle(self, descent: GaussNewton, targets: Floats) -> Fit:
        """For an AC grid the first round is the solution, and the next only removes its rounding error."""
        limit, fresh_steps = self.options.max_iterations, 2 * self.survey.has_devices
        fit = await descent.settle(targets, self.options.tolerance / 100, limit, fresh_steps)
        assert fit is not None
        self._steps += fit.steps
        return fit

    async def _last_stage(self, lifted_state: Floats, factors: Floats) -> tuple[GaussNewton, Fit, Weighting]:
        problem, network, found, nodes = self.problem, self.network, self.survey, self.network.node_count
        self.exchange.enter("last stage")
        lifted_state[:nodes, 1] = np.maximum(lifted_state[:nodes, 1], 1e-4)
        about = lifted_state[: len(network.keys)].copy()
        about[:nodes, 1] = np.sqrt(about[:nodes, 1])
        equations = problem.equations.linearised(about, self.lifted.log_ratios(lifted_state))
        about[:nodes, 0] = (await framed_state(problem, self.exchange, found, self.targets))[:nodes, 0]
        about[:nodes, 1] = np.log(about[:nodes, 1])

        rows, angles = found.rows.copy(), problem.current_angles
        magnitudes = problem.partners(angles, problem.ammeters, rows)
        rows[angles] &= (magnitudes < 0) | (self.targets[magnitudes] > 5 * self.sigmas[magnitudes])
        plain = problem.weigh(self.sigmas, rows, found.usual_weight)
        weighting = plain.scaled(factors)
        last = GaussNewton(self.system, equations, about, nodes, polar=False)
        last.angle_rows = problem.angle_rows
        last.restrict(found.free, self.damping)
        last.reweigh(weighting)
        fit = await self._settle(last, self.targets)
        if found.angle_readings.any():
            missed = np.abs(last.residuals * rows)[problem.angle_rows].max(initial=0)
            if (await self.exchange.total(maxima=[missed])).maxima[0] > 0.5:
                # The readings span more than half a turn, and were unwrapped wrongly.
                start = await linear_start(
                    problem, self.system, self.exchange, found, self.targets, weighting, self.damping
                )
                last.state[:nodes, 0], last.stale = start[:nodes, 0], True
                fit = await self._settle(last, self.targets)
        return last, fit, plain
