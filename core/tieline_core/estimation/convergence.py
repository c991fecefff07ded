"""When Gauss-Newton stops, and when it needs a new factor of the gain matrix.

Every decision here rests on numbers that the exchange has returned to all areas, so all decide alike.

The size of a step over all areas is known only in the next round, when it rides along with the next solve. But its
*energy*, the root of bᵀG⁻¹b, comes back with the step itself. The ratio of the two changes slowly, so the last ratio
predicts the present step's size, and the iteration can stop a round sooner.

After each step that is not the last, one of three things follows:

    the steps shrink fast                              go on with the same factor
    they shrink slowly, and the factor is stale        make a new factor
    they shrink slowly, and a new one would not help   keep the factor, and accelerate
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from tieline_core.arrays import Floats

_SLOW = 0.2
"""A step that is more than this share of the last one calls for a new factor or, failing that, for acceleration."""
_ROUNDING_STEP = 1e-9
_STALLED = 0.5
"""Steps below `_ROUNDING_STEP` that no longer halve are rounding error, whatever the tolerance asks for."""
_NEAR_THE_FACTOR = 1e-3
"""In pu and rad. Within this distance of where the factor was made, a new one would be the same."""
_FAR_FROM_THE_FACTOR = 0.3
"""Beyond this distance the factor is too poor for acceleration to make up for it."""
_LONG_STEP = 0.05
"""A step this long leaves even a factor that was made just before it behind."""
_SLOWEST_TRUSTED = 0.9
"""Steps that shrink by the ratio r have r/(1 - r) of a step still to go. Beyond this ratio that is not believed."""
_MOST_STEPS_WITH_ONE_FACTOR = 5
_DRIFTED = 0.01
"""Once a scan needs more steps, this far from the factor, the grid has drifted and the next scan makes a new one."""
_MIXED_ITERATES = 6
"""Acceleration keeps this many. Each adds a number to every message, and older ones say little."""
_REGULARISATION = 1e-10
"""Keeps the mixing solvable when two steps point the same way."""


@dataclass
class FactorRecord:
    """What is known of the present factor. It is kept from scan to scan."""

    distance: float = 0.0
    """How far the state has moved since the factor was made."""
    step_per_energy: float = 0.0
    """The last ratio of a step's size to its energy, or 0 before there is one."""
    is_worn: bool = False
    """The next scan should begin with a new factor."""


@dataclass
class Acceleration:
    """Anderson's mixing of the iterates since the last factor, in the norm that the factor defines."""

    steps: list[Floats] = field(default_factory=list)
    _states: list[Floats] = field(default_factory=list)
    _multipliers: list[Floats] = field(default_factory=list)
    _products: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    def mix(self, step: Floats, state: Floats, multipliers: Floats, products: Floats) -> tuple[Floats, Floats]:
        """The mixture of states, and of multipliers, whose step is least.

        `state` and `multipliers` are where `step` leads. `products` are those of `step` with each of `steps`, and
        then with itself, over all areas.
        """
        self._products = np.pad(self._products, (0, 1))
        self._products[-1] = products
        self._products[:, -1] = products
        self.steps.append(step)
        self._states.append(state)
        self._multipliers.append(multipliers)

        scale = 1 / np.sqrt(np.maximum(np.diag(self._products), 1e-300))
        scaled = self._products * np.outer(scale, scale) + _REGULARISATION * np.eye(len(scale))
        shares = scale * np.linalg.solve(scaled, scale / scale.max())
        shares /= shares.sum()
        mixed_state = np.tensordot(shares, self._states, 1)
        mixed_multipliers = np.tensordot(shares, self._multipliers, 1)

        if len(self.steps) > _MIXED_ITERATES:
            del self.steps[0], self._states[0], self._multipliers[0]
            self._products = self._products[1:, 1:]
        return mixed_state, mixed_multipliers


class Progress:
    """The course of one run of iterations. The first `fresh_steps` of them each get a new factor."""

    def __init__(self, factor: FactorRecord, tolerance: float, fresh_steps: int) -> None:
        self._factor = factor
        self._tolerance = tolerance
        self._fresh_steps = fresh_steps
        self._iteration = 0
        self._energy = 0.0
        self._shrink = 0.0
        """The last step's energy over that of the one before."""
        self._slowest = 0.0
        self.steps: list[float] = []
        """The sizes of the steps, as far as they are known."""
        self.likely_step = 0.0
        """The predicted size of the last step."""
        self.acceleration: Acceleration | None = None
        self.needs_new_factor = fresh_steps > 0 or factor.is_worn
        factor.is_worn = False

    def record(self, previous_step: float, squared_energy: float) -> None:
        """Take in a round's news: the size of the step before, and bᵀG⁻¹b of the step just made."""
        factor = self._factor
        previous_energy = self._energy
        self._energy = math.sqrt(max(squared_energy, 0.0))
        self._shrink = self._energy / previous_energy if previous_energy else 0.0
        if self._iteration:
            self.steps.append(previous_step)
            ratio = previous_step / previous_energy if previous_energy else 0.0
            factor.step_per_energy = max(ratio, factor.step_per_energy / 2)  # it may rise at once, but fall only slowly
        factor.distance = 0.0 if self.needs_new_factor else factor.distance + previous_step
        can_predict = factor.step_per_energy or not self._energy
        self.likely_step = factor.step_per_energy * self._energy if can_predict else math.inf

    def has_converged(self) -> bool:
        """Whether what is left to go is below the tolerance, or is rounding error."""
        if not self._iteration:
            # The ratio is then an earlier scan's, and is trusted only for a step within the readings' noise.
            return self.likely_step < self._tolerance and self._energy < 1
        if self.steps[-1] < _ROUNDING_STEP and self._shrink > _STALLED:
            return True
        return self.likely_step < self._tolerance * (1 - self._slowest)

    def finish(self) -> list[float]:
        """Note whether the factor has served its time. Returns the sizes of all steps, the last as predicted."""
        took_long = not self._fresh_steps and self._iteration >= _MOST_STEPS_WITH_ONE_FACTOR
        self._factor.is_worn = took_long and self._factor.distance > _DRIFTED
        return [*self.steps, self.likely_step]

    def plan_next_step(self) -> None:
        """Choose between the same factor, a new one, and acceleration."""
        is_slow = self._shrink > _SLOW
        renews = is_slow and self._factor_is_stale()
        if renews:
            self.acceleration = None
        elif is_slow:
            self.acceleration = self.acceleration or Acceleration()
            self._slowest = min(max(self._slowest, self._shrink), _SLOWEST_TRUSTED)
        self._iteration += 1
        self.needs_new_factor = renews or self._iteration < self._fresh_steps

    def _factor_is_stale(self) -> bool:
        """Whether the factor is to blame for slow steps. If it is not, large residuals are."""
        distance = self._factor.distance
        if not distance + self.likely_step > _NEAR_THE_FACTOR:
            return False
        if self._shrink > 1:
            return True
        if self.acceleration is not None:
            return distance > _FAR_FROM_THE_FACTOR
        return distance > 0 or self.likely_step > _LONG_STEP
