"""tieline bench and tieline study."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tieline.commands import common
from tieline.commands.common import say, with_progress
from tieline_core.errors import InputError

if TYPE_CHECKING:
    from tieline_sims.figures import Findings

BENCHMARK_NAMES = ("speed", "traffic", "methods", "endurance", "switching", "topology", "diagnosis")
STUDY_NAMES = ("lcc-hvdc", "vsc-admm", "tracking", "feeder-socp", "smart-meters")
"""For the help, which every command builds as it starts. An estimate must not import the simulator's package."""

Quick = Annotated[bool, typer.Option("--quick", help="A small run, for a first look.")]
Feeder = Annotated[Path | None, typer.Option(metavar="PATH", help="IEEE 123's OpenDSS master file, or its folder.")]


def bench(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(BENCHMARK_NAMES)}.")],
    out: common.Folder,
    quick: Quick = False,
    grid: Annotated[str | None, typer.Option(help="The one grid to use, where there is a choice.")] = None,
    areas: Annotated[list[int] | None, typer.Option(min=2, help="For traffic: a count to try. Repeatable.")] = None,
    feeder: Feeder = None,
    defaults_only: Annotated[bool, typer.Option("--defaults-only", help="For traffic: no other methods.")] = False,
    report: common.Report = True,
) -> None:
    """Time Tieline beside its peers, count what crosses the wire, or wear out and kill its services."""
    from tieline_sims.bench import BENCHMARKS, BenchmarkSettings

    if name not in BENCHMARKS:
        raise InputError(f"there is no benchmark '{name}'; choose from {', '.join(BENCHMARKS)}")
    _prepare_folder(out)
    progress = partial(with_progress, what="Measuring")
    findings = BENCHMARKS[name](BenchmarkSettings(quick, progress, grid, areas, feeder, defaults_only))
    _present(findings, out, report)


def study(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(STUDY_NAMES)}.")],
    out: common.Folder,
    quick: Quick = False,
    seed: common.Seed = 0,
    workers: Annotated[int, typer.Option(min=1, max=256, help="Local processes for the samples.")] = 1,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster for the samples.")] = None,
    feeder: Feeder = None,
    report: common.Report = True,
) -> None:
    """Repeat a paper's case study, and set our figures beside the published ones."""
    from tieline_sims.studies import STUDIES
    from tieline_sims.studies.settings import Settings, executor_for

    if name not in STUDIES:
        raise InputError(f"there is no study '{name}'; choose from {', '.join(STUDIES)}")

    def progress(answers: Iterable[object], count: int) -> Iterable[object]:
        return with_progress(answers, name, count)

    _prepare_folder(out)
    with executor_for(workers, scheduler) as executor:
        findings = STUDIES[name](Settings(quick, seed, executor, progress, feeder))
    _present(findings, out, report)


def _prepare_folder(out: Path) -> None:
    """Make the folder, and remove an earlier run's figures, so that they cannot pass for this run's if it fails."""
    out.mkdir(parents=True, exist_ok=True)
    for name in ("figures.json", "report.html"):
        (out / name).unlink(missing_ok=True)


def _present(findings: Findings, out: Path, report: bool) -> None:
    """Write the files of the findings, and print each figure beside the one to meet."""
    from tieline.report.findings_report import write_findings

    write_findings(findings, out, report)
    for figure in findings.figures:
        say(figure.as_line())
    say(f"tables and plots in {out}")
