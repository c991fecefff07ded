"""Scans of a grid whose model or meters have one known fault, for measuring what a diagnosis makes of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.errors import PowerFlowError
from tieline_core.grid import topology
from tieline_core.grid.forests import lie_in_loops
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.metering import meters_at
from tieline_sims.simulation import MeteredGrid

METERINGS = ("full", "partial")
"""Full is V, P and Q at each bus, and P and Q at each from end. Partial is all injections, V at 60% of the buses, and
flows at 60% of the from ends and 30% of the to ends."""
_SHARES = {"full": (1.0, 1.0, 0.0), "partial": (0.6, 0.6, 0.3)}
_VOLTAGE_SIGMA = 0.004
_POWER_SIGMA = 0.01
"""Both in per unit."""
_LOADED = 0.2
"""In per unit. A status is wrong on a branch that carries more."""
_RATIO_ERROR = 0.025
_IMPEDANCE_ERROR = 0.3
_GROSS_SIGMAS = 50
_SOUND_VOLTAGES = (0.7, 1.3)
"""An outage that leaves a voltage outside this range, in per unit, is drawn again."""


class FaultyScan(NamedTuple):
    """A scan with the grid that the estimator is given, and the truth that it does not see."""

    given: Grid
    scan: Measurements
    real: Grid
    voltages: Complexes
    branch: Any
    """The id of the branch whose model is wrong, or None."""
    is_radial: bool
    """That branch lies in no loop."""


class _Fault(NamedTuple):
    given: Grid
    real: Grid
    row: int | None = None
    gross_errors: int = 0


@dataclass(frozen=True)
class FaultyScans:
    """Draws the scans of one grid."""

    grid: Grid
    in_loop: Bools
    flows: Floats
    """Both by branch. The flow is the active power at the from end, in per unit."""

    @classmethod
    def of(cls, grid: Grid) -> FaultyScans:
        """Solve the grid as it is."""
        branches = grid.branches
        closed = topology.joining_branches(grid)
        in_loop = np.zeros(len(branches), dtype=bool)
        in_loop[closed] = lie_in_loops(len(grid.buses), branches.from_bus[closed], branches.to_bus[closed])
        metered = MeteredGrid(PowerFlow(grid), meters_at("p_flow", np.arange(len(branches))))
        return cls(grid, in_loop, np.abs(metered.true_values(metered.flow.solve())))

    def draw(self, kind: str, metering: str, seed: int) -> FaultyScan:
        """A scan with a fault of this kind, which is one of `KINDS`. The meters are placed anew for each seed."""
        random = np.random.default_rng([seed, list(KINDS).index(kind)])
        while True:
            fault = KINDS[kind](self, random)
            meters = _placed_meters(self.grid, metering, random)
            metered = MeteredGrid(PowerFlow(fault.real), meters)
            try:
                state = metered.flow.solve()
            except PowerFlowError:
                continue
            angles, magnitudes = state[: len(self.grid.buses)].T
            if _SOUND_VOLTAGES[0] < magnitudes.min() and magnitudes.max() < _SOUND_VOLTAGES[1]:
                break
        sigmas = np.where(meters.type == CODES["vm"], _VOLTAGE_SIGMA, _POWER_SIGMA)
        errors = random.standard_normal(len(meters))
        errors[random.choice(len(meters), fault.gross_errors)] += _GROSS_SIGMAS * random.choice([-1, 1])
        scan = replace(metered.scan(metered.true_values(state) + sigmas * errors, sigmas), grid=fault.given)
        branch = None if fault.row is None else self.grid.branches.id[fault.row].item()
        is_radial = fault.row is not None and not self.in_loop[fault.row]
        return FaultyScan(fault.given, scan, fault.real, magnitudes * np.exp(1j * angles), branch, is_radial)

    def _none(self, random: np.random.Generator) -> _Fault:
        return _Fault(self.grid, self.grid)

    def _gross_error(self, random: np.random.Generator) -> _Fault:
        return _Fault(self.grid, self.grid, gross_errors=1)

    def _open(self, random: np.random.Generator) -> _Fault:
        row = random.choice(np.flatnonzero(self.in_loop & (self.flows > _LOADED)))
        return _Fault(self.grid, self._with("in_service", row, False), row)

    def _closed(self, random: np.random.Generator) -> _Fault:
        fault = self._open(random)
        return _Fault(fault.real, fault.given, fault.row)

    def _ratio(self, random: np.random.Generator) -> _Fault:
        ratios = self.grid.branches.ratio
        row = random.choice(np.flatnonzero((ratios != 1) & self.grid.branches.in_service))
        return _Fault(
            self._with("ratio", row, ratios[row] * (1 + random.choice([-1, 1]) * _RATIO_ERROR)), self.grid, row
        )

    def _impedance(self, random: np.random.Generator) -> _Fault:
        row = random.choice(np.flatnonzero(self.flows > _LOADED))
        impedance = self.grid.branches.impedance[row] * (1 + random.choice([-1, 1]) * _IMPEDANCE_ERROR)
        return _Fault(self._with("impedance", row, impedance), self.grid, row)

    def _with(self, name: str, row: int, value: object) -> Grid:
        column = getattr(self.grid.branches, name).copy()
        column[row] = value
        return replace(self.grid, branches=replace(self.grid.branches, **{name: column}))


KINDS: dict[str, Callable[[FaultyScans, np.random.Generator], _Fault]] = {
    "none": FaultyScans._none,
    "gross error": FaultyScans._gross_error,
    "open, given as closed": FaultyScans._open,
    "closed, given as open": FaultyScans._closed,
    "ratio": FaultyScans._ratio,
    "impedance": FaultyScans._impedance,
}
"""A status is wrong on a loaded branch in a loop. A ratio is 2.5% off, and a loaded branch's impedance 30%."""


def _placed_meters(grid: Grid, metering: str, random: np.random.Generator) -> Meters:
    def some(count: int, share: float) -> Ints:
        return np.sort(random.permutation(count)[: round(share * count)])

    of_buses, of_from_ends, of_to_ends = _SHARES[metering]
    buses = np.arange(len(grid.buses))
    meters = meters_at("vm", some(len(buses), of_buses))
    meters = meters.followed_by(meters_at("p_inj", buses)).followed_by(meters_at("q_inj", buses))
    for side, share in enumerate((of_from_ends, of_to_ends)):
        branches = some(len(grid.branches), share)
        for name in ("p_flow", "q_flow"):
            meters = meters.followed_by(Meters.of(type=CODES[name], element=branches, side=side))
    return meters
