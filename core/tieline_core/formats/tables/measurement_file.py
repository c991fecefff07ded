"""The measurement table: from text cells to readings, with every faulty row reported at once."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Ints, Labels
from tieline_core.errors import FileError
from tieline_core.formats.tables import cells
from tieline_core.formats.tables.frame import table_from_frame
from tieline_core.formats.tables.table import Table, csv_text, read_table
from tieline_core.formats.text import without_collection, write_atomically
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.measurements.clock_change import is_when_clocks_change
from tieline_core.measurements.meters import CODES, SOURCES, TYPES, UNITS, Meters, MeterType, per_unit_scales
from tieline_core.measurements.readings import Measurements, Readings

if TYPE_CHECKING:
    import pandas as pd

REQUIRED = ("type", "element", "value", "sigma")
OPTIONAL = ("id", "side", "unit", "time", "phase", "source")
_LONGEST_ID = 200
"""The documented limit on an id's characters."""
_LONGEST_QUOTE = 60
"""A message quotes at most so many characters of a name that is not understood."""
_UNIT_SPELLINGS = {"deg": "degree", "degrees": "degree", "°": "degree", "radian": "rad", "radians": "rad"}
_PHASE_CODES = {"": 0, "a": 1, "b": 2, "c": 3, "1": 1, "2": 2, "3": 3, "l1": 1, "l2": 2, "l3": 3}
_NOUNS = {"buses": "bus", "branches": "branch", "converters": "converter", "links": "link"}
_KIND_COLUMNS = ("type", "side", "unit", "phase", "source")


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
    table = read_table(path, REQUIRED, OPTIONAL, encoding)
    if not table.rows and not table.faults and not allow_empty:
        raise FileError(path, [("", "there are no readings under the header")])
    return measurements_from(table, grid, date_order)


@without_collection()
def measurements_from_frame(frame: pd.DataFrame, grid: Grid, date_order: str | None = None) -> Measurements:
    """Read a scan or a series from a frame with the measurement table's columns, under the same checks as a file."""
    table = table_from_frame(frame, REQUIRED, OPTIONAL)
    if not table.rows:
        raise FileError(table.path, [("", "it holds no readings")])
    return measurements_from(table, grid, date_order)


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
    elements = _elements(table, grid, types, phases)
    meters = Meters(types, elements, sides)

    values, sigmas = cells.numbers(table, ("value", "sigma"))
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
    table.raise_faults()

    readings = Readings(types, elements, sides, ids, units, scales, sources, times, np.array(table.rows, dtype=int))
    warnings = [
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


def _side_code(meter_type: MeterType, side: str) -> int:
    sides = meter_type.sides or ("",)
    if side.casefold() not in sides:
        needed = f"the side {' or '.join(sides)}" if meter_type.sides else "no side"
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
        raise ValueError(f"{meter_type.name} is in {', '.join(offered)}, not in '{unit[:_LONGEST_QUOTE]}'")
    return in_lower_case.index(spelling)


def _phase_code(grid: Grid, meter_type: MeterType, phase: str) -> int:
    code = _PHASE_CODES.get(phase.casefold())
    needs_phase = grid.has_phases and _is_at_ac_terminal(meter_type)
    if code is None or bool(phase) != needs_phase:
        needed = "the phase a, b or c" if needs_phase else "no phase"
        raise ValueError(f"{grid.name} needs {needed}, not '{phase[:_LONGEST_QUOTE]}'")
    return DC if meter_type.dc else code


def _source_code(source: str) -> int:
    if source.casefold() not in SOURCES:
        raise ValueError(f"there is no source '{source[:_LONGEST_QUOTE]}'; the sources are {', '.join(SOURCES[1:])}")
    return SOURCES.index(source.casefold())


def _elements(table: Table, grid: Grid, types: Ints, phases: Ints) -> Ints:
    """Give the position of each row's element in its table of the grid, or -1 where there is none."""
    names = table.column("element")
    finders = [grid.lookups[meter_type.table].find for meter_type in TYPES]
    rows = zip(types.tolist(), names, phases.tolist(), strict=True)
    # A row of a faulty kind has been reported already, and gets no second fault here.
    found = [finders[code](name, phase) if code >= 0 else 0 for code, name, phase in rows]
    elements = np.array(found, dtype=np.int64)
    for at in np.flatnonzero(elements < 0).tolist():
        element = f"{_NOUNS[TYPES[types[at]].table]} '{names[at][:_LONGEST_QUOTE]}'"
        if phases[at] == DC:
            element = f"DC {element}"
        elif phases[at]:
            element = f"{element} with phase {PHASES[phases[at]]}"
        hint = "" if names[at].isascii() else " (if that is garbled, name the file's code page with --encoding)"
        table.faults.append((table.rows[at], f"{grid.name} has no {element}{hint}"))
    return elements


def _refuse_repeated_hour(table: Table, meters: Meters, times: Floats, labels: dict[float, str]) -> None:
    """Refuse two scans that have one local time, because they would be estimated as one."""
    for time in filter(is_when_clocks_change, labels):
        at = np.flatnonzero(times == time)
        _, readings_per_meter = np.unique(meters.take(at).places(), return_counts=True)
        if readings_per_meter.min() > 1:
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
    starts_a_scan = np.isin(readings.source, (SOURCES.index(""), SOURCES.index("scada")))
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
    if not len(repeats):
        return None
    return f"the same as an earlier row, and counted again: {table.place(*readings.row[repeats])}"
