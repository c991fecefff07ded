"""Dividing a grid into areas: by the names that the user gave, or by partitioning its graph.

The vertices of that graph are *stations*: buses with all their phases, which always stay in one area.
"""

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
"""Each area is a process, so a larger number is taken for a mistake."""
_SWITCH_WEIGHT = 50
"""A substation's switches make poor tie lines, so cutting one costs as much as cutting this many lines."""
_MANY_SWITCHES = 100
"""A grid with so many is a node-breaker model, and is divided by whole substations."""
_LEAST_STATIONS_PER_AREA = 4
"""On a graph with fewer, METIS leaves areas empty."""
_IMBALANCE_PER_MILLE = 30
"""By how much METIS may let an area's work exceed the mean."""
_LARGE_GRAPH = 20_000
_TRIES = 8
_TRIES_ON_LARGE_GRAPH = 2
"""METIS keeps the best of several partitions. From that many stations on, it makes fewer, since each takes long."""
_WORK_OF_STATION = 6
_MOST_NEIGHBOURS_COUNTED = 20
"""A bus's meters, and so its work, grow with its branches. Its work counts as a fixed part, and one for each
neighbour up to this many."""


def named_areas(grid: Grid, names: Labels) -> Division:
    """Divide the grid by the area name given for each bus. A bare number n becomes area-n."""
    unnamed = np.flatnonzero(names == "")
    if len(unnamed):
        raise InputError(f"{grid.name} gives no area for bus {listing(grid.bus_names(unnamed))}")
    given, given_of_bus = np.unique(names, return_inverse=True)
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
    area_of_given = np.array([ordered.index(name) for name in spelt])
    return Division(tuple(ordered), area_of_given[given_of_bus])


def automatic_areas(grid: Grid, count: int) -> Division:
    """Divide the grid into `count` connected areas of like size, with few tie lines.

    Where a grid with DC has exactly that many AC islands and DC grids, each becomes one area.
    """
    names = tuple(f"area-{number + 1}" for number in range(min(count, MOST_AREAS)))
    if count == 1:
        return Division(names, np.zeros(len(grid.buses), dtype=np.int64))
    station = stations(grid)
    size = int(station.max()) + 1
    most = min(size, MOST_AREAS)
    if not 1 <= count <= most:
        raise InputError(f"{grid.name} can be divided into 1 to {most} areas, not {count}")

    if grid.has_dc:
        island = topology.components(size, *_branch_edges(grid, station))
        if island.max() + 1 == count:
            return Division(names, island[station])
    substation = _substations(grid, station, size)
    if size - substation.max() > _MANY_SWITCHES and substation.max() >= count:
        station = substation[station]
        size = int(substation.max()) + 1
    area = _partition(_station_graph(grid, station, size), count)
    return Division(names, _numbered_by_first_row(area)[station])


def joined_to_neighbours(grid: Grid, names: Labels) -> Labels:
    """By bus: the given name of its area or, where that is empty, the name of the nearest bus that has one.

    A bus that no branch leads to from a named one goes to the area of the first.
    """
    from scipy.sparse.csgraph import dijkstra

    named = np.flatnonzero(names != "")
    station = stations(grid)
    size = int(station.max()) + 1
    ends = (station[grid.branches.from_bus], station[grid.branches.to_bus])
    graph = sparse.csr_matrix((np.ones(len(grid.branches)), ends), shape=(size, size))
    sources = np.unique(station[named])
    *_, nearest = dijkstra(
        graph, directed=False, indices=sources, unweighted=True, min_only=True, return_predecessors=True
    )
    name_of_station = np.full(size, names[named[0]], dtype=names.dtype)
    name_of_station[station[named]] = names[named]
    return name_of_station[np.where(nearest >= 0, nearest, np.arange(size))][station]


def stations(grid: Grid) -> Ints:
    """By bus: the number of its station, which its phases share. An AC and a DC bus of one id are two stations."""
    _, id_number = np.unique(grid.buses.id, return_inverse=True)
    return _numbered_by_first_row(np.where(grid.buses.phase == DC, 2 * id_number + 1, 2 * id_number))


def _substations(grid: Grid, station: Ints, size: int) -> Ints:
    """By station: the number of its group of stations that switches without impedance join, whether open or closed."""
    branches = grid.branches
    is_switch = np.abs(branches.impedance) <= topology.NO_IMPEDANCE
    is_switch[grid.admittances.branch[grid.admittances.branch >= 0]] = False
    return topology.components(size, station[branches.from_bus[is_switch]], station[branches.to_bus[is_switch]])


def _numbered_by_first_row(groups: Ints) -> Ints:
    """The same groups, numbered from 0 in the order in which they first appear."""
    _, first_row, group = np.unique(groups, return_index=True, return_inverse=True)
    rank = np.argsort(np.argsort(first_row))
    return rank[group]


def _branch_edges(grid: Grid, station: Ints) -> tuple[Ints, Ints]:
    """The stations at the two ends of each closed branch."""
    joining = topology.joining_branches(grid)
    return station[grid.branches.from_bus[joining]], station[grid.branches.to_bus[joining]]


def _station_graph(grid: Grid, station: Ints, size: int) -> sparse.csr_array:
    """A symmetric, connected graph of the stations, in which an edge's weight is the cost of cutting it."""
    near, far = _branch_edges(grid, station)
    near = np.concatenate([near, station[grid.converters.bus], station[grid.links.rectifier_bus]])
    far = np.concatenate([far, station[grid.converters.dc_bus], station[grid.links.inverter_bus]])
    # METIS keeps areas connected only in a connected graph, so separate islands are chained.
    _, heads = np.unique(topology.components(size, near, far), return_index=True)
    near = np.concatenate([near, heads[:-1]])
    far = np.concatenate([far, heads[1:]])

    is_switch = topology.short_branches(grid, topology.typical_impedance(grid))[topology.joining_branches(grid)]
    weights = np.ones(len(near), dtype=int)
    weights[np.flatnonzero(is_switch)] = _SWITCH_WEIGHT  # the branches are the first edges
    between = near != far
    graph = sparse.csr_array((weights[between], (near[between], far[between])), shape=(size, size))
    return (graph + graph.T).tocsr()


def _partition(graph: sparse.csr_array, count: int) -> Ints:
    """The area of each vertex. As long as there are too few areas, the largest is halved."""
    size = graph.shape[0]
    area = np.zeros(size, dtype=np.int64)
    if size >= _LEAST_STATIONS_PER_AREA * count:
        area = _metis_partition(graph, count)
    while area.max() + 1 < count:
        largest = np.flatnonzero(area == np.bincount(area).argmax())
        half = _connected_half(graph[largest][:, largest])
        area[largest[half]] = area.max() + 1
    return area


def _metis_partition(graph: sparse.csr_array, count: int) -> Ints:
    """At most `count` connected areas, numbered without gaps."""
    import pymetis

    tries = _TRIES if graph.shape[0] < _LARGE_GRAPH else _TRIES_ON_LARGE_GRAPH
    _, area = pymetis.part_graph(
        count,
        pymetis.CSRAdjacency(graph.indptr, graph.indices),
        vweights=_WORK_OF_STATION + np.minimum(np.diff(graph.indptr), _MOST_NEIGHBOURS_COUNTED),
        eweights=graph.data,
        recursive=False,
        options=pymetis.Options(contig=1, seed=1, ncuts=tries, ufactor=_IMBALANCE_PER_MILLE),
    )
    _, without_gaps = np.unique(np.asarray(area), return_inverse=True)
    return without_gaps


def _connected_half(graph: sparse.csr_array) -> Ints:
    """The vertices of that subtree of a spanning tree which is nearest to half the graph."""
    from scipy.sparse.csgraph import depth_first_order

    order, parent = depth_first_order(graph, 0, directed=False)
    below_root = order[1:]
    subtree_size = np.ones(graph.shape[0], dtype=int)
    for vertex in below_root[::-1]:
        subtree_size[parent[vertex]] += subtree_size[vertex]
    best = int(np.abs(2 * subtree_size[below_root] - len(order)).argmin())
    # In depth-first order, a subtree is its top vertex and those that follow it.
    return below_root[best : best + subtree_size[below_root[best]]]
