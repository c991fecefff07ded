"""Timing several estimators on the same scans.

Each tool lives in a process of its own, so that the peak memory is that tool's and a crash ends no other. The tools
take turns at a share of the repeats, so that a busy spell on the machine slows them all alike.
"""

from __future__ import annotations

import math
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean, median
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from tieline.api import Estimator
from tieline_core.arrays import Bools, Floats
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.results.result import Result
from tieline_sims.bench import peers
from tieline_sims.bench.cases import field_scans, peak_megabytes
from tieline_sims.bench.peers import Voltages


class Ours(NamedTuple):
    """One way to run Tieline."""

    method: str = "robust"
    uncertainty: bool = True
    on_field_scans: bool = False
    in_one_area: bool = False
    """If not, it has the workload's areas."""


ON_FIELD = "tieline, field scans"
DEFAULT = "tieline"
NO_BARS = "tieline, no error bars"
BEST_CASE = "tieline wls, no error bars"
ALONE = " in one area"
OUR_TOOLS = {
    ON_FIELD: Ours(on_field_scans=True),
    DEFAULT: Ours(),
    NO_BARS: Ours(uncertainty=False),
    BEST_CASE: Ours("wls", uncertainty=False),
}
OUR_TOOLS |= {name + ALONE: ours._replace(in_one_area=True) for name, ours in OUR_TOOLS.items()}
PGM = "power-grid-model"
PGM_BATCH = "power-grid-model, one batch on all cores"
PANDAPOWER = "pandapower"

_MOST_TURNS = 10
"""The repeats are shared among this many turns, where there are as many."""

_PANDAPOWER_TURNS = 3
"""pandapower is far slower than the others, so it estimates once in each of the first turns only."""

_PANDAPOWER_BYTES = 12 * 2**30
"""pandapower runs out of memory on large grids. Under this limit it fails, and does not bring the machine down."""

_LONGEST_FAILURE = 110
"""The text of a failure is cut to this many characters, to fit in a table."""


@dataclass(frozen=True)
class Workload:
    """What the tools are timed on."""

    case: str
    first_scan: bool
    """Whether each repeat starts from nothing. If not, it is a running estimator's next scan."""
    areas: int
    """For Tieline. The others have no areas."""
    repeats: int
    speed_ups: dict[str, float] = field(default_factory=dict, hash=False)
    """By tool: how many times as fast as power-grid-model it is to be."""

    @property
    def name(self) -> str:
        """The workload's name in tables and figures."""
        scan = "first" if self.first_scan else "next"
        areas = "1 area" if self.areas == 1 else f"{self.areas} areas"
        return f"{scan} scan, {self.case}, {areas}"


@dataclass(frozen=True)
class Timing:
    """What one tool did on one workload. A tool that failed has NaN for its numbers, and no answers."""

    seconds: float = math.nan
    """The median over the repeats."""
    mean_seconds: float = math.nan
    peak_megabytes: float = math.nan
    """Of its largest process."""
    answers: list[Voltages] = field(default_factory=list)
    kept: list[Bools] = field(default_factory=list)
    """Beside the answers to field scans: the readings that each rests on."""
    failure: str | None = None


class Runner(Protocol):
    """An estimator that has been given a grid and a scan."""

    def first(self) -> Voltages:
        """Estimate the scan from nothing, with all the work of setting up."""

    def next(self, values: Floats) -> Voltages:
        """Estimate new values of the same readings."""

    def close(self) -> None:
        """Free what the estimator holds."""


class _Tieline:
    """Tieline as a `Runner`. It goes through the public class, so that the overhead of that counts."""

    def __init__(self, grid: Grid, scan: Measurements, areas: int, method: str, uncertainty: bool) -> None:
        self._make_estimator = partial(Estimator, grid, scan, areas, method, uncertainty=uncertainty)
        self._scan = scan

    def first(self) -> Voltages:
        self._estimator = self._make_estimator()
        return self.next(self._scan.values)

    def next(self, values: Floats) -> Voltages:
        result = self._estimator.estimate(self._scan.with_values(values))
        assert isinstance(result, Result)
        self._result = result
        return result.vm, result.va

    def close(self) -> None:
        self._estimator.close()

    def kept_readings(self) -> Bools:
        return kept_readings(self._result)

    def area_pids(self) -> list[int]:
        return [area["pid"] for area in self._result.summary["areas"]]


def kept_readings(result: Result) -> Bools:
    """Return, by reading, whether the estimate rests on it."""
    return np.isin(result.columns("measurements")["status"], ("ok", "critical"))


def _make_runner(tool: str, grid: Grid, scan: Measurements, areas: int) -> Runner:
    if tool in (PGM, PGM_BATCH):
        return peers.PowerGridModel(grid, scan)
    if tool == PANDAPOWER:
        if sys.platform == "linux":
            import resource

            resource.setrlimit(resource.RLIMIT_AS, (_PANDAPOWER_BYTES, _PANDAPOWER_BYTES))
        return peers.Pandapower(grid, scan)
    ours = OUR_TOOLS[tool]
    return _Tieline(grid, scan, 1 if ours.in_one_area else areas, ours.method, ours.uncertainty)


class _Trial:
    """One tool at one workload, inside that tool's process."""

    current: ClassVar[_Trial]
    """The trial of this process, which has to last from one call of the parent's to the next."""

    def __init__(self, tool: str, workload: Workload, grid: Grid, scans: list[Measurements]) -> None:
        self._workload = workload
        self._has_field_scans = tool in OUR_TOOLS and OUR_TOOLS[tool].on_field_scans
        self._scans = scans = field_scans(scans) if self._has_field_scans else scans
        self._kept: list[Bools] = []
        self._seconds: list[float] = []
        self._answers: list[Voltages] = []
        self._runner = _make_runner(tool, grid, scans[0], workload.areas)
        self._runner.first()  # This one loads the code, and is not timed.

    def time_one_estimate(self) -> None:
        if self._workload.first_scan:
            began = time.perf_counter()
            answer = self._runner.first()
        else:
            values = self._scans[len(self._answers) + 1].values
            began = time.perf_counter()
            answer = self._runner.next(values)
        self._seconds.append(time.perf_counter() - began)
        self._answers.append(answer)
        if self._has_field_scans and isinstance(self._runner, _Tieline):
            self._kept.append(self._runner.kept_readings())

    def time_batch(self) -> None:
        assert isinstance(self._runner, peers.PowerGridModel)
        began = time.perf_counter()
        self._answers = self._runner.batch([scan.values for scan in self._scans[1:]])
        self._seconds = [(time.perf_counter() - began) / len(self._answers)]

    def finish(self) -> Timing:
        pids = [os.getpid()]
        if isinstance(self._runner, _Tieline):
            pids += self._runner.area_pids()
        peak = max(peak_megabytes(pid) for pid in pids)
        self._runner.close()
        return Timing(median(self._seconds), fmean(self._seconds), peak, self._answers, self._kept)


def _begin_trial(tool: str, workload: Workload, grid: Grid, scans: list[Measurements]) -> None:
    _Trial.current = _Trial(tool, workload, grid, scans)


def _continue_trial(repeats: int) -> None:
    for _ in range(repeats):
        _Trial.current.time_one_estimate()


def _batch_trial() -> None:
    _Trial.current.time_batch()


def _finish_trial() -> Timing:
    return _Trial.current.finish()


class _ToolProcess:
    """The parent's side of a tool's process. After the tool's first failure, nothing more is asked of it."""

    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool
        self._failure: str | None = None

    def call(self, job: Callable[..., Timing | None], *arguments: Any) -> Timing | None:
        """Run a job in the process and wait for its answer, which is None if the tool has failed."""
        if self._failure is not None:
            return None
        try:
            return self._pool.submit(job, *arguments).result()
        except Exception as error:  # A peer may raise anything.
            first_line = str(error).strip().partition("\n")[0]
            self._failure = f"failed: {type(error).__name__}: {first_line}"[:_LONGEST_FAILURE]
            return None

    def finish(self) -> Timing:
        return self.call(_finish_trial) or Timing(failure=self._failure)


def time_tools(tools: list[str], workload: Workload, grid: Grid, scans: list[Measurements]) -> dict[str, Timing]:
    """Time each tool. A workload of first scans needs one scan, and one of next scans one more than its repeats."""
    turns = min(workload.repeats, _MOST_TURNS)
    with ExitStack() as stack:
        processes = {}
        for tool in tools:
            pool = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
            processes[tool] = _ToolProcess(pool)
            processes[tool].call(_begin_trial, tool, workload, grid, scans)
        for turn in range(turns):
            for tool, process in processes.items():
                if tool not in (PANDAPOWER, PGM_BATCH):
                    process.call(_continue_trial, workload.repeats // turns)
                elif tool == PANDAPOWER and turn < _PANDAPOWER_TURNS:
                    process.call(_continue_trial, 1)
                elif tool == PGM_BATCH and turn == turns // 2:
                    process.call(_batch_trial)
        return {tool: process.finish() for tool, process in processes.items()}
