"""A service's sockets: it listens, calls its peers, sends the heartbeats, and carries the running plan's messages.

A second thread keeps the heartbeats going while the service is in a long solve. So every use of the sockets holds
`Peers.lock`.
"""

from __future__ import annotations

import math
import secrets
import threading
import time
from collections.abc import Iterator

import zmq

from tieline_agents.config import Config
from tieline_agents.peers import RANDOM_BITS, Peers
from tieline_agents.transport import MessageTransport
from tieline_core.couplings.message_queue import MessageQueue
from tieline_core.errors import TielineError
from tieline_core.running.party import TrafficRow
from tieline_protocol.admission import CurveKeys
from tieline_protocol.heartbeat import HEARTBEAT, NO_ROUND, Plan
from tieline_protocol.messages import Message
from tieline_protocol.sockets import Arrival, Sockets

_HEARTBEATS_PER_DEADLINE = 10
"""A peer is down after half a deadline, so five heartbeats in a row must go missing for that."""

_LONGEST_HEARTBEAT_SECONDS = 1.0
"""Under a long deadline the heartbeats still come so often, so that a peer that starts is soon found."""

_SHORTEST_REDIAL_SECONDS = 1.0
"""Under a short deadline a new connection still gets so long for its handshake."""

_LINGER_SECONDS = 1.0
"""How long the last messages, and the heartbeat which says that we are leaving, may take to go out."""

_MOST_READS_IN_A_TURN = 1000
"""A peer that floods us must not keep the service from its other work."""


class Network:
    """The links of one service. It starts to listen when it is made, and calls its peers from the first `tend` on."""

    def __init__(self, config: Config, secret_key: str, peers: Peers) -> None:
        keys = CurveKeys(secret_key, {peer.name: peer.public_key for peer in config.peers})
        self.sockets = Sockets(config.name, keys, config.largest_message_bytes)
        self.heartbeat_bytes = 0
        """The bytes of all the heartbeats that we have sent."""
        self._config = config
        self._peers = peers
        self._life = secrets.randbits(RANDOM_BITS)
        self._serial_number = 0
        self._period = min(config.deadline_seconds / _HEARTBEATS_PER_DEADLINE, _LONGEST_HEARTBEAT_SECONDS)
        self._dialled_at: dict[str, float] = {}
        self._tended_at = time.monotonic()
        self._closed = threading.Event()
        self._plan: Plan | None = None
        self._transport = self._transport_for(MessageQueue(config.name))
        if config.listen:
            self._listen(config.listen)
        threading.Thread(target=self._send_heartbeats_while_busy, daemon=True).start()

    def receive_all(self, seconds: float) -> Iterator[Arrival]:
        """Wait at most so long for a message, and yield all that have come.

        All are read before any silence is judged, so that our own delay is not taken for a peer's.
        """
        for read in range(_MOST_READS_IN_A_TURN):
            with self._peers.lock:
                if read > 0 and not self.sockets.has_input():
                    return
                arrivals = self.sockets.receive(seconds)
            yield from arrivals

    def tend(self) -> None:
        """Judge the peers' silences, call again those who do not answer, and tell all what is new."""
        now = time.monotonic()
        self._tended_at = now
        with self._peers.lock:
            self._peers.judge_silences(now)
            self._dial_silent_peers(now)
            self.send_heartbeats()

    def send_heartbeats(self) -> None:
        """Send a heartbeat to each peer that has not heard our news, or has had none for a period."""
        with self._peers.lock:
            if self._closed.is_set():
                return
            now = time.monotonic()
            for name, link in self._peers.links.items():
                if now - link.told_at > self._period and self._send_heartbeat(name, leaving=False):
                    link.told_at = now

    def begin_plan(self, plan: Plan, queue: MessageQueue) -> None:
        """Carry this queue's messages from now on, and name the plan in every heartbeat."""
        with self._peers.lock:
            self._plan = plan
            self._transport = self._transport_for(queue)

    def end_plan(self) -> None:
        """Stop naming the plan in the heartbeats."""
        with self._peers.lock:
            self._plan = None
            self._transport.last_rounds.clear()

    def deliver(self, message: Message, size: int) -> None:
        """Put a message of the running plan, of `size` bytes, into its queue."""
        self._transport.deliver(message, size)

    def flush(self) -> None:
        """Send what the running plan's queue has to send."""
        with self._peers.lock:
            self._transport.flush()

    def traffic(self) -> list[TrafficRow]:
        """Return the running plan's messages and bytes so far, as `Report.traffic` holds them."""
        return self._transport.traffic.rows()

    def close(self) -> None:
        """Tell the peers that we are leaving, and close the sockets."""
        with self._peers.lock:
            for name in self._peers.links:
                self._send_heartbeat(name, leaving=True)
            self._closed.set()
            self.sockets.close(linger_seconds=_LINGER_SECONDS)

    def _transport_for(self, queue: MessageQueue) -> MessageTransport:
        return MessageTransport(self.sockets, queue, counts_all=True)

    def _listen(self, endpoint: str) -> None:
        callers = [peer.name for peer in self._config.peers if not peer.endpoint]
        try:
            self.sockets.listen(endpoint, callers)
        except zmq.ZMQError as error:
            self.sockets.close()
            raise TielineError(f"cannot listen on {endpoint}: {error.strerror}") from None

    def _dial_silent_peers(self, now: float) -> None:
        """Make new connections, since TCP backs off for minutes once a network has been cut."""
        patience = max(self._config.deadline_seconds, _SHORTEST_REDIAL_SECONDS)
        for peer in self._config.peers:
            heard_at = self._peers.links[peer.name].heard_at
            dialled_at = self._dialled_at.get(peer.name, -math.inf)
            if peer.endpoint and now - max(heard_at, dialled_at) > patience:
                self.sockets.dial(peer.name, peer.endpoint, queue_until_connected=False)
                self._dialled_at[peer.name] = now

    def _send_heartbeat(self, peer: str, leaving: bool) -> bool:
        """Send one heartbeat, and return whether the peer was within reach."""
        last_round = self._transport.last_rounds.get(peer, NO_ROUND)
        heartbeat = self._peers.heartbeat_for(peer, self._plan, last_round, leaving)
        self._serial_number += 1
        body = heartbeat.model_dump(exclude_defaults=True)
        size = self.sockets.send(peer, Message(self._config.name, self._life, self._serial_number, HEARTBEAT, body))
        self.heartbeat_bytes += size
        return size > 0

    def _send_heartbeats_while_busy(self) -> None:
        while not self._closed.wait(self._period):
            busy_seconds = time.monotonic() - self._tended_at
            # A process that is stuck falls silent, so that the others go on without it.
            if self._period < busy_seconds < self._config.longest_step_seconds:
                self.send_heartbeats()
