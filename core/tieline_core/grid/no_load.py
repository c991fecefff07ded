"""The voltages that a grid's sources and transformers give when nothing is drawn.

An estimate starts from the phases of each bus standing 120° apart, in the order a, b, c. That is wrong behind a centre
tap, whose legs are opposite, behind an open delta, and on a line that changes its phases. For such a grid, each node's
voltage is followed from its source through the ratios and shifts of the branches.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Complexes
from tieline_core.grid import topology
from tieline_core.grid.forests import DISTINCT, YIELDING, Forest, grow_trees
from tieline_core.grid.tables import PHASE_ANGLES, Grid

_USUAL_SPREAD = np.radians(10)
"""Phases that are within this of their usual places need no better start. No source is so unbalanced."""


def unusual_voltages(grid: Grid) -> Complexes | None:
    """By bus: the logarithm of its voltage at no load, or None if all phases stand in their usual places.

    The imaginary part is an angle that does not wrap, so its difference across a branch is that branch's shift.
    """
    if not grid.has_phases:
        return None
    logs = _log_voltages(grid)
    turn = logs.imag - PHASE_ANGLES[grid.buses.phase]
    _, first_of_bus, bus = np.unique(grid.buses.id, return_index=True, return_inverse=True)
    is_usual = np.abs(turn - turn[first_of_bus[bus]]).max() < _USUAL_SPREAD
    return None if is_usual and not grid.changes_phases else logs


def _log_voltages(grid: Grid) -> Complexes:
    buses = grid.buses
    # An open branch counts only where no closed one reaches, for the day that it is closed.
    branches = grid.branches.take(np.argsort(~topology.joining_branches(grid), kind="stable"))
    root, in_forest = grow_trees(np.where(buses.reference, DISTINCT, YIELDING), branches.from_bus, branches.to_bus)
    branches = branches.take(in_forest)
    forest = Forest.of(root, branches.from_bus, branches.to_bus)
    log_taps = (np.log(branches.ratio) + 1j * np.radians(branches.shift_degree))[forest.edges]
    rises = np.where(branches.from_bus[forest.edges] == forest.inner, -log_taps, log_taps)

    logs = 1j * np.where(buses.reference, np.radians(buses.va_degree), PHASE_ANGLES[buses.phase])
    for outer, inner, rise in zip(forest.outer[::-1], forest.inner[::-1], rises[::-1], strict=True):
        logs[outer] = logs[inner] + rise
    return logs
