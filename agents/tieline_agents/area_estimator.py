"""An area's work on one scan: from a plan and its own readings to its own result.

A team whose areas can all process the topology does so at the start of every fresh plan. An area that has been switched
since declines any other plan, so a fresh one follows at once. A team with an area of the first release keeps the
topology of the grid file. An area whose switching does not fit that leaves such a team, and estimates alone.
"""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tieline_agents.config import Config
from tieline_agents.result_store import UNTIMED, scan_name
from tieline_agents.role import Work
from tieline_agents.seating import members_without, party_in, plan_for_us_alone, roster_of
from tieline_core.arrays import Floats
from tieline_core.couplings.message_queue import Task
from tieline_core.errors import EstimationError, listing
from tieline_core.grid.absence import tied_parties
from tieline_core.grid.areas import stations
from tieline_core.grid.division import Division
from tieline_core.grid.inner_switching import switched_inside
from tieline_core.grid.part import Part
from tieline_core.grid.switching import SwitchingState
from tieline_core.learning.switching_fit import fitted_to_switching
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.results.assembly import Assembly
from tieline_core.results.result import Result, Run
from tieline_core.running.distribution import ScanDistributor
from tieline_core.running.party import Failure, Party, Report
from tieline_protocol.capabilities import Capability
from tieline_protocol.heartbeat import Plan
from tieline_protocol.logs import log


@dataclass(frozen=True)
class _ScanInHand:
    """The scan that was last begun."""

    plan: Plan
    readings: Measurements
    party: Party
    began_at: float


@dataclass(frozen=True)
class _Refusal:
    """Why we run a plan alone, in place of the one that we were given."""

    plan_id: int
    cause: str


class AreaEstimator:
    """Estimates one area's scans, and holds all that the area keeps from one scan to the next.

    `memory` is what the method remembered when the service last ran.
    """

    def __init__(self, config: Config, part: Part, memory: dict[str, Floats]) -> None:
        grid = part.grid
        self.part = part
        """In the state of the grid file."""
        self._normal_ties: list[str] = sorted(set(part.sharing.partner.tolist()))
        self._config = config
        self._options = Options.of(**config.options)
        self._no_readings = Measurements.in_per_unit(grid, Meters.of(), np.empty(0), np.empty(0))

        # The rest changes from scan to scan.
        self.memory = memory
        """What the method carried out of the last scan that had an estimate. It outlives a restart."""
        self.ties = self._normal_ties
        """The parties that this area shares unknowns with, as the grid was last switched."""
        self._assembly = Assembly(part, [part])
        self._distributor = _distributor_for(part)
        self._unobservable = np.zeros(len(grid.buses), dtype=bool)
        """The buses that were unobservable in the last scan from which no one was absent."""
        self._in_hand: _ScanInHand | None = None
        self._refusal: _Refusal | None = None

    def amend(self, plan: Plan, switching: SwitchingState) -> Plan:
        """Return the plan or, if some of its members cannot follow this switching state, a plan for us alone."""
        outdated = members_without(Capability.TOPOLOGY, plan, self._config)
        if not outdated or self._part_without_topology_processing(plan, switching) is not None:
            return plan
        alone = plan_for_us_alone(plan, self._config)
        cause = (
            f"the release of Tieline in {listing(outdated)} cannot follow the switching in {self._config.name}, "
            "which estimates alone until that is upgraded"
        )
        log.error("team refused", extra={"scan": scan_name(plan.time), "cause": cause})
        self._refusal = _Refusal(alone.id, cause)
        return alone

    def begin(self, plan: Plan, scan: Measurements | None, switching: SwitchingState | None = None) -> Work | None:
        """Start to estimate a scan under a plan. With no scan, the party takes part without readings.

        `switching` is the state at the scan's time, with the ties' far ends as last known. Its default is the grid
        file's. Returns None if the plan does not suit that, or the scan's meters, so that another must be made.
        """
        began_at = time.perf_counter()
        switching = switching or self.part.equipment.normal_state
        readings = fitted_to_switching(scan or self._no_readings, self.part.equipment, switching)
        has_new_meters = self._distributor.admit(readings.readings)
        own_scan = self._distributor.scans(readings, None if plan.time == UNTIMED else plan.time)[0]
        if plan.fresh:
            party = self._new_party(plan, switching)
        else:
            party = None if has_new_meters else self._party_to_go_on_with(plan, switching, own_scan)
        if party is None:
            self._in_hand = None
            return None
        self._in_hand = _ScanInHand(plan, readings, party, began_at)
        return Work(party.begin(plan.id, own_scan), party.queue)

    def give_up(self, plan: Plan, scan: Measurements, cause: str) -> Work:
        """Start work that fails at once, so that a scan which cannot be estimated gets a result that says why."""

        async def fail() -> Report:
            return Report(failure=Failure.of(EstimationError(cause)))

        self._distributor.admit(scan.readings)
        party = party_in(plan, self._config, self._options, self.part)
        self._in_hand = _ScanInHand(plan, scan, party, time.perf_counter())
        return Work(Task(fail()), party.queue)

    def note_topology(self) -> SwitchingState | None:
        """Bring `ties` up to date with the plan last begun, and return the state that its areas agreed on.

        Returns None if they have not processed the topology in that plan.
        """
        in_hand = self._in_hand
        if in_hand is None or in_hand.party.method is None or not self._processes_topology(in_hand.plan):
            return None
        if in_hand.plan.fresh:
            self.ties = tied_parties(self._switched_part(in_hand))
        return self._switched_part(in_hand).configuration.switching

    def result(self, report: Report, source: Mapping[str, str]) -> Result:
        """Turn the report of the scan last begun into this area's result, and keep what the next scan needs.

        `source` names the scan's file, for the summary.
        """
        in_hand = self._in_hand
        assert in_hand is not None
        absent = in_hand.plan.absent
        if report.outcome is not None:
            assert in_hand.party.method is not None
            self.memory = in_hand.party.method.memory()
            if absent:
                report.outcome.warnings.insert(0, self._absence_warning(absent))

        part = self._switched_part(in_hand)
        if report.outcome is not None and report.outcome.model_errors:
            assert in_hand.party.method is not None
            part = Part(self.part.equipment, in_hand.party.method.solver.original_part.configuration)
        if part.configuration is not self._assembly.entire.configuration:
            self._assembly = Assembly(part, [part])
        run = self._describe_run(in_hand, source)
        # A bus is only lost through an absence if it could be estimated before.
        may_be_lost = ~self._unobservable if absent else None
        seconds = time.perf_counter() - in_hand.began_at
        placement = self._distributor.placement
        result = Result(self._assembly, in_hand.readings, placement, [report], run, seconds, may_be_lost)
        if result.has_tables and not absent:
            self._unobservable = result.tables.bus_status == "unobservable"
        return result

    def _processes_topology(self, plan: Plan) -> bool:
        return Capability.TOPOLOGY in roster_of(plan, self._config).capabilities

    def _new_party(self, plan: Plan, switching: SwitchingState) -> Party | None:
        if self._processes_topology(plan):
            party = party_in(plan, self._config, self._options, self.part)
            party.switch(switching)
        elif self.ties != self._normal_ties:
            # Such a team takes its islands from the plan's groups, and those were made from the ties of a switching.
            self.ties = self._normal_ties
            return None
        else:
            part = self._part_without_topology_processing(plan, switching)
            if part is None:
                return None
            party = party_in(plan, self._config, self._options, part)
        party.assign(self._distributor.meters[0], self.memory)
        return party

    def _party_to_go_on_with(self, plan: Plan, switching: SwitchingState, scan: Scan) -> Party | None:
        """Return the last plan's party, unless a switching or a change of supply makes all start anew."""
        if self._in_hand is None or self._in_hand.party.method is None:
            return None
        party = self._in_hand.party
        assert party.part is not None
        if not self._processes_topology(plan):
            part = self._part_without_topology_processing(plan, switching)
            if part is None:
                return None
            switching = part.configuration.switching
        elif party.has_new_supply(scan):
            return None
        return None if switching.changes_from(party.part.configuration.switching) else party

    def _part_without_topology_processing(self, plan: Plan, switching: SwitchingState) -> Part | None:
        """Return our part for a team with an area of the first release, or None if that would have to know more."""
        part = switched_inside(self.part, self.part.equipment.without_others_switching(switching))
        # A coordinator keeps its seat when its readings are left out. Without them, its links' power is free.
        return self.part if part is None and self._config.name in plan.absent else part

    def _switched_part(self, in_hand: _ScanInHand) -> Part:
        """Return our part as it is switched in this scan, without the private keys that stand for absent areas."""
        assert in_hand.party.part is not None
        configuration = in_hand.party.part.configuration
        if not self._processes_topology(in_hand.plan):
            configuration = replace(self.part.configuration, switching=configuration.switching)
        return Part(self.part.equipment, configuration)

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
        extras |= in_hand.party.options.in_summary
        warnings = [*self._config.warnings, *self._warnings_for_operator(in_hand.plan)]
        return Run(in_hand.party.options.method, self._options.coupling, areas, extras, warnings)

    def _warnings_for_operator(self, plan: Plan) -> list[str]:
        """Say why others or some steps are left out of a plan, where it will stay so until an operator acts."""
        reasons = []
        if self._refusal is not None and self._refusal.plan_id == plan.id:
            reasons.append(self._refusal.cause)
        outdated = members_without(Capability.DIAGNOSIS, plan, self._config)
        if outdated and self._options.model_errors != "ignore":
            reasons.append(
                f"no one looks for model errors until the release of Tieline in {listing(outdated)} is upgraded"
            )
        linked = [peer.name for peer in self._config.peers]
        unlinked = [name for name in self.ties if name in plan.absent and name not in linked]
        if unlinked and self._options.uses_every_tie and self.ties != self._normal_ties:
            cause = (
                f"a switching has joined {self._config.name} to {listing(unlinked)}, but its config has no such link; "
                "run `tieline split --update`, which links the areas across open ties too"
            )
            log.error("link missing", extra={"scan": scan_name(plan.time), "cause": cause})
            reasons.append(cause)
        return reasons


def _distributor_for(part: Part) -> ScanDistributor:
    """Make a distributor that takes the part for a whole grid of one area, since the readings are of that grid."""
    own_rows = {table: np.arange(len(rows)) for table, rows in part.rows.items()}
    one_area = Division((part.name,), np.zeros(len(part.grid.buses), dtype=np.int64))
    return ScanDistributor(part.grid, one_area, [part.with_equipment(rows=own_rows)])
