"""What one area knows after a scan. Everything else in the result tables follows from it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tieline_core.arrays import Bools, Floats, Ints

VERDICTS = ("ok", "bad", "critical", "ignored")
OK, BAD, CRITICAL, IGNORED = range(len(VERDICTS))
CONFIDENCE = 0.99
"""Readings that are as good as their sigmas say pass the chi-square test in this share of scans."""
NO_RESIDUAL = -1.0
"""In place of the normalised residual of a reading that has none."""


def _no_floats() -> Floats:
    return np.empty(0)


def _no_ints() -> Ints:
    return np.empty(0, dtype=np.int64)


@dataclass
class Outcome:
    """One area's estimate. Arrays are flat, so that it travels as it is. An empty one was not computed, or is all 0."""

    state: Floats
    """Two numbers for each of the area's pairs."""
    verdicts: Ints
    """By meter: a place in `VERDICTS`."""
    objective: float
    degrees_of_freedom: int
    steps: list[float]
    flow_keys: Ints = field(default_factory=_no_ints)
    """The keys of the pairs after the nodes: the flows of switches and converters. They change with a switching."""
    owns_flow: Bools = field(default_factory=_no_ints)
    """Beside `flow_keys`: the pair is not borrowed."""
    frames: Ints = field(default_factory=_no_ints)
    islands: Ints = field(default_factory=_no_ints)
    proposals: Ints = field(default_factory=_no_ints)
    """These three are as in `Observability`, and empty if all is observable."""
    proposal_width: int = 2
    balanced: Bools = field(default_factory=_no_ints)
    """By node: the flows of its switches add up to a known sum, even where `frames` has them as unknown."""
    variances: Floats = field(default_factory=_no_floats)
    """Two for each pair."""
    normalized: Floats = field(default_factory=_no_floats)
    """By meter: its normalised residual, or `NO_RESIDUAL`."""
    warnings: list[str] = field(default_factory=list)
    forecast: Floats = field(default_factory=_no_floats)
    """Two numbers for each pair: the state that a filter expects of the next scan."""
    bridged: Ints = field(default_factory=_no_ints)
    """By pair: whether only the forecast fixes it."""
    doubt: str = ""
    """Why the method doubts its own estimate, as a sentence. It makes the result partial."""
    is_chi_square: bool = True
    """Whether the objective is a sum of squares."""
    summary: dict[str, Any] = field(default_factory=dict)
    """The keys that this method adds to summary.json."""
    model_errors: dict[str, NDArray[Any]] = field(default_factory=dict)
    """The columns of a `ModelErrors` table, with the rows of the area's own tables."""
    ambiguous: Ints = field(default_factory=_no_ints)
    """Two numbers for each meter that ties with others: that of its group, which all areas share, and the meter."""
    suspect: Bools = field(default_factory=_no_ints)
    """By bus: the readings around it do not fit, and nothing explains why."""


def chi_square_limit(outcome: Outcome) -> float | None:
    """The objective that chance seldom exceeds. There is none without redundancy, or for an objective of no squares."""
    from scipy.special import chdtri

    if outcome.degrees_of_freedom <= 0 or not outcome.is_chi_square:
        return None
    return float(chdtri(outcome.degrees_of_freedom, 1 - CONFIDENCE))


def passes_chi_square(outcome: Outcome) -> bool:
    """Whether the objective is within its limit, or has none."""
    limit = chi_square_limit(outcome)
    return limit is None or outcome.objective <= limit
