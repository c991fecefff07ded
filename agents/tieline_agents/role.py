"""What a service asks of the party that it runs: which scans it holds, and what it does in a plan.

An area's role is in `area_role`. That of a coordinator without readings is in the package `tieline_coordinator`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from tieline_core.couplings.message_queue import MessageQueue, Task
from tieline_core.running.party import Report
from tieline_protocol.heartbeat import PartyStatus, Plan


@dataclass(frozen=True)
class PendingScan:
    """A scan that has come and has no result yet."""

    path: Path
    """The file that holds it."""
    digest: str
    """The digest of that file's bytes."""
    arrived_at: float
    """When it was read, on the monotonic clock."""


@dataclass(frozen=True)
class Work:
    """A party's computation in one plan, and the queue through which it sends and receives."""

    task: Task[Report]
    queue: MessageQueue


@dataclass(frozen=True)
class StoredResult:
    """What the operator is told of a result that has been written."""

    status: str
    seconds: float
    """From joining the plan to the result."""
    latency_seconds: float
    """From reading the scan's file to storing the result."""


class ScanSource(Protocol):
    """Where a party's scans come from."""

    @property
    def pending(self) -> Mapping[float, PendingScan]:
        """The scans that wait for an estimate, by their times."""

    @property
    def refusals(self) -> int:
        """How many files have been refused since the start."""

    @property
    def has_unread_files(self) -> bool:
        """Whether files have been taken whose scans are not yet among the pending."""

    @property
    def has_unsettled_files(self) -> bool:
        """Whether files have been seen that may still be being written."""

    @property
    def is_empty(self) -> bool:
        """Whether all that was there at the last look has been dealt with."""

    def holds_scans(self) -> bool:
        """Say whether any scan waits, be it one that has come since the last look."""

    def look(self) -> None:
        """Take in what has come, without spending long on it."""


class Role(Protocol):
    """The part of a service that differs between an area and a coordinator."""

    @property
    def source(self) -> ScanSource:
        """Where its scans come from."""

    @property
    def ties(self) -> list[str]:
        """The parties that it shares unknowns with. A plan that it has left may have changed them."""

    @property
    def has_readings(self) -> bool:
        """Whether it has meters of its own."""

    @property
    def owns_buses(self) -> bool:
        """Whether it has buses of its own. A party with none is there for the others, and stays until they leave."""

    def amend(self, plan: Plan) -> Plan:
        """Return the plan or, if its team cannot follow the party's steps, one in which the party works alone."""

    def begin(self, plan: Plan) -> Work | None:
        """Start the party's computation in a plan. Returns None if it cannot take part in this one."""

    def is_through(self, plan: Plan, awaited: PartyStatus) -> bool:
        """Say whether the plan has ended well, given the status of the peer whose message will not come."""

    def abandon(self, plan: Plan) -> None:
        """Keep what has been learned in a plan that ends without a result."""

    def conclude(self, plan: Plan, report: Report) -> StoredResult | None:
        """Store the result of a plan that has ended. Returns None if the party had no readings in it."""
