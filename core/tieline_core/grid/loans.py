"""Who shares which unknowns.

A pair of unknowns that two parties' equations touch has one owner, who *lends* it, and the others *borrow* it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Columns, Ints
from tieline_core.grid import topology
from tieline_core.grid.configuration import Sharing
from tieline_core.grid.keys import Kind
from tieline_core.grid.part import Part


@dataclass(frozen=True, eq=False)
class Loans(Columns):
    """One row for each shared pair and each party that borrows it. A party is known by its number."""

    key: Ints
    owner: Ints
    borrower: Ints

    defaults: ClassVar[dict[str, Any]] = {"key": 0, "owner": 0, "borrower": 0}

    def distinct(self) -> Loans:
        """Without repeats, in the order of the keys."""
        return Loans(*np.unique(np.array([self.key, self.owner, self.borrower]), axis=1))

    def sharing_of(self, party: int, names: Sequence[str]) -> Sharing:
        """What one party lends, and then what it borrows. `names` has the name of each number."""
        by_number = np.array(names)
        lends = self.owner == party
        borrows = self.borrower == party
        lent = Sharing.of(key=self.key[lends], partner=by_number[self.borrower[lends]])
        borrowed = Sharing.of(key=self.key[borrows], partner=by_number[self.owner[borrows]], borrowed=True)
        return lent.followed_by(borrowed)

    def form_loop(self) -> bool:
        """Whether the parties that share pairs form a loop: they have more links than a forest can."""
        first, second = np.unique(np.sort([self.owner, self.borrower], axis=0), axis=1)
        size = int(second.max(initial=-1)) + 1
        trees = int(topology.components(size, first, second).max(initial=-1)) + 1
        return len(first) > size - trees


def loans_of(part: Part, area: Ints, port_holders: Ints) -> Loans:
    """The loans that a part's branches and ports call for, given the party of each bus and of each port."""
    grid = part.grid
    ports = part.ports
    bus_keys = Kind.BUS.keys(part.rows["buses"])
    closed = np.flatnonzero(topology.joining_branches(grid) & part.nodes.alive[grid.branches.from_bus])
    closed = closed[area[grid.branches.from_bus[closed]] != area[grid.branches.to_bus[closed]]]
    near = grid.branches.from_bus[closed]
    far = grid.branches.to_bus[closed]
    driven, driving = topology.couplings(grid, part.nodes.alive)
    uses = [
        [bus_keys[near], area[near], area[far]],
        [bus_keys[far], area[far], area[near]],
        [bus_keys[driving], area[driving], area[driven]],
        [Kind.BRANCH.keys(part.rows["branches"][closed]), area[near], area[far]],
        [Kind.PRODUCT.keys(part.rows["branches"][closed]), area[near], area[far]],
        [bus_keys[ports.bus], area[ports.bus], port_holders],
        [ports.key, port_holders, area[ports.bus]],
    ]
    loans = Loans(*np.hstack(uses))
    return loans.take(loans.owner != loans.borrower).distinct()
