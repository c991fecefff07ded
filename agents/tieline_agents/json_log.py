"""A service's log: one JSON object a line, on standard error."""

from __future__ import annotations

import contextlib
import json
import logging
import sys
import time
from datetime import UTC, datetime

from tieline_protocol.logs import log

_FIELDS = ("peer", "cause", "file", "scan", "status", "absent", "seconds", "latency_seconds", "bytes", "listen")
"""The details that an event may have, in the order in which they are written."""

_EVENTS_THAT_PEERS_CAUSE = ("refused", "disconnected")
_QUIET_SECONDS = 10.0
_MOST_IN_A_QUIET_PERIOD = 100
"""In each quiet period, such an event is logged only once, and only so many in all. So no peer can fill the disk."""


class JsonLines(logging.Handler):
    """Writes the events of the party with this name."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self._party = name
        self._period_began_at = time.monotonic()
        self._logged_in_period: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        """Write one event, unless it is a refusal or a disconnection that has been logged lately."""
        details = {name: getattr(record, name) for name in _FIELDS if hasattr(record, name)}
        if record.msg in _EVENTS_THAT_PEERS_CAUSE and not self._admit(str(details)):
            return
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": moment, "level": record.levelname.lower(), "party": self._party, "event": record.msg}
        with contextlib.suppress(OSError):
            print(json.dumps(head | details), file=sys.stderr, flush=True)

    def _admit(self, details: str) -> bool:
        """Say whether an event with these details may be logged in this quiet period, and note it if so."""
        if time.monotonic() > self._period_began_at + _QUIET_SECONDS:
            self._period_began_at = time.monotonic()
            self._logged_in_period.clear()
        if details in self._logged_in_period or len(self._logged_in_period) >= _MOST_IN_A_QUIET_PERIOD:
            return False
        self._logged_in_period.add(details)
        return True


def log_as_json(name: str) -> None:
    """Write this process's events to standard error from now on, as those of the party with this name."""
    log.addHandler(JsonLines(name))
    log.setLevel(logging.INFO)
