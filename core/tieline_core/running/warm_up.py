"""Compiling the loops once, before many processes would each do it."""

from __future__ import annotations

import numpy as np

from tieline_core.compiled import cache_folder, compile_from_now_on, kernels_are_cached, mark_cache_as_current
from tieline_core.grid.division import Division, split
from tieline_core.grid.part import whole
from tieline_core.grid.tables import Branches, Buses, Grid
from tieline_core.linalg.cholesky import Factor
from tieline_core.linalg.pattern import Pattern
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.running.team import InProcessTeam


def fill_kernel_cache() -> None:
    """Compile the loops, unless their cache is up to date, or there is no folder from which others could load them."""
    if cache_folder() is not None and not kernels_are_cached():
        load_kernels()


def load_kernels() -> None:
    """Load or compile the loops by a tiny estimate, so that the first real one does not wait."""
    compile_from_now_on()
    buses = Buses.of(id=[1, 2, 3], reference=[True, False, False])
    grid = Grid("chain", 1.0, buses, Branches.of(id=[1, 2], from_bus=[0, 1], to_bus=[1, 2], impedance=0.1j))
    parts = split(whole(grid), Division(("one", "two"), np.array([0, 1, 1])))
    team = InProcessTeam(parts, Options(zero_injection="none"))
    team.assign([Meters.of(type=[CODES["vm"]], element=[0]), Meters.of(type=[CODES["vm"]], element=[1])])
    team.estimate([Scan(np.ones(1), np.full(1, 0.01))] * 2)
    _update_a_factor()
    mark_cache_as_current()


def _update_a_factor() -> None:
    """Only a large grid's bad data call for this loop."""
    factor = Factor(Pattern(1, np.arange(2), np.zeros(1, dtype=np.int64), np.empty(0, dtype=np.int64)))
    factor.update(np.zeros((1, 2)), np.empty(0, dtype=np.int64), np.empty(0))
