"""A service's links: who is alive, what each party last said of itself, and our own beats."""

from __future__ import annotations

import logging
import math
import secrets
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import zmq

from tieline_agents.config import Config
from tieline_core.errors import TielineError
from tieline_core.grid.equipment import COORDINATOR
from tieline_protocol.admission import CurveKeys
from tieline_protocol.heartbeat import HEARTBEAT, Heartbeat, PartyStatus, Plan, read_heartbeat
from tieline_protocol.messages import Message, ProtocolError
from tieline_protocol.sockets import Sockets, log

_STRIKES = 3
_SHUNNED_DEADLINES = 4


@dataclass
class _Link:
    beat: Heartbeat | None = None
    heard_at: float = -math.inf
    dialled_at: float = -math.inf
    told_at: float = -math.inf
    shunned_until: float = -math.inf
    strikes: int = 0
    alive: bool = False
    lives: deque[int] = field(default_factory=lambda: deque(maxlen=32))
    """The numbers that its processes have gone by, the present one last."""
    count: int = 0


class Peers:
    """Hold `lock` to use the sockets: a thread keeps the beats going during a long solve."""

    def __init__(self, config: Config, secret_key: str, ties: list[str]) -> None:
        self._config, self.name, self._setup = config, config.name, config.setup
        keys = CurveKeys(secret_key, {peer.name: peer.public_key for peer in config.peers})
        self.sockets, self.lock = Sockets(self.name, keys, config.largest_message_bytes), threading.RLock()
        self._links = {peer.name: _Link() for peer in config.peers}
        self.standings = {self.name: PartyStatus(ticket=secrets.randbits(31), ties=ties)}
        self.plan: Plan | None = None
        self.last_rounds: dict[str, int] = {}
        self.beat_bytes, self._life, self._count = 0, secrets.randbits(31), 0
        self._tended_at, self._closed = time.monotonic(), threading.Event()
        self._period = min(config.deadline_seconds / 10, 1.0)
        if config.listen:
            try:
                self.sockets.listen(config.listen, [peer.name for peer in config.peers if not peer.endpoint])
            except zmq.ZMQError as error:
                self.sockets.close()
                raise TielineError(f"cannot listen on {config.listen}: {error.strerror}") from None
        threading.Thread(target=self._beat_while_busy, daemon=True).start()

    @property
    def own(self) -> PartyStatus:
        return self.standings[self.name]

    def declare(self, **changes: Any) -> None:
        with self.lock:
            if any(getattr(self.own, name) != value for name, value in changes.items()):
                self.standings[self.name] = self.own.model_copy(update=changes | {"version": self.own.version + 1})
                self._has_news()

    def hear(self, message: Message) -> Heartbeat:
        link, beat = self._links[message.sender], read_heartbeat(message.body)
        if beat.setup != self._setup:
            raise ProtocolError("it has another grid, other areas or other options; split once for all parties")
        if message.sender not in beat.standings or not beat.standings.keys() <= set(self._config.parties):
            raise ProtocolError("its standings lack its own, or name an unknown party")
        if beat.plan and not beat.plan.seats.keys() <= set(self._config.parties):
            raise ProtocolError("its plan names an unknown party")
        if message.scan not in link.lives:
            link.lives.append(message.scan)
            link.told_at = -math.inf
        elif message.scan != link.lives[-1] or message.round <= link.count:
            raise ProtocolError("it is a stale or replayed beat")
        link.beat, link.count, link.heard_at = beat, message.round, time.monotonic()
        with self.lock:
            for name, standing in beat.standings.items():
                self._note(name, standing, message.sender)
        return beat

    def _note(self, name: str, standing: PartyStatus, sender: str) -> None:
        known = self.standings.get(name)
        if name == self.name:
            if standing.version >= self.own.version and standing != self.own:  # of our last life: outbid it
                self.standings[name] = self.own.model_copy(update={"version": min(standing.version, 2**62) + 1})
                self._has_news()
        elif known is None or standing.version > known.version:
            self.standings[name] = standing
            if self.name != COORDINATOR:
                self._has_news(but=sender)

    def tend(self) -> None:
        """Judge silences, call again those who do not answer, and tell all what is new."""
        now = self._tended_at = time.monotonic()
        deadline = self._config.deadline_seconds
        with self.lock:
            for peer in self._config.peers:
                link = self._links[peer.name]
                alive = link.beat is not None and not link.beat.leaving and now - link.heard_at < deadline / 2
                alive = alive and now > link.shunned_until
                if alive != link.alive:
                    link.alive = alive
                    expected = alive or (link.beat is not None and link.beat.leaving)
                    level = logging.INFO if expected else logging.WARNING
                    log.log(level, "peer up" if alive else "peer down", extra={"peer": peer.name})
                # A new connection, since TCP backs off for minutes once a network has been cut.
                if peer.endpoint and now - max(link.heard_at, link.dialled_at) > max(deadline, 1.0):
                    self.sockets.dial(peer.name, peer.endpoint, queue_until_connected=False)
                    link.dialled_at = now
            self.declare(hears=[name for name, link in self._links.items() if link.alive])
            self.beat()

    def beat(self, leaving: bool = False) -> None:
        with self.lock:
            now = time.monotonic()
            for name, link in self._links.items():
                if self._closed.is_set() or not (leaving or now - link.told_at > self._period):
                    continue
                # The coordinator alone decides for all, so it passes on nothing but what each said itself.
                told = {n: s for n, s in self.standings.items() if self.name != COORDINATOR or n in (self.name, name)}
                last_round = self.last_rounds.get(name, -1)
                beat = Heartbeat(
                    setup=self._setup, standings=told, plan=self.plan, last_round=last_round, leaving=leaving
                )
                self._count += 1
                message = Message(self.name, self._life, self._count, HEARTBEAT, beat.model_dump(exclude_defaults=True))
                if size := self.sockets.send(name, message):
                    link.told_at, self.beat_bytes = now, self.beat_bytes + size

    def why_hopeless(self, peer: str, awaited_round: int) -> str:
        """Why a letter that we wait for will never come, if so. Beats and letters keep their order on a link."""
        link, plan = self._links.get(peer), self.plan
        assert plan is not None
        if link is None or link.beat is None or not link.alive:
            return f"{peer} is out of reach"
        if not 0 <= plan.seats[peer].ticket - link.beat.standings[peer].ticket < 100:
            return f"{peer} has left the scan"
        if link.beat.plan and link.beat.plan.id == plan.id and link.beat.last_round >= awaited_round:
            self.strike(peer)
            return f"a message from {peer} was lost or refused"
        return ""

    def strike(self, peer: str) -> None:
        """A peer that spoils one try after another is left out for a while."""
        link = self._links[peer]
        link.strikes += 1
        if link.strikes >= _STRIKES:
            link.shunned_until = time.monotonic() + _SHUNNED_DEADLINES * self._config.deadline_seconds

    def forgive(self, peers: list[str]) -> None:
        for name in self._links.keys() & peers:
            self._links[name].strikes = 0

    def health(self) -> dict[str, dict[str, Any]]:
        now = time.monotonic()
        return {
            name: {"up": link.alive, "seconds_since_heard": round(now - link.heard_at, 3) if link.beat else None}
            for name, link in self._links.items()
        }

    def close(self) -> None:
        with self.lock:
            self.beat(leaving=True)
            self._closed.set()
            self.sockets.close(linger_seconds=1.0)

    def _has_news(self, but: str = "") -> None:
        for name, link in self._links.items():
            if name != but:
                link.told_at = -math.inf

    def _beat_while_busy(self) -> None:
        while not self._closed.wait(self._period):
            # A process that is stuck falls silent, so that the others go on without it.
            if self._period < time.monotonic() - self._tended_at < self._config.longest_step_seconds:
                self.beat()
