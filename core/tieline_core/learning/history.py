"""Smart-meter history as a table of snapshots, with its gaps, repeats and clock changes mended and reported."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.errors import FileError, listing
from tieline_core.learning.meter_labels import meter_names
from tieline_core.measurements.clock_change import is_when_clocks_change
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements

FEWEST_SNAPSHOTS = 168
"""A week of hours, so that the history shows every hour of every day."""
_INJECTION_TYPES = [CODES[name] for name in ("p_inj", "q_inj", "dc_p_inj")]
_GAP_IN_PERIODS = 1.5
"""A longer step is nearer to two periods than to one, so a snapshot is missing."""
_CLOCK_CHANGE_SECONDS = 3600
_USUAL_PERCENTILES = [1, 99]
"""They bound a meter's usual range, which a few absurd values then cannot stretch."""
_ABSURD_IN_RANGES = 20
"""A value that is so many usual ranges from the middle of its range is a fault of the meter, and no load."""
_ROUNDING = 1e-9
"""In per unit. It keeps rounding from making the values of a constant meter absurd."""
_LEAST_SHARE_OF_METERS = 0.5
"""A snapshot with fewer of the meters would be mostly interpolation."""
_LEAST_SHARE_OF_TIMES = 0.25
"""A meter that is there less often would be mostly interpolation."""
_TIMES_NAMED = 5
"""A note names at most so many times."""


@dataclass(frozen=True)
class History:
    """The injections that smart meters read at a series of times."""

    meters: Meters
    times: Floats
    """In seconds, earliest first."""
    values: Floats
    """By snapshot and meter, in per unit."""
    period: float
    """The usual time between two snapshots, in seconds."""
    notes: list[str]
    """What was mended or left out, for the user."""


def tabulated(given: Measurements) -> History:
    """Arrange a series of readings as a table without holes. Raise a FileError if too little of it is usable."""
    notes = list(given.warnings)
    is_injection = np.isin(given.readings.type, _INJECTION_TYPES)
    if not is_injection.all():
        notes.append(f"{np.count_nonzero(~is_injection)} readings are not injections, and are left out")
    given = given.take(is_injection & np.isfinite(given.values))

    times, snapshot_of = np.unique(given.readings.time, return_inverse=True)
    _require_enough(given, len(times) if given.time_labels else 0)
    _, first_of_meter, meter_of = np.unique(given.readings.places(), return_index=True, return_inverse=True)
    meters = given.readings.meters().take(first_of_meter)

    # A cell is a position in the flattened table of snapshots and meters.
    cells = snapshot_of * len(meters) + meter_of
    values = given.values * given.readings.scale
    _, distinct = np.unique(np.column_stack([cells, values]), axis=0, return_index=True)
    distinct = np.sort(distinct)
    if len(distinct) < len(cells):
        notes.append(f"{len(cells) - len(distinct)} readings are there twice, and count once")
    cells = cells[distinct]
    values = values[distinct]

    table = np.full((len(times), len(meters)), np.nan)
    _, first_in_cell = np.unique(cells, return_index=True)
    table.flat[cells[first_in_cell]] = values[first_in_cell]
    repeats = np.delete(cells, first_in_cell) // len(meters)

    history = History(meters, times, table, float(np.median(np.diff(times))), notes)
    notes += _notes_on_times(history, repeats, given.time_labels)
    return _without_holes(given, history)


def _notes_on_times(history: History, repeats: Ints, time_labels: dict[float, str]) -> list[str]:
    """Report clock changes, repeats and gaps. `repeats` holds the snapshot of each reading that another preceded."""
    times = history.times
    steps = np.diff(times)

    def at_clock_change(snapshots: Ints) -> Ints:
        return np.array([row for row in snapshots if is_when_clocks_change(times[row])], dtype=int)

    def named(snapshots: Ints) -> str:
        return listing([time_labels[time] for time in times[snapshots].tolist()], _TIMES_NAMED)

    mostly_repeated = np.flatnonzero(np.bincount(repeats, minlength=len(times)) > len(history.meters) / 2)
    clock_back = at_clock_change(mostly_repeated)
    before_jump = np.flatnonzero(steps > _GAP_IN_PERIODS * history.period)
    skips_an_hour = np.isclose(steps[before_jump], history.period + _CLOCK_CHANGE_SECONDS)
    clock_forward = at_clock_change(before_jump[skips_an_hour])
    conflicts = np.count_nonzero(~np.isin(repeats, clock_back))
    before_gap = np.setdiff1d(before_jump, clock_forward)

    notes = []
    if len(clock_back):
        notes.append(f"the clock goes back at {named(clock_back)}: the first of each two readings counts")
    if len(clock_forward):
        notes.append(f"the clock goes forward after {named(clock_forward)}")
    if conflicts:
        notes.append(f"{conflicts} readings repeat a meter and time with another value; the first counts")
    if len(before_gap):
        missing = round((steps[before_gap] / history.period - 1).sum())
        notes.append(f"gaps of {missing} periods in all, after {named(before_gap)}")
    return notes


def _without_holes(given: Measurements, history: History) -> History:
    """Drop the snapshots that are mostly empty, and interpolate other holes and absurd values in time."""
    notes = list(history.notes)
    absurd = _is_absurd(history.values)
    if absurd.any():
        notes.append(f"{absurd.sum()} absurd values are taken as missing")
    values = np.where(absurd, np.nan, history.values)

    kept = np.isfinite(values).mean(axis=1) >= _LEAST_SHARE_OF_METERS
    if not kept.all():
        notes.append(f"{np.count_nonzero(~kept)} times lack most meters, and are left out")
    times = history.times[kept]
    values = values[kept]
    _require_enough(given, len(times))

    known = np.isfinite(values)
    too_rare = known.sum(axis=0) < max(FEWEST_SNAPSHOTS / 2, _LEAST_SHARE_OF_TIMES * len(times))
    if too_rare.any():
        names = listing(meter_names(given.grid, history.meters.take(too_rare)))
        raise FileError(given.path, [("", f"too little history for {names}: each needs a quarter of the times")])
    if not known.all():
        notes.append(f"{np.count_nonzero(~known)} missing readings fill gaps by interpolation")
    columns = [np.interp(times, times[has], column[has]) for column, has in zip(values.T, known.T, strict=True)]
    return replace(history, times=times, values=np.column_stack(columns), notes=notes)


def _is_absurd(values: Floats) -> Bools:
    low, high = np.nanpercentile(values, _USUAL_PERCENTILES, axis=0)
    # A meter that hardly moves is judged by the range of a typical one.
    usual_range = np.maximum(high - low, np.median(high - low))
    return np.abs(values - (low + high) / 2) > _ABSURD_IN_RANGES * usual_range + _ROUNDING


def _require_enough(given: Measurements, snapshots: int) -> None:
    if snapshots < FEWEST_SNAPSHOTS:
        cause = f"injections at {snapshots} usable times, and at least {FEWEST_SNAPSHOTS} are needed"
        raise FileError(given.path, [("", f"too little history: {cause}")])
