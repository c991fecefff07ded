"""The tag map, which says what each tag of a historian or a control system measures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.errors import FileError
from tieline_core.formats.tables.layout import Layout
from tieline_core.formats.tables.measurement_rows import LONGEST_ID, RowCheck
from tieline_core.formats.tables.meter_columns import PLACE_COLUMNS, meters_in
from tieline_core.formats.tables.sigmas import numbers_with_sigmas
from tieline_core.formats.tables.table import LONGEST_QUOTE, Table, csv_text, picked
from tieline_core.grid.labels import Lookup
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements, Readings

MAP_LAYOUT = Layout(
    required=("tag", "type", "element"),
    optional=(
        *("id", "side", "phase", "unit", "source", "quality", "scale", "offset", "note"),
        *("sigma", "sigma_percent", "sigma_floor", *PLACE_COLUMNS),
    ),
    stand_ins={"element": ("bus", "branch", "from_bus")},
)
IGNORE = "ignore"
"""The type of a tag that is left out on purpose, and so without a warning."""

_COPIED = ("unit", "source", "quality")


@dataclass(frozen=True, eq=False)
class TagMap:
    """A checked map for one grid."""

    path: str
    grid: Grid
    readings: Readings
    """What each tag measures. Its id is the tag, unless the map gives another."""
    cells: Mapping[str, Sequence[str]]
    """Beside `readings`: the tag, and the columns that say how it is read. Numbers have a decimal point."""
    scale: Floats
    offset: Floats
    ignored: frozenset[str] = frozenset()
    warnings: tuple[str, ...] = ()

    def find(self, tag: str) -> int:
        """Give a tag's position, or -1. Letter case counts only where two tags differ in nothing else."""
        return self._lookup.find(tag)

    def take(self, chosen: Bools) -> TagMap:
        """Give the map of some tags alone."""
        positions = np.flatnonzero(chosen).tolist()
        cells = {name: picked(column, positions) for name, column in self.cells.items()}
        readings = self.readings.take(chosen)
        return TagMap(self.path, self.grid, readings, cells, self.scale[chosen], self.offset[chosen])

    def columns(self) -> dict[str, Sequence[str]]:
        """Give each tag's cells of a measurement table, but for the value and the time."""
        nothing = np.zeros(len(self.readings))
        untimed = Measurements(self.grid, self.readings, nothing, nothing).columns()
        named = [name for name in ("id", "type", "element", "side", "phase") if name in untimed]
        return {name: [str(cell) for cell in untimed[name].tolist()] for name in named} | dict(self.cells)

    def as_csv(self) -> str:
        """Give the text of a file that is read as this map."""
        columns = {"tag": self.cells["tag"], **self.columns()}
        return csv_text({**columns, "scale": self.scale, "offset": self.offset})

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(np.array(self.cells["tag"], dtype=str), np.zeros(len(self.readings), dtype=int))


def tag_map_from(table: Table, grid: Grid, check: RowCheck | None = None) -> TagMap:
    """Check a table of `MAP_LAYOUT` against the grid, or raise one FileError that names every faulty row.

    A row without a type is one that a draft could not place. It counts as absent.
    """
    types = [name.casefold() for name in table.column("type")]
    ignored = frozenset(tag for tag, name in zip(table.column("tag"), types, strict=True) if name == IGNORE)
    table = table.take([at for at, name in enumerate(types) if name not in ("", IGNORE)])
    if not table.rows and not table.faults:
        raise FileError(table.path, [("", "no tag has a type")])
    readings = meters_in(table, grid)
    for at, cause in (check(readings) if check and not table.faults else {}).items():
        table.fault_at(at, cause)
    tags = table.column("tag")
    ids = [name or tag for name, tag in zip(table.column("id"), tags, strict=True)]
    _note_faulty_names(table, "tag", tags)
    if not table.faults:
        _note_faulty_names(table, "id", ids)

    (scale, offset), sigmas = numbers_with_sigmas(table, ("scale", "offset"))
    table.fault(np.flatnonzero(np.isinf(scale) | (scale == 0)), "the scale {} is not usable", table.column("scale"))
    table.fault(np.flatnonzero(np.isinf(offset)), "the offset {} is not finite", table.column("offset"))
    table.raise_faults()

    cells = {name: table.cells[name] for name in ("tag", *_COPIED) if name in table.cells}
    cells["sigma"] = _texts(sigmas.number, np.where(sigmas.is_percentage, "%", "").tolist())
    if not np.isnan(sigmas.floor).all():
        cells["sigma_floor"] = _texts(sigmas.floor, [""] * len(tags))
    readings = replace(readings, id=np.array(ids, dtype=str))
    scale = np.nan_to_num(scale, nan=1.0)
    return TagMap(table.path, grid, readings, cells, scale, np.nan_to_num(offset), ignored, table.all_warnings())


def _texts(numbers: Floats, endings: list[str]) -> list[str]:
    pairs = zip(numbers.tolist(), endings, strict=True)
    return ["" if np.isnan(number) else f"{number!r}{ending}" for number, ending in pairs]


def _note_faulty_names(table: Table, noun: str, names: Sequence[str]) -> None:
    first_positions: dict[str, int] = {}
    for position, name in enumerate(names):
        first = first_positions.setdefault(name, position)
        if not name:
            table.fault_at(position, f"the {noun} is missing")
        elif first != position:
            table.fault_at(position, f"the {noun} '{name[:LONGEST_QUOTE]}' is also in {table.places([first])}")
        elif noun == "id" and len(name) > LONGEST_ID:
            table.fault_at(position, f"an id has at most {LONGEST_ID} characters; give a shorter one in a column `id`")
