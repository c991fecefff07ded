"""Where the gain matrix and its factor are not zero.

Unknowns come in pairs (a node's angle and magnitude), so every index here counts pairs and every entry is a
2 x 2 block. The *kept* pairs are ordered last and not eliminated: their columns hold the Schur complement.

The pattern is found once for a set of rows, in three steps. The pairs that share a row are listed as neighbours. The
pairs are put in an order of minimum degree, which keeps the factor sparse. Then the fill of each column is found. The
factor is stored by column: column c has the blocks `start[c]` to `start[c + 1]`, and `below` has the row of each.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse

from tieline_core.arrays import Ints, index_array, pointers, spans
from tieline_core.compiled import kernel

FEWEST_TO_FILL = 30
_NEARLY_FULL = 0.5
"""A Schur complement of so many pairs, that has this share of its blocks, gets them all. Its changes can then be sent
as updates of low rank. On a smaller one, the whole matrix costs less than finding those."""


class Pattern:
    """The symbolic factorisation of HᵀH for `size` pairs, of which those in `kept` are not eliminated.

    Row r of H touches the pairs `row_pairs[row_start[r]:row_start[r + 1]]`. A place in `row_pairs` is an *entry*.
    """

    def __init__(self, size: int, row_start: Ints, row_pairs: Ints, kept: Ints) -> None:
        self.size = size
        self.eliminated = size - len(kept)
        """How many pairs are eliminated. They have the first columns."""
        self.row_start = index_array(row_start)
        row_pairs = index_array(row_pairs)
        # H by column: from `touch_start[pair]` on stand the rows that touch the pair, and their entries.
        self.touch_start, self.touch_row, self.touch_entry = _transpose(size, self.row_start, row_pairs)
        neighbour_start, neighbours = _neighbours(self.touch_start, self.touch_row, self.row_start, row_pairs)

        by_degree = _minimum_degree_order(neighbour_start, neighbours)
        is_kept = np.zeros(size, dtype=bool)
        is_kept[kept] = True
        self.order = index_array(np.concatenate([by_degree[~is_kept[by_degree]], kept]))
        """The pair in each column of the factor."""
        self.kept = self.order[self.eliminated :]
        """The pairs that are not eliminated, in the order in which they were given."""
        self.column = np.empty(size, dtype=np.uint32)
        """The column of each pair."""
        self.column[self.order] = np.arange(size)
        self.row_columns = self.column[row_pairs]
        """The column of each entry."""

        parent, counts = _elimination_tree(self.eliminated, self.order, self.column, neighbour_start, neighbours)
        start = pointers(counts)
        below = _fill(start, parent, self.order, self.column, neighbour_start, neighbours)
        self.schur_rows, self.schur_columns = self._schur_pattern(start, below)
        """The Schur complement's lower triangle, as positions in `kept`."""
        self.schur_start = int(start[-1])
        """The first block of the Schur complement."""
        schur_counts = np.bincount(self.schur_columns, minlength=len(kept))
        self.start = index_array(np.concatenate([start[:-1], self.schur_start + pointers(schur_counts)]))
        self.below = index_array(np.concatenate([below, self.schur_rows + self.eliminated]))
        """The row of each block of the factor. A column starts with its diagonal."""

    @cached_property
    def products(self) -> Ints:
        """The terms of HᵀH's lower triangle. Each has its row of H, its column's and row's entries, and its block."""
        by_column = (self.touch_start, self.touch_row, self.touch_entry)
        return _products(self.start, self.below, self.order, *by_column, self.row_start, self.row_columns)

    def locate(self, row_pairs: Ints, column_pairs: Ints) -> tuple[Ints, Ints]:
        """Return where these blocks of the symmetric matrix are stored, and whether each is stored transposed."""
        rows = self.column[row_pairs].astype(np.int64)
        columns = self.column[column_pairs].astype(np.int64)
        # Numbered as column * size + row, the stored blocks are in rising order.
        stored_columns = np.repeat(np.arange(self.size), np.diff(self.start))
        stored = stored_columns * self.size + self.below
        wanted = np.minimum(rows, columns) * self.size + np.maximum(rows, columns)
        return np.searchsorted(stored, wanted), rows < columns

    def _schur_pattern(self, start: Ints, below: Ints) -> tuple[Ints, Ints]:
        """Return the rows and columns of the Schur complement's blocks, given the fill of the eliminated columns.

        Two kept pairs couple where one *group* holds both. A group is what one row of H touches, or what the last
        column of one eliminated subtree does.
        """
        kept = self.size - self.eliminated
        if kept == 0:
            return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
        counts = np.diff(start).astype(np.int64)
        # A column ends a subtree if its first block below the diagonal is in a kept row.
        roots = np.flatnonzero(counts > 1)
        roots = roots[below[start[roots] + 1] >= self.eliminated]
        root_counts = counts[roots] - 1
        root_members = below[spans(start[roots] + 1, root_counts)]
        members = np.concatenate([self.row_columns, root_members]).astype(np.int64)
        group_start = pointers(np.concatenate([np.diff(self.row_start), root_counts]))
        shape = (len(group_start) - 1, self.size)
        groups = sparse.csr_array((np.ones(len(members)), members, group_start), shape=shape)
        on_kept = groups[:, self.eliminated :]
        coupled = sparse.tril(on_kept.T @ on_kept + sparse.eye_array(kept), format="csc")
        if kept >= FEWEST_TO_FILL and coupled.nnz > _NEARLY_FULL * kept * (kept + 1) / 2:
            columns, rows = np.triu_indices(kept)
            return rows, columns
        coupled.sort_indices()
        return coupled.indices.astype(np.int64), np.repeat(np.arange(kept), np.diff(coupled.indptr))


def _minimum_degree_order(neighbour_start: Ints, neighbours: Ints) -> Ints:
    """Return the order of approximate minimum degree. QDLDL gives it with the factors of any definite matrix."""
    size = len(neighbour_start) - 1
    if size < 2:
        return np.arange(size)
    upper_start, upper_rows, upper_values = _definite_upper_triangle(neighbour_start, neighbours)
    matrix = sparse.csc_matrix((upper_values, upper_rows, upper_start), shape=(size, size))
    matrix.sort_indices()
    _lower, _diagonal, order = qdldl.Solver(matrix, upper=True).factors()
    return np.asarray(order)


@kernel
def _transpose(size: int, row_start: Ints, row_pairs: Ints) -> tuple[Ints, Ints, Ints]:
    """List the rows that touch each pair. Returns where each pair's list starts, the rows, and their entries."""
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
    """List the other pairs that share a row with each pair. Returns where each pair's list starts, and the lists."""
    size = len(touch_start) - 1
    most = 0  # a bound on the length of all lists together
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
    """Return, by column, the upper triangle of a matrix of this pattern that a dominant diagonal makes definite."""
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
def _elimination_tree(
    eliminated: int, order: Ints, column: Ints, neighbour_start: Ints, neighbours: Ints
) -> tuple[Ints, Ints]:
    """Return each column's parent in the elimination tree, and the number of blocks in each eliminated column.

    A row has a block in every column on the way up the tree from its neighbours (Liu). A column's parent is the first
    row that reaches it so. A column that none reaches has the number of pairs in place of a parent.
    """
    size = len(order)
    parent = np.full(size, size)
    counts = np.ones(eliminated, dtype=np.int64)  # the diagonal
    seen_from = np.full(size, -1)
    for row in range(size):
        pair = order[row]
        limit = min(row, eliminated)
        for entry in range(neighbour_start[pair], neighbour_start[pair + 1]):
            at = np.int64(column[neighbours[entry]])
            while at < limit and seen_from[at] != row:
                seen_from[at] = row
                if parent[at] == size:
                    parent[at] = row
                counts[at] += 1
                at = parent[at]
    return parent, counts


@kernel
def _fill(start: Ints, parent: Ints, order: Ints, column: Ints, neighbour_start: Ints, neighbours: Ints) -> Ints:
    """Return the row of each block in the eliminated columns, which begin at `start`, by climbing the tree again."""
    eliminated = len(start) - 1
    below = np.empty(start[eliminated], dtype=np.uint32)
    filled = start[:-1].copy()  # by column: its next free block
    seen_from = np.full(len(order), -1)
    for row in range(len(order)):
        if row < eliminated:
            below[filled[row]] = row
            filled[row] += 1
        pair = order[row]
        limit = min(row, eliminated)
        for entry in range(neighbour_start[pair], neighbour_start[pair + 1]):
            at = np.int64(column[neighbours[entry]])
            while at < limit and seen_from[at] != row:
                seen_from[at] = row
                below[filled[at]] = row
                filled[at] += 1
                at = parent[at]
    return below


@kernel
def _products(
    start: Ints,
    below: Ints,
    order: Ints,
    touch_start: Ints,
    touch_row: Ints,
    touch_entry: Ints,
    row_start: Ints,
    row_columns: Ints,
) -> Ints:
    """List the terms column by column, from the rows that touch each column's pair."""
    count = 0
    for row in range(len(row_start) - 1):
        for first in range(row_start[row], row_start[row + 1]):
            for second in range(row_start[row], row_start[row + 1]):
                count += row_columns[second] >= row_columns[first]
    products = np.empty((count + 1, 4), dtype=np.uint32)
    place = np.zeros(len(order), dtype=np.uint32)  # by row: its block in the present column
    count = 0
    for column in range(len(order)):
        for block in range(start[column], start[column + 1]):
            place[below[block]] = block
        pair = order[column]
        for touch in range(touch_start[pair], touch_start[pair + 1]):
            row = touch_row[touch]
            for entry in range(row_start[row], row_start[row + 1]):
                # A term above the diagonal is written too, and then overwritten, which is faster than a branch.
                products[count, 0] = row
                products[count, 1] = touch_entry[touch]
                products[count, 2] = entry
                products[count, 3] = place[row_columns[entry]]
                count += row_columns[entry] >= column
    return products[:count]
