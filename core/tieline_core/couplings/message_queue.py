"""Letters between parties, with no I/O: a driver empties the outbox and delivers what arrives."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Generator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

Body: TypeAlias = dict[str, Any]
Shapes: TypeAlias = dict[str, tuple[str, int | None]]
"""By field: the kind of array (or `text`, or `count`) and its length. A name that ends in ? may be absent."""
_Returned = TypeVar("_Returned")
_MOST_HELD = 16


@dataclass(slots=True)
class RoundMessage:
    sender: str
    recipient: str
    scan: int
    round: int
    kind: str
    body: Body
    stage: str = ""
    size: int = 0
    """Its bytes on the wire, once it has been there."""


class _Suspension:
    def __await__(self) -> Generator[None, None, None]:
        yield


@dataclass
class MessageQueue:
    """One party's mailbox. All parties count rounds alike, so a letter is known by sender, scan and round."""

    name: str
    scan: int = 0
    round: int = 0
    stage: str = ""
    """What the method is doing, for the traffic figures."""
    awaited: str = ""
    rounds_by_stage: dict[str, int] = field(default_factory=dict)
    outbox: list[RoundMessage] = field(default_factory=list)
    taken: list[RoundMessage] = field(default_factory=list)
    """Those read since the driver last counted them."""
    refused: list[tuple[str, str]] = field(default_factory=list)
    """Senders and causes, for the driver to log."""
    _inbox: dict[tuple[str, int, int], list[RoundMessage]] = field(default_factory=dict)

    def begin_scan(self, scan: int) -> None:
        self.scan, self.round, self.rounds_by_stage = scan, 0, {}
        self._inbox = {key: letters for key, letters in self._inbox.items() if key[1] == scan}

    def end_round(self) -> None:
        self.round += 1
        if self._inbox:  # repeats of what has been read
            self._inbox = {key: held for key, held in self._inbox.items() if key[1:] >= (self.scan, self.round)}
        self.rounds_by_stage[self.stage] = self.rounds_by_stage.get(self.stage, 0) + 1

    def send(self, recipient: str, kind: str, body: Body) -> None:
        self.outbox.append(RoundMessage(self.name, recipient, self.scan, self.round, kind, body, self.stage))

    def deliver(self, letter: RoundMessage) -> bool:
        """Take a letter in, unless it is stale or its sender floods us."""
        key = (letter.sender, letter.scan, letter.round)
        held = sum(sender == letter.sender for sender, _, _ in self._inbox)
        if key[1:] < (self.scan, self.round) or held >= _MOST_HELD or len(self._inbox.get(key, ())) >= _MOST_HELD:
            return False
        self._inbox.setdefault(key, []).append(letter)
        return True

    async def receive(
        self, sender: str, kind: str, expected: Shapes | Callable[[RoundMessage], Shapes]
    ) -> RoundMessage:
        """The first sound letter of this round. An unsound one is refused, and does not take its place."""
        key = (sender, self.scan, self.round)
        while True:
            for letter in self._inbox.pop(key, ()):
                try:
                    if kind and letter.kind != kind:
                        raise ValueError(f"it is a '{letter.kind}' in a round of '{kind}'")
                    require_shapes(letter.body, expected(letter) if callable(expected) else expected)
                except (ValueError, TypeError, KeyError) as error:
                    self.refused.append((sender, str(error)))
                    continue
                self.awaited, letter.stage = "", self.stage
                self.taken += [letter] if letter.size else []
                return letter
            self.awaited = sender
            await _Suspension()


def require_shapes(body: Body, shapes: Shapes) -> None:
    for name, (code, size) in shapes.items():
        value = body.get(name.rstrip("?"))
        if code == "text":
            sound = isinstance(value, str)
        elif code == "count":
            sound = isinstance(value, int) and 0 <= value < (100 if name == "samples" else 2**32)
        elif isinstance(value, np.ndarray):
            sound = value.dtype.kind == code and size in (None, len(value))
        else:
            sound = value is None and name.endswith("?")
        if not sound:
            raise ValueError(f"its field '{name.rstrip('?')}' is missing or has the wrong shape")


class Task(Generic[_Returned]):
    """A coroutine that waits on nothing but its post."""

    result: _Returned

    def __init__(self, coroutine: Coroutine[Any, Any, _Returned]) -> None:
        self._coroutine = coroutine
        self.done = False

    def advance(self) -> bool:
        """Run until a letter is missing. Returns whether the task is done."""
        if not self.done:
            try:
                self._coroutine.send(None)
            except StopIteration as stop:
                self.result, self.done = stop.value, True
        return self.done

    def abandon(self) -> None:
        self._coroutine.close()
