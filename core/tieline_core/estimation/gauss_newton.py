"""Gauss-Newton steps over all areas, with the factor of the gain matrix kept for as long as it serves.

Each step solves G·Δx = HᵀW·r, where r are the residuals, H the Jacobian and G = HᵀWH the gain matrix. An area forms
its own share of both sides, and the exchange solves for the sum. That is one round.

The right-hand side is always exact, so an old factor of G changes the path and not the optimum. A next scan therefore
needs no new matrix: only vectors travel. `convergence` says when the factor is renewed and when the steps stop.

Stiff rows (see `weighting`) are met by the method of multipliers: each step also moves their multipliers.

What the areas must agree on, such as the objective and the size of the last step, rides along with each solve, and
costs no round of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, spans, wrap_angle
from tieline_core.compiled import kernel
from tieline_core.couplings.interface import Gain, Solvable
from tieline_core.errors import DivergenceError, EstimationError, InconsistentReadingsError, IterationLimitError
from tieline_core.estimation.convergence import FactorRecord, Progress
from tieline_core.estimation.weighting import Weighting
from tieline_core.model.equations import Equations, as_matrix

Curvature: TypeAlias = Callable[[Floats, Floats, Floats], None]
"""Adds to the weights in the gain matrix, given those weights, the targets and the residuals."""

Reporter: TypeAlias = Callable[[int], Sequence[float]]
"""Gives any numbers to ride with the step of this number. If the first is not 0 in some area, that step is the last."""

OVERFLOW = 1e200
"""A number this large has overflowed for all purposes, but is still finite, as the wire demands."""
_LOWEST_VM = 0.05
_HIGHEST_VM = 20.0
"""In per unit. An iteration that leaves this range does not come back."""
_SHORT_STEP = 0.01
"""A shorter step cannot carry a voltage out of range, so it is neither checked nor limited."""
_WEIGHT_DRIFT = 0.5
"""The factor still serves while no weight has risen by more than this share, or fallen in the same ratio."""
_STIFF_ROW_SLACK = 1e-5
"""In per unit. A stiff row that is missed by more, beyond `_STIFF_ROW_SIGMAS`, contradicts another."""
_STIFF_ROW_SIGMAS = 10
_MISS_PER_LAST_STEP = 1e4
_MISS_PER_UNSETTLED_STEP = 1e3
"""A stiff row's miss may be the admittance times the step that is still to come. These bound that admittance."""


@dataclass
class Fit:
    """How a run of iterations ended."""

    objective: float
    steps: list[float]
    """The largest change of an unknown in each iteration. The last one is an estimate."""
    alarm: float = 0.0
    """The largest weighted square of a residual, times its entry in `watch`."""
    news: Sequence[float] = ()
    """The largest, over all areas, of each number that a `Reporter` gave last."""


class Signals(NamedTuple):
    """What each area adds to a round of `converge`. All get back the largest of each, in this order."""

    previous_step: float
    veto: float
    alarm: float
    runaway: float


@dataclass(slots=True)
class Step:
    """The answer to one round. All but `change` and `multipliers` are the same in every area."""

    change: Floats
    """By pair."""
    multipliers: Floats
    """Those of the stiff rows, after the step."""
    objective: float
    """Before the step."""
    energy: float
    """bᵀG⁻¹b: by how much the step should lower the objective."""
    products: Floats
    """Of the gradient with each of the earlier steps that were asked for."""
    signals: list[float]
    stiff_miss: float
    """By how much the worst stiff row was missed."""
    is_singular: bool


@dataclass(slots=True)
class _Gradient:
    """This area's share of a round."""

    by_pair: Floats
    objective: float
    stiff_gaps: Floats
    stiff_miss: float


class GaussNewton:
    """Moves `state` towards the least-squares fit of `equations` to given targets.

    The first `nodes` pairs of the state are voltages. If they are `polar`, their magnitudes are kept in range.
    Call `restrict` and `reweigh` before the first step.
    """

    weighting: Weighting

    def __init__(self, system: Solvable, equations: Equations, state: Floats, nodes: int, polar: bool) -> None:
        self.system = system
        self.equations = equations
        self.state = state
        self.nodes = nodes
        self._polar = polar
        self.angle_rows: Ints = np.empty(0, dtype=np.int64)
        """The rows whose residuals wrap at 180°."""
        self.curvature: Curvature | None = None
        self.multipliers = np.empty(0)
        self.residuals = np.empty(0)
        """As last measured."""
        self.jacobian = np.empty(0)
        self.in_gain = np.empty(0)
        """The Jacobian and the weights that the present factor was made from."""
        self.stale = True
        """This area's factor no longer fits its weights."""
        self._targets = np.empty(0)
        self._factored_weights = np.empty(0)
        self._factored_stiff: Ints = np.empty(0, dtype=np.int64)
        self._keeps_jacobian = False
        self.factored_state = state
        """Where `jacobian` was taken."""
        self._factor = FactorRecord()

    def restrict(self, free: Bools, damping: Floats) -> None:
        """Hold the unknowns that are not free. Damping shortens steps and leaves the optimum alone."""
        self._free = free
        self._held = np.flatnonzero(~free.ravel())
        self._on_held_pairs = np.flatnonzero(~(free[:, 0] & free[:, 1])[self.equations.row_pairs])
        self._diagonal = np.where(free, damping, damping + 1)
        self.stale = True

    def reweigh(self, weighting: Weighting, drift: float = _WEIGHT_DRIFT) -> None:
        """Take new weights. The factor is kept if they are near those that it was made with."""
        if self.stale or not np.array_equal(weighting.stiff, self.weighting.stiff):
            self.multipliers = np.zeros(len(weighting.stiff))
            self.stale = True
        else:
            risen = weighting.weights > (1 + drift) * self._factored_weights
            fallen = self._factored_weights > (1 + drift) * weighting.weights
            self.stale = bool((risen | fallen).any())
        self.weighting = weighting

    def keep_jacobian(self) -> None:
        """Let the next factor differ from the last in its weights alone, if it has the same stiff rows."""
        self._keeps_jacobian = self.stale and np.array_equal(self.weighting.stiff, self._factored_stiff)

    def rescale(self, weighting: Weighting) -> None:
        """Take new weights for the same stiff rows. The multipliers are kept, and the factor is not."""
        self.weighting = weighting
        self.stale = True

    def measure(self, targets: Floats) -> Floats:
        """The residuals at the present state. The next step starts from them."""
        residuals = targets - self.equations.values(self.state)
        if len(self.angle_rows):
            residuals[self.angle_rows] = wrap_angle(residuals[self.angle_rows])
        self.residuals = residuals
        self._targets = targets
        return residuals

    async def converge(
        self, targets: Floats, tolerance: float, limit: int, fresh_steps: int = 0, watch: Floats | None = None
    ) -> Fit:
        """Iterate until a step is below the tolerance, with a new factor for each of the first `fresh_steps`.

        `watch` has a factor for each row, for the fit's `alarm`. Raises an EstimationError if the iteration runs
        away, or has not settled after `limit` steps.
        """
        fit = await self.converge_unless_vetoed(targets, tolerance, limit, fresh_steps, watch, veto=False)
        assert fit is not None, "all areas make the same calls, so none has a veto here"
        return fit

    async def converge_unless_vetoed(
        self,
        targets: Floats,
        tolerance: float,
        limit: int,
        fresh_steps: int,
        watch: Floats | None,
        veto: bool,
        reporter: Reporter | None = None,
    ) -> Fit | None:
        """As `converge`, but returns None, having moved nothing, if any area gives a `veto`."""
        progress = Progress(self._factor, tolerance, fresh_steps)
        own_step = 0.0
        news: list[float] = []
        for number in range(limit):
            self.measure(targets)
            earlier_steps = progress.acceleration.steps if progress.acceleration else ()
            signals = [*self._signals(own_step, veto, watch), *(reporter(number) if reporter else ())]
            step = await self.propose(progress.needs_new_factor, earlier_steps, signals)
            agreed = Signals(*step.signals[: len(Signals._fields)])
            news = step.signals[len(Signals._fields) :] or news
            if agreed.veto:
                return None
            if agreed.runaway:
                raise DivergenceError("the iteration diverged", buses=np.flatnonzero(self._out_of_range()))

            own_step = self._take(step, progress)
            progress.record(agreed.previous_step, step.energy)
            is_interrupted = bool(news and news[0])
            if is_interrupted or progress.has_converged():
                self._require_sound(step, np.inf if is_interrupted else progress.likely_step)
                return Fit(max(step.objective - step.energy, 0.0), progress.finish(), agreed.alarm, news)
            progress.plan_next_step()
        raise self._not_settled(limit, step, agreed.previous_step)

    async def advance(self) -> Step:
        """Make one step with a new factor, from the residuals last measured."""
        step = await self.propose(new_factor=True)
        self.multipliers = step.multipliers
        self._move_to(self.state + step.change)
        self._factor.distance = 0.0
        return step

    async def propose(
        self, new_factor: bool, earlier_steps: Sequence[Floats] = (), signals: Sequence[float] = ()
    ) -> Step:
        """One round, from the residuals last measured. It finds the step and does not take it."""
        gain = None
        if self._keeps_jacobian and not new_factor:
            gain = self._gain_with_new_weights()
        elif self.stale or (new_factor and not self.equations.is_linear):
            gain = self._gain()
        self._keeps_jacobian = False
        gradient = self._gradient()
        flat = gradient.by_pair.reshape(-1)
        overflowed = not gradient.objective + flat @ flat < OVERFLOW
        if overflowed:
            # The round must still be made, so that the others hear of it.
            flat[:] = 0.0
            gradient.objective = gradient.stiff_miss = 0.0
            if gain is not None:
                gain = Gain(np.zeros_like(gain.jacobian), np.zeros_like(gain.weights), gain.diagonal + 1)

        sums = [gradient.objective, *(float(flat @ earlier.ravel()) for earlier in earlier_steps)]
        solution = await self.system.solve(gradient.by_pair, gain, sums, [*signals, overflowed, gradient.stiff_miss])
        *agreed, any_overflowed, stiff_miss = solution.maxima.tolist()
        if any_overflowed:
            raise DivergenceError(
                "the iteration diverged: numbers overflowed", meters=self._worst_rows() if overflowed else ()
            )

        multipliers = self.multipliers
        if len(multipliers):
            gaps_left = gradient.stiff_gaps - self._stiff_rows @ solution.values.ravel()
            multipliers = multipliers + self.weighting.stiffness * gaps_left
        return Step(
            change=solution.values,
            multipliers=multipliers,
            objective=solution.sums[0],
            energy=solution.energy,
            products=solution.sums[1:],
            signals=agreed,
            stiff_miss=stiff_miss,
            is_singular=solution.singular,
        )

    def _signals(self, own_step: float, veto: bool, watch: Floats | None) -> Signals:
        alarm = 0.0
        if watch is not None:
            alarm = _largest_weighted_square(self.residuals, self.weighting.weights, watch)
        runaway = own_step > _SHORT_STEP and bool(self._out_of_range().any())
        return Signals(own_step, veto, _finite(alarm), runaway)

    def _gradient(self) -> _Gradient:
        """HᵀW·r and rᵀW·r, with the stiff rows' multipliers and penalties."""
        weighting = self.weighting
        weighted = np.empty(len(self.residuals))
        objective = _weigh(self.residuals, weighting.weights, weighted)
        if len(weighting.stiff):
            weighted[weighting.stiff] = self.multipliers
            gaps = self.residuals[weighting.stiff] - weighting.compliance * self.multipliers
            objective += float(weighting.compliance @ self.multipliers**2 + weighting.stiffness @ gaps**2)
            miss = float((np.abs(gaps) - _STIFF_ROW_SIGMAS * np.sqrt(weighting.compliance)).max())
            gradient = _Gradient(self.equations.pull(weighted), objective, gaps, miss)
            # The rows as they were factored: their large stiffness would magnify any difference.
            gradient.by_pair.reshape(-1)[:] += self._stiff_columns @ (weighting.stiffness * gaps)
        else:
            gradient = _Gradient(self.equations.pull(weighted), objective, weighting.compliance, 0.0)
        gradient.by_pair.reshape(-1)[self._held] = 0.0
        return gradient

    def _gain(self) -> Gain:
        """This area's share of the gain matrix at the present state."""
        equations = self.equations
        jacobian = equations.jacobian()
        jacobian[self._on_held_pairs] *= self._free[equations.row_pairs[self._on_held_pairs]]
        in_gain = self.weighting.in_gain()
        if self.curvature:
            self.curvature(in_gain, self._targets, self.residuals)
        stiff = self.weighting.stiff
        if len(stiff):
            counts = equations.row_start[stiff + 1] - equations.row_start[stiff]
            entries = spans(equations.row_start[stiff], counts)
            starts = np.append(0, np.cumsum(counts))
            self._stiff_rows = as_matrix(starts, equations.row_pairs[entries], jacobian[entries], len(self.state))
            self._stiff_columns = self._stiff_rows.T
        self.jacobian = jacobian
        self.in_gain = in_gain
        self.stale = False
        self._factored_weights = self.weighting.weights
        self._factored_stiff = stiff
        self.factored_state = self.state
        return Gain(jacobian, in_gain, self._diagonal)

    def _gain_with_new_weights(self) -> Gain:
        earlier = self.in_gain
        self.in_gain = self.weighting.in_gain()
        self.stale = False
        self._factored_weights = self.weighting.weights
        return Gain(self.jacobian, self.in_gain, self._diagonal, earlier)

    def _take(self, step: Step, progress: Progress) -> float:
        """Move by the step, or to its mixture with the earlier ones. Returns how far this area moved."""
        state = self.state + step.change
        self.multipliers = step.multipliers
        if progress.acceleration:
            products = np.append(step.products, step.energy)
            state, self.multipliers = progress.acceleration.mix(step.change, state, step.multipliers, products)
        return self._move_to(state)

    def _move_to(self, state: Floats) -> float:
        """A magnitude may at most halve or double in one step, so that it never crosses 0."""
        size = _distance(state, self.state)
        if self._polar and size > _SHORT_STEP:
            before = self.state[: self.nodes, 1]
            np.clip(state[: self.nodes, 1], before / 2, before * 2, out=state[: self.nodes, 1])
        self.state = state
        return _finite(size)

    def _out_of_range(self) -> Bools:
        if not self._polar:
            return np.zeros(self.nodes, dtype=bool)
        magnitudes = self.state[: self.nodes, 1]
        return ~((magnitudes > _LOWEST_VM) & (magnitudes < _HIGHEST_VM))

    def _worst_rows(self) -> Ints:
        sizes = np.nan_to_num(np.abs(self.residuals) * np.sqrt(self.weighting.in_gain()))
        return np.argsort(-sizes)[:3]

    def _require_sound(self, step: Step, likely_step: float) -> None:
        if step.is_singular:
            raise DivergenceError(
                "the gain matrix is singular: the readings fix some voltages too weakly to compute them",
                buses=np.flatnonzero(self.system.singular_pairs()[: self.nodes]),
            )
        miss = step.stiff_miss - _MISS_PER_LAST_STEP * likely_step
        if miss > _STIFF_ROW_SLACK:
            raise self._contradiction(miss)

    def _not_settled(self, limit: int, step: Step, previous_step: float) -> EstimationError:
        if step.stiff_miss > _STIFF_ROW_SLACK + _MISS_PER_UNSETTLED_STEP * previous_step:
            return self._contradiction(step.stiff_miss)
        moving = np.abs(step.change[: self.nodes]).max(axis=1)
        return IterationLimitError(
            f"the estimate had not settled at the limit of {limit} iterations", buses=np.argsort(-moving)[:2]
        )

    def _contradiction(self, miss: float) -> InconsistentReadingsError:
        stiff = self.weighting.stiff
        return InconsistentReadingsError(
            f"exact readings or zero injections contradict one another, by {miss:.2g} pu",
            meters=stiff[np.abs(self.residuals[stiff]) > miss / 3],
        )


def _finite(number: float) -> float:
    """NaN and infinity become `OVERFLOW`."""
    return number if number < OVERFLOW else OVERFLOW


@kernel
def _weigh(residuals: Floats, weights: Floats, weighted: Floats) -> float:
    """Fill `weighted` with W·r, and return rᵀW·r."""
    objective = 0.0
    for row in range(len(residuals)):
        weighted[row] = weights[row] * residuals[row]
        objective += weighted[row] * residuals[row]
    return objective


@kernel
def _largest_weighted_square(residuals: Floats, weights: Floats, factors: Floats) -> float:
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
