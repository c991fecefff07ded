"""The table of buses and their areas."""

from __future__ import annotations

import unicodedata
from pathlib import Path

import numpy as np

from tieline_core.errors import FileError, InputError, listing
from tieline_core.formats.tables.table import read_table
from tieline_core.grid.areas import named_areas
from tieline_core.grid.division import Division
from tieline_core.grid.tables import DC, Grid


def read_area_file(path: Path, grid: Grid, encoding: str | None = None) -> Division:
    """A DC bus is written `DC 7`, or just `7` where no AC bus has that id."""
    table = read_table(path, ("bus", "area"), (), encoding)
    cause = "read as Windows-1252, the area '{}' looks garbled; name the file's code page with --encoding"
    table.fault(table.garbled("area")[:1], cause, table.column("area"))
    find = grid.lookups["buses"].find
    areas = [""] * len(grid.buses)
    first_rows: dict[int, int] = {}
    for row, bus, area in zip(table.rows, table.column("bus"), table.column("area"), strict=True):
        nodes = [node for phase in range(DC) if (node := find(bus, phase)) >= 0]
        dc_id = bus[2:].strip(" :") if bus[:2].casefold() == "dc" else bus
        nodes = nodes or [node for node in (find(bus, DC), find(dc_id, DC)) if node >= 0][:1]
        # Names that look the same are one area, whichever spaces and accent codes they have.
        area = " ".join(unicodedata.normalize("NFC", area).split())
        area = area.removesuffix(".0").removesuffix(",0") if area[:-2].isdigit() else area
        if not nodes:
            table.faults.append((row, f"{grid.name} has no bus '{bus[:60]}'"))
        elif not 0 < len(area) <= 100:
            table.faults.append((row, f"bus {bus} needs an area name of 1 to 100 characters"))
        elif areas[nodes[0]] not in ("", area):
            table.faults.append((row, f"bus {bus} is already in area {areas[nodes[0]]} by row {first_rows[nodes[0]]}"))
        for node in nodes:
            areas[node] = areas[node] or area[:100]
            first_rows.setdefault(node, row)
    unlisted = np.array([node for node in range(len(areas)) if node not in first_rows], dtype=int)
    faults = [(f"row {row}", cause) for row, cause in sorted(table.faults)]
    if len(unlisted):
        faults.append(("", f"it gives no area for bus {listing(grid.bus_names(unlisted))}"))
    if faults:
        raise FileError(path, faults)
    # One area typed in two letter cases is still one area.
    spelling: dict[str, str] = {}
    try:
        return named_areas(grid, np.array([spelling.setdefault(area.casefold(), area) for area in areas]))
    except InputError as error:
        raise FileError(path, [("", str(error))]) from None
