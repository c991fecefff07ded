"""The role of a party with readings: it takes scans from its inbox, estimates them, and stores the results."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path

from tieline_agents.area_estimator import AreaEstimator
from tieline_agents.config import Config, read_own_part
from tieline_agents.inbox import INBOX, Inbox
from tieline_agents.result_store import UNTIMED, ResultStore
from tieline_agents.role import StoredResult, Work
from tieline_agents.scan_file import ScanReader
from tieline_agents.switching_store import SwitchingStore
from tieline_core.errors import InputError
from tieline_core.formats.native.result_folder import rendered
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_core.running.party import Failure, Report
from tieline_protocol.heartbeat import PartyStatus, Plan
from tieline_protocol.logs import log

Render = Callable[[Result], dict[str, str]]
"""Gives the text of each of a result's files, by file name."""


class AreaRole:
    """An area, or a coordinator that holds LCC links, working in its own folder."""

    has_readings = True

    def __init__(self, folder: Path, config: Config, render: Render) -> None:
        part = read_own_part(folder, config)
        self._name = config.name
        self._options = Options.of(**config.options)
        self._render = render
        self._store = ResultStore(folder, config.setup)
        self._switching = SwitchingStore(folder, part.equipment)
        self._estimator = AreaEstimator(config, part, self._store.recall())
        self.source = Inbox(folder / INBOX, config, self._store, self._switching, ScanReader(config, part, folder).read)
        self.owns_buses = bool(part.own.any())

    @property
    def ties(self) -> list[str]:
        """The parties that the area shares unknowns with, as the grid was last switched."""
        return self._estimator.ties

    def amend(self, plan: Plan) -> Plan:
        """Return the plan or, if some of its members cannot follow our switching, one in which we estimate alone."""
        if self._name in plan.absent or plan.time not in self.source.pending:
            return plan
        try:
            return self._estimator.amend(plan, self._switching.state_at(plan.time))
        except InputError:
            return plan  # `begin` gives the scan up

    def begin(self, plan: Plan) -> Work | None:
        """Start to estimate the plan's scan. Returns None if we no longer hold it, or need another plan for it."""
        scan = None
        if self._name not in plan.absent:
            scan = self.source.scan(plan.time)
            if scan is None:
                return None
        try:
            switching = self._switching.state_at(plan.time)
        except InputError:
            if scan is None:
                return self._estimator.begin(plan, None)
            cause = "the scan is older than all the switching that this area remembers; use `tieline estimate` for it"
            return self._estimator.give_up(plan, scan, cause)
        return self._estimator.begin(plan, scan, switching)

    def is_through(self, plan: Plan, awaited: PartyStatus) -> bool:
        """Return False: a party that runs the method reaches the end of a scan by itself."""
        return False

    def abandon(self, plan: Plan) -> None:
        """Keep what the topology has shown, since it may be why the plan could not be run."""
        self._note_topology(plan)

    def conclude(self, plan: Plan, report: Report) -> StoredResult | None:
        """Write the scan's result, then the method's memory, and only then let go of the scan's file.

        In that order, a crash at any point loses no scan. Returns None if our readings were not in the plan.
        """
        self._note_topology(plan)
        if self._name in plan.absent:
            return None
        pending = self.source.pending[plan.time]
        if plan.time == UNTIMED and self._options.entry.needs_times:
            cause = (
                f"{self._options.method} needs each scan's time, so this one is estimated alone; add a `time` column"
            )
            log.warning("scan has no time", extra={"file": pending.path.name, "cause": cause})
        origin = {"file": pending.path.name, "digest": pending.digest}
        try:
            result = self._estimator.result(report, origin)
            files = self._render(result)
        except Exception as error:  # or the same scan would end the service at each restart
            result = self._estimator.result(Report(failure=Failure.unforeseen(error)), origin)
            files = rendered(result)
        self._store.put(result.scan, files)
        self._store.remember(self._estimator.memory)
        self._switching.note_result(plan.time)
        self.source.finish(plan.time)
        return StoredResult(result.status, result.seconds, latency_seconds=time.monotonic() - pending.arrived_at)

    def _note_topology(self, plan: Plan) -> None:
        agreed = self._estimator.note_topology()
        if agreed is not None:
            self._switching.note_agreed(plan.time, agreed)
