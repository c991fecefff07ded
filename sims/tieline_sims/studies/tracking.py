"""Sun, Fu and Zhang (2017), section 5: tracking IEEE 39 and 118 under four conditions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from tieline.launcher.session import Session
from tieline_core.arrays import Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.grid.division import Division
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import Meters
from tieline_core.methods.options import Options
from tieline_core.model.power_flow import PowerFlow
from tieline_core.results.result import Result
from tieline_core.running.team import InProcessTeam
from tieline_sims.events import Event, opened
from tieline_sims.figures import Curve, Figure, Findings, Plot
from tieline_sims.metering import Accuracy, meters_of
from tieline_sims.simulation import Plant, Simulation
from tieline_sims.studies.settings import Settings

CONDITIONS = ("normal", "load change", "bad data", "topology error")
_SCANS, _INDICES = 20, ("prediction error (%)", "filtering error (%)", "J")


@dataclass(frozen=True)
class System:
    areas: str
    """Each bus's area. The paper's drawings are not to hand: these have its counts and diameters, and no loop."""
    diameter: int
    stepped: tuple[int, ...]
    step: float
    lines: str
    pmus: range
    published: dict[str, tuple[tuple[float, float], ...]]
    """By estimator and condition: the mean filtering error and J."""

    @property
    def division(self) -> Division:
        numbers = np.array([int(digit) - 1 for digit in self.areas])
        return Division(tuple(f"area-{at + 1}" for at in range(numbers.max() + 1)), numbers)


SYSTEMS = {
    "case39": System(
        "332211112111122222444444332333114444333", 2, (2, 5, 18, 23, 29), 0.5, "2-3 5-8 13-14 17-18 23-24", range(0),
        {
            "CSE": ((0.513, 0.467), (0.518, 0.449), (0.537, 0.451), (0.533, 0.459)),
            "DSE1": ((0.865, 0.723), (0.879, 0.731), (0.923, 0.742), (0.954, 0.733)),
            "DSE2": ((0.740, 0.647), (0.752, 0.668), (0.796, 0.670), (0.829, 0.654)),
            "DSSE1": ((1.216, 0.918), (1.213, 0.907), (1.537, 0.951), (1.394, 0.922)),
            "DSSE2": ((1.322, 0.983), (1.314, 0.981), (1.661, 1.030), (1.518, 0.988)),
        },
    ),
    "case118": System(
        "11111111111122211222222222111211424244444424444445555555555"
        "55555445642333446666667777777777777776666668888888888111616", 4,
        (8, 11, 12, 15, 16, 21, 24, 30, 31, 34, 37, 40, 49, 50, 51, 54, 56, 65, 69, 70, 77, 85, 89, 92, 94, 95, 97, 100,
         103, 106), 1.3, "14-15 17-31 37-38 49-51 54-56 69-77 70-71 94-95 92-100 100-104", range(3, 118, 10),
        {
            "CSE": ((0.329, 0.304), (0.331, 0.292), (0.338, 0.298), (0.344, 0.294)),
            "DSE1": ((0.547, 0.445), (0.544, 0.416), (0.553, 0.406), (0.603, 0.411)),
            "DSE2": ((0.486, 0.411), (0.491, 0.384), (0.478, 0.380), (0.507, 0.374)),
            "DSSE1": ((0.694, 0.552), (0.681, 0.547), (0.924, 0.552), (0.843, 0.525)),
            "DSSE2": ((0.776, 0.583), (0.762, 0.575), (1.056, 0.608), (0.937, 0.562)),
        },
    ),
}  # fmt: skip


@dataclass(frozen=True)
class _Accuracy(Accuracy):
    """The last readings are the PMUs', good to 0.2%."""

    pmu_readings: int = 0

    def sigmas(self, meters: Meters, true_values: Floats) -> Floats:
        of_pmu = np.arange(len(meters)) >= len(meters) - self.pmu_readings
        return np.where(of_pmu, np.maximum(0.002 * np.abs(true_values), 1e-4), super().sigmas(meters, true_values))


def _estimators(system: System) -> dict[str, tuple[Any, Options]]:
    areas, exact = system.division, Options("track", sweeps=system.diameter)
    return {
        "CSE": (1, Options("track")), "DSE1": (areas, exact.changed(sweeps=1)), "DSE2": (areas, exact),
        "DSE2, printed weights": (areas, exact.changed(weighting="printed")),
        "DSE3": (areas, exact.changed(weighting="none")), "DSSE1": (1, Options("wls", uncertainty=False)),
        "DSSE2": (areas, Options("consensus", uncertainty=False, sweeps=system.diameter)),
    }  # fmt: skip


def _events(grid: Grid, system: System) -> tuple[Event, ...]:
    ends = np.sort(grid.buses.id[[grid.branches.from_bus, grid.branches.to_bus]], axis=0).T.tolist()
    lines = tuple(ends.index([int(bus) for bus in line.split("-")]) for line in system.lines.split())
    loads = tuple(np.flatnonzero(np.isin(grid.buses.id[grid.loads.bus], system.stepped)).tolist())
    return (
        Event("load-step", 20, loads, system.step), Event("gross-error", 40), Event("zero-reading", 50),
        Event("topology", 60, lines),
    )  # fmt: skip


def _believed(plant: Plant, result: Result) -> Plant:
    """With the branches open that the estimator has named."""
    named = result.tables.outcome.extras["summary"].get("suspect_branches", [])
    rows = tuple(np.flatnonzero(np.isin(plant.grid.branches.id, named)).tolist())
    return Plant(PowerFlow(opened(plant.grid, rows)), plant.meters) if rows else plant


def _job(name: str, seed: int) -> dict[str, Floats]:
    """By estimator and scan: the three indices, and bus 23's magnitude and angle."""
    grid, system = load_grid(name), SYSTEMS[name]
    lines = range(len(grid.branches))
    meters = meters_of(
        ("vm p_inj q_inj", range(len(grid.buses))), ("p_flow q_flow", lines, 0), ("p_flow q_flow", lines, 1),
        ("vm va", system.pmus),
    )  # fmt: skip
    simulation = Simulation(
        seed, accuracy=_Accuracy(1e-3, 0.02, 0.01, 2 * len(system.pmus)), scans=4 * _SCANS, fluctuation=0, jitter=0.04,
        events=_events(grid, system),
    )  # fmt: skip
    series, plant = list(simulation.run(grid, meters)), Plant(PowerFlow(grid), meters)
    states = np.array([truth.tables.state for _, truth in series])
    true_values = [np.nan_to_num(t.columns("measurements")["estimate"]) * scan.readings.scale for scan, t in series]
    rows = {"truth": np.column_stack([np.zeros((len(series), 3)), states[:, 22, ::-1]])}
    for estimator, (areas, options) in _estimators(system).items():
        rows[estimator], forecast = np.full((len(series), 5), np.nan), np.nan * states[0]
        with Session(grid, areas, options, InProcessTeam) as session:
            for at, ((scan, _), true, values) in enumerate(zip(series, states, true_values, strict=True)):
                result = session.estimate(scan)
                if result.has_tables:
                    state, noise = result.tables.state, np.abs(scan.values * scan.readings.scale - values).sum()
                    errors = [100 * np.abs(one - true).sum() / np.abs(true).sum() for one in (forecast, state)]
                    left = np.abs(_believed(plant, result).true_values(state) - values).sum()
                    rows[estimator][at] = [*errors, left / noise, *state[22, ::-1]]
                    forecast = result.tables.outcome.extras.get("forecast", forecast).reshape(-1, 2)
    return rows


def study(settings: Settings) -> Findings:
    count = 1 if settings.quick else 10
    jobs = [(name, 1000 * settings.seed + run) for name in SYSTEMS for run in range(count)]
    answers, scans = settings.run(_job, jobs), np.arange(4 * _SCANS)
    notes = [
        f"{count} run(s) of 80 scans, 20 for each condition. Each bus has V, P and Q, and each branch P and Q at both "
        "ends; every tenth bus of IEEE 118 has a PMU. The areas share one process here; `tieline bench traffic` "
        "runs them over sockets.",
        "With as many iterations as the diameter DSSE1 is least squares on all the readings, and is computed so.",
        "For J, a branch that an estimator names as wrongly reported is taken as open.",
    ]
    findings = Findings("Tracking with forecasts (Sun, Fu and Zhang 2017)", notes)
    for number, (name, system) in enumerate(SYSTEMS.items()):
        own = answers[number * count : (number + 1) * count]
        runs = {estimator: np.array([answer[estimator] for answer in own]) for estimator in _estimators(system)}
        means = {estimator: np.ma.masked_invalid(rows).mean(axis=0).filled(np.nan) for estimator, rows in runs.items()}
        for table, condition in enumerate(CONDITIONS):
            span = slice(table * _SCANS, (table + 1) * _SCANS)
            for estimator, mean in means.items():
                row: dict[str, Any] = {"system": name, "estimator": estimator}
                for index, column in zip(_INDICES, np.ma.masked_invalid(mean[span]).T, strict=False):
                    row |= (
                        {f"max {index}": float(column.max()), f"mean {index}": float(column.mean())}
                        if column.count()
                        else {}
                    )
                row["scans without an estimate"] = int(np.isnan(runs[estimator][:, span, 1]).sum())
                published = system.published[estimator][table] if estimator in system.published else ()
                for index, target in zip(_INDICES[1:], published, strict=False):
                    row[f"published {index}"] = target
                    if estimator in ("CSE", "DSE2"):
                        label = f"Table {table + 1}, {name}, {estimator}: mean {index}"
                        findings.figures.append(Figure(label, target, row[f"mean {index}"]))
                findings.tables.setdefault(f"table {table + 1}, {condition}", []).append(row)
        apart = np.abs(runs["DSE2"] - runs["CSE"])[:, :, 3:].max()
        findings.figures.append(Figure(f"{name}: DSE2 minus CSE at bus 23 (pu and rad)", 1e-8, apart))
        findings.plots += _plots(name, scans, means, own[0])
    return findings


def _plots(name: str, scans: Floats, means: dict[str, Floats], first: dict[str, Floats]) -> list[Plot]:
    def plot(title: str, label: str, column: int, rows: dict[str, Floats], names: str, span: slice) -> Plot:
        curves = [Curve(one, scans[span], rows[one][span, column]) for one in names.split()]
        return Plot(f"{title}, {name}", "scan", label, curves, log_y=label == "J")

    return [
        plot("Fig. 4: J", "J", 2, means, "CSE DSE1 DSE2 DSSE1 DSSE2", slice(None)),
        plot("Fig. 5: voltage at bus 23", "pu", 3, first, "truth CSE DSE1 DSE2", slice(_SCANS)),
        plot("Fig. 5: angle at bus 23", "rad", 4, first, "truth CSE DSE1 DSE2", slice(_SCANS)),
        plot("Fig. 6: prediction error at a load change", "%", 0, means, "DSE2 DSE3", slice(10, 40)),
        plot("Fig. 7: filtering error with bad data", "%", 1, means, "DSE2 DSE3", slice(30, 60)),
    ]
