"""A PSS/E RAW file as sections of records.

After a head of three lines come the sections, in their version's order and without titles. A line that starts with 0
ends a section, and one that starts with Q ends the file. Most records have one line. For the others, the first line
tells how many follow, or they have closing lines of their own.
"""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace
from itertools import tee
from pathlib import Path
from typing import NoReturn

from tieline_core.errors import FileError
from tieline_core.formats.psse.fields import END_OF_FILE, END_OF_SECTION, Fields, numbered_lines, split
from tieline_core.formats.psse.lines import Line, RecordError, layout_of
from tieline_core.formats.psse.sections import OPTIONAL_SECTIONS, UNUSED_SECTIONS, section_closed_by, sections_of
from tieline_core.formats.psse.versions import VERSIONS, version_of

_TITLE_LINES = 2
_DEFAULT_ZERO_IMPEDANCE = 1e-4
"""PSS/E's default for THRSHZ, in per unit."""
_NUMBERS_PER_POINT = 3
_POINTS_PER_LINE = 6
"""From version 34 on, a point of an impedance correction table is a tap and a complex factor, and six fill a line."""

_THRESHOLD = re.compile(r"THRSHZ\s*=\s*([0-9]*\.?[0-9]+(?:E[-+]?[0-9]+)?)", re.IGNORECASE)


class RawFile:
    """The records of a file's text. A file whose structure is faulty raises FileError at the first such line."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        self.version = VERSIONS[0]
        self.base_mva = 100.0
        self.records: dict[str, list[list[Line]]] = defaultdict(list)
        """By section. A record has one line or several."""
        self.zero_impedance = _DEFAULT_ZERO_IMPEDANCE
        """PSS/E solves a line with no resistance and at most this reactance as a switch."""
        self.rates_transformers_by_current = False
        self.rates_lines_by_current = False
        """Such a rating is the MVA that the current would carry at the base voltage."""
        self.warnings: list[str] = []
        self._unread = numbered_lines(text)
        self._last_row = 0
        self._last_text = ""
        self._last_fields = Fields([], (), "")
        try:
            self._read_head()
            self._read_sections()
        except RecordError as error:
            raise FileError(path, [error.fault]) from None

    def _refuse(self, cause: str) -> NoReturn:
        raise FileError(self.path, [(f"line {self._last_row}", cause)])

    def _next_line(self, kind: str, may_be_blank: bool = False) -> Line | None:
        """Read the next line as one of this kind, or give None at the end of the text."""
        for row, text in self._unread:
            self._last_row = row
            self._last_text = text
            self._last_fields = split(text) or self._refuse("a quotation mark is not closed")
            if self._last_fields.texts or may_be_blank:
                return Line(kind, row, self._last_fields.texts, self._layout_of_last_line(kind))
        return None

    def _layout_of_last_line(self, kind: str) -> dict[str, int]:
        """A switched shunt's layout changed three times, and a wrong one would take another number for its Mvar.

        Each has the quoted name RMIDNT in a place of its own, so the line itself shows which it has.
        """
        if kind == "switched shunt":
            for version in (self.version, *VERSIONS):
                layout = layout_of(kind, version)
                if layout["RMIDNT"] in self._last_fields.quoted:
                    return layout
        return layout_of(kind, self.version)

    def _required_line(self, kind: str, may_be_blank: bool = False) -> Line:
        line = self._next_line(kind, may_be_blank)
        if line is None or line.fields == [END_OF_FILE]:
            self._refuse(f"the file ends where a line of {kind} data should follow")
        return line

    def _is_at(self, mark: str) -> bool:
        """Say whether the line that was read last starts with this closing mark."""
        return self._last_fields.is_mark(mark)

    def _read_head(self) -> None:
        head = self._required_line("case")
        self.base_mva = head.positive("SBASE", self.base_mva)
        if head.flag("IC", 0):
            self._refuse("IC is 1, so it holds changes to another case; save the whole case")
        self.rates_transformers_by_current = head.number_or_nan("XFRRAT") > 0
        self.rates_lines_by_current = head.number_or_nan("NXFRAT") > 0
        for _ in range(_TITLE_LINES):
            next(self._unread, None)
        self._unread, ahead = tee(self._unread)
        self.version, is_stated = version_of(head, self._last_fields.comment, (text for _, text in ahead))
        if not is_stated:
            self.warnings.append(f"it states no version, and is read as version {self.version}, whose layout it has")

    def _read_sections(self) -> None:
        sections = sections_of(self.version)
        for section in sections:
            line = self._next_line(section)
            if section == "bus" and self.version >= 34:
                line = self._skip_system_wide_data(line)
            if line is None and section in OPTIONAL_SECTIONS:
                return
            self._read_section(section, line)
            if self._is_at(END_OF_FILE):
                return
            self._check_closing_comment(section)
        while self._next_line("end") and not self._is_at(END_OF_FILE):
            if not self._is_at(END_OF_SECTION):
                self._refuse(f"version {self.version} has no data after its {sections[-1]} section")

    def _read_section(self, section: str, line: Line | None) -> None:
        """Read a section's records, from its first line to the mark that closes it."""
        while True:
            if line is None:
                self._refuse(f"the file ends in the {section} data, with no closing Q: it seems to be cut short")
            if self._is_at(END_OF_FILE) or self._is_at(END_OF_SECTION):
                return
            self.records[section].append([line, *self._rest_of_record(line)])
            line = self._next_line(section)

    def _check_closing_comment(self, section: str) -> None:
        """Only their order says what sections are. If one is missing, equipment could pass for zones, and vanish."""
        named = section_closed_by(self._last_fields.comment)
        if named in (None, section, *UNUSED_SECTIONS) or not self.records[section]:
            return
        cause = f"its comment closes {named} data, but version {self.version} has its {section} data here"
        if section in UNUSED_SECTIONS:
            self._refuse(f"{cause}; a section is missing or out of order")
        self.warnings.append(f"line {self._last_row}: {cause}, and they are read as that")

    def _skip_system_wide_data(self, line: Line | None) -> Line | None:
        """Take THRSHZ from the lines that start with a keyword, and give the first line of the bus data.

        Not every writer has this section.
        """
        while line and self._last_fields.starts_with_keyword:
            threshold = _THRESHOLD.search(self._last_text)
            if threshold:
                self.zero_impedance = float(threshold[1])
            line = self._next_line("bus")
        if line and self._is_at(END_OF_SECTION):
            return self._next_line("bus")
        return line

    def _rest_of_record(self, first: Line) -> list[Line]:
        match first.kind:
            case "transformer":
                return self._rest_of_transformer(first)
            case "two-terminal DC line":
                return [self._required_line("bridge") for _ in range(2)]
            case "VSC DC line":
                return [self._required_line("converter") for _ in range(2)]
            case "multi-terminal DC line":
                count = first.whole("NCONV") + first.whole("NDCBS") + first.whole("NDCLN")
                return [self._required_line(first.kind) for _ in range(count)]
            case "impedance correction" if self.version >= 34:
                return self._rest_of_correction_table(first)
            case "GNE device":
                raise RecordError(first, f"Tieline cannot model the GNE device '{first.text('NAME')}'")
            case "substation":
                return self._rest_of_substation()
        return []

    def _rest_of_transformer(self, first: Line) -> list[Line]:
        lines = [self._required_line("impedances")]
        winding_count = 3 if first.whole("K", 0) else 2
        for _ in range(winding_count):
            winding = self._required_line("winding", may_be_blank=True)
            if self.version == 34 and _has_layout_of_35(winding):
                winding = replace(winding, layout=layout_of("winding", 35))
            lines.append(winding)
        return lines

    def _rest_of_correction_table(self, first: Line) -> list[Line]:
        """A full line is followed by another, unless it ends with the point of zeros that closes the table."""
        lines: list[Line] = []
        line = first
        fields = first.fields[1:]  # after the table's number
        while len(fields) >= _POINTS_PER_LINE * _NUMBERS_PER_POINT:
            last_point = fields[-_NUMBERS_PER_POINT:]
            if all(line.parse(field or "0", "a point") == 0 for field in last_point):
                break
            line = self._required_line(first.kind)
            lines.append(line)
            fields = line.fields
        return lines

    def _rest_of_substation(self) -> list[Line]:
        lines = []
        for kind in ("node", "substation switch", "terminal"):
            line = self._required_line(kind)
            while not self._is_at(END_OF_SECTION):
                lines.append(line)
                line = self._required_line(kind)
        return lines


def _has_layout_of_35(winding: Line) -> bool:
    """Some writers of version 34 put the regulated node before the limits, where version 35 has it.

    The node is a whole number and the limits are not, which tells the two layouts apart.
    """
    layout = layout_of("winding", 35)
    if len(winding.fields) <= layout["NTP"]:
        return False
    return winding.fields[layout["NODE"]].isdigit() and "." in winding.fields[layout["VMI"]]
