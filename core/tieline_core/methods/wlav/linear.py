"""Weighted least absolute values on the linearised grid (Huang, Zhao, Wei, Pau and Sun), a linear program.

Linearised at no load it is the paper's model. Further passes linearise at the last answer, which brings back the
losses, until what the linearisation leaves out is small beside the meters' sigmas.
"""

from __future__ import annotations

from typing import Any as Options

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.couplings.interface import Exchange
from tieline_core.errors import EstimationError, IterationLimitError
from tieline_core.estimation.gauss_newton import Fit
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.start import framed_state
from tieline_core.grid.keys import Kind
from tieline_core.grid.part import Part
from tieline_core.linalg.terms import Terms
from tieline_core.measurements.meters import Meters
from tieline_core.methods.robust import MOST_REJECTED, absurd_readings, threshold, too_many_misfits
from tieline_core.methods.wlav.agreement import Agreement
from tieline_core.methods.wlav.branch_flow import BranchFlow
from tieline_core.methods.wlav.consensus import Consensus
from tieline_core.methods.wlav.cuts import Cuts, Printed
from tieline_core.methods.wlav.program import Program
from tieline_core.methods.wlav.reading_rows import ReadingRows, Rows, stacked
from tieline_core.methods.wls import Assessment, Wls
from tieline_core.model.converters import LINK

_SETTLED = 0.05
"""What the linearisation may leave out, in sigmas."""
_FREE_PASSES, _MOST_PASSES = 4, 25
_EXACT = 1e-5
"""A reading with less than this share of the usual sigma is an equation."""
_LESS_EFFICIENT = np.pi / 2
"""The variance of a median over that of a mean."""


class LinearWlav(Wls):
    uses_simplex = True
    agreement: Agreement | None = None

    def __init__(self, part: Part, meters: Meters, exchange: Exchange, options: Options) -> None:
        super().__init__(part, meters, exchange, options)
        self.model = BranchFlow(self.problem.equations)
        self.summary: dict[str, float] = {}

    async def _estimate(self, present: Bools) -> Outcome:
        offered = present & ~absurd_readings(self)
        changed = self._surveyed is None or not np.array_equal(offered, self._surveyed)
        if (await self.exchange.total(maxima=[changed])).maxima[0] or not self.is_warm or self.options.passes:
            await self._lay_out(offered)
        assert self.agreement is not None
        self.is_warm, self.agreement.iterations = False, 0
        try:
            objective = await self._passes()
        except EstimationError:
            await self.refuse_flipped_injections(offered, None)
            raise
        self.descent.state = self.model.state(self.point)
        fit = await self.believed(Fit(objective, self._steps))
        sizes = self._residual_sizes(self.rows.misses)
        bad = sizes > self._limit
        assessment = await self._assess_at(sizes, bad) if self.options.uncertainty else None
        outcome = self.outcome(fit, assessment, bad | (present & ~offered))
        outcome.extras = {"is_chi_square": False, "summary": self.summary | {"exchanges": self.agreement.iterations}}
        self.is_warm = True
        return outcome

    async def _lay_out(self, offered: Bools) -> None:
        """For a new set of readings, from no load."""
        await self.resurvey(offered)
        found, model, exchange, network = self.survey, self.model, self.exchange, self.network
        self.readings = ReadingRows(self.problem, model, found.rows, self.sigmas)
        self.unknown, self.drops, self.twists, self.squares = model.in_use(found.frames, found.free)
        state = await framed_state(self.problem, exchange, found, self.targets)
        orders = np.zeros_like(state)
        for group in (group for group in self.problem.equations.devices if group.family is LINK):
            slots, halves = np.array(LINK.inputs).T
            orders[group.pairs[:, slots], halves] = group.start_inputs().T
        if self.agreement is None:
            kind = {"cuts": Cuts, "printed": Printed}[self.options.agreement]
            alone = not (await exchange.total(maxima=[len(exchange.neighbours)])).maxima[0]
            chosen = Agreement if alone else Consensus if self.options.coupling == "admm" else kind
            self.agreement = chosen(exchange, model.keys, self.uses_simplex and chosen is not Consensus)
            if isinstance(self.agreement, Printed):
                self.agreement.turn = int(network.is_dc[: network.node_count][network.part.own].all())
        self.owned = np.repeat(~np.isin(model.keys, network.part.sharing.key[network.part.sharing.borrowed]), 2)
        point = model.flat(np.where(network.is_node[:, None], state, orders))
        self.point = await self.agreement.added(np.flatnonzero(self.owned), point[self.owned])
        self.sigma = found.usual_weight**-0.5
        self._limit = np.sqrt(_LESS_EFFICIENT) * threshold(found.reading_count)
        of_node = np.repeat(model.keys >> 32 == Kind.BUS, 2)
        self.scales = self.sigma * np.where(of_node, network.part.typical_impedance, 1.0)

    async def _passes(self) -> float:
        assert self.agreement is not None
        rows, self.stands_for = self.readings.at(self.point, self.targets, self.sigmas)
        limit = self.options.passes or min(_MOST_PASSES, self.options.max_iterations)
        for number in range(limit):
            self.exchange.enter("agree")
            program = self.program(stacked([rows, self._brake(number)]) if number >= _FREE_PASSES else rows, number)
            rough = not self.options.passes and number == 0 and self.starts_rough()
            step = await self.agreement.solve(program, self.scales, rough)
            moved = await self._shared(program, step)
            self.point = self.point + moved
            squares = self.point[1 : 2 * self.network.node_count : 2]
            np.maximum(squares, 0.01, out=squares)  # no running grid is there, which the last check will say
            expected = rows.misses - rows.slopes @ moved
            rows = self.rows = self.readings.at(self.point, self.targets, self.sigmas)[0]
            errors = np.abs(rows.misses - expected) / np.where(rows.sigmas > 0, rows.sigmas, self.sigma)
            left_out = max(errors.max(initial=0), self._left_out(rows), program.violation(step))
            objective = (np.abs(rows.misses) / rows.sigmas)[rows.sigmas >= _EXACT * self.sigma].sum()
            size = np.abs(moved[: 2 * self.network.node_count]).max()
            bad = self._residual_sizes(expected) > self._limit
            totals = await self.exchange.total([objective, bad.sum()], [left_out, size, self.relative_gap()])
            left_out, size, gap = totals.maxima.tolist()
            self._steps.append(size)
            self.note_pass(number, gap, left_out)
            is_settled = left_out < _SETTLED and not rough
            if (number or is_settled) and totals.sums[1] > max(MOST_REJECTED * self.survey.reading_count, 2):
                raise too_many_misfits(int(totals.sums[1]), self.survey.reading_count, bad)
            if is_settled:
                break
        else:
            if not self.options.passes:
                raise IterationLimitError(f"the linearisation had not settled after {limit} passes")
        return float(totals.sums[0])

    def _brake(self, number: int) -> Rows:
        """Passes can go to and fro between two corners. A price on moving each flow, ever higher, ends that."""
        powers = self.model.square_powers[np.flatnonzero(self.squares)]
        slopes = Terms.stacked([powers.real, powers.imag])
        sigmas = np.full(slopes.count, 3000 * self.sigma / 3 ** (number - _FREE_PASSES))
        return Rows(slopes, 0 * sigmas, np.maximum(sigmas, 1e-3 * self.sigma))

    def starts_rough(self) -> bool:
        return False

    def relative_gap(self) -> float:
        return 0.0

    def note_pass(self, number: int, gap: float, left_out: float) -> None:
        self.summary["linearisation_error"] = left_out

    async def _shared(self, program: Program, step: Floats) -> Floats:
        """The step by half of a pair. Every copy takes the owner's, or else that of those who solved for it."""
        assert self.agreement is not None
        trust = np.where(self.owned[program.columns], 1.0, 1e-9)
        spread = np.zeros((self.model.size, 2))
        spread[program.columns] = np.column_stack([trust * step, trust])
        total, weight = (await self.agreement.neighbours.add(spread.reshape(-1, 4))).reshape(-1, 2).T
        return total / np.maximum(weight, 1e-300)

    def _left_out(self, rows: Rows) -> float:
        """How far the network's own equations are from holding, as a power in sigmas."""
        model, weights = self.model, 1 / np.where(rows.sigmas > 0, rows.sigmas, self.sigma)
        felt = model.squares @ np.bincount(rows.slopes.columns, np.abs((rows.slopes * weights).values), model.size)
        felt[: len(model.impedance)] = np.maximum(felt[: len(model.impedance)], model.impedance / self.sigma)
        impedance = np.maximum(model.impedance, 1e-3 * self.network.part.typical_impedance)
        twists = np.abs(model.twists(self.point)) / (impedance * self.sigma)
        return max(
            (np.abs(model.gaps(self.point)) * felt)[self.squares].max(initial=0), twists[self.twists].max(initial=0)
        )

    def laws(self, with_squares: bool) -> list[Rows]:
        model, point = self.model, self.point
        ohms = np.maximum(model.impedance, self.network.part.typical_impedance / 100)

        def law(slopes: Terms, values: Floats, kept: Bools, size: Floats | float) -> Rows:
            return Rows(slopes * (kept / size), -values / size, np.where(kept, 0.0, np.inf))

        laws = [
            law(model.drops, model.drops @ point, self.drops, ohms),
            law(model.twist_slopes(point), model.twists(point), self.twists, ohms),
        ]
        return laws + ([law(model.gap_slopes(point), model.gaps(point), self.squares, 1.0)] if with_squares else [])

    def program(self, rows: Rows, number: int) -> Program:
        return self.assembled(
            [rows, *self.laws(with_squares=True)], np.zeros(self.model.size), Terms.picking(np.empty(0, dtype=np.int64))
        )

    def assembled(self, pieces: list[Rows], costs: Floats, cones: Terms) -> Program:
        rows = stacked(pieces)
        kept, exact = np.isfinite(rows.sigmas), rows.sigmas < _EXACT * self.sigma
        weights = 1 / np.where(exact, self.sigma, rows.sigmas)
        slopes = (rows.slopes * weights).within(np.arange(self.model.size)).placed(np.cumsum(kept) - 1, int(kept.sum()))
        touched = np.bincount(np.append(slopes.columns, cones.columns), minlength=self.model.size) > 0
        columns, places = np.flatnonzero(touched & self.unknown), np.full(self.model.size, -1)
        places[columns] = np.arange(len(columns))
        targets = (weights * rows.misses)[kept]
        return Program(
            slopes.within(places),
            targets,
            exact[kept],
            costs[columns],
            cones.within(places),
            cones @ self.point,
            columns,
        )

    def _residual_sizes(self, misses: Floats) -> Floats:
        """By meter, in sigmas."""
        sizes, own = np.zeros(self.problem.row_count), self.stands_for >= 0
        sizes[self.stands_for[own]] = np.abs(misses / np.maximum(self.rows.sigmas, _EXACT * self.sigma))[own]
        return np.where(self.sigmas > _EXACT * self.sigma, sizes, 0.0)[: self.problem.meter_count]

    async def _assess_at(self, sizes: Floats, bad: Bools) -> Assessment:
        """Least squares' variances at this answer, without the bad readings, widened as a median's are."""
        descent, state = self.descent, self.descent.state
        descent.stale = True
        descent.reweigh(self.weigh(weak_only=True).scaled(np.where(self.problem.by_row(bad), 1e-6, 1.0)))
        found, descent.state = await self.assess(), state
        return Assessment(_LESS_EFFICIENT * found.variances, found.exact, sizes, found.redundancy, found.row_variances)
