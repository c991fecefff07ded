"""Scans that arrive as files.

A file's place is its state, and it changes place by a rename. So a crash loses none: the next start reads taken/ again,
and skips the scans that have a result.

| From   | When                                                           | To       |
|--------|----------------------------------------------------------------|----------|
| inbox/ | it has stopped changing                                        | taken/   |
| taken/ | the last of its scans has a result                             | done/    |
| taken/ | it has the same bytes as a file that has given all its scans   | done/    |
| taken/ | it has switching readings alone                                | done/    |
| taken/ | it cannot be read, or has no new scan and differs from the old | refused/ |

A file's switching readings are stored as soon as it is read, so they hold whatever becomes of its scans.
"""

from __future__ import annotations

import contextlib
import hashlib
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from tieline_agents.config import Config
from tieline_agents.file_watcher import FileWatcher
from tieline_agents.result_store import ResultStore, time_of
from tieline_agents.role import PendingScan
from tieline_agents.scan_file import ScanFile
from tieline_agents.switching_store import SwitchingStore
from tieline_core.errors import FileError, InputError, listing
from tieline_core.formats.text import read_bytes, write_atomically
from tieline_core.measurements.readings import Measurements
from tieline_protocol.logs import log

INBOX = "inbox"
_TAKEN = "taken"
_DONE = "done"
_REFUSED = "refused"

_FILES_IN_MEMORY = 8
"""So that a backlog does not fill the memory, the scans of only so many files are kept. Others are read again."""

_FILES_CHECKED_FOR_GROWTH = 8
"""So many of the files last done are checked at each look, in case their writer had only paused."""

_READING_SECONDS = 0.05
"""How long one look may go on reading files, so that a backlog does not hold up the scans."""

_GRACE_IN_DEADLINES = 0.5
"""The further wait for a file that ends in mid-line. It is short enough that the others have not yet gone on."""

_DIGEST_LENGTH = 32
"""The hex digits of a file's SHA-256 that its results keep."""

_LONGEST_STEM = 200
"""A name is cut to this before we add to it, since file systems allow about 255 bytes."""


def make_subfolders(folder: Path) -> None:
    """Make an inbox's folder and those that its files move to, where they are missing."""
    for name in (_TAKEN, _DONE, _REFUSED):
        (folder / name).mkdir(parents=True, exist_ok=True)


@dataclass(frozen=True)
class _ParsedFile:
    size: int
    digest: str
    scans: dict[float, Measurements]
    switching: Measurements | None


class Inbox:
    """The scan files in one folder.

    `read` gives a file's content, `store` knows which scans have a result, and `switching` takes its switching.
    """

    def __init__(
        self,
        folder: Path,
        config: Config,
        store: ResultStore,
        switching: SwitchingStore,
        read: Callable[[Path], ScanFile],
    ) -> None:
        make_subfolders(folder)
        self.pending: dict[float, PendingScan] = {}
        """The scans that wait for an estimate, by their times."""
        self.refusals = 0
        """How many files have been refused."""
        self._folder = folder
        self._store = store
        self._switching = switching
        self._read = read
        self._watcher = FileWatcher(folder, config.settle_seconds, _GRACE_IN_DEADLINES * config.deadline_seconds)
        self._unread = deque(sorted((folder / _TAKEN).iterdir()))
        self._parsed: dict[Path, _ParsedFile] = {}
        self._pending_in_file: Counter[Path] = Counter()
        self._lately_done: deque[tuple[Path, int]] = deque(maxlen=_FILES_CHECKED_FOR_GROWTH)
        """Each with the size that it had when it was read."""

    @property
    def has_unread_files(self) -> bool:
        """Whether files have been taken whose scans are not yet among the pending."""
        return bool(self._unread)

    @property
    def has_unsettled_files(self) -> bool:
        """Whether files have been seen that may still be being written."""
        return self._watcher.has_unsettled_files

    @property
    def is_empty(self) -> bool:
        """Whether all that was there at the last look has been dealt with."""
        return not (self.pending or self.has_unread_files or self.has_unsettled_files)

    def holds_scans(self) -> bool:
        """Say whether any scan waits, be it in a file that has come since the last look."""
        return bool(self.pending or self._unread or self._watcher.file_names())

    def look(self) -> None:
        """Take the files that are ready, and read as many as a short while allows."""
        now = time.monotonic()
        self._report_grown_files()
        if not self._unread:
            for path in self._watcher.ready_files(now):
                self._unread.append(self._move(path, _TAKEN))
        while self._unread and time.monotonic() < now + _READING_SECONDS:
            self._take_in(self._unread.popleft())

    def scan(self, moment: float) -> Measurements | None:
        """Return the scan of this time, or None if it is not pending or cannot be estimated yet.

        That is so while a file is unread, which may tell of an earlier switching. A file that has been changed or
        removed since it was taken becomes unread again, and the next look judges it anew.
        """
        if moment not in self.pending or self._unread:
            return None
        pending = self.pending[moment]
        with contextlib.suppress(InputError, OSError):
            parsed = self._parse(pending.path)
            if parsed.digest == pending.digest:
                return parsed.scans[moment]
        self.pending = {other: scan for other, scan in self.pending.items() if scan.path != pending.path}
        self._forget(pending.path)
        self._unread.appendleft(pending.path)
        return None

    def finish(self, moment: float) -> None:
        """Note that the scan of this time has its result. If it was its file's last, move the file to done/."""
        path = self.pending.pop(moment).path
        self._pending_in_file[path] -= 1
        if self._pending_in_file[path] == 0:
            size = self._parsed[path].size
            self._forget(path)
            self._lately_done.append((self._move(path, _DONE), size))

    def _report_grown_files(self) -> None:
        for path, size in list(self._lately_done):
            with contextlib.suppress(OSError):
                if path.stat().st_size != size:
                    self._lately_done.remove((path, size))
                    cause = "its scans were estimated from part of it; raise settle_seconds, or rename whole files in"
                    log.error("file grew after it was read", extra={"file": path.name, "cause": cause})

    def _parse(self, path: Path) -> _ParsedFile:
        """Return a file's content, from memory unless its size has changed."""
        if path in self._parsed and self._parsed[path].size == path.stat().st_size:
            return self._parsed[path]
        raw = read_bytes(path)
        content = self._read(path)
        if len(self._parsed) >= _FILES_IN_MEMORY:
            self._parsed.popitem()  # the newest, since the oldest are needed first
        digest = hashlib.sha256(raw).hexdigest()[:_DIGEST_LENGTH]
        scans = {time_of(scan): scan for scan in content.scans}
        self._parsed[path] = _ParsedFile(len(raw), digest, scans, content.switching)
        return self._parsed[path]

    def _take_in(self, path: Path) -> None:
        """Read a file in taken/, store its switching and make its new scans pending. If it has none, move it on."""
        try:
            parsed = self._parse(path)
        except InputError as error:
            self._refuse(path, str(error))
            return
        except Exception as error:  # no file may end the service
            self._refuse(path, f"{path}: {error!r}")
            return
        if parsed.switching is not None:
            self._switching.take_in(parsed.switching, path.name, parsed.digest)

        clashes = self._add_new_scans(path, parsed.digest, parsed.scans)
        cause = f"{path}: another file has already given the scan with {listing(clashes)}"
        if parsed.switching is not None:
            cause += "; the switching readings of this one hold all the same"
        if self._pending_in_file[path] > 0:
            if clashes:
                log.warning("scans skipped", extra={"file": path.name, "cause": cause})
        elif clashes:
            self._refuse(path, cause)
        else:
            _log_file_without_work(path, parsed)
            self._forget(path)
            self._move(path, _DONE)

    def _add_new_scans(self, path: Path, digest: str, scans: dict[float, Measurements]) -> list[str]:
        """Make pending the scans that no file has given yet. Returns the times that a different file has given."""
        clashes = []
        for moment, scan in scans.items():
            earlier_digest = self.pending[moment].digest if moment in self.pending else self._store.source_of(scan)
            if earlier_digest is None:
                self.pending[moment] = PendingScan(path, digest, time.monotonic())
                self._pending_in_file[path] += 1
            elif earlier_digest != digest:
                clashes.append("no time" if scan.time is None else scan.time_labels[scan.time])
        return clashes

    def _refuse(self, path: Path, cause: str) -> None:
        """Move a file to refused/, and write the cause beside it."""
        self.refusals += 1
        self._forget(path)
        log.error("file refused", extra={"file": path.name, "cause": cause})
        moved = self._move(path, _REFUSED)
        explanation = moved.with_name(f"{moved.name[:_LONGEST_STEM]}.why")
        write_atomically(explanation, (cause + "\n").encode(errors="replace"))

    def _forget(self, path: Path) -> None:
        self._parsed.pop(path, None)
        self._pending_in_file.pop(path, None)
        self._switching.let_go(path.name)

    def _move(self, path: Path, subfolder: str) -> Path:
        """Move a file into a subfolder, under a new name if its own is in use there. Returns its new path."""
        target = self._folder / subfolder / path.name
        while target.exists():
            target = target.with_name(f"{path.stem[:_LONGEST_STEM]}.{time.time_ns()}{path.suffix}")
        try:
            path.rename(target)
        except FileNotFoundError:
            pass  # someone has withdrawn it
        except OSError as error:
            raise FileError(path, [("", f"cannot move it to {subfolder}/: {error.strerror}")]) from None
        return target


def _log_file_without_work(path: Path, parsed: _ParsedFile) -> None:
    """Log a sound file that gives no scan to estimate. No result will repeat its warnings, so they go here."""
    if parsed.scans or parsed.switching is None:
        log.info("file repeated", extra={"file": path.name})
        return
    log.info("switching taken", extra={"file": path.name})
    for warning in parsed.switching.warnings:
        log.warning("switching in doubt", extra={"file": path.name, "cause": warning})
