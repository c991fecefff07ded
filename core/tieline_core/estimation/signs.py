"""Injections with the wrong sign. Many tools count load as positive, so this is the commonest cause of a bad fit."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.errors import DivergenceError, EstimationError, InconsistentReadingsError, IterationLimitError
from tieline_core.estimation.gauss_newton import Fit
from tieline_core.estimation.solver import Solver
from tieline_core.measurements.readings import OWN_SIGNS

_FAR_BETTER = 20
"""The flipped injections must lower the objective by this ratio. A few gross errors never do that."""


async def fit_checking_signs(solver: Solver, present: Bools) -> Fit:
    """As `Solver.fit`, but a fit that fails or is very poor is tried with the injections flipped."""
    try:
        fit = await solver.fit(present)
    except (DivergenceError, IterationLimitError):
        await refuse_flipped_injections(solver, present, objective=None)
        raise
    if _is_very_poor(fit.objective, solver.observability.degrees_of_freedom):
        await refuse_flipped_injections(solver, present, fit.objective)
    return fit


async def refuse_flipped_injections(solver: Solver, present: Bools, objective: float | None) -> None:
    """Raise an error if flipped injections fit far better than `objective`, which is None for a fit that failed.

    If they do not, the solver is left at the fit that it had.
    """
    model = solver.model
    flipped = np.where(model.by_row(model.is_injection & model.is_power), -solver.targets, solver.targets)
    solver.exchange.enter("signs")
    if objective is not None:
        # One solve with the old factor tells whether a whole fit is worth its cost.
        solver.gauss_newton.measure(flipped)
        step = await solver.gauss_newton.propose(new_factor=False)
        if step.objective - step.energy > objective / 2:
            return

    steps = list(solver.steps)
    flipped_objective = await _objective_with(solver, present, flipped)
    if objective:
        is_better = flipped_objective < objective / _FAR_BETTER
    else:
        is_better = is_good_fit(flipped_objective, solver.observability.degrees_of_freedom)
    if is_better:
        instead = f"{objective:.4g}" if objective else "no solution"
        raise InconsistentReadingsError(
            f"the injections seem to have the opposite sign: flipping them fits far better (objective "
            f"{flipped_objective:.4g} instead of {instead}). {OWN_SIGNS}. If that is so already, the flows are "
            "reversed: a flow is what enters the branch"
        )
    if objective is not None:
        await solver.fit(present)
    solver.steps = steps


async def fit_well(solver: Solver, present: Bools) -> bool:
    """Say whether least squares fits the readings as they are given."""
    solver.exchange.enter("signs")
    return is_good_fit(await _objective_with(solver, present, solver.targets), solver.observability.degrees_of_freedom)


async def _objective_with(solver: Solver, present: Bools, targets: Floats) -> float:
    given = solver.targets
    solver.targets = targets
    try:
        return (await solver.fit_cold(present)).objective
    except EstimationError:
        return np.inf
    finally:
        solver.targets = given
        solver.is_warm = False


def _is_very_poor(objective: float, degrees_of_freedom: int) -> bool:
    """Ten times what the sigmas promise, with room for chance where the readings are few."""
    return objective > 10 * degrees_of_freedom + 30


def is_good_fit(objective: float, degrees_of_freedom: int) -> bool:
    """Within three times what the sigmas promise. Without redundancy any readings fit, which shows nothing."""
    return degrees_of_freedom > 0 and objective < 3 * degrees_of_freedom + 10
