"""What crosses the wire, counted at the sockets of real processes.

There are three parts: the default method over whole series (`default_traffic`), each paper's scheme beside ours
(`paper_traffic`), and here every method and coupling at each count of areas. `counted_scans` measures one setup.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import cache, partial

from tieline.report.plots import Curve, Plot
from tieline_core.errors import TielineError
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.methods.table import METHODS
from tieline_sims.bench import BenchmarkSettings
from tieline_sims.bench.cases import BYTES_PER_READING, load_case, machine, moving_scans
from tieline_sims.bench.counted_scans import SCANS_NEEDED, add_scans, count_scans
from tieline_sims.bench.default_traffic import default_steps
from tieline_sims.bench.paper_traffic import paper_steps
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.studies.tracking_grids import SYSTEMS

_LONGEST_SCAN_SECONDS = 2.0
"""A scan that would take longer is left out, to keep the whole benchmark within a quarter of an hour."""

_AREA_COUNTS = [2, 4]
_AREA_COUNTS_OF_LARGE_GRID = [2, 8, 32]
"""Most of the time goes into starting processes, so only the large grid is run in many areas."""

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


def setups(quick: bool, case: str | None, counts: list[int] | None) -> list[Setup]:
    """Return every method and coupling at each count of areas, on `case` or else on a small grid.

    Without `case`, tracking is also compared with its baselines, and a full run adds a large grid.
    """
    on_large_grid = counts or _AREA_COUNTS_OF_LARGE_GRID
    counts = counts or ([2] if quick else _AREA_COUNTS)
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
            chosen += [Setup(_HEADLINE.case, _HEADLINE.method, exact_coupling, count) for count in on_large_grid]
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
    return grid, moving_scans(grid, SCANS_NEEDED)


def traffic(settings: BenchmarkSettings) -> Findings:
    """Measure the default method, the papers' schemes unless one grid is chosen, and every method and coupling."""
    steps = default_steps(settings.quick, settings.grid, settings.area_counts)
    if not settings.defaults_only:
        if settings.grid is None:
            steps += paper_steps(settings.quick)
        too_slow: set[tuple[str, str, str]] = set()
        chosen = setups(settings.quick, settings.grid, settings.area_counts)
        steps += [partial(_add_setup, setup, too_slow) for setup in chosen]
    notes = [
        f"On {machine()}. Raw bytes are {BYTES_PER_READING} for each reading's value. Delays are one way, on every "
        f"link. In the table of all methods, a time is left out where it would exceed {_LONGEST_SCAN_SECONDS:.0f} s, "
        "as are more areas once a scan does."
    ]
    findings = Findings("Traffic", notes)
    for step in settings.progress(steps):
        step(findings)
    findings.plots = _plots([row for row in findings.tables.get("traffic", []) if "bytes" in row and not row["sweeps"]])
    return findings


def _add_setup(setup: Setup, too_slow: set[tuple[str, str, str]], findings: Findings) -> None:
    """Measure one setup without error bars. `too_slow` has the cases, methods and couplings that were so before."""
    table = findings.tables.setdefault("traffic", [])
    at_any_count = (setup.case, setup.method, setup.coupling)
    if at_any_count in too_slow and not setup.sweeps:
        table.append(asdict(setup) | {"scan": "first", "status": "left out: slow with fewer areas"})
        return
    grid, scans = _grid_and_scans(setup.case)
    options = Options(setup.method, setup.coupling, uncertainty=False, sweeps=setup.sweeps)
    areas = SYSTEMS[setup.case].division if setup.sweeps else setup.areas
    try:
        counted = count_scans(grid, areas, options, scans, _LONGEST_SCAN_SECONDS)
    except TielineError as error:
        table.append(asdict(setup) | {"scan": "first", "status": f"refused: {error}"[:_LONGEST_STATUS]})
        return
    if counted.next.seconds > _LONGEST_SCAN_SECONDS:
        too_slow.add(at_any_count)
    _, row = add_scans(findings, ("traffic", "stages", "links"), asdict(setup), counted)
    if setup == _HEADLINE:
        findings.figures += [
            Figure("next scan, case9241pegase in 8 areas, wls: rounds", 5, row["rounds"]),
            Figure("next scan, case9241pegase in 8 areas, wls: share of the raw bytes", 0.15, row["share_of_raw"]),
        ]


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
