"""One series of scans for the study of Sun, Fu and Zhang (2017): its meters, its noise and its four conditions.

The paper names the kinds of reading, which are voltages and flows, and not their places. Here each bus has a voltmeter,
and each branch P and Q at one end. The ends and the PMUs' buses are drawn by lot for each series.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.events import Event
from tieline_sims.metering import Accuracy, meters_of
from tieline_sims.simulation import MeteredGrid, Simulation
from tieline_sims.studies.tracking_grids import SYSTEMS, TrackedGrid

CONDITIONS = ("normal", "load change", "bad data", "topology error")
"""In the order of the series, which is also that of the paper's Tables 1 to 4."""

SCANS_PER_CONDITION = 20
SCANS = len(CONDITIONS) * SCANS_PER_CONDITION

_PMU_SHARE = 0.002
_LEAST_PMU_SIGMA = 1e-4
"""A PMU is good to 0.2% of its value. The least sigma keeps an angle near 0 from being exact."""


@dataclass(frozen=True)
class Sample:
    """One scan of the series, with the true state and the true value of each reading in per unit."""

    scan: Measurements
    true_state: Floats
    true_values: Floats


@dataclass(frozen=True)
class _AccuracyWithPmus(Accuracy):
    """An accuracy under which the last `pmu_readings` readings are those of PMUs."""

    pmu_readings: int = 0

    def sigmas(self, meters: Meters, true_values: Floats) -> Floats:
        is_from_pmu = np.arange(len(meters)) >= len(meters) - self.pmu_readings
        pmu_sigmas = np.maximum(_PMU_SHARE * np.abs(true_values), _LEAST_PMU_SIGMA)
        return np.where(is_from_pmu, pmu_sigmas, super().sigmas(meters, true_values))


def simulate(name: str, seed: int, scans: int = SCANS) -> tuple[MeteredGrid, list[Sample]]:
    """Return a test system with one placement of its meters, and the first so many scans of one series."""
    system = SYSTEMS[name]
    grid = load_grid(name)
    random = np.random.default_rng([seed, 1])
    lines = np.arange(len(grid.branches))
    scada = meters_of(("vm", range(len(grid.buses))), ("p_flow q_flow", lines, random.integers(2, size=len(lines))))
    pmus = meters_of(("vm va", np.sort(random.choice(len(grid.buses), system.pmu_count, replace=False))))
    meters = scada.followed_by(pmus)
    accuracy = _AccuracyWithPmus(absolute=1e-3, relative=0.02, of_voltage=0.01, pmu_readings=len(pmus))

    # The paper does not say which readings are bad. Only one of the best voltmeters moves static least squares as far
    # as its Table 3 has it.
    voltmeters = np.flatnonzero(meters.type == CODES["vm"])[-(system.pmu_count or len(grid.buses)) :]
    events = _events(grid, system, random.choice(voltmeters, 2, replace=False).tolist())
    simulation = Simulation(seed, accuracy=accuracy, scans=SCANS, fluctuation=0, jitter=0.04, events=events)
    samples = []
    for _, (scan, truth) in zip(range(scans), simulation.run(grid, meters), strict=False):
        true_values = np.nan_to_num(truth.columns("measurements")["estimate"]) * scan.readings.scale
        samples.append(Sample(scan, truth.tables.state, true_values))
    return MeteredGrid(PowerFlow(grid), meters), samples


def _events(grid: Grid, system: TrackedGrid, bad_readings: list[int]) -> tuple[Event, ...]:
    """Return the events that make the second, third and fourth conditions."""
    end_numbers = grid.buses.id[[grid.branches.from_bus, grid.branches.to_bus]]
    ends_of_lines = np.sort(end_numbers, axis=0).T.tolist()
    lines = tuple(ends_of_lines.index(list(ends)) for ends in system.opened_lines)
    is_stepped = np.isin(grid.buses.id[grid.loads.bus], system.stepped_buses)
    loads = tuple(np.flatnonzero(is_stepped).tolist())
    return (
        Event("load-step", 20, loads, system.step_factor),
        Event("gross-error", 40, (bad_readings[0],)),
        Event("zero-reading", 50, (bad_readings[1],)),
        Event("topology", 60, lines),
    )
