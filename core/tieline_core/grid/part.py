"""One party's equipment in one configuration: all that its equations are built from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.grid import topology
from tieline_core.grid.configuration import Configuration, Nodes, Ports, Sharing, SwitchingState
from tieline_core.grid.equipment import Equipment
from tieline_core.grid.keys import Kind
from tieline_core.grid.tables import PHASE_ANGLES, Grid


@dataclass(frozen=True, eq=False)
class Part:
    """A party's share of the grid as it is switched now. The properties are shortcuts to its two values."""

    equipment: Equipment
    configuration: Configuration

    @cached_property
    def grid(self) -> Grid:
        """The equipment as it is switched. Of the stored voltages it keeps only the references' angles."""
        grid = self.configuration.switching.applied_to(self.equipment.grid)
        buses = replace(
            grid.buses,
            reference=self.nodes.reference,
            vm_pu=np.ones(len(grid.buses)),
            va_degree=self.nodes.angle_degree,
        )
        return replace(grid, buses=buses)

    @property
    def name(self) -> str:
        """The party's name."""
        return self.equipment.name

    @property
    def rows(self) -> dict[str, Ints]:
        """By table: each element's row in the whole grid."""
        return self.equipment.rows

    @property
    def own(self) -> Bools:
        """By bus: false for the far end of a tie line."""
        return self.equipment.own

    @property
    def typical_impedance(self) -> float:
        """Of a branch of the whole grid, in per unit."""
        return self.equipment.typical_impedance

    @property
    def nodes(self) -> Nodes:
        """By bus: its island, and whether it is alive, passive or a reference."""
        return self.configuration.nodes

    @property
    def ports(self) -> Ports:
        """Where working converters draw power."""
        return self.configuration.ports

    @property
    def sharing(self) -> Sharing:
        """The unknowns that this party lends and borrows."""
        return self.configuration.sharing

    @property
    def island_count(self) -> int:
        """In the whole grid."""
        return self.configuration.island_count

    def with_equipment(self, **changes: object) -> Part:
        """The same configuration on equipment with some fields replaced."""
        return Part(replace(self.equipment, **changes), self.configuration)  # type: ignore[arg-type]


def whole(grid: Grid, name: str = "area-1") -> Part:
    """A grid as the part of one party that holds all of it, switched as its tables say."""
    equipment = Equipment(
        name=name,
        grid=replace(grid, readings=None),
        rows={table: np.arange(len(getattr(grid, table))) for table in ("buses", "branches", "converters", "links")},
        own=np.ones(len(grid.buses), dtype=bool),
        typical_impedance=topology.typical_impedance(grid),
    )
    nodes = _nodes(grid)
    configuration = Configuration(
        switching=SwitchingState.of(grid),
        nodes=nodes,
        ports=_working_ports(grid, nodes.alive),
        sharing=Sharing.of(),
        island_count=int(nodes.island.max()) + 1,
    )
    return Part(equipment, configuration)


def _nodes(grid: Grid) -> Nodes:
    island = topology.islands(grid)
    alive = topology.energised(grid, island)
    reference = topology.references(grid, island, alive)
    passive = ~grid.buses.reference
    for table in (grid.loads, grid.generators):
        passive[table.bus[table.in_service]] = False
    nominal_angles = np.degrees(PHASE_ANGLES)[grid.buses.phase]
    return Nodes(island, alive, passive, reference, np.where(reference, grid.buses.va_degree, nominal_angles))


def _working_ports(grid: Grid, alive: Bools) -> Ports:
    converters = grid.converters
    links = grid.links
    converter_on, link_on = topology.working_devices(grid)
    converter_on &= alive[converters.bus]
    link_on &= alive[links.rectifier_bus] & alive[links.inverter_bus]
    ports = Ports.of()
    for kind, is_on, buses in (
        (Kind.CONVERTER_AC, converter_on, converters.bus),
        (Kind.CONVERTER_DC, converter_on, converters.dc_bus),
        (Kind.RECTIFIER, link_on, links.rectifier_bus),
        (Kind.INVERTER, link_on, links.inverter_bus),
    ):
        ports = ports.followed_by(Ports(kind.keys(np.flatnonzero(is_on)), buses[is_on]))
    return ports
