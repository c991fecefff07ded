"""A deployment on this host, with a stand-in for each control centre's data feed."""

from __future__ import annotations

import csv
import json
import shutil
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
from tieline_sims.simulation import voltage_phasors

_POLL_SECONDS = 0.01
"""Short beside a scan through services, so that waiting adds little to a measured time."""

_STATUS_PATIENCE_SECONDS = 60.0
_START_SECONDS = 120.0
"""Both are generous, because a service that starts on a busy machine may first have to compile its kernels."""


def wait_until(condition: Callable[[], object], what: str, seconds: float = 60.0) -> None:
    """Return once `condition` gives a true value. After `seconds`, raise a ClusterError that names `what`."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise ClusterError(f"still waiting for {what} after {seconds:.0f} s")
        time.sleep(_POLL_SECONDS)


class LocalDeployment:
    """Writes a deployment to `folder`, starts and kills its services, feeds them scans and reads their results.

    `settings` go into every party's config. As a context manager, it kills at the end whatever still runs.
    """

    def __init__(self, folder: Path, grid: Grid, areas: Areas, options: Options, **settings: Any) -> None:
        self.folder = folder
        self.division = divide(grid, areas, options.coupling)
        self.parties = list(deploy(folder, grid, None, self.division, options, Addresses(), settings))
        """The names of all the services."""
        self.parts = cut(grid, self.division)[1]
        self.holders = [part.name for part in self.parts]
        """The names of the services that hold a part of the grid, and so take readings and write results."""
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for name in list(self.processes):
            self.kill(name)

    def start(self, *names: str, once: bool = False) -> None:
        """Start these services, or all of them. `once` passes them the flag `--once`."""
        for name in names or self.parties:
            subcommand = "coordinator" if name == COORDINATOR else "agent"
            command = [sys.executable, "-m", "tieline", subcommand, str(self.folder / name)]
            if once:
                command.append("--once")
            with self._log_path(name).open("ab") as log:
                self.processes[name] = subprocess.Popen(command, stderr=log)

    def kill(self, name: str) -> None:
        """End a service at once, with no chance to tidy up, and wait until it is gone."""
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def status(self, name: str) -> dict[str, Any]:
        """Return what a service last wrote of its own health."""
        return read_status(self.folder / name, patience=_STATUS_PATIENCE_SECONDS)

    def wait_until_linked(self) -> None:
        """Wait until every running service says that all its peers are up."""

        def is_linked(name: str) -> bool:
            status = self.status(name)
            if status.get("pid") != self.processes[name].pid:
                return False  # This process has not written its status yet.
            return all(peer["up"] for peer in status["peers"].values())

        wait_until(lambda: all(map(is_linked, self.processes)), "the services to find one another", _START_SECONDS)

    def events(self, name: str) -> list[dict[str, Any]]:
        """Return the entries of a service's log, over all its restarts."""
        *whole_lines, _unfinished = self._log_path(name).read_text().split("\n")
        return [json.loads(line) for line in whole_lines]

    def files(self, scan: Measurements) -> dict[str, str]:
        """Return the text of a measurement file for each holder, with its own share of the scan."""
        shares = shares_of(scan, self.division, self.parts)
        return {name: csv_text(share.columns()) for name, share in shares.items()}

    def feed(self, scan: Measurements, names: Iterable[str] | None = None) -> None:
        """Put each holder's share of a timed scan, or of timed switching readings, in its inbox.

        With `names`, only those holders get theirs.
        """
        mark = f"{max(scan.time_labels):012.3f}-switching" if scan.has_only_switching else f"{scan.time:012.3f}"
        files = self.files(scan)
        self.hand_in(files if names is None else {name: files[name] for name in names}, f"{mark}.csv")

    def hand_in(self, texts: dict[str, str], file_name: str) -> float:
        """Put each of these holders' text in its inbox, all at once. Returns the `perf_counter` of that moment."""
        # A service passes over hidden files, so it never reads one that is half written.
        drafts = [self.folder / name / "inbox" / ".draft" for name in texts]
        for draft, text in zip(drafts, texts.values(), strict=True):
            draft.write_text(text)
        for draft in drafts:
            draft.replace(draft.with_name(file_name))
        return time.perf_counter()

    def discard(self, moment: float) -> None:
        """Remove all holders' results of this time, and the files that are done with, to spare the disk."""
        for name in self.holders:
            shutil.rmtree(self.place(name, moment))
            for path in (self.folder / name / "inbox" / "done").iterdir():
                path.unlink()

    def place(self, name: str, moment: float) -> Path:
        """Return the folder that a holder writes for the scan of this time."""
        return self.folder / name / "results" / scan_name(moment)

    def summary(self, name: str, moment: float) -> dict[str, Any]:
        """Wait for a holder's result of the scan of this time, and return its summary."""
        return json.loads(self._result_file(name, moment, "summary.json"))

    def buses(self, name: str, moment: float) -> list[dict[str, str]]:
        """Wait for a holder's result of the scan of this time, and return the rows of its table of buses."""
        return list(csv.DictReader(self._result_file(name, moment, "buses.csv").splitlines()))

    def distance(self, name: str, moment: float, other: Result) -> float:
        """Return the largest distance of a holder's voltages from `other`'s, in per unit, over its `ok` buses."""
        bus_ids = [str(bus) for bus in other.columns("buses")["bus"]]
        expected = dict(zip(bus_ids, voltage_phasors(other), strict=True))
        distances = []
        for row in self.buses(name, moment):
            if row["status"] == "ok":
                voltage = float(row["vm_pu"]) * np.exp(1j * np.radians(float(row["va_degree"])))
                distances.append(abs(voltage - expected[row["bus"]]))
        return float(np.max(distances, initial=0.0))

    def _result_file(self, name: str, moment: float, file_name: str) -> str:
        folder = self.place(name, moment)
        wait_until(folder.exists, f"the result of {name} at {moment}")
        return (folder / file_name).read_text()

    def _log_path(self, name: str) -> Path:
        return self.folder / f"{name}.log"
