"""Where an area forms its boundary equivalent.

The area's unknowns are interior (i), which no other area touches, or on the boundary (b). Eliminating the interior
from its share of G·x = b leaves the Schur complement and a reduced right-hand side:

    S = G_bb − G_bi·G_ii⁻¹·G_ib          s = b_b − G_bi·G_ii⁻¹·b_i

These say all that the area's readings say of its boundary. The couplings differ only in how they find the boundary
values from every area's S and s. The interior then follows by back-substitution. Nothing here sends a message.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.couplings.interface import Gain, Layout, Variances
from tieline_core.grid.configuration import Sharing
from tieline_core.linalg.cholesky import Factor
from tieline_core.linalg.pattern import Pattern
from tieline_protocol.bodies.tree import PatternRequest

_MOST_UPDATED_ROWS = 100
"""Each row's update costs about a two-hundredth of a new factor."""


class AreaEquivalent:
    """One area's elimination of its interior, for one least-squares problem.

    `factor.reduce` gives the reduced right-hand side, and `factor.expand` the whole solution from the boundary's.
    """

    def __init__(self, layout: Layout, sharing: Sharing) -> None:
        self.keys = layout.keys
        self.claims = _claims(sharing, layout.keys)
        self.boundary = np.flatnonzero(self.claims)
        """The places, among the area's pairs, of those that it shares."""
        self.pattern = Pattern(len(layout.keys), layout.row_start, layout.row_pairs, self.boundary)
        self.factor = Factor(self.pattern)
        self.lost_pivots = 0
        """At how many pairs the last elimination lost a pivot to rounding."""

    def form(self, gain: Gain) -> Floats:
        """Assemble the area's gain matrix and eliminate its interior. Returns the blocks of the equivalent."""
        if gain.earlier_weights is not None:
            rows = np.flatnonzero(gain.weights != gain.earlier_weights)
            if len(rows) <= _MOST_UPDATED_ROWS:
                updated = self.factor.update(gain.jacobian, rows, gain.weights[rows] - gain.earlier_weights[rows])
                if updated is not None:
                    return updated
        self.factor.assemble(gain.jacobian, gain.weights, gain.diagonal)
        blocks = self.factor.eliminate()
        self.lost_pivots = int(np.count_nonzero(self.factor.lost_pivots))
        return blocks

    def form_dense(self, gain: Gain) -> Floats:
        """Do as `form` does, but return the equivalent as a full symmetric matrix."""
        blocks = self.form(gain)
        size = len(self.boundary)
        by_pair = np.zeros((size, 2, size, 2))
        by_pair[self.pattern.schur_rows, :, self.pattern.schur_columns, :] = blocks.reshape(-1, 2, 2)
        lower = np.tril(by_pair.reshape(2 * size, 2 * size))
        return lower + np.tril(lower, -1).T

    def blocks_of(self, matrix: Floats) -> Floats:
        """Return the blocks that a full matrix on the boundary has at the equivalent's pattern."""
        size = len(self.boundary)
        by_pair = matrix.reshape(size, 2, size, 2)
        return by_pair[self.pattern.schur_rows, :, self.pattern.schur_columns, :].reshape(-1, 4)

    def variances(self, boundary_inverse: Floats, jacobian: Floats, exact: bool) -> Variances:
        """Return the area's variances, given the blocks of the whole system's G⁻¹ at the equivalent's pattern."""
        inverse = self.factor.selected_inverse(boundary_inverse)
        of_pairs, of_rows = self.factor.variances(inverse, jacobian)
        return Variances(of_pairs, of_rows, exact, inverse[self.pattern.start[self.pattern.column], 2])


def pattern_request(system: str, pattern: Pattern, keys: Ints, claims: Ints) -> PatternRequest:
    """Describe the equivalent that an elimination with this pattern leaves. `keys` and `claims` are by pair."""
    kept = pattern.kept
    row_type = np.uint16 if len(kept) <= np.iinfo(np.uint16).max else np.uint32
    return PatternRequest(
        system=system,
        keys=keys[kept],
        claims=claims[kept].astype(np.int32),
        rows=pattern.schur_rows.astype(row_type),
        counts=np.bincount(pattern.schur_columns, minlength=len(kept)).astype(np.uint32),
    )


def _claims(sharing: Sharing, keys: Ints) -> Ints:
    """Return, by pair, -1 where it is borrowed and the number of its borrowers where it is owned.

    So a group of areas whose claims add up to 0 has the pair to itself, and may eliminate it.
    """
    pairs = positions(sharing.key, keys) if len(sharing) else sharing.key
    signs = np.where(sharing.borrowed, -1, 1)
    is_among_keys = pairs >= 0
    return np.bincount(pairs[is_among_keys], signs[is_among_keys], len(keys)).astype(np.int64)
