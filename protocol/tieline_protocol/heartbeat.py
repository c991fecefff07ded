"""The body of a service's heartbeat: a sign of life, the parties' statuses, and the plan that the sender is running.

The names of the fields are those on the wire, and docs/protocol.md lists them.
"""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from tieline_protocol.messages import Count, ProtocolError

HEARTBEAT = "beat"
"""The kind of a heartbeat's message."""

MOST_AREAS = 256
MOST_PARTIES = MOST_AREAS + 1
"""The areas and a coordinator. Every list has a limit, so that no peer can make us hold much."""

MOST_TIMES = 64
"""The limit on a status's lists of scans, which is twice what our own services list."""

NO_PLAN = 0
"""Stands where a plan's id is expected and there is none. The ids of plans start at 1."""

NO_ROUND = -1
"""Stands for the last round while no message has been sent. Rounds start at 0."""

_Names = Annotated[list[str], Field(max_length=MOST_PARTIES)]
_Times = Annotated[list[float], Field(max_length=MOST_TIMES)]


class _Record(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)


class PartyStatus(_Record):
    """What one party says of itself. Neighbours pass it on."""

    version: Count = 0
    """It rises with each change, and a status with a higher version replaces one with a lower."""
    ticket: Count
    """It admits the party to one plan, and goes up by 1 when that plan ends, well or not.

    Its high bits are the party's `capabilities`.
    """
    busy: bool = False
    """The party is running a plan."""
    settled: bool = False
    """The party has stopped waiting for the others to start."""
    warm: Count = NO_PLAN
    """The id of the plan that the party last finished, if it can go on from there."""
    hears: _Names = []
    """The peers whose heartbeats reach it."""
    ties: _Names = []
    """The parties that it shares unknowns with, as the grid was switched in its last plan."""
    pending: _Times = []
    """The times of the scans that it holds and has not yet estimated."""
    due: _Times = []
    """The pending scans that have waited out the deadline."""
    unlisted: Annotated[list[float], Field(max_length=2)] = []
    """Between these two times it may hold more scans than it lists."""

    def may_hold_unlisted(self, time: float) -> bool:
        """Say whether the party might hold the scan of this time although it does not list it."""
        if len(self.unlisted) != 2 or time in self.pending:
            return False
        earliest, latest = self.unlisted
        return earliest < time < latest


class Seat(_Record):
    """One member's place in a plan."""

    ticket: Count
    """The ticket that the member had when the plan was made."""
    parent: str
    """The member above it in the tree. It is empty at the root."""
    group: Annotated[int, Field(ge=0, le=MOST_AREAS)]
    """Members with a path of ties between them have the same group."""


class Plan(_Record):
    """One try at one scan."""

    id: Count
    time: float
    seats: Annotated[dict[str, Seat], Field(max_length=MOST_PARTIES)]
    """By member, with the root first and parents before their children."""
    absent: _Names
    """The parties whose readings are not in it."""
    fresh: bool
    """Every member starts anew, since at least one cannot go on from the last plan."""

    @model_validator(mode="after")
    def _is_a_tree(self) -> Self:
        seated: list[str] = []
        for name, seat in self.seats.items():
            is_root = not seat.parent
            is_in_order = not seated if is_root else seat.parent in seated
            if not is_in_order:
                raise ValueError("its seats are not a tree, root first")
            seated.append(name)
        return self


class Heartbeat(_Record):
    """What a service tells a peer whenever it has news, and at a steady pace when it has none."""

    setup: str
    """A digest of the grid, its division and the options, which all parties must share."""
    standings: Annotated[dict[str, PartyStatus], Field(max_length=MOST_PARTIES)]
    """By party: the sender's own status, and those that it passes on."""
    plan: Plan | None = None
    """The plan that the sender is running."""
    last_round: int = NO_ROUND
    """The round of the last message sent to this recipient under `plan`, so that a lost one is noticed."""
    leaving: bool = False
    """The sender is stopping."""


def read_heartbeat(body: dict[str, Any]) -> Heartbeat:
    """Check a message's body and return it as a heartbeat. A ProtocolError names the first malformed field."""
    try:
        return Heartbeat.model_validate(body)
    except ValidationError as error:
        fault = error.errors()[0]
        field = fault["loc"][0] if fault["loc"] else ""
        raise ProtocolError(f"its field '{field}' is malformed: {fault['msg']}") from None
