"""Topology processing across areas: from each area's own switching state to its configuration.

An area works out its own connectivity, and tells the others only what that means for its *boundary points*: the ends
of its tie lines, and the buses where one party's converter meets another's grid. `boundary_facts` has the tables.

| Round | All areas learn |
|---|---|
| 1 | The state of each tie line's ends, and the setting of each transformer on a border |
| 2 | Which points each area joins, and which it feeds. Each area then finds the same islands on the points |
| 3 | For each group of points without a source, how many voltmeters read a voltage. Only if there is such a group |
| 4, 5 | For each island on the points, the best claim to be its reference, and the row of the bus that has it |
| 6 | Who lends which unknowns to whom, where working converters draw power, and which points are references |

An island that reaches no point is the area's own affair, and is not even counted elsewhere. The outcome is what
`grid.part.switched_whole` gives for the whole grid, but for the numbers of the islands.

An area that is away says nothing. Its ends of the ties stay as they were last known, and its buses become private
unknowns. What hangs on them counts as fed, unless its voltmeters read nothing. Such an island gets no reference unless
a marked one is present, so that observability gives it a stand-in that keeps its last angle.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, positions
from tieline_core.couplings.gathering import gather_tables
from tieline_core.couplings.interface import Exchange
from tieline_core.estimation.boundary_facts import (
    BorderPorts,
    BorderReferences,
    BoundaryPoints,
    HeldBuses,
    TieEnds,
    TieSettings,
)
from tieline_core.grid import supply, topology
from tieline_core.grid.absence import Roster, of_absent_areas, with_private_far_ends
from tieline_core.grid.configuration import Configuration, Nodes, Ports, Sharing
from tieline_core.grid.equipment import Equipment
from tieline_core.grid.keys import Kind, kinds_of
from tieline_core.grid.loans import Loans, loans_of
from tieline_core.grid.part import Part
from tieline_core.grid.supply import NO_CANDIDATE, Voltmeters
from tieline_core.grid.switching import BRANCH_SETTINGS, SwitchingState
from tieline_core.grid.tables import Grid

_END_STATES = ("from_closed", "to_closed")
"""By side."""
_BEYOND_ANY_ROW = 2.0**33


async def process_topology(
    equipment: Equipment, switching: SwitchingState, voltmeters: Voltmeters, exchange: Exchange, roster: Roster
) -> Part:
    """This party's part, as all areas' switching leaves it. All areas call it together.

    Of `switching`, only what this party owns counts, and what it holds for the ties' far ends in absent areas.
    """
    exchange.enter("topology")
    processor = _Processor(equipment, exchange, roster)
    switching, points = await processor.agree_on_ties(switching)
    grid = switching.applied_to(equipment.grid)
    islands, groups, facts = await processor.join_across_areas(grid, points)
    is_supplied, alive = await processor.find_supply(grid, groups, facts, voltmeters)
    references = await processor.elect_references(islands, facts, alive, is_supplied)
    nodes = supply.nodes_with(equipment, islands.of_bus, alive, is_supplied, references)
    own_ports = supply.working_ports(equipment, grid, alive)
    alone = Configuration(switching, nodes, own_ports, Sharing.of(), islands.count, islands.shared_count)
    return await processor.agree_on_sharing(alone, points)


@dataclass(frozen=True)
class _Groups:
    """Islands or supply groups. Those that reach a boundary point come first, and are numbered alike in all areas."""

    of_bus: Ints
    of_fact: Ints
    """By row of all areas' `BoundaryPoints`."""
    shared_count: int
    count: int

    @classmethod
    def joined(cls, local: Ints, points: Ints, point_keys: Ints, told_keys: Ints, told_groups: Ints) -> _Groups:
        """Join this area's own groups, by bus, with those of all areas. Each told key is joined to its told group."""
        keys, of_key = np.unique(np.append(told_keys, told_groups), return_inverse=True)
        told, joined_to = np.split(of_key, 2)
        shared = topology.components(len(keys), told, joined_to)
        shared_count = int(shared.max(initial=-1)) + 1
        number = np.full(local.max(initial=-1) + 1, -1)
        number[local[points]] = shared[np.searchsorted(keys, point_keys)]
        is_inner = number < 0
        inner_count = int(is_inner.sum())
        number[is_inner] = shared_count + np.arange(inner_count)
        return cls(number[local], shared[told], shared_count, shared_count + inner_count)

    def having(self, by_bus: Bools | None, by_fact: Bools) -> Bools:
        """By group: whether it holds of one of this area's buses, or of any area's boundary point."""
        found = np.zeros(self.count, dtype=bool)
        found[self.of_fact[by_fact]] = True
        if by_bus is not None:
            found[self.of_bus[by_bus]] = True
        return found


class _Processor:
    """One party's share of the rounds, in the order of its methods."""

    def __init__(self, equipment: Equipment, exchange: Exchange, roster: Roster) -> None:
        self._exchange = exchange
        self._roster = roster
        self._equipment = with_private_far_ends(equipment, roster.present)
        self._own = equipment.own
        self._is_absent = of_absent_areas(equipment, roster.present)
        self._bus_keys = Kind.BUS.keys(self._equipment.rows["buses"])
        foreign_ports = equipment.foreign_ports
        self._absent_ports = foreign_ports.take(~np.isin(foreign_ports.holder, list(roster.present)))
        """No one says whether these are on, so their power is left free."""

    async def agree_on_ties(self, switching: SwitchingState) -> tuple[SwitchingState, Ints]:
        """The state with the ties as their owners have them, and the buses that are boundary points."""
        equipment = self._equipment
        grid = equipment.grid
        device_buses = np.concatenate([grid.converters.bus, grid.links.rectifier_bus, grid.links.inverter_bus])
        # A transformer's third winding drives currents here from a bus that no tie leads to.
        tie_ends = np.append(grid.branches.from_bus[equipment.ties], grid.branches.to_bus[equipment.ties])
        used = np.append(device_buses, np.setdiff1d(grid.admittances.other, tie_ends))
        own_held = HeldBuses(self._bus_keys[np.unique(used[~self._own[used]])])
        ends, settings, held = await gather_tables(
            self._exchange, self._own_tie_ends(switching), self._own_tie_settings(switching), own_held
        )
        for side, name in enumerate(_END_STATES):
            told = ends.take(ends.side == side)
            switching = self._as_told(switching, name, side, told.branch, told.closed)
        for name in BRANCH_SETTINGS:
            switching = self._as_told(switching, name, 0, settings.branch, getattr(settings, name))

        is_point = ~self._own
        is_point[grid.branches.from_bus[equipment.ties]] = True
        is_point[grid.branches.to_bus[equipment.ties]] = True
        is_point[self._absent_ports.bus] = True
        is_point[np.isin(self._bus_keys, held.bus)] = True
        return switching, np.flatnonzero(is_point)

    async def join_across_areas(self, grid: Grid, points: Ints) -> tuple[_Groups, _Groups, BoundaryPoints]:
        """The islands and the supply groups, and what all areas have said of their points."""
        island = topology.islands(grid)
        group = supply.supply_groups(grid, island)
        keys = self._bus_keys[points]
        absent_vsc_buses = self._absent_ports.bus[kinds_of(self._absent_ports.key) == Kind.CONVERTER_AC]
        own = BoundaryPoints(
            bus=keys,
            island=_first_alike(keys, island[points]),
            supply_group=_first_alike(keys, group[points]),
            has_source=np.isin(group[points], group[supply.sources(grid) & self._own]),
            has_marked_reference=np.isin(island[points], island[self._marked]),
            may_be_fed=self._is_absent[points] | np.isin(points, absent_vsc_buses),
            is_absent=self._is_absent[points],
        )
        (facts,) = await gather_tables(self._exchange, own)
        islands = _Groups.joined(island, points, keys, facts.bus, facts.island)
        groups = _Groups.joined(group, points, keys, facts.bus, facts.supply_group)
        return islands, groups, facts

    async def find_supply(
        self, grid: Grid, groups: _Groups, facts: BoundaryPoints, voltmeters: Voltmeters
    ) -> tuple[Bools, Bools]:
        """By bus: whether it has a path to a source, and whether it is alive."""
        in_service = grid.buses.in_service
        has_source = groups.having(supply.sources(grid) & self._own, facts.has_source)
        counts = voltmeters.by(groups.of_bus, in_service & self._own, groups.count)
        asked = np.flatnonzero(~has_source[: groups.shared_count])
        if len(asked):
            totals = await self._exchange.total(np.append(counts.live[asked], counts.dead[asked]))
            counts.live[asked], counts.dead[asked] = np.split(totals.sums, 2)
        is_fed_unseen = groups.having(None, facts.may_be_fed) & (counts.dead == 0)
        is_alive = has_source | counts.show_life | is_fed_unseen
        return has_source[groups.of_bus] & in_service, is_alive[groups.of_bus] & in_service

    async def elect_references(self, islands: _Groups, facts: BoundaryPoints, alive: Bools, is_supplied: Bools) -> Ints:
        """This party's own buses that are references."""
        island = islands.of_bus
        is_marked = islands.having(self._marked, facts.has_marked_reference)
        is_adrift = islands.having(None, facts.is_absent) & ~is_marked
        ranks = supply.reference_ranks(self._equipment, alive & ~is_adrift[island], is_supplied, is_marked[island])
        best = supply.best_in_each_island(island, ranks)
        is_shared = island[best] < islands.shared_count
        standing = best[is_shared]
        for claims in (ranks, _BEYOND_ANY_ROW - self._equipment.rows["buses"]):
            standing = await self._with_highest_claim(standing, claims, islands)
        return np.append(best[~is_shared], standing)

    async def agree_on_sharing(self, alone: Configuration, points: Ints) -> Part:
        """The part, given its configuration as far as this party can tell it without the others."""
        equipment = self._equipment
        names = self._roster.names
        own_number = names.index(equipment.name)
        area = np.full(len(self._own), own_number)
        is_foreign = ~self._own & ~self._is_absent
        area[is_foreign] = [names.index(name) for name in equipment.grid.buses.area[is_foreign].tolist()]
        own_loans = loans_of(Part(equipment, alone), area, np.full(len(alone.ports), own_number))
        # Both ends of a tie know its loans, so the borrower alone tells them. Only its holder knows a port's.
        is_told = (own_loans.borrower == own_number) | np.isin(own_loans.key, alone.ports.key)
        on_border = alone.ports.take(is_foreign[alone.ports.bus])
        held_angles = points[alone.nodes.reference[points]]
        loans: Loans
        loans, ports, references = await gather_tables(
            self._exchange,
            own_loans.take(is_told),
            BorderPorts(on_border.key, self._bus_keys[on_border.bus]),
            BorderReferences(self._bus_keys[held_angles], alone.nodes.angle_degree[held_angles]),
        )
        loans = loans.distinct()
        configuration = replace(
            alone,
            nodes=self._with_references(alone.nodes, references),
            ports=self._with_foreign_ports(alone.ports, ports),
            sharing=loans.sharing_of(own_number, names),
            areas_form_loop=loans.form_loop(),
        )
        return Part(equipment, configuration)

    @property
    def _marked(self) -> Bools:
        buses = self._equipment.grid.buses
        return buses.reference & buses.in_service & self._own

    def _ties_by_end(self, side: int, chosen: Bools) -> Ints:
        """The ties whose end on this side stands at one of the chosen buses."""
        branches = self._equipment.grid.branches
        ties = self._equipment.ties
        return ties[chosen[(branches.to_bus if side else branches.from_bus)[ties]]]

    def _own_tie_ends(self, switching: SwitchingState) -> TieEnds:
        told = TieEnds.of()
        for side, name in enumerate(_END_STATES):
            ties = self._ties_by_end(side, self._own)
            closed = getattr(switching, name)[ties]
            ends = TieEnds.of(branch=self._equipment.rows["branches"][ties], side=side, closed=closed)
            told = told.followed_by(ends.take(closed != getattr(self._equipment.normal_state, name)[ties]))
        return told

    def _own_tie_settings(self, switching: SwitchingState) -> TieSettings:
        ties = self._ties_by_end(0, self._own)
        settings = {name: getattr(switching, name)[ties] for name in BRANCH_SETTINGS}
        differs = np.zeros(len(ties), dtype=bool)
        for name, now in settings.items():
            differs |= (now != getattr(self._equipment.normal_state, name)[ties]) & ~np.isnan(now)
        return TieSettings(self._equipment.rows["branches"][ties], **settings).take(differs)

    def _as_told(self, switching: SwitchingState, name: str, side: int, branches: Ints, told: Floats) -> SwitchingState:
        """Set one array at the ties whose end on this side is a present neighbour's. Untold is as in the grid file."""
        ties = self._ties_by_end(side, ~self._own & ~self._is_absent)
        values = getattr(self._equipment.normal_state, name)[ties]
        places = positions(self._equipment.rows["branches"][ties], branches)
        values[places >= 0] = told[places[places >= 0]]
        return switching.with_values(name, ties, values)

    async def _with_highest_claim(self, buses: Ints, claims: Floats, islands: _Groups) -> Ints:
        """Those of this party's candidates, one at most in each shared island, that no other area's claim beats."""
        own = np.full(islands.shared_count, NO_CANDIDATE)
        own[islands.of_bus[buses]] = claims[buses]
        highest = (await self._exchange.total(maxima=own)).maxima
        return buses[claims[buses] == highest[islands.of_bus[buses]]]

    def _with_references(self, nodes: Nodes, told: BorderReferences) -> Nodes:
        """The nodes with those far ends marked that are references."""
        places = positions(self._bus_keys, told.bus)
        is_told = places >= 0
        angles = nodes.angle_degree.copy()
        angles[is_told] = told.angle_degree[places[is_told]]
        return replace(nodes, reference=nodes.reference | is_told, angle_degree=angles)

    def _with_foreign_ports(self, own: Ports, told: BorderPorts) -> Ports:
        """The party's own ports, and those of others at its buses, in the order of their keys."""
        buses = positions(told.bus, self._bus_keys)
        here = Ports(told.key, buses).take((buses >= 0) & self._own[buses])
        ports = own.followed_by(here).followed_by(Ports(self._absent_ports.key, self._absent_ports.bus))
        return ports.take(np.argsort(ports.key))


def _first_alike(keys: Ints, groups: Ints) -> Ints:
    """For each key, the first one in its group. That names the group without saying more of it."""
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    return keys[first[group]]
