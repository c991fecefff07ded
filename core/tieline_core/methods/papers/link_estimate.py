"""The DC state estimate of Zhang, Qi and Wang (2023): the LCC links alone, with their AC voltages taken as given.

Whoever holds the links solves it by itself, and no message is sent.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.couplings.interface import Layout, LinearSystem
from tieline_core.errors import UnobservableError
from tieline_core.estimation.gauss_newton import GaussNewton
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.weighting import Weighting
from tieline_core.grid.keys import Kind, kinds_of
from tieline_core.methods.bilinear.exponential import WIDEST, narrow_window
from tieline_core.methods.bilinear.first_stage import Stage
from tieline_core.model.converters import LINK

PORTS = (Kind.RECTIFIER, Kind.INVERTER)
"""The kinds of pair that hold the power which a link draws."""
_DAMPING = 1e-9
"""Of the usual weight. It keeps a link solvable that its own meters do not fix, so that this can be told."""
_LARGEST_VARIANCE = 1e-2 / _DAMPING
"""In usual variances. An unknown with more is held by little but the damping."""
_UNCHECKED = 1e-4
"""A reading with less redundancy is checked only by the little weight that a rejected one keeps."""
_TOLERANCE = 1e-10
"""The links' estimate costs next to nothing, so it adds no error to the alternation's."""
_MOST_STEPS = 100


class LinkEstimate:
    """The links of one party, which may have none."""

    _stage: Stage

    def __init__(self, solver: Solver, is_robust: bool) -> None:
        self._solver = solver
        self._is_robust = is_robust
        self._system: LinearSystem | None = None
        self._groups = [group for group in solver.model.equations.devices if group.family is LINK]
        self.rows = np.zeros(solver.model.row_count, dtype=bool)
        """By row of the measurement model: whether it is one of a link's."""
        for group in self._groups:
            self.rows[group.rows] = True
        self.pairs = np.isin(kinds_of(solver.network.keys), (*PORTS, Kind.LINK_CURRENT, Kind.LINK_VOLTAGE))
        """By pair: whether it is one of a link's, be that link another party's."""
        self.state = solver.network.flat_state()
        self.bad = np.zeros(solver.model.meter_count, dtype=bool)
        self.objective = 0.0
        self.has_tie = False
        """Whether a rejected reading had only one other to contradict it, which may as well be the wrong one."""
        self._factors: Floats | None = None

    async def begin(self) -> None:
        """Estimate the links before any AC voltage is known. Each is left to follow from its tap, or else is 1 pu."""
        if not self._groups:
            return
        solver = self._solver
        self.state = solver.network.flat_state()
        slots, halves = np.array(LINK.inputs).T
        for group in self._groups:
            self.state[group.pairs[:, slots], halves] = group.start_inputs().T
        voltages = np.zeros_like(solver.observability.free)
        voltages[: solver.network.node_count, 1] = True
        await self._fit(self._own_unknowns() | voltages)
        self._factors = None

    async def follow(self, magnitudes: Floats) -> None:
        """Estimate the links at these AC voltages, by node. The first call after `begin` settles the weights."""
        if not self._groups:
            return
        self.state[: len(magnitudes), 1] = magnitudes
        is_first = self._factors is None
        await self._fit(self._own_unknowns(), self._factors)
        if is_first:
            await self._judge_meters()

    def _own_unknowns(self) -> Bools:
        return self._solver.observability.free & self.pairs[:, None]

    async def _fit(self, free: Bools, factors: Floats | None = None) -> None:
        """Fit the free unknowns with these factors on the weights, or with new ones."""
        solver = self._solver
        model = solver.model
        usual_weight = solver.observability.usual_weight
        if self._system is None:
            layout = Layout(solver.network.keys, model.equations.row_start, model.equations.row_pairs)
            self._system = await solver.exchange.alone().system("links", layout)
        rows = solver.observability.rows & self.rows
        plain = model.weigh(solver.sigmas, rows, usual_weight)
        gauss_newton = GaussNewton(self._system, model.equations, self.state, solver.network.node_count, polar=True)
        gauss_newton.restrict(free, np.full(free.shape, _DAMPING * usual_weight))
        gauss_newton.reweigh(plain if factors is None else plain.scaled(factors))
        self._stage = Stage(gauss_newton, solver.targets, plain)
        if factors is None:
            self._factors = np.ones(len(rows))
            if self._is_robust:
                readings = int(rows[: model.meter_count].sum())
                self._factors, bad = await narrow_window(self._stage, model.meter_count, readings, WIDEST)
                self.bad = bad[: model.meter_count]
        fit = await gauss_newton.converge(solver.targets, _TOLERANCE, _MOST_STEPS, fresh_steps=2)
        self.state = gauss_newton.state
        self.objective = fit.objective

    async def _judge_meters(self) -> None:
        """Refuse links that their own meters do not fix, and note whether a rejection has left another unchecked."""
        variances, is_critical = await self._variances(self._stage.gauss_newton.weighting)
        if (variances[self._own_unknowns()] * self._solver.observability.usual_weight > _LARGEST_VARIANCE).any():
            raise UnobservableError("a link is not observable from its own meters")
        _, was_critical = await self._variances(self._stage.plain)
        self.has_tie = bool((is_critical & ~was_critical).any())

    async def _variances(self, weighting: Weighting) -> tuple[Floats, Bools]:
        """Return the unknowns' variances under these weights, and by row whether nothing checks it."""
        assert self._system is not None
        gauss_newton = self._stage.gauss_newton
        gauss_newton.rescale(weighting)
        await gauss_newton.propose(new_factor=True)
        variances = await self._system.variances(gauss_newton.jacobian)
        return variances.of_pairs, 1 - weighting.weights * variances.of_rows < _UNCHECKED
