"""What a service knows of the parties: which peers are alive, and what each party last said of itself.

A *peer* is a party that we have a link to. It is alive while its heartbeats come. A heartbeat carries the sender's
status and those that the sender has heard of, so statuses spread to parties that have no link. Each status has a
version that only its own party raises, and the higher version wins.

A process draws a random number when it starts, its *life*, and numbers its heartbeats. So a replayed heartbeat is
known by an earlier life, or by a number that has not risen.

There are no sockets here. `Network` sends the heartbeats that this module makes.
"""

from __future__ import annotations

import logging
import math
import secrets
import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from tieline_agents.config import Config
from tieline_agents.health import PeerHealth
from tieline_core.grid.equipment import COORDINATOR
from tieline_protocol.capabilities import ALL_CAPABILITIES, ticket_with
from tieline_protocol.heartbeat import Heartbeat, PartyStatus, Plan, read_heartbeat
from tieline_protocol.logs import log
from tieline_protocol.messages import Message, ProtocolError

Statuses = Mapping[str, PartyStatus]
"""By the name of each party."""

RANDOM_BITS = 31
"""The size of a life and of a first ticket's count. They are random so that they differ after a restart."""

_SILENT_DEADLINES = 0.5
"""A peer is down after a silence of this share of the deadline, so it is known to be down before a scan is due."""

_MOST_STRIKES = 3
_EXCLUDED_DEADLINES = 4
"""A peer that spoils so many tries running is left out for so many deadlines, in which the others get on."""

_LIVES_REMEMBERED = 32
"""How many of a peer's processes we can tell replayed heartbeats from. The limit bounds our memory."""

_MOST_TICKETS_BEHIND = 100
"""A peer's own last heartbeat may be older than the status from which its seat was made, and so have a lower ticket.

A ticket that is lower by this much is instead the random one of a new process.
"""

_HIGHEST_VERSION_TO_OUTBID = 2**62
"""This leaves room to count on below the wire's limit of 2**63, whatever version a peer shows us."""


def live_links(statuses: Statuses) -> dict[str, list[str]]:
    """Return for each party the parties that it hears and that hear it."""
    links = {}
    for name, status in statuses.items():
        links[name] = [other for other in status.hears if other in statuses and name in statuses[other].hears]
    return links


@dataclass
class Link:
    """The state of our link to one peer. Times are on the monotonic clock."""

    alive: bool = False
    heartbeat: Heartbeat | None = None
    """The last sound one that came."""
    serial_number: int = 0
    """That heartbeat's number."""
    lives: deque[int] = field(default_factory=lambda: deque(maxlen=_LIVES_REMEMBERED))
    """The numbers that the peer's processes have gone by, the present one last."""
    heard_at: float = -math.inf
    told_at: float = -math.inf
    """When we last sent it a heartbeat."""
    strikes: int = 0
    """How many tries running it has spoilt."""
    excluded_until: float = -math.inf

    @property
    def has_left(self) -> bool:
        """Whether the peer has said that it is stopping."""
        return self.heartbeat is not None and self.heartbeat.leaving

    def make_heartbeat_due(self) -> None:
        """Have our next heartbeat sent without waiting for its period."""
        self.told_at = -math.inf


class Peers:
    """The statuses of all parties, and the state of each of our links. `ties` goes into our own status."""

    def __init__(self, config: Config, ties: list[str]) -> None:
        self.lock = threading.RLock()
        """It guards the statuses and the sockets, since a second thread sends heartbeats during a long solve."""
        self.links = {peer.name: Link() for peer in config.peers}
        first_ticket = ticket_with(ALL_CAPABILITIES, secrets.randbits(RANDOM_BITS))
        self.statuses = {config.name: PartyStatus(ticket=first_ticket, ties=ties)}
        self._config = config
        self._name = config.name
        self._setup = config.setup

    @property
    def own(self) -> PartyStatus:
        """What we say of ourselves."""
        return self.statuses[self._name]

    def declare(self, **changes: object) -> None:
        """Set these fields of our status. If that changes any, it gets a new version and every peer is to be told."""
        with self.lock:
            own = self.own
            if any(getattr(own, name) != value for name, value in changes.items()):
                self.statuses[self._name] = own.model_copy(update=changes | {"version": own.version + 1})
                self._spread_news()

    def heartbeat_for(self, peer: str, plan: Plan | None, last_round: int, leaving: bool) -> Heartbeat:
        """Make our heartbeat for one peer. The other arguments are its fields of the same names."""
        statuses = self.statuses
        if self._name == COORDINATOR:
            # The coordinator alone decides for all, so it passes on nothing but what each said itself.
            statuses = {name: status for name, status in statuses.items() if name in (COORDINATOR, peer)}
        return Heartbeat(setup=self._setup, standings=statuses, plan=plan, last_round=last_round, leaving=leaving)

    def hear(self, message: Message) -> Heartbeat:
        """Take in a peer's heartbeat and return it. Raises ProtocolError if it is unsound, foreign or replayed."""
        link = self.links[message.sender]
        heartbeat = read_heartbeat(message.body)
        self._require_our_deployment(heartbeat, message.sender)
        life = message.scan
        serial_number = message.round
        if life not in link.lives:
            link.lives.append(life)
            link.make_heartbeat_due()
        elif life != link.lives[-1] or serial_number <= link.serial_number:
            raise ProtocolError("it is a stale or replayed beat")
        link.heartbeat = heartbeat
        link.serial_number = serial_number
        link.heard_at = time.monotonic()
        with self.lock:
            for name, status in heartbeat.standings.items():
                if name == self._name:
                    self._outbid(status)
                else:
                    self._keep_if_newer(name, status, message.sender)
        return heartbeat

    def judge_silences(self, now: float) -> None:
        """Decide which peers are alive, log each change, and list them in our status."""
        longest_silence = _SILENT_DEADLINES * self._config.deadline_seconds
        for name, link in self.links.items():
            is_heard = now - link.heard_at < longest_silence
            alive = is_heard and not link.has_left and now > link.excluded_until
            if alive == link.alive:
                continue
            link.alive = alive
            if alive:
                log.info("peer up", extra={"peer": name})
            else:
                log.log(logging.INFO if link.has_left else logging.WARNING, "peer down", extra={"peer": name})
        self.declare(hears=[name for name, link in self.links.items() if link.alive])

    def why_no_message_will_come(self, peer: str, awaited_round: int, plan: Plan) -> str:
        """Return the reason why a peer's message of this round will never come, or an empty text if it still may.

        Heartbeats and other messages keep their order on a link. So a heartbeat that tells of a message which we do
        not have proves that it was lost, and that counts as a strike.
        """
        link = self.links.get(peer)
        if link is None or link.heartbeat is None or not link.alive:
            return f"{peer} is out of reach"
        heartbeat = link.heartbeat
        tickets_behind = plan.seats[peer].ticket - heartbeat.standings[peer].ticket
        if not 0 <= tickets_behind < _MOST_TICKETS_BEHIND:
            return f"{peer} has left the scan"
        runs_our_plan = heartbeat.plan is not None and heartbeat.plan.id == plan.id
        if runs_our_plan and heartbeat.last_round >= awaited_round:
            self.strike(peer)
            return f"a message from {peer} was lost or refused"
        return ""

    def strike(self, peer: str) -> None:
        """Count a try that a peer has spoilt. One that spoils one try after another is left out for a while."""
        link = self.links[peer]
        link.strikes += 1
        if link.strikes >= _MOST_STRIKES:
            link.excluded_until = time.monotonic() + _EXCLUDED_DEADLINES * self._config.deadline_seconds

    def clear_strikes(self, members: Iterable[str]) -> None:
        """Forget the strikes of our peers among the members of a plan that has ended well."""
        for name in members:
            if name in self.links:
                self.links[name].strikes = 0

    def health(self) -> dict[str, PeerHealth]:
        """Return what status.json says of each peer."""
        now = time.monotonic()
        peers = {}
        for name, link in self.links.items():
            silence = round(now - link.heard_at, 3) if link.heartbeat else None
            peers[name] = PeerHealth(up=link.alive, seconds_since_heard=silence)
        return peers

    def _require_our_deployment(self, heartbeat: Heartbeat, sender: str) -> None:
        parties = set(self._config.parties)
        if heartbeat.setup != self._setup:
            raise ProtocolError("it has another grid, other areas or other options; split once for all parties")
        if sender not in heartbeat.standings or not heartbeat.standings.keys() <= parties:
            raise ProtocolError("its standings lack its own, or name an unknown party")
        if heartbeat.plan and not heartbeat.plan.seats.keys() <= parties:
            raise ProtocolError("its plan names an unknown party")

    def _outbid(self, shown: PartyStatus) -> None:
        """If a peer holds a status of ours from an earlier life, raise our version above that one's."""
        own = self.own
        if shown.version >= own.version and shown != own:
            version = min(shown.version, _HIGHEST_VERSION_TO_OUTBID) + 1
            self.statuses[self._name] = own.model_copy(update={"version": version})
            self._spread_news()

    def _keep_if_newer(self, name: str, status: PartyStatus, sender: str) -> None:
        known = self.statuses.get(name)
        if known is None or status.version > known.version:
            self.statuses[name] = status
            if self._name != COORDINATOR:
                self._spread_news(except_to=sender)

    def _spread_news(self, except_to: str = "") -> None:
        for name, link in self.links.items():
            if name != except_to:
                link.make_heartbeat_due()
