"""Which buses are alive, and which bus holds the angle of each island.

A bus is *supplied* if it has a path to a source: a reference bus, or a generator that holds a voltage. A VSC passes
supply on from one island to another, and an LCC link does not. Buses without a source are alive all the same while
their voltmeters say so, since a grid file does not show every machine that can carry an island.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.grid import topology
from tieline_core.grid.configuration import Nodes, Ports
from tieline_core.grid.equipment import Equipment
from tieline_core.grid.keys import Kind
from tieline_core.grid.tables import DC, Grid

LIVE_VOLTAGE = 0.3
"""A voltmeter that reads more, in per unit, is not reading noise or induction on a dead bus."""
NO_CANDIDATE = -1.0
"""The rank of a bus that cannot be a reference."""
_MARKED_RANK = 1e18
"""Above any generation in MW."""
_LOAD_RANK = 0.5
"""Between a bus with a generator and one with nothing."""


@dataclass(frozen=True)
class Voltmeters:
    """By bus or by group of buses: how many voltmeters read a live voltage in one scan, and how many read none."""

    live: Floats
    dead: Floats

    @classmethod
    def unread(cls, bus_count: int) -> Voltmeters:
        """As if no voltmeter had a reading."""
        return cls(np.zeros(bus_count), np.zeros(bus_count))

    def by(self, group: Ints, counted: Bools, size: int) -> Voltmeters:
        """The sums over the `counted` buses of each of `size` groups."""
        return Voltmeters(np.bincount(group, self.live * counted, size), np.bincount(group, self.dead * counted, size))

    @property
    def show_life(self) -> Bools:
        """Whether one reads a voltage, and is not outvoted. A single frozen reading must not revive a dead section."""
        return (self.live > 0) & (self.live >= self.dead)


def supply_groups(grid: Grid, island: Ints) -> Ints:
    """By bus: the number of its group of islands that working VSCs join."""
    converter_on, _ = topology.working_devices(grid)
    converters = grid.converters.take(converter_on)
    island_count = int(island.max(initial=-1)) + 1
    return topology.components(island_count, island[converters.bus], island[converters.dc_bus])[island]


def sources(grid: Grid) -> Bools:
    """By bus: whether it is a reference or has a generator that holds its voltage, and is in service."""
    is_source = grid.buses.reference.copy()
    is_source[grid.generators.bus[grid.generators.holds_voltage]] = True
    return is_source & grid.buses.in_service


def supplied(grid: Grid, island: Ints) -> Bools:
    """By bus: whether it has a path to a source."""
    group = supply_groups(grid, island)
    return (np.bincount(group, sources(grid)) > 0)[group] & grid.buses.in_service


def reference_ranks(equipment: Equipment, alive: Bools, is_supplied: Bools, in_marked_island: Bools) -> Floats:
    """By bus: its claim to be its island's reference. Of equal claims, the one with the lowest row wins.

    A bus that the grid file marks comes first, and then that of the largest generation. An island without a source is
    fed by something that the file does not show, so there a bus with a load comes next.
    """
    grid = equipment.grid
    generators = grid.generators
    # The added 1 MW ranks a bus whose generator is idle above a bus that has none.
    sizes = np.where(generators.in_service, np.abs(generators.p_mw) + 1, 0.0)
    ranks = np.bincount(generators.bus, sizes, len(alive)) + _LOAD_RANK * (~is_supplied & ~equipment.passive)
    ranks = np.where(in_marked_island, np.where(grid.buses.reference, _MARKED_RANK, NO_CANDIDATE), ranks)
    return np.where(alive & equipment.own & (grid.buses.phase != DC), ranks, NO_CANDIDATE)


def best_in_each_island(island: Ints, ranks: Floats) -> Ints:
    """The first bus of the highest rank in each island that has a candidate."""
    candidates = np.flatnonzero(ranks > NO_CANDIDATE)
    best_ranks = np.full(island.max(initial=-1) + 1, NO_CANDIDATE)
    np.maximum.at(best_ranks, island[candidates], ranks[candidates])
    best = candidates[ranks[candidates] == best_ranks[island[candidates]]]
    _, first = np.unique(island[best], return_index=True)
    return best[first]


def nodes_with(equipment: Equipment, island: Ints, alive: Bools, is_supplied: Bools, references: Ints) -> Nodes:
    """The table of nodes, once the islands, their supply and their references are known."""
    buses = equipment.grid.buses
    is_reference = np.zeros(len(buses), dtype=bool)
    is_reference[references] = True
    if equipment.grid.has_phases:
        # An open delta makes one island of two phases. Each of them still has its angle from the source.
        for bus in references[buses.reference[references]]:
            is_reference |= buses.reference & alive & (island == island[bus]) & (buses.id == buses.id[bus])
    # What feeds an island without a source is unknown, so at least one of its buses must be free to inject.
    passive = equipment.passive & ~(is_reference & ~is_supplied)
    angles = np.where(is_reference, buses.va_degree, np.degrees(equipment.nominal_angles))
    return Nodes(island, alive, is_supplied, passive, is_reference, angles)


def nodes_of_whole_grid(equipment: Equipment, grid: Grid, voltmeters: Voltmeters) -> Nodes:
    """The table of nodes for a party that holds all of the grid. `grid` is the equipment as it is switched."""
    in_service = grid.buses.in_service
    island = topology.islands(grid)
    is_supplied = supplied(grid, island)
    alive = is_supplied
    if voltmeters.live.any():
        group = supply_groups(grid, island)
        alive = is_supplied | (voltmeters.by(group, in_service, group.max() + 1).show_life[group] & in_service)
    in_marked_island = (np.bincount(island, alive & grid.buses.reference) > 0)[island]
    ranks = reference_ranks(equipment, alive, is_supplied, in_marked_island)
    return nodes_with(equipment, island, alive, is_supplied, best_in_each_island(island, ranks))


def device_ports(equipment: Equipment, converter_on: Bools, link_on: Bools) -> Ports:
    """The ports of these of the party's converters and links, in the order of their keys."""
    converters = equipment.grid.converters
    links = equipment.grid.links
    ports = Ports.of()
    for kind, table, is_on, buses in (
        (Kind.CONVERTER_AC, "converters", converter_on, converters.bus),
        (Kind.CONVERTER_DC, "converters", converter_on, converters.dc_bus),
        (Kind.RECTIFIER, "links", link_on, links.rectifier_bus),
        (Kind.INVERTER, "links", link_on, links.inverter_bus),
    ):
        ports = ports.followed_by(Ports(kind.keys(equipment.rows[table][is_on]), buses[is_on]))
    return ports


def working_ports(equipment: Equipment, grid: Grid, alive: Bools) -> Ports:
    """The ports of the party's converters and links that are on between live buses, in the switched `grid`."""
    converter_on, link_on = topology.working_devices(grid)
    converter_on &= alive[grid.converters.bus]
    link_on &= alive[grid.links.rectifier_bus] & alive[grid.links.inverter_bus]
    return device_ports(equipment, converter_on, link_on)
