"""Rank and null space in exact arithmetic, modulo a prime.

Whether a floating-point pivot is zero is a matter of opinion on a large grid, and would depend on the order
of elimination. With random values modulo a prime it is a fact. The two halves of each pair (*lanes*) are
separate problems on one pattern.

The elimination is that of `cholesky`, and stops at the same kept pairs. Each zero pivot is one dimension of the null
space. A null vector gives the unknowns of the zero pivots random values, and finds the others by back-substitution.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Ints
from tieline_core.compiled import kernel
from tieline_core.linalg.pattern import Pattern

PRIME = 2**31 - 1
"""The product of two residues fits in 64 bits. And 2³¹ is 1 modulo this prime, so that a product can be folded to
`(product & PRIME) + (product >> 31)`, which keeps its residue and is small enough to add up without overflow."""

_SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15
_SPLITMIX_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_SPLITMIX_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)
"""These and the shifts in `scramble` are SplitMix64's. Every party must use the same, so they are part of the wire."""


def scramble(keys: Ints, seed: int) -> Ints:
    """Return a random non-zero residue for each key, the same in every process (the SplitMix64 finaliser)."""
    mixed = keys.astype(np.uint64) + np.uint64((seed + 1) * _SPLITMIX_INCREMENT % 2**64)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * _SPLITMIX_FIRST_FACTOR
    mixed = (mixed ^ (mixed >> np.uint64(27))) * _SPLITMIX_SECOND_FACTOR
    mixed = mixed ^ (mixed >> np.uint64(31))
    return (mixed % np.uint64(PRIME - 1)).astype(np.int64) + 1


class Eliminated(NamedTuple):
    """What an elimination modulo the prime leaves."""

    blocks: Ints
    """Those of the Schur complement."""
    zero_pivots: Ints
    """How many it met, by lane."""


class ModularFactor:
    """A partial factor modulo the prime. A block is two residues, one for each lane.

    Fill `blocks` with the lower triangle of a matrix, or call `assemble`. Then call `eliminate`.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.blocks = np.zeros((len(pattern.below), 2), dtype=np.int64)

    def assemble(self, values: Ints, lanes: Ints, weights: Ints, diagonal: Ints) -> None:
        """Fill the blocks with HᵀWH + diag(diagonal).

        `values` has one entry of H for each pair that a row touches. `lanes` and `weights` are by row, and `diagonal`
        is by pair and lane.
        """
        pattern = self.pattern
        _assemble(
            pattern.start,
            pattern.below,
            pattern.order,
            pattern.touch_start,
            pattern.touch_row,
            pattern.touch_entry,
            pattern.row_start,
            pattern.row_columns,
            values,
            lanes,
            weights,
            diagonal,
            self.blocks,
        )

    def eliminate(self) -> Eliminated:
        """Factor in place, and return the Schur complement with the number of zero pivots in each lane."""
        pattern = self.pattern
        _eliminate(pattern.eliminated, pattern.start, pattern.below, self.blocks)
        inverse_pivots = self.blocks[pattern.start[: pattern.eliminated]]
        return Eliminated(self.blocks[pattern.schur_start :], (inverse_pivots == 0).sum(axis=0))

    def null_vectors(self, on_kept: Ints, keys: Ints, seed: int) -> Ints:
        """Return random null vectors, shaped (pair, lane, sample), that continue those given on the kept pairs."""
        pattern = self.pattern
        samples = on_kept.shape[2]
        # A random value depends on the key, lane and sample alone, and so not on which party draws it.
        unknowns = keys[pattern.order, None, None] * 2 + np.arange(2)[:, None]
        draws = unknowns * samples + np.arange(samples)
        vectors = scramble(draws, seed)
        vectors[pattern.eliminated :] = on_kept
        _substitute(pattern.eliminated, pattern.start, pattern.below, self.blocks, vectors)
        return vectors[pattern.column]


def independent_rows(matrix: Ints) -> list[int]:
    """Return the numbers of the rows that do not depend, modulo the prime, on those above them."""
    left = np.flatnonzero(matrix.any(axis=1))
    rest = matrix[left] % PRIME
    chosen = []
    while len(left):
        chosen.append(int(left[0]))
        column = int(np.flatnonzero(rest[0])[0])
        pivot_row = rest[0] * pow(int(rest[0, column]), -1, PRIME) % PRIME
        rest = (rest - rest[:, column, None] * pivot_row) % PRIME
        is_nonzero = rest.any(axis=1)
        left = left[is_nonzero]
        rest = rest[is_nonzero]
    return chosen


@kernel
def _assemble(
    start: Ints,
    below: Ints,
    order: Ints,
    touch_start: Ints,
    touch_row: Ints,
    touch_entry: Ints,
    row_start: Ints,
    row_columns: Ints,
    values: Ints,
    lanes: Ints,
    weights: Ints,
    diagonal: Ints,
    blocks: Ints,
) -> None:
    """Form the lower triangle column by column. The sums are left folded, not reduced (see `PRIME`)."""
    place = np.empty(len(order), dtype=np.uint32)  # by row: its block in the present column
    blocks[:] = 0
    for column in range(len(order)):
        for block in range(start[column], start[column + 1]):
            place[below[block]] = block
        pair = order[column]
        blocks[start[column], 0] = diagonal[pair, 0]
        blocks[start[column], 1] = diagonal[pair, 1]
        for touch in range(touch_start[pair], touch_start[pair + 1]):
            row = touch_row[touch]
            if weights[row] == 0:
                continue
            weighted = weights[row] * values[touch_entry[touch]] % PRIME
            for entry in range(row_start[row], row_start[row + 1]):
                if row_columns[entry] >= column:
                    product = weighted * values[entry]
                    blocks[place[row_columns[entry]], lanes[row]] += (product & PRIME) + (product >> 31)


@kernel
def _eliminate(eliminated: int, start: Ints, below: Ints, blocks: Ints) -> None:
    """Factor both lanes as LDLᵀ. It is right-looking: each column at once updates the later ones that it touches.

    An eliminated column keeps L·D, with 1/D on its diagonal, or 0 where the pivot is 0.
    """
    size = len(start) - 1
    for column in range(size):
        top = start[column]
        end = start[column + 1]
        for block in range(top, end):
            blocks[block, 0] %= PRIME
            blocks[block, 1] %= PRIME
        if column >= eliminated:
            continue

        # By Fermat's little theorem, a pivot's inverse is its power PRIME - 2. That of 0 comes out as 0.
        inverse0 = np.int64(1)
        inverse1 = np.int64(1)
        power0 = blocks[top, 0]
        power1 = blocks[top, 1]
        exponent = PRIME - 2
        while exponent:
            if exponent & 1:
                inverse0 = inverse0 * power0 % PRIME
                inverse1 = inverse1 * power1 % PRIME
            power0 = power0 * power0 % PRIME
            power1 = power1 * power1 % PRIME
            exponent = exponent >> 1
        blocks[top, 0] = inverse0
        blocks[top, 1] = inverse1

        # Each block below the diagonal updates the column of its row. `a` and `b` are -L there, by lane.
        for head in range(top + 1, end):
            a = PRIME - blocks[head, 0] * inverse0 % PRIME
            b = PRIME - blocks[head, 1] * inverse1 % PRIME
            at = np.int64(start[below[head]])
            for block in range(head, end):
                while below[at] != below[block]:
                    at += 1
                product0 = a * blocks[block, 0]
                product1 = b * blocks[block, 1]
                blocks[at, 0] += (product0 & PRIME) + (product0 >> 31)
                blocks[at, 1] += (product1 & PRIME) + (product1 >> 31)


@kernel
def _substitute(eliminated: int, start: Ints, below: Ints, blocks: Ints, vectors: Ints) -> None:
    """Substitute backwards in `vectors`. A zero pivot's unknown keeps its random value; the others follow from it."""
    for column in range(eliminated - 1, -1, -1):
        top = start[column]
        for lane in range(2):
            if blocks[top, lane] == 0:
                continue
            for sample in range(vectors.shape[2]):
                total = 0
                for block in range(top + 1, start[column + 1]):
                    total += blocks[block, lane] * vectors[below[block], lane, sample] % PRIME
                vectors[column, lane, sample] = (PRIME - total % PRIME) * blocks[top, lane] % PRIME
