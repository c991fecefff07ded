"""The root's side of Benders' decomposition, and what the root and the other areas tell each other.

The *master problem* is the root's own program with two more groups of unknowns: every shared unknown of every area,
in its scale, and the cost of each other area. Each answer to a proposal adds a *cut* for each area: a plane that
bounds its cost from below. So the master's optimum is a lower bound on the whole objective, and the true cost of any
proposal is an upper bound. The search ends when the two meet.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.methods.wlav.linear_solver import LinearSolver
from tieline_core.methods.wlav.program import Program

GAP = 1e-4
"""How far apart the bounds on the objective may end, as a share of it."""

_FIRST_RADIUS = 30.0
"""In scales, the first box of a scan's first pass. An optimum must also hold for a box at least this wide."""
_LATER_RADIUS = 0.5
"""In scales, the first box of a later pass, which starts close by."""
_SMALLEST_RADIUS = 0.3
"""In scales. The box shrinks no further, so that the search can still move."""
_LARGEST_RADIUS = 1e9
"""In scales. If a box this wide holds no solution, the box is not to blame."""
_GROWTH_IF_EMPTY = 10
"""The factor by which the box grows when it holds no solution."""
_GROWTH = 3
"""The factor by which the box grows when it holds the search back."""
_GOOD_PROGRESS = 0.5
"""The cuts are trusted further out once a proposal brings this share of the fall in cost that they promised."""
_MISSES_BEFORE_SHRINKING = 3
"""Proposals that are no better still add cuts, so this many are borne before the box is halved."""


class Verdict(IntEnum):
    """What the root tells the other areas to do. The numbers are on the wire."""

    GO_ON = 0
    DONE = 1
    FAILED = 2
    """A solver found no solution."""
    UNSETTLED = 3
    """The limit on cuts was reached."""
    APART = 4
    """Some area would rather pay than take the proposed values, so all begin again with a higher price."""


@dataclass(frozen=True)
class Numbering:
    """The numbers that all areas agree to give the shared unknowns and one another.

    A *holding* is one shared unknown in one area other than the root. Each has a multiplier in the answers.
    """

    scale: Floats
    """By shared unknown of the whole grid."""
    area_count: int
    """How many areas, the root aside, hold a shared unknown."""
    area_of_holding: Ints
    unknown_of_holding: Ints
    own_places: Ints
    """Where this area's shared unknowns stand among its program's unknowns."""
    own_unknowns: Ints
    """The numbers of the same unknowns."""
    is_own_area: Bools
    is_own_holding: Bools


@dataclass(frozen=True)
class Proposal:
    """What the root hands down: a value for every shared unknown, in its scale, and a verdict."""

    values: Floats
    verdict: Verdict = Verdict.GO_ON

    def packed(self) -> Floats:
        """Return the vector of a `down` message."""
        return np.append(self.values, float(self.verdict))

    @classmethod
    def unpacked(cls, vector: Floats) -> Proposal:
        """Read the vector of a `down` message."""
        return cls(vector[:-1], Verdict(int(vector[-1])))


@dataclass
class Answers:
    """What is reported up. Each area fills in its own places and leaves 0 in the others, and the tree adds them."""

    failures: float
    """How many areas' solvers found no solution."""
    costs: Floats
    """By area: its least cost at the proposal."""
    multipliers: Floats
    """By holding: how the area's cost rises with the proposed value."""
    distance: float
    """How far the areas stayed from the proposal, in scales, added up."""

    @classmethod
    def blank(cls, numbering: Numbering) -> Answers:
        """Return answers that are 0 in every place."""
        return cls(0.0, np.zeros(numbering.area_count), np.zeros(len(numbering.area_of_holding)), 0.0)

    def packed(self) -> Floats:
        """Return the vector of an `up` message."""
        return np.concatenate([[self.failures], self.costs, self.multipliers, [self.distance]])

    @classmethod
    def unpacked(cls, vector: Floats, numbering: Numbering) -> Answers:
        """Read the vector of an `up` message."""
        first_multiplier = 1 + numbering.area_count
        return cls(vector[0], vector[1:first_multiplier], vector[first_multiplier:-1], vector[-1])


class MasterProblem:
    """Loads the master problem into the root's solver, and proposes boundary values from the cuts so far.

    The first cuts are loose bounds, and would send the next proposal far off. So proposals are held within a box about
    the best one so far, which grows while the cuts prove right and shrinks while they do not.
    """

    def __init__(self, solver: LinearSolver, program: Program, numbering: Numbering, is_first_pass: bool) -> None:
        self._solver = solver
        self._numbering = numbering
        size = len(program.columns)
        shared_count = len(numbering.scale)
        self._shared_columns = slice(size, size + shared_count)
        self._cost_columns = slice(size + shared_count, size + shared_count + numbering.area_count)
        solver.load(program, extra_costs=np.append(np.zeros(shared_count), np.ones(numbering.area_count)))
        self._link_own_unknowns()

        self._centre: Floats = np.zeros(shared_count)
        self._radius = _FIRST_RADIUS if is_first_pass else _LATER_RADIUS
        self._best_cost = np.inf
        self._misses = 0

    def _link_own_unknowns(self) -> None:
        """Add the equations that make the root's own copies of shared unknowns equal to the proposed ones."""
        numbering = self._numbering
        count = len(numbering.own_places)
        links = np.zeros((count, self._shared_columns.stop))
        links[np.arange(count), numbering.own_places] = 1 / numbering.scale[numbering.own_unknowns]
        links[np.arange(count), self._shared_columns.start + numbering.own_unknowns] = -1.0
        self._solver.add_rows(links, np.zeros(count), np.zeros(count))

    def solve(self) -> Floats | None:
        """Return the optimum within the box, which starts with the root's own step, or None if there is none."""
        columns = np.arange(self._shared_columns.start, self._shared_columns.stop)
        self._solver.set_bounds(columns, self._centre - self._radius, self._centre + self._radius)
        return self._solver.solve()

    def widen_empty_box(self) -> bool:
        """Widen a box that held no solution. Returns False if it is already too wide to be the cause."""
        if self._radius >= _LARGEST_RADIUS:
            return False
        self._radius *= _GROWTH_IF_EMPTY
        return True

    def proposed_values(self, solution: Floats) -> Floats:
        """Return the shared unknowns' part of what `solve` gave."""
        return solution[self._shared_columns]

    def take_answers(self, solution: Floats, answers: Answers) -> bool:
        """Return whether the solution just proposed is optimal. If it is not, move the box and add the cuts."""
        lower_bound = self._solver.objective
        cost = lower_bound - solution[self._cost_columns].sum() + answers.costs.sum()
        allowed_gap = GAP * max(cost, 1.0)
        bounds_meet = cost - lower_bound < allowed_gap
        # The lower bound holds only within the box. This is how fast it would fall if the box grew.
        pressure = np.abs(self._solver.bound_multipliers(self._shared_columns)).sum()
        if bounds_meet and pressure * max(self._radius, _FIRST_RADIUS) < allowed_gap:
            return True

        values = self.proposed_values(solution)
        promised_fall = self._best_cost - lower_bound
        if cost < self._best_cost:
            if pressure and self._best_cost - cost > _GOOD_PROGRESS * promised_fall:
                self._radius *= _GROWTH
            self._centre = values
            self._best_cost = cost
            self._misses = 0
        elif bounds_meet:
            self._radius *= _GROWTH
        else:
            self._misses += 1
            if self._misses > _MISSES_BEFORE_SHRINKING and cost - self._best_cost > promised_fall:
                self._radius = max(self._radius / 2, _SMALLEST_RADIUS)
                self._misses = 0
        self._add_cuts(values, answers)
        return False

    def _add_cuts(self, values: Floats, answers: Answers) -> None:
        """Add, for each area: its cost ≥ its answered cost + its multipliers·(shared unknowns − proposed values)."""
        numbering = self._numbering
        count = numbering.area_count
        cuts = np.zeros((count, self._cost_columns.stop))
        columns = self._shared_columns.start + numbering.unknown_of_holding
        cuts[numbering.area_of_holding, columns] = -answers.multipliers
        floors = answers.costs + cuts[:, self._shared_columns] @ values
        cuts[:, self._cost_columns] = np.eye(count)
        self._solver.add_rows(cuts, floors, np.full(count, np.inf))
