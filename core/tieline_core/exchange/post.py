"""Letters between parties, with no I/O: a driver empties the outbox and delivers what arrives."""

from __future__ import annotations

from collections.abc import Coroutine, Generator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

Body: TypeAlias = dict[str, Any]
_Returned = TypeVar("_Returned")


@dataclass(frozen=True, slots=True)
class Letter:
    sender: str
    recipient: str
    scan: int
    round: int
    kind: str
    body: Body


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
    outbox: list[Letter] = field(default_factory=list)
    _inbox: dict[tuple[str, int, int], Letter] = field(default_factory=dict)

    def begin_scan(self, scan: int) -> None:
        self.scan, self.round = scan, 0
        self._inbox = {key: letter for key, letter in self._inbox.items() if letter.scan >= scan}

    def send(self, recipient: str, kind: str, body: Body) -> None:
        self.outbox.append(Letter(self.name, recipient, self.scan, self.round, kind, body))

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
        return self._inbox.pop(key)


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
