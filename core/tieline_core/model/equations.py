"""The functions that turn a state into readings, with their derivatives.

A `RowList` collects what is to be evaluated: a *row* is one quantity at one terminal, or one quantity of a device.
`NetworkEquations` evaluates those rows exactly, and `LinearEquations` stands for them in a linear model.

The Jacobian H is kept packed by rows. Row r bears on the pairs `row_pairs[row_start[r] : row_start[r + 1]]`, and has
two derivatives for each of them, one by each half. That pattern never changes; only the numbers do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from tieline_core.arrays import Bools, Complexes, Floats, Ints, index_array, pointers, spans
from tieline_core.measurements.meters import TYPES, Meters
from tieline_core.model import terminals
from tieline_core.model.converters import FAMILIES, DeviceRows, Family, working
from tieline_core.model.network import Network

_QUANTITY_OF_TYPE = np.array(
    [meter_type.quantity if isinstance(meter_type.quantity, int) else terminals.ELSEWHERE for meter_type in TYPES]
)


class Equations(Protocol):
    """What a solver needs of a set of rows."""

    row_start: Ints
    row_pairs: Ints

    @property
    def is_linear(self) -> bool:
        """Whether the Jacobian is the same at every state."""

    def values(self, state: Floats) -> Floats:
        """The value of each row. This also makes `state` the point for `pull` and `jacobian`."""

    def pull(self, forces: Floats) -> Floats:
        """Hᵀ·forces by pair and half, for a number on each row."""

    def jacobian(self) -> Floats:
        """Two derivatives for each of `row_pairs`."""


def as_matrix(row_start: Ints, row_pairs: Ints, jacobian: Floats, pairs: int) -> sparse.csr_array:
    """A packed Jacobian as a sparse matrix. Columns 2k and 2k + 1 are the halves of pair k."""
    columns = (2 * row_pairs.astype(np.int32)[:, None] + np.arange(2, dtype=np.int32)).ravel()
    shape = (len(row_start) - 1, 2 * pairs)
    return sparse.csr_array((jacobian.ravel(), columns, 2 * row_start.astype(np.int32)), shape=shape)


class _DeviceRow(NamedTuple):
    row: int
    device: int
    quantity: str


@dataclass
class RowList:
    """Collects the rows of a set of equations. Each call adds a batch, and says which rows that became."""

    network: Network
    count: int = 0
    quantity: list[Ints] = field(default_factory=list)
    """For each batch, the quantity of each row."""
    terminal: list[Ints] = field(default_factory=list)
    """For each batch, the terminal of each row. A device's row has terminal 0."""
    on_devices: dict[str, list[_DeviceRow]] = field(default_factory=dict)
    """By table of devices."""

    def add(self, quantity: Ints | int, terminal: Ints) -> Ints:
        """Add a row at each terminal, for one quantity or for one each. Returns the rows."""
        first = self.count
        self.quantity.append(np.broadcast_to(quantity, len(terminal)))
        self.terminal.append(terminal)
        self.count += len(terminal)
        return np.arange(first, self.count)

    def add_power(self, terminal: Ints) -> tuple[Ints, Ints]:
        """Add P at each terminal, and Q at those on AC nodes. Returns the rows and their terminals."""
        ac = terminal[~self.network.is_dc[self.network.node[terminal]]]
        active_rows = self.add(terminals.P, terminal)
        reactive_rows = self.add(terminals.Q, ac)
        return np.concatenate([active_rows, reactive_rows]), np.append(terminal, ac)

    def add_device(self, family: Family, name: str, devices: Ints) -> Ints:
        """Add a row for the named quantity of each of these working devices. Returns the rows."""
        rows = self.add(terminals.ELSEWHERE, np.zeros(len(devices), dtype=int))
        listed = self.on_devices.setdefault(family.table, [])
        for row, device in zip(rows.tolist(), devices.tolist(), strict=True):
            listed.append(_DeviceRow(row, device, name))
        return rows

    def add_meters(self, meters: Meters) -> Bools:
        """Add a row for each meter, in order. Returns which of them stand on something live."""
        network = self.network
        quantity = _QUANTITY_OF_TYPE[meters.type]
        terminal = np.zeros(len(meters), dtype=np.int64)
        live = np.zeros(len(meters), dtype=bool)

        on_buses = meters.in_table("buses")
        buses = meters.element[on_buses]
        terminal[on_buses] = np.where(terminals.IS_NODE_VALUE[quantity[on_buses]], buses, network.injection(buses))
        live[on_buses] = network.part.nodes.alive[buses]

        on_branches = meters.in_table("branches")
        branches = meters.element[on_branches]
        sides = meters.side[on_branches]
        terminal[on_branches] = network.metered_end(branches, sides)
        live[on_branches] = network.closed[sides, branches]

        for family in FAMILIES:
            live[self._list_device_meters(family, meters)] = True
        self.add(quantity, terminal)
        return live

    def add_laws(self) -> tuple[Ints, Ints]:
        """Add the equations of this party's switches, and the power balances of its devices. Each has the value 0.

        Returns the rows of the switches, and those of the balances.
        """
        network = self.network
        switches = network.switch_terminals
        switch_rows, _ = self.add_power(switches[network.part.own[network.node[switches]]])
        balance_rows = []
        for family in FAMILIES:
            devices = working(network, family)
            for name in family.balances:
                balance_rows.append(self.add_device(family, name, devices))
        return switch_rows, np.concatenate(balance_rows)

    def _list_device_meters(self, family: Family, meters: Meters) -> Ints:
        """List the meters on this family's working devices, whose batch is added next. Returns those meters."""
        devices = working(self.network, family)
        if not len(devices):
            return devices
        metering = meters.in_table(family.table)
        metering = metering[np.isin(meters.element[metering], devices)]
        for meter in metering.tolist():
            meter_type = TYPES[meters.type[meter]]
            side = meter_type.sides[meters.side[meter]] if meter_type.sides else ""
            row = _DeviceRow(self.count + meter, meters.element[meter], str(meter_type.quantity).format(side))
            self.on_devices.setdefault(family.table, []).append(row)
        return metering


def _device_groups(rows: RowList) -> list[DeviceRows]:
    """A group for each family that has rows."""
    groups = []
    for family in FAMILIES:
        listed = rows.on_devices.get(family.table)
        if listed:
            numbers, devices, names = zip(*listed, strict=True)
            groups.append(DeviceRows(rows.network, family, np.array(numbers), np.array(devices), list(names)))
    return groups


def _places(row_start: Ints, group: DeviceRows) -> Ints:
    """By row and slot: where the derivatives of a group of device rows stand in a packed Jacobian."""
    return row_start[group.rows, None] + np.arange(group.pairs.shape[1])


class _Point(NamedTuple):
    """The leading arguments of the two kernels for derivatives, as the last evaluation left them."""

    state: Floats
    start: Ints
    pair: Ints
    admittance: Complexes
    drawing: Ints
    drawn_at: Ints
    phasors: Complexes
    through: Complexes
    drawn_slopes: Complexes
    quantity: Ints
    terminal: Ints
    slopes: Floats


class NetworkEquations:
    """The exact equations of some rows, in polar coordinates. Only the terminals that they use are evaluated."""

    is_linear = False

    def __init__(self, rows: RowList) -> None:
        network = rows.network
        self.network = network
        self.quantity = np.concatenate(rows.quantity).astype(np.uint8)
        """By row."""
        self.terminal = np.concatenate(rows.terminal).astype(np.int64)
        """By row, as the network numbers them."""
        self.node = network.node[self.terminal]
        """By row: the node of its terminal."""
        self.axis = np.zeros(rows.count, dtype=complex)
        """By row: a phasor to take a current along or across, or 0 for the polar form. See `terminals.row_values`."""
        self.is_local = self.quantity == terminals.LOCAL_ANGLE
        """By row: whether the angle of its `axis` is a local one, which is a lag behind the node's voltage."""
        self.devices = _device_groups(rows)

        is_used = np.zeros(len(network.node), dtype=bool)
        is_used[self.terminal] = True
        used = np.flatnonzero(is_used)
        entry_counts = np.diff(network.start).astype(np.int64)
        self.entries = network.entries.take(spans(network.start[used].astype(np.int64), entry_counts[used]))
        """The entries of the terminals in use."""
        self.start = index_array(pointers(entry_counts[used]))
        """Where each of those terminals starts in `entries`."""
        self._used_terminal = index_array((np.cumsum(is_used) - 1)[self.terminal])
        self._pair = index_array(self.entries.pair)

        pair_counts = np.where(self.quantity == terminals.ELSEWHERE, 0, entry_counts[self.terminal])
        for group in self.devices:
            pair_counts[group.rows] = group.pairs.shape[1]
        self.row_start = pointers(pair_counts)
        first_entries = self.start[self._used_terminal].astype(np.int64)
        self.row_entries = np.minimum(spans(first_entries, pair_counts), len(self._pair) - 1)
        """Beside `row_pairs`: the entry that each comes from. In a device's row it is in range, but means nothing."""
        self.row_pairs = self._pair[self.row_entries]
        for group in self.devices:
            self.row_pairs[self.places(group)] = group.pairs

        # The rest is for the kernels, whose module says what each array holds.
        drawing = np.flatnonzero(~network.is_node[self._pair])
        self._drawing = index_array(drawing)
        self._drawn_at = index_array(np.searchsorted(self.start, drawing, "right") - 1)
        self._drawn_slopes = np.empty((len(drawing), 3), dtype=complex)
        self._powers = np.empty(len(used), dtype=complex)
        self._through = np.empty(len(used), dtype=complex)
        self._slopes = terminals.constant_slopes(self.quantity)
        self._device_derivatives: list[Floats] = []

    def places(self, group: DeviceRows) -> Ints:
        """By row and slot: where a group's derivatives stand in the Jacobian."""
        return _places(self.row_start, group)

    @property
    def power_slopes(self) -> Complexes:
        """By row, at the last state: its derivative by its terminal's P, and as the imaginary part that by its Q."""
        return self._slopes[:, 0] + 1j * self._slopes[:, 1]

    def values(self, state: Floats) -> Floats:
        """The value of each row. This also makes `state` the point for `pull` and `jacobian`."""
        values = self._terminal_values(state, self.network.is_node, self._pair)
        self._device_derivatives = []
        for group in self.devices:
            values[group.rows], derivatives = group.evaluate(group.inputs(state))
            self._device_derivatives.append(derivatives)
        return values

    def pull(self, forces: Floats) -> Floats:
        """Hᵀ·forces by pair and half, for a number on each row."""
        gradient = np.zeros((len(self.network.keys), 2))
        terminals.pull_back(*self._point, forces, gradient)
        for group, derivatives in zip(self.devices, self._device_derivatives, strict=True):
            np.add.at(gradient, group.pairs, forces[group.rows, None, None] * derivatives)
        return gradient

    def jacobian(self) -> Floats:
        """Two derivatives for each of `row_pairs`."""
        jacobian = self._terminal_jacobian()
        for group, derivatives in zip(self.devices, self._device_derivatives, strict=True):
            jacobian[self.places(group)] = derivatives
        return jacobian

    def linearised(self, state: Floats, log_ratios: Complexes) -> LinearEquations:
        """The same rows made linear in angles and in the logarithms of magnitudes.

        The point need not be consistent. Each terminal sees its own node as in `state`, and the node of each of its
        entries at that entry's `log_ratios` from there.
        """
        # Every entry gets a pair of its own, which holds what its terminal sees.
        is_node = self.network.is_node[self._pair]
        own = state[self.network.node[self.entries.terminal]]
        seen = np.column_stack([own[:, 0] + log_ratios.imag, own[:, 1] * np.exp(log_ratios.real)])
        seen[~is_node] = state[self._pair[~is_node]]
        values = self._terminal_values(seen, is_node, index_array(np.arange(len(seen))))
        jacobian = self._terminal_jacobian()

        # A derivative by log V is V times that by V.
        magnitudes = np.where(is_node, seen[:, 1], 1.0)
        jacobian[:, 1] *= magnitudes[self.row_entries]
        seen[is_node, 1] = np.log(seen[is_node, 1])
        offsets = values - as_matrix(self.row_start, self.row_entries, jacobian, len(seen)) @ seen.ravel()
        offsets[self.quantity == terminals.ELSEWHERE] = 0.0
        return LinearEquations(self.row_start, self.row_pairs, jacobian, offsets, len(state), self.devices, np.exp)

    def _terminal_values(self, state: Floats, is_node: Bools, pair: Ints) -> Floats:
        """Evaluate the rows at terminals, with each entry on the given `pair` of the state."""
        start = self.start
        admittance = self.entries.admittance
        phasors = np.empty(len(state), dtype=complex)
        values = np.empty(len(self.quantity))
        terminals.terminal_powers(
            state,
            is_node,
            start,
            pair,
            admittance,
            self._drawing,
            self._drawn_at,
            self.entries.loss,
            phasors,
            self._powers,
            self._through,
            self._drawn_slopes,
        )
        terminals.row_values(
            state,
            start,
            pair,
            self._powers,
            self.quantity,
            self._used_terminal,
            self.axis,
            self.is_local,
            values,
            self._slopes,
        )
        self._point = _Point(
            state,
            start,
            pair,
            admittance,
            self._drawing,
            self._drawn_at,
            phasors,
            self._through,
            self._drawn_slopes,
            self.quantity,
            self._used_terminal,
            self._slopes,
        )
        return values

    def _terminal_jacobian(self) -> Floats:
        jacobian = np.zeros((len(self.row_pairs), 2))
        terminals.fill_jacobian(*self._point, self.row_start, jacobian)
        return jacobian


class LinearEquations:
    """Rows whose values are offsets + H·state.

    The rows of `devices` keep their exact equations, with `magnitude` turning each node's unknown into its voltage.
    """

    def __init__(
        self,
        row_start: Ints,
        row_pairs: Ints,
        jacobian: Floats,
        offsets: Floats,
        pairs: int,
        devices: list[DeviceRows],
        magnitude: Callable[[Floats], Floats],
    ) -> None:
        self.row_start = row_start
        self.row_pairs = row_pairs
        self.offsets = offsets
        self.devices = devices
        self.matrix = as_matrix(row_start, row_pairs, jacobian, pairs)
        self._jacobian = self.matrix.data.reshape(-1, 2)
        """A view: writing to it changes `matrix`."""
        self._magnitude = magnitude

    @property
    def is_linear(self) -> bool:
        """Whether no device's rows are left that keep their exact equations."""
        return not self.devices

    def linearise_devices(self, inputs: list[Floats]) -> None:
        """Make the devices' rows linear too, about the inputs given for each group in this model's unknowns."""
        for group, about in zip(self.devices, inputs, strict=True):
            values = self._evaluate_devices(group, about)
            slots, halves = np.array(group.family.inputs).T
            slopes = self._jacobian[self.row_start[group.rows, None] + slots, halves]
            self.offsets[group.rows] = values - (slopes * about.T).sum(axis=1)
        self.devices = []

    def values(self, state: Floats) -> Floats:
        """The value of each row. This also makes `state` the point for the derivatives of the devices' rows."""
        values = self.offsets + self.matrix @ state.ravel()
        for group in self.devices:
            values[group.rows] = self._evaluate_devices(group, group.inputs(state))
        return values

    def pull(self, forces: Floats) -> Floats:
        """Hᵀ·forces by pair and half, for a number on each row."""
        return (forces @ self.matrix).reshape(-1, 2)

    def jacobian(self) -> Floats:
        """Two derivatives for each of `row_pairs`."""
        return self._jacobian.copy()

    def _evaluate_devices(self, group: DeviceRows, inputs: Floats) -> Floats:
        """Give a group's values at these inputs, and write its derivatives into the matrix."""
        values, derivatives = group.evaluate(inputs, self._magnitude)
        self._jacobian[_places(self.row_start, group)] = derivatives
        return values
