"""Smart-meter history as a table of snapshots, with its gaps, repeats and clock changes mended and reported."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.errors import FileError, listing
from tieline_core.formats.native.injection_file import meter_names
from tieline_core.formats.tables.cells import is_when_clocks_change
from tieline_core.formats.tables.measurement_file import OPTIONAL, measurements_from
from tieline_core.formats.tables.table import read_table
from tieline_core.grid.tables import Grid
from tieline_core.learning.prediction import INJECTIONS
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.readings import Measurements

FEWEST_SNAPSHOTS = 168
"""A week of hours."""


@dataclass(frozen=True)
class History:
    meters: Meters
    times: Floats
    values: Floats
    """By snapshot and meter, in per unit."""
    period: float
    notes: list[str]


def read_history(path: Path, grid: Grid, encoding: str | None = None, date_order: str | None = None) -> Measurements:
    """A measurement table that needs times and no sigmas, and may hold a reading twice."""
    table = read_table(
        path, ("type", "element", "value", "time"), [n for n in OPTIONAL if n not in ("id", "time")], encoding
    )
    table.cells |= {"sigma": ["0"] * len(table.rows), "id": [""] * len(table.rows)}
    given = measurements_from(table, grid, date_order, times_repeat=True)
    return replace(given, warnings=tuple(warning for warning in given.warnings if "out of order" not in warning))


def tabulated(given: Measurements) -> History:
    notes = list(given.warnings)
    usable = np.isin(given.readings.type, INJECTIONS)
    notes += [f"{np.count_nonzero(~usable)} readings are not injections, and are left out"] * (not usable.all())
    given = given.take(usable & np.isfinite(given.values))
    times, slot = np.unique(given.readings.time, return_inverse=True)
    _require_enough(given, len(times) * bool(given.time_labels))
    _, first, meter = np.unique(given.readings.places(), return_index=True, return_inverse=True)
    meters, period = given.readings.meters().take(first), float(np.median(np.diff(times)))
    cells, values = slot * len(meters) + meter, given.values * given.readings.scale
    distinct = np.sort(np.unique(np.column_stack([cells, values]), axis=0, return_index=True)[1])
    notes += [f"{len(cells) - len(distinct)} readings are there twice, and count once"] * (len(distinct) < len(cells))
    cells, values = cells[distinct], values[distinct]
    table, leading = np.full((len(times), len(meters)), np.nan), np.unique(cells, return_index=True)[1]
    table.ravel()[cells[leading]] = values[leading]
    again = np.setdiff1d(np.arange(len(cells)), leading)
    doubled = np.flatnonzero(np.bincount(cells[again] // len(meters), minlength=len(times)) > len(meters) / 2)
    steps = np.diff(times)
    skipped = np.flatnonzero(steps > 1.5 * period)

    def at_clock_change(rows: Ints) -> Ints:
        return np.array([row for row in rows if is_when_clocks_change(times[row])], dtype=int)

    def named(rows: Ints) -> str:
        return listing([given.time_labels[time] for time in times[rows].tolist()], 5)

    back, forward = at_clock_change(doubled), at_clock_change(skipped[np.isclose(steps[skipped], period + 3600)])
    notes += [f"the clock goes back at {named(back)}: the first of each two readings counts"] * bool(len(back))
    notes += [f"the clock goes forward after {named(forward)}"] * bool(len(forward))
    if rivals := np.count_nonzero(~np.isin(cells[again] // len(meters), back)):
        notes.append(f"{rivals} readings repeat a meter and time with another value; the first counts")
    if len(gaps := np.setdiff1d(skipped, forward)):
        notes.append(f"gaps of {round((steps[gaps] / period - 1).sum())} periods in all, after {named(gaps)}")
    return _filled(given, History(meters, times, table, period, notes))


def _filled(given: Measurements, history: History) -> History:
    """A snapshot that is mostly empty goes. Other holes, and absurd values, are bridged in time."""
    values, notes = history.values, history.notes
    low, high = np.nanpercentile(values, [1, 99], axis=0)
    absurd = np.abs(values - (low + high) / 2) > 20 * np.maximum(high - low, np.median(high - low)) + 1e-9
    notes += [f"{absurd.sum()} absurd values are taken as missing"] * bool(absurd.any())
    values[absurd] = np.nan
    kept = np.isfinite(values).mean(axis=1) >= 0.5
    notes += [f"{np.count_nonzero(~kept)} times lack most meters, and are left out"] * (not kept.all())
    times, values = history.times[kept], values[kept]
    _require_enough(given, len(times))
    known = np.isfinite(values)
    if (thin := known.sum(axis=0) < max(FEWEST_SNAPSHOTS / 2, len(times) / 4)).any():
        names = listing(meter_names(given.grid, history.meters.take(thin)))
        raise FileError(given.path, [("", f"too little history for {names}: each needs a quarter of the times")])
    notes += [f"{np.count_nonzero(~known)} missing readings fill gaps by interpolation"] * (not known.all())
    columns = [np.interp(times, times[has], column[has]) for column, has in zip(values.T, known.T, strict=True)]
    return replace(history, times=times, values=np.column_stack(columns))


def _require_enough(given: Measurements, count: int) -> None:
    if count < FEWEST_SNAPSHOTS:
        cause = f"too little history: injections at {count} usable times, and at least {FEWEST_SNAPSHOTS} are needed"
        raise FileError(given.path, [("", cause)])
