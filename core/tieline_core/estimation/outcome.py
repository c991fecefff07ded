"""What one area knows after a scan. Everything else in the result tables follows from it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from tieline_core.arrays import Floats, Ints

VERDICTS = ("ok", "bad", "critical", "ignored")
OK, BAD, CRITICAL, IGNORED = range(4)


_no_floats, _no_ints = partial(np.empty, 0), partial(np.empty, 0, np.int64)


@dataclass
class Outcome:
    """Arrays are flat, so that it travels as it is. One that is empty was not computed or is all zeros."""

    state: Floats
    """Two numbers for each of the area's pairs."""
    verdicts: Ints
    objective: float
    degrees_of_freedom: int
    steps: list[float]
    frames: Ints = field(default_factory=_no_ints)
    islands: Ints = field(default_factory=_no_ints)
    proposals: Ints = field(default_factory=_no_ints)
    proposal_width: int = 2
    variances: Floats = field(default_factory=_no_floats)
    normalized: Floats = field(default_factory=_no_floats)
    """Negative where there is none."""
    warnings: list[str] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)
    """What only some methods have."""
