"""Kong, Yan, Guo, Xu and Fang (2018), section IV: an AC/DC feeder estimated by ADMM.

Four estimators get the same samples (`vsc_metering`). Three are the paper's: its three stages with plain ADMM between
the AC and the DC area, the same stages by Lagrangian relaxation, and centralised WLS. The fourth is our own `bilinear`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline.launcher.session import Session
from tieline.report.plots import Curve, Plot
from tieline_core.arrays import Floats
from tieline_core.methods.options import Options
from tieline_core.running.team import InProcessTeam
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.simulation import ANGLE, MAGNITUDE
from tieline_sims.studies.settings import Settings
from tieline_sims.studies.vsc_metering import AC_BUSES, DC_BUSES, draw_scan, placed_system

ADMM = "three-stage ADMM"
WLS = "centralised WLS"
RELAXATION = "Lagrangian relaxation"
BILINEAR = "bilinear"

ESTIMATORS = {
    ADMM: Options("bilinear", "admm", variant="paper", uncertainty=False),
    RELAXATION: Options("lagrangian", uncertainty=False),
    WLS: Options("wls", uncertainty=False),
    BILINEAR: Options("bilinear", "admm", uncertainty=False),
}
_PRINTED_PENALTY = 20.0

_BUSES = len(AC_BUSES) + len(DC_BUSES)


class _Published(NamedTuple):
    """An estimator's figures in the paper's Tables 2 and 3, and its largest errors in the text of section IV."""

    mean_errors: tuple[float, float]
    """Of the angles, and of the magnitudes."""
    largest_errors: tuple[float, float] | None
    seconds: float


_PUBLISHED = {
    ADMM: _Published((6.1723e-4, 3.8139e-4), (9.67e-4, 7.82e-4), 1.14),
    RELAXATION: _Published((1.623e-3, 5.7401e-3), (4.83e-3, 1.38e-2), 1.31),
    WLS: _Published((6.3294e-4, 2.0138e-4), None, 4.83),
}
_PUBLISHED[BILINEAR] = _PUBLISHED[ADMM]

_QUANTITIES = {MAGNITUDE: ("voltage error (pu)", _BUSES), ANGLE: ("angle error (rad)", len(AC_BUSES))}
"""By column of a state: the name of its error, and how many of the first buses have it."""


@dataclass(frozen=True)
class _Run:
    """What one estimator made of the samples of one placement."""

    errors: Floats
    """Absolute errors by sample that has an estimate and by bus, of the angle and of the magnitude."""
    statuses: list[str]
    seconds: float
    """The median time of an estimate."""
    rounds: float

    def error(self, column: int, largest: bool = False) -> float:
        """The mean over the samples of their mean error, or of their largest."""
        errors = self.errors[:, : _QUANTITIES[column][1], column]
        return float((errors.max(axis=1) if largest else errors).mean()) if len(errors) else np.nan


def _job(estimator: str, placements: int, count: int, seed: int) -> list[_Run]:
    """Estimate `count` samples of each placement with one of the estimators. This is one job of the study."""
    metered, true_state = placed_system(0, seed)
    runs = []
    with Session(metered.grid, 1 if estimator == WLS else "grid", ESTIMATORS[estimator]) as session:
        for placement in range(placements):
            results = [session.estimate(draw_scan(placement, seed, sample)) for sample in range(count)]
            errors = [np.abs(one.tables.state - true_state)[:_BUSES] for one in results if one.has_tables]
            seconds = float(np.median([one.seconds for one in results]))
            rounds = float(np.median([one.traffic["rounds"] for one in results]))
            runs.append(_Run(np.reshape(errors, (-1, _BUSES, 2)), [one.status for one in results], seconds, rounds))
    return runs


def study(settings: Settings) -> Findings:
    """Run the study, and return our figures beside those of the paper's Tables 2 and 3."""
    placements = 3 if settings.quick else 11
    count = 5 if settings.quick else 20
    answers = settings.run(_job, [(estimator, placements, count, settings.seed) for estimator in ESTIMATORS])
    runs = dict(zip(ESTIMATORS, answers, strict=True))
    notes = [
        f"{count} samples on each of {placements} placements of Table 1's 124 meters: evenly spaced, and then drawn by "
        "lot. All but WLS run in two processes with no coordinator. `bilinear` is our own scheme.",
        "The errors are over all samples that have an estimate, be it marked as partial. The paper's times are from "
        "MATLAB and CPLEX on other hardware.",
    ]
    findings = Findings("AC/DC distribution grids by ADMM (Kong et al. 2018)", notes, tables={"placements": []})
    for estimator, its_runs in runs.items():
        findings.figures += _figures(estimator, its_runs)
        findings.tables["placements"] += [_row(estimator, number, run) for number, run in enumerate(its_runs)]
    ratios = [ours.error(MAGNITUDE) / wls.error(MAGNITUDE) for ours, wls in zip(runs[BILINEAR], runs[WLS], strict=True)]
    findings.figures.append(Figure(f"{BILINEAR}: voltage error over that of WLS, worst placement", 1.3, max(ratios)))
    findings.plots = [_error_plot(runs, column) for column in _QUANTITIES]
    _add_convergence(findings, settings.seed)
    return findings


def _figures(estimator: str, runs: list[_Run]) -> list[Figure]:
    published = _PUBLISHED[estimator]
    figures = []
    for column, (error, _) in _QUANTITIES.items():
        name = f"Table 2, {estimator}: mean {error}"
        means = [run.error(column) for run in runs]
        figures.append(Figure.of_placements(name, published.mean_errors[column], means, "Table 2"))
        if published.largest_errors:
            name = f"{estimator}: a sample's largest {error}"
            largest = [run.error(column, largest=True) for run in runs]
            figures.append(Figure.of_placements(name, published.largest_errors[column], largest, "section IV"))
    seconds = [run.seconds for run in runs]
    figures.append(Figure.of_placements(f"Table 3, {estimator}: seconds", published.seconds, seconds, "Table 3"))
    failures = sum(run.statuses.count("failed") for run in runs)
    return [*figures, Figure(f"{estimator}: samples without an estimate", 0, failures)]


def _row(estimator: str, placement: int, run: _Run) -> Row:
    row: Row = {"estimator": estimator, "placement": placement + 1}
    row |= {f"mean {error}": run.error(column) for column, (error, _) in _QUANTITIES.items()}
    return row | {status: run.statuses.count(status) for status in ("ok", "partial", "failed")} | {"rounds": run.rounds}


def _error_plot(runs: dict[str, list[_Run]], column: int) -> Plot:
    label, bus_count = _QUANTITIES[column]
    curves = []
    for estimator, its_runs in runs.items():
        errors = np.concatenate([run.errors[:, :bus_count, column] for run in its_runs])
        curves.append(Curve(estimator, np.arange(bus_count) + 1, errors.mean(axis=0)))
    return Plot(f"Figs. 6 to 9: mean {label}", "bus (DC from 34)", label, curves)


def _add_convergence(findings: Findings, seed: int) -> None:
    """Add the AC area's residual at each iteration of both stages, for the first sample."""
    iterations = {name: ESTIMATORS[name] for name in (ADMM, RELAXATION)}
    iterations[f"ADMM with the paper's penalty of {_PRINTED_PENALTY:g}"] = ESTIMATORS[ADMM].changed(
        penalty=_PRINTED_PENALTY
    )
    curves = []
    findings.tables["iterations"] = []
    for name, options in iterations.items():
        with Session(placed_system(0, seed)[0].grid, "grid", options, InProcessTeam) as session:
            status = session.estimate(draw_scan(0, seed, 0)).status
            assert isinstance(session.team, InProcessTeam)
            solves = next(iter(session.team.parties.values())).exchange.convergence
        by_stage = dict(zip(("first stage", "last stage"), solves, strict=False))
        findings.tables["iterations"].append(
            {"iteration": name, "status": status} | {stage: len(one) for stage, one in by_stage.items()}
        )
        if name in ESTIMATORS:
            curves += [Curve(f"{name}, {stage}", np.arange(len(one)) + 1, one) for stage, one in by_stage.items()]
    findings.plots.append(Plot("Figs. 10 and 11: convergence", "iteration", "residual", curves, log_y=True))
