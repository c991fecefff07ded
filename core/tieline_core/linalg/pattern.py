"""Where the gain matrix and its factor are not zero.

Unknowns come in pairs (a node's angle and magnitude), so every index here counts pairs and every entry is a
2 x 2 block. The *kept* pairs are ordered last and not eliminated: their columns hold the Schur complement.
"""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from tieline_core.arrays import Ints, index_array, pointers, spans
from tieline_core.compiled import kernel


class Pattern:
    """The symbolic factorisation of HᵀH, where row r of H touches `row_pairs[row_start[r]:row_start[r + 1]]`."""

    def __init__(self, size: int, row_start: Ints, row_pairs: Ints, kept: Ints) -> None:
        self.size = size
        self.eliminated = size - len(kept)
        self.row_start = index_array(row_start)
        row_pairs = index_array(row_pairs)
        touch_start, self.touch_row, self.touch_entry = _transpose(size, self.row_start, row_pairs)
        self.touch_start = touch_start
        neighbour_start, neighbours = _neighbours(touch_start, self.touch_row, self.row_start, row_pairs)

        by_degree = _minimum_degree_order(neighbour_start, neighbours)
        is_kept = np.zeros(size, dtype=bool)
        is_kept[kept] = True
        self.order = index_array(np.concatenate([by_degree[~is_kept[by_degree]], kept]))
        """The pair in each column of the factor."""
        self.column = np.empty(size, dtype=np.uint32)
        self.column[self.order] = np.arange(size)
        self.row_columns = self.column[row_pairs]

        start, below = _fill(self.eliminated, self.order, self.column, neighbour_start, neighbours)
        self.schur_rows, self.schur_columns = self._schur_pattern(start, below)
        """The Schur complement's lower triangle, as positions in `kept`."""
        self.schur_start = int(start[-1])
        schur_counts = np.bincount(self.schur_columns, minlength=len(kept))
        self.start = index_array(np.concatenate([start[:-1], self.schur_start + pointers(schur_counts)]))
        self.below = index_array(np.concatenate([below, self.schur_rows + self.eliminated]))
        """The row of each block of the factor. A column starts with its diagonal."""

    def locate(self, row_pairs: Ints, column_pairs: Ints) -> tuple[Ints, Ints]:
        """Where blocks of the symmetric matrix are stored, and whether as their transpose."""
        rows, columns = self.column[row_pairs].astype(np.int64), self.column[column_pairs].astype(np.int64)
        stored = np.repeat(np.arange(self.size), np.diff(self.start)) * self.size + self.below
        wanted = np.minimum(rows, columns) * self.size + np.maximum(rows, columns)
        return np.searchsorted(stored, wanted), rows < columns

    def _schur_pattern(self, start: Ints, below: Ints) -> tuple[Ints, Ints]:
        """Kept pairs couple where one row, or the last column of one eliminated subtree, touches both."""
        kept = self.size - self.eliminated
        if kept == 0:
            return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
        counts = np.diff(start).astype(np.int64)
        roots = np.flatnonzero(counts > 1)
        roots = roots[below[start[roots] + 1] >= self.eliminated]
        members = np.concatenate([self.row_columns, below[spans(start[roots] + 1, counts[roots] - 1)]])
        group_start = pointers(np.concatenate([np.diff(self.row_start), counts[roots] - 1]))
        groups = sparse.csr_array(
            (np.ones(len(members)), members.astype(np.int64), group_start), shape=(len(group_start) - 1, self.size)
        )[:, self.eliminated :]
        coupled = sparse.tril(groups.T @ groups + sparse.eye_array(kept), format="csc")
        coupled.sort_indices()
        return coupled.indices.astype(np.int64), np.repeat(np.arange(kept), np.diff(coupled.indptr))


def _minimum_degree_order(neighbour_start: Ints, neighbours: Ints) -> Ints:
    """AMD's order, which QDLDL gives out with the factors of any definite matrix of this pattern."""
    size = len(neighbour_start) - 1
    if size < 2:
        return np.arange(size)
    upper_start, upper_rows, upper_values = _definite_upper_triangle(neighbour_start, neighbours)
    matrix = sparse.csc_matrix((upper_values, upper_rows, upper_start), shape=(size, size))
    matrix.sort_indices()
    return np.asarray(qdldl.Solver(matrix, upper=True).factors()[2])


@kernel
def _transpose(size: int, row_start: Ints, row_pairs: Ints) -> tuple[Ints, Ints, Ints]:
    """For each pair, the rows that touch it and their entries."""
    start = np.zeros(size + 1, dtype=np.uint32)
    for pair in row_pairs:
        start[pair + 1] += 1
    for pair in range(size):
        start[pair + 1] += start[pair]
    filled = start[:-1].copy()
    rows = np.empty(len(row_pairs), dtype=np.uint32)
    entries = np.empty(len(row_pairs), dtype=np.uint32)
    for row in range(len(row_start) - 1):
        for entry in range(row_start[row], row_start[row + 1]):
            pair = row_pairs[entry]
            rows[filled[pair]] = row
            entries[filled[pair]] = entry
            filled[pair] += 1
    return start, rows, entries


@kernel
def _neighbours(touch_start: Ints, touch_row: Ints, row_start: Ints, row_pairs: Ints) -> tuple[Ints, Ints]:
    """For each pair, the others that share a row with it."""
    size = len(touch_start) - 1
    most = 0
    for row in range(len(row_start) - 1):
        most += np.int64(row_start[row + 1] - row_start[row]) ** 2  # type: ignore[assignment]
    start = np.zeros(size + 1, dtype=np.uint32)
    found = np.empty(most, dtype=np.uint32)
    seen_from = np.full(size, -1)
    count = 0
    for pair in range(size):
        seen_from[pair] = pair
        for touch in range(touch_start[pair], touch_start[pair + 1]):
            row = touch_row[touch]
            for entry in range(row_start[row], row_start[row + 1]):
                other = row_pairs[entry]
                if seen_from[other] != pair:
                    seen_from[other] = pair
                    found[count] = other
                    count += 1
        start[pair + 1] = count
    return start, found[:count]


@kernel
def _definite_upper_triangle(neighbour_start: Ints, neighbours: Ints) -> tuple[Ints, Ints, Ints]:
    size = len(neighbour_start) - 1
    start = np.zeros(size + 1, dtype=np.int32)
    rows = np.empty(len(neighbours) // 2 + size, dtype=np.int32)
    values = np.ones(len(rows))
    count = 0
    for pair in range(size):
        for entry in range(neighbour_start[pair], neighbour_start[pair + 1]):
            if neighbours[entry] < pair:
                rows[count] = neighbours[entry]
                count += 1
        rows[count] = pair
        values[count] = 1.0 + neighbour_start[pair + 1] - neighbour_start[pair]
        count += 1
        start[pair + 1] = count
    return start, rows, values


@kernel
def _fill(eliminated: int, order: Ints, column: Ints, neighbour_start: Ints, neighbours: Ints) -> tuple[Ints, Ints]:
    """The rows in each eliminated column of the factor, found by climbing the elimination tree (Liu)."""
    size = len(order)
    parent = np.full(size, size)
    start = np.zeros(eliminated + 1, dtype=np.int64)
    below = np.empty(0, dtype=np.uint32)
    filled = np.zeros(eliminated, dtype=np.int64)
    for storing in (False, True):  # count first
        seen_from = np.full(size, -1)
        for row in range(size):
            seen_from[row] = row
            if row < eliminated:
                if storing:
                    below[filled[row]] = row
                filled[row] += 1
            pair = order[row]
            limit = min(row, eliminated)
            for entry in range(neighbour_start[pair], neighbour_start[pair + 1]):
                at = np.int64(column[neighbours[entry]])
                while at < limit and seen_from[at] != row:
                    seen_from[at] = row
                    if storing:
                        below[filled[at]] = row
                    elif parent[at] == size:
                        parent[at] = row
                    filled[at] += 1
                    at = parent[at]
        if not storing:
            for at in range(eliminated):  # type: ignore[assignment]
                start[at + 1] = start[at] + filled[at]
                filled[at] = start[at]
            below = np.empty(start[eliminated], dtype=np.uint32)
    return start, below
