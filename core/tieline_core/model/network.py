"""A part of a grid as pairs of unknowns and terminals.

The state is an array with two unknowns, or *halves*, in each row. Such a *pair* is, in this order:

| Pairs | First half | Second half |
|---|---|---|
| Nodes | Voltage angle | Voltage magnitude |
| Switches | P into the from end | Q into the from end |
| Ports of converters and links | P drawn | Q drawn |
| Links' currents | DC current | |
| Links' voltages | DC voltage at the inverter | |

A *terminal* is a node with a list of *entries*. Its power is the sum of v[node]·conj(y·v[pair]) over its entries on
nodes, and of y·(P + jQ) over the others. Terminals are numbered in this order:

| Terminals | One for each | Its power |
|---|---|---|
| Bare nodes | Node | None: it is there for readings of the voltage |
| Injections | Node | All that leaves the node |
| From ends, then to ends | Branch | What enters the branch there |
| Switch equations | Switch | The residual of Ohm's law, which must be 0 |

So every reading of the network is a function of one terminal's power and its node's voltage.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints, index_array, pointers, positions
from tieline_core.grid import topology
from tieline_core.grid.keys import Kind, kinds_of
from tieline_core.grid.part import Part
from tieline_core.grid.tables import DC
from tieline_core.model.entries import FROM, TO, Entries, conductor_ends, entries_of

_WITHOUT_SECOND_HALF = [Kind.CONVERTER_DC, Kind.LINK_CURRENT, Kind.LINK_VOLTAGE]


class Network:
    """The pairs and terminals of one party's part of the grid. A node's pair has the number of its bus."""

    def __init__(self, part: Part) -> None:
        grid = part.grid
        branches = grid.branches
        alive = part.nodes.alive
        self.part = part
        self.node_count = len(grid.buses)
        self.branch_count = len(branches)

        from_closed, to_closed = topology.closed_ends(grid)
        self.closed = np.array([from_closed & alive[branches.from_bus], to_closed & alive[branches.to_bus]])
        """By side and branch: whether that end is connected to a live bus."""
        self.switches = np.flatnonzero(topology.short_branches(grid, part.typical_impedance) & self.closed[FROM])
        """The branches whose flow is a pair of unknowns."""

        self.keys = _keys(part, self.switches)
        """By pair: its name, which is the same in every area."""
        self.is_node = np.arange(len(self.keys)) < self.node_count
        """By pair."""
        self.is_dc = np.zeros(len(self.keys), dtype=bool)
        """By pair: whether it is a DC node."""
        self.is_dc[: self.node_count] = grid.buses.phase == DC
        self.owned = ~np.isin(self.keys, part.sharing.key[part.sharing.borrowed])
        """By pair: no other party counts it. That includes the far end of a tie to an area that is away."""

        nodes = np.arange(self.node_count)
        self.node = np.concatenate([nodes, nodes, branches.from_bus, branches.to_bus, branches.from_bus[self.switches]])
        """By terminal: the node that it stands at."""

    def injection(self, buses: Ints) -> Ints:
        """The terminals of the injections at these buses."""
        return self.node_count + buses

    def end(self, branches: Ints, sides: Ints | int) -> Ints:
        """The terminals at these ends of these branches. Side 0 is the from end."""
        return 2 * self.node_count + sides * self.branch_count + branches

    def metered_end(self, branches: Ints, sides: Ints) -> Ints:
        """The terminals that meters at these ends read. Branches that share a conductor have one meter for it."""
        return conductor_ends(self)[self.end(branches, sides)]

    @property
    def switch_terminals(self) -> Ints:
        """The terminal of each switch's equation."""
        return np.arange(len(self.node) - len(self.switches), len(self.node))

    @property
    def switch_pairs(self) -> Ints:
        """The pair of each switch's flow."""
        return self.node_count + np.arange(len(self.switches))

    @property
    def port_pairs(self) -> Ints:
        """The pair of each of the part's ports."""
        return self.node_count + len(self.switches) + np.arange(len(self.part.ports))

    def pairs_of(self, kind: Kind, rows: Ints) -> Ints:
        """The pairs of this kind that belong to these converters or links, or -1 where one is switched off."""
        table = "converters" if kind in (Kind.CONVERTER_AC, Kind.CONVERTER_DC) else "links"
        found = positions(kind.keys(self.part.rows[table][rows]), self.keys[self.node_count :])
        return np.where(found < 0, -1, found + self.node_count)

    @cached_property
    def entries(self) -> Entries:
        """The entries of all terminals, ordered by terminal. Each terminal's first is on its own node."""
        return entries_of(self)

    @cached_property
    def start(self) -> Ints:
        """Where each terminal's entries start, and where the last one's end."""
        return index_array(pointers(np.bincount(self.entries.terminal, minlength=len(self.node))))

    @cached_property
    def strength(self) -> Floats:
        """By terminal: the admittance behind its power, as the sum of its entries' magnitudes."""
        return np.add.reduceat(np.abs(self.entries.admittance), self.start[:-1].astype(np.int64))

    @cached_property
    def log_tap(self) -> Complexes:
        """By branch: the logarithm of its complex ratio."""
        branches = self.part.grid.branches
        return np.log(branches.ratio) + 1j * np.radians(branches.shift_degree)

    @cached_property
    def unknown(self) -> Bools:
        """By pair and half: the unknowns that exist. A DC node has no angle, and DC power has no reactive part."""
        unknown = np.ones((len(self.keys), 2), dtype=bool)
        unknown[: self.node_count] = (self.part.nodes.alive & self._reached_nodes())[:, None]
        unknown[self.is_dc, 0] = False
        unknown[np.isin(kinds_of(self.keys), _WITHOUT_SECOND_HALF), 1] = False
        is_dc_switch = self.is_dc[self.node[self.switch_terminals]]
        unknown[self.switch_pairs[is_dc_switch], 1] = False
        return unknown

    def joined_nodes(self) -> tuple[Ints, Ints]:
        """The nodes at the from ends and at the to ends of the branches that are closed at both."""
        branches = self.part.grid.branches
        joining = self.closed[FROM] & self.closed[TO]
        return branches.from_bus[joining], branches.to_bus[joining]

    def flat_state(self) -> Floats:
        """A state with every voltage at 1 pu and at its nominal or reference angle, and no flow in any other pair."""
        state = np.zeros((len(self.keys), 2))
        state[: self.node_count, 0] = np.radians(self.part.grid.buses.va_degree)
        state[: self.node_count, 1] = 1.0
        return state

    def _reached_nodes(self) -> Bools:
        """The party's own nodes, and those of others that a closed branch, a port or a coupling ties it to."""
        part = self.part
        joining = self.closed[FROM] & self.closed[TO]
        _, driving = topology.couplings(part.grid, part.nodes.alive)
        reached = part.own.copy()
        reached[part.grid.branches.from_bus[joining]] = True
        reached[part.grid.branches.to_bus[joining]] = True
        reached[part.ports.bus] = True
        reached[driving] = True
        return reached


def _keys(part: Part, switches: Ints) -> Ints:
    links = part.rows["links"]
    working_links = links[np.isin(Kind.RECTIFIER.keys(links), part.ports.key)]
    return np.concatenate(
        [
            Kind.BUS.keys(part.rows["buses"]),
            Kind.BRANCH.keys(part.rows["branches"][switches]),
            part.ports.key,
            Kind.LINK_CURRENT.keys(working_links),
            Kind.LINK_VOLTAGE.keys(working_links),
        ]
    )
