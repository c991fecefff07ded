"""The last step of every method: from the solver's state to the area's outcome."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.estimation.bad_data import CleanFit
from tieline_core.estimation.outcome import BAD, CRITICAL, IGNORED, NO_RESIDUAL, OK, Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.switch_flows import balanced_nodes
from tieline_core.estimation.uncertainty import UNCHECKED, Assessment


def conclude(
    solver: Solver, objective: float, assessment: Assessment | None = None, rejected: Bools | None = None
) -> Outcome:
    """The outcome at the solver's state. The solver keeps its angles, for a bus that may have to be a reference."""
    observability = solver.observability
    verdicts = np.where(solver.used_meters, np.uint8(OK), np.uint8(IGNORED))
    outcome = Outcome(solver.state.ravel(), verdicts, objective, observability.degrees_of_freedom, solver.steps)
    network = solver.network
    outcome.flow_keys = network.keys[network.node_count :]
    outcome.owns_flow = network.owned[network.node_count :]
    angles = solver.state[:, 0]
    if observability.missing:
        angles = np.where(observability.frames == 0, angles, solver.last_angles)
        outcome.frames = observability.frames
        outcome.islands = observability.islands
        outcome.proposals = observability.proposals.ravel()
        outcome.proposal_width = observability.proposals.shape[1]
        outcome.balanced = balanced_nodes(solver.model, observability)
    solver.last_angles = angles
    if observability.stand_in:
        outcome.warnings.append(
            "the reference bus is out of reach: angles are relative to another bus, which keeps its last angle"
        )
    if rejected is not None:
        verdicts[rejected] = BAD
    if assessment is not None:
        verdicts[(verdicts == OK) & (assessment.redundancy < UNCHECKED)] = CRITICAL
        if solver.settings.uncertainty:
            _add_uncertainty(outcome, assessment)
    return outcome


def conclude_without_bad_data(solver: Solver, clean: CleanFit) -> Outcome:
    """The outcome of `fit_without_bad_data`."""
    outcome = conclude(solver, clean.fit.objective, clean.assessment, clean.rejected)
    if clean.kept.any():
        outcome.verdicts[clean.kept] = CRITICAL
        outcome.warnings.append(
            "some critical readings were in conflict, and nothing is left to show that they are right"
        )
    return outcome


def _add_uncertainty(outcome: Outcome, assessment: Assessment) -> None:
    is_judged = (outcome.verdicts == OK) | (outcome.verdicts == BAD)
    outcome.normalized = np.where(is_judged, assessment.normalized, NO_RESIDUAL)
    if assessment.exact:
        outcome.variances = assessment.variances.ravel()
    else:
        outcome.warnings.append(
            "this coupling gives no exact variances: error bars are left empty, and near the "
            "boundary normalised residuals are lower bounds and critical readings may go unmarked"
        )
