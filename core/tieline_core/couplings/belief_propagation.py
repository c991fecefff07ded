"""Sun, Fu and Zhang's Algorithm 1: Gaussian belief propagation between neighbouring areas.

In each sweep every area tells each neighbour what it, and all that it has heard from the others, says of the
unknowns that the two share. On an area graph without cycles, as many sweeps as the diameter give the exact answer.
Messages are in information form, so they exist even where an area alone has no estimate.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.couplings.boundary_equivalents import EquivalentExchange, EquivalentSystem, Position
from tieline_core.couplings.interface import Gain, Layout, LinearSystem, Solution, Variances
from tieline_core.couplings.message_queue import Body, MessageQueue, Shapes
from tieline_core.grid.configuration import Sharing

_ANCHOR = 1e-9
"""Relative to the diagonal. With too few sweeps it holds, where it is, an angle that no message has fixed."""
Belief = tuple[Floats, Floats]
"""A matrix and a vector on the boundary."""


class BeliefExchange(EquivalentExchange):
    """Sums over all areas, and solves from scratch, ride the tree."""

    def __init__(self, post: MessageQueue, position: Position, sharing: Sharing, sweeps: int) -> None:
        super().__init__(post, position, sharing)
        self.sweeps = sweeps

    async def system(self, name: str, layout: Layout) -> LinearSystem:
        system = BeliefSystem(self, name, layout)
        await system.announce()
        return system


class BeliefSystem(EquivalentSystem):
    _exchange: BeliefExchange
    _point: Floats | None = None

    async def announce(self) -> None:
        await super().announce()
        exchange, keys = self._exchange, self._layout.keys[self.boundary]
        self._shared: dict[str, Ints] = {}
        for partner in exchange.neighbours:
            places = positions(np.unique(exchange.sharing.key[exchange.sharing.partner == partner]), keys)
            self._shared[partner] = (2 * places[places >= 0, None] + np.arange(2)).ravel()
        complete = dict.fromkeys(self._shared, False)
        for _ in range(exchange.sweeps):
            told = {to: {"count": int(all(c for n, c in complete.items() if n != to))} for to in complete}
            heard = await exchange.swap("reach", told, {name: {"count": ("count", None)} for name in told})
            complete = {name: bool(body["count"]) for name, body in heard.items()}
        self._is_exact = not (await exchange.total(maxima=[not all(complete.values())])).maxima[0]

    def sweep_from(self, point: Floats | None) -> bool:
        self._point = point
        return point is None or self._is_exact

    async def solve(
        self, vector: Floats, gain: Gain | None = None, sums: Sequence[float] = (), maxima: Sequence[float] = ()
    ) -> Solution:
        if self._point is None:
            return await super().solve(vector, gain, sums, maxima)
        if gain is not None:
            self._equivalent = self.dense(self.refactor(gain))
            if not self._is_exact:
                self._equivalent += np.diag(_ANCHOR * np.abs(np.diag(self._equivalent)) + 1e-6)
        # Where the sweeps fall short, neighbours' copies of an unknown differ, so each names its own.
        point = self._point[self.boundary].ravel() * (not self._is_exact)
        own, heard = (self._equivalent, self.factor.reduce(vector)[0].ravel()), dict[str, Belief]()
        for _ in range(self._exchange.sweeps):
            told = {name: self._message(name, self._joined(own, heard, name), point) for name in self._shared}
            bodies = await self._exchange.swap("belief", told, {name: self._shapes(name) for name in told})
            heard = {name: self._read(body, point[self._shared[name]]) for name, body in bodies.items()}
        self._belief, joined = self._joined(own, heard, "")
        values = self.factor.expand(_solved(self._belief, joined).reshape(-1, 2))
        totals = await self._exchange.total([float(np.vdot(vector, values)), self._lost_pivots, *sums], maxima)
        return Solution(totals.sums[2:], totals.maxima, values, float(totals.sums[0]), bool(totals.sums[1]))

    async def variances(self, jacobian: Floats) -> Variances:
        if self._point is None:
            return await super().variances(jacobian)
        size, pattern = len(self.boundary), self._pattern
        inverse = _solved(self._belief, np.eye(2 * size)).reshape(size, 2, size, 2)
        blocks = inverse[pattern.schur_rows, :, pattern.schur_columns, :].reshape(-1, 4)
        return Variances(*self.factor.variances(self.factor.selected_inverse(blocks), jacobian), self._is_exact)

    def _joined(self, own: Belief, heard: dict[str, Belief], but: str) -> Belief:
        matrix, vector = own[0].copy(), own[1].copy()
        for name, (their_matrix, their_vector) in heard.items():
            if name != but:
                matrix[np.ix_(self._shared[name], self._shared[name])] += their_matrix
                vector[self._shared[name]] += their_vector
        return matrix, vector

    def _message(self, recipient: str, belief: Belief, point: Floats) -> Body:
        (matrix, vector), kept = belief, self._shared[recipient]
        rest = np.setdiff1d(np.arange(len(vector)), kept)
        carried = _solved(matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, kept)]).T
        reduced = matrix[np.ix_(kept, kept)] - carried @ matrix[np.ix_(rest, kept)]
        body = {"matrix": reduced[np.tril_indices(len(kept))], "vector": vector[kept] - carried @ vector[rest]}
        return body if self._is_exact else body | {"point": point[kept]}

    def _shapes(self, sender: str) -> Shapes:
        size = len(self._shared[sender])
        return {"matrix": ("f", size * (size + 1) // 2), "vector": ("f", size), "point?": ("f", size)}

    @staticmethod
    def _read(body: Body, point: Floats) -> Belief:
        matrix = np.zeros((len(point), len(point)))
        matrix[np.tril_indices(len(point))] = body["matrix"]
        matrix += np.tril(matrix, -1).T
        return matrix, body["vector"] + matrix @ (body.get("point", point) - point)


def _solved(matrix: Floats, right: Floats) -> Floats:
    """An early sweep's matrix can be singular. A trace on its diagonal, at the level of rounding, settles that."""
    try:
        return np.linalg.solve(matrix + np.diag(4e-16 * np.abs(np.diag(matrix)) + 1e-12), right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, right)[0]
