"""From the cells of a measurement table to readings, with every faulty row reported at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, Labels
from tieline_core.errors import FileError
from tieline_core.formats.tables import quality, stamps, states
from tieline_core.formats.tables.meter_columns import meters_in
from tieline_core.formats.tables.sigmas import numbers_with_sigmas
from tieline_core.formats.tables.table import LONGEST_QUOTE, Table
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import IS_STATE, SOURCES
from tieline_core.measurements.readings import Measurements, Readings
from tieline_core.measurements.scan_period import checked_period, fragmented_scans, in_periods, nearest_multiples
from tieline_core.measurements.switching_readings import Settings

LONGEST_ID = 200
"""The documented limit on an id's characters."""
_MOST_FAULTS_IN_WARNINGS = 20
"""Every result repeats its file's warnings, so further faulty rows are only listed by number."""

RowCheck = Callable[[Readings], dict[int, str]]
"""Gives the cause for each position whose reading is not allowed."""


@dataclass(frozen=True)
class TableOptions:
    """What the user says of the tables of readings, and what their reader is to allow."""

    encoding: str | None = None
    date_order: str | None = None
    scan_period_seconds: float | None = None
    good_quality: tuple[str, ...] = ()
    """The qualities that mean good, beside the words that are known. With any, all others mean bad."""
    is_history: bool = False
    """A history needs no sigmas, and may hold a reading twice, as when the clocks go back, or out of order."""
    skips_faulty_rows: bool = False
    """A faulty row is left out with a warning, so long as some row is sound."""
    check: RowCheck | None = None

    def __post_init__(self) -> None:
        if self.scan_period_seconds is not None:
            checked_period(self.scan_period_seconds)


@dataclass(frozen=True)
class Scaling:
    """By row: a value is its cell times `scale`, plus `offset`."""

    scale: Floats
    offset: Floats


def measurements_from(
    table: Table, grid: Grid, options: TableOptions | None = None, scaling: Scaling | None = None
) -> Measurements:
    """Turn a table's cells into readings of the grid, or raise one FileError that names every faulty row."""
    options = options or TableOptions()
    if options.is_history:
        for name in ("sigma_percent", "sigma_floor"):
            table.cells.pop(name, None)
        table.cells["sigma"] = ["0"] * len(table.rows)
        table.cells["id"] = [""] * len(table.rows)
    readings = meters_in(table, grid)
    is_switching = readings.is_switching & (readings.type >= 0)
    values, sigmas = _values_and_sigmas(table, grid, readings, options, scaling)

    is_series = options.is_history or options.scan_period_seconds is not None or table.tags is not None
    times, labels = stamps.times_in(table, readings, options.date_order, is_series)
    if options.scan_period_seconds is not None:
        stamps.note_dates_for_none(table, times, labels)
    if not options.is_history:
        stamps.refuse_repeated_hour(table, readings, times, labels)
        if options.scan_period_seconds is not None and not stamps.have_zones(labels):
            stamps.refuse_repeated_periods(table, readings, nearest_multiples(times, options.scan_period_seconds))
    readings = replace(readings, id=_ids(table, times, blames_both=options.skips_faulty_rows), time=times)
    given = Measurements(grid, readings, values, sigmas, labels, table.path)
    _note_faults_of_check(table, readings, options.check)
    _note_switching_faults(table, given, is_switching, blames_both=options.skips_faulty_rows)

    is_sound = _are_sound(table)
    if not (options.skips_faulty_rows and is_sound.any()):
        table.raise_faults()
    _warn_of_faulty_rows(table)
    _warn_of_odd_rows(table, given, is_sound)
    sigmas[np.isnan(sigmas)] = np.inf
    return _in_scans(table, given, np.flatnonzero(is_sound), options)


def _values_and_sigmas(
    table: Table, grid: Grid, readings: Readings, options: TableOptions, scaling: Scaling | None
) -> tuple[Floats, Floats]:
    is_known = readings.type >= 0
    is_switching = readings.is_switching & is_known
    is_state = IS_STATE[readings.type] & is_known
    quality.blank_unusable_values(table, is_switching, options.good_quality)
    scaling = scaling or Scaling(np.ones(len(readings)), np.zeros(len(readings)))
    is_inverted = (scaling.scale == -1) & (scaling.offset == 1)
    is_scaled = states.spell_as_numbers(table, is_state, (scaling.scale != 1) | (scaling.offset != 0), is_inverted)
    (values,), given_sigmas = numbers_with_sigmas(table, ("value",))
    with np.errstate(over="ignore"):
        values = np.where(is_scaled, values * scaling.scale + scaling.offset, values)
    # A double-point signal has two further codes, for a switch that is moving or at fault.
    values[is_scaled & is_state & (values != 0) & (values != 1)] = np.nan
    table.fault(np.flatnonzero(np.isinf(values)), "the value '{}' is not a finite number", table.column("value"))
    given_sigmas.is_percentage[~is_known | np.isinf(values)] = False
    sigmas = given_sigmas.of_values(grid, readings, values)
    sigmas[is_switching & np.isnan(sigmas)] = 0.0
    return values, sigmas


def _are_sound(table: Table) -> Bools:
    is_sound = np.ones(len(table.rows), dtype=bool)
    is_sound[list(table.faulty)] = False
    return is_sound


def _ids(table: Table, times: Floats, blames_both: bool) -> Labels:
    """Give each row's id. A row without one is named by its position."""
    given = table.column("id")
    taken = set(given)
    if "id" in table.cells and len(taken) < len(given):
        _note_repeated_ids(table, times, blames_both)
    too_long = [at for at, name in enumerate(given) if len(name) > LONGEST_ID]
    table.fault(too_long, f"the id is longer than {LONGEST_ID} characters")
    default_is_taken = any(f"m{number}" in taken for number, name in enumerate(given, 1) if not name)
    prefix = "unnamed-" if default_is_taken else "m"
    return np.array([name[:LONGEST_ID] or f"{prefix}{number}" for number, name in enumerate(given, 1)], dtype=str)


def _note_repeated_ids(table: Table, times: Floats, blames_both: bool) -> None:
    """Where rows are skipped, neither of two different values under one id may stay."""
    values = table.column("value")
    has_times = any(table.column("time"))
    hint = ""
    if not has_times and table.spare:
        hint = "; if the rows are of several scans, name the column with their times `time`"
    first_positions: dict[tuple[str, float], int] = {}
    # NaN equals nothing, so a row whose time is at fault repeats no other.
    scans = times.tolist() if has_times else [0.0] * len(times)
    for position, (name, scan) in enumerate(zip(table.column("id"), scans, strict=True)):
        first = first_positions.setdefault((name, scan), position)
        if name and first != position:
            other = table.place(table.rows[first])
            table.fault_at(position, f"the id '{name[:LONGEST_QUOTE]}' is also in {other}{hint}")
            if blames_both and values[first] != values[position]:
                table.fault_at(first, f"the id '{name[:LONGEST_QUOTE]}' is also in {table.place(table.rows[position])}")


def _note_faults_of_check(table: Table, readings: Readings, check: RowCheck | None) -> None:
    if check is not None:
        sound = np.flatnonzero(_are_sound(table))
        for at, cause in check(readings.take(sound)).items():
            table.fault_at(sound[at], cause)


def _note_switching_faults(table: Table, given: Measurements, is_switching: Bools, blames_both: bool) -> None:
    """Note the switching readings that the grid cannot follow, among the rows that are sound so far.

    Where rows are skipped, neither of two that contradict each other may stay.
    """
    if not is_switching.any():
        return
    for fault in Settings(given.grid).read(given, is_switching & _are_sound(table)).faults:
        other = "" if fault.other is None else f" {table.places([fault.other])}"
        table.fault_at(fault.reading, fault.cause + other)
        if blames_both and fault.other is not None:
            table.fault_at(fault.other, f"{fault.cause} {table.places([fault.reading])}")


def _warn_of_faulty_rows(table: Table) -> None:
    faults = sorted(table.faults, key=itemgetter(0))
    for row, cause in faults[:_MOST_FAULTS_IN_WARNINGS]:
        table.warnings.append(f"{table.place(row)} is left out: {cause}")
    further = [row for row, _ in faults[_MOST_FAULTS_IN_WARNINGS:]]
    if further:
        table.warnings.append(f"also at fault, so left out: {table.place(*further)}")


def _warn_of_odd_rows(table: Table, given: Measurements, is_sound: Bools) -> None:
    lacking_sigma = np.flatnonzero(np.isnan(given.sigmas) & ~np.isnan(given.values) & is_sound)
    if len(lacking_sigma):
        table.warnings.append(f"no sigma, so left out: {table.places(lacking_sigma)}")
    garbled = table.garbled("id")
    if garbled:
        table.warnings.append(
            f"read as Windows-1252, the id '{given.readings.id[garbled[0]]}' looks garbled; "
            "name the file's code page with --encoding"
        )
    if "id" in table.cells:
        return  # equal rows under different ids are different meters
    readings = given.readings
    rows = np.column_stack([readings.places(), np.nan_to_num(readings.time), given.values, given.sigmas])
    order = np.lexsort(rows.T)
    equals_previous = (rows[order[1:]] == rows[order[:-1]]).all(axis=1)
    repeats = np.sort(order[1:][equals_previous])
    repeats = repeats[~readings.is_switching[repeats] & is_sound[repeats]]  # a state that is given twice counts once
    if len(repeats):
        table.warnings.append(f"the same as an earlier row, and counted again: {table.places(repeats)}")


def _in_scans(table: Table, given: Measurements, sound: Ints, options: TableOptions) -> Measurements:
    """Give the sound readings at their scans' times, with all the warnings of the file."""
    if len(sound) < len(given):
        given = given.take(sound)
    doubts = stamps.unit_warnings(given.time_labels)
    period = options.scan_period_seconds
    table.warnings += doubts
    if period is not None and given.time_labels:
        try:
            given, left_out = in_periods(given, period, _meter_numbers(table, given.readings, sound))
        except ValueError as error:
            raise FileError(table.path, [("", str(error))]) from None
        if doubts and (len(left_out) or fragmented_scans(given)):  # it has joined different scans, or not joined one
            raise FileError(table.path, [("", doubts[0])])
        if len(left_out):
            table.warnings.append(
                f"{len(left_out)} readings are left out, as their meters have one nearer to a multiple of the scan "
                f"period: {table.places(sound[left_out])}"
            )
    elif period is not None:
        table.warnings.append("the scan period does nothing, as the readings have no times")
    if options.is_history:
        return replace(given, warnings=table.all_warnings())

    fragments = fragmented_scans(given)
    if fragments:
        table.warnings.append(fragments)
    elif table.tags is None:  # a historian sorts by tag, or the latest first
        table.warnings += stamps.order_warnings(given.readings, given.time_labels)
    return replace(given, warnings=table.all_warnings(), cause_of_gaps=fragments)


def _meter_numbers(table: Table, readings: Readings, positions: Ints) -> Ints:
    """Number the meters: by their places, and by the ids that the table gives."""
    names = np.array(table.column("id"), dtype=str)[positions]
    _, id_number = np.unique(names, return_inverse=True)
    keys = [readings.places() * len(SOURCES) + readings.source, readings.both_ends, readings.all_phases, id_number]
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
