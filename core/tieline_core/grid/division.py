"""Cutting a grid into the parties' parts.

An area gets its own buses, every branch that touches them, and the far end of each tie line.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.grid.configuration import Configuration, Ports
from tieline_core.grid.equipment import COORDINATOR, Equipment, ForeignPorts
from tieline_core.grid.keys import Kind, kinds_of, rows_of
from tieline_core.grid.loans import Loans, loans_of
from tieline_core.grid.part import Part, whole
from tieline_core.grid.supply import device_ports
from tieline_core.grid.tables import BUS_COLUMNS, PHASE_ANGLES, Grid

_OWNING_BUS = {"branches": "from_bus", "converters": "dc_bus", "links": "rectifier_bus"}
"""By table: the column with the bus whose area owns the element."""


@dataclass(frozen=True, eq=False)
class Division:
    """Which area each bus belongs to."""

    names: tuple[str, ...]
    of_bus: Ints
    """A place in `names`."""
    coordinator_has_links: bool = False

    @property
    def parties(self) -> tuple[str, ...]:
        """Those who hold a part."""
        return (*self.names, COORDINATOR) if self.coordinator_has_links else self.names

    def owners(self, grid: Grid, table: str) -> Ints:
        """The party that owns each row. Of a branch's meters, each end's area owns its own."""
        if table == "buses":
            return self.of_bus
        if table == "links" and self.coordinator_has_links:
            return np.full(len(grid.links), len(self.names))
        return self.of_bus[getattr(getattr(grid, table), _OWNING_BUS[table])]


def cut(grid: Grid, division: Division) -> tuple[Part, list[Part]]:
    """The whole grid as one part, and each party's part."""
    buses = replace(grid.buses, area=np.array(division.names)[division.of_bus])
    entire = whole(replace(grid, buses=buses))
    return entire, split(entire, division)


def split(entire: Part, division: Division) -> list[Part]:
    """Each party's part of a whole grid, in the order of `division.parties`."""
    if len(division.parties) == 1:
        return [entire.with_equipment(name=division.names[0])]
    holders = _port_holders(entire.grid, entire.ports, division)
    loans = loans_of(entire, division.of_bus, holders)
    return [_part_of(entire, division, party, loans) for party in range(len(division.parties))]


def _port_holders(grid: Grid, ports: Ports, division: Division) -> Ints:
    rows = rows_of(ports.key)
    of_link = kinds_of(ports.key) >= Kind.RECTIFIER
    holders = np.empty(len(rows), dtype=np.int64)
    holders[of_link] = division.owners(grid, "links")[rows[of_link]]
    holders[~of_link] = division.owners(grid, "converters")[rows[~of_link]]
    return holders


def _part_of(entire: Part, division: Division, party: int, loans: Loans) -> Part:
    own = division.of_bus == party
    equipment = _equipment_of(entire.equipment, division, party)
    held = equipment.rows["buses"]
    ports = entire.ports.take(own[entire.ports.bus] | (_port_holders(entire.grid, entire.ports, division) == party))
    configuration = Configuration(
        switching=equipment.normal_state,
        nodes=replace(entire.nodes, passive=entire.nodes.passive & own).take(held),
        ports=replace(ports, bus=np.searchsorted(held, ports.bus)),
        sharing=loans.sharing_of(party, division.parties),
        island_count=entire.island_count,
    )
    return Part(equipment, configuration)


def _equipment_of(entire: Equipment, division: Division, party: int) -> Equipment:
    grid = entire.grid
    own = division.of_bus == party
    is_held_branch = own[grid.branches.from_bus] | own[grid.branches.to_bus]
    # A tie line's whole matrix is needed to open it at the far end. A shunt has the branch -1.
    of_held_branch = np.append(is_held_branch, False)[grid.admittances.branch]
    kept: dict[str, Bools] = {
        "branches": is_held_branch,
        "admittances": own[grid.admittances.bus] | of_held_branch,
        "loads": own[grid.loads.bus],
        "generators": own[grid.generators.bus],
        "shunt_steps": own[grid.shunt_steps.bus],
        "converters": division.owners(grid, "converters") == party,
        "links": division.owners(grid, "links") == party,
    }
    tables = {table: getattr(grid, table).take(rows) for table, rows in kept.items()}
    held = own.copy()
    for table, columns in BUS_COLUMNS.items():
        for column in columns:
            held[getattr(tables[table], column)] = True

    bus_position = np.cumsum(held) - 1
    for table, columns in BUS_COLUMNS.items():
        renumbered = {column: bus_position[getattr(tables[table], column)] for column in columns}
        tables[table] = replace(tables[table], **renumbered)
    branch_position = np.append(np.cumsum(kept["branches"]) - 1, -1)  # an entry without a branch keeps its -1
    tables["admittances"] = replace(tables["admittances"], branch=branch_position[tables["admittances"].branch])
    taps = grid.taps.take(own[grid.branches.from_bus[grid.taps.branch]])
    tables["taps"] = replace(taps, branch=branch_position[taps.branch])

    buses = replace(
        grid.buses,
        area=np.array(division.parties)[division.of_bus],
        shunt=grid.buses.shunt * own,
        reference=grid.buses.reference & own,
        va_degree=np.where(own, grid.buses.va_degree, np.degrees(PHASE_ANGLES)[grid.buses.phase]),
    )
    rows = {table: np.flatnonzero(kept[table]) for table in ("branches", "converters", "links")}
    foreign_ports = _foreign_ports(entire, division, party)
    return Equipment(
        name=division.parties[party],
        grid=Grid(grid.name, grid.base_mva, buses.take(held), **tables),
        rows=rows | {"buses": np.flatnonzero(held)},
        own=own[held],
        passive=(entire.passive & own)[held],
        typical_impedance=entire.typical_impedance,
        foreign_ports=replace(foreign_ports, bus=bus_position[foreign_ports.bus]),
        no_load_logs=entire.no_load_logs_at(held),
    )


def _foreign_ports(entire: Equipment, division: Division, party: int) -> ForeignPorts:
    grid = entire.grid
    ports = device_ports(entire, np.ones(len(grid.converters), dtype=bool), np.ones(len(grid.links), dtype=bool))
    holders = _port_holders(grid, ports, division)
    is_foreign = (division.of_bus[ports.bus] == party) & (holders != party)
    return ForeignPorts(ports.key, ports.bus, np.array(division.parties)[holders]).take(is_foreign)
