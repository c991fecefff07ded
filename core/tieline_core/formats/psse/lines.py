"""One line of a PSS/E RAW file, whose fields are read by name."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import TypeVar

SHUNT_BLOCKS = range(1, 9)
"""The numbers of a switched shunt's blocks."""
_BLOCKS = " ".join(f"N{block} B{block}" for block in SHUNT_BLOCKS)
_LAYOUTS = {
    "case": {29: "IC SBASE REV XFRRAT NXFRAT"},
    "bus": {29: "I NAME BASKV IDE GL BL AREA 1 VM VA", 31: "I NAME BASKV IDE AREA 2 VM VA"},
    "load": {29: "I ID STATUS 2 PL QL IP IQ YP YQ", 34: "I ID STATUS 2 PL QL IP IQ YP YQ 3 DGENP DGENQ DGENF"},
    "fixed shunt": {31: "I ID STATUS GL BL"},
    "generator": {29: "I ID PG QG QT QB VS IREG 6 STAT", 35: "I ID PG QG QT QB VS IREG 7 STAT"},
    "branch": {29: "I J CKT R X B RATE 2 GI BI GJ BJ ST", 34: "I J CKT R X B 1 RATE 11 GI BI GJ BJ ST"},
    "switching device": {34: "I J CKT X RATE 11 ST"},
    "transformer": {29: "I J K CKT CW CZ CM MAG1 MAG2 2 STAT", 34: "I J K CKT CW CZ CM MAG1 MAG2 2 STAT 9 ZCOD"},
    "impedances": {29: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        29: "WINDV NOMV ANG RATE 2 COD 1 RMA RMI 2 NTP TAB",
        34: "WINDV NOMV ANG RATE 11 COD 1 RMA RMI 2 NTP TAB",
        35: "WINDV NOMV ANG RATE 11 COD 1 NODE RMA RMI 1 VMI NTP TAB",
    },
    "two-terminal DC line": {29: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP"},
    "bridge": {29: "IP NB 2 RC XC EBAS TR TAP"},
    "VSC DC line": {29: "NAME MDC RDC"},
    "converter": {29: "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS 5 REMOT"},
    "impedance correction": {29: "I"},
    "multi-terminal DC line": {29: "NAME NCONV NDCBS NDCLN MDC"},
    "FACTS device": {29: "NAME I J MODE 2 VSET", 31: "NAME I J MODE 2 VSET 12 REMOT"},
    "switched shunt": {
        29: f"I 4 RMIDNT BINIT {_BLOCKS}",
        30: f"I 5 RMIDNT BINIT {_BLOCKS}",
        32: f"I 1 ADJM STAT 4 RMIDNT BINIT {_BLOCKS}",
        35: "I ID 1 ADJM STAT 5 RMIDNT BINIT " + " ".join(f"S{block} N{block} B{block}" for block in SHUNT_BLOCKS),
    },
    "induction machine": {31: "I ID STAT 10 PSET"},
    "substation": {34: "IS NAME"},
    "node": {34: "NI NAME I STATUS"},
    "substation switch": {34: "NI NJ CKT NAME TYPE STATUS"},
    "terminal": {34: "I NI"},
}
"""By kind of line, and by the version that brings the layout: the fields that are read. A number skips so many."""
_LARGEST_NUMBER = 1e30
"""No quantity of a grid comes near this, and products of a few smaller numbers cannot overflow."""
_LARGEST_WHOLE_NUMBER = 1e12
"""It is far above any bus number or code, and fits a 64-bit integer."""
_LONGEST_QUOTE = 40
"""A message quotes at most so many characters of a field."""

Code = TypeVar("Code", bound=IntEnum)


class RecordError(Exception):
    """A fault in one line. `fault` holds its place and its cause, as FileError takes them."""

    def __init__(self, line: Line, cause: str) -> None:
        super().__init__(cause)
        self.fault = (line.place, cause)


@dataclass(frozen=True)
class Line:
    """A line split into fields.

    A field that is empty, is left off the end or is not in this version takes the default that the caller gives. If
    there is no default, or the field is faulty, the methods raise RecordError.
    """

    kind: str
    row: int
    """Its line number in the file."""
    fields: list[str]
    layout: dict[str, int]
    """The position of each named field."""

    @property
    def place(self) -> str:
        """The line's number and kind, for a message."""
        return f"line {self.row} ({self.kind})"

    def text(self, name: str, default: str = "") -> str:
        """Give a field as text, without its quotes."""
        at = self.layout.get(name)
        if at is None or at >= len(self.fields):
            return default
        return self.fields[at] or default

    def number(self, name: str, default: float | None = None) -> float:
        """Give a field as a finite number."""
        text = self.text(name)
        if text:
            return self.parse(text, name)
        if default is None:
            raise RecordError(self, f"{name} is missing")
        return default

    def number_or_nan(self, name: str, default: float = math.nan) -> float:
        """Give a field that the network as it stands does not depend on, or NaN if it is faulty."""
        try:
            return self.number(name, default)
        except RecordError:
            return math.nan

    def parse(self, text: str, name: str) -> float:
        """Give some text of this line as a finite number. `name` says what it is in a message."""
        try:
            value = float(text.upper().replace("D", "E"))  # Fortran may write 1D-3
        except ValueError:
            value = math.nan
        if not abs(value) < _LARGEST_NUMBER:
            raise RecordError(self, f"{name} is '{text[:_LONGEST_QUOTE]}', not a usable number")
        return value

    def pair(self, real: str, imaginary: str) -> complex:
        """Give two fields, each 0 by default, as one complex number."""
        return complex(self.number(real, 0.0), self.number(imaginary, 0.0))

    def positive(self, name: str, default: float | None = None) -> float:
        """Give a field that must be above 0."""
        value = self.number(name, default)
        if value <= 0:
            raise RecordError(self, f"{name} is {value:g}; it must be above 0")
        return value

    def whole(self, name: str, default: int | None = None) -> int:
        """Give a field that must be a whole number."""
        value = self.number(name, default)
        if value % 1 != 0 or abs(value) > _LARGEST_WHOLE_NUMBER:
            raise RecordError(self, f"{name} is {value:g}, not a usable whole number")
        return int(value)

    def code(self, name: str, default: int | None, lowest: int, highest: int) -> int:
        """Give a field that must be a whole number from `lowest` to `highest`."""
        value = self.whole(name, default)
        if not lowest <= value <= highest:
            raise RecordError(self, f"{name} is {value}; it must be from {lowest} to {highest}")
        return value

    def flag(self, name: str, default: int = 1) -> bool:
        """Give a field that must be 0 or 1, such as a status."""
        return self.code(name, default, 0, 1) == 1

    def choice(self, name: str, codes: type[Code], default: Code | None = None) -> Code:
        """Give a field that must be one of an enum's codes, which run without a gap."""
        return codes(self.code(name, default, *_bounds(codes)))


@cache
def _bounds(codes: type[IntEnum]) -> tuple[int, int]:
    return min(codes), max(codes)


@cache
def layout_of(kind: str, version: int) -> dict[str, int]:
    """Give the position of each named field in a kind of line. Of a kind without a layout, only a name is read."""
    words = "NAME"
    for first_version, layout in _LAYOUTS.get(kind, {}).items():
        if first_version <= version:
            words = layout
    positions = {}
    at = 0
    for word in words.split():
        if word.isdigit():
            at += int(word)
        else:
            positions[word] = at
            at += 1
    return positions
