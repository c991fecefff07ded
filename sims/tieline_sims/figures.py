"""What a study or a benchmark finds, apart from how it is shown."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from tieline.report.plots import Plot

Row = dict[str, Any]
"""One row of a table, by the headings of its columns. A row need not have every column."""


@dataclass(frozen=True)
class Figure:
    """A measured number beside the one to meet."""

    name: str
    published: float
    """The number to meet: a paper's, or a target of our own."""
    measured: float
    better: Literal["lower", "higher"] = "lower"

    @property
    def met(self) -> bool:
        """Whether the measured number is at least as good as the published one. NaN never is."""
        if self.better == "lower":
            return bool(self.measured <= self.published)
        return bool(self.measured >= self.published)

    def as_row(self) -> Row:
        """Return the figure's entry in figures.json, where a number that could not be measured is null."""
        return {
            "name": self.name,
            "published": float(self.published),
            "measured": None if math.isnan(self.measured) else float(self.measured),
            "met": self.met,
            "better": self.better,
        }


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
