"""Liu, Li, Wang, Yu, Ji, Xi and Wu (2022), section IV: feeders with smart meters, SCADA and D-PMUs.

Most of the paper's tables give the mean voltage error of its cone program as the window of PMU samples widens, beside
those of Gauss-Newton baselines. D is the number of samples each side of a scan. Table X is about conforming bad data:
wrong readings that agree with one another, so that they are hard to tell from a true state.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tieline.launcher.session import Session
from tieline.report.plots import Curve, Plot
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.metering import FROM_END, TO_END, meters_at, rows_of_meter
from tieline_sims.simulation import ANGLE, MAGNITUDE, MeteredGrid
from tieline_sims.studies.feeder_metering import (
    HIGH_REDUNDANCY,
    IEEE_123,
    LEAST_GROSS_SIGMAS,
    LEAST_VALUE,
    LOW_REDUNDANCY,
    MOST_GROSS_SIGMAS,
    NO_PMU,
    FeederSystem,
    system,
)
from tieline_sims.studies.settings import Settings

_VOLTAGE_ERROR = "voltage error (%)"

_TABLE_X_SLOTS = {"wls": 0, "linear-wlav": 0, "robust": 0, "socp": 1}
"""The methods that get the conforming errors, each with its D."""


@dataclass(frozen=True)
class _Contender:
    """One row of a table: a method with its D, and the voltage error in percent that the paper gives for it."""

    label: str
    method: str
    slots: int
    published: float | None


@dataclass(frozen=True)
class _PaperTable:
    """One of the paper's tables of voltage errors, which are in percent."""

    name: str
    system: str
    bad_readings: int
    socp_errors: tuple[float, ...]
    """By D."""
    wls_error: float
    wlav_error: float

    def contenders(self) -> list[_Contender]:
        """Return the baselines, and then the cone program at each D."""
        contenders = [
            _Contender("WLS", "wls", 0, self.wls_error),
            _Contender("Gauss-Newton WLAV", "linear-wlav", 0, self.wlav_error),
            _Contender("robust", "robust", 0, None),
        ]
        for slots, error in enumerate(self.socp_errors):
            contenders.append(_Contender(f"socp, D = {slots}", "socp", slots, error))
        return contenders


_TABLES = (
    _PaperTable("IV", NO_PMU, 0, (0.7018,), 0.5767, 0.4804),
    _PaperTable("VI and VII", LOW_REDUNDANCY, 0, (0.0482, 0.0250, 0.0196, 0.0164), 0.1138, 0.0356),
    _PaperTable("VIII", HIGH_REDUNDANCY, 0, (0.0445, 0.0235, 0.0171, 0.0140), 0.0761, 0.0264),
    _PaperTable("IX", HIGH_REDUNDANCY, 1, (0.0467, 0.0240, 0.0175, 0.0143), 0.1819, 0.0284),
    _PaperTable("XI", IEEE_123, 0, (0.0255, 0.0155, 0.0099, 0.0076), 0.0133, 0.0158),
    _PaperTable("XII", IEEE_123, 3, (0.0264, 0.0155, 0.0099, 0.0075), 0.0155, 0.0160),
)


@dataclass(frozen=True)
class _ConformingError:
    """One wrong reading of Table X."""

    meter_type: str
    branch: int
    """The row of the branch."""
    side: int
    sample: int
    """Which of a PMU's samples in the window is wrong."""
    factor: float
    """The paper's wrong value over its true one."""


CONFORMING = {
    1: (
        _ConformingError("i_mag", 4, FROM_END, sample=1, factor=133.6582 / 121.6582),
        _ConformingError("p_flow", 5, TO_END, sample=0, factor=437.6068 / 364.4283),
    ),
    2: (
        _ConformingError("i_mag", 0, FROM_END, sample=2, factor=237.0729 / 197.2925),
        _ConformingError("p_flow", 0, FROM_END, sample=0, factor=1445.9194 / 1219.3742),
    ),
    3: (
        _ConformingError("i_mag", 1, FROM_END, sample=1, factor=161.2107 / 179.4144),
        _ConformingError("i_mag", 17, FROM_END, sample=1, factor=36.1718 / 18.0837),
        _ConformingError("p_flow", 21, FROM_END, sample=0, factor=205.8947 / 313.1989),
    ),
}
"""The cases of Table X, by their numbers."""


def _job(name: str, method: str, slots: int, bad: int, count: int, seed: int, feeder: Path | None) -> Row:
    """Estimate `count` samples of a test system, each with `bad` bad readings. This is one job of the study.

    Returns the means over the samples that converged, and how many did not.
    """
    tested = system(name, slots, feeder)
    grid = tested.metered.grid
    load_meters = MeteredGrid(tested.metered.flow, meters_at("p_inj q_inj", np.unique(grid.loads.bus)))
    scores = []
    with Session(grid, 1, Options(method, uncertainty=False)) as session:
        for sample in range(count):
            result = session.estimate(tested.scan(seed, sample, bad))
            if result.status == "ok":
                scores.append(_scored(result, tested, load_meters))

    row: Row = {_VOLTAGE_ERROR: np.nan}
    if scores:
        for column in scores[0]:
            row[column] = float(np.mean([score[column] for score in scores]))
    row["not converged"] = count - len(scores)
    row["most iterations"] = max((score["iterations"] for score in scores), default=0)
    return row


def _scored(result: Result, tested: FeederSystem, load_meters: MeteredGrid) -> Row:
    """Return the errors and the cost of one estimate. The injections are compared at `load_meters`."""
    is_alive = load_meters.flow.network.part.nodes.alive
    buses = np.flatnonzero(is_alive)
    estimated = result.tables.state[buses]
    true = tested.state[buses]
    true_powers = load_meters.true_values(tested.state)
    power_errors = np.abs(load_meters.true_values(result.tables.state) - true_powers)
    kw_a_phase = 1000 * load_meters.grid.base_mva / 3
    return {
        _VOLTAGE_ERROR: 100 * np.abs(estimated[:, MAGNITUDE] / true[:, MAGNITUDE] - 1).mean(),
        "angle error (degree)": np.degrees(np.abs(estimated[:, ANGLE] - true[:, ANGLE])).mean(),
        "injection error (%)": 100 * (power_errors / np.maximum(np.abs(true_powers), LEAST_VALUE)).mean(),
        "injection error (kW a phase)": kw_a_phase * power_errors.mean(),
        "ms": 1000 * result.seconds,
        "iterations": result.summary["iterations"],
        "cone gap": result.summary.get("cone_gap", np.nan),
    }


def conforming(case: int, method: str, seed: int) -> list[Row]:
    """Estimate one case of Table X, and return a row for each wrong reading, with what the method made of it."""
    slots = _TABLE_X_SLOTS[method]
    tested = system(HIGH_REDUNDANCY, slots)
    factors = np.ones(len(tested.sigmas))
    wrong_rows = []
    for error in CONFORMING[case]:
        samples = rows_of_meter(tested.metered.meters, error.meter_type, error.branch, error.side)
        # Without a window there is one sample only.
        wrong_row = samples[error.sample] if slots else samples[0]
        factors[wrong_row] = error.factor
        wrong_rows.append(wrong_row)
    with Session(tested.metered.grid, 1, Options(method)) as session:
        result = session.estimate(tested.scan(seed, case, factors=factors))
    if not result.has_tables:
        return [{"case": case, "method": method, "status": "failed"}]

    readings = result.columns("measurements")
    true_values = tested.metered.true_values(tested.state) / result.scan.readings.scale
    rows = []
    for wrong_row in wrong_rows:
        row: Row = {"case": case, "method": method, "true": true_values[wrong_row]}
        for column in ("type", "element", "value", "estimate", "status"):
            row[column] = readings[column].tolist()[wrong_row]
        rows.append(row)
    return rows


def study(settings: Settings) -> Findings:
    """Run the study, and return our figures beside the paper's. IEEE 123 is run only if `settings` has its file."""
    samples_33 = 40 if settings.quick else 250
    samples_123 = 10 if settings.quick else 100
    tables = [table for table in _TABLES if settings.feeder or table.system != IEEE_123]
    jobs = {}
    for table in tables:
        count = samples_123 if table.system == IEEE_123 else samples_33
        for contender in table.contenders():
            arguments = (table.system, contender.method, contender.slots, table.bad_readings, count)
            jobs[table, contender] = (*arguments, settings.seed, settings.feeder)
    answers = dict(zip(jobs, settings.run(_job, list(jobs.values())), strict=True))

    if settings.feeder:
        counts = f"{samples_33} samples on IEEE 33, {samples_123} on IEEE 123."
    else:
        counts = f"{samples_33} samples on IEEE 33. IEEE 123 is left out: --feeder adds it."
    notes = [
        counts,
        f"A bad reading is off by {LEAST_GROSS_SIGMAS} to {MOST_GROSS_SIGMAS} sigmas. Gauss-Newton WLAV solves a "
        "linear program at each step; Table V is its column of most iterations.",
    ]
    findings = Findings("Feeders with D-PMUs, by cones (Liu et al. 2022)", notes)
    _add_voltage_errors(findings, tables, answers)
    _add_table_x(findings, settings.seed)
    return findings


def _add_voltage_errors(
    findings: Findings, tables: list[_PaperTable], answers: dict[tuple[_PaperTable, _Contender], Row]
) -> None:
    """Add the tables of voltage errors, with the figures and the plot of the cone program's rows in them."""
    not_converged = 0
    rises = 0
    curves = []
    for table in tables:
        rows: list[Row] = []
        for contender in table.contenders():
            rows.append({"method": contender.label, "published (%)": contender.published} | answers[table, contender])
        findings.tables[f"table {table.name}"] = rows

        socp_rows = rows[-len(table.socp_errors) :]
        errors = [row[_VOLTAGE_ERROR] for row in socp_rows]
        for slots, published in enumerate(table.socp_errors):
            name = f"Table {table.name}, D = {slots}: {_VOLTAGE_ERROR}"
            findings.figures.append(Figure(name, published, errors[slots]))
        not_converged += sum(row["not converged"] for row in socp_rows)
        rises += int(np.count_nonzero(np.diff(errors) >= 0))
        if len(errors) > 1:
            curves.append(Curve(f"Table {table.name}", range(len(errors)), errors))
    findings.figures.append(Figure("socp runs that do not converge", 0, not_converged))
    findings.figures.append(Figure("steps in D that do not lower the error", 0, rises))
    findings.plots.append(Plot("Figs. 5 and 7: voltage error", "D", "%", curves))


def _add_table_x(findings: Findings, seed: int) -> None:
    """Add what each method makes of the conforming errors. The cone program must reject them all."""
    table = []
    for case in CONFORMING:
        by_method = {method: conforming(case, method, seed) for method in _TABLE_X_SLOTS}
        for rows in by_method.values():
            table += rows
        rejected = float(np.mean([row["status"] == "bad" for row in by_method["socp"]]))
        findings.figures.append(
            Figure(f"Table X, case {case}: share of the bad readings rejected", 1, rejected, "higher")
        )
    findings.tables["table X"] = table
