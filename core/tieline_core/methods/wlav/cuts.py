"""Agreement between linear programs: by Benders' cuts, or by Huang et al.'s Algorithm 1 as printed."""

from __future__ import annotations

import hashlib

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.errors import IterationLimitError
from tieline_core.methods.wlav.agreement import Agreement, solver_failure
from tieline_core.methods.wlav.program import LinearSolver, Program

GAP = 1e-4
"""Between the bounds on the objective, as a share of it."""
MOST_CUTS = 3000
_FIRMNESS = (300.0, 3e4, 3e6, 3e8)
"""The cost of leaving a proposed value by its scale. It must outbid any multiplier, and rises until it does."""
_REACH = (30.0, 0.5)
"""In scales, the first box of a scan's first pass, and of a later one, which starts close by."""
_GO_ON, _DONE, _FAILED, _UNSETTLED, _APART = range(5)


class _Elastic(Agreement):
    linear: LinearSolver

    def _tether(self, program: Program, at: Ints, scale: Floats, cost: float) -> Ints:
        """Add x/scale + below - above = target for these unknowns. Returns the rows, whose bounds are the targets."""
        size, count = len(program.columns), len(at)
        self.linear.load(program, np.full(2 * count, cost))
        rows = np.hstack([np.zeros((count, size)), np.eye(count), -np.eye(count)])
        rows[np.arange(count), at] = 1 / scale
        self.linear.add_rows(rows, np.zeros(count), np.zeros(count))
        return (len(program.targets) + np.arange(count)).astype(np.int32)

    def _aim(self, rows: Ints, targets: Floats) -> Floats | None:
        for row, target in zip(rows.tolist(), targets.tolist(), strict=True):
            self.linear.highs.changeRowBounds(row, target, target)
        return self.linear.solve()


class Cuts(_Elastic):
    """The root of the tree proposes boundary values. Each other area answers with its cost and its multipliers,
    which bound its cost from below for any values. The root adds those bounds to its own program."""

    _columns: Ints | None = None

    async def _meet(self, program: Program, scales: Floats) -> None:
        """Number the shared unknowns, and give each area its stretch of the answers."""
        exchange, columns = self.exchange, program.columns
        self._columns, self._at = columns, np.flatnonzero((await self.added(columns, 1.0))[columns] > 1)
        names = 2 * self.keys[columns[self._at] // 2] + columns[self._at] % 2
        own = int.from_bytes(hashlib.sha256(self.keys.tobytes() + columns.tobytes()).digest()[:7])
        sizes = np.log2(scales[columns[self._at]]).round().astype(np.int64)
        rows = np.column_stack([np.full(len(names), -1 if exchange.is_root else own), names, sizes])
        every = (await exchange.gather(rows.ravel())).reshape(-1, 3)
        shared, first = np.unique(every[:, 1], return_index=True)
        self._scale, self._places = 2.0 ** every[first, 2], positions(names, shared)
        every = every[every[:, 0] >= 0]
        areas, self._area_of = np.unique(every[:, 0], return_inverse=True)
        self._unknown_of, self._area_count = positions(every[:, 1], shared), len(areas)
        self._mine, self._number = every[:, 0] == own, np.flatnonzero(areas == own)

    async def solve(self, program: Program, scales: Floats, rough: bool) -> Floats:
        changed = self._columns is None or not np.array_equal(self._columns, program.columns)
        if (await self.exchange.total(maxima=[changed])).maxima[0]:
            await self._meet(program, scales)
        for firmness in _FIRMNESS:
            role = self._propose(program, rough) if self.exchange.is_root else self._answer(program, firmness)
            step, verdict = await role
            if verdict != _APART:
                break
        else:
            raise solver_failure("infeasible")
        if verdict == _UNSETTLED:
            raise IterationLimitError(f"the areas had not agreed after {MOST_CUTS} cuts; use fewer areas")
        if verdict == _FAILED:
            await self.require_solved(step, self.linear.status)
        assert step is not None
        return step[: len(program.columns)]

    async def _answer(self, program: Program, firmness: float) -> tuple[Floats | None, int]:
        rows = self._tether(program, self._at, self._scale[self._places], firmness)
        step, count = None, self._area_count
        while True:
            told = await self.exchange.hand_down(np.zeros(len(self._scale) + 1))
            if told[-1] != _GO_ON:
                return step, int(told[-1])
            self.iterations += 1
            step, answer = self._aim(rows, told[self._places]), np.zeros(2 + count + len(self._mine))
            answer[[0, -1]] = (1, 0) if step is None else (0, step[len(program.columns) :].sum())
            if step is not None and len(rows):
                answer[1 + self._number] = self.linear.objective
                answer[1 + count : -1][self._mine] = self.linear.solution.row_dual[-len(rows) :]
            await self.exchange.report_up(answer)

    async def _propose(self, program: Program, rough: bool) -> tuple[Floats | None, int]:
        size, shared, count, solver = len(program.columns), len(self._scale), self._area_count, self.linear
        # After the root's own unknowns: every shared one in its scale, then each other area's cost.
        solver.load(program, np.append(np.zeros(shared), np.ones(count)))
        links = np.zeros((len(self._at), size + shared))
        links[np.arange(len(links)), self._at] = 1 / self._scale[self._places]
        links[np.arange(len(links)), size + self._places] = -1.0
        solver.add_rows(links, np.zeros(len(links)), np.zeros(len(links)))
        columns, centre, reach, best = (
            (size + np.arange(shared)).astype(np.int32),
            np.zeros(shared),
            _REACH[bool(self.iterations)],
            np.inf,
        )
        verdict, step, misses = _UNSETTLED, None, 0
        for _ in range(MOST_CUTS - self.iterations):
            # A box about the best proposal so far keeps the first, loose bounds from sending the next one far off.
            solver.highs.changeColsBounds(shared, columns, centre - reach, centre + reach)
            step = solver.solve()
            if step is None and reach < 1e9:
                reach *= 10
                continue
            if step is None:
                verdict = _FAILED
                break
            self.iterations += 1
            proposal, lower = step[size : size + shared], solver.objective
            await self.exchange.hand_down(np.append(proposal, _GO_ON))
            answers = await self.exchange.report_up(np.zeros(2 + count + len(self._mine)))
            if answers[0]:
                verdict = _FAILED
                break
            cost = lower - step[size + shared :].sum() + answers[1 : 1 + count].sum()
            gap = GAP * max(cost, 1.0) * (30 if rough else 1)
            pressure = np.abs(solver.solution.col_dual[size : size + shared]).sum()
            if cost - lower < gap and pressure * max(reach, 30.0) < gap:
                verdict = _DONE if answers[-1] < 1e-4 else _APART
                break
            if cost < best:
                reach *= 3 if pressure and best - cost > 0.5 * (best - lower) else 1
                centre, best, misses = proposal, cost, 0
            elif cost - lower < gap:
                reach *= 3
            elif (misses := misses + 1) > 3 and cost - best > best - lower:
                reach, misses = max(reach / 2, 0.3), 0
            cuts = np.zeros((count, size + shared + count))
            cuts[self._area_of, size + self._unknown_of] = -answers[1 + count : -1]
            floors = answers[1 : 1 + count] + cuts[:, size : size + shared] @ proposal
            cuts[:, size + shared :] = np.eye(count)
            solver.add_rows(cuts, floors, np.full(count, np.inf))
        await self.exchange.hand_down(np.append(np.zeros(shared), verdict))
        return step, verdict


class Printed(_Elastic):
    """Each area pays λ times its distance from the others' last values, and λ only rises. The areas come to agree,
    but nothing moves them on once they do, so it need not be at the optimum. AC and DC grids take turns."""

    RISE, TOLERANCE, MOST = 0.02, 1e-2, 200
    turn = 0

    async def solve(self, program: Program, scales: Floats, rough: bool) -> Floats:
        holders = (await self.added(program.columns, 1.0))[program.columns]
        at = np.flatnonzero(holders > 1)
        columns, holders = program.columns[at], holders[at]
        scale = np.exp((await self.added(columns, np.log(scales[columns])))[columns] / holders)
        rows, size = self._tether(program, at, scale, 0.0), len(program.columns)
        slack, prices, others = (size + np.arange(2 * len(at))).astype(np.int32), np.full(len(at), 1e-3), 0.0 * scale
        step: Floats | None = None
        for _ in range(self.MOST):
            self.iterations += 1
            self.linear.highs.changeColsCost(len(slack), slack, np.tile(prices, 2))
            for turn in (0, 1):
                step = self._aim(rows, others) if turn == self.turn or step is None else step
                await self.require_solved(step, self.linear.status)
                assert step is not None
                own = step[at] / scale
                others = ((await self.added(columns, own))[columns] - own) / (holders - 1)
            if (await self.exchange.total(maxima=[np.abs(own - others).max(initial=0)])).maxima[0] < self.TOLERANCE:
                return np.asarray(step)[:size]
            prices = prices + self.RISE * np.maximum(np.abs(own - others), 1.0) * (
                np.abs(own - others) > self.TOLERANCE
            )
        raise IterationLimitError(f"the printed iteration had not agreed after {self.MOST} steps")
