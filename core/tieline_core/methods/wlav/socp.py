"""Weighted least absolute values over rotated cones (Liu, Li, Wang, Yu, Ji, Xi and Wu 2022).

The first pass relaxes each |P + jQ|² = U·|I|² to a cone, and needs no start. A loose cone is a loss that no line
has, so where one is left, further passes put its tangent plane in its place.
"""

from __future__ import annotations

import numpy as np

from tieline_core.linalg.terms import Terms
from tieline_core.methods.wlav.consensus import Consensus
from tieline_core.methods.wlav.linear import LinearWlav
from tieline_core.methods.wlav.program import Program
from tieline_core.methods.wlav.reading_rows import Rows

TIGHTENING = 0.1
"""The paper's λ: what a loss of one sigma costs, beside a reading that is off by one sigma."""


class Socp(LinearWlav):
    uses_simplex = False

    def program(self, rows: Rows, number: int) -> Program:
        if number:
            return super().program(rows, number)
        model, kept = self.model, np.flatnonzero(self.squares)
        typical = self.network.part.typical_impedance
        impedance = np.append(model.impedance, np.zeros(len(self.squares) - len(model.impedance)))
        costs = np.zeros(model.size)
        costs[model.squares.columns] = TIGHTENING * np.maximum(impedance, typical / 10) / self.sigma * self.squares
        # |P + jQ|² ≤ U·|I|² as a plain cone, with its two factors brought to a like size.
        size = np.maximum(np.abs(model.square_powers @ self.point), 100 * self.sigma)
        voltage, current = model.square_voltages * size, model.squares * (1 / size)
        sides = [voltage + current, voltage - current, model.square_powers.real * 2, model.square_powers.imag * 2]
        cones = Terms.stacked(sides)[(kept[:, None] + len(size) * np.arange(4)).ravel()]
        return self.assembled([rows, *self.laws(with_squares=False)], costs, cones)

    def starts_rough(self) -> bool:
        return isinstance(self.agreement, Consensus)

    def relative_gap(self) -> float:
        """Of the paper's cones on the lines: U·U - K² - L², in per unit."""
        model, lines = self.model, len(self.model.impedance)
        return float((np.abs(model.gaps(self.point))[:lines] * model.impedance**2)[self.drops].max(initial=0))

    def note_pass(self, number: int, gap: float, left_out: float) -> None:
        super().note_pass(number, gap, left_out)
        self.summary |= {"cone_gap": gap} | ({} if number else {"relaxed_cone_gap": gap})
