"""One party's equipment in one configuration: all that its equations are built from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.grid import coupled_elements, supply
from tieline_core.grid.configuration import Configuration, Nodes, Ports, Sharing
from tieline_core.grid.equipment import Equipment
from tieline_core.grid.switching import SwitchingState
from tieline_core.grid.tables import Admittances, Grid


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
        admittances = coupled_elements.without_open_conductors(grid, self.nodes.alive)
        if not self.own[admittances.bus].all():  # the currents at a tie's far end are the neighbour's
            admittances = admittances.take(self.own[admittances.bus])
        return replace(grid, buses=buses, admittances=admittances)

    @property
    def admittances_at_both_ends(self) -> Admittances:
        """Those of `grid`, and those of the far ends of its tie lines."""
        grid = self.configuration.switching.applied_to(self.equipment.grid)
        return coupled_elements.without_open_conductors(grid, self.nodes.alive)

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
        """How many numbers `nodes.island` draws on."""
        return self.configuration.island_count

    @property
    def shared_island_count(self) -> int:
        """The first so many islands have the same number in every area."""
        count = self.configuration.shared_island_count
        return self.island_count if count is None else count

    @cached_property
    def unsupplied(self) -> Bools:
        """By bus: it is this party's own and in service, but has no source. Its voltmeters say whether it is alive."""
        return self.own & self.equipment.grid.buses.in_service & ~self.nodes.supplied

    def with_equipment(self, **changes: object) -> Part:
        """The same configuration on equipment with some fields replaced."""
        return Part(replace(self.equipment, **changes), self.configuration)  # type: ignore[arg-type]


def whole(grid: Grid, name: str = "area-1") -> Part:
    """A grid as the part of one party that holds all of it, switched as its tables say."""
    equipment = Equipment.of_whole(grid, name)
    return switched_whole(equipment, equipment.normal_state, supply.Voltmeters.unread(len(grid.buses)))


def switched_whole(equipment: Equipment, switching: SwitchingState, voltmeters: supply.Voltmeters) -> Part:
    """The equipment of a whole grid in a switching state. `estimation.topology_processing` does the same for areas."""
    grid = switching.applied_to(equipment.grid)
    nodes = supply.nodes_of_whole_grid(equipment, grid, voltmeters)
    configuration = Configuration(
        switching=switching,
        nodes=nodes,
        ports=supply.working_ports(equipment, grid, nodes.alive),
        sharing=Sharing.of(),
        island_count=int(nodes.island.max()) + 1,
    )
    return Part(equipment, configuration)
