"""What crosses the wire, counted at the sockets of real processes.

Each setup estimates a first scan and a next one, whose traffic is counted. It then estimates one more scan at each
link delay, which a relay adds, and those are timed.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import cache, partial

from tieline.launcher.session import Session, real_team
from tieline.report.plots import Curve, Plot
from tieline_core.errors import TielineError
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.methods.table import METHODS
from tieline_core.results.result import Result
from tieline_sims.bench import BenchmarkSettings, Progress
from tieline_sims.bench.cases import BYTES_PER_READING, load_case, machine, moving_scans
from tieline_sims.bench.default_traffic import default_traffic
from tieline_sims.bench.relay import Relay
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.studies.tracking_grids import SYSTEMS

DELAYS_MS = (0, 10, 50)
"""One way, on every link."""

_LONGEST_SCAN_SECONDS = 4.0
"""A scan that would take longer is left out, to keep the whole benchmark bearable."""

_SETTLING_SCANS = 6
"""A method that follows a series gets so many scans to learn its noise. The last of them counts as its next scan."""

_LONGEST_STATUS = 120
"""The text of a refusal is cut to this many characters, to fit in a table."""

_TRACKING_COMPARISONS = {
    "case39": {"track": "tree", "diffusive": "admm", "consensus": "admm"},
    "case118": {"track": "tree", "consensus": "admm"},
}
"""Tracking and its paper's baselines, each with its coupling. On case118, diffusive's messages would be 8 MB each."""


@dataclass(frozen=True)
class Setup:
    """One run of the benchmark. Its fields are the first columns of each table."""

    case: str
    method: str
    coupling: str
    areas: int
    sweeps: int = 0
    """Of track's Algorithm 1, or a baseline's iterations. With them, the areas are those of the tracking study."""


_HEADLINE = Setup("case9241pegase", "wls", "coordinator", 8)
"""The setup whose next scan has targets to meet."""


@dataclass(frozen=True)
class _Measured:
    first: Result
    next: Result
    milliseconds: dict[str, float | None]
    """The time of a next scan at each delay, by its column. It is None where the scan was left out."""


def setups(quick: bool, case: str | None, counts: list[int] | None) -> list[Setup]:
    """Return every method and coupling at each count of areas, on `case` or else on a small grid.

    Without `case`, tracking is also compared with its baselines, and a full run adds a large grid.
    """
    if not counts:
        counts = [2] if quick else [2, 4, 8, 16, 32]
    chosen = []
    for method, entry in METHODS.items():
        if entry.is_baseline:
            continue
        own_case = case or _small_case(quick, entry.is_for_feeders)
        for coupling in entry.couplings:
            chosen += [Setup(own_case, method, coupling, count) for count in counts]
    if case:
        return chosen

    chosen += _tracking_setups("case39")
    if not quick:
        chosen += _tracking_setups("case118")
        for exact_coupling in ("coordinator", "tree"):
            chosen += [Setup(_HEADLINE.case, _HEADLINE.method, exact_coupling, count) for count in counts]
    return chosen


def _small_case(quick: bool, is_for_feeders: bool) -> str:
    if quick:
        return "case14"
    return "case33bw" if is_for_feeders else "case118"


def _tracking_setups(case: str) -> list[Setup]:
    system = SYSTEMS[case]
    area_count = len(system.division.names)
    couplings = _TRACKING_COMPARISONS[case]
    return [Setup(case, method, coupling, area_count, system.diameter) for method, coupling in couplings.items()]


@cache
def _grid_and_scans(case: str) -> tuple[Grid, list[Measurements]]:
    grid = load_case(case)
    return grid, moving_scans(grid, _SETTLING_SCANS + len(DELAYS_MS))


def _measure(setup: Setup) -> _Measured:
    grid, scans = _grid_and_scans(setup.case)
    options = Options(setup.method, setup.coupling, uncertainty=False, sweeps=setup.sweeps)
    areas = SYSTEMS[setup.case].division if setup.sweeps else setup.areas
    relay = Relay()
    try:
        with Session(grid, areas, options, partial(real_team, reroute=relay.reroute)) as session:
            first = session.estimate(scans[0])
            following = session.estimate(scans[1])
            if METHODS[setup.method].needs_times:
                for scan in scans[2:_SETTLING_SCANS]:
                    following = session.estimate(scan)

            milliseconds: dict[str, float | None] = {}
            for delay, scan in zip(DELAYS_MS, scans[_SETTLING_SCANS:], strict=True):
                relay.delay = delay / 1000
                expected_seconds = 2 * relay.delay * following.traffic["rounds"] + following.seconds
                column = f"ms_at_{delay}_ms"
                milliseconds[column] = None
                if expected_seconds < _LONGEST_SCAN_SECONDS:
                    milliseconds[column] = session.estimate(scan).seconds * 1000
    finally:
        relay.close()
    return _Measured(first, following, milliseconds)


def traffic(settings: BenchmarkSettings) -> Findings:
    """Measure the default method over whole series, and then every method and coupling without error bars."""
    findings = default_traffic(settings.quick, settings.grid, settings.area_counts)
    if not settings.defaults_only:
        findings.include(traffic_of(setups(settings.quick, settings.grid, settings.area_counts), settings.progress))
    return findings


def traffic_of(chosen: list[Setup], progress: Progress = iter) -> Findings:
    """Measure these setups in turn, and return their traffic in all, by stage and by link."""
    notes = [
        f"On {machine()}. Raw bytes are {BYTES_PER_READING} for each reading's value. Delays are one way, on every "
        f"link; a time is left out where it would exceed {_LONGEST_SCAN_SECONDS:.0f} s, as are more areas once a scan "
        "does."
    ]
    findings = Findings("Traffic", notes, tables={"traffic": [], "stages": [], "links": []})
    too_slow = set()
    for setup in progress(chosen):
        at_any_count = (setup.case, setup.method, setup.coupling)
        if at_any_count in too_slow and not setup.sweeps:
            _add_unmeasured(findings, setup, "left out: slow with fewer areas")
            continue
        try:
            measured = _measure(setup)
        except TielineError as error:
            _add_unmeasured(findings, setup, f"refused: {error}"[:_LONGEST_STATUS])
            continue
        if measured.next.seconds > _LONGEST_SCAN_SECONDS:
            too_slow.add(at_any_count)
        _add_scan(findings, setup, "first", measured.first, milliseconds={})
        row = _add_scan(findings, setup, "next", measured.next, measured.milliseconds)
        if setup == _HEADLINE:
            findings.figures += [
                Figure("next scan, case9241pegase in 8 areas, wls: rounds", 5, row["rounds"]),
                Figure("next scan, case9241pegase in 8 areas, wls: share of the raw bytes", 0.15, row["share_of_raw"]),
            ]
    findings.plots = _plots([row for row in findings.tables["traffic"] if "bytes" in row and not row["sweeps"]])
    return findings


def _add_unmeasured(findings: Findings, setup: Setup, reason: str) -> None:
    findings.tables["traffic"].append(asdict(setup) | {"scan": "first", "status": reason})


def _add_scan(
    findings: Findings, setup: Setup, scan: str, result: Result, milliseconds: dict[str, float | None]
) -> Row:
    """Add one scan's rows to the three tables, and return the one with its totals."""
    counted = result.traffic
    labels = asdict(setup) | {"scan": scan}
    raw_bytes = BYTES_PER_READING * len(result.scan)
    busiest_seconds = max(area["busy_seconds"] for area in result.summary["areas"])
    row = {
        **labels,
        "rounds": counted["rounds"],
        "messages": counted["messages"],
        "bytes": counted["bytes"],
        "raw_bytes": raw_bytes,
        "share_of_raw": counted["bytes"] / raw_bytes,
        "busiest_area_ms": busiest_seconds * 1000,
        **milliseconds,
        "status": result.status,
    }
    findings.tables["traffic"].append(row)
    findings.tables["stages"] += [labels | stage for stage in counted["stages"]]
    findings.tables["links"] += [labels | link for link in counted["links"]]
    return row


def _plots(rows: list[Row]) -> list[Plot]:
    """Plot the bytes and the rounds against the count of areas, for each grid's first and next scans."""
    grouped: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        by_method = grouped.setdefault(f"{row['case']}, {row['scan']} scan", {})
        by_method.setdefault(f"{row['method']}, {row['coupling']}", []).append(row)

    plots = []
    for title, by_method in grouped.items():
        byte_curves = [_curve(name, own_rows, "bytes") for name, own_rows in by_method.items()]
        round_curves = [_curve(name, own_rows, "rounds") for name, own_rows in by_method.items()]
        rows_of_first_method = next(iter(by_method.values()))
        byte_curves.append(_curve("raw readings", rows_of_first_method, "raw_bytes"))
        plots.append(Plot(f"{title}: bytes", "areas", "bytes", byte_curves, log_y=True))
        plots.append(Plot(f"{title}: rounds", "areas", "rounds", round_curves, log_y=True))
    return plots


def _curve(name: str, rows: list[Row], column: str) -> Curve:
    return Curve(name, [row["areas"] for row in rows], [row[column] for row in rows])
