"""A node-breaker version of a bus-branch grid, in which each bus has become a substation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from tieline_core.arrays import Ints, Labels
from tieline_core.grid.tables import Branches, Grid
from tieline_core.measurements.readings import Measurements
from tieline_sims.metering import meters_at


@dataclass
class _Yard:
    """The nodes and switches of all substations, as they are laid out."""

    bus_of_node: list[int]
    """By node: the bus whose substation it is in. The first nodes are the buses themselves."""
    ends: list[tuple[int, int]] = field(default_factory=list)
    is_closed: list[bool] = field(default_factory=list)
    """These two are by switch."""

    def node_beyond(self, node: int, closed: bool = True) -> int:
        """Add a node, and a switch that leads to it from this one."""
        self.bus_of_node.append(self.bus_of_node[node])
        self.join(node, len(self.bus_of_node) - 1, closed)
        return len(self.bus_of_node) - 1

    def join(self, one: int, other: int, closed: bool = True) -> None:
        """Add a switch between two nodes."""
        self.ends.append((one, other))
        self.is_closed.append(closed)


def _double_busbar(yard: _Yard, bus: int, bay_count: int) -> list[int]:
    """Two coupled busbars. Each bay has a disconnector to either, and they take turns at being the closed one."""
    second_busbar = yard.node_beyond(bus)
    bays = []
    for number in range(bay_count):
        is_on_first = number % 2 == 0
        bays.append(yard.node_beyond(bus, closed=is_on_first))
        yard.join(second_busbar, bays[-1], closed=not is_on_first)
    return bays


def _ring(yard: _Yard, bus: int, bay_count: int) -> list[int]:
    """A closed ring, with a disconnector and a breaker between each two corners."""
    corners = [bus]
    for _ in range(bay_count):
        corners.append(yard.node_beyond(yard.node_beyond(corners[-1])))
    yard.join(yard.node_beyond(corners[-1]), bus)
    return corners[1:]


def _breaker_and_a_half(yard: _Yard, bus: int, bay_count: int) -> list[int]:
    """Two busbars, and between them a string of three closed breakers for each two bays."""
    yard.bus_of_node.append(bus)
    second_busbar = len(yard.bus_of_node) - 1
    bays: list[int] = []
    while len(bays) < bay_count:
        bays.append(yard.node_beyond(bus))
        bays.append(yard.node_beyond(bays[-1]))
        yard.join(bays[-1], second_busbar)
    return bays[:bay_count]


_LAYOUTS: tuple[Callable[[_Yard, int, int], list[int]], ...] = (_double_busbar, _ring, _breaker_and_a_half)
"""Each lays out one substation, and returns the nodes that its bays start from."""


@dataclass(frozen=True, eq=False)
class NodeBreakerGrid:
    """The grid's own buses and branches keep their rows, so its meters stand where they stood."""

    grid: Grid
    bus_of_node: Ints
    """By node: the row of the bus whose substation it is in."""
    bay_switches: Ints
    """By side and branch of the plain grid: the switch through which that end is connected."""


def with_substations(plain: Grid, seed: int = 0) -> NodeBreakerGrid:
    """Give each bus a double busbar, a ring or a breaker-and-a-half layout, at random.

    Loads, generators and shunts stay at the bus, which becomes a busbar. Each end of a branch gets a bay. The grid
    must be a balanced one.
    """
    buses = plain.buses
    branches = plain.branches
    end_buses = np.append(branches.from_bus, branches.to_bus)
    bay_counts = np.bincount(end_buses, minlength=len(buses))
    layouts = np.random.default_rng(seed).integers(len(_LAYOUTS), size=len(buses))
    yard = _Yard(list(range(len(buses))))
    bays = []
    for bus, (layout, bay_count) in enumerate(zip(layouts.tolist(), bay_counts.tolist(), strict=True)):
        bays += _LAYOUTS[layout](yard, bus, bay_count)
    bay_of_end = np.empty(len(end_buses), dtype=np.int64)
    bay_of_end[np.argsort(end_buses, kind="stable")] = bays
    bay_switches = len(branches) + len(yard.ends) + np.arange(len(end_buses))
    end_nodes = np.array([yard.node_beyond(bay) for bay in bay_of_end.tolist()]).reshape(2, -1)

    bus_of_node = np.array(yard.bus_of_node)
    new = bus_of_node[len(buses) :]
    nodes = replace(
        buses.take(new),
        id=_further_ids(buses.id, len(new)),
        reference=np.zeros(len(new), dtype=bool),
        shunt=np.zeros(len(new), dtype=complex),
    )
    from_node, to_node = np.array(yard.ends).T
    switch_ids = _further_ids(branches.id, len(from_node))
    switches = Branches.of(id=switch_ids, from_bus=from_node, to_bus=to_node, in_service=yard.is_closed)
    grid = replace(
        plain,
        name=f"{plain.name}, node-breaker",
        buses=buses.followed_by(nodes),
        branches=replace(branches, from_bus=end_nodes[0], to_bus=end_nodes[1]).followed_by(switches),
        readings=None,
    )
    return NodeBreakerGrid(grid, bus_of_node, bay_switches.reshape(2, -1))


def status_readings(grid: Grid, branches: Ints, closed: ArrayLike) -> Measurements:
    """Return readings that say of each of these branches whether it is closed, at both its ends."""
    ids = [f"status-{branch}" for branch in grid.branches.id[branches].tolist()]
    values = np.asarray(closed, dtype=float)
    scan = Measurements.in_per_unit(grid, meters_at("status", branches), values, np.zeros(len(values)), ids)
    return replace(scan, readings=replace(scan.readings, both_ends=np.ones(len(values), dtype=bool)))


def _further_ids(ids: Labels, count: int) -> Labels:
    """Return new ids of the same type as these."""
    if ids.dtype.kind == "i":
        return ids.max() + 1 + np.arange(count)
    return np.array([f"substation-{number + 1}" for number in range(count)])
