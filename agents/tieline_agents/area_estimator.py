"""A service's work on one scan: from a plan and its own readings to its own result."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from tieline_agents.config import Config
from tieline_agents.result_store import UNTIMED
from tieline_core.arrays import Floats
from tieline_core.couplings.boundary_equivalents import Position
from tieline_core.couplings.message_queue import Task
from tieline_core.errors import FileError, listing
from tieline_core.formats.native.injection_file import read_injections
from tieline_core.formats.tables.measurement_file import read_measurement_file
from tieline_core.grid.absence import among
from tieline_core.grid.areas import stations
from tieline_core.grid.division import Division
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.results.assembly import Assembly
from tieline_core.results.result import Result, Run
from tieline_core.running.distribution import ScanDistributor
from tieline_core.running.party import Party, Report
from tieline_core.running.preparation import Preparation
from tieline_protocol.heartbeat import Plan


class AreaEstimator:
    party: Party

    def __init__(self, config: Config, part: Part | None, memory: dict[str, Floats], folder: Path = Path()) -> None:
        self._config, self.part, self.memory = config, part, memory
        self._options = Options.of(**config.options)
        if part is not None:
            grid, own_rows = part.grid, {table: np.arange(len(rows)) for table, rows in part.rows.items()}
            alone = Division((part.name,), np.zeros(len(grid.buses), dtype=np.int64))
            self._distributor, self._assembly = (
                ScanDistributor(grid, alone, [part.with_equipment(rows=own_rows)]),
                Assembly(part, [part]),
            )
            self._no_readings = Measurements.in_per_unit(grid, Meters.of(), np.empty(0), np.empty(0))
            self._preparation = Preparation(
                config.pseudo, config.slots, read_injections([folder / name for name in config.injections], grid)
            )
            self._never_seen = np.zeros(len(grid.buses), dtype=bool)

    def read(self, path: Path) -> list[Measurements]:
        assert self.part is not None
        given = read_measurement_file(path, self.part.grid, self._config.encoding, self._config.date_order)
        readings = given.readings
        rows = np.append(readings.in_table("buses"), readings.in_table("branches"))
        buses = readings.buses(given.grid)[rows]
        foreign = ~self.part.own[buses]
        if foreign.any():
            pairs = sorted(
                zip(readings.row[rows[foreign]].tolist(), given.grid.buses.area[buses[foreign]], strict=True)
            )
            raise FileError(path, [(f"row {row}", f"this meter stands in {area}, not here") for row, area in pairs])
        return self._preparation.scans(given)

    def begin(self, plan: Plan, scan: Measurements | None) -> Task[Report] | None:
        """None if the scan has new meters, and the plan does not let every party start anew."""
        self._plan, self._began = plan, time.perf_counter()
        if self.part is None:
            if plan.fresh:
                self._make_party(plan)
            return self.party.begin(plan.id, Scan.empty())
        self._scan = scan or self._no_readings
        if self._distributor.admit(self._scan.readings) and not plan.fresh:
            return None
        if plan.fresh:
            self._make_party(plan)
            self.party.assign(self._distributor.meters[0], self.memory)
        moment = None if plan.time == UNTIMED else plan.time
        return self.party.begin(plan.id, self._distributor.scans(self._scan, moment)[0])

    def _make_party(self, plan: Plan) -> None:
        name, part, options = self._config.name, self.part, self._options
        children = tuple(other for other, seat in plan.seats.items() if seat.parent == name)
        if len(plan.seats) < len(self._config.parties):
            part = part and among(part, {other: seat.group for other, seat in plan.seats.items()})
            options = options.when_a_party_is_absent()
        self.party = Party(name, part, Position(plan.seats[name].parent or None, children), options)

    def result(self, report: Report, source: dict[str, Any]) -> Result:
        plan, part, name = self._plan, self.part, self._config.name
        assert part is not None and self.party.method is not None
        is_local = bool(plan.absent) and {*plan.absent, name} == set(self._config.with_readings)
        if report.outcome is not None:
            self.memory = self.party.method.memory()
            if plan.absent:
                scope = "a local estimate, " * is_local + f"without the readings of {listing(plan.absent)}"
                report.outcome.warnings.insert(0, scope)
        size = len(np.unique(stations(part.grid)[part.own]))
        extras = {"local": is_local, "absent": plan.absent, "source": source}
        areas = [{"name": name, "pid": os.getpid(), "buses": size}]
        run = Run(self.party.options.method, self._options.coupling, areas, extras, self._config.warnings)
        lost, seconds = ~self._never_seen if plan.absent else None, time.perf_counter() - self._began
        result = Result(self._assembly, self._scan, self._distributor.placement, [report], run, seconds, lost)
        if result.has_tables and not plan.absent:
            self._never_seen = result.tables.bus_status == "unobservable"
        return result
