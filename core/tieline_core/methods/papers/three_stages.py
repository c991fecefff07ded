"""Kong, Yan, Guo, Xu and Fang (2018): two linear stages with a transform between them, each solved between neighbours.

Each stage is one run of plain ADMM, or for the paper's baseline of dual ascent (`couplings.plain_admm`). A converter's
loss is not linear in either stage's unknowns. So the first stage takes it as that of an idle converter, and the last
linearises it about the first one's estimate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from tieline_core.couplings.interface import Layout
from tieline_core.couplings.plain_admm import DualAscent, Limits, NeighbourSystem, PlainAdmm, Rule
from tieline_core.errors import InputError
from tieline_core.estimation.gauss_newton import Step
from tieline_core.estimation.outcome import Outcome, passes_chi_square
from tieline_core.estimation.solver import Solver
from tieline_core.measurements.scan import Scan
from tieline_core.methods.bilinear.first_stage import FirstStage, Stage
from tieline_core.methods.bilinear.last_stage import last_stage, transformed
from tieline_core.methods.interface import Method, NoOptions
from tieline_core.methods.papers import stages
from tieline_core.methods.papers.alternation import Alternation
from tieline_core.model import terminals


@dataclass(frozen=True)
class PlainAdmmOptions:
    """The options of the paper's `bilinear`."""

    penalty: float = 0.0
    """Under `admm`: one ρ for all unknowns, in weights of a usual meter. With 0 each has its own, from its gain."""

    def __post_init__(self) -> None:
        if not 0 <= self.penalty < np.inf:
            raise InputError(f"the penalty is 0, for one that follows the gains, or more, not {self.penalty}")


class ThreeStages(Method):
    """The stages, with `make_rule` giving the iteration that solves each."""

    def __init__(self, solver: Solver, make_rule: Callable[[], Rule]) -> None:
        self.solver = solver
        self._make_rule = make_rule
        self._first_stage = FirstStage(solver)
        self._area_count = 0
        network = solver.network
        equations = solver.model.equations
        layouts = (self._first_stage.layout, Layout(network.keys, equations.row_start, equations.row_pairs))
        self._systems = [NeighbourSystem(solver.exchange, layout, network.part.sharing) for layout in layouts]

    async def estimate(self, scan: Scan) -> Outcome:
        """The state that the last stage gives, or an IterationLimitError if the neighbours do not come to agree."""
        solver = self.solver
        with solver.working_on(scan) as present:
            start = await stages.begin(solver, present)
            self._area_count = self._area_count or await solver.count(np.ones(1, dtype=bool))
            first_system, last_system = self._systems
            first = self._first_stage.set_up(first_system, solver.observability)
            await self._solve("first stage", first, first_system)

            equations, about = transformed(solver, self._first_stage.lifted, first.gauss_newton.state, start)
            equations.linearise_devices([group.inputs(about) for group in equations.devices])
            # Each area's copies of shared unknowns differ a little, and a common step needs a common start.
            start[: solver.network.node_count, 1] = 0.0
            last = last_stage(solver, last_system, solver.observability, equations, start)
            stages.require_regular(await self._solve("last stage", last, last_system), last)
            return await stages.end(solver, last, np.zeros_like(present))

    async def _solve(self, name: str, stage: Stage, system: NeighbourSystem) -> Step:
        solver = self.solver
        solver.exchange.enter(name)
        system.iterate_by(self._make_rule(), self._limits(), name)
        stage.gauss_newton.measure(stage.targets)
        step = await stage.gauss_newton.advance()
        solver.steps = [system.residual]
        return step

    def _limits(self) -> Limits:
        """Only voltmeters and PMUs hold all voltages together, so a multiplier must also be small beside theirs."""
        solver = self.solver
        usual_weight = solver.observability.usual_weight
        of_voltages = solver.sigmas[
            solver.observability.rows & terminals.IS_NODE_VALUE[solver.model.equations.quantity]
        ]
        least_weight = 1 / max(1 / usual_weight, of_voltages.max(initial=0) ** 2)
        settings = solver.settings
        return Limits(settings.tolerance, settings.max_iterations, usual_weight, least_weight, self._area_count)


class Relaxation(ThreeStages):
    """The same stages by Lagrangian relaxation, whose answer is not the least-squares optimum."""

    async def estimate(self, scan: Scan) -> Outcome:
        """The distance from the optimum shows in the objective, so an estimate that fits poorly is in doubt."""
        outcome = await super().estimate(scan)
        if self._area_count > 1 and not passes_chi_square(outcome):
            outcome.doubt = outcome.doubt or "Lagrangian relaxation has ended at an estimate that fits poorly."
        return outcome


def paper_bilinear(solver: Solver, options: PlainAdmmOptions) -> Method:
    """Kong et al.'s scheme under the coupling `admm`, and Zhang et al.'s without its weights under `coordinator`."""
    if solver.settings.coupling == "admm":
        return ThreeStages(solver, partial(PlainAdmm, options.penalty))
    return Alternation(solver, is_robust=False)


def lagrangian(solver: Solver, options: NoOptions) -> Method:
    """Kong et al.'s baseline: the same stages by Lagrangian relaxation."""
    return Relaxation(solver, DualAscent)
