"""How the lists and keys of the JSON grid format map to the grid's tables and columns."""

from __future__ import annotations

from typing import Any, NamedTuple

from tieline_core.arrays import Columns
from tieline_core.formats.native import grid_schema
from tieline_core.grid import tables

Entry = dict[str, Any]
"""A JSON object: an entry of one of the file's lists, or the file itself."""


class EntryList(NamedTuple):
    """One of the file's lists."""

    key: str
    schema: type[grid_schema.Row]


class TableLayout(NamedTuple):
    """Where one of the grid's tables is stored. Its DC rows, if it can have any, go into a list of their own."""

    table_class: type[Columns]
    ac: EntryList
    dc: EntryList | None = None


class ComplexKeys(NamedTuple):
    """The two keys that hold a complex column."""

    real: str
    imaginary: str


LAYOUTS = {
    "buses": TableLayout(tables.Buses, EntryList("buses", grid_schema.Bus), EntryList("dc_buses", grid_schema.DcBus)),
    "branches": TableLayout(
        tables.Branches, EntryList("branches", grid_schema.Branch), EntryList("dc_lines", grid_schema.DcLine)
    ),
    "admittances": TableLayout(tables.Admittances, EntryList("admittances", grid_schema.Admittance)),
    "loads": TableLayout(tables.Loads, EntryList("loads", grid_schema.Load), EntryList("dc_loads", grid_schema.DcLoad)),
    "generators": TableLayout(
        tables.Generators,
        EntryList("generators", grid_schema.Generator),
        EntryList("dc_generators", grid_schema.DcGenerator),
    ),
    "converters": TableLayout(tables.Converters, EntryList("converters", grid_schema.Converter)),
    "links": TableLayout(tables.Links, EntryList("links", grid_schema.Link)),
}
"""By the name of the grid's table, in the order in which they are written."""

COMPLEX_COLUMNS = {
    "shunt": ComplexKeys("shunt_g_pu", "shunt_b_pu"),
    "impedance": ComplexKeys("r_pu", "x_pu"),
    "from_shunt": ComplexKeys("from_g_pu", "from_b_pu"),
    "to_shunt": ComplexKeys("to_g_pu", "to_b_pu"),
    "value": ComplexKeys("g_pu", "b_pu"),
    "transformer": ComplexKeys("transformer_r_pu", "transformer_x_pu"),
    "reactor": ComplexKeys("reactor_r_pu", "reactor_x_pu"),
}
"""By the name of a complex column, in whichever table."""
