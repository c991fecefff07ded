"""Gauss-Newton steps, with the factor kept for as long as it serves.

The gradient is always exact, so an old factor changes the path and not the optimum. What the areas must agree
on (the last step, the objective, alarms) rides along with each solve, and costs no round of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, spans, wrap_angle
from tieline_core.compiled import kernel
from tieline_core.couplings.interface import Gain, LinearSystem, Solution
from tieline_core.errors import DivergenceError, InconsistentReadingsError, IterationLimitError
from tieline_core.estimation.rows import Weighting
from tieline_core.model.equations import Equations, as_matrix

_SLOW = 0.2
"""Steps that shrink by less than this call for a new factor or, failing that, for acceleration."""
_ROUNDING_STEP = 1e-9
_EXACT_ROW_SLACK = 1e-5
_PLAUSIBLE_VM = (0.05, 20.0)
_MEMORY = 6
_MOST_CHORD_STEPS = 5
"""Once a scan needs more, the grid has drifted from the factor, and the next scan makes a new one."""


@dataclass
class Fit:
    objective: float
    steps: list[float]
    """The largest change of an unknown in each iteration. The last one is an estimate."""
    alarm: float = 0.0
    """The largest weighted square of a residual, times its entry in `watch`."""


@dataclass
class _Acceleration:
    """Anderson's mixing of the iterates since the last factor, in the norm that the factor defines."""

    steps: list[Floats] = field(default_factory=list)
    points: list[tuple[Floats, Floats]] = field(default_factory=list)
    products: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    def mix(self, step: Floats, point: tuple[Floats, Floats], products: Floats) -> tuple[Floats, Floats]:
        self.products = np.pad(self.products, (0, 1))
        self.products[-1] = self.products[:, -1] = products
        self.steps.append(step)
        self.points.append(point)
        scale = 1 / np.sqrt(np.maximum(np.diag(self.products), 1e-300))
        scaled = self.products * np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
        shares = scale * np.linalg.solve(scaled, scale / scale.max())
        shares /= shares.sum()
        mixed = [np.tensordot(shares, [point[k] for point in self.points], 1) for k in (0, 1)]
        if len(self.steps) > _MEMORY:
            self.steps, self.points, self.products = self.steps[1:], self.points[1:], self.products[1:, 1:]
        return mixed[0], mixed[1]


class GaussNewton:
    """Moves `state` towards the least-squares fit of `equations` to `targets`."""

    def __init__(self, system: LinearSystem, equations: Equations, state: Floats, nodes: int, polar: bool) -> None:
        self.system, self.equations, self.state = system, equations, state
        self.nodes, self._polar = nodes, polar
        self.angle_rows: Ints = np.empty(0, dtype=np.int64)
        self.shape_gain: Callable[[Floats, Floats, Floats], None] | None = None
        """May add to the weights in the gain, given them, the targets and the residuals."""
        self.multipliers = np.empty(0)
        self.residuals = self.jacobian = self.in_gain = self.step = np.empty(0)
        self.stale = True
        """This area's factor no longer fits its weights."""
        self._moved = 0.0
        self._step_per_energy = 0.0
        self._worn = False

    def restrict(self, free: Bools, damping: Floats) -> None:
        """Hold the unknowns that are not free. Damping shortens steps and leaves the optimum alone."""
        self._held = np.flatnonzero(~free.ravel())
        self._free, self._diagonal = free, damping + ~free
        self.stale = True

    def reweigh(self, weighting: Weighting) -> None:
        if self.stale or not np.array_equal(weighting.stiff, self.weighting.stiff):
            self.multipliers, self.stale = np.zeros(len(weighting.stiff)), True
        else:
            new, old = weighting.weights, self._factored_weights
            self.stale = bool(((new > 1.5 * old) | (old > 1.5 * new)).any())
        self.weighting: Weighting = weighting

    def measure(self, targets: Floats) -> Floats:
        """The residuals at the present state."""
        residuals = targets - self.equations.values(self.state)
        if len(self.angle_rows):
            residuals[self.angle_rows] = wrap_angle(residuals[self.angle_rows])
        self.residuals, self._targets = residuals, targets
        return residuals

    async def propose(
        self, refresh: bool, earlier: Sequence[Floats] = (), maxima: Sequence[float] = ()
    ) -> tuple[Solution, Floats]:
        """One round, from the residuals last measured: the step, and the multipliers that go with it.

        The sums are the objective and the gradient's products with `earlier`. The maxima are those given,
        then whether the numbers are no longer finite, and by how much an exact row is missed.
        """
        weighting, residuals = self.weighting, self.residuals
        gain = self._gain() if self.stale or (refresh and not self.equations.is_linear) else None
        forces, missed = np.empty(len(residuals)), 0.0
        objective = _weigh(residuals, weighting.weights, forces)
        stiff, multipliers = weighting.stiff, self.multipliers
        if len(stiff):
            forces[stiff] = multipliers
            gap = residuals[stiff] - weighting.compliance * multipliers
            objective += float(weighting.compliance @ multipliers**2 + weighting.stiffness @ gap**2)
            missed = float((np.abs(gap) - 10 * np.sqrt(weighting.compliance)).max())
        gradient = self.equations.pull(forces)
        flat = gradient.reshape(-1)
        if len(stiff):
            # The rows as they were factored: their large stiffness would magnify any difference.
            flat += self._stiff_columns @ (weighting.stiffness * gap)
        flat[self._held] = 0.0
        broken = not objective + flat @ flat < 1e200
        if broken:
            flat[:] = objective = missed = 0.0
            gain = gain and Gain(np.zeros_like(gain.jacobian), np.zeros_like(gain.weights), gain.diagonal + 1)
        sums = [objective] + [float(flat @ step.ravel()) for step in earlier]
        solution = await self.system.solve(gradient, gain, sums, [*maxima, broken, missed])
        if solution.maxima[-2]:
            raise DivergenceError("the iteration diverged: numbers overflowed", meters=self._worst_rows(broken))
        self.step = solution.values
        if len(stiff):
            multipliers = multipliers + weighting.stiffness * (gap - self._stiff_rows @ self.step.ravel())
        return solution, multipliers

    async def advance(self) -> Solution:
        """One step with a new factor, from the residuals last measured."""
        solution, self.multipliers = await self.propose(refresh=True)
        self._move(self.state + solution.values)
        self._moved = 0.0
        return solution

    async def settle(
        self, targets: Floats, tolerance: float, limit: int, fresh_steps: int = 0, watch: Floats | None = None,
        veto: bool = False,
    ) -> Fit | None:  # fmt: skip
        """Iterate until a step is below the tolerance. Returns None, having moved nothing, if any area vetoes."""
        steps: list[float] = []
        step = energy = slowest = 0.0
        refresh, acceleration, worn, self._worn = False, None, self._worn, False
        for iteration in range(limit):
            refresh = refresh or iteration < fresh_steps or (iteration == 0 and worn)
            residuals = self.measure(targets)
            alarm = 0.0 if watch is None else _largest_weighted(residuals, self.weighting.weights, watch)
            maxima = (step, veto, alarm if alarm < 1e200 else 1e200, step > 0.01 and bool(self._runaway().any()))
            solution, multipliers = await self.propose(refresh, acceleration.steps if acceleration else (), maxima)
            last_step, vetoed, alarm, runaway, _, missed = solution.maxima.tolist()
            if vetoed:
                return None
            if runaway:
                raise DivergenceError("the iteration diverged", buses=np.flatnonzero(self._runaway()))
            point = (self.state + solution.values, multipliers)
            if acceleration:
                point = acceleration.mix(solution.values, point, np.append(solution.sums[1:], solution.energy))
            step, self.multipliers = self._move(point[0]), point[1]

            last_energy, energy = energy, math.sqrt(max(solution.energy, 0.0))
            shrink = energy / last_energy if last_energy else 0.0
            if iteration:
                steps.append(last_step)
                self._step_per_energy = max(last_step / (last_energy or math.inf), self._step_per_energy / 2)
            self._moved = 0.0 if refresh else self._moved + last_step
            # This step's size is known to the others only in the next round, but its energy is known now.
            likely_step = self._step_per_energy * energy if self._step_per_energy or not energy else math.inf
            at_rounding = iteration > 0 and last_step < _ROUNDING_STEP and shrink > 0.5
            if (likely_step < tolerance * (1 - slowest) and (energy < 1 or iteration)) or at_rounding:
                self._judge(solution, missed - 1e4 * likely_step)
                self._worn = not fresh_steps and iteration >= _MOST_CHORD_STEPS and self._moved > 0.01
                return Fit(max(solution.sums[0] - solution.energy, 0.0), [*steps, likely_step], alarm)

            far = self._moved + likely_step > 1e-3 and iteration > 0
            refresh = far and shrink > _SLOW and (acceleration is None or shrink > 1 or self._moved > 0.3)
            if refresh and (self._moved > 0 or shrink > 1 or likely_step > 0.05):
                acceleration = None
            elif shrink > _SLOW:
                refresh, acceleration = False, acceleration or _Acceleration()
                slowest = min(max(slowest, shrink), 0.9)
        raise self._unsettled(limit, last_step, missed)

    def _gain(self) -> Gain:
        equations, stiff = self.equations, self.weighting.stiff
        jacobian = equations.jacobian()
        if len(self._held):
            partly_held = np.flatnonzero(~(self._free[:, 0] & self._free[:, 1])[equations.row_pairs])
            jacobian[partly_held] *= self._free[equations.row_pairs[partly_held]]
        in_gain = self.weighting.in_gain()
        if self.shape_gain:
            self.shape_gain(in_gain, self._targets, self.residuals)
        if len(stiff):
            counts = equations.row_start[stiff + 1] - equations.row_start[stiff]
            at = spans(equations.row_start[stiff], counts)
            starts = np.append(0, np.cumsum(counts))
            self._stiff_rows = as_matrix(starts, equations.row_pairs[at], jacobian[at], len(self.state))
            self._stiff_columns = self._stiff_rows.T
        self.jacobian, self.in_gain, self.stale = jacobian, in_gain, False
        self._factored_weights: Floats = self.weighting.weights
        return Gain(jacobian, in_gain, self._diagonal)

    def _move(self, state: Floats) -> float:
        size = _distance(state, self.state)
        if self._polar and size > 0.01:
            old = self.state[: self.nodes, 1]
            np.clip(state[: self.nodes, 1], old / 2, old * 2, out=state[: self.nodes, 1])
        self.state = state
        return size if size < 1e200 else 1e200

    def _runaway(self) -> Bools:
        magnitudes = self.state[: self.nodes, 1]
        return ~((magnitudes > _PLAUSIBLE_VM[0]) & (magnitudes < _PLAUSIBLE_VM[1])) & self._polar

    def _worst_rows(self, mine: bool) -> Ints:
        sizes = np.nan_to_num(np.abs(self.residuals) * np.sqrt(self.weighting.in_gain()))
        return np.argsort(-sizes)[: 3 * mine]

    def _judge(self, solution: Solution, missed: float) -> None:
        if solution.singular:
            raise DivergenceError(
                "the gain matrix is singular: the readings fix some voltages too weakly to compute them",
                buses=np.flatnonzero(self.system.singular_pairs()[: self.nodes]),
            )
        if missed > _EXACT_ROW_SLACK:
            raise self._contradiction(missed)

    def _contradiction(self, missed: float) -> InconsistentReadingsError:
        stiff = self.weighting.stiff
        return InconsistentReadingsError(
            f"exact readings or zero injections contradict one another, by {missed:.2g} pu",
            meters=stiff[np.abs(self.residuals[stiff]) > missed / 3],
        )

    def _unsettled(self, limit: int, step: float, missed: float) -> Exception:
        if missed > _EXACT_ROW_SLACK + 1e3 * step:
            return self._contradiction(missed)
        moving = np.abs(self.step[: self.nodes]).max(axis=1)
        return IterationLimitError(
            f"the estimate had not settled at the limit of {limit} iterations", buses=np.argsort(-moving)[:2]
        )


@kernel
def _weigh(residuals: Floats, weights: Floats, forces: Floats) -> float:
    objective = 0.0
    for row in range(len(residuals)):
        forces[row] = weights[row] * residuals[row]
        objective += forces[row] * residuals[row]
    return objective


@kernel
def _largest_weighted(residuals: Floats, weights: Floats, factors: Floats) -> float:
    largest = 0.0
    for row in range(len(residuals)):
        largest = max(largest, weights[row] * factors[row] * residuals[row] * residuals[row])
    return largest


@kernel
def _distance(state: Floats, other: Floats) -> float:
    largest = 0.0
    for pair in range(len(state)):
        largest = max(largest, abs(state[pair, 0] - other[pair, 0]), abs(state[pair, 1] - other[pair, 1]))
    return largest
