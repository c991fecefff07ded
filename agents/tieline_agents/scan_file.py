"""Reading one file of an area's inbox, which may hold only that area's own readings."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tieline_agents.config import Config
from tieline_core.errors import FileError, listing
from tieline_core.formats.native.injection_file import read_injections
from tieline_core.formats.tables.measurement_file import read_measurement_file, read_tag_map
from tieline_core.formats.tables.measurement_rows import TableOptions
from tieline_core.grid.part import Part
from tieline_core.measurements.readings import Measurements, Readings
from tieline_core.running.preparation import Preparation


@dataclass(frozen=True)
class ScanFile:
    """What a file of readings holds."""

    scans: list[Measurements]
    """Ready to be estimated. A file of switching readings alone has none."""
    switching: Measurements | None
    """All its switching readings, if it has any."""


class ScanReader:
    """Reads the files of the area that has this part. `folder` holds its learned injections and its tag map."""

    def __init__(self, config: Config, part: Part, folder: Path) -> None:
        self._part = part
        injections = read_injections([folder / name for name in config.injections], part.grid)
        self._preparation = Preparation(config.pseudo, config.slots, injections)
        self._options = TableOptions(
            config.encoding,
            config.date_order,
            config.scan_period_seconds,
            tuple(config.good_quality or ()),
            skips_faulty_rows=True,
            check=self._foreign_readings,
        )
        self._points = None
        if config.points is not None:
            self._points = read_tag_map(folder / config.points, part.grid, config.encoding, self._foreign_readings)

    def read(self, path: Path) -> ScanFile:
        """Return a file's content. A faulty row costs that row, and FileError is raised if no row is sound."""
        try:
            given = read_measurement_file(path, self._part.grid, self._options, self._points)
        except FileError as error:
            advice = [("", text) for text in self._advice_on_taps(cause for _, cause in error.faults)]
            raise FileError(error.path, [*error.faults, *advice]) from None
        further = [*self._advice_on_taps(given.warnings), *self._warnings_of_far_ends(given)]
        given = replace(given, warnings=(*given.warnings, *further))
        switching = given.take(given.readings.is_switching) if given.readings.has_switching else None
        return ScanFile([] if given.has_only_switching else self._preparation.scans(given), switching)

    def _foreign_readings(self, readings: Readings) -> dict[int, str]:
        """Return the cause for each position whose reading is another area's."""
        grid = self._part.grid
        at_buses = np.append(readings.in_table("buses"), readings.in_table("branches"))
        at_buses = at_buses[~readings.both_ends[at_buses]]
        buses = readings.buses(grid)
        causes = {}
        for at in at_buses[~self._part.own[buses[at_buses]]].tolist():
            area = grid.buses.area[buses[at]]
            cause = f"this is switched in {area}" if readings.is_switching[at] else f"this meter stands in {area}"
            causes[at] = f"{cause}, not here"
        return causes

    def _warnings_of_far_ends(self, given: Measurements) -> list[str]:
        readings = given.readings
        on_ties = np.flatnonzero(readings.both_ends & np.isin(readings.element, self._part.equipment.ties))
        if not len(on_ties):
            return []
        named = listing(given.describe(on_ties))
        return [
            f"a status without a side sets only this area's end of a tie line; the other area sets its own: {named}"
        ]

    def _advice_on_taps(self, causes: Iterable[str]) -> list[str]:
        """Say where a tap changer may be that this part lacks, since the whole grid's file may well have it."""
        if not any("no tap changer" in cause for cause in causes):
            return []
        advice = "the tap changer of a tie line belongs to the area of its from end"
        if not len(self._part.grid.taps):
            advice += ", and a folder from the first release has none until `tieline split --update` is run"
        return [advice]
