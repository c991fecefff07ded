"""An area's work on one scan: from a plan and its own readings to its own result."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tieline_agents.config import Config
from tieline_agents.result_store import UNTIMED
from tieline_agents.role import Work
from tieline_core.arrays import Floats
from tieline_core.couplings.boundary_equivalents import Position
from tieline_core.errors import FileError, listing
from tieline_core.formats.native.injection_file import read_injections
from tieline_core.formats.tables.measurement_file import read_measurement_file
from tieline_core.grid.absence import among
from tieline_core.grid.areas import stations
from tieline_core.grid.division import Division
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.assembly import Assembly
from tieline_core.results.result import Result, Run
from tieline_core.running.distribution import ScanDistributor
from tieline_core.running.party import Party, Report
from tieline_core.running.preparation import Preparation
from tieline_protocol.heartbeat import Plan


def party_in(plan: Plan, config: Config, options: Options, part: Part | None) -> Party:
    """Make a new party for our seat in a plan. If a seat is empty, its part and its method are adapted to that."""
    children = tuple(member for member, seat in plan.seats.items() if seat.parent == config.name)
    position = Position(plan.seats[config.name].parent or None, children)
    if len(plan.seats) < len(config.parties):
        options = options.when_a_party_is_absent()
        if part is not None:
            part = among(part, {member: seat.group for member, seat in plan.seats.items()})
    return Party(config.name, part, position, options)


@dataclass(frozen=True)
class _ScanInHand:
    """The scan that was last begun."""

    plan: Plan
    readings: Measurements
    party: Party
    began_at: float


class AreaEstimator:
    """Estimates one area's scans, and holds all that the area keeps from one scan to the next.

    `memory` is what the method remembered when the service last ran, and `folder` holds the learned injections.
    """

    def __init__(self, config: Config, part: Part, memory: dict[str, Floats], folder: Path = Path()) -> None:
        grid = part.grid
        self.part = part
        self.ties: list[str] = sorted(set(part.sharing.partner.tolist()))
        """The parties that this area shares unknowns with."""
        self._config = config
        self._options = Options.of(**config.options)
        self._assembly = Assembly(part, [part])
        self._no_readings = Measurements.in_per_unit(grid, Meters.of(), np.empty(0), np.empty(0))
        injections = read_injections([folder / name for name in config.injections], grid)
        self._preparation = Preparation(config.pseudo, config.slots, injections)

        # The rest changes from scan to scan.
        self.memory = memory
        """What the method carried out of the last scan that had an estimate. It outlives a restart."""
        self._distributor = _distributor_for(part)
        self._unobservable = np.zeros(len(grid.buses), dtype=bool)
        """The buses that were unobservable in the last scan from which no one was absent."""
        self._in_hand: _ScanInHand | None = None

    def read(self, path: Path) -> list[Measurements]:
        """Return the scans in a file of readings. Raises FileError if it is malformed or has another area's meter."""
        given = read_measurement_file(path, self.part.grid, self._config.encoding, self._config.date_order)
        self._require_own_meters(given, path)
        return self._preparation.scans(given)

    def begin(self, plan: Plan, scan: Measurements | None) -> Work | None:
        """Start to estimate a scan under a plan. With no scan, the party takes part without readings.

        Returns None if the party must start anew, as it must for new meters, and the plan does not let all do so.
        """
        began_at = time.perf_counter()
        readings = scan or self._no_readings
        has_new_meters = self._distributor.admit(readings.readings)
        if plan.fresh:
            party = party_in(plan, self._config, self._options, self.part)
            party.assign(self._distributor.meters[0], self.memory)
        elif has_new_meters or self._in_hand is None:
            return None
        else:
            party = self._in_hand.party
        self._in_hand = _ScanInHand(plan, readings, party, began_at)
        moment = None if plan.time == UNTIMED else plan.time
        own_scan = self._distributor.scans(readings, moment)[0]
        return Work(party.begin(plan.id, own_scan), party.queue)

    def result(self, report: Report, source: Mapping[str, str]) -> Result:
        """Turn the report of the scan last begun into this area's result, and keep what the next scan needs.

        `source` names the scan's file, for the summary.
        """
        in_hand = self._in_hand
        assert in_hand is not None and in_hand.party.method is not None
        absent = in_hand.plan.absent
        if report.outcome is not None:
            self.memory = in_hand.party.method.memory()
            if absent:
                report.outcome.warnings.insert(0, self._absence_warning(absent))

        run = self._describe_run(in_hand, source)
        # A bus is only lost through an absence if it could be estimated before.
        may_be_lost = ~self._unobservable if absent else None
        seconds = time.perf_counter() - in_hand.began_at
        placement = self._distributor.placement
        result = Result(self._assembly, in_hand.readings, placement, [report], run, seconds, may_be_lost)
        if result.has_tables and not absent:
            self._unobservable = result.tables.bus_status == "unobservable"
        return result

    def _require_own_meters(self, given: Measurements, path: Path) -> None:
        readings = given.readings
        at_buses = np.append(readings.in_table("buses"), readings.in_table("branches"))
        buses = readings.buses(given.grid)[at_buses]
        foreign = ~self.part.own[buses]
        if not foreign.any():
            return
        file_rows = readings.row[at_buses[foreign]].tolist()
        areas = given.grid.buses.area[buses[foreign]]
        misplaced = sorted(zip(file_rows, areas, strict=True))
        raise FileError(path, [(f"row {row}", f"this meter stands in {area}, not here") for row, area in misplaced])

    def _is_local(self, absent: list[str]) -> bool:
        """Say whether there are others with readings, and all of them are absent."""
        return bool(absent) and {*absent, self._config.name} == set(self._config.with_readings)

    def _absence_warning(self, absent: list[str]) -> str:
        warning = f"without the readings of {listing(absent)}"
        if self._is_local(absent):
            return f"a local estimate, {warning}"
        return warning

    def _describe_run(self, in_hand: _ScanInHand, source: Mapping[str, str]) -> Run:
        """Gather what the summary says of how the estimate was made. Its method is the one that ran."""
        absent = in_hand.plan.absent
        bus_count = len(np.unique(stations(self.part.grid)[self.part.own]))
        areas = [{"name": self._config.name, "pid": os.getpid(), "buses": bus_count}]
        extras = {"local": self._is_local(absent), "absent": absent, "source": source}
        return Run(in_hand.party.options.method, self._options.coupling, areas, extras, self._config.warnings)


def _distributor_for(part: Part) -> ScanDistributor:
    """Make a distributor that takes the part for a whole grid of one area, since the readings are of that grid."""
    own_rows = {table: np.arange(len(rows)) for table, rows in part.rows.items()}
    one_area = Division((part.name,), np.zeros(len(part.grid.buses), dtype=np.int64))
    return ScanDistributor(part.grid, one_area, [part.with_equipment(rows=own_rows)])
