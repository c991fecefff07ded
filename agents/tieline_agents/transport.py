"""Carries a party's letters over its sockets, and counts them."""

from __future__ import annotations

from tieline_core.couplings.message_queue import MessageQueue, RoundMessage
from tieline_core.running.party import TrafficCounter
from tieline_protocol.messages import Message, ProtocolError, require_finite
from tieline_protocol.sockets import Sockets, log


class MessageTransport:
    def __init__(self, sockets: Sockets, post: MessageQueue, counts_all: bool = False) -> None:
        """A link is counted at its caller's socket, unless this party `counts_all` of its own."""
        self.sockets, self.queue, self._counts_all = sockets, post, counts_all
        self.tally = TrafficCounter()
        self.last_rounds: dict[str, int] = {}
        """By recipient: the round of the last letter sent."""

    def flush(self) -> None:
        """Send the outbox. A letter to a caller that has not yet spoken waits there."""
        post, waiting = self.queue, []
        for letter in post.outbox:
            if not self.sockets.reaches(letter.recipient):
                waiting += [letter] if letter.scan == post.scan else []
                continue
            message = Message(letter.sender, letter.scan, letter.round, letter.kind, letter.body)
            self._count(post.name, letter.recipient, letter.stage, self.sockets.send(letter.recipient, message))
            self.last_rounds[letter.recipient] = letter.round
        post.outbox[:] = waiting
        for letter in post.taken:
            self._count(letter.sender, post.name, letter.stage, letter.size)
        post.taken.clear()
        for sender, cause in post.refused:
            log.warning("refused", extra={"peer": sender, "cause": cause})
        post.refused.clear()

    def deliver(self, message: Message, size: int) -> None:
        try:
            require_finite(message.body)
            letter = RoundMessage(message.sender, self.queue.name, *message[1:], size=size)
            if not self.queue.deliver(letter):
                raise ProtocolError(f"it is stale or replayed (scan {message.scan}, round {message.round})")
        except ProtocolError as error:
            log.warning("refused", extra={"peer": message.sender, "cause": str(error)})

    def _count(self, sender: str, recipient: str, stage: str, size: int) -> None:
        dialled = self.sockets.dialled
        if size and (self._counts_all or sender in dialled or recipient in dialled):
            self.tally.count(sender, recipient, stage, size)
