"""Trees and loops in a graph of switches, which is given by the two ends of each edge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Complexes, Ints
from tieline_core.compiled import kernel

YIELDING = 0
PLAIN = 1
DISTINCT = 2
"""The ranks of vertices. Apart from `YIELDING` ones, a tree holds either `PLAIN` vertices or a single `DISTINCT` one.
Its root is its first vertex of the highest rank."""
_LARGEST_LOOP_FLOW = 2**30
"""Whole numbers up to this add up without rounding. Complex ones cancel by chance once in 10¹⁸."""


def grow_trees(ranks: Ints, first: Ints, second: Ints) -> tuple[Ints, Bools]:
    """Join the vertices along the edges in turn, but never into a loop. Returns each one's root, and the edges used."""
    return _grow_trees(ranks.astype(np.int64), first.astype(np.int64), second.astype(np.int64))


@dataclass(frozen=True, eq=False)
class Forest:
    """Trees, with their edges in an order that runs from the leaves to the roots."""

    edges: Ints
    outer: Ints
    inner: Ints
    """Beside `edges`: the end that is further from the root, and the end that is nearer."""

    @classmethod
    def of(cls, root: Ints, first: Ints, second: Ints) -> Forest:
        """From each vertex's root, and edges that form no loop."""
        return cls(*_from_the_leaves(root, first.astype(np.int64), second.astype(np.int64)))

    def outward_flows(self, drawn: Complexes) -> Complexes:
        """Beside `edges`: what flows away from the root, if each vertex draws so much and the root feeds it."""
        return _outward_flows(self.outer, self.inner, drawn.astype(complex))


def lie_in_loops(size: int, first: Ints, second: Ints) -> Bools:
    """By edge: whether it is part of a loop, among `size` vertices.

    Each edge outside a spanning forest closes one loop. With a random flow around each of those, an edge carries
    something if and only if it lies in a loop.
    """
    root, in_forest = grow_trees(np.full(size, YIELDING), first, second)
    in_loop = ~in_forest
    closing = np.flatnonzero(in_loop)
    if not len(closing):
        return in_loop
    flows = np.random.default_rng(0).integers(1, _LARGEST_LOOP_FLOW, 2 * len(closing)).astype(float).view(complex)
    drawn = np.zeros(size, dtype=complex)
    np.add.at(drawn, first[closing], flows)
    np.add.at(drawn, second[closing], -flows)
    spanning = np.flatnonzero(in_forest)
    forest = Forest.of(root, first[spanning], second[spanning])
    in_loop[spanning[forest.edges]] = forest.outward_flows(drawn) != 0
    return in_loop


@kernel
def _grow_trees(ranks: Ints, first: Ints, second: Ints) -> tuple[Ints, Bools]:
    """Union-find with path halving. Of two roots, the one of the higher rank stays, or else the earlier one."""
    parent = np.arange(len(ranks))
    is_used = np.zeros(len(first), dtype=np.bool_)
    for edge in range(len(first)):
        one = first[edge]
        while parent[one] != one:
            parent[one] = parent[parent[one]]
            one = parent[one]
        other = second[edge]
        while parent[other] != other:
            parent[other] = parent[parent[other]]
            other = parent[other]
        stay_apart = max(ranks[one], ranks[other]) == DISTINCT and min(ranks[one], ranks[other]) != YIELDING
        if one == other or stay_apart:
            continue
        if ranks[one] > ranks[other] or (ranks[one] == ranks[other] and one < other):
            parent[other] = one
        else:
            parent[one] = other
        is_used[edge] = True
    for vertex in range(len(ranks)):
        while parent[vertex] != parent[parent[vertex]]:
            parent[vertex] = parent[parent[vertex]]
    return parent, is_used


@kernel
def _from_the_leaves(root: Ints, first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Take off one leaf after another. The sum of the numbers of a vertex's edges names the last one that it has."""
    degree = np.zeros(len(root), dtype=np.int64)
    edge_sum = np.zeros(len(root), dtype=np.int64)
    for edge in range(len(first)):
        for end in (first[edge], second[edge]):
            degree[end] += 1
            edge_sum[end] += edge
    edges = np.empty(len(first), dtype=np.int64)
    outer = np.empty(len(first), dtype=np.int64)
    inner = np.empty(len(first), dtype=np.int64)
    count = 0
    for vertex in range(len(root)):
        leaf = vertex
        while degree[leaf] == 1 and root[leaf] != leaf:
            edge = edge_sum[leaf]
            neighbour = first[edge] + second[edge] - leaf
            edges[count] = edge
            outer[count] = leaf
            inner[count] = neighbour
            count += 1
            degree[leaf] = 0
            degree[neighbour] -= 1
            edge_sum[neighbour] -= edge
            leaf = neighbour
    return edges, outer, inner


@kernel
def _outward_flows(outer: Ints, inner: Ints, drawn: Complexes) -> Complexes:
    """Kirchhoff's current law, from the leaves inwards. It adds to `drawn` what each vertex passes on."""
    flows = np.empty(len(outer), dtype=np.complex128)
    for at in range(len(outer)):
        flows[at] = drawn[outer[at]]
        drawn[inner[at]] += flows[at]
    return flows
