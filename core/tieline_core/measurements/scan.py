"""One party's readings of one moment, as a method takes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Floats


@dataclass(frozen=True, eq=False, slots=True)
class Scan:
    """A value and a sigma for each of a party's meters, in per unit and radians."""

    values: Floats
    """NaN where a reading did not come."""
    sigmas: Floats
    """Sigmas that have not changed since the last scan are the same object, which spares weighing them again."""
    time: float | None = None

    @classmethod
    def empty(cls) -> Scan:
        """The scan of a party that has no meters."""
        return cls(np.empty(0), np.empty(0))
