"""Our time and memory beside power-grid-model's and pandapower's, on the same readings."""

from __future__ import annotations

import itertools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.formats.bundled import load_grid
from tieline_core.formats.tables.measurement_file import read_measurement_file, write_measurement_file
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_sims.bench import peers
from tieline_sims.bench.cases import case_path, load_case, machine, moving_scans, peak_megabytes
from tieline_sims.figures import Figure, Findings
from tieline_sims.simulation import Simulation

OURS, DEFAULT, WITH_BARS = "tieline wls", "tieline robust", "tieline robust, error bars"
PGM, PANDAPOWER = "power-grid-model", "pandapower"
_SETTINGS: dict[str, dict[str, Any]] = {
    OURS: {"method": "wls", "uncertainty": False}, DEFAULT: {"uncertainty": False}, WITH_BARS: {},
}  # fmt: skip
_WRONG_BEYOND = 1e-3
_TURNS = 10
_PANDAPOWER_BYTES = 12 * 2**30


@dataclass(frozen=True)
class Work:
    case: str
    first_scan: bool
    areas: int
    repeats: int
    speed_up: float = 0.0
    """Over power-grid-model, to meet."""

    @property
    def name(self) -> str:
        return f"{'first' if self.first_scan else 'next'} scan, {self.case}, {self.areas} area{'s' * (self.areas > 1)}"


WORKS = (
    Work("case118", False, 1, 200, 1.5),
    Work("case1354pegase", False, 1, 60, 5),
    Work("case9241pegase", False, 2, 60, 10),
    Work("case1354pegase", True, 1, 9),
    Work("case9241pegase", True, 1, 9, 1 / 1.25),
    Work("case13659pegase", True, 1, 5),
    Work("case_ACTIVSg70k", True, 1, 2, 3),
)


class _Ours:
    def __init__(self, make: Callable[[], Any], scan: Measurements) -> None:
        self._make, self._scan = make, scan
        self._estimator: Any = None

    def first(self) -> tuple[Floats, Floats]:
        self._estimator = self._make()
        return self.next(self._scan.values)

    def next(self, values: Floats) -> tuple[Floats, Floats]:
        self.result = self._estimator.estimate(self._scan.with_values(values))
        return self.result.vm, self.result.va

    def close(self) -> None:
        self._estimator.close()


class _Trial:
    """One tool at one work. It lives in a process of its own, so that the peak memory is that tool's."""

    current: ClassVar[_Trial]

    def __init__(self, estimator: Any, tool: str, work: Work, grid: Grid, scans: list[Measurements]) -> None:
        self.work, self.scans, self.is_ours = work, scans, tool in _SETTINGS
        self.seconds: list[float] = []
        self.answers: list[tuple[Floats, Floats]] = []
        if tool == PANDAPOWER and sys.platform == "linux":
            import resource

            resource.setrlimit(resource.RLIMIT_AS, (_PANDAPOWER_BYTES, _PANDAPOWER_BYTES))
        self.runner: Any
        if self.is_ours:
            self.runner = _Ours(lambda: estimator(grid, scans[0], work.areas, **_SETTINGS[tool]), scans[0])
        else:
            self.runner = (peers.PowerGridModel if tool == PGM else peers.Pandapower)(grid, scans[0])
        self.runner.first()

    @classmethod
    def begin(cls, *arguments: Any) -> None:
        cls.current = cls(*arguments)

    @classmethod
    def repeat(cls, times: int) -> None:
        self = cls.current
        for _ in range(times):
            values = None if self.work.first_scan else self.scans[len(self.seconds) + 1].values
            began = time.perf_counter()
            self.answers.append(self.runner.first() if values is None else self.runner.next(values))
            self.seconds.append(time.perf_counter() - began)

    @classmethod
    def finish(cls) -> dict[str, Any]:
        self = cls.current
        areas = self.runner.result.summary["areas"] if self.is_ours else []
        peak = max(map(peak_megabytes, [os.getpid(), *(area["pid"] for area in areas)]))
        self.runner.close()
        return {"seconds": median(self.seconds), "peak": peak, "answers": self.answers}


def _race(
    estimator: Any, work: Work, tools: list[str], grid: Grid, scans: list[Measurements]
) -> dict[str, dict[str, Any]]:
    """The tools take turns, so that a busy spell on the machine slows them all."""
    rows: dict[str, dict[str, Any]] = {}
    with ExitStack() as stack:
        pools = {t: stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))) for t in tools}

        def ask(tool: str, job: Callable[..., Any], *arguments: Any) -> None:
            try:
                if tool not in rows and (row := pools[tool].submit(job, *arguments).result()):
                    rows[tool] = row
            except Exception as error:  # a peer may raise anything
                cause = str(error).strip().partition("\n")[0]
                rows[tool] = {"outcome": f"failed: {type(error).__name__}: {cause}"[:110]}

        for tool in tools:
            ask(tool, _Trial.begin, estimator, tool, work, grid, scans)
        turns = min(work.repeats, _TURNS)
        for turn, tool in itertools.product(range(turns), tools):
            ask(tool, _Trial.repeat, (turn < 3) if tool == PANDAPOWER else work.repeats // turns)
        for tool in tools:
            ask(tool, _Trial.finish)
    return {tool: rows[tool] for tool in tools}


def _compare(estimator: Any, work: Work, tools: list[str]) -> dict[str, dict[str, Any]]:
    grid = load_case(work.case)
    scans = moving_scans(grid, 1 if work.first_scan else work.repeats + 1)
    with estimator(grid, scans[0], method="wls", uncertainty=False, tolerance=1e-11) as exact:
        optima = [peers.phasors(grid, (r.vm, r.va)) for r in map(exact.estimate, scans[not work.first_scan :])]
    rows = _race(estimator, work, tools, grid, scans)
    for row in rows.values():
        if answers := row.pop("answers", None):
            distances = [
                np.abs(peers.phasors(grid, a) - optima[at % len(optima)]).max() for at, a in enumerate(answers)
            ]
            row |= {"distance": max(distances), "outcome": "ok" if max(distances) < _WRONG_BEYOND else "wrong answer"}
    return rows


def speed(estimator: Any, quick: bool, progress: Callable[[list[Work]], Any] = iter) -> Findings:
    """`estimator` is the public class, so that its overhead counts."""
    findings = Findings("Speed", [f"Medians on {machine()}. The distance is the largest from the WLS optimum."])
    table, measured = findings.tables.setdefault("speed", []), {}
    for work in progress([Work("case118", False, 1, 20, 1.5), Work("case118", True, 1, 3)] if quick else list(WORKS)):
        rows = measured[work.name] = _compare(estimator, work, [*_SETTINGS, PGM, PANDAPOWER])
        rival = rows[PGM]["seconds"] if rows[PGM]["outcome"] == "ok" else np.nan
        for tool, row in rows.items():
            seconds = row.get("seconds", np.nan)
            table.append({
                "work": work.name, "tool": tool, "ms": seconds * 1e3, "speed_up": rival / seconds,
                "peak_mb": row.get("peak", np.nan), "distance_pu": row.get("distance", np.nan),
                "outcome": row["outcome"],
            })  # fmt: skip
        ours, default = (rows[tool].get("seconds", np.nan) for tool in (OURS, DEFAULT))
        findings.figures.append(Figure(f"{work.name}: distance (pu)", 1e-6, rows[OURS].get("distance", np.nan)))
        if work.speed_up:
            findings.figures.append(
                Figure(f"{work.name}: times as fast as {PGM}", work.speed_up, rival / ours, "higher")
            )
        if not work.first_scan:
            findings.figures.append(Figure(f"{work.name}: robust's time over wls's", 1.5, default / ours))
    if not quick:
        small, large, largest = (measured[WORKS[at].name][OURS] for at in (3, 5, 6))
        findings.figures += [
            Figure("case13659pegase over case1354pegase: time", 15, large["seconds"] / small["seconds"]),
            Figure("case13659pegase over case1354pegase: peak memory", 15, large["peak"] / small["peak"]),
            Figure("case_ACTIVSg70k: peak memory (MB)", 3000, largest["peak"]),
            *_whole_jobs(estimator),
        ]
    return findings


def _timed(job: Callable[[], Any], repeats: int = 5) -> float:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - began)
    return median(seconds)


def _whole_jobs(estimator: Any) -> list[Figure]:
    large, path = load_case("case9241pegase"), case_path("case9241pegase")
    spoilt = next(Simulation(bad_share=0.03).run(large))[0]
    cleaning = _race(estimator, Work("", True, 1, 3), [WITH_BARS], large, [spoilt])[WITH_BARS]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_measurement_file(folder / "small.csv", moving_scans(load_grid("case118"), 1)[0])
        write_measurement_file(folder / "large.csv", spoilt)
        command = [sys.executable, "-m", "tieline", "estimate", "case118", "small.csv", "--areas", "3", "--out", "out"]
        whole = _timed(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))
        reading = _timed(lambda: read_measurement_file(folder / "large.csv", load_grid(path)))
    return [
        Figure("case9241pegase, 3% bad data and error bars: seconds", 5, cleaning["seconds"]),
        Figure("case9241pegase, 3% bad data and error bars: peak memory (MB)", 1000, cleaning["peak"]),
        Figure("tieline estimate, case118 in 3 areas: seconds", 2, whole),
        Figure("reading case9241pegase and its readings: seconds", 1, reading),
    ]
