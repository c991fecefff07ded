"""What a chart shows, apart from how it is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from tieline_core.arrays import Floats, Ints

Numbers = Floats | Ints | Sequence[float]


@dataclass(frozen=True)
class Curve:
    """A named set of points. A point with a NaN is left out."""

    name: str
    x: Numbers
    y: Numbers
    error: Floats | float = 0.0
    """An array gives each point a bar that reaches this far above and below it."""
    joined: bool = True
    """Whether lines join the points."""


@dataclass(frozen=True)
class Plot:
    """Curves on one pair of axes."""

    title: str
    x_label: str
    y_label: str
    curves: list[Curve]
    log_x: bool = False
    log_y: bool = False
