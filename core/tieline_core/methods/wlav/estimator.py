"""Weighted least absolute values, in passes over the branch-flow model.

Each pass solves one convex program for a step from the last point, with the areas agreeing on their boundaries. The
first point is the grid at no load. Each further pass is linearised at the last answer, which brings back the losses,
until what the linearisation leaves out is small beside the meters' sigmas.

A gross error does not pull such an estimate, so nothing is rejected on the way: a reading is bad if it ends far off.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.errors import EstimationError, InputError, IterationLimitError
from tieline_core.estimation.bad_data import refuse_too_many_misfits, threshold
from tieline_core.estimation.conclusion import conclude
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.signs import fit_well, refuse_flipped_injections
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.start import flat_start
from tieline_core.estimation.uncertainty import Assessment, assess
from tieline_core.measurements.meters import TYPE_NAMES, P
from tieline_core.measurements.scan import Scan
from tieline_core.methods.interface import Method
from tieline_core.methods.wlav.agreement import Agreement
from tieline_core.methods.wlav.branch_flow import BranchFlow
from tieline_core.methods.wlav.consensus import Consensus
from tieline_core.methods.wlav.cuts import Cuts, Printed
from tieline_core.methods.wlav.linearisation import Linearisation
from tieline_core.methods.wlav.losses import doubt_about_losses
from tieline_core.methods.wlav.program import Program
from tieline_core.methods.wlav.reading_rows import MODELLED, MeterRows, ReadingRows, Rows, stacked
from tieline_core.model.converters import LINK
from tieline_protocol.capabilities import Capability

_SETTLED = 0.05
"""What the linearisation may leave out, in sigmas."""
_FREE_PASSES = 4
"""Most scans settle within these. Later passes may be going to and fro between two corners, and get a brake."""
_MOST_PASSES = 25
"""By then the brake holds every flow."""
_LESS_EFFICIENT = np.pi / 2
"""The variance of a median over that of a mean."""
_BAD_READING_WEIGHT = 1e-6
"""For the error bars. It leaves a bad reading out, and the gain matrix regular."""
_BORROWER_WEIGHT = 1e-9
"""In the mean of an unknown's copies, so that a borrower's counts only where the owner did not solve for it."""


def require_passes(passes: int) -> None:
    """Check the option `passes` of either method."""
    if passes < 0:
        raise InputError(f"the passes are 0, for as many as it takes, or more, not {passes}")


def misfit_threshold(solver: Solver) -> float:
    """The largest residual of least absolute values, in sigmas, that chance explains."""
    return float(np.sqrt(_LESS_EFFICIENT) * threshold(solver.observability.reading_count))


class Relaxation(Protocol):
    """A first pass that needs no point to linearise about."""

    def program(self, linearisation: Linearisation, rows: Rows) -> Program:
        """The relaxed program for these readings."""

    def gap(self, linearisation: Linearisation) -> float:
        """How loose the relaxation is at the present point."""


@dataclass(frozen=True)
class Pass:
    """Where a pass ended. The numbers are those of all areas."""

    readings: MeterRows
    objective: float
    linearisation_error: float
    gap: float
    bad: Bools
    bad_count: int


class Wlav(Method):
    """The passes. `passes` is a fixed number of them, or 0 for as many as it takes.

    `agreement` names the way in which areas agree under the coupling `tree`.
    """

    _linearisation: Linearisation
    _readings: ReadingRows
    _agreement: Agreement
    _modelled: tuple[int, ...] = MODELLED
    """The quantities that have rows. Any other reading is `ignored`, with a warning."""
    _reading_rows: type[ReadingRows] = ReadingRows

    def __init__(
        self, solver: Solver, passes: int, agreement: str = "cuts", relaxation: Relaxation | None = None
    ) -> None:
        self.solver = solver
        self._passes = passes
        self._agreement_name = agreement
        self._relaxation = relaxation
        self._flows = BranchFlow(solver.model.equations)
        sharing = solver.network.part.sharing
        self._is_owned = np.repeat(~np.isin(self._flows.keys, sharing.key[sharing.borrowed]), 2)
        self._has_agreement = False
        self._any_coupled = False
        """Whether any area has mutual impedances."""

    async def estimate(self, scan: Scan) -> Outcome:
        """The state with the least sum of residuals in sigmas."""
        solver = self.solver
        with solver.working_on(scan) as present:
            unmodelled = present & ~np.isin(solver.model.meter_quantities, self._modelled)
            present = present & ~unmodelled
            offered = present & ~solver.possible_readings.excludes(solver.targets, solver.sigmas)
            has_changed = await solver.in_any_area(not solver.has_observed(offered))
            if has_changed or not solver.is_warm or self._passes:
                await self._start(offered)
            solver.is_warm = False
            self._agreement.iterations = 0
            try:
                passes = await self._run_passes()
            except EstimationError:
                # The program's solver may have failed for reasons of its own, on readings that are sound.
                if Capability.ANY_METERING not in solver.exchange.capabilities or not await fit_well(solver, offered):
                    await refuse_flipped_injections(solver, offered, objective=None)
                raise
            solver.gauss_newton.state = self._flows.state(self._linearisation.point)
            await solver.require_plausible_voltages()

            last = passes[-1]
            sizes = self._linearisation.residuals_in_sigmas(last.readings, last.readings.rows.misses)
            bad = sizes > misfit_threshold(solver)
            assessment = await self._assess(sizes, bad) if solver.settings.uncertainty else None
            outcome = conclude(solver, last.objective, assessment, bad | (present & ~offered))
            outcome.is_chi_square = False
            outcome.summary = self._summary(passes)
            for name in np.unique(TYPE_NAMES[solver.model.meters.type[unmodelled]]):
                outcome.warnings.append(f"this method's model has no place for {name}, so those readings are ignored")
            if self._passes and Capability.ANY_METERING in solver.exchange.capabilities:
                about_losses = await doubt_about_losses(solver, self._linearisation)
                outcome.doubt = about_losses or self._doubt_about_currents()
            solver.is_warm = True
            return outcome

    def _doubt_about_currents(self) -> str:
        """A current's angle says little without that of its bus, which one program cannot know beforehand."""
        solver = self.solver
        powers = np.count_nonzero(solver.used_meters & (solver.model.meter_quantities == P))
        if self._passes > 1 or self._readings.lone_angle_count <= powers:
            return ""
        return "the estimate rests on currents at buses without a PMU, and one program cannot fit their angles."

    async def _start(self, offered: Bools) -> None:
        """Begin again at no load, with LCC links at their orders.

        A coupled transformer is too stiff to be linearised at equal voltages, so such a grid has a linear start.
        """
        solver = self.solver
        await solver.observe(offered)
        state = await flat_start(solver.model, solver.exchange, solver.observability, solver.targets)
        orders = np.zeros_like(state)
        for group in solver.model.equations.devices:
            if group.family is LINK:
                slots, halves = np.array(LINK.inputs).T
                orders[group.pairs[:, slots], halves] = group.start_inputs().T
        if not self._has_agreement:
            self._agreement = await self._make_agreement()
            self._has_agreement = True
            if Capability.ANY_METERING in solver.exchange.capabilities:
                self._any_coupled = await solver.in_any_area(len(self._flows.coupled.terminals) > 0)
        if self._any_coupled:
            state = await solver.linear_start(solver.weigh(aim_all_currents=True))
        own_point = self._flows.flat(np.where(solver.network.is_node[:, None], state, orders))
        point = await self._agreement.added(np.flatnonzero(self._is_owned), own_point[self._is_owned])
        self._readings = self._reading_rows(solver.model, self._flows, solver.observability.rows, solver.sigmas)
        self._linearisation = Linearisation(solver, self._flows, point, self._readings)

    async def _make_agreement(self) -> Agreement:
        solver = self.solver
        exchange = solver.exchange
        keys = self._flows.keys
        is_linear = self._relaxation is None
        most_neighbours = (await exchange.total(maxima=[len(exchange.neighbours)])).maxima[0]
        if not most_neighbours:
            return Agreement(exchange, keys, is_linear)
        if solver.settings.coupling == "admm":
            return Consensus(exchange, keys, False)
        if self._agreement_name == "cuts":
            return Cuts(exchange, keys, is_linear)
        printed = Printed(exchange, keys, is_linear)
        is_dc_grid = solver.network.is_dc[: solver.network.node_count][solver.network.part.own].all()
        printed.turn = 1 if is_dc_grid else 0
        return printed

    async def _run_passes(self) -> list[Pass]:
        solver = self.solver
        limit = self._passes or min(_MOST_PASSES, solver.settings.max_iterations)
        readings = self._linearisation.readings()
        passes: list[Pass] = []
        for number in range(limit):
            # A relaxed answer only serves to linearise about, so ADMM need not agree on it closely.
            is_relaxed = number == 0 and self._relaxation is not None
            is_rough = is_relaxed and not self._passes and isinstance(self._agreement, Consensus)
            ended = await self._run_pass(self._program(readings.rows, number), readings.rows, is_rough)
            passes.append(ended)
            readings = ended.readings
            is_settled = ended.linearisation_error < _SETTLED and not is_rough
            if number or is_settled:  # at no load, many readings miss by the losses
                refuse_too_many_misfits(ended.bad_count, solver.observability.reading_count, ended.bad)
            if is_settled:
                return passes
        if not self._passes:
            raise IterationLimitError(f"the linearisation had not settled after {limit} passes")
        return passes

    def _program(self, rows: Rows, number: int) -> Program:
        linearisation = self._linearisation
        if number == 0 and self._relaxation is not None:
            return self._relaxation.program(linearisation, rows)
        if number >= _FREE_PASSES:
            rows = stacked([rows, linearisation.brake(number - _FREE_PASSES)])
        return linearisation.linear_program(rows)

    async def _run_pass(self, program: Program, rows: Rows, is_rough: bool) -> Pass:
        solver = self.solver
        linearisation = self._linearisation
        solver.exchange.enter("agree")
        own_step = await self._agreement.solve(program, linearisation.scales, is_rough)
        return await self._end_pass(program, rows, own_step)

    async def _end_pass(self, program: Program, rows: Rows, own_step: Floats) -> Pass:
        """Take the step that the areas have agreed on, and judge it."""
        solver = self.solver
        linearisation = self._linearisation
        step = await self._common_step(program, own_step)
        linearisation.move(step)

        predicted_misses = rows.misses - rows.slopes @ step
        readings = linearisation.readings()
        bad = linearisation.residuals_in_sigmas(readings, predicted_misses) > misfit_threshold(solver)
        totals = await solver.exchange.total(
            sums=[linearisation.objective(readings.rows), bad.sum()],
            maxima=[
                max(linearisation.error(readings.rows, predicted_misses), program.violation(own_step)),
                np.abs(step[: 2 * solver.network.node_count]).max(),
                self._relaxation.gap(linearisation) if self._relaxation else 0.0,
            ],
        )
        objective, bad_count = totals.sums.tolist()
        error, step_size, gap = totals.maxima.tolist()
        solver.steps.append(step_size)
        return Pass(readings, objective, error, gap, bad, int(bad_count))

    async def _common_step(self, program: Program, own_step: Floats) -> Floats:
        """The step in every unknown. Each copy takes the owner's, or else that of those who solved for it."""
        weights = np.where(self._is_owned[program.columns], 1.0, _BORROWER_WEIGHT)
        weighted = np.zeros((self._flows.size, 2))
        weighted[program.columns] = np.column_stack([weights * own_step, weights])
        total, total_weight = (await self._agreement.neighbours.add(weighted.reshape(-1, 4))).reshape(-1, 2).T
        return total / np.maximum(total_weight, 1e-300)

    async def _assess(self, sizes: Floats, bad: Bools) -> Assessment:
        """Least squares' variances at this answer, without the bad readings, widened as a median's are."""
        solver = self.solver
        state = solver.state
        solver.gauss_newton.stale = True
        solver.gauss_newton.reweigh(solver.weigh().scaled(np.where(solver.model.by_row(bad), _BAD_READING_WEIGHT, 1.0)))
        assessment = await assess(solver)
        solver.gauss_newton.state = state  # the assessment's step is towards least squares
        return replace(assessment, variances=_LESS_EFFICIENT * assessment.variances, normalized=sizes)

    def _summary(self, passes: list[Pass]) -> dict[str, float]:
        summary = {"linearisation_error": passes[-1].linearisation_error}
        if self._relaxation is not None:
            summary |= {"cone_gap": passes[-1].gap, "relaxed_cone_gap": passes[0].gap}
        return summary | {"exchanges": self._agreement.iterations}
