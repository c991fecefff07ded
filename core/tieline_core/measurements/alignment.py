"""Lining up readings of different rates: slow smart meters, SCADA, and fast PMU samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, spans
from tieline_core.errors import InputError
from tieline_core.measurements.meters import SOURCES
from tieline_core.measurements.readings import Measurements

_PMU, _AMI, _PSEUDO = (SOURCES.index(name) for name in ("pmu", "ami", "pseudo"))
HELD_PERIODS = 1.5
_FRESH = 180.0
"""Seconds for which a slow reading counts even where none is held."""
HOURLY_DRIFT = 0.1
"""A held reading's variance grows by the square of this share of its value in each hour."""


def sets_the_time(given: Measurements) -> Bools:
    """The readings at whose times the grid is estimated: SCADA's and unlabelled ones, else the PMUs', else all."""
    sources = given.readings.source
    choices = (~np.isin(sources, (_PMU, _AMI, _PSEUDO)), sources == _PMU, sources >= 0)
    return next((chosen for chosen in choices if chosen.any()), choices[-1])


def estimation_times(given: Measurements) -> Floats:
    return np.unique(given.readings.time[sets_the_time(given)]) if given.time_labels else np.empty(0)


class _Samples:
    """Some readings, grouped by their meters' places and ordered by time."""

    def __init__(self, given: Measurements, chosen: Bools) -> None:
        rows = np.flatnonzero(chosen & np.isfinite(given.values))
        places = given.readings.places()[rows] * len(SOURCES) + given.readings.source[rows]
        self.times, slot = np.unique(given.readings.time[rows], return_inverse=True)
        _, meter = np.unique(places, return_inverse=True)
        self._bases = np.arange(meter.max(initial=-1) + 1) * (len(self.times) + 1)
        order = np.argsort(codes := self._bases[meter] + slot, kind="stable")
        self._rows, self._codes = rows[order], codes[order]
        stamps, owners = given.readings.time[self._rows], meter[order]
        steps = np.diff(stamps)[(np.diff(owners) == 0) & (np.diff(stamps) > 0)]
        self.period = float(np.median(steps)) if len(steps) else np.inf

    def _between(self, first: Ints, last: Ints) -> Ints:
        """Of each meter, those from one code to another."""
        starts, ends = np.searchsorted(self._codes, first), np.searchsorted(self._codes, last)
        return self._rows[spans(starts, np.maximum(ends - starts, 0))]

    def within(self, start: float, end: float) -> Ints:
        return self._between(*(self._bases + np.searchsorted(self.times, bound) for bound in (start, end)))

    def latest(self, time: float) -> Ints:
        at = np.searchsorted(self._codes, self._bases + np.searchsorted(self.times, time, "right")) - 1
        codes = self._codes[at][(at >= 0) & (self._codes[at] >= self._bases)]
        return self._between(codes, codes + 1)


def aligned(given: Measurements, slots: int = 0, hold: bool = True) -> Iterator[Measurements]:
    """One scan for each estimation time, with the PMU samples around it and, if `hold`, the last slow readings."""
    readings = given.readings
    is_pmu, is_slow = readings.source == _PMU, np.isin(readings.source, (_AMI, _PSEUDO))
    if slots and not given.time_labels:
        raise InputError(f"slots need the PMU samples' times, and {given.path or 'this scan'} has no `time` column")
    if slots and not is_pmu.any():
        given = replace(given, warnings=(*given.warnings, "slots do nothing here: no reading has the source pmu"))
    if len(given.time_labels) < 2 or not (is_pmu.any() or is_slow.any()):
        yield from given.scans()
        return
    fast, slow = _Samples(given, is_pmu), _Samples(given, is_slow)
    by_time = np.argsort(readings.time, kind="stable")
    times, stamps = estimation_times(given), readings.time[by_time]
    period = fast.period if np.isfinite(fast.period) else 0.0
    for time in times.tolist():
        now = by_time[np.searchsorted(stamps, time) : np.searchsorted(stamps, time, "right")]
        reach = (slots + 0.5) * period
        held = slow.latest(time)
        held = held[
            time - readings.time[held] <= (HELD_PERIODS * slow.period if hold else min(_FRESH, slow.period / 20))
        ]
        rows = np.unique(np.concatenate([now, fast.within(time - reach, time + reach), held]))
        scan = given.take(rows)
        ages = (time - scan.readings.time) * is_slow[rows]
        sigmas = np.hypot(scan.sigmas, HOURLY_DRIFT * np.nan_to_num(scan.values) * np.sqrt(ages / 3600))
        ids = [
            name if stamp == time else f"{name}@{given.time_labels[stamp]}"
            for name, stamp in zip(scan.readings.id.tolist(), scan.readings.time.tolist(), strict=True)
        ]
        moved = replace(scan.readings, id=np.array(ids, dtype=str), time=np.full(len(rows), time))
        yield replace(scan, readings=moved, sigmas=sigmas, time_labels={time: given.time_labels[time]})
