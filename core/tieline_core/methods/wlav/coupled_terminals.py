"""The powers at the terminals of elements with mutual impedances, as functions of angles and squared voltages.

The branch-flow model has one impedance for each branch, so it cannot describe coupled phases. Each such terminal gets
its power as an unknown instead, and each pass holds that to the exact equation, linearised at the pass's point.

As on any other tie line, the area at the from end has the equations of both ends, and the two share the power that
arrives. Areas that shared only the voltages would take thousands of iterations to agree on so small a difference.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints, sum_by
from tieline_core.grid.keys import Kind
from tieline_core.grid.tables import Admittances
from tieline_core.linalg.terms import Terms
from tieline_core.model.entries import TO, coupled_entries
from tieline_core.model.network import Network


class CoupledTerminals:
    """An area's ends of coupled branches, and its injections that have a shunt between phases."""

    def __init__(self, network: Network) -> None:
        part = network.part
        branches = part.grid.branches
        table = part.admittances_at_both_ends
        is_shared = _shared_ties(network, table)
        is_on_our_tie = np.append(is_shared & part.own[branches.from_bus], False)[table.branch]
        entries = coupled_entries(network, table.take(part.own[table.bus] | is_on_our_tie))
        self.terminals, self._terminal_of_entry = np.unique(entries.terminal, return_inverse=True)
        self._node = network.node[entries.terminal]
        self._other = entries.pair
        self._admittance = entries.admittance

        ties = np.flatnonzero(is_shared)
        arriving = np.searchsorted(self.terminals, network.end(ties, TO))
        self.keys = Kind.TERMINAL_POWER.keys(self.terminals)
        self.keys[arriving] = Kind.BRANCH.keys(part.rows["branches"][ties])
        self.is_ours = np.ones(len(self.terminals), dtype=bool)
        """By terminal: whether this area has its equation."""
        self.is_ours[arriving] = part.own[branches.from_bus[ties]]

    def computable(self, frames: Ints) -> Bools:
        """By terminal: whether the readings fix all the voltages that drive it against each other."""
        is_open = (frames[self._node] < 0) | (frames[self._other] != frames[self._node])
        return np.bincount(self._terminal_of_entry, is_open, len(self.terminals)) == 0

    def powers(self, point: Floats) -> Complexes:
        """By terminal: what enters the element there."""
        return sum_by(self._terminal_of_entry, self._terms(point), len(self.terminals))

    def slopes(self, point: Floats) -> Terms:
        """The derivatives of `powers` at a point."""
        terms = self._terms(point)
        by_entry = Terms.picking(2 * self._node, 1j * terms) - Terms.picking(2 * self._other, 1j * terms)
        for nodes in (self._node, self._other):
            by_entry += Terms.picking(2 * nodes + 1, terms / (2 * point[2 * nodes + 1]))
        # Many terms share a column, and HiGHS and Clarabel are quicker with their sums.
        codes, place = np.unique(
            self._terminal_of_entry[by_entry.rows] * len(point) + by_entry.columns, return_inverse=True
        )
        rows, columns = np.divmod(codes, len(point))
        return Terms(rows, columns, sum_by(place, by_entry.values, len(codes)), len(self.terminals))

    def _terms(self, point: Floats) -> Complexes:
        """By entry: v[node]·conj(y·v[other])."""
        magnitudes = np.sqrt(point[2 * self._node + 1] * point[2 * self._other + 1])
        return self._admittance.conj() * magnitudes * np.exp(1j * (point[2 * self._node] - point[2 * self._other]))


def _shared_ties(network: Network, table: Admittances) -> Bools:
    """By branch: it is a phase of a coupled tie that is closed throughout, to an area that is there.

    Both areas find the same, since each holds the whole element.
    """
    part = network.part
    branches = part.grid.branches
    is_shared = np.isin(Kind.BRANCH.keys(part.rows["branches"]), part.sharing.key)
    of_branches = table.take(table.branch >= 0)
    for end in (branches.from_bus, branches.to_bus):
        is_shared &= np.isin(np.arange(len(branches)), of_branches.branch[of_branches.bus == end[of_branches.branch]])
    return is_shared & ~np.isin(branches.id, branches.id[~is_shared])
