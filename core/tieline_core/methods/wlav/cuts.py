"""Agreement between linear programs: by Benders' cuts, or by Huang et al.'s Algorithm 1 as printed.

In both, an area is given target values for its shared unknowns. Its own equations may not allow those, so the targets
are *elastic*: the area may miss them, at a price for each scale of distance.
"""

from __future__ import annotations

import hashlib
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.couplings.interface import Exchange
from tieline_core.errors import IterationLimitError
from tieline_core.methods.wlav.agreement import INFEASIBLE, Agreement, solver_failure
from tieline_core.methods.wlav.linear_solver import LinearSolver
from tieline_core.methods.wlav.master_problem import Answers, MasterProblem, Numbering, Proposal, Verdict
from tieline_core.methods.wlav.program import Program

MOST_CUTS = 3000
"""How many proposals the root may make in all the passes of one scan."""
_PRICES = (300.0, 3e4, 3e6, 3e8)
"""The cost of leaving a proposed value by its scale. It must outbid any multiplier, and rises until it does."""
_LARGEST_DISTANCE = 1e-4
"""In scales, over all areas. Areas that end further than this from the proposal have not taken it."""
_ROOT_TAG = -1
"""Stands for the root where the areas list their shared unknowns. Every other tag is a hash, and not negative."""
_TAG_BYTES = 7
"""So much of a hash fits in a signed integer of 64 bits without making it negative."""

_PRINTED_FIRST_PRICE = 1e-3
"""The λ that Algorithm 1 starts from, so low that each area first finds nearly its own optimum."""
_PRINTED_RISE = 0.02
"""How much λ rises in one iteration for each scale of disagreement, and at least."""
_PRINTED_TOLERANCE = 1e-2
"""In scales, the disagreement at which Algorithm 1 stops."""
_PRINTED_MOST_ITERATIONS = 200
"""In one pass. Areas that still differ then have no estimate."""
_TURNS = (0, 1)
"""The AC areas solve first in each iteration, and the DC areas second."""


class ElasticProgram:
    """Loads a program into a solver, with x/scale + below − above = target for the unknowns at `places`.

    `below` and `above` are extra columns that are not negative, and cost `price` each.
    """

    def __init__(self, solver: LinearSolver, program: Program, places: Ints, scale: Floats, price: float) -> None:
        self._solver = solver
        self._size = len(program.columns)
        count = len(places)
        solver.load(program, extra_costs=np.full(2 * count, price))
        rows = np.hstack([np.zeros((count, self._size)), np.eye(count), -np.eye(count)])
        rows[np.arange(count), places] = 1 / scale
        solver.add_rows(rows, np.zeros(count), np.zeros(count))
        self._target_rows = len(program.targets) + np.arange(count)

    def set_prices(self, prices: Floats) -> None:
        """Give each target a price of its own for being missed."""
        self._solver.set_costs(self._size + np.arange(2 * len(prices)), np.tile(prices, 2))

    def solve(self, targets: Floats) -> Floats | None:
        """Return the step followed by the misses of these targets, or None if there is no solution."""
        self._solver.set_targets(self._target_rows, targets)
        return self._solver.solve()

    def distance(self, solution: Floats) -> float:
        """Return by how many scales a solution misses the targets, added up."""
        return float(solution[self._size :].sum())

    def multipliers(self) -> Floats:
        """Return how the cost of the last solution rises with each target."""
        return self._solver.last_row_multipliers(len(self._target_rows))


class _Ending(NamedTuple):
    """How a search at one price ended in this area."""

    solution: Floats | None
    """The last one of this area's solver. It starts with the step."""
    verdict: Verdict


class Cuts(Agreement):
    """Agreement by Benders' decomposition.

    The root of the tree proposes boundary values. Each other area answers with its cost and its multipliers, which
    bound its cost from below for any values. The root adds those bounds to its own program (see `master_problem`).
    """

    linear: LinearSolver

    def __init__(self, exchange: Exchange, keys: Ints, linear: bool) -> None:
        super().__init__(exchange, keys, linear)
        self._numbering: Numbering | None = None
        self._numbered_columns: Ints = np.empty(0, dtype=np.int64)
        """The unknowns of the program that the numbering was made for."""

    async def solve(self, program: Program, scales: Floats, rough: bool) -> Floats:
        """Return the step in each of the program's unknowns. It is never rough."""
        numbering = await self._numbering_for(program, scales)
        for price in _PRICES:
            if self.exchange.is_root:
                solution, verdict = await self._propose(program, numbering)
            else:
                solution, verdict = await self._answer(program, numbering, price)
            if verdict != Verdict.APART:
                break
        if verdict == Verdict.APART:
            raise solver_failure(INFEASIBLE)
        if verdict == Verdict.UNSETTLED:
            raise IterationLimitError(f"the areas had not agreed after {MOST_CUTS} cuts; use fewer areas")
        if verdict == Verdict.FAILED:
            await self.require_solved(solution, self.linear.status)
        assert solution is not None
        return solution[: len(program.columns)]

    async def _numbering_for(self, program: Program, scales: Floats) -> Numbering:
        """Return the last numbering, or a new one if any area's unknowns have changed."""
        has_changed = self._numbering is None or not np.array_equal(self._numbered_columns, program.columns)
        (any_changed,) = (await self.exchange.total(maxima=[has_changed])).maxima
        if any_changed or self._numbering is None:
            self._numbering = await self._number_shared_unknowns(program.columns, scales)
            self._numbered_columns = program.columns
        return self._numbering

    async def _number_shared_unknowns(self, columns: Ints, scales: Floats) -> Numbering:
        """Gather every area's shared unknowns, so that all number them, and the areas, alike."""
        holders = await self.summed(columns, 1.0)
        own_places = np.flatnonzero(holders > 1)
        own_columns = columns[own_places]
        own_names = 2 * self.keys[own_columns // 2] + own_columns % 2
        # Only integers can be gathered, so an area goes by a hash of its unknowns, and a scale by its power of 2.
        own_tag = int.from_bytes(hashlib.sha256(self.keys.tobytes() + columns.tobytes()).digest()[:_TAG_BYTES])
        own_tags = np.full(len(own_names), _ROOT_TAG if self.exchange.is_root else own_tag)
        own_exponents = np.log2(scales[own_columns]).round().astype(np.int64)
        gathered = await self.exchange.gather(np.column_stack([own_tags, own_names, own_exponents]).ravel())
        tags, names, exponents = gathered.reshape(-1, 3).T

        shared_names, first_listed = np.unique(names, return_index=True)
        is_holding = tags >= 0
        area_tags, area_of_holding = np.unique(tags[is_holding], return_inverse=True)
        return Numbering(
            scale=2.0 ** exponents[first_listed],
            area_count=len(area_tags),
            area_of_holding=area_of_holding,
            unknown_of_holding=positions(names[is_holding], shared_names),
            own_places=own_places,
            own_unknowns=positions(own_names, shared_names),
            is_own_area=area_tags == own_tag,
            is_own_holding=tags[is_holding] == own_tag,
        )

    async def _propose(self, program: Program, numbering: Numbering) -> _Ending:
        """Be the root: propose values until the bounds meet, and then tell the other areas how it ended."""
        master = MasterProblem(self.linear, program, numbering, is_first_pass=self.iterations == 0)
        verdict = Verdict.UNSETTLED
        solution = None
        for _ in range(MOST_CUTS - self.iterations):
            solution = master.solve()
            if solution is None:
                if master.widen_empty_box():
                    continue
                verdict = Verdict.FAILED
                break
            self.iterations += 1
            await self.exchange.hand_down(Proposal(master.proposed_values(solution)).packed())
            reported = await self.exchange.report_up(Answers.blank(numbering).packed())
            answers = Answers.unpacked(reported, numbering)
            if answers.failures:
                verdict = Verdict.FAILED
                break
            is_optimal = master.take_answers(solution, answers)
            if is_optimal:
                verdict = Verdict.DONE if answers.distance < _LARGEST_DISTANCE else Verdict.APART
                break
        await self.exchange.hand_down(Proposal(np.zeros(len(numbering.scale)), verdict).packed())
        return _Ending(solution, verdict)

    async def _answer(self, program: Program, numbering: Numbering, price: float) -> _Ending:
        """Be an area other than the root: answer each proposal, until the root says how it ended."""
        own_scale = numbering.scale[numbering.own_unknowns]
        elastic = ElasticProgram(self.linear, program, numbering.own_places, own_scale, price)
        placeholder = Proposal(np.zeros(len(numbering.scale))).packed()
        solution = None
        while True:
            proposal = Proposal.unpacked(await self.exchange.hand_down(placeholder))
            if proposal.verdict != Verdict.GO_ON:
                return _Ending(solution, proposal.verdict)
            self.iterations += 1
            solution = elastic.solve(proposal.values[numbering.own_unknowns])
            answers = Answers.blank(numbering)
            if solution is None:
                answers.failures = 1
            else:
                answers.costs[numbering.is_own_area] = self.linear.objective
                answers.multipliers[numbering.is_own_holding] = elastic.multipliers()
                answers.distance = elastic.distance(solution)
            await self.exchange.report_up(answers.packed())


class Printed(Agreement):
    """Agreement by Huang et al.'s Algorithm 1.

    Each area pays λ times its distance from the others' last values, and λ only rises. The areas come to agree, but
    nothing moves them on once they do, so it need not be at the optimum. AC and DC grids take turns.
    """

    linear: LinearSolver

    def __init__(self, exchange: Exchange, keys: Ints, linear: bool) -> None:
        super().__init__(exchange, keys, linear)
        self.turn = 0
        """When this area solves in each iteration: 0 with the AC areas, or 1 with the DC areas."""

    async def solve(self, program: Program, scales: Floats, rough: bool) -> Floats:
        """Return the step in each of the program's unknowns, from where the areas first agree. It is never rough."""
        shared = await self.shared_unknowns(program, scales)
        elastic = ElasticProgram(self.linear, program, shared.places, shared.scale, price=0.0)
        prices: Floats = np.full(len(shared.places), _PRINTED_FIRST_PRICE)
        others: Floats = np.zeros(len(shared.places))
        solution: Floats | None = None
        for _ in range(_PRINTED_MOST_ITERATIONS):
            self.iterations += 1
            elastic.set_prices(prices)
            for turn in _TURNS:
                # In the very first turn every area solves, since each must have values to tell.
                if turn == self.turn or solution is None:
                    solution = elastic.solve(others)
                solution = await self.require_solved(solution, self.linear.status)
                step = solution[: len(program.columns)]
                own = step[shared.places] / shared.scale
                others = (await self.summed(shared.columns, own) - own) / (shared.holders - 1)
            apart = np.abs(own - others)
            (furthest_apart,) = (await self.exchange.total(maxima=[apart.max(initial=0)])).maxima
            if furthest_apart < _PRINTED_TOLERANCE:
                return step
            prices = prices + np.where(apart > _PRINTED_TOLERANCE, _PRINTED_RISE * np.maximum(apart, 1.0), 0.0)
        raise IterationLimitError(f"the printed iteration had not agreed after {_PRINTED_MOST_ITERATIONS} steps")
