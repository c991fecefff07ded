"""A partial Cholesky factor in 2 x 2 blocks: Schur complement, solves and selected inverse.

The factorisation G = L·Lᵀ stops before the pattern's kept pairs, whose blocks then hold the Schur complement. So a
solve has two halves. `reduce` substitutes forwards, and leaves a right-hand side on the kept pairs. Whoever holds the
rest of the system finds the solution there. `expand` then substitutes backwards from it.

A block is four numbers, row by row. A factored diagonal block holds (1/l00, unused, l10, 1/l11). In the kernels,
`a b c d` and `e f g h` are the numbers of a block in that order, and the index arrays are those of `Pattern`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.compiled import kernel
from tieline_core.linalg.pattern import Pattern

_LOST_PIVOT = 1e-15
"""A pivot this far below its diagonal entry is rounding error."""
_LEAST_PIVOT_KEPT = 1e-4
"""An update that leaves less of a pivot's square has cancelled too much to be trusted."""
_ONE = np.uint64(1)
_TWO = np.uint64(2)
_THREE = np.uint64(3)
_FOUR = np.uint64(4)
"""Unsigned indices spare the innermost loop of the factorisation the test for negative ones."""


class Reduced(NamedTuple):
    """What forward substitution makes of a right-hand side b."""

    vector: Floats
    """The right-hand side that is left on the kept pairs."""
    energy: float
    """The eliminated pairs' share of bᵀG⁻¹b."""


class Factor:
    """The numbers of a partial factor with a given pattern.

    Fill `blocks` with the lower triangle of a matrix, or call `assemble`. Then call `eliminate`.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.blocks = np.zeros((len(pattern.below), 4))
        self.lost_pivots = np.zeros(pattern.size, dtype=bool)
        """By pair: whether a pivot was lost to rounding. Such a direction is frozen rather than solved for."""
        self._half_solved = np.zeros((pattern.size, 2))

    def assemble(self, jacobian: Floats, weights: Floats, diagonal: Floats) -> None:
        """Fill the blocks with HᵀWH + diag(diagonal).

        `jacobian` has two derivatives for each pair that a row touches, `weights` is by row, and `diagonal` by pair.
        """
        pattern = self.pattern
        self.blocks[:] = 0.0
        self.blocks[pattern.start[pattern.column], ::3] = diagonal
        _assemble(pattern.products, jacobian, weights, self.blocks)

    def eliminate(self) -> Floats:
        """Factor in place, and return the Schur complement's blocks."""
        pattern = self.pattern
        _eliminate(pattern.eliminated, pattern.start, pattern.below, pattern.order, self.blocks, self.lost_pivots)
        return self.blocks[pattern.schur_start :]

    def update(self, jacobian: Floats, rows: Ints, changes: Floats) -> Floats | None:
        """Change the weights of a few rows in the finished factor, and return the Schur complement's blocks.

        Returns None if that would cost too many digits. The factor must then be assembled anew.
        """
        pattern = self.pattern
        order = np.argsort(-changes)  # those that add come first, so that no pivot is small on the way
        arrays = (pattern.start, pattern.below, pattern.row_start, pattern.row_columns, jacobian)
        if self.lost_pivots.any() or not _update(pattern.eliminated, *arrays, rows[order], changes[order], self.blocks):
            return None
        return self.blocks[pattern.schur_start :]

    def reduce(self, vector: Floats) -> Reduced:
        """Eliminate from a right-hand side, given by pair, as was done from the matrix."""
        pattern = self.pattern
        energy = _forward(
            pattern.eliminated, pattern.start, pattern.below, pattern.order, self.blocks, vector, self._half_solved
        )
        return Reduced(self._half_solved[pattern.eliminated :].copy(), energy)

    def expand(self, kept_solution: Floats) -> Floats:
        """Return the whole solution, by pair, for the vector last reduced, given the solution at the kept pairs."""
        pattern = self.pattern
        self._half_solved[pattern.eliminated :] = kept_solution
        return _backward(
            pattern.eliminated, pattern.start, pattern.below, pattern.order, self.blocks, self._half_solved
        )

    def selected_inverse(self, kept_inverse: Floats) -> Floats:
        """Return the blocks of G⁻¹ on the factor's pattern, given those on the Schur complement's."""
        pattern = self.pattern
        inverse = np.empty_like(self.blocks)
        inverse[pattern.schur_start :] = kept_inverse
        _invert(pattern.eliminated, pattern.start, pattern.below, self.blocks, inverse)
        return inverse

    def variances(self, inverse: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return the diagonals of G⁻¹ (by pair) and of HG⁻¹Hᵀ (by row), given the selected inverse."""
        pattern = self.pattern
        of_rows = _row_variances(pattern.products, pattern.row_columns, jacobian, inverse, len(pattern.row_start) - 1)
        diagonal_blocks = inverse[pattern.start[pattern.column]]
        of_pairs = diagonal_blocks[:, ::3]  # the first and the last of a block's four numbers
        return of_pairs, of_rows


@kernel
def _assemble(products: Ints, jacobian: Floats, weights: Floats, blocks: Floats) -> None:
    """Add each of the pattern's products to its block."""
    for term in range(len(products)):
        weight = weights[products[term, 0]]
        if weight == 0.0:
            continue
        a = weight * jacobian[products[term, 1], 0]
        b = weight * jacobian[products[term, 1], 1]
        c = jacobian[products[term, 2], 0]
        d = jacobian[products[term, 2], 1]
        at = products[term, 3]
        blocks[at, 0] += c * a
        blocks[at, 1] += c * b
        blocks[at, 2] += d * a
        blocks[at, 3] += d * b


@kernel
def _eliminate(eliminated: int, start: Ints, below: Ints, order: Ints, blocks: Floats, lost: Ints) -> None:
    """Factor the first `eliminated` columns in place, and subtract their share from the others.

    It is left-looking: a column is first updated by all finished columns that have a block in its row, and then
    factored. To be found, each finished column waits in a linked list for the next row that it touches.
    """
    size = len(order)
    flat = blocks.reshape(-1)
    place = np.empty(size, dtype=np.uint32)  # by row: its block in the present column
    first_waiting = np.full(size, -1)  # by row: the first column in its list
    next_waiting = np.full(size, -1)  # by column: the next one in the list that it is in
    cursor = start[:-1].copy()  # by column: its block in the row that it waits for
    for column in range(size):
        top = start[column]
        for block in range(top, start[column + 1]):
            place[below[block]] = block
        diagonal0 = abs(blocks[top, 0])
        diagonal1 = abs(blocks[top, 3])
        # Subtract each waiting column's share, and move that column on to the list of its next row.
        source = first_waiting[column]
        while source >= 0:
            following = next_waiting[source]
            head = cursor[source]
            end = start[source + 1]
            a = blocks[head, 0]
            b = blocks[head, 1]
            c = blocks[head, 2]
            d = blocks[head, 3]
            for block in range(head, end):
                read = _FOUR * np.uint64(block)
                write = _FOUR * np.uint64(place[below[np.uint64(block)]])
                e = flat[read]
                f = flat[read + _ONE]
                g = flat[read + _TWO]
                h = flat[read + _THREE]
                flat[write] -= e * a + f * b
                flat[write + _ONE] -= e * c + f * d
                flat[write + _TWO] -= g * a + h * b
                flat[write + _THREE] -= g * c + h * d
            if head + 1 < end:
                cursor[source] = head + 1
                next_waiting[source] = first_waiting[below[head + 1]]
                first_waiting[below[head + 1]] = source
            source = following
        if column >= eliminated:
            continue
        # Factor the diagonal block. A lost pivot gives way to a large one, which freezes its unknown.
        is_sound0 = blocks[top, 0] > _LOST_PIVOT * diagonal0
        inverse0 = 1.0 / math.sqrt(blocks[top, 0] if is_sound0 else diagonal0 + 1.0)
        cross = blocks[top, 2] * inverse0
        pivot1 = blocks[top, 3] - cross * cross
        is_sound1 = pivot1 > _LOST_PIVOT * diagonal1
        inverse1 = 1.0 / math.sqrt(pivot1 if is_sound1 else diagonal1 + 1.0)
        lost[order[column]] = not (is_sound0 and is_sound1)
        blocks[top, 0] = inverse0
        blocks[top, 2] = cross
        blocks[top, 3] = inverse1
        for block in range(top + 1, start[column + 1]):
            for left in range(0, 4, 2):  # the first number in each row of the block
                blocks[block, left] *= inverse0
                blocks[block, left + 1] = (blocks[block, left + 1] - blocks[block, left] * cross) * inverse1
        if top + 1 < start[column + 1]:
            cursor[column] = top + 1
            next_waiting[column] = first_waiting[below[top + 1]]
            first_waiting[below[top + 1]] = column


@kernel
def _forward(
    eliminated: int, start: Ints, below: Ints, order: Ints, blocks: Floats, vector: Floats, work: Floats
) -> float:
    """Substitute forwards into `work`, in the factor's order. Returns the squared length of the eliminated part."""
    for column in range(len(order)):
        work[column, 0] = vector[order[column], 0]
        work[column, 1] = vector[order[column], 1]
    energy = 0.0
    for column in range(eliminated):
        top = start[column]
        a = work[column, 0] * blocks[top, 0]
        b = (work[column, 1] - blocks[top, 2] * a) * blocks[top, 3]
        work[column, 0] = a
        work[column, 1] = b
        energy += a * a + b * b
        for block in range(np.uint64(top + 1), np.uint64(start[column + 1])):
            row = below[block]
            work[row, 0] -= blocks[block, 0] * a + blocks[block, 1] * b
            work[row, 1] -= blocks[block, 2] * a + blocks[block, 3] * b
    return energy


@kernel
def _backward(eliminated: int, start: Ints, below: Ints, order: Ints, blocks: Floats, work: Floats) -> Floats:
    """Substitute backwards in `work`, whose kept part is already solved. Returns the solution in the pairs' order."""
    for column in range(eliminated - 1, -1, -1):
        top = start[column]
        a = work[column, 0]
        b = work[column, 1]
        for block in range(np.uint64(top + 1), np.uint64(start[column + 1])):
            c = work[below[block], 0]
            d = work[below[block], 1]
            a -= blocks[block, 0] * c + blocks[block, 2] * d
            b -= blocks[block, 1] * c + blocks[block, 3] * d
        b *= blocks[top, 3]
        work[column, 0] = (a - blocks[top, 2] * b) * blocks[top, 0]
        work[column, 1] = b
    solution = np.empty_like(work)
    for column in range(len(order)):
        solution[order[column], 0] = work[column, 0]
        solution[order[column], 1] = work[column, 1]
    return solution


@kernel
def _invert(eliminated: int, start: Ints, below: Ints, blocks: Floats, inverse: Floats) -> None:
    """Fill in the eliminated columns of the inverse Z, from the last to the first, by Takahashi's equations.

    Let M be the inverse of a column's diagonal block in L, and U the blocks below it times M. Then the column of Z is
    −Z·U below the diagonal, and MᵀM + Uᵀ·Z·U on it. Both need Z only where the factor has blocks.
    """
    unit = np.empty((len(start), 4))  # this column of the factor with a unit diagonal, from its top
    total = np.empty((len(start), 4))  # Z·U, likewise
    for column in range(eliminated - 1, -1, -1):
        top = np.uint64(start[column])
        count = np.uint64(start[column + 1]) - top
        m0 = blocks[top, 0]
        m3 = blocks[top, 3]
        m2 = -blocks[top, 2] * m0 * m3
        for at in range(_ONE, count):
            unit[at, 0] = blocks[top + at, 0] * m0 + blocks[top + at, 1] * m2
            unit[at, 1] = blocks[top + at, 1] * m3
            unit[at, 2] = blocks[top + at, 2] * m0 + blocks[top + at, 3] * m2
            unit[at, 3] = blocks[top + at, 3] * m3
            total[at, 0] = total[at, 1] = total[at, 2] = total[at, 3] = 0.0
        # Only Z's lower triangle is stored, so a block off the diagonal also counts as its transpose.
        for middle in range(_ONE, count):
            a = unit[middle, 0]
            b = unit[middle, 1]
            c = unit[middle, 2]
            d = unit[middle, 3]
            known = np.uint64(start[below[top + middle]])
            sum0 = total[middle, 0] + inverse[known, 0] * a + inverse[known, 1] * c
            sum1 = total[middle, 1] + inverse[known, 0] * b + inverse[known, 1] * d
            sum2 = total[middle, 2] + inverse[known, 2] * a + inverse[known, 3] * c
            sum3 = total[middle, 3] + inverse[known, 2] * b + inverse[known, 3] * d
            for at in range(middle + _ONE, count):
                known += _ONE
                while below[known] != below[top + at]:  # the later column has all the rows of this one, in order
                    known += _ONE
                e = inverse[known, 0]
                f = inverse[known, 1]
                g = inverse[known, 2]
                h = inverse[known, 3]
                sum0 += e * unit[at, 0] + g * unit[at, 2]
                sum1 += e * unit[at, 1] + g * unit[at, 3]
                sum2 += f * unit[at, 0] + h * unit[at, 2]
                sum3 += f * unit[at, 1] + h * unit[at, 3]
                total[at, 0] += e * a + f * c
                total[at, 1] += e * b + f * d
                total[at, 2] += g * a + h * c
                total[at, 3] += g * b + h * d
            total[middle, 0] = sum0
            total[middle, 1] = sum1
            total[middle, 2] = sum2
            total[middle, 3] = sum3
        # The diagonal block is symmetric, so its c is its b.
        a = m0 * m0 + m2 * m2
        b = m2 * m3
        d = m3 * m3
        for at in range(_ONE, count):
            for cell in range(4):
                inverse[top + at, cell] = -total[at, cell]
            a += unit[at, 0] * total[at, 0] + unit[at, 2] * total[at, 2]
            b += unit[at, 0] * total[at, 1] + unit[at, 2] * total[at, 3]
            d += unit[at, 1] * total[at, 1] + unit[at, 3] * total[at, 3]
        inverse[top, 0] = a
        inverse[top, 1] = inverse[top, 2] = b
        inverse[top, 3] = d


@kernel
def _row_variances(products: Ints, row_columns: Ints, jacobian: Floats, inverse: Floats, row_count: int) -> Floats:
    """Return h·G⁻¹·hᵀ for each row h of the Jacobian. A block below the diagonal counts twice, for its transpose."""
    variances = np.zeros(row_count)
    for term in range(len(products)):
        first = products[term, 1]
        second = products[term, 2]
        at = products[term, 3]
        a = jacobian[first, 0]
        b = jacobian[first, 1]
        product = jacobian[second, 0] * (inverse[at, 0] * a + inverse[at, 1] * b)
        product += jacobian[second, 1] * (inverse[at, 2] * a + inverse[at, 3] * b)
        variances[products[term, 0]] += product * (1.0 + (row_columns[first] != row_columns[second]))
    return variances


@kernel
def _update(  # noqa: C901 (a kernel can call no other)
    eliminated: int,
    start: Ints,
    below: Ints,
    row_start: Ints,
    row_columns: Ints,
    jacobian: Floats,
    rows: Ints,
    changes: Floats,
    blocks: Floats,
) -> bool:
    """Add each row's change of weight to the factor, by rotations along its path up the elimination tree.

    Returns False, and leaves the factor spoilt, if a pivot loses too much.
    """
    size = len(start) - 1
    work = np.zeros((size, 2))
    for at in range(len(rows)):
        sign = 1.0 if changes[at] > 0 else -1.0
        root = math.sqrt(abs(changes[at]))
        column = size
        for entry in range(row_start[rows[at]], row_start[rows[at] + 1]):
            work[row_columns[entry], 0] += root * jacobian[entry, 0]
            work[row_columns[entry], 1] += root * jacobian[entry, 1]
            column = min(column, np.int64(row_columns[entry]))  # type: ignore[assignment]
        while column < eliminated:
            top = start[column]
            end = start[column + 1]
            for half in range(2):
                slope = work[column, half] * blocks[top, 3 * half]
                square = 1.0 + sign * slope * slope
                if not square > _LEAST_PIVOT_KEPT:
                    return False
                scale = math.sqrt(square)
                blocks[top, 3 * half] /= scale
                if half == 0:
                    blocks[top, 2] = (blocks[top, 2] + sign * slope * work[column, 1]) / scale
                    work[column, 1] = scale * work[column, 1] - slope * blocks[top, 2]
                for block in range(top + 1, end):
                    for other in range(2):
                        cell = 2 * other + half
                        blocks[block, cell] = (blocks[block, cell] + sign * slope * work[below[block], other]) / scale
                        work[below[block], other] = scale * work[below[block], other] - slope * blocks[block, cell]
            work[column] = 0.0
            column = np.int64(below[top + 1]) if top + 1 < end else size  # type: ignore[assignment]
        for kept in range(eliminated, size):
            if work[kept, 0] != 0.0 or work[kept, 1] != 0.0:
                for block in range(start[kept], start[kept + 1]):
                    for cell in range(4):
                        blocks[block, cell] += sign * work[below[block], cell // 2] * work[kept, cell % 2]
        work[eliminated:] = 0.0
    return True
