"""Places for the buses of a drawing. Grid files carry no coordinates, so distances in the graph stand in for them.

The distance between two buses is the number of branches on the shortest path. Pivot scaling (Brandes and Pich)
measures it from a few far-flung buses only, and takes the two directions in which those distances vary most. That is
fast on any grid, but it puts the buses of a radial spur on one spot. On a small grid, stress majorisation then moves
the buses until every pair lies about as far apart as it does in the graph.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from tieline_core.arrays import Floats, Ints
from tieline_core.grid.topology import components

MOST_BUSES_IN_DETAIL = 450
"""Stress majorisation is dense in the buses, so only a grid up to this size gets it."""
_PIVOTS = 40
"""Each pivot costs one search through the graph."""
_MAJORISATION_STEPS = 40
"""A fixed number bounds the time. A drawing need not be the exact optimum."""
_JITTER = 0.01
"""Buses on one spot have no direction in which to part, so each is moved at random by about this many branches."""
_LEAST_DISTANCE = 1e-9
"""Keeps a bus's distance from itself out of a denominator."""


def layout(size: int, from_bus: Ints, to_bus: Ints) -> Floats:
    """Return a row of x and y for each of `size` buses, given the ends of the branches that join them."""
    graph = _connected_graph(size, from_bus, to_bus)
    points = _pivot_scaling(graph, size) + np.random.default_rng(0).normal(0, _JITTER, (size, 2))
    if 2 < size <= MOST_BUSES_IN_DETAIL:
        points = _majorise_stress(graph, points)
    return points


def _connected_graph(size: int, from_bus: Ints, to_bus: Ints) -> sparse.csr_matrix:
    """Return the graph with an added edge from each island to the next, so that every distance is finite."""
    _, first_of_island = np.unique(components(size, from_bus, to_bus), return_index=True)
    starts = np.append(from_bus, first_of_island[:-1])
    ends = np.append(to_bus, first_of_island[1:])
    return sparse.csr_matrix((np.ones(len(starts)), (starts, ends)), shape=(size, size))


def _pivot_scaling(graph: sparse.csr_matrix, size: int) -> Floats:
    distances = [dijkstra(graph, directed=False, indices=0, unweighted=True)]
    while len(distances) < min(_PIVOTS, size):
        farthest_from_pivots = int(np.min(distances, axis=0).argmax())
        distances.append(dijkstra(graph, directed=False, indices=farthest_from_pivots, unweighted=True))
    squares = np.array(distances).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    directions, singular_values, _ = np.linalg.svd(centred, full_matrices=False)
    coordinates = directions * np.sqrt(singular_values)
    # A grid of one bus has a single direction, so columns of zeros are added.
    return np.pad(coordinates, ((0, 0), (0, 2)))[:, :2]


def _majorise_stress(graph: sparse.csr_matrix, points: Floats) -> Floats:
    """Lower the sum over all pairs of ((drawn distance - graph distance) / graph distance)²."""
    wanted = dijkstra(graph, directed=False, unweighted=True)
    weights = np.where(wanted > 0, 1 / np.maximum(wanted, 1) ** 2, 0)
    laplacian = np.diag(weights.sum(axis=1)) - weights
    # The Laplacian is singular, since a drawing can be shifted. The constant term fixes its centre.
    inverse = np.linalg.inv(laplacian + 1 / len(points))
    for _ in range(_MAJORISATION_STEPS):
        as_complex = points[:, 0] + 1j * points[:, 1]
        drawn = np.abs(as_complex[:, None] - as_complex)
        pulls = weights * wanted / np.maximum(drawn, _LEAST_DISTANCE)
        points = inverse @ (pulls.sum(axis=1, keepdims=True) * points - pulls @ points)
    return points
