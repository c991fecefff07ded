"""What can befall a simulated series: the conditions of Sun, Fu and Zhang's section 5.3."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import InputError, listing
from tieline_core.grid import topology
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements

KINDS = ("load-step", "gross-error", "zero-reading", "topology")


@dataclass(frozen=True)
class Event:
    """A load step stays. The others last one scan."""

    kind: str
    scan: int
    rows: tuple[int, ...] = ()
    """Of the loads, readings or branches. If there are none, some are drawn."""
    factor: float = 1.3

    @classmethod
    def parse(cls, text: str, scans: int) -> Event:
        """KIND or KIND@SCAN, counted from 0. Without a scan it falls in the middle."""
        kind, _, number = text.partition("@")
        if kind not in KINDS or not (number or "0").isdecimal() or int(number or 0) >= scans:
            raise InputError(f"an event is KIND or KIND@SCAN, of {', '.join(KINDS)} and a scan below {scans}: '{text}'")
        return cls(kind, int(number or scans // 2))

    def placed(self, grid: Grid, values: Floats, sigmas: Floats, random: np.random.Generator) -> Event:
        """On a quarter of the loads, a reading far from 0, or a branch whose loss cuts nothing off."""
        if self.rows:
            return self
        if self.kind == "load-step":
            rows = random.permutation(len(grid.loads))[: -(-len(grid.loads) // 4)].tolist()
        elif self.kind == "topology":
            count, closed = (
                topology.islands(grid).max(),
                random.permutation(np.flatnonzero(topology.joining_branches(grid))),
            )
            rows = next(([row] for row in closed[:200] if topology.islands(opened(grid, (row,))).max() == count), [])
        else:
            rows = random.permutation(np.flatnonzero(np.abs(values) > 40 * sigmas))[:1].tolist()
        if not rows:
            raise InputError(f"{grid.name} has no place for the event {self.kind}")
        return replace(self, rows=tuple(rows))

    def describe(self, scan: Measurements) -> str:
        grid, rows = scan.grid, list(self.rows)
        if self.kind == "load-step":
            what = f"the loads at bus {listing(grid.bus_names(grid.loads.bus[rows]))} step by {self.factor - 1:+.0%}"
        elif self.kind == "topology":
            what = f"branch {listing(grid.branches.id[rows])} is open, and the grid file has it closed"
        else:
            wrong = "reads 0" if self.kind == "zero-reading" else f"is off by {self.factor - 1:+.0%}"
            what = f"{listing(scan.readings.id[rows])} {wrong}"
        return f"scan {self.scan}: {what}"


def opened(grid: Grid, rows: tuple[int, ...]) -> Grid:
    in_service = grid.branches.in_service & ~np.isin(np.arange(len(grid.branches)), rows)
    return replace(grid, branches=replace(grid.branches, in_service=in_service))
