"""Benchmarks. Each gives ratios and figures from one run.

`BENCHMARKS` is the table that `tieline bench` chooses from. A
benchmark's module is imported only when that benchmark is run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tieline_sims.figures import Findings

Progress = Callable[[Sequence[Any]], Iterable[Any]]
"""Takes the steps of a benchmark and yields them in turn. It may show a bar meanwhile."""

Step = Callable[["Findings"], None]
"""One piece of a benchmark, which adds what it measures to the findings."""


@dataclass(frozen=True)
class BenchmarkSettings:
    """What the user has asked of a benchmark."""

    quick: bool = False
    """Whether to make a small run, for a first look."""
    progress: Progress = iter
    grid: str | None = None
    """For traffic, switching, topology and diagnosis: the one grid to use."""
    area_counts: list[int] | None = None
    """For traffic: the numbers of areas to try."""
    feeder: Path | None = None
    """For methods: IEEE 123's OpenDSS master file, or its folder."""
    defaults_only: bool = False
    """For traffic: whether to leave out the other methods and couplings."""


def _speed(settings: BenchmarkSettings) -> Findings:
    from tieline_sims.bench.speed import speed

    return speed(settings.quick, settings.progress)


def _traffic(settings: BenchmarkSettings) -> Findings:
    from tieline_sims.bench.traffic import traffic

    return traffic(settings)


def _methods(settings: BenchmarkSettings) -> Findings:
    from tieline_sims.bench.methods import methods

    return methods(settings.quick, settings.feeder, settings.progress)


def _switching(settings: BenchmarkSettings) -> Findings:
    from tieline_sims.bench.switching import switching

    return switching(settings.quick, settings.grid, settings.progress)


def _topology(settings: BenchmarkSettings) -> Findings:
    from tieline_sims.bench.topology import topology

    return topology(settings.quick, settings.grid, settings.progress)


def _diagnosis(settings: BenchmarkSettings) -> Findings:
    from tieline_sims.bench.diagnosis import diagnosis

    return diagnosis(settings.quick, settings.grid, settings.progress)


def _endurance(settings: BenchmarkSettings) -> Findings:
    from tieline_sims.bench.endurance import endurance

    return endurance(settings.quick, settings.progress)


BENCHMARKS: dict[str, Callable[[BenchmarkSettings], Findings]] = {
    "speed": _speed,
    "traffic": _traffic,
    "methods": _methods,
    "endurance": _endurance,
    "switching": _switching,
    "topology": _topology,
    "diagnosis": _diagnosis,
}
