"""Letters between parties, with no I/O: a driver empties the outbox and delivers what arrives."""

from __future__ import annotations

from collections.abc import Coroutine, Generator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

Body: TypeAlias = dict[str, Any]
_Returned = TypeVar("_Returned")


@dataclass(slots=True)
class Letter:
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
class Post:
    """One party's mailbox. All parties count rounds alike, so a letter is known by sender, scan and round."""

    name: str
    scan: int = 0
    round: int = 0
    stage: str = ""
    """What the method is doing, for the traffic figures."""
    awaited: str = ""
    rounds_by_stage: dict[str, int] = field(default_factory=dict)
    outbox: list[Letter] = field(default_factory=list)
    taken: list[Letter] = field(default_factory=list)
    """Those read since the driver last counted them."""
    _inbox: dict[tuple[str, int, int], Letter] = field(default_factory=dict)

    def begin_scan(self, scan: int) -> None:
        self.scan, self.round, self.rounds_by_stage = scan, 0, {}
        self._inbox = {key: letter for key, letter in self._inbox.items() if letter.scan >= scan}

    def end_round(self) -> None:
        self.round += 1
        self.rounds_by_stage[self.stage] = self.rounds_by_stage.get(self.stage, 0) + 1

    def send(self, recipient: str, kind: str, body: Body) -> None:
        self.outbox.append(Letter(self.name, recipient, self.scan, self.round, kind, body, self.stage))

    def deliver(self, letter: Letter) -> bool:
        """Take a letter in, unless it is stale or a repeat."""
        key = (letter.sender, letter.scan, letter.round)
        if (letter.scan, letter.round) < (self.scan, self.round) or key in self._inbox:
            return False
        self._inbox[key] = letter
        return True

    async def receive(self, sender: str) -> Letter:
        key = (sender, self.scan, self.round)
        while key not in self._inbox:
            self.awaited = sender
            await _Suspension()
        self.awaited = ""
        letter = self._inbox.pop(key)
        if letter.size:
            letter.stage = self.stage
            self.taken.append(letter)
        return letter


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
