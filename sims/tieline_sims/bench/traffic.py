"""What crosses the wire, counted at the sockets of real processes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from tieline.launcher.session import Session, real_team
from tieline_core.errors import TielineError
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.methods.table import COUPLINGS
from tieline_core.results.result import Result
from tieline_sims.bench.cases import load_case, machine, moving_scans
from tieline_sims.bench.relay import Relay
from tieline_sims.figures import Curve, Figure, Findings, Plot
from tieline_sims.studies.tracking import SYSTEMS

DELAYS_MS = (0, 10, 50)
_BYTES_PER_READING = 8
_LONGEST_WAIT = 4.0
_SETTLING = 6
_HEADLINE = ("case9241pegase", "wls", "coordinator", 8)


@dataclass(frozen=True)
class Setup:
    case: str
    method: str
    coupling: str
    areas: int
    sweeps: int = 0
    """Of track's Algorithm 1, or a baseline's iterations. With them, the areas are those of the tracking study."""


def setups(quick: bool, case: str | None, counts: list[int] | None) -> list[Setup]:
    """Every method and coupling on a small grid, and the exact ones on a large one."""
    counts = counts or ([2] if quick else [2, 4, 8, 16, 32])
    pairs = [(method, coupling) for method, couplings in COUPLINGS.items() for coupling in couplings]
    small = dict.fromkeys(COUPLINGS, "case118") | dict.fromkeys(("socp", "linear-wlav"), "case33bw")  # feeder methods
    chosen = [Setup(case or ("case14" if quick else small[pair[0]]), *pair, n) for pair in pairs for n in counts]
    exact = [coupling for coupling in COUPLINGS["wls"] if coupling != "admm"]
    large = [Setup(_HEADLINE[0], "wls", coupling, count) for coupling in exact for count in counts]
    compared = [
        Setup(name, method, coupling, int(max(system.areas)), system.diameter)
        for name, system in list(SYSTEMS.items())[: 1 if quick else None]
        for method, coupling in (("track", "tree"), ("diffusive", "admm"), ("consensus", "admm"))
        if (name, method) != ("case118", "diffusive")  # its messages would be 8 MB each
    ]
    return chosen if case else chosen + compared + large * (not quick)


@cache
def _inputs(case: str) -> tuple[Grid, list[Measurements]]:
    grid = load_case(case)
    return grid, moving_scans(grid, _SETTLING + len(DELAYS_MS))


def _measure(setup: Setup) -> tuple[dict[str, Result], dict[str, float | None]]:
    grid, scans = _inputs(setup.case)
    options, relay = Options(setup.method, setup.coupling, uncertainty=False, sweeps=setup.sweeps), Relay()
    areas = SYSTEMS[setup.case].division if setup.sweeps else setup.areas
    try:
        with Session(grid, areas, options, partial(real_team, reroute=relay.reroute)) as session:
            results = {"first": session.estimate(scans[0]), "next": session.estimate(scans[1])}
            for scan in scans[2:_SETTLING] if setup.method == "track" else ():  # until it has learned its noise
                results["next"] = session.estimate(scan)
            times: dict[str, float | None] = {}
            for delay, scan in zip(DELAYS_MS, scans[_SETTLING:], strict=True):
                relay.delay = delay / 1000
                bearable = 2 * relay.delay * results["next"].traffic["rounds"] + results["next"].seconds < _LONGEST_WAIT
                times[f"ms_at_{delay}_ms"] = session.estimate(scan).seconds * 1000 if bearable else None
    finally:
        relay.close()
    return results, times


def traffic(chosen: list[Setup], progress: Callable[[list[Setup]], Any] = iter) -> Findings:
    notes = [
        f"On {machine()}. Raw bytes are {_BYTES_PER_READING} for each reading's value. Delays are one way, on every "
        f"link; a time is left out where it would exceed {_LONGEST_WAIT:.0f} s, as are more areas once a scan does."
    ]
    tables: dict[str, list[dict[str, Any]]] = {"traffic": [], "stages": [], "links": []}
    findings = Findings("Traffic", notes, tables=tables)
    slow: set[tuple[str, str, str]] = set()
    for setup in progress(chosen):
        kind = (setup.case, setup.method, setup.coupling)
        if kind in slow and not setup.sweeps:
            tables["traffic"].append(vars(setup) | {"scan": "first", "status": "left out: slow with fewer areas"})
            continue
        try:
            results, times = _measure(setup)
        except TielineError as error:
            tables["traffic"].append(vars(setup) | {"scan": "first", "status": f"refused: {error}"[:120]})
            continue
        slow |= {kind} if results["next"].seconds > _LONGEST_WAIT else set()
        for scan, result in results.items():
            counted, named = result.traffic, vars(setup) | {"scan": scan}
            raw = _BYTES_PER_READING * len(result.scan)
            busiest = max(area["busy_seconds"] for area in result.summary["areas"])
            row = named | {name: counted[name] for name in ("rounds", "messages", "bytes")}
            row |= {"raw_bytes": raw, "share_of_raw": counted["bytes"] / raw, "busiest_area_ms": busiest * 1000}
            tables["traffic"].append(row | (times if scan == "next" else {}) | {"status": result.status})
            for table in ("stages", "links"):
                tables[table] += [named | entry for entry in counted[table]]
            if setup == Setup(*_HEADLINE) and scan == "next":
                findings.figures += [
                    Figure("next scan, case9241pegase in 8 areas: rounds", 5, row["rounds"]),
                    Figure("next scan, case9241pegase in 8 areas: share of the raw bytes", 0.15, row["share_of_raw"]),
                ]
    findings.plots = _plots([row for row in tables["traffic"] if "bytes" in row and not row["sweeps"]])
    return findings


def _plots(rows: list[dict[str, Any]]) -> list[Plot]:
    plots = []
    for case, scan in dict.fromkeys((row["case"], row["scan"]) for row in rows):
        groups: dict[str, list[dict[str, Any]]] = {}
        for row in rows:
            if (row["case"], row["scan"]) == (case, scan):
                groups.setdefault(f"{row['method']}, {row['coupling']}", []).append(row)
        for measure in ("bytes", "rounds"):
            drawn = [(name, group, measure) for name, group in groups.items()]
            drawn += [("raw readings", drawn[0][1], "raw_bytes")] * (measure == "bytes")
            curves = [Curve(name, [r["areas"] for r in group], [r[key] for r in group]) for name, group, key in drawn]
            plots.append(Plot(f"{case}, {scan} scan: {measure}", "areas", measure, curves, log_y=True))
    return plots
