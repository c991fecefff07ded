"""How a party's equipment is switched, and what follows from that: islands, references and dead buses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Complexes, Floats, Ints, Labels
from tieline_core.grid.tables import Grid


@dataclass(frozen=True, eq=False)
class SwitchingState:
    """All that operators change in a running grid: breakers, taps and shunts."""

    from_closed: Bools
    to_closed: Bools
    """By branch. One that is out of service is open at both ends."""
    ratio: Floats
    shift_degree: Floats
    """By branch."""
    shunt: Complexes
    """By bus."""
    converter_on: Bools
    link_on: Bools

    @classmethod
    def of(cls, grid: Grid) -> SwitchingState:
        """The state that a grid's own tables give."""
        branches = grid.branches
        return cls(
            from_closed=branches.in_service & branches.from_closed,
            to_closed=branches.in_service & branches.to_closed,
            ratio=branches.ratio,
            shift_degree=branches.shift_degree,
            shunt=grid.buses.shunt,
            converter_on=grid.converters.in_service,
            link_on=grid.links.in_service,
        )

    def applied_to(self, grid: Grid) -> Grid:
        """The same equipment in this state. A branch that stays open keeps the columns that say why."""
        branches = grid.branches
        is_open = ~(self.from_closed | self.to_closed)
        was_open = ~(branches.in_service & (branches.from_closed | branches.to_closed))
        stays_open = is_open & was_open
        branches = replace(
            branches,
            in_service=np.where(stays_open, branches.in_service, True),
            from_closed=np.where(stays_open, branches.from_closed, self.from_closed),
            to_closed=np.where(stays_open, branches.to_closed, self.to_closed),
            ratio=self.ratio,
            shift_degree=self.shift_degree,
        )
        return replace(
            grid,
            buses=replace(grid.buses, shunt=self.shunt),
            branches=branches,
            converters=replace(grid.converters, in_service=self.converter_on),
            links=replace(grid.links, in_service=self.link_on),
        )


@dataclass(frozen=True, eq=False)
class Nodes(Columns):
    """By bus: what the topology of the whole grid says of it."""

    island: Ints
    """The number of its synchronous island or DC grid, the same in every area."""
    alive: Bools
    passive: Bools
    """It is this party's own, and has no load and no generator."""
    reference: Bools
    """One bus in each live AC island."""
    angle_degree: Floats
    """At a reference, the angle that it keeps. Elsewhere, the nominal angle of its phase."""

    defaults: ClassVar[dict[str, Any]] = {
        "island": 0,
        "alive": True,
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
    """In the whole grid."""
