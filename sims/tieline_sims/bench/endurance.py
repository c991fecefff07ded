"""Services under wear: many scans in a row, and kills at random moments."""

from __future__ import annotations

import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from tieline.launcher.session import Session
from tieline.report.plots import Curve, Plot
from tieline_core.errors import ClusterError, import_extra
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.methods.table import DEFAULT_METHOD, METHODS
from tieline_core.results.result import Result
from tieline_sims.bench import Progress
from tieline_sims.bench.cases import iter_field_scans, load_case, machine, moving_scans, resident_megabytes
from tieline_sims.bench.local_deployment import LocalDeployment
from tieline_sims.figures import Figure, Findings, Row

_CASE = "case39"
_AREAS = 3
"""For the kills, and for a quick run."""
_LONG_RUN_CASE = "case1354pegase"
_LONG_RUN_AREAS = 2
"""It is large enough that a next scan goes on from the last, and that the boundary's matrices travel as updates."""

_DISTINCT_SCANS = 50
"""So many scans are simulated, and then fed over and over with new times."""

_BATCHES = 100
"""The long run is fed in so many batches, and the memory is read after each."""

_BACKLOG_SECONDS = 60.0
"""The deadline in the long run. An area may be that far behind another in reading a batch."""

_WARM_UP_BATCHES = 10
"""Memory is allowed to grow in the first tenth of the long run, while code is loaded and caches fill."""

_WRONG_BEYOND = 1e-5
"""A result this far from the central one, in per unit, is wrong. It is ten times the default tolerance."""

_FIRST_KILL_SPAN_SECONDS = 0.1
"""The first kill falls within this time. After that, the time that two scans take is known."""

_FAULTS = ("wrong", "hangs", "written twice", "not rejoined")
_KILL_COLUMNS = ("kills", "ok", "partial", "failed", "tries abandoned", *_FAULTS)


@dataclass(frozen=True)
class _LongRun:
    megabytes: dict[str, list[float]]
    """Each service's resident size after each batch."""
    statuses: Counter[str]
    scans_a_second: float


@contextmanager
def _running_services(grid: Grid, areas: int, options: Options, deadline: float = 1.0) -> Iterator[LocalDeployment]:
    """Deploy the grid in a temporary folder, and start its services."""
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalDeployment(
            Path(folder), grid, areas, options, deadline_seconds=deadline, settle_seconds=0.0, report=False
        ) as services,
    ):
        services.start()
        services.wait_until_linked()
        yield services


def _feed(services: LocalDeployment, scans: list[Measurements], number: int) -> None:
    """Feed the scan whose turn it is, with its number as its time."""
    services.feed(scans[number % len(scans)].at(number))


def long_run(case: str, areas: int, count: int, progress: Progress = iter) -> _LongRun:
    """Put `count` field scans through the services, and watch their memory."""
    import_extra("psutil", "bench", "this benchmark")  # If it is missing, say so before anything starts.
    grid = load_case(case)
    clean = moving_scans(grid, _DISTINCT_SCANS)
    scans = iter_field_scans(islice(cycle(clean + clean[::-1]), count))
    batch_size = count // _BATCHES
    statuses = Counter[str]()
    with _running_services(grid, areas, Options(), _BACKLOG_SECONDS) as services:
        megabytes: dict[str, list[float]] = {name: [] for name in services.parties}
        began = time.perf_counter()
        for first in progress(range(0, count, batch_size)):
            batch = range(first, first + batch_size)
            for number in batch:
                services.feed(next(scans).at(number))
            for number in batch:
                statuses.update(services.summary(name, number)["status"] for name in services.holders)
                services.discard(number)
            for name, process in services.processes.items():
                megabytes[name].append(resident_megabytes(process.pid))
        return _LongRun(megabytes, statuses, count / (time.perf_counter() - began))


class _KillTest:
    """Kills services while they work, and counts in `tally` what comes of it, under the names of `_KILL_COLUMNS`."""

    def __init__(self, services: LocalDeployment, scans: list[Measurements], central_results: list[Result]) -> None:
        self.tally = Counter[str]()
        self._services = services
        self._scans = scans
        self._central_results = central_results
        self._random = np.random.default_rng(0)
        self._span_seconds = _FIRST_KILL_SPAN_SECONDS

    def kill_one(self, turn: int) -> None:
        """Feed two scans, and kill and restart a service within the time that they take. A third must then be exact."""
        interrupted = [3 * turn, 3 * turn + 1]
        after_restart = 3 * turn + 2
        victim = str(self._random.choice(self._services.parties))
        for number in interrupted:
            _feed(self._services, self._scans, number)
        time.sleep(self._random.uniform(0, self._span_seconds))
        self._services.kill(victim)
        self._services.start(victim)
        for number in interrupted:
            self._check(number)

        self._services.wait_until_linked()
        began = time.perf_counter()
        _feed(self._services, self._scans, after_restart)
        if self._check(after_restart) != {"ok"}:
            self.tally["not rejoined"] += 1
        self._span_seconds = 2 * (time.perf_counter() - began)
        self.tally["kills"] += 1

    def count_from_logs(self) -> None:
        """Count the scans that a holder has finished more than once, and the tries that were abandoned."""
        for name in self._services.holders:
            done = Counter(event["scan"] for event in self._services.events(name) if event["event"] == "scan done")
            repeated = [scan for scan, times in done.items() if times > 1]
            self.tally["written twice"] += len(repeated)
        for name in self._services.parties:
            kinds = [event["event"] for event in self._services.events(name)]
            self.tally["tries abandoned"] += kinds.count("try abandoned")

    def _check(self, number: int) -> set[str]:
        """Wait for every holder's result of a scan, count them, and return their statuses."""
        central = self._central_results[number % len(self._scans)]
        statuses = {name: self._services.summary(name, number)["status"] for name in self._services.holders}
        self.tally.update(statuses.values())
        for name, status in statuses.items():
            # Written with `not`, so that a distance of NaN is wrong too.
            if status == "ok" and not self._services.distance(name, number, central) < _WRONG_BEYOND:
                self.tally["wrong"] += 1
        return set(statuses.values())


def _kills(coupling: str, count: int, progress: Progress) -> Row:
    """Kill a service `count` times under one coupling, and return that coupling's row. A hang ends the run."""
    grid = load_case(_CASE)
    scans = moving_scans(grid, _DISTINCT_SCANS)
    with Session(grid, 1, Options()) as central:
        central_results = [central.estimate(scan) for scan in scans]
    with _running_services(grid, _AREAS, Options(coupling=coupling)) as services:
        test = _KillTest(services, scans, central_results)
        try:
            for turn in progress(range(count)):
                test.kill_one(turn)
        except ClusterError:
            test.tally["hangs"] += 1
        test.count_from_logs()
    return {"coupling": coupling} | {column: test.tally[column] for column in _KILL_COLUMNS}


def endurance(quick: bool, progress: Progress = iter) -> Findings:
    """Run the long series, and then the kills, which are shared among the couplings of the default method."""
    scan_count = 200 if quick else 10_000
    kill_count = 3 if quick else 200
    case, areas = (_CASE, _AREAS) if quick else (_LONG_RUN_CASE, _LONG_RUN_AREAS)
    run = long_run(case, areas, scan_count, progress)
    couplings = METHODS[DEFAULT_METHOD].couplings
    rows = []
    for position, coupling in enumerate(couplings):
        own_kills = range(position, kill_count, len(couplings))
        rows.append(_kills(coupling, len(own_kills), progress))

    not_ok = run.statuses.total() - run.statuses["ok"]
    growth = max(max(sizes[_WARM_UP_BATCHES:]) - sizes[_WARM_UP_BATCHES] for sizes in run.megabytes.values())
    figures = [
        Figure(f"{scan_count} scans: results that are not ok", 0, not_ok),
        Figure(f"{scan_count} scans: largest growth of a process after the first tenth (MB)", 5, growth),
    ]
    for fault in _FAULTS:
        figures.append(Figure(f"{kill_count} kills: {fault}", 0, sum(row[fault] for row in rows)))
    notes = [
        f"On {machine()}. {scan_count} field scans of {case} in {areas} areas ran at "
        f"{run.scans_a_second:.1f} a second. The kills are of {_CASE} in {_AREAS} areas."
    ]
    scans_done = np.arange(1, _BATCHES + 1) * scan_count // _BATCHES
    curves = [Curve(name, scans_done, sizes) for name, sizes in run.megabytes.items()]
    return Findings("Endurance", notes, figures, {"kills": rows}, [Plot("Memory", "scans", "resident MB", curves)])
