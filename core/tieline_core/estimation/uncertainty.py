"""Error bars and normalised residuals.

The covariance of the state is G⁻¹, and that of the fitted readings is H·G⁻¹·Hᵀ. Only their diagonals are needed, and
the exchange gets those from the entries of G⁻¹ on the pattern of the factor. G must be the gain matrix at the optimum
itself, so an assessment begins with one more Gauss-Newton step, with a new factor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.estimation.gauss_newton import GaussNewton, Step
from tieline_core.estimation.measurement_model import WEAK_CURRENT
from tieline_core.estimation.solver import Solver
from tieline_core.model.equations import as_matrix

UNCHECKED = 1e-6
"""A reading with less redundancy is critical: an error of a thousand sigmas would show as one."""
_LEAST_REDUNDANCY = 1e-15
"""Rounding can leave a critical reading's redundancy at 0 or below, and it is divided by."""


@dataclass(frozen=True)
class Assessment:
    """How well the estimate is known, and how well each reading agrees with it."""

    variances: Floats
    """By pair and half."""
    exact: bool
    """If not, the coupling gave lower bounds."""
    normalized: Floats
    """By meter. For one that is left out, its distance from the estimate in standard deviations."""
    redundancy: Floats
    """By meter: the share of its variance that shows in its residual."""
    row_variances: Floats
    """By row: the variance of its estimated value."""


async def assess(solver: Solver, gauss_newton: GaussNewton | None = None, stage: str = "variances") -> Assessment:
    """Assess the solver's fit, or another iteration on the same rows. It moves the state by one last step."""
    solver.exchange.enter(stage)
    gauss_newton = gauss_newton or solver.gauss_newton
    equations = solver.model.equations
    count = solver.model.meter_count
    residuals = gauss_newton.measure(solver.targets)
    step = await _step_without_residual_curvature(gauss_newton, solver.sigmas)
    jacobian = as_matrix(equations.row_start, equations.row_pairs, gauss_newton.jacobian, len(gauss_newton.state))
    residuals = residuals - jacobian @ step.change.ravel()
    variances = await solver.system.variances(gauss_newton.jacobian)

    weighting = gauss_newton.weighting
    of_readings = solver.sigmas**2
    np.divide(1, weighting.weights, out=of_readings, where=weighting.weights > 0)
    redundancy = np.maximum(1 - gauss_newton.in_gain * variances.of_rows, _LEAST_REDUNDANCY)

    # One formula serves rows in the fit, stiff rows and rows left out: the residual against what the other rows
    # predict, over the standard deviation of that difference.
    is_in_fit = gauss_newton.in_gain > 0
    weighted = np.where(is_in_fit, weighting.weights * residuals, residuals / (of_readings + variances.of_rows))
    weighted[weighting.stiff] = gauss_newton.multipliers
    of_prediction = np.maximum(variances.of_rows, 0) / redundancy
    normalized = np.abs(weighted) * np.sqrt(of_readings + of_prediction)

    # A stiff row's redundancy is as good as 0 by its nature, so it is judged as if it had the usual weight.
    redundancy[weighting.stiff] *= weighting.stiffness / solver.observability.usual_weight
    return Assessment(
        variances=np.maximum(variances.of_pairs, 0) * solver.observability.free,
        exact=variances.exact,
        normalized=np.nan_to_num(normalized[:count]),
        redundancy=redundancy[:count],
        row_variances=variances.of_rows,
    )


async def _step_without_residual_curvature(gauss_newton: GaussNewton, sigmas: Floats) -> Step:
    """An ammeter's residual is no information. But one that reads about 0 does fix the current in both directions."""
    curvature = gauss_newton.curvature
    if curvature is None:
        return await gauss_newton.advance()

    def of_weak_currents_only(in_gain: Floats, targets: Floats, residuals: Floats) -> None:
        curvature(in_gain, np.where(targets > WEAK_CURRENT * sigmas, targets, 0.0), np.zeros_like(residuals))

    gauss_newton.curvature = of_weak_currents_only
    try:
        return await gauss_newton.advance()
    finally:
        gauss_newton.curvature = curvature
