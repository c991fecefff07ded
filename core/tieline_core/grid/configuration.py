"""How a party's equipment is switched, and what follows from that: islands, references and dead buses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from tieline_core.arrays import Bools, Columns, Floats, Ints, Labels
from tieline_core.grid.switching import SwitchingState


@dataclass(frozen=True, eq=False)
class Nodes(Columns):
    """By bus: what the topology of the whole grid says of it."""

    island: Ints
    """The number of its synchronous island or DC grid."""
    alive: Bools
    supplied: Bools
    """It has a path to a source. A bus that has none is alive only while voltmeters say so."""
    passive: Bools
    """It is this party's own, and has no load and no generator."""
    reference: Bools
    """One bus in each live AC island, with those of its phases that lie in the island and are marked."""
    angle_degree: Floats
    """At a reference, the angle that it keeps. Elsewhere, its nominal angle."""

    defaults: ClassVar[dict[str, Any]] = {
        "island": 0,
        "alive": True,
        "supplied": True,
        "passive": False,
        "reference": False,
        "angle_degree": 0.0,
    }


@dataclass(frozen=True, eq=False)
class Ports(Columns):
    """Where a working converter draws power from a bus. The bus's area needs to know no more of it."""

    key: Ints
    bus: Ints

    defaults: ClassVar[dict[str, Any]] = {"key": 0, "bus": 0}


@dataclass(frozen=True, eq=False)
class Sharing(Columns):
    """The unknowns on the boundary: a borrowed key with its owner, or an own key with one of its borrowers."""

    key: Ints
    partner: Labels
    borrowed: Bools

    defaults: ClassVar[dict[str, Any]] = {"key": 0, "partner": "", "borrowed": False}


@dataclass(frozen=True, eq=False)
class Configuration:
    """A switching state of one party's equipment, with the topology that follows from it."""

    switching: SwitchingState
    nodes: Nodes
    ports: Ports
    sharing: Sharing
    island_count: int
    """How many numbers `nodes.island` draws on."""
    shared_island_count: int | None = None
    """The first so many islands reach a boundary, and have the same number in every area. The rest are this area's
    own affair. None where the whole grid's islands were numbered in one place, so that all are known to all."""
    areas_form_loop: bool = False
    """A switching has closed a loop of tie lines through three or more areas."""
