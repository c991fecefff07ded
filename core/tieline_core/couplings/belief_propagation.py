"""Sun, Fu and Zhang's Algorithm 1: Gaussian belief propagation between neighbouring areas.

In each sweep every area tells each neighbour what it, and all that it has heard from the others, says of the
unknowns that the two share. To do so it adds the others' messages to its own boundary equivalent, and eliminates the
unknowns that this neighbour does not hold. After the last sweep it adds all the messages, and solves.

On an area graph without cycles, as many sweeps as the diameter give the exact answer. Messages are in information
form, a matrix and a right-hand side, so they exist even where an area alone has no estimate.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, positions
from tieline_core.couplings.boundary_equivalents import EquivalentExchange, EquivalentSystem, Position, solution_with
from tieline_core.couplings.interface import Gain, Layout, LinearSystem, NullSpace, Solution, Structure, Variances
from tieline_core.couplings.message_queue import MessageQueue
from tieline_core.grid.configuration import Sharing
from tieline_protocol.bodies.direct import Belief, Reach
from tieline_protocol.bodies.tree import SolveTotals

_RELATIVE_ANCHOR = 1e-9
"""As a share of the diagonal. With too few sweeps it holds, where it is, an angle that no message has fixed."""
_ABSOLUTE_ANCHOR = 1e-6
"""Does the same for an unknown whose diagonal is 0."""
_RELATIVE_TRACE = 4e-16
"""As a share of the diagonal. It is at the level of rounding, so it changes only a matrix that is singular."""
_ABSOLUTE_TRACE = 1e-12
"""Does the same for an unknown whose diagonal is 0."""


class _Information(NamedTuple):
    """What is known of some unknowns x, as the dense equations matrix·x = vector."""

    matrix: Floats
    vector: Floats


class BeliefExchange(EquivalentExchange):
    """The `Exchange` of `tree` with sweeps. Sums over all areas, and solves from scratch, still ride the tree."""

    def __init__(self, queue: MessageQueue, position: Position, sharing: Sharing, sweeps: int) -> None:
        super().__init__(queue, position, sharing)
        self.sweeps = sweeps

    async def system(self, name: str, layout: Layout) -> LinearSystem:
        """Set up a least-squares problem that can be solved by sweeps."""
        on_tree = await self._system_on_tree(name, layout)
        boundary_keys = layout.keys[on_tree.area.boundary]
        shared = {neighbour: self._unknowns_shared_with(neighbour, boundary_keys) for neighbour in self.neighbours}
        return BeliefSystem(self, on_tree, shared, await self._sweeps_are_enough())

    def _unknowns_shared_with(self, neighbour: str, boundary_keys: Ints) -> Ints:
        """Return the places, among the boundary unknowns, of those that the neighbour holds too, by rising key."""
        keys = np.unique(self.sharing.key[self.sharing.partner == neighbour])
        pairs = positions(keys, boundary_keys)
        return (2 * pairs[pairs >= 0, None] + np.arange(2)).ravel()

    async def _sweeps_are_enough(self) -> bool:
        """Run the sweeps without numbers, to find whether every area comes to hear from all the others."""
        heard = dict.fromkeys(self.neighbours, Reach(is_complete=False))
        for _ in range(self.sweeps):
            outgoing = {}
            for recipient in self.neighbours:
                others = [reach.is_complete for sender, reach in heard.items() if sender != recipient]
                outgoing[recipient] = Reach(is_complete=all(others))
            heard = await self.swap(outgoing, Reach, dict.fromkeys(self.neighbours, 0))
        falls_short = not all(reach.is_complete for reach in heard.values())
        (any_falls_short,) = (await self.total(maxima=[falls_short])).maxima
        return not any_falls_short


class BeliefSystem:
    """A `LinearSystem` that is solved by sweeps after `sweep_from` has given it a point, and on the tree otherwise.

    `shared` has, for each neighbour, the places of the boundary unknowns that it holds too.
    """

    def __init__(
        self, exchange: BeliefExchange, on_tree: EquivalentSystem, shared: dict[str, Ints], is_exact: bool
    ) -> None:
        self._exchange = exchange
        self._on_tree = on_tree
        self._area = on_tree.area
        self._shared = shared
        self._is_exact = is_exact
        self._point: Floats | None = None
        self._equivalent: Floats = np.empty((0, 0))
        """The matrix of this area's own boundary equivalent, dense."""
        self._joined_matrix: Floats = np.empty((0, 0))
        """The same with all the messages of the last solve added."""

    def accept_updates(self, accepts: bool) -> None:
        """Do nothing, since the sweeps send their matrices whole."""

    def sweep_from(self, point: Floats | None) -> bool:
        """Solve by sweeps about this point until called with None. Returns whether the solves will be exact."""
        self._point = point
        return point is None or self._is_exact

    async def solve(
        self, vector: Floats, gain: Gain | None = None, sums: Sequence[float] = (), maxima: Sequence[float] = ()
    ) -> Solution:
        """Find the boundary values by sweeps, or on the tree if there is no point, and the interior from them."""
        if self._point is None:
            return await self._on_tree.solve(vector, gain, sums, maxima)
        area = self._area
        if gain is not None:
            self._equivalent = area.form_dense(gain)
            if not self._is_exact:
                self._equivalent += np.diag(_RELATIVE_ANCHOR * np.abs(np.diag(self._equivalent)) + _ABSOLUTE_ANCHOR)
        own = _Information(self._equivalent, area.factor.reduce(vector).vector.ravel())
        joined = await self._sweep(own, self._point[area.boundary].ravel())
        self._joined_matrix = joined.matrix
        values = area.factor.expand(_solve_dense(joined.matrix, joined.vector).reshape(-1, 2))

        own_totals = SolveTotals.of(float(np.vdot(vector, values)), area.lost_pivots, sums, maxima)
        totals = await self._exchange.total(own_totals.sums, own_totals.maxima)
        return solution_with(values, SolveTotals(totals.sums, totals.maxima))

    async def variances(self, jacobian: Floats) -> Variances:
        """Return the variances of the last solve. After sweeps they take no round, and are exact if the sweeps are."""
        if self._point is None:
            return await self._on_tree.variances(jacobian)
        inverse = _solve_dense(self._joined_matrix, np.eye(2 * len(self._area.boundary)))
        return self._area.variances(self._area.blocks_of(inverse), jacobian, self._is_exact)

    async def null_space(self, structure: Structure, samples: int, seed: int) -> NullSpace:
        """Return the null space of all areas' rows, which is found on the tree."""
        return await self._on_tree.null_space(structure, samples, seed)

    async def largest(self, values: Floats) -> Floats:
        """Return for each pair the largest value that any area gives it, which is found on the tree."""
        return await self._on_tree.largest(values)

    def singular_pairs(self) -> Bools:
        """Return, for each pair, whether this area's elimination met a zero pivot there."""
        return self._on_tree.singular_pairs()

    async def _sweep(self, own: _Information, point: Floats) -> _Information:
        """Run the sweeps, and return our own information with all that the last one brought.

        `point` is where this area has linearised its boundary unknowns.
        """
        lengths = {neighbour: len(unknowns) for neighbour, unknowns in self._shared.items()}
        heard: dict[str, _Information] = {}
        for _ in range(self._exchange.sweeps):
            outgoing = {}
            for neighbour, unknowns in self._shared.items():
                # A neighbour is not told what it said itself, which would then count twice.
                information = _marginal(self._joined(own, heard, without=neighbour), unknowns)
                # Where the sweeps fall short, neighbours' copies of an unknown differ, so each names its own.
                named_point = None if self._is_exact else point[unknowns]
                outgoing[neighbour] = _as_belief(information, named_point)
            incoming = await self._exchange.swap(outgoing, Belief, lengths)
            for neighbour, belief in incoming.items():
                heard[neighbour] = _as_information(belief, point[self._shared[neighbour]])
        return self._joined(own, heard)

    def _joined(self, own: _Information, heard: dict[str, _Information], without: str | None = None) -> _Information:
        """Return our own information plus that of every neighbour but the one named."""
        matrix = own.matrix.copy()
        vector = own.vector.copy()
        for neighbour, theirs in heard.items():
            if neighbour != without:
                unknowns = self._shared[neighbour]
                matrix[np.ix_(unknowns, unknowns)] += theirs.matrix
                vector[unknowns] += theirs.vector
        return _Information(matrix, vector)


def _marginal(information: _Information, kept: Ints) -> _Information:
    """Eliminate all unknowns but the kept ones, and return the Schur complement on those."""
    matrix, vector = information
    rest = np.setdiff1d(np.arange(len(vector)), kept)
    coupling = matrix[np.ix_(rest, kept)]
    carried = _solve_dense(matrix[np.ix_(rest, rest)], coupling).T
    return _Information(matrix[np.ix_(kept, kept)] - carried @ coupling, vector[kept] - carried @ vector[rest])


def _as_belief(information: _Information, point: Floats | None) -> Belief:
    lower_triangle = information.matrix[np.tril_indices(len(information.vector))]
    return Belief(lower_triangle, information.vector, point)


def _as_information(belief: Belief, own_point: Floats) -> _Information:
    """Unpack a neighbour's belief, as information about a step from our own point rather than from its point."""
    size = len(own_point)
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = belief.matrix
    matrix += np.tril(matrix, -1).T
    if belief.point is None:
        return _Information(matrix, belief.vector)
    return _Information(matrix, belief.vector + matrix @ (belief.point - own_point))


def _solve_dense(matrix: Floats, right: Floats) -> Floats:
    """Solve matrix·x = right. An early sweep's matrix can be singular, which a trace on its diagonal settles."""
    trace = _RELATIVE_TRACE * np.abs(np.diag(matrix)) + _ABSOLUTE_TRACE
    try:
        return np.linalg.solve(matrix + np.diag(trace), right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, right)[0]
