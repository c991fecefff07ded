"""A service's results, a folder for each scan, and what its method remembers. Each appears whole or not at all."""

from __future__ import annotations

import io
import json
import shutil
import zipfile
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.formats.native.result_folder import SUMMARY, write_files
from tieline_core.formats.text import write_atomically
from tieline_core.measurements.readings import Measurements
from tieline_protocol.logs import log

RESULTS = "results"
MEMORY = "memory.npz"

UNTIMED = -1e300
"""Stands for the time of a scan that has none. Its result goes straight into results/."""

_EARLIEST_DATE = 1e8
_LATEST_DATE = 1e11
"""Seconds in this range, from the year 1973 to 5138, are taken for a date. A smaller number is a plain count."""

_MEMORY_VERSION = 1
_STAMP = "stamp"
"""The entry of the memory file that says which version and which setup wrote it."""

_WAS_STORED = "stored"
"""A recalled memory has the stamp under this name, which tells the method that it comes from before a restart."""


def time_of(scan: Measurements) -> float:
    """Return the time by which a service knows a scan."""
    return UNTIMED if scan.time is None else scan.time


def scan_name(moment: float) -> str:
    """Return the one name for a time, however a file spells it. Seconds from 1973 on are written as a date in UTC."""
    if moment == UNTIMED:
        return ""
    if _EARLIEST_DATE <= moment < _LATEST_DATE:
        date = datetime.fromtimestamp(moment, UTC).isoformat().removesuffix("+00:00")
        return date.replace(":", "-") + "Z"
    return repr(moment + 0.0).removesuffix(".0")  # the sum makes a float of an integer, and 0.0 of -0.0


class ResultStore:
    """The results and the memory in a party's folder. A memory that was stored under another `setup` is not used."""

    def __init__(self, folder: Path, setup: str) -> None:
        self._results = folder / RESULTS
        self._memory = folder / MEMORY
        self._stamp = f"{_MEMORY_VERSION} {setup}"
        self._results.mkdir(exist_ok=True)
        for unfinished in [*folder.glob(".*.part"), *self._results.glob(".*.part")]:
            unfinished.unlink()
        # A result is drafted out of sight and then renamed, but a rename cannot cross file systems.
        is_mounted_apart = self._results.stat().st_dev != folder.stat().st_dev
        self._draft = (self._results if is_mounted_apart else folder) / ".draft"

    def source_of(self, scan: Measurements) -> str | None:
        """Return the digest of the file that this scan's result came from, or None if it has no result.

        The digest is empty if the result's folder is there but does not say.
        """
        place = self._place(scan)
        try:
            summary = json.loads((place / SUMMARY).read_bytes())
            return str(summary["source"]["digest"])
        except (OSError, ValueError, KeyError, TypeError):
            has_own_folder = place != self._results and place.exists()
            return "" if has_own_folder else None

    def put(self, scan: Measurements, files: Mapping[str, str]) -> None:
        """Store a scan's result, given as the text of each file by its name."""
        place = self._place(scan)
        shutil.rmtree(self._draft, ignore_errors=True)
        if place == self._results:
            write_files(place, files, succeeded=False)
        else:
            write_files(self._draft, files, succeeded=False)
            self._draft.rename(place)

    def remember(self, memory: Mapping[str, Floats]) -> None:
        """Store these named arrays for the next start, in place of the last ones."""
        packed = io.BytesIO()
        np.savez(packed, allow_pickle=False, stamp=self._stamp, **memory)
        write_atomically(self._memory, packed.getvalue())

    def recall(self) -> dict[str, Floats]:
        """Return the arrays that were last remembered. There are none if the file is missing, spoilt or foreign."""
        try:
            with np.load(self._memory, allow_pickle=False) as stored:
                if stored[_STAMP] != self._stamp:
                    raise ValueError("it is from another grid, other options or another version")
                memory = {name: stored[name] for name in stored.files}
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            log.warning("memory discarded", extra={"file": MEMORY, "cause": str(error)})
            return {}
        memory[_WAS_STORED] = memory.pop(_STAMP)
        return memory

    def _place(self, scan: Measurements) -> Path:
        return self._results / scan_name(time_of(scan))
