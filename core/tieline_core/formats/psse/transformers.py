"""PSS/E's transformers as branches. Each winding has an ideal ratio, and the impedance lies between the ratios."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tieline_core.formats.psse.records import Line, RawFile, RecordError

_PAIRS = ("1-2", "2-3", "3-1")
_STATUS_WITHOUT = (4, 2, 3)
"""By winding: the status code that takes it alone out of service."""


@dataclass(frozen=True)
class _Winding:
    ratio: float
    """In per unit of its bus's base voltage."""
    shift_degree: float
    correction: complex


class Transformers:
    def __init__(self, file: RawFile) -> None:
        self.file = file
        self.tables: dict[int, tuple[list[float], list[complex]]] = {}

    def add_table(self, *lines: Line) -> None:
        numbers = [line.parse(field or "0", "a point") for line in lines for field in line.fields][1:]
        width = 2 if self.file.version == 33 else 3
        points = [(numbers[at], complex(*numbers[at + 1 : at + width])) for at in range(0, len(numbers), width)]
        places, factors = [place for place, factor in points if factor], [factor for _, factor in points if factor]
        if len(places) < 2 or (np.diff(places) <= 0).any():
            raise RecordError(lines[0], "a table needs two or more points, in rising order")
        self.tables[lines[0].whole("I")] = places, factors

    def branches(self, head: Line, tests: Line, lines: tuple[Line, ...], base_kv: list[float]) -> list[dict[str, Any]]:
        """One for two windings. For three, one from each bus to the star point."""
        windings = [self._winding(head, line, kv) for line, kv in zip(lines, base_kv, strict=True)]
        magnetising = self._magnetising(head, tests, lines[0], base_kv[0])
        if len(windings) == 2:
            first, second = windings
            impedance = self._impedance(head, tests, "1-2") * first.correction * second.ratio**2
            return [_branch(impedance, first.ratio / second.ratio, first.shift_degree, magnetising, head.flag("STAT"))]
        between = [self._impedance(head, tests, pair) for pair in _PAIRS]
        factors = [winding.correction for winding in windings]
        if head.flag("ZCOD", 0):
            between, factors = [z * factor for z, factor in zip(between, factors, strict=True)], [1, 1, 1]
        status = head.code("STAT", 1, range(5))
        return [
            _branch(
                (between[at] + between[at - 1] - between[at - 2]) / 2 * factors[at], winding.ratio,
                winding.shift_degree, magnetising * (at == 0), status not in (0, _STATUS_WITHOUT[at]),
            )
            for at, winding in enumerate(windings)
        ]  # fmt: skip

    def _winding(self, head: Line, line: Line, base_kv: float) -> _Winding:
        code = head.code("CW", 1, range(1, 4))
        # MATPOWER writes a nominal ratio as 0.
        given = line.number("WINDV", 0.0) and line.positive("WINDV")
        if code == 2:
            ratio = given / _known(line, base_kv) if given else 1.0
        else:
            ratio = (given or 1.0) * (_nominal(line, base_kv) if code == 3 else 1.0)
        shift, number = line.number("ANG", 0.0), line.whole("TAB", 0)
        if not number:
            return _Winding(ratio, shift, 1)
        if number not in self.tables:
            raise RecordError(line, f"there is no impedance correction table {number}")
        places, factors = self.tables[number]
        by_angle = abs(line.whole("COD", 0)) in (3, 5) or places[0] <= 0 or places[-1] > 2
        return _Winding(ratio, shift, complex(np.interp(shift if by_angle else ratio, places, factors)))

    def _rating(self, tests: Line, pair: str) -> float:
        return tests.positive(f"SBASE{pair}", self.file.base_mva)

    def _impedance(self, head: Line, tests: Line, pair: str) -> complex:
        """It is on the windings' own voltages, so the ratios already refer it to the buses' bases."""
        code, r, x = head.code("CZ", 1, range(1, 4)), tests.number(f"R{pair}", 0.0), tests.number(f"X{pair}")
        if code == 1:
            return complex(r, x)
        rating = self._rating(tests, pair)
        if code == 3:
            r /= 1e6 * rating
            x = _other_leg(tests, x, r, f"the load loss R{pair} is more than the impedance X{pair} allows")
        return complex(r, x) * self.file.base_mva / rating

    def _magnetising(self, head: Line, tests: Line, first: Line, base_kv: float) -> complex:
        given = head.pair("MAG1", "MAG2")
        if head.code("CM", 1, range(1, 3)) == 1 or not given:
            return given
        rating = self._rating(tests, "1-2")
        g = given.real / 1e6 / rating
        # Many files give the loss and leave the current at 0.
        b = given.imag and _other_leg(head, abs(given.imag), g, "the no-load loss MAG1 is more than MAG2 allows")
        return complex(g, -b) * rating / self.file.base_mva / _nominal(first, base_kv) ** 2


def _branch(impedance: complex, ratio: float, shift: float, magnetising: complex, on: bool) -> dict[str, Any]:
    """PSS/E has the magnetising admittance at the bus, and a branch has it behind the ratio."""
    shunt = magnetising * ratio**2
    return {"impedance": impedance, "ratio": ratio, "shift_degree": shift, "from_shunt": shunt, "in_service": on}


def _known(line: Line, base_kv: float) -> float:
    if base_kv <= 0:
        raise RecordError(line, "the winding is given in kV, but its bus has no base voltage")
    return base_kv


def _nominal(line: Line, base_kv: float) -> float:
    """A winding's rated voltage in per unit of its bus's."""
    return line.positive("NOMV") / _known(line, base_kv) if line.number("NOMV", 0.0) else 1.0


def _other_leg(line: Line, size: float, real: float, cause: str) -> float:
    if abs(real) > 1.01 * abs(size):  # files round both
        raise RecordError(line, cause)
    return math.copysign(math.sqrt(max(size**2 - real**2, 0.0)), size)
