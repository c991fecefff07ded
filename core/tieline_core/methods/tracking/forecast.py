"""What the tracking filter carries from scan to scan: Holt's smoothing of the state, and a prior for each meter.

The covariance is never formed. Its inverse is HᵀWH for one weight per meter, which is as sparse as the gain matrix
and belongs to the meter's area alone.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Floats, Ints, positions, wrap_angle

ALPHA, BETA = 0.98, 0.02
"""Holt's constants. The filter has already smoothed the level, and a quick trend would chase the loads' noise."""
_LONGEST_HORIZON = 5.0
"""In usual steps. A trend is not followed further."""


@dataclass
class Holt:
    level: Floats
    trend: Floats
    """Per second."""
    time: float
    step: float = 0.0
    """The usual time between scans."""

    def forecast(self, seconds: float) -> Floats:
        return self.level + self.trend * min(seconds, _LONGEST_HORIZON * self.step)

    def update(self, state: Floats, time: float, jumped: bool, nodes: int) -> None:
        """A jump moves the level at once, and is no trend."""
        seconds, self.time = time - self.time, time
        miss = state - self.forecast(seconds)
        miss[:nodes, 0] = wrap_angle(miss[:nodes, 0])
        self.step += (seconds - self.step) * (0.2 if self.step else 1.0)
        self.level = state - (1 - ALPHA) * miss * (not jumped)
        self.trend = self.trend + BETA * ALPHA * miss / max(seconds, self.step) * (not jumped)


@dataclass(frozen=True, eq=False)
class Priors(Columns):
    """By meter. Variances are those of the quantity that it measures, as all the readings together fix it."""

    identity: Ints
    weight: Floats
    """Its own and its prior's, in the last update."""
    variance: Floats
    noise: Floats
    """The process noise, as variance per second."""
    samples: Floats
    """How many scans that noise was learned from."""
    unread: Floats
    """Scans since its last reading."""
    surprised: Floats
    defaults: ClassVar[dict[str, Any]] = {"identity": 0} | dict.fromkeys(
        ("weight", "variance", "noise", "samples", "unread", "surprised"), 0.0
    )

    def for_meters(self, identities: Ints) -> Priors:
        """A meter not seen before has no prior."""
        at = positions(identities, self.identity)
        columns = {field.name: np.append(getattr(self, field.name), 0)[at] for field in fields(self)}
        return Priors(**columns | {"identity": identities})

    def learn(self, moves: Floats, variances: Floats, seconds: float, forgetting: float, chosen: Bools) -> None:
        """Sage and Husa's estimate: the noise rises where the update moved a quantity further than it should have."""
        share, known = (1 - forgetting) / (1 - forgetting ** (self.samples + 1)), self.samples > 0
        forecast = self.variance + self.noise * seconds
        usual = np.where(known, np.maximum(forecast - variances, 0), variances + self.variance)
        # A filter that trusts its forecast moves little, which would slow the learning.
        gain = np.where(known, np.clip(1 - variances / (forecast + 1e-300), 0.6, 1), 1)
        learned = self.noise + share * (moves**2 - usual) / (gain**2 * seconds)
        self.noise[chosen] = np.maximum(learned, np.where(known, self.noise, variances / seconds) / 2)[chosen]
        self.samples[chosen] += 1
