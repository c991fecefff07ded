"""Rank and null space in exact arithmetic, modulo a prime.

Whether a floating-point pivot is zero is a matter of opinion on a large grid, and would depend on the order
of elimination. With random values modulo a prime it is a fact. The two halves of each pair (*lanes*) are
separate problems on one pattern.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Ints
from tieline_core.compiled import kernel
from tieline_core.linalg.pattern import Pattern

PRIME = 2**31 - 1


def scramble(keys: Ints, seed: int) -> Ints:
    """A non-zero residue for each key, the same in every process (the SplitMix64 finaliser)."""
    mixed = keys.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((mixed ^ (mixed >> np.uint64(31))) % np.uint64(PRIME - 1)).astype(np.int64) + 1


class ModularFactor:
    """Fill `blocks` (two residues each, one a lane) or call `assemble`, then `eliminate`."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.blocks = np.zeros((len(pattern.below), 2), dtype=np.int64)

    def assemble(self, values: Ints, lanes: Ints, weights: Ints, diagonal: Ints) -> None:
        p = self.pattern
        _assemble(
            p.start, p.below, p.order, p.touch_start, p.touch_row, p.touch_entry, p.row_start, p.row_columns,
            values, lanes, weights, diagonal, self.blocks,
        )  # fmt: skip

    def eliminate(self) -> tuple[Ints, Ints]:
        """The Schur complement, and the number of zero pivots in each lane."""
        p = self.pattern
        _eliminate(p.eliminated, p.start, p.below, self.blocks)
        return self.blocks[p.schur_start :], (self.blocks[p.start[: p.eliminated]] == 0).sum(axis=0)

    def null_vectors(self, on_kept: Ints, keys: Ints, seed: int) -> Ints:
        """Random null vectors, shaped (pair, lane, sample), that continue those given on the kept pairs."""
        p = self.pattern
        samples = on_kept.shape[2]
        draws = (keys[p.order, None, None] * 2 + np.arange(2)[:, None]) * samples + np.arange(samples)
        vectors = scramble(draws, seed)
        vectors[p.eliminated :] = on_kept
        _substitute(p.eliminated, p.start, p.below, self.blocks, vectors)
        return vectors[p.column]


def independent_rows(matrix: Ints) -> list[int]:
    """The rows that do not depend on those above them."""
    left = np.flatnonzero(matrix.any(axis=1))
    rest = matrix[left] % PRIME
    chosen = []
    while len(left):
        chosen.append(int(left[0]))
        column = int(np.flatnonzero(rest[0])[0])
        pivot_row = rest[0] * pow(int(rest[0, column]), -1, PRIME) % PRIME
        rest = (rest - rest[:, column, None] * pivot_row) % PRIME
        alive = rest.any(axis=1)
        left, rest = left[alive], rest[alive]
    return chosen


@kernel
def _assemble(
    start: Ints, below: Ints, order: Ints, touch_start: Ints, touch_row: Ints, touch_entry: Ints,
    row_start: Ints, row_columns: Ints, values: Ints, lanes: Ints, weights: Ints, diagonal: Ints, blocks: Ints,
) -> None:  # fmt: skip
    place = np.empty(len(order), dtype=np.uint32)
    blocks[:] = 0
    for column in range(len(order)):
        for block in range(start[column], start[column + 1]):
            place[below[block]] = block
        pair = order[column]
        blocks[start[column], 0], blocks[start[column], 1] = diagonal[pair, 0], diagonal[pair, 1]
        for touch in range(touch_start[pair], touch_start[pair + 1]):
            row = touch_row[touch]
            if weights[row] == 0:
                continue
            weighted = weights[row] * values[touch_entry[touch]] % PRIME
            for entry in range(row_start[row], row_start[row + 1]):
                if row_columns[entry] >= column:
                    product = weighted * values[entry]
                    # 2³¹ is 1 modulo the prime, so this keeps the residue and cannot overflow a sum.
                    blocks[place[row_columns[entry]], lanes[row]] += (product & PRIME) + (product >> 31)


@kernel
def _eliminate(eliminated: int, start: Ints, below: Ints, blocks: Ints) -> None:
    """Right-looking LDLᵀ. An eliminated column keeps L·D, with 1/D (or 0) on its diagonal."""
    size = len(start) - 1
    for column in range(size):
        top, end = start[column], start[column + 1]
        for block in range(top, end):
            blocks[block, 0] %= PRIME
            blocks[block, 1] %= PRIME
        if column >= eliminated:
            continue
        inverse0, inverse1 = np.int64(1), np.int64(1)
        power0, power1, exponent = blocks[top, 0], blocks[top, 1], PRIME - 2
        while exponent:  # Fermat's little theorem
            if exponent & 1:
                inverse0, inverse1 = inverse0 * power0 % PRIME, inverse1 * power1 % PRIME
            power0, power1, exponent = power0 * power0 % PRIME, power1 * power1 % PRIME, exponent >> 1
        blocks[top, 0], blocks[top, 1] = inverse0, inverse1
        for head in range(top + 1, end):
            a = PRIME - blocks[head, 0] * inverse0 % PRIME
            b = PRIME - blocks[head, 1] * inverse1 % PRIME
            at = np.int64(start[below[head]])
            for block in range(head, end):
                while below[at] != below[block]:
                    at += 1
                product0, product1 = a * blocks[block, 0], b * blocks[block, 1]
                blocks[at, 0] += (product0 & PRIME) + (product0 >> 31)
                blocks[at, 1] += (product1 & PRIME) + (product1 >> 31)


@kernel
def _substitute(eliminated: int, start: Ints, below: Ints, blocks: Ints, vectors: Ints) -> None:
    """A zero pivot's unknown keeps its random value; the others follow from it."""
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
