"""What a service tells its operator of its health: the scans that it has done, and status.json."""

from __future__ import annotations

import json
import os
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tieline_agents.role import StoredResult
from tieline_core.running.party import Report

STATUS = "status.json"
_FORMAT_VERSION = 1

STATUS_SECONDS = 1.0
"""A service that is not in a long solve writes its status this often, which shows that it lives."""

_GRACE_SECONDS = 2 * STATUS_SECONDS
"""A status may be two periods older than the reader's patience before the service counts as down."""


@dataclass(frozen=True)
class ScanRecord:
    """One scan that a service has concluded."""

    name: str
    absent: list[str]
    bytes: int
    stored: StoredResult | None
    """None if the party had no readings in the scan."""

    @property
    def status(self) -> str:
        """The status of the party's result or, if it has none, whether all the readings were there."""
        if self.stored is not None:
            return self.stored.status
        return "partial" if self.absent else "ok"

    def fields(self) -> dict[str, object]:
        """Return it as the log and status.json give it."""
        fields: dict[str, object] = {"scan": self.name, "status": self.status, "absent": self.absent}
        fields["bytes"] = self.bytes
        if self.stored is not None:
            fields["seconds"] = self.stored.seconds
            fields["latency_seconds"] = self.stored.latency_seconds
        return fields


@dataclass
class History:
    """What a service has done since it started."""

    scans: Counter[str] = field(default_factory=Counter)
    """How many scans have ended with each status."""
    last_scan: ScanRecord | None = None
    rounds: int = 0
    messages: int = 0
    bytes: int = 0

    def count_traffic(self, report: Report) -> int:
        """Add one scan's rounds, messages and bytes to the totals, and return that scan's bytes."""
        self.rounds += sum(report.rounds.values())
        scan_bytes = 0
        for row in report.traffic:
            self.messages += row.messages
            scan_bytes += row.bytes
        self.bytes += scan_bytes
        return scan_bytes

    def add_scan(self, record: ScanRecord) -> None:
        """Count a scan under its status, and keep it as the last."""
        self.last_scan = record
        self.scans[record.status] += 1


@dataclass(frozen=True)
class RunSummary:
    """How a service's run went."""

    scans: Mapping[str, int]
    """How many scans ended with each status."""
    refused_files: int
    left_scans: bool
    """Whether it was told to stop while scans still waited."""


@dataclass(frozen=True)
class PeerHealth:
    """An entry of `peers` in status.json."""

    up: bool
    seconds_since_heard: float | None
    """None if it has never been heard."""


@dataclass(frozen=True)
class Traffic:
    """The `traffic` in status.json: the totals of the concluded scans, and the bytes of the heartbeats sent."""

    rounds: int
    messages: int
    bytes: int
    beat_bytes: int


@dataclass(frozen=True)
class ServiceStatus:
    """What a service says in status.json, under these names and in this order."""

    name: str
    running: bool
    uptime_seconds: float
    last_scan: dict[str, object] | None
    scans: dict[str, int]
    pending_scans: int
    refused_files: int
    peers: dict[str, PeerHealth]
    traffic: Traffic


def write_status(folder: Path, status: ServiceStatus) -> None:
    """Replace the folder's status.json by a rename, so that a reader never sees half of it."""
    head = {"format_version": _FORMAT_VERSION, "pid": os.getpid(), "written_at": time.time()}
    draft = folder / f".{STATUS}.part"
    draft.write_text(json.dumps(head | vars(status), default=vars))
    draft.replace(folder / STATUS)


def read_status(folder: Path, patience: float) -> dict[str, Any]:
    """Return the content of a folder's status.json, with `health` added.

    The health is `down` if the service has stopped, or has written nothing for `patience` seconds and a little more.
    It is `degraded` if a peer is down or the last scan was not ok, and otherwise `ok`.
    """
    try:
        status = json.loads((folder / STATUS).read_bytes())
        running = status["running"] and time.time() - status["written_at"] < patience + _GRACE_SECONDS
        is_sound = _is_sound(status)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {"health": "down", "running": False}
    if not running:
        for peer in status["peers"].values():
            peer["up"] = False
        return status | {"health": "down", "running": False}
    return status | {"health": "ok" if is_sound else "degraded"}


def _is_sound(status: dict[str, Any]) -> bool:
    if not all(peer["up"] for peer in status["peers"].values()):
        return False
    last_scan = status["last_scan"] or {}
    return last_scan.get("status", "ok") == "ok"
