"""Readings from a file or a DataFrame: a measurement table, a historian's export, or power-grid-model's updates."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

from tieline_core.errors import FileError
from tieline_core.formats.tables import quality
from tieline_core.formats.tables.frame import FRAME_NAME, table_from_frame
from tieline_core.formats.tables.layout import Layout
from tieline_core.formats.tables.measurement_rows import RowCheck, TableOptions, measurements_from
from tieline_core.formats.tables.meter_columns import PLACE_COLUMNS
from tieline_core.formats.tables.table import Table, csv_text
from tieline_core.formats.tables.table_file import read_table, table_in
from tieline_core.formats.tables.tag_map import MAP_LAYOUT, TagMap, tag_map_from
from tieline_core.formats.tables.tag_tables import LONG_LAYOUT, WideLayout, made_long, under_map
from tieline_core.formats.text import decode, marked_as_utf8, opened, without_collection, write_atomically
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, IS_SWITCHING
from tieline_core.measurements.readings import OWN_SIGNS, Measurements

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "Path | pd.DataFrame"
_Read = Callable[[Sequence[Layout]], tuple[Table, Layout]]

_REQUIRED = ("type", "element", "value", "sigma")
_OPTIONAL = (
    *("id", "side", "unit", "time", "date", "phase", "source", "sigma_percent", "sigma_floor"),
    *quality.COLUMNS,
    *PLACE_COLUMNS,
)
_STAND_INS = {"element": ("bus", "branch", "from_bus"), "sigma": ("sigma_percent",), "time": ("date",)}

_JSON_START = re.compile(rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*\{[\s\0]*"')
_START_BYTES = 1000
"""JSON shows its brace and first key within so many, even after blank lines in a wide encoding."""


@dataclass(frozen=True, eq=False)
class _UnlistedLayout(Layout):
    """A layout that is taken, but that no message offers."""

    @property
    def in_words(self) -> str:
        return ""


MEASUREMENT_LAYOUT = Layout(_REQUIRED, _OPTIONAL, _STAND_INS)
_SWITCHING = _UnlistedLayout(("type", "element", "value"), _OPTIONAL, _STAND_INS)
_HISTORY = Layout(
    ("type", "element", "value", "time"), tuple(name for name in ("sigma", *_OPTIONAL) if name != "time"), _STAND_INS
)


def read_measurement_file(
    source: TableSource, grid: Grid, options: TableOptions | None = None, points: TagMap | None = None
) -> Measurements:
    """Read a scan or a series of the grid. With `points`, the table may also be a long or a wide one of tags."""
    options = options or TableOptions()
    with without_collection():
        if not isinstance(source, Path):
            return _measurements(partial(table_from_frame, source), FRAME_NAME, grid, options, points)
        with opened(source) as file:
            if _JSON_START.match(file.read(_START_BYTES)):
                return _read_updates(file, source, grid, options)
            read = partial(table_in, file, source, encoding=options.encoding)
            return _measurements(read, str(source), grid, options, points)


def read_tag_map(source: TableSource, grid: Grid, encoding: str | None = None, check: RowCheck | None = None) -> TagMap:
    """Read a tag map of the grid, or raise one FileError that names every faulty row."""
    if isinstance(source, Path):
        table, _ = read_table(source, [MAP_LAYOUT], encoding)
    else:
        table, _ = table_from_frame(source, [MAP_LAYOUT], "the DataFrame of points")
    return tag_map_from(table, grid, check)


def write_measurement_file(path: Path, measurements: Measurements, reader_encoding: str | None = None) -> None:
    """Write readings as CSV that `read_measurement_file` reads back without loss, even under `reader_encoding`."""
    write_atomically(path, marked_as_utf8(csv_text(measurements.columns()), reader_encoding))


def _read_updates(file: IO[bytes], path: Path, grid: Grid, options: TableOptions) -> Measurements:
    from tieline_core.formats.native.grid_json import parse_json
    from tieline_core.formats.power_grid_model.updates import read_updates

    file.seek(0)
    return read_updates(parse_json(decode(file.read(), path, options.encoding), path), path, grid)


def _measurements(read: _Read, name: str, grid: Grid, options: TableOptions, points: TagMap | None) -> Measurements:
    layouts = [_HISTORY] if options.is_history else [MEASUREMENT_LAYOUT, _SWITCHING]
    if points is not None:
        # These come last, since a measurement table has values too, and its ids may pass for tags.
        layouts += [LONG_LAYOUT, WideLayout(points=points)]
    try:
        table, layout = read(layouts)
    except FileError as refusal:
        if points is None and "missing type, element" in refusal.faults[0][1]:
            advice = "if it is a table of tags, give their map with --points; `tieline points` drafts one"
            raise FileError(name, [("", f"{refusal.faults[0][1]}; {advice}")]) from None
        raise
    if points is not None and layout is _SWITCHING and not _has_only_switching(table):
        table, layout = read([LONG_LAYOUT, *layouts])
    if layout is _SWITCHING and not _has_only_switching(table):
        raise FileError(name, [("", f"it needs {MEASUREMENT_LAYOUT.in_words}: missing sigma")])

    scaling = None
    if points is not None and layout not in (MEASUREMENT_LAYOUT, _SWITCHING, _HISTORY):
        long = table if layout is LONG_LAYOUT else made_long(table, points)
        table, scaling = under_map(long, points, expects_all=not (options.is_history or options.skips_faulty_rows))
    if not table.rows and not table.faults:
        raise FileError(name, [("", "there are no readings under the header")])
    given = measurements_from(table, grid, options, scaling)
    if scaling is None or points is None:
        return given
    signs = f"{OWN_SIGNS}; a scale of -1 in {points.path} reverses a tag"
    return replace(given, warnings=(*points.warnings, *given.warnings), sign_convention=signs)


def _has_only_switching(table: Table) -> bool:
    """A table of switching readings alone needs no sigmas."""
    codes = [CODES[name.casefold()] for name in set(table.column("type")) if name.casefold() in CODES]
    return bool(codes) and bool(IS_SWITCHING[codes].all())
