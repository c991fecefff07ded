"""Error bars and normalised residuals.

The covariance of the state is G⁻¹, and that of the fitted readings is H·G⁻¹·Hᵀ. Only their diagonals are needed, and
the exchange gets those from the entries of G⁻¹ on the pattern of the factor. G must be the gain matrix at the optimum
itself, so an assessment begins with one more Gauss-Newton step, with a new factor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.couplings.interface import Variances
from tieline_core.estimation.gauss_newton import GaussNewton, Step
from tieline_core.estimation.measurement_model import WEAK_CURRENT
from tieline_core.estimation.solver import Solver
from tieline_core.model.equations import as_matrix

UNCHECKED = 1e-6
"""A reading with less redundancy is critical: an error of a thousand sigmas would show as one."""
_LEAST_REDUNDANCY = 1e-15
"""Rounding can leave a critical reading's redundancy at 0 or below, and it is divided by."""


@dataclass(frozen=True)
class Checks:
    """How well one set of readings fixes the state and checks its own members, whatever their values are."""

    variances: Floats
    """By pair and half."""
    exact: bool
    """If not, the coupling gave lower bounds."""
    redundancy: Floats
    """By meter: the share of its variance that shows in its residual."""
    row_variances: Floats
    """By row: the variance of its estimated value."""
    in_gain: Floats
    """By row: the weights that all this holds for."""
    per_residual: Floats
    """By meter: what turns its residual, or for a stiff one its multiplier, into its normalised residual."""
    stiff_meters: Ints
    covariances: Floats | float
    """By pair: that of its two halves."""

    @classmethod
    def of(cls, solver: Solver, gauss_newton: GaussNewton, variances: Variances) -> Checks:
        """From the variances that an iteration's present factor gives."""
        count = solver.model.meter_count
        weighting = gauss_newton.weighting
        weights = weighting.weights[:count]
        in_gain = gauss_newton.in_gain[:count]
        of_estimates = variances.of_rows[:count]
        of_readings = solver.sigmas[:count] ** 2
        np.divide(1, weights, out=of_readings, where=weights > 0)
        redundancy = np.maximum(1 - in_gain * of_estimates, _LEAST_REDUNDANCY)

        # One formula serves rows in the fit, stiff rows and rows left out: the residual against what the other rows
        # predict, over the standard deviation of that difference.
        stiff = weighting.stiff[weighting.stiff < count]
        per_residual = np.where(in_gain > 0, weights, 1 / (of_readings + of_estimates))
        per_residual[stiff] = 1.0
        per_residual *= np.sqrt(of_readings + np.maximum(of_estimates, 0) / redundancy)
        per_residual[~np.isfinite(per_residual)] = 0.0

        # A stiff row's redundancy is as good as 0 by its nature, so it is judged as if it had the usual weight.
        redundancy[stiff] *= weighting.stiffness[: len(stiff)] / solver.observability.usual_weight
        of_pairs = np.maximum(variances.of_pairs, 0) * solver.observability.free
        return cls(
            of_pairs,
            variances.exact,
            redundancy,
            variances.of_rows,
            gauss_newton.in_gain,
            per_residual,
            stiff,
            variances.within_pairs,
        )

    def applied_to(self, residuals: Floats, multipliers: Floats) -> Assessment:
        """The assessment of a fit with these residuals by row, and these multipliers of its stiff rows."""
        normalized = np.abs(residuals[: len(self.per_residual)])
        normalized[self.stiff_meters] = np.abs(multipliers[: len(self.stiff_meters)])
        normalized *= self.per_residual
        if not np.isfinite(normalized.sum()):
            normalized = np.nan_to_num(normalized)
        return Assessment(self.variances, self.exact, normalized, self.redundancy, self.row_variances, self)


@dataclass(frozen=True)
class Assessment:
    """How well the estimate is known, and how well each reading agrees with it. Most fields are those of `checks`."""

    variances: Floats
    exact: bool
    normalized: Floats
    """By meter. For one that is left out, its distance from the estimate in standard deviations."""
    redundancy: Floats
    row_variances: Floats
    checks: Checks


async def assess(solver: Solver, gauss_newton: GaussNewton | None = None, stage: str = "variances") -> Assessment:
    """Assess the solver's fit, or another iteration on the same rows. It moves the state by one last step."""
    solver.exchange.enter(stage)
    gauss_newton = gauss_newton or solver.gauss_newton
    equations = solver.model.equations
    residuals = gauss_newton.measure(solver.targets)
    step = await _step_without_residual_curvature(gauss_newton, solver.sigmas)
    jacobian = as_matrix(equations.row_start, equations.row_pairs, gauss_newton.jacobian, len(gauss_newton.state))
    residuals = residuals - jacobian @ step.change.ravel()
    variances = await solver.system.variances(gauss_newton.jacobian)
    return Checks.of(solver, gauss_newton, variances).applied_to(residuals, gauss_newton.multipliers)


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
