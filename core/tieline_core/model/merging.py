"""Merging the nodes that closed switches join, so that a node-breaker substation costs what a bus does.

A switch without impedance adds a pair of unknowns, its flow, and says that its two nodes have one voltage. If no meter
reads the flow, and one of the nodes injects nothing, that node's zero injection gives the flow and says no more. The
node and the switch can then go, and the estimate stays exactly what it was, whichever readings a scan brings.

So each merged node has one *root*, whose name and whose injection it takes. What a node is decides whether it can go:

| The node | It is merged into |
|---|---|
| Has an injection meter, or is a reference, a boundary point or a converter's bus | None. It is always a root |
| Has an injection that nothing measures | Another such node. The flow between the two is unknown in any case |
| Is held at zero injection | Any node |

Between two roots one switch stays, with its pair of unknowns. An unmetered switch that only closes a loop goes, since
nothing can tell the flow around it. The other areas see the same boundary as without merging.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tieline_core.arrays import Bools, Ints, sum_by
from tieline_core.grid import topology
from tieline_core.grid.forests import DISTINCT, PLAIN, YIELDING, grow_trees
from tieline_core.grid.keys import Kind, kinds_of
from tieline_core.grid.part import Part
from tieline_core.grid.switching import SwitchingState
from tieline_core.grid.tables import BUS_COLUMNS, Grid
from tieline_core.measurements.meters import IS_NODE_VALUE, TYPES, Meters

FEWEST_TO_MERGE = 100
"""Fewer closed switches than this cost less as unknowns than it costs to merge them."""
_READS_INJECTION = np.array(
    [kind.table == "buses" and isinstance(kind.quantity, int) and not IS_NODE_VALUE[kind.quantity] for kind in TYPES]
)
"""By type of meter."""


@dataclass(frozen=True, eq=False)
class Merging:
    """A part with its meters, the same with nodes merged, and the maps between their rows.

    The meters are the same in both, in the same order.
    """

    original: Part
    original_meters: Meters
    root: Ints
    """By original bus: the original bus that it is merged into, which may be itself."""
    branches: Ints
    """By merged branch: its original row."""
    ideal_switches: Ints
    """The original rows of the closed switches that have no impedance and no meter, whether they stay or go."""
    tree_switches: Ints
    """Those of them that lead from the roots to the buses that are merged into them."""
    is_held_at_zero: Bools
    """By original bus: its injection is 0, whatever the readings."""

    @cached_property
    def buses(self) -> Ints:
        """By merged bus: the original row of its root."""
        return np.flatnonzero(self.root == np.arange(len(self.root)))

    @cached_property
    def merged_bus(self) -> Ints:
        """By original bus: its row among the merged ones."""
        return _new_rows(self.buses, len(self.root))[self.root]

    @cached_property
    def merged_branch(self) -> Ints:
        """By original branch: its row among the merged ones, or -1 for a switch that has gone."""
        return _new_rows(self.branches, len(self.original.grid.branches))

    @cached_property
    def part(self) -> Part:
        """The merged part. The switching state of the original is the normal state of its equipment."""
        equipment = self.original.equipment
        configuration = self.original.configuration
        grid = self._merged_grid()
        rows = {"buses": equipment.rows["buses"][self.buses], "branches": equipment.rows["branches"][self.branches]}
        merged_equipment = replace(
            equipment,
            grid=grid,
            rows=equipment.rows | rows,
            own=equipment.own[self.buses],
            passive=equipment.passive[self.buses],
            foreign_ports=replace(equipment.foreign_ports, bus=self.merged_bus[equipment.foreign_ports.bus]),
            no_load_logs=equipment.no_load_logs_at(self.buses),
        )
        merged_configuration = replace(
            configuration,
            switching=SwitchingState.of(grid),
            nodes=configuration.nodes.take(self.buses),
            ports=replace(configuration.ports, bus=self.merged_bus[configuration.ports.bus]),
        )
        return Part(merged_equipment, merged_configuration)

    @cached_property
    def meters(self) -> Meters:
        """The meters, on the rows of the merged part."""
        return _moved(self.original_meters, self.merged_bus, self.merged_branch)

    def on_original_rows(self, meters: Meters) -> Meters:
        """Any meters of the merged part, on the rows of the original. One on a merged bus goes to its root."""
        return _moved(meters, self.buses, self.branches)

    def _merged_grid(self) -> Grid:
        grid = self.original.grid
        tables = {table: getattr(grid, table) for table in BUS_COLUMNS}
        tables["branches"] = grid.branches.take(self.branches)
        for table, columns in BUS_COLUMNS.items():
            renumbered = {column: self.merged_bus[getattr(tables[table], column)] for column in columns}
            tables[table] = replace(tables[table], **renumbered)
        branch_rows = np.append(self.merged_branch, -1)  # an entry without a branch keeps its -1
        tables["admittances"] = replace(tables["admittances"], branch=branch_rows[grid.admittances.branch])
        tables["taps"] = replace(grid.taps, branch=branch_rows[grid.taps.branch])
        shunts = sum_by(self.merged_bus, grid.buses.shunt, len(self.buses))
        return replace(grid, buses=replace(grid.buses.take(self.buses), shunt=shunts), **tables)


def merge_nodes(part: Part, meters: Meters, zero_injection: bool) -> Merging | None:
    """The merging of a part that has these meters, or None where there are too few switches for it to pay."""
    grid = part.grid
    branches = grid.branches
    is_switch = np.abs(branches.impedance) <= topology.NO_IMPEDANCE
    if np.count_nonzero(is_switch) < FEWEST_TO_MERGE:
        return None
    is_switch &= _are_plain_and_unmetered(part, meters)
    is_joining = topology.joining_branches(grid)
    closed = np.flatnonzero(is_switch & is_joining)
    joined, in_forest = grow_trees(
        np.full(len(grid.buses), YIELDING), branches.from_bus[closed], branches.to_bus[closed]
    )

    ranks = np.where(part.nodes.passive & zero_injection, YIELDING, PLAIN)
    ranks[meters.element[_READS_INJECTION[meters.type]]] = DISTINCT
    is_held_at_zero = ranks == YIELDING
    ranks[_buses_known_by_name(part)] = DISTINCT
    # A branch that closed switches bypass must not end where it starts.
    bypassed = np.flatnonzero(is_joining & ~is_switch & (joined[branches.from_bus] == joined[branches.to_bus]))
    ranks[branches.from_bus[bypassed]] = DISTINCT
    ranks[branches.to_bus[bypassed]] = DISTINCT

    spanning = closed[in_forest]
    root, is_merged = grow_trees(ranks, branches.from_bus[spanning], branches.to_bus[spanning])
    if len(closed) - np.count_nonzero(~is_merged) < FEWEST_TO_MERGE:
        return None
    # An open switch stays where closing it would join something, since the readings may show that it is closed.
    stays = ~is_switch | (joined[branches.from_bus] != joined[branches.to_bus])
    stays[spanning[~is_merged]] = True
    return Merging(part, meters, root, np.flatnonzero(stays), closed, spanning[is_merged], is_held_at_zero)


def _are_plain_and_unmetered(part: Part, meters: Meters) -> Bools:
    """By branch: it lies inside the area, and has no ratio, no shunt, no admittances of its own and no meter."""
    grid = part.grid
    branches = grid.branches
    is_plain = (branches.ratio == 1) & (branches.shift_degree == 0)
    is_plain &= (branches.from_shunt == 0) & (branches.to_shunt == 0)
    is_plain &= grid.branch_phase == grid.buses.phase[branches.to_bus]
    is_plain[part.equipment.ties] = False
    is_plain[grid.taps.branch] = False
    is_plain[grid.admittances.branch[grid.admittances.branch >= 0]] = False
    is_plain[meters.element[meters.in_table("branches")]] = False
    return is_plain


def _buses_known_by_name(part: Part) -> Ints:
    """The buses that other areas, converters or tables of admittances refer to, and the references."""
    grid = part.grid
    ties = part.equipment.ties
    shared = part.sharing.key[kinds_of(part.sharing.key) == Kind.BUS]
    named = [
        np.flatnonzero(~part.own | part.nodes.reference | np.isin(Kind.BUS.keys(part.rows["buses"]), shared)),
        grid.branches.from_bus[ties],
        grid.branches.to_bus[ties],
        part.ports.bus,
    ]
    for table in ("admittances", "converters", "links"):
        named += [getattr(getattr(grid, table), column) for column in BUS_COLUMNS[table]]
    return np.concatenate(named)


def _new_rows(kept: Ints, count: int) -> Ints:
    """For each of `count` rows: its place among the kept ones, or -1."""
    rows = np.full(count, -1)
    rows[kept] = np.arange(len(kept))
    return rows


def _moved(meters: Meters, bus_rows: Ints, branch_rows: Ints) -> Meters:
    elements = meters.element.copy()
    for table, rows in (("buses", bus_rows), ("branches", branch_rows)):
        chosen = meters.in_table(table)
        elements[chosen] = rows[elements[chosen]]
    return Meters(meters.type, elements, meters.side)
