"""The options that several commands share, and how they speak."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from tieline_core.errors import FileError
from tieline_core.methods.table import COUPLINGS

_Item = TypeVar("_Item")

GridArgument = Annotated[str, typer.Argument(metavar="GRID", help="A grid file, or the name of a bundled grid.")]
MeasurementsArgument = Annotated[
    Path | None, typer.Argument(metavar="[MEASUREMENTS]", help="CSV or .xlsx. Not needed if the grid file holds them.")
]
Folder = Annotated[Path, typer.Option("--out", help="The folder to write to.")]
Areas = Annotated[str, typer.Option(help="A count, 'grid' for the file's own areas, or a table of bus,area.")]
Method = Annotated[str, typer.Option(help=f"One of: {', '.join(COUPLINGS)}.")]
Coupling = Annotated[str | None, typer.Option(help="coordinator (the default where the method has it), tree or admm.")]
Uncertainty = Annotated[bool, typer.Option(help="Compute error bars and normalised residuals.")]
Tolerance = Annotated[float | None, typer.Option(help="Stop at a step below this, in pu and rad (default 1e-6).")]
MaxIterations = Annotated[int | None, typer.Option(help="Fail after this many iterations (default 100).")]
ZeroInjection = Annotated[str | None, typer.Option(help="auto, or none to assume nothing of passive buses.")]
Sweeps = Annotated[int | None, typer.Option(help="For track: iterations of the neighbours' message passing.")]
Forgetting = Annotated[float | None, typer.Option(help="For track: of the process noise (default 0.95).")]
Slots = Annotated[int, typer.Option(metavar="D", help="Also use this many PMU samples each side of a scan's time.")]
Injections = Annotated[list[Path] | None, typer.Option(metavar="MODEL", help="From `tieline learn`. Repeatable.")]
Pseudo = Annotated[
    float | None, typer.Option(metavar="SHARE", help="Fill in unmetered loads from nominal, with this relative sigma.")
]
Reference = Annotated[str | None, typer.Option(metavar="BUS", help="Take angles from this bus.")]
Encoding = Annotated[
    str | None, typer.Option(help="The code page of text files that are not Unicode (default cp1252).")
]
DateOrder = Annotated[str | None, typer.Option(help="day-first or month-first, for dates such as 03/04/2026.")]
Report = Annotated[bool, typer.Option(help="Write report.html.")]
Seed = Annotated[int, typer.Option(min=0, help="Of the random numbers.")]


def protect(given: str | Path, out: Path) -> None:
    if out.exists() and Path(given).exists() and out.samefile(given):
        raise FileError(out, [("", "that is the input file; choose another to write to")])


def say(text: str) -> None:
    print(text, flush=True)


def complain(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def with_progress(items: Sequence[_Item] | Iterable[_Item], what: str, total: int | None = None) -> Iterable[_Item]:
    from rich.console import Console
    from rich.progress import track

    return track(items, description=what, total=total, console=Console(stderr=True))
