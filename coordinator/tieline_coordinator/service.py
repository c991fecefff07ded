"""The coordinator's service, which schedules the scans and joins the areas' boundary equivalents.

It runs in the same `Service` as an area, with another role. Where the grid has LCC links, the coordinator holds those
links and their meters. It then has an inbox and results, and takes the role of an area that owns no bus.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from tieline_agents.area_role import AreaRole, Render
from tieline_agents.config import Config
from tieline_agents.inbox import INBOX, make_subfolders
from tieline_agents.result_store import RESULTS
from tieline_agents.role import PendingScan, Role, StoredResult, Work
from tieline_agents.seating import party_in
from tieline_agents.service import Service
from tieline_coordinator.scheduler import Scheduler
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.running.party import Party, Report
from tieline_protocol.heartbeat import PartyStatus, Plan


def coordinator_service(folder: Path, config: Config, render: Render) -> Service:
    """Set up the coordinator whose folder this is. `render` makes the files of its results, if it has any."""
    role: Role
    if config.name in config.with_readings:
        role = AreaRole(folder, config, render)
    else:
        role = CoordinatorRole(config)
        # Every party's folder has the same subfolders, so that one script can watch or prune them all.
        make_subfolders(folder / INBOX)
        (folder / RESULTS).mkdir(exist_ok=True)
    return Service(folder, config, role, Scheduler(config).next_plan)


@dataclass(frozen=True)
class NoScans:
    """The source of scans of a party that has no meters."""

    pending: Mapping[float, PendingScan] = field(default_factory=dict)
    refusals: int = 0
    is_empty: bool = True
    has_unread_files: bool = False
    has_unsettled_files: bool = False

    def holds_scans(self) -> bool:
        """Return False, since no scan ever comes."""
        return False

    def look(self) -> None:
        """Do nothing, since no scan ever comes."""


class CoordinatorRole:
    """The role of a coordinator without a part of the grid. It answers the areas' requests and stores nothing."""

    has_readings = False
    owns_buses = False

    def __init__(self, config: Config) -> None:
        self.source = NoScans()
        self.ties: list[str] = []
        self._config = config
        self._options = Options.of(**config.options)
        self._party: Party | None = None

    def amend(self, plan: Plan) -> Plan:
        """Return the plan as it is, since areas of any release ask for the same things."""
        return plan

    def begin(self, plan: Plan) -> Work | None:
        """Start to answer the requests of the plan's areas. Returns None if the plan goes on from one we never ran."""
        if plan.fresh:
            self._party = party_in(plan, self._config, self._options, part=None)
        if self._party is None:
            return None
        return Work(self._party.begin(plan.id, Scan.empty()), self._party.queue)

    def is_through(self, plan: Plan, awaited: PartyStatus) -> bool:
        """Say whether the area that we wait for has finished the plan. No message ends a scan, so its status must."""
        return awaited.warm == plan.id

    def abandon(self, plan: Plan) -> None:
        """Do nothing, since the next plan starts anew."""

    def conclude(self, plan: Plan, report: Report) -> StoredResult | None:
        """Return None, since there is no result to store."""
        return None
