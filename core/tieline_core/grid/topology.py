"""What is connected to what, and what is alive."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.compiled import kernel
from tieline_core.errors import InputError
from tieline_core.grid.tables import DC, Grid

_SHORT = 1e-4
"""A branch this far below the typical impedance would drown its neighbours in rounding error."""


def components(size: int, first: Ints, second: Ints) -> Ints:
    """Connected components, numbered in the order of their first members."""
    return _components(size, first.astype(np.int64), second.astype(np.int64))


def closed_ends(grid: Grid) -> tuple[Bools, Bools]:
    branches, in_service = grid.branches, grid.buses.in_service
    from_closed, to_closed = branches.from_closed, branches.to_closed
    usable = branches.in_service & (in_service[branches.from_bus] | ~from_closed)
    usable &= in_service[branches.to_bus] | ~to_closed
    return usable & from_closed, usable & to_closed


def joining_branches(grid: Grid) -> Bools:
    from_closed, to_closed = closed_ends(grid)
    return from_closed & to_closed


def couplings(grid: Grid, alive: Bools) -> tuple[Ints, Ints]:
    """Live buses, and the buses whose voltages drive a current there through an element's admittances."""
    entries = grid.admittances
    connected = np.append(np.logical_or(*closed_ends(grid)), True)[entries.branch]
    entries = entries.take(connected & alive[entries.bus] & alive[entries.other])
    return entries.bus, entries.other


def islands(grid: Grid) -> Ints:
    """Synchronous AC islands and DC grids. Each phase counts as one of its own."""
    joining = joining_branches(grid)
    return components(len(grid.buses), grid.branches.from_bus[joining], grid.branches.to_bus[joining])


def working_devices(grid: Grid) -> tuple[Bools, Bools]:
    """The converters and the links that are switched on at both ends."""
    alive, converters, links = grid.buses.in_service, grid.converters, grid.links
    return (
        converters.in_service & alive[converters.bus] & alive[converters.dc_bus],
        links.in_service & alive[links.rectifier_bus] & alive[links.inverter_bus],
    )


def energised(grid: Grid, island: Ints) -> Bools:
    """Buses with a path to a reference bus or to a generator that holds a voltage. A VSC passes supply on."""
    generators, converters = grid.generators, grid.converters.take(working_devices(grid)[0])
    supply = components(len(island), island[converters.bus], island[converters.dc_bus])[island]
    sources = grid.buses.reference.copy()
    sources[generators.bus[generators.in_service & ~np.isnan(generators.vm_pu)]] = True
    return np.isin(supply, supply[sources & grid.buses.in_service]) & grid.buses.in_service


def references(grid: Grid, island: Ints, alive: Bools) -> Bools:
    """One bus in each live AC island: its first reference, else that of its largest generation."""
    generators = grid.generators
    generation = np.bincount(generators.bus, generators.in_service * (np.abs(generators.p_mw) + 1), len(island))
    marked = alive & grid.buses.reference
    candidates = np.flatnonzero(marked | (alive & ~np.isin(island, island[marked])))
    candidates = candidates[grid.buses.phase[candidates] != DC]
    ranked = candidates[np.argsort(np.where(marked, 0, -generation)[candidates], kind="stable")]
    chosen = np.zeros(len(island), dtype=bool)
    chosen[ranked[np.unique(island[ranked], return_index=True)[1]]] = True
    return chosen


def with_reference(grid: Grid, bus: str) -> Grid:
    """The same grid with this bus as the reference of its island."""
    chosen = [row for phase in range(DC) if (row := grid.lookups["buses"].find(bus, phase)) >= 0]
    if not chosen:
        raise InputError(f"{grid.name} has no bus '{bus}' to be the reference")
    island = islands(grid)
    reference = grid.buses.reference & ~np.isin(island, island[chosen])
    reference[chosen] = True
    return replace(grid, buses=replace(grid.buses, reference=reference))


def typical_impedance(grid: Grid) -> float:
    sizes = np.abs(grid.branches.impedance[joining_branches(grid)])
    sizes = sizes[sizes > 1e-6]
    # Rounded, since every area is told it.
    return float(2.0 ** np.round(np.log2(np.median(sizes)))) if len(sizes) else 0.125


def short_branches(grid: Grid, typical: float) -> Bools:
    """Switches and breakers. Their flow is an unknown of its own, not a huge admittance times a tiny drop."""
    short = joining_branches(grid) & (np.abs(grid.branches.impedance) < _SHORT * typical)
    short[grid.admittances.branch[grid.admittances.branch >= 0]] = False
    return short


@kernel
def _components(size: int, first: Ints, second: Ints) -> Ints:
    root = np.arange(size)
    for edge in range(len(first)):
        a, b = first[edge], second[edge]
        while root[a] != a:
            root[a] = root[root[a]]
            a = root[a]
        while root[b] != b:
            root[b] = root[root[b]]
            b = root[b]
        root[max(a, b)] = min(a, b)
    label = np.empty(size, dtype=np.int64)
    count = 0
    for member in range(size):
        if root[member] == member:
            label[member] = count
            count += 1
        else:
            label[member] = label[root[member]]
    return label
