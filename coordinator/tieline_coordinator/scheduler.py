"""Which scan to run next and with whom, decided from the parties' statuses. There is no I/O here, and no clock.

Every party applies the same rule to the statuses that it has heard:

1. The *team* for a scan is the coordinator and the parties that hold that scan, as far as live links join them.
2. A scan is *ready* when no one's readings are absent from its team, or when it has waited out the deadline.
3. The earliest ready scan goes first, but one that a single area holds yields to any that several hold.
4. The team's first member issues the plan, once no member is busy.

So the coordinator schedules for all who reach it. Without one, as under `tree` and `admm`, an area does. Two plans
cannot both hold a party, because each names the ticket that the party had, and a ticket admits to one plan only.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from tieline_agents.config import Config
from tieline_agents.peers import Statuses, live_links
from tieline_agents.seating import new_plan_id
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.methods.options import Options
from tieline_core.running.wiring import Graph, centre, parents
from tieline_protocol.heartbeat import Plan, Seat


@dataclass(frozen=True)
class _Candidate:
    """A scan that could be run, and by whom."""

    time: float
    team: list[str]
    absent: list[str]


class Scheduler:
    """Makes the plans that the party with this config is to issue."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._needs_every_link = Options.of(**config.options).uses_every_tie
        """Whether two members with a tie between them must also have a live link of their own."""

    def next_plan(self, statuses: Statuses, last: Plan | None) -> Plan | None:
        """Return the plan to issue now, or None if no scan is ready or another party is to issue it.

        `last` is the plan that this party last took part in.
        """
        name = self._config.name
        links = live_links(statuses)
        reached = parents(links, name)
        present = {party: statuses[party] for party in self._config.parties if party in reached}
        if COORDINATOR in present and name != COORDINATOR:
            return None
        chosen = self._choose_scan(present, links, statuses)
        if chosen is None or chosen.team[0] != name:
            return None
        if any(statuses[member].busy for member in chosen.team):
            return None
        seats = _seats(chosen.team, links, statuses)
        return Plan(
            id=new_plan_id(),
            time=chosen.time,
            seats=seats,
            absent=chosen.absent,
            fresh=not _can_go_on_from(last, seats, statuses),
        )

    def _choose_scan(self, present: Statuses, links: Graph, statuses: Statuses) -> _Candidate | None:
        """Return the ready scan that goes first."""
        earliest_lone = None
        for time in self._pending_times(present):
            candidate = self._candidate(time, present, links, statuses)
            if not candidate.absent:
                return candidate
            if not _has_waited(time, present):
                continue
            holders = len(self._config.with_readings) - len(candidate.absent)
            if holders > 1:
                return candidate
            # One area's backlog must not hold up the others, so we look on for a scan that several hold.
            if earliest_lone is None:
                earliest_lone = candidate
        return earliest_lone

    def _pending_times(self, present: Statuses) -> list[float]:
        """Return the times to consider, earliest first: everyone's for the coordinator, and its own for an area."""
        if self._config.name != COORDINATOR:
            return sorted(set(present[self._config.name].pending))
        times: set[float] = set()
        for status in present.values():
            times.update(status.pending)
        return sorted(times)

    def _candidate(self, time: float, present: Statuses, links: Graph, statuses: Statuses) -> _Candidate:
        able = [name for name, status in present.items() if time in status.pending or name == COORDINATOR]
        team = self._own_team(able, links, statuses)
        holders = [name for name in team if time in statuses[name].pending]
        absent = [name for name in self._config.with_readings if name not in holders]
        return _Candidate(time, team, absent)

    def _own_team(self, able: list[str], links: Graph, statuses: Statuses) -> list[str]:
        """Divide the able parties into teams that can talk, in the same way at every party, and return ours."""
        unplaced = list(able)
        while True:
            team = [unplaced.pop(0)]
            for member in team:  # the team grows while we go through it
                for other in links[member]:
                    if other not in unplaced:
                        continue
                    if self._needs_every_link and _has_tie_without_link(other, team, links, statuses):
                        continue
                    team.append(other)
                    unplaced.remove(other)
            if self._config.name in team:
                return team


def _has_tie_without_link(party: str, team: list[str], links: Graph, statuses: Statuses) -> bool:
    """Say whether a party shares unknowns with a member of the team that it cannot talk to.

    Both must say that they do, since an area that opens its end of a tie knows of that before its neighbour does.
    """
    out_of_reach = [member for member in statuses[party].ties if member in team and member not in links[party]]
    return any(party in statuses[member].ties for member in out_of_reach)


def _has_waited(time: float, present: Statuses) -> bool:
    """Say whether the deadline has passed for one who holds this scan, and no other may hold it without saying so."""
    if any(status.may_hold_unlisted(time) for status in present.values()):
        return False
    return any(time in status.due for status in present.values())


def _seats(team: list[str], links: Graph, statuses: Statuses) -> dict[str, Seat]:
    """Arrange the team as the shallowest tree on its live links."""
    team_links = {}
    for member in team:
        team_links[member] = [other for other in links[member] if other in team]
    groups = _tied_groups([member for member in team if member != COORDINATOR], statuses)
    tree = parents(team_links, centre(team_links))
    return {
        member: Seat(ticket=statuses[member].ticket, parent=parent or "", group=groups.get(member, 0))
        for member, parent in tree.items()
    }


def _tied_groups(areas: list[str], statuses: Statuses) -> dict[str, int]:
    """Number the areas from 0, so that those with a path of ties between them have the same number."""
    ties = {}
    for area in areas:
        ties[area] = [other for other in statuses[area].ties if other in areas]
    groups: dict[str, int] = {}
    for area in areas:
        if area not in groups:
            number = len(set(groups.values()))
            groups |= dict.fromkeys(parents(ties, area), number)
    return groups


def _can_go_on_from(last: Plan | None, seats: Mapping[str, Seat], statuses: Statuses) -> bool:
    """Say whether the tree is that of the last plan, and every member has kept its state from it."""
    if last is None or _tree(last.seats) != _tree(seats):
        return False
    return all(statuses[member].warm == last.id for member in seats)


def _tree(seats: Mapping[str, Seat]) -> list[tuple[str, str]]:
    """Return each member with its parent. The order counts, since children are merged in that order."""
    return [(member, seat.parent) for member, seat in seats.items()]
