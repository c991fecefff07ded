"""Whether a running estimator follows a long series of switchings.

Each switching is given once, as a reading. Every scan is then set against a fresh run, in one area, on a grid file
that has been edited to match.
"""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tieline.launcher.session import Session, TeamMaker, divide
from tieline_core.compiled import compile_from_now_on
from tieline_core.grid.tables import Grid, Taps
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_core.running.team import InProcessTeam
from tieline_sims.bench import Progress
from tieline_sims.bench.cases import load_case
from tieline_sims.edited_file import EditedFile
from tieline_sims.figures import Figure, Findings, Row
from tieline_sims.random_switchings import random_switchings
from tieline_sims.simulation import Simulation

COUPLINGS = ("coordinator", "tree", "admm")
GRIDS = ("case118", "case1354pegase", "acdc106", "three118")
AREAS = 4

_LARGEST_DISTANCE = 1e-6
"""From the fresh run, in per unit."""
_TAP_POSITIONS = np.arange(-8, 9)
_TAP_STEP = 0.00625
"""The changers that are fitted to a grid without any. Each step also changes the impedance by this share."""


class SwitchedScan(NamedTuple):
    """One scan of a series with a switching at each."""

    kind: str
    """What sort of switching it begins with."""
    scan: Measurements
    """With only those switching readings that say something new."""
    truth: Result
    edited: Grid
    """As read from the edited file."""

    @property
    def for_edited_grid(self) -> Measurements:
        """The scan without its switching readings, as read for the edited file."""
        return replace(self.scan.take(~self.scan.readings.is_switching), grid=self.edited)


@dataclass
class Agreement:
    """How one running estimator's scans compare with the fresh runs."""

    distance: float = 0.0
    """The largest between two voltages, in per unit."""
    differing_scans: list[int] = field(default_factory=list)
    """Those where the run, a bus, a branch, a converter or a reading has another status."""


def switched_series(grid: Grid, count: int, seed: int = 0, areas: int = AREAS) -> Iterator[SwitchedScan]:
    """Yield a scan of the grid as in its file, and then one after each of `count` random switchings."""
    steps = random_switchings(grid, divide(grid, areas, "tree").of_bus, count, seed)
    simulation = Simulation(seed, scans=count + 1, fluctuation=0.002, events=tuple(step.event for step in steps))
    kinds = ["none", *(step.kind for step in steps)]
    with tempfile.TemporaryDirectory() as folder:
        file = EditedFile(grid, Path(folder) / "edited.json")
        before: set[tuple[object, ...]] | None = None
        for kind, (scan, truth) in zip(kinds, simulation.run(grid), strict=True):
            rows = np.flatnonzero(scan.readings.is_switching)
            readings = scan.readings.take(rows)
            columns = (readings.places(), readings.both_ends, scan.values[rows])
            said = list(zip(*(column.tolist() for column in columns), strict=True))
            is_given = np.ones(len(scan), dtype=bool)
            is_given[rows] = [before is not None and reading not in before for reading in said]
            before = set(said)
            yield SwitchedScan(kind, scan.take(is_given), truth, file.follow(scan))


def fresh_run(switched: SwitchedScan) -> Result:
    """Estimate the scan on the edited file, with a new estimator in one area."""
    with Session(switched.edited, 1, Options()) as session:
        return session.estimate(switched.for_edited_grid)


def agreements(
    grid: Grid,
    series: Iterator[SwitchedScan],
    couplings: Sequence[str] = COUPLINGS,
    make_team: TeamMaker = InProcessTeam,
) -> dict[str, Agreement]:
    """Give the series to one running estimator for each coupling, and compare every scan with a fresh run."""
    found = {coupling: Agreement() for coupling in couplings}
    with ExitStack() as stack:
        sessions = [stack.enter_context(Session(grid, AREAS, Options(coupling=name), make_team)) for name in couplings]
        for number, switched in enumerate(series):
            fresh = fresh_run(switched)
            for session, agreement in zip(sessions, found.values(), strict=True):
                result = session.estimate(switched.scan)
                agreement.distance = max(agreement.distance, distance(result, fresh))
                if _statuses(result) != _statuses(fresh):
                    agreement.differing_scans.append(number)
    return found


def distance(result: Result, other: Result) -> float:
    """Return the largest distance between the AC and DC voltages of two results. It is infinite if either failed."""
    if result.error or other.error:
        return np.inf
    first, second = (np.nan_to_num(_phasors(one)) for one in (result, other))
    return float(np.abs(first - second).max())


def _phasors(result: Result) -> np.ndarray:
    dc = result.columns("dc_buses")["vm_pu"] if result.scan.grid.has_dc else np.empty(0)
    return np.append(result.vm * np.exp(1j * np.radians(result.va)), dc)


def _statuses(result: Result) -> dict[str, object]:
    statuses: dict[str, object] = {"run": result.status}
    for table in result.table_names():
        column = result.columns(table)["status"]
        if table == "measurements":
            column = column[~result.scan.readings.is_switching]
        statuses[table] = column.tolist()
    return statuses


def with_tap_changers(grid: Grid) -> Grid:
    """Return the grid with a changer on every other transformer, if it has none. The others are given ratios."""
    if len(grid.taps):
        return grid
    rows = np.flatnonzero(grid.branches.ratio != 1)[::2]
    each = grid.branches.take(np.repeat(rows, len(_TAP_POSITIONS)))
    positions = np.tile(_TAP_POSITIONS, len(rows))
    factors = 1 + _TAP_STEP * positions
    taps = Taps.of(
        branch=np.repeat(rows, len(_TAP_POSITIONS)),
        position=positions,
        ratio=each.ratio * factors,
        shift_degree=each.shift_degree,
        impedance=each.impedance * factors,
        from_shunt=each.from_shunt,
        to_shunt=each.to_shunt,
    )
    tap = grid.branches.tap.copy()
    tap[rows] = 0
    return replace(grid, branches=replace(grid.branches, tap=tap), taps=taps)


def topology(quick: bool, case: str | None = None, progress: Progress = iter) -> Findings:
    """Follow 200 random switchings, or 20 if `quick`, on each of `GRIDS` or on the one `case`."""
    compile_from_now_on()
    count = 20 if quick else 200
    findings = Findings(
        "Topology", [f"{count} random switchings in {AREAS} areas, against fresh runs on edited files."]
    )
    rows: list[Row] = []
    for name in progress([case] if case else GRIDS[:1] if quick else GRIDS):
        grid = with_tap_changers(load_case(name))
        kinds: Counter[str] = Counter()
        for coupling, found in agreements(grid, _counted(switched_series(grid, count), kinds)).items():
            label = f"{grid.name}, {coupling}"
            findings.figures.append(Figure(f"{label}: largest distance (pu)", _LARGEST_DISTANCE, found.distance))
            findings.figures.append(Figure(f"{label}: scans with other statuses", 0, len(found.differing_scans)))
        rows += [
            {"grid": grid.name, "switching": kind, "count": kinds[kind]} for kind in sorted(kinds.keys() - {"none"})
        ]
    findings.tables["switchings"] = rows
    return findings


def _counted(series: Iterator[SwitchedScan], kinds: Counter[str]) -> Iterator[SwitchedScan]:
    for switched in series:
        kinds[switched.kind] += 1
        yield switched
