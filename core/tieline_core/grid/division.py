"""Cutting a grid into the parties' parts.

An area gets its own buses, every branch that touches them, and the far end of each tie line. A pair of unknowns
that two parties' equations touch has one owner, who *lends* it, and the others *borrow* it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.grid import topology
from tieline_core.grid.configuration import Configuration, Sharing, SwitchingState
from tieline_core.grid.equipment import COORDINATOR, Equipment
from tieline_core.grid.keys import Kind, kinds_of, rows_of
from tieline_core.grid.part import Part, whole
from tieline_core.grid.tables import BUS_COLUMNS, Grid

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


@dataclass(frozen=True)
class _Loans:
    """One row for each shared pair and each party that borrows it, in the order of the keys."""

    key: Ints
    owner: Ints
    borrower: Ints


def cut(grid: Grid, division: Division) -> tuple[Part, list[Part]]:
    """The whole grid as one part, and each party's part."""
    buses = replace(grid.buses, area=np.array(division.names)[division.of_bus])
    entire = whole(replace(grid, buses=buses))
    return entire, split(entire, division)


def split(entire: Part, division: Division) -> list[Part]:
    """Each party's part of a whole grid, in the order of `division.parties`."""
    if len(division.parties) == 1:
        return [entire.with_equipment(name=division.names[0])]
    loans = _loans(entire, division)
    return [_part_of(entire, division, party, loans) for party in range(len(division.parties))]


def _port_owners(entire: Part, division: Division) -> Ints:
    rows = rows_of(entire.ports.key)
    of_link = kinds_of(entire.ports.key) >= Kind.RECTIFIER
    owners = np.empty(len(rows), dtype=np.int64)
    owners[of_link] = division.owners(entire.grid, "links")[rows[of_link]]
    owners[~of_link] = division.owners(entire.grid, "converters")[rows[~of_link]]
    return owners


def _loans(entire: Part, division: Division) -> _Loans:
    grid = entire.grid
    area = division.of_bus
    ports = entire.ports
    closed = np.flatnonzero(topology.joining_branches(grid) & entire.nodes.alive[grid.branches.from_bus])
    near = grid.branches.from_bus[closed]
    far = grid.branches.to_bus[closed]
    device_owner = _port_owners(entire, division)
    driven, driving = topology.couplings(grid, entire.nodes.alive)
    uses = [
        [Kind.BUS.keys(near), area[near], area[far]],
        [Kind.BUS.keys(far), area[far], area[near]],
        [Kind.BUS.keys(driving), area[driving], area[driven]],
        [Kind.BRANCH.keys(closed), area[near], area[far]],
        [Kind.PRODUCT.keys(closed), area[near], area[far]],
        [Kind.BUS.keys(ports.bus), area[ports.bus], device_owner],
        [ports.key, device_owner, area[ports.bus]],
    ]
    table = np.hstack(uses)
    _, owner, user = table
    return _Loans(*np.unique(table[:, owner != user], axis=1))


def _part_of(entire: Part, division: Division, party: int, loans: _Loans) -> Part:
    own = division.of_bus == party
    equipment = _equipment_of(entire.equipment, division, party)
    held = equipment.rows["buses"]
    ports = entire.ports.take(own[entire.ports.bus] | (_port_owners(entire, division) == party))
    names = np.array(division.parties)
    lends = loans.owner == party
    borrows = loans.borrower == party
    lent = Sharing.of(key=loans.key[lends], partner=names[loans.borrower[lends]])
    borrowed = Sharing.of(key=loans.key[borrows], partner=names[loans.owner[borrows]], borrowed=True)
    configuration = Configuration(
        switching=SwitchingState.of(equipment.grid),
        nodes=replace(entire.nodes, passive=entire.nodes.passive & own).take(held),
        ports=replace(ports, bus=np.searchsorted(held, ports.bus)),
        sharing=lent.followed_by(borrowed),
        island_count=entire.island_count,
    )
    return Part(equipment, configuration)


def _equipment_of(entire: Equipment, division: Division, party: int) -> Equipment:
    grid = entire.grid
    own = division.of_bus == party
    kept: dict[str, Bools] = {
        "branches": own[grid.branches.from_bus] | own[grid.branches.to_bus],
        "admittances": own[grid.admittances.bus],
        "loads": own[grid.loads.bus],
        "generators": own[grid.generators.bus],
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

    areas = np.array(division.parties)[division.of_bus]
    buses = replace(grid.buses, area=areas, shunt=grid.buses.shunt * own).take(held)
    rows = {table: np.flatnonzero(kept[table]) for table in ("branches", "converters", "links")}
    return Equipment(
        name=division.parties[party],
        grid=Grid(grid.name, grid.base_mva, buses, **tables),
        rows=rows | {"buses": np.flatnonzero(held)},
        own=own[held],
        typical_impedance=entire.typical_impedance,
    )
