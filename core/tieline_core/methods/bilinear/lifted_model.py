"""The readings as linear functions of squared magnitudes and of products of voltages.

The network's pairs keep their places, with U = V² in place of a node's magnitude. After them comes a pair
(K, L) for each two connected nodes: K + jL = v[first]·conj(v[second]). Parallel branches share one.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Complexes, Floats, Ints, any_in_rows, pointers, positions
from tieline_core.grid.keys import Kind
from tieline_core.model import terminals
from tieline_core.model.equations import LinearEquations, NetworkEquations


class Lifted:
    """Has the rows of `equations`, then one for each product: the square of the voltage across it."""

    def __init__(self, equations: NetworkEquations) -> None:
        network = self.network = equations.network
        self._source, branches = equations, network.part.grid.branches
        joining = np.flatnonzero(network.closed.all(axis=0))
        joining = joining[np.argsort(~np.isin(joining, network.switches), kind="stable")]
        ends = np.sort([branches.from_bus[joining], branches.to_bus[joining]], axis=0)
        self._codes, leading = np.unique(ends[0] * network.node_count + ends[1], return_index=True)
        self.first, self.second = ends[:, leading]
        self.branch = joining[leading]
        """For each product, one of its branches: a switch if there is one."""
        self.products = len(network.keys) + np.arange(len(leading))
        self.keys = np.append(network.keys, Kind.PRODUCT.keys(network.part.rows["branches"][self.branch]))

        quantity, entries = equations.quantity, equations.entries
        counts = np.diff(equations.row_start)
        is_current = np.isin(quantity, (terminals.CURRENT, terminals.DC_CURRENT))
        on_nodes = ~any_in_rows(~network.is_node[equations.row_pairs], equations.row_start)
        self.squared = (quantity == terminals.MAGNITUDE) | (is_current & on_nodes & (counts <= 2))
        """By row: its reading is to be squared."""
        self.linear = self.squared | (quantity <= terminals.Q) | (quantity == terminals.ELSEWHERE)
        """By row: it has a place here."""

        rows = np.repeat(np.arange(len(quantity)), counts)
        of_power = quantity[rows] <= terminals.Q
        entry, rows = equations.row_entries[of_power], rows[of_power]
        turn, pair = np.where(quantity[rows] == terminals.Q, -1j, 1), entries.pair[entry]
        on_node = network.is_node[pair]
        drawn, through = turn * entries.admittance[entry], turn * entries.admittance[entry].conj()
        terms = [
            self._terms(rows[on_node], equations.node[rows[on_node]], pair[on_node], through[on_node]),
            (rows[~on_node], pair[~on_node], np.column_stack([drawn.real, -drawn.imag])[~on_node]),
        ]  # fmt: skip
        rows = np.flatnonzero(quantity == terminals.MAGNITUDE)
        terms.append(self._terms(rows, equations.node[rows], equations.node[rows], np.ones(len(rows))))
        rows = np.flatnonzero(self.squared & is_current)
        own, far = (equations.row_entries[at] for at in (equations.row_start[rows], equations.row_start[rows + 1] - 1))
        far_admittance = entries.admittance[far] * (far != own)
        terms += self._square(rows, entries.pair[own], entries.admittance[own], entries.pair[far], far_admittance)

        self.owned = network.part.own[branches.from_bus[self.branch]]
        self.drop_rows = len(quantity) + np.arange(len(leading))
        near, far = branches.from_bus[self.branch], branches.to_bus[self.branch]
        terms += self._square(self.drop_rows, near, np.exp(-network.log_tap[self.branch]), far, np.full(len(far), -1))
        for group in equations.devices:
            terms.append(
                (np.repeat(group.rows, group.pairs.shape[1]), group.pairs.ravel(), np.zeros((group.pairs.size, 2)))
            )
        rows, pairs, slopes = (np.concatenate(column) for column in zip(*terms, strict=True))
        order = np.argsort(rows, kind="stable")
        self.row_start = pointers(np.bincount(rows, minlength=len(quantity) + len(leading)))
        self.row_pairs, self._slopes = pairs[order], slopes[order]

    def equations(self) -> LinearEquations:
        offsets, devices = np.zeros(len(self.row_start) - 1), list(self._source.devices)
        return LinearEquations(
            self.row_start, self.row_pairs, self._slopes.copy(), offsets, len(self.keys), devices, np.sqrt
        )

    def flat_state(self) -> Floats:
        """No load, so that the first step is small and loses little to rounding."""
        state = np.zeros((len(self.keys), 2))
        state[: self.network.node_count, 1] = 1.0
        shift = self.network.log_tap.imag[self.branch]
        forward = self.network.part.grid.branches.from_bus[self.branch] == self.first
        state[self.products] = np.column_stack([np.cos(shift), np.sin(shift) * np.where(forward, 1, -1)])
        return state

    def readings(self, targets: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
        """Squared where need be, with the sigma that follows."""
        spread = sigmas * np.sqrt(4 * targets**2 + 2 * sigmas**2)
        return np.where(self.squared, targets**2, targets), np.where(self.squared, spread, sigmas)

    def log_ratios(self, state: Floats) -> Complexes:
        """For each entry of the source's terminals: log(v[pair] / v[node]) as this state has it."""
        entries = self._source.entries
        node = self.network.node[entries.terminal]
        across = np.flatnonzero(self.network.is_node[entries.pair] & (entries.pair != node))
        node, other = node[across], entries.pair[across]
        products = state[self._product(node, other)]
        product = products[:, 0] - 1j * products[:, 1] * np.where(node < other, 1, -1)
        logs, rest = entries.rest.copy(), entries.rest[across]
        # Two values for each ratio, equal if the readings are exact. On a short line with a meter at one end only,
        # one carries the voltmeters' noise, whose square would then pass for a flow. It is the one farther from rest.
        near = np.log(product / state[node, 1] * np.exp(-rest))
        far = np.log(state[other, 1] / product.conj() * np.exp(-rest))
        logs[across] = rest + np.where(np.abs(near.real) <= np.abs(far.real), near, far)
        return logs

    def _product(self, node: Ints, other: Ints) -> Ints:
        codes = np.minimum(node, other) * self.network.node_count + np.maximum(node, other)
        return len(self.network.keys) + positions(codes, self._codes)

    def _terms(self, rows: Ints, node: Ints, other: Ints, factors: Complexes) -> tuple[Ints, Ints, Floats]:
        """Re(factor·v[node]·conj(v[other])), as rows, pairs and slopes."""
        same = node == other
        by_second = np.where(same, factors.real, -factors.imag * np.where(node < other, 1, -1))
        pairs = np.where(same, node, self._product(node, other))
        return rows, pairs, np.column_stack([factors.real * ~same, by_second])

    def _square(
        self, rows: Ints, node: Ints, y: Complexes, other: Ints, z: Complexes
    ) -> list[tuple[Ints, Ints, Floats]]:
        """|y·v[node] + z·v[other]|²."""
        return [
            self._terms(rows, node, node, np.abs(y) ** 2),
            self._terms(rows, other, other, np.abs(z) ** 2),
            self._terms(rows, node, other, 2 * y * z.conj()),
        ]
