"""What the bilinear schemes of Zhang et al. and of Kong et al. share: how a scan begins and how it ends."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.errors import DivergenceError
from tieline_core.estimation.conclusion import conclude
from tieline_core.estimation.gauss_newton import Step
from tieline_core.estimation.outcome import Outcome, chi_square_limit
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.start import flat_start
from tieline_core.methods.bilinear.first_stage import Stage
from tieline_core.methods.bilinear.last_stage import linearisation_errors, polar_state

_LARGEST_LINEARISATION_ERROR = 3.0
"""In sigmas. A larger error in the value of a reading would count as bad data if the meter had made it."""
_LARGEST_MISFIT = 2.0
"""Of the chi-square limit. Without normalised residuals, a gross error can spread too widely for any to stand out."""
_TOO_WEAK = "the readings fix some voltages too weakly for the paper's stages; the default variant may still serve"


def require_regular(step: Step, last: Stage) -> None:
    """Refuse a last stage that is singular. A singular first stage shows only as an error of linearisation."""
    if step.is_singular:
        gauss_newton = last.gauss_newton
        raise DivergenceError(
            _TOO_WEAK, buses=np.flatnonzero(gauss_newton.system.singular_pairs()[: gauss_newton.nodes])
        )


async def begin(solver: Solver, offered: Bools) -> Floats:
    """Test observability if any area's readings have changed, and return a flat state that all areas agree on."""
    solver.exchange.enter("observability")
    if await solver.in_any_area(not solver.has_observed(offered)):
        await solver.observe(offered)
        solver.exchange.enter("observability")
    solver.model.equations.axis[:] = 0  # no current is aimed, since nothing is approached by steps
    return await flat_start(solver.model, solver.exchange, solver.observability, solver.targets)


async def end(solver: Solver, last: Stage, rejected: Bools, link_objective: float = 0.0) -> Outcome:
    """The outcome at the last stage's estimate. These rounds are not the papers': they only judge the estimate."""
    solver.exchange.enter("verdict")
    gauss_newton = last.gauss_newton
    objective = float(gauss_newton.weighting.weights @ gauss_newton.measure(last.targets) ** 2)
    left_out = int((rejected & solver.used_meters).sum())
    own_error = linearisation_errors(solver, last).max(initial=0)
    totals = await solver.exchange.total([objective + link_objective, left_out], [own_error])
    solver.gauss_newton.state = polar_state(last)
    await solver.require_plausible_voltages()

    outcome = conclude(solver, float(totals.sums[0]), rejected=rejected)
    outcome.degrees_of_freedom -= int(totals.sums[1])
    error = float(totals.maxima[0])
    outcome.summary["linearisation_error"] = error
    if error > _LARGEST_LINEARISATION_ERROR:
        outcome.doubt = (
            f"the paper's stages miss the grid's equations by up to {error:.3g} sigmas, since the first has too few "
            "good readings; the default variant goes on until they hold."
        )
    elif outcome.objective > _LARGEST_MISFIT * (chi_square_limit(outcome) or np.inf):
        outcome.doubt = "the readings do not fit the estimate, and the paper's stages cannot tell which are wrong."
    return outcome
