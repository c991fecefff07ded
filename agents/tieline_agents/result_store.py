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
from tieline_protocol.sockets import log

UNTIMED = -1e300
"""Stands for the time of a scan that has none. Its result goes straight into results/."""
_MEMORY_VERSION = 1


def scan_name(moment: float) -> str:
    """One name for a time, however a file spells it. Seconds from 1973 on are written as a date in UTC."""
    if moment == UNTIMED:
        return ""
    if 1e8 <= moment < 1e11:
        return datetime.fromtimestamp(moment, UTC).isoformat().removesuffix("+00:00").replace(":", "-") + "Z"
    return repr(moment + 0.0).removesuffix(".0")


class ResultStore:
    def __init__(self, folder: Path, setup: str) -> None:
        self._results, self._draft, self._memory = folder / "results", folder / ".draft", folder / "memory.npz"
        self._stamp = f"{_MEMORY_VERSION} {setup}"
        self._results.mkdir(exist_ok=True)
        for leftover in [*folder.glob(".*.part"), *self._results.glob(".*.part")]:
            leftover.unlink()
        if self._results.stat().st_dev != folder.stat().st_dev:  # a rename cannot cross file systems
            self._draft = self._results / self._draft.name

    def _place(self, scan: Measurements) -> Path:
        return self._results / scan_name(UNTIMED if scan.time is None else scan.time)

    def source_of(self, scan: Measurements) -> str | None:
        """The digest of the file that this scan's result came from, or None if it has no result."""
        place = self._place(scan)
        try:
            return str(json.loads((place / SUMMARY).read_bytes())["source"]["digest"])
        except (OSError, ValueError, KeyError, TypeError):
            return "" if place != self._results and place.exists() else None

    def put(self, scan: Measurements, files: Mapping[str, str]) -> None:
        place = self._place(scan)
        shutil.rmtree(self._draft, ignore_errors=True)
        write_files(place if place == self._results else self._draft, files, succeeded=False)
        if place != self._results:
            self._draft.rename(place)

    def remember(self, memory: Mapping[str, Floats]) -> None:
        packed = io.BytesIO()
        np.savez(packed, allow_pickle=False, stamp=self._stamp, **memory)
        write_atomically(self._memory, packed.getvalue())

    def recall(self) -> dict[str, Floats]:
        try:
            with np.load(self._memory, allow_pickle=False) as stored:
                if stored["stamp"] != self._stamp:
                    raise ValueError("it is from another grid, other options or another version")
                return {name.replace("stamp", "stored"): stored[name] for name in stored.files}
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            log.warning("memory discarded", extra={"file": self._memory.name, "cause": str(error)})
            return {}
