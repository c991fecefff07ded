"""The cells that say what kind of reading a row is: its type, side, unit, phase and source."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Ints
from tieline_core.formats.tables.branch_ends import ANY_PHASE, BranchEnds
from tieline_core.formats.tables.table import LONGEST_QUOTE, Table
from tieline_core.grid.tables import DC, Grid
from tieline_core.measurements.meters import CODES, SOURCES, TYPES, UNITS, MeterType

NO_SIDE = -1
"""A switching reading's empty cell, which means both ends."""
SIDE_BY_BUS = -2
"""The cell has no name of a side, so a bus must show it."""

_UNIT_SPELLINGS = {"deg": "degree", "degrees": "degree", "°": "degree", "radian": "rad", "radians": "rad"}
_UNIT_IN_WORDS = re.compile(r"(?P<prefix>k|kilo|m|mega|)(?P<unit>watt|volt|amp|ampere|var)s?")
_KNOWN_UNITS = {unit.casefold() for units in UNITS.values() for unit in units}
_OTHER_UNITS = re.compile(r"[kmg]?(wh|varh|va)|hz")
"""No reading is in these."""
_PHASE_CODES = {"": 0, "a": 1, "b": 2, "c": 3, "1": 1, "2": 2, "3": 3, "l1": 1, "l2": 2, "l3": 3}
_TYPES_WITH_SIDES = {meter_type.name for meter_type in TYPES if meter_type.sides}
_KIND_COLUMNS = ("type", "side", "unit", "phase", "source")


class _Kind(NamedTuple):
    type: int
    side: int = 0
    unit: int = 0
    phase: int = 0
    source: int = 0


_FAULTY_KIND = _Kind(type=-1)


class Kinds(NamedTuple):
    """The codes of all rows. A faulty row has the type -1."""

    types: Ints
    sides: Ints
    units: Ints
    phases: Ints
    sources: Ints


def kinds_in(table: Table, grid: Grid) -> Kinds:
    """Decode each row, and note the faulty ones. A large table has few distinct kinds, so each is decoded only once."""
    _set_aside_misread_columns(table, grid)
    spellings = zip(*(table.column(name) for name in _KIND_COLUMNS), strict=True)
    distinct: dict[tuple[str, ...], int] = {}
    kind_of_row = [distinct.setdefault(spelling, len(distinct)) for spelling in spellings]
    kinds = []
    causes = {}
    for spelling, number in distinct.items():
        try:
            kinds.append(_decode_kind(grid, *spelling))
        except ValueError as error:
            kinds.append(_FAULTY_KIND)
            causes[number] = str(error)
    for position, number in enumerate(kind_of_row if causes else ()):
        if number in causes:
            table.fault_at(position, causes[number])
    return Kinds(*np.array(kinds, dtype=np.int64).reshape(-1, len(_KIND_COLUMNS))[kind_of_row].T)


def _set_aside_misread_columns(table: Table, grid: Grid) -> None:
    """A column under another name, such as `end` or `data source`, is ours only if some cell of it makes sense so."""
    side_names = {side for meter_type in TYPES for side in meter_type.sides}
    makes_sense: dict[str, Callable[[str], bool]] = {
        "side": lambda cell: cell.casefold() in side_names or BranchEnds(grid).bus(cell, ANY_PHASE) >= 0,
        "phase": lambda cell: cell.casefold() in _PHASE_CODES and grid.has_phases,
        "source": lambda cell: cell.casefold() in SOURCES,
    }
    for name, test in makes_sense.items():
        is_renamed = table.headings.get(name, name).casefold() != name
        if is_renamed and not any(map(test, set(table.column(name)) - {""})):
            table.set_aside(name)
    if table.headings.get("side", "side").casefold() != "side" and "side" in table.cells:
        # Such a column may name the bus of every meter, also of one that has no side.
        has_sides = {name: name.casefold() in _TYPES_WITH_SIDES for name in set(table.column("type"))}
        pairs = zip(table.column("type"), table.cells["side"], strict=True)
        table.cells["side"] = [side if has_sides[name] else "" for name, side in pairs]


def _decode_kind(grid: Grid, name: str, side: str, unit: str, phase: str, source: str) -> _Kind:
    """Raise ValueError, with the cause, at the first of these cells that is at fault."""
    code = CODES.get(name.casefold())
    if code is None:
        offered = [known.name for known in TYPES if grid.has_dc or is_at_ac_terminal(known)]
        raise ValueError(f"there is no type '{name[:LONGEST_QUOTE]}'; the types are {', '.join(offered)}")
    meter_type = TYPES[code]
    return _Kind(
        type=code,
        side=_side_code(meter_type, side),
        unit=unit_code(meter_type, unit),
        phase=_phase_code(grid, meter_type, phase),
        source=_source_code(source),
    )


def is_at_ac_terminal(meter_type: MeterType) -> bool:
    """Say whether such a meter stands at an AC bus or an AC branch."""
    return not meter_type.dc and meter_type.table in ("buses", "branches")


def _side_code(meter_type: MeterType, side: str) -> int:
    if meter_type.is_switching and not side:
        return NO_SIDE
    if not meter_type.sides:
        if side:
            raise ValueError(f"{meter_type.name} takes no side, not '{side[:LONGEST_QUOTE]}'")
        return 0
    return meter_type.sides.index(side.casefold()) if side.casefold() in meter_type.sides else SIDE_BY_BUS


def unit_code(meter_type: MeterType, unit: str) -> int:
    """Give a unit's position among those of a type, or raise ValueError if the type has no such unit."""
    offered = list(UNITS[meter_type.dimension])
    in_lower_case = [known.casefold() for known in offered]
    spelling = _symbol(unit)
    if not spelling:
        return 0  # the first unit is the default
    if spelling not in in_lower_case:
        if not any(offered):
            raise ValueError(f"{meter_type.name} takes no unit, not '{unit[:LONGEST_QUOTE]}'")
        raise ValueError(f"{meter_type.name} is in {', '.join(offered)}, not in '{unit[:LONGEST_QUOTE]}'")
    return in_lower_case.index(spelling)


def is_a_unit(text: str) -> bool:
    """Say whether a text is a unit of any electrical quantity."""
    return _symbol(text) in _KNOWN_UNITS or bool(_OTHER_UNITS.fullmatch(_symbol(text)))


def _symbol(unit: str) -> str:
    """Give a unit's symbol in lower case."""
    spelling = unit.casefold().replace(".", "")
    in_words = _UNIT_IN_WORDS.fullmatch(spelling)
    if in_words:
        return in_words["prefix"][:1] + ("var" if in_words["unit"] == "var" else in_words["unit"][0])
    return _UNIT_SPELLINGS.get(spelling, spelling)


def _phase_code(grid: Grid, meter_type: MeterType, phase: str) -> int:
    code = _PHASE_CODES.get(phase.casefold())
    needs_phase = grid.has_phases and is_at_ac_terminal(meter_type)
    if needs_phase and meter_type.is_switching and not phase:
        return ANY_PHASE
    if code is None or bool(phase) != needs_phase:
        needed = "the phase a, b or c" if needs_phase else "no phase"
        raise ValueError(f"{grid.name} needs {needed}, not '{phase[:LONGEST_QUOTE]}'")
    return DC if meter_type.dc else code


def _source_code(source: str) -> int:
    if source.casefold() not in SOURCES:
        raise ValueError(f"there is no source '{source[:LONGEST_QUOTE]}'; the sources are {', '.join(SOURCES[1:])}")
    return SOURCES.index(source.casefold())
