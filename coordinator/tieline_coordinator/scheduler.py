"""Which scan to run next and with whom, from the parties' standings. No I/O and no clock.

Every party applies the same rule to what it has heard, and the first member of a team issues the plan. Two plans
cannot both hold a party, because each names its ticket.
"""

from __future__ import annotations

import secrets
from collections.abc import Mapping

from tieline_agents.config import Config
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.methods.options import Options
from tieline_core.running.wiring import Graph, centre, parents
from tieline_protocol.heartbeat import PartyStatus, Plan, Seat

Standings = Mapping[str, PartyStatus]


def live_links(standings: Standings) -> dict[str, list[str]]:
    """Those on which each side hears the other."""
    return {
        name: [other for other in standing.hears if other in standings and name in standings[other].hears]
        for name, standing in standings.items()
    }


def next_plan(config: Config, standings: Standings, last: Plan | None) -> Plan | None:
    links = live_links(standings)
    reached = parents(links, config.name)
    present = {name: standings[name] for name in config.parties if name in reached}
    if COORDINATOR in present and config.name != COORDINATOR:
        return None
    heard = present.values() if config.name == COORDINATOR else [standings[config.name]]
    chosen: tuple[float, list[str], list[str]] | None = None
    for time in sorted({time for standing in heard for time in standing.pending}):
        able = [name for name, standing in present.items() if time in standing.pending or name == COORDINATOR]
        team = _team(config, able, links, standings)
        absent = [n for n in config.with_readings if n not in team or time not in standings[n].pending]
        if absent and not _has_waited(time, present):
            continue
        if not absent or len(config.with_readings) - len(absent) > 1:
            chosen = (time, team, absent)
            break
        chosen = chosen or (time, team, absent)  # one area's backlog must not hold up the others
    if chosen is None or chosen[1][0] != config.name or any(standings[name].busy for name in chosen[1]):
        return None
    time, team, absent = chosen
    seats = _seats({name: [other for other in links[name] if other in team] for name in team}, standings)
    warm = last is not None and _shape(last.seats) == _shape(seats) and {standings[n].warm for n in team} == {last.id}
    return Plan(id=secrets.randbits(31) + 1, time=time, seats=seats, absent=absent, fresh=not warm)


def _has_waited(time: float, present: Standings) -> bool:
    """The deadline has passed for one who holds this scan, and no other may hold it without saying so."""
    hidden = any(
        len(one.unlisted) == 2 and one.unlisted[0] < time < one.unlisted[1] and time not in one.pending
        for one in present.values()
    )
    return not hidden and any(time in one.due for one in present.values())


def _team(config: Config, able: list[str], links: Graph, standings: Standings) -> list[str]:
    """Ours, when the able are divided into teams that can talk. Some methods need a link for every tie."""
    needs_every_link = Options.of(**config.options).uses_every_tie
    while True:
        team = [able.pop(0)]
        for member in team:
            for other in links[member]:
                cut = any(tie in team and tie not in links[other] for tie in standings[other].ties)
                if other in able and not (needs_every_link and cut):
                    team.append(other)
                    able.remove(other)
        if config.name in team:
            return team


def _seats(links: Graph, standings: Standings) -> dict[str, Seat]:
    areas = [name for name in links if name != COORDINATOR]
    ties = {name: [other for other in standings[name].ties if other in areas] for name in areas}
    groups: dict[str, int] = {}
    for name in areas:
        if name not in groups:
            groups |= dict.fromkeys(parents(ties, name), len(set(groups.values())))
    return {
        name: Seat(ticket=standings[name].ticket, parent=parent or "", group=groups.get(name, 0))
        for name, parent in parents(links, centre(links)).items()
    }


def _shape(seats: Mapping[str, Seat]) -> list[tuple[str, str]]:
    return [(name, seat.parent) for name, seat in seats.items()]
