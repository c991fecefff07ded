"""Messages between parties, with no I/O: a driver empties the outbox and delivers what arrives.

A method is a coroutine. When it needs a message that has not come, it suspends, and `Task.advance` returns to the
driver. The driver sends the outbox, delivers what it has received, and advances the task again. So the same method
runs over sockets and, with all parties in one process, without them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Generator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from tieline_protocol.bodies.direct import DirectBody
from tieline_protocol.bodies.fields import BodyError, WireMap
from tieline_protocol.bodies.overflow import replace_non_finite

Body: TypeAlias = WireMap
"""A message's body as it is on the wire. `tieline_protocol.bodies` has a typed record for each kind."""

_Returned = TypeVar("_Returned")
_Direct = TypeVar("_Direct", bound=DirectBody)

_MOST_HELD = 16
"""How many rounds are held for one sender, and how many messages for one round. It bounds what a flood can cost."""


@dataclass(slots=True)
class RoundMessage:
    """One message of one round of a scan."""

    sender: str
    recipient: str
    scan: int
    round: int
    kind: str
    body: Body
    stage: str = ""
    """The stage of the method that the traffic figures count it towards."""
    size: int = 0
    """Its bytes on the wire, once it has been there."""


_Moment: TypeAlias = tuple[int, int]
"""A scan and a round. All parties count rounds alike, so a message is known by its sender and its moment."""
_Held: TypeAlias = dict[_Moment, list[RoundMessage]]
"""One sender's messages that have not been read."""


class _Suspension:
    """Awaiting one hands control back to whoever called `Task.advance`."""

    def __await__(self) -> Generator[None, None, None]:
        yield


@dataclass
class MessageQueue:
    """One party's incoming and outgoing messages, and its count of rounds."""

    name: str
    scan: int = 0
    round: int = 0
    stage: str = ""
    """What the method is doing, for the traffic figures."""
    awaited: str = ""
    """The party whose message the method is waiting for, if it is waiting."""
    rounds_by_stage: dict[str, int] = field(default_factory=dict)
    outbox: list[RoundMessage] = field(default_factory=list)
    taken: list[RoundMessage] = field(default_factory=list)
    """The messages from the wire that have been read since the driver last counted them."""
    refused: list[tuple[str, str]] = field(default_factory=list)
    """Senders and causes, for the driver to log."""
    overflowed: bool = False
    """Whether this party knows of a number that was not finite, and the tree has yet to tell all parties of it."""
    _inbox: defaultdict[str, _Held] = field(default_factory=lambda: defaultdict(dict))

    def begin_scan(self, scan: int) -> None:
        """Start counting the rounds of this scan. Messages that came early for it are kept, and all others go."""
        self.scan = scan
        self.round = 0
        self.rounds_by_stage = {}
        self.overflowed = False
        for held in self._inbox.values():
            for its_scan, its_round in list(held):
                if its_scan != scan:
                    del held[its_scan, its_round]

    def end_round(self) -> None:
        """Go on to the next round, and count the finished one towards the present stage."""
        self.round += 1
        if any(self._inbox.values()):
            self._drop_past_messages()
        self.rounds_by_stage[self.stage] = self.rounds_by_stage.get(self.stage, 0) + 1

    def end_half_round(self) -> None:
        """Go on to the next round number without counting a round, since only one way of a round trip is done."""
        self.round += 1

    def send(self, recipient: str, kind: str, body: Body) -> None:
        """Put a message of the present round in the outbox."""
        self.outbox.append(RoundMessage(self.name, recipient, self.scan, self.round, kind, body, self.stage))

    def send_direct(self, recipient: str, body: DirectBody) -> None:
        """Send a typed body of one of the kinds that pass between two parties."""
        self.send(recipient, body.kind, self.made_finite(body.to_wire()))

    def made_finite(self, body: Body) -> Body:
        """Return the body with stand-ins for any numbers that the wire would refuse, and note if there were some."""
        if replace_non_finite(body):
            self.overflowed = True
        return body

    def deliver(self, message: RoundMessage) -> bool:
        """Take a message in, unless it is stale or its sender floods us. Returns whether it was taken."""
        moment = (message.scan, message.round)
        if moment < (self.scan, self.round):
            return False
        held = self._inbox[message.sender]
        if len(held) >= _MOST_HELD or len(held.get(moment, ())) >= _MOST_HELD:
            return False
        held.setdefault(moment, []).append(message)
        return True

    async def receive(self, sender: str, kind: str | None, read: Callable[[RoundMessage], _Returned]) -> _Returned:
        """Wait for the sender's first sound message of this round, and return what `read` makes of it.

        A message is unsound if it is not of this kind (None allows any), or if `read` raises `BodyError`. It is then
        refused, and does not take the place of a sound one that comes later.
        """
        moment = (self.scan, self.round)
        while True:
            for message in self._inbox[sender].pop(moment, ()):
                try:
                    if kind is not None and message.kind != kind:
                        raise BodyError(f"it is a '{message.kind}' in a round of '{kind}'")
                    record = read(message)
                except (ValueError, TypeError, KeyError) as error:
                    # Beside BodyError, this takes whatever else a hostile body may raise: it must not end the scan.
                    self.refused.append((sender, str(error)))
                    continue
                self.awaited = ""
                message.stage = self.stage
                if message.size:
                    self.taken.append(message)
                return record
            self.awaited = sender
            await _Suspension()

    def receive_direct(self, sender: str, record: type[_Direct], length: int) -> Awaitable[_Direct]:
        """Wait for the sender's body of this type, whose vector must have this length."""
        return self.receive(sender, record.kind, lambda message: record.from_wire(message.body, length))

    def _drop_past_messages(self) -> None:
        """Drop the repeats of what has been read, which would otherwise stay for good."""
        for held in self._inbox.values():
            for moment in list(held):
                if moment < (self.scan, self.round):
                    del held[moment]


class Task(Generic[_Returned]):
    """A coroutine that waits on nothing but its message queue. Once it is `done`, `result` is what it returned."""

    result: _Returned

    def __init__(self, coroutine: Coroutine[Any, Any, _Returned]) -> None:
        self._coroutine = coroutine
        self.done = False

    def advance(self) -> bool:
        """Run until a message is missing. Returns whether the task is done."""
        if not self.done:
            try:
                # Methods test their own numbers for overflow. The setting is made here, since inside a coroutine
                # it would outlast a pause, and so reach whatever else runs in this thread.
                with np.errstate(all="ignore"):
                    self._coroutine.send(None)
            except StopIteration as stop:
                self.result = stop.value
                self.done = True
        return self.done

    def abandon(self) -> None:
        """Stop the coroutine where it waits. It gives no result."""
        self._coroutine.close()
