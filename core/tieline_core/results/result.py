"""What a user gets back for one scan, and for a series."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, wrap_angle
from tieline_core.errors import EstimationError, UnobservableError, listing
from tieline_core.estimation.outcome import BAD, CRITICAL
from tieline_core.grid.tables import DC
from tieline_core.measurements.meters import CODES
from tieline_core.measurements.readings import Measurements
from tieline_core.results import gaps
from tieline_core.results.assembly import Assembly
from tieline_core.results.tables import Table, Tables
from tieline_core.running.distribution import Placement
from tieline_core.running.party import Report

FORMAT_VERSION = 1
_CONFIDENCE = 0.99


@dataclass(frozen=True)
class Run:
    method: str
    coupling: str
    areas: list[dict[str, Any]]
    extras: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class _TableViews:
    """Each table is a DataFrame with the columns of its file, built when asked for."""

    def columns(self, table: str) -> Table:
        return {}

    def _frame(self, table: str) -> Any:
        import pandas

        return pandas.DataFrame(self.columns(table))

    buses = cached_property(lambda self: self._frame("buses"))
    branches = cached_property(lambda self: self._frame("branches"))
    measurements = cached_property(lambda self: self._frame("measurements"))
    dc_buses = cached_property(lambda self: self._frame("dc_buses"))
    dc_lines = cached_property(lambda self: self._frame("dc_lines"))
    converters = cached_property(lambda self: self._frame("converters"))


class Result(_TableViews):
    def __init__(
        self, assembly: Assembly, scan: Measurements, placement: Placement, reports: list[Report], run: Run,
        seconds: float, lost: Bools | None = None,
    ) -> None:  # fmt: skip
        self.scan, self.seconds = scan, seconds
        self._assembly, self._placement, self._reports, self._run, self._lost = (
            assembly,
            placement,
            reports,
            run,
            lost,
        )
        self._outcomes = [report.outcome for report in reports if report.outcome]
        self.error: EstimationError | None = None
        """Why the status is `failed`."""
        self.status = "partial" if lost is not None else "ok"
        if not self._outcomes:
            self.error = assembly.error([r.failure for r in reports if r.failure], scan, placement)
        elif any(len(outcome.frames) for outcome in self._outcomes):
            statuses = self.tables.bus_status[self.tables.own]
            if np.isin(statuses, ("unobservable", "lost")).any():
                self.status = "partial"
                if "ok" not in statuses and lost is None:
                    self.error = UnobservableError(f"the readings fix no voltage. Still {gaps.advice(self.tables)}")
        if any("doubtful" in o.extras or np.any(o.extras.get("bridged", ())) for o in self._outcomes):
            self.status = (
                "partial" if self._bridged().size or self.tables.outcome.extras.get("doubtful") else self.status
            )
        if self.error:
            self.status, self.error.result = "failed", self

    def _bridged(self) -> Ints:
        """The buses that only a forecast fixes."""
        bridged = self.tables.outcome.extras.get("bridged", np.zeros(len(self.tables.own), dtype=bool))
        return np.flatnonzero(bridged[: len(self.tables.own)] & self.tables.own)

    def __repr__(self) -> str:
        return f"<Result for {self.scan.grid.name}: {self.status}>"

    @cached_property
    def vm(self) -> Floats:
        """In per unit, in the grid's order of AC buses. NaN where a bus is not `ok`."""
        return self._voltages(1)

    @cached_property
    def va(self) -> Floats:
        """In degrees."""
        return np.degrees(wrap_angle(self._voltages(0)))

    def _voltages(self, half: int) -> Floats:
        grid = self._assembly.entire.grid
        found = self._assembly.voltages(self._outcomes, half) if self._outcomes else np.full(len(grid.buses), np.nan)
        return found[grid.buses.phase != DC] if grid.has_dc else found

    @property
    def time(self) -> str | None:
        return next(iter(self.scan.time_labels.values()), None)

    @property
    def has_tables(self) -> bool:
        return bool(self._outcomes)

    @cached_property
    def tables(self) -> Tables:
        merged = self._assembly.merged(self._outcomes, self._placement)
        for expected in self.scan.learned:
            merged.verdicts[expected.rejected] = BAD
        return Tables(self._assembly.network, self.scan, merged, self._lost)

    def table_names(self) -> list[str]:
        return self.tables.names() if self._outcomes else []

    def columns(self, table: str) -> Table:
        columns = getattr(self.tables, table)() if self._outcomes else {}
        if self.time is None or not columns:
            return columns
        return columns | {"time": np.full(len(columns["status"]), self.time)}

    @property
    def traffic(self) -> dict[str, Any]:
        rows = [row for report in self._reports for row in report.traffic]
        rounds = self._reports[0].rounds if rows else {}
        links, stages = _totals(rows, ("from", "to"), slice(0, 2)), _totals(rows, ("stage",), slice(2, 3))
        return {
            "rounds": sum(rounds.values()),
            "messages": sum(row[3] for row in rows),
            "bytes": sum(row[4] for row in rows),
            "links": links,
            "stages": [stage | {"rounds": rounds.get(stage["stage"], 0)} for stage in stages],
        }

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        busy = {part.name: r.busy_seconds for part, r in zip(self._assembly.parts, self._reports, strict=True)}
        areas = [
            area | ({"busy_seconds": busy[area["name"]]} if area["name"] in busy else {}) for area in self._run.areas
        ]
        summary = failed_summary(str(self.error or ""), self._run.method, self._run.coupling)
        summary |= {"status": self.status, "grid": self.scan.grid.name, "seconds": self.seconds, "areas": areas}
        summary |= {"traffic": self.traffic} | self._run.extras | ({"time": self.time} if self.time else {})
        return summary | self._findings() if self._outcomes else summary

    @property
    def standing_warnings(self) -> list[str]:
        """Those that hold for every scan of the run."""
        return [*self.scan.warnings, *self._run.warnings]

    def _findings(self) -> dict[str, Any]:
        from scipy.special import chdtri

        tables, outcome, ids = self.tables, self.tables.outcome, self.scan.readings.id
        freedom, warnings = outcome.degrees_of_freedom, [*self.standing_warnings, *outcome.warnings]
        tested = freedom > 0 and outcome.extras.get("is_chi_square", True)
        limit = float(chdtri(freedom, 1 - _CONFIDENCE)) if tested else None
        passed = None if limit is None else bool(outcome.objective <= limit)
        if passed is False:
            warnings.append(
                f"the readings fit worse than their sigmas allow: the objective is {outcome.objective:.6g}, and "
                f"chance exceeds {limit:.6g} in 1 scan of 100"
            )
        readings = self.scan.readings
        voltmeters = np.flatnonzero((readings.type == CODES["vm"]) & (self.scan.values * readings.scale > 0.3))
        if len(live := voltmeters[~tables.network.part.nodes.alive[readings.element[voltmeters]]]):
            warnings.append(
                f"a bus that the grid leaves without supply reads a voltage: {listing(self.scan.describe(live))}"
            )
        unseen = np.flatnonzero((tables.bus_status == "unobservable") & tables.own)
        messages = [gaps.advice(tables)] if len(unseen) else []
        particular = dict(outcome.extras["summary"])
        if "forecast" in outcome.extras:
            particular["bridged_buses"] = bridged = gaps.bus_labels(tables, self._bridged())
            if bridged:
                messages.append(f"unobservable from this scan, and bridged by the forecast: bus {listing(bridged)}.")
        messages += [outcome.extras["doubtful"]] if "doubtful" in outcome.extras else []
        verdicts = [expected.judged(tables.injected(expected.meters)) for expected in self.scan.learned]
        warnings += [warning for _, notes in verdicts for warning in notes]
        if verdicts:
            particular |= {"injections": [f for f, _ in verdicts], "retrain": any(f["retrain"] for f, _ in verdicts)}
        return {
            "message": str(self.error or " ".join(messages)),
            "iterations": len(outcome.steps),
            "objective": outcome.objective,
            "degrees_of_freedom": freedom,
            "chi_square": {"confidence": _CONFIDENCE, "limit": limit, "passed": passed},
            "rejected": ids[outcome.verdicts == BAD].tolist(),
            "critical": ids[outcome.verdicts == CRITICAL].tolist(),
            "unobservable_buses": gaps.bus_labels(tables, unseen),
            "observable_islands": gaps.observable_islands(tables),
            "proposed_meters": gaps.proposed_meters(tables),
            "steps": [float(step) for step in outcome.steps if np.isfinite(step)],
            "warnings": warnings,
        } | particular


class Series(_TableViews):
    """The results of a file with many scans, earliest first. Its tables hold them all, with a `time` column."""

    def __init__(self, results: list[Result]) -> None:
        self.results = results
        statuses = {result.status for result in results}
        self.status = statuses.pop() if len(statuses) == 1 else "partial"

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    @cached_property
    def vm(self) -> Floats:
        """A row for each scan."""
        return np.array([result.vm for result in self])

    @cached_property
    def va(self) -> Floats:
        return np.array([result.va for result in self])

    def table_names(self) -> list[str]:
        return next((result.table_names() for result in self if result.has_tables), [])

    def columns(self, table: str) -> Table:
        pieces = [result.columns(table) for result in self if result.has_tables]
        names = dict.fromkeys(name for piece in pieces for name in piece)
        return {name: np.concatenate([p.get(name, np.full(len(p["status"]), "")) for p in pieces]) for name in names}

    @cached_property
    def summary(self) -> dict[str, Any]:
        every = [result.summary for result in self]
        shared = ("format_version", "method", "coupling", "grid", "areas")
        summary = {name: every[-1][name] for name in shared} | {"status": self.status}
        for name in ("iterations", "objective", "degrees_of_freedom", "seconds"):
            summary[name] = sum(one[name] or 0 for one in every)
        traffic: dict[str, Any] = {
            name: sum(one["traffic"][name] for one in every) for name in ("rounds", "messages", "bytes")
        }
        links = [[*link.values()] for one in every for link in one["traffic"]["links"]]
        counts = Counter(result.status for result in self)
        return summary | {
            "message": ", ".join(f"{count} {status}" for status, count in counts.items()) + f" of {len(self)} scans",
            "traffic": traffic | {"links": _totals(links, ("from", "to"), slice(0, 2))},
            "warnings": self[0].standing_warnings,
            "scans": [
                {name: value for name, value in one.items() if name not in shared}
                | {"traffic": {name: one["traffic"][name] for name in traffic}}
                for one in every
            ],
        }


def failed_summary(message: str, method: str | None = None, coupling: str | None = None) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION, "status": "failed", "message": message, "method": method,
        "coupling": coupling, "iterations": 0, "objective": None, "degrees_of_freedom": None, "seconds": 0.0,
        "areas": [], "traffic": {"rounds": 0, "messages": 0, "bytes": 0},
    }  # fmt: skip


def _totals(rows: list[list[Any]], names: tuple[str, ...], key: slice) -> list[dict[str, Any]]:
    """Rows end in messages and bytes."""
    totals: dict[tuple[str, ...], list[int]] = {}
    for row in rows:
        total = totals.setdefault(tuple(row[key]), [0, 0])
        total[0] += row[-2]
        total[1] += row[-1]
    return [dict(zip((*names, "messages", "bytes"), (*key, *total), strict=True)) for key, total in totals.items()]
