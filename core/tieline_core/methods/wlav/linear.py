"""Weighted least absolute values as a linear program (Huang, Zhao, Wei, Pau and Sun).

The first pass, linearised at no load, is the paper's model. `estimator` has the passes.
"""

from __future__ import annotations

from dataclasses import dataclass

from tieline_core.errors import InputError
from tieline_core.estimation.solver import Solver
from tieline_core.methods.wlav.estimator import Wlav, require_passes


@dataclass(frozen=True)
class LinearWlavOptions:
    """The options of `linear-wlav`."""

    passes: int = 0
    """A fixed number of linearisations, or 0 for as many as it takes."""
    agreement: str = "cuts"
    """How the areas agree under `tree`: by Benders' `cuts`, or by the paper's Algorithm 1 as `printed`."""

    def __post_init__(self) -> None:
        require_passes(self.passes)
        if self.agreement not in ("cuts", "printed"):
            raise InputError(f"the agreement is 'cuts' or 'printed', not '{self.agreement}'")


def linear_wlav(solver: Solver, options: LinearWlavOptions) -> Wlav:
    """The method whose passes are all linear programs."""
    return Wlav(solver, options.passes, options.agreement)
