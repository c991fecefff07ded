"""Numbers and times in the spellings that spreadsheets give them."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import InputError
from tieline_core.formats.tables.table import Table

_PLAIN = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+(\{point}[0-9]*)?") for mark, point in (",.", ".,")
}
_SPACED = re.compile(r"(?<=[0-9])[ \xa0\u202f'’](?=[0-9]{3}(?![0-9]))")
_DAY_AND_MONTH = re.compile(r"([0-9]{1,2})([./-])([0-9]{1,2})\2[0-9]{2,4}(?![0-9])")


def numbers(table: Table, names: Sequence[str]) -> list[Floats]:
    """Columns as numbers, with NaN for an empty cell. They share one decimal mark."""
    try:
        columns = [np.array([cell or "nan" for cell in table.column(name)], dtype=float) for name in names]
        joined = "".join("".join(table.column(name)) for name in names)
        if not any(mark in joined for mark in "_aA"):  # Python also reads 1_000 and nan
            return columns
    except ValueError:
        pass
    texts = {name: [_tidy(cell) for cell in table.column(name)] for name in names}
    point, grouped = _decimal_mark(table, {text for column in texts.values() for text in column})
    columns = []
    for name, column in texts.items():
        plain = [_with_point(text, point, grouped) for text in column]
        unclear = [at for at, text in enumerate(plain) if text is None]
        wrong = [at for at, text in enumerate(plain) if text and not _PLAIN.fullmatch(text)]
        table.fault(unclear, f"the {name} '{{}}' is ambiguous: its mark may be decimal or for thousands", column)
        table.fault(wrong, f"the {name} '{{}}' is not a number", table.column(name))
        columns.append(np.array([text if text and _PLAIN.fullmatch(text) else "nan" for text in plain], dtype=float))
    return columns


def _tidy(text: str) -> str:
    return _SPACED.sub("", text.replace("−", "-").replace("∞", "inf"))


def _decimal_mark(table: Table, texts: set[str]) -> tuple[str, bool]:
    """The file's decimal mark, and whether it is seen to group thousands with the other."""
    for point, mark in (",.", ".,"):
        if any(_GROUPED[mark].fullmatch(text) and (point in text or text.count(mark) > 1) for text in texts):
            return point, True
    only_decimal = {
        mark: any(
            mark in t and not _GROUPED[mark].fullmatch(t) and _PLAIN.fullmatch(t.replace(",", ".")) for t in texts
        )
        for mark in ",."
    }
    by_default = not table.comma_separated and not any("." in text for text in texts)
    return "," if by_default or (only_decimal[","] and not only_decimal["."]) else ".", False


def _with_point(text: str, point: str, grouped: bool) -> str | None:
    mark = "," if point == "." else "."
    if mark in text and _GROUPED[mark].fullmatch(text):
        return text.replace(mark, "").replace(",", ".") if grouped else None
    return text.replace(",", ".")


def times(table: Table, date_order: str | None = None) -> tuple[Floats, dict[float, str]]:
    """Each row's time in seconds (since 1970, for dates), and a label for each time."""
    if date_order not in (None, "day-first", "month-first"):
        raise InputError(f"the date order is 'day-first' or 'month-first', not '{date_order}'")
    cells = table.column("time")
    distinct = list(dict.fromkeys(cells))
    day_first = date_order == "day-first" if date_order else _day_comes_first(distinct)
    seconds: dict[str, float] = {}
    labels: dict[float, str] = {}
    causes, first_kind = {}, ""
    for text in distinct:
        try:
            seconds[text], label, kind = _time(text, day_first)
            first_kind = first_kind or kind
            if kind != first_kind:
                raise ValueError(f"is {kind}, and the first is {first_kind}")
            labels.setdefault(seconds[text], label)
        except ValueError as error:
            causes[text] = str(error)
    if causes:
        wrong = [at for at, text in enumerate(cells) if text in causes]
        table.fault(wrong, "the time '{}' {}", cells, [causes.get(text, "") for text in cells])
    return np.array([seconds.get(text, np.nan) for text in cells]), labels


def look_like_day_counts(times: Collection[float]) -> bool:
    """A spreadsheet's dates from 2000 to 2100 that lost their format. Clocks stop at microseconds."""
    in_range = all(36_526 <= time < 73_051 for time in times)
    return in_range and any(abs(time - round(time, 6)) > 1e-8 for time in times)


def is_when_clocks_change(time: float) -> bool:
    """Early on a Sunday in spring or autumn, for a local time that was read as UTC."""
    moment = datetime.fromtimestamp(time, UTC) if 1e8 < time < 1e11 else None
    return moment is not None and moment.month in (3, 4, 9, 10, 11) and moment.weekday() == 6 and moment.hour < 4


def _day_comes_first(texts: list[str]) -> bool | None:
    dates = [match for text in texts if (match := _DAY_AND_MONTH.match(text))]
    if any(int(date[1]) > 12 or date[2] == "." for date in dates):
        return True
    return False if any(int(date[3]) > 12 for date in dates) else None


def _time(text: str, day_first: bool | None) -> tuple[float, str, str]:
    if not text:
        raise ValueError("is missing")
    label = text.replace(",", ".")
    if _PLAIN.fullmatch(label) and np.isfinite(float(label)):
        return float(label), label, "a number of seconds"
    try:
        moment = datetime.fromisoformat(text)
        label = text if "T" in text or len(text) <= 10 else text.replace(" ", "T", 1).replace(" ", "")
    except ValueError:
        moment = _spelt_out(text, day_first)
        label = moment.isoformat()
    kind = "a date with a time zone" if moment.tzinfo else "a date without a time zone"
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), label, kind


def _spelt_out(text: str, day_first: bool | None) -> datetime:
    from dateutil import parser

    date = _DAY_AND_MONTH.match(text)
    if date and day_first is None and date[1].lstrip("0") != date[3].lstrip("0"):
        raise ValueError("may have the day or the month first; say which with --date-order")
    if date and int(date[3 if day_first else 1]) > 12:
        raise ValueError("has its day and month in another order than the rest")

    def zone(name: str | None, offset: int | None) -> int | None:
        if name and offset is None:
            raise ValueError(name)
        return offset

    try:
        readings = {
            parser.parse(text, default=default, dayfirst=bool(date and day_first), tzinfos=zone)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        }
    except (ValueError, OverflowError):
        readings = set()
    if len(readings) != 1:  # the defaults show through where part of the date is missing
        raise ValueError("is neither a full date, with any zone as an offset, nor a number of seconds")
    return readings.pop()
