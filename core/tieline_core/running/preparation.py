"""From the readings that a user gives to the scans that are estimated."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

from tieline_core.errors import InputError
from tieline_core.learning.prediction import LearnedInjections
from tieline_core.measurements.alignment import aligned
from tieline_core.measurements.pseudo import with_nominal_loads
from tieline_core.measurements.readings import Measurements


@dataclass(frozen=True)
class Preparation:
    pseudo: float | None = None
    slots: int = 0
    learned: tuple[LearnedInjections, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.slots, Integral) or not 0 <= self.slots <= 100:
            raise InputError(f"the slots are a whole number from 0 to 100, not {self.slots!r}")

    def scans(self, given: Measurements) -> list[Measurements]:
        scans = list(aligned(given, self.slots, hold=not self.learned))
        for injections in self.learned:
            injections.require_meters(given)
            scans = [injections.fill_in(scan) for scan in scans]
        return scans if self.pseudo is None else [with_nominal_loads(scan, self.pseudo) for scan in scans]
