"""The static estimators that Sun, Fu and Zhang compare with. In both, every area estimates the whole state.

They are linear, so the first scan is solved by least squares, and each later one about the last estimate.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.errors import InputError
from tieline_core.estimation.conclusion import conclude
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.measurements.scan import Scan
from tieline_core.methods.interface import Method, NoOptions
from tieline_core.methods.tracking.track import MOST_SWEEPS
from tieline_core.methods.wls import Wls
from tieline_core.model.equations import as_matrix

_EPSILON = 1.0
"""It acts as a prior of 1 pu on each unknown. A smaller one would drown the angles between subspaces in rounding."""
_LEAST_SIGMA = 1e-4
"""These methods have no exact rows, so a zero injection gets this sigma."""
_APART = 1e-8
"""The sine of the smallest angle between two subspaces that is not rounding error."""
_AVERAGING_DECAY = 0.1
_GRADIENT_DECAY = 0.6
"""The two step sizes fall as these powers of the sweep. Averaging must come to outweigh the gradient."""


@dataclass(frozen=True)
class BaselineOptions:
    """The options of both baselines."""

    sweeps: int = 0
    """Rounds of messages between neighbours for each scan."""

    def __post_init__(self) -> None:
        if not 0 <= self.sweeps <= MOST_SWEEPS:
            raise InputError(f"the sweeps are a whole number from 0 to {MOST_SWEEPS}, not {self.sweeps}")


@dataclass(frozen=True)
class _LinearScan:
    """This area's readings as dense rows over the whole state, about the last estimate."""

    matrix: Floats
    residuals: Floats
    sigmas: Floats
    last: Floats
    """The last estimate's distance from that of the first scan."""


_Scheme = Callable[[Solver, _LinearScan, int], Awaitable[Floats]]
"""Gives the whole state's distance from that of the first scan, after so many sweeps."""


class WholeStateEstimator(Method):
    """What the two baselines share."""

    def __init__(self, solver: Solver, sweeps: int, scheme: _Scheme) -> None:
        self.solver = solver
        self._sweeps = sweeps
        self._scheme = scheme
        self._first_state = np.empty(0)
        self._moved = np.empty(0)
        self._columns: Ints = np.empty(0, dtype=np.int64)
        """Where this area's unknowns stand in the whole state."""

    async def estimate(self, scan: Scan) -> Outcome:
        """This area's part of its own estimate of the whole state."""
        solver = self.solver
        if not solver.is_warm:
            outcome = await Wls(solver, NoOptions()).estimate(scan)
            keys = np.unique(await solver.exchange.gather(solver.network.keys))
            self._columns = (2 * positions(solver.network.keys, keys)[:, None] + np.arange(2)).ravel()
            self._first_state = solver.state
            self._moved = np.zeros(2 * len(keys))
            return outcome
        with solver.working_on(scan):
            linear = self._linearised()
            solver.exchange.enter("sweeps")
            self._moved = await self._scheme(solver, linear, self._sweeps)
            solver.gauss_newton.state = self._first_state + self._moved[self._columns].reshape(-1, 2)
            return conclude(solver, objective=0.0)

    def _linearised(self) -> _LinearScan:
        solver = self.solver
        equations = solver.model.equations
        rows = np.flatnonzero(solver.observability.rows)
        residuals = solver.gauss_newton.measure(solver.targets)[rows]
        jacobian = as_matrix(equations.row_start, equations.row_pairs, equations.jacobian(), len(solver.state))
        matrix = np.zeros((len(rows), len(self._moved)))
        matrix[:, self._columns] = jacobian[rows].toarray() * solver.observability.free.ravel()
        return _LinearScan(matrix, residuals, np.maximum(solver.sigmas[rows], _LEAST_SIGMA), self._moved)


def diffusive(solver: Solver, options: BaselineOptions) -> WholeStateEstimator:
    """Pasqualetti, Carli and Bullo (2012): neighbours intersect the sets of states and noises that fit them."""
    return WholeStateEstimator(solver, options.sweeps, _intersect)


def consensus(solver: Solver, options: BaselineOptions) -> WholeStateEstimator:
    """Xie, Choi, Kar and Poor (2012): a step towards the neighbours, and one down the own gradient."""
    return WholeStateEstimator(solver, options.sweeps, _average_and_descend)


async def _intersect(solver: Solver, scan: _LinearScan, sweeps: int) -> Floats:
    from scipy import linalg

    # The unknowns are the state and every area's noises, in the order of each area's first bus.
    row_count = len(scan.sigmas)
    first_bus = int(solver.network.keys[solver.network.part.own.argmax()])
    first_buses, row_counts = (await solver.exchange.gather(np.array([first_bus, row_count]))).reshape(-1, 2).T
    noises = np.zeros((row_count, row_counts.sum()))
    noises[np.arange(row_count), row_counts[first_buses < first_bus].sum() + np.arange(row_count)] = _EPSILON
    system = np.hstack([scan.matrix / scan.sigmas[:, None], noises])

    estimate = np.linalg.lstsq(system, scan.residuals / scan.sigmas)[0]
    null_space = linalg.null_space(system)
    for _ in range(sweeps):
        for neighbour in await solver.exchange.swap_states(estimate, null_space):
            assert neighbour.matrix is not None
            theirs = neighbour.matrix.reshape(len(estimate), -1)
            gap = neighbour.vector - estimate
            left, sines, right = linalg.svd(null_space - theirs @ (theirs.T @ null_space), full_matrices=False)
            is_apart = sines > _APART
            shares = (left[:, is_apart].T @ (gap - theirs @ (theirs.T @ gap))) / sines[is_apart]
            estimate = estimate + null_space @ (shares @ right[is_apart])
            null_space = null_space @ right[~is_apart].T
    return scan.last + estimate[: len(scan.last)]


async def _average_and_descend(solver: Solver, scan: _LinearScan, sweeps: int) -> Floats:
    exchange = solver.exchange
    own_bounds = [np.linalg.norm(scan.matrix, 2) ** 2, len(exchange.neighbours)]
    steepest, most_neighbours = (await exchange.total(maxima=own_bounds)).maxima
    estimate = scan.last
    for sweep in range(1, sweeps + 1):
        apart = sum(estimate - neighbour.vector for neighbour in await exchange.swap_states(estimate))
        gradient = (scan.residuals - scan.matrix @ (estimate - scan.last)) @ scan.matrix
        averaging = apart / ((most_neighbours + 1) * sweep**_AVERAGING_DECAY)
        estimate = estimate - averaging + gradient / (steepest * sweep**_GRADIENT_DECAY)
    return estimate
