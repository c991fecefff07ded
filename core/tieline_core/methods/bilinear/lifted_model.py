"""The readings as linear functions of squared magnitudes and of products of voltages.

A terminal's power is a sum of terms conj(y)·v[node]·conj(v[other]). So with the products of voltages as unknowns,
powers are linear. So are the squares of voltage magnitudes and of a branch end's current. Angles have no place here.

The network's pairs keep their places, with U = V² in place of a node's magnitude. After them comes a pair
(K, L) for each two connected nodes: K + jL = v[first]·conj(v[second]). Parallel branches share one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Complexes, Floats, Ints, any_in_rows, pointers, positions
from tieline_core.grid.keys import Kind
from tieline_core.model import terminals
from tieline_core.model.equations import LinearEquations, NetworkEquations

_TWO_NODES = 2
"""A current's square needs the product of every two nodes that drive it, so only one driven by two has a place."""


class _Terms(NamedTuple):
    """Some entries of the model's matrix: in each of `rows`, two slopes on the halves of one of `pairs`."""

    rows: Ints
    pairs: Ints
    slopes: Floats


class Lifted:
    """The lifted model of some network equations.

    It has their rows, and then two for each product: the square of the voltage across the product's branch, and the
    part of that voltage which is in quadrature.
    """

    def __init__(self, equations: NetworkEquations) -> None:
        network = equations.network
        branches = network.part.grid.branches
        self.network = network
        self._source = equations

        joining = np.flatnonzero(network.closed.all(axis=0))
        switches_first = joining[np.argsort(~np.isin(joining, network.switches), kind="stable")]
        lower, higher = np.sort([branches.from_bus[switches_first], branches.to_bus[switches_first]], axis=0)
        self._product_codes, leading = np.unique(self._code(lower, higher), return_index=True)
        self.first = lower[leading]
        self.second = higher[leading]
        """By product: its two nodes, of which the first has the lower number."""
        self.branch = switches_first[leading]
        """By product: one of its branches, which is a switch if there is one."""
        self.owned = network.part.own[branches.from_bus[self.branch]]
        """By product: whether that branch starts at one of this party's buses."""
        self.products = len(network.keys) + np.arange(len(leading))
        """By product: its pair."""
        self.drop_rows = len(equations.quantity) + np.arange(len(leading))
        """By product: the row of the squared voltage across it."""
        self._quadrature_rows = self.drop_rows + len(leading)
        self.keys = np.append(network.keys, Kind.PRODUCT.keys(network.part.rows["branches"][self.branch]))

        quantity = equations.quantity
        is_current = np.isin(quantity, (terminals.CURRENT, terminals.DC_CURRENT))
        only_on_nodes = ~any_in_rows(~network.is_node[equations.row_pairs], equations.row_start)
        is_squared_current = is_current & only_on_nodes & (np.diff(equations.row_start) <= _TWO_NODES)
        self.squared = (quantity == terminals.MAGNITUDE) | is_squared_current
        """By row: its reading is to be squared."""
        self.linear = self.squared | terminals.IS_POWER[quantity] | (quantity == terminals.ELSEWHERE)
        """By row: it has a place here."""

        terms = [
            *self._power_terms(),
            self._voltage_terms(),
            *self._current_terms(np.flatnonzero(is_squared_current)),
            *self._drop_terms(),
            *self._device_terms(),
        ]
        rows = np.concatenate([piece.rows for piece in terms])
        order = np.argsort(rows, kind="stable")
        self.row_start = pointers(np.bincount(rows, minlength=len(quantity) + 2 * len(leading)))
        self.row_pairs = np.concatenate([piece.pairs for piece in terms])[order]
        self._slopes = np.concatenate([piece.slopes for piece in terms])[order]

    def equations(self) -> LinearEquations:
        """A new set of this model's equations, in which the devices' rows are not yet linear."""
        offsets = np.zeros(len(self.row_start) - 1)
        devices = list(self._source.devices)
        return LinearEquations(
            self.row_start, self.row_pairs, self._slopes.copy(), offsets, len(self.keys), devices, np.sqrt
        )

    def flat_state(self) -> Floats:
        """The state with no load, so that the first step is small and loses little to rounding."""
        state = np.zeros((len(self.keys), 2))
        state[: self.network.node_count, 1] = 1.0
        shift = self.network.log_tap.imag[self.branch]
        forward = self.network.part.grid.branches.from_bus[self.branch] == self.first
        state[self.products] = np.column_stack([np.cos(shift), np.sin(shift) * np.where(forward, 1, -1)])
        return state

    def readings(self, targets: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
        """The readings of the source's rows, squared where need be, and the sigmas that follow."""
        sigmas_of_squares = sigmas * np.sqrt(4 * targets**2 + 2 * sigmas**2)
        return np.where(self.squared, targets**2, targets), np.where(self.squared, sigmas_of_squares, sigmas)

    def log_ratios(self, state: Floats) -> Complexes:
        """For each entry of the source's terminals: log(v[pair] / v[node]) as this lifted state has it."""
        entries = self._source.entries
        own_nodes = self.network.node[entries.terminal]
        across = np.flatnonzero(self.network.is_node[entries.pair] & (entries.pair != own_nodes))
        node = own_nodes[across]
        other = entries.pair[across]
        rest = entries.rest[across]
        halves = state[self._product(node, other)]
        product = halves[:, 0] - 1j * halves[:, 1] * _direction(node, other)  # v[other]·conj(v[node])
        # Two values for each ratio, equal if the readings are exact. On a short line with a meter at one end only,
        # one carries the voltmeters' noise, whose square would then pass for a flow. It is the one farther from rest.
        near = np.log(product / state[node, 1] * np.exp(-rest))
        far = np.log(state[other, 1] / product.conj() * np.exp(-rest))
        logs = entries.rest.copy()
        logs[across] = rest + np.where(np.abs(near.real) <= np.abs(far.real), near, far)
        return logs

    def _power_terms(self) -> list[_Terms]:
        """The rows of P and Q: their terms on products of voltages, and those on the flows of switches and ports."""
        source = self._source
        row_of_term = np.repeat(np.arange(len(source.quantity)), np.diff(source.row_start))
        of_power = terminals.IS_POWER[source.quantity[row_of_term]]
        rows = row_of_term[of_power]
        entries = source.row_entries[of_power]
        pairs = source.entries.pair[entries]
        admittance = source.entries.admittance[entries]
        turn = np.where(source.quantity[rows] == terminals.Q, -1j, 1)  # Q is the real part of -jS

        on_node = self.network.is_node[pairs]
        through = (turn * admittance.conj())[on_node]
        drawn = (turn * admittance)[~on_node]
        return [
            self._product_terms(rows[on_node], source.node[rows[on_node]], pairs[on_node], through),
            _Terms(rows[~on_node], pairs[~on_node], np.column_stack([drawn.real, -drawn.imag])),
        ]

    def _voltage_terms(self) -> _Terms:
        rows = np.flatnonzero(self._source.quantity == terminals.MAGNITUDE)
        nodes = self._source.node[rows]
        return self._product_terms(rows, nodes, nodes, np.ones(len(rows)))

    def _current_terms(self, rows: Ints) -> list[_Terms]:
        """The squares of these rows' currents, each of which has one entry or two."""
        source = self._source
        entries = source.entries
        own = source.row_entries[source.row_start[rows]]
        far = source.row_entries[source.row_start[rows + 1] - 1]
        far_admittance = np.where(far != own, entries.admittance[far], 0)
        return self._square_terms(rows, entries.pair[own], entries.admittance[own], entries.pair[far], far_admittance)

    def _drop_terms(self) -> list[_Terms]:
        """The squared voltage across each product's branch, behind its ratio, and the part in quadrature."""
        branches = self.network.part.grid.branches
        from_bus = branches.from_bus[self.branch]
        to_bus = branches.to_bus[self.branch]
        behind_ratio = np.exp(-self.network.log_tap[self.branch])
        squares = self._square_terms(self.drop_rows, from_bus, behind_ratio, to_bus, np.full(len(to_bus), -1))
        return [*squares, self._product_terms(self._quadrature_rows, from_bus, to_bus, -1j * behind_ratio)]

    def _device_terms(self) -> list[_Terms]:
        """Room for the derivatives of the devices' rows, which `LinearEquations` fills in."""
        return [
            _Terms(np.repeat(group.rows, group.pairs.shape[1]), group.pairs.ravel(), np.zeros((group.pairs.size, 2)))
            for group in self._source.devices
        ]

    def _square_terms(self, rows: Ints, node: Ints, y: Complexes, other: Ints, z: Complexes) -> list[_Terms]:
        """The terms of |y·v[node] + z·v[other]|²."""
        return [
            self._product_terms(rows, node, node, np.abs(y) ** 2),
            self._product_terms(rows, other, other, np.abs(z) ** 2),
            self._product_terms(rows, node, other, 2 * y * z.conj()),
        ]

    def _product_terms(self, rows: Ints, node: Ints, other: Ints, factors: Complexes) -> _Terms:
        """The terms Re(factor·v[node]·conj(v[other])): on U where the two nodes are one, and otherwise on K and L."""
        same = node == other
        pairs = np.where(same, node, self._product(node, other))
        by_first = np.where(same, 0.0, factors.real)
        by_second = np.where(same, factors.real, -factors.imag * _direction(node, other))
        return _Terms(rows, pairs, np.column_stack([by_first, by_second]))

    def _product(self, node: Ints, other: Ints) -> Ints:
        """The pair of the product of these two nodes, given in either order."""
        codes = self._code(np.minimum(node, other), np.maximum(node, other))
        return len(self.network.keys) + positions(codes, self._product_codes)

    def _code(self, lower: Ints, higher: Ints) -> Ints:
        """One number for each two nodes."""
        return lower * self.network.node_count + higher


def _direction(node: Ints, other: Ints) -> Ints:
    """1 where v[node]·conj(v[other]) is K + jL, and -1 where it is the conjugate of that."""
    return np.where(node < other, 1, -1)
