"""What a switching costs, beside power-grid-model's update, and what node-breaker substations add to that.

Each scan of the series opens another branch. The node-breaker version opens the switches of that branch's two bays.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_sims.bench import Progress, peers
from tieline_sims.bench.cases import load_case, machine
from tieline_sims.bench.substations import NodeBreakerGrid, status_readings, with_substations
from tieline_sims.bench.timing import BEST_CASE, DEFAULT, PGM, Timing, Workload, time_tools
from tieline_sims.events import Event
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.simulation import Simulation

_MOST_OVER_PEER = 2
"""A scan with a switching may take so many times as long as power-grid-model's."""
_MOST_OVER_PLAIN = 3
"""A node-breaker grid may take so many times the plain one's time and memory."""
_SAME_ANSWER = 1e-6
"""In per unit: the substations may change no voltage by more."""


def switching(quick: bool, case: str | None = None, progress: Progress = iter) -> Findings:
    """Time scans that each bring a switching, on a grid and on its node-breaker version."""
    plain = load_case(case or ("case118" if quick else "case9241pegase"))
    repeats = 3 if quick else 10
    scans = scans_with_outages(plain, repeats)
    detailed = with_substations(plain)
    detailed_scans = [_in_substations(scan, detailed) for scan in scans]
    per_bus = (len(detailed.grid.branches) - len(plain.branches)) / len(plain.buses)
    notes = [f"Medians on {machine()}. The node-breaker version has {per_bus:.1f} switches for each bus."]
    findings = Findings("Switching", notes, tables={"switching": []})
    for areas in progress([1] if quick else [1, 2]):
        workload = Workload(plain.name, first_scan=False, areas=areas, repeats=repeats)
        timings = time_tools([DEFAULT, BEST_CASE, PGM], workload, plain, scans)
        in_detail = time_tools([DEFAULT], workload, detailed.grid, detailed_scans)[DEFAULT]
        label = f"{plain.name}, {areas} {'area' if areas == 1 else 'areas'}"
        findings.figures += _figures(label, plain, timings, in_detail)
        findings.tables["switching"] += _rows(label, timings | {f"{DEFAULT}, node-breaker": in_detail})
    return findings


def scans_with_outages(grid: Grid, count: int) -> list[Measurements]:
    """Simulate a scan of the grid as it is, and then `count` more that each open a further branch."""
    events = tuple(Event.of({"kind": "breaker", "scan": number}, count + 1) for number in range(1, count + 1))
    return [scan for scan, _ in Simulation(scans=count + 1, events=events).run(grid)]


def _in_substations(scan: Measurements, detailed: NodeBreakerGrid) -> Measurements:
    """The same scan for the node-breaker grid, with each branch's status given for the switches of its bays."""
    is_status = scan.readings.is_switching
    bays = detailed.bay_switches[:, scan.readings.element[is_status]].ravel()
    statuses = status_readings(detailed.grid, bays, np.tile(scan.values[is_status], 2))
    assert scan.time is not None
    return replace(scan.take(~is_status), grid=detailed.grid).followed_by(statuses.at(scan.time))


def _figures(label: str, plain: Grid, timings: dict[str, Timing], in_detail: Timing) -> list[Figure]:
    ours = timings[DEFAULT]
    bus_count = len(plain.buses)
    distances = [
        np.abs(peers.phasors(plain, answer) - peers.phasors(plain, (vm[:bus_count], va[:bus_count]))).max()
        for answer, (vm, va) in zip(ours.answers, in_detail.answers, strict=False)
    ]
    memory = in_detail.peak_megabytes / ours.peak_megabytes
    return [
        Figure(f"{label}: a switching's time over {PGM}'s", _MOST_OVER_PEER, ours.seconds / timings[PGM].seconds),
        Figure(f"{label}: node-breaker time over plain", _MOST_OVER_PLAIN, in_detail.seconds / ours.seconds),
        Figure(f"{label}: node-breaker memory over plain", _MOST_OVER_PLAIN, memory),
        Figure(f"{label}: node-breaker distance from plain (pu)", _SAME_ANSWER, max(distances, default=np.nan)),
    ]


def _rows(label: str, timings: dict[str, Timing]) -> list[Row]:
    return [
        {"work": label, "tool": tool, "ms": timing.seconds * 1e3, "peak_mb": timing.peak_megabytes}
        | {"outcome": timing.failure or "ok"}
        for tool, timing in timings.items()
    ]
