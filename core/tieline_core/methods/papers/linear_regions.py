"""Huang, Zhao, Wei, Pau and Sun: one linear program for each region, and Algorithm 1 between the regions.

The model is linearised once, at no load, so the lines have no losses. In each iteration the regions solve in turns.
Each pays λ for every difference from its neighbours' last values, and λ rises with the difference that is left. The
converters' losses follow their last powers. The regions come to agree, but not necessarily at the optimum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.errors import IterationLimitError
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.measurements.scan import Scan
from tieline_core.methods.interface import NoOptions
from tieline_core.methods.wlav.agreement import Agreement, SharedUnknowns
from tieline_core.methods.wlav.cuts import ElasticProgram
from tieline_core.methods.wlav.estimator import Pass, Wlav
from tieline_core.methods.wlav.losses import approximation_named
from tieline_core.methods.wlav.program import Program
from tieline_core.methods.wlav.reading_rows import MODELLED, MeterRows, Rows
from tieline_core.model import terminals

FIRST_PRICE = 1e-3
"""The λ that Algorithm 1 starts from, for a difference of one scale. Each region first finds nearly its own optimum."""
RISE = 0.02
"""The paper's ξ: by how much λ rises for each scale of difference."""
TOLERANCE = 1e-2
"""The paper's τ, in scales: a hundredth of a usual meter's sigma."""
_GROWTH = 1.2
"""While a difference is left, λ rises by at least this factor. By ξ alone a small one would take thousands of steps."""
_USUAL_COST = 2.0
_COST_BY_CHANCE = 10.0
"""In sigmas. At the optimum each shared unknown adds about one to the objective; it may add twice that, and this."""
_LARGEST_PRICE = 1e9
"""Beyond this the simplex method would lose the readings' costs in rounding."""
_OF_CURRENTS = (terminals.CURRENT, terminals.CURRENT_ANGLE, terminals.LOCAL_ANGLE)


class LinearRegions(Wlav):
    """The paper's DRSE."""

    # Without losses the model has no squared currents, so an ammeter has nothing to be compared with.
    _modelled = tuple(quantity for quantity in MODELLED if quantity not in _OF_CURRENTS)

    def __init__(self, solver: Solver, options: NoOptions) -> None:
        super().__init__(solver, passes=1)
        self._turn = 0
        self._turn_count = 1
        self._own_optimum = 0.0
        """This region's objective in the first iteration, when agreeing cost it next to nothing."""
        self._shared_count = 0.0
        """Its share in the count of shared unknowns."""

    async def estimate(self, scan: Scan) -> Outcome:
        """The state at which the regions agree."""
        with approximation_named():
            outcome = await super().estimate(scan)
        if self._turn_count == 1:
            return outcome
        outcome.warnings.append("the paper's Algorithm 1 stops where the regions agree, which need not be optimal")
        # The optimum lies between the regions' objectives before and after they have agreed.
        before, shared_count = (await self.solver.exchange.total([self._own_optimum, self._shared_count])).sums
        if outcome.objective - before > _USUAL_COST * shared_count + _COST_BY_CHANCE:
            outcome.doubt = outcome.doubt or (
                f"the regions have agreed at an objective of {outcome.objective:.4g}, and had {before:.4g} apart: "
                "either that is far from the optimum, or readings at the boundary are wrong."
            )
        return outcome

    async def _make_agreement(self) -> Agreement:
        await self._choose_turns()
        return Agreement(self.solver.exchange, self._flows.keys, linear=True)

    async def _choose_turns(self) -> None:
        """AC regions solve first and DC regions next. Of two neighbours of one kind, one waits for a further turn."""
        solver = self.solver
        network = solver.network
        own_nodes = np.flatnonzero(network.part.own)
        own = np.array([network.is_dc[own_nodes].all(), network.keys[own_nodes].min(initial=np.iinfo(np.int32).max)])
        rank = tuple(own.astype(float))
        turn = -1
        # A region takes the first turn that no neighbour has, once all neighbours that rank before it have theirs.
        while True:
            heard = [state.vector for state in await solver.exchange.swap_states(np.append(rank, turn))]
            if turn < 0 and all(theirs >= 0 for *other, theirs in heard if tuple(other) < rank):
                turn = min(set(range(len(heard) + 1)) - {theirs for *_, theirs in heard})
            is_open, last_turn = (await solver.exchange.total(maxima=[turn < 0, turn])).maxima
            if not is_open:
                self._turn = turn
                self._turn_count = int(last_turn) + 1
                return

    async def _run_passes(self) -> list[Pass]:
        self.solver.exchange.enter("agree")
        readings = self._linearisation.readings()
        program = self._program(readings.rows, 0)
        shared = await self._agreement.shared_unknowns(program, self._linearisation.scales)
        own_step = await self._iterate(program, readings, shared)
        rows = self._with_converter_losses(readings, program.columns, own_step)
        return [await self._end_pass(self._program(rows, 0), rows, own_step)]

    async def _iterate(self, program: Program, readings: MeterRows, shared: SharedUnknowns) -> Floats:
        """Algorithm 1. Returns the step in each of the program's unknowns."""
        agreement = self._agreement
        assert agreement.linear is not None
        elastic = ElasticProgram(agreement.linear, program, shared.places, shared.scale, price=0.0)
        softness = self._softness(shared)
        prices: Floats = FIRST_PRICE * softness
        own: Floats = np.zeros(len(shared.places))
        others = own
        step = np.zeros(len(program.columns))
        targets = program.targets
        limit = self.solver.settings.max_iterations
        self._shared_count = float((1 / shared.holders).sum())
        for iteration in range(limit):
            agreement.iterations += 1
            elastic.set_prices(prices)
            for turn in range(self._turn_count):
                if turn == self._turn:
                    solution = elastic.solve(others)
                    step = step if solution is None else solution[: len(step)]
                    own = step[shared.places] / shared.scale
                others = (await agreement.summed(shared.columns, own) - own) / (shared.holders - 1)
            apart = np.abs(own - others)
            if not iteration:
                self._own_optimum = float(np.abs(program.targets - program.rows @ step)[~program.exact].sum())

            before = targets
            if self.solver.model.equations.devices:
                targets = self._program(self._with_converter_losses(readings, program.columns, step), 0).targets
                changed = np.flatnonzero(targets != before)
                agreement.linear.set_targets(changed, targets[changed])
            own_news = [max(apart.max(initial=0), np.abs(targets - before).max(initial=0)), solution is None]
            largest, has_failed = (await self.solver.exchange.total(maxima=own_news)).maxima
            if has_failed:
                await agreement.require_solved(solution, agreement.linear.status)
            if largest < TOLERANCE:
                return step
            risen = np.minimum(np.maximum(prices + RISE * apart * softness**2, _GROWTH * prices), _LARGEST_PRICE)
            prices = np.where(apart > TOLERANCE, risen, prices)
        raise IterationLimitError(
            f"the regions had not agreed after {limit} iterations of the paper's Algorithm 1; "
            "the default variant reaches the optimum"
        )

    def _softness(self, shared: SharedUnknowns) -> Floats:
        """By shared unknown: its scale over the difference that λ is reckoned by.

        The paper shares only powers. Voltages across an AC tie must agree far more closely than a voltmeter reads, and
        a λ to match that would hold them at their start from the first iteration.
        """
        solver = self.solver
        is_voltmeter = solver.observability.rows & (solver.model.equations.quantity == terminals.MAGNITUDE)
        is_voltage = shared.columns < 2 * solver.network.node_count
        sigma_of_squares = 2 * solver.sigmas[is_voltmeter].max(initial=0)
        return shared.scale / np.maximum(shared.scale, sigma_of_squares * is_voltage)

    def _with_converter_losses(self, readings: MeterRows, columns: Ints, own_step: Floats) -> Rows:
        """The rows with the converters' equations shifted so that they are exact after this step: (18) and (19)."""
        linearisation = self._linearisation
        step = np.zeros(self._flows.size)
        step[columns] = own_step
        rows = readings.rows
        exact = linearisation.readings(step).rows.misses + rows.slopes @ step
        of_device = np.append(self.solver.model.equations.quantity, 0)[readings.stands_for] == terminals.ELSEWHERE
        return replace(rows, misses=np.where(of_device, exact, rows.misses))
