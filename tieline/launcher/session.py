"""A grid, its areas and their team, kept up from scan to scan."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from tieline_core.errors import InputError
from tieline_core.formats.tables.area_file import read_area_file
from tieline_core.grid.areas import automatic_areas, named_areas, stations
from tieline_core.grid.division import Division, cut
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.part import Part, switched_whole
from tieline_core.grid.supply import Voltmeters
from tieline_core.grid.tables import Grid
from tieline_core.learning.switching_fit import fitted_to_switching
from tieline_core.measurements.readings import Measurements
from tieline_core.measurements.switching_log import SwitchingLog
from tieline_core.measurements.voltmeters import NO_VERDICTS, count_voltmeters, supply_verdicts
from tieline_core.methods.options import Options
from tieline_core.results.assembly import Assembly
from tieline_core.results.result import Result, Run
from tieline_core.running.distribution import ScanDistributor
from tieline_core.running.party import Report
from tieline_core.running.team import InProcessTeam, Team
from tieline_core.running.wiring import require_wiring

if TYPE_CHECKING:
    from tieline.launcher.cluster import Reroute

Areas = int | str | os.PathLike[str] | Division
"""A count of areas, `grid` for the grid's own, the path of a table of bus and area, or a division that is made."""

TeamMaker = Callable[[list[Part], Options], Team]
"""Starts the parties for these parts."""


def divide(grid: Grid, areas: Areas, coupling: str, encoding: str | None = None) -> Division:
    """Return the division of the grid that `areas` asks for. `encoding` is that of a table of areas.

    Under the coordinator coupling, the LCC links of a grid with several areas go to the coordinator.
    """
    division = _division_of(grid, areas, encoding)
    has_links = coupling == COORDINATOR and len(division.names) > 1 and len(grid.links) > 0
    return replace(division, coordinator_has_links=has_links)


def _division_of(grid: Grid, areas: Areas, encoding: str | None) -> Division:
    if isinstance(areas, Division):
        return areas
    if isinstance(areas, int | np.integer):
        return automatic_areas(grid, int(areas))
    if isinstance(areas, str) and areas.removeprefix("-").isdecimal():
        return automatic_areas(grid, int(areas))
    if areas == "grid":
        return named_areas(grid, grid.buses.area)
    if isinstance(areas, str | os.PathLike):
        return read_area_file(Path(areas), grid, encoding)
    raise InputError(f"areas are a count, 'grid' or the path of a table of bus and area, not {areas!r}")


def real_team(parts: list[Part], options: Options, long_lived: bool = True, reroute: Reroute | None = None) -> Team:
    """Run a single area in this process, and two or more in a process each. The last arguments are `Cluster`'s."""
    if len(parts) == 1:
        return InProcessTeam(parts, options)
    from tieline.launcher.cluster import Cluster  # only now, so that a single area does not load the sockets

    return Cluster(parts, options, long_lived, reroute)


def _voltmeters(scan: Measurements) -> Voltmeters:
    return count_voltmeters(scan.readings, scan.values * scan.readings.scale, scan.sigmas, len(scan.grid.buses))


class Session:
    """Cuts a grid into areas, starts their parties, and estimates one scan after another until it is closed."""

    def __init__(self, grid: Grid, areas: Areas, options: Options, make_team: TeamMaker = real_team) -> None:
        self.grid = grid
        self.options = options
        modelled, warnings = options.model_of(grid)
        self.division = divide(modelled, areas, options.coupling)
        entire, parts = cut(modelled, self.division)
        require_wiring(parts, options)
        self._assembly = Assembly(entire, parts)
        self._distributor = ScanDistributor(modelled, self.division, parts)
        self._last_corrected: Assembly | None = None
        self._last_time = -np.inf
        self.switching_log = SwitchingLog(modelled)
        self._switching = self.switching_log.state_at(None)
        self._supply_verdicts: tuple[bytes, ...] = NO_VERDICTS
        self.team = make_team(parts, options)
        self._is_open = True
        self._run = self._describe_run(modelled, [*grid.warnings, *warnings])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the parties. No scan can be estimated after this."""
        self._is_open = False
        self.team.close()

    def expect(self, scans: list[Measurements]) -> None:
        """Lay out the meters of all these scans at once, so that the parties need not start anew between them."""
        has_new_meters = False
        for scan in scans:
            if self._distributor.admit(scan.readings):
                has_new_meters = True
        if has_new_meters:
            self.team.assign(self._distributor.meters)

    def estimate(self, scan: Measurements) -> Result:
        """Estimate one scan. A scan that has no estimate gives a result whose `error` says why."""
        if not self._is_open:
            raise InputError("this estimator is closed")
        if self.options.entry.needs_times:
            self._require_next_time(scan)
        began = time.perf_counter()
        scan = self.record_switching(scan)
        self._follow_switching(scan)
        scan = fitted_to_switching(scan, self._assembly.entire.equipment, self._switching)
        if self._distributor.admit(scan.readings):
            self.team.assign(self._distributor.meters)
        reports = self.team.estimate(self._distributor.scans(scan, scan.time))
        assembly = self._corrected_assembly(scan, reports)
        seconds = time.perf_counter() - began
        return Result(assembly, scan, self._distributor.placement, reports, self._run, seconds)

    def record_switching(self, given: Measurements) -> Measurements:
        """Put the switching readings among these in force. Returns them all, with any warnings about that."""
        warnings = self.switching_log.record(given)
        return replace(given, warnings=(*given.warnings, *warnings)) if warnings else given

    def _follow_switching(self, scan: Measurements) -> None:
        """Have the parties process the topology if this scan changes it, and do the same for the result tables."""
        switching = self.switching_log.state_at(scan.time)
        entire = self._assembly.entire
        has_switched = switching is not self._switching
        if not has_switched and not entire.unsupplied.any():
            return
        voltmeters = _voltmeters(scan)
        if not has_switched and supply_verdicts(entire, voltmeters) == self._supply_verdicts:
            return
        parts = self._assembly.parts
        self.team.switch([part.equipment.own_share(switching) for part in parts])
        entire = switched_whole(entire.equipment, switching, voltmeters)
        self._assembly = Assembly(entire, parts)
        self._switching = switching
        self._supply_verdicts = supply_verdicts(entire, voltmeters)

    def _corrected_assembly(self, scan: Measurements, reports: list[Report]) -> Assembly:
        """Return the assembly for the model that the parties have estimated on."""
        outcomes = [report.outcome for report in reports if report.outcome]
        if not any(outcome.model_errors for outcome in outcomes):
            return self._assembly
        errors = self._assembly.model_errors(outcomes)
        if not errors.is_applied.any():
            return self._assembly
        equipment = self._assembly.entire.equipment
        switching = errors.take(errors.is_applied).applied_to(self._switching)
        last = self._last_corrected
        if last is None or last.entire.unsupplied.any() or switching.changes_from(last.entire.configuration.switching):
            last = Assembly(switched_whole(equipment, switching, _voltmeters(scan)), self._assembly.parts)
        self._last_corrected = last
        return last

    def _describe_run(self, grid: Grid, warnings: list[str]) -> Run:
        """Gather what every summary says of the method, the areas and their processes."""
        area_of_bus = self.division.of_bus
        if grid.has_phases:  # the phases of one bus count as one
            _, first_phases = np.unique(stations(grid), return_index=True)
            area_of_bus = area_of_bus[first_phases]
        sizes = np.bincount(area_of_bus).tolist()
        pids = self.team.pids
        areas = [
            {"name": name, "pid": pids[name], "buses": size}
            for name, size in zip(self.division.names, sizes, strict=True)
        ]
        extras = {COORDINATOR: {"pid": pids[COORDINATOR]}} if COORDINATOR in pids else {}
        return Run(self.options.method, self.options.coupling, areas, extras | self.options.in_summary, warnings)

    def _require_next_time(self, scan: Measurements) -> None:
        method = self.options.method
        if scan.time is None:
            raise InputError(
                f"{method} needs each scan's time, and {scan.path or 'this scan'} has none: add a `time` column, "
                "or in Python pass scan.at(seconds)"
            )
        if scan.time <= self._last_time:
            raise InputError(
                f"{method} needs the scans in order of time, and the one at {scan.time_labels[scan.time]} is "
                "not later than the last; in Python, scan.at(seconds) sets a new time"
            )
        self._last_time = scan.time
