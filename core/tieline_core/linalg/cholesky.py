"""A partial Cholesky factor in 2 x 2 blocks: Schur complement, solves and selected inverse.

A block is four numbers, row by row. A factored diagonal block holds (1/l00, unused, l10, 1/l11).
"""

from __future__ import annotations

import math

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.compiled import kernel
from tieline_core.linalg.pattern import Pattern

_LOST_PIVOT = 1e-15
"""A pivot this far below its diagonal entry is rounding error."""


class Factor:
    """Fill `blocks` with the lower triangle of a matrix (or call `assemble`), then `eliminate`."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.blocks = np.zeros((len(pattern.below), 4))
        self.lost_pivots = np.zeros(pattern.size, dtype=bool)
        """By pair. Such a direction is frozen rather than solved for."""
        self._half_solved = np.zeros((pattern.size, 2))

    def assemble(self, jacobian: Floats, weights: Floats, diagonal: Floats) -> None:
        """Form HᵀWH + diag(diagonal)."""
        p = self.pattern
        _assemble(
            p.start, p.below, p.order, p.touch_start, p.touch_row, p.touch_entry, p.row_start, p.row_columns,
            jacobian, weights, diagonal, self.blocks,
        )  # fmt: skip

    def eliminate(self) -> Floats:
        """Factor in place, and return the Schur complement's blocks."""
        p = self.pattern
        _eliminate(p.eliminated, p.start, p.below, p.order, self.blocks, self.lost_pivots)
        return self.blocks[p.schur_start :]

    def reduce(self, vector: Floats) -> tuple[Floats, float]:
        """The right-hand side left on the kept pairs, and the eliminated pairs' share of bᵀG⁻¹b."""
        p = self.pattern
        energy = _forward(p.eliminated, p.start, p.below, p.order, self.blocks, vector, self._half_solved)
        return self._half_solved[p.eliminated :].copy(), energy

    def expand(self, kept_solution: Floats) -> Floats:
        """The whole solution for the vector last reduced."""
        p = self.pattern
        self._half_solved[p.eliminated :] = kept_solution
        return _backward(p.eliminated, p.start, p.below, p.order, self.blocks, self._half_solved)

    def selected_inverse(self, kept_inverse: Floats) -> Floats:
        """The inverse on the factor's pattern, from the inverse on the Schur complement's (Takahashi)."""
        p = self.pattern
        inverse = np.empty_like(self.blocks)
        inverse[p.schur_start :] = kept_inverse
        _invert(p.eliminated, p.start, p.below, self.blocks, inverse)
        return inverse

    def variances(self, inverse: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """The diagonals of G⁻¹ (by pair) and of HG⁻¹Hᵀ (by row)."""
        p = self.pattern
        of_rows = _row_variances(
            p.start, p.below, p.order, p.touch_start, p.touch_row, p.touch_entry, p.row_start, p.row_columns,
            jacobian, inverse,
        )  # fmt: skip
        return inverse[p.start[p.column]][:, ::3], of_rows


@kernel
def _assemble(
    start: Ints, below: Ints, order: Ints, touch_start: Ints, touch_row: Ints, touch_entry: Ints,
    row_start: Ints, row_columns: Ints, jacobian: Floats, weights: Floats, diagonal: Floats, blocks: Floats,
) -> None:  # fmt: skip
    place = np.empty(len(order), dtype=np.uint32)
    blocks[:] = 0.0
    for column in range(len(order)):
        for block in range(start[column], start[column + 1]):
            place[below[block]] = block
        pair = order[column]
        blocks[start[column], 0] = diagonal[pair, 0]
        blocks[start[column], 3] = diagonal[pair, 1]
        for touch in range(touch_start[pair], touch_start[pair + 1]):
            row = touch_row[touch]
            if weights[row] == 0.0:
                continue
            a = weights[row] * jacobian[touch_entry[touch], 0]
            b = weights[row] * jacobian[touch_entry[touch], 1]
            for entry in range(row_start[row], row_start[row + 1]):
                if row_columns[entry] >= column:
                    at = place[row_columns[entry]]
                    c, d = jacobian[entry, 0], jacobian[entry, 1]
                    blocks[at, 0] += c * a
                    blocks[at, 1] += c * b
                    blocks[at, 2] += d * a
                    blocks[at, 3] += d * b


@kernel
def _eliminate(eliminated: int, start: Ints, below: Ints, order: Ints, blocks: Floats, lost: Ints) -> None:
    """Left-looking: each finished column waits in the list of the next row that it touches."""
    size = len(order)
    flat = blocks.reshape(-1)
    place = np.empty(size, dtype=np.uint32)
    first_waiting = np.full(size, -1)
    next_waiting = np.full(size, -1)
    cursor = start[:-1].copy()
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for column in range(size):
        top = start[column]
        for block in range(top, start[column + 1]):
            place[below[block]] = block
        scale0, scale1 = blocks[top, 0], blocks[top, 3]
        source = first_waiting[column]
        while source >= 0:
            following = next_waiting[source]
            head, end = cursor[source], start[source + 1]
            a, b, c, d = blocks[head, 0], blocks[head, 1], blocks[head, 2], blocks[head, 3]
            for block in range(head, end):
                read = four * np.uint64(block)
                write = four * np.uint64(place[below[np.uint64(block)]])
                e, f, g, h = flat[read], flat[read + one], flat[read + two], flat[read + three]
                flat[write] -= e * a + f * b
                flat[write + one] -= e * c + f * d
                flat[write + two] -= g * a + h * b
                flat[write + three] -= g * c + h * d
            if head + 1 < end:
                cursor[source] = head + 1
                next_waiting[source] = first_waiting[below[head + 1]]
                first_waiting[below[head + 1]] = source
            source = following
        if column >= eliminated:
            continue
        lost[order[column]] = False
        pivot = blocks[top, 0]
        if not pivot > _LOST_PIVOT * abs(scale0):
            lost[order[column]] = True
            pivot = abs(scale0) + 1.0
        inverse0 = 1.0 / math.sqrt(pivot)
        cross = blocks[top, 2] * inverse0
        pivot = blocks[top, 3] - cross * cross
        if not pivot > _LOST_PIVOT * abs(scale1):
            lost[order[column]] = True
            pivot = abs(scale1) + 1.0
        inverse1 = 1.0 / math.sqrt(pivot)
        blocks[top, 0], blocks[top, 2], blocks[top, 3] = inverse0, cross, inverse1
        for block in range(top + 1, start[column + 1]):
            blocks[block, 0] *= inverse0
            blocks[block, 2] *= inverse0
            blocks[block, 1] = (blocks[block, 1] - blocks[block, 0] * cross) * inverse1
            blocks[block, 3] = (blocks[block, 3] - blocks[block, 2] * cross) * inverse1
        if top + 1 < start[column + 1]:
            cursor[column] = top + 1
            next_waiting[column] = first_waiting[below[top + 1]]
            first_waiting[below[top + 1]] = column


@kernel
def _forward(
    eliminated: int, start: Ints, below: Ints, order: Ints, blocks: Floats, vector: Floats, work: Floats
) -> float:
    for column in range(len(order)):
        work[column, 0] = vector[order[column], 0]
        work[column, 1] = vector[order[column], 1]
    energy = 0.0
    for column in range(eliminated):
        top = start[column]
        a = work[column, 0] * blocks[top, 0]
        b = (work[column, 1] - blocks[top, 2] * a) * blocks[top, 3]
        work[column, 0], work[column, 1] = a, b
        energy += a * a + b * b
        for block in range(np.uint64(top + 1), np.uint64(start[column + 1])):
            row = below[block]
            work[row, 0] -= blocks[block, 0] * a + blocks[block, 1] * b
            work[row, 1] -= blocks[block, 2] * a + blocks[block, 3] * b
    return energy


@kernel
def _backward(eliminated: int, start: Ints, below: Ints, order: Ints, blocks: Floats, work: Floats) -> Floats:
    for column in range(eliminated - 1, -1, -1):
        top = start[column]
        a, b = work[column, 0], work[column, 1]
        for block in range(np.uint64(top + 1), np.uint64(start[column + 1])):
            c, d = work[below[block], 0], work[below[block], 1]
            a -= blocks[block, 0] * c + blocks[block, 2] * d
            b -= blocks[block, 1] * c + blocks[block, 3] * d
        b *= blocks[top, 3]
        work[column, 0], work[column, 1] = (a - blocks[top, 2] * b) * blocks[top, 0], b
    solution = np.empty_like(work)
    for column in range(len(order)):
        solution[order[column], 0] = work[column, 0]
        solution[order[column], 1] = work[column, 1]
    return solution


@kernel
def _invert(eliminated: int, start: Ints, below: Ints, blocks: Floats, inverse: Floats) -> None:
    size = len(start) - 1
    member_of = np.full(size, -1)
    unit = np.empty((size, 4))  # this column of the factor with a unit diagonal, by row
    total = np.empty((size, 4))
    for column in range(eliminated - 1, -1, -1):
        top, end = start[column], start[column + 1]
        m0, m3 = blocks[top, 0], blocks[top, 3]
        m2 = -blocks[top, 2] * m0 * m3
        for block in range(top + 1, end):
            row = below[block]
            member_of[row] = column
            unit[row, 0], unit[row, 1] = blocks[block, 0] * m0 + blocks[block, 1] * m2, blocks[block, 1] * m3
            unit[row, 2], unit[row, 3] = blocks[block, 2] * m0 + blocks[block, 3] * m2, blocks[block, 3] * m3
            total[row, 0] = total[row, 1] = total[row, 2] = total[row, 3] = 0.0
        for block in range(top + 1, end):
            middle = below[block]
            a, b, c, d = unit[middle, 0], unit[middle, 1], unit[middle, 2], unit[middle, 3]
            for known in range(start[middle], start[middle + 1]):
                row = below[known]
                if member_of[row] != column:
                    continue
                e, f, g, h = inverse[known, 0], inverse[known, 1], inverse[known, 2], inverse[known, 3]
                total[row, 0] += e * a + f * c
                total[row, 1] += e * b + f * d
                total[row, 2] += g * a + h * c
                total[row, 3] += g * b + h * d
                if row != middle:
                    total[middle, 0] += e * unit[row, 0] + g * unit[row, 2]
                    total[middle, 1] += e * unit[row, 1] + g * unit[row, 3]
                    total[middle, 2] += f * unit[row, 0] + h * unit[row, 2]
                    total[middle, 3] += f * unit[row, 1] + h * unit[row, 3]
        a, b, d = m0 * m0 + m2 * m2, m2 * m3, m3 * m3
        for block in range(top + 1, end):
            row = below[block]
            for cell in range(4):
                inverse[block, cell] = -total[row, cell]
            a += unit[row, 0] * total[row, 0] + unit[row, 2] * total[row, 2]
            b += unit[row, 0] * total[row, 1] + unit[row, 2] * total[row, 3]
            d += unit[row, 1] * total[row, 1] + unit[row, 3] * total[row, 3]
        inverse[top, 0], inverse[top, 1], inverse[top, 2], inverse[top, 3] = a, b, b, d


@kernel
def _row_variances(
    start: Ints, below: Ints, order: Ints, touch_start: Ints, touch_row: Ints, touch_entry: Ints,
    row_start: Ints, row_columns: Ints, jacobian: Floats, inverse: Floats,
) -> Floats:  # fmt: skip
    place = np.empty(len(order), dtype=np.uint32)
    variances = np.zeros(len(row_start) - 1)
    for column in range(len(order)):
        for block in range(start[column], start[column + 1]):
            place[below[block]] = block
        pair = order[column]
        for touch in range(touch_start[pair], touch_start[pair + 1]):
            row = touch_row[touch]
            a, b = jacobian[touch_entry[touch], 0], jacobian[touch_entry[touch], 1]
            for entry in range(row_start[row], row_start[row + 1]):
                if row_columns[entry] >= column:
                    at = place[row_columns[entry]]
                    term = jacobian[entry, 0] * (inverse[at, 0] * a + inverse[at, 1] * b)
                    term += jacobian[entry, 1] * (inverse[at, 2] * a + inverse[at, 3] * b)
                    variances[row] += term if row_columns[entry] == column else 2.0 * term
    return variances
