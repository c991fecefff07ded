"""Sun, Fu and Zhang (2017), section 5: tracking IEEE 39 and 118 under four conditions.

One run is a series of 80 scans (`tracking_series`), which every estimator follows. Most have the paper's names. CSE is
its centralised Kalman filter. DSE1 and DSE2 are its distributed one, with one sweep and with as many as the diameter,
and DSE3 is DSE2 without its revised weights and noise. DSSE1 and DSSE2 are static baselines. `track` is our own filter.

Each scan is scored by three indices. The prediction error and the filtering error are the sums of the absolute errors
of the forecast and of the estimate, as percentages of the sum of the true state's absolute values. J is the error
left in the estimated readings, over the error that the readings came with. It is computed on the grid as reported.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tieline.launcher.session import Areas, Session
from tieline.report.plots import Curve, Plot
from tieline_core.arrays import Floats
from tieline_core.methods.options import Options
from tieline_core.running.team import InProcessTeam
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.simulation import ANGLE, MAGNITUDE, MeteredGrid
from tieline_sims.studies.settings import Settings
from tieline_sims.studies.tracking_grids import SYSTEMS, TrackedGrid
from tieline_sims.studies.tracking_series import CONDITIONS, SCANS, SCANS_PER_CONDITION, Sample, simulate

_PLOTTED_BUS_ROW = 22
"""Bus 23, whose voltage the paper's Fig. 5 follows."""

_JUDGED_AS = {"CSE": "CSE", "DSE1": "DSE1", "DSE2": "DSE2", "track": "CSE"}
"""The filters that must meet the paper's figures, each with its row there. Ours is exact, so it has the strictest."""
_STATIC = "DSSE1"
"""Static least squares, which is also the non-robust run."""
_SPOILT_CONDITIONS = ("bad data", "topology error")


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


@dataclass(frozen=True)
class _Estimator:
    areas: Areas
    options: Options


def _estimators(system: TrackedGrid) -> dict[str, _Estimator]:
    """The paper has no zero injections, so no estimator is told of them."""
    areas = system.division
    plain = Options(zero_injection="none", model_errors="ignore", uncertainty=False)
    papers = plain.changed(method="track", variant="paper", coupling="tree")
    return {
        "CSE": _Estimator(1, papers),
        "DSE1": _Estimator(areas, papers.changed(sweeps=1)),
        "DSE2": _Estimator(areas, papers),
        "DSE3": _Estimator(areas, papers.changed(identification=False)),
        _STATIC: _Estimator(1, plain.changed(method="wls")),
        "DSSE2": _Estimator(areas, plain.changed(method="consensus", coupling="admm", sweeps=system.diameter)),
        "track": _Estimator(areas, Options("track", "tree", zero_injection="none")),
    }


def _score_one_series(name: str, seed: int) -> dict[str, Floats]:
    """Return each estimator's table of scores on one series, and the truth's. This is one job of the study."""
    system = SYSTEMS[name]
    metered, samples = simulate(name, seed)
    truth = np.zeros((len(samples), len(_Score)))
    truth[:, _Score.BUS_MAGNITUDE] = [sample.true_state[_PLOTTED_BUS_ROW, MAGNITUDE] for sample in samples]
    truth[:, _Score.BUS_ANGLE] = [sample.true_state[_PLOTTED_BUS_ROW, ANGLE] for sample in samples]
    scores = {"truth": truth}
    for label, estimator in _estimators(system).items():
        scores[label] = _follow(estimator, metered, samples)
    return scores


def _follow(estimator: _Estimator, metered: MeteredGrid, samples: list[Sample]) -> Floats:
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
            estimated = metered.true_values(state)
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


def study(settings: Settings) -> Findings:
    """Run the study, and return our figures beside those of the paper's Tables 1 to 4."""
    count = 1 if settings.quick else 10
    seeds = [1000 * settings.seed + run for run in range(count)]
    jobs = [(name, seed) for name in SYSTEMS for seed in seeds]
    answers = dict(zip(jobs, settings.run(_score_one_series, jobs), strict=True))
    notes = [
        f"{count} run(s) of 80 scans, 20 for each condition, each with its own placement of the meters. Each bus has a "
        "voltmeter, and each branch P and Q at one end. There are no injections. A tenth of the buses of IEEE 118 "
        "have a PMU. The areas share one process here; `tieline bench traffic` runs them over sockets.",
        "With as many iterations as the diameter DSSE1 is least squares on all the readings, and is computed so. It is "
        "the non-robust run.",
    ]
    findings = Findings("Tracking with forecasts (Sun, Fu and Zhang 2017)", notes)
    for name in SYSTEMS:
        runs = [answers[name, seed] for seed in seeds]
        scores = {estimator: np.array([run[estimator] for run in runs]) for estimator in _estimators(SYSTEMS[name])}
        for number in range(len(CONDITIONS)):
            _add_condition(findings, name, number, scores)
        _add_static_comparison(findings, name, scores)
        means = {
            estimator: np.ma.masked_invalid(table).mean(axis=0).filled(np.nan) for estimator, table in scores.items()
        }
        findings.plots += _plots(name, means, runs[0])
    return findings


def _by_run(scores: Floats, condition: int, index: _Score, reduce: Callable[..., Floats] = np.mean) -> list[float]:
    """Return, for each run, an index over the scans of a condition. A scan without an estimate makes it NaN."""
    first = max(condition * SCANS_PER_CONDITION, index == _Score.PREDICTION_ERROR)  # the first scan has no forecast
    return reduce(scores[:, first : (condition + 1) * SCANS_PER_CONDITION, index], axis=1).tolist()


def _add_condition(findings: Findings, name: str, number: int, scores: dict[str, Floats]) -> None:
    """Add the rows and the figures of one of the paper's tables, from the scores by estimator, run and scan."""
    system = SYSTEMS[name]
    table = f"Table {number + 1}"
    for estimator, own in scores.items():
        row: Row = {"system": name, "estimator": estimator}
        for index, words in _INDEX_NAMES.items():
            row[f"max {words}"] = np.mean(_by_run(own, number, index, np.max))
            row[f"mean {words}"] = np.mean(_by_run(own, number, index))
        findings.tables.setdefault(f"{table.lower()}, {CONDITIONS[number]}", []).append(row)

    for estimator, in_paper in _JUDGED_AS.items():
        label = f"{table}, {name}, {estimator}"
        for (index, words), published in zip(_INDEX_NAMES.items(), system.published[in_paper][number], strict=True):
            values = _by_run(scores[estimator], number, index)
            findings.figures.append(Figure.of_placements(f"{label}: mean {words}", published, values, table))
        if CONDITIONS[number] in _SPOILT_CONDITIONS:
            published = system.published_largest[in_paper][_SPOILT_CONDITIONS.index(CONDITIONS[number])]
            values, static = (
                _by_run(scores[one], number, _Score.FILTERING_ERROR, np.max) for one in (estimator, _STATIC)
            )
            largest = f"{label}: largest filtering error (%)"
            findings.figures.append(Figure.of_placements(largest, published, values, table, non_robust=static))


def _add_static_comparison(findings: Findings, name: str, scores: dict[str, Floats]) -> None:
    """Add what each filter gains over static least squares, and how many of the bounds that meets by itself."""
    static = np.array(_by_run(scores[_STATIC], 0, _Score.FILTERING_ERROR))
    published = SYSTEMS[name].published
    for estimator, in_paper in _JUDGED_AS.items():
        ratios = (_by_run(scores[estimator], 0, _Score.FILTERING_ERROR) / static).tolist()
        bound = published[in_paper][0][_Score.FILTERING_ERROR] / SYSTEMS[name].published_static
        label = f"Table 1, {name}, {estimator}: filtering error over that of static least squares"
        findings.figures.append(Figure.of_placements(label, round(bound, 3), ratios, "Table 1"))
    within = [
        np.mean(_by_run(scores[_STATIC], number, index)) <= means[index]
        for by_condition in published.values()
        for number, means in enumerate(by_condition)
        for index in (_Score.FILTERING_ERROR, _Score.J)
    ]
    findings.notes.append(
        f"{name}: static least squares alone is within {sum(within)} of the paper's {len(within)} means of the "
        "filtering error and J. The figures of a filter's error over its error cannot be met in that way."
    )


def _plots(name: str, means: dict[str, Floats], first_run: dict[str, Floats]) -> list[Plot]:
    whole = _curves(means, ["CSE", "DSE1", "DSE2", "DSSE1", "DSSE2", "track"], _Score.J, range(SCANS))
    followed = ["truth", "CSE", "DSE1", "DSE2"]
    magnitudes = _curves(first_run, followed, _Score.BUS_MAGNITUDE, range(SCANS_PER_CONDITION))
    angles = _curves(first_run, followed, _Score.BUS_ANGLE, range(SCANS_PER_CONDITION))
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
