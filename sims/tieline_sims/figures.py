"""What a study or a benchmark finds, apart from how it is shown."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from tieline.report.plots import Plot

Row = dict[str, Any]
"""One row of a table, by the headings of its columns. A row need not have every column."""


OURS = "ours"
"""The source of a bound that no paper gives."""

Better = Literal["lower", "higher"]


@dataclass(frozen=True)
class Figure:
    """A measured number beside the one to meet."""

    name: str
    published: float
    """The number to meet: a paper's, or a target of our own."""
    measured: float
    better: Better = "lower"
    source: str = OURS
    """Where the number to meet is from: the paper's table, figure or section, or `OURS`."""
    spread: tuple[float, float] | None = None
    """The lowest and the highest value over the placements of meters, where `measured` is their mean."""
    non_robust: float | None = None
    """For a figure of robustness: what an estimator that rejects nothing gives on the same readings."""

    @classmethod
    def of_placements(
        cls,
        name: str,
        published: float,
        values: Sequence[float],
        source: str = OURS,
        better: Better = "lower",
        non_robust: Sequence[float] | None = None,
    ) -> Figure:
        """Return the mean of one value for each placement of the meters. If any is NaN, so is the mean."""
        spread = (float(np.min(values)), float(np.max(values))) if len(values) > 1 else None
        beside = None if non_robust is None else float(np.mean(non_robust))
        return cls(name, published, float(np.mean(values)), better, source, spread, beside)

    @property
    def met(self) -> bool:
        """Whether the measured number is at least as good as the published one. NaN never is.

        A figure of robustness that the non-robust run meets as well shows nothing, and is not met.
        """
        return self._is_within_bound(self.measured) and not self.is_too_easy

    @property
    def is_too_easy(self) -> bool:
        """Whether the non-robust run is within the bound."""
        return self.non_robust is not None and self._is_within_bound(self.non_robust)

    def _is_within_bound(self, value: float) -> bool:
        return bool(value <= self.published if self.better == "lower" else value >= self.published)

    def as_row(self) -> Row:
        """Return the figure's entry in figures.json, where a number that could not be measured is null."""
        row = {
            "name": self.name,
            "published": float(self.published),
            "measured": _number(self.measured),
            "met": self.met,
            "better": self.better,
            "source": self.source,
        }
        if self.spread is not None:
            row |= {"lowest": _number(self.spread[0]), "highest": _number(self.spread[1])}
        if self.non_robust is not None:
            row |= {"non_robust": _number(self.non_robust), "non_robust_met": self.is_too_easy}
        return row

    def as_line(self) -> str:
        """Return the figure as the command prints it."""
        verdict = "met" if self.met else "MISSED"
        line = f"{verdict:<6} {self.name}: {self.measured:.4g} against {self.published:g} ({self.source})"
        if self.spread is not None:
            line += f", from {self.spread[0]:.3g} to {self.spread[1]:.3g} by placement"
        if self.non_robust is not None:
            line += f"; non-robust {self.non_robust:.4g}" + (", which meets it too" if self.is_too_easy else "")
        return line


def _number(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


@dataclass
class Findings:
    """All that one study or benchmark reports."""

    title: str
    notes: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    tables: dict[str, list[Row]] = field(default_factory=dict)
    """By name, which also gives each table's file its name."""
    plots: list[Plot] = field(default_factory=list)

    def include(self, other: Findings) -> None:
        """Add the notes, figures, tables and plots of `other` after these."""
        self.notes += other.notes
        self.figures += other.figures
        self.tables |= other.tables
        self.plots += other.plots

    @classmethod
    def of_placements(cls, each: Sequence[Findings]) -> Findings:
        """Return the first placement's findings, with each figure as the mean over all the placements."""
        figures = []
        for same in zip(*(findings.figures for findings in each), strict=True):
            first = same[0]
            beside = [one.non_robust for one in same if one.non_robust is not None] or None
            values = [one.measured for one in same]
            figures.append(
                Figure.of_placements(first.name, first.published, values, first.source, first.better, beside)
            )
        return replace(each[0], figures=figures)
