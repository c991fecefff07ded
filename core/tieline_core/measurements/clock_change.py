"""Telling when a local time may belong to a change to or from summer time."""

from __future__ import annotations

from datetime import UTC, datetime

_EARLIEST_DATE = 1e8
"""A smaller time (before 1973) is taken for a count of seconds, which has no calendar."""
_LATEST_DATE = 1e11
"""A larger time (after the year 5000) is no date either."""
_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)
_SUNDAY = 6
_HOUR_AFTER_CHANGE = 4
"""Clocks change in the night, before this hour."""


def is_when_clocks_change(time: float) -> bool:
    """Say whether a local time, read as seconds of UTC, lies early on a Sunday in spring or autumn."""
    if not _EARLIEST_DATE < time < _LATEST_DATE:
        return False
    moment = datetime.fromtimestamp(time, UTC)
    return moment.month in _MONTHS_OF_CHANGE and moment.weekday() == _SUNDAY and moment.hour < _HOUR_AFTER_CHANGE
