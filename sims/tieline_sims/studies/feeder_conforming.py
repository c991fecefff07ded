"""Table X of Liu et al. (2022): wrong readings that agree with one another, and so look like a true state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline.launcher.session import Session
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.metering import FROM_END, TO_END, rows_of_meter
from tieline_sims.studies.feeder_metering import HIGH_REDUNDANCY, system
from tieline_sims.studies.feeder_tables import CONE_PROGRAMS, ESTIMATORS, IRLS, WLS

_SLOTS = {WLS: 1, IRLS: 0, "robust": 0, **dict.fromkeys(CONE_PROGRAMS, 1)}
"""Each estimator's D. WLS is the non-robust run, and so gets the cone programs' readings."""

_LEFT = "error left (%)"


@dataclass(frozen=True)
class _ConformingError:
    """One wrong reading, with the paper's numbers for it."""

    meter_type: str
    branch: int
    """The row of the branch."""
    side: int
    sample: int
    """Which of a PMU's samples in the window is wrong."""
    true: float
    wrong: float
    estimated: float


CONFORMING = {
    1: (
        _ConformingError("i_mag", 4, FROM_END, 1, true=121.6582, wrong=133.6582, estimated=121.6348),
        _ConformingError("p_flow", 5, TO_END, 0, true=364.4283, wrong=437.6068, estimated=364.2590),
    ),
    2: (
        _ConformingError("i_mag", 0, FROM_END, 2, true=197.2925, wrong=237.0729, estimated=197.2085),
        _ConformingError("p_flow", 0, FROM_END, 0, true=1219.3742, wrong=1445.9194, estimated=1219.3627),
    ),
    3: (
        _ConformingError("i_mag", 1, FROM_END, 1, true=179.4144, wrong=161.2107, estimated=179.2867),
        _ConformingError("i_mag", 17, FROM_END, 1, true=18.0837, wrong=36.1718, estimated=18.0782),
        _ConformingError("p_flow", 21, FROM_END, 0, true=313.1989, wrong=205.8947, estimated=312.2099),
    ),
}
"""The cases, by their numbers."""


def conforming(case: int, estimator: str, seed: int, placement: int = 0, sample: int = 0) -> list[Row]:
    """Estimate one draw of a case, and return a row for each wrong reading, with what the estimator made of it."""
    slots = _SLOTS[estimator]
    tested = system(HIGH_REDUNDANCY, slots, None, placement, seed)
    factors = np.ones(len(tested.sigmas))
    wrong_rows = []
    for error in CONFORMING[case]:
        samples = rows_of_meter(tested.metered.meters, error.meter_type, error.branch, error.side)
        # SCADA's meters come first, and the PMUs' samples last. Without a window there is one sample only.
        of_pmu = samples[-(2 * slots + 1) :]
        wrong_row = of_pmu[error.sample if slots else 0] if error.meter_type == "i_mag" else samples[0]
        factors[wrong_row] = error.wrong / error.true
        wrong_rows.append(wrong_row)
    with Session(tested.metered.grid, 1, ESTIMATORS[estimator]) as session:
        result = session.estimate(tested.scan(seed, sample, factors=factors))
    labels: Row = {"case": case, "estimator": estimator, "placement": placement + 1, "sample": sample + 1}
    if not result.has_tables:
        return [labels | {"status": "failed", _LEFT: np.nan}]

    readings = result.columns("measurements")
    true_values = tested.metered.true_values(tested.state) / result.scan.readings.scale
    rows = []
    for wrong_row in wrong_rows:
        row = labels | {"true": true_values[wrong_row]}
        for column in ("type", "element", "value", "estimate", "status"):
            row[column] = readings[column].tolist()[wrong_row]
        rows.append(row | {_LEFT: 100 * abs(row["estimate"] / row["true"] - 1)})
    return rows


def add_table_x(findings: Findings, placements: int, count: int, seed: int) -> None:
    """Add what each estimator makes of `count` draws of the conforming errors on each placement."""
    findings.tables["table X"] = []
    for case, errors in CONFORMING.items():
        rejected: dict[str, list[float]] = {}
        left: dict[str, list[float]] = {}
        for estimator in _SLOTS:
            for placement in range(placements):
                draws = [conforming(case, estimator, seed, placement, sample) for sample in range(count)]
                findings.tables["table X"] += draws[0]
                is_rejected = [row["status"] == "bad" for rows in draws for row in rows]
                rejected.setdefault(estimator, []).append(float(np.mean(is_rejected)))
                largest = [np.max([row[_LEFT] for row in rows]) for rows in draws]
                left.setdefault(estimator, []).append(float(np.mean(largest)))
        published = round(max(100 * abs(error.estimated / error.true - 1) for error in errors), 4)
        for estimator in CONE_PROGRAMS:
            label = f"Table X, case {case}, {estimator}"
            share = f"{label}: share of the bad readings rejected"
            findings.figures += [
                Figure.of_placements(share, 1, rejected[estimator], "Table X", "higher", rejected[WLS]),
                Figure.of_placements(
                    f"{label}: largest {_LEFT}", published, left[estimator], "Table X", "lower", left[WLS]
                ),
            ]
