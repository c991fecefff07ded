"""What a service tells its operator: log lines as JSON, and status.json."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import sys
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from tieline_core.errors import InputError
from tieline_protocol.sockets import log

STATUS, STATUS_SECONDS = "status.json", 1.0
_FIELDS = ("peer", "cause", "file", "scan", "status", "absent", "seconds", "latency_seconds", "bytes", "listen")
_QUIET_SECONDS = 10.0


class JsonLines(logging.Handler):
    """On standard error. A refusal that repeats is logged once in a while, so that no peer can fill the disk."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self._party, self._since = name, time.monotonic()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        fields = {name: getattr(record, name) for name in _FIELDS if hasattr(record, name)}
        if record.msg in ("refused", "disconnected"):
            if time.monotonic() > self._since + _QUIET_SECONDS:
                self._since, self._seen = time.monotonic(), set()
            if str(fields) in self._seen or len(self._seen) >= 100:
                return
            self._seen.add(str(fields))
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": moment, "level": record.levelname.lower(), "party": self._party, "event": record.msg}
        with contextlib.suppress(OSError):
            print(json.dumps(head | fields), file=sys.stderr, flush=True)


def log_as_json(name: str) -> None:
    log.addHandler(JsonLines(name))
    log.setLevel(logging.INFO)


@contextlib.contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Two services on one folder would write its results twice. The system drops the lock when we die."""
    with (folder / ".lock").open("wb") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(f"{folder} is in use by a running service") from None
        yield


def write_status(folder: Path, status: dict[str, Any]) -> None:
    draft = folder / f".{STATUS}.part"
    draft.write_text(json.dumps({"format_version": 1, "pid": os.getpid(), "written_at": time.time()} | status))
    draft.replace(folder / STATUS)


def read_status(folder: Path, patience: float) -> dict[str, Any]:
    """With `health`: ok, degraded, or down if the service has stopped or has written nothing for so long."""
    try:
        status = json.loads((folder / STATUS).read_bytes())
        running = status["running"] and time.time() - status["written_at"] < patience + 2 * STATUS_SECONDS
        sound = all(peer["up"] for peer in status["peers"].values())
        sound = sound and (status["last_scan"] or {}).get("status", "ok") == "ok"
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {"health": "down", "running": False}
    status["peers"] = {name: peer | {"up": peer["up"] and running} for name, peer in status["peers"].items()}
    return status | {"health": "down" if not running else "ok" if sound else "degraded", "running": running}
