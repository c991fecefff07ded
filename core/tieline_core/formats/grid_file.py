"""The table of grid formats, and reading a grid in whichever of them its file has.

To add a format, give it a folder and a row in `TEXT_FORMATS` or `JSON_FORMATS`. The first row that recognises a file
reads it. A row's reader imports the format's folder only when it is called, so that a run loads one reader alone.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any

from tieline_core.errors import FileError, InputError, listing
from tieline_core.formats.native import GRID_FORMAT
from tieline_core.formats.text import decode, opened, read_bytes, readable, without_collection
from tieline_core.grid.tables import Grid

_HEAD_LENGTH = 100_000
"""A telling line is sought in so many characters from the start: past long comments, but not through a large file."""
_PSSE_START = re.compile(r"""\s*(@!|[01][ \t,]++[0-9.]++([ \t,]+[23][0-9][\s,/]|(.*\n){3} *[0-9]+[ \t,]+['"]))""")
"""A comment. Or the change code and the base power, and then the version or, after the title, a bus and its name."""
_OPENDSS_CIRCUIT = re.compile(r"""^[ \t]*new[ \t]+(object *= *)?["']?circuit\.""", re.IGNORECASE | re.MULTILINE)
_MAT_FILE_START = b"MATLAB "
_HIGHEST_FREQUENCY = 1000
"""In Hz. Aircraft and ships go up to 400."""
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")
"""The second is that of an empty one."""
_UCTE_START = re.compile(r"\s*##[CN]\b")
"""The block of comments, or that of nodes."""
_MATPOWER_STATEMENT = re.compile(r"^\s*(function\b|mpc\.)", re.MULTILINE)


@dataclass(frozen=True)
class GridSource:
    """A decoded file whose format is not yet known."""

    path: Path
    text: str
    encoding: str | None
    """The encoding that the user named, for the further files that this one refers to."""
    frequency: float | None = None
    """The frequency that the user named, in Hz, for a format that gives capacitances and states none."""

    @property
    def suffix(self) -> str:
        """The file name's ending in lower case, with its dot."""
        return self.path.suffix.lower()

    @property
    def head(self) -> str:
        """The start of the text, where a format shows itself."""
        return self.text[:_HEAD_LENGTH]

    @cached_property
    def document(self) -> dict[str, Any]:
        """The text parsed as JSON, or an empty dict if that is no object. Faulty JSON is refused by line."""
        from tieline_core.formats.native.grid_json import parse_json

        document = parse_json(self.text, self.path)
        return document if isinstance(document, dict) else {}


@dataclass(frozen=True)
class GridFormat:
    """One row of the table of formats."""

    name: str
    """As it stands in the message that lists the formats."""
    rank: int
    """Its place in that message, which names the most common formats first."""
    recognises: Callable[[GridSource], bool]
    read: Callable[[GridSource], Grid]
    takes_frequency: bool = False


def _read_psse(source: GridSource) -> Grid:
    from tieline_core.formats.psse.reader import read_psse

    return read_psse(source.text, source.path)


def _read_opendss(source: GridSource) -> Grid:
    from tieline_core.formats.opendss.reader import read_opendss

    return read_opendss(source.text, source.path, source.encoding)


def _read_matpower(source: GridSource) -> Grid:
    from tieline_core.formats.matpower.reader import read_matpower

    return read_matpower(source.text, source.path)


def _read_pandapower(source: GridSource) -> Grid:
    from tieline_core.formats.pandapower.json_file import read_pandapower

    return read_pandapower(source.document, source.path)


def _read_native(source: GridSource) -> Grid:
    from tieline_core.formats.native.grid_json import grid_from_json

    return grid_from_json(source.document, source.path)


def _read_power_grid_model(source: GridSource) -> Grid:
    from tieline_core.formats.power_grid_model.reader import read_pgm

    return read_pgm(source.document, source.path, source.frequency)


def _read_through_powsybl(suffix: str, source: GridSource) -> Grid:
    from tieline_core.formats.cgmes.reader import read_model_text

    return read_model_text(source.text, source.path, suffix)


TEXT_FORMATS = (
    GridFormat(
        name="CGMES or XIIDM",
        rank=4,
        recognises=lambda source: source.head.lstrip().startswith("<"),
        read=partial(_read_through_powsybl, ".xml"),
    ),
    GridFormat(
        name="a UCTE file",
        rank=5,
        recognises=lambda source: source.suffix in (".uct", ".ucte") or bool(_UCTE_START.match(source.head)),
        read=partial(_read_through_powsybl, ".uct"),
    ),
    GridFormat(
        name="a PSS/E RAW file",
        rank=2,
        recognises=lambda source: source.suffix == ".raw" or bool(_PSSE_START.match(source.text)),
        read=_read_psse,
    ),
    GridFormat(
        name="an OpenDSS script",
        rank=3,
        recognises=lambda source: source.suffix == ".dss" or bool(_OPENDSS_CIRCUIT.search(source.head)),
        read=_read_opendss,
    ),
    GridFormat(
        name="a MATPOWER case",
        rank=1,
        recognises=lambda source: source.suffix == ".m" or bool(_MATPOWER_STATEMENT.search(source.head)),
        read=_read_matpower,
    ),
)
"""The formats of files that do not start as JSON does, in the order in which they are tried."""

JSON_FORMATS = (
    GridFormat(
        name="pandapower",
        rank=2,
        recognises=lambda source: source.document.get("_class") == "pandapowerNet",
        read=_read_pandapower,
    ),
    GridFormat(
        name="Tieline",
        rank=1,
        recognises=lambda source: source.document.get("format") == GRID_FORMAT or "buses" in source.document,
        read=_read_native,
    ),
    GridFormat(
        name="power-grid-model",
        rank=3,
        recognises=lambda source: "data" in source.document or "node" in source.document,
        read=_read_power_grid_model,
        takes_frequency=True,
    ),
    GridFormat(
        name="PSS/E (rawx)",
        rank=4,
        recognises=lambda source: "network" in source.document,
        read=partial(_read_through_powsybl, ".rawx"),
    ),
)
"""The formats of files that start with a brace or a bracket, in the order in which they are tried."""


@without_collection()
def read_grid_file(path: Path, encoding: str | None = None, frequency: float | None = None) -> Grid:
    """Read a grid from a file in any known format, or from a folder of CGMES files, or raise FileError.

    `encoding` names the file's code page, and `frequency` is in Hz.
    """
    if frequency is not None and not (isinstance(frequency, Real) and 0 < frequency <= _HIGHEST_FREQUENCY):
        raise InputError(f"the frequency is in Hz, such as 50 or 60, not {frequency!r}")
    grid = _read(path, encoding, frequency)
    grid = replace(grid, warnings=(*grid.warnings, *warnings_of_open_boundary(grid)))
    return replace(grid, name=readable(grid.name)) if not grid.name.isascii() else grid


def warnings_of_open_boundary(grid: Grid) -> list[str]:
    """The warning that a grid's boundary points have no partner, as is so for a file that is read alone."""
    points = sorted(set(grid.buses.boundary.tolist()) - {""})
    if not points:
        return []
    return [f"these boundary points have no partner, so each is an unknown injection: {listing(points)}"]


def _is_folder_or_zip(path: Path) -> bool:
    # Unlike those of Path, these tests do not raise for a folder that may not be read.
    if not os.path.isfile(path):  # noqa: PTH113
        return os.path.isdir(path)  # noqa: PTH112
    with opened(path) as file:
        return file.read(len(_ZIP_STARTS[0])) in _ZIP_STARTS


def _read(path: Path, encoding: str | None, frequency: float | None) -> Grid:
    if _is_folder_or_zip(path):
        from tieline_core.formats.cgmes.reader import read_model_files

        return noting_unused_frequency(read_model_files(path), frequency)
    data = read_bytes(path)
    if data.startswith(_MAT_FILE_START) or path.suffix.lower() == ".mat":
        from tieline_core.formats.matpower.mat_file import read_mat_file

        return noting_unused_frequency(read_mat_file(data, path), frequency)
    # OpenDSS reads past a zero byte, and some published feeders have one.
    text = decode(data, path, encoding, keeps_zeros=path.suffix.lower() == ".dss")
    del data
    source = GridSource(path, text, encoding, frequency)
    grid_format = _format_of(source)
    grid = grid_format.read(source)
    return grid if grid_format.takes_frequency else noting_unused_frequency(grid, frequency)


def noting_unused_frequency(grid: Grid, frequency: float | None) -> Grid:
    """Give a grid whose format needs no frequency, with a warning if the user named one."""
    if frequency is None:
        return grid
    warning = f"the frequency is not used: only power-grid-model's files need one, and {grid.name} is none"
    return replace(grid, warnings=(*grid.warnings, warning))


def _format_of(source: GridSource) -> GridFormat:
    if source.text.lstrip().startswith(("{", "[")):
        return _json_format_of(source)
    for grid_format in TEXT_FORMATS:
        if grid_format.recognises(source):
            return grid_format
    if source.suffix == ".json":
        return _json_format_of(source)  # it fails, but names the line at fault
    cause = f"it is neither {', '.join(_names(TEXT_FORMATS))} nor JSON of {_json_formats_in_words()}"
    raise FileError(source.path, [("", cause)])


def _json_format_of(source: GridSource) -> GridFormat:
    for grid_format in JSON_FORMATS:
        if grid_format.recognises(source):
            return grid_format
    hint = f'Tieline\'s own starts with "format": "{GRID_FORMAT}"'
    raise FileError(source.path, [("", f"this JSON is no grid of {_json_formats_in_words()}: {hint}")])


def _names(formats: Iterable[GridFormat]) -> list[str]:
    ranked = sorted(formats, key=lambda grid_format: grid_format.rank)
    return [grid_format.name for grid_format in ranked]


def _json_formats_in_words() -> str:
    *others, last = _names(JSON_FORMATS)
    return f"{', '.join(others)} or {last}"
