"""What a study or a benchmark finds, apart from how it is shown."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Curve:
    name: str
    x: Any
    y: Any
    error: Any = 0.0
    joined: bool = True


@dataclass(frozen=True)
class Plot:
    title: str
    x_label: str
    y_label: str
    curves: list[Curve]
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Figure:
    """A measured number beside the one to meet."""

    name: str
    published: float
    measured: float
    better: Literal["lower", "higher"] = "lower"

    @property
    def met(self) -> bool:
        return bool(self.measured <= self.published if self.better == "lower" else self.measured >= self.published)

    def as_row(self) -> dict[str, Any]:
        measured = float(self.measured) if self.measured == self.measured else None
        return {
            "name": self.name, "published": float(self.published), "measured": measured, "met": self.met,
            "better": self.better,
        }  # fmt: skip


@dataclass
class Findings:
    title: str
    notes: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    plots: list[Plot] = field(default_factory=list)
