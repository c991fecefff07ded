"""One area's convex program, in the form that both of its solvers take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.linalg.terms import Terms


@dataclass(frozen=True)
class Program:
    """Minimise Σ |targets - rows·x| + costs·x, where the `exact` rows hold as equations. x is a step from a point."""

    rows: Terms
    targets: Floats
    exact: Bools
    """By row."""
    costs: Floats
    """By unknown."""
    cone_rows: Terms
    cone_offsets: Floats
    """Each four of cone_offsets + cone_rows·x lie in a second-order cone."""
    columns: Ints
    """Where each unknown stands among the area's pairs, counted in halves."""

    def violation(self, step: Floats) -> float:
        """Return the most by which the step misses an equation.

        A solver's tolerances are relative, so its status alone does not say.
        """
        misses = np.abs(self.targets - self.rows @ step)
        return float(misses[self.exact].max(initial=0))
