"""Our time and memory beside power-grid-model's and pandapower's, on the same readings.

Every answer is checked against the WLS optimum, so that no tool is fast by being wrong. The peers always get clean
scans: they are timed without any test for bad data, and without error bars.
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
from importlib.metadata import version
from pathlib import Path
from statistics import median

import numpy as np

from tieline.api import Estimator
from tieline_core.arrays import Complexes
from tieline_core.errors import import_extra
from tieline_core.formats.bundled import load_grid
from tieline_core.formats.tables.measurement_file import read_measurement_file, write_measurement_file
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.results.result import Result
from tieline_sims.bench import Progress, peers
from tieline_sims.bench.cases import case_path, field_scans, load_case, machine, moving_scans
from tieline_sims.bench.exactness import exactness_figures, with_only
from tieline_sims.bench.service_speed import service_figures
from tieline_sims.bench.timing import (
    ALONE,
    BEST_CASE,
    DEFAULT,
    NO_BARS,
    ON_FIELD,
    PANDAPOWER,
    PGM,
    PGM_BATCH,
    Timing,
    Workload,
    time_tools,
)
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.simulation import Simulation

_WRONG_BEYOND = 1e-3
"""An answer this far from the optimum, in per unit, is wrong. It is as much as a meter's sigma."""

_OPTIMUM_TOLERANCE = 1e-11
"""Far below the tolerance that the tools run with, so that their distance from the optimum is their own."""

_MANY_BUSES = 3000
"""From so many, two areas are to be no slower than one. pandapower runs out of memory a little above it."""

_SMALL = Workload("case1354pegase", first_scan=True, areas=1, repeats=9)
_TEN_TIMES_LARGER = Workload("case13659pegase", first_scan=True, areas=1, repeats=5)
_MEDIUM = Workload("case6470rte", first_scan=True, areas=1, repeats=5)
_LARGEST = Workload("case_ACTIVSg70k", first_scan=True, areas=1, repeats=2, speed_ups={BEST_CASE: 3})
_MEDIUM_NEXT = Workload(_MEDIUM.case, first_scan=False, areas=1, repeats=30)
_LARGEST_NEXT = Workload(_LARGEST.case, first_scan=False, areas=1, repeats=9)

WORKLOADS = (
    Workload("case118", first_scan=False, areas=1, repeats=200, speed_ups={BEST_CASE: 1.5}),
    Workload("case1354pegase", False, areas=1, repeats=60, speed_ups={ON_FIELD: 1.5, DEFAULT: 3, BEST_CASE: 5}),
    Workload("case3375wp", False, areas=2, repeats=60, speed_ups={BEST_CASE: 7}),
    Workload("case9241pegase", False, areas=2, repeats=60, speed_ups={ON_FIELD: 2, DEFAULT: 5, BEST_CASE: 10}),
    _MEDIUM_NEXT,
    _LARGEST_NEXT,
    _SMALL,
    _MEDIUM,
    Workload("case9241pegase", first_scan=True, areas=1, repeats=9, speed_ups={BEST_CASE: 1 / 1.25}),
    _TEN_TIMES_LARGER,
    _LARGEST,
)
_QUICK_WORKLOADS = (
    Workload("case118", first_scan=False, areas=1, repeats=20, speed_ups={BEST_CASE: 1.5}),
    Workload("case118", first_scan=True, areas=1, repeats=3),
)


@dataclass(frozen=True)
class _Score:
    """A tool's time and memory, and the check of its answers."""

    seconds: float
    mean_seconds: float
    peak_megabytes: float
    distance: float
    """The largest of any answer from the optimum, in per unit."""
    outcome: str
    """`ok`, `wrong answer`, or how it failed."""


def speed(quick: bool, progress: Progress = iter) -> Findings:
    """Time every tool on every workload. A full run also measures how the cost grows, and some whole jobs."""
    import_extra("power_grid_model", "bench", "this benchmark")
    notes = [
        f"On {machine()}, beside {PGM} {version(PGM)}. Speed-ups are of medians. The distance is the largest from the "
        "WLS optimum of the readings that were kept."
    ]
    findings = Findings("Speed", notes, tables={"speed": []})
    scores = {}
    for workload in progress(_QUICK_WORKLOADS if quick else WORKLOADS):
        scores[workload] = _compare(workload)
        findings.tables["speed"] += _rows(workload, scores[workload])
        findings.figures += _figures(workload, scores[workload])
    if not quick:
        findings.figures += _growth_figures(scores)
        findings.figures += _whole_job_figures()
        findings.figures += exactness_figures("case9241pegase", areas=2)
        findings.figures += service_figures("case9241pegase", areas=2)
    return findings


def _tools(workload: Workload, grid: Grid) -> list[str]:
    if workload in (_MEDIUM_NEXT, _LARGEST_NEXT):
        return [ON_FIELD, DEFAULT, PGM]
    tools = [DEFAULT, BEST_CASE, PGM, *([PANDAPOWER] if len(grid.buses) < _MANY_BUSES else [])]
    if workload.first_scan:
        return tools
    alone = [tool + ALONE for tool in (ON_FIELD, DEFAULT, BEST_CASE) if workload.areas > 1]
    return [ON_FIELD, *tools, PGM_BATCH, NO_BARS, *alone]


def _compare(workload: Workload) -> dict[str, _Score]:
    grid = load_case(workload.case)
    scans = moving_scans(grid, 1 if workload.first_scan else workload.repeats + 1)
    timings = time_tools(_tools(workload, grid), workload, grid, scans)
    optima = _optima(grid, scans if workload.first_scan else scans[1:])
    scores = {}
    for tool, timing in timings.items():
        on_kept = [with_only(scan, kept) for scan, kept in zip(field_scans(scans)[1:], timing.kept, strict=False)]
        scores[tool] = _checked(timing, grid, _optima(grid, on_kept) if on_kept else optima)
    return scores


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
        return _Score(math.nan, math.nan, math.nan, math.nan, timing.failure)
    pairs = zip(timing.answers, itertools.cycle(optima))
    distance = max(np.abs(peers.phasors(grid, answer) - optimum).max() for answer, optimum in pairs)
    outcome = "ok" if distance < _WRONG_BEYOND else "wrong answer"
    return _Score(timing.seconds, timing.mean_seconds, timing.peak_megabytes, distance, outcome)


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
            "mean_ms": score.mean_seconds * 1e3,
            "speed_up": _speed_up(scores, tool),
            "peak_mb": score.peak_megabytes,
            "distance_pu": score.distance,
            "outcome": score.outcome,
        }
        for tool, score in scores.items()
    ]


def _figures(workload: Workload, scores: dict[str, _Score]) -> list[Figure]:
    name = workload.name
    checked = [tool for tool in (BEST_CASE, ON_FIELD) if tool in scores]
    figures = [Figure(f"{name}, {tool}: distance (pu)", 1e-6, scores[tool].distance) for tool in checked]
    for tool, least in workload.speed_ups.items():
        figures.append(Figure(f"{name}, {tool}: times as fast as {PGM}", least, _speed_up(scores, tool), "higher"))
    if NO_BARS in scores:
        over_wls = scores[NO_BARS].seconds / scores[BEST_CASE].seconds
        figures.append(Figure(f"{name}: robust's time over wls's, both without error bars", 1.5, over_wls))
    for tool in scores:
        if tool + ALONE in scores:
            over_alone = scores[tool].seconds / scores[tool + ALONE].seconds
            figures.append(Figure(f"{name}, {tool}: time over that in one area", 1, over_alone))
    return figures


def _growth_figures(scores: dict[Workload, dict[str, _Score]]) -> list[Figure]:
    """Return how time and memory grow with a grid ten times as large, and the memory of the largest."""
    figures = [Figure("case_ACTIVSg70k: peak memory (MB)", 3000, scores[_LARGEST][DEFAULT].peak_megabytes)]
    for small, large, tool in (
        (_SMALL, _TEN_TIMES_LARGER, BEST_CASE),
        (_MEDIUM, _LARGEST, DEFAULT),
        (_MEDIUM_NEXT, _LARGEST_NEXT, DEFAULT),
        (_MEDIUM_NEXT, _LARGEST_NEXT, ON_FIELD),
    ):
        name = f"{large.name}, {tool}, over {small.case}"
        of_small = scores[small][tool]
        of_large = scores[large][tool]
        figures.append(Figure(f"{name}: time", 15, of_large.seconds / of_small.seconds))
        figures.append(Figure(f"{name}: peak memory", 15, of_large.peak_megabytes / of_small.peak_megabytes))
    return figures


def _whole_job_figures() -> list[Figure]:
    """Time what a user waits for: a large scan with bad data, a whole command, and the reading of large files."""
    workload = Workload("case9241pegase", first_scan=True, areas=1, repeats=3)
    grid = load_case(workload.case)
    grid_path = case_path(workload.case)
    bad_scan, _ = next(Simulation(bad_share=0.03).run(grid))
    with_bad_data = time_tools([DEFAULT], workload, grid, [bad_scan])[DEFAULT]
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
