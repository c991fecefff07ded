"""ADMM between neighbours, each solving its own cone program with a penalty on leaving the agreed boundary.

With z the agreed values of the shared unknowns, y an area's multipliers and ρ the penalties, one iteration is:

    x = the minimum of the area's program plus y·x + ½·ρ·(x − z)²
    x̂ = z + α·(x − z)          (over-relaxation)
    z = the holders' mean of x̂
    y = y + ρ·(x̂ − z)

The iterations run in batches, within which only neighbours talk. After each batch all areas test the primal residual
x − z and the dual residual ρ·Δz, and each penalty moves towards the one that balances the two.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.couplings.interface import Exchange
from tieline_core.errors import IterationLimitError
from tieline_core.methods.wlav.agreement import Agreement, SharedUnknowns
from tieline_core.methods.wlav.cone_solver import ConeSolver
from tieline_core.methods.wlav.program import Program

MOST_ITERATIONS = 4000
"""In all the passes of one scan."""
_BATCH = 10
"""Iterations between two tests. A test costs a round over all areas, and new penalties a new solver."""
_RELAXATION = 1.6
"""The α of over-relaxation, within the range of 1.5 to 1.8 that usually speeds ADMM up."""
_PRIMAL_TOLERANCE = 3e-3
"""How far an area's value may end from the agreed one, in scales."""
_DUAL_TOLERANCE = 3e-4
"""How large the dual residual may end, as a cost for each scale."""
_ROUGH_SLACK = 30.0
"""A rough answer, which serves only to linearise about, may miss the tolerances by this factor."""

_FIRST_PENALTY = 0.03
_SMALLEST_PENALTY = 1e-6
_LARGEST_PENALTY = 1e2
"""For an unknown whose scale is 1. The limits keep the program well conditioned as the penalties adapt."""
_LARGEST_PENALTY_CHANGE = 3.0
"""The factor by which one batch may raise or lower a penalty."""
_ADAPTATION_SPAN = 100
"""After this many iterations a penalty moves half as readily. ADMM converges only if the penalties settle."""
_RESIDUAL_FLOOR = 1e-10
"""In squared scales. It is added to both residuals, so that a penalty stays where both have vanished."""


@dataclass
class _Iterate:
    """The state of the iteration, by shared unknown."""

    agreed: Floats
    multipliers: Floats
    penalties: Floats


@dataclass(frozen=True)
class _Batch:
    """What one batch of iterations found in this area."""

    step: Floats | None
    """The last solution of the area's program, or None if the solver failed."""
    status: str
    worst_residual: float
    """The largest residual of the last iteration, as a multiple of its tolerance."""
    apart: Floats
    """By shared unknown: the squares of x − z, summed over the batch."""
    moved: Floats
    """By shared unknown: the squares of Δz, summed over the batch."""


@dataclass(frozen=True)
class _WarmStart:
    """What the last agreement ended with, by half of a pair. A penalty of 0 means that there is none yet."""

    penalties: Floats
    multipliers: Floats


class Consensus(Agreement):
    """Agreement by consensus ADMM. Multipliers and penalties carry over to the next pass and the next scan."""

    def __init__(self, exchange: Exchange, keys: Ints, linear: bool) -> None:
        super().__init__(exchange, keys, linear)
        self._warm_start: _WarmStart | None = None
        self.most_iterations = MOST_ITERATIONS

    async def solve(self, program: Program, scales: Floats, rough: bool) -> Floats:
        """Return the step in each of the program's unknowns, once all areas' residuals are within the tolerances."""
        shared = await self.shared_unknowns(program, scales)
        if self._warm_start is None:
            self._warm_start = _WarmStart(np.zeros(len(scales)), np.zeros(len(scales)))
        warm_start = self._warm_start
        iterate = await self._first_iterate(shared, warm_start)
        history: list[float] = []
        self.exchange.convergence.append(history)
        allowed_residual = _ROUGH_SLACK if rough else 1.0

        for iterations_done in range(0, self.most_iterations - self.iterations, _BATCH):
            batch = await self._run_batch(program, shared, iterate)
            self.iterations += _BATCH
            totals = await self.exchange.total(maxima=[batch.worst_residual, batch.step is None])
            worst_residual, any_failed = totals.maxima
            history.extend([float(worst_residual)] * _BATCH)
            if any_failed:
                self._warm_start = None
                await self.require_solved(batch.step, batch.status)
            if batch.step is not None and worst_residual < allowed_residual:
                warm_start.penalties[shared.columns] = iterate.penalties
                warm_start.multipliers[shared.columns] = iterate.multipliers
                return batch.step
            iterate.penalties = await self._balanced_penalties(shared, iterate.penalties, batch, iterations_done)
        self._warm_start = None
        raise IterationLimitError(
            f"the areas had not agreed after {self.most_iterations} iterations of ADMM; use fewer areas"
        )

    async def _first_iterate(self, shared: SharedUnknowns, warm_start: _WarmStart) -> _Iterate:
        """Start from no step. An unknown's holders must have one penalty, and multipliers that add up to 0."""
        last_penalties = warm_start.penalties[shared.columns]
        own_penalties = np.where(last_penalties > 0, last_penalties, _FIRST_PENALTY / shared.scale**2)
        penalties = await self._mean(shared, own_penalties)
        last_multipliers = warm_start.multipliers[shared.columns]
        multipliers = last_multipliers - await self._mean(shared, last_multipliers)
        return _Iterate(np.zeros(len(shared.places)), multipliers, penalties)

    async def _run_batch(self, program: Program, shared: SharedUnknowns, iterate: _Iterate) -> _Batch:
        """Advance the iterate by one batch, with its penalties fixed."""
        solver = ConeSolver(program, _by_unknown(program, shared, iterate.penalties))
        apart = np.zeros(len(shared.places))
        moved = np.zeros(len(shared.places))
        step = None
        has_failed = False
        for _ in range(_BATCH):
            if not has_failed:
                extra_costs = iterate.multipliers - iterate.penalties * iterate.agreed
                step = solver.solve(_by_unknown(program, shared, extra_costs))
                has_failed = step is None
            # The neighbours learn of a failure only at the end of the batch. Until then they need values from us.
            own = np.zeros(len(shared.places)) if step is None else step[shared.places]
            before = iterate.agreed
            relaxed = before + _RELAXATION * (own - before)
            iterate.agreed = await self._mean(shared, relaxed)
            iterate.multipliers = iterate.multipliers + iterate.penalties * (relaxed - iterate.agreed)
            apart += (own - iterate.agreed) ** 2
            moved += (iterate.agreed - before) ** 2

        primal = np.abs(own - iterate.agreed) / shared.scale
        dual = iterate.penalties * np.abs(iterate.agreed - before) * shared.scale
        worst_residual = max(primal.max(initial=0) / _PRIMAL_TOLERANCE, dual.max(initial=0) / _DUAL_TOLERANCE)
        return _Batch(step, solver.status, worst_residual, apart, moved)

    async def _balanced_penalties(
        self, shared: SharedUnknowns, penalties: Floats, batch: _Batch, iterations_done: int
    ) -> Floats:
        """Move each penalty towards the one that balances its two residuals, ever more gently."""
        squared_scale = shared.scale**2
        floor = _RESIDUAL_FLOOR * squared_scale
        ratio_of_squares = (await self._mean(shared, batch.apart) + floor) / (batch.moved + floor)
        # The fourth root of that is the square root of the ratio of the residuals themselves.
        change = np.clip(ratio_of_squares**0.25, 1 / _LARGEST_PENALTY_CHANGE, _LARGEST_PENALTY_CHANGE)
        readiness = 1 / (1 + iterations_done / _ADAPTATION_SPAN)
        changed = penalties * change**readiness
        return np.clip(changed, _SMALLEST_PENALTY / squared_scale, _LARGEST_PENALTY / squared_scale)

    async def _mean(self, shared: SharedUnknowns, values: Floats) -> Floats:
        """Return, for each shared unknown, the mean of the values that its holders give it."""
        return await self.summed(shared.columns, values) / shared.holders


def _by_unknown(program: Program, shared: SharedUnknowns, values: Floats) -> Floats:
    """Spread values of the shared unknowns over all of the program's unknowns, with 0 for the others."""
    spread = np.zeros(len(program.columns))
    spread[shared.places] = values
    return spread
