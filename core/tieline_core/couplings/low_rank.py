"""Sending only what matters of a change in a large boundary matrix.

When a few readings drop out, a party's equivalent S changes by a matrix of low rank, and most of that is of no
account beside all that is known of the boundary. Both ends of a link keep the matrix that was last agreed. The sender
finds the eigenvectors of the change against the boundary's whole gain matrix, and sends those whose eigenvalue is
above a tolerance. So no variance is off by more than that share, and what is left out is sent once it has added up.

The way down carries the *external* equivalent E, which is what all other parties know of this boundary. The child
adds its own exact S, and inverts the sum. A reading that is critical then stays so, which it would not under an
approximate inverse.

A solve with such matrices only steers the iteration, whose right-hand side is exact. So the optimum is the same.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.linalg.pattern import FEWEST_TO_FILL
from tieline_protocol.bodies.tree import BoundarySize, Update

_TOLERANCE = 0.008
"""Of an eigenvalue. A variance hears of several areas' changes, and its root must stay within 2% of exact."""
_MOST_ROUNDING = 1e-3
"""The vectors go in single precision if that changes no eigenvalue by more."""
_MOST_UPDATES = 2000
"""Each end adds up the updates with its own rounding, so after so many the whole matrix is sent again."""


def takes_updates(size: BoundarySize) -> bool:
    """Whether a boundary is large enough, and its pattern is the whole lower triangle."""
    return size.pairs >= FEWEST_TO_FILL and size.blocks == size.pairs * (size.pairs + 1) // 2


class LinkMatrices:
    """What both ends of one link hold of one system. Matrices come and go as flat blocks, as on the wire."""

    def __init__(self, size: BoundarySize) -> None:
        self._pairs = size.pairs
        columns, rows = np.triu_indices(size.pairs)
        places = np.arange(4 * size.pairs**2).reshape(size.pairs, 2, size.pairs, 2)
        self._in_matrix = places[rows, :, columns, :].ravel()
        """For each number of the blocks: its place in the flat matrix."""
        lower = np.zeros((2 * size.pairs, 2 * size.pairs), dtype=np.int64)
        lower.flat[self._in_matrix] = np.arange(len(self._in_matrix))
        self._in_blocks = np.tril(lower) + np.tril(lower, -1).T
        """The reverse. A number above the diagonal has the place of its mirror image."""
        self._agreed: Floats = np.empty(0)
        """The child's equivalent, as the parent has it."""
        self._own: Floats = np.empty(0)
        """At the child: the same as it really is."""
        self._whole_inverse: tuple[Floats, Floats] | None = None
        """The last inverse that was sent whole, and the equivalent that it was made with."""
        self._external: Floats | None = None
        self._update_count = 0

    def note_equivalent(self, blocks: Floats) -> None:
        """Note at either end that the equivalent was sent whole."""
        self._agreed = self._own = blocks.copy()
        self._update_count = 0

    def note_inverse(self, blocks: Floats) -> None:
        """Note at either end that the inverse was sent whole."""
        self._whole_inverse = (blocks, self._agreed)
        self._external = None

    def equivalent_as_update(self, blocks: Floats) -> Update | None:
        """At the child: the update that leads to this equivalent, or None if it must be sent whole."""
        external = self._held_external()
        if external is None or self._update_count >= _MOST_UPDATES:
            return None
        own = self._dense(blocks)
        update = _significant(own - self._dense(self._agreed), own + external)
        if update is not None:
            self._own = blocks.copy()
            if len(update.vectors):
                self.equivalent_after(update)
        return update

    def equivalent_after(self, update: Update) -> Floats:
        """The equivalent as the parent has it once this update is added."""
        self._agreed = self._agreed + self._blocks(self._expanded(update))
        self._update_count += 1
        return self._agreed

    def inverse_as_update(self, blocks: Floats) -> Update | None:
        """At the parent: the update that leads the child to this inverse, or None if it must be sent whole."""
        external = self._held_external()
        gain = _inverse(self._dense(blocks))
        if external is None or gain is None:
            return None
        update = _significant(gain - self._dense(self._agreed) - external, gain)
        if update is not None:
            self._external = external + self._expanded(update)
        return update

    def inverse_after(self, update: Update) -> Floats:
        """At the child: the inverse at its boundary. It is not a number if the matrices do not hold together."""
        external = self._held_external()
        inverse = None
        if external is not None:
            self._external = external + self._expanded(update)
            inverse = _inverse(self._external + self._dense(self._own))
        return np.full(len(self._own), np.nan) if inverse is None else self._blocks(inverse)

    def _held_external(self) -> Floats | None:
        if self._whole_inverse is not None:
            inverse, equivalent = self._whole_inverse
            gain = _inverse(self._dense(inverse))
            self._external = None if gain is None else gain - self._dense(equivalent)
            self._whole_inverse = None
        return self._external

    def _expanded(self, update: Update) -> Floats:
        vectors = update.vectors.reshape(-1, 2 * self._pairs).astype(float)
        signs = np.where(np.arange(len(vectors)) < update.rising, 1.0, -1.0)
        return (vectors.T * signs) @ vectors

    def _dense(self, blocks: Floats) -> Floats:
        return blocks[self._in_blocks]

    def _blocks(self, matrix: Floats) -> Floats:
        return matrix.ravel()[self._in_matrix]


def _whitening(matrix: Floats) -> tuple[Floats, Floats] | None:
    """The Cholesky factor of a matrix and the factor's inverse, or None if the matrix is not definite."""
    try:
        factor = np.linalg.cholesky(matrix)
        return factor, np.linalg.inv(factor)
    except np.linalg.LinAlgError:
        return None


def _inverse(matrix: Floats) -> Floats | None:
    factors = _whitening(matrix)
    return None if factors is None else factors[1].T @ factors[1]


def _significant(change: Floats, gain: Floats) -> Update | None:
    """The part of a change that matters beside the gain matrix, or None if that is no shorter than the whole."""
    factors = _whitening(gain)
    if factors is None or not np.isfinite(change).all():
        return None
    factor, inverse = factors
    relative = inverse @ change @ inverse.T
    if np.linalg.norm(relative) < _TOLERANCE:  # it bounds the eigenvalues, and costs far less
        return Update(np.empty(0, dtype=np.float32), 0)
    values, directions = np.linalg.eigh(relative)
    kept = np.flatnonzero(np.abs(values) > _TOLERANCE)[::-1]  # the rising ones first
    vectors = (factor @ directions[:, kept] * np.sqrt(np.abs(values[kept]))).T
    rounded = vectors.astype(np.float32)
    errors = np.linalg.norm((rounded - vectors) @ inverse.T, axis=1) * np.sqrt(np.abs(values[kept]))
    sent = rounded if errors.max(initial=0) < _MOST_ROUNDING else vectors
    return Update(sent.ravel(), int((values[kept] > 0).sum())) if 2 * sent.nbytes < gain.nbytes else None
