"""Faults that need no diagnosis: those that have had one, and gross errors that can only be a meter's.

A large grid has some new gross errors in every scan, and a diagnosis costs several times the estimate. A fault of the
model shows in several readings, so it does not go away with one rejection. What is left to rule out is that a single
rejected reading ties with another meter, or with a hypothesis that no other reading sees.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.grid import topology
from tieline_core.model import terminals

if TYPE_CHECKING:
    from tieline_core.estimation.solver import Solver
    from tieline_core.estimation.uncertainty import Assessment

_ECHO = 8.0
"""A reading that ties with a gross error had about the same score, and so at least this one."""
_LEAST_COST_OF_BLAMING = 40.0
"""What blaming such a reading instead must add to the objective. It is several margins, since the scores are rough."""
_MOST_PREDICTED_VARIANCE = 30.0
"""In its own variance. Where the rest predict a power less well, they are too few to rule out a fault of its branch."""
_NO_FLOW_SIGMAS = 5.0
"""A flow meter that reads less may be right about an open branch."""
_LEAST_SAME_ERROR = 0.5
_MOST_SAME_ERROR = 1.1
"""A tie's error bars hold while its reading's error is between these multiples of what it was."""


@dataclass(frozen=True, eq=False)
class KnownFaults:
    """The wrong meters of one area that are no cause for a further diagnosis."""

    meters: Bools
    tied: Ints
    """Those of them that tie with another explanation, which is reported for as long as they stay as they are."""
    errors: Floats
    """Beside `tied`: their residuals when that was found."""

    @classmethod
    def none(cls, meter_count: int) -> KnownFaults:
        """Before any diagnosis."""
        return cls(np.zeros(meter_count, dtype=bool), np.empty(0, dtype=np.int64), np.empty(0))

    def including(self, plain: Bools) -> KnownFaults:
        """These and some more, which tie with nothing."""
        return replace(self, meters=self.meters | plain)

    def differ_from(self, faults: Bools, residuals: Floats) -> bool:
        """Whether a scan with these faults has a new one, or no longer has a tie as it was."""
        if (faults & ~self.meters).any():
            return True
        ratios = residuals[self.tied] / self.errors
        return not (faults[self.tied] & (ratios > _LEAST_SAME_ERROR) & (ratios < _MOST_SAME_ERROR)).all()


def are_plain(
    solver: Solver, rejected: Bools, scores: Floats, assessment: Assessment, usual_redundancy: Floats
) -> bool:
    """Whether nothing ties with these newly rejected readings. `scores` are from before they were taken out."""
    # A reading keeps the share 1 - c² of its redundancy when one goes whose residual correlates with its own by c.
    echoes = np.flatnonzero((scores > _ECHO) & solver.used_meters)
    costs = scores[echoes] ** 2 * assessment.redundancy[echoes] / usual_redundancy[echoes]
    if not (costs > _LEAST_COST_OF_BLAMING).all():
        return False
    model = solver.model
    meters = np.flatnonzero(rejected)
    powers = meters[model.is_power[meters]]
    voltmeters = meters[model.meter_quantities[meters] == terminals.MAGNITUDE]
    sigmas = solver.sigmas[powers]
    is_predicted = assessment.row_variances[powers] < _MOST_PREDICTED_VARIANCE * sigmas**2
    shows_flow = model.is_injection[powers] | (np.abs(solver.targets[powers]) > _NO_FLOW_SIGMAS * sigmas)
    if len(powers) + len(voltmeters) < len(meters) or not (is_predicted & shows_flow).all():
        return False
    return all(_is_checked_without_a_ratio(solver, node) for node in model.equations.node[voltmeters].tolist())


def _is_checked_without_a_ratio(solver: Solver, node: int) -> bool:
    """Whether a voltmeter stands across a line from this node, or across each of two transformers."""
    model = solver.model
    part = solver.network.part
    branches = part.grid.branches
    rows = np.flatnonzero((branches.from_bus == node) | (branches.to_bus == node))
    rows = rows[solver.network.closed[:, rows].all(axis=0)]
    far_nodes = branches.from_bus[rows] + branches.to_bus[rows] - node
    read = model.equations.node[: model.meter_count][
        solver.used_meters & (model.meter_quantities == terminals.MAGNITUDE)
    ]
    rows = rows[np.isin(far_nodes, read)]
    return len(rows) > 1 or not topology.are_transformers(part.grid, rows).all()
