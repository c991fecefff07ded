"""A grid, its areas and their team, kept up from scan to scan."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from tieline_core.errors import InputError
from tieline_core.formats.tables.area_file import read_area_file
from tieline_core.grid.areas import automatic_areas, named_areas, stations
from tieline_core.grid.division import Division, cut
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.part import Part
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.assembly import Assembly
from tieline_core.results.result import Result, Run
from tieline_core.running.distribution import ScanDistributor
from tieline_core.running.team import InProcessTeam, Team
from tieline_core.running.wiring import require_wiring

Areas = int | str | os.PathLike[str] | Division
TeamMaker = Callable[[list[Part], Options], Team]


def divide(grid: Grid, areas: Areas, coupling: str, encoding: str | None = None) -> Division:
    """`areas` is a count, `grid` for the grid's own, or a file."""
    if isinstance(areas, Division):
        division = areas
    elif isinstance(areas, int | np.integer) or (isinstance(areas, str) and areas.removeprefix("-").isdecimal()):
        division = automatic_areas(grid, int(areas))
    elif areas == "grid":
        division = named_areas(grid, grid.buses.area)
    elif isinstance(areas, str | os.PathLike):
        division = read_area_file(Path(areas), grid, encoding)
    else:
        raise InputError(f"areas are a count, 'grid' or the path of a table of bus and area, not {areas!r}")
    has_links = coupling == COORDINATOR and len(division.names) > 1 and len(grid.links) > 0
    return replace(division, coordinator_has_links=has_links)


def real_team(parts: list[Part], options: Options, **cluster_options: Any) -> Team:
    """Two or more areas get a process each."""
    if len(parts) == 1:
        return InProcessTeam(parts, options)
    from tieline.launcher.cluster import Cluster

    return Cluster(parts, options, **cluster_options)


class Session:
    def __init__(self, grid: Grid, areas: Areas, options: Options, make_team: TeamMaker = real_team) -> None:
        self.grid, self.options = grid, options
        grid, warnings = options.model_of(grid)
        division = self.division = divide(grid, areas, options.coupling)
        entire, parts = cut(grid, division)
        require_wiring(parts, options)
        self._last_time = -np.inf
        self._assembly, self._distributor = Assembly(entire, parts), ScanDistributor(grid, division, parts)
        self.team = make_team(parts, options)
        self._open = True
        first_phase = np.unique(stations(grid), return_index=True)[1] if grid.has_phases else slice(None)
        sizes = np.bincount(division.of_bus[first_phase]).tolist()
        pids = self.team.pids
        listed = [{"name": n, "pid": pids[n], "buses": size} for n, size in zip(division.names, sizes, strict=True)]
        extras = {COORDINATOR: {"pid": pids[COORDINATOR]}} if COORDINATOR in pids else {}
        self._run = Run(options.method, options.coupling, listed, extras, warnings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._open = False
        self.team.close()

    def expect(self, scans: list[Measurements]) -> None:
        """Lay out the meters of all these scans at once."""
        if any([self._distributor.admit(scan.readings) for scan in scans]):  # noqa: C419
            self.team.assign(self._distributor.meters)

    def estimate(self, scan: Measurements) -> Result:
        """A scan that has no estimate gives a result whose `error` says why."""
        if not self._open:
            raise InputError("this estimator is closed")
        if self.options.entry.needs_times:
            self._require_next_time(scan)
        began = time.perf_counter()
        if self._distributor.admit(scan.readings):
            self.team.assign(self._distributor.meters)
        reports = self.team.estimate(self._distributor.scans(scan, scan.time))
        return Result(
            self._assembly, scan, self._distributor.placement, reports, self._run, time.perf_counter() - began
        )

    def _require_next_time(self, scan: Measurements) -> None:
        if scan.time is None:
            raise InputError(
                f"{self.options.method} needs each scan's time, and {scan.path or 'this scan'} has none: add a `time` column, "
                "or in Python pass scan.at(seconds)"
            )
        if scan.time <= self._last_time:
            raise InputError(
                f"{self.options.method} needs the scans in order of time, and the one at {scan.time_labels[scan.time]} is "
                "not later than the last; in Python, scan.at(seconds) sets a new time"
            )
        self._last_time = scan.time
