"""What a user gets back for one scan.

Most callers want only the status and the voltages. So a result keeps the parties' reports as they came, and works out
the tables and the summary when they are first asked for.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tieline_core.arrays import Bools, Floats, wrap_angle
from tieline_core.errors import EstimationError, UnobservableError
from tieline_core.estimation.outcome import BAD
from tieline_core.estimation.signs import is_good_fit
from tieline_core.grid.tables import DC
from tieline_core.measurements.readings import Measurements
from tieline_core.results import gaps
from tieline_core.results.assembly import Assembly
from tieline_core.results.likely_causes import reversed_injections
from tieline_core.results.summary import Summary, failed_summary, findings
from tieline_core.results.tables import Table, Tables
from tieline_core.results.traffic import scan_traffic
from tieline_core.results.views import TableViews
from tieline_core.running.distribution import Placement
from tieline_core.running.party import Report

_ANGLE = 0
_MAGNITUDE = 1
"""The halves of a node's pair."""
_FEWEST_BLAMED = 3
_SHARE_BLAMED = 0.02
"""So many rejections, and that share of the readings, are more than single faulty meters usually cause."""


@dataclass(frozen=True)
class Run:
    """What the summary of every scan says about the run that it belongs to."""

    method: str
    coupling: str
    areas: list[dict[str, Any]]
    """The summary's entry for each area."""
    extras: dict[str, Any] = field(default_factory=dict)
    """Further keys for the summary."""
    warnings: list[str] = field(default_factory=list)


class Result(TableViews):
    """The estimate of one scan. `tieline.estimate` and `Estimator.estimate` make one.

    Look at `status` first. `vm` and `va` are the voltages as arrays, and the quickest to get. `buses`, `branches`,
    `measurements`, `dc_buses`, `dc_lines` and `converters` are the result files as DataFrames, and `summary` is
    summary.json as a dict.
    """

    def __init__(
        self,
        assembly: Assembly,
        scan: Measurements,
        placement: Placement,
        reports: list[Report],
        run: Run,
        seconds: float,
        lost: Bools | None = None,
    ) -> None:
        """`reports` has one for each part of the assembly. `lost` is given where an area did not answer."""
        self.scan = scan
        """The readings that were estimated from, with any pseudo-measurements that were added."""
        self.seconds = seconds
        """How long the estimate took."""
        self._assembly = assembly
        self._placement = placement
        self._reports = reports
        self._run = run
        self._lost = lost
        self._outcomes = [report.outcome for report in reports if report.outcome]

        has_gaps = self._has_gaps()
        self.error: EstimationError | None = self._failure(has_gaps)
        """Why the status is `failed`, and otherwise None."""
        self.status: str = "ok"
        """`ok`; `partial` where some buses have no estimate from this scan, or it is in doubt; or `failed`."""
        if self.error:
            self.status = "failed"
            self.error.result = self
        elif lost is not None or has_gaps or self._is_in_doubt():
            self.status = "partial"

    def __repr__(self) -> str:
        return f"<Result for {self.scan.grid.name}: {self.status}>"

    @cached_property
    def vm(self) -> Floats:
        """The voltage magnitudes in per unit, in the grid's order of AC buses. NaN where a bus has no estimate."""
        return self._voltages(_MAGNITUDE)

    @cached_property
    def va(self) -> Floats:
        """The voltage angles in degrees, between -180 and 180, in the same order as `vm`."""
        return np.degrees(wrap_angle(self._voltages(_ANGLE)))

    @property
    def time(self) -> str | None:
        """The scan's time as it was written, or None if it has none."""
        return None if self.scan.time is None else self.scan.time_labels[self.scan.time]

    @property
    def has_tables(self) -> bool:
        """Whether there are tables. A scan that failed may have none."""
        return bool(self._outcomes)

    @cached_property
    def tables(self) -> Tables:
        """The state of the whole network, and what makes the tables from it. It exists only if `has_tables`."""
        merged = self._assembly.merged(self._outcomes, self._placement)
        for expected in self.scan.learned:
            merged.verdicts[expected.rejected] = BAD
        return Tables(self._assembly.network, self.scan, merged, self._lost)

    def table_names(self) -> list[str]:
        """The tables that this result has files for. Those for DC are among them only if the grid has DC."""
        return self.tables.names() if self._outcomes else []

    def columns(self, table: str) -> Table:
        """The named table as a dict of NumPy arrays, which needs no pandas. It is empty unless `has_tables`."""
        if not self._outcomes:
            return {}
        columns = self.tables.named(table)
        if self.time is None:
            return columns
        return columns | {"time": np.full(len(columns["status"]), self.time)}

    @property
    def traffic(self) -> dict[str, Any]:
        """The `rounds`, `messages` and `bytes` between the parties, and the lists `links` and `stages` of details."""
        return scan_traffic(self._reports)

    @property
    def standing_warnings(self) -> list[str]:
        """The warnings that hold for every scan of the run. `summary` has this scan's own as well."""
        return [*self.scan.warnings, *self._run.warnings]

    @cached_property
    def summary(self) -> Summary:
        """The content of summary.json."""
        summary = failed_summary(str(self.error or ""), self._run.method, self._run.coupling)
        summary["status"] = self.status
        summary["grid"] = self.scan.grid.name
        summary["seconds"] = self.seconds
        summary["areas"] = self._areas()
        summary["traffic"] = self.traffic
        if self.time:
            summary["time"] = self.time
        if self._outcomes:
            summary |= findings(self.tables, self.standing_warnings, self.error)
            summary["message"] = f"{self._doubt_about_signs} {summary['message']}".strip()
        elif self.standing_warnings:
            summary["warnings"] = self.standing_warnings
        return summary | self._run.extras

    def _failure(self, has_gaps: bool) -> EstimationError | None:
        """The error of a scan that the parties gave up on, or whose readings fix no bus."""
        if not self._outcomes:
            failures = [report.failure for report in self._reports if report.failure]
            return self._assembly.error(failures, self.scan, self._placement)
        if has_gaps and self._lost is None and "ok" not in self.tables.bus_status[self.tables.own]:
            return UnobservableError(f"the readings fix no voltage. Still {gaps.advice(self.tables)}")
        return None

    def _has_gaps(self) -> bool:
        """Whether a live bus has no estimate. Outcomes without frames observe all."""
        if not any(len(outcome.frames) for outcome in self._outcomes):
            return False
        entire = self._assembly.entire
        is_unknown = np.isnan(self._assembly.voltages(self._outcomes, _MAGNITUDE))
        return bool((is_unknown & entire.nodes.alive & entire.own).any())

    def _is_in_doubt(self) -> bool:
        """Whether the method doubts its estimate, or a bus is suspect or rests on a forecast alone."""
        if any(outcome.doubt for outcome in self._outcomes) or self._doubt_about_signs:
            return True
        if (
            any(outcome.suspect.any() for outcome in self._outcomes)
            and (self.tables.is_suspect & self.tables.own).any()
        ):
            return True
        return any(outcome.bridged.any() for outcome in self._outcomes) and len(gaps.bridged_buses(self.tables)) > 0

    @cached_property
    def _doubt_about_signs(self) -> str:
        """Without flows, reversed injections nearly fit too, and rejections and corrections take up the rest."""
        rejections = sum(np.count_nonzero(one.verdicts == BAD) for one in self._outcomes)
        areas_with_model_errors = len([one for one in self._outcomes if one.model_errors])
        is_much_blamed = rejections + areas_with_model_errors >= max(_FEWEST_BLAMED, _SHARE_BLAMED * len(self.scan))
        fits_badly = any(
            one.is_chi_square and not is_good_fit(one.objective, max(one.degrees_of_freedom, 1))
            for one in self._outcomes
        )
        return reversed_injections(self.scan) if is_much_blamed or fits_badly else ""

    def _voltages(self, half: int) -> Floats:
        grid = self._assembly.entire.grid
        found = self._assembly.voltages(self._outcomes, half) if self._outcomes else np.full(len(grid.buses), np.nan)
        return found[grid.buses.phase != DC] if grid.has_dc else found

    def _areas(self) -> list[dict[str, Any]]:
        """The run's entry for each area, with the time that it worked on this scan where its report is here."""
        reported = zip(self._assembly.parts, self._reports, strict=True)
        busy_seconds = {part.name: report.busy_seconds for part, report in reported}
        areas = [dict(area) for area in self._run.areas]
        for area in areas:
            if area["name"] in busy_seconds:
                area["busy_seconds"] = busy_seconds[area["name"]]
        return areas
