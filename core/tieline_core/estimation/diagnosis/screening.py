"""Scoring every hypothesis at once, to find the few that are worth a solve each.

A hypothesis with the direction a and the size s adds s²·S − 2s·g to the objective of the readings in the fit. Here
g = aᵀWr, and S = aᵀWa − aᵀWH·G⁻¹·HᵀWa is how visible it is once the state has given way. Two things make it a lead:

    g²/S is large     it would lower the objective by so much
    p²/S is large     it accounts for rejected readings, at little cost to the others

For p, each rejected reading pulls with the inverse of its residual. If the size s accounts for k of them, p is k/s.
So p²/S is k² over the cost s²·S. One solve gives p for all hypotheses.

S itself would take a solve each. But it is also the variance of g under pure noise, so a few solves with random noise
give it for all hypotheses, to within a factor of about three. The limits here allow for that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Floats, Ints, positions
from tieline_core.couplings.gathering import gather_tables
from tieline_core.estimation.diagnosis.costs import Hypothesis
from tieline_core.estimation.diagnosis.directions import Directions
from tieline_core.estimation.diagnosis.tested_fit import TestedFit
from tieline_core.linalg.modular import PRIME, scramble

_PROBES = 6
"""Solves with random noise. With six, S comes out over three times too large once in 160."""
_MOST_COST_OF_A_LEAD = 80.0
_LEAST_FALL_OF_A_LEAD = 5.0
"""The limits on s²·S and on g²/S."""
_NOTABLE = 0.65
"""Of the threshold. A hypothesis that lowers the objective is looked for beside a residual of at least this."""
_TIE_BREAK = 1e-4
"""A share of a score. It follows from the element alone, and so orders equal scores alike in any division."""
_NO_TIE = -1

BY_FIT = 0
BY_REJECTIONS = 1
BY_IDLE_METERS = 2
BY_DISTANT_FIT = 3
_MOST_LEADS = {BY_FIT: 40, BY_REJECTIONS: 300, BY_IDLE_METERS: 12, BY_DISTANT_FIT: 6}
"""The reasons for a lead, and how many of the highest scores are kept for each."""


@dataclass(frozen=True, eq=False)
class Leads(Columns):
    """What all areas know of the leads."""

    score: Floats
    """It is distinct, and so lets the lead's own area recognise it."""
    reason: Ints
    hypothesis: Ints
    tie: Ints
    """The row of a tie line in the whole grid, or -1."""
    place: Floats
    """The leads on one branch share this number."""
    closed_ends: Ints
    has_phases: Bools
    """These two are of the branch, for a lead on a status."""

    defaults: ClassVar[dict[str, Any]] = {
        "score": 0.0,
        "reason": 0,
        "hypothesis": 0,
        "tie": _NO_TIE,
        "place": 0.0,
        "closed_ends": 2,
        "has_phases": False,
    }


@dataclass(frozen=True, eq=False)
class Lead:
    """One hypothesis at one place."""

    hypothesis: Hypothesis
    elements: Ints
    """The meter, the bus or the branches, as far as they are this area's. It is empty in the other areas."""
    tag: float
    place: float = 0.0
    """Numbers that name the lead, and its branch, in every area."""
    closed_ends: int = 2
    has_phases: bool = False
    has_loud_idle_meter: bool = False


async def find_leads(fit: TestedFit, directions: Directions) -> list[Lead]:
    """The leads of all areas, in one order."""
    products = await directions.products(await _forces(fit))
    is_notable = await _notable_buses(fit)
    own = Leads.of()
    own_elements = []
    for hypothesis, columns in products.items():
        visibility = 1 + np.mean(columns[:, 2:] ** 2, axis=1)  # the 1 is the cost of the size itself
        fall = columns[:, 0] ** 2 / visibility
        accounting = columns[:, 1] ** 2 / visibility
        accounts = accounting > 1 / _MOST_COST_OF_A_LEAD
        lowers = (fall > _LEAST_FALL_OF_A_LEAD) & ~accounts
        is_near = _stand_at(fit, hypothesis, is_notable)
        found = {BY_REJECTIONS: accounting * accounts, BY_FIT: fall * (lowers & is_near)}
        if hypothesis is Hypothesis.RATIO:  # it can show in voltmeters far behind the transformer
            found[BY_DISTANT_FIT] = fall * (lowers & ~is_near)
        if hypothesis is Hypothesis.THROUGH_P:
            found[BY_IDLE_METERS] = _loudness_of_open_branches(fit)
        for reason, scores in found.items():
            elements = np.flatnonzero(scores > 0)
            own = own.followed_by(_leads_at(fit, hypothesis, elements, scores[elements], reason))
            own_elements.append(elements)
    elements = np.concatenate(own_elements)
    best = _best(own)
    own = own.take(best)
    elements = elements[best]
    (told,) = await gather_tables(fit.solver.exchange, _with_places(own, elements))
    return _as_list(fit, told.take(_best(told)), own.score, elements)


async def _forces(fit: TestedFit) -> Floats:
    """By row: the forces that give g, those that give p, and those of each probe."""
    solver = fit.solver
    model = solver.model
    pulls = np.zeros(model.row_count)
    unsettled = fit.evidence[~fit.known_wrong[fit.evidence]]
    pulls[unsettled] = 1 / fit.residuals[unsettled]
    columns = [fit.forces, await fit.unabsorbed(pulls)]
    root_weights = np.sqrt(solver.gauss_newton.weighting.weights)
    identities = solver.reading_identities()
    for probe in range(_PROBES):
        noise = np.sqrt(12) * (scramble(identities, probe) / PRIME - 0.5)  # even, with a variance of 1
        columns.append(await fit.unabsorbed(root_weights * model.by_row(noise)))
    return np.column_stack(columns)


async def _notable_buses(fit: TestedFit) -> Bools:
    """By bus: whether a reading with a large residual, in any area, depends on it."""
    solver = fit.solver
    is_notable = fit.clean.assessment.normalized > _NOTABLE * fit.clean.threshold
    is_notable &= solver.used_meters | (fit.clean.rejected & ~fit.known_wrong)
    return fit.by_bus(await solver.system.largest(solver.model.largest_at_pairs(is_notable * 1.0))) > 0


def _stand_at(fit: TestedFit, hypothesis: Hypothesis, buses: Bools) -> Bools:
    """By element of this hypothesis: whether it is at one of these buses. A meter counts if it fails its own test."""
    if hypothesis is Hypothesis.METER:
        return (fit.clean.assessment.normalized > fit.clean.threshold) & (not fit.has_passed)
    if hypothesis >= Hypothesis.SHUNT:
        return buses
    branches = fit.solver.original_part.grid.branches
    return buses[branches.from_bus] | buses[branches.to_bus]


def _loudness_of_open_branches(fit: TestedFit) -> Floats:
    """By branch that is not closed: the most that a meter reads on it, or on a dead bus at its end, in sigmas."""
    part = fit.solver.original_part
    meters = fit.solver.original_meters
    branches = part.grid.branches
    misses = fit.idle_misses * fit.loud_idle_meters
    at_buses = np.zeros(len(part.own))
    np.maximum.at(at_buses, meters.buses(part.grid), misses)
    at_buses[part.nodes.alive] = 0.0
    loudness = np.maximum(at_buses[branches.from_bus], at_buses[branches.to_bus])
    on_branches = meters.in_table("branches")
    np.maximum.at(loudness, meters.element[on_branches], misses[on_branches])
    state = part.configuration.switching
    return loudness * ~(state.from_closed & state.to_closed) * branches.closable


def _leads_at(fit: TestedFit, hypothesis: Hypothesis, elements: Ints, scores: Floats, reason: int) -> Leads:
    part = fit.solver.original_part
    of_branches: dict[str, Any] = {}
    if hypothesis is Hypothesis.METER:
        names = fit.solver.reading_identities()[elements] if len(elements) else elements
    elif hypothesis >= Hypothesis.SHUNT:
        names = part.rows["buses"][elements]
    else:
        names = part.rows["branches"][elements]
        state = part.configuration.switching
        of_branches = {
            "tie": np.where(np.isin(elements, part.equipment.ties), names, _NO_TIE),
            "closed_ends": state.from_closed[elements].astype(int) + state.to_closed[elements],
            "has_phases": part.grid.has_phases,
        }
    scores = scores * (1 + _TIE_BREAK * scramble(names, int(hypothesis)) / PRIME)
    return Leads.of(score=scores, reason=reason, hypothesis=int(hypothesis), place=scores, **of_branches)


def _best(leads: Leads) -> Ints:
    """The rows that have the highest scores for each reason."""
    order = np.argsort(-leads.score)
    return np.concatenate([order[leads.reason[order] == reason][:most] for reason, most in _MOST_LEADS.items()])


def _with_places(own: Leads, elements: Ints) -> Leads:
    """The leads, with one place for all that are on one branch."""
    places = own.place.copy()
    on_branches = np.flatnonzero(np.isin(own.hypothesis, [kind for kind in Hypothesis if kind.is_of_branch]))
    _, first, branch = np.unique(elements[on_branches], return_index=True, return_inverse=True)
    places[on_branches] = places[on_branches[first]][branch]
    return replace(own, place=places)


def _as_list(fit: TestedFit, leads: Leads, own_scores: Floats, own_elements: Ints) -> list[Lead]:
    ties = positions(leads.tie, fit.solver.original_part.rows["branches"])
    listed = []
    for row, score in enumerate(leads.score.tolist()):
        elements = ties[row : row + 1] if ties[row] >= 0 else own_elements[own_scores == score]
        hypothesis = Hypothesis(leads.hypothesis[row])
        is_loud = bool(leads.reason[row] == BY_IDLE_METERS)
        closed_ends = int(leads.closed_ends[row])
        listed.append(Lead(hypothesis, elements, score, leads.place[row], closed_ends, leads.has_phases[row], is_loud))
    return listed
