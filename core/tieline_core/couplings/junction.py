"""Where boundary equivalents are joined: add them up, eliminate what no one further out touches, pass the rest on.

A party with children keeps a junction for each least-squares problem. Its *contributors* are the party's own area, if
it has one, and then its children. The sum of their equivalents is a small system like an area's. Its interior is the
pairs whose claims add up to 0, and eliminating them leaves the equivalent of the whole subtree.

Each operation has a way up and a way down. `merge_*` makes one request of the contributors' requests, and `spread_*`
makes a reply for each contributor of the reply to that request. A junction knows no method and no grid.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.couplings.area_equivalent import pattern_request
from tieline_core.linalg.cholesky import Factor
from tieline_core.linalg.modular import PRIME, ModularFactor
from tieline_core.linalg.pattern import Pattern
from tieline_protocol.bodies.tree import (
    BoundarySize,
    InvertReply,
    LargestReply,
    LargestRequest,
    PatternRequest,
    RankReply,
    RankRequest,
    SolveReply,
    SolveRequest,
    SolveTotals,
)

_TRANSPOSED_BLOCK = [0, 2, 1, 3]
"""The order in which a block's four numbers make its transpose."""
_FEWEST_PAIRS_TO_ROUND = 200
"""On a smaller boundary, halving the bytes of a step is not worth its digits."""


@dataclass
class _Contributor:
    """Where one contributor's boundary sits in the junction."""

    pairs: Ints
    """The junction's place for each of its pairs."""
    unknowns: Ints
    """The same for each of its unknowns, which are two to a pair."""
    size: BoundarySize
    blocks: Ints
    """The junction's place for each of its blocks."""
    is_transposed: Bools
    """By block: whether the junction, which orders the pairs in its own way, stores the transpose."""
    matrix: Floats
    """The blocks of its last equivalent, as the junction stores them."""

    def reoriented(self, blocks: Floats) -> Floats:
        """Turn blocks as one side stores them into blocks as the other side does."""
        return np.where(self.is_transposed[:, None], blocks[:, _TRANSPOSED_BLOCK], blocks)


class Junction:
    """Joins the boundary equivalents of one system. It is set up from its contributors' `pattern` requests."""

    def __init__(self, requests: list[PatternRequest]) -> None:
        self._system = requests[0].system
        self._keys = np.unique(np.concatenate([request.keys for request in requests]))
        self._claims = np.zeros(len(self._keys), dtype=np.int64)
        pairs_of_each: list[Ints] = []
        blocks_of_each: list[Ints] = []
        for request in requests:
            pairs = np.asarray(np.searchsorted(self._keys, request.keys))
            self._claims[pairs] += request.claims
            pairs_of_each.append(pairs)
            blocks_of_each.append(np.column_stack([pairs[request.rows], np.repeat(pairs, request.counts)]))

        self._pattern = _pattern_of(np.concatenate(blocks_of_each), self._claims)
        self._contributors: list[_Contributor] = []
        for pairs, blocks in zip(pairs_of_each, blocks_of_each, strict=True):
            places, is_transposed = self._pattern.locate(blocks[:, 0], blocks[:, 1])
            unknowns = (2 * pairs[:, None] + np.arange(2)).ravel()
            size = BoundarySize(len(pairs), len(blocks))
            no_matrix = np.zeros((len(blocks), 4))
            self._contributors.append(_Contributor(pairs, unknowns, size, places, is_transposed, no_matrix))
        self._unknowns = np.concatenate([contributor.unknowns for contributor in self._contributors])
        """The junction's unknown for each number of the contributors' vectors, laid end to end."""

        self._factor = Factor(self._pattern)
        self._lost_pivots = 0
        self._modular_factor = ModularFactor(self._pattern)
        self._largest = np.zeros(len(self._keys))

    def size_of(self, contributor: int) -> BoundarySize:
        """Return the size of the boundary that the contributor with this number announced."""
        return self._contributors[contributor].size

    def merged_pattern(self) -> PatternRequest:
        """Return the pattern of the joined equivalent."""
        return pattern_request(self._system, self._pattern, self._keys, self._claims)

    def merge_solve(self, requests: list[SolveRequest]) -> SolveRequest:
        """Return the joined equivalent. It has a matrix only if some contributor has sent a new one."""
        matrix = None
        if any(request.matrix is not None for request in requests):
            matrix = self._refactor(requests).ravel()
        given = np.concatenate([request.vector for request in requests])
        # With nothing to add, bincount gives integers.
        vector = np.bincount(self._unknowns, given, 2 * len(self._keys)).astype(float, copy=False)
        reduced, energy = self._factor.reduce(vector.reshape(-1, 2))
        totals = SolveTotals.merged([request.totals for request in requests])
        totals.add_elimination(energy, self._lost_pivots)
        return SolveRequest(
            self._system, matrix, reduced.ravel(), totals, any(request.is_rough for request in requests)
        )

    def _refactor(self, requests: list[SolveRequest]) -> Floats:
        """Add up the contributors' latest matrices and eliminate. Returns the blocks of the joined equivalent."""
        self._factor.blocks[:] = 0.0
        for contributor, request in zip(self._contributors, requests, strict=True):
            if request.matrix is not None:
                contributor.matrix = contributor.reoriented(request.matrix.reshape(-1, 4))
            self._factor.blocks[contributor.blocks] += contributor.matrix
        blocks = self._factor.eliminate()
        self._lost_pivots = int(np.count_nonzero(self._factor.lost_pivots))
        return blocks

    def spread_solve(self, merged: SolveRequest, reply: SolveReply) -> list[SolveReply]:
        """Solve for the eliminated pairs, and return the solution at each contributor's boundary."""
        solution = self._factor.expand(reply.vector.reshape(-1, 2))
        # With an old factor the step is only near the right one, and the next gradient makes up for its rounding.
        # Only the root may round, since every copy of an unknown must take the same step.
        has_old_factor = merged.matrix is None
        is_root = not len(self._pattern.kept)
        if has_old_factor and is_root and len(solution) >= _FEWEST_PAIRS_TO_ROUND:
            solution = solution.astype(np.float32)
        unknowns = solution.ravel()
        return [SolveReply(unknowns[contributor.unknowns], reply.totals) for contributor in self._contributors]

    def spread_invert(self, reply: InvertReply) -> list[InvertReply]:
        """Extend the inverse to the eliminated pairs, and return its blocks at each contributor's pattern."""
        inverse = self._factor.selected_inverse(reply.matrix.reshape(-1, 4))
        replies = []
        for contributor in self._contributors:
            blocks = contributor.reoriented(inverse[contributor.blocks])
            replies.append(InvertReply(blocks.ravel()))
        return replies

    def merge_rank(self, requests: list[RankRequest]) -> RankRequest:
        """Return the joined equivalent modulo the prime, with the zero pivots of the whole subtree."""
        factor = self._modular_factor
        factor.blocks[:] = 0
        for contributor, request in zip(self._contributors, requests, strict=True):
            factor.blocks[contributor.blocks] += request.residues.reshape(-1, 2) % PRIME
        blocks, own_zero_pivots = factor.eliminate()
        zero_pivots = np.add.reduce([request.zero_pivots for request in requests])
        zero_pivots += own_zero_pivots
        first = requests[0]
        return RankRequest(self._system, blocks.ravel().astype(np.uint32), zero_pivots, first.samples, first.seed)

    def spread_rank(self, merged: RankRequest, reply: RankReply) -> list[RankReply]:
        """Extend the null vectors, if there are any, to the eliminated pairs, and return each contributor's part."""
        if reply.residues is None:
            return [reply] * len(self._contributors)
        on_kept = reply.residues.reshape(-1, 2, merged.samples)
        vectors = self._modular_factor.null_vectors(on_kept, self._keys, merged.seed).astype(np.uint32)
        return [RankReply(reply.dimensions, vectors[contributor.pairs].ravel()) for contributor in self._contributors]

    def merge_largest(self, requests: list[LargestRequest]) -> LargestRequest:
        """Return the subtree's largest value for each pair that is also held further out."""
        largest = self._largest
        largest[:] = -np.inf
        for contributor, request in zip(self._contributors, requests, strict=True):
            largest[contributor.pairs] = np.maximum(largest[contributor.pairs], request.vector)
        return LargestRequest(self._system, largest[self._pattern.kept])

    def spread_largest(self, reply: LargestReply) -> list[LargestReply]:
        """Return the largest values over all parties at each contributor's boundary."""
        self._largest[self._pattern.kept] = reply.vector
        return [LargestReply(self._largest[contributor.pairs]) for contributor in self._contributors]


def _pattern_of(blocks: Ints, claims: Ints) -> Pattern:
    """Return the pattern of a matrix with blocks at these (row, column) pairs. The claimed pairs are kept."""
    off_diagonal = blocks[blocks[:, 0] != blocks[:, 1]]
    # A row of H that touches two pairs puts a block between them in HᵀH.
    row_start = np.arange(len(off_diagonal) + 1) * 2
    return Pattern(len(claims), row_start, off_diagonal.ravel(), np.flatnonzero(claims))
