"""A deployment on this host, with a stand-in for each control centre's data feed."""

from __future__ import annotations

import csv
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np

from tieline.deployment.folders import Addresses, deploy, shares_of
from tieline.launcher.session import Areas, divide
from tieline_agents.health import read_status
from tieline_agents.result_store import scan_name
from tieline_core.errors import ClusterError
from tieline_core.formats.tables.table import csv_text
from tieline_core.grid.division import cut
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.result import Result


def wait_until(condition: Callable[[], object], what: str, seconds: float = 60.0) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise ClusterError(f"still waiting for {what} after {seconds:.0f} s")
        time.sleep(0.01)


class Rig:
    def __init__(self, folder: Path, grid: Grid, areas: Areas, options: Options, **settings: Any) -> None:
        self.folder, self.division = folder, divide(grid, areas, options.coupling)
        self.parties = list(deploy(folder, grid, None, self.division, options, Addresses(), settings))
        self.parts = cut(grid, self.division)[1]
        self.holders = [part.name for part in self.parts]
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for name in list(self.processes):
            self.kill(name)

    def start(self, *names: str, once: bool = False) -> None:
        for name in names or self.parties:
            words = [COORDINATOR if name == COORDINATOR else "agent", str(self.folder / name), *["--once"] * once]
            with (self.folder / f"{name}.log").open("ab") as log:
                self.processes[name] = subprocess.Popen([sys.executable, "-m", "tieline", *words], stderr=log)

    def kill(self, name: str) -> None:
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def status(self, name: str) -> dict[str, Any]:
        return read_status(self.folder / name, patience=60.0)

    def wait_until_linked(self) -> None:
        def linked(name: str) -> bool:
            status = self.status(name)
            return status.get("pid") == self.processes[name].pid and all(p["up"] for p in status["peers"].values())

        wait_until(lambda: all(map(linked, self.processes)), "the services to find one another", 120.0)

    def events(self, name: str) -> list[dict[str, Any]]:
        return [json.loads(line) for line in (self.folder / f"{name}.log").read_text().split("\n")[:-1]]

    def files(self, scan: Measurements) -> dict[str, str]:
        return {name: csv_text(own.columns()) for name, own in shares_of(scan, self.division, self.parts).items()}

    def feed(self, scan: Measurements, names: Iterable[str] | None = None) -> None:
        files = self.files(scan)
        for name in files if names is None else names:
            draft = self.folder / name / "inbox" / ".draft"
            draft.write_text(files[name])
            draft.replace(draft.with_name(f"{scan.time:012.3f}.csv"))

    def place(self, name: str, moment: float) -> Path:
        return self.folder / name / "results" / scan_name(moment)

    def summary(self, name: str, moment: float) -> dict[str, Any]:
        wait_until(self.place(name, moment).exists, f"the result of {name} at {moment}")
        return json.loads((self.place(name, moment) / "summary.json").read_text())

    def buses(self, name: str, moment: float) -> list[dict[str, str]]:
        self.summary(name, moment)
        return list(csv.DictReader((self.place(name, moment) / "buses.csv").read_text().splitlines()))

    def distance(self, name: str, moment: float, other: Result) -> float:
        """In per unit, over the buses that are `ok`."""
        phasors = other.vm * np.exp(1j * np.radians(other.va))
        expected = dict(zip(map(str, other.columns("buses")["bus"]), phasors, strict=True))
        found = [
            abs(float(row["vm_pu"]) * np.exp(1j * np.radians(float(row["va_degree"]))) - expected[row["bus"]])
            for row in self.buses(name, moment)
            if row["status"] == "ok"
        ]
        return float(np.max(found, initial=0.0))
