"""The exact coupling: boundary equivalents go up a tree of parties, and boundary values come down.

With a coordinator the tree is a star whose root has no grid. With one area it is a single node, and this is
the centralised estimator.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, positions
from tieline_core.couplings.boundary_solver import BoundarySolver, pattern_body, reply_shapes, require_pattern
from tieline_core.couplings.interface import (
    Gain,
    Layout,
    LinearSystem,
    NullSpace,
    Solution,
    Structure,
    Totals,
    Variances,
)
from tieline_core.couplings.message_queue import Body, MessageQueue, RoundMessage, Shapes, require_shapes
from tieline_core.couplings.neighbourhood import Neighbourhood
from tieline_core.grid.configuration import Sharing
from tieline_core.linalg.cholesky import Factor
from tieline_core.linalg.modular import ModularFactor
from tieline_core.linalg.pattern import Pattern


@dataclass(frozen=True)
class Position:
    """A party's place in the tree."""

    parent: str | None = None
    children: tuple[str, ...] = ()


_ALONE = Position()


def _finite(numbers: Sequence[float] | Floats) -> Floats:
    return np.fmin(np.array(numbers, float), 1e200)


class EquivalentExchange:
    def __init__(self, post: MessageQueue, position: Position, sharing: Sharing) -> None:
        self.queue, self.position, self.sharing = post, position, sharing
        self.convergence: list[list[float]] = []
        self.neighbours: list[str] = np.unique(sharing.partner).tolist()
        self._hub = BoundarySolver()
        self._sizes: dict[str, tuple[int, int]] = {}

    def neighbourhood(self, keys: Ints) -> Neighbourhood:
        return Neighbourhood(self.queue, self.sharing, keys)

    def claims(self, keys: Ints) -> Ints:
        """By pair: -1 where borrowed, and the number of borrowers where owned. So a group of areas whose
        claims add up to 0 has the pair to itself."""
        pairs = positions(self.sharing.key, keys) if len(self.sharing) else self.sharing.key
        signs = np.where(self.sharing.borrowed, -1, 1)
        return np.bincount(pairs[pairs >= 0], signs[pairs >= 0], len(keys)).astype(np.int64)

    def enter(self, stage: str) -> None:
        self.queue.stage = stage

    async def system(self, name: str, layout: Layout) -> LinearSystem:
        system = EquivalentSystem(self, name, layout)
        await system.announce()
        return system

    async def total(self, sums: Sequence[float] | Floats = (), maxima: Sequence[float] | Floats = ()) -> Totals:
        # The wire takes finite numbers only, and one that has overflowed must still be heard.
        reply = await self.relay("total", {"sums": _finite(sums), "maxima": _finite(maxima)})
        return Totals(reply["sums"], reply["maxima"])

    async def gather(self, numbers: Ints) -> Ints:
        return (await self.relay("gather", {"numbers": numbers.astype(np.int64)}))["numbers"]

    async def swap(self, kind: str, bodies: dict[str, Body], shapes: dict[str, Shapes]) -> dict[str, Body]:
        for name, body in bodies.items():
            self.queue.send(name, kind, body)
        heard = {name: (await self.queue.receive(name, kind, expected)).body for name, expected in shapes.items()}
        self.queue.end_round()
        return heard

    @property
    def is_root(self) -> bool:
        return self.position.parent is None

    async def report_up(self, vector: Floats) -> Floats:
        shapes: Shapes = {"vector": ("f", len(vector))}
        for child in self.position.children:
            vector = vector + (await self.queue.receive(child, "up", shapes)).body["vector"]
        if self.position.parent is not None:
            self.queue.send(self.position.parent, "up", {"vector": vector})
        self.queue.end_round()
        return vector

    async def hand_down(self, vector: Floats) -> Floats:
        if self.position.parent is not None:
            vector = (await self.queue.receive(self.position.parent, "down", {"vector": ("f", len(vector))})).body[
                "vector"
            ]
        for child in self.position.children:
            self.queue.send(child, "down", {"vector": vector})
        self.queue.round += 1  # with the report that follows, it makes one round trip
        return vector

    async def serve(self) -> None:
        """Be the coordinator, for as long as the areas ask."""
        while True:
            await self.relay("", None)

    def _request_shapes(self, earlier: list[Body], letter: RoundMessage) -> Shapes:
        system = letter.body.get("system")
        if earlier and system != earlier[0].get("system"):
            raise ValueError("it is about another system")
        if letter.kind == "pattern":
            require_shapes(letter.body, self._hub.shapes("pattern", system, 0, None))
            require_pattern(letter.body)
        return self._hub.shapes(letter.kind, system, len(earlier), earlier[0] if earlier else None)

    async def relay(self, kind: str, own: Body | None) -> Body:
        """One round: up to the root and back. Returns the answer to `own`."""
        post, (parent, children) = self.queue, (self.position.parent, self.position.children)
        bodies = [] if own is None else [own]
        for child in children:
            letter = await post.receive(child, kind, partial(self._request_shapes, bodies))
            kind = letter.kind
            bodies.append(letter.body)
        reply = self._hub.merge(kind, bodies) if children else bodies[0]
        if parent is not None:
            post.send(parent, kind, reply)
            if kind == "pattern":
                self._sizes[reply["system"]] = (len(reply["keys"]), len(reply["rows"]))
            shapes = reply_shapes(kind, reply, self._sizes.get(reply.get("system", ""), (0, 0)))
            reply = (await post.receive(parent, kind, shapes)).body
        if children:
            replies = self._hub.spread(kind, bodies[0].get("system"), reply, len(bodies))
            for child, body in zip(children, replies[-len(children) :], strict=True):
                post.send(child, kind, body)
            reply = replies[0]
        post.end_round()
        return reply


class EquivalentSystem:
    def __init__(self, exchange: EquivalentExchange, name: str, layout: Layout) -> None:
        self._exchange, self._name, self._layout = exchange, name, layout
        self._claims = exchange.claims(layout.keys)
        self.boundary = np.flatnonzero(self._claims)
        self._pattern = Pattern(len(layout.keys), layout.row_start, layout.row_pairs, self.boundary)
        self.factor = Factor(self._pattern)
        self._lost_pivots = 0

    async def announce(self) -> None:
        await self._relay("pattern", pattern_body(self._pattern, self._layout.keys, self._claims))

    def refactor(self, gain: Gain) -> Floats:
        """Returns the blocks of the boundary equivalent."""
        self.factor.assemble(gain.jacobian, gain.weights, gain.diagonal)
        equivalent = self.factor.eliminate()
        self._lost_pivots = int(np.count_nonzero(self.factor.lost_pivots))
        return equivalent

    async def solve(
        self, vector: Floats, gain: Gain | None = None, sums: Sequence[float] = (), maxima: Sequence[float] = ()
    ) -> Solution:
        body: Body = {}
        if gain is not None:
            body["matrix"] = self.refactor(gain).ravel()
        reduced, energy = self.factor.reduce(vector)
        if self._exchange.position == _ALONE:
            values = self.factor.expand(reduced)
            return Solution(np.array(sums, float), np.array(maxima, float), values, energy, self._lost_pivots > 0)
        body["vector"] = reduced.ravel()
        body["sums"] = np.array([energy, self._lost_pivots, *sums], float)
        body["maxima"] = np.array(maxima, float)
        reply = await self._relay("solve", body)
        values = self.factor.expand(reply["vector"].reshape(-1, 2))
        totals = reply["sums"]
        return Solution(totals[2:], reply["maxima"], values, float(totals[0]), bool(totals[1]))

    async def variances(self, jacobian: Floats) -> Variances:
        reply = await self._relay("invert", {})
        inverse = self.factor.selected_inverse(reply.get("matrix", np.empty(0)).reshape(-1, 4))
        return Variances(*self.factor.variances(inverse, jacobian))

    async def null_space(self, structure: Structure, samples: int, seed: int) -> NullSpace:
        factor = ModularFactor(self._pattern)
        factor.assemble(structure.values, structure.lanes, structure.weights, structure.pinned.astype(np.int64))
        schur, zero_pivots = factor.eliminate()
        body = {"residues": schur.ravel().astype(np.uint32), "samples": samples, "seed": seed}
        reply = await self._relay("rank", body | {"sums": zero_pivots.astype(float)})
        dimensions = reply["sums"].astype(np.int64)
        if not dimensions.any():
            return NullSpace(dimensions, np.zeros((self._pattern.size, 2, samples), dtype=np.int64))
        on_boundary = reply["residues"].reshape(-1, 2, samples)
        return NullSpace(dimensions, factor.null_vectors(on_boundary, self._layout.keys, seed))

    async def largest(self, values: Floats) -> Floats:
        agreed = values.copy()
        agreed[self.boundary] = (await self._relay("largest", {"vector": values[self.boundary]}))["vector"]
        return agreed

    def sweep_from(self, point: Floats | None) -> bool:
        return True

    def dense(self, blocks: Floats) -> Floats:
        """A boundary equivalent as a full matrix."""
        size = len(self.boundary)
        lower = np.zeros((size, 2, size, 2))
        lower[self._pattern.schur_rows, :, self._pattern.schur_columns, :] = blocks.reshape(-1, 2, 2)
        matrix = np.tril(lower.reshape(2 * size, 2 * size))
        return matrix + np.tril(matrix, -1).T

    def singular_pairs(self) -> Bools:
        return self.factor.lost_pivots

    async def _relay(self, kind: str, body: Body) -> Body:
        body["system"] = self._name
        return await self._exchange.relay(kind, body)
