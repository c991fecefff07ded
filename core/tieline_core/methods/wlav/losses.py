"""How far a program that was not linearised to the end may be from the grid's voltages.

A linear program leaves the losses out, and a loose cone invents some. The losses over the power that passes through
the grid are about the mean voltage difference between sources and loads. Losses that are wrong by some share of that
power make the flows wrong by that share, and so the voltage differences too.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tieline_core.errors import DivergenceError, InconsistentReadingsError
from tieline_core.estimation.solver import Solver
from tieline_core.methods.wlav.linearisation import Linearisation

LARGEST_VOLTAGE_ERROR = 0.007
"""In pu and rad. It is the 0.4° that Huang et al. accept of their linear model."""


async def doubt_about_losses(solver: Solver, linearisation: Linearisation) -> str:
    """Return why the estimate at the linearisation's point is not to be trusted, or nothing. It takes one round."""
    flows = linearisation.flows
    network = solver.network
    point = linearisation.point
    lines = np.flatnonzero(linearisation.drops)
    gaps = flows.gaps(point)[lines]
    losses = flows.impedance[lines] @ ((flows.squares @ point)[lines] - gaps)
    wrong_losses = flows.impedance[lines] @ np.abs(gaps) + linearisation.coupled_errors().sum()
    own_buses = np.flatnonzero(network.part.own)
    passing = np.abs(flows.powers[network.injection(own_buses)] @ point).sum() / 2
    wrong_angle = np.abs(flows.twists(point))[linearisation.twists].max(initial=0)

    solver.exchange.enter("verdict")
    totals = await solver.exchange.total([losses, wrong_losses, passing], [wrong_angle])
    losses, wrong_losses, passing = totals.sums
    passing = max(passing, linearisation.sigma)
    error = max(max(losses, wrong_losses) * wrong_losses / passing**2, totals.maxima[0])
    if error <= LARGEST_VOLTAGE_ERROR:
        return ""
    return (
        f"the program misses the grid's losses or loops, so its voltages may be off by {error:.2g} pu; "
        "the default variant, with as many passes as it takes, is exact."
    )


@contextmanager
def approximation_named() -> Iterator[None]:
    """Add to a solver's failure that a single program, and not the readings, may be to blame."""
    try:
        yield
    except (DivergenceError, InconsistentReadingsError) as error:
        error.args = (f"{error}. The paper's single program only approximates the grid; try the default variant",)
        raise
