"""Which columns a kind of table has, and the names that other programs give them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from tieline_core.errors import FileError
from tieline_core.formats.tables.table import MOST_ROWS, SpareColumn, Table

_TIME_NAMES = [
    f"{whose}{name}{zone}"
    for whose in ("", "source", "utc", "local", "scan", "sample", "event", "reading", "measurement")
    for name in ("time", "timestamp", "datetime")
    for zone in ("", "utc", "gmt", "local", "s", "seconds")
]
OTHER_NAMES = {
    "type": ("measurementtype", "meastype", "metertype", "quantity", "kind"),
    "element": ("elementid", "elementname", "equipment", "equipmentid", "device", "asset", "component", "object"),
    "bus": ("busid", "busname", "busnumber", "busno", "node", "nodeid", "atbus"),
    "branch": ("branchid", "branchname", "line", "lineid"),
    "from_bus": ("frombus", "from", "fbus", "busfrom", "fromnode"),
    "to_bus": ("tobus", "to", "tbus", "busto", "tonode"),
    "circuit": ("ckt", "circuitid", "cktid"),
    "side": ("end", "branchside", "branchend", "terminal", "measuredside"),
    "value": ("val", "reading", "measuredvalue", "measvalue", "measured", "measurement", "wert", "messwert", "valeur"),
    "sigma": ("stddev", "std", "stdev", "sd", "standarddeviation", "standardabweichung"),
    "sigma_percent": ("sigmapercent", "sigmapct", "stddevpercent"),
    "sigma_floor": ("sigmafloor", "sigmamin", "minsigma"),
    "unit": ("units", "uom", "unitofmeasure", "engunit", "engunits", "engineeringunits", "eu", "einheit", "unité"),
    "time": (*_TIME_NAMES, "ts", "t", "utc", "stamp", "zeit", "zeitstempel", "uhrzeit", "horodatage", "heure"),
    "date": ("day", "datum"),
    "phase": ("ph", "phases"),
    "source": ("src", "datasource"),
    "quality": ("qual", "qualitycode", "qualityflag", "qualityflags", "dataquality", "opcquality", "qds", "qualität"),
    "valid": ("isvalid", "good", "isgood", "validity", "enabled", "inservice"),
    "invalid": ("isinvalid", "bad", "isbad", "questionable", "disabled"),
    "status": ("statuscode", "flag", "flags"),
    "tag": ("tagname", "tagid", "point", "pointname", "pointid", "pipoint", "signal", "item", "itemid", "name", "id"),
    "scale": ("factor", "multiplier", "gain"),
    "note": ("notes", "comment", "description"),
}
"""By column: the headings that stand for it where it is absent, as `_bare` gives them and the likeliest first."""

_MARKS_BETWEEN_WORDS = re.compile(r"[\s_\-./()\[\]]")


def column_name(cell: str) -> str:
    """Give a header cell in lower case, without the spaces, quotes and comment marks around it."""
    return heading_of(cell).casefold()


def heading_of(cell: str) -> str:
    """Give a header cell without the spaces, quotes and comment marks around it."""
    return cell.strip(" \t\xa0\ufeff\u200b#\"'")


def _bare(name: str) -> str:
    """Drop the marks between words, so that `Time Stamp (UTC)` and `timestamp_utc` are one name."""
    return _MARKS_BETWEEN_WORDS.sub("", name.replace("%", "percent"))


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of one kind of table."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    stand_ins: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By required column: the optional ones of which any makes it needless."""

    @property
    def in_words(self) -> str:
        """What a message says that such a header has."""
        return f"the columns {', '.join(self.required)}"

    def positions(self, headings: Sequence[str]) -> dict[str, int]:
        """Say where each of our columns stands that is there. Our own name for it comes before any other."""
        names = [column_name(heading) for heading in headings]
        wanted = (*self.required, *self.optional)
        found = {name: names.index(name) for name in wanted if name in names}
        others = {_bare(name): at for at, name in reversed(list(enumerate(names))) if name not in wanted}
        for name in wanted:
            other = next((other for other in (name, *OTHER_NAMES.get(name, ())) if other in others), None)
            if name not in found and other is not None:
                found[name] = others.pop(other)
        return found

    def lacking(self, headings: Sequence[str]) -> list[str]:
        """Give the required columns that these headings lack. With none, they are a header of this layout."""
        found = self.positions(headings).keys()
        return [name for name in self.required if not found & {name, *self.stand_ins.get(name, ())}]

    def require_size(self, headings: Sequence[str], row_count: int, path: object) -> None:
        """Raise FileError if so many rows under these headings are past the limit."""
        if row_count > MOST_ROWS:
            raise FileError(path, [("", f"it has more than the limit of {MOST_ROWS:,} rows")])

    def fill(
        self,
        table: Table,
        headings: Sequence[str],
        column_at: Callable[[int], Sequence[str]],
        place: str = "",
        numeric: Sequence[bool] = (),
    ) -> None:
        """Give a table its columns. One of ours that is there twice is refused, with the header's `place`."""
        names = [column_name(heading) for heading in headings]
        positions = self.positions(headings)
        for name, position in positions.items():
            if names.count(names[position]) > 1:
                raise FileError(table.path, [(place, f"the column '{names[position]}' is there twice")])
            table.cells[name] = column_at(position)
            table.headings[name] = heading_of(headings[position])
        are_numeric = {position for position, is_numeric in enumerate(numeric) if is_numeric}
        table.numeric = frozenset(name for name, position in positions.items() if position in are_numeric)
        for position in sorted(set(range(len(names))) - set(positions.values())):
            cells = column_at(position)
            if any(cells):
                heading = heading_of(headings[position]) or f"number {position + 1}"
                table.spare.append(SpareColumn(heading, cells, position in are_numeric))


def wanted_columns(layouts: Sequence[Layout], candidates: Iterable[Sequence[str]]) -> str:
    """Say which columns the first layout needs, and which of them the nearest of some rows lacks."""
    first = layouts[0]
    lacking = min(map(first.lacking, candidates), key=len, default=list(first.required))
    others = "".join(f"; or {layout.in_words}" for layout in layouts[1:] if layout.in_words)
    return f"{first.in_words}: missing {', '.join(lacking)}{others}"
