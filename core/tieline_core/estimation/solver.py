"""The solver: all that one area keeps from scan to scan, and the weighted least-squares fit that uses it.

A solver is *warm* when its state is the optimum of an earlier fit. It then goes on from that state with the old
factor, and only vectors travel. An area whose set of readings has changed vetoes the first round, and all areas
test observability again before they go on. If anything fails on that path, the old state may be to blame, and the fit
begins *cold*: observability, a linear start, and Gauss-Newton steps.

The other steps of this package take a solver and return a value. A method holds one solver and chooses the steps.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.couplings.interface import Exchange, Layout, LinearSystem
from tieline_core.errors import DivergenceError, EstimationError, IterationLimitError
from tieline_core.estimation.gauss_newton import Fit, GaussNewton
from tieline_core.estimation.measurement_model import MeasurementModel
from tieline_core.estimation.observability import UNKNOWN, Observability, analyse_observability
from tieline_core.estimation.plain_faults import KnownFaults
from tieline_core.estimation.plausibility import PossibleReadings, implausible_voltages
from tieline_core.estimation.settings import Settings
from tieline_core.estimation.start import damped_steps, linear_start
from tieline_core.estimation.weighting import Weighting
from tieline_core.grid.keys import Kind, kinds_of
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.scan import Scan
from tieline_core.model.merging import Merging

if TYPE_CHECKING:
    from tieline_core.estimation.bad_data import CleanFit

_COLD_TOLERANCE = 1e-2
"""Of the user's tolerance. Further steps cost little beside new factorisations."""
_LOOSE_FLOW_DAMPING = 1e-5
"""Of the usual weight. It holds a switch's flow that nothing fixes, and hardly slows the others."""
WARM_STEP = 0.2
"""In pu and rad. A warm fit with no longer step is as plausible as the last one, and is not checked."""
_AIMED_TOLERANCE = 1e-4
_MOST_AIMED_STEPS = 15
"""The fit with aimed currents only has to come near enough for their polar form to take over."""


class Solver:
    """One area's least-squares estimator. Every coroutine here is collective: all areas call it together."""

    system: LinearSystem
    gauss_newton: GaussNewton
    observability: Observability
    damping: Floats
    """These four exist once `observe` has run."""

    def __init__(
        self, part: Part, meters: Meters, exchange: Exchange, settings: Settings, merging: Merging | None = None
    ) -> None:
        """With a `merging` of the part and its meters, the solver works on the merged ones."""
        self.exchange = exchange
        self.settings = settings
        self.original_part = part
        self.original_meters = meters
        """These two are for naming things in a way that no merging changes."""
        self.merging = merging
        self.node_of_bus = np.arange(len(part.own)) if merging is None else merging.merged_bus
        self.row_of_branch = np.arange(len(part.grid.branches)) if merging is None else merging.merged_branch
        """These two lead from the original part to the merged one. A switch that has gone has -1."""
        self.system_name = "grid"
        """What all areas call the linear system."""
        self.last_test: CleanFit | None = None
        """What the residual test last found."""
        self.presumed_bad: Bools | None = None
        """By meter: the next residual test is to begin without it."""
        self.known_faults: KnownFaults | None = None
        """None if there is no diagnosis."""
        if merging is not None:
            part = merging.part
            meters = merging.meters
        self.model = MeasurementModel(part, meters, settings.zero_injection == "auto")
        self.network = self.model.network
        self.possible_readings = PossibleReadings(self.model)
        self.is_warm = False
        self.last_angles = self.network.flat_state()[:, 0]
        """Those of the last estimate, for a bus that must stand in as the reference."""
        self.targets = np.zeros(self.model.row_count)
        self.sigmas = np.zeros(self.model.row_count)
        """Both by row. A row without a meter has 0 for each."""
        self.steps: list[float] = []
        """The sizes of this scan's steps."""
        self._observed: Bools | None = None
        self._scan_sigmas: Floats | None = None
        self._readable = np.zeros(len(meters), dtype=bool)
        self._needs_weights = True

    @property
    def state(self) -> Floats:
        """By pair: the unknowns as they stand."""
        return self.gauss_newton.state

    @property
    def used_meters(self) -> Bools:
        """By meter: whether its reading is in the fit."""
        return self.observability.rows[: self.model.meter_count]

    @property
    def readable_meters(self) -> Bools:
        """By meter: its element is live, and it has a sigma."""
        return self._readable

    def reading_identities(self) -> Ints:
        """By meter: a number that follows from the reading alone, and so is the same in any division into areas."""
        part = self.original_part
        meters = self.original_meters
        identities = part.rows["buses"][meters.buses(part.grid)] * 64 + meters.type * 2 + meters.side
        return (
            identities + self.targets[: len(meters)].view(np.int64) // 2**20
        )  # without the digits that rounding touches

    def memory(self) -> dict[str, Floats]:
        """What is worth keeping when the solver is made anew."""
        return {"angles": self.last_angles}

    def recall(self, memory: dict[str, Floats]) -> None:
        """Go on from an earlier solver's `memory`."""
        nodes = self.network.node_count
        angles = memory.get("angles", self.last_angles)
        if len(angles) >= nodes:  # a switching may have changed the pairs after the nodes
            self.last_angles = np.append(angles[:nodes], self.last_angles[nodes:])

    @contextlib.contextmanager
    def working_on(self, scan: Scan) -> Iterator[Bools]:
        """Take in a scan, and give the meters that have a usable reading in it.

        An EstimationError raised inside leaves the solver cold, and names meters and buses in place of rows.
        """
        present = self._take_in(scan)
        try:
            yield present
        except EstimationError as error:
            self.is_warm = False
            rows = np.asarray(error.culprits["meters"], dtype=int)
            has_meter = rows < self.model.meter_count
            buses = self.model.equations.node[rows[~has_meter]]
            error.culprits["meters"] = rows[has_meter]
            error.culprits["buses"] = np.union1d(error.culprits["buses"], buses).astype(int)
            raise

    def set_readings(self, values: Floats, sigmas: Floats) -> None:
        """Fit these numbers, by meter, in place of the scan's."""
        self.targets[: self.model.meter_count] = values
        self.sigmas[: self.model.meter_count] = sigmas
        self._scan_sigmas = None
        self._needs_weights = True

    def has_observed(self, present: Bools) -> bool:
        """Whether `observability` is that of these readings, as far as this area is concerned."""
        return self._observed is not None and present.tobytes() == self._observed.tobytes()

    @property
    def observed_meters(self) -> Bools:
        """By meter: whether `observability` was worked out with its reading."""
        assert self._observed is not None, "a solver has observed before this is asked"
        return self._observed

    @property
    def has_new_sigmas(self) -> bool:
        """Whether the weights are those of other sigmas than this scan's."""
        return self._needs_weights

    def assume_observed(self, present: Bools, rows: Bools) -> None:
        """Take these readings, which make these rows usable, to fix the same unknowns as the last ones did."""
        self.observability = replace(self.observability, rows=rows)
        self._observed = present

    def forget_observability(self) -> None:
        """Have the next fit test observability, whatever its readings."""
        self._observed = np.empty(0, dtype=bool) if self.model.meter_count else np.zeros(1, dtype=bool)

    async def fit(self, present: Bools) -> Fit:
        """The optimum for these readings: from the last one if that works, else from nothing."""
        if self.is_warm:
            fit = await self.fit_warm(present)
            if fit is not None:
                return fit
        try:
            return await self.fit_cold(present)
        except DivergenceError:
            return await self.fit_cold(present, damped=True)

    async def fit_cold(self, present: Bools, damped: bool = False) -> Fit:
        """The optimum from the readings alone."""
        await self.start(present, damped)
        fit = await self.converge(fresh_steps=2)
        await self.require_plausible_voltages()
        return fit

    async def fit_warm(self, present: Bools, watch: Floats | None = None) -> Fit | None:
        """The optimum from the last state and with the last factor. None if that fails, since they may be to blame.

        `watch` is as for `GaussNewton.converge`. If the readings in use have changed, the alarm is infinite.
        """
        self.exchange.enter("iterate")
        try:
            fit = await self._continue(present, watch)
            if fit is not None and max(fit.steps) > WARM_STEP:
                await self.require_plausible_voltages()
        except EstimationError:
            fit = None
        self.is_warm = fit is not None
        return fit

    async def observe(self, present: Bools) -> bool:
        """Work out what these readings fix, and set up the fit for them. Returns whether the state is still a start."""
        self.exchange.enter("observability")
        before = None if self._observed is None else self.observability
        if before is None:
            await self._set_up_system()
        sigmas = self.sigmas[: self.model.meter_count]
        now = await analyse_observability(self.model, self.system, self.exchange, present, sigmas, self.last_angles)
        self.observability = now
        self._observed = present

        # Where nothing fixes a switch's flow, as in a loop of switches, the switch is taken as ideal.
        is_loose = (now.frames == UNKNOWN) & (kinds_of(self.network.keys) == Kind.BRANCH)
        self.model.idealise_switches(is_loose)
        self.damping = np.zeros((len(is_loose), 2))
        self.damping[is_loose] = _LOOSE_FLOW_DAMPING * now.usual_weight
        self.gauss_newton.restrict(now.free, self.damping)
        self.gauss_newton.reweigh(self.weigh())

        if before is None or not self.is_warm or await self._angles_have_new_origin(before, now):
            return False
        if not before.missing and not now.missing:
            return True
        return not await self.in_any_area(not np.array_equal(before.free, now.free))

    def weigh(self, aim_all_currents: bool = False) -> Weighting:
        """The weights of the rows in use. This also aims the weak currents, or all of them."""
        rows = self.observability.rows
        if len(self.model.current_angles):
            self.model.aim_currents(self.targets, self.sigmas, rows, weak_only=not aim_all_currents)
            self.gauss_newton.angle_rows = self.model.wrapping_rows()
        self._needs_weights = False
        return self.model.weigh(self.sigmas, rows, self.observability.usual_weight, self.observability.level_weight)

    async def start(self, present: Bools, damped: bool = False, huber: bool = False) -> None:
        """Begin again from the readings alone. `damped` and `huber` are for where full steps run away."""
        self.is_warm = False
        await self.observe(present)
        self.exchange.enter("start")
        gauss_newton = self.gauss_newton
        weighting = self.weigh(aim_all_currents=True)
        gauss_newton.state = await self.linear_start(weighting)
        gauss_newton.stale = True
        if damped:
            await damped_steps(gauss_newton, self.exchange, self.targets, weighting, huber)
        elif self.observability.any_current_angles:
            # Currents in polar form are too far from linear to be approached from afar.
            gauss_newton.reweigh(weighting)
            with contextlib.suppress(IterationLimitError):
                await gauss_newton.converge(self.targets, _AIMED_TOLERANCE, _MOST_AIMED_STEPS, fresh_steps=3)
            gauss_newton.stale = True
        gauss_newton.reweigh(self.weigh())

    async def linear_start(self, weighting: Weighting) -> Floats:
        """The state that one linear estimate gives for the rows in use."""
        return await linear_start(
            self.model, self.system, self.exchange, self.observability, self.targets, weighting, self.damping
        )

    async def converge(self, fresh_steps: int, stage: str = "iterate") -> Fit:
        """Iterate from the present state, with a new factor for each of the first `fresh_steps`."""
        self.exchange.enter(stage)
        self.is_warm = False
        fit = await self.run(self.gauss_newton, self.targets, fresh_steps)
        self.is_warm = True
        return fit

    async def run(self, gauss_newton: GaussNewton, targets: Floats, fresh_steps: int) -> Fit:
        """Bring any iteration to the tolerance of a cold fit, and count its steps as this scan's."""
        tolerance = self.settings.tolerance * _COLD_TOLERANCE
        fit = await gauss_newton.converge(targets, tolerance, self.settings.max_iterations, fresh_steps)
        self.steps += fit.steps
        return fit

    async def require_plausible_voltages(self) -> None:
        """Refuse a minimum that no running grid could be in."""
        buses, branches = implausible_voltages(self.network, self.state, self.observability.frames)
        if await self.in_any_area(len(buses) > 0 or len(branches) > 0):
            self.is_warm = False
            raise DivergenceError(
                "the iteration diverged to voltages that no running grid has", buses=buses, branches=branches
            )

    async def in_any_area(self, holds: bool) -> bool:
        """Whether any area says that it holds. One round."""
        return bool((await self.exchange.total(maxima=[holds])).maxima[0])

    async def count(self, flags: Bools) -> int:
        """How many are true, over all areas. One round."""
        return int((await self.exchange.total([flags.sum()])).sums[0])

    async def _angles_have_new_origin(self, before: Observability, now: Observability) -> bool:
        """Whether any island has gained or lost its angle readings. An area alone knows that of its inner islands."""
        has_changed = not np.array_equal(before.has_angles, now.has_angles)
        knows_all_islands = self.network.part.configuration.shared_island_count is None
        if knows_all_islands or not (before.any_angles or now.any_angles):
            return has_changed
        return await self.in_any_area(has_changed)

    def _take_in(self, scan: Scan) -> Bools:
        model = self.model
        self.steps = []
        self._needs_weights = scan.sigmas is not self._scan_sigmas
        if self._needs_weights:
            self._scan_sigmas = scan.sigmas
            self.sigmas[: model.meter_count] = scan.sigmas
            self._readable = model.live & np.isfinite(scan.sigmas)
        came = np.isfinite(scan.values)
        self.targets[: model.meter_count] = scan.values if came.all() else np.where(came, scan.values, 0.0)
        if len(model.ammeters):
            self.targets[model.ammeters] = np.maximum(self.targets[model.ammeters], 0.0)
        return self._readable & came

    async def _set_up_system(self) -> None:
        equations = self.model.equations
        network = self.network
        self.system = await self.exchange.system(
            self.system_name, Layout(network.keys, equations.row_start, equations.row_pairs)
        )
        self.gauss_newton = GaussNewton(self.system, equations, network.flat_state(), network.node_count, polar=True)
        self.gauss_newton.angle_rows = self.model.angle_rows
        if len(self.model.ammeters):
            self.gauss_newton.curvature = self.model.add_curvature

    async def _continue(self, present: Bools, watch: Floats | None) -> Fit | None:
        has_changed = not self.has_observed(present)
        if not has_changed and (self._needs_weights or len(self.model.current_angles)):
            self.gauss_newton.reweigh(self.weigh())
        fit = await self.gauss_newton.converge_unless_vetoed(
            self.targets, self.settings.tolerance, self.settings.max_iterations, 0, watch, veto=has_changed
        )
        if fit is not None:
            self.steps += fit.steps
        elif await self.observe(present):
            fit = await self.converge(fresh_steps=1)
            fit.alarm = np.inf
        return fit
