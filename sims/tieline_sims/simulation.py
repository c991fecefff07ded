"""Readings made from a power flow.

For each scan the simulator moves the loads, applies that scan's events, solves the power flow, evaluates the meters
at its solution and adds noise. The seed is split into five streams of random numbers: for the meters' places, the
loads' walk, the noise, the events with the jitter, and the switchings. So a change to the noise, say, leaves the loads
as they were. The order of the draws within a stream is part of the behaviour, because a seed must always give the same
files.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats
from tieline_core.errors import InputError, PowerFlowError
from tieline_core.estimation.outcome import Outcome
from tieline_core.grid.part import whole
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.model.network import Network
from tieline_core.model.power_flow import PowerFlow
from tieline_core.results.assembly import Assembly
from tieline_core.results.result import Result, Run
from tieline_core.running.distribution import Placement
from tieline_core.running.party import Report
from tieline_sims.events import BaseCase, Conditions, Event, naming_event
from tieline_sims.metering import Accuracy, control_orders, place_meters
from tieline_sims.status_readings import StatusReadings, model_errors
from tieline_sims.switching_plan import States, SwitchingPlan

ANGLE = 0
MAGNITUDE = 1
"""The columns of a state, which has a row for each bus and then rows for the converters and links."""

BAD_SIGMAS = 100
"""A bad reading's noise is this many times a good one's."""

_ORDER_SIGMA_SHARE = 0.1
"""A control order is known, not measured. It gets no noise, and this share of a meter's sigma."""

_TREND_SCANS = 20
"""The trend is given as the rise over this many scans, the length of one condition in Sun, Fu and Zhang's study."""

_TREND_SCANS_PER_RADIAN = 50
"""The trend follows a sine. It starts as a straight line, but turns, so a long series never overloads the grid."""

_WALK_RETENTION = 0.98
"""The share of a load's random walk that is kept from scan to scan. Below 1, the load stays near its trend."""

_MOST_SCANS = 1_000_000
"""The command holds a whole series in memory, so a longer one is refused."""

_LEAST_OUTPUT_MW = 1e-9
"""Stands in for the generators' total output where there is none, so that nothing is divided by 0."""


class MeteredGrid:
    """A grid with meters on it, which gives the true values of their readings. No estimator ever sees it.

    `in_file` is the same grid before it was switched, if it was.
    """

    def __init__(self, flow: PowerFlow, meters: Meters, in_file: Grid | None = None) -> None:
        self.flow = flow
        self.grid = flow.grid
        self.meters = meters
        self.blank = Measurements.in_per_unit(self.grid, meters, np.zeros(len(meters)), np.zeros(len(meters)))
        """A scan of these meters with every value and sigma 0. Each scan takes its ids and units from this one."""
        rows = RowList(flow.network)
        self._is_live = rows.add_meters(meters)
        self._equations = NetworkEquations(rows)
        part = flow.network.part
        if in_file is not None:
            part = part.with_equipment(grid=in_file)
        self._assembly = Assembly(part, [part])

    def true_values(self, state: Floats) -> Floats:
        """Return what each meter would read at this state, in per unit. A meter on a dead element reads 0."""
        return np.where(self._is_live, self._equations.values(state), 0.0)

    def scan(self, values: Floats, sigmas: Floats) -> Measurements:
        """Return a scan in the meters' default units, from values and sigmas in per unit."""
        scales = self.blank.readings.scale
        return self.blank.with_values(values / scales, sigmas / scales)

    def truth(self, state: Floats, scan: Measurements, bad: Bools | None = None, **summary: object) -> Result:
        """Return a power flow's state in the form of a result, with any further keys for its summary.

        The readings flagged in `bad` are `bad` in it.
        """
        verdicts = np.zeros(len(scan), dtype=np.uint8) if bad is None else bad.astype(np.uint8)
        outcome = Outcome(state.ravel(), verdicts, objective=0.0, degrees_of_freedom=0, steps=[])
        all_in_one_area = Placement(np.arange(len(scan)), np.array([0, len(scan)]))
        run = Run("power flow", "none", [], summary)
        return Result(self._assembly, scan, all_in_one_area, [Report(outcome)], run, 0.0)


@dataclass(frozen=True)
class Simulation:
    """The settings of a simulated series of scans. `run` makes the series for a grid."""

    seed: int = 0
    metering: str = "full"
    """`full` or `sparse`, as `place_meters` describes them."""
    pmu_share: float = 0.0
    """The share of the buses that have a PMU."""
    accuracy: Accuracy = field(default_factory=Accuracy)
    noise: bool = True
    """Without noise, every reading that is not bad is exact."""
    bad_share: float = 0.0
    """The share of each scan's readings that get `BAD_SIGMAS` times the noise."""
    scans: int = 1
    fluctuation: float = 0.01
    """Each load's random step from one scan to the next, as a share of its nominal value."""
    jitter: float = 0.0
    """The largest share by which each load strays in one scan alone, evenly spread."""
    trend: float = 0.02
    """Each load's rise over the first 20 scans is between half and one and a half times this."""
    events: tuple[Event, ...] = ()
    status_readings: bool = True
    """Whether readings report the switchings, where an event does not say."""

    def __post_init__(self) -> None:
        shares = {
            "pmu share": self.pmu_share,
            "bad share": self.bad_share,
            "fluctuation": self.fluctuation,
            "jitter": self.jitter,
            "trend": self.trend,
        }
        for name, share in shares.items():
            if not 0 <= share <= 1:
                raise InputError(f"the {name} must be between 0 and 1, not {share}")
        if self.seed < 0 or not 1 <= self.scans <= _MOST_SCANS:
            raise InputError(f"the seed must be 0 or more, and the scans between 1 and {_MOST_SCANS:,}")

    def run(
        self, grid: Grid, meters: Meters | None = None, tell: Callable[[str], object] = str
    ) -> Iterator[tuple[Measurements, Result]]:
        """Yield each scan with its truth. In a series, a scan's time is its number.

        Without `meters`, they are drawn. The control orders of LCC links always follow them. `tell` is called with a
        description of each event as it happens.
        """
        streams = np.random.default_rng(self.seed).spawn(5)
        placing_random, load_random, noise_random, event_random, switching_random = streams
        flow = PowerFlow(grid)
        plan = self._planned_switchings(flow, switching_random)
        ever_closed = plan.ever_closed()
        network = flow.network if ever_closed is grid else Network(whole(ever_closed))
        if not meters:
            meters = place_meters(network, self.metering, self.pmu_share, placing_random)
        normal = MeteredGrid(flow, meters.followed_by(control_orders(network)))
        events = self._placed_events(normal, event_random)
        statuses = StatusReadings(grid, plan.switchings)
        actual = normal
        states = plan.unswitched

        for number, load_factors in enumerate(self._load_factors(len(grid.loads), load_random, event_random)):
            for switching in plan.switchings:
                if number in (switching.scans.start, switching.scans.stop):
                    tell(switching.announcement(number))
            earlier = states
            states = plan.states_at(number)
            conditions = self._conditions(number, events, states, normal, tell)
            states = states._replace(actual=conditions.switching)
            if states.actual is plan.unswitched.actual:
                actual = normal
            elif states.actual is not earlier.actual:
                actual = MeteredGrid(plan.flow_in(states), normal.meters, grid)

            try:
                state = actual.flow.solve(scheduled_with(grid, load_factors * conditions.load_factors))
            except (PowerFlowError, InputError) as error:
                raise plan.blamed(error, number) from None
            values, sigmas, is_bad = self._measure(actual, state, len(meters), noise_random)
            # The scan refers to the grid as its file has it, whatever an event has switched.
            scan = normal.scan(values * conditions.reading_factors, sigmas)
            scan, is_bad = statuses.added_to(scan, is_bad | (conditions.reading_factors != 1), states)
            if self.scans > 1:
                scan = scan.at(number)
            summary = {"model_errors": model_errors(grid, states)} if plan.switchings else {}
            yield scan, actual.truth(state, scan, is_bad, **summary)

    def _planned_switchings(self, normal: PowerFlow, random: np.random.Generator) -> SwitchingPlan:
        plan = SwitchingPlan(normal)
        for event in sorted(self.events, key=lambda event: event.scan):
            if event.is_switching:
                with naming_event(event.text or event.kind):
                    plan.add(event.kind, event.settings, event.scans(self.scans), self.status_readings, random)
        return plan

    def _conditions(
        self, number: int, events: list[Event], states: States, normal: MeteredGrid, tell: Callable[[str], object]
    ) -> Conditions:
        """Return the conditions of one scan, and tell of the events that begin with it."""
        conditions = Conditions(states.actual, np.ones(len(normal.grid.loads)), np.ones(len(normal.meters)))
        for event in events:
            if event.scan == number:
                tell(event.describe(normal.blank))
            if number in event.scans(self.scans):
                event.apply(conditions)
        return conditions

    def _measure(
        self, metered: MeteredGrid, state: Floats, meter_count: int, random: np.random.Generator
    ) -> tuple[Floats, Floats, Bools]:
        """Return the noisy values and their sigmas in per unit, and which of the readings are bad.

        The readings after the first `meter_count` are control orders.
        """
        true_values = metered.true_values(state)
        sigmas = self.accuracy.sigmas(metered.meters, true_values)
        sigmas[meter_count:] *= _ORDER_SIGMA_SHARE

        is_bad = np.zeros(len(sigmas), dtype=bool)
        is_bad[random.choice(meter_count, round(self.bad_share * meter_count), replace=False)] = True
        noise_in_sigmas = np.zeros(len(sigmas))
        if self.noise:
            noise_in_sigmas[:meter_count] = 1.0
        noise_in_sigmas[is_bad] = BAD_SIGMAS
        errors = sigmas * noise_in_sigmas * random.standard_normal(len(sigmas))
        return true_values + errors, sigmas, is_bad

    def _placed_events(self, metered: MeteredGrid, random: np.random.Generator) -> list[Event]:
        """Return the events other than switchings, earliest first, each with the rows that it falls on."""
        events = [event for event in self.events if not event.is_switching]
        if not events:
            return []
        values = metered.true_values(metered.flow.solve())
        base = BaseCase(metered.grid, values, self.accuracy.sigmas(metered.meters, values))
        return sorted((event.placed(base, random) for event in events), key=lambda event: event.scan)

    def _load_factors(
        self, load_count: int, walk_random: np.random.Generator, jitter_random: np.random.Generator
    ) -> Iterator[Floats]:
        """Yield, for each scan, each load's share of its nominal value: a trend, a random walk and the jitter."""
        slopes = walk_random.uniform(self.trend / 2, self.trend * 1.5, load_count) / _TREND_SCANS
        walk = np.zeros(load_count)
        for number in range(self.scans):
            trend = slopes * _TREND_SCANS_PER_RADIAN * np.sin(number / _TREND_SCANS_PER_RADIAN)
            jitter = jitter_random.uniform(-self.jitter, self.jitter, load_count)
            yield 1 + trend + walk + jitter
            walk = _WALK_RETENTION * walk + self.fluctuation * walk_random.standard_normal(load_count)


def scheduled_with(grid: Grid, factors: Floats) -> Complexes:
    """Return each bus's scheduled injection, with each load scaled by its factor.

    The generators that hold a voltage share the change in load, in proportion to their output.
    """
    loads = grid.loads
    generators = grid.generators
    change_mw = (loads.p_mw * (factors - 1)) @ loads.in_service
    takes_a_share = generators.in_service & ~np.isnan(generators.vm_pu)
    output_mw = np.where(takes_a_share, np.maximum(generators.p_mw, 0), 0.0)
    extra_mw = change_mw * output_mw / max(output_mw.sum(), _LEAST_OUTPUT_MW)
    scaled = replace(
        grid,
        loads=replace(loads, p_mw=loads.p_mw * factors, q_mvar=loads.q_mvar * factors),
        generators=replace(generators, p_mw=generators.p_mw + extra_mw),
    )
    return scaled.scheduled_power()


def voltage_phasors(result: Result) -> Complexes:
    """Return the complex voltage of each bus of a result or a truth, in per unit."""
    return result.vm * np.exp(1j * np.radians(result.va))
