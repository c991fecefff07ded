"""The tables that areas tell one another in topology processing. Every row is about a tie or a boundary point.

The order of the columns is that on the wire, which docs/protocol.md describes. A branch is named by its row in the
whole grid, a bus or a port by its key, and a party by its place in the roster.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from tieline_core.arrays import Bools, Columns, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class TieEnds(Columns):
    """The sender's ends of tie lines that are not as in the grid file."""

    branch: Ints
    side: Ints
    closed: Bools

    defaults: ClassVar[dict[str, Any]] = {"branch": 0, "side": 0, "closed": False}


@dataclass(frozen=True, eq=False)
class TieSettings(Columns):
    """The transformers on the border whose from end is the sender's, and which are not set as in the grid file."""

    branch: Ints
    tap: Floats
    ratio: Floats
    shift_degree: Floats
    impedance: Complexes
    from_shunt: Complexes
    to_shunt: Complexes

    defaults: ClassVar[dict[str, Any]] = {
        "branch": 0,
        "tap": 0.0,
        "ratio": 1.0,
        "shift_degree": 0.0,
        "impedance": 0j,
        "from_shunt": 0j,
        "to_shunt": 0j,
    }


@dataclass(frozen=True, eq=False)
class HeldBuses(Columns):
    """Other areas' buses at which the sender has a converter or a link."""

    bus: Ints

    defaults: ClassVar[dict[str, Any]] = {"bus": 0}


@dataclass(frozen=True, eq=False)
class BoundaryPoints(Columns):
    """Which of the sender's boundary points are joined inside it, and which are fed from there."""

    bus: Ints
    island: Ints
    """The first of the sender's points that branches join this one to."""
    supply_group: Ints
    """The same for branches and VSCs together."""
    has_source: Bools
    """The sender has a source in that supply group."""
    has_marked_reference: Bools
    """The sender has a bus in that island that the grid file marks as a reference."""
    may_be_fed: Bools
    """The point is a bus of an absent area, or has a converter of one."""
    is_absent: Bools
    """The point is a bus of an absent area."""

    defaults: ClassVar[dict[str, Any]] = {
        "bus": 0,
        "island": 0,
        "supply_group": 0,
        "has_source": False,
        "has_marked_reference": False,
        "may_be_fed": False,
        "is_absent": False,
    }


@dataclass(frozen=True, eq=False)
class BorderPorts(Columns):
    """The ports of the sender's working converters and links at other areas' buses."""

    key: Ints
    bus: Ints

    defaults: ClassVar[dict[str, Any]] = {"key": 0, "bus": 0}


@dataclass(frozen=True, eq=False)
class BorderReferences(Columns):
    """The sender's boundary points that are references, with the angles that they keep."""

    bus: Ints
    angle_degree: Floats

    defaults: ClassVar[dict[str, Any]] = {"bus": 0, "angle_degree": 0.0}
