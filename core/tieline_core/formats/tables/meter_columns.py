"""The columns that say what a row measures, and where. A measurement table and a tag map both have them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.formats.tables.branch_ends import ANY_PHASE, BranchEnds, NamedBranch
from tieline_core.formats.tables.kinds import NO_SIDE, SIDE_BY_BUS, Kinds, is_at_ac_terminal, kinds_in
from tieline_core.formats.tables.table import LONGEST_QUOTE, Table
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.measurements.meters import CODES, TYPES, Meters, MeterType, per_unit_scales
from tieline_core.measurements.readings import Readings

PLACE_COLUMNS = ("bus", "branch", "from_bus", "to_bus", "circuit")
"""They name the element where `element` does not."""

_NOUNS = {"buses": "bus", "branches": "branch", "converters": "converter", "links": "link"}
_DEVICE_STATUSES = {"dc_status": "DC line", "vsc_status": "converter", "lcc_status": "link"}
"""The types that a plain `status` stands for where its element is no AC branch."""
_AC_TYPES = [code for code, meter_type in enumerate(TYPES) if is_at_ac_terminal(meter_type)]


class _Cells(NamedTuple):
    """What one row says of its place."""

    element: str
    side: str
    bus: str
    branch: str
    from_bus: str
    to_bus: str
    circuit: str


class _Place(NamedTuple):
    """Where a meter stands. A plain `status` has become that of a DC line, a converter or a link, if it is one's."""

    type: int
    element: int
    side: int


def meters_in(table: Table, grid: Grid) -> Readings:
    """Give what each row measures, without its id and its time. Faulty rows are noted on the table."""
    kinds = kinds_in(table, grid)
    types, elements, sides = _places(table, grid, kinds)
    meters = Meters(types, elements, np.maximum(sides, 0))
    return Readings.of(
        **meters.columns(),
        unit=kinds.units,
        scale=_scales(table, grid, meters, kinds.units),
        source=kinds.sources,
        row=np.array(table.rows, dtype=int),
        both_ends=(sides == NO_SIDE) & np.isin(types, (CODES["status"], CODES["dc_status"])),
        all_phases=(kinds.phases == ANY_PHASE) & np.isin(types, _AC_TYPES),
    )


def _places(table: Table, grid: Grid, kinds: Kinds) -> tuple[Ints, Ints, Ints]:
    """Give each row's type, element and side. A faulty row has the type -1."""
    finders = [grid.lookups[meter_type.table].find for meter_type in TYPES]
    rows = zip(kinds.types.tolist(), table.column("element"), kinds.phases.tolist(), strict=True)
    elements = np.array([finders[code](name, phase) for code, name, phase in rows], dtype=np.int64)
    places = np.array([kinds.types, elements, kinds.sides])

    # Most rows give an id and a side's name. The others are worked out one by one, each spelling once.
    is_plain = (elements >= 0) & (kinds.sides != SIDE_BY_BUS)
    columns = [table.column(name) for name in _Cells._fields]
    finder = _PlaceFinder(grid)
    find = functools.cache(finder.find)
    for at in np.flatnonzero(~is_plain & (kinds.types >= 0)).tolist():
        cells = _Cells(*(column[at] for column in columns))
        try:
            places[:, at] = find(int(kinds.types[at]), int(kinds.sides[at]), int(kinds.phases[at]), cells)
        except ValueError as error:
            table.fault_at(at, str(error))
            places[0, at] = -1
    places[1:, places[0] < 0] = 0
    if grid.changes_phases:
        _by_phase_at_own_end(grid, places, kinds.phases)
    _warn_of_other_ends(table, finder.ends, places, is_plain)
    if is_plain.all():
        for name in PLACE_COLUMNS:
            table.set_aside(name)
    return places[0], places[1], places[2]


def _by_phase_at_own_end(grid: Grid, places: Ints, phases: Ints) -> None:
    """Where a branch's two ends have different phases, a meter names that of the end at which it stands."""
    types, elements, sides = places
    at_ends = [code for code, meter_type in enumerate(TYPES) if meter_type.table == "branches" and meter_type.sides]
    for at in np.flatnonzero(np.isin(types, at_ends) & (sides >= 0) & (phases > 0)).tolist():
        row = grid.branch_at_side(elements[at], sides[at], phases[at])
        if row >= 0:
            elements[at] = row


def _warn_of_other_ends(table: Table, ends: BranchEnds, places: Ints, is_plain: Ints) -> None:
    """A row with a branch's id and a side's name means the grid's from and to, whatever buses it gives beside them."""
    if "from_bus" not in table.cells:
        return
    types, elements, _ = places
    differing = [
        at
        for at, bus in enumerate(table.cells["from_bus"])
        if bus and is_plain[at] and types[at] >= 0 and TYPES[types[at]].table == "branches"
        if ends.side_at(elements[at], "branches", bus) != 0
    ]
    if differing:
        cause = "from_bus is not the from end of the element, and the side is taken as the grid has it"
        table.warnings.append(f"{cause}: {table.places(differing)}")


class _PlaceFinder:
    """Works out a row that names its element by buses, or its side by a bus, or that is at fault."""

    def __init__(self, grid: Grid) -> None:
        self.ends = BranchEnds(grid)
        self._grid = grid

    def find(self, code: int, side: int, phase: int, cells: _Cells) -> _Place:
        """Give the place, or raise ValueError with the cause. `side` is the code of the cell."""
        meter_type = TYPES[code]
        if meter_type.table == "buses":
            name = cells.element or cells.bus or ("" if cells.to_bus else cells.from_bus)
        else:
            name = cells.element or cells.branch
        element = self._with_id(meter_type, name, phase)
        if element < 0 and code == CODES["status"] and phase <= 0:
            code, element = self._device_status(name, side)
        if element >= 0:
            return _Place(code, element, self._side(TYPES[code], element, side, cells))

        branch = self._by_ends(meter_type, name, phase, cells)
        if branch.is_reversed and meter_type.name in ("ratio", "shift"):
            raise ValueError(f"a {meter_type.name} is that of the from end, so name the buses in the grid's order")
        if side >= 0 and meter_type.sides:
            return _Place(code, branch.row, 1 - side if branch.is_reversed else side)
        if side == SIDE_BY_BUS and not cells.side and not cells.bus:
            return _Place(code, branch.row, int(branch.is_reversed))
        return _Place(code, branch.row, self._side(meter_type, branch.row, side, cells))

    def _with_id(self, meter_type: MeterType, name: str, phase: int) -> int:
        find = self._grid.lookups[meter_type.table].find
        rows = [find(name, one) for one in (range(DC) if phase == ANY_PHASE else (phase,))]
        return min((row for row in rows if row >= 0), default=-1)

    def _by_ends(self, meter_type: MeterType, name: str, phase: int, cells: _Cells) -> NamedBranch:
        branch = None
        if meter_type.table == "branches" and name:
            branch = self.ends.in_name(name, cells.circuit, phase)
        elif meter_type.table == "branches" and cells.from_bus and cells.to_bus:
            branch = self.ends.between(cells.from_bus, cells.to_bus, cells.circuit, phase)
        elif meter_type.table == "branches":
            raise ValueError("it names no branch: give its id as the element, or both from_bus and to_bus")
        if branch is None:
            raise ValueError(_no_such_element(self._grid, meter_type, name, phase))
        return branch

    def _side(self, meter_type: MeterType, element: int, side: int, cells: _Cells) -> int:
        if side != SIDE_BY_BUS:
            return side
        bus = cells.side or cells.bus or cells.from_bus
        found = self.ends.side_at(element, meter_type.table, bus)
        if found is None:
            buses = self._grid.buses.id[self.ends.ends(element, meter_type.table)]
            needed = f"the side {' or '.join(meter_type.sides)}, or the bus {buses[0]} or {buses[1]}"
            needed += ", or none for both" if meter_type.is_switching else ""
            raise ValueError(f"{meter_type.name} takes {needed}, not '{bus[:LONGEST_QUOTE]}'")
        return found

    def _device_status(self, name: str, side: int) -> tuple[int, int]:
        """Give the type of status and the row of the DC line, converter or link with this id. With none, that is -1."""
        rows = {}
        for type_name in _DEVICE_STATUSES:
            meter_type = TYPES[CODES[type_name]]
            rows[type_name] = self._grid.lookups[meter_type.table].find(name, DC if meter_type.dc else 0)
        devices = [type_name for type_name, row in rows.items() if row >= 0]
        if not devices:
            return CODES["status"], -1
        if len(devices) > 1:
            nouns = " and a ".join(_DEVICE_STATUSES[device] for device in devices)
            raise ValueError(f"'{name[:LONGEST_QUOTE]}' is a {nouns}; say which with the type {' or '.join(devices)}")
        if side != NO_SIDE and not TYPES[CODES[devices[0]]].sides:
            raise ValueError(f"the status of {_DEVICE_STATUSES[devices[0]]} '{name[:LONGEST_QUOTE]}' takes no side")
        return CODES[devices[0]], rows[devices[0]]


def _no_such_element(grid: Grid, meter_type: MeterType, name: str, phase: int) -> str:
    element = f"{_NOUNS[meter_type.table]} '{name[:LONGEST_QUOTE]}'"
    if phase == DC:
        element = f"DC {element}"
    elif phase > 0:
        element = f"{element} with phase {PHASES[phase]}"
    hint = "" if name.isascii() else " (if that is garbled, name the file's code page with --encoding)"
    return f"{grid.name} has no {element}{hint}"


def _scales(table: Table, grid: Grid, meters: Meters, units: Ints) -> Floats:
    """Give the factor from each row's unit to per unit or radians."""
    known = meters.type >= 0
    scales = np.ones(len(meters))
    scales[known] = per_unit_scales(grid, meters.take(known), units[known])
    cause = f"{grid.name} gives no base voltage there, so a reading in kV or kA cannot be converted; use the unit pu"
    for at in np.flatnonzero(np.isnan(scales)).tolist():
        table.fault_at(at, cause)
    return scales
