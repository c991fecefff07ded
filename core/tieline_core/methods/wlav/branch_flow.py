"""The network in squared voltages U, branch powers P + jQ and squared currents, in which readings are linear.

This is the lifted model in other coordinates: K + jL = U - conj(z)·(P + jQ) behind the ratio. They stay well scaled
where a branch is short, as the products of voltages do not. Each closed branch brings three equations:

| Name | What must be 0 | Linear |
|---|---|---|
| Drop | 2K - U at the from end - U at the to end + abs(z)²·(the squared current) | yes |
| Gap | The squared current - abs(P + jQ)²/U | no |
| Twist | The angle across the branch - its shift - the angle of K + jL | no |

The network's pairs keep their places. After them come each other branch's (P, Q), each branch's squared current,
and that of each injection with an ammeter, which has a gap too. A *point* is all of those pairs in one flat array, so
columns 2k and 2k + 1 are the halves of pair k.

An element with mutual impedances has none of the three. Its terminals' powers come last (see `coupled_terminals`).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.grid.keys import Kind
from tieline_core.linalg.terms import Terms
from tieline_core.methods.wlav.coupled_terminals import CoupledTerminals
from tieline_core.model import terminals
from tieline_core.model.entries import FROM, TO
from tieline_core.model.equations import NetworkEquations


class InUse(NamedTuple):
    """The part of the model that the readings observe, with only those equations that are this party's."""

    unknown: Bools
    """By column of a point."""
    drops: Bools
    twists: Bools
    """By closed branch."""
    squares: Bools
    """By squared current: whether its gap is an equation."""
    coupled: Bools
    """By coupled terminal."""


class _End(NamedTuple):
    """One end of the series impedance of every closed branch."""

    side: int
    power: Terms
    """What enters the impedance here."""
    voltage: Terms
    """U here, which at the from end is behind the ratio."""
    shunt: Complexes


def _voltages(nodes: Ints, factors: Complexes | float = 1.0) -> Terms:
    """U at these nodes, times the factors."""
    return Terms.picking(2 * nodes + 1, factors)


def _powers(pairs: Ints) -> Terms:
    """P + jQ of these pairs."""
    return Terms.picking(2 * pairs) + Terms.picking(2 * pairs + 1, 1j)


class BranchFlow:
    """The branch-flow model of the network behind some equations. Each `Terms` is a linear function of a point."""

    def __init__(self, equations: NetworkEquations) -> None:
        network = equations.network
        self.network = network
        is_pi_section = ~np.isin(np.arange(network.branch_count), network.part.grid.admittances.branch)
        self._closed = np.flatnonzero(network.closed.all(axis=0) & is_pi_section)
        self._branches = network.part.grid.branches.take(self._closed)
        self.coupled = CoupledTerminals(network)
        with_ammeter = np.unique(equations.terminal[equations.quantity == terminals.CURRENT])
        is_injection = with_ammeter < 2 * network.node_count
        self._metered = with_ammeter[is_injection | np.isin(with_ammeter, self.coupled.terminals)]
        """The injections and the coupled ends that have an ammeter, as terminals."""
        self.keys, self._flow_pairs, self._square_columns = self._lay_out_pairs()
        self._coupled_pairs = np.arange(len(self.keys) - len(self.coupled.terminals), len(self.keys))
        self.coupled_powers = _powers(self._coupled_pairs)
        """By coupled terminal: the unknown that stands for its power."""
        self.size = 2 * len(self.keys)
        """The length of a point."""

        branches = self._branches
        impedance = branches.impedance
        sent = _powers(self._flow_pairs)
        squared = Terms.picking(self._square_columns[: len(branches)])
        near = _voltages(branches.from_bus, branches.ratio**-2.0)
        far = _voltages(branches.to_bus)
        ends = [
            _End(FROM, sent, near, branches.from_shunt),
            _End(TO, squared * impedance - sent, far, branches.to_shunt),
        ]
        self.powers = self._terminal_powers(ends)
        """By terminal: its complex power."""
        self.currents = self._terminal_currents(ends, squared)
        """By terminal: its squared current."""

        self.owned = network.owned[branches.from_bus]
        """By closed branch. A tie's equations belong to the area at its from end, or to the other if that is away."""
        self.products = near - sent * impedance.conj()
        """By closed branch: K + jL."""
        self.drops = self.products.real * 2 - near - far + squared * np.abs(impedance) ** 2
        self.across = Terms.picking(2 * branches.from_bus) - Terms.picking(2 * branches.to_bus)
        """By closed branch: the angle at its from bus minus that at its to bus."""
        self.shifts = np.radians(branches.shift_degree)
        self.impedance = np.abs(impedance)

        self.squares = Terms.picking(self._square_columns)
        """The squared currents: those of the closed branches, then those of the other terminals with an ammeter."""
        self.square_powers = Terms.stacked([sent, self.powers[self._metered]])
        self.square_voltages = Terms.stacked([near, _voltages(network.node[self._metered])])
        """By squared current: the power and the U that it must agree with."""

    def flat(self, state: Floats) -> Floats:
        """The point for a state of the network's pairs, with no flow on any other branch."""
        point = np.append(state.ravel(), np.zeros(self.size - state.size))
        point[1 : 2 * self.network.node_count : 2] **= 2
        return point

    def state(self, point: Floats) -> Floats:
        """The state of the network's pairs at a point."""
        nodes = self.network.node_count
        state = point[: 2 * len(self.network.keys)].reshape(-1, 2).copy()
        state[:nodes, 1] = np.sqrt(np.maximum(state[:nodes, 1], 0))
        return state

    def in_use(self, frames: Ints, free: Bools) -> InUse:
        """The unknowns and equations in use, given what the observability analysis says of the network's pairs."""
        from_frame = frames[self._branches.from_bus]
        tied = (from_frame == frames[self._branches.to_bus]) & (from_frame >= 0)
        injection_known = frames[self.network.node[self._metered]] >= 0
        is_ac = ~self.network.is_dc[self._branches.from_bus]
        unknown = np.append(free.ravel(), np.zeros(self.size - free.size, dtype=bool))
        unknown[2 * self._flow_pairs] = tied
        unknown[2 * self._flow_pairs + 1] = tied & is_ac
        unknown[self._square_columns] = np.append(tied, injection_known)
        coupled = self.coupled.computable(frames)
        unknown.reshape(-1, 2)[self._coupled_pairs] = coupled[:, None]
        ours = tied & self.owned
        squares = np.append(ours, injection_known)
        return InUse(unknown, ours, twists=ours & is_ac, squares=squares, coupled=coupled & self.coupled.is_ours)

    def gaps(self, point: Floats) -> Floats:
        """By how much each squared current exceeds what its power and voltage give."""
        return self.squares @ point - np.abs(self.square_powers @ point) ** 2 / (self.square_voltages @ point)

    def gap_slopes(self, point: Floats) -> Terms:
        """The derivatives of `gaps` at a point."""
        ratio: Complexes = (self.square_powers @ point) / (self.square_voltages @ point)
        return self.squares - (self.square_powers * (2 * ratio.conj())).real + self.square_voltages * np.abs(ratio) ** 2

    def twists(self, point: Floats) -> Floats:
        """By how much the angle across each closed branch exceeds what its flow gives."""
        return self.across @ point - self.shifts - np.angle(self.products @ point)

    def twist_slopes(self, point: Floats) -> Terms:
        """The derivatives of `twists` at a point."""
        return self.across - (self.products * (1 / (self.products @ point))).imag

    def coupled_misses(self, point: Floats) -> Complexes:
        """By how much each coupled terminal's power exceeds what the voltages give."""
        return self.coupled_powers @ point - self.coupled.powers(point)

    def _lay_out_pairs(self) -> tuple[Ints, Ints, Ints]:
        """The keys of all pairs, the pair of each closed branch's flow, and the column of each squared current."""
        network = self.network
        rows = network.part.rows
        lines = np.setdiff1d(self._closed, network.switches)
        is_injection = self._metered < 2 * network.node_count
        keys = np.concatenate(
            [
                network.keys,
                Kind.BRANCH.keys(rows["branches"][lines]),
                Kind.PRODUCT.keys(rows["branches"][self._closed]),
                Kind.INJECTED_CURRENT.keys(rows["buses"][network.node[self._metered[is_injection]]]),
                Kind.TERMINAL_CURRENT.keys(self._metered[~is_injection]),
                self.coupled.keys,
            ]
        )
        first_square = len(network.keys) + len(lines)
        flow_pairs = np.empty(network.branch_count, dtype=np.int64)
        flow_pairs[network.switches] = network.switch_pairs
        flow_pairs[lines] = np.arange(len(network.keys), first_square)
        return keys, flow_pairs[self._closed], 2 * (first_square + np.arange(len(self._closed) + len(self._metered)))

    def _terminal_powers(self, ends: list[_End]) -> Terms:
        network = self.network
        count = len(network.node)
        hanging, admittance = self._hanging_ends()
        powers = _voltages(network.node[hanging], admittance.conj()).placed(hanging, count)
        for end in ends:
            entering = end.power + end.voltage * end.shunt.conj()
            powers += entering.placed(network.end(self._closed, end.side), count)

        # An injection is the sum of the branch ends at its bus, of its shunts, and of its ports.
        buses = np.arange(network.node_count)
        powers += powers.placed(network.injection(network.node), count)
        coupled = self.coupled.terminals
        ends_of_coupled = np.flatnonzero(coupled >= 2 * network.node_count)
        powers += self.coupled_powers[ends_of_coupled].placed(coupled[ends_of_coupled], count)
        powers += self.coupled_powers.placed(network.injection(network.node[coupled]), count)
        powers += _voltages(buses, network.part.grid.buses.shunt.conj()).placed(network.injection(buses), count)
        powers += _powers(network.port_pairs).placed(network.injection(network.part.ports.bus), count)
        return powers

    def _terminal_currents(self, ends: list[_End], squared: Terms) -> Terms:
        """The squared currents at branch ends and at metered injections, given those in the series impedances."""
        network = self.network
        count = len(network.node)
        hanging, admittance = self._hanging_ends()
        currents = _voltages(network.node[hanging], np.abs(admittance) ** 2).placed(hanging, count)
        for end in ends:
            entering = squared + (end.power * (2 * end.shunt)).real + end.voltage * np.abs(end.shunt) ** 2
            if end.side == FROM:
                entering = entering * self._branches.ratio**-2.0
            currents += entering.placed(network.end(self._closed, end.side), count)
        injected = Terms.picking(self._square_columns[len(self._closed) :])
        return currents + injected.placed(self._metered, count)

    def _hanging_ends(self) -> tuple[Ints, Complexes]:
        """The terminals of closed ends whose other end is open, and the admittance to ground that each then is."""
        network = self.network
        sides, branches = np.nonzero(network.closed & ~network.closed[::-1])
        hanging = np.setdiff1d(network.end(branches, sides), self.coupled.terminals)
        return hanging, network.entries.admittance[network.start[hanging]]
