"""What a diagnosis reports: the faults of the model, the ties, and the buses around what nothing explains."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.estimation.diagnosis import misfit
from tieline_core.estimation.diagnosis.candidates import WORTH_A_TRIAL
from tieline_core.estimation.diagnosis.costs import UNEXPLAINED, Hypothesis
from tieline_core.estimation.diagnosis.examination import Examination
from tieline_core.estimation.diagnosis.explanations import Explanation, Rival, of_number
from tieline_core.estimation.diagnosis.weighing import Weighed, effect_of
from tieline_core.estimation.outcome import Outcome
from tieline_core.grid.corrections import ModelErrors
from tieline_core.grid.part import Part

_SHUNT_SLACK = 0.2
"""Of a bus's range of susceptance. It allows for the noise of the estimate."""


@dataclass
class Findings:
    """One area's share of a diagnosis. Buses are those of the part before any merging."""

    spread: Floats
    """By bus and half: what the ties add to its variance."""
    suspect: Bools
    possible: list[Explanation] = field(default_factory=list)
    """The explanations that the estimate does not rest on, though they fit as well."""
    ambiguous: list[Ints] = field(default_factory=list)
    """For each tie between meters, this area's meters in it."""
    tied: list[Ints] = field(default_factory=list)
    """This area's rejected meters that something else would account for as well."""
    can_be_repeated: bool = True
    """All areas' findings hold for as long as their `tied` meters stay wrong by as much."""

    @classmethod
    def none(cls, bus_count: int) -> Findings:
        """Those of a scan in which nothing is in doubt."""
        return cls(np.zeros((bus_count, 2)), np.zeros(bus_count, dtype=bool))

    def add_rival(self, rival: Rival) -> None:
        """List an explanation as possible, and widen the error bars over it."""
        self.possible.append(rival.explanation)
        self.widen(rival.spread)

    def widen(self, spread: Floats) -> None:
        """Make the error bars cover an estimate that is off by this mean square."""
        self.spread = np.maximum(self.spread, spread)

    def suspect_around(self, explanation: Explanation, part: Part) -> None:
        """Mark the buses of an explanation's elements."""
        self.suspect[explanation.buses(part)] = True


async def findings_at(examination: Examination, given: Part) -> Findings:
    """The ties and the misfits at a fit that no explanation improves."""
    fit = examination.fit
    solver = fit.solver
    costs = examination.costs
    most_gain_untried = np.inf if costs.are_coincidences_common else WORTH_A_TRIAL * costs.margin
    findings = Findings.none(len(given.own))
    misfits = await misfit.clustered(solver, fit.clean.rejected, costs.rejected_count)
    misfits |= fit.clean.kept & (fit.clean.assessment.normalized > misfit.FAR_ABOVE * fit.clean.threshold)
    at_leads = np.zeros(len(given.own), dtype=bool)
    for one in examination.weighed:
        hypothesis = one.lead.hypothesis
        least = costs.least_gain_of_a_tie(one.accounted_count)
        if one.gain > least:
            findings.tied.append(one.accounted)
            findings.can_be_repeated &= one.accounted_count > 0 or not hypothesis.is_of_number
        if hypothesis is Hypothesis.METER:
            if one.accounted_count and one.gain > least:
                findings.ambiguous.append(np.append(one.accounted, one.lead.elements))
                findings.widen(one.spread)
        elif costs.is_beyond_chance(one.gain, one.accounted_count):
            misfits[one.accounted] = True
            at_leads[_buses_of(one, given)] = True
            findings.widen(one.spread)
        elif hypothesis.is_of_number and least < one.gain <= most_gain_untried:
            explanation = of_number(one.lead, one.size, given)
            findings.widen(one.spread)
            if hypothesis is not Hypothesis.SHUNT or _is_within_banks(explanation, given):
                findings.possible.append(explanation)
        elif one.gain > min(UNEXPLAINED * costs.margin, least if costs.are_coincidences_common else np.inf):
            findings.widen(one.spread)
    if await solver.in_any_area(bool(misfits.any() or at_leads.any())):
        findings.suspect = await misfit.buses_beside(solver, misfits) | at_leads
        findings.can_be_repeated = False
    return findings


def _is_within_banks(explanation: Explanation, part: Part) -> bool:
    """Whether switching could give a shunt its estimated value. If not, the meter that it ties with is the one."""
    changes = explanation.changes
    steps = part.equipment.grid.shunt_steps
    normal = part.equipment.normal_state.shunt[changes.row]
    possible = np.concatenate([[0], normal, changes.given, steps.shunt[np.isin(steps.bus, changes.row)]]).imag
    slack = _SHUNT_SLACK * np.ptp(possible)
    return bool(
        ((changes.estimated.imag > possible.min() - slack) & (changes.estimated.imag < possible.max() + slack)).all()
    )


def _buses_of(one: Weighed, part: Part) -> Ints:
    if one.lead.hypothesis >= Hypothesis.SHUNT:
        return one.lead.elements
    branches = part.grid.branches
    return np.append(branches.from_bus[one.lead.elements], branches.to_bus[one.lead.elements])


async def spread_of_numbers(examination: Examination, explanations: Sequence[Explanation]) -> Floats:
    """By bus and half: what it adds to the variances that these explanations' numbers are estimates themselves."""
    fit = examination.fit
    spread = np.zeros_like(fit.voltages)
    for one in explanations:
        if one.hypothesis.is_of_number:
            effect = await effect_of(fit, examination.directions, one.hypothesis, one.changes.row)
            (visibility,) = (await fit.solver.exchange.total([effect.visibility])).sums
            spread += effect.shift**2 / (visibility + 1)
    return spread


def enter_in(outcome: Outcome, findings: Findings, applied: Sequence[Explanation]) -> None:
    """Write the findings, and the explanations that the estimate rests on, into an outcome."""
    errors = ModelErrors.of()
    for number, one in enumerate([*applied, *findings.possible]):
        is_applied = number < len(applied)
        flags = {"is_applied": is_applied, "is_certain": is_applied and one.is_certain}
        errors = errors.followed_by(ModelErrors.of(**one.changes.columns(), explanation=number, **flags))
    outcome.model_errors = errors.columns() if len(errors) else {}
    outcome.suspect = findings.suspect if findings.suspect.any() else outcome.suspect
    groups = [
        np.column_stack([np.full(len(meters), number), meters]) for number, meters in enumerate(findings.ambiguous)
    ]
    outcome.ambiguous = np.concatenate(groups).ravel() if groups else outcome.ambiguous
    if len(outcome.variances):
        outcome.variances = outcome.variances.copy()
        outcome.variances[: findings.spread.size] += findings.spread.ravel()
