"""The body of a service's `beat` message: a sign of life, the roll call, and the scan that the sender is running."""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from tieline_protocol.messages import ProtocolError

HEARTBEAT = "beat"
_Number = Annotated[int, Field(ge=0, lt=2**63)]
_Names = Annotated[list[str], Field(max_length=257)]
_Times = Annotated[list[float], Field(max_length=64)]


class _Record(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)


class PartyStatus(_Record):
    """What one party says of itself. Neighbours pass it on, and a higher `version` replaces a lower."""

    version: _Number = 0
    ticket: _Number
    """Admits it to one plan. It goes up by 1 when that plan ends, well or not."""
    busy: bool = False
    settled: bool = False
    """It has stopped waiting for the others to start."""
    warm: _Number = 0
    """The plan that it last finished, if it can go on from there."""
    hears: _Names = []
    ties: _Names = []
    """The parties that it shares unknowns with."""
    pending: _Times = []
    due: _Times = []
    """Those pending that have waited out the deadline."""
    unlisted: Annotated[list[float], Field(max_length=2)] = []
    """Between these two times it may hold more scans than it lists."""


class Seat(_Record):
    ticket: _Number
    parent: str
    """Empty at the root."""
    group: Annotated[int, Field(ge=0, le=256)]
    """Members with a path of ties between them have the same."""


class Plan(_Record):
    """One try at one scan."""

    id: _Number
    time: float
    seats: Annotated[dict[str, Seat], Field(max_length=257)]
    absent: _Names
    """The parties whose readings are not in it."""
    fresh: bool
    """Every member starts anew, since one cannot go on from the last plan."""

    @model_validator(mode="after")
    def _is_a_tree(self) -> Self:
        above = [""]
        for name, seat in self.seats.items():
            if seat.parent not in above or (not seat.parent and len(above) > 1):
                raise ValueError("its seats are not a tree, root first")
            above.append(name)
        return self


class Heartbeat(_Record):
    setup: str
    """A digest of the grid, its division and the options, which all parties must share."""
    standings: Annotated[dict[str, PartyStatus], Field(max_length=257)]
    plan: Plan | None = None
    last_round: int = -1
    """Of the letters sent to this recipient under `plan`, so that a lost one is noticed."""
    leaving: bool = False


def read_heartbeat(body: dict[str, Any]) -> Heartbeat:
    try:
        return Heartbeat.model_validate(body)
    except ValidationError as error:
        fault = error.errors()[0]
        raise ProtocolError(f"its field '{str(fault['loc'][:1])[2:-3]}' is malformed: {fault['msg']}") from None
