"""A part of a grid as pairs of unknowns and terminals.

A pair is a node's (angle, magnitude), or the (P, Q) of a switch or a converter's port, or a link's DC state.
A terminal is a node and a list of entries. Its power is the sum of v[node]·conj(y·v[pair]) over its entries on
nodes, and of y·(P + jQ) over the others. Injections, branch ends and the equations of switches are terminals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Complexes, Floats, Ints, index_array, pointers, positions, sum_by
from tieline_core.grid import topology
from tieline_core.grid.keys import Kind
from tieline_core.grid.part import Part
from tieline_core.grid.tables import DC, PHASE_ANGLES


@dataclass(frozen=True, eq=False)
class Entries(Columns):
    terminal: Ints
    pair: Ints
    admittance: Complexes
    rest: Complexes
    """The logarithm of v[pair] / v[node] with no load."""
    loss: Complexes
    """At the far end of a switch, its impedance: that end draws the loss as well."""
    branch: Ints
    """The branch that leads straight to `pair`, or -1."""

    defaults: ClassVar[dict[str, Any]] = {
        "terminal": 0, "pair": 0, "admittance": 0j, "rest": 0j, "loss": 0j, "branch": -1,
    }  # fmt: skip


class Network:
    """Terminals are numbered: bare nodes, injections, from ends, to ends, switches. Each starts with its node."""

    def __init__(self, part: Part) -> None:
        self.part, grid = part, part.grid
        branches, alive = grid.branches, part.nodes.alive
        self.node_count, self.branch_count = len(grid.buses), len(branches)
        from_closed, to_closed = topology.closed_ends(grid)
        self.closed = np.array([from_closed & alive[branches.from_bus], to_closed & alive[branches.to_bus]])
        """By side and branch: whether that end is connected to a live bus."""
        self.switches = np.flatnonzero(topology.short_branches(grid, part.typical_impedance) & self.closed[0])
        links = part.rows["links"][np.isin(Kind.RECTIFIER.keys(part.rows["links"]), part.ports.key)]
        self.keys = np.concatenate([
            Kind.BUS.keys(part.rows["buses"]),
            Kind.BRANCH.keys(part.rows["branches"][self.switches]),
            part.ports.key,
            Kind.LINK_CURRENT.keys(links),
            Kind.LINK_VOLTAGE.keys(links),
        ])  # fmt: skip
        self.is_node = np.arange(len(self.keys)) < self.node_count
        self.is_dc = np.zeros(len(self.keys), dtype=bool)
        self.is_dc[: self.node_count] = grid.buses.phase == DC
        self.owned = ~np.isin(self.keys, part.sharing.key[part.sharing.borrowed])
        """By pair: no other party counts it. That includes the far end of a tie to an area that is away."""

        nodes = np.arange(self.node_count)
        self.node = np.concatenate([nodes, nodes, branches.from_bus, branches.to_bus, branches.from_bus[self.switches]])
        """By terminal."""

    @cached_property
    def start(self) -> Ints:
        """Where each terminal's entries start."""
        return index_array(pointers(np.bincount(self.entries.terminal, minlength=len(self.node))))

    def injection(self, buses: Ints) -> Ints:
        return self.node_count + buses

    def end(self, branches: Ints, sides: Ints | int) -> Ints:
        return 2 * self.node_count + sides * self.branch_count + branches

    @property
    def switch_terminals(self) -> Ints:
        return np.arange(len(self.node) - len(self.switches), len(self.node))

    def pairs_of(self, kind: Kind, rows: Ints) -> Ints:
        """The pairs of these converters or links, or -1 where one is switched off."""
        table = "converters" if kind in (Kind.CONVERTER_AC, Kind.CONVERTER_DC) else "links"
        found = positions(kind.keys(self.part.rows[table][rows]), self.keys[self.node_count :])
        return np.where(found < 0, -1, found + self.node_count)

    @cached_property
    def unknown(self) -> Bools:
        """By pair and half: those that exist. A DC node has no angle, and DC power no reactive part."""
        unknown = np.ones((len(self.keys), 2), dtype=bool)
        branches = self.part.grid.branches.take(self.closed[0] & self.closed[1])
        reached = self.part.own.copy()
        reached[np.concatenate([branches.from_bus, branches.to_bus, self.part.ports.bus])] = True
        reached[topology.couplings(self.part.grid, self.part.nodes.alive)[1]] = True
        unknown[: self.node_count] = (self.part.nodes.alive & reached)[:, None]
        unknown[self.is_dc, 0] = False
        real = np.isin(self.keys >> 32, [Kind.CONVERTER_DC, Kind.LINK_CURRENT, Kind.LINK_VOLTAGE])
        real[self.node_count + np.flatnonzero(self.is_dc[self.node[self.switch_terminals]])] = True
        unknown[real, 1] = False
        return unknown

    @cached_property
    def strength(self) -> Floats:
        """By terminal, the admittance behind its power."""
        return np.add.reduceat(np.abs(self.entries.admittance), self.start[:-1].astype(np.int64))

    def flat_state(self) -> Floats:
        state = np.zeros((len(self.keys), 2))
        state[: self.node_count, 0] = np.radians(self.part.grid.buses.va_degree)
        state[: self.node_count, 1] = 1.0
        return state

    @cached_property
    def entries(self) -> Entries:
        grid, ports = self.part.grid, self.part.ports
        own, ends = self._branch_ends()
        coupled = self._coupled_entries()
        at_end = coupled.terminal >= 2 * self.node_count
        ends = ends.followed_by(coupled.take(at_end))
        own[self.node_count : 2 * self.node_count] = grid.buses.shunt + sum_by(self.node, own, self.node_count)
        own_switch, switch_equations = self._switch_equations()
        own[self.switch_terminals] = own_switch
        port_pairs = self.node_count + len(self.switches) + np.arange(len(ports))
        pieces = [
            Entries.of(terminal=np.arange(len(self.node)), pair=self.node, admittance=own),
            ends,
            replace(ends, terminal=self.injection(self.node[ends.terminal])),
            coupled.take(~at_end),
            Entries.of(terminal=self.injection(ports.bus), pair=port_pairs, admittance=1),
            switch_equations,
        ]
        order = np.argsort(np.concatenate([piece.terminal for piece in pieces]), kind="stable")
        return Entries(**{name: np.concatenate([getattr(p, name) for p in pieces])[order] for name in Entries.defaults})

    @cached_property
    def log_tap(self) -> Complexes:
        """By branch: the logarithm of its complex ratio."""
        branches = self.part.grid.branches
        return np.log(branches.ratio) + 1j * np.radians(branches.shift_degree)

    def _branch_ends(self) -> tuple[Complexes, Entries]:
        """Each terminal's admittance on its own node, and the entries of branch ends on other pairs."""
        branches, coupled = self.part.grid.branches, self.part.grid.admittances.branch
        impedance, shunts = branches.impedance, (branches.from_shunt, branches.to_shunt)
        plain = np.ones(len(branches), dtype=bool)
        plain[coupled[coupled >= 0]] = False
        joining = self.closed[0] & self.closed[1] & plain
        joining[self.switches] = False
        lines = np.flatnonzero(joining)
        series = np.zeros(len(branches), dtype=complex)
        series[lines] = 1 / impedance[lines]

        own = np.zeros(len(self.node), dtype=complex)
        entries = Entries.of()
        for side, far_bus in enumerate((branches.to_bus, branches.from_bus)):
            # With the other end open, its shunt hangs on this end through the series impedance.
            hanging = np.where(self.closed[1 - side], 0, shunts[1 - side] / (1 + shunts[1 - side] * impedance))
            scale = branches.ratio**-2.0 if side == 0 else 1.0
            own[self.end(np.arange(len(branches)), side)] = (
                (series + shunts[side] + hanging) * scale * (self.closed[side] & plain)
            )
            log_tap = self.log_tap[lines]
            through = -series[lines] * np.exp(-log_tap.conj() if side == 0 else -log_tap)
            entries = entries.followed_by(
                Entries.of(
                    terminal=self.end(lines, side), pair=far_bus[lines], admittance=through,
                    rest=(2 * side - 1) * log_tap, branch=lines,
                )
            ).followed_by(
                Entries.of(
                    terminal=self.end(self.switches, side), pair=self.node_count + np.arange(len(self.switches)),
                    admittance=1 - 2 * side, loss=side * impedance[self.switches],
                )
            )  # fmt: skip
        return own, entries

    def _coupled_entries(self) -> Entries:
        grid = self.part.grid
        table = grid.admittances.take(self.part.nodes.alive[grid.admittances.bus])
        if not len(table):
            return Entries.of()
        in_branch = table.branch >= 0
        from_bus, to_bus = (
            np.append(column, -1)[table.branch] for column in (grid.branches.from_bus, grid.branches.to_bus)
        )
        side = (table.bus == to_bus).astype(int)
        across = grid.buses.id[table.other] != grid.buses.id[table.bus]
        turn = PHASE_ANGLES[grid.buses.phase[table.other]] - PHASE_ANGLES[grid.buses.phase[table.bus]]
        entries = Entries.of(
            terminal=np.where(in_branch, self.end(table.branch, side), self.injection(table.bus)),
            pair=table.other,
            admittance=table.value,
            rest=1j * turn + across * (2 * side - 1) * np.append(self.log_tap, 0)[table.branch],
            branch=np.where(table.other == np.where(side, from_bus, to_bus), table.branch, -1),
        )
        # An end with no entry on its far end describes a conductor that is open there, and still draws its charging.
        hanging = ~np.isin(entries.terminal, entries.terminal[entries.branch >= 0])
        closed = np.column_stack([self.closed, [True, True]])
        return entries.take(closed[side, table.branch] & (closed[1 - side, table.branch] | hanging))

    def _switch_equations(self) -> tuple[Complexes, Entries]:
        """Ohm's law across each switch, times the voltage behind its ratio: a terminal of zero power."""
        branches, terminals = self.part.grid.branches.take(self.switches), self.switch_terminals
        log_tap = self.log_tap[self.switches]
        far = Entries.of(
            terminal=terminals, pair=branches.to_bus, admittance=-np.exp(-log_tap.conj()), rest=-log_tap,
            branch=self.switches,
        )  # fmt: skip
        flow = self.node_count + np.arange(len(terminals))
        drop = Entries.of(terminal=terminals, pair=flow, admittance=-branches.impedance.conj())
        return branches.ratio**-2.0, far.followed_by(drop)
