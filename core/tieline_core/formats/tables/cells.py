"""Numbers and times in the spellings that spreadsheets give them.

One cell is often ambiguous: 1,234 may be a thousand or about one, and 03/04/2026 may be in March or in April. The
other cells of the table usually settle it. Where they do not, the cell is refused, never guessed.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import InputError
from tieline_core.formats.tables.table import Table
from tieline_core.measurements.scan_period import CLOCK_DECIMALS

_PLAIN = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
"""A number with a decimal point and no thousands marks."""
_GROUPED_BY = {
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),
}
"""By mark: a number in which that mark may be grouping the thousands."""
_OTHER_MARK = {",": ".", ".": ","}
_THOUSANDS_SPACE = re.compile(r"(?<=[0-9])[ \xa0\u202f'’](?=[0-9]{3}(?![0-9]))")
"""A space or an apostrophe between groups of digits. Neither can be a decimal mark."""
_DAY_AND_MONTH = re.compile(r"(?P<first>[0-9]{1,2})(?P<mark>[./-])(?P<second>[0-9]{1,2})(?P=mark)[0-9]{2,4}(?![0-9])")
"""A date with the year last, whose day and month may be in either order."""
_MONTHS = 12
_END_OF_DAY = re.compile(r"(?<=[ T])24((:00){1,2}([.,]0+)?)(?![0-9:.,])")
"""Meter data often close a day at 24:00."""
_SECONDS_PER_DAY = 86_400

_DAY_NUMBER_OF_2000 = 36_526
_DAY_NUMBER_OF_2100 = 73_051
"""A spreadsheet holds a date as its days since the end of 1899. These two are New Year's Days."""
_ROUNDING_NOISE = 1e-8
"""A hundredth of a microsecond, and far above the rounding error of a float as large as a day number."""
_FILLER_DATES = (datetime(2000, 1, 1), datetime(2004, 3, 3))
"""dateutil fills in what a date lacks from a default. These differ in every part, so that a gap shows."""


class _NumberStyle(NamedTuple):
    """How a table writes its numbers."""

    decimal_mark: str
    groups_thousands: bool
    """Whether some cell proves that the other mark groups the thousands."""


class _Time(NamedTuple):
    """What one cell of the time column says."""

    seconds: float
    label: str
    kind: str
    """In the words of a message. All times of a table must be of one kind."""


def numbers(table: Table, names: Sequence[str]) -> list[Floats]:
    """Give the named columns as numbers, with NaN for an empty or a faulty cell. They share one decimal mark."""
    columns = _plain_columns(table, names)
    if columns is not None:
        return columns
    texts = {name: [_tidy(cell) for cell in table.column(name)] for name in names if name not in table.numeric}
    style = _number_style(table, set().union(*texts.values()))
    columns = []
    for name in names:
        if name in texts:
            columns.append(_styled_column(table, name, texts[name], style))
        else:
            columns.append(_as_floats(table.column(name)))
    return columns


def _as_floats(cells: Sequence[str]) -> Floats:
    return np.array([cell or "nan" for cell in cells], dtype=float)


def _plain_columns(table: Table, names: Sequence[str]) -> list[Floats] | None:
    """The fast path: convert whole columns at once, or give None if some cell is no plain number."""
    try:
        columns = [_as_floats(table.column(name)) for name in names]
    except ValueError:
        return None
    joined = "".join("".join(table.column(name)) for name in names)
    if any(mark in joined for mark in "_aA"):  # Python also reads 1_000 and nan, which are refused here
        return None
    return columns


def _tidy(text: str) -> str:
    """Replace typographic signs, and drop the spaces and apostrophes that group thousands."""
    return _THOUSANDS_SPACE.sub("", text.replace("−", "-").replace("∞", "inf"))


def _number_style(table: Table, texts: set[str]) -> _NumberStyle:
    """Work out the decimal mark from the cells that can be read in only one way."""
    for decimal_mark in ",.":
        if any(_proves_grouping(text, decimal_mark) for text in texts):
            return _NumberStyle(decimal_mark, groups_thousands=True)
    comma_is_decimal = any(_proves_decimal(text, ",") for text in texts)
    point_is_decimal = any(_proves_decimal(text, ".") for text in texts)
    comma_by_default = not table.comma_separated and not any("." in text for text in texts)
    if comma_by_default or (comma_is_decimal and not point_is_decimal):
        return _NumberStyle(",", groups_thousands=False)
    return _NumberStyle(".", groups_thousands=False)


def _proves_grouping(text: str, decimal_mark: str) -> bool:
    """Say whether the other mark can only be for thousands, as the comma is in 1,234.5 and 1,234,567."""
    other = _OTHER_MARK[decimal_mark]
    if not _GROUPED_BY[other].fullmatch(text):
        return False
    return decimal_mark in text or text.count(other) > 1


def _proves_decimal(text: str, mark: str) -> bool:
    """Say whether the mark can only be decimal, as the comma is in 0,123 and 1,25."""
    if mark not in text or _GROUPED_BY[mark].fullmatch(text):
        return False
    return bool(_PLAIN.fullmatch(text.replace(",", ".")))


def _styled_column(table: Table, name: str, texts: list[str], style: _NumberStyle) -> Floats:
    """Convert a column cell by cell, and note the faulty cells on the table."""
    plain = [_with_point(text, style) for text in texts]
    ambiguous = [at for at, text in enumerate(plain) if text is None]
    wrong = [at for at, text in enumerate(plain) if text and not _PLAIN.fullmatch(text)]
    table.fault(ambiguous, f"the {name} '{{}}' is ambiguous: its mark may be decimal or for thousands", texts)
    table.fault(wrong, f"the {name} '{{}}' is not a number", table.column(name))
    return _as_floats([text if text and _PLAIN.fullmatch(text) else "" for text in plain])


def _with_point(text: str, style: _NumberStyle) -> str | None:
    """Rewrite a number with a decimal point and no thousands marks, or give None if it is ambiguous."""
    other = _OTHER_MARK[style.decimal_mark]
    if other in text and _GROUPED_BY[other].fullmatch(text):
        if not style.groups_thousands:
            return None
        text = text.replace(other, "")
    return text.replace(",", ".")


def is_number(text: str) -> bool:
    """Say whether a cell holds a number without thousands marks."""
    return bool(_PLAIN.fullmatch(text.replace(",", ".")))


def times(table: Table, date_order: str | None = None) -> tuple[Floats, dict[float, str]]:
    """Give each row's time in seconds (since 1970, for dates), and a label for each distinct time.

    `date_order` is "day-first" or "month-first". Without it, the dates themselves must show their order.
    """
    if date_order not in (None, "day-first", "month-first"):
        raise InputError(f"the date order is 'day-first' or 'month-first', not '{date_order}'")
    cells = table.column("time")
    counts = Counter(cells)
    day_first = (date_order == "day-first") if date_order else _day_comes_first(list(counts))
    parsed = {}
    causes = {}
    kinds: Counter[str] = Counter()
    for text, count in counts.items():
        try:
            parsed[text] = _parse_time(text, day_first)
            kinds[parsed[text].kind] += count
        except ValueError as error:
            causes[text] = str(error)
    usual_kind = max(kinds, key=kinds.__getitem__, default="")
    seconds: dict[str, float] = {}
    labels: dict[float, str] = {}
    for text, time in parsed.items():
        if time.kind == usual_kind:
            seconds[text] = time.seconds
            labels.setdefault(time.seconds, time.label)
        else:
            causes[text] = f"is {time.kind}, and the usual one is {usual_kind}"
    if causes:
        wrong = [at for at, text in enumerate(cells) if text in causes]
        table.fault(wrong, "the time '{}' {}", cells, [causes.get(text, "") for text in cells])
    return np.array([seconds.get(text, np.nan) for text in cells]), labels


def look_like_day_counts(times: Collection[float]) -> bool:
    """Say whether these seconds are more likely a spreadsheet's dates from 2000 to 2100 that lost their format."""
    if not all(_DAY_NUMBER_OF_2000 <= time < _DAY_NUMBER_OF_2100 for time in times):
        return False
    return any(abs(time - round(time, CLOCK_DECIMALS)) > _ROUNDING_NOISE for time in times)


def _day_comes_first(texts: list[str]) -> bool | None:
    """Give None where no date shows the order. Dates with dots always have the day first."""
    dates = [date for date in map(_DAY_AND_MONTH.match, texts) if date]
    if any(int(date["first"]) > _MONTHS or date["mark"] == "." for date in dates):
        return True
    if any(int(date["second"]) > _MONTHS for date in dates):
        return False
    return None


def _parse_time(text: str, day_first: bool | None) -> _Time:
    """Raise ValueError with words that complete "the time '...'"."""
    if not text:
        raise ValueError("is missing")
    number = text.replace(",", ".")
    if _PLAIN.fullmatch(number) and np.isfinite(float(number)):
        return _Time(float(number), number, "a number of seconds")
    if _END_OF_DAY.search(text):
        midnight = _parse_time(_END_OF_DAY.sub(r"00\1", text), day_first)
        next_day = datetime.fromisoformat(midnight.label) + timedelta(days=1)
        return _Time(midnight.seconds + _SECONDS_PER_DAY, next_day.isoformat(), midnight.kind)
    try:
        moment = datetime.fromisoformat(text)
        label = _iso_label(text)
    except ValueError:
        moment = _parse_other_date(text, day_first)
        label = moment.isoformat()
    if moment.tzinfo:
        return _Time(moment.timestamp(), label, "a date with a time zone")
    return _Time(moment.replace(tzinfo=UTC).timestamp(), label, "a date without a time zone")


def _iso_label(text: str) -> str:
    """Keep an ISO date as the user wrote it, but with a T before the time of day and no spaces."""
    if "T" in text or len(text) <= len("YYYY-MM-DD"):
        return text
    return text.replace(" ", "T", 1).replace(" ", "")


def _parse_other_date(text: str, day_first: bool | None) -> datetime:
    """Read a date in any spelling that dateutil knows, so long as nothing in it has to be guessed."""
    from dateutil import parser

    date = _DAY_AND_MONTH.match(text)
    if date:
        if day_first is None and int(date["first"]) != int(date["second"]):
            raise ValueError("may have the day or the month first; say which with --date-order")
        month = date["second"] if day_first else date["first"]
        if int(month) > _MONTHS:
            raise ValueError("has its day and month in another order than the rest")
    starts_with_day = bool(date and day_first)
    try:
        moments = {
            parser.parse(text, default=filler, dayfirst=starts_with_day, tzinfos=_zone_offset)
            for filler in _FILLER_DATES
        }
    except (ValueError, OverflowError):
        moments = set()
    if len(moments) != 1:
        raise ValueError("is neither a full date, with any zone as an offset, nor a number of seconds")
    return moments.pop()


def _zone_offset(name: str | None, offset: int | None) -> int | None:
    """Refuse a time zone that is given only by its name, such as CST, which several zones share."""
    if name and offset is None:
        raise ValueError(name)
    return offset
