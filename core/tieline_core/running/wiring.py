"""Who talks to whom under each coupling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline_core.couplings.boundary_equivalents import Position
from tieline_core.errors import InputError
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.part import Part
from tieline_core.methods.options import Options

Graph = Mapping[str, Sequence[str]]
"""By party: those that it has a link to."""
Tree = Mapping[str, str | None]
"""By party: its parent. Parents come before their children."""


class Link(NamedTuple):
    """One connection. Messages go both ways on it."""

    caller: str
    listener: str


@dataclass(frozen=True)
class Wiring:
    """The tree that sums and equivalents travel on, and all the links."""

    positions: dict[str, Position]
    links: tuple[Link, ...]

    def calls(self, name: str) -> list[str]:
        """The parties that this one calls."""
        return [link.listener for link in self.links if link.caller == name]

    def callers(self, name: str) -> list[str]:
        """The parties that call this one."""
        return [link.caller for link in self.links if link.listener == name]


def wire(parts: list[Part], options: Options) -> Wiring:
    """The shallowest tree, and its links or, where the options need them, those of all neighbours."""
    graph = party_graph(parts, options.coupling)
    tree = parents(graph, centre(graph))
    order = list(tree)
    links = []
    for caller in order:
        for listener in graph[caller]:
            is_needed = options.uses_every_tie or tree[caller] == listener
            if is_needed and order.index(listener) < order.index(caller):
                links.append(Link(caller, listener))
    return Wiring(_positions(tree), tuple(links))


def party_graph(parts: list[Part], coupling: str) -> dict[str, list[str]]:
    """Who may talk: areas with a tie between them, be it open now.

    Groups of areas with no tie between them get one link, to agree on when to stop.
    """
    areas = [part.name for part in parts if part.name != COORDINATOR]
    if coupling == COORDINATOR and len(areas) > 1:
        return {COORDINATOR: areas} | {area: [COORDINATOR] for area in areas}
    graph = {part.name: sorted(part.equipment.neighbours, key=areas.index) for part in parts}
    first = areas[0]
    for area in areas[1:]:
        if area not in parents(graph, first):
            graph[area].append(first)
            graph[first].append(area)
    return graph


def parents(graph: Graph, root: str) -> dict[str, str | None]:
    """A breadth-first tree of all that the root can reach, nearest first."""
    tree: dict[str, str | None] = {root: None}
    queue = [root]
    for name in queue:
        children = [other for other in graph[name] if other not in tree]
        tree |= dict.fromkeys(children, name)
        queue += children
    return tree


def centre(graph: Graph) -> str:
    """The coordinator or, without one, the root that makes the tree shallowest."""
    if COORDINATOR in graph:
        return COORDINATOR
    return min(graph, key=lambda root: _depth(parents(graph, root)))


def require_wiring(parts: list[Part], options: Options) -> None:
    """Refuse areas that the options cannot work with: too large ones, or a loop of them, on which sweeps are wrong."""
    most_buses = options.entry.most_buses
    for part in parts:
        if most_buses is not None and part.own.sum() > most_buses:
            raise InputError(
                f"{options.title} keeps a dense covariance, and so takes at most {most_buses} buses in an area, but "
                f"{part.name} has {part.own.sum()}; use more areas, or the default variant, which has no limit"
            )
    if not options.sweeps and not options.entry.needs_areas_without_loop:
        return
    way_out = "in the default variant and without sweeps" if options.is_as_in_paper else "without sweeps"
    graph = {part.name: np.unique(part.sharing.partner).tolist() for part in parts}
    for one, neighbours in graph.items():
        tree = parents(graph, min(parents(graph, one), key=list(graph).index))
        for other in neighbours:
            if tree[one] != other and tree[other] != one:
                raise InputError(
                    f"sweeps need areas that form no loop, and the tie between {one} and {other} closes one; "
                    f"{way_out} the tree coupling is exact on any areas"
                )


def _positions(tree: Tree) -> dict[str, Position]:
    positions = {}
    for name, parent in tree.items():
        children = tuple(child for child, its_parent in tree.items() if its_parent == name)
        positions[name] = Position(parent, children)
    return positions


def _depth(tree: Tree) -> int:
    depths: dict[str | None, int] = {None: 0}
    for name, parent in tree.items():
        depths[name] = depths[parent] + 1
    return max(depths.values())
