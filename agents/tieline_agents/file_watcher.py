"""Telling when a file in the inbox is whole, although its writer does not say so."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from pathlib import Path

from tieline_core.formats.tables.table_file import PARQUET_SIGNATURE
from tieline_protocol.logs import log

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_HIDING_PREFIXES = (".", "~")
"""Editors and copying programs start the names of their unfinished files so."""

_ZIP_END = b"PK\x05\x06"
_ZIP_END_BYTES = 22
"""An .xlsx file is a zip archive, which ends in a record with this mark and this length."""

_PADDING = b"\0\x1a"
"""What may follow a text's last line end: the zeros of a wide encoding, or the end-of-file mark of DOS."""


@dataclass(frozen=True)
class _Sighting:
    """A file's size and time of change, and since when we have seen it so."""

    size: int
    modified_ns: int
    since: float

    @property
    def turn(self) -> tuple[float, int]:
        """Orders the files by when they stopped changing. Among those of one look, their own times decide."""
        return (self.since, self.modified_ns)


class FileWatcher:
    """Watches the scan files in one folder.

    A file is ready once it has been unchanged for `settle_seconds`. One that ends in mid-line is given `grace_seconds`
    more. No file overtakes one that stopped changing before it did, since that may tell of a switching for its scans.
    """

    def __init__(self, folder: Path, settle_seconds: float, grace_seconds: float) -> None:
        self._folder = folder
        self._settle_seconds = settle_seconds
        self._grace_seconds = grace_seconds
        self._unsettled: dict[str, _Sighting] = {}

    @property
    def has_unsettled_files(self) -> bool:
        """Whether the last look found a file that was not ready."""
        return bool(self._unsettled)

    def file_names(self) -> list[str]:
        """Return the names of all the scan files that are there, ready or not, in order."""
        with os.scandir(self._folder) as entries:
            return sorted(entry.name for entry in entries if _is_scan_file(entry.name))

    def ready_files(self, now: float) -> list[Path]:
        """Look at the folder, and return the files that are ready, in order of name. `now` is the monotonic time."""
        sightings = {}
        first_unready = (math.inf, 0)
        for name in self.file_names():
            path = self._folder / name
            try:
                sighting = self._sight(path, now)
                if not self._has_settled(path, unchanged_seconds=now - sighting.since):
                    first_unready = min(first_unready, sighting.turn)
            except OSError:  # its writer has renamed it
                continue
            sightings[name] = sighting
        self._unsettled = {name: sighting for name, sighting in sightings.items() if sighting.turn >= first_unready}
        return [self._folder / name for name in sightings if name not in self._unsettled]

    def _sight(self, path: Path, now: float) -> _Sighting:
        """Return the file's earlier sighting if it has not changed since, and otherwise a new one."""
        stat = path.stat()
        earlier = self._unsettled.get(path.name)
        if earlier is not None and earlier.size == stat.st_size and earlier.modified_ns == stat.st_mtime_ns:
            return earlier
        return _Sighting(stat.st_size, stat.st_mtime_ns, since=now)

    def _has_settled(self, path: Path, unchanged_seconds: float) -> bool:
        if unchanged_seconds < self._settle_seconds:
            return False
        if _looks_whole(path):
            return True
        if unchanged_seconds < self._settle_seconds + self._grace_seconds:
            return False
        log.warning("file may be cut short", extra={"file": path.name, "cause": "its last line has no end"})
        return True


def _is_scan_file(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES) and not name.startswith(_HIDING_PREFIXES)


def _looks_whole(path: Path) -> bool:
    """Say whether the file can be read, and ends as a text, a workbook or a Parquet file does."""
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _ZIP_END_BYTES, 0))
        tail = file.read()
    return tail.rstrip(_PADDING).endswith((b"\n", b"\r", PARQUET_SIGNATURE)) or tail.startswith(_ZIP_END)
