"""The first stage: a linear estimate of squared magnitudes and of products of voltages (see `lifted_model`).

It has two more unknowns for each pair of connected buses than the grid has, so it can be unobservable where least
squares is not. A weak damping on the voltage across each branch keeps it solvable, and shows where that is so.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.couplings.interface import Layout, LinearSystem
from tieline_core.errors import UnobservableError
from tieline_core.estimation.gauss_newton import GaussNewton
from tieline_core.estimation.observability import UNKNOWN
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.weighting import Weighting
from tieline_core.linalg.modular import scramble
from tieline_core.methods.bilinear.lifted_model import Lifted
from tieline_core.model.equations import LinearEquations

_DAMPING = 1e-9
"""On the voltage across each branch, relative to a meter there. It is too weak to move an observable estimate."""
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
    """Keeps the stage's pattern from scan to scan. `method` is the name for messages."""

    def __init__(self, solver: Solver, method: str) -> None:
        self._solver = solver
        self._method = method
        self._system: LinearSystem | None = None
        self.lifted = Lifted(solver.model.equations)

    async def solve(self) -> Stage:
        """One solve for the rows in use, with any converters linearised about their orders."""
        solver = self._solver
        lifted = self.lifted
        solver.exchange.enter("first stage")
        if self._system is None:
            layout = Layout(lifted.keys, lifted.row_start, lifted.row_pairs)
            self._system = await solver.exchange.system("lifted", layout)

        frames = solver.observability.frames
        is_tied = (frames[lifted.first] == frames[lifted.second]) & (frames[lifted.first] != UNKNOWN)
        free = self._free_unknowns(is_tied)
        damping, drop_weights = self._drop_weights(is_tied)
        targets, sigmas = lifted.readings(solver.targets, solver.sigmas)
        targets = np.append(targets, np.zeros(len(drop_weights)))
        rows = solver.observability.rows & lifted.linear
        weighting = solver.model.weigh(sigmas, rows, solver.observability.usual_weight)
        weighting = replace(weighting, weights=np.append(weighting.weights, drop_weights))

        equations = lifted.equations()
        devices = equations.devices
        equations.linearise_devices([group.start_inputs() for group in devices])
        gauss_newton = GaussNewton(self._system, equations, lifted.flat_state(), solver.network.node_count, polar=False)
        gauss_newton.restrict(free, np.vstack([solver.damping, np.column_stack([np.zeros_like(damping), damping])]))
        gauss_newton.reweigh(weighting)
        gauss_newton.measure(targets)
        await gauss_newton.advance()
        await self._require_observable(self._system, equations, damping, free)
        equations.devices = devices  # further steps follow the converters' own equations
        return Stage(gauss_newton, targets, weighting)

    def _free_unknowns(self, is_tied: Bools) -> Bools:
        """A node has no angle here, and a product on a DC line no imaginary part."""
        network = self._solver.network
        of_products = np.column_stack([is_tied, is_tied & ~network.is_dc[self.lifted.first]])
        free = np.vstack([self._solver.observability.free, of_products])
        free[: network.node_count, 0] = False
        return free

    def _drop_weights(self, is_tied: Bools) -> tuple[Floats, Floats]:
        """By product: its damping, and the weight on the voltage across it, which for a switch is Ohm's law."""
        lifted = self.lifted
        network = self._solver.network
        usual_weight = self._solver.observability.usual_weight
        impedance = np.abs(network.part.grid.branches.impedance[lifted.branch])
        impedance = np.maximum(impedance, _LEAST_IMPEDANCE * network.part.typical_impedance)
        is_ours = is_tied & lifted.owned
        damping = np.where(is_ours, _DAMPING * usual_weight * np.minimum(impedance**-2, _STIFFEST), 0.0)
        is_switch = np.isin(lifted.branch, network.switches) & is_ours
        return damping, np.where(is_switch, usual_weight / impedance**2, damping)

    async def _require_observable(
        self, system: LinearSystem, equations: LinearEquations, damping: Floats, free: Bools
    ) -> None:
        """Push on each product as hard as its damping holds it: only one that nothing else holds gives way."""
        solver = self._solver
        lifted = self.lifted
        solver.exchange.enter("observability")
        from_minus_one_to_one = scramble(2 * lifted.keys[lifted.products] + np.arange(2)[:, None], 0) % 2000 / 1000 - 1
        along, across = damping * (from_minus_one_to_one + np.sign(from_minus_one_to_one))
        push = equations.pull(np.append(np.zeros(solver.model.row_count), along))
        push[lifted.products, 1] += across
        moved = (await system.solve(push * free)).values
        distance = np.abs((equations.matrix @ moved.ravel())[lifted.drop_rows]) + np.abs(moved[lifted.products, 1])
        is_loose = (distance > _GIVES_WAY) | system.singular_pairs()[lifted.products]
        if await solver.in_any_area(is_loose.any()):
            raise UnobservableError(
                f"the first stage of {self._method} is unobservable: it needs more meters than wls, which may "
                "serve instead, and some branches lack flow meters",
                branches=lifted.branch[is_loose],
            )
