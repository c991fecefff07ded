"""Scans from readings whose stamps differ, as those of a historian's export do."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import UTC, datetime
from numbers import Real

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.errors import InputError
from tieline_core.measurements.alignment import sets_the_time
from tieline_core.measurements.meters import SOURCES
from tieline_core.measurements.readings import Measurements

CLOCK_DECIMALS = 6
"""Clocks stop at microseconds. Further decimals are rounding, or those of a fraction of a day."""
SHORTEST_PERIOD = 1e-3
LONGEST_PERIOD = 366 * 86_400.0
"""In seconds: far below a PMU's period, and a year."""
_SWITCHING_SLACK = 0.1
"""Of the period. A state that is stamped so soon after a multiple was read with that scan."""
_MIDWAY = 0.35
_MOST_MIDWAY = 0.8
_FEWEST_TO_JUDGE = 10
"""Stamps that are spread evenly have three in ten further than that share of a period from a multiple. Eight in ten
of so many are no chance."""
_LARGEST_SHARE_OF_A_FRAGMENT = 0.5
"""Where a usual stamp has no more of the meters, the stamps divide scans. Outages take far fewer."""


def checked_period(seconds: float) -> float:
    """Give a scan period, or raise InputError if it cannot be one."""
    if not isinstance(seconds, Real) or not SHORTEST_PERIOD <= seconds <= LONGEST_PERIOD:
        raise InputError(f"the scan period is a number of seconds from {SHORTEST_PERIOD} to a year, not {seconds!r}")
    return float(seconds)


def nearest_multiples(times: Floats, period: float) -> Floats:
    """Round times to multiples of the period. One midway goes to the later."""
    return np.round(np.floor(times / period + 0.5) * period, CLOCK_DECIMALS)


def in_periods(given: Measurements, period: float, meter: Ints) -> tuple[Measurements, Ints]:
    """Give each reading to the nearest multiple of the period. Also returns the positions of those that are left out.

    `meter` has one number for all readings of a meter. Of several in one period, only the nearest is moved. The others
    are left out, but for two kinds that keep their stamps: switching readings, which hold until the next, and PMU
    samples beside SCADA, which `--slots` may use. Raises ValueError if that would mix scans.
    """
    readings = given.readings
    multiples = nearest_multiples(readings.time, period)
    lateness = readings.time - multiples
    is_nearest = _are_nearest(meter, multiples, lateness, np.isnan(given.values))
    is_fast = (readings.source == SOURCES.index("pmu")) & ~sets_the_time(given)
    is_in_scan = is_nearest & ~readings.is_switching
    _require_stamps_near_multiples(lateness[is_in_scan] / period, period)
    # A breaker that opens well after a scan was read must not count as open in it.
    _, scan = np.unique(multiples, return_inverse=True)
    latest = np.full(len(multiples), _SWITCHING_SLACK * period)
    np.maximum.at(latest, scan[is_in_scan], lateness[is_in_scan])
    is_moved = is_in_scan | (is_nearest & (lateness > 0) & (lateness <= latest[scan]))
    is_kept = is_moved | readings.is_switching | is_fast

    times = readings.time.copy()
    labels = {time: given.time_labels[time] for time in np.unique(times[is_kept & ~is_moved]).tolist()}
    distinct, first, scan_of_reading = np.unique(multiples[is_moved], return_index=True, return_inverse=True)
    examples = [given.time_labels[time] for time in times[is_moved][first].tolist()]
    labels |= {time: _label(time, example) for time, example in zip(distinct.tolist(), examples, strict=True)}
    times[is_moved] = distinct[scan_of_reading]
    moved = replace(given, readings=replace(readings, time=times), time_labels=labels)
    return moved.take(is_kept), np.flatnonzero(~is_kept)


def _require_stamps_near_multiples(lateness: Floats, period: float) -> None:
    """Scans that are read midway would each be cut in two, and joined with halves of their neighbours."""
    late = np.count_nonzero(lateness > _MIDWAY)
    early = np.count_nonzero(lateness < -_MIDWAY)
    if late and early and late + early > _MOST_MIDWAY * len(lateness) and len(lateness) >= _FEWEST_TO_JUDGE:
        raise ValueError(
            f"its stamps lie midway between the multiples of the scan period, which would mix the scans; "
            f"give --scan-period {period / 2:g}"
        )


def _are_nearest(meter: Ints, multiples: Floats, lateness: Floats, is_missing: Bools) -> Bools:
    """Mark each meter's readings with the stamp nearest to each multiple. One with a value comes before one without."""
    order = np.lexsort((lateness, np.abs(lateness), is_missing, multiples, meter))
    starts_group = np.append(True, (np.diff(meter[order]) != 0) | (np.diff(multiples[order]) != 0))
    best = order[starts_group][np.cumsum(starts_group) - 1]
    is_nearest = np.empty(len(meter), dtype=bool)
    is_nearest[order] = lateness[order] == lateness[best]
    return is_nearest


def _label(seconds: float, example: str) -> str:
    """Write a time as the example is written: as a number, or as a date in its zone."""
    try:
        float(example)
    except ValueError:
        zone = datetime.fromisoformat(example).tzinfo
        return datetime.fromtimestamp(seconds, zone or UTC).replace(tzinfo=zone).isoformat()
    return repr(seconds).removesuffix(".0")


def fragmented_scans(given: Measurements) -> str:
    """Say so if each stamp has only a part of the meters, and give nothing otherwise."""
    if len(given.time_labels) < 2:
        return ""
    readings = given.readings.take(sets_the_time(given))
    places = readings.places()
    stamps, counts = np.unique(readings.time, return_counts=True)
    meter_count = len(np.unique(places))
    if len(stamps) < 2 or np.median(counts) > _LARGEST_SHARE_OF_A_FRAGMENT * meter_count:
        return ""
    order = np.lexsort((readings.time, places))
    intervals = np.diff(readings.time[order])[np.diff(places[order]) == 0]
    intervals = intervals[intervals > 0]
    example = f", perhaps {_rounded(float(np.median(intervals))):g}" if len(intervals) else ""
    first, second = (given.time_labels[stamp] for stamp in stamps[:2].tolist())
    return (
        f"the time stamps differ from meter to meter, as {first} and {second} do, so each of the {len(stamps)} makes "
        f"a scan of about {np.median(counts):.0f} of the {meter_count} meters; join them with --scan-period SECONDS"
        f"{example}"
    )


def _rounded(seconds: float) -> float:
    """Round to two digits, which takes the jitter out of a period."""
    return round(seconds, 1 - math.floor(math.log10(seconds)))
