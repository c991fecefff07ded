"""The table of buses and their areas."""

from __future__ import annotations

import unicodedata
from pathlib import Path

import numpy as np

from tieline_core.errors import FileError, InputError, listing
from tieline_core.formats.tables.layout import Layout
from tieline_core.formats.tables.table import Table
from tieline_core.formats.tables.table_file import read_table
from tieline_core.grid.areas import named_areas
from tieline_core.grid.division import Division
from tieline_core.grid.tables import DC, Grid

_LONGEST_NAME = 100
"""The documented limit on the characters of an area's name."""
_LONGEST_QUOTE = 60
"""A message quotes at most so many characters of an unknown bus."""


def read_area_file(path: Path, grid: Grid, encoding: str | None = None) -> Division:
    """Divide the grid as a table with the columns `bus` and `area` says. It must list every bus.

    A DC bus is written `DC 7`, or just `7` where no AC bus has that id.
    """
    table, _ = read_table(path, [Layout(("bus", "area"))], encoding)
    cause = "read as Windows-1252, the area '{}' looks garbled; name the file's code page with --encoding"
    table.fault(table.garbled("area")[:1], cause, table.column("area"))
    area_of_node = _assign_areas(table, grid)

    nodes = range(len(grid.buses))
    faults = [(table.place(row), cause) for row, cause in sorted(table.faults)]
    unlisted = np.array([node for node in nodes if node not in area_of_node], dtype=int)
    if len(unlisted):
        faults.append(("", f"it gives no area for bus {listing(grid.bus_names(unlisted))}"))
    if faults:
        raise FileError(path, faults)

    # One area typed in two letter cases is still one area. It keeps the spelling of its first bus.
    spellings: dict[str, str] = {}
    names = [spellings.setdefault(area_of_node[node].casefold(), area_of_node[node]) for node in nodes]
    try:
        return named_areas(grid, np.array(names))
    except InputError as error:
        raise FileError(path, [("", str(error))]) from None


def _assign_areas(table: Table, grid: Grid) -> dict[int, str]:
    """Give the area of each node that the table lists, and note the faulty rows on the table."""
    area_of_node: dict[int, str] = {}
    first_rows: dict[int, int] = {}
    for row, bus, typed_area in zip(table.rows, table.column("bus"), table.column("area"), strict=True):
        nodes = _nodes_of(grid, bus)
        if not nodes:
            table.faults.append((row, f"{grid.name} has no bus '{bus[:_LONGEST_QUOTE]}'"))
            continue
        area = _area_name(typed_area)
        earlier_area = area_of_node.get(nodes[0])
        if not 0 < len(area) <= _LONGEST_NAME:
            table.faults.append((row, f"bus {bus} needs an area name of 1 to {_LONGEST_NAME} characters"))
        elif earlier_area and earlier_area != area:
            table.faults.append((row, f"bus {bus} is already in area {earlier_area} by row {first_rows[nodes[0]]}"))
        for node in nodes:
            area_of_node[node] = area_of_node.get(node) or area[:_LONGEST_NAME]
            first_rows.setdefault(node, row)
    return area_of_node


def _nodes_of(grid: Grid, bus: str) -> list[int]:
    """Give all phases of the AC bus with this name, or else the DC bus, or else nothing."""
    find = grid.lookups["buses"].find
    ac_nodes = [find(bus, phase) for phase in range(DC)]
    if max(ac_nodes) >= 0:
        return [node for node in ac_nodes if node >= 0]
    dc_node = find(bus, DC)
    if dc_node < 0 and bus[:2].casefold() == "dc":
        dc_node = find(bus[2:].strip(" :"), DC)
    return [dc_node] if dc_node >= 0 else []


def _area_name(typed: str) -> str:
    """Make names that look the same equal, whichever spaces and accent codes they have."""
    name = " ".join(unicodedata.normalize("NFC", typed).split())
    if name[:-2].isdigit():
        # A spreadsheet may save the area 3 as 3.0 or 3,0.
        return name.removesuffix(".0").removesuffix(",0")
    return name
