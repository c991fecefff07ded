"""A grid's rows while they are gathered, each with its part of the solved state."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tieline_core.formats.cgmes.cim_facts import UNSOLVED
from tieline_core.grid.tables import Taps

BASE_MVA = 100.0
"""These formats are in ohms and state no base power, so the usual one is taken."""


@dataclass
class Bus:
    """A bus, a connectivity node, a boundary point or a transformer's star point."""

    id: str
    name: str
    base_kv: float
    boundary: str = ""
    shunt: complex = 0j
    solved_kv: float = math.nan
    solved_degree: float = math.nan
    is_slack: bool = False
    """Whether the file names it, or a bus that is switched to it, as the slack."""
    has_slack_power: bool = False
    """Whether the file's load flow left its imbalance here, and stored that with no element."""

    @property
    def is_solved(self) -> bool:
        """Whether the file stores a voltage for it. That of a dead bus is stored as 0."""
        return 0 < self.solved_kv < math.inf and math.isfinite(self.solved_degree)

    @property
    def ohms_per_unit(self) -> float:
        """The base impedance."""
        return self.base_kv**2 / BASE_MVA


class End(NamedTuple):
    """Where an element is connected."""

    bus: int
    closed: bool = True
    solved: complex = UNSOLVED
    """The power that flows into the element there, in MVA."""


class Injection(NamedTuple):
    """A load, a generator, or anything that is taken as one."""

    end: End
    scheduled: complex
    """The power that it draws, in MVA."""
    is_generator: bool = False
    held_vm_pu: float = math.nan
    """The voltage that it is told to hold, if any."""


@dataclass
class Model:
    """All that has been read so far."""

    buses: list[Bus] = field(default_factory=list)
    branches: list[dict[str, Any]] = field(default_factory=list)
    """Rows of `Branches`, each also with `solved`: the power into its two ends, in MVA."""
    windings: list[int] = field(default_factory=list)
    """The rows among those that are transformers'."""
    taps: list[Taps] = field(default_factory=list)
    shunt_steps: list[dict[str, Any]] = field(default_factory=list)
    injections: list[Injection] = field(default_factory=list)
    moved: list[str] = field(default_factory=list)
    """The tap changers and shunts whose solved position is not the scheduled one, in words."""
    warnings: list[str] = field(default_factory=list)

    def add_bus(self, bus: Bus) -> int:
        """Add a bus, and give its position."""
        self.buses.append(bus)
        return len(self.buses) - 1

    def add_injection(self, injection: Injection) -> None:
        """Add an injection. A solved power of exactly 0 is believed only where nothing else is to be expected."""
        if injection.scheduled != 0 or not math.isnan(injection.held_vm_pu):
            injection = injection._replace(end=injection.end._replace(solved=stored_power(injection.end.solved)))
        self.injections.append(injection)

    def position_of(self, name: str, scheduled: float, solved: float, possible: range) -> int | None:
        """Where a tap changer or a shunt stands: as solved, or else as scheduled. None if neither is possible."""
        if solved not in possible:
            return int(scheduled) if scheduled in possible else None
        if solved != scheduled and scheduled in possible:
            self.moved.append(f"{name} at {solved:.0f} instead of {scheduled:.0f}")
        return int(solved)


def stored_power(mva: complex) -> complex:
    """A solved power, or NaN if it is exactly 0, which programs write for one that they have not worked out."""
    return UNSOLVED if mva == 0 else mva


def called(row: dict[str, Any]) -> str:
    """An element's id and name, for a message."""
    return f"{row['id']} ({row['name']})" if row["name"] and row["name"] != row["id"] else str(row["id"])
