"""Weighted least absolute values over rotated cones (Liu, Li, Wang, Yu, Ji, Xi and Wu 2022).

The first pass relaxes each |P + jQ|² = U·|I|² to a cone, and needs no start. A loose cone is a loss that no line
has, so where one is left, further passes put its tangent plane in its place. `estimator` has the passes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.estimation.solver import Solver
from tieline_core.linalg.terms import Terms
from tieline_core.methods.wlav.estimator import Wlav, require_passes
from tieline_core.methods.wlav.linearisation import Linearisation
from tieline_core.methods.wlav.program import Program
from tieline_core.methods.wlav.reading_rows import Rows

TIGHTENING = 0.1
"""The paper's λ: what a loss of one sigma costs, beside a reading that is off by one sigma."""
_SHORTEST = 0.1
"""Of the typical impedance. A shorter line's current is priced as this one's, or nothing would tighten its cone."""
_LEAST_FLOW = 100
"""In usual sigmas: the size that a flow is expected to have, for scaling its cone, before it is known."""


@dataclass(frozen=True)
class SocpOptions:
    """The options of `socp`."""

    passes: int = 0
    """A fixed number of programs, of which the first is the relaxed one, or 0 for as many as it takes."""

    def __post_init__(self) -> None:
        require_passes(self.passes)


class ConeRelaxation:
    """The `Relaxation` of the method `socp`."""

    def program(self, linearisation: Linearisation, rows: Rows) -> Program:
        """A cone for each squared current, and a cost on the losses that tightens it."""
        costs = self.costs(linearisation)
        return linearisation.program([rows, *linearisation.voltage_equations()], costs, self.cones(linearisation))

    def costs(self, linearisation: Linearisation) -> Floats:
        """By column of a point."""
        flows = linearisation.flows
        in_use = linearisation.squares
        impedance = np.append(flows.impedance, np.zeros(len(in_use) - len(flows.impedance)))
        impedance = np.maximum(impedance, _SHORTEST * linearisation.typical_impedance)
        costs = np.zeros(flows.size)
        costs[flows.squares.columns] = np.where(in_use, TIGHTENING * impedance / linearisation.sigma, 0.0)
        return costs

    def cones(self, linearisation: Linearisation) -> Terms:
        """Each |P + jQ|² ≤ U·|I|² as the four rows of a plain cone, with its two factors brought to a like size."""
        flows = linearisation.flows
        in_use = linearisation.squares
        size = np.maximum(np.abs(flows.square_powers @ linearisation.point), _LEAST_FLOW * linearisation.sigma)
        voltage = flows.square_voltages * size
        current = flows.squares * (1 / size)
        sides = [voltage + current, voltage - current, flows.square_powers.real * 2, flows.square_powers.imag * 2]
        cone_by_cone = (np.flatnonzero(in_use)[:, None] + len(size) * np.arange(len(sides))).ravel()
        return Terms.stacked(sides)[cone_by_cone]

    def gap(self, linearisation: Linearisation) -> float:
        """The largest of the paper's gaps on the lines: U·U - K² - L², in per unit."""
        flows = linearisation.flows
        gaps = np.abs(flows.gaps(linearisation.point))[: len(flows.impedance)] * flows.impedance**2
        return float(gaps[linearisation.drops].max(initial=0))


def socp(solver: Solver, options: SocpOptions) -> Wlav:
    """The method whose first pass is a second-order cone program."""
    return Wlav(solver, options.passes, relaxation=ConeRelaxation())
