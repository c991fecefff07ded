"""Readings made from a power flow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats
from tieline_core.errors import InputError
from tieline_core.estimation.outcome import Outcome
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.model.power_flow import PowerFlow
from tieline_core.results.assembly import Assembly
from tieline_core.results.result import Result, Run
from tieline_core.running.distribution import Placement
from tieline_core.running.party import Report
from tieline_sims.events import Event, opened
from tieline_sims.metering import Accuracy, control_orders, place_meters

BAD_SIGMAS = 100
"""A bad reading's noise is this many times a good one's."""


class Plant:
    """A grid with meters on it. Only this side ever holds the truth."""

    def __init__(self, flow: PowerFlow, meters: Meters) -> None:
        self.flow, self.grid, self.meters = flow, flow.grid, meters
        rows = RowList(flow.network)
        self._live = rows.add_meters(meters)
        self._equations = NetworkEquations(rows)
        self.blank = Measurements.in_per_unit(self.grid, meters, np.zeros(len(meters)), np.zeros(len(meters)))
        self._assembly = Assembly(flow.network.part, [flow.network.part])

    def true_values(self, state: Floats) -> Floats:
        """In per unit."""
        return np.where(self._live, self._equations.values(state), 0.0)

    def scan(self, values: Floats, sigmas: Floats) -> Measurements:
        """From per unit."""
        scales = self.blank.readings.scale
        return self.blank.with_values(values / scales, sigmas / scales)

    def truth(self, state: Floats, scan: Measurements, bad: Bools | None = None) -> Result:
        """The power flow in the form of a result. The readings that were spoilt are `bad` in it."""
        verdicts = np.zeros(len(scan), dtype=np.uint8) if bad is None else bad.astype(np.uint8)
        report = Report(Outcome(state.ravel(), verdicts, 0.0, 0, []))
        placement = Placement(np.arange(len(scan)), np.array([0, len(scan)]))
        return Result(self._assembly, scan, placement, [report], Run("power flow", "none", []), 0.0)


@dataclass(frozen=True)
class Simulation:
    seed: int = 0
    metering: str = "full"
    pmu_share: float = 0.0
    accuracy: Accuracy = field(default_factory=Accuracy)
    noise: bool = True
    bad_share: float = 0.0
    scans: int = 1
    fluctuation: float = 0.01
    """Each load's random step from one scan to the next, as a share of its nominal value."""

    jitter: float = 0.0
    """The largest share by which each load strays in one scan alone, evenly spread."""
    trend: float = 0.02
    """Each load's rise over the first 20 scans is between half and one and a half times this."""
    events: tuple[Event, ...] = ()

    def __post_init__(self) -> None:
        for name in ("pmu_share", "bad_share", "fluctuation", "jitter", "trend"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"the {name.replace('_', ' ')} must be between 0 and 1, not {getattr(self, name)}")
        if self.seed < 0 or not 1 <= self.scans <= 1_000_000:
            raise InputError("the seed must be 0 or more, and the scans between 1 and 1,000,000")

    def run(
        self, grid: Grid, meters: Meters | None = None, tell: Callable[[str], object] = str
    ) -> Iterator[tuple[Measurements, Result]]:
        """Each scan with its truth. `tell` hears of each event."""
        placing, loading, metering, chance = np.random.default_rng(self.seed).spawn(4)
        flow = PowerFlow(grid)
        meters = meters or place_meters(flow.network, self.metering, self.pmu_share, placing)
        usual = Plant(flow, meters.followed_by(control_orders(flow.network)))
        is_order, steps = np.arange(len(usual.meters)) >= len(meters), np.ones(len(grid.loads))
        events = self._placed_events(usual, chance) if self.events else []
        for number, factors in enumerate(self._load_factors(len(grid.loads), loading, chance)):
            plant, spoilt = usual, np.ones(len(is_order))
            for event in (event for event in events if event.scan == number):
                tell(event.describe(usual.blank))
                if event.kind == "load-step":
                    steps[list(event.rows)] *= event.factor
                elif event.kind == "topology":
                    plant = Plant(PowerFlow(opened(plant.grid, event.rows)), usual.meters)
                else:
                    spoilt[list(event.rows)] = event.factor * (event.kind == "gross-error")
            state = plant.flow.solve(scheduled_with(grid, factors * steps))
            values = plant.true_values(state)
            sigmas = self.accuracy.sigmas(plant.meters, values) * np.where(is_order, 0.1, 1.0)
            bad = np.zeros(len(values), dtype=bool)
            bad[metering.choice(len(meters), round(self.bad_share * len(meters)), replace=False)] = True
            spread = sigmas * np.where(bad, BAD_SIGMAS, self.noise * ~is_order)
            scan = usual.scan((values + spread * metering.standard_normal(len(values))) * spoilt, sigmas)
            scan = scan.at(number) if self.scans > 1 else scan
            yield scan, plant.truth(state, scan, bad | (spoilt != 1))

    def _placed_events(self, plant: Plant, random: np.random.Generator) -> list[Event]:
        values = plant.true_values(plant.flow.solve())
        return [
            event.placed(plant.grid, values, self.accuracy.sigmas(plant.meters, values), random)
            for event in self.events
        ]

    def _load_factors(self, count: int, random: np.random.Generator, chance: np.random.Generator) -> Iterator[Floats]:
        """Each load's share of its nominal value: the trend, which turns in time, and a walk that stays near it."""
        slopes, walk = random.uniform(self.trend / 2, self.trend * 1.5, count) / 20, np.zeros(count)
        for number in range(self.scans):
            yield 1 + slopes * 50 * np.sin(number / 50) + walk + chance.uniform(-self.jitter, self.jitter, count)
            walk = 0.98 * walk + self.fluctuation * random.standard_normal(count)


def scheduled_with(grid: Grid, factors: Floats) -> Complexes:
    """Injections with the loads scaled, and the generators sharing the change by their output."""
    loads, generators = grid.loads, grid.generators
    change = (loads.p_mw * (factors - 1)) @ loads.in_service
    output = np.maximum(generators.p_mw, 0) * generators.in_service * ~np.isnan(generators.vm_pu)
    generators = replace(generators, p_mw=generators.p_mw + change * output / max(output.sum(), 1e-9))
    loads = replace(loads, p_mw=loads.p_mw * factors, q_mvar=loads.q_mvar * factors)
    return replace(grid, loads=loads, generators=generators).scheduled_power()
