"""The time of each row of a measurement table, and what is odd about a table's times."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import datetime

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import FileError
from tieline_core.formats.tables import cells
from tieline_core.formats.tables.table import Table
from tieline_core.measurements.clock_change import is_when_clocks_change
from tieline_core.measurements.meters import SOURCES, Meters
from tieline_core.measurements.readings import Readings

Labels = dict[float, str]
"""For each time in seconds, the text that it was given as."""

_TIME_OF_DAY = re.compile(
    r"(?P<hour>[0-9]{1,2})(?P<rest>:[0-9]{2}(:[0-9]{2}([.,][0-9]+)?)?( ?[AaPp][Mm])?( ?[Z+-].*)?)"
)
_MIDNIGHT = re.compile(r"[T ]00?:00(:00(\.0+)?)?$")
"""A spreadsheet's date comes with this."""
_MOST_SECOND_METERS = 0.25
"""Of the places. More readings than that at the same places are a second scan, whatever their ids."""
_NEARLY_TWICE = 1.9
"""It leaves room for a few missing readings."""
_MILLISECONDS_OF_1973 = 1e11
"""As seconds, this would be after the year 5000."""


def times_in(table: Table, meters: Meters, date_order: str | None, is_series: bool) -> tuple[Floats, Labels]:
    """Give each row's time in seconds, or NaN, and the times' labels. `is_series` if the user has said that it is."""
    is_under_our_name = table.headings.get("time", "time").casefold() == "time" and "time" in table.cells
    _join_dates(table)
    if not any(table.column("time")):
        return np.full(len(meters), np.nan), {}
    if is_under_our_name or is_series or _reads_a_meter_again(table, meters):
        return cells.times(table, date_order)

    # Under another name, beside one reading of each meter, the column may only say when that was taken.
    trial = replace(table, faults=[], faulty=set())
    times, labels = cells.times(trial, date_order)
    if len(labels) == 1 and not trial.faults:
        return times, labels
    heading = table.headings.get("time") or table.headings.get("date")
    table.warnings.append(
        f"no meter is read twice, so the rows are one scan, and the column '{heading}' is not used; "
        "to use it, name it time or give --scan-period"
    )
    del table.cells["time"]
    return np.full(len(meters), np.nan), {}


def _join_dates(table: Table) -> None:
    """Put each row's date before its time of day. A date alone is the time."""
    if not any(table.column("date")):
        return
    if not any(table.column("time")):
        table.cells["time"] = table.cells["date"]
        return
    pairs = list(zip(table.cells["date"], table.cells["time"], strict=True))
    joined = {pair: _date_and_time(*pair) for pair in dict.fromkeys(pairs)}
    if any(time != whole for (_, time), whole in joined.items()):
        table.cells["time"] = [joined[pair] for pair in pairs]
        return
    date_of_time = {time: date for date, time in reversed(joined)}
    on_other_dates = [at for at, (date, time) in enumerate(pairs) if date != date_of_time[time]]
    cause = "the time '{}' also stands beside another date; write it as a time of day, such as 12:30"
    table.fault(on_other_dates, cause, table.cells["time"])
    table.set_aside("date")


def _date_and_time(date: str, time: str) -> str:
    of_day = _TIME_OF_DAY.fullmatch(time)
    if not of_day or not date:
        return time
    return f"{_MIDNIGHT.sub('', date)} {of_day['hour']:0>2}{of_day['rest']}"


def _reads_a_meter_again(table: Table, meters: Meters) -> bool:
    """Say whether one place has readings with different stamps, other than a few with ids of their own."""
    places = meters.places().tolist()
    place_count = len(set(places))
    repeats = len(set(zip(places, table.cells["time"], strict=True))) - place_count
    has_own_ids = len(set(table.column("id")) - {""}) == len(places)
    return repeats > (_MOST_SECOND_METERS * place_count if has_own_ids else 0)


def note_dates_for_none(table: Table, times: Floats, labels: Labels) -> None:
    """Databases write the first or the last day of the calendar where they have no time. Neither can be rounded."""
    at_ends = [time for time, label in labels.items() if label.startswith(("0001-", "9999-"))]
    table.fault(np.flatnonzero(np.isin(times, at_ends)), "the time '{}' stands for none", table.column("time"))


def refuse_repeated_hour(table: Table, meters: Meters, times: Floats, labels: Labels) -> None:
    """Refuse two scans that have one local time, because they would be estimated as one."""
    for time in filter(is_when_clocks_change, labels):
        at = np.flatnonzero((times == time) & ~meters.is_switching)
        _, readings_per_meter = np.unique(meters.take(at).places(), return_counts=True)
        if len(at) and readings_per_meter.min() > 1:
            cause = f"every meter has two readings at {labels[time]}, as when clocks go back; add UTC offsets"
            raise FileError(table.path, [(table.place(table.rows[at[0]]), cause)])


def have_zones(labels: Labels) -> bool:
    """Say whether the times are numbers or have a zone, so that no clock change shows in them."""
    label = next(iter(labels.values()), "0")
    return cells.is_number(label) or datetime.fromisoformat(label).tzinfo is not None


def refuse_repeated_periods(table: Table, meters: Meters, multiples: Floats) -> None:
    """Refuse the same where stamps differ. A scan period then has twice the readings that the others have."""
    at = np.flatnonzero(~meters.is_switching & np.isfinite(multiples))
    times, first, counts = np.unique(multiples[at], return_index=True, return_counts=True)
    for period in np.flatnonzero(counts > _NEARLY_TWICE * np.median(counts if len(counts) else 0)):
        if is_when_clocks_change(times[period]):
            cause = "its scan period has every reading twice, as when clocks go back; add UTC offsets"
            raise FileError(table.path, [(table.place(table.rows[at[first[period]]]), cause)])


def order_warnings(readings: Readings, labels: Labels) -> list[str]:
    """Warn if a scan comes before an earlier one."""
    if not labels:
        return []
    # Only SCADA and unlabelled readings count: the other sources have rates of their own.
    starts_a_scan = np.isin(readings.source, (SOURCES.index(""), SOURCES.index("scada"))) & ~readings.is_switching
    scan_times = list(dict.fromkeys(readings.time[starts_a_scan].tolist()))
    steps_back = np.flatnonzero(np.diff(scan_times) < 0)
    if not len(steps_back):
        return []
    later = labels[scan_times[steps_back[0]]]
    earlier = labels[scan_times[steps_back[0] + 1]]
    return [f"the scans are out of order ({earlier} follows {later}), and are taken by time"]


def unit_warnings(labels: Labels) -> list[str]:
    """Warn if the times are numbers that seem to count something other than seconds."""
    if cells.look_like_day_counts(labels):
        return [
            "the times are taken as seconds, but look like a spreadsheet's day numbers; "
            "if they are, format the column as dates"
        ]
    if labels and all(time > _MILLISECONDS_OF_1973 and cells.is_number(label) for time, label in labels.items()):
        return [
            "the times are taken as seconds, but are so large that they may count milliseconds; give seconds or dates"
        ]
    return []
