"""A thinly metered feeder through time: SCADA at a few places every 15 minutes, and smart meters every hour."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from tieline_core.arrays import Floats
from tieline_core.errors import import_extra
from tieline_core.grid.tables import DC, Grid
from tieline_core.measurements.meters import CODES, SOURCES
from tieline_core.measurements.pseudo import injection_meters
from tieline_core.measurements.readings import Measurements
from tieline_core.model.power_flow import PowerFlow
from tieline_core.results.result import Result
from tieline_sims.metering import Accuracy, device_meters, meters_of
from tieline_sims.simulation import Plant

STEP, PER_HOUR, _DAY = 900, 4, 96
_ACCURACY = Accuracy(1e-6, 0.02, 0.01)


def synthetic_profiles(loads: int, plants: int, random: np.random.Generator, days: int = 90) -> tuple[Floats, ...]:
    """Shares of nominal P, Q and generation, by step: daily shapes of homes or businesses, weather, and own noise."""
    hour = np.arange(days * _DAY)[:, None] % _DAY / PER_HOUR

    def wander(count: int, steps: float) -> Floats:
        kept = np.exp(-1 / steps)
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal((len(hour), count)), axis=0)

    def peak(at: Floats | float, width: float) -> Floats:
        return np.exp((np.cos((hour - at) * np.pi / 12) - 1) * (12 / np.pi / width) ** 2)

    homes, shift = random.random(loads), random.normal(0, 0.7, loads)
    shape = (
        0.3
        + homes * (0.25 * peak(7.5 + shift, 1.5) + 0.6 * peak(19 + shift, 2))
        + (1 - homes) * 0.6 * peak(12 + shift, 3)
    )
    active = shape * np.exp(0.1 * wander(1, 200) + 0.1 * wander(loads, 6))
    sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0) / (
        1 + np.exp(-1 - 1.5 * wander(1, 12) - 0.5 * wander(plants, 4))
    )
    return active, active * np.exp(0.05 * wander(loads, 6)), sun


def simbench_profiles(loads: int, plants: int, random: np.random.Generator) -> tuple[Floats, ...]:
    """SimBench's year 2016. Each load is the mean of three of its household, farm, business and low-voltage grid
    profiles, each moved by up to two weeks so that no two loads are the same."""
    profiles = import_extra("simbench", "simbench", "the full study").get_all_simbench_profiles(0)
    table = profiles["load"]
    names = [
        name[:-6] for name in table.columns if name.endswith("_pload") and name.startswith(("G", "H0", "L", "lv_"))
    ]
    chosen, weeks = random.choice(names, (loads, 3)), random.integers(-2, 3, (loads, 3))
    shares = []
    for suffix in ("_pload", "_qload"):
        columns = [
            sum(
                np.roll(table[name + suffix].to_numpy(), 7 * _DAY * week) for name, week in zip(own, moved, strict=True)
            )
            for own, moved in zip(chosen, weeks, strict=True)
        ]
        shares.append(np.column_stack(columns) / np.abs(columns).max(axis=1))
    return *shares, profiles["renewables"][[f"PV{1 + at % 8}" for at in range(plants)]].to_numpy()


class SmartFeeder:
    """The first two thirds of the profiles are history, and the rest is the test period."""

    def __init__(self, grid: Grid, seed: int = 0, simbench: bool = False) -> None:
        self.grid, self._seed, flow = grid, seed, PowerFlow(grid)
        self._plants = np.isnan(grid.generators.vm_pu)
        make = simbench_profiles if simbench else synthetic_profiles
        self._profiles = make(len(grid.loads), int(self._plants.sum()), np.random.default_rng(seed))
        self._first = len(self._profiles[0]) * 2 // 3 // _DAY * _DAY
        self.test_scans = len(self._profiles[0]) - self._first
        is_dc, buses = grid.buses.phase == DC, np.union1d(grid.loads.bus, grid.generators.bus[self._plants])
        self.smart = injection_meters(grid, buses, buses[~is_dc[buses]])
        # The lines that leave the substation, and those that start a lateral.
        branches, closed = grid.branches, np.flatnonzero(flow.network.closed.all(axis=0))
        first = closed[np.unique(branches.from_bus[closed], return_index=True)[1]]
        feeding = closed[np.unique(branches.to_bus[closed], return_index=True)[1]]
        is_head = ~np.isin(branches.from_bus, grid.loads.bus) & np.isin(branches.to_bus, grid.loads.bus)
        ac = np.union1d(np.setdiff1d(feeding, first), closed[is_head[closed]])
        ac = ac[~is_dc[branches.from_bus[ac]] & np.isin(branches.to_bus[ac], grid.loads.bus)]
        self.scada = meters_of(
            ("vm", np.union1d(np.flatnonzero(grid.buses.reference), grid.converters.bus)), ("p_flow q_flow", ac),
            ("dc_vm", grid.converters.dc_bus), ("dc_p_flow", closed[is_dc[branches.from_bus[closed]]]),
        ).followed_by(device_meters(flow.network))  # fmt: skip
        self.plant = Plant(flow, self.scada.followed_by(self.smart))
        sources = np.repeat([SOURCES.index("scada"), SOURCES.index("ami")], [len(self.scada), len(self.smart)])
        self.plant.blank = replace(self.plant.blank, readings=replace(self.plant.blank.readings, source=sources))

    def _scheduled(self, step: int) -> Floats:
        (active, reactive, sun), loads, generators = self._profiles, self.grid.loads, self.grid.generators
        output = generators.p_mw.copy()
        output[self._plants] *= sun[step]
        loads = replace(loads, p_mw=loads.p_mw * active[step], q_mvar=loads.q_mvar * reactive[step])
        return replace(self.grid, loads=loads, generators=replace(generators, p_mw=output)).scheduled_power()

    def history(self) -> Measurements:
        steps = np.arange(0, self._first, PER_HOUR)
        powers = np.array([self._scheduled(step)[self.smart.element] for step in steps.tolist()])
        true = np.where(self.smart.type == CODES["q_inj"], powers.imag, powers.real).ravel()
        meters = self.smart.take(np.tile(np.arange(len(self.smart)), len(steps)))
        sigmas, random = _ACCURACY.sigmas(meters, true), np.random.default_rng([self._seed, 0])
        given = Measurements.in_per_unit(
            self.grid, meters, random.normal(true, sigmas), sigmas, source=SOURCES.index("ami")
        )
        readings = replace(given.readings, time=np.repeat(steps * float(STEP), len(self.smart)))
        return replace(given, readings=readings, time_labels={float(step * STEP): str(step * STEP) for step in steps})

    def scan(self, number: int) -> tuple[Measurements, Result]:
        """Of the test period, with its truth. Every fourth holds the smart meters' readings."""
        step = self._first + number
        state = self.plant.flow.solve(self._scheduled(step))
        true = self.plant.true_values(state)
        sigmas = _ACCURACY.sigmas(self.plant.meters, true)
        scan = self.plant.scan(np.random.default_rng([self._seed, step]).normal(true, sigmas), sigmas).at(step * STEP)
        scan = scan.take(np.arange(len(self.scada))) if step % PER_HOUR else scan
        return scan, self.plant.truth(state, scan)
