"""The exact coupling: boundary equivalents go up a tree of parties, and boundary values come down.

Each area forms its equivalent (`area_equivalent`). Each party with children joins those of its subtree (`junction`).
This is block elimination of the central system, so the answer is the central one up to rounding.

With a coordinator the tree is a star whose root has no grid. With one area it is a single node, and this is
the centralised estimator.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.couplings.area_equivalent import AreaEquivalent, pattern_request
from tieline_core.couplings.interface import (
    Direct,
    Gain,
    Layout,
    LinearSystem,
    NullSpace,
    Solution,
    Structure,
    Totals,
    Variances,
)
from tieline_core.couplings.message_queue import MessageQueue
from tieline_core.couplings.neighbourhood import Neighbourhood
from tieline_core.couplings.tree_rounds import TreeRounds
from tieline_core.grid.configuration import Sharing
from tieline_core.linalg.modular import ModularFactor
from tieline_protocol.bodies.direct import Down, State, Up
from tieline_protocol.bodies.overflow import STAND_IN
from tieline_protocol.bodies.tree import (
    Gather,
    InvertRequest,
    LargestRequest,
    RankRequest,
    SolveRequest,
    SolveTotals,
    Total,
)
from tieline_protocol.capabilities import ALL_CAPABILITIES

_SHARE_WORTH_UPDATES = 0.15
"""Of an area's readings. A matrix with fewer numbers is quicker to send whole than to shorten."""


@dataclass(frozen=True)
class Position:
    """A party's place in the tree. The root has no parent."""

    parent: str | None = None
    children: tuple[str, ...] = ()


class EquivalentExchange:
    """The `Exchange` of the `coordinator` and `tree` couplings. The other couplings differ from it only in `system`."""

    def __init__(self, queue: MessageQueue, position: Position, sharing: Sharing) -> None:
        self.queue = queue
        self.position = position
        self.sharing = sharing
        self.convergence: list[list[float]] = []
        self.neighbours: list[str] = np.unique(sharing.partner).tolist()
        self.capabilities = ALL_CAPABILITIES
        self._tree = TreeRounds(queue, position.parent, position.children)

    def enter(self, stage: str) -> None:
        """Name the stage that the coming rounds count towards."""
        self.queue.stage = stage

    async def system(self, name: str, layout: Layout) -> LinearSystem:
        """Set up a least-squares problem that is solved on the tree."""
        return await self._system_on_tree(name, layout)

    async def _system_on_tree(self, name: str, layout: Layout) -> EquivalentSystem:
        """Tell the tree the pattern of this area's equivalent, which takes one round."""
        area = AreaEquivalent(layout, self.sharing)
        await self._tree.ask(pattern_request(name, area.pattern, area.keys, area.claims))
        return EquivalentSystem(self._tree, name, area)

    async def total(self, sums: Sequence[float] | Floats = (), maxima: Sequence[float] | Floats = ()) -> Totals:
        """Add up `sums` over all areas, and take the largest of `maxima`, place by place."""
        reply = await self._tree.ask(Total(_capped(sums), _capped(maxima)))
        return Totals(reply.sums, reply.maxima)

    async def gather(self, numbers: Ints) -> Ints:
        """Return every area's numbers, joined in one order."""
        reply = await self._tree.ask(Gather(numbers.astype(np.int64)))
        return reply.numbers

    async def swap_states(self, vector: Floats, matrix: Floats | None = None) -> list[State]:
        """Tell every neighbour a vector and perhaps a matrix, and return theirs in the order of `neighbours`."""
        own = State(vector, None if matrix is None else matrix.ravel())
        outgoing = dict.fromkeys(self.neighbours, own)
        return list((await self.swap(outgoing, State, dict.fromkeys(self.neighbours, len(vector)))).values())

    async def swap(
        self, outgoing: Mapping[str, Direct], record: type[Direct], lengths: Mapping[str, int]
    ) -> dict[str, Direct]:
        """Send these parties their bodies, and return one of the given length from each party in `lengths`."""
        for recipient, body in outgoing.items():
            self.queue.send_direct(recipient, body)
        incoming = {}
        for sender, length in lengths.items():
            incoming[sender] = await self.queue.receive_direct(sender, record, length)
        self.queue.end_round()
        return incoming

    @property
    def linked(self) -> list[str]:
        """The neighbours, and this party's parent and children on the tree."""
        parents = [] if self.position.parent is None else [self.position.parent]
        return sorted({*self.neighbours, *parents, *self.position.children})

    def with_sharing(self, sharing: Sharing) -> EquivalentExchange:
        """Return an exact exchange among the same parties, in which only these unknowns are shared."""
        return EquivalentExchange(self.queue, self.position, sharing)

    def alone(self) -> EquivalentExchange:
        """Return an exchange for what this party solves by itself. It sends nothing, and counts no round."""
        return EquivalentExchange(MessageQueue(self.queue.name), Position(), Sharing.of())

    def neighbourhood(self, keys: Ints) -> Neighbourhood:
        """Return the means to add values up, between neighbours, at the pairs with these keys."""
        return Neighbourhood(self.queue, self.sharing, keys)

    @property
    def is_root(self) -> bool:
        """Whether this party is the root of the tree."""
        return self.position.parent is None

    async def report_up(self, vector: Floats) -> Floats:
        """Return the sum of the vector over this party's subtree, and pass it on to the parent."""
        for child in self.position.children:
            report = await self.queue.receive_direct(child, Up, len(vector))
            vector = vector + report.vector
        if self.position.parent is not None:
            self.queue.send_direct(self.position.parent, Up(vector))
        self.queue.end_round()
        return vector

    async def hand_down(self, vector: Floats) -> Floats:
        """Return the root's vector, and pass it on to the children."""
        if self.position.parent is not None:
            handed = await self.queue.receive_direct(self.position.parent, Down, len(vector))
            vector = handed.vector
        for child in self.position.children:
            self.queue.send_direct(child, Down(vector))
        # With the report that follows, it makes one round trip.
        self.queue.end_half_round()
        return vector

    async def serve(self) -> None:
        """Be the coordinator, for as long as the areas ask. It never returns, so the driver abandons it."""
        while True:
            await self._tree.answer()


class EquivalentSystem:
    """A `LinearSystem` that is solved exactly, in one round on the tree for each call."""

    def __init__(self, tree: TreeRounds, name: str, area: AreaEquivalent) -> None:
        self._tree = tree
        self._name = name
        self.area = area
        self._accepts_updates = False

    async def solve(
        self, vector: Floats, gain: Gain | None = None, sums: Sequence[float] = (), maxima: Sequence[float] = ()
    ) -> Solution:
        """Send this area's equivalent up the tree, and find its interior from the boundary values that come back."""
        area = self.area
        matrix = None if gain is None else area.form(gain).ravel()
        reduced, energy = area.factor.reduce(vector)
        if self._tree.is_alone:
            values = area.factor.expand(reduced)
            return Solution(np.array(sums, float), np.array(maxima, float), values, energy, area.lost_pivots > 0)
        own_totals = SolveTotals.of(energy, area.lost_pivots, sums, maxima)
        reply = await self._tree.ask(
            SolveRequest(self._name, matrix, reduced.ravel(), own_totals, self._accepts_updates)
        )
        values = area.factor.expand(reply.vector.reshape(-1, 2))
        return solution_with(values, reply.totals)

    async def variances(self, jacobian: Floats) -> Variances:
        """Return the diagonals of G⁻¹ and HG⁻¹Hᵀ for the gain last solved with."""
        reply = await self._tree.ask(InvertRequest(self._name, self._accepts_updates))
        return self.area.variances(reply.matrix.reshape(-1, 4), jacobian, exact=True)

    async def null_space(self, structure: Structure, samples: int, seed: int) -> NullSpace:
        """Return the null space of all areas' rows, by the same elimination as a solve but modulo a prime."""
        pattern = self.area.pattern
        factor = ModularFactor(pattern)
        factor.assemble(structure.values, structure.lanes, structure.weights, structure.pinned.astype(np.int64))
        blocks, zero_pivots = factor.eliminate()
        residues = blocks.ravel().astype(np.uint32)
        reply = await self._tree.ask(RankRequest(self._name, residues, zero_pivots.astype(float), samples, seed))
        dimensions = reply.dimensions.astype(np.int64)
        if reply.residues is None:
            return NullSpace(dimensions, np.zeros((pattern.size, 2, samples), dtype=np.int64))
        on_boundary = reply.residues.reshape(-1, 2, samples)
        return NullSpace(dimensions, factor.null_vectors(on_boundary, self.area.keys, seed))

    async def largest(self, values: Floats) -> Floats:
        """Take one value for each pair, and return for each the largest that any area gives it."""
        boundary = self.area.boundary
        reply = await self._tree.ask(LargestRequest(self._name, values[boundary]))
        agreed = values.copy()
        agreed[boundary] = reply.vector
        return agreed

    def accept_updates(self, accepts: bool) -> None:
        """Let large boundary matrices travel as approximate updates, or no longer."""
        pattern = self.area.pattern
        self._accepts_updates = accepts and 4 * len(pattern.schur_rows) > _SHARE_WORTH_UPDATES * len(pattern.row_start)

    def sweep_from(self, point: Floats | None) -> bool:
        """Return True: this coupling has no sweeps, and every solve is exact."""
        return True

    def singular_pairs(self) -> Bools:
        """Return, for each pair, whether this area's elimination met a zero pivot there."""
        return self.area.factor.lost_pivots


def solution_with(values: Floats, totals: SolveTotals) -> Solution:
    """Put an area's part of a solution together with the totals over all areas."""
    return Solution(totals.method_sums, totals.maxima, values, totals.energy, singular=totals.lost_pivots != 0)


def _capped(numbers: Sequence[float] | Floats) -> Floats:
    """Return the numbers as an array, with the stand-in for any that is larger or is not a number.

    A total that has overflowed must still be heard, and it is for the method to judge it.
    """
    return np.fmin(np.array(numbers, float), STAND_IN)
