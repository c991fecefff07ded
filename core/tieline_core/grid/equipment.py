"""What a party owns. It changes only when its owner edits the grid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Complexes, Floats, Ints, Labels
from tieline_core.grid import no_load, topology
from tieline_core.grid.switching import BRANCH_SETTINGS, SwitchingState
from tieline_core.grid.tables import PHASE_ANGLES, Grid

COORDINATOR = "coordinator"
"""The name of the party that is no area, and of the coupling that has one."""


@dataclass(frozen=True, eq=False)
class ForeignPorts(Columns):
    """Where other parties' converters and links can draw power from this party's buses, whether they are on or not."""

    key: Ints
    bus: Ints
    holder: Labels

    defaults: ClassVar[dict[str, Any]] = {"key": 0, "bus": 0, "holder": ""}


@dataclass(frozen=True, eq=False)
class Equipment:
    """One party's buses, every branch that touches them, and the far end of each tie line."""

    name: str
    grid: Grid
    """Switched as in the grid file. Its stored angles are those that a bus keeps if it has to be a reference.
    A far end has no loads and no shunt, and is not marked as a reference."""
    rows: dict[str, Ints]
    """For buses, branches, converters and links: each one's row in the whole grid."""
    own: Bools
    """By bus: false for a far end."""
    passive: Bools
    """By bus: it is this party's own, has no load and no generator, and is not marked as a reference."""
    typical_impedance: float
    """Of a branch of the whole grid, in per unit. All parties scale their equations by it."""
    foreign_ports: ForeignPorts = field(default_factory=ForeignPorts.of)
    no_load_logs: Complexes | None = None
    """By bus: the logarithm of its voltage at no load. None if all phases of the grid stand in their usual places."""

    @classmethod
    def of_whole(cls, grid: Grid, name: str) -> Equipment:
        """The equipment of one party that holds all of a grid."""
        passive = ~grid.buses.reference & (grid.buses.boundary == "")
        for table in (grid.loads, grid.generators):
            passive[table.bus[table.in_service]] = False
        tables = ("buses", "branches", "converters", "links")
        return cls(
            name=name,
            grid=_without_stored_solution(grid),
            rows={table: np.arange(len(getattr(grid, table))) for table in tables},
            own=np.ones(len(grid.buses), dtype=bool),
            passive=passive,
            typical_impedance=topology.typical_impedance(grid),
            no_load_logs=no_load.unusual_voltages(grid),
        )

    @property
    def nominal_angles(self) -> Floats:
        """By bus: the angle that it is taken to have while nothing is known of the loads, in radians."""
        return PHASE_ANGLES[self.grid.buses.phase] if self.no_load_logs is None else self.no_load_logs.imag

    def no_load_logs_at(self, buses: Ints | Bools) -> Complexes | None:
        """`no_load_logs` for equipment that has only these buses."""
        return None if self.no_load_logs is None else self.no_load_logs[buses]

    @cached_property
    def normal_state(self) -> SwitchingState:
        """The switching state of the grid file."""
        return SwitchingState.of(self.grid)

    @cached_property
    def ties(self) -> Ints:
        """The branches with one end in another area, whether they are closed or not."""
        branches = self.grid.branches
        return np.flatnonzero(self.own[branches.from_bus] != self.own[branches.to_bus])

    @cached_property
    def neighbours(self) -> list[str]:
        """The parties that some switching could make this one share unknowns with."""
        return sorted({*self.grid.buses.area[~self.own].tolist(), *self.foreign_ports.holder.tolist()})

    def own_share(self, of_whole_grid: SwitchingState) -> SwitchingState:
        """What this party is told of the whole grid's state."""
        return self.without_others_switching(of_whole_grid.take(self.rows))

    def without_others_switching(self, state: SwitchingState) -> SwitchingState:
        """A state of this equipment, but with all that other areas switch as in the grid file."""
        branches = self.grid.branches
        foreign = dict.fromkeys(("from_closed", *BRANCH_SETTINGS), ~self.own[branches.from_bus])
        foreign |= {"to_closed": ~self.own[branches.to_bus], "shunt": ~self.own}
        for name, rows in foreign.items():
            state = state.with_values(name, rows, getattr(self.normal_state, name)[rows])
        return state


def _without_stored_solution(grid: Grid) -> Grid:
    """The grid without its readings and stored voltages, which may be the very truth that is to be estimated.

    An angle stays where the bus may become a reference: at a source, or anywhere if a converter can feed an island.
    """
    buses = grid.buses
    keeps_angle = buses.reference | (len(grid.converters) > 0)
    keeps_angle[grid.generators.bus] = True
    angles = np.where(keeps_angle, buses.va_degree, np.degrees(PHASE_ANGLES)[buses.phase])
    return replace(grid, readings=None, buses=replace(buses, vm_pu=np.ones(len(buses)), va_degree=angles))
