"""Sun, Fu and Zhang (2017), section 5: tracking IEEE 39 and 118 under four conditions.

One run is a series of 80 scans, 20 under each condition, which every estimator follows. The estimators have the
paper's names. CSE is the centralised filter. DSE1 and DSE2 are the distributed one, with one sweep and with as many as
the diameter, and DSE3 is DSE2 without its weighting of the readings. DSSE1 and DSSE2 are static baselines.

Each scan is scored by three indices. The prediction error and the filtering error are the sums of the absolute errors
of the forecast and of the estimate, as percentages of the sum of the true state's absolute values. J is the error
left in the estimated readings, over the error that the readings came with.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tieline.launcher.session import Areas, Session
from tieline.report.plots import Curve, Plot
from tieline_core.arrays import Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.model.power_flow import PowerFlow
from tieline_core.results.result import Result
from tieline_core.running.team import InProcessTeam
from tieline_sims.events import Event, opened
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.metering import FROM_END, TO_END, Accuracy, meters_of
from tieline_sims.simulation import ANGLE, MAGNITUDE, MeteredGrid, Simulation
from tieline_sims.studies.settings import Settings
from tieline_sims.studies.tracking_grids import SYSTEMS, TrackedGrid

CONDITIONS = ("normal", "load change", "bad data", "topology error")
"""In the order of the series, which is also that of the paper's Tables 1 to 4."""

_SCANS_PER_CONDITION = 20
_SCANS = len(CONDITIONS) * _SCANS_PER_CONDITION

_PLOTTED_BUS_ROW = 22
"""Bus 23, whose voltage the paper's Fig. 5 follows."""

_JUDGED_ESTIMATORS = ("CSE", "DSE2")
"""These must meet the paper's figures. The others are there for comparison."""

_PMU_SHARE = 0.002
_LEAST_PMU_SIGMA = 1e-4
"""A PMU is good to 0.2% of its value. The least sigma keeps an angle near 0 from being exact."""


class _Score(IntEnum):
    """The columns of a table of scores, which has a row for each scan. A scan without an estimate has NaN."""

    PREDICTION_ERROR = 0
    FILTERING_ERROR = 1
    J = 2
    BUS_MAGNITUDE = 3
    BUS_ANGLE = 4


_INDEX_NAMES = {
    _Score.PREDICTION_ERROR: "prediction error (%)",
    _Score.FILTERING_ERROR: "filtering error (%)",
    _Score.J: "J",
}
_PUBLISHED_INDICES = (_Score.FILTERING_ERROR, _Score.J)


@dataclass(frozen=True)
class _AccuracyWithPmus(Accuracy):
    """An accuracy under which the last `pmu_readings` readings are those of PMUs."""

    pmu_readings: int = 0

    def sigmas(self, meters: Meters, true_values: Floats) -> Floats:
        is_from_pmu = np.arange(len(meters)) >= len(meters) - self.pmu_readings
        pmu_sigmas = np.maximum(_PMU_SHARE * np.abs(true_values), _LEAST_PMU_SIGMA)
        return np.where(is_from_pmu, pmu_sigmas, super().sigmas(meters, true_values))


@dataclass(frozen=True)
class _Estimator:
    areas: Areas
    options: Options


@dataclass(frozen=True)
class _Sample:
    """One scan of the series, with the true state and the true value of each reading in per unit."""

    scan: Measurements
    true_state: Floats
    true_values: Floats


def _estimators(system: TrackedGrid) -> dict[str, _Estimator]:
    areas = system.division
    exact = Options("track", sweeps=system.diameter)
    return {
        "CSE": _Estimator(1, Options("track")),
        "DSE1": _Estimator(areas, exact.changed(sweeps=1)),
        "DSE2": _Estimator(areas, exact),
        "DSE2, printed weights": _Estimator(areas, exact.changed(weighting="printed")),
        "DSE3": _Estimator(areas, exact.changed(weighting="none")),
        "DSSE1": _Estimator(1, Options("wls", uncertainty=False)),
        "DSSE2": _Estimator(areas, Options("consensus", uncertainty=False, sweeps=system.diameter)),
    }


def _events(grid: Grid, system: TrackedGrid) -> tuple[Event, ...]:
    """Return the events that make the second, third and fourth conditions."""
    end_numbers = grid.buses.id[[grid.branches.from_bus, grid.branches.to_bus]]
    ends_of_lines = np.sort(end_numbers, axis=0).T.tolist()
    lines = tuple(ends_of_lines.index(list(ends)) for ends in system.opened_lines)
    is_stepped = np.isin(grid.buses.id[grid.loads.bus], system.stepped_buses)
    loads = tuple(np.flatnonzero(is_stepped).tolist())
    return (
        Event("load-step", 20, loads, system.step_factor),
        Event("gross-error", 40),
        Event("zero-reading", 50),
        Event("topology", 60, lines),
    )


def _simulate(grid: Grid, system: TrackedGrid, seed: int) -> tuple[MeteredGrid, list[_Sample]]:
    """Return the metered grid, and one series of scans of it."""
    lines = range(len(grid.branches))
    scada = meters_of(
        ("vm p_inj q_inj", range(len(grid.buses))),
        ("p_flow q_flow", lines, FROM_END),
        ("p_flow q_flow", lines, TO_END),
    )
    pmus = meters_of(("vm va", system.pmu_rows))
    meters = scada.followed_by(pmus)
    accuracy = _AccuracyWithPmus(absolute=1e-3, relative=0.02, of_voltage=0.01, pmu_readings=len(pmus))
    events = _events(grid, system)
    simulation = Simulation(seed, accuracy=accuracy, scans=_SCANS, fluctuation=0, jitter=0.04, events=events)
    samples = []
    for scan, truth in simulation.run(grid, meters):
        true_values = np.nan_to_num(truth.columns("measurements")["estimate"]) * scan.readings.scale
        samples.append(_Sample(scan, truth.tables.state, true_values))
    return MeteredGrid(PowerFlow(grid), meters), samples


def _score_one_series(name: str, seed: int) -> dict[str, Floats]:
    """Return each estimator's table of scores on one series, and the truth's. This is one job of the study."""
    system = SYSTEMS[name]
    metered, samples = _simulate(load_grid(name), system, seed)
    truth = np.zeros((len(samples), len(_Score)))
    truth[:, _Score.BUS_MAGNITUDE] = [sample.true_state[_PLOTTED_BUS_ROW, MAGNITUDE] for sample in samples]
    truth[:, _Score.BUS_ANGLE] = [sample.true_state[_PLOTTED_BUS_ROW, ANGLE] for sample in samples]
    scores = {"truth": truth}
    for label, estimator in _estimators(system).items():
        scores[label] = _follow(estimator, metered, samples)
    return scores


def _follow(estimator: _Estimator, metered: MeteredGrid, samples: list[_Sample]) -> Floats:
    """Give one estimator the scans in turn, and return its table of scores."""
    table = np.full((len(samples), len(_Score)), np.nan)
    forecast = np.full_like(samples[0].true_state, np.nan)
    with Session(metered.grid, estimator.areas, estimator.options, InProcessTeam) as session:
        for sample, scores in zip(samples, table, strict=True):
            result = session.estimate(sample.scan)
            if not result.has_tables:
                continue
            state = result.tables.state
            measured = sample.scan.values * sample.scan.readings.scale
            estimated = _with_suspects_open(metered, result).true_values(state)
            error_given = np.abs(measured - sample.true_values).sum()
            error_left = np.abs(estimated - sample.true_values).sum()
            scores[_Score.PREDICTION_ERROR] = _percent_error(forecast, sample.true_state)
            scores[_Score.FILTERING_ERROR] = _percent_error(state, sample.true_state)
            scores[_Score.J] = error_left / error_given
            scores[_Score.BUS_MAGNITUDE] = state[_PLOTTED_BUS_ROW, MAGNITUDE]
            scores[_Score.BUS_ANGLE] = state[_PLOTTED_BUS_ROW, ANGLE]
            # A static estimator makes no forecast, so its prediction error stays NaN.
            if len(result.tables.outcome.forecast):
                forecast = result.tables.outcome.forecast.reshape(-1, 2)
    return table


def _percent_error(state: Floats, true_state: Floats) -> float:
    return 100 * np.abs(state - true_state).sum() / np.abs(true_state).sum()


def _with_suspects_open(metered: MeteredGrid, result: Result) -> MeteredGrid:
    """Return the metered grid with those branches open that the estimator has named as wrongly reported."""
    suspects = result.tables.outcome.summary.get("suspect_branches", [])
    rows = tuple(np.flatnonzero(np.isin(metered.grid.branches.id, suspects)).tolist())
    if not rows:
        return metered
    return MeteredGrid(PowerFlow(opened(metered.grid, rows)), metered.meters)


def study(settings: Settings) -> Findings:
    """Run the study, and return our figures beside those of the paper's Tables 1 to 4."""
    count = 1 if settings.quick else 10
    seeds = [1000 * settings.seed + run for run in range(count)]
    jobs = [(name, seed) for name in SYSTEMS for seed in seeds]
    answers = dict(zip(jobs, settings.run(_score_one_series, jobs), strict=True))
    notes = [
        f"{count} run(s) of 80 scans, 20 for each condition. Each bus has V, P and Q, and each branch P and Q at both "
        "ends; every tenth bus of IEEE 118 has a PMU. The areas share one process here; `tieline bench traffic` "
        "runs them over sockets.",
        "With as many iterations as the diameter DSSE1 is least squares on all the readings, and is computed so.",
        "For J, a branch that an estimator names as wrongly reported is taken as open.",
    ]
    findings = Findings("Tracking with forecasts (Sun, Fu and Zhang 2017)", notes)
    for name in SYSTEMS:
        _add_system(findings, name, [answers[name, seed] for seed in seeds])
    return findings


def _add_system(findings: Findings, name: str, runs: list[dict[str, Floats]]) -> None:
    """Add the rows, figures and plots of one test system, from the scores of all its runs."""
    scores = {}
    means = {}
    for estimator in _estimators(SYSTEMS[name]):
        scores[estimator] = np.array([run[estimator] for run in runs])
        means[estimator] = np.ma.masked_invalid(scores[estimator]).mean(axis=0).filled(np.nan)

    for number, condition in enumerate(CONDITIONS):
        span = slice(number * _SCANS_PER_CONDITION, (number + 1) * _SCANS_PER_CONDITION)
        table = findings.tables.setdefault(f"table {number + 1}, {condition}", [])
        for estimator in scores:
            row: Row = {"system": name, "estimator": estimator} | _index_columns(means[estimator][span])
            has_no_estimate = np.isnan(scores[estimator][:, span, _Score.FILTERING_ERROR])
            row["scans without an estimate"] = int(has_no_estimate.sum())
            for index, published in _published(name, estimator, number).items():
                row[f"published {index}"] = published
                if estimator in _JUDGED_ESTIMATORS:
                    label = f"Table {number + 1}, {name}, {estimator}: mean {index}"
                    findings.figures.append(Figure(label, published, row[f"mean {index}"]))
            table.append(row)

    apart = np.abs(scores["DSE2"] - scores["CSE"])[:, :, [_Score.BUS_MAGNITUDE, _Score.BUS_ANGLE]].max()
    findings.figures.append(Figure(f"{name}: DSE2 minus CSE at bus 23 (pu and rad)", 1e-8, apart))
    findings.plots += _plots(name, means, runs[0])


def _index_columns(scores: Floats) -> Row:
    """Return the largest and the mean value over these scans of each index that the estimator has."""
    row = {}
    for column, index in _INDEX_NAMES.items():
        values = np.ma.masked_invalid(scores[:, column])
        if values.count():
            row[f"max {index}"] = float(values.max())
            row[f"mean {index}"] = float(values.mean())
    return row


def _published(name: str, estimator: str, condition: int) -> dict[str, float]:
    """Return the paper's means by the name of the index, if it gives any for this estimator."""
    if estimator not in SYSTEMS[name].published:
        return {}
    means = SYSTEMS[name].published[estimator][condition]
    return {_INDEX_NAMES[index]: mean for index, mean in zip(_PUBLISHED_INDICES, means, strict=True)}


def _plots(name: str, means: dict[str, Floats], first_run: dict[str, Floats]) -> list[Plot]:
    whole = _curves(means, ["CSE", "DSE1", "DSE2", "DSSE1", "DSSE2"], _Score.J, range(_SCANS))
    followed = ["truth", "CSE", "DSE1", "DSE2"]
    magnitudes = _curves(first_run, followed, _Score.BUS_MAGNITUDE, range(_SCANS_PER_CONDITION))
    angles = _curves(first_run, followed, _Score.BUS_ANGLE, range(_SCANS_PER_CONDITION))
    around_load_change = _curves(means, ["DSE2", "DSE3"], _Score.PREDICTION_ERROR, range(10, 40))
    around_bad_data = _curves(means, ["DSE2", "DSE3"], _Score.FILTERING_ERROR, range(30, 60))
    return [
        Plot(f"Fig. 4: J, {name}", "scan", "J", whole, log_y=True),
        Plot(f"Fig. 5: voltage at bus 23, {name}", "scan", "pu", magnitudes),
        Plot(f"Fig. 5: angle at bus 23, {name}", "scan", "rad", angles),
        Plot(f"Fig. 6: prediction error at a load change, {name}", "scan", "%", around_load_change),
        Plot(f"Fig. 7: filtering error with bad data, {name}", "scan", "%", around_bad_data),
    ]


def _curves(scores: dict[str, Floats], estimators: list[str], column: _Score, scans: range) -> list[Curve]:
    numbers = np.array(scans)
    return [Curve(estimator, numbers, scores[estimator][numbers, column]) for estimator in estimators]
