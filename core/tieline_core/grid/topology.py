"""What is connected to what, and what is alive."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.compiled import kernel
from tieline_core.errors import InputError
from tieline_core.grid.tables import DC, Grid

NO_IMPEDANCE = 1e-9
"""In per unit. Even 100 pu of current drops no more across such a switch than a tenth of the default tolerance."""
_SHORT = 1e-4
"""A branch this far below the typical impedance would drown its neighbours in rounding error."""
_SWITCH_IMPEDANCE = 1e-6
"""Impedances up to this, in per unit, are those of switches, and say nothing of what is typical."""
_DEFAULT_IMPEDANCE = 0.125
"""The typical impedance of a grid that has only switches: the power of two nearest to 0.1 pu."""


def components(size: int, first: Ints, second: Ints) -> Ints:
    """The connected component of each of `size` vertices, given the two ends of each edge.

    Components are numbered in the order of their first members.
    """
    return _components(size, first.astype(np.int64), second.astype(np.int64))


def closed_ends(grid: Grid) -> tuple[Bools, Bools]:
    """By branch: whether its from end is closed, and whether its to end is.

    A branch that is out of service, or closed onto a bus that is, counts as open at both ends.
    """
    branches = grid.branches
    bus_in_service = grid.buses.in_service
    from_usable = bus_in_service[branches.from_bus] | ~branches.from_closed
    to_usable = bus_in_service[branches.to_bus] | ~branches.to_closed
    usable = branches.in_service & from_usable & to_usable
    return usable & branches.from_closed, usable & branches.to_closed


def joining_branches(grid: Grid) -> Bools:
    """By branch: whether it is closed at both ends."""
    from_closed, to_closed = closed_ends(grid)
    return from_closed & to_closed


def couplings(grid: Grid, alive: Bools) -> tuple[Ints, Ints]:
    """Live buses, and the buses whose voltages drive a current there through an element's admittances."""
    from_closed, to_closed = closed_ends(grid)
    entries = grid.admittances
    # A shunt between phases has the branch -1, and so picks the appended True.
    connected = np.append(from_closed | to_closed, True)[entries.branch]
    live = connected & alive[entries.bus] & alive[entries.other]
    return entries.bus[live], entries.other[live]


def islands(grid: Grid) -> Ints:
    """By bus: the number of its synchronous AC island or DC grid. Each phase counts as an island of its own."""
    joining = joining_branches(grid)
    return components(len(grid.buses), grid.branches.from_bus[joining], grid.branches.to_bus[joining])


def working_devices(grid: Grid) -> tuple[Bools, Bools]:
    """Which converters, and which links, are in service between two buses that are."""
    bus_in_service = grid.buses.in_service
    converters = grid.converters
    links = grid.links
    return (
        converters.in_service & bus_in_service[converters.bus] & bus_in_service[converters.dc_bus],
        links.in_service & bus_in_service[links.rectifier_bus] & bus_in_service[links.inverter_bus],
    )


def with_reference(grid: Grid, bus: str) -> Grid:
    """The same grid with the AC bus of this id, in all its phases, as the reference of its island."""
    found = [grid.lookups["buses"].find(bus, phase) for phase in range(DC)]
    chosen = [row for row in found if row >= 0]
    if not chosen:
        raise InputError(f"{grid.name} has no bus '{bus}' to be the reference")
    island = islands(grid)
    reference = grid.buses.reference & ~np.isin(island, island[chosen])
    reference[chosen] = True
    return replace(grid, buses=replace(grid.buses, reference=reference))


def are_transformers(grid: Grid, rows: Ints | slice = slice(None)) -> Bools:
    """For these branches: whether each has a ratio, a shift or a tap, or joins two voltage levels."""
    branches = grid.branches
    joins_levels = grid.buses.base_kv[branches.from_bus[rows]] != grid.buses.base_kv[branches.to_bus[rows]]
    return (
        joins_levels | (branches.ratio[rows] != 1) | (branches.shift_degree[rows] != 0) | ~np.isnan(branches.tap[rows])
    )


def typical_impedance(grid: Grid) -> float:
    """The median impedance of the closed branches, rounded to a power of two since every area is told it."""
    sizes = np.abs(grid.branches.impedance[joining_branches(grid)])
    sizes = sizes[sizes > _SWITCH_IMPEDANCE]
    if not len(sizes):
        return _DEFAULT_IMPEDANCE
    return float(2.0 ** np.round(np.log2(np.median(sizes))))


def short_branches(grid: Grid, typical: float) -> Bools:
    """By branch: whether it is a closed switch or breaker, as judged against the typical impedance.

    Its flow is then an unknown of its own, not a huge admittance times a tiny drop.
    """
    short = joining_branches(grid) & (np.abs(grid.branches.impedance) < _SHORT * typical)
    coupled = grid.admittances.branch
    short[coupled[coupled >= 0]] = False
    return short


@kernel
def _components(size: int, first: Ints, second: Ints) -> Ints:
    """Union-find with path halving. A parent never comes after its child, so one pass can then label them all."""
    parent = np.arange(size)
    for edge in range(len(first)):
        one = first[edge]
        while parent[one] != one:
            parent[one] = parent[parent[one]]
            one = parent[one]
        other = second[edge]
        while parent[other] != other:
            parent[other] = parent[parent[other]]
            other = parent[other]
        parent[max(one, other)] = min(one, other)

    label = np.empty(size, dtype=np.int64)
    count = 0
    for member in range(size):
        if parent[member] == member:
            label[member] = count
            count += 1
        else:
            label[member] = label[parent[member]]
    return label
