"""The last stage: a linear estimate of the angles and of the logarithms of the magnitudes.

It is to have the weights F⁻ᵀGF⁻¹, where G = AᵀWA is the first stage's gain matrix and F the Jacobian of the transform
between the stages. That is the readings' own weights W on the rows A·F⁻¹, so each area forms its share from its own
rows, linearised about the first stage's estimate.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats, wrap_angle
from tieline_core.couplings.interface import Solvable
from tieline_core.estimation.gauss_newton import GaussNewton
from tieline_core.estimation.measurement_model import WEAK_CURRENT
from tieline_core.estimation.observability import Observability
from tieline_core.estimation.solver import Solver
from tieline_core.methods.bilinear.first_stage import Stage
from tieline_core.methods.bilinear.lifted_model import Lifted
from tieline_core.model.equations import LinearEquations

_LEAST_SQUARED_VM = 1e-4
"""A squared magnitude is kept above this, since its logarithm is taken."""
_LARGEST_LOG_VM = 9
"""A wilder logarithm is cut before it can overflow. The check of plausibility then refuses it."""


def transformed(solver: Solver, lifted: Lifted, lifted_state: Floats, start: Floats) -> tuple[LinearEquations, Floats]:
    """The last stage's rows, and the first stage's estimate in its unknowns, with the angles of `start`."""
    nodes = solver.network.node_count
    lifted_state = lifted_state.copy()
    lifted_state[:nodes, 1] = np.maximum(lifted_state[:nodes, 1], _LEAST_SQUARED_VM)
    about = lifted_state[: len(solver.network.keys)].copy()
    about[:nodes, 1] = np.sqrt(about[:nodes, 1])
    equations = solver.model.equations.linearised(about, lifted.log_ratios(lifted_state))
    about[:nodes, 0] = start[:nodes, 0]
    about[:nodes, 1] = np.log(about[:nodes, 1])
    return equations, about


def last_stage(
    solver: Solver, system: Solvable, observability: Observability, equations: LinearEquations, about: Floats
) -> Stage:
    """The stage for these rows and unknowns, from what `transformed` gave."""
    plain = solver.model.weigh(solver.sigmas, rows_with_an_angle(solver, observability), observability.usual_weight)
    gauss_newton = GaussNewton(system, equations, about, solver.network.node_count, polar=False)
    gauss_newton.angle_rows = solver.model.angle_rows
    gauss_newton.restrict(observability.free, solver.damping)
    gauss_newton.reweigh(plain)
    return Stage(gauss_newton, solver.targets, plain)


def rows_with_an_angle(solver: Solver, observability: Observability) -> Bools:
    """The rows in use, without the angles of currents that are too weak to have one."""
    rows = observability.rows.copy()
    angles = solver.model.current_angles
    magnitudes = solver.model.partners(angles, solver.model.ammeters, rows)
    rows[angles] &= (magnitudes < 0) | (solver.targets[magnitudes] > WEAK_CURRENT * solver.sigmas[magnitudes])
    return rows


def polar_state(last: Stage) -> Floats:
    """The stage's estimate, with magnitudes in place of their logarithms."""
    nodes = last.gauss_newton.nodes
    state = last.gauss_newton.state.copy()
    state[:nodes, 1] = np.exp(np.clip(state[:nodes, 1], -_LARGEST_LOG_VM, _LARGEST_LOG_VM))
    return state


def linearisation_errors(solver: Solver, last: Stage) -> Floats:
    """By row, in sigmas: how far its value in this stage is from the exact one at the stage's estimate.

    No voltage is further from the least-squares optimum, in its own sigmas, than about the root of their squares' sum.
    """
    gauss_newton = last.gauss_newton
    errors = solver.model.equations.values(polar_state(last)) - gauss_newton.equations.values(gauss_newton.state)
    errors[solver.model.angle_rows] = wrap_angle(errors[solver.model.angle_rows])
    weights = gauss_newton.weighting.weights.copy()
    weights[gauss_newton.weighting.stiff] = solver.observability.usual_weight
    return np.where(weights > 0, np.abs(errors) * np.sqrt(weights), 0.0)
