"""What every grid must satisfy, whichever file it came from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Ints, Labels
from tieline_core.errors import FileError
from tieline_core.grid.tables import BUS_COLUMNS, DC, LARGEST_NUMBER, PHASES, RATINGS, Converters, Grid, Links, Taps

Place = Callable[[str, int], str]
"""From a table's name and a row to words for where that stands in the file."""

_MAY_BE_ABSENT = {("generators", "vm_pu"), ("branches", "tap"), *(("branches", name) for name in RATINGS)}
"""The columns in which NaN says that the element has no such thing."""
_NOUNS = {
    "buses": "bus",
    "branches": "branch",
    "loads": "load",
    "generators": "generator",
    "admittances": "admittance",
    "converters": "converter",
    "links": "link",
}


class _Check(NamedTuple):
    """One rule, applied to every row of one table."""

    table: str
    wrong: Bools
    """By row: whether it breaks the rule."""
    cause: str
    """What the message says after the element's name."""


def checked(grid: Grid, path: object, place: Place | None = None, needs_source: bool = True) -> Grid:
    """Return the grid if it is sound, and otherwise raise a `FileError` for `path` with all of its faults.

    `place` says where a row stands in the file. `needs_source` is false for one area's part, which may have none.
    """
    if not len(grid.buses):
        raise FileError(path, [("", "the grid has no buses")])
    faults = []
    if not 0 < grid.base_mva < LARGEST_NUMBER:
        faults.append(("", f"the base power is {grid.base_mva}; it must be above 0"))
    for check in _checks(grid):
        for row in np.flatnonzero(check.wrong).tolist():
            listed_at = ("branches", grid.taps.branch[row]) if check.table == "taps" else (check.table, row)
            where = place(*listed_at) if place else ""
            faults.append((where, f"{_element_name(grid, check.table, row)} {check.cause}"))
    if needs_source and not _has_source(grid):
        faults.append(("", "the grid has no source: mark a bus as the reference"))
    if faults:
        raise FileError(path, faults)
    return grid


def _element_name(grid: Grid, table: str, row: int) -> str:
    """An element is named by its id, or in a table without ids by its number."""
    if table == "taps":
        return f"position {grid.taps.position[row]} of branch {grid.branches.id[grid.taps.branch[row]]}"
    if table == "shunt_steps":
        return f"step {grid.shunt_steps.step[row]} of shunt {grid.shunt_steps.id[row]}"
    ids = getattr(getattr(grid, table), "id", None)
    return f"{_NOUNS[table]} {row + 1 if ids is None else ids[row]}"


def _has_source(grid: Grid) -> bool:
    return bool((grid.buses.reference & grid.buses.in_service).any() or grid.generators.holds_voltage.any())


def _repeated(ids: Labels, phases: Ints | int = 0) -> Bools:
    """By row: whether an earlier row has the same id and phase."""
    _, id_number = np.unique(ids, return_inverse=True)
    _, first_rows = np.unique(id_number * len(PHASES) + phases, return_index=True)
    repeated = np.ones(len(ids), dtype=bool)
    repeated[first_rows] = False
    return repeated


def _repeated_rows(*columns: Labels) -> Bools:
    """By row: whether an earlier row is the same in all these columns."""
    numbers = np.column_stack([np.unique(column, return_inverse=True)[1] for column in columns])
    repeated = np.ones(len(numbers), dtype=bool)
    repeated[np.unique(numbers, axis=0, return_index=True)[1]] = False
    return repeated


def _checks(grid: Grid) -> Iterator[_Check]:
    yield from _number_checks(grid)
    yield from _network_checks(grid)
    yield from _rating_checks(grid)
    yield from _tap_checks(grid)
    steps = grid.shunt_steps
    yield _Check("shunt_steps", _repeated_rows(steps.id, steps.bus, steps.step), "is listed twice")
    yield _Check("converters", _repeated(grid.converters.id), "is listed twice")
    yield _Check("links", _repeated(grid.links.id), "is listed twice")
    yield from _converter_checks(grid.converters)
    yield from _link_checks(grid.links)


def _number_checks(grid: Grid) -> Iterator[_Check]:
    for table in ("buses", "taps", *BUS_COLUMNS):
        for name, column in getattr(grid, table).columns().items():
            if column.dtype.kind not in "fc":
                continue
            usable = np.abs(column) < LARGEST_NUMBER
            if (table, name) in _MAY_BE_ABSENT:
                usable |= np.isnan(column)
            yield _Check(table, ~usable, f"has no usable number for {name}")


def _network_checks(grid: Grid) -> Iterator[_Check]:
    buses = grid.buses
    branches = grid.branches
    generators = grid.generators
    is_dc = buses.phase == DC
    yield _Check("buses", _repeated(buses.id, buses.phase), "is listed twice")
    claimed_twice = _repeated(buses.boundary, buses.phase) & (buses.boundary != "")
    yield _Check("buses", claimed_twice, "has the name of a boundary point that another bus has too")
    yield _Check("buses", buses.base_kv < 0, "has a negative base voltage")
    yield _Check("branches", _repeated(branches.id, grid.branch_phase), "is listed twice")
    yield _Check("branches", branches.from_bus == branches.to_bus, "starts and ends at the same bus")
    yield _Check("branches", branches.ratio <= 0, "has a ratio that is not above 0")
    yield _Check("branches", is_dc[branches.from_bus] != is_dc[branches.to_bus], "joins an AC bus to a DC bus")
    yield _Check("generators", generators.in_service & (generators.vm_pu <= 0), "holds a voltage of 0 or less")


def _rating_checks(grid: Grid) -> Iterator[_Check]:
    branches = grid.branches
    lacks_voltage = np.zeros(len(branches), dtype=bool)
    for rating, bus in ((branches.from_rating_ka, branches.from_bus), (branches.to_rating_ka, branches.to_bus)):
        lacks_voltage |= ~np.isnan(rating) & (grid.buses.base_kv[bus] == 0)
    yield _Check("branches", lacks_voltage, "has a rating in kA at a bus without a base voltage")
    is_too_low = np.any([getattr(branches, name) <= 0 for name in RATINGS], axis=0)
    yield _Check("branches", is_too_low, "has a rating that is not above 0")
    yield _Check("branches", ~branches.closable & branches.in_service, "is in service, so it must be closable")


def _tap_checks(grid: Grid) -> Iterator[_Check]:
    taps = grid.taps
    yield _Check("taps", _repeated_rows(taps.branch, taps.position), "is listed twice")
    yield _Check("taps", taps.ratio <= 0, "has a ratio that is not above 0")
    ganged = np.flatnonzero(taps.gang > 0)
    for_all = "is not there for every branch of its gang"
    yield _Check("taps", np.isin(np.arange(len(taps)), ganged[_lacks_partners(taps.take(ganged))]), for_all)


def _lacks_partners(ganged: Taps) -> Bools:
    """By row: whether fewer branches have its position than its gang has branches."""
    branches_of_gang = Counter(gang for gang, _ in set(zip(ganged.gang.tolist(), ganged.branch.tolist(), strict=True)))
    keys = list(zip(ganged.gang.tolist(), ganged.position.tolist(), strict=True))
    rows_at = Counter(keys)
    return np.array([rows_at[gang, position] < branches_of_gang[gang] for gang, position in keys], dtype=bool)


def _converter_checks(converters: Converters) -> Iterator[_Check]:
    yield _Check("converters", converters.ratio <= 0, "has a ratio that is not above 0")
    yield _Check("converters", (converters.dc_control == "droop") & (converters.droop_pu_per_mw <= 0), "has no droop")


def _link_checks(links: Links) -> Iterator[_Check]:
    on = links.in_service
    by_angle = links.inverter_control == "angle"
    order = links.inverter_order
    smallest_tap = np.minimum(links.rectifier_tap, links.inverter_tap)
    smallest_impedance = np.minimum(links.r_pu, np.minimum(links.rectifier_x_pu, links.inverter_x_pu))
    yield _Check("links", links.rectifier_bus == links.inverter_bus, "starts and ends at the same bus")
    yield _Check("links", on & (links.rectifier_order_pu <= 0), "carries no current: its order must be above 0")
    yield _Check(
        "links", on & by_angle & ((order <= 0) | (order >= 90)), "needs an extinction angle between 0° and 90°"
    )
    yield _Check("links", on & ~by_angle & (order <= 0), "needs a DC voltage above 0")
    yield _Check("links", smallest_tap <= 0, "has a tap that is not above 0")
    yield _Check("links", smallest_impedance < 0, "has a negative resistance or reactance")
