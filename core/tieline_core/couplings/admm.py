"""The ADMM coupling: neighbours swap boundary values, and no gain matrix leaves an area.

Each area forms its boundary equivalent S and s, and keeps them. With the unknowns scaled so that the penalty is 1,
its step of consensus ADMM is x = (S + I)⁻¹·(s + z − u), where z is the holders' mean and u its scaled multipliers.

This is a fixed-point iteration on v = z + u. Its residual x − z is the primal and the dual residual in one. For a
least-squares problem the iteration is linear, so mixing all past iterates (Anderson's acceleration) is a
minimal-residual method. It is run in that form. Each iteration tries parts of the residual as *directions* for v,
and works out the *effect* of each, the fall in the residual that this move would bring. The effects are kept
orthonormal over all areas, so the best move along each is one inner product. The directions found for one right-hand
side serve the next. When a gain matrix changes, each area works out their new effects by itself, and one round of
inner products makes those orthonormal again.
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
from tieline_protocol.capabilities import Capability

PENALTY = 0.01
"""As a share of each unknown's diagonal in the sum of the boundary equivalents, so it needs no tuning to the sigmas."""
TOLERANCE = 1e-7
"""As a share of the first residual. What is left is taken up by the method's next step, whose gradient is exact."""
MOST_ITERATIONS = 1500
"""A solve that needs more ends in an error, since an answer that has not converged is no estimate."""
_MOST_DIRECTIONS = 600
"""Each kept direction adds to the memory and to every message of inner products. Beyond this many a part, all go."""
_PARTS = 4
"""The residual is tried in so many parts: angles and magnitudes, at every other pair. More parts take fewer rounds."""
_MOST_CARRIED_OVER = 500
"""Carrying directions over to a new gain matrix sends the product of each with each. So many make a message of 1 MB."""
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

    def accept_updates(self, accepts: bool) -> None:
        """Do nothing, since no matrix travels."""

    def sweep_from(self, point: Floats | None) -> bool:
        """Return True: this coupling has no sweeps, and every solve runs until it converges."""
        return True

    def singular_pairs(self) -> Bools:
        """Return, for each pair, whether this area's elimination met a zero pivot there."""
        return self._on_tree.singular_pairs()


@dataclass(frozen=True)
class _Directions:
    """Ways to move v. Each array has a row for each, and is this area's part of it."""

    moves: Floats
    means: Floats
    """The holders' mean of each move."""
    effects: Floats

    def __len__(self) -> int:
        return len(self.moves)

    def __getitem__(self, rows: slice) -> _Directions:
        return _Directions(self.moves[rows], self.means[rows], self.effects[rows])

    def mixed(self, shares: Floats) -> _Directions:
        """One mixture of these for each row of `shares`."""
        return _Directions(shares @ self.moves, shares @ self.means, shares @ self.effects)

    def less(self, other: _Directions) -> _Directions:
        return _Directions(self.moves - other.moves, self.means - other.means, self.effects - other.effects)

    def followed_by(self, other: _Directions) -> _Directions:
        pairs = [(self.moves, other.moves), (self.means, other.means), (self.effects, other.effects)]
        return _Directions(*map(np.vstack, pairs))


@dataclass(frozen=True)
class _Candidates:
    """New directions, whose effects are orthonormal to the kept ones and to each other."""

    directions: _Directions
    shares: Floats
    """The residual's product, over all areas, with each kept effect and then with each new one."""
    residual_square: float


class _BoundaryIteration:
    """The accelerated iteration on the boundary unknowns. `holders` counts, by pair, the areas that hold each."""

    def __init__(self, exchange: Exchange, neighbourhood: Neighbourhood, holders: Floats) -> None:
        self._exchange = exchange
        self._neighbourhood = neighbourhood
        self._holders = holders[:, :1]
        self._scale: Floats = np.empty(0)
        """The square root of each unknown's penalty."""
        self._response: Floats = np.empty((0, 0))
        """(S + I)⁻¹ in the scaled unknowns."""
        none = np.zeros((0, holders.size))
        self._kept = _Directions(none, none, none)
        self._is_of_first_release = Capability.NEXT_SCANS not in exchange.capabilities
        """Such a team tries the residual whole, and forgets the directions with each new gain matrix."""
        part_count = 1 if self._is_of_first_release else _PARTS
        self._parts = np.arange(holders.size) % part_count == np.arange(part_count)[:, None]
        """By part of the residual, and unknown: whether it belongs to it."""

    async def restart(self, equivalent: Floats) -> None:
        """Set the penalties for new gain matrices, given this area's equivalent."""
        diagonal = await self._neighbourhood.add(np.abs(np.diag(equivalent)).reshape(-1, 2))
        self._scale = np.sqrt(PENALTY * np.maximum(diagonal.ravel(), _SMALLEST_DIAGONAL))
        size = len(self._scale)
        self._response = np.linalg.inv(equivalent / np.outer(self._scale, self._scale) + np.eye(size))
        self._kept = self._kept[: 0 if self._is_of_first_release else _MOST_CARRIED_OVER]
        if len(self._kept):
            carried = self._with_effects(self._kept.moves, self._kept.means)
            totals = await self._exchange.total(_lower_triangle(carried.effects @ carried.effects.T))
            products = _from_lower_triangle(totals.sums, len(carried))
            self._kept = carried.mixed(_orthonormalising(products, _LEAST_NOVELTY * np.diag(products)))

    async def solve(self, reduced: Floats) -> Floats:
        """Return the boundary values, by pair, given this area's reduced right-hand side."""
        # Start from v = 0, and move as far as the kept directions lead.
        residual = self._response @ (reduced / self._scale)
        totals = await self._exchange.total(np.append(residual @ residual, self._kept.effects @ residual))
        first_square, shares = _first_and_rest(totals.sums)
        point = shares @ self._kept.moves
        residual = residual - shares @ self._kept.effects

        history: list[float] = []
        self._exchange.convergence.append(history)
        while first_square > 0:
            candidates = await self._next_candidates(residual, first_square)
            relative_residual = float(np.sqrt(candidates.residual_square / first_square))
            history.append(relative_residual)
            if relative_residual <= TOLERANCE:
                break
            if len(history) > MOST_ITERATIONS or not len(candidates.directions):
                raise IterationLimitError(
                    f"ADMM had not converged after {len(history)} iterations (residual {relative_residual:.1e}); "
                    "the tree coupling is exact"
                )
            self._kept = self._kept.followed_by(candidates.directions)
            point = point + candidates.shares @ self._kept.moves
            residual = residual - candidates.shares @ self._kept.effects
            if len(self._kept) > _MOST_DIRECTIONS * len(self._parts):
                self._kept = candidates.directions
        return (await self._means_of(point[None]) / self._scale).reshape(-1, 2)

    async def _next_candidates(self, residual: Floats, first_square: float) -> _Candidates:
        """Try the residual's parts as directions, less what the kept directions already do (Gram-Schmidt)."""
        moves = self._parts * residual
        new = self._with_effects(moves, await self._means_of(moves))
        kept = self._kept.effects
        for attempt in range(_MOST_ORTHOGONALISATIONS):
            if attempt:  # one part alone may have nothing new but rounding, which the whole residual never has
                new = new.mixed(np.ones((1, len(new))))
            own = [
                np.array([residual @ residual]),
                _lower_triangle(new.effects @ new.effects.T),
                new.effects @ residual,
            ]
            own += [(new.effects @ kept.T).ravel(), kept @ residual]
            totals = await self._exchange.total(np.concatenate(own))
            places = np.cumsum([len(numbers) for numbers in own[:-1]])
            (residual_square,), triangle, along_new, overlaps, along_kept = np.split(totals.sums, places)
            products = _from_lower_triangle(triangle, len(new))
            overlaps = overlaps.reshape(len(new), len(kept))
            new = new.less(self._kept.mixed(overlaps))
            is_last = attempt == _MOST_ORTHOGONALISATIONS - 1
            least = np.diag(products) * (0.0 if is_last else _LEAST_NOVELTY)
            mixtures = _orthonormalising(products - overlaps @ overlaps.T, least)
            if len(mixtures) or residual_square <= TOLERANCE**2 * first_square:
                break
        shares = np.append(along_kept, mixtures @ (along_new - overlaps @ along_kept))
        return _Candidates(new.mixed(mixtures), shares, residual_square)

    def _with_effects(self, moves: Floats, means: Floats) -> _Directions:
        return _Directions(moves, means, means - (2 * means - moves) @ self._response.T)

    async def _means_of(self, vectors: Floats) -> Floats:
        """Return, for each of these vectors, the mean of the values that its holders give each boundary unknown."""
        sums = await self._neighbourhood.add(vectors.T.reshape(-1, 2 * len(vectors)))
        return (sums / self._holders).reshape(-1, len(vectors)).T


def _lower_triangle(matrix: Floats) -> Floats:
    return matrix[np.tril_indices(len(matrix))]


def _from_lower_triangle(triangle: Floats, size: int) -> Floats:
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = triangle
    return matrix


def _orthonormalising(products: Floats, least: Floats) -> Floats:
    """Return the mixtures of some vectors that are orthonormal, given the lower triangle of their inner products.

    All areas must find the same ones, on whatever processor. So this is Cholesky's method, which has no choice of signs
    or order. It leaves out each vector whose square, less what those before it make up, is not above `least`.
    """
    count = len(products)
    mixtures = np.zeros((count, count))
    kept = 0
    for vector in range(count):
        overlaps = mixtures[:kept, :vector] @ products[vector, :vector]
        novelty = products[vector, vector] - overlaps @ overlaps
        if novelty > least[vector]:
            mixtures[kept, :vector] = -overlaps @ mixtures[:kept, :vector]
            mixtures[kept, vector] = 1.0
            mixtures[kept] /= np.sqrt(novelty)
            kept += 1
    return mixtures[:kept]


def _first_and_rest(totals: Floats) -> tuple[float, Floats]:
    """Part a total that was put in front from those that follow it."""
    return totals[0], totals[1:]
