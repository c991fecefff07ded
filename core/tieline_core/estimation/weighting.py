"""How much each row counts in a least-squares problem.

Most rows have the weight 1/σ². A *stiff* row is exact, like a zero injection, or too precise for the normal
equations: its weight would drown the others in rounding error. It gets a Lagrange multiplier instead, and a bounded
*stiffness* in the gain matrix. The stiffness sets how fast the row is met, and not where.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Floats, Ints


@dataclass(frozen=True)
class Weighting:
    """The weights of all rows, and the stiff rows among them."""

    weights: Floats
    """By row. 0 for one that is stiff or not in use."""
    stiff: Ints
    """The stiff rows."""
    stiffness: Floats
    """By stiff row: what stands for its weight in the gain matrix."""
    compliance: Floats
    """By stiff row: its variance, which is 0 if it is exact."""

    @classmethod
    def without_stiff_rows(cls, weights: Floats) -> Weighting:
        """Plain weighted least squares."""
        return cls(weights, np.empty(0, dtype=np.int64), np.empty(0), np.empty(0))

    def in_gain(self) -> Floats:
        """By row: its weight in the gain matrix."""
        weights = self.weights.copy()
        weights[self.stiff] = self.stiffness
        return weights

    def scaled(self, factors: Floats) -> Weighting:
        """With each row's weight multiplied. Stiff rows stay as they are."""
        return replace(self, weights=self.weights * factors)
