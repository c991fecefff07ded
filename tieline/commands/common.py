"""The arguments that several commands share, their exit statuses, and how they print."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from enum import IntEnum
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from tieline_core.errors import FileError, printable
from tieline_core.methods.table import METHOD_NAMES

_Item = TypeVar("_Item")

GridArgument = Annotated[str, typer.Argument(metavar="GRID", help="A grid file, or the name of a bundled grid.")]
MeasurementsArgument = Annotated[
    Path | None, typer.Argument(metavar="[MEASUREMENTS]", help="CSV, .xlsx or Parquet, unless the grid file has them.")
]
Folder = Annotated[Path, typer.Option("--out", help="The folder to write to.")]
Areas = Annotated[str, typer.Option(help="A count, 'grid' for the file's own areas, or a table of bus,area.")]
Method = Annotated[str, typer.Option(help=f"One of: {', '.join(METHOD_NAMES)}.")]
Variant = Annotated[str | None, typer.Option(help="default, or paper for the scheme that the method's paper gives.")]
Coupling = Annotated[str | None, typer.Option(help="coordinator (the default where the method has it), tree or admm.")]
Pseudo = Annotated[
    float | None, typer.Option(metavar="SHARE", help="Fill in unmetered loads from nominal, with this relative sigma.")
]
Slots = Annotated[int, typer.Option(metavar="D", help="Also use this many PMU samples each side of a scan's time.")]
Injections = Annotated[list[Path] | None, typer.Option(metavar="MODEL", help="From `tieline learn`. Repeatable.")]
ZeroInjection = Annotated[str | None, typer.Option(help="auto, or none to assume nothing of passive buses.")]
ModelErrors = Annotated[str | None, typer.Option(help="correct (for robust and track), report or ignore.")]
Reference = Annotated[str | None, typer.Option(metavar="BUS", help="Take angles from this bus.")]
Uncertainty = Annotated[bool, typer.Option(help="Compute error bars and normalised residuals.")]
Tolerance = Annotated[float | None, typer.Option(help="Stop at a step below this, in pu and rad (default 1e-6).")]
MaxIterations = Annotated[int | None, typer.Option(help="Fail after this many iterations (default 100).")]
Sweeps = Annotated[int | None, typer.Option(help="For track: iterations of the neighbours' message passing.")]
Forgetting = Annotated[
    float | None, typer.Option(help="For track: the forgetting factor of the process noise (default 0.95).")
]
MethodOption = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="Any option of the method, such as passes=3. Repeatable.")
]
Encoding = Annotated[
    str | None, typer.Option(help="The code page of text files that are not Unicode (default cp1252).")
]
Frequency = Annotated[float | None, typer.Option(metavar="HZ", help="For power-grid-model's files (default 50).")]
DateOrder = Annotated[str | None, typer.Option(help="day-first or month-first, for dates such as 03/04/2026.")]
Points = Annotated[Path | None, typer.Option(metavar="MAP", help="What each tag measures. See `tieline points`.")]
ScanPeriod = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Give each reading to the nearest multiple of this period.")
]
GoodQuality = Annotated[
    list[str] | None, typer.Option(metavar="CODE", help="A quality that means good; others then mean bad. Repeatable.")
]
Report = Annotated[bool, typer.Option(help="Write report.html.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the random numbers.")]


class ExitStatus(IntEnum):
    """What a command's exit status means."""

    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    PARTIAL = 3


def protect(given: str | Path, out: Path) -> None:
    """Raise a FileError if writing to `out` would overwrite the input file `given`."""
    if out.exists() and Path(given).exists() and out.samefile(given):
        raise FileError(out, [("", "that is the input file; choose another to write to")])


def say(text: str) -> None:
    """Print a line to standard output, at once. Control characters in it are shown, and not obeyed."""
    print(printable(text), flush=True)


def complain(text: str) -> None:
    """Print a warning or an error to standard error, at once."""
    print(printable(text), file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    """Print each warning to standard error."""
    for warning in warnings:
        complain(f"warning: {warning}")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 area" or "3 areas"."""
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def with_progress(items: Iterable[_Item], what: str, total: int | None = None) -> Iterable[_Item]:
    """Yield the items while a progress bar, labelled `what`, runs on standard error.

    `total` is their number, for items that have no length.
    """
    from rich.console import Console
    from rich.progress import track

    return track(items, description=what, total=total, console=Console(stderr=True))
