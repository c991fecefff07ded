"""Time, memory and accuracy of the methods that serve one purpose each."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from tieline.launcher.session import Session
from tieline_core.compiled import compile_from_now_on
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_sims.bench import Progress
from tieline_sims.bench.cases import load_case, machine, peak_megabytes
from tieline_sims.events import Event
from tieline_sims.figures import Figure, Findings
from tieline_sims.metering import Accuracy
from tieline_sims.simulation import Simulation, voltage_phasors
from tieline_sims.studies import feeder_metering, smart_meters

_SCADA = Accuracy(absolute=1e-3, relative=0.02, of_voltage=0.01)
_SERIES = Simulation(accuracy=_SCADA, scans=40)


@dataclass(frozen=True)
class _Condition:
    """A kind of series on which tracking is compared with static WLS."""

    name: str
    simulation: Simulation
    scored_scans: range
    largest_ratio: float
    """The most that the error of tracking may be, over that of WLS."""


_CONDITIONS = (
    _Condition("loads move 1% a scan", _SERIES, range(_SERIES.scans), 0.8),
    _Condition("loads stray by 4%", replace(_SERIES, fluctuation=0, jitter=0.04), range(_SERIES.scans), 1),
    _Condition("the two scans after a 30% step", replace(_SERIES, events=(Event("load-step", 20),)), range(21, 23), 1),
)


def _seconds_after_the_first(session: Session, scans: list[Measurements]) -> list[float]:
    """Estimate the scans in turn, and return the time of each but the first, which pays for the start."""
    seconds = [session.estimate(scan).seconds for scan in scans]
    return seconds[1:]


def _tracking_speed(quick: bool) -> list[Figure]:
    grid = load_case("case118" if quick else "case1354pegase")
    scans = [scan for scan, _ in Simulation(scans=10 if quick else 60, accuracy=_SCADA).run(grid)]
    with Session(grid, 2, Options("track")) as session:
        seconds = _seconds_after_the_first(session, scans)
        megabytes = max(peak_megabytes(pid) for pid in session.team.pids.values())
    name = f"track, {grid.name} in 2 areas"
    return [
        Figure(f"{name}: scans a second", 10, 1 / float(np.mean(seconds)), "higher"),
        Figure(f"{name}: largest process (MB)", 500, megabytes),
    ]


def _tracking_gain(quick: bool) -> list[Figure]:
    """Return the error of tracking over that of static WLS, on the same scans, for each grid and condition."""
    names = ["case39"] if quick else ["case39", "case118"]
    figures = []
    for name in names:
        grid = load_case(name)
        for condition in _CONDITIONS:
            tracking_error = 0.0
            static_error = 0.0
            for seed in range(2 if quick else 10):
                series = list(replace(condition.simulation, seed=seed).run(grid))
                tracking_error += _mean_error(grid, "track", series, condition.scored_scans)
                static_error += _mean_error(grid, "wls", series, condition.scored_scans)
            label = f"track over wls, {name}, {condition.name}: error"
            figures.append(Figure(label, condition.largest_ratio, tracking_error / static_error))
    return figures


def _mean_error(grid: Grid, method: str, series: list[tuple[Measurements, Result]], scored_scans: range) -> float:
    """Estimate the whole series, and return the mean distance from the true voltages over some of its scans."""
    with Session(grid, 1, Options(method)) as session:
        errors = [voltage_phasors(session.estimate(scan)) - voltage_phasors(truth) for scan, truth in series]
    return np.abs([errors[number] for number in scored_scans]).mean()


def _cone_speed(quick: bool, feeder: Path | None) -> list[Figure]:
    most_milliseconds = {feeder_metering.LOW_REDUNDANCY: 15.0}
    if feeder:
        most_milliseconds[feeder_metering.IEEE_123] = 300.0
    figures = []
    for name, bound in most_milliseconds.items():
        system = feeder_metering.system(name, 0, feeder)
        grid = system.metered.grid
        scans = [system.scan(0, sample) for sample in range(5 if quick else 51)]
        with Session(grid, 1, Options("socp")) as session:
            seconds = _seconds_after_the_first(session, scans)
        figures.append(Figure(f"socp, {grid.name}: ms an estimate", bound, 1000 * float(np.median(seconds))))
    return figures


def _learning_speed(quick: bool) -> list[Figure]:
    """Time the learning of injections, the use of the model on a scan, and the estimate from what it fills in."""
    began = time.perf_counter()
    feeder, models = smart_meters.prepared("acdc33", 0, quick)
    learning_seconds = time.perf_counter() - began

    thin_scans = [feeder.scan(number)[0] for number in range(8 if quick else 100)]
    filled_scans = []
    filling_seconds = []
    for scan in thin_scans:
        began = time.perf_counter()
        filled_scans.append(models.network.fill_in(scan))
        filling_seconds.append(time.perf_counter() - began)
    with Session(feeder.grid, "grid", Options("linear-wlav")) as session:
        seconds = _seconds_after_the_first(session, filled_scans)
    return [
        Figure("learning acdc33: seconds", 120, learning_seconds),
        Figure("applying the model: ms", 2, 1000 * float(np.median(filling_seconds))),
        Figure("linear-wlav, acdc33, three running agents: ms", 40, 1000 * float(np.median(seconds))),
    ]


def methods(quick: bool, feeder: Path | None = None, progress: Progress = iter) -> Findings:
    """Measure tracking, the cone program and learning. `feeder` is IEEE 123's file, and adds that grid."""
    compile_from_now_on()
    figures = []
    for measure in progress([_tracking_speed, _tracking_gain, partial(_cone_speed, feeder=feeder), _learning_speed]):
        figures += measure(quick)
    return Findings("Methods", [f"On {machine()}. Errors are mean distances from the true voltage phasors."], figures)
