"""The first stage: a linear estimate of squared magnitudes and of products of voltages (see `lifted_model`).

It has two more unknowns for each pair of connected buses than the grid has, so the readings often leave some of them
open. A faint damping on the voltage across each branch keeps it solvable, and shows where that is so. A weak *prior*
then settles them: each branch has no loss and no angle across it, to within far more than any meter's sigma. The stage
only gives the last one a point to linearise about, so the prior is not in the estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.couplings.interface import Layout, Solvable
from tieline_core.errors import UnobservableError
from tieline_core.estimation.gauss_newton import GaussNewton
from tieline_core.estimation.observability import UNKNOWN, Observability
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.weighting import Weighting
from tieline_core.linalg.modular import scramble
from tieline_core.methods.bilinear.lifted_model import Lifted
from tieline_core.model.equations import LinearEquations
from tieline_protocol.capabilities import Capability

_LOSS_PRIOR = 1e-4
"""Of the usual weight: a branch's loss is 0 to within 100 sigmas."""
_FLOW_PRIOR = 1e-6
"""Of the usual weight: a typical branch's flow is 0 to within 1000 sigmas. Its weight on the angle falls as the
impedance rises, so that an unmetered flow divides between parallel paths as Kirchhoff's laws have it."""
_DAMPING = 1e-9
"""On the voltage across each branch, relative to a meter there. It moves no observable stage."""
_STIFFEST = 1e4
"""A squared admittance beyond this does not raise the damping, which would then rival real readings."""
_LEAST_IMPEDANCE = 1e-4
"""Of the typical one: what an ideal switch is given, so that its weight is finite."""
_GIVES_WAY = 0.01
"""A product that only damping holds moves by 1 or more under the test's push, and one that meters hold by far less."""


@dataclass(frozen=True)
class Stage:
    """One of the two linear estimates."""

    gauss_newton: GaussNewton
    targets: Floats
    plain: Weighting
    """The weights that the sigmas give, before any reading is distrusted."""


class FirstStage:
    """Sets the stage up for each scan."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self.lifted = Lifted(solver.model.equations)
        self.layout = Layout(self.lifted.keys, self.lifted.row_start, self.lifted.row_pairs)
        self.has_prior = False
        """Whether the stage that was last set up has it."""

    def set_up(self, system: Solvable, observability: Observability, has_prior: bool = True) -> Stage:
        """The stage for these rows and unknowns, at no load, with any converters linearised about their orders."""
        solver = self._solver
        lifted = self.lifted
        self.has_prior = has_prior
        is_tied = self._tied_products()
        own_weights = self._own_weights(is_tied)
        targets, sigmas = lifted.readings(solver.targets, solver.sigmas)
        targets = np.append(targets, np.zeros(len(own_weights)))
        weighting = solver.model.weigh(sigmas, observability.rows & lifted.linear, observability.usual_weight)
        weighting = replace(weighting, weights=np.append(weighting.weights, own_weights))

        equations = lifted.equations()
        equations.linearise_devices([group.start_inputs() for group in equations.devices])
        gauss_newton = GaussNewton(system, equations, lifted.flat_state(), solver.network.node_count, polar=False)
        damping = self._damping(is_tied)
        on_products = np.column_stack([np.zeros_like(damping), damping])
        gauss_newton.restrict(self._free_unknowns(observability), np.vstack([solver.damping, on_products]))
        gauss_newton.reweigh(weighting)
        gauss_newton.measure(targets)
        return Stage(gauss_newton, targets, weighting)

    async def solve(self, system: Solvable, method: str) -> Stage:
        """One solve for the rows in use, and if they leave the stage open a second, with the prior.

        Further steps follow the converters' own equations. `method` is the name for messages.
        """
        solver = self._solver
        stage = self.set_up(system, solver.observability, has_prior=False)
        await stage.gauss_newton.advance()
        solver.exchange.enter("observability")
        is_loose = await self._loose_products(system, _equations_of(stage))
        if await solver.in_any_area(bool(is_loose.any())):
            if Capability.ANY_METERING not in solver.exchange.capabilities:
                raise UnobservableError(
                    f"the first stage of {method} is unobservable, since some branches lack flow meters. It takes "
                    "such metering once Tieline is upgraded in every area; until then wls may serve",
                    branches=self.lifted.branch[is_loose],
                )
            solver.exchange.enter("first stage")
            stage = self.set_up(system, solver.observability)
            await stage.gauss_newton.advance()
        _equations_of(stage).devices = list(solver.model.equations.devices)
        return stage

    def _tied_products(self) -> Bools:
        """By product: whether the readings fix its two voltages against each other."""
        frames = self._solver.observability.frames
        first = frames[self.lifted.first]
        return (first == frames[self.lifted.second]) & (first != UNKNOWN)

    def _free_unknowns(self, observability: Observability) -> Bools:
        """A node has no angle here, and a product on a DC line no imaginary part."""
        network = self._solver.network
        is_tied = self._tied_products()
        of_products = np.column_stack([is_tied, is_tied & ~network.is_dc[self.lifted.first]])
        free = np.vstack([observability.free, of_products])
        free[: network.node_count, 0] = False
        return free

    def _impedances(self) -> Floats:
        """By product: that of its branch."""
        part = self._solver.network.part
        impedance = np.abs(part.grid.branches.impedance[self.lifted.branch])
        return np.maximum(impedance, _LEAST_IMPEDANCE * part.typical_impedance)

    def _damping(self, is_tied: Bools) -> Floats:
        """By product."""
        damping = _DAMPING * self._solver.observability.usual_weight * np.minimum(self._impedances() ** -2, _STIFFEST)
        return np.where(is_tied & self.lifted.owned, damping, 0.0)

    def _own_weights(self, is_tied: Bools) -> Floats:
        """Those of the lifted model's own rows, on the voltage across each product. For a switch that is Ohm's law."""
        network = self._solver.network
        usual_weight = self._solver.observability.usual_weight
        impedance = self._impedances()
        is_ours = is_tied & self.lifted.owned
        is_switch = np.isin(self.lifted.branch, network.switches)
        on_losses = self._damping(is_tied)
        on_angles = np.zeros(len(impedance))
        if self.has_prior:
            on_losses = _LOSS_PRIOR * usual_weight / impedance**2
            on_angles = _FLOW_PRIOR * usual_weight / (impedance * network.part.typical_impedance)
        on_losses = np.where(is_switch, usual_weight / impedance**2, on_losses)
        return np.append(on_losses * is_ours, on_angles * (is_ours & ~is_switch))

    async def _loose_products(self, system: Solvable, equations: LinearEquations) -> Bools:
        """Push on each product as hard as its damping holds it: only one that nothing else holds gives way."""
        solver = self._solver
        lifted = self.lifted
        from_minus_one_to_one = scramble(2 * lifted.keys[lifted.products] + np.arange(2)[:, None], 0) % 2000 / 1000 - 1
        along, across = self._damping(self._tied_products()) * (from_minus_one_to_one + np.sign(from_minus_one_to_one))
        forces = np.zeros(len(lifted.row_start) - 1)
        forces[lifted.drop_rows] = along
        push = equations.pull(forces)
        push[lifted.products, 1] += across
        moved = (await system.solve(push * self._free_unknowns(solver.observability))).values
        distance = np.abs((equations.matrix @ moved.ravel())[lifted.drop_rows]) + np.abs(moved[lifted.products, 1])
        return (distance > _GIVES_WAY) | system.singular_pairs()[lifted.products]


def _equations_of(stage: Stage) -> LinearEquations:
    equations = stage.gauss_newton.equations
    assert isinstance(equations, LinearEquations)
    return equations
