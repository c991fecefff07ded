"""The entries of a network's terminals: the terms that each terminal's power is the sum of.

A branch end has an entry on its own node and one on the node at the far end. The end of a switch has one on the
switch's flow instead. An injection has the entries of all branch ends at its bus, and those of its shunts and ports.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from tieline_core.arrays import Columns, Complexes, Ints, sum_by
from tieline_core.grid.tables import PHASE_ANGLES, Admittances

if TYPE_CHECKING:
    from tieline_core.model.network import Network

FROM = 0
TO = 1
"""The two sides of a branch."""


@dataclass(frozen=True, eq=False)
class Entries(Columns):
    """The terms of terminals' powers, each of which ties one terminal to one pair of unknowns."""

    terminal: Ints
    pair: Ints
    admittance: Complexes
    """The y of the term. On a pair that is a power, it is a plain factor."""
    rest: Complexes
    """The logarithm of v[pair] / v[node] with no load."""
    loss: Complexes
    """At the far end of a switch, its impedance: that end draws the loss as well."""
    branch: Ints
    """The branch that leads straight to `pair`, or -1."""

    defaults: ClassVar[dict[str, Any]] = {
        "terminal": 0,
        "pair": 0,
        "admittance": 0j,
        "rest": 0j,
        "loss": 0j,
        "branch": -1,
    }


def entries_of(network: Network) -> Entries:
    """All entries of a network, ordered by terminal. Each terminal's first is the one on its own node."""
    grid = network.part.grid
    ports = network.part.ports
    nodes = network.node_count

    own, at_ends = _branch_ends(network)
    coupled = coupled_entries(network, grid.admittances)
    is_at_end = coupled.terminal >= 2 * nodes
    at_ends = at_ends.followed_by(coupled.take(is_at_end))
    # So far `own` holds the branch ends alone, so its sum by node is what they add to each injection.
    own[nodes : 2 * nodes] = grid.buses.shunt + sum_by(network.node, own, nodes)
    own_at_switches, switch_equations = _switch_equations(network)
    own[network.switch_terminals] = own_at_switches

    pieces = [
        Entries.of(terminal=np.arange(len(network.node)), pair=network.node, admittance=own),
        at_ends,
        replace(at_ends, terminal=network.injection(network.node[at_ends.terminal])),
        coupled.take(~is_at_end),
        Entries.of(terminal=network.injection(ports.bus), pair=network.port_pairs, admittance=1),
        switch_equations,
    ]
    order = np.argsort(np.concatenate([piece.terminal for piece in pieces]), kind="stable")
    columns = {}
    for name in Entries.defaults:
        columns[name] = np.concatenate([getattr(piece, name) for piece in pieces])[order]
    return _with_whole_turns(network, Entries(**columns))


def _with_whole_turns(network: Network, entries: Entries) -> Entries:
    """A shift says nothing of whole turns, but around a loop they must add up. So each takes those of no load."""
    logs = network.part.equipment.no_load_logs
    if logs is None:
        return entries
    on_nodes = np.flatnonzero(network.is_node[entries.pair])
    at_no_load = logs[entries.pair[on_nodes]] - logs[network.node[entries.terminal[on_nodes]]]
    rest = entries.rest.copy()
    rest[on_nodes] += 2j * np.pi * np.round((at_no_load - rest[on_nodes]).imag / (2 * np.pi))
    return replace(entries, rest=rest)


def _branch_ends(network: Network) -> tuple[Complexes, Entries]:
    """By terminal, the admittance of a branch end on its own node; and the entries of branch ends on other pairs."""
    branches = network.part.grid.branches
    closed = network.closed
    coupled = network.part.grid.admittances.branch
    is_pi_section = np.ones(len(branches), dtype=bool)
    is_pi_section[coupled[coupled >= 0]] = False
    is_line = closed[FROM] & closed[TO] & is_pi_section
    is_line[network.switches] = False
    lines = np.flatnonzero(is_line)
    series = np.zeros(len(branches), dtype=complex)
    series[lines] = 1 / branches.impedance[lines]

    own = np.zeros(len(network.node), dtype=complex)
    entries = Entries.of()
    for side, near_shunt, far_shunt, through_ratio in (
        (FROM, branches.from_shunt, branches.to_shunt, branches.ratio**-2.0),
        (TO, branches.to_shunt, branches.from_shunt, 1.0),
    ):
        # With the other end open, its shunt hangs on this end through the series impedance.
        hanging = np.where(closed[1 - side], 0, far_shunt / (1 + far_shunt * branches.impedance))
        admittance = (series + near_shunt + hanging) * through_ratio
        own[network.end(np.arange(len(branches)), side)] = np.where(closed[side] & is_pi_section, admittance, 0)
        entries = entries.followed_by(_line_ends(network, side, lines, series[lines]))
        entries = entries.followed_by(_switch_ends(network, side))
    return own, entries


def _line_ends(network: Network, side: int, lines: Ints, series: Complexes) -> Entries:
    """The entry of one end of each of these pi sections on the node at the other end."""
    branches = network.part.grid.branches
    log_tap = network.log_tap[lines]
    if side == FROM:
        far_bus = branches.to_bus[lines]
        admittance = -series * np.exp(-log_tap.conj())
        rest = -log_tap
    else:
        far_bus = branches.from_bus[lines]
        admittance = -series * np.exp(-log_tap)
        rest = log_tap
    return Entries.of(terminal=network.end(lines, side), pair=far_bus, admittance=admittance, rest=rest, branch=lines)


def _switch_ends(network: Network, side: int) -> Entries:
    """The entry of one end of each switch on the switch's flow, which enters at the from end."""
    terminals = network.end(network.switches, side)
    if side == FROM:
        return Entries.of(terminal=terminals, pair=network.switch_pairs, admittance=1)
    impedance = network.part.grid.branches.impedance[network.switches]
    return Entries.of(terminal=terminals, pair=network.switch_pairs, admittance=-1, loss=impedance)


def coupled_entries(network: Network, admittances: Admittances) -> Entries:
    """The entries that a table of admittances gives, at branch ends and at injections."""
    grid = network.part.grid
    table = admittances.take(network.part.nodes.alive[admittances.bus])
    if not len(table):
        return Entries.of()
    # A shunt between phases has the branch -1, and so picks the value that is appended to each array.
    from_bus = np.append(grid.branches.from_bus, -1)[table.branch]
    to_bus = np.append(grid.branches.to_bus, -1)[table.branch]
    log_tap = np.append(network.log_tap, 0)[table.branch]
    closed = np.column_stack([network.closed, [True, True]])

    at_to_end = table.bus == to_bus
    side = np.where(at_to_end, TO, FROM)
    far_bus = np.where(at_to_end, from_bus, to_bus)
    crosses_branch = grid.buses.id[table.other] != grid.buses.id[table.bus]
    tap_crossed = np.where(crosses_branch, np.where(at_to_end, log_tap, -log_tap), 0)
    logs = network.part.equipment.no_load_logs
    if logs is None:
        between_phases = 1j * (PHASE_ANGLES[grid.buses.phase[table.other]] - PHASE_ANGLES[grid.buses.phase[table.bus]])
    else:
        between_phases = logs[table.other] - logs[np.where(crosses_branch & (table.branch >= 0), far_bus, table.bus)]
    entries = Entries.of(
        terminal=np.where(table.branch >= 0, network.end(table.branch, side), network.injection(table.bus)),
        pair=table.other,
        admittance=table.value,
        rest=between_phases + tap_crossed,
        branch=np.where(table.other == far_bus, table.branch, -1),
    )
    # An end with no entry on its far end describes a conductor that is open there, and still draws its charging.
    hanging = ~np.isin(entries.terminal, entries.terminal[entries.branch >= 0])
    return entries.take(closed[side, table.branch] & (closed[1 - side, table.branch] | hanging))


def conductor_ends(network: Network) -> Ints:
    """By terminal: the one that has its current. That is itself, but for an end that shares an earlier one's conductor.

    `Admittances` says how such an end is marked.
    """
    terminals = np.arange(len(network.node))
    table = network.part.grid.admittances
    if table.value.all():
        return terminals
    entries = coupled_entries(network, table.take(table.branch >= 0))
    is_real = entries.admittance != 0
    marks = entries.take((entries.branch >= 0) & ~np.isin(entries.terminal, entries.terminal[is_real]))
    real = entries.take(is_real)
    driven: dict[tuple[int, int], list[int]] = {}
    for terminal, pair in zip(real.terminal.tolist(), real.pair.tolist(), strict=True):
        driven.setdefault((network.node[terminal], pair), []).append(terminal)
    for terminal, pair in zip(marks.terminal.tolist(), marks.pair.tolist(), strict=True):
        earlier = [one for one in driven.get((network.node[terminal], pair), ()) if one < terminal]
        terminals[terminal] = max(earlier, default=terminal)
    return terminals


def _switch_equations(network: Network) -> tuple[Complexes, Entries]:
    """Ohm's law across each switch, times the voltage behind its ratio: a terminal whose power is 0.

    Gives each such terminal's admittance on its own node, and its other entries.
    """
    switches = network.part.grid.branches.take(network.switches)
    terminals = network.switch_terminals
    log_tap = network.log_tap[network.switches]
    far_voltage = Entries.of(
        terminal=terminals,
        pair=switches.to_bus,
        admittance=-np.exp(-log_tap.conj()),
        rest=-log_tap,
        branch=network.switches,
    )
    drop = Entries.of(terminal=terminals, pair=network.switch_pairs, admittance=-switches.impedance.conj())
    return switches.ratio**-2.0, far_voltage.followed_by(drop)
