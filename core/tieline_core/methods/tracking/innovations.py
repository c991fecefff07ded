"""A scan's readings set against the forecast."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from tieline_core.arrays import Bools, Floats, wrap_angle
from tieline_core.estimation.measurement_model import MeasurementModel
from tieline_core.methods.tracking.forecast import Priors

LONGEST_BRIDGE = 10
"""Scans for which a forecast stands in for a missing reading."""
_FULL_WEIGHT = 3.0
"""Up to this normalised innovation a reading keeps its weight."""
_UNLEARNED_DRIFT = 100
"""In variances. Until its noise is learned, a quantity may be anywhere within ten times its error."""
_LEAST_VARIANCE = 1e-24
"""That of the forecast of an exact quantity, which is divided by."""


class Event(StrEnum):
    """What a scan shows, as its summary says."""

    NONE = ""
    LOAD_CHANGE = "load change"
    BAD_DATA = "bad data"
    SWITCHING = "switching"
    TOPOLOGY = "topology"
    CONFLICT = "conflict"


@dataclass
class Innovations:
    """By meter: what was read, and what the forecast expected. Telling events apart changes the last four."""

    values: Floats
    sigmas: Floats
    present: Bools
    expected: Floats
    scores: Floats
    """The normalised innovations."""
    variances: Floats
    """Those of `expected`; infinite where there is no prior."""
    factors: Floats
    """On the readings' weights."""
    rejected: Bools
    event: Event = Event.NONE

    @property
    def accepted(self) -> Bools:
        """The readings that came, and were not rejected."""
        return self.present & ~self.rejected

    @property
    def has_prior(self) -> Bools:
        """The meters of which the forecast says something."""
        return np.isfinite(self.variances)


def quantities(model: MeasurementModel, state: Floats) -> Floats:
    """By meter: what it would read at this state."""
    return model.unaimed_values(state)[: model.meter_count]


def difference(model: MeasurementModel, these: Floats, those: Floats) -> Floats:
    """By meter, with angles taken the short way round."""
    differences = these - those
    differences[model.angle_rows] = wrap_angle(differences[model.angle_rows])
    return differences


def forecast_variances(priors: Priors, present: Bools, seconds: float, weighting: str) -> Floats:
    """By meter: the variance of its forecast so many seconds ahead, or infinity if it has no prior."""
    if weighting == "none":
        drift = priors.variance
    else:
        drift = np.where(priors.samples > 0, priors.noise * seconds, _UNLEARNED_DRIFT * priors.variance)
    is_usable = (priors.weight > 0) & (present | (priors.unread < LONGEST_BRIDGE))
    return np.where(is_usable, priors.variance + drift + _LEAST_VARIANCE, np.inf)


def weight_factors(misses: Floats, scores: Floats, weighting: str) -> Floats:
    """By meter: how far a reading's weight fades with its innovation. `printed` is the paper's rule."""
    if weighting == "normalised":
        return np.minimum((_FULL_WEIGHT / scores) ** 2, 1)
    if weighting == "printed":
        return np.exp(-misses)
    return np.ones(len(misses))
