"""An area's switching through time, kept in its folder so that it outlives a restart.

switching.json holds the area's own switching readings and what it knows of its ties' far ends, by the elements' ids.
It is replaced by a rename, before the file that brought a reading leaves taken/. So after a crash a reading is in one
of the two, or in both. For that last case switching.json also names the files in taken/ that it has taken in.
"""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from tieline_agents.config import config_faults
from tieline_agents.far_ends import FarEndHistory, FarEnds
from tieline_agents.result_store import UNTIMED, scan_name
from tieline_core.errors import FileError
from tieline_core.formats.text import read_bytes, write_atomically
from tieline_core.grid.equipment import Equipment
from tieline_core.grid.switching import SwitchingState
from tieline_core.measurements.readings import Measurements
from tieline_core.measurements.switching_log import SwitchingLog
from tieline_protocol.logs import log

SWITCHING = "switching.json"

_MOST_BYTES = 4_000_000
"""The budget of the log, which is written whole with each file that has switching readings: 20,000 such scans."""


class _Document(BaseModel):
    """The content of switching.json."""

    model_config = ConfigDict(extra="forbid")

    format: Literal["tieline-switching"]
    version: Literal[1]
    readings: dict[str, list[Any]]
    """As `SwitchingLog.export` gives them."""
    far_ends: list[FarEnds]
    taken: dict[str, str]
    """The digests of the files in taken/ whose readings are among these, by name."""


class SwitchingStore:
    """The switching state of one party at any time. A FileError says that the folder's switching.json is spoilt."""

    def __init__(self, folder: Path, equipment: Equipment) -> None:
        self._path = folder / SWITCHING
        self._equipment = equipment
        self._log = SwitchingLog(equipment.grid, _MOST_BYTES)
        self._far_ends = FarEndHistory(equipment)
        self._stored_readings = self._log.export()
        self._taken: dict[str, str] = {}
        self._latest_scan_time = -math.inf
        if self._path.exists():
            self._load()

    def state_at(self, moment: float) -> SwitchingState:
        """Return the state for the scan of this time, with the ties' far ends as they were last known.

        Raises InputError if that was so long ago that the state is forgotten.
        """
        own = self._log.state_at(None if moment == UNTIMED else moment)
        return self._far_ends.applied_to(self._equipment.without_others_switching(own), moment)

    def take_in(self, switching: Measurements, file_name: str, digest: str) -> None:
        """Put a file's switching readings in force, and store them."""
        if self._taken.get(file_name) == digest:
            self._take_in_again(switching)
            return
        has_estimated = self._latest_scan_time > UNTIMED and bool(switching.time_labels)
        as_estimated = self._log.state_at(self._latest_scan_time) if has_estimated else None
        warnings = self._log.record(switching)
        if as_estimated is not None and self._log.state_at(self._latest_scan_time).changes_from(as_estimated):
            latest = scan_name(self._latest_scan_time)
            warnings.append(f"it came late: results up to {latest} were made without it, and stay as they are")
        self._taken[file_name] = digest
        self._stored_readings = self._log.export()
        self._save()
        for warning in warnings:
            log.warning("switching in doubt", extra={"file": file_name, "cause": warning})

    def let_go(self, file_name: str) -> None:
        """Note that a file has left taken/, so that another of its name and content counts as new."""
        self._taken.pop(file_name, None)

    def note_agreed(self, moment: float, agreed: SwitchingState) -> None:
        """Store the ties' far ends from the state that the areas agreed on for the scan of this time."""
        if self._far_ends.note(agreed, moment):
            self._save()

    def note_result(self, moment: float) -> None:
        """Note that the scan of this time has its result, which later readings cannot change."""
        self._latest_scan_time = max(self._latest_scan_time, moment)

    def _take_in_again(self, switching: Measurements) -> None:
        """Recover the readings that only confirm a state, which are not all stored, but undo no later correction."""
        if not switching.time_labels:
            return  # without a time, they would now come after all others
        revision = self._log.revision
        self._log.record(switching)
        if self._log.revision != revision:
            self._log.restore(self._stored_readings)

    def _save(self) -> None:
        document = {
            "format": "tieline-switching",
            "version": 1,
            "readings": self._stored_readings,
            "far_ends": [entry.model_dump(exclude_defaults=True) for entry in self._far_ends.entries],
            "taken": self._taken,
        }
        write_atomically(self._path, json.dumps(document) + "\n")

    def _load(self) -> None:
        """Read switching.json. A service must not start without it, or it would estimate on the wrong grid."""
        advice = "restore the file, or delete it and send the state of every switch again"
        try:
            document = _Document.model_validate_json(read_bytes(self._path))
            warnings = self._log.restore(document.readings)
        except ValidationError as error:
            key, cause = config_faults(error)[0]
            raise FileError(self._path, [(key, f"{cause}; {advice}")]) from None
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise FileError(self._path, [("readings", f"they do not hold together ({error!r}); {advice}")]) from None
        for warning in warnings:
            log.warning("switching in doubt", extra={"file": SWITCHING, "cause": warning})
        self._stored_readings = document.readings
        self._far_ends.entries = sorted(document.far_ends, key=lambda entry: entry.time)
        self._taken = document.taken
