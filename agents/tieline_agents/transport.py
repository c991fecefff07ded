"""Carrying a party's messages between its queue and its sockets, and counting them."""

from __future__ import annotations

from tieline_core.couplings.message_queue import MessageQueue, RoundMessage
from tieline_core.running.party import TrafficCounter
from tieline_protocol.logs import log_refusal
from tieline_protocol.messages import Message, ProtocolError, require_finite
from tieline_protocol.sockets import Sockets


class MessageTransport:
    """Joins one party's queue to its sockets.

    A link's traffic is counted by its caller alone, so that a local run's counts can be added up. With `counts_all`,
    the party counts all of its own links.
    """

    def __init__(self, sockets: Sockets, queue: MessageQueue, counts_all: bool = False) -> None:
        self.traffic = TrafficCounter()
        self.last_rounds: dict[str, int] = {}
        """By recipient: the round of the last message sent."""
        self._sockets = sockets
        self._queue = queue
        self._counts_all = counts_all

    def flush(self) -> None:
        """Send the queue's outbox, count the messages that the party has read, and log those that it has refused."""
        queue = self._queue
        self._send_outbox()
        for taken in queue.taken:
            self._count(taken.sender, queue.name, taken.stage, taken.size)
        queue.taken.clear()
        for sender, cause in queue.refused:
            log_refusal(sender, cause)
        queue.refused.clear()

    def deliver(self, message: Message, size: int) -> None:
        """Put a message of `size` bytes into the queue. One that is unsound or stale is logged and dropped."""
        try:
            require_finite(message.body)
        except ProtocolError as error:
            log_refusal(message.sender, error)
            return
        sender, scan, round_number, kind, body = message
        incoming = RoundMessage(sender, self._queue.name, scan, round_number, kind, body, size=size)
        if not self._queue.deliver(incoming):
            log_refusal(sender, f"it is stale or replayed (scan {scan}, round {round_number})")

    def _send_outbox(self) -> None:
        """Send all that can be sent. A message to a caller that has not yet spoken waits, until its scan is over."""
        queue = self._queue
        waiting = []
        for outgoing in queue.outbox:
            if self._sockets.reaches(outgoing.recipient):
                message = Message(outgoing.sender, outgoing.scan, outgoing.round, outgoing.kind, outgoing.body)
                size = self._sockets.send(outgoing.recipient, message)
                self._count(queue.name, outgoing.recipient, outgoing.stage, size)
                self.last_rounds[outgoing.recipient] = outgoing.round
            elif outgoing.scan == queue.scan:
                waiting.append(outgoing)
        queue.outbox[:] = waiting

    def _count(self, sender: str, recipient: str, stage: str, size: int) -> None:
        dialled = self._sockets.dialled
        is_ours_to_count = self._counts_all or sender in dialled or recipient in dialled
        if size and is_ours_to_count:
            self.traffic.count(sender, recipient, stage, size)
