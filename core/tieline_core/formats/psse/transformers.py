"""PSS/E's transformers as branches.

In PSS/E each winding has an ideal ratio, and the impedance lies between the ratios. A Tieline branch has one ratio, at
its from end. So with two windings, the second ratio is moved across the impedance, which scales that by its square.
With three, the impedances between the pairs become a star, and each winding keeps its ratio on its own leg.

A record has a head line, a line of impedances and a line for each winding. The head's codes CW, CZ and CM give the
units of the ratios, the impedances and the magnetising admittance.

A winding has a tap changer if its COD says what it controls. The file numbers no positions: it gives NTP of them, at
equal distances from RMI to RMA. They are numbered here from 1, at RMI.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from tieline_core.formats.psse.elements import Circuit
from tieline_core.formats.psse.lines import Line, RecordError
from tieline_core.formats.psse.records import RawFile
from tieline_core.grid.tables import Taps
from tieline_core.grid.tap_changers import SET_BY_TAP, of_one_changer, positions_between

_WINDINGS_IN_SERVICE = {
    0: (False, False, False),
    1: (True, True, True),
    2: (True, False, True),
    3: (True, True, False),
    4: (False, True, True),
}
"""By the STAT of a three-winding transformer."""
_ACTIVE_POWER_CONTROLS = (3, 5)
"""The codes of a winding's COD under which it shifts the phase to control active power."""
_RATIO_CONTROLS = (1, 2)
_SYMMETRIC_PHASE_SHIFT = 3
"""Under these codes of COD, RMA and RMI are limits of the ratio and of the angle. A minus sign only locks the tap."""
_DEFAULT_RATIO_RANGE = (0.9, 1.1)
_DEFAULT_POSITION_COUNT = 33
_ROUNDING_OF_POSITION = 0.02
"""Files round the ratio and its limits, so a tap within this share of a step from a position stands at it."""
_LARGEST_RATIO = 2
"""No tap gives a ratio above this or at most 0, so a correction table that reaches there is by angle."""
_ROUNDING_ALLOWANCE = 1.01
"""Files round both a magnitude and its real part, so the part may exceed the whole by this factor."""
_WATTS_PER_MW = 1e6


class _RatioUnit(IntEnum):
    """The codes of CW."""

    PU_OF_BUS = 1
    KV = 2
    PU_OF_WINDING = 3


class _ImpedanceUnit(IntEnum):
    """The codes of CZ."""

    PU_OF_SYSTEM = 1
    PU_OF_RATING = 2
    LOAD_LOSS_AND_MAGNITUDE = 3


class _MagnetisingUnit(IntEnum):
    """The codes of CM."""

    PU_OF_SYSTEM = 1
    NO_LOAD_LOSS_AND_CURRENT = 2


@dataclass(frozen=True)
class _Winding:
    """Each field is a number, or an array with one for each position of the tap."""

    ratio: Any
    """In per unit of its bus's base voltage."""
    shift_degree: Any
    correction: Any
    """The factor on the impedance."""


class TapChanger(NamedTuple):
    """A winding's table, and its present position, which is NaN if it stands between two or beyond the range."""

    taps: Taps
    position: float


@dataclass(frozen=True)
class _CorrectionTable:
    taps: list[float]
    """Ratios or angles, in rising order."""
    factors: list[complex]


class Transformers:
    """Converts a file's transformers, once its impedance correction tables have been added."""

    def __init__(self, file: RawFile) -> None:
        self._file = file
        self._tables: dict[int, _CorrectionTable] = {}

    def add_table(self, *lines: Line) -> None:
        """Keep the impedance correction table of one record. Its factors are complex from version 34 on."""
        numbers = []
        for line in lines:
            numbers += [line.parse(field or "0", "a point") for field in line.fields]
        numbers_per_point = 2 if self._file.version <= 33 else 3
        table = _CorrectionTable([], [])
        for start in range(1, len(numbers), numbers_per_point):  # the table's own number comes first
            tap, *parts = numbers[start : start + numbers_per_point]
            factor = complex(*parts)
            if factor != 0:  # points of zeros only fill up or close the table
                table.taps.append(tap)
                table.factors.append(factor)
        if len(table.taps) < 2 or (np.diff(table.taps) <= 0).any():
            raise RecordError(lines[0], "a table needs two or more points, in rising order")
        self._tables[lines[0].whole("I")] = table

    def circuits(self, head: Line, impedances: Line, lines: Sequence[Line], base_kv: list[float]) -> list[Circuit]:
        """Give one circuit for two windings, or for three, one from each bus to the star point.

        `lines` has each winding's line, and `base_kv` the base voltage of its bus.
        """
        windings = [self._winding(head, line, kv) for line, kv in zip(lines, base_kv, strict=True)]
        return self._circuits(head, impedances, windings, self._magnetising(head, impedances, lines[0], base_kv[0]))

    def tap_changers(
        self, head: Line, impedances: Line, lines: Sequence[Line], base_kv: list[float], first_row: int
    ) -> list[TapChanger]:
        """Give the changers of the transformer whose circuits are the grid's branches from `first_row` on."""
        windings = [self._winding(head, line, kv) for line, kv in zip(lines, base_kv, strict=True)]
        magnetising = self._magnetising(head, impedances, lines[0], base_kv[0])
        changers = []
        for at in range(3 if len(lines) == 3 else 1):
            moved, present = self._at_each_position(head, lines[at], base_kv[at], windings[at])
            if moved is None:
                continue
            positions = np.arange(len(moved.ratio)) + 1
            circuits = self._circuits(head, impedances, [*windings[:at], moved, *windings[at + 1 :]], magnetising)
            tables = [
                Taps.of(branch=row, position=positions, **{name: getattr(circuit, name) for name in SET_BY_TAP})
                for row, circuit in enumerate(circuits, first_row)
            ]
            changers.append(TapChanger(of_one_changer(tables.pop(at), tables), present))
        # Under ZCOD 1 a branch's impedance can depend on two taps at once, which no table by position can say.
        is_entangled = len(changers) > 1 and any((changer.taps.gang > 0).any() for changer in changers)
        return [] if is_entangled else changers

    def _at_each_position(
        self, head: Line, line: Line, base_kv: float, present: _Winding
    ) -> tuple[_Winding | None, float]:
        """Give a winding at all its positions, and the present one. It is None if the line states no usable range."""
        control = abs(line.number_or_nan("COD"))
        count = len(positions_between(1, line.number_or_nan("NTP", _DEFAULT_POSITION_COUNT)))
        if control == _SYMMETRIC_PHASE_SHIFT:
            lowest, highest = (line.number_or_nan(name) for name in ("RMI", "RMA"))
            setting = present.shift_degree
        else:
            lowest, highest = _ratio_range(head, line, base_kv)
            setting = present.ratio
        if control not in (*_RATIO_CONTROLS, _SYMMETRIC_PHASE_SHIFT) or count < 2 or not lowest < highest:
            return None, math.nan

        settings = np.linspace(lowest, highest, count)
        nearest = int(np.abs(settings - setting).argmin())
        position = math.nan
        if abs(settings[nearest] - setting) <= _ROUNDING_OF_POSITION * (settings[1] - settings[0]):
            settings[nearest] = setting
            position = nearest + 1
        if control == _SYMMETRIC_PHASE_SHIFT:
            return self._winding_at(line, np.full(count, present.ratio), settings), position
        return self._winding_at(line, settings, np.full(count, present.shift_degree)), position

    def _circuits(self, head: Line, impedances: Line, windings: list[_Winding], magnetising: complex) -> list[Circuit]:
        if len(windings) == 3:
            return self._star(head, impedances, windings, magnetising)
        first, second = windings
        impedance = self._impedance(head, impedances, "1-2") * first.correction * second.ratio**2
        return [_circuit(impedance, first.ratio / second.ratio, first.shift_degree, magnetising, head.flag("STAT"))]

    def _star(self, head: Line, impedances: Line, windings: list[_Winding], magnetising: complex) -> list[Circuit]:
        z12, z23, z31 = (self._impedance(head, impedances, pair) for pair in ("1-2", "2-3", "3-1"))
        corrects_pairs = head.flag("ZCOD", 0)
        if corrects_pairs:
            z12 *= windings[0].correction
            z23 *= windings[1].correction
            z31 *= windings[2].correction
        legs = [(z12 + z31 - z23) / 2, (z23 + z12 - z31) / 2, (z31 + z23 - z12) / 2]
        if not corrects_pairs:
            legs = [leg * winding.correction for leg, winding in zip(legs, windings, strict=True)]
        shunts = (magnetising, 0j, 0j)
        statuses = _WINDINGS_IN_SERVICE[head.code("STAT", 1, 0, max(_WINDINGS_IN_SERVICE))]
        return [
            _circuit(leg, winding.ratio, winding.shift_degree, shunt, in_service)
            for leg, winding, shunt, in_service in zip(legs, windings, shunts, statuses, strict=True)
        ]

    def _winding(self, head: Line, line: Line, base_kv: float) -> _Winding:
        return self._winding_at(line, _ratio(head, line, base_kv), line.number("ANG", 0.0))

    def _winding_at(self, line: Line, ratio: Any, shift_degree: Any) -> _Winding:
        table_number = line.whole("TAB", 0)
        if not table_number:
            return _Winding(ratio, shift_degree, correction=1)
        if table_number not in self._tables:
            raise RecordError(line, f"there is no impedance correction table {table_number}")
        table = self._tables[table_number]
        controls_active_power = abs(line.whole("COD", 0)) in _ACTIVE_POWER_CONTROLS
        is_by_angle = controls_active_power or table.taps[0] <= 0 or table.taps[-1] > _LARGEST_RATIO
        tap = shift_degree if is_by_angle else ratio
        return _Winding(ratio, shift_degree, np.interp(tap, table.taps, table.factors))

    def _rating_mva(self, impedances: Line, pair: str) -> float:
        return impedances.positive(f"SBASE{pair}", self._file.base_mva)

    def _impedance(self, head: Line, impedances: Line, pair: str) -> complex:
        """Give the impedance between a pair of windings, on the system's base power.

        It is on the windings' own voltages, so the ratios already refer it to the buses' bases.
        """
        unit = head.choice("CZ", _ImpedanceUnit, _ImpedanceUnit.PU_OF_SYSTEM)
        r = impedances.number(f"R{pair}", 0.0)
        x = impedances.number(f"X{pair}")
        if unit == _ImpedanceUnit.PU_OF_SYSTEM:
            return complex(r, x)
        rating_mva = self._rating_mva(impedances, pair)
        if unit == _ImpedanceUnit.LOAD_LOSS_AND_MAGNITUDE:
            r /= _WATTS_PER_MW * rating_mva
            x = _imaginary_part(impedances, x, r, f"the load loss R{pair} is more than the impedance X{pair} allows")
        return complex(r, x) * self._file.base_mva / rating_mva

    def _magnetising(self, head: Line, impedances: Line, first_winding: Line, base_kv: float) -> complex:
        """Give the magnetising admittance in per unit of the system's base power and the first bus's base voltage."""
        given = head.pair("MAG1", "MAG2")
        unit = head.choice("CM", _MagnetisingUnit, _MagnetisingUnit.PU_OF_SYSTEM)
        if unit == _MagnetisingUnit.PU_OF_SYSTEM or given == 0:
            return given
        rating_mva = self._rating_mva(impedances, "1-2")
        g = given.real / _WATTS_PER_MW / rating_mva
        b = 0.0
        if given.imag != 0:  # many files give the loss and leave the current at 0
            b = _imaginary_part(head, abs(given.imag), g, "the no-load loss MAG1 is more than MAG2 allows")
        return complex(g, -b) * rating_mva / self._file.base_mva / _rated_voltage_pu(first_winding, base_kv) ** 2


def _circuit(impedance: complex, ratio: float, shift_degree: float, magnetising: complex, in_service: bool) -> Circuit:
    """PSS/E has the magnetising admittance at the bus, and a branch has it behind the ratio."""
    return Circuit(impedance, in_service, from_shunt=magnetising * ratio**2, ratio=ratio, shift_degree=shift_degree)


def _ratio(head: Line, winding: Line, base_kv: float) -> float:
    """Give a winding's ratio in per unit of its bus's base voltage."""
    unit = head.choice("CW", _RatioUnit, _RatioUnit.PU_OF_BUS)
    is_nominal = winding.number("WINDV", 0.0) == 0  # MATPOWER writes a nominal ratio as 0
    given = 1.0 if is_nominal else winding.positive("WINDV")
    if unit == _RatioUnit.PU_OF_WINDING:
        return given * _rated_voltage_pu(winding, base_kv)
    if unit == _RatioUnit.KV and not is_nominal:
        return _kv_in_per_unit(winding, given, base_kv)
    return given


def _ratio_range(head: Line, winding: Line, base_kv: float) -> tuple[float, float]:
    """Give RMI and RMA in per unit of the bus's base voltage, or NaN. They have the unit of WINDV."""
    unit = head.choice("CW", _RatioUnit, _RatioUnit.PU_OF_BUS)
    lowest, highest = _DEFAULT_RATIO_RANGE
    scale = 1.0
    if unit == _RatioUnit.PU_OF_WINDING:
        scale = _rated_voltage_pu(winding, base_kv)
    elif unit == _RatioUnit.KV:
        lowest = highest = math.nan  # limits in kV have no default
        scale = 1 / base_kv if base_kv > 0 else math.nan
    return scale * winding.number_or_nan("RMI", lowest), scale * winding.number_or_nan("RMA", highest)


def _rated_voltage_pu(winding: Line, base_kv: float) -> float:
    """Give a winding's rated voltage in per unit of its bus's base voltage. By default the two are equal."""
    if winding.number("NOMV", 0.0) == 0:
        return 1.0
    return _kv_in_per_unit(winding, winding.positive("NOMV"), base_kv)


def _kv_in_per_unit(winding: Line, kv: float, base_kv: float) -> float:
    if base_kv <= 0:
        raise RecordError(winding, "the winding is given in kV, but its bus has no base voltage")
    return kv / base_kv


def _imaginary_part(line: Line, magnitude: float, real: float, cause: str) -> float:
    """Give it with the magnitude's sign, or raise RecordError with the cause if the real part is too large."""
    if abs(real) > _ROUNDING_ALLOWANCE * abs(magnitude):
        raise RecordError(line, cause)
    return math.copysign(math.sqrt(max(magnitude**2 - real**2, 0.0)), magnitude)
