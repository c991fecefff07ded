"""The measurement table."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tieline_core.arrays import Ints
from tieline_core.errors import FileError, listing
from tieline_core.formats.tables import cells
from tieline_core.formats.tables.table import Table, csv_text, read_table
from tieline_core.formats.text import without_collection, write_atomically
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.measurements.meters import CODES, SOURCES, TYPES, UNITS, Meters, per_unit_scales
from tieline_core.measurements.readings import Measurements, Readings

REQUIRED = ("type", "element", "value", "sigma")
OPTIONAL = ("id", "side", "unit", "time", "phase", "source")
_SPELLINGS = {"deg": "degree", "degrees": "degree", "°": "degree", "radian": "rad", "radians": "rad"}
_PHASE_CODES = {"": 0, "a": 1, "b": 2, "c": 3, "1": 1, "2": 2, "3": 3, "l1": 1, "l2": 2, "l3": 3}
_NOUNS = {"buses": "bus", "branches": "branch", "converters": "converter", "links": "link"}


@without_collection()
def read_measurement_file(
    path: Path, grid: Grid, encoding: str | None = None, date_order: str | None = None, allow_empty: bool = False
) -> Measurements:
    table = read_table(path, REQUIRED, OPTIONAL, encoding)
    if not table.rows and not table.faults and not allow_empty:
        raise FileError(path, [("", "there are no readings under the header")])
    return measurements_from(table, grid, date_order)


def write_measurement_file(path: Path, measurements: Measurements) -> None:
    write_atomically(path, csv_text(measurements.columns()))


def measurements_from(
    table: Table, grid: Grid, date_order: str | None = None, times_repeat: bool = False
) -> Measurements:
    """Reports every faulty row at once."""
    kinds = zip(*(table.column(name) for name in ("type", "side", "unit", "phase", "source")), strict=True)
    distinct: dict[tuple[str, ...], int] = {}
    of_row = [distinct.setdefault(kind, len(distinct)) for kind in kinds]
    codes, causes = [], {}
    for kind, number in distinct.items():
        try:
            codes.append(_codes(grid, *kind))
        except ValueError as error:
            codes.append((-1, 0, 0, 0, 0))
            causes[number] = str(error)
    table.faults += [(row, causes[number]) for row, number in zip(table.rows, of_row, strict=True) if number in causes]
    types, sides, units, phases, sources = np.array(codes, dtype=np.int64).reshape(-1, 5)[of_row].T
    elements = _elements(table, grid, types, phases)

    values, sigmas = cells.numbers(table, ("value", "sigma"))
    table.fault(np.flatnonzero(np.isinf(values)), "the value '{}' is not a finite number", table.column("value"))
    table.fault(np.flatnonzero(sigmas < 0), "the sigma {} is negative", table.column("sigma"))
    timed = any(table.column("time"))
    times, labels = cells.times(table, date_order) if timed else (np.full(len(types), np.nan), {})
    for time in () if times_repeat else filter(cells.is_when_clocks_change, labels):
        at = np.flatnonzero(times == time)
        _, counts = np.unique(Meters(types, elements, sides).take(at).places(), return_counts=True)
        if counts.min() > 1:
            cause = f"every meter has two readings at {labels[time]}, as when clocks go back; add UTC offsets"
            raise FileError(table.path, [(f"{table.noun} {table.rows[at[0]]}", cause)])
    ids = _ids(table, times)

    known = (types >= 0) & (elements >= 0)
    scales = np.ones(len(types))
    scales[known] = per_unit_scales(grid, Meters(types, elements, sides).take(known), units[known])
    table.fault(
        np.flatnonzero(np.isnan(scales)),
        f"{grid.name} gives no base voltage there, so a reading in kV or kA cannot be converted; use the unit pu",
    )
    table.raise_faults()

    readings = Readings(types, elements, sides, ids, units, scales, sources, times, np.array(table.rows, dtype=int))
    warnings = []
    if len(unweighted := np.flatnonzero(np.isnan(sigmas) & ~np.isnan(values))):
        warnings.append(f"{table.path}: no sigma, so left out: {table.noun} {listing(readings.row[unweighted])}")
    if garbled := table.garbled("id"):
        warnings.append(
            f"{table.path}: read as Windows-1252, the id '{ids[garbled[0]]}' looks garbled; "
            "name the file's code page with --encoding"
        )
    scan_times = list(dict.fromkeys(times[sources <= SOURCES.index("scada")].tolist())) if labels else []
    if len(early := np.flatnonzero(np.diff(scan_times) < 0)):
        late, first = (labels[time] for time in scan_times[early[0] : early[0] + 2])
        warnings.append(f"{table.path}: the scans are out of order ({first} follows {late}), and are taken by time")
    if cells.look_like_day_counts(labels):
        warnings.append(
            f"{table.path}: the times are taken as seconds, but look like a spreadsheet's day numbers; "
            "if they are, format the column as dates"
        )
    if "id" not in table.cells:
        rows = np.column_stack([readings.places(), np.nan_to_num(times), values, sigmas])
        order = np.lexsort(rows.T)
        if len(repeats := np.sort(order[1:][(rows[order[1:]] == rows[order[:-1]]).all(axis=1)])):
            shown = listing(readings.row[repeats])
            warnings.append(f"{table.path}: the same as an earlier row, and counted again: {table.noun} {shown}")
    sigmas[np.isnan(sigmas)] = np.inf
    return Measurements(grid, readings, values, sigmas, labels, table.path, tuple(warnings))


def _codes(grid: Grid, name: str, side: str, unit: str, phase: str, source: str) -> tuple[int, ...]:
    code = CODES.get(name.casefold())
    if code is None:
        offered = [t.name for t in TYPES if grid.has_dc or not (t.dc or isinstance(t.quantity, str))]
        raise ValueError(f"there is no type '{name[:60]}'; the types are {', '.join(offered)}")
    meter_type = TYPES[code]
    if side.casefold() not in (meter_type.sides or ("",)):
        needed = f"the side {' or '.join(meter_type.sides)}" if meter_type.sides else "no side"
        raise ValueError(f"{meter_type.name} takes {needed}, not '{side[:60]}'")
    units = [known.casefold() for known in UNITS[meter_type.dimension]]
    spelt = unit.casefold().replace(".", "")
    spelt = _SPELLINGS.get(spelt, spelt) or units[0]
    if spelt not in units:
        raise ValueError(f"{meter_type.name} is in {', '.join(UNITS[meter_type.dimension])}, not in '{unit[:60]}'")
    phase_code = _PHASE_CODES.get(phase.casefold())
    per_phase = grid.has_phases and not meter_type.dc and isinstance(meter_type.quantity, int)
    if phase_code is None or bool(phase_code) != per_phase:
        raise ValueError(f"{grid.name} needs {'the phase a, b or c' if per_phase else 'no phase'}, not '{phase[:60]}'")
    if source.casefold() not in SOURCES:
        raise ValueError(f"there is no source '{source[:60]}'; the sources are {', '.join(SOURCES[1:])}")
    side_code = meter_type.sides.index(side.casefold()) if side else 0
    return (code, side_code, units.index(spelt), DC if meter_type.dc else phase_code, SOURCES.index(source.casefold()))


def _elements(table: Table, grid: Grid, types: Ints, phases: Ints) -> Ints:
    texts = table.column("element")
    finders = [grid.lookups[meter_type.table].find for meter_type in TYPES]
    rows = zip(types.tolist(), texts, phases.tolist(), strict=True)
    elements = np.array([finders[code](text, phase) if code >= 0 else 0 for code, text, phase in rows], dtype=np.int64)
    for at in np.flatnonzero(elements < 0).tolist():
        noun = ("DC " if phases[at] == DC else "") + _NOUNS[TYPES[types[at]].table]
        phase = f" with phase {PHASES[phases[at]]}" if phases[at] % DC else ""
        hint = "" if texts[at].isascii() else " (if that is garbled, name the file's code page with --encoding)"
        table.faults.append((table.rows[at], f"{grid.name} has no {noun} '{texts[at][:60]}'{phase}{hint}"))
    return elements


def _ids(table: Table, times: Ints) -> Ints:
    given = table.column("id")
    taken = set(given)
    if "id" in table.cells and len(taken) < len(given) and (np.isfinite(times).all() or "time" not in table.cells):
        keys = zip(given, np.nan_to_num(times).tolist(), strict=True)
        first_rows: dict[tuple[str, float], int] = {}
        for row, key in zip(table.rows, keys, strict=True):
            if key[0] and first_rows.setdefault(key, row) != row:
                table.faults.append((row, f"the id '{key[0][:60]}' is also in {table.noun} {first_rows[key]}"))
    table.fault([at for at, name in enumerate(given) if len(name) > 200], "the id is longer than 200 characters")
    spare = "m" if all(f"m{at + 1}" not in taken for at, name in enumerate(given) if not name) else "unnamed-"
    return np.array([name[:200] or f"{spare}{at + 1}" for at, name in enumerate(given)], dtype=str)
