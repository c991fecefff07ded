"""Who talks to whom under each coupling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tieline_core.couplings.boundary_equivalents import Position
from tieline_core.errors import InputError
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.part import Part
from tieline_core.methods.options import Options

Graph = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Wiring:
    positions: dict[str, Position]
    links: tuple[tuple[str, str], ...]
    """Each as (caller, listener)."""

    def calls(self, name: str) -> list[str]:
        return [listener for caller, listener in self.links if caller == name]

    def callers(self, name: str) -> list[str]:
        return [caller for caller, listener in self.links if listener == name]


def party_graph(parts: list[Part], coupling: str) -> dict[str, list[str]]:
    """Who may talk. Groups of areas with no tie between them get one link, to agree on when to stop."""
    areas = [part.name for part in parts if part.name != COORDINATOR]
    if coupling == COORDINATOR and len(areas) > 1:
        return {COORDINATOR: areas} | {area: [COORDINATOR] for area in areas}
    graph = {part.name: sorted(set(part.sharing.partner.tolist()), key=areas.index) for part in parts}
    for area in areas[1:]:
        if area not in parents(graph, areas[0]):
            graph[area].append(areas[0])
            graph[areas[0]].append(area)
    return graph


def parents(graph: Graph, root: str) -> dict[str, str | None]:
    """A breadth-first tree of all that the root can reach, nearest first."""
    found: dict[str, str | None] = {root: None}
    queue = [root]
    for name in queue:
        fresh = [other for other in graph[name] if other not in found]
        found |= dict.fromkeys(fresh, name)
        queue += fresh
    return found


def positions_in(tree: Mapping[str, str | None]) -> dict[str, Position]:
    return {name: Position(parent, tuple(c for c, p in tree.items() if p == name)) for name, parent in tree.items()}


def centre(graph: Graph) -> str:
    """The root that makes the tree shallowest."""

    def depth(root: str) -> int:
        depths: dict[str | None, int] = {None: 0}
        for name, parent in parents(graph, root).items():
            depths[name] = depths[parent] + 1
        return max(depths.values())

    return COORDINATOR if COORDINATOR in graph else min(graph, key=depth)


def require_wiring(parts: list[Part], options: Options) -> None:
    graph = party_graph(parts, options.coupling)
    if options.sweeps and sum(map(len, graph.values())) > 2 * (len(graph) - 1):
        tree = parents(graph, parts[0].name)
        one, other = next((a, b) for a in graph for b in graph[a] if tree[a] != b and tree[b] != a)
        raise InputError(
            f"sweeps need areas that form no loop, and the tie between {one} and {other} closes one; "
            "without sweeps the tree coupling is exact on any areas"
        )


def wire(parts: list[Part], options: Options) -> Wiring:
    graph = party_graph(parts, options.coupling)
    tree = parents(graph, centre(graph))
    order = list(tree)
    links = [(name, other) for name in order for other in graph[name] if order.index(other) < order.index(name)]
    return Wiring(
        positions_in(tree), tuple(link for link in links if options.uses_every_tie or tree[link[0]] == link[1])
    )
