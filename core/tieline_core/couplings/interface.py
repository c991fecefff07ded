"""All that a method knows of the other areas.

Every call is collective: each area makes the same calls in the same order, so a method may branch only on
numbers that the exchange has returned.

Unknowns come in pairs, such as a node's angle and magnitude. An array that is "by pair" has a row of two for each.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.couplings.neighbourhood import Neighbourhood
from tieline_core.grid.configuration import Sharing
from tieline_protocol.bodies.direct import DirectBody, State
from tieline_protocol.capabilities import Capability

Direct = TypeVar("Direct", bound=DirectBody)


@dataclass(frozen=True)
class Layout:
    """An area's unknowns, in pairs, and the pairs that each of its rows touches."""

    keys: Ints
    """A pair's name, the same in every area."""
    row_start: Ints
    row_pairs: Ints
    """Row r touches the pairs `row_pairs[row_start[r]:row_start[r + 1]]`."""


@dataclass(frozen=True)
class Gain:
    """An area's share of the gain matrix HᵀWH + diag(diagonal)."""

    jacobian: Floats
    """Two derivatives for each of the layout's `row_pairs`."""
    weights: Floats
    """By row."""
    diagonal: Floats
    """By pair."""
    earlier_weights: Floats | None = None
    """Those of the last gain matrix, if it differs in nothing else. Its factor can then be updated."""


@dataclass(slots=True)
class Totals:
    """Sums and maxima over all areas, each in the place where the areas gave their shares of it."""

    sums: Floats
    maxima: Floats


@dataclass(slots=True)
class Solution(Totals):
    """This area's part of the solution of G·x = b, with the totals that rode along."""

    values: Floats
    """By pair."""
    energy: float
    """bᵀG⁻¹b over all areas."""
    singular: bool
    """Whether any party's elimination lost a pivot to rounding."""


@dataclass(frozen=True)
class Variances:
    """The variances of an area's unknowns, and of the estimated values of its rows."""

    of_pairs: Floats
    of_rows: Floats
    exact: bool = True
    """If not, these are lower bounds."""
    within_pairs: Floats | float = 0.0
    """By pair: the covariance of its two unknowns."""


@dataclass(frozen=True)
class Structure:
    """An area's rows modulo a prime, for the test of observability.

    The first halves of all pairs form one problem and the second halves another. These are the two *lanes*.
    """

    values: Ints
    """One for each of the layout's `row_pairs`."""
    lanes: Ints
    """By row: the lane that it is in."""
    weights: Ints
    """By row. A row of weight 0 is absent."""
    pinned: Bools
    """By pair and lane: unknowns that are given."""


@dataclass(frozen=True)
class NullSpace:
    """What the rows of all areas together leave undetermined."""

    dimensions: Ints
    """By lane."""
    vectors: Ints
    """Random members, shaped (pair, lane, sample)."""


class Solvable(Protocol):
    """One least-squares problem, whose rows are spread over the areas."""

    async def solve(
        self, vector: Floats, gain: Gain | None = None, sums: Sequence[float] = (), maxima: Sequence[float] = ()
    ) -> Solution:
        """Solve (Σ gains) x = Σ vectors. Without a gain the last one stands. Totals ride along for free."""

    def singular_pairs(self) -> Bools:
        """Return, for each pair, whether this area's elimination met a zero pivot there."""


class LinearSystem(Solvable, Protocol):
    """A least-squares problem that can also tell how well its rows fix its unknowns."""

    async def variances(self, jacobian: Floats) -> Variances:
        """Return the diagonals of G⁻¹ and HG⁻¹Hᵀ for the gain last solved with."""

    async def null_space(self, structure: Structure, samples: int, seed: int) -> NullSpace:
        """Return the null space of all areas' rows, with `samples` random members that are drawn from the seed."""

    async def largest(self, values: Floats) -> Floats:
        """Take one value for each pair, and return for each the largest that any area gives it."""

    def accept_updates(self, accepts: bool) -> None:
        """From now on, let large boundary matrices travel as approximate updates, or no longer. See `low_rank`."""

    def sweep_from(self, point: Floats | None) -> bool:
        """Solve by a set number of sweeps, where the coupling has them, until called with None.

        `point` is where this area's rows are linearised. Returns whether the solves will be exact.
        """


class Exchange(Protocol):
    """One area's means of working with the others."""

    convergence: list[list[float]]
    """For an iterative coupling: the residuals of each linear solve of this scan."""

    neighbours: list[str]
    """Those that this area shares unknowns with. Under `coordinator` it has no link to them."""

    capabilities: Capability
    """The steps that all areas of the team can follow."""

    def enter(self, stage: str) -> None:
        """Name the stage that the coming rounds count towards."""

    async def system(self, name: str, layout: Layout) -> LinearSystem:
        """Set up a least-squares problem, which all areas call by this name, from this area's layout."""

    async def total(self, sums: Sequence[float] | Floats = (), maxima: Sequence[float] | Floats = ()) -> Totals:
        """Add up `sums` over all areas, and take the largest of `maxima`, place by place."""

    async def gather(self, numbers: Ints) -> Ints:
        """Return every area's numbers, joined in one order."""

    async def swap_states(self, vector: Floats, matrix: Floats | None = None) -> list[State]:
        """Tell every neighbour a vector and perhaps a matrix, and return theirs in the order of `neighbours`.

        The vectors all have one length. The matrices come back flat, row by row.
        """

    async def swap(
        self, outgoing: Mapping[str, Direct], record: type[Direct], lengths: Mapping[str, int]
    ) -> dict[str, Direct]:
        """Send these parties their bodies, and return one of the given length from each party in `lengths`."""

    @property
    def linked(self) -> list[str]:
        """The neighbours, and this party's parent and children on the tree."""

    def with_sharing(self, sharing: Sharing) -> Exchange:
        """Return an exact exchange among the same parties, in which only these unknowns are shared."""

    def alone(self) -> Exchange:
        """Return an exchange for what this party solves by itself. It sends nothing, and counts no round."""

    def neighbourhood(self, keys: Ints) -> Neighbourhood:
        """Return the means to add values up, between neighbours, at the pairs with these keys."""

    @property
    def is_root(self) -> bool:
        """Whether this party is the root of the tree."""

    async def report_up(self, vector: Floats) -> Floats:
        """Return the sum of the vector over this party's subtree. Only the root learns the sum over all areas."""

    async def hand_down(self, vector: Floats) -> Floats:
        """Return the root's vector. Every other area passes one of the same length, whose values are not used."""
