"""Tap changers as tables by position, whatever form their file gives them in."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, spans
from tieline_core.grid.tables import LARGEST_NUMBER, Grid, Taps

MOST_POSITIONS = 256
"""Real changers have up to about a hundred. A file that states more means a ratio that has no steps."""
SET_BY_TAP = ("ratio", "shift_degree", "impedance", "from_shunt", "to_shunt")
"""The columns that `Taps` has in common with `Branches`."""
_ROUNDING = 1e-9
"""Two ways to work out the same column agree to within this share."""


def positions_between(one_end: float, other_end: float) -> Ints:
    """The positions of a range, in rising order. There are none if it is unknown, too long, or one point."""
    if not 0 < abs(one_end - other_end) < MOST_POSITIONS or max(abs(one_end), abs(other_end)) > np.iinfo(np.int32).max:
        return np.empty(0, dtype=np.int64)
    lowest, highest = sorted([one_end, other_end])
    return np.arange(np.ceil(lowest), np.floor(highest) + 1).astype(np.int64)


def joined(tables: Iterable[Taps]) -> Taps:
    """The rows of all these tables."""
    columns = [table.columns() for table in (Taps.of(), *tables)]
    return Taps(**{name: np.concatenate([table[name] for table in columns]) for name in Taps.defaults})


def of_one_changer(tapped: Taps, others: Iterable[Taps] = ()) -> Taps:
    """One changer's rows, given those of its own branch and of its transformer's other branches at each position.

    Branches that it does not change are left out. If it changes none, it is no changer and has no rows.
    """
    followers = [taps for taps in others if _varies(taps)]
    if not followers:
        return tapped if _varies(tapped) else Taps.of()
    gang = joined([tapped, *followers])
    return replace(gang, gang=np.full(len(gang), tapped.branch[0] + 1))


def _varies(taps: Taps) -> bool:
    columns = [getattr(taps, name) for name in SET_BY_TAP]
    return any(len(np.unique(column[np.isfinite(column)])) > 1 for column in columns)


def with_tap_changers(grid: Grid, taps: Taps, stated_positions: Floats) -> Grid:
    """The grid with the tap changers that a reader found. No branch's own numbers change.

    A position without usable numbers is left out, so a reading of it is refused. `stated_positions` is by branch. It
    becomes `Branches.tap` where the branch does have the numbers of that position.
    """
    taps = taps.take(np.lexsort((taps.position, taps.branch)))
    is_usable = taps.ratio > 0
    for name in SET_BY_TAP:
        is_usable &= np.abs(getattr(taps, name)) < LARGEST_NUMBER
    ganged_position = taps.gang + 1j * taps.position
    is_usable &= (taps.gang < 0) | ~np.isin(ganged_position, ganged_position[~is_usable])
    taps = taps.take(is_usable)
    is_present = present_rows(replace(grid, taps=taps, branches=replace(grid.branches, tap=stated_positions)))
    tap = np.full(len(grid.branches), np.nan)
    tap[taps.branch[is_present]] = taps.position[is_present]
    # A reading of the file's own position must change nothing, not even the last digit.
    exact = {
        name: np.where(is_present, getattr(grid.branches, name)[taps.branch], getattr(taps, name))
        for name in SET_BY_TAP
    }
    return replace(grid, branches=replace(grid.branches, tap=tap), taps=replace(taps, **exact))


def present_rows(grid: Grid) -> Bools:
    """By row of `grid.taps`: whether its branch stands at that position, and has its numbers."""
    taps = grid.taps
    is_present = grid.branches.tap[taps.branch] == taps.position
    for name in SET_BY_TAP:
        is_present &= np.isclose(getattr(taps, name), getattr(grid.branches, name)[taps.branch], _ROUNDING, 0)
    return is_present


def moved_together(grid: Grid, branches: Ints) -> tuple[Ints, Ints]:
    """All branches that the changers of these move, their own included.

    Returns a place in `branches` for each, in rising order, and the branch that is moved.
    """
    gang_of = np.full(len(grid.branches), -1)
    gang_of[grid.taps.branch] = grid.taps.gang
    ganged = np.flatnonzero(gang_of > 0)
    members = ganged[np.argsort(gang_of[ganged], kind="stable")]
    first, end = (np.searchsorted(gang_of[members], gang_of[branches], side) for side in ("left", "right"))
    places = np.repeat(np.arange(len(branches)), np.maximum(end - first, 1))
    moved = branches[places]
    moved[gang_of[moved] > 0] = members[spans(first, end - first)]
    return places, moved
