"""Our time and memory beside power-grid-model's and pandapower's, on the same readings.

Every answer is checked against the WLS optimum, so that no tool is fast by being wrong.
"""

from __future__ import annotations

import itertools
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np

from tieline.api import Estimator
from tieline_core.arrays import Complexes
from tieline_core.formats.bundled import load_grid
from tieline_core.formats.tables.measurement_file import read_measurement_file, write_measurement_file
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.results.result import Result
from tieline_sims.bench import Progress, peers
from tieline_sims.bench.cases import case_path, load_case, machine, moving_scans
from tieline_sims.bench.timing import DEFAULT, OURS, PGM, TOOLS, WITH_BARS, Timing, Workload, time_tools
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.simulation import Simulation

_WRONG_BEYOND = 1e-3
"""An answer this far from the optimum, in per unit, is wrong. It is as much as a meter's sigma."""

_OPTIMUM_TOLERANCE = 1e-11
"""Far below the tolerance that the tools run with, so that their distance from the optimum is their own."""

_SMALL = Workload("case1354pegase", first_scan=True, areas=1, repeats=9)
_TEN_TIMES_LARGER = Workload("case13659pegase", first_scan=True, areas=1, repeats=5)
_LARGEST = Workload("case_ACTIVSg70k", first_scan=True, areas=1, repeats=2, speed_up=3)

WORKLOADS = (
    Workload("case118", first_scan=False, areas=1, repeats=200, speed_up=1.5),
    Workload("case1354pegase", first_scan=False, areas=1, repeats=60, speed_up=5),
    Workload("case9241pegase", first_scan=False, areas=2, repeats=60, speed_up=10),
    _SMALL,
    Workload("case9241pegase", first_scan=True, areas=1, repeats=9, speed_up=1 / 1.25),
    _TEN_TIMES_LARGER,
    _LARGEST,
)
_QUICK_WORKLOADS = (
    Workload("case118", first_scan=False, areas=1, repeats=20, speed_up=1.5),
    Workload("case118", first_scan=True, areas=1, repeats=3),
)


@dataclass(frozen=True)
class _Score:
    """A tool's time and memory, and the check of its answers."""

    seconds: float
    peak_megabytes: float
    distance: float
    """The largest of any answer from the optimum, in per unit."""
    outcome: str
    """`ok`, `wrong answer`, or how it failed."""


def speed(quick: bool, progress: Progress = iter) -> Findings:
    """Time every tool on every workload. A full run also measures how the cost grows, and some whole jobs."""
    findings = Findings("Speed", [f"Medians on {machine()}. The distance is the largest from the WLS optimum."])
    table = []
    ours = {}
    for workload in progress(_QUICK_WORKLOADS if quick else WORKLOADS):
        scores = _compare(workload)
        table += _rows(workload, scores)
        findings.figures += _figures(workload, scores)
        ours[workload] = scores[OURS]
    findings.tables["speed"] = table
    if not quick:
        findings.figures += _growth_figures(ours)
        findings.figures += _whole_job_figures()
    return findings


def _compare(workload: Workload) -> dict[str, _Score]:
    grid = load_case(workload.case)
    if workload.first_scan:
        scans = moving_scans(grid, 1)
        timed_scans = scans
    else:
        scans = moving_scans(grid, workload.repeats + 1)
        timed_scans = scans[1:]
    optima = _optima(grid, timed_scans)
    timings = time_tools(list(TOOLS), workload, grid, scans)
    return {tool: _checked(timing, grid, optima) for tool, timing in timings.items()}


def _optima(grid: Grid, scans: list[Measurements]) -> list[Complexes]:
    """Return the voltages at the WLS optimum of each scan."""
    optima = []
    with Estimator(grid, scans[0], method="wls", uncertainty=False, tolerance=_OPTIMUM_TOLERANCE) as estimator:
        for scan in scans:
            result = estimator.estimate(scan)
            assert isinstance(result, Result)
            optima.append(peers.phasors(grid, (result.vm, result.va)))
    return optima


def _checked(timing: Timing, grid: Grid, optima: list[Complexes]) -> _Score:
    """Compare each answer with its scan's optimum. Repeats of a first scan all have the same one."""
    if timing.failure is not None:
        return _Score(math.nan, math.nan, math.nan, timing.failure)
    pairs = zip(timing.answers, itertools.cycle(optima))
    distance = max(np.abs(peers.phasors(grid, answer) - optimum).max() for answer, optimum in pairs)
    outcome = "ok" if distance < _WRONG_BEYOND else "wrong answer"
    return _Score(timing.seconds, timing.peak_megabytes, distance, outcome)


def _speed_up(scores: dict[str, _Score], tool: str) -> float:
    """Return how many times as fast as power-grid-model a tool is, or NaN if that gave no right answer."""
    if scores[PGM].outcome != "ok":
        return math.nan
    return scores[PGM].seconds / scores[tool].seconds


def _rows(workload: Workload, scores: dict[str, _Score]) -> list[Row]:
    return [
        {
            "work": workload.name,
            "tool": tool,
            "ms": score.seconds * 1e3,
            "speed_up": _speed_up(scores, tool),
            "peak_mb": score.peak_megabytes,
            "distance_pu": score.distance,
            "outcome": score.outcome,
        }
        for tool, score in scores.items()
    ]


def _figures(workload: Workload, scores: dict[str, _Score]) -> list[Figure]:
    name = workload.name
    figures = [Figure(f"{name}: distance (pu)", 1e-6, scores[OURS].distance)]
    if workload.speed_up is not None:
        figures.append(Figure(f"{name}: times as fast as {PGM}", workload.speed_up, _speed_up(scores, OURS), "higher"))
    if not workload.first_scan:
        figures.append(Figure(f"{name}: robust's time over wls's", 1.5, scores[DEFAULT].seconds / scores[OURS].seconds))
    return figures


def _growth_figures(ours: dict[Workload, _Score]) -> list[Figure]:
    """Return how time and memory grow with a grid ten times as large, and the memory of the largest."""
    small = ours[_SMALL]
    large = ours[_TEN_TIMES_LARGER]
    return [
        Figure("case13659pegase over case1354pegase: time", 15, large.seconds / small.seconds),
        Figure("case13659pegase over case1354pegase: peak memory", 15, large.peak_megabytes / small.peak_megabytes),
        Figure("case_ACTIVSg70k: peak memory (MB)", 3000, ours[_LARGEST].peak_megabytes),
    ]


def _whole_job_figures() -> list[Figure]:
    """Time what a user waits for: a large scan with bad data, a whole command, and the reading of large files."""
    workload = Workload("case9241pegase", first_scan=True, areas=1, repeats=3)
    grid = load_case(workload.case)
    grid_path = case_path(workload.case)
    bad_scan, _ = next(Simulation(bad_share=0.03).run(grid))
    with_bad_data = time_tools([WITH_BARS], workload, grid, [bad_scan])[WITH_BARS]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_measurement_file(folder / "small.csv", moving_scans(load_grid("case118"), 1)[0])
        write_measurement_file(folder / "large.csv", bad_scan)
        command = [sys.executable, "-m", "tieline", "estimate", "case118", "small.csv", "--areas", "3", "--out", "out"]
        command_seconds = _median_seconds(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))
        reading_seconds = _median_seconds(lambda: read_measurement_file(folder / "large.csv", load_grid(grid_path)))
    return [
        Figure("case9241pegase, 3% bad data and error bars: seconds", 5, with_bad_data.seconds),
        Figure("case9241pegase, 3% bad data and error bars: peak memory (MB)", 1000, with_bad_data.peak_megabytes),
        Figure("tieline estimate, case118 in 3 areas: seconds", 2, command_seconds),
        Figure("reading case9241pegase and its readings: seconds", 1, reading_seconds),
    ]


def _median_seconds(job: Callable[[], object], repeats: int = 5) -> float:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - began)
    return median(seconds)
