"""What a scan's results say of its switching readings."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.errors import listing
from tieline_core.grid.tables import Branches
from tieline_core.measurements.readings import Measurements


def given_columns(branches: Branches) -> dict[str, Floats]:
    """The columns of branches.csv that say how each branch was switched. A state is 1 or 0, as in the readings."""
    return {
        "from_closed": (branches.in_service & branches.from_closed).astype(np.int64),
        "to_closed": (branches.in_service & branches.to_closed).astype(np.int64),
        "ratio": branches.ratio,
        "shift_degree": branches.shift_degree,
        "tap": branches.tap,
    }


def are_taken(scan: Measurements) -> Bools:
    """By reading: whether it is a switching reading that was put in force."""
    return scan.readings.is_switching & ~np.isnan(scan.values) & ~np.isinf(scan.sigmas)


def unusable_state_warnings(scan: Measurements) -> list[str]:
    """A warning that names the switching readings that have no usable value."""
    if not scan.readings.has_switching:
        return []
    unusable = np.flatnonzero(scan.readings.is_switching & ~are_taken(scan))
    if not len(unusable):
        return []
    return [f"missing, marked as bad or in transit, so the last state is kept: {listing(scan.describe(unusable))}"]
