"""How an element that is described by its admittance matrix follows a switching.

The grid holds each such element's matrix as it is with every conductor closed. A tap scales its rows and columns. A
conductor that is open at one end carries no current there, so its voltage at that end is eliminated by Kron reduction.
What is left is exact: a line that is open at one end still draws its charging at the other, and one with an open phase
couples the other two.

A phase that has lost its supply counts as open at both ends, since only an induced voltage is left on it.

Branches of one element that end at one node share a conductor there, and the first of them stands for it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools, Complexes, Ints, positions
from tieline_core.grid import topology
from tieline_core.grid.tables import DC, Admittances, Branches, Grid

_FLOATING = 1e-13
"""A singular value below this share of the largest is that of a conductor or a winding with no path to ground."""


def with_settings(grid: Grid, branches: Branches, shunts: Complexes) -> Admittances:
    """The grid's admittances once its branches have these ratios and impedances, and its buses these shunts.

    A ratio is an ideal transformer at the from end. An impedance that a tap changes is referred through one at each
    end. A shunt between phases is switched in proportion to its bus's susceptance.
    """
    entries = grid.admittances
    if not len(entries):
        return entries
    old = grid.branches
    has_impedance = (old.impedance != 0) & (branches.impedance != 0)
    at_to_end = np.ones(len(old))
    at_to_end[has_impedance] = np.sqrt(np.abs(old.impedance[has_impedance]) / np.abs(branches.impedance[has_impedance]))
    turn = np.exp(1j * np.radians(old.shift_degree - branches.shift_degree))
    by_end = np.concatenate(
        [at_to_end * (old.ratio / branches.ratio) * turn, at_to_end, [1.0]]
    )  # the last is for no end
    susceptance = grid.buses.shunt.imag
    by_bus = np.divide(shunts.imag, susceptance, out=np.ones(len(shunts)), where=susceptance != 0)
    is_shunt = entries.branch < 0
    if (by_end == 1).all() and (by_bus[entries.bus[is_shunt]] == 1).all():
        return entries
    factors = by_bus[entries.bus].astype(complex)
    of_branches = entries.take(~is_shunt)
    factors[~is_shunt] = by_end[_ends(grid, of_branches.branch, of_branches.bus)].conj()
    factors[~is_shunt] *= by_end[_ends(grid, of_branches.branch, of_branches.other)]
    return replace(entries, value=entries.value * factors)


def with_shared_ends_alike(grid: Grid, branches: Branches) -> Branches:
    """The grid's branches as they are switched, where a change at a shared conductor holds for all who share it."""
    if not grid.changes_phases:
        return branches
    states = {}
    for name, first in zip(("from_closed", "to_closed"), grid.first_at_ends, strict=True):
        was_closed = getattr(grid.branches, name) & grid.branches.in_service
        is_closed = getattr(branches, name) & branches.in_service
        follows = np.isin(first, first[is_closed != was_closed])
        states[name] = np.where(follows, ~was_closed, getattr(branches, name))
    return replace(branches, **states)


def without_open_conductors(grid: Grid, alive: Bools) -> Admittances:
    """The grid's admittances, reduced to the conductors that are closed onto live buses.

    An element that is open throughout keeps its entries, which the equations pass over.
    """
    entries = grid.admittances
    if not len(entries):
        return entries
    is_shunt = entries.branch < 0
    is_kept = ~(is_shunt & alive[entries.bus] & ~alive[entries.other])
    end_buses = np.append(grid.branches.from_bus, grid.branches.to_bus)
    is_closed = np.concatenate(topology.closed_ends(grid)) & alive[end_buses]
    element = _elements(grid)
    of_branches = np.flatnonzero(~is_shunt)
    rows = _ends(grid, entries.branch[of_branches], entries.bus[of_branches])
    columns = _ends(grid, entries.branch[of_branches], entries.other[of_branches])
    has_closed_end = np.bincount(np.tile(element, 2), is_closed) > 0
    of_entry = element[entries.branch[of_branches]]
    reduced = Admittances.of()
    is_mark = _are_marks_at_closed_ends(grid, entries.take(of_branches), rows, is_closed)
    is_partly_open = ~is_closed[rows] & has_closed_end[of_entry]
    for number in np.setdiff1d(of_entry[is_partly_open], of_entry[np.minimum(rows, columns) < 0]):
        own = of_entry == number
        is_kept[of_branches[own]] = is_mark[own]
        ends, matrix = _kron_reduced(rows[own], columns[own], entries.value[of_branches[own]], is_closed)
        row, column = (ends[index.ravel()] for index in np.indices(matrix.shape))
        new = Admittances(row % len(grid.branches), end_buses[row], end_buses[column], matrix.ravel())
        reduced = reduced.followed_by(new.take((new.value != 0) | (row == column)))
    return entries if is_kept.all() else entries.take(is_kept).followed_by(reduced)


def _are_marks_at_closed_ends(grid: Grid, entries: Admittances, conductors: Ints, is_closed: Bools) -> Bools:
    """By entry: whether it only marks a closed end that shares the conductor of another."""
    own_end = entries.branch + len(grid.branches) * (entries.bus == grid.branches.to_bus[entries.branch])
    return (own_end != conductors) & is_closed[own_end]


def unswitchable(grid: Grid) -> Bools:
    """By branch: whether its element has admittances that do not tell what it is with other conductors open.

    The first release stored no rows for an open conductor, and none for a tie line's far end. Nor can an element be
    reduced that is driven by a bus which it does not touch, as the branches of a three-winding transformer are.
    """
    entries = grid.admittances.take(grid.admittances.branch >= 0)
    count = len(grid.branches)
    if not len(entries):
        return np.zeros(count, dtype=bool)
    element = _elements(grid)
    conductors = (grid.first_at_ends + np.array([[0], [count]])).ravel()
    has_row = np.isin(conductors, _ends(grid, entries.branch, entries.bus))
    incomplete = np.intersect1d(np.tile(element, 2)[~has_row], element[entries.branch])
    driven_from_outside = element[entries.branch[_ends(grid, entries.branch, entries.other) < 0]]
    return np.isin(element, np.append(incomplete, driven_from_outside))


def has_no_single_ratio(grid: Grid) -> Bools:
    """By branch: whether it is one of several that leave one winding, so that no ratio is its own."""
    entries = grid.admittances.take(grid.admittances.branch >= 0)
    if not len(entries):
        return np.zeros(len(grid.branches), dtype=bool)
    element = _elements(grid)
    shares_an_end = (grid.first_at_ends != np.arange(len(element))).any(axis=0)
    has_third_winding = entries.branch[_ends(grid, entries.branch, entries.other) < 0]
    return np.isin(element, np.append(element[shares_an_end], element[has_third_winding]))


def has_rows_at_open_ends(grid: Grid) -> bool:
    """Whether an element that is in service has entries for a conductor that is open."""
    branches = grid.branches
    entries = grid.admittances.take(np.append(branches.in_service, False)[grid.admittances.branch])
    is_closed = np.concatenate([branches.from_closed, branches.to_closed, [True]])
    return not is_closed[_ends(grid, entries.branch, entries.bus)].all()


def _elements(grid: Grid) -> Ints:
    """By branch: a number that the phases of one element share."""
    return 2 * np.unique(grid.branches.id, return_inverse=True)[1] + (grid.branch_phase == DC)


def _ends(grid: Grid, branches: Ints, buses: Ints) -> Ints:
    """Where the element of each of these branches meets each of these buses, among all from ends and then to ends.

    It is the first of several ends there, and -1 for a bus that the element does not touch.
    """
    element = _elements(grid)
    end_keys = np.tile(element, 2) * len(grid.buses) + np.append(grid.branches.from_bus, grid.branches.to_bus)
    return positions(element[branches] * len(grid.buses) + buses, end_keys)


def _kron_reduced(rows: Ints, columns: Ints, values: Complexes, is_closed: Bools) -> tuple[Ints, Complexes]:
    """One element's closed ends and the matrix between them, from its entries by end."""
    ends, index = np.unique(np.append(rows, columns), return_inverse=True)
    matrix = np.zeros((len(ends), len(ends)), dtype=complex)
    np.add.at(matrix, tuple(np.split(index, 2)), values)
    kept = is_closed[ends]
    through = np.linalg.lstsq(matrix[~kept][:, ~kept], matrix[~kept][:, kept], rcond=_FLOATING)[0]
    return ends[kept], matrix[kept][:, kept] - matrix[kept][:, ~kept] @ through
