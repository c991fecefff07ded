"""All that a method knows of the other areas.

Every call is collective: each area makes the same calls in the same order, so a method may branch only on
numbers that the exchange has returned.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.couplings.message_queue import Body, Shapes
from tieline_core.couplings.neighbourhood import Neighbourhood


@dataclass(frozen=True)
class Layout:
    """An area's unknowns, in pairs, and the pairs that each of its rows touches."""

    keys: Ints
    """A pair's name, the same in every area."""
    row_start: Ints
    row_pairs: Ints


@dataclass(frozen=True)
class Gain:
    """An area's share of the matrix HᵀWH + diag(diagonal)."""

    jacobian: Floats
    """Two derivatives for each of the layout's `row_pairs`."""
    weights: Floats
    diagonal: Floats


@dataclass(slots=True)
class Totals:
    sums: Floats
    maxima: Floats


@dataclass(slots=True)
class Solution(Totals):
    values: Floats
    """By pair."""
    energy: float
    """bᵀG⁻¹b over all areas."""
    singular: bool


@dataclass(frozen=True)
class Variances:
    of_pairs: Floats
    of_rows: Floats
    exact: bool = True
    """If not, these are lower bounds."""


@dataclass(frozen=True)
class Structure:
    """An area's rows modulo a prime, each in one lane. A row of weight 0 is absent."""

    values: Ints
    lanes: Ints
    weights: Ints
    pinned: Bools
    """By pair and lane: unknowns that are given."""


@dataclass(frozen=True)
class NullSpace:
    dimensions: Ints
    """By lane."""
    vectors: Ints
    """Random members, shaped (pair, lane, sample)."""


class LinearSystem(Protocol):
    """One least-squares problem, whose rows are spread over the areas."""

    async def solve(
        self, vector: Floats, gain: Gain | None = None, sums: Sequence[float] = (), maxima: Sequence[float] = ()
    ) -> Solution:
        """Solve (Σ gains) x = Σ vectors. Without a gain the last one stands. Totals ride along for free."""

    async def variances(self, jacobian: Floats) -> Variances:
        """The diagonals of G⁻¹ and HG⁻¹Hᵀ for the gain last solved with."""

    async def null_space(self, structure: Structure, samples: int, seed: int) -> NullSpace: ...

    async def largest(self, values: Floats) -> Floats:
        """For each pair, the largest value that any area gives it."""

    def sweep_from(self, point: Floats | None) -> bool:
        """Solve by a set number of sweeps, where the coupling has them, until called with None. `point` is where this
        area's rows are linearised. Returns whether the solves will be exact."""

    def singular_pairs(self) -> Bools:
        """Where this area's elimination met a zero pivot."""


class Exchange(Protocol):
    convergence: list[list[float]]
    """For an iterative coupling: the residuals of each linear solve of this scan."""

    neighbours: list[str]
    """Those that this area shares unknowns with. Under `coordinator` it has no link to them."""

    def enter(self, stage: str) -> None:
        """Name the stage that the coming rounds count towards."""

    async def system(self, name: str, layout: Layout) -> LinearSystem: ...

    async def total(self, sums: Sequence[float] | Floats = (), maxima: Sequence[float] | Floats = ()) -> Totals: ...

    async def gather(self, numbers: Ints) -> Ints:
        """Every area's numbers, joined in one order."""

    async def swap(self, kind: str, bodies: dict[str, Body], shapes: dict[str, Shapes]) -> dict[str, Body]:
        """One round in which each neighbour is told something of its own, and tells us."""

    def neighbourhood(self, keys: Ints) -> Neighbourhood: ...

    @property
    def is_root(self) -> bool: ...

    async def report_up(self, vector: Floats) -> Floats:
        """The sum over all areas, known at the root of the tree alone."""

    async def hand_down(self, vector: Floats) -> Floats:
        """The root's vector."""
