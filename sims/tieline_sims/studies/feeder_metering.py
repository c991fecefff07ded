"""The test systems of Liu et al. (2022): IEEE 33 and IEEE 123 with smart meters, SCADA and D-PMUs.

The paper gives the redundancy, which is the number of readings for each unknown, and names a few of the meters. The
others are evenly spread in the first placement, and drawn by lot in each further one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.errors import InputError
from tieline_core.formats.bundled import load_grid
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.metering import FROM_END, TO_END, evenly_spread, meters_at, meters_of
from tieline_sims.simulation import MeteredGrid

NO_PMU = "no PMU"
LOW_REDUNDANCY = "1.909"
HIGH_REDUNDANCY = "2.485"
IEEE_123 = "IEEE 123"
"""The names of the test systems. The first three are IEEE 33."""

_REDUNDANCY = {NO_PMU: 1.909, LOW_REDUNDANCY: 1.909, HIGH_REDUNDANCY: 2.485, IEEE_123: 1.651}

_UNLOADED_BUSES = (2, 3, 6)
"""The numbers of the buses of IEEE 33 whose loads are taken away, so that they inject nothing."""

_SMART_METER_SHARE = 0.05
_SCADA_SHARE = 0.01
_PMU_SHARE = 0.001
_PMU_ANGLE_DEGREES = 0.01
"""The sigmas of the paper's Table III. The shares are of the true value."""

LEAST_VALUE = 1e-7
"""In per unit. It stands in for a sigma or a divisor that would be 0, where a true value is."""

_LEAST_CURRENT = 1e-4
"""In per unit. A line with less current gets no meter, since the angle of no current means nothing."""

_GROSS_SHARES = (0.5, 1.0)
_GROSS_VOLTAGE_SHARES = (0.15, 0.3)
"""A bad reading is off by such a share of its value, as the grosser ones of the paper's Table X are. A voltage is off
by less, so that it stays possible. The paper asks only for more than 5 sigmas, which least squares hardly feels."""

_Choice = Callable[[Ints, int], Ints]
"""Chooses so many of some rows, or all of them if they are fewer."""


@dataclass(frozen=True)
class _NamedMeters:
    """The meters that the paper's text names, by rows."""

    pmu_buses: list[int] = field(default_factory=list)
    pmu_injections: list[int] = field(default_factory=list)
    """The buses at which a PMU reads the injected current, in place of a smart meter."""
    scada: Meters = field(default_factory=Meters.of)


_NAMED_ON_IEEE_33 = _NamedMeters(
    pmu_buses=[0, 1, 4, 23, 29],
    pmu_injections=[23, 29],
    scada=meters_at("p_flow q_flow", [0, 5, 21], [FROM_END, TO_END, FROM_END]),
)


@dataclass(frozen=True)
class FeederSystem:
    """A metered feeder at one operating point, from which samples are drawn."""

    metered: MeteredGrid
    state: Floats
    """The true state."""
    sigmas: Floats
    """Each reading's sigma, in per unit."""
    shares: Floats
    """The same as a share of its value. An angle has that of its PMU's magnitudes."""

    def scan(self, seed: int, sample: int, bad: int = 0, factors: Floats | float = 1.0) -> Measurements:
        """Draw one sample. `bad` of its readings get a gross error, and then all are multiplied by `factors`."""
        random = np.random.default_rng([seed, sample])
        errors_in_sigmas = random.standard_normal(len(self.sigmas))
        # The kinds of meter take turns, or a few dozen samples could miss the kinds that matter most.
        kinds, kind = np.unique(self.metered.meters.type + self.shares, return_inverse=True)
        turns = (sample * bad + np.arange(bad)) % len(kinds)
        bad_rows = np.array([random.choice(np.flatnonzero(kind == turn)) for turn in turns], dtype=int)
        is_voltage = self.metered.meters.type[bad_rows] == CODES["vm"]
        shares = np.where(is_voltage, random.uniform(*_GROSS_VOLTAGE_SHARES, bad), random.uniform(*_GROSS_SHARES, bad))
        sizes = shares / self.shares[bad_rows]
        errors_in_sigmas[bad_rows] = sizes * random.choice([-1, 1], bad)
        values = self.metered.true_values(self.state) + errors_in_sigmas * self.sigmas
        return self.metered.scan(values * factors, self.sigmas)


@cache
def system(name: str, slots: int, feeder: Path | None = None, placement: int = 0, seed: int = 0) -> FeederSystem:
    """Build a test system by name. IEEE 123 is read from `feeder`, which is its master file or that file's folder.

    `slots` is the paper's D. A scan holds each PMU reading 2D + 1 times: at its own time, and D samples each side.
    """
    if name == IEEE_123:
        assert feeder is not None
        grid = _ieee_123(feeder)
        named = _NamedMeters()
    else:
        grid = _ieee_33()
        named = _NAMED_ON_IEEE_33
    flow = PowerFlow(grid)
    state = flow.solve()
    choose = partial(_by_lot, np.random.SeedSequence([seed, placement])) if placement else evenly_spread
    smart, scada, pmu = _place_meters(flow, state, _REDUNDANCY[name], named, choose)
    if name == NO_PMU:
        smart = meters_at("p_inj q_inj", grid.loads.bus)
        pmu = Meters.of()

    window = pmu.take(np.tile(np.arange(len(pmu)), 2 * slots + 1))
    metered = MeteredGrid(flow, smart.followed_by(scada).followed_by(window))
    shares = np.repeat([_SMART_METER_SHARE, _SCADA_SHARE, _PMU_SHARE], [len(smart), len(scada), len(window)])
    sigmas = np.maximum(shares * np.abs(metered.true_values(state)), LEAST_VALUE)
    is_angle = np.isin(metered.meters.type, [CODES["va"], CODES["i_ang"], CODES["i_inj_ang"]])
    sigmas[is_angle] = np.radians(_PMU_ANGLE_DEGREES)
    return FeederSystem(metered, state, sigmas, shares)


def _ieee_33() -> Grid:
    grid = load_grid("case33bw")
    is_taken_away = np.isin(grid.buses.id[grid.loads.bus], _UNLOADED_BUSES)
    return replace(grid, loads=grid.loads.take(~is_taken_away))


def _ieee_123(path: Path) -> Grid:
    """Read the feeder without its mutual impedances, as the paper does."""
    if path.is_dir():
        masters = [file for file in path.iterdir() if file.name.lower().endswith("master.dss")]
        if len(masters) != 1:
            raise InputError(f"{path} must hold one file whose name ends in Master.dss")
        path = masters[0]
    return load_grid(path).decoupled()


def _place_meters(
    flow: PowerFlow, state: Floats, redundancy: float, named: _NamedMeters, choose: _Choice
) -> tuple[Meters, Meters, Meters]:
    """Return the smart meters, the SCADA meters and the PMUs' meters.

    Smart meters stand at the loads. Of the readings that the redundancy leaves, PMUs take half and SCADA the rest.
    """
    grid = flow.grid
    ammeters = MeteredGrid(flow, meters_at("i_mag", range(len(grid.branches))))
    lines = np.flatnonzero(ammeters.true_values(state) > _LEAST_CURRENT)
    buses = np.flatnonzero(flow.network.part.nodes.alive)
    smart = meters_at("p_inj q_inj", np.setdiff1d(grid.loads.bus, named.pmu_injections))
    readings_left = round(redundancy * 2 * len(buses)) - len(smart)
    pmu = _pmu_meters(grid, buses, lines, named, readings_left / 2, choose)
    scada = _scada_meters(buses, lines, named, readings_left - len(pmu), choose)
    return smart, scada, pmu


def _pmu_meters(
    grid: Grid, buses: Ints, lines: Ints, named: _NamedMeters, least_readings: float, choose: _Choice
) -> Meters:
    """Add PMUs, after the named ones, until they give enough readings.

    A PMU reads the voltage of its bus and the currents of the lines that leave it.
    """
    other_buses = np.setdiff1d(buses, named.pmu_buses)
    for added in range(len(buses)):
        pmu_buses = np.union1d(named.pmu_buses, choose(other_buses, added)).astype(int)
        leaving = lines[np.isin(grid.branches.from_bus[lines], pmu_buses)]
        meters = meters_of(
            ("vm va", pmu_buses),
            ("i_mag i_ang", leaving),
            ("i_inj_mag i_inj_ang", named.pmu_injections),
        )
        if len(meters) >= least_readings:
            break
    return meters


def _scada_meters(buses: Ints, lines: Ints, named: _NamedMeters, count: int, choose: _Choice) -> Meters:
    """Return `count` meters: the named ones, and then P, Q, current and voltage in equal parts."""
    quarter = (count - len(named.scada)) // 4
    on_lines = meters_of(
        ("p_flow q_flow", choose(lines[1:], quarter)),
        ("i_mag", choose(lines, quarter), TO_END),
    )
    meters = named.scada.followed_by(on_lines)
    return meters.followed_by(meters_at("vm", choose(buses, count - len(meters))))


def _by_lot(seeds: np.random.SeedSequence, rows: Ints, count: int) -> Ints:
    """Return `count` of the rows. The same rows are always shuffled alike, so a larger count only adds to them."""
    random = np.random.default_rng([*seeds.generate_state(2), len(rows)])
    return np.sort(random.permutation(rows)[: max(count, 0)])
