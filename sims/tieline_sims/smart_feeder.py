"""A thinly metered feeder through time: SCADA at a few places every 15 minutes, and smart meters every hour."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Complexes, Ints
from tieline_core.grid.tables import DC, Grid
from tieline_core.measurements.meters import CODES, SOURCES, Meters
from tieline_core.measurements.pseudo import injection_meters
from tieline_core.measurements.readings import Measurements
from tieline_core.model.power_flow import PowerFlow
from tieline_core.results.result import Result
from tieline_sims.metering import Accuracy, device_meters, meters_of
from tieline_sims.profiles import STEP_SECONDS, STEPS_PER_DAY, STEPS_PER_HOUR, simbench_profiles, synthetic_profiles
from tieline_sims.simulation import MeteredGrid

_ACCURACY = Accuracy(absolute=1e-6, relative=0.02, of_voltage=0.01)
"""Powers are good to 2% and voltages to 1%. The absolute part only keeps a sigma above 0."""


class SmartFeeder:
    """A feeder whose loads and solar generators follow profiles, which are SimBench's or else synthetic.

    The first two thirds of the profiles are the history to learn from, and the rest is the test period. Every
    generator that holds no voltage is taken as solar. In `placement` 0 the AC flows are metered at the heads of the
    feeders and their laterals. In any other, as many lines are drawn by lot in place of the laterals.
    """

    def __init__(self, grid: Grid, seed: int = 0, simbench: bool = False, placement: int = 0) -> None:
        self.grid = grid
        self._seed = seed
        flow = PowerFlow(grid)
        self._is_solar = np.isnan(grid.generators.vm_pu)
        make_profiles = simbench_profiles if simbench else synthetic_profiles
        self._profiles = make_profiles(len(grid.loads), int(self._is_solar.sum()), np.random.default_rng(seed))

        step_count = len(self._profiles.active)
        history_days = step_count * 2 // 3 // STEPS_PER_DAY
        self._history_steps = history_days * STEPS_PER_DAY
        self.test_scans = step_count - self._history_steps
        """How many scans the test period has."""

        customers = np.union1d(grid.loads.bus, grid.generators.bus[self._is_solar])
        ac_customers = customers[grid.buses.phase[customers] != DC]
        self.smart = injection_meters(grid, customers, ac_customers)
        """The smart meters: P at each bus with a load or a solar generator, and Q too where that bus is AC."""
        self.scada = _scada_meters(flow, np.random.default_rng([seed, placement]) if placement else None)

        self._metered = MeteredGrid(flow, self.scada.followed_by(self.smart))
        sources = np.repeat([SOURCES.index("scada"), SOURCES.index("ami")], [len(self.scada), len(self.smart)])
        blank = self._metered.blank
        self._metered.blank = replace(blank, readings=replace(blank.readings, source=sources))

    def history(self) -> Measurements:
        """Return the smart meters' hourly readings from before the test period, with their times."""
        steps = np.arange(0, self._history_steps, STEPS_PER_HOUR)
        powers = np.array([self._scheduled(step)[self.smart.element] for step in steps.tolist()])
        true_values = np.where(self.smart.type == CODES["q_inj"], powers.imag, powers.real).ravel()
        meters = self.smart.take(np.tile(np.arange(len(self.smart)), len(steps)))
        sigmas = _ACCURACY.sigmas(meters, true_values)
        values = np.random.default_rng([self._seed, 0]).normal(true_values, sigmas)
        untimed = Measurements.in_per_unit(self.grid, meters, values, sigmas, source=SOURCES.index("ami"))

        seconds = steps * STEP_SECONDS
        readings = replace(untimed.readings, time=np.repeat(seconds.astype(float), len(self.smart)))
        labels = {float(second): str(second) for second in seconds}
        return replace(untimed, readings=readings, time_labels=labels)

    def scan(self, number: int) -> tuple[Measurements, Result]:
        """Return a scan of the test period, with its truth. Every fourth also holds the smart meters' readings."""
        step = self._history_steps + number
        state = self._metered.flow.solve(self._scheduled(step))
        true_values = self._metered.true_values(state)
        sigmas = _ACCURACY.sigmas(self._metered.meters, true_values)
        values = np.random.default_rng([self._seed, step]).normal(true_values, sigmas)
        scan = self._metered.scan(values, sigmas).at(step * STEP_SECONDS)
        if step % STEPS_PER_HOUR != 0:
            scan = scan.take(np.arange(len(self.scada)))
        return scan, self._metered.truth(state, scan)

    def _scheduled(self, step: int) -> Complexes:
        """Return each bus's scheduled injection at one step of the profiles."""
        output_mw = self.grid.generators.p_mw.copy()
        output_mw[self._is_solar] *= self._profiles.solar[step]
        generators = replace(self.grid.generators, p_mw=output_mw)
        loads = replace(
            self.grid.loads,
            p_mw=self.grid.loads.p_mw * self._profiles.active[step],
            q_mvar=self.grid.loads.q_mvar * self._profiles.reactive[step],
        )
        return replace(self.grid, loads=loads, generators=generators).scheduled_power()


def _scada_meters(flow: PowerFlow, random: np.random.Generator | None) -> Meters:
    """Return the live meters: voltages at the substation and the converters, a few AC flows, and every DC flow."""
    grid = flow.grid
    closed = np.flatnonzero(flow.network.closed.all(axis=0))
    is_dc_line = grid.buses.phase[grid.branches.from_bus] == DC
    heads = _feeder_heads(grid, closed)
    heads = heads[~is_dc_line[heads]]
    if random is not None:
        outlets = heads[~np.isin(grid.branches.from_bus[heads], grid.loads.bus)]
        others = np.setdiff1d(closed[~is_dc_line[closed]], outlets)
        heads = np.union1d(outlets, random.choice(others, len(heads) - len(outlets), replace=False))
    meters = meters_of(
        ("vm", np.union1d(np.flatnonzero(grid.buses.reference), grid.converters.bus)),
        ("p_flow q_flow", heads),
        ("dc_vm", grid.converters.dc_bus),
        ("dc_p_flow", closed[is_dc_line[closed]]),
    )
    return meters.followed_by(device_meters(flow.network))


def _feeder_heads(grid: Grid, closed: Ints) -> Ints:
    """Return those of the closed lines that leave the substation or start a lateral, and that end at a load."""
    branches = grid.branches
    _, first_from_each_bus = np.unique(branches.from_bus[closed], return_index=True)
    _, first_to_each_bus = np.unique(branches.to_bus[closed], return_index=True)
    # The first line out of a bus carries the feeder on. Any other that is the first to reach its far bus is a lateral.
    laterals = np.setdiff1d(closed[first_to_each_bus], closed[first_from_each_bus])
    from_unloaded_buses = closed[~np.isin(branches.from_bus[closed], grid.loads.bus)]
    heads = np.union1d(laterals, from_unloaded_buses)
    return heads[np.isin(branches.to_bus[heads], grid.loads.bus)]
