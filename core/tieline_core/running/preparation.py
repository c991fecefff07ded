"""From the readings that a user gives to the scans that are estimated."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

from tieline_core.errors import InputError
from tieline_core.learning.prediction import LearnedInjections
from tieline_core.measurements.alignment import aligned
from tieline_core.measurements.pseudo import with_nominal_loads
from tieline_core.measurements.readings import Measurements

_MOST_SLOTS = 100
"""At 50 samples a second that is two seconds each side, beyond which the grid has moved."""


@dataclass(frozen=True)
class Preparation:
    """What is added to each scan: samples of other rates, learned injections and pseudo-measurements."""

    pseudo: float | None = None
    """The relative sigma of pseudo-measurements from the nominal loads, if they are wanted."""
    slots: int = 0
    """How many PMU samples each side of a scan join it."""
    learned: tuple[LearnedInjections, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.slots, Integral) or not 0 <= self.slots <= _MOST_SLOTS:
            raise InputError(f"the slots are a whole number from 0 to {_MOST_SLOTS}, not {self.slots!r}")

    def scans(self, given: Measurements) -> list[Measurements]:
        """One scan for each time at which the grid is estimated, earliest first."""
        scans = list(aligned(given, self.slots, hold=not self.learned))
        if not scans:
            return []
        for injections in self.learned:
            injections.require_meters(given)
            scans = [injections.fill_in(scan) for scan in scans]
        return scans if self.pseudo is None else [with_nominal_loads(scan, self.pseudo) for scan in scans]
