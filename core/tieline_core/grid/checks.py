"""What every grid must satisfy, whichever file it came from."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from tieline_core.arrays import Bools, Ints, Labels
from tieline_core.errors import FileError
from tieline_core.grid.tables import BUS_COLUMNS, DC, Grid

Place = Callable[[str, int], str]
"""From a table's name and a row to words for where that stands in the file."""

_LARGEST_NUMBER = 1e15
_NOUNS = {
    "buses": "bus", "branches": "branch", "loads": "load", "generators": "generator", "admittances": "admittance",
    "converters": "converter", "links": "link",
}  # fmt: skip


def checked(grid: Grid, path: object, place: Place | None = None, needs_source: bool = True) -> Grid:
    faults = []
    if not 0 < grid.base_mva < _LARGEST_NUMBER:
        faults.append(("", f"the base power is {grid.base_mva}; it must be above 0"))
    if not len(grid.buses):
        raise FileError(path, [("", "the grid has no buses")])
    for table, wrong, cause in _faults(grid):
        ids = getattr(getattr(grid, table), "id", None)
        for row in np.flatnonzero(wrong).tolist():
            name = f"{_NOUNS[table]} {row + 1 if ids is None else ids[row]}"
            faults.append((place(table, row), f"{name} {cause}") if place else ("", f"{name} {cause}"))
    holding = grid.generators.in_service & ~np.isnan(grid.generators.vm_pu)
    if needs_source and not (grid.buses.reference & grid.buses.in_service).any() and not holding.any():
        faults.append(("", "the grid has no source: mark a bus as the reference"))
    if faults:
        raise FileError(path, faults)
    return grid


def _repeated(ids: Labels, phases: Ints) -> Bools:
    numbered = np.unique(ids, return_inverse=True)[1] * (DC + 1) + phases
    repeated = np.ones(len(ids), dtype=bool)
    repeated[np.unique(numbered, return_index=True)[1]] = False
    return repeated


def _faults(grid: Grid) -> Iterator[tuple[str, Bools, str]]:
    for table in ("buses", *BUS_COLUMNS):
        for name, column in getattr(grid, table).columns().items():
            if column.dtype.kind in "fc":
                optional = np.isnan(column) & (table == "generators" and name == "vm_pu")
                yield (table, ~(np.abs(column) < _LARGEST_NUMBER) & ~optional, f"has no usable number for {name}")
    buses, branches, converters, links = grid.buses, grid.branches, grid.converters, grid.links
    is_dc = buses.phase == DC
    yield "buses", _repeated(buses.id, buses.phase), "is listed twice"
    yield "buses", buses.base_kv < 0, "has a negative base voltage"
    yield "branches", _repeated(branches.id, grid.branch_phase), "is listed twice"
    yield "branches", branches.from_bus == branches.to_bus, "starts and ends at the same bus"
    yield "branches", branches.ratio <= 0, "has a ratio that is not above 0"
    yield "branches", is_dc[branches.from_bus] != is_dc[branches.to_bus], "joins an AC bus to a DC bus"
    yield ("generators", grid.generators.in_service & (grid.generators.vm_pu <= 0), "holds a voltage of 0 or less")

    for table in ("converters", "links"):
        ids = getattr(grid, table).id
        yield table, _repeated(ids, np.zeros(len(ids), dtype=int)), "is listed twice"
    yield "converters", converters.ratio <= 0, "has a ratio that is not above 0"
    yield "converters", (converters.dc_control == "droop") & (converters.droop_pu_per_mw <= 0), "has no droop"
    on, by_angle, order = links.in_service, links.inverter_control == "angle", links.inverter_order
    yield "links", links.rectifier_bus == links.inverter_bus, "starts and ends at the same bus"
    yield "links", on & (links.rectifier_order_pu <= 0), "carries no current: its order must be above 0"
    yield ("links", on & by_angle & ((order <= 0) | (order >= 90)), "needs an extinction angle between 0° and 90°")
    yield "links", on & ~by_angle & (order <= 0), "needs a DC voltage above 0"
    yield "links", np.minimum(links.rectifier_tap, links.inverter_tap) <= 0, "has a tap that is not above 0"
    smallest = np.minimum(links.r_pu, np.minimum(links.rectifier_x_pu, links.inverter_x_pu))
    yield "links", smallest < 0, "has a negative resistance or reactance"
