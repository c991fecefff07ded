"""Which version of the format a RAW file has.

Since version 31 the first line states it as REV. Older writers put it in that line's comment, or nowhere. Fields have
no names, so a file that is read in the wrong version can give a wrong network without any fault. The first records are
therefore searched for what only some versions have. That gives the version where the file states none, and checks it
where the file does.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tieline_core.formats.psse.fields import END_OF_FILE, END_OF_SECTION, Fields, split
from tieline_core.formats.psse.lines import Line, RecordError, layout_of

VERSIONS = range(29, 36)
_WITH_SHUNTS_IN_BUS_RECORDS = range(29, 31)
_WITH_FIXED_SHUNTS = range(31, 36)
_WITH_THREE_RATINGS = range(29, 34)
_WITH_TWELVE_RATINGS = range(34, 36)

_VERSION_IN_COMMENT = re.compile(r"(?:PSS\S{0,4}?E[- ]*|rawd)([23][0-9])\b", re.IGNORECASE)
"""As in PSS/E-30.3, PSS(tm)E-30, PSS(R)E 32 and rawd32."""
_SECTIONS_UP_TO_BRANCHES = 5
_SAMPLED_RECORDS = 50
"""One program writes all of a file, so the first records of a section show its layout."""
_MOST_FIELDS_OF_A_SHUNT = 8
"""A fixed shunt has five fields, and a generator about twenty. This leaves room for trailing commas."""
_NAME_IN_BUS_OF_23 = 9
_NAME_IN_BRANCH_OF_34 = 6
_REMEDY = f"save it in a version from {VERSIONS[0]} to {VERSIONS[-1]}"


class Version(NamedTuple):
    """The version that a file is read in."""

    number: int
    is_stated: bool


class _Clue(NamedTuple):
    """Something in the records that only some versions have."""

    versions: range
    seen: str


class _Sample:
    """The first records of the sections up to the branches. Each of those records is one line in every version."""

    def __init__(self, lines: Iterable[str]) -> None:
        self.has_system_wide_data = False
        self._sections: list[list[Fields]] = [[] for _ in range(_SECTIONS_UP_TO_BRANCHES)]
        self._collect(lines)
        self.buses, _, third, fourth, fifth = self._sections
        self.has_generators_third = any(len(record.texts) > _MOST_FIELDS_OF_A_SHUNT for record in third)
        self.generators = third if self.has_generators_third else fourth
        self.branches = fourth if self.has_generators_third else fifth

    def _collect(self, lines: Iterable[str]) -> None:
        at = 0
        for text in lines:
            records = self._sections[at]
            if len(records) == _SAMPLED_RECORDS and not text.lstrip().startswith(END_OF_SECTION):
                continue
            fields = split(text)
            if fields is None or not fields.texts:
                continue
            is_before_buses = at == 0 and not records
            if is_before_buses and fields.starts_with_keyword:
                self.has_system_wide_data = True
            elif fields.is_mark(END_OF_SECTION):
                at += not is_before_buses
            elif len(records) < _SAMPLED_RECORDS and not fields.is_mark(END_OF_FILE):
                records.append(fields)
            if at == _SECTIONS_UP_TO_BRANCHES or fields.is_mark(END_OF_FILE):
                return


def version_of(head: Line, comment: str, lines: Iterable[str]) -> Version:
    """Settle the version from the first line, its comment and the lines after the title, or raise RecordError."""
    stated = head.whole("REV", 0)
    if stated and stated not in VERSIONS:
        raise RecordError(head, f"it states version {stated} of the PSS/E RAW format; {_REMEDY}")
    sample = _Sample(lines)
    if stated:
        for clue in _clues(sample):
            if stated not in clue.versions:
                cause = f"it states version {stated}, but {clue.seen}, as in versions {_span(clue.versions)}"
                raise RecordError(head, f"{cause}; correct the third field of this line")
        return Version(stated, is_stated=True)
    return _unstated_version(head, comment, sample)


def _unstated_version(head: Line, comment: str, sample: _Sample) -> Version:
    found = _VERSION_IN_COMMENT.search(comment)
    # This is the version of the program, which may have saved the case in an older one.
    of_program = int(found[1]) if found else VERSIONS[-1]
    if of_program < VERSIONS[0] or _is_older_than_any_version(sample):
        raise RecordError(head, f"it has a version of the PSS/E RAW format before {VERSIONS[0]}; {_REMEDY}")
    possible = set(VERSIONS).intersection(*(clue.versions for clue in _clues(sample)))
    if found and of_program in possible:
        return Version(of_program, is_stated=True)
    # Of versions that are read alike, the last stands for all.
    for number in (33, 30):
        if number in possible:
            return Version(number, is_stated=False)
    if not possible:
        raise RecordError(head, "it states no version, and its records fit none; give it as this line's third field")
    # Where version 35 has a generator's status, 34 has its share of the reactive power in percent.
    status = layout_of("generator", 35)["STAT"]
    is_35 = all(generator.at(status) in ("0", "1") for generator in sample.generators)
    return Version(35 if is_35 else 34, is_stated=False)


def _clues(sample: _Sample) -> Iterator[_Clue]:
    if sample.has_system_wide_data:
        yield _Clue(_WITH_TWELVE_RATINGS, "it starts with system-wide data")
    if sample.has_generators_third:
        yield _Clue(_WITH_SHUNTS_IN_BUS_RECORDS, "it has no section of fixed shunts")
    # Version 30 has a conductance and a zone where later ones have an area and a voltage.
    conductance = layout_of("bus", 30)["GL"]
    voltage = layout_of("bus", 31)["VM"]
    if any(_has_decimals(bus, conductance) and bus.at(voltage).isdigit() for bus in sample.buses):
        yield _Clue(_WITH_SHUNTS_IN_BUS_RECORDS, "its bus records hold shunts")
    if any(bus.at(conductance).isdigit() and _has_decimals(bus, voltage) for bus in sample.buses):
        yield _Clue(_WITH_FIXED_SHUNTS, "its bus records hold no shunts")
    if any(_NAME_IN_BRANCH_OF_34 in branch.quoted for branch in sample.branches):
        yield _Clue(_WITH_TWELVE_RATINGS, "its branches have names")
    elif any(_has_decimals(branch, _NAME_IN_BRANCH_OF_34) for branch in sample.branches):
        yield _Clue(_WITH_THREE_RATINGS, "its branches have no names")


def _is_older_than_any_version(sample: _Sample) -> bool:
    """Version 23 has a bus's name near the end. Up to 27 a branch has a ratio, so a conductance is where ST is now."""
    if any(bus.quoted == (_NAME_IN_BUS_OF_23,) for bus in sample.buses):
        return True
    status = layout_of("branch", 30)["ST"]
    is_never_in_service = all(branch.at(status) not in ("", "1") for branch in sample.branches)
    return sample.has_generators_third and bool(sample.branches) and is_never_in_service


def _has_decimals(record: Fields, position: int) -> bool:
    return "." in record.at(position) and position not in record.quoted


def _span(versions: range) -> str:
    return f"{versions[0]} to {versions[-1]}"
