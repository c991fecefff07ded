"""The measurement table: from text cells to readings, with every faulty row reported at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, Labels
from tieline_core.errors import FileError
from tieline_core.formats.tables import cells, states
from tieline_core.formats.tables.frame import table_from_frame
from tieline_core.formats.tables.table import Table, csv_text, read_table
from tieline_core.formats.text import without_collection, write_atomically
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.measurements.clock_change import is_when_clocks_change
from tieline_core.measurements.meters import (
    CODES,
    IS_STATE,
    IS_SWITCHING,
    SOURCES,
    TYPES,
    UNITS,
    Meters,
    MeterType,
    per_unit_scales,
)
from tieline_core.measurements.readings import Measurements, Readings
from tieline_core.measurements.switching_readings import Settings

if TYPE_CHECKING:
    import pandas as pd

REQUIRED = ("type", "element", "value", "sigma")
OPTIONAL = ("id", "side", "unit", "time", "phase", "source", "quality")
_LONGEST_ID = 200
"""The documented limit on an id's characters."""
_LONGEST_QUOTE = 60
"""A message quotes at most so many characters of a name that is not understood."""
_UNIT_SPELLINGS = {"deg": "degree", "degrees": "degree", "°": "degree", "radian": "rad", "radians": "rad"}
_PHASE_CODES = {"": 0, "a": 1, "b": 2, "c": 3, "1": 1, "2": 2, "3": 3, "l1": 1, "l2": 2, "l3": 3}
_NOUNS = {"buses": "bus", "branches": "branch", "converters": "converter", "links": "link"}
_KIND_COLUMNS = ("type", "side", "unit", "phase", "source")
_NO_SIDE = -1
_NO_PHASE = -1
"""These two stand for a switching reading's empty cell, which means both ends or all phases."""
_DEVICE_STATUSES = {"dc_status": "DC line", "vsc_status": "converter", "lcc_status": "link"}
"""The types that a plain `status` stands for where its element is no AC branch."""


class _Kind(NamedTuple):
    """The codes for the cells that say what kind of reading a row is."""

    type: int
    side: int = 0
    unit: int = 0
    phase: int = 0
    source: int = 0


_FAULTY_KIND = _Kind(type=-1)


@without_collection()
def read_measurement_file(
    path: Path, grid: Grid, encoding: str | None = None, date_order: str | None = None, allow_empty: bool = False
) -> Measurements:
    """Read a scan or a series of the grid. A file with only a header is refused, unless `allow_empty` is set."""
    table = _table_from(partial(read_table, path, encoding=encoding))
    if not table.rows and not table.faults and not allow_empty:
        raise FileError(path, [("", "there are no readings under the header")])
    return measurements_from(table, grid, date_order)


@without_collection()
def measurements_from_frame(frame: pd.DataFrame, grid: Grid, date_order: str | None = None) -> Measurements:
    """Read a scan or a series from a frame with the measurement table's columns, under the same checks as a file."""
    table = _table_from(partial(table_from_frame, frame))
    if not table.rows:
        raise FileError(table.path, [("", "it holds no readings")])
    return measurements_from(table, grid, date_order)


def _table_from(read: Callable[[Sequence[str], Sequence[str]], Table]) -> Table:
    """Read the table with its required and optional columns. One of switching readings alone needs no sigmas."""
    try:
        return read(REQUIRED, OPTIONAL)
    except FileError as refusal:
        try:
            table = read([name for name in REQUIRED if name != "sigma"], OPTIONAL)
        except FileError:
            raise refusal from None
        codes = [CODES[name.casefold()] for name in set(table.column("type")) if name.casefold() in CODES]
        if "sigma" in str(refusal.faults[0]) and codes and IS_SWITCHING[codes].all():
            return table
        raise


def write_measurement_file(path: Path, measurements: Measurements) -> None:
    """Write readings as CSV that `read_measurement_file` reads back without loss."""
    write_atomically(path, csv_text(measurements.columns()))


def measurements_from(
    table: Table, grid: Grid, date_order: str | None = None, times_repeat: bool = False
) -> Measurements:
    """Turn a table's cells into readings of the grid, or raise one FileError that names every faulty row.

    `times_repeat` accepts the hour that local time passes through twice when the clocks go back.
    """
    types, sides, units, phases, sources = _kinds(table, grid).T
    types, elements = _types_and_elements(table, grid, types, sides, phases)
    both_ends = (sides == _NO_SIDE) & np.isin(types, (CODES["status"], CODES["dc_status"]))
    all_phases = (phases == _NO_PHASE) & np.isin(types, _AC_TYPES)
    meters = Meters(types, elements, np.maximum(sides, 0))
    is_switching = meters.is_switching & (types >= 0)

    quality_warnings = states.blank_bad_values(table, is_switching)
    states.spell_as_numbers(table, is_switching, IS_STATE[types])
    values, sigmas = cells.numbers(table, ("value", "sigma"))
    sigmas[is_switching & np.isnan(sigmas)] = 0.0
    table.fault(np.flatnonzero(np.isinf(values)), "the value '{}' is not a finite number", table.column("value"))
    table.fault(np.flatnonzero(sigmas < 0), "the sigma {} is negative", table.column("sigma"))

    times = np.full(len(meters), np.nan)
    labels: dict[float, str] = {}
    if any(table.column("time")):
        times, labels = cells.times(table, date_order)
    if not times_repeat:
        _refuse_repeated_hour(table, meters, times, labels)

    ids = _ids(table, times)
    scales = _scales(table, grid, meters, units)
    rows = np.array(table.rows, dtype=int)
    readings = Readings(types, elements, meters.side, ids, units, scales, sources, times, rows, both_ends, all_phases)
    _note_switching_faults(table, Measurements(grid, readings, values, sigmas), is_switching)
    table.raise_faults()

    warnings = [
        *quality_warnings,
        _missing_sigma_warning(table, readings, values, sigmas),
        _garbled_id_warning(table, readings),
        _scan_order_warning(readings, labels),
        _day_number_warning(labels),
        _repeated_row_warning(table, readings, values, sigmas),
    ]
    sigmas[np.isnan(sigmas)] = np.inf
    given_warnings = tuple(f"{table.path}: {warning}" for warning in warnings if warning)
    return Measurements(grid, readings, values, sigmas, labels, table.path, given_warnings)


def _kinds(table: Table, grid: Grid) -> Ints:
    """Give a matrix with each row's `_Kind`. A large table has few distinct kinds, so each is decoded only once."""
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
    for row, number in zip(table.rows, kind_of_row, strict=True):
        if number in causes:
            table.faults.append((row, causes[number]))
    return np.array(kinds, dtype=np.int64).reshape(-1, len(_KIND_COLUMNS))[kind_of_row]


def _decode_kind(grid: Grid, name: str, side: str, unit: str, phase: str, source: str) -> _Kind:
    """Raise ValueError, with the cause, at the first of these cells that is at fault."""
    code = CODES.get(name.casefold())
    if code is None:
        offered = [known.name for known in TYPES if grid.has_dc or _is_at_ac_terminal(known)]
        raise ValueError(f"there is no type '{name[:_LONGEST_QUOTE]}'; the types are {', '.join(offered)}")
    meter_type = TYPES[code]
    return _Kind(
        type=code,
        side=_side_code(meter_type, side),
        unit=_unit_code(meter_type, unit),
        phase=_phase_code(grid, meter_type, phase),
        source=_source_code(source),
    )


def _is_at_ac_terminal(meter_type: MeterType) -> bool:
    return not meter_type.dc and meter_type.table in ("buses", "branches")


_AC_TYPES = [code for code, meter_type in enumerate(TYPES) if _is_at_ac_terminal(meter_type)]


def _side_code(meter_type: MeterType, side: str) -> int:
    if meter_type.is_switching and not side:
        return _NO_SIDE
    sides = meter_type.sides or ("",)
    if side.casefold() not in sides:
        needed = f"the side {' or '.join(sides)}" if meter_type.sides else "no side"
        if meter_type.sides and meter_type.is_switching:
            needed += ", or none for both"
        raise ValueError(f"{meter_type.name} takes {needed}, not '{side[:_LONGEST_QUOTE]}'")
    return sides.index(side.casefold())


def _unit_code(meter_type: MeterType, unit: str) -> int:
    offered = list(UNITS[meter_type.dimension])
    in_lower_case = [known.casefold() for known in offered]
    spelling = unit.casefold().replace(".", "")
    spelling = _UNIT_SPELLINGS.get(spelling, spelling)
    if not spelling:
        return 0  # the first unit is the default
    if spelling not in in_lower_case:
        if not any(offered):
            raise ValueError(f"{meter_type.name} takes no unit, not '{unit[:_LONGEST_QUOTE]}'")
        raise ValueError(f"{meter_type.name} is in {', '.join(offered)}, not in '{unit[:_LONGEST_QUOTE]}'")
    return in_lower_case.index(spelling)


def _phase_code(grid: Grid, meter_type: MeterType, phase: str) -> int:
    code = _PHASE_CODES.get(phase.casefold())
    needs_phase = grid.has_phases and _is_at_ac_terminal(meter_type)
    if needs_phase and meter_type.is_switching and not phase:
        return _NO_PHASE
    if code is None or bool(phase) != needs_phase:
        needed = "the phase a, b or c" if needs_phase else "no phase"
        raise ValueError(f"{grid.name} needs {needed}, not '{phase[:_LONGEST_QUOTE]}'")
    return DC if meter_type.dc else code


def _source_code(source: str) -> int:
    if source.casefold() not in SOURCES:
        raise ValueError(f"there is no source '{source[:_LONGEST_QUOTE]}'; the sources are {', '.join(SOURCES[1:])}")
    return SOURCES.index(source.casefold())


def _types_and_elements(table: Table, grid: Grid, types: Ints, sides: Ints, phases: Ints) -> tuple[Ints, Ints]:
    """Give each row's type, and the position of its element in its table of the grid, or -1 where there is none.

    A plain `status` becomes that of a DC line, a converter or a link, if that is what its element names.
    """
    names = table.column("element")
    finders = [grid.lookups[meter_type.table].find for meter_type in TYPES]
    rows = zip(types.tolist(), names, phases.tolist(), strict=True)
    # A row of a faulty kind has been reported already, and gets no second fault here.
    found = [finders[code](name, phase) if code >= 0 else 0 for code, name, phase in rows]
    elements = np.array(found, dtype=np.int64)
    types = types.copy()
    for at in np.flatnonzero(elements < 0).tolist():
        if phases[at] == _NO_PHASE:
            of_phases = [finders[types[at]](names[at], phase) for phase in range(DC)]
            elements[at] = min((row for row in of_phases if row >= 0), default=-1)
        if elements[at] >= 0:
            continue
        cause = _no_such_element(grid, TYPES[types[at]], names[at], phases[at])
        devices = _devices_named(grid, names[at]) if types[at] == CODES["status"] and phases[at] <= 0 else {}
        if len(devices) > 1:
            nouns = " and a ".join(_DEVICE_STATUSES[name] for name in devices)
            cause = f"'{names[at][:_LONGEST_QUOTE]}' is a {nouns}; say which with the type {' or '.join(devices)}"
        elif devices:
            type_name, element = devices.popitem()
            if sides[at] == _NO_SIDE or TYPES[CODES[type_name]].sides:
                types[at] = CODES[type_name]
                elements[at] = element
                continue
            cause = f"the status of {_DEVICE_STATUSES[type_name]} '{names[at][:_LONGEST_QUOTE]}' takes no side"
        table.faults.append((table.rows[at], cause))
    return types, elements


def _devices_named(grid: Grid, name: str) -> dict[str, int]:
    """Give the rows of the DC line, the converter and the link that have this id, by the type of their status."""
    rows = {}
    for type_name in _DEVICE_STATUSES:
        meter_type = TYPES[CODES[type_name]]
        rows[type_name] = grid.lookups[meter_type.table].find(name, DC if meter_type.dc else 0)
    return {type_name: row for type_name, row in rows.items() if row >= 0}


def _no_such_element(grid: Grid, meter_type: MeterType, name: str, phase: int) -> str:
    element = f"{_NOUNS[meter_type.table]} '{name[:_LONGEST_QUOTE]}'"
    if phase == DC:
        element = f"DC {element}"
    elif phase > 0:
        element = f"{element} with phase {PHASES[phase]}"
    hint = "" if name.isascii() else " (if that is garbled, name the file's code page with --encoding)"
    return f"{grid.name} has no {element}{hint}"


def _refuse_repeated_hour(table: Table, meters: Meters, times: Floats, labels: dict[float, str]) -> None:
    """Refuse two scans that have one local time, because they would be estimated as one."""
    for time in filter(is_when_clocks_change, labels):
        at = np.flatnonzero((times == time) & ~meters.is_switching)
        _, readings_per_meter = np.unique(meters.take(at).places(), return_counts=True)
        if len(at) and readings_per_meter.min() > 1:
            cause = f"every meter has two readings at {labels[time]}, as when clocks go back; add UTC offsets"
            raise FileError(table.path, [(table.place(table.rows[at[0]]), cause)])


def _ids(table: Table, times: Floats) -> Labels:
    """Give each row's id. A row without one is named by its position."""
    given = table.column("id")
    taken = set(given)
    scans_are_known = "time" not in table.cells or np.isfinite(times).all()
    if "id" in table.cells and len(taken) < len(given) and scans_are_known:
        _note_repeated_ids(table, times)
    too_long = [at for at, name in enumerate(given) if len(name) > _LONGEST_ID]
    table.fault(too_long, f"the id is longer than {_LONGEST_ID} characters")
    default_is_taken = any(f"m{number}" in taken for number, name in enumerate(given, 1) if not name)
    prefix = "unnamed-" if default_is_taken else "m"
    return np.array([name[:_LONGEST_ID] or f"{prefix}{number}" for number, name in enumerate(given, 1)], dtype=str)


def _note_repeated_ids(table: Table, times: Floats) -> None:
    first_rows: dict[tuple[str, float], int] = {}
    for row, name, time in zip(table.rows, table.column("id"), np.nan_to_num(times).tolist(), strict=True):
        first_row = first_rows.setdefault((name, time), row)
        if name and first_row != row:
            table.faults.append((row, f"the id '{name[:_LONGEST_QUOTE]}' is also in {table.place(first_row)}"))


def _scales(table: Table, grid: Grid, meters: Meters, units: Ints) -> Floats:
    """Give the factor from each row's unit to per unit or radians."""
    known = (meters.type >= 0) & (meters.element >= 0)
    scales = np.ones(len(meters))
    scales[known] = per_unit_scales(grid, meters.take(known), units[known])
    cause = f"{grid.name} gives no base voltage there, so a reading in kV or kA cannot be converted; use the unit pu"
    table.fault(np.flatnonzero(np.isnan(scales)), cause)
    return scales


def _note_switching_faults(table: Table, given: Measurements, is_switching: Bools) -> None:
    """Note the switching readings that the grid cannot follow, among the rows that are sound so far."""
    if not is_switching.any():
        return
    is_sound = ~np.isin(given.readings.row, [row for row, _ in table.faults])
    rows = given.readings.row.tolist()
    for fault in Settings(given.grid).read(given, is_switching & is_sound).faults:
        other = "" if fault.other is None else f" {table.place(rows[fault.other])}"
        table.faults.append((rows[fault.reading], fault.cause + other))


def _missing_sigma_warning(table: Table, readings: Readings, values: Floats, sigmas: Floats) -> str | None:
    rows = readings.row[np.isnan(sigmas) & ~np.isnan(values)]
    if not len(rows):
        return None
    return f"no sigma, so left out: {table.place(*rows)}"


def _garbled_id_warning(table: Table, readings: Readings) -> str | None:
    garbled = table.garbled("id")
    if not garbled:
        return None
    example = readings.id[garbled[0]]
    return f"read as Windows-1252, the id '{example}' looks garbled; name the file's code page with --encoding"


def _scan_order_warning(readings: Readings, labels: dict[float, str]) -> str | None:
    if not labels:
        return None
    # Only SCADA and unlabelled readings count: the other sources have rates of their own.
    starts_a_scan = np.isin(readings.source, (SOURCES.index(""), SOURCES.index("scada"))) & ~readings.is_switching
    scan_times = list(dict.fromkeys(readings.time[starts_a_scan].tolist()))
    steps_back = np.flatnonzero(np.diff(scan_times) < 0)
    if not len(steps_back):
        return None
    later = labels[scan_times[steps_back[0]]]
    earlier = labels[scan_times[steps_back[0] + 1]]
    return f"the scans are out of order ({earlier} follows {later}), and are taken by time"


def _day_number_warning(labels: dict[float, str]) -> str | None:
    if not cells.look_like_day_counts(labels):
        return None
    return (
        "the times are taken as seconds, but look like a spreadsheet's day numbers; "
        "if they are, format the column as dates"
    )


def _repeated_row_warning(table: Table, readings: Readings, values: Floats, sigmas: Floats) -> str | None:
    if "id" in table.cells:
        return None  # equal rows under different ids are different meters
    rows = np.column_stack([readings.places(), np.nan_to_num(readings.time), values, sigmas])
    order = np.lexsort(rows.T)
    equals_previous = (rows[order[1:]] == rows[order[:-1]]).all(axis=1)
    repeats = np.sort(order[1:][equals_previous])
    repeats = repeats[~readings.is_switching[repeats]]  # a state that is given twice counts once
    if not len(repeats):
        return None
    return f"the same as an earlier row, and counted again: {table.place(*readings.row[repeats])}"
