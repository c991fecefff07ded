"""Liu, Li, Wang, Yu, Ji, Xi and Wu (2022), section IV: feeders with smart meters, SCADA and D-PMUs.

Most of the paper's tables give four indices of its cone program as the window of PMU samples widens, beside those of
two Gauss-Newton baselines. D is the number of samples each side of a scan. WLAV-SOCP is the paper's single relaxed
program, and `socp` is our own scheme. Table X is about conforming bad data (`feeder_conforming`).
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tieline.launcher.session import Session
from tieline.report.plots import Curve, Plot
from tieline_core.results.result import Result
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.metering import meters_at
from tieline_sims.simulation import ANGLE, MAGNITUDE, MeteredGrid
from tieline_sims.studies.feeder_conforming import add_table_x
from tieline_sims.studies.feeder_metering import IEEE_123, LEAST_VALUE, NO_PMU, FeederSystem, system
from tieline_sims.studies.feeder_tables import CONE_PROGRAMS, ESTIMATORS, INDICES, IRLS, TABLES, WLS, PaperTable
from tieline_sims.studies.settings import Settings

_TABLE_V = {25: 75, 50: 11, 100: 0}
"""By limit on the iterations: how many of the paper's 250 runs of WLAV-GN had not converged."""


class _Job(NamedTuple):
    """One estimator on the samples of one of the paper's tables."""

    table: PaperTable
    estimator: str
    slots: int


@dataclass(frozen=True)
class _Run:
    """What one estimator made of the samples of one placement."""

    means: Row
    """Over the samples that have an estimate."""
    statuses: list[str]
    iterations: list[int]


def _run_job(job: _Job, placements: int, count: int, seed: int, feeder: Path | None) -> list[_Run]:
    """Estimate `count` samples of each placement. This is one job of the study."""
    runs = []
    for placement in range(placements):
        tested = system(job.table.system, job.slots, feeder, placement, seed)
        grid = tested.metered.grid
        load_meters = MeteredGrid(tested.metered.flow, meters_at("p_inj q_inj", np.unique(grid.loads.bus)))
        samples = range(placement * count, (placement + 1) * count)
        with Session(grid, 1, ESTIMATORS[job.estimator]) as session:
            results = [session.estimate(tested.scan(seed, sample, job.table.bad_readings)) for sample in samples]
        estimates = [result for result in results if result.has_tables]
        scores = [_scored(result, tested, load_meters) for result in estimates] or [dict.fromkeys(INDICES, np.nan)]
        means = {column: float(np.mean([score[column] for score in scores])) for column in scores[0]}
        runs.append(_Run(means, [one.status for one in results], [one.summary["iterations"] for one in estimates]))
    return runs


def _scored(result: Result, tested: FeederSystem, load_meters: MeteredGrid) -> Row:
    """Return the indices (61) to (64) and the cost of one estimate. The injections are compared at `load_meters`."""
    part = load_meters.flow.network.part
    buses = np.flatnonzero(part.nodes.alive)
    errors = (result.tables.state - tested.state)[: len(part.own)]
    # The paper's (58) sets the angles of the source, and counts the others from there.
    sources = np.flatnonzero(part.nodes.reference)
    origin = np.zeros(part.island_count)
    origin[part.nodes.island[sources]] = errors[sources, ANGLE]
    true_powers = load_meters.true_values(tested.state)
    power_errors = np.abs(load_meters.true_values(result.tables.state) - true_powers)
    kw_a_phase = 1000 * load_meters.grid.base_mva / 3
    indices = (
        100 * np.abs(errors[buses, MAGNITUDE] / tested.state[buses, MAGNITUDE]).mean(),
        np.degrees(np.abs(errors[:, ANGLE] - origin[part.nodes.island])[buses]).mean(),
        100 * (power_errors / np.maximum(np.abs(true_powers), LEAST_VALUE)).mean(),
        kw_a_phase * power_errors.mean(),
    )
    return dict(zip(INDICES, indices, strict=True)) | {
        "angle error on the PMUs' clock (degree)": np.degrees(np.abs(errors[buses, ANGLE])).mean(),
        "ms": 1000 * result.seconds,
        "cone gap": result.summary.get("cone_gap", np.nan),
    }


def _jobs(table: PaperTable) -> list[_Job]:
    """Return the baselines, and both cone programs at each D. With bad data, WLS gets each D too."""
    every_d = range(len(table.socp))
    jobs = [_Job(table, WLS, slots) for slots in (every_d if table.bad_readings else [0])]
    jobs += [_Job(table, IRLS, 0), _Job(table, "robust", 0)]
    return jobs + [_Job(table, estimator, slots) for estimator in CONE_PROGRAMS for slots in every_d]


def study(settings: Settings) -> Findings:
    """Run the study, and return our figures beside the paper's. IEEE 123 is run only if `settings` has its file."""
    placements = 2 if settings.quick else 5
    count_33 = 20 if settings.quick else 50
    count_123 = 2 if settings.quick else 20
    tables = [table for table in TABLES if settings.feeder or table.system != IEEE_123]
    jobs = [job for table in tables for job in _jobs(table)]
    arguments = [
        (job, placements, count_123 if job.table.system == IEEE_123 else count_33, settings.seed, settings.feeder)
        for job in jobs
    ]
    runs = dict(zip(jobs, settings.run(_run_job, arguments), strict=True))

    on_123 = f", and {count_123} on IEEE 123." if settings.feeder else ". IEEE 123 is left out: --feeder adds it."
    notes = [
        f"{placements} placements of the meters, each with {count_33} samples on IEEE 33{on_123}",
        "A bad reading is off by 50% to 100%, a voltage by 15% to 30% and an angle by 5° to 10°. "
        "WLS on the same readings is the "
        "non-robust run. Angles count from the source, and the injections' errors are over the loads.",
    ]
    findings = Findings("Feeders with D-PMUs, by cones (Liu et al. 2022)", notes)
    for table in tables:
        findings.tables[f"table {table.name}"] = [_row(job, runs[job]) for job in _jobs(table)]
        findings.figures += _index_figures(table, runs)
    _add_convergence(findings, runs)
    _add_gain_of_the_window(findings, tables, runs)
    add_table_x(findings, placements, 2 if settings.quick else 10, settings.seed)
    return findings


def _values(runs: list[_Run], index: str) -> list[float]:
    return [run.means.get(index, np.nan) for run in runs]


def _row(job: _Job, runs: list[_Run]) -> Row:
    row: Row = {"estimator": job.estimator, "D": job.slots}
    row |= {column: np.mean(_values(runs, column)) for column in runs[0].means}
    row |= {status: sum(run.statuses.count(status) for run in runs) for status in ("partial", "failed")}
    published = job.table.published(job.estimator, job.slots)
    return row | {f"published {index}": value for index, value in zip(INDICES, published, strict=False)}


def _index_figures(table: PaperTable, runs: dict[_Job, list[_Run]]) -> list[Figure]:
    """Return all four indices of the paper's baselines and of both cone programs."""
    figures = []
    for job in _jobs(table):
        if job.estimator == WLS and table.bad_readings:  # it is the non-robust run, and is not meant to do well
            continue
        for index, published in zip(INDICES, table.published(job.estimator, job.slots), strict=False):
            label = f"{job.estimator}, D = {job.slots}" if job.estimator in CONE_PROGRAMS else job.estimator
            plain = _values(runs[_Job(table, WLS, job.slots)], index) if table.bad_readings else None
            source = f"Table {table.name}"
            values = _values(runs[job], index)
            figures.append(
                Figure.of_placements(f"{source}, {label}: {index}", published, values, source, non_robust=plain)
            )
    return figures


def _add_convergence(findings: Findings, runs: dict[_Job, list[_Run]]) -> None:
    """Add Table V, and how many runs of the cone programs gave no estimate."""
    for estimator in CONE_PROGRAMS:
        failures = sum(run.statuses.count("failed") for job in runs if job.estimator == estimator for run in runs[job])
        findings.figures.append(Figure(f"{estimator}: runs that do not converge", 0, failures, source="section IV-B"))
    (of_irls,) = (runs[job] for job in runs if job.estimator == IRLS and job.table.system == NO_PMU)
    count = sum(len(run.statuses) for run in of_irls)
    for limit, published in _TABLE_V.items():
        converged = sum(iterations <= limit for run in of_irls for iterations in run.iterations)
        name = f"Table V, {IRLS}: runs in 250 that have not converged after {limit} iterations"
        findings.figures.append(Figure(name, published, 250 * (1 - converged / count), source="Table V"))


def _add_gain_of_the_window(findings: Findings, tables: list[PaperTable], runs: dict[_Job, list[_Run]]) -> None:
    """Add whether each further pair of PMU samples lowers the voltage error."""
    curves = []
    for estimator in CONE_PROGRAMS:
        rises = 0
        for table in (table for table in tables if len(table.socp) > 1):
            every_d = range(len(table.socp))
            errors = [float(np.mean(_values(runs[_Job(table, estimator, slots)], INDICES[0]))) for slots in every_d]
            rises += int(np.count_nonzero(~(np.diff(errors) < 0)))
            curves.append(Curve(f"{estimator}, Table {table.name}", every_d, errors))
        name = f"{estimator}: steps in D that do not lower the voltage error"
        findings.figures.append(Figure(name, 0, rises, source="Tables VII to XII"))
    findings.plots.append(Plot("Figs. 5 and 7: voltage error", "D", "%", curves))
