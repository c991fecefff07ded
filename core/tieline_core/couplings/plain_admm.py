"""Plain ADMM and dual ascent, in which an area hears its neighbours only (Kong et al. 2018).

Two neighbours each have a copy of every unknown that they share, and a multiplier λ on the copies' difference. In one
iteration an area solves for its copies x, sends each neighbour those that it shares, and moves λ by itself. With S and
s its boundary equivalent, which it keeps, and z the mean of two copies:

    ADMM          x = (S + ρ)⁻¹·(s − λ + ρ·z)        λ = λ + ρ·(x − z)
    dual ascent   x = S⁻¹·(s − λ)                    λ = λ + step·(x − z)

No sum is formed over the areas. To stop together, they pass on the largest residual that they have heard of with each
message. After one message fewer than there are areas, all know the largest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, positions
from tieline_core.couplings.area_equivalent import AreaEquivalent
from tieline_core.couplings.interface import Exchange, Gain, Layout, Solution
from tieline_core.errors import DivergenceError, IterationLimitError
from tieline_core.grid.configuration import Sharing
from tieline_protocol.bodies.direct import Copies, Penalty

PENALTY_SHARE = 0.02
"""Of the geometric mean of the two neighbours' gains on an unknown. Areas that meet at converters converge sooner with
more, but AC ties take several times the iterations with 0.1."""
_LEAST_GAIN = 1e-2
"""In usual weights. An area that knows less of an unknown counts as knowing this much, so that no penalty is 0."""
_WEAKEST_DIRECTION = 1e-3
"""In usual weights. Dual ascent needs each area to have an estimate of its own. So a mixture of its boundary unknowns
that it knows less well is held this firmly where the stage starts, which costs accuracy."""
_RUNAWAY = 1e30
"""In tolerances. No iteration comes back from a residual of this size."""


@dataclass(frozen=True)
class Limits:
    """When an iteration ends."""

    tolerance: float
    """On the copies' difference, and on the change of a multiplier or of its pull, over `least_weight`."""
    most_iterations: int
    usual_weight: float
    least_weight: float
    area_count: int


class Rule(Protocol):
    """One of the two iterations. Arrays are by *copy*: an unknown has one for each neighbour that shares it."""

    name: str

    def offer(self, equivalent: Floats, copies: Ints, usual_weight: float) -> Floats:
        """Take the area's equivalent and each copy's unknown, and return what the neighbours need to set the steps."""

    def steps(self, own: Floats, theirs: Floats) -> tuple[Floats, Floats]:
        """From both sides' offers, return the penalties and the multipliers' steps, which both sides find alike."""

    def response(self, penalties: Floats) -> Floats:
        """Return the matrix that turns a pull on the boundary unknowns into their values."""


class PlainAdmm:
    """ADMM with fixed penalties. A `penalty` above 0 is that of every unknown, in usual weights."""

    name = "ADMM"

    def __init__(self, penalty: float) -> None:
        self._penalty = penalty

    def offer(self, equivalent: Floats, copies: Ints, usual_weight: float) -> Floats:
        """Return the area's gain on each copy, or the one penalty."""
        self._equivalent = equivalent
        self._copies = copies
        if self._penalty:
            return np.full(len(copies), self._penalty * usual_weight)
        return PENALTY_SHARE * np.maximum(np.diag(equivalent)[copies], _LEAST_GAIN * usual_weight)

    def steps(self, own: Floats, theirs: Floats) -> tuple[Floats, Floats]:
        """The step is the penalty."""
        penalties = np.sqrt(own * theirs)
        return penalties, penalties

    def response(self, penalties: Floats) -> Floats:
        """Return (S + ρ)⁻¹."""
        return np.linalg.inv(self._equivalent + np.diag(np.bincount(self._copies, penalties, len(self._equivalent))))


class DualAscent:
    """Lagrangian relaxation: no penalty, and for each multiplier a constant step that is sure not to overshoot."""

    name = "Lagrangian relaxation"

    def offer(self, equivalent: Floats, copies: Ints, usual_weight: float) -> Floats:
        """Return Gershgorin's bound on how far each copy moves under all the multipliers."""
        gains, directions = np.linalg.eigh(equivalent)
        self._inverse = directions / np.maximum(gains, _WEAKEST_DIRECTION * usual_weight) @ directions.T
        between_copies = self._inverse[np.ix_(copies, copies)]
        scale = np.sqrt(np.diag(between_copies))
        return scale * (np.abs(between_copies) @ (1 / scale))

    def steps(self, own: Floats, theirs: Floats) -> tuple[Floats, Floats]:
        """A copy is half the copies' difference from their mean."""
        return np.zeros(len(own)), 2 / (own + theirs)

    def response(self, penalties: Floats) -> Floats:
        """Return S⁻¹."""
        return self._inverse


class NeighbourSystem:
    """A `Solvable` whose sums and energy stay those of this area. Call `iterate_by` before each solve."""

    _rule: Rule
    _limits: Limits
    _stage: str

    def __init__(self, exchange: Exchange, layout: Layout, sharing: Sharing) -> None:
        self._exchange = exchange
        self._area = AreaEquivalent(layout, sharing)
        boundary_keys = layout.keys[self._area.boundary]
        by_party = {}
        for party in exchange.linked:  # one that shares nothing must still hear when to stop
            pairs = positions(np.unique(sharing.key[sharing.partner == party]), boundary_keys)
            by_party[party] = (2 * pairs[pairs >= 0, None] + np.arange(2)).ravel()
        self._copies = np.concatenate([np.empty(0, dtype=np.int64), *by_party.values()])
        ends = np.cumsum([len(unknowns) for unknowns in by_party.values()])
        self._spans = {party: slice(end - len(by_party[party]), end) for party, end in zip(by_party, ends, strict=True)}
        """By linked party: where its copies stand among all."""
        self.residual = 0.0
        """The largest of all areas at the end of the last solve."""

    def iterate_by(self, rule: Rule, limits: Limits, stage: str) -> None:
        """Choose the iteration for the next solve. `stage` is for messages."""
        self._rule = rule
        self._limits = limits
        self._stage = stage

    def singular_pairs(self) -> Bools:
        """Return, for each pair, whether this area's elimination met a zero pivot there."""
        return self._area.factor.lost_pivots

    async def solve(
        self, vector: Floats, gain: Gain | None = None, sums: Sequence[float] = (), maxima: Sequence[float] = ()
    ) -> Solution:
        """Agree with the neighbours on the boundary values, and find this area's interior from them."""
        assert gain is not None, "each stage is solved once"
        area = self._area
        equivalent = area.form_dense(gain)
        reduced = area.factor.reduce(vector).vector.ravel()
        boundary = reduced
        news = np.array([area.lost_pivots, *maxima], dtype=float)
        if self._spans:
            boundary, news = await self._iterate(equivalent, reduced, news)
        values = area.factor.expand(boundary.reshape(-1, 2))
        return Solution(np.array(sums, float), news[1:], values, float(np.vdot(vector, values)), bool(news[0]))

    async def _iterate(self, equivalent: Floats, reduced: Floats, news: Floats) -> tuple[Floats, Floats]:
        """Return the boundary values, and the largest that any area has of each of the `news`."""
        limits = self._limits
        copies = self._copies
        penalties, steps = await self._agree_on_steps(equivalent)
        response = self._rule.response(penalties)
        multipliers = np.zeros(len(copies))
        means = np.zeros(len(copies))
        history: list[float] = []
        self._exchange.convergence.append(history)

        own_residual = _RUNAWAY / 2
        for iteration in range(limits.most_iterations):
            if iteration % (limits.area_count - 1) == 0:
                heard = np.append(own_residual, news)
            values = response @ (reduced + np.bincount(copies, penalties * means - multipliers, len(reduced)))
            theirs, heard = await self._swap(values[copies], heard)
            apart = (values[copies] - theirs) / 2
            pulls = np.append(steps * apart, penalties * (values[copies] - apart - means))
            means = values[copies] - apart
            multipliers += steps * apart
            largest = np.max([2 * np.abs(apart).max(initial=0), np.abs(pulls).max(initial=0) / limits.least_weight])
            history.append(float(largest))
            own_residual = np.fmin(largest / limits.tolerance, _RUNAWAY)
            if (iteration + 1) % (limits.area_count - 1) == 0:
                self.residual = float(heard[0]) * limits.tolerance
                if heard[0] <= 1:
                    return values, heard[1:]
                if heard[0] >= _RUNAWAY:
                    raise DivergenceError(f"{self._rule.name} diverged in the {self._stage}")
        raise IterationLimitError(
            f"{self._rule.name} had not converged in the {self._stage} after {limits.most_iterations} iterations; "
            "raise the iteration limit, use fewer areas, or use the default variant of bilinear"
        )

    async def _agree_on_steps(self, equivalent: Floats) -> tuple[Floats, Floats]:
        own = self._rule.offer(equivalent, self._copies, self._limits.usual_weight)
        outgoing = {party: Penalty(own[span]) for party, span in self._spans.items()}
        lengths = {party: len(body.vector) for party, body in outgoing.items()}
        incoming = await self._exchange.swap(outgoing, Penalty, lengths)
        return self._rule.steps(own, np.concatenate([body.vector for body in incoming.values()]))

    async def _swap(self, own: Floats, heard: Floats) -> tuple[Floats, Floats]:
        """One round. Returns the neighbours' value of each copy, and all that this area has now heard."""
        outgoing = {party: Copies(own[span], heard) for party, span in self._spans.items()}
        lengths = {party: len(body.vector) + len(heard) for party, body in outgoing.items()}
        theirs = np.empty(len(own))
        for party, body in (await self._exchange.swap(outgoing, Copies, lengths)).items():
            numbers = np.append(body.vector, body.maxima)
            theirs[self._spans[party]] = numbers[: -len(heard)]
            heard = np.maximum(heard, numbers[-len(heard) :])
        return theirs, heard
