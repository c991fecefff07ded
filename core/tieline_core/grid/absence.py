"""A part as it must be used when some of the other parties are away."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.grid import topology
from tieline_core.grid.equipment import Equipment
from tieline_core.grid.part import Part
from tieline_protocol.capabilities import ALL_CAPABILITIES, Capability

_ROWS_PER_PARTY = 2**23
"""More than any grid has buses, and small enough that 257 parties' private rows fit in a key."""


@dataclass(frozen=True)
class Roster:
    """The parties of a run, and which of them take part in the present scan."""

    names: tuple[str, ...]
    """In one order for all, so that a party's place here can stand for it on the wire."""
    present: frozenset[str]
    capabilities: Capability = ALL_CAPABILITIES
    """The steps that all who take part can follow. Only services of different releases lack any."""

    @classmethod
    def complete(cls, names: Collection[str]) -> Roster:
        """The roster on which no one is away."""
        return cls(tuple(names), frozenset(names))

    @property
    def is_complete(self) -> bool:
        """Whether all take part."""
        return len(self.present) == len(self.names)


def of_absent_areas(equipment: Equipment, present: Collection[str]) -> Bools:
    """By bus: whether it is the far end of a tie to an area that is away."""
    is_away = ~equipment.own
    is_away[is_away] = ~np.isin(equipment.grid.buses.area[is_away], list(present))
    return is_away


def with_private_far_ends(equipment: Equipment, present: Collection[str]) -> Equipment:
    """The equipment with keys that no other party has for the buses of absent areas, which so become its unknowns."""
    is_away = of_absent_areas(equipment, present)
    if not is_away.any():
        return equipment
    private_rows = _ROWS_PER_PARTY * (1 + sorted(present).index(equipment.name))
    bus_rows = equipment.rows["buses"] + np.where(is_away, private_rows, 0)
    return replace(equipment, rows=equipment.rows | {"buses": bus_rows})


def tied_parties(part: Part) -> list[str]:
    """The parties that this one shares unknowns with as it is switched, or would if they were not away."""
    grid = part.grid
    closed = topology.joining_branches(grid) & part.nodes.alive[grid.branches.from_bus]
    touched = np.concatenate([grid.branches.from_bus[closed], grid.branches.to_bus[closed], part.ports.bus])
    far_areas = grid.buses.area[touched[~part.own[touched]]]
    foreign_ports = part.equipment.foreign_ports
    holders = foreign_ports.holder[np.isin(foreign_ports.key, part.ports.key)]
    return sorted({*part.sharing.partner.tolist(), *far_areas.tolist(), *holders.tolist()})


def among(part: Part, groups: Mapping[str, int]) -> Part:
    """The part as it is when only the parties in `groups` take part. Those that ties still join have one number.

    This is for a team that cannot process the topology, since it has a member of the first release. Each group is an
    island of its own, so that one cut off from the reference bus gets a stand-in.
    """
    group = np.array([groups.get(owner, groups[part.name]) for owner in part.grid.buses.area.tolist()])
    configuration = replace(
        part.configuration,
        nodes=replace(part.nodes, island=part.nodes.island + part.island_count * group),
        island_count=part.island_count * (max(groups.values()) + 1),
        sharing=part.sharing.take(np.isin(part.sharing.partner, list(groups))),
    )
    return Part(with_private_far_ends(part.equipment, groups), configuration)
