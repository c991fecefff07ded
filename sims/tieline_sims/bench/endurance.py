"""Services under wear: many scans in a row, and kills at random moments."""

from __future__ import annotations

import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tieline.launcher.session import Session
from tieline_core.errors import ClusterError, import_extra
from tieline_core.methods.options import Options
from tieline_core.methods.table import COUPLINGS
from tieline_sims.bench.cases import load_case, machine, moving_scans
from tieline_sims.bench.rig import Rig
from tieline_sims.figures import Curve, Figure, Findings, Plot

Progress = Callable[[Any], Any]
_CASE, _AREAS, _DISTINCT_SCANS = "case39", 3, 50
_SETTINGS: dict[str, Any] = {"deadline_seconds": 1.0, "settle_seconds": 0.0, "report": False}
_WRONG = 1e-5


def _long_run(count: int, progress: Progress) -> tuple[dict[str, list[float]], Counter[str], float]:
    """Each process's resident megabytes after each hundredth of the scans, the statuses, and scans a second."""
    psutil, grid = import_extra("psutil", "bench", "this benchmark"), load_case(_CASE)
    scans, statuses, step = moving_scans(grid, _DISTINCT_SCANS), Counter[str](), count // 100
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), grid, _AREAS, Options(), **_SETTINGS) as rig:
        rig.start()
        rig.wait_until_linked()
        memory: dict[str, list[float]] = {name: [] for name in rig.parties}
        began = time.perf_counter()
        for first in progress(range(0, count, step)):
            for number in range(first, first + step):
                rig.feed(scans[number % len(scans)].at(number))
            statuses.update(rig.summary(n, at)["status"] for at in range(first, first + step) for n in rig.holders)
            for name, process in rig.processes.items():
                memory[name].append(psutil.Process(process.pid).memory_info().rss / 2**20)
        return memory, statuses, count / (time.perf_counter() - began)


def _kills(coupling: str, count: int, progress: Progress) -> dict[str, Any]:
    """Each kill falls within the time that two scans take. The next scan after the restart must be exact."""
    grid, random, tally = load_case(_CASE), np.random.default_rng(0), Counter[str]()
    scans, options = moving_scans(grid, _DISTINCT_SCANS), Options(coupling=coupling)
    with Session(grid, 1, Options()) as central:
        answers = [central.estimate(scan) for scan in scans]
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), grid, _AREAS, options, **_SETTINGS) as rig:

        def feed(*numbers: int) -> None:
            for number in numbers:
                rig.feed(scans[number % len(scans)].at(number))

        def judge(*numbers: int) -> set[str]:
            found = [(name, at, rig.summary(name, at)["status"]) for at in numbers for name in rig.holders]
            tally.update(status for _, _, status in found)
            tally["wrong"] += sum(
                status == "ok" and not rig.distance(name, at, answers[at % len(scans)]) < _WRONG
                for name, at, status in found
            )
            return {status for _, _, status in found}

        rig.start()
        rig.wait_until_linked()
        span = 0.1
        try:
            for first in progress(range(0, 3 * count, 3)):
                victim = str(random.choice(rig.parties))
                feed(first, first + 1)
                time.sleep(random.uniform(0, span))
                rig.kill(victim)
                rig.start(victim)
                judge(first, first + 1)
                rig.wait_until_linked()
                began = time.perf_counter()
                feed(first + 2)
                tally["not rejoined"] += judge(first + 2) != {"ok"}
                span, tally["kills"] = 2 * (time.perf_counter() - began), tally["kills"] + 1
        except ClusterError:
            tally["hangs"] += 1
        for name in rig.holders:
            done = Counter(event["scan"] for event in rig.events(name) if event["event"] == "scan done")
            tally["written twice"] += sum(times > 1 for times in done.values())
        tally["tries abandoned"] = sum(e["event"] == "try abandoned" for n in rig.parties for e in rig.events(n))
    names = ("kills", "ok", "partial", "failed", "tries abandoned", "wrong", "hangs", "written twice", "not rejoined")
    return {"coupling": coupling} | {name: tally[name] for name in names}


def endurance(quick: bool, progress: Progress = iter) -> Findings:
    count, kills, couplings = 200 if quick else 10_000, 3 if quick else 200, COUPLINGS["robust"]
    memory, statuses, rate = _long_run(count, progress)
    rows = [_kills(name, len(range(at, kills, len(couplings))), progress) for at, name in enumerate(couplings)]
    growth = max(max(sizes[10:]) - sizes[10] for sizes in memory.values())
    notes = [f"On {machine()}. {_CASE} in {_AREAS} areas, as services. {count} scans ran at {rate:.1f} a second."]
    figures = [
        Figure(f"{count} scans: results that are not ok", 0, statuses.total() - statuses["ok"]),
        Figure(f"{count} scans: largest growth of a process after the first tenth (MB)", 5, growth),
        *(
            Figure(f"{kills} kills: {name}", 0, sum(row[name] for row in rows))
            for name in ("wrong", "hangs", "written twice", "not rejoined")
        ),
    ]
    curves = [Curve(name, np.arange(1, 101) * count // 100, sizes) for name, sizes in memory.items()]
    return Findings("Endurance", notes, figures, {"kills": rows}, [Plot("Memory", "scans", "resident MB", curves)])
