"""Lining up readings of different rates: slow smart meters, SCADA, and fast PMU samples.

The grid is estimated at SCADA's times. The scan of such a time takes the readings stamped with it, the PMU samples
around it, and the last reading of each slow meter, whose sigma is widened by its age. Switching readings
keep their own times, and go with the first scan that they hold for.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, spans
from tieline_core.errors import InputError
from tieline_core.measurements.meters import SOURCES
from tieline_core.measurements.readings import Measurements

_PMU = SOURCES.index("pmu")
_SLOW = (SOURCES.index("ami"), SOURCES.index("pseudo"))

HELD_PERIODS = 1.5
"""A slow reading is held for this many of its periods: until the next is due, and a while more in case that is late."""
HOURLY_DRIFT = 0.1
"""A held reading's variance grows by the square of this share of its value in each hour, as the load moves on."""
_FRESH_SECONDS = 180.0
_FRESH_PARTS_OF_PERIOD = 20
"""Where none is held, a slow reading still counts while it is as good as new: for the shorter of those seconds and
one such part of its period."""
_SECONDS_PER_HOUR = 3600


def sets_the_time(given: Measurements) -> Bools:
    """The readings at whose times the grid is estimated: SCADA's and unlabelled ones, else the PMUs', else all.

    A switching reading is never among them.
    """
    sources = given.readings.source
    is_meter = ~given.readings.is_switching
    is_pmu = is_meter & (sources == _PMU)
    is_scada = is_meter & ~is_pmu & ~np.isin(sources, _SLOW)
    if is_scada.any():
        return is_scada
    if is_pmu.any():
        return is_pmu
    return is_meter


def estimation_times(given: Measurements) -> Floats:
    """The times at which the grid is estimated, earliest first. There are none if the readings have no times."""
    if not given.time_labels:
        return np.empty(0)
    return np.unique(given.readings.time[sets_the_time(given)])


def aligned(given: Measurements, slots: int = 0, hold: bool = True) -> Iterator[Measurements]:
    """One scan for each estimation time. Switching readings alone give none.

    Each has the nearest PMU samples and `slots` more on either side, and if `hold`, the last slow readings.
    """
    if given.has_only_switching:
        return
    readings = given.readings
    if len(given.time_labels) < 2 and not slots:
        yield given
    elif not readings.has_switching:
        yield from _aligned_meters(given, slots, hold)
    elif not slots and not np.isin(readings.source[~readings.is_switching], (_PMU, *_SLOW)).any():
        yield from given.scans()
    else:
        scans = list(_aligned_meters(given.take(~readings.is_switching), slots, hold))
        shares = given.take(readings.is_switching).shared_among(estimation_times(given))
        yield from (scan.followed_by(share) for scan, share in zip(scans, shares, strict=True))


def _aligned_meters(given: Measurements, slots: int, hold: bool) -> Iterator[Measurements]:
    readings = given.readings
    is_pmu = readings.source == _PMU
    is_slow = np.isin(readings.source, _SLOW)
    if slots and not given.time_labels:
        raise InputError(f"slots need the PMU samples' times, and {given.path or 'this scan'} has no `time` column")
    if slots and not is_pmu.any():
        given = replace(given, warnings=(*given.warnings, "slots do nothing here: no reading has the source pmu"))
    if len(given.time_labels) < 2 or not (is_pmu.any() or is_slow.any()):
        yield from given.scans()
        return

    fast = _Samples(given, is_pmu)
    slow = _Samples(given, is_slow)
    reach = (slots + 0.5) * fast.period if np.isfinite(fast.period) else 0.0
    oldest = HELD_PERIODS * slow.period if hold else min(_FRESH_SECONDS, slow.period / _FRESH_PARTS_OF_PERIOD)
    by_time = np.argsort(readings.time, kind="stable")
    stamps = readings.time[by_time]
    for time in estimation_times(given).tolist():
        stamped_now = by_time[np.searchsorted(stamps, time) : np.searchsorted(stamps, time, "right")]
        around = fast.within(time - reach, time + reach)
        latest = slow.latest(time)
        held = latest[time - readings.time[latest] <= oldest]
        rows = np.unique(np.concatenate([stamped_now, around, held]))
        yield _moved_to(time, given, rows, is_slow[rows])


def _moved_to(time: float, given: Measurements, rows: Ints, is_slow: Bools) -> Measurements:
    """These readings as one scan at this time. One that was taken at another time gets that in its id."""
    scan = given.take(rows)
    ages = np.where(is_slow, time - scan.readings.time, 0.0)
    drift = HOURLY_DRIFT * np.nan_to_num(scan.values) * np.sqrt(ages / _SECONDS_PER_HOUR)
    ids = [
        name if stamp == time else f"{name}@{given.time_labels[stamp]}"
        for name, stamp in zip(scan.readings.id.tolist(), scan.readings.time.tolist(), strict=True)
    ]
    return replace(
        scan,
        readings=replace(scan.readings, id=np.array(ids, dtype=str), time=np.full(len(rows), time)),
        sigmas=np.hypot(scan.sigmas, drift),
        time_labels={time: given.time_labels[time]},
    )


class _Samples:
    """Some readings, ordered so that one search finds those of every meter in a span of time.

    Each reading has a code: its meter's first code plus the position of its time among all times. The meters' ranges
    of codes do not overlap, so the codes sort the readings by meter and then by time.
    """

    def __init__(self, given: Measurements, chosen: Bools) -> None:
        readings = given.readings
        rows = np.flatnonzero(chosen & np.isfinite(given.values))
        place_and_source = readings.places()[rows] * len(SOURCES) + readings.source[rows]
        distinct_meters, meter = np.unique(place_and_source, return_inverse=True)
        self._times, time_position = np.unique(readings.time[rows], return_inverse=True)
        self._first_codes = np.arange(len(distinct_meters)) * (len(self._times) + 1)
        codes = self._first_codes[meter] + time_position
        order = np.argsort(codes, kind="stable")
        self._rows = rows[order]
        self._codes = codes[order]

        intervals = np.diff(readings.time[self._rows])
        same_meter = np.diff(meter[order]) == 0
        intervals = intervals[same_meter & (intervals > 0)]
        self.period = float(np.median(intervals)) if len(intervals) else np.inf
        """The usual time between two readings of one meter. It is infinite where no meter has two."""

    def within(self, start: float, end: float) -> Ints:
        """The rows of the readings from `start` up to, but not including, `end`."""
        first = self._first_codes + np.searchsorted(self._times, start)
        beyond = self._first_codes + np.searchsorted(self._times, end)
        return self._between(first, beyond)

    def latest(self, time: float) -> Ints:
        """The rows of each meter's last readings at or before this time."""
        beyond = self._first_codes + np.searchsorted(self._times, time, "right")
        last = np.searchsorted(self._codes, beyond) - 1
        is_own = (last >= 0) & (self._codes[last] >= self._first_codes)
        codes = self._codes[last][is_own]
        return self._between(codes, codes + 1)

    def _between(self, first: Ints, beyond: Ints) -> Ints:
        """The rows whose codes lie in these half-open ranges."""
        starts = np.searchsorted(self._codes, first)
        ends = np.searchsorted(self._codes, beyond)
        return self._rows[spans(starts, np.maximum(ends - starts, 0))]
