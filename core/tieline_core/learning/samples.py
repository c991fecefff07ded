"""The samples that a model learns from: injections, real and drawn, with the readings that power flows give them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.errors import InputError
from tieline_core.learning.fitting import Progress, draw_injections
from tieline_core.learning.history import History
from tieline_core.learning.trials import Trials

_STRETCH = 24
"""Whole stretches of so many snapshots are held out, since one hour says much about the next."""
_FEWEST_STRETCHES = 20
"""In a short history the stretches are shorter, so that there are still so many."""
_STRETCHES_PER_CYCLE = 5
_TEST_STRETCH = 2
_VALIDATION_STRETCH = 4
"""Of every five stretches the third is for testing and the fifth for validation, so that both span the seasons."""
_MOST_TESTED = 1500
_MOST_VALIDATED = 500
"""Each real snapshot costs a power flow, so a long history is thinned to about so many."""
_DRAWN_PER_CALIBRATION_SAMPLE = 10
"""One in so many of the drawn samples is kept from training, to measure the errors."""
_LEAST_SOLVED_SHARE = 0.8
"""If fewer samples have a power flow, the history does not fit the grid."""


class Role(IntEnum):
    """What a sample is for. Samples are in this order."""

    TEST = 0
    """A real snapshot that nothing is fitted to but the error model. It gives the reported errors."""
    VALIDATION = 1
    """A real snapshot that picks the network's best epoch."""
    CALIBRATION = 2
    """A drawn sample for the error model."""
    TRAINING = 3
    """A drawn sample for the regression and the network."""


@dataclass(frozen=True)
class Samples:
    """The samples that have a power flow. Each is a row, in per unit."""

    roles: Ints
    injections: Floats
    """At each of the history's meters."""
    readings: Floats
    """At each of the live meters, without noise."""
    test_times: Floats
    """When the samples for testing were taken."""
    unsolved: int
    """How many more samples there were, which had no power flow."""


def simulate_samples(
    history: History, trials: Trials, count: int, seed: int, random: np.random.Generator, progress: Progress
) -> Samples:
    """Run a power flow for some real snapshots and for `count` drawn ones. Raise an InputError if many have none."""
    stretch_length = min(_STRETCH, len(history.times) // _FEWEST_STRETCHES)
    stretch = np.arange(len(history.times)) // stretch_length % _STRETCHES_PER_CYCLE
    tested = _thinned(np.flatnonzero(stretch == _TEST_STRETCH))
    validated = random.permutation(np.flatnonzero(stretch == _VALIDATION_STRETCH))[:_MOST_VALIDATED]
    drawn = draw_injections(history.values[stretch != _TEST_STRETCH], count, seed)

    injections = np.vstack([history.values[tested], history.values[validated], drawn])
    calibrating = count // _DRAWN_PER_CALIBRATION_SAMPLE
    roles = np.repeat(list(Role), [len(tested), len(validated), calibrating, count - calibrating])

    readings = np.array([trials.readings(row, random) for row in progress(list(injections), "Power flows")])
    solved = np.isfinite(readings).all(axis=1)
    if solved.mean() < _LEAST_SOLVED_SHARE:
        raise InputError(f"{1 - solved.mean():.0%} of the injections have no power flow: check the history's units")
    test_times = history.times[tested[solved[roles == Role.TEST]]]
    return Samples(roles[solved], injections[solved], readings[solved], test_times, int(np.count_nonzero(~solved)))


def _thinned(tested: Ints) -> Ints:
    """Keep whole stretches, evenly spread, so that about `_MOST_TESTED` snapshots remain at most."""
    cycle = tested // (_STRETCH * _STRETCHES_PER_CYCLE)
    kept_cycles = np.linspace(0, cycle[-1], _MOST_TESTED // _STRETCH).round()
    return tested[np.isin(cycle, kept_cycles)]
