"""Dividing a grid into areas."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tieline_core.arrays import Ints, Labels
from tieline_core.errors import InputError, listing
from tieline_core.grid import topology
from tieline_core.grid.division import Division
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.labels import natural_order
from tieline_core.grid.tables import DC, Grid

MOST_AREAS = 256
_SWITCH_WEIGHT = 50
"""A substation's switches make poor tie lines."""


def named_areas(grid: Grid, names: Labels) -> Division:
    """From each bus's area name. A bare number n becomes area-n."""
    if (names == "").any():
        raise InputError(f"{grid.name} gives no area for bus {listing(grid.bus_names(np.flatnonzero(names == '')))}")
    given, of_bus = np.unique(names, return_inverse=True)
    spelt = [f"area-{name}" if name.isdigit() else name for name in given.tolist()]
    folded = [name.casefold() for name in spelt]
    if COORDINATOR in folded:
        raise InputError(f"an area cannot be named '{COORDINATOR}'")
    if len(set(folded)) < len(folded):
        alike = [name for name, fold in zip(given.tolist(), folded, strict=True) if folded.count(fold) > 1]
        raise InputError(f"these area names differ only in spelling: {listing(alike)}")
    if len(spelt) > MOST_AREAS:
        raise InputError(f"{len(spelt)} areas are named; one run takes at most {MOST_AREAS}")
    ordered = sorted(spelt, key=natural_order)
    return Division(tuple(ordered), np.array([ordered.index(name) for name in spelt])[of_bus])


def automatic_areas(grid: Grid, count: int) -> Division:
    """Connected areas of like size with few tie lines. AC and DC grids stay whole where their number fits."""
    names = tuple(f"area-{number + 1}" for number in range(min(count, MOST_AREAS)))
    if count == 1:
        return Division(names, np.zeros(len(grid.buses), dtype=np.int64))
    station = stations(grid)
    size = int(station.max()) + 1
    if not 1 <= count <= min(size, MOST_AREAS):
        raise InputError(f"{grid.name} can be divided into 1 to {min(size, MOST_AREAS)} areas, not {count}")
    joining = topology.joining_branches(grid)
    near, far = station[grid.branches.from_bus[joining]], station[grid.branches.to_bus[joining]]
    grids = topology.components(size, near, far)
    if grid.has_dc and grids.max() + 1 == count:
        return Division(names, grids[station])

    weights = np.where(topology.short_branches(grid, topology.typical_impedance(grid)), _SWITCH_WEIGHT, 1)[joining]
    near = np.concatenate([near, station[grid.converters.bus], station[grid.links.rectifier_bus]])
    far = np.concatenate([far, station[grid.converters.dc_bus], station[grid.links.inverter_bus]])
    # METIS keeps areas connected only in a connected graph, so separate islands are chained.
    heads = np.unique(topology.components(size, near, far), return_index=True)[1]
    near, far = np.concatenate([near, heads[:-1]]), np.concatenate([far, heads[1:]])
    weights = np.concatenate([weights, np.ones(len(near) - len(weights), dtype=int)])
    graph = sparse.csr_array((weights[near != far], (near[near != far], far[near != far])), shape=(size, size))
    area = _partition((graph + graph.T).tocsr(), count)
    first_seen = np.argsort(np.argsort(np.unique(area, return_index=True)[1]))
    return Division(names, first_seen[area][station])


def stations(grid: Grid) -> Ints:
    """A number for each bus that its phases share."""
    numbered = np.unique(grid.buses.id, return_inverse=True)[1] * 2 + (grid.buses.phase == DC)
    _, first, station = np.unique(numbered, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[station]


def _partition(graph: sparse.csr_array, count: int) -> Ints:
    import pymetis

    size = graph.shape[0]
    area = np.zeros(size, dtype=np.int64)
    if size >= 4 * count:  # METIS leaves areas empty on tiny graphs
        options = pymetis.Options(contig=1, seed=1, ncuts=8 if size < 20_000 else 2, ufactor=30)
        # A bus's meters, and so its work, grow with its branches.
        work = 6 + np.minimum(np.diff(graph.indptr), 20)
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        found = pymetis.part_graph(
            count, adjacency, vweights=work, eweights=graph.data, recursive=False, options=options
        )
        area = np.unique(np.asarray(found[1]), return_inverse=True)[1]
    while area.max() + 1 < count:
        members = np.flatnonzero(area == np.bincount(area).argmax())
        area[members[_connected_half(graph[members][:, members])]] = area.max() + 1
    return area


def _connected_half(graph: sparse.csr_array) -> Ints:
    """The subtree of a spanning tree that is nearest to half the graph."""
    from scipy.sparse.csgraph import depth_first_order

    order, parent = depth_first_order(graph, 0, directed=False)
    below = np.ones(graph.shape[0], dtype=int)
    for member in order[:0:-1]:
        below[parent[member]] += below[member]
    at = 1 + int(np.abs(2 * below[order[1:]] - len(order)).argmin())
    return order[at : at + below[order[at]]]
