"""Power at a bus that the grid file leaves without a load or a generator.

Such a bus is held at zero injection, and no rejection can undo that. If the power is large, the residual test finds no
verdicts, and a search would patch one right branch after another. So the bus is set free, and marked as suspect.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.estimation.diagnosis.costs import Hypothesis
from tieline_core.estimation.diagnosis.examination import Examination
from tieline_core.estimation.solver import Solver

MOST_MISSING_LOADS = 8
"""In one scan. More point at the wrong grid file, or at the option `zero_injection`."""
_CLEARLY_MORE = 1.25
"""Times the gain of any other lead. A wrong status beside such a bus gains about as much as its injection does."""
_INJECTED = (Hypothesis.INJECTED_P, Hypothesis.INJECTED_Q)


def missing_load(examination: Examination) -> Bools | None:
    """By bus: the one whose injection is clearly the best lead of a fit without verdicts. None if no area has one."""
    if examination.fit.has_passed or not examination.weighed:
        return None
    best = examination.weighed[0]
    others = [one.gain for one in examination.weighed if one.lead.hypothesis not in _INJECTED]
    least_gain = _CLEARLY_MORE * max(others, default=0.0) + examination.costs.margin
    if best.lead.hypothesis not in _INJECTED or best.gain < least_gain:
        return None
    buses = np.zeros(len(examination.fit.voltages), dtype=bool)
    buses[best.lead.elements] = True
    return buses


def set_free(solver: Solver, buses: Bools) -> None:
    """Do not hold these buses at zero injection, in a solver that has yet to fit a scan."""
    solver.model.distrusted[solver.node_of_bus[buses]] = True
