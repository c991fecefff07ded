"""Reading one file of an area's inbox, which may hold only that area's own readings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tieline_agents.config import Config
from tieline_core.errors import FileError, listing
from tieline_core.formats.native.injection_file import read_injections
from tieline_core.formats.tables.measurement_file import read_measurement_file
from tieline_core.grid.part import Part
from tieline_core.measurements.readings import Measurements
from tieline_core.running.preparation import Preparation


@dataclass(frozen=True)
class ScanFile:
    """What a file of readings holds."""

    scans: list[Measurements]
    """Ready to be estimated. A file of switching readings alone has none."""
    switching: Measurements | None
    """All its switching readings, if it has any."""


class ScanReader:
    """Reads the files of the area that has this part. `folder` holds its learned injections."""

    def __init__(self, config: Config, part: Part, folder: Path) -> None:
        self._config = config
        self._part = part
        injections = read_injections([folder / name for name in config.injections], part.grid)
        self._preparation = Preparation(config.pseudo, config.slots, injections)

    def read(self, path: Path) -> ScanFile:
        """Return a file's content. Raises FileError if it is malformed or has another area's reading."""
        try:
            given = read_measurement_file(path, self._part.grid, self._config.encoding, self._config.date_order)
        except FileError as error:
            raise self._with_advice_on_taps(error) from None
        self._require_own_readings(given, path)
        given = replace(given, warnings=(*given.warnings, *self._warnings_of_far_ends(given)))
        switching = given.take(given.readings.is_switching) if given.readings.has_switching else None
        return ScanFile([] if given.has_only_switching else self._preparation.scans(given), switching)

    def _require_own_readings(self, given: Measurements, path: Path) -> None:
        readings = given.readings
        at_buses = np.append(readings.in_table("buses"), readings.in_table("branches"))
        at_buses = at_buses[~readings.both_ends[at_buses]]
        buses = readings.buses(given.grid)
        foreign = at_buses[~self._part.own[buses[at_buses]]]
        faults = []
        for at in foreign[np.argsort(readings.row[foreign])].tolist():
            area = given.grid.buses.area[buses[at]]
            cause = f"this is switched in {area}" if readings.is_switching[at] else f"this meter stands in {area}"
            faults.append((f"row {readings.row[at]}", f"{cause}, not here"))
        if faults:
            raise FileError(path, faults)

    def _warnings_of_far_ends(self, given: Measurements) -> list[str]:
        readings = given.readings
        on_ties = np.flatnonzero(readings.both_ends & np.isin(readings.element, self._part.equipment.ties))
        if not len(on_ties):
            return []
        named = listing(given.describe(on_ties))
        return [
            f"a status without a side sets only this area's end of a tie line; the other area sets its own: {named}"
        ]

    def _with_advice_on_taps(self, error: FileError) -> FileError:
        """Say where a tap changer may be that this part lacks, since the whole grid's file may well have it."""
        if not any("no tap changer" in cause for _, cause in error.faults):
            return error
        advice = "the tap changer of a tie line belongs to the area of its from end"
        if not len(self._part.grid.taps):
            advice += ", and a folder from the first release has none until `tieline split --update` is run"
        return FileError(error.path, [*error.faults, ("", advice)])
