"""A PSS/E RAW file as sections of records with named fields."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NoReturn

from tieline_core.errors import FileError

VERSIONS = (33, 34, 35)
_SECTIONS = (
    "bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer", "area",
    "two-terminal DC line", "VSC DC line", "impedance correction", "multi-terminal DC line", "multi-section line",
    "zone", "inter-area transfer", "owner", "FACTS device", "switched shunt", "GNE device", "induction machine",
    "substation",
)  # fmt: skip
_LAYOUTS = {
    "case": {33: "IC SBASE REV"},
    "bus": {33: "I NAME BASKV IDE AREA 2 VM VA"},
    "load": {33: "I ID STATUS 2 PL QL IP IQ YP YQ", 34: "I ID STATUS 2 PL QL IP IQ YP YQ 3 DGENP DGENQ DGENF"},
    "fixed shunt": {33: "I ID STATUS GL BL"},
    "generator": {33: "I ID PG QG QT QB VS IREG 6 STAT", 35: "I ID PG QG QT QB VS IREG 7 STAT"},
    "branch": {33: "I J CKT R X B 3 GI BI GJ BJ ST", 34: "I J CKT R X B 13 GI BI GJ BJ ST"},
    "switching device": {34: "I J CKT X 12 ST"},
    "transformer": {33: "I J K CKT CW CZ CM MAG1 MAG2 2 STAT", 34: "I J K CKT CW CZ CM MAG1 MAG2 2 STAT 9 ZCOD"},
    "impedances": {33: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {33: "WINDV NOMV ANG 3 COD 6 TAB", 34: "WINDV NOMV ANG 12 COD 6 TAB", 35: "WINDV NOMV ANG 12 COD 7 TAB"},
    "two-terminal DC line": {33: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP"},
    "bridge": {33: "IP NB 2 RC XC EBAS TR TAP"},
    "VSC DC line": {33: "NAME MDC RDC"},
    "converter": {33: "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS 5 REMOT"},
    "impedance correction": {33: "I"},
    "multi-terminal DC line": {33: "NAME NCONV NDCBS NDCLN MDC"},
    "FACTS device": {33: "NAME I J MODE 2 VSET 12 REMOT"},
    "switched shunt": {33: "I 2 STAT 5 BINIT", 35: "I ID 2 STAT 6 BINIT"},
    "induction machine": {33: "I ID STAT 10 PSET"},
    "substation": {34: "IS NAME"},
    "node": {34: "NI NAME I STATUS"},
    "substation switch": {34: "NI NJ CKT NAME TYPE STATUS"},
    "terminal": {34: "I NI"},
}
"""By kind of line and the version that brings it: the fields that are read. A number skips so many."""
_FIELD = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|([^\s,/'"]+)|(?=,))\s*,?""")
_THRESHOLD = re.compile(r"THRSHZ\s*=\s*([0-9]*\.?[0-9]+(?:E[-+]?[0-9]+)?)", re.IGNORECASE)


class RecordError(Exception):
    def __init__(self, line: Line, cause: str) -> None:
        super().__init__(cause)
        self.fault = (line.place, cause)


@dataclass(frozen=True)
class Line:
    kind: str
    row: int
    fields: list[str]
    layout: dict[str, int]

    @property
    def place(self) -> str:
        return f"line {self.row} ({self.kind})"

    def text(self, name: str, default: str = "") -> str:
        at = self.layout.get(name, len(self.fields))
        return (self.fields[at] if at < len(self.fields) else "") or default

    def number(self, name: str, default: float | None = None) -> float:
        if text := self.text(name):
            return self.parse(text, name)
        if default is None:
            raise RecordError(self, f"{name} is missing")
        return default

    def parse(self, text: str, name: str) -> float:
        try:
            value = float(text.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
        if not abs(value) < 1e30:
            raise RecordError(self, f"{name} is '{text[:40]}', not a usable number")
        return value

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real, 0.0), self.number(imaginary, 0.0))

    def positive(self, name: str, default: float | None = None) -> float:
        if (value := self.number(name, default)) <= 0:
            raise RecordError(self, f"{name} is {value:g}; it must be above 0")
        return value

    def whole(self, name: str, default: int | None = None) -> int:
        if (value := self.number(name, default)) % 1 or abs(value) > 1e12:
            raise RecordError(self, f"{name} is {value:g}, not a usable whole number")
        return int(value)

    def code(self, name: str, default: int | None, allowed: range) -> int:
        if (value := self.whole(name, default)) not in allowed:
            raise RecordError(self, f"{name} is {value}; it must be from {allowed[0]} to {allowed[-1]}")
        return value

    def flag(self, name: str, default: int = 1) -> bool:
        return bool(self.code(name, default, range(2)))


@cache
def _layout(kind: str, version: int) -> dict[str, int]:
    layouts = [names for since, names in _LAYOUTS.get(kind, {}).items() if since <= version] or ["NAME"]
    names = [name for word in layouts[-1].split() for name in ([""] * int(word) if word.isdigit() else [word])]
    return {name: at for at, name in enumerate(names)}


class RawFile:
    def __init__(self, text: str, path: Path) -> None:
        self.path, self.version = path, VERSIONS[0]
        self.records: dict[str, list[list[Line]]] = defaultdict(list)
        """By section. A record has one line or several."""
        self.zero_impedance = 1e-4
        """PSS/E solves a line with no resistance and at most this reactance as a switch."""
        self._rows = ((row, line) for row, line in enumerate(text.split("\n"), 1) if not line.lstrip().startswith("@!"))
        self._row, self._text = 0, ""
        try:
            self._read_head()
            self._read_sections()
        except RecordError as error:
            raise FileError(path, [error.fault]) from None

    def _refuse(self, cause: str) -> NoReturn:
        raise FileError(self.path, [(f"line {self._row}", cause)])

    def _next(self, kind: str, blank_counts: bool = False) -> Line | None:
        for row, text in self._rows:
            self._row, self._text = row, text
            fields, at = [], 0
            while found := _FIELD.match(text, at):
                fields.append((found[1] or found[2] or found[3] or "").strip())
                at = found.end()
            if text[at:].lstrip()[:1] not in ("", "/"):
                self._refuse("a quotation mark is not closed")
            if fields or blank_counts:
                return Line(kind, row, fields, _layout(kind, self.version))
        return None

    def _more(self, kind: str, blank_counts: bool = False) -> Line:
        line = self._next(kind, blank_counts)
        if line is None or line.fields == ["Q"]:
            self._refuse(f"the file ends where a line of {kind} data should follow")
        return line

    def _read_head(self) -> None:
        head = self._more("case")
        self.version, self.base_mva = head.whole("REV", 0), head.positive("SBASE", 100.0)
        if self.version not in VERSIONS:
            stated = f"version {self.version}" if self.version else "no version"
            self._refuse(f"it states {stated} of the PSS/E RAW format; save it as version 33, 34 or 35")
        if head.flag("IC", 0):
            self._refuse("IC is 1, so it holds changes to another case; save the whole case")
        for _ in range(2):
            next(self._rows, None)

    def _read_sections(self) -> None:
        sections = [name for name in _SECTIONS if self.version > 33 or name not in ("switching device", "substation")]
        for at, section in enumerate(sections):
            line = self._next(section)
            if at == 0 and self.version > 33:
                line = self._after_system_wide(line)
            if line is None and at > sections.index("switched shunt"):
                return
            while True:
                if line is None:
                    self._refuse(f"the file ends in the {section} data, with no closing Q: it seems to be cut short")
                if self._begins(line, "Q"):
                    return
                if self._begins(line, "0"):
                    break
                self.records[section].append([line, *self._rest(line)])
                line = self._next(section)
        while line := self._next("end"):
            if self._begins(line, "Q"):
                return
            if not self._begins(line, "0"):
                self._refuse(f"version {self.version} has no data after its {sections[-1]} section")

    def _begins(self, line: Line, mark: str) -> bool:
        """In quotes it would be a name."""
        return line.fields[0].upper() == mark and self._text.lstrip()[0] not in "'\""

    def _after_system_wide(self, line: Line | None) -> Line | None:
        """Not every writer has this section."""
        while line and line.fields[0][:1].isalpha() and not self._begins(line, "Q"):
            if found := _THRESHOLD.search(self._text):
                self.zero_impedance = float(found[1])
            line = self._next("bus")
        return self._next("bus") if line and self._begins(line, "0") else line

    def _rest(self, first: Line) -> Iterator[Line]:
        if first.kind == "transformer":
            yield self._more("impedances")
            for _ in range(3 if first.whole("K", 0) else 2):
                line = self._more("winding", blank_counts=True)
                # Some writers of version 34 put the node where 35 has it. It is whole, and the limits are not.
                early_node = self.version == 34 and len(line.fields) > 22 and line.fields[17].isdigit()
                yield replace(line, layout=_layout("winding", 35)) if early_node and "." in line.fields[21] else line
        elif first.kind in ("two-terminal DC line", "VSC DC line"):
            for _ in range(2):
                yield self._more("converter" if first.kind == "VSC DC line" else "bridge")
        elif first.kind == "multi-terminal DC line":
            for _ in range(sum(first.whole(count) for count in ("NCONV", "NDCBS", "NDCLN"))):
                yield self._more(first.kind)
        elif first.kind == "impedance correction" and self.version > 33:
            # Six points fill a line, and a point of zeros ends the table.
            line, points = first, first.fields[1:]
            while len(points) >= 18 and any(line.parse(field or "0", "a point") for field in points[-3:]):
                yield (line := self._more(first.kind))
                points = line.fields
        elif first.kind == "GNE device":
            raise RecordError(first, f"Tieline cannot model the GNE device '{first.text('NAME')}'")
        elif first.kind == "substation":
            for kind in ("node", "substation switch", "terminal"):
                while not self._begins(line := self._more(kind), "0"):
                    yield line
