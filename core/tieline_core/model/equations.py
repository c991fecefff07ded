"""The functions that turn a state into readings, with their derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import sparse

from tieline_core.arrays import Bools, Complexes, Floats, Ints, index_array, pointers, spans
from tieline_core.measurements.meters import TYPES, Meters
from tieline_core.model import terminals
from tieline_core.model.converters import FAMILIES, DeviceRows, Family, working
from tieline_core.model.network import Network

_TERMINAL_QUANTITY = np.array([t.quantity if isinstance(t.quantity, int) else terminals.ELSEWHERE for t in TYPES])


class Equations(Protocol):
    row_start: Ints
    row_pairs: Ints

    @property
    def is_linear(self) -> bool: ...

    def values(self, state: Floats) -> Floats:
        """Also makes `state` the point for `pull` and `jacobian`."""

    def pull(self, forces: Floats) -> Floats:
        """Hᵀ·forces, by pair."""

    def jacobian(self) -> Floats:
        """Two derivatives for each of `row_pairs`."""


def as_matrix(row_start: Ints, row_pairs: Ints, jacobian: Floats, pairs: int) -> sparse.csr_array:
    """Column 2k is the first half of pair k."""
    columns = (2 * row_pairs.astype(np.int32)[:, None] + np.arange(2, dtype=np.int32)).ravel()
    return sparse.csr_array(
        (jacobian.ravel(), columns, 2 * row_start.astype(np.int32)), shape=(len(row_start) - 1, 2 * pairs)
    )


@dataclass
class RowList:
    """Collects rows, and says where each lot was put."""

    network: Network
    count: int = 0
    quantity: list[Ints] = field(default_factory=list)
    terminal: list[Ints] = field(default_factory=list)
    on_devices: dict[str, list[tuple[int, int, str]]] = field(default_factory=dict)

    def add(self, quantity: Ints | int, terminal: Ints) -> Ints:
        self.quantity.append(np.broadcast_to(quantity, len(terminal)))
        self.terminal.append(terminal)
        self.count += len(terminal)
        return np.arange(self.count - len(terminal), self.count)

    def add_power(self, terminal: Ints) -> tuple[Ints, Ints]:
        """P, and on AC nodes Q. Returns the rows and their terminals."""
        ac = terminal[~self.network.is_dc[self.network.node[terminal]]]
        return np.concatenate([self.add(terminals.P, terminal), self.add(terminals.Q, ac)]), np.append(terminal, ac)

    def add_device(self, family: Family, name: str, devices: Ints) -> Ints:
        rows = self.add(terminals.ELSEWHERE, np.zeros(len(devices), dtype=int))
        listed = self.on_devices.setdefault(family.table, [])
        listed += [(row, device, name) for row, device in zip(rows.tolist(), devices.tolist(), strict=True)]
        return rows

    def add_meters(self, meters: Meters) -> Bools:
        """A row for each meter, in order. Returns which of them stand on something live."""
        network, first = self.network, self.count
        quantity = _TERMINAL_QUANTITY[meters.type]
        terminal, live = np.zeros(len(meters), dtype=np.int64), np.zeros(len(meters), dtype=bool)
        rows = meters.in_table("buses")
        bare = (quantity[rows] == terminals.MAGNITUDE) | (quantity[rows] == terminals.ANGLE)
        terminal[rows] = np.where(bare, meters.element[rows], network.injection(meters.element[rows]))
        live[rows] = network.part.nodes.alive[meters.element[rows]]
        rows = meters.in_table("branches")
        terminal[rows] = network.end(meters.element[rows], meters.side[rows])
        live[rows] = network.closed[meters.side[rows], meters.element[rows]]
        for family in FAMILIES:
            on = working(network, family)
            for row in meters.in_table(family.table).tolist() if len(on) else ():
                meter_type = TYPES[meters.type[row]]
                name = str(meter_type.quantity).format(*meter_type.sides[meters.side[row] :])
                live[row] = meters.element[row] in on
                if live[row]:
                    self.on_devices.setdefault(family.table, []).append((first + row, meters.element[row], name))
        self.add(quantity, terminal)
        return live

    def add_laws(self) -> tuple[Ints, Ints]:
        """The equations of this party's switches, and those of its converters. Each has the value 0."""
        network = self.network
        switches = network.switch_terminals[network.part.own[network.node[network.switch_terminals]]]
        switch_rows = self.add_power(switches)[0]
        balances = [self.add_device(f, name, working(network, f)) for f in FAMILIES for name in f.balances]
        return switch_rows, np.concatenate(balances)


class NetworkEquations:
    is_linear = False

    def __init__(self, rows: RowList) -> None:
        network = self.network = rows.network
        self.quantity = np.concatenate(rows.quantity).astype(np.uint8)
        self.terminal = np.concatenate(rows.terminal).astype(np.int64)
        self.node = network.node[self.terminal]
        self.axis = np.zeros(rows.count, dtype=complex)
        """By row: see `terminals.row_values`."""
        self.devices = []
        for family in FAMILIES:
            if listed := rows.on_devices.get(family.table):
                at, devices, names = zip(*listed, strict=True)
                self.devices.append(DeviceRows(network, family, np.array(at), np.array(devices), list(names)))

        is_used = np.zeros(len(network.node), dtype=bool)
        is_used[self.terminal] = True
        used, sizes = np.flatnonzero(is_used), np.diff(network.start).astype(np.int64)
        self.entries = network.entries.take(spans(network.start[used].astype(np.int64), sizes[used]))
        """Those of the terminals in use."""
        self.start = index_array(pointers(sizes[used]))
        self._terminal = index_array((np.cumsum(is_used) - 1)[self.terminal])
        self._pair = index_array(self.entries.pair)

        counts = np.where(self.quantity == terminals.ELSEWHERE, 0, sizes[self.terminal])
        for group in self.devices:
            counts[group.rows] = group.pairs.shape[1]
        self.row_start = pointers(counts)
        self.row_entries = np.minimum(spans(self.start[self._terminal].astype(np.int64), counts), len(self._pair) - 1)
        """Beside `row_pairs`: the entry that each comes from, in a terminal's row."""
        self.row_pairs = self._pair[self.row_entries]
        for group in self.devices:
            self.row_pairs[self.places(group)] = group.pairs

        self._powers = np.empty(len(used), dtype=complex)
        self._through = np.empty(len(used), dtype=complex)
        drawing = np.flatnonzero(~network.is_node[self._pair])
        self._drawing = (index_array(drawing), index_array(np.searchsorted(self.start, drawing, "right") - 1))
        self._drawn_slopes = np.empty((len(drawing), 3), dtype=complex)
        self._slopes = terminals.constant_slopes(self.quantity)
        self._device_derivatives: list[Floats] = []

    def places(self, group: DeviceRows) -> Ints:
        """Where a group's derivatives stand in the Jacobian."""
        return self.row_start[group.rows, None] + np.arange(group.pairs.shape[1])

    def values(self, state: Floats) -> Floats:
        values = self._terminal_values(state, self.network.is_node, self._pair)
        self._device_derivatives = []
        for group in self.devices:
            values[group.rows], derivatives = group.evaluate(group.inputs(state))
            self._device_derivatives.append(derivatives)
        return values

    def pull(self, forces: Floats) -> Floats:
        gradient = np.zeros((len(self.network.keys), 2))
        terminals.pull_back(*self._point, forces, gradient)
        for group, derivatives in zip(self.devices, self._device_derivatives, strict=True):
            np.add.at(gradient, group.pairs, forces[group.rows, None, None] * derivatives)
        return gradient

    def jacobian(self) -> Floats:
        jacobian = self._terminal_jacobian()
        for group, derivatives in zip(self.devices, self._device_derivatives, strict=True):
            jacobian[self.places(group)] = derivatives
        return jacobian

    def linearised(self, state: Floats, log_ratios: Complexes) -> LinearEquations:
        """Linear in angles and in the logarithms of magnitudes, about a point that need not be consistent.

        Each terminal sees its own node as in `state`, and the node of each entry at `log_ratios` from it.
        """
        is_node = self.network.is_node[self._pair]
        own = state[self.network.node[self.entries.terminal]]
        seen = np.column_stack([own[:, 0] + log_ratios.imag, own[:, 1] * np.exp(log_ratios.real)])
        seen[~is_node] = state[self._pair[~is_node]]
        values = self._terminal_values(seen, is_node, index_array(np.arange(len(seen))))
        jacobian = self._terminal_jacobian()
        scale = np.where(is_node, seen[:, 1], 1.0)
        seen[is_node, 1] = np.log(seen[is_node, 1])
        jacobian[:, 1] *= scale[self.row_entries]
        offsets = values - as_matrix(self.row_start, self.row_entries, jacobian, len(seen)) @ seen.ravel()
        offsets[self.quantity == terminals.ELSEWHERE] = 0.0
        return LinearEquations(self.row_start, self.row_pairs, jacobian, offsets, len(state), self.devices, np.exp)

    def _terminal_values(self, state: Floats, is_node: Bools, pair: Ints) -> Floats:
        entries, values = self.entries, np.empty(len(self.quantity))
        wiring = (self.start, pair, entries.admittance, *self._drawing)
        flows = (np.empty(len(state), dtype=complex), self._through, self._drawn_slopes)
        terminals.terminal_powers(state, is_node, *wiring, entries.loss, flows[0], self._powers, *flows[1:])
        self._point = (state, *wiring, *flows, self.quantity, self._terminal, self._slopes)
        terminals.row_values(
            state, self.start, pair, self._powers, self.quantity, self._terminal, self.axis, values, self._slopes
        )
        return values

    def _terminal_jacobian(self) -> Floats:
        jacobian = np.zeros((len(self.row_pairs), 2))
        terminals.fill_jacobian(*self._point, self.row_start, jacobian)
        return jacobian


class LinearEquations:
    """offsets + H·state. The rows of devices stay as they are, with `magnitude` giving each node's voltage."""

    def __init__(
        self, row_start: Ints, row_pairs: Ints, jacobian: Floats, offsets: Floats, pairs: int,
        devices: list[DeviceRows], magnitude: Callable[[Floats], Floats],
    ) -> None:  # fmt: skip
        self.row_start, self.row_pairs, self.offsets, self.devices = row_start, row_pairs, offsets, devices
        self.matrix = as_matrix(row_start, row_pairs, jacobian, pairs)
        self._jacobian = self.matrix.data.reshape(-1, 2)
        self._magnitude = magnitude

    @property
    def is_linear(self) -> bool:
        return not self.devices

    def linearise_devices(self, inputs: list[Floats]) -> None:
        """Make the devices' rows linear too, about inputs given in this model's unknowns."""
        for group, about in zip(self.devices, inputs, strict=True):
            values = self._place(group, about)
            slots, halves = np.array(group.family.inputs).T
            slopes = self._jacobian[self.row_start[group.rows, None] + slots, halves]
            self.offsets[group.rows] = values - (slopes * about.T).sum(axis=1)
        self.devices = []

    def values(self, state: Floats) -> Floats:
        values = self.offsets + self.matrix @ state.ravel()  # the devices' rows are replaced below
        for group in self.devices:
            values[group.rows] = self._place(group, group.inputs(state))
        return values

    def pull(self, forces: Floats) -> Floats:
        return (forces @ self.matrix).reshape(-1, 2)

    def jacobian(self) -> Floats:
        return self._jacobian.copy()

    def _place(self, group: DeviceRows, inputs: Floats) -> Floats:
        values, derivatives = group.evaluate(inputs, self._magnitude)
        self._jacobian[self.row_start[group.rows, None] + np.arange(group.pairs.shape[1])] = derivatives
        return values
