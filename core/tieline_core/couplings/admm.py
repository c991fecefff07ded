"""The ADMM coupling: neighbours swap boundary values, and no gain matrix leaves an area.

Each area forms its boundary equivalent S and s, and keeps them. With the unknowns scaled so that the penalty is 1,
its step of consensus ADMM is x = (S + I)⁻¹·(s + z − u), where z is the holders' mean and u its scaled multipliers.

This is a fixed-point iteration on v = z + u. Its residual x − z is the primal and the dual residual in one. For a
least-squares problem the iteration is linear, so mixing all past iterates (Anderson's acceleration) is a
minimal-residual method. It is run in that form. Each iteration tries the residual as a *direction* in which to move v,
and works out its *effect*, the fall in the residual that this move would bring. The effects are kept orthonormal over
all areas, so the best move along each is one inner product. The directions found for one right-hand side serve the
next, until a gain matrix changes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.couplings.boundary_equivalents import EquivalentExchange, EquivalentSystem
from tieline_core.couplings.interface import (
    Exchange,
    Gain,
    Layout,
    LinearSystem,
    NullSpace,
    Solution,
    Structure,
    Variances,
)
from tieline_core.couplings.neighbourhood import Neighbourhood
from tieline_core.errors import IterationLimitError

PENALTY = 0.01
"""As a share of each unknown's diagonal in the sum of the boundary equivalents, so it needs no tuning to the sigmas."""
TOLERANCE = 1e-7
"""As a share of the first residual. What is left is taken up by the method's next step, whose gradient is exact."""
MOST_ITERATIONS = 1500
"""A solve that needs more ends in an error, since an answer that has not converged is no estimate."""
_MOST_DIRECTIONS = 600
"""Each kept direction adds to the memory and to every message of inner products. Beyond this many, all are dropped."""
_SMALLEST_DIAGONAL = 1e-30
"""Keeps the scale above 0 for an unknown that no reading touches."""
_LEAST_NOVELTY = 1e-4
"""If less than this share of an effect's square is new, too much has cancelled to trust the difference."""
_MOST_ORTHOGONALISATIONS = 3
"""How often one effect is made orthogonal to the kept ones, at a round each, before it is taken as it is."""


class AdmmExchange(EquivalentExchange):
    """The `Exchange` of the `admm` coupling. Sums over all areas, and the test of observability, ride the tree."""

    async def system(self, name: str, layout: Layout) -> LinearSystem:
        """Set up a least-squares problem that is solved by ADMM."""
        on_tree = await self._system_on_tree(name, layout)
        boundary_keys = layout.keys[on_tree.area.boundary]
        neighbourhood = self.neighbourhood(boundary_keys)
        holders = await neighbourhood.add(np.ones((len(boundary_keys), 2)))
        return AdmmSystem(self, on_tree, _BoundaryIteration(self, neighbourhood, holders))


class AdmmSystem:
    """A `LinearSystem` whose boundary values are found by ADMM between neighbours."""

    def __init__(self, exchange: Exchange, on_tree: EquivalentSystem, iteration: _BoundaryIteration) -> None:
        self._exchange = exchange
        self._on_tree = on_tree
        self._area = on_tree.area
        self._iteration = iteration
        self.boundary = self._area.boundary
        self.factor = self._area.factor
        self.equivalent: Floats = np.empty((0, 0))
        """The matrix of this area's own boundary equivalent, dense. It is never sent."""
        self.reduced: Floats = np.empty(0)
        """The right-hand side of the last solve, reduced to the boundary."""

    async def solve(
        self, vector: Floats, gain: Gain | None = None, sums: Sequence[float] = (), maxima: Sequence[float] = ()
    ) -> Solution:
        """Agree with the neighbours on the boundary values, and find this area's interior from them."""
        has_new_gain = gain is not None
        if gain is not None:
            self.equivalent = self._area.form_dense(gain)
        totals = await self._exchange.total([self._area.lost_pivots, *sums], [has_new_gain, *maxima])
        lost_pivots, method_sums = _first_and_rest(totals.sums)
        any_new_gain, method_maxima = _first_and_rest(totals.maxima)
        if any_new_gain:
            await self._iteration.restart(self.equivalent)

        self.reduced = self.factor.reduce(vector).vector.ravel()
        values = self.factor.expand(await self._iteration.solve(self.reduced))
        (energy,) = (await self._exchange.total([float(np.vdot(vector, values))])).sums
        return Solution(method_sums, method_maxima, values, float(energy), singular=bool(lost_pivots))

    async def variances(self, jacobian: Floats) -> Variances:
        """Return the variances as if the boundary were known. They are lower bounds, since ADMM forms no inverse."""
        no_uncertainty = np.zeros((len(self._area.pattern.schur_rows), 4))
        return self._area.variances(no_uncertainty, jacobian, exact=False)

    async def null_space(self, structure: Structure, samples: int, seed: int) -> NullSpace:
        """Return the null space of all areas' rows, which is found on the tree."""
        return await self._on_tree.null_space(structure, samples, seed)

    async def largest(self, values: Floats) -> Floats:
        """Return for each pair the largest value that any area gives it, which is found on the tree."""
        return await self._on_tree.largest(values)

    def sweep_from(self, point: Floats | None) -> bool:
        """Return True: this coupling has no sweeps, and every solve runs until it converges."""
        return True

    def singular_pairs(self) -> Bools:
        """Return, for each pair, whether this area's elimination met a zero pivot there."""
        return self._on_tree.singular_pairs()


@dataclass(slots=True)
class _Candidate:
    """A new direction, whose effect has been made orthogonal to the kept ones. The scalars are over all areas."""

    direction: Floats
    effect: Floats
    novelty: float
    """The square of the effect's length."""
    along_effect: float
    """The residual's product with the effect."""
    along_kept: Floats
    """The residual's product with each kept effect. Only rounding keeps these from 0."""
    residual_square: float


class _BoundaryIteration:
    """The accelerated iteration on the boundary unknowns. `holders` counts, by pair, the areas that hold each."""

    def __init__(self, exchange: Exchange, neighbourhood: Neighbourhood, holders: Floats) -> None:
        self._exchange = exchange
        self._neighbourhood = neighbourhood
        self._holders = holders
        self._scale: Floats = np.empty(0)
        """The square root of each unknown's penalty."""
        self._response: Floats = np.empty((0, 0))
        """(S + I)⁻¹ in the scaled unknowns."""
        self._directions: Floats = np.empty((0, 0))
        self._effects: Floats = np.empty((0, 0))

    async def restart(self, equivalent: Floats) -> None:
        """Set the penalties for new gain matrices, given this area's equivalent, and forget the directions."""
        diagonal = await self._neighbourhood.add(np.abs(np.diag(equivalent)).reshape(-1, 2))
        self._scale = np.sqrt(PENALTY * np.maximum(diagonal.ravel(), _SMALLEST_DIAGONAL))
        size = len(self._scale)
        self._response = np.linalg.inv(equivalent / np.outer(self._scale, self._scale) + np.eye(size))
        self._directions = np.zeros((0, size))
        self._effects = np.zeros((0, size))

    async def solve(self, reduced: Floats) -> Floats:
        """Return the boundary values, by pair, given this area's reduced right-hand side."""
        # Start from v = 0, and move as far as the kept directions lead.
        residual = self._response @ (reduced / self._scale)
        totals = await self._exchange.total(np.append(residual @ residual, self._effects @ residual))
        first_square, shares = _first_and_rest(totals.sums)
        point = shares @ self._directions
        residual = residual - shares @ self._effects

        history: list[float] = []
        self._exchange.convergence.append(history)
        while first_square > 0:
            candidate = await self._next_candidate(residual, first_square)
            relative_residual = float(np.sqrt(candidate.residual_square / first_square))
            history.append(relative_residual)
            if relative_residual <= TOLERANCE:
                break
            if len(history) > MOST_ITERATIONS or not candidate.novelty > 0:
                raise IterationLimitError(
                    f"ADMM had not converged after {len(history)} iterations (residual {relative_residual:.1e}); "
                    "the tree coupling is exact"
                )
            point, residual = self._move(point, residual, candidate)
        return (await self._mean(point) / self._scale).reshape(-1, 2)

    async def _next_candidate(self, residual: Floats, first_square: float) -> _Candidate:
        """Try the residual as a direction, and take from it what the kept directions already do (Gram-Schmidt)."""
        mean = await self._mean(residual)
        direction = residual
        effect = mean - self._response @ (2 * mean - residual)
        for _ in range(_MOST_ORTHOGONALISATIONS):
            products = [residual @ residual, effect @ effect, effect @ residual]
            totals = await self._exchange.total(
                np.hstack([*products, self._effects @ effect, self._effects @ residual])
            )
            residual_square, effect_square, effect_by_residual = totals.sums[: len(products)]
            overlaps, along_kept = np.split(totals.sums[len(products) :], 2)
            direction = direction - overlaps @ self._directions
            effect = effect - overlaps @ self._effects
            novelty = effect_square - overlaps @ overlaps
            has_converged = residual_square <= TOLERANCE**2 * first_square
            if novelty > _LEAST_NOVELTY * effect_square or has_converged:
                break
        along_effect = effect_by_residual - overlaps @ along_kept
        return _Candidate(direction, effect, novelty, along_effect, along_kept, residual_square)

    def _move(self, point: Floats, residual: Floats, candidate: _Candidate) -> tuple[Floats, Floats]:
        """Keep the candidate, and return the point and the residual after the best move along all directions."""
        length = np.sqrt(candidate.novelty)
        shares = np.append(candidate.along_kept, candidate.along_effect / length)
        self._directions = np.vstack([self._directions, candidate.direction / length])
        self._effects = np.vstack([self._effects, candidate.effect / length])
        point = point + shares @ self._directions
        residual = residual - shares @ self._effects
        if len(self._effects) > _MOST_DIRECTIONS:
            self._directions = self._directions[-1:]
            self._effects = self._effects[-1:]
        return point, residual

    async def _mean(self, values: Floats) -> Floats:
        """Return, for each boundary unknown, the mean of the values that its holders give it."""
        sums = await self._neighbourhood.add(values.reshape(-1, 2))
        return (sums / self._holders).ravel()


def _first_and_rest(totals: Floats) -> tuple[float, Floats]:
    """Part a total that was put in front from those that follow it."""
    return totals[0], totals[1:]
