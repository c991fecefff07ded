"""All that the linearised model says of one fit."""

from __future__ import annotations

from dataclasses import dataclass

from tieline_core.estimation.diagnosis.costs import Costs
from tieline_core.estimation.diagnosis.directions import Directions
from tieline_core.estimation.diagnosis.screening import find_leads
from tieline_core.estimation.diagnosis.tested_fit import TestedFit
from tieline_core.estimation.diagnosis.weighing import Weighed, weigh_leads


@dataclass(frozen=True, eq=False)
class Examination:
    """A fit with its leads, the highest gain first."""

    fit: TestedFit
    directions: Directions
    costs: Costs
    weighed: list[Weighed]


async def examine(fit: TestedFit) -> Examination:
    """Screen and weigh all hypotheses at a fit."""
    solver = fit.solver
    solver.exchange.enter("diagnosis")
    rejected_count = await solver.count(fit.clean.rejected)
    costs = Costs(solver.observability.reading_count + rejected_count, rejected_count, fit.noise)
    directions = Directions(fit)
    leads = await find_leads(fit, directions)
    return Examination(fit, directions, costs, await weigh_leads(fit, directions, leads, costs))
