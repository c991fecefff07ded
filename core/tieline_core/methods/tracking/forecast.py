"""What the tracking filter carries from scan to scan: Holt's smoothing of the state, and a prior for each meter.

The covariance is never formed. Its inverse is HᵀWH for one weight per meter, which is as sparse as the gain matrix
and belongs to the meter's area alone. The names of the fields here are those of a service's memory.npz.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Floats, Ints, positions, wrap_angle

ALPHA = 0.98
BETA = 0.02
"""Holt's constants. The filter has already smoothed the level, and a quick trend would chase the loads' noise."""
_LONGEST_HORIZON = 5.0
"""In usual steps. A trend is not followed further."""
_STEP_SMOOTHING = 0.2
"""The usual step follows the last five or so, so that one gap does not change it much."""
_LEAST_GAIN = 0.6
"""The move of a filter that trusts its forecast is scaled up by at most 1 over this, or chance would rule the noise."""


@dataclass
class Holt:
    """A level and a trend for each unknown."""

    level: Floats
    trend: Floats
    """Per second."""
    time: float
    step: float = 0.0
    """The usual time between scans, or 0 before the second."""

    def forecast(self, seconds: float) -> Floats:
        """The state so many seconds after the last scan."""
        return self.level + self.trend * min(seconds, _LONGEST_HORIZON * self.step)

    def update(self, state: Floats, time: float, jumped: bool, nodes: int) -> None:
        """Take in a scan's estimate. A jump moves the level at once, and is no trend."""
        seconds = time - self.time
        miss = state - self.forecast(seconds)
        miss[:nodes, 0] = wrap_angle(miss[:nodes, 0])
        self.time = time
        self.step += (seconds - self.step) * (_STEP_SMOOTHING if self.step else 1.0)
        if jumped:
            self.level = state.copy()
        else:
            self.level = state - (1 - ALPHA) * miss
            self.trend = self.trend + BETA * ALPHA * miss / max(seconds, self.step)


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
    """1 if its last reading was rejected."""

    defaults: ClassVar[dict[str, Any]] = {
        "identity": 0,
        "weight": 0.0,
        "variance": 0.0,
        "noise": 0.0,
        "samples": 0.0,
        "unread": 0.0,
        "surprised": 0.0,
    }

    def for_meters(self, identities: Ints) -> Priors:
        """The priors of these meters. One not seen before has none."""
        rows = positions(identities, self.identity)
        columns = {name: np.append(column, 0)[rows] for name, column in self.columns().items()}
        return Priors(**columns | {"identity": identities})

    def learn(self, moves: Floats, variances: Floats, seconds: float, forgetting: float, chosen: Bools) -> None:
        """Sage and Husa's estimate: the noise rises where the update moved a quantity further than it should have.

        `variances` are those after the update. In one scan the noise can at most halve.
        """
        is_known = self.samples > 0
        share = (1 - forgetting) / (1 - forgetting ** (self.samples + 1))
        of_forecast = self.variance + self.noise * seconds
        expected_square = np.where(is_known, np.maximum(of_forecast - variances, 0), variances + self.variance)
        # A filter that trusts its forecast moves little, which would slow the learning.
        gain = np.where(is_known, np.clip(1 - variances / (of_forecast + 1e-300), _LEAST_GAIN, 1), 1)
        learned = self.noise + share * (moves**2 - expected_square) / (gain**2 * seconds)
        before = np.where(is_known, self.noise, variances / seconds)
        self.noise[chosen] = np.maximum(learned, before / 2)[chosen]
        self.samples[chosen] += 1
