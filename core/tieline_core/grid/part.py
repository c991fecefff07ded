"""One party's share of a grid, and the cutting of a grid into shares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Ints, Labels
from tieline_core.grid import topology
from tieline_core.grid.tables import BUS_COLUMNS, PHASE_ANGLES, Grid

COORDINATOR = "coordinator"


class Kind(IntEnum):
    """What a pair of unknowns belongs to. With the element's row in the whole grid, it makes the pair's key."""

    BUS = 0
    BRANCH = 1
    CONVERTER_AC = 2
    CONVERTER_DC = 3
    RECTIFIER = 4
    INVERTER = 5
    LINK_CURRENT = 6
    LINK_VOLTAGE = 7
    PRODUCT = 8
    INJECTED_CURRENT = 9

    def keys(self, rows: Ints) -> Ints:
        return (int(self) << 32) + np.asarray(rows, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Nodes(Columns):
    """What the whole grid says of each bus in a part. A far end of a tie line is there, but not `own`."""

    own: Bools
    island: Ints
    alive: Bools
    passive: Bools
    """It has no load and no generator."""

    defaults: ClassVar[dict[str, Any]] = {"own": True, "island": 0, "alive": True, "passive": False}


@dataclass(frozen=True, eq=False)
class Ports(Columns):
    """Where a converter draws power from a bus. The bus's area needs to know no more of it."""

    key: Ints
    bus: Ints

    defaults: ClassVar[dict[str, Any]] = {"key": 0, "bus": 0}


@dataclass(frozen=True, eq=False)
class Sharing(Columns):
    """A borrowed key with its owner, or an own key with one of its borrowers."""

    key: Ints
    partner: Labels
    borrowed: Bools

    defaults: ClassVar[dict[str, Any]] = {"key": 0, "partner": "", "borrowed": False}


@dataclass(frozen=True, eq=False)
class Part:
    name: str
    grid: Grid
    """Its `reference` column marks one bus in each AC island of the whole grid."""
    rows: dict[str, Ints]
    """For buses, branches, converters and links: each one's row in the whole grid."""
    nodes: Nodes
    ports: Ports
    sharing: Sharing
    island_count: int
    typical_impedance: float


@dataclass(frozen=True, eq=False)
class Division:
    names: tuple[str, ...]
    of_bus: Ints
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
        column = {"branches": "from_bus", "converters": "dc_bus", "links": "rectifier_bus"}[table]
        return self.of_bus[getattr(getattr(grid, table), column)]


def whole(grid: Grid, name: str = "area-1") -> Part:
    island = topology.islands(grid)
    alive = topology.energised(grid, island)
    reference = topology.references(grid, island, alive)
    passive = np.ones(len(grid.buses), dtype=bool)
    for table in (grid.loads, grid.generators):
        passive[table.bus[table.in_service]] = False
    passive &= ~grid.buses.reference

    converters, links = grid.converters, grid.links
    converter_on, link_on = topology.working_devices(grid)
    converter_on &= alive[converters.bus]
    link_on &= alive[links.rectifier_bus] & alive[links.inverter_bus]
    ports = Ports.of()
    for kind, on, at in (
        (Kind.CONVERTER_AC, converter_on, converters.bus),
        (Kind.CONVERTER_DC, converter_on, converters.dc_bus),
        (Kind.RECTIFIER, link_on, links.rectifier_bus),
        (Kind.INVERTER, link_on, links.inverter_bus),
    ):
        ports = ports.followed_by(Ports(kind.keys(np.flatnonzero(on)), at[on]))

    angles = np.where(reference, grid.buses.va_degree, np.degrees(PHASE_ANGLES)[grid.buses.phase])
    buses = replace(grid.buses, reference=reference, vm_pu=np.ones(len(alive)), va_degree=angles)
    return Part(
        name,
        replace(grid, buses=buses, readings=None),
        {table: np.arange(len(getattr(grid, table))) for table in ("buses", "branches", "converters", "links")},
        Nodes.of(island=island, alive=alive, passive=passive),
        ports,
        Sharing.of(),
        int(island.max()) + 1,
        topology.typical_impedance(grid),
    )


def split(entire: Part, division: Division) -> list[Part]:
    if len(division.parties) == 1:
        return [replace(entire, name=division.names[0])]
    loans = _loans(entire, division)
    return [_share(entire, division, party, loans) for party in range(len(division.parties))]


def _port_owners(entire: Part, division: Division) -> Ints:
    kind, row = entire.ports.key >> 32, entire.ports.key & 0xFFFFFFFF
    of_link = kind >= Kind.RECTIFIER
    owners = np.empty(len(row), dtype=np.int64)
    owners[of_link] = division.owners(entire.grid, "links")[row[of_link]]
    owners[~of_link] = division.owners(entire.grid, "converters")[row[~of_link]]
    return owners


def _loans(entire: Part, division: Division) -> Ints:
    """Rows of (key, owner, borrower)."""
    grid, area, ports = entire.grid, division.of_bus, entire.ports
    ties = np.flatnonzero(topology.joining_branches(grid) & entire.nodes.alive[grid.branches.from_bus])
    near, far = grid.branches.from_bus[ties], grid.branches.to_bus[ties]
    device_owner = _port_owners(entire, division)
    driven, driving = topology.couplings(grid, entire.nodes.alive)
    loans = np.hstack([
        [Kind.BUS.keys(near), area[near], area[far]],
        [Kind.BUS.keys(far), area[far], area[near]],
        [Kind.BUS.keys(driving), area[driving], area[driven]],
        [Kind.BRANCH.keys(ties), area[near], area[far]],
        [Kind.PRODUCT.keys(ties), area[near], area[far]],
        [Kind.BUS.keys(ports.bus), area[ports.bus], device_owner],
        [ports.key, device_owner, area[ports.bus]],
    ]).T  # fmt: skip
    return np.unique(loans[loans[:, 1] != loans[:, 2]], axis=0)


def _share(entire: Part, division: Division, party: int, loans: Ints) -> Part:
    grid, own = entire.grid, division.of_bus == party
    kept = {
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
    position = np.cumsum(held) - 1
    for table, columns in BUS_COLUMNS.items():
        tables[table] = replace(tables[table], **{name: position[getattr(tables[table], name)] for name in columns})
    branch_position = np.append(np.cumsum(kept["branches"]) - 1, -1)
    tables["admittances"] = replace(tables["admittances"], branch=branch_position[tables["admittances"].branch])

    names = np.array(division.parties)
    buses = replace(grid.buses, area=names[division.of_bus], shunt=grid.buses.shunt * own).take(held)
    ports = entire.ports.take(own[entire.ports.bus] | (_port_owners(entire, division) == party))
    lent, borrowed = loans[loans[:, 1] == party], loans[loans[:, 2] == party]
    sharing = Sharing.of(key=lent[:, 0], partner=names[lent[:, 2]]).followed_by(
        Sharing.of(key=borrowed[:, 0], partner=names[borrowed[:, 1]], borrowed=True)
    )
    rows = {table: np.flatnonzero(kept[table]) for table in ("branches", "converters", "links")}
    return replace(
        entire,
        name=division.parties[party],
        grid=Grid(grid.name, grid.base_mva, buses, **tables),
        rows=rows | {"buses": np.flatnonzero(held)},
        nodes=replace(entire.nodes, own=own, passive=entire.nodes.passive & own).take(held),
        ports=replace(ports, bus=position[ports.bus]),
        sharing=sharing,
    )
