"""Scans that arrive as files. Each file moves to taken/, and then to done/ or refused/, so none is ever lost."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import os
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from tieline_agents.config import Config
from tieline_agents.result_store import UNTIMED, ResultStore
from tieline_core.errors import FileError, InputError, listing
from tieline_core.formats.text import read_bytes, write_atomically
from tieline_core.measurements.readings import Measurements
from tieline_protocol.sockets import log

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_FILES_IN_MEMORY = 8
_READING_SECONDS = 0.05
"""At a time, so that a backlog does not hold up the scans."""
Scans = dict[float, Measurements]


@dataclass(frozen=True)
class Pending:
    path: Path
    digest: str
    arrived_at: float


class Inbox:
    def __init__(
        self, folder: Path, config: Config, shelf: ResultStore, read: Callable[[Path], list[Measurements]]
    ) -> None:
        self._folder, self._config, self._shelf, self._read = folder, config, shelf, read
        for name in ("taken", "done", "refused"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        self.pending: dict[float, Pending] = {}
        self.unread = sorted((folder / "taken").iterdir(), reverse=True)
        self.refusals = 0
        self._lately_done: deque[tuple[Path, int]] = deque(maxlen=_FILES_IN_MEMORY)
        self._watched: dict[str, tuple[tuple[int, int], float]] = {}
        self._open_scans: Counter[Path] = Counter()
        self._parsed: dict[Path, tuple[int, Scans]] = {}

    @property
    def is_empty(self) -> bool:
        return not (self.pending or self.unread or self._watched)

    @property
    def is_watching(self) -> bool:
        return bool(self._watched)

    def look(self) -> None:
        now = time.monotonic()
        for path, size in list(self._lately_done):
            with contextlib.suppress(OSError):
                if path.stat().st_size != size:
                    self._lately_done.remove((path, size))
                    cause = "its scans were estimated from part of it; raise settle_seconds, or rename whole files in"
                    log.error("file grew after it was read", extra={"file": path.name, "cause": cause})
        if not self.unread:
            self.unread = [self._move(self._folder / name, "taken") for name in self._settled_names(now)][::-1]
        while self.unread and time.monotonic() < now + _READING_SECONDS:
            self._index(self.unread.pop())

    def scan(self, moment: float) -> Measurements | None:
        """None if its file has been spoilt or removed since it was taken."""
        path = self.pending[moment].path
        try:
            return self._scans(path)[moment]
        except (InputError, OSError, KeyError):
            self.pending = {other: one for other, one in self.pending.items() if one.path != path}
            self._forget(path)
            self.unread.append(path)
            return None

    def finish(self, moment: float) -> None:
        path = self.pending.pop(moment).path
        self._open_scans[path] -= 1
        if not self._open_scans[path]:
            size = self._parsed[path][0]
            self._forget(path)
            self._lately_done.append((self._move(path, "done"), size))

    def _settled_names(self, now: float) -> list[str]:
        """Files that have stopped changing. One that ends in mid-line is given longer."""
        watched, ready = {}, []
        with os.scandir(self._folder) as entries:
            names = sorted(e.name for e in entries if e.name.lower().endswith(_SUFFIXES) and e.name[0] not in ".~")
        for name in names:
            try:
                stat = (self._folder / name).stat()
                state = (stat.st_size, stat.st_mtime_ns)
                before, since = self._watched.get(name, (state, now))
                since = since if before == state else now
                quiet = now - since - self._config.settle_seconds
                if quiet >= 0 and _looks_whole(self._folder / name):
                    ready.append(name)
                elif quiet >= self._config.deadline_seconds / 2:
                    log.warning("file may be cut short", extra={"file": name, "cause": "its last line has no end"})
                    ready.append(name)
                else:
                    watched[name] = (state, since)
            except OSError:  # its writer has renamed it
                continue
        self._watched = watched
        return ready

    def _scans(self, path: Path) -> Scans:
        size = path.stat().st_size
        if path in self._parsed and self._parsed[path][0] == size:
            return self._parsed[path][1]
        scans = {UNTIMED if scan.time is None else scan.time: scan for scan in self._read(path)}
        if len(self._parsed) >= _FILES_IN_MEMORY:
            self._parsed.popitem()  # the newest, since the oldest are needed first
        self._parsed[path] = (size, scans)
        return scans

    def _index(self, path: Path) -> None:
        try:
            digest, scans = hashlib.sha256(read_bytes(path)).hexdigest()[:32], self._scans(path)
        except Exception as error:  # no file may end the service
            self._refuse(path, str(error) if isinstance(error, InputError) else f"{path}: {error!r}")
            return
        repeated = []
        for moment, scan in scans.items():
            source = self.pending[moment].digest if moment in self.pending else self._shelf.source_of(scan)
            if source is None:
                self.pending[moment] = Pending(path, digest, time.monotonic())
                self._open_scans[path] += 1
            elif source != digest:
                repeated.append(next(iter(scan.time_labels.values()), "no time"))
        cause = f"{path}: another file has already given the scan with {listing(repeated)}"
        if self._open_scans[path]:
            if repeated:
                log.warning("scans skipped", extra={"file": path.name, "cause": cause})
        elif repeated:
            self._refuse(path, cause)
        else:
            log.info("file repeated", extra={"file": path.name})
            self._forget(path)
            self._move(path, "done")

    def _refuse(self, path: Path, cause: str) -> None:
        self.refusals += 1
        self._forget(path)
        log.error("file refused", extra={"file": path.name, "cause": cause})
        moved = self._move(path, "refused")
        write_atomically(moved.with_name(f"{moved.name[:200]}.why"), (cause + "\n").encode(errors="replace"))

    def _forget(self, path: Path) -> None:
        self._parsed.pop(path, None)
        self._open_scans.pop(path, None)

    def _move(self, path: Path, subfolder: str) -> Path:
        names = itertools.chain([path.name], (f"{path.stem[:200]}.{time.time_ns()}{path.suffix}" for _ in range(9)))
        target = next(free for name in names if not (free := self._folder / subfolder / name).exists())
        try:
            path.rename(target)
        except FileNotFoundError:
            pass  # someone has withdrawn it
        except OSError as error:
            raise FileError(path, [("", f"cannot move it to {subfolder}/: {error.strerror}")]) from None
        return target


def _looks_whole(path: Path) -> bool:
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 22, 0))
        tail = file.read()
    return tail.rstrip(b"\0\x1a").endswith((b"\n", b"\r")) or tail.startswith(b"PK\x05\x06")
