"""Zhang, Qi and Wang (2023), section VI: the areas estimate the AC grid and the coordinator the LCC links, in turns.

One pass has these steps:

1. The coordinator tells each area the power that the links draw there. The area takes it as a known load.
2. The areas solve the two linear stages, each by boundary equivalents through the coordinator.
3. Each area tells the coordinator the voltage magnitude where a link ends, the *point of common coupling* (PCC).
4. The coordinator estimates the links at those voltages (`link_estimate`), and all hear whether anything still moves.

The weights and the gain matrices are those of the first pass, so in later ones only vectors travel.
"""

from __future__ import annotations

from collections.abc import Awaitable
from dataclasses import replace

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.couplings.interface import Layout, LinearSystem
from tieline_core.errors import DivergenceError, EstimationError, IterationLimitError, UnobservableError
from tieline_core.estimation.gauss_newton import Step
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.keys import Kind, kinds_of
from tieline_core.measurements.scan import Scan
from tieline_core.methods.bilinear.estimator import Verdicts
from tieline_core.methods.bilinear.exponential import ExponentialWeights
from tieline_core.methods.bilinear.first_stage import FirstStage, Stage
from tieline_core.methods.bilinear.last_stage import last_stage, polar_state, transformed
from tieline_core.methods.interface import Method, NoOptions
from tieline_core.methods.papers import stages
from tieline_core.methods.papers.link_estimate import PORTS, LinkEstimate
from tieline_protocol.bodies.direct import DcPower, PccVoltage

_LEAST_REDUNDANCY = 1.25
"""Of the first stage: its rows for each unknown. Flows on every branch give about 1.5, and on 30% of them under 1."""


class Alternation(Method):
    """The passes. The estimate that `is_robust` has exponential weights in the first stage and on the links."""

    _first: Stage
    _last: Stage
    _verdicts: Verdicts

    def __init__(self, solver: Solver, is_robust: bool) -> None:
        self.solver = solver
        self._weights = ExponentialWeights(solver, every_window=True) if is_robust else None
        self._first_stage = FirstStage(solver)
        self._links = LinkEstimate(solver, is_robust)
        self._systems: list[LinearSystem] = []
        self._any_links = False
        self._link_error: EstimationError | None = None
        """What went wrong in this party's estimate of the links, until all parties have heard of it."""
        self._is_coordinator = solver.network.part.name == COORDINATOR
        sharing = solver.network.part.sharing
        of_links = (sharing.partner == COORDINATOR) | self._is_coordinator
        self._link_sharing = sharing.take(of_links)
        self._ac_sharing = sharing.take(~of_links)

    async def estimate(self, scan: Scan) -> Outcome:
        """The state at which the two estimates no longer move each other."""
        solver = self.solver
        links = self._links
        with solver.working_on(scan) as present:
            offered = self._weights.screen(present) if self._weights else present
            start = await stages.begin(solver, offered)
            if not self._systems:
                await self._set_up_systems()
            self._link_error = None
            await self._try_on_links(links.begin())
            if self._any_links:
                await self._hand_down_powers()
            await self._first_pass(start)
            if self._any_links:
                await self._alternate()
            self._take_over_links()
            outcome = await stages.end(
                solver, self._last, self._verdicts.bad | links.bad | (present & ~offered), links.objective
            )
            outcome.steps = solver.steps or [0.0]
            if self._weights:
                outcome.doubt = await self._doubt_about_verdicts() or outcome.doubt
            return outcome

    async def _doubt_about_verdicts(self) -> str:
        """Return why the readings that were rejected may not be the wrong ones, or nothing."""
        solver = self.solver
        lifted = self._first_stage.lifted
        nodes = solver.network.node_count
        is_ac_product = ~solver.network.is_dc[lifted.first]
        unknowns = solver.network.owned[:nodes].sum() + (lifted.owned * (1 + is_ac_product)).sum()
        rows = (solver.observability.rows & lifted.linear & ~self._links.rows).sum()
        totals = await solver.exchange.total([rows, unknowns], [self._links.has_tie])
        if totals.maxima[0]:
            return (
                "two readings on an LCC link contradict each other, and the link's own meters cannot tell which "
                "is wrong; the default variant also uses the AC readings."
            )
        if self._verdicts.bad_count and totals.sums[0] < _LEAST_REDUNDANCY * totals.sums[1]:
            return "the first stage has too few readings to tell which are wrong; the default variant can."
        return ""

    async def _set_up_systems(self) -> None:
        """The two stages' systems, in which no unknown is shared with the links."""
        solver = self.solver
        equations = solver.model.equations
        self._any_links = await solver.in_any_area(bool(self._links.rows.any()))
        exchange = solver.exchange.with_sharing(self._ac_sharing)
        last_layout = Layout(solver.network.keys, equations.row_start, equations.row_pairs)
        self._systems = [await exchange.system("lifted", self._first_stage.layout)]
        self._systems.append(await exchange.system("logarithms", last_layout))

    async def _first_pass(self, start: Floats) -> None:
        """Solve both stages with new matrices, and settle the weights."""
        solver = self.solver
        free = solver.observability.free & ~self._links.pairs[:, None] & (not self._is_coordinator)
        of_ac_grid = replace(solver.observability, rows=solver.observability.rows & ~self._links.rows, free=free)
        solver.exchange.enter("first stage")
        self._first = self._first_stage.set_up(self._systems[0], of_ac_grid)
        await self._solve(self._first)
        self._verdicts = Verdicts.none(solver)
        if self._weights:
            self._verdicts = await self._weights.reweigh(self._first)
            await self._solve(self._first)

        solver.exchange.enter("last stage")
        equations, about = transformed(solver, self._first_stage.lifted, self._first.gauss_newton.state, start)
        equations.linearise_devices([group.inputs(about) for group in equations.devices])
        self._last = last_stage(solver, self._systems[1], of_ac_grid, equations, about)
        self._verdicts.apply_to(self._last)
        stages.require_regular(await self._solve(self._last), self._last)

    async def _later_pass(self) -> None:
        """Solve both stages for the links' new powers, with the factors that they have."""
        solver = self.solver
        solver.exchange.enter("later passes")
        await self._solve(self._first)
        last = self._last.gauss_newton
        equations, about = transformed(solver, self._first_stage.lifted, self._first.gauss_newton.state, last.state)
        equations.linearise_devices([group.inputs(about) for group in equations.devices])
        last.equations = equations
        await self._solve(self._last)

    async def _solve(self, stage: Stage) -> Step:
        """One round, with the links drawing what they last said."""
        gauss_newton = stage.gauss_newton
        of_links = np.flatnonzero(self._links.pairs)
        gauss_newton.state[of_links] = self._links.state[of_links]
        gauss_newton.measure(stage.targets)
        return await gauss_newton.advance()

    async def _alternate(self) -> None:
        """Go on from the first pass of the AC grid until the PCC voltages and the DC powers stand still."""
        solver = self.solver
        links = self._links
        settings = solver.settings
        watched = links.pairs.copy()
        watched[solver.network.part.ports.bus] = True
        for number in range(settings.max_iterations):
            if number:
                await self._hand_down_powers()
                await self._later_pass()
            before = links.state.copy()
            await self._try_on_links(links.follow(await self._report_voltages()))
            if await self._agreed_change(np.abs(links.state - before)[watched].max(initial=0)) < settings.tolerance:
                return
        raise IterationLimitError(
            f"the areas and the links had not come to agree after {settings.max_iterations} passes; "
            "the default variant estimates both at once"
        )

    def _take_over_links(self) -> None:
        """Put the links' last estimate into the last stage's state, and at the coordinator the PCC voltages too."""
        links = self._links
        state = self._last.gauss_newton.state
        state[links.pairs] = links.state[links.pairs]
        if self._is_coordinator:
            nodes = self.solver.network.node_count
            state[:nodes, 1] = np.log(links.state[:nodes, 1])

    async def _try_on_links(self, step: Awaitable[None]) -> None:
        """An error of one party alone is kept, since all must raise it together."""
        try:
            await step
        except EstimationError as error:
            self._link_error = self._link_error or error

    async def _agreed_change(self, own_change: float) -> float:
        """The paper's flag of convergence, which also tells of a failure on the links."""
        solver = self.solver
        error = self._link_error
        self._link_error = None
        own = [own_change, error is not None, isinstance(error, UnobservableError)]
        change, has_failed, is_unobservable = (await solver.exchange.total(maxima=own)).maxima
        if is_unobservable:
            raise UnobservableError(
                "the paper's scheme estimates each LCC link from its own meters, and a link has too few; "
                "the default variant also uses the AC readings"
            )
        if has_failed:
            raise DivergenceError("the estimate of the LCC links did not converge", **(error.culprits if error else {}))
        solver.steps.append(float(change))
        return float(change)

    def _shared_pairs(self, *kinds: Kind) -> dict[str, Ints]:
        """By partner: the pairs of these kinds that the links share with it, by rising key."""
        sharing = self._link_sharing.take(np.isin(kinds_of(self._link_sharing.key), kinds))
        return {
            partner: positions(np.unique(sharing.key[sharing.partner == partner]), self.solver.network.keys)
            for partner in np.unique(sharing.partner).tolist()
        }

    async def _hand_down_powers(self) -> None:
        exchange = self.solver.exchange
        exchange.enter("links")
        state = self._links.state
        ports = self._shared_pairs(*PORTS)
        if self._is_coordinator:
            await exchange.swap({area: DcPower(state[own].ravel()) for area, own in ports.items()}, DcPower, {})
            return
        for sender, body in (
            await exchange.swap({}, DcPower, {name: 2 * len(at) for name, at in ports.items()})
        ).items():
            state[ports[sender]] = body.vector.reshape(-1, 2)

    async def _report_voltages(self) -> Floats:
        """Return the voltage magnitudes by node, which at the coordinator are those that the areas have told it."""
        exchange = self.solver.exchange
        exchange.enter("links")
        magnitudes = polar_state(self._last)[: self.solver.network.node_count, 1]
        buses = self._shared_pairs(Kind.BUS)
        if not self._is_coordinator:
            await exchange.swap({name: PccVoltage(magnitudes[at]) for name, at in buses.items()}, PccVoltage, {})
            return magnitudes
        for area, body in (await exchange.swap({}, PccVoltage, {name: len(at) for name, at in buses.items()})).items():
            magnitudes[buses[area]] = body.vector
        return magnitudes


def paper_exponential(solver: Solver, options: NoOptions) -> Alternation:
    """The paper's robust estimator, which it calls RDSE."""
    return Alternation(solver, is_robust=True)
