"""The network in squared voltages U, branch powers P + jQ and squared currents, in which readings are linear.

This is the lifted model in other coordinates: K + jL = U - conj(z)·(P + jQ) behind the ratio. They stay well scaled
where a branch is short, as the products of voltages do not. What is not linear is that each squared current equals
|P + jQ|²/U, and that the angle across a branch is that of K + jL.

The network's pairs keep their places. After them come each other branch's (P, Q), each branch's squared current,
and that of each injection with an ammeter.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.grid.keys import Kind
from tieline_core.linalg.terms import Terms
from tieline_core.model import terminals
from tieline_core.model.equations import NetworkEquations


class BranchFlow:
    def __init__(self, equations: NetworkEquations) -> None:
        network = self.network = equations.network
        part, nodes = network.part, network.node_count
        lines = np.flatnonzero(network.closed.all(axis=0))
        plain, branch = np.setdiff1d(lines, network.switches), part.grid.branches.take(lines)
        at_ammeter = equations.terminal[equations.quantity == terminals.CURRENT]
        metered = np.unique(at_ammeter[at_ammeter < 2 * nodes]) - nodes
        groups = [
            network.keys, Kind.BRANCH.keys(part.rows["branches"][plain]),
            Kind.PRODUCT.keys(part.rows["branches"][lines]), Kind.INJECTED_CURRENT.keys(part.rows["buses"][metered]),
        ]  # fmt: skip
        self.keys, starts = np.concatenate(groups), np.cumsum([len(group) for group in groups])
        self.size = 2 * len(self.keys)
        flow = np.empty(network.branch_count, dtype=np.int64)
        flow[network.switches], flow[plain] = nodes + np.arange(len(network.switches)), np.arange(*starts[:2])
        self._flow, self._is_ac = 2 * flow[lines], ~network.is_dc[branch.from_bus]
        self._ends = np.array([branch.from_bus, branch.to_bus])
        self._square_columns = 2 * np.arange(starts[1], starts[3])
        self._metered = metered

        power, squared = (
            Terms.picking(self._flow) + Terms.picking(self._flow + 1, 1j),
            Terms.picking(2 * np.arange(*starts[1:3])),
        )
        near, far = Terms.picking(2 * branch.from_bus + 1, branch.ratio**-2.0), Terms.picking(2 * branch.to_bus + 1)
        arriving = squared * branch.impedance - power
        self.powers, self.currents = self._terminals(lines, [(power, near), (arriving, far)], squared)
        """By terminal: its complex power, and its squared current."""

        # A tie's equations belong to the area at its from end, or to the other if that one is away.
        self.owned = network.owned[branch.from_bus]
        self.products = near - power * branch.impedance.conj()
        self.drops = self.products.real * 2 - near - far + squared * np.abs(branch.impedance) ** 2
        self.across = Terms.picking(2 * branch.from_bus) - Terms.picking(2 * branch.to_bus)
        self.shifts, self.impedance = np.radians(branch.shift_degree), np.abs(branch.impedance)
        self.square_powers = Terms.stacked([power, self.powers[network.injection(metered)]])
        self.square_voltages = Terms.stacked([near, Terms.picking(2 * metered + 1)])
        self.squares = Terms.picking(self._square_columns)

    def _terminals(self, lines: Ints, ends: list[tuple[Terms, Terms]], squared: Terms) -> tuple[Terms, Terms]:
        network, grid = self.network, self.network.part.grid
        count, nodes, branch = len(network.node), network.node_count, grid.branches.take(lines)

        def placed(at: Ints, rows: Terms) -> Terms:
            return rows.placed(at, count)

        hanging = np.flatnonzero((network.closed & ~network.closed[::-1]).ravel()) + 2 * nodes
        admittance, voltage = network.entries.admittance[network.start[hanging]], 2 * network.node[hanging] + 1
        powers = placed(hanging, Terms.picking(voltage, admittance.conj()))
        currents = placed(hanging, Terms.picking(voltage, np.abs(admittance) ** 2))
        for side, ((power, voltages), shunt) in enumerate(zip(ends, (branch.from_shunt, branch.to_shunt), strict=True)):
            powers += placed(network.end(lines, side), power + voltages * shunt.conj())
            current = squared + (power * (2 * shunt)).real + voltages * np.abs(shunt) ** 2
            currents += placed(network.end(lines, side), current * branch.ratio ** (2.0 * side - 2))
        buses, ports = np.arange(nodes), 2 * (nodes + len(network.switches) + np.arange(len(network.part.ports)))
        powers += placed(network.injection(network.node), powers)
        powers += placed(network.injection(buses), Terms.picking(2 * buses + 1, grid.buses.shunt.conj()))
        powers += placed(network.injection(network.part.ports.bus), Terms.picking(ports) + Terms.picking(ports + 1, 1j))
        return powers, currents + placed(
            network.injection(self._metered), Terms.picking(self._square_columns[len(lines) :])
        )

    def flat(self, state: Floats) -> Floats:
        """From a state of the network's pairs, with no flow on any other branch."""
        point = np.append(state.ravel(), np.zeros(self.size - state.size))
        point[1 : 2 * self.network.node_count : 2] **= 2
        return point

    def state(self, point: Floats) -> Floats:
        state = point[: 2 * len(self.network.keys)].reshape(-1, 2).copy()
        state[: self.network.node_count, 1] = np.sqrt(np.maximum(state[: self.network.node_count, 1], 0))
        return state

    def in_use(self, frames: Ints, free: Bools) -> tuple[Bools, Bools, Bools, Bools]:
        """For what the readings observe: the unknowns, and the drops, angles and squares whose equations are ours."""
        tied = (frames[self._ends[0]] == frames[self._ends[1]]) & (frames[self._ends[0]] >= 0)
        unknown = np.append(free.ravel(), np.zeros(self.size - free.size, dtype=bool))
        unknown[self._flow], unknown[self._flow + 1] = tied, tied & self._is_ac
        unknown[self._square_columns] = np.append(tied, frames[self._metered] >= 0)
        ours = tied & self.owned
        return unknown, ours, ours & self._is_ac, np.append(ours, frames[self._metered] >= 0)

    def gaps(self, point: Floats) -> Floats:
        """By how much each squared current exceeds what its power and voltage give."""
        return self.squares @ point - np.abs(self.square_powers @ point) ** 2 / (self.square_voltages @ point)

    def gap_slopes(self, point: Floats) -> Terms:
        ratio: Complexes = (self.square_powers @ point) / (self.square_voltages @ point)
        return self.squares - (self.square_powers * (2 * ratio.conj())).real + self.square_voltages * np.abs(ratio) ** 2

    def twists(self, point: Floats) -> Floats:
        """By how much the angle across each branch exceeds what its flow gives."""
        return self.across @ point - self.shifts - np.angle(self.products @ point)

    def twist_slopes(self, point: Floats) -> Terms:
        return self.across - (self.products * (1 / (self.products @ point))).imag
