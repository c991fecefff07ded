"""Weighted least squares, from the point of view of one area."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any as Options

import numpy as np

from tieline_core.arrays import Bools, Floats, wrap_angle
from tieline_core.couplings.interface import Exchange, Layout, LinearSystem
from tieline_core.errors import DivergenceError, EstimationError, InconsistentReadingsError, IterationLimitError
from tieline_core.estimation.gauss_newton import Fit, GaussNewton
from tieline_core.estimation.observability import UNKNOWN, Observability, survey
from tieline_core.estimation.outcome import BAD, CRITICAL, IGNORED, OK, Outcome
from tieline_core.estimation.rows import Problem, Weighting
from tieline_core.estimation.start import creep, linear_start
from tieline_core.grid.keys import Kind
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.model.equations import as_matrix

UNCHECKED = 1e-6
"""A reading whose residual has less than this share of its variance is critical."""
_FIRST_SCAN_MARGIN = 1e-2
"""Further steps cost little beside a first scan's factorisations."""
_BELIEVABLE_VM = (0.3, 2.0)
_HELD_FLOW = 1e-5


@dataclass(frozen=True)
class Assessment:
    variances: Floats
    exact: bool
    normalized: Floats
    """By meter. For one that is left out, its distance from the estimate in standard deviations."""
    redundancy: Floats
    """By meter: the share of its variance that shows in its residual."""
    row_variances: Floats


class Wls:
    """Keeps its state and its factor from one scan to the next."""

    system: LinearSystem
    survey: Observability
    descent: GaussNewton

    def __init__(self, part: Part, meters: Meters, exchange: Exchange, options: Options) -> None:
        self.exchange, self.options = exchange, options
        self.problem = Problem(part, meters, options.zero_injection == "auto")
        self.network = self.problem.network
        self.last_angles = self.network.flat_state()[:, 0]
        """Those of the last estimate, for a bus that must stand in as the reference."""
        self.targets = np.zeros(self.problem.row_count)
        self.sigmas = np.zeros(self.problem.row_count)
        self._given_sigmas = np.empty(0)
        self._surveyed: Bools | None = None
        self.is_warm = False
        self._steps: list[float] = []
        self._switch_terms = (
            self.problem.equations.entries.admittance.copy(),
            self.problem.equations.entries.loss.copy(),
        )

    async def estimate(self, values: Floats, sigmas: Floats, time: float | None = None) -> Outcome:
        """Readings are in per unit and radians; NaN marks a missing one."""
        present = self.take_in(values, sigmas)
        try:
            with np.errstate(all="ignore"):
                return await self._estimate(present)
        except EstimationError as error:
            self.is_warm = False
            rows = np.asarray(error.culprits["meters"], dtype=int)
            unmetered = self.problem.equations.node[rows[rows >= self.problem.meter_count]]
            error.culprits["meters"] = rows[rows < self.problem.meter_count]
            error.culprits["buses"] = np.union1d(error.culprits["buses"], unmetered).astype(int)
            raise

    def memory(self) -> dict[str, Floats]:
        return {"angles": self.last_angles}

    def recall(self, memory: dict[str, Floats]) -> None:
        self.last_angles = memory.get("angles", self.last_angles)

    async def _estimate(self, present: Bools) -> Outcome:
        fit = await self.fit_checking_signs(present)
        return self.outcome(fit, await self.assess() if self.options.uncertainty else None)

    def take_in(self, values: Floats, sigmas: Floats) -> Bools:
        problem, count = self.problem, self.problem.meter_count
        self._steps = []
        self._new_sigmas = sigmas is not self._given_sigmas
        if self._new_sigmas:
            self._given_sigmas, self.sigmas[:count] = sigmas, sigmas
            self._readable = problem.live & np.isfinite(sigmas)
        finite = np.isfinite(values)
        self.targets[:count] = values if finite.all() else np.where(finite, values, 0.0)
        if len(problem.ammeters):
            self.targets[problem.ammeters] = np.maximum(self.targets[problem.ammeters], 0.0)
        return self._readable & finite

    async def fit(self, present: Bools) -> Fit:
        """The optimum for these readings: from the last one if that works, else from nothing."""
        fit = await self.refit(present) if self.is_warm else None
        if fit is None:
            try:
                await self.start(present)
                fit = await self.believed(await self.settle(fresh_steps=2))
            except DivergenceError:
                await self.start(present, cautious=True)
                fit = await self.believed(await self.settle(fresh_steps=2))
        return fit

    async def refit(self, present: Bools, watch: Floats | None = None) -> Fit | None:
        """From the last state and with the last factor. None if that fails, since they may be to blame."""
        self.exchange.enter("iterate")
        changed = self._surveyed is None or present.tobytes() != self._surveyed.tobytes()
        if not changed and (self._new_sigmas or len(self.problem.current_angles)):
            self.descent.reweigh(self.weigh(weak_only=True))
        tolerance, limit = self.options.tolerance, self.options.max_iterations
        try:
            fit = await self.descent.settle(self.targets, tolerance, limit, watch=watch, veto=changed)
            if fit is not None:
                self._steps += fit.steps
            elif await self.resurvey(present):
                fit = await self.settle(fresh_steps=1)
                fit.alarm = np.inf
            if fit is not None:
                return await self.believed(fit) if max(fit.steps) > 0.2 else fit
        except EstimationError:
            pass
        self.is_warm = False
        return None

    async def fit_checking_signs(self, present: Bools) -> Fit:
        try:
            fit = await self.fit(present)
        except (DivergenceError, IterationLimitError):
            await self.refuse_flipped_injections(present, None)
            raise
        if fit.objective > 10 * self.survey.degrees_of_freedom + 30:
            await self.refuse_flipped_injections(present, fit.objective)
        return fit

    async def resurvey(self, present: Bools) -> bool:
        """Work out what these readings fix. Returns whether the state still serves as a start."""
        problem, equations = self.problem, self.problem.equations
        self.exchange.enter("observability")
        if self._surveyed is None:
            self.system = await self.exchange.system(
                "grid", Layout(self.network.keys, equations.row_start, equations.row_pairs)
            )
            self.descent = GaussNewton(
                self.system, equations, self.network.flat_state(), self.network.node_count, polar=True
            )
            self.descent.angle_rows = problem.angle_rows
            self.descent.shape_gain = problem.add_curvature if len(problem.ammeters) else None
            before = None
        else:
            before = self.survey
        sigmas = self.sigmas[: problem.meter_count]
        now = self.survey = await survey(problem, self.system, self.exchange, present, sigmas, self.last_angles)
        self._surveyed, self._idle_verdicts = (
            present,
            np.where(now.rows[: len(present)], OK, IGNORED).astype(np.uint8),
        )

        # Where nothing fixes a switch's flow, as in a loop of switches, the switch is taken as ideal.
        loose = (now.frames == UNKNOWN) & (self.network.keys >> 32 == Kind.BRANCH)
        entries = equations.entries
        in_law = entries.terminal >= len(self.network.node) - len(self.network.switches)
        entries.admittance[:] = self._switch_terms[0] * ~(loose[entries.pair] & in_law)
        entries.loss[:] = self._switch_terms[1] * ~loose[entries.pair]
        self.damping = np.repeat(loose[:, None] * _HELD_FLOW * now.usual_weight, 2, axis=1)
        self.descent.restrict(now.free, self.damping)
        self.descent.reweigh(self.weigh(weak_only=True))
        if before is None or not self.is_warm:
            return False
        same_frames = np.array_equal(before.angle_readings.any(axis=1), now.angle_readings.any(axis=1))
        if not before.missing and not now.missing:
            return same_frames
        differs = not np.array_equal(before.free, now.free)
        return same_frames and not (await self.exchange.total(maxima=[differs])).maxima[0]

    def weigh(self, weak_only: bool) -> Weighting:
        if len(self.problem.current_angles):
            self.problem.aim_phasors(self.targets, self.sigmas, self.survey.rows, weak_only)
            self.descent.angle_rows = self.problem.wrapping_rows()
        self._new_sigmas = False
        return self.problem.weigh(self.sigmas, self.survey.rows, self.survey.usual_weight)

    async def start(self, present: Bools, cautious: bool = False, huber: bool = False) -> None:
        """Begin again from the readings alone. The options are those of `creep`, where full steps run away."""
        self.is_warm = False
        await self.resurvey(present)
        self.exchange.enter("start")
        descent, weighting = self.descent, self.weigh(weak_only=False)
        descent.state = await linear_start(
            self.problem, self.system, self.exchange, self.survey, self.targets, weighting, self.damping
        )
        descent.stale = True
        if cautious:
            await creep(descent, self.exchange, self.targets, weighting, huber)
        elif self.survey.angle_readings[:, 1].any():
            # Polar currents are too bent to be approached from afar.
            descent.reweigh(weighting)
            with contextlib.suppress(IterationLimitError):
                await descent.settle(self.targets, 1e-4, 15, fresh_steps=3)
            descent.stale = True
        descent.reweigh(self.weigh(weak_only=True))

    async def settle(self, fresh_steps: int, stage: str = "iterate") -> Fit:
        self.exchange.enter(stage)
        self.is_warm = False
        tolerance, limit = self.options.tolerance * _FIRST_SCAN_MARGIN, self.options.max_iterations
        fit = await self.descent.settle(self.targets, tolerance, limit, fresh_steps)
        assert fit is not None
        self._steps += fit.steps
        self.is_warm = True
        return fit

    async def believed(self, fit: Fit) -> Fit:
        """Refuse a minimum that no running grid could be in."""
        network, state = self.network, self.descent.state
        nodes, branches = network.node_count, network.part.grid.branches
        known = self.survey.frames[:nodes]
        strange = (known != UNKNOWN) & ~(
            (state[:nodes, 1] > _BELIEVABLE_VM[0]) & (state[:nodes, 1] < _BELIEVABLE_VM[1])
        )
        across = wrap_angle(state[branches.from_bus, 0] - state[branches.to_bus, 0] - network.log_tap.imag)
        compared = network.closed.all(axis=0) & (known[branches.from_bus] == known[branches.to_bus])
        twisted = compared & (known[branches.from_bus] != UNKNOWN) & (np.abs(across) > np.radians(100))
        if (await self.exchange.total(maxima=[strange.any() or twisted.any()])).maxima[0]:
            self.is_warm = False
            raise DivergenceError(
                "the iteration diverged to voltages that no running grid has",
                buses=np.flatnonzero(strange), branches=np.flatnonzero(twisted),
            )  # fmt: skip
        return fit

    async def refuse_flipped_injections(self, present: Bools, objective: float | None) -> None:
        problem, descent, given = self.problem, self.descent, self.targets
        flipped = np.where(problem.by_row(problem.is_injection & problem.is_power), -given, given)
        self.exchange.enter("signs")
        if objective is not None:
            descent.measure(flipped)
            hint, _ = await descent.propose(refresh=False)
            if hint.sums[0] - hint.energy > objective / 2:
                return
        steps, self.targets = list(self._steps), flipped
        try:
            await self.start(present)
            flipped_objective = (await self.believed(await self.settle(fresh_steps=2))).objective
        except EstimationError:
            flipped_objective = np.inf
        self.targets, self.is_warm = given, False
        freedom = self.survey.degrees_of_freedom
        if flipped_objective < (objective / 20 if objective else (3 * freedom + 10) * (freedom > 0)):
            instead = f"{objective:.4g}" if objective else "no solution"
            raise InconsistentReadingsError(
                f"the injections seem to have the opposite sign: flipping them fits far better (objective "
                f"{flipped_objective:.4g} instead of {instead}). An injection is generation minus load"
            )
        if objective is not None:
            await self.fit(present)
        self._steps = steps

    async def assess(self, descent: GaussNewton | None = None, stage: str = "variances") -> Assessment:
        """Variances from the gain at the optimum itself."""
        self.exchange.enter(stage)
        descent, equations, count = descent or self.descent, self.problem.equations, self.problem.meter_count
        residuals, shape_gain = descent.measure(self.targets), descent.shape_gain
        if shape_gain:
            descent.shape_gain = lambda in_gain, targets, _: shape_gain(
                in_gain, targets * (targets > 5 * self.sigmas), _ * 0
            )
        await descent.advance()
        descent.shape_gain = shape_gain
        jacobian = as_matrix(equations.row_start, equations.row_pairs, descent.jacobian, len(descent.state))
        residuals = residuals - jacobian @ descent.step.ravel()
        variances = await self.system.variances(descent.jacobian)

        weighting, spread = descent.weighting, self.sigmas**2
        np.divide(1, weighting.weights, out=spread, where=weighting.weights > 0)
        redundancy = np.maximum(1 - descent.in_gain * variances.of_rows, 1e-15)
        forces = np.where(descent.in_gain > 0, weighting.weights * residuals, residuals / (spread + variances.of_rows))
        forces[weighting.stiff] = descent.multipliers
        normalized = np.abs(forces) * np.sqrt(spread + np.maximum(variances.of_rows, 0) / redundancy)
        redundancy[weighting.stiff] *= weighting.stiffness / self.survey.usual_weight
        of_pairs = np.maximum(variances.of_pairs, 0) * self.survey.free
        return Assessment(
            of_pairs, variances.exact, np.nan_to_num(normalized[:count]), redundancy[:count], variances.of_rows
        )

    def outcome(self, fit: Fit, assessment: Assessment | None, rejected: Bools | None = None) -> Outcome:
        state, found = self.descent.state, self.survey
        self.last_angles = np.where(found.frames == 0, state[:, 0], self.last_angles) if found.missing else state[:, 0]
        outcome = Outcome(state.ravel(), self._idle_verdicts, fit.objective, found.degrees_of_freedom, self._steps)
        if found.missing:
            outcome.frames, outcome.islands = found.frames, found.islands
            outcome.proposals, outcome.proposal_width = found.proposals.ravel(), found.proposals.shape[1]
        if found.stand_in:
            outcome.warnings.append(
                "the reference bus is out of reach: angles are relative to another bus, which keeps its last angle"
            )
        if rejected is not None:
            outcome.verdicts = np.where(rejected, BAD, outcome.verdicts).astype(np.uint8)
        if assessment is not None:
            critical = (outcome.verdicts == OK) & (assessment.redundancy < UNCHECKED)
            outcome.verdicts = np.where(critical, CRITICAL, outcome.verdicts).astype(np.uint8)
            if self.options.uncertainty:
                judged = (outcome.verdicts == OK) | (outcome.verdicts == BAD)
                outcome.normalized = np.where(judged, assessment.normalized, -1.0)
                if assessment.exact:
                    outcome.variances = assessment.variances.ravel()
                else:
                    outcome.warnings.append(
                        "this coupling gives no exact variances: error bars are left empty, and near the "
                        "boundary normalised residuals are lower bounds and critical readings may go unmarked"
                    )
        return outcome
