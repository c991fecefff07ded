"""A historian's export, and the measurement table that it stands for under a tag map.

A long table has a row for each reading: its time, tag and value. A wide one has a row for each time and a column for
each tag. It is first made long, and the map then fills in the other columns, so that both go through the checks of a
measurement table.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tieline_core.errors import FileError, listing
from tieline_core.formats.tables import quality
from tieline_core.formats.tables.cells import is_number
from tieline_core.formats.tables.kinds import is_a_unit, unit_code
from tieline_core.formats.tables.layout import Layout, column_name, heading_of
from tieline_core.formats.tables.measurement_rows import Scaling
from tieline_core.formats.tables.table import LONGEST_QUOTE, MOST_ROWS, SpareColumn, Table, picked
from tieline_core.formats.tables.tag_map import TagMap
from tieline_core.measurements.meters import TYPES

LONG_LAYOUT = Layout(("tag", "value"), ("time", "date", "unit", *quality.COLUMNS))

_OF_A_TAG = re.compile(r"(?P<tag>.+?)[\s._:/|(\[-]+(?P<part>value|quality|qual|status|flags?)[)\]]?", re.IGNORECASE)
"""A wide table may have a pair of columns for each tag, such as `T1.Value` and `T1.Quality`."""


@dataclass(frozen=True, eq=False)
class WideLayout(Layout):
    """A column of times, which may lack a heading, and a column for each tag."""

    required: tuple[str, ...] = ("time",)
    optional: tuple[str, ...] = ("date", *quality.COLUMNS)
    points: TagMap | None = None
    """With a map, a header must have one of its tags."""

    @property
    def in_words(self) -> str:
        """What a message says that such a header has."""
        return "time and a column for each tag" + (f" of {self.points.path}" if self.points else "")

    def positions(self, headings: Sequence[str]) -> dict[str, int]:
        """Say where the times and the rows' quality stand. A tag's name never counts as theirs."""
        found = super().positions(["" if self._is_tag(heading) else heading for heading in headings])
        if not found.keys() & {"time", "date"} and headings and not column_name(headings[0]):
            found["time"] = 0
        return found

    def lacking(self, headings: Sequence[str]) -> list[str]:
        """Give what these headings lack of such a header."""
        found = self.positions(headings)
        others = [heading for at, heading in enumerate(headings) if at not in found.values() and column_name(heading)]
        has_tags = any(map(self._is_tag, others)) if self.points else any(not is_number(one) for one in others)
        has_times = bool(found.keys() & {"time", "date"})
        return [name for name, is_there in (("time", has_times), ("tags", has_tags)) if not is_there]

    def require_size(self, headings: Sequence[str], row_count: int, path: object) -> None:
        """Raise FileError if the table has more cells for readings than a long one may have rows."""
        if row_count * (len(headings) - 1) > MOST_ROWS:
            raise FileError(path, [("", f"its rows times its tags are more than the limit of {MOST_ROWS:,} readings")])

    def _is_tag(self, heading: str) -> bool:
        if self.points is None:
            return False
        heading = heading_of(heading)
        part = _OF_A_TAG.fullmatch(heading)
        return self.points.find(heading) >= 0 or (part is not None and self.points.find(part["tag"]) >= 0)


def made_long(wide: Table, points: TagMap | None) -> Table:
    """Give a long table with a row for each cell of a wide one that is not empty."""
    values, qualities = _columns_by_tag(wide, points)
    has_units = _has_row_of_units(wide, [column.cells for _, column in values])
    filled = np.array([[bool(cell) for cell in column.cells] for _, column in values], dtype=bool)
    filled = filled.reshape(len(values), len(wide.rows))
    filled[:, : int(has_units)] = False
    rows, numbers = (positions.tolist() for positions in np.nonzero(filled.T))
    places = list(zip(rows, numbers, strict=True))

    long = replace(wide.take(rows), spare=[])
    long.cells["tag"] = picked([tag for tag, _ in values], numbers)
    long.cells["value"] = [values[number][1].cells[row] for row, number in places]
    if all(column.is_numeric for _, column in values):
        long.numeric |= {"value"}
    if has_units:
        long.cells["unit"] = picked([column.cells[0].strip("[]()") for _, column in values], numbers)
    if qualities:
        good = [""] * len(wide.rows)
        by_number = [qualities.get(tag.casefold(), good) for tag, _ in values]
        long.cells[quality.OF_ONE_TAG] = [by_number[number][row] for row, number in places]
    return long


def _columns_by_tag(
    wide: Table, points: TagMap | None
) -> tuple[list[tuple[str, SpareColumn]], dict[str, Sequence[str]]]:
    """Give the columns of values with their tags, and the tags' columns of quality."""
    parts = {}
    for column in wide.spare:
        is_mapped = points is not None and points.find(column.heading) >= 0
        parts[column.heading] = None if is_mapped else _OF_A_TAG.fullmatch(column.heading)
    tags = {
        heading: part["tag"] if part and part["part"].casefold() == "value" else heading
        for heading, part in parts.items()
    }
    known = {tag.casefold() for tag in tags.values()}
    values = []
    qualities = {}
    for column in wide.spare:
        part = parts[column.heading]
        if part and tags[column.heading] == column.heading and part["tag"].casefold() in known:
            qualities[part["tag"].casefold()] = column.cells
        else:
            values.append((tags[column.heading], column))
    return values, qualities


def _has_row_of_units(wide: Table, columns: list[Sequence[str]]) -> bool:
    """Say whether the first row has no digit, in its time or elsewhere."""
    first_row = [column[0] for column in (wide.column("time"), wide.column("date"), *columns) if column]
    return len(wide.rows) > 1 and not re.search("[0-9]", "".join(first_row))


def under_map(long: Table, points: TagMap, expects_all: bool) -> tuple[Table, Scaling]:
    """Give the measurement table that a long table stands for. `expects_all` warns of tags that have no reading."""
    tags = long.column("tag")
    found = {tag: points.find(tag) for tag in dict.fromkeys(tags)}
    unknown = [f"'{tag[:LONGEST_QUOTE]}'" for tag, row in found.items() if row < 0 and tag not in points.ignored]
    if found and max(found.values()) < 0 and unknown:
        raise FileError(long.path, [("", f"none of its tags is placed in {points.path}: {listing(unknown)}")])
    if unknown:
        long.warnings.append(f"not placed in {points.path}, so left out: tag {listing(unknown)}")
    unread = sorted(set(range(len(points.readings))) - set(found.values()))
    if unread and expects_all:
        long.warnings.append(f"it has no reading of tag {listing(picked(points.cells['tag'], unread))}")

    table = long.take(_without_repeats(long, [at for at, tag in enumerate(tags) if found[tag] >= 0]))
    table.tags = table.cells.pop("tag")
    rows = [found[tag] for tag in table.tags]
    exported_units = table.cells.pop("unit", None)
    for name, column in points.columns().items():
        # The map's own quality takes a tag out of use, whatever the export says.
        if name == "quality":
            pairs = zip(picked(column, rows), table.column(name), strict=True)
            table.cells[name] = [
                exported if quality.says_good(own) or own.casefold() in ("1", "true") else "bad"
                for own, exported in pairs
            ]
        elif name != "tag":
            table.cells[name] = picked(column, rows)
    table.numeric |= {"sigma", "sigma_floor"}
    if exported_units is not None:
        _take_exported_units(table, points, rows, exported_units)
    return table, Scaling(points.scale[rows], points.offset[rows])


def _without_repeats(long: Table, positions: list[int]) -> list[int]:
    """Drop the rows that repeat an earlier one exactly, as where two exports overlap."""
    rows = list(zip(*long.cells.values(), strict=True))
    first_positions: dict[tuple[str, ...], int] = {}
    repeats = [at for at in positions if first_positions.setdefault(rows[at], at) != at]
    if repeats:
        long.warnings.append(f"the same as an earlier row, and counted once: {long.places(repeats)}")
    return list(first_positions.values())


def _take_exported_units(table: Table, points: TagMap, rows: list[int], exported: Sequence[str]) -> None:
    """Let the export's unit stand where the map has none, and note those that contradict the map's."""
    units = list(table.column("unit"))
    unit_of = functools.cache(functools.partial(_unit_of, points))
    for at, (row, given) in enumerate(zip(rows, exported, strict=True)):
        try:
            units[at] = unit_of(row, units[at], given)
        except ValueError as error:
            table.fault_at(at, str(error))
    overruled = {given for given, unit in set(zip(exported, units, strict=True)) if given and unit and given != unit}
    unknown = sorted(f"'{given[:LONGEST_QUOTE]}'" for given in overruled if not is_a_unit(given))
    if unknown:
        table.warnings.append(f"the unit {listing(unknown)} is not understood, and the map's is taken")
    table.cells["unit"] = units


def _unit_of(points: TagMap, row: int, own: str, exported: str) -> str:
    """Give a tag's unit from the map's and the export's, or raise ValueError if they do not go together."""
    meter_type = TYPES[points.readings.type[row]]
    if not exported or meter_type.is_switching:
        return own
    if abs(points.scale[row]) != 1:  # it may turn the export's unit into the map's
        if not own and is_a_unit(exported) and unit_code(meter_type, exported) != 0:
            raise ValueError(f"its unit is {exported} and it is scaled, so {points.path} must give the unit after that")
        return own
    if own and is_a_unit(exported) and unit_code(meter_type, exported) != points.readings.unit[row]:
        raise ValueError(f"its unit is {exported}, and {points.path} has {own}")
    return own or exported
