"""Which models are worth a trial.

The fit without the rejected readings shows small faults well, and is not disturbed by gross errors elsewhere. But at a
large fault the test has taken away just the readings that point at it, and kept those that suit the wrong model. So
where rejections lie together, a second fit takes them back in, and its leads are tried as well.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.errors import EstimationError
from tieline_core.estimation.bad_data import within_reach
from tieline_core.estimation.diagnosis import explanations as explaining
from tieline_core.estimation.diagnosis import misfit
from tieline_core.estimation.diagnosis.costs import Hypothesis
from tieline_core.estimation.diagnosis.examination import Examination, examine
from tieline_core.estimation.diagnosis.explanations import CLOSED, ONE_END_OPEN, OPEN, Explanation
from tieline_core.estimation.diagnosis.lost_supply import leads_of_lost_supply
from tieline_core.estimation.diagnosis.screening import Lead
from tieline_core.estimation.diagnosis.trials import Trial, Trials
from tieline_core.estimation.diagnosis.weighing import Weighed
from tieline_core.grid.part import Part

WORTH_A_TRIAL = 0.5
"""In margins. A number that gains less in the linearised model is at best a tie, which that model tells well enough."""
ONE_END_COST = 6.0
"""A branch is open at both ends and in all phases, unless the readings show by this much that it is not."""
_STATUSES_AT_A_TIME = 4
_METERS_AT_A_TIME = 6
_NUMBERS_AT_A_TIME = 3
"""From each fit. The leads of one fault have the highest gains together. If none wins, the next have their turn."""
_CLOSE_SHARE = 0.85
_LEAST_SHARE = 0.25
"""Of the second fit's highest gain. A lead above the first may be as good, and one below the second is an echo."""
_CHANCE_OF_COMPANY = 0.05
"""Rejections lie together if wrong meters, spread at random, would do so in fewer than this share of the scans."""
_MOST_BY_CHANCE = 4
"""Among very many wrong meters, a lead may account for so many by chance."""
_HOPS = 2
"""The second fit takes back the rejected readings that are within so many readings of the trouble."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model to try, and the readings to begin without."""

    added: Explanation | None
    others: tuple[Explanation, ...]
    left_out: Bools
    lead: Lead | None = None
    """The one whose status it changes."""
    surcharge: float = 0.0
    promise: float = 0.0
    """Its gain in the linearised model."""

    @property
    def explanations(self) -> tuple[Explanation, ...]:
        """The new one comes last."""
        return self.others if self.added is None else (*self.others, self.added)


class Batch(NamedTuple):
    """Candidates that are tried together."""

    candidates: list[Candidate]
    most_faults: float = np.inf
    """A winner that leaves no more makes the later batches needless."""


async def batches_of_candidates(examination: Examination, present: Trial, trials: Trials) -> list[Batch]:
    """The models to try against the `present` one, the most promising first. The examined fit cannot be used after."""
    fit = examination.fit
    if examination.costs.are_coincidences_common and fit.has_passed:
        examination = _beyond_chance(examination)
    proposer = _Proposer(examination, present, trials.given, present.rejected)
    first = proposer.lost_supply(await leads_of_lost_supply(fit))
    statuses = proposer.statuses()
    numbers = proposer.numbers()

    batches = []
    taken_back = await _rejections_around_trouble(examination)
    if not fit.has_passed:
        first += proposer.meters()[:_METERS_AT_A_TIME]
    if taken_back is not None:
        most_faults = present.fault_count - await fit.solver.count(taken_back | fit.loud_idle_meters)
        best, rest = await _from_second_fit(present, trials, present.rejected & ~taken_back)
        batches.append(Batch(proposer.other_meters() + first + best, most_faults))
        first = rest
    else:
        first += proposer.other_meters()
    while first or statuses or numbers:
        batches.append(Batch([*first, *chain(*statuses[:_STATUSES_AT_A_TIME]), *numbers[:_NUMBERS_AT_A_TIME]]))
        first = []
        del statuses[:_STATUSES_AT_A_TIME], numbers[:_NUMBERS_AT_A_TIME]
    return batches


def _beyond_chance(examination: Examination) -> Examination:
    """The examination with only those leads that stand out from the coincidences of very many wrong meters."""
    costs = examination.costs

    def stands_out(one: Weighed) -> bool:
        accounts_for_many = one.accounted_count > _MOST_BY_CHANCE and one.gain > costs.margin
        return (
            one.lead.has_loud_idle_meter or accounts_for_many or costs.is_beyond_chance(one.gain, one.accounted_count)
        )

    of_model = [one for one in examination.weighed if one.lead.hypothesis is not Hypothesis.METER]
    return replace(examination, weighed=list(filter(stands_out, of_model)))


async def _rejections_around_trouble(examination: Examination) -> Bools | None:
    """By meter: it is rejected, near others or near a lead that gains much. None if no area has such a meter."""
    fit = examination.fit
    solver = fit.solver
    costs = examination.costs
    if costs.are_coincidences_common and fit.has_passed:
        trouble = await misfit.clustered(solver, fit.clean.rejected, costs.rejected_count)
    else:
        trouble = await misfit.clustered(solver, fit.clean.rejected, costs.rejected_count, 2, _CHANCE_OF_COMPANY)
    for one in examination.weighed:
        if one.gain > costs.margin and one.lead.hypothesis is not Hypothesis.METER:
            trouble[one.accounted] = True
    if costs.rejected_count < 2 or not await solver.in_any_area(bool(trouble.any())):
        return None
    return await within_reach(solver, trouble, _HOPS) & fit.clean.rejected


async def _from_second_fit(present: Trial, trials: Trials, left_out: Bools) -> tuple[list[Candidate], list[Candidate]]:
    """The candidates whose leads come close to the best, and the next few."""
    try:
        examination = await examine(await trials.untested(present.explanations, left_out))
    except EstimationError:
        return [], []
    proposer = _Proposer(examination, present, trials.given, left_out)
    statuses = list(chain(*proposer.statuses()[:_STATUSES_AT_A_TIME]))
    candidates = statuses + proposer.numbers()[:_NUMBERS_AT_A_TIME]
    best = max((one.promise for one in candidates if one.promise < np.inf), default=0.0)
    close = min(_CLOSE_SHARE * best, best - 2 * examination.costs.margin)
    rest = [one for one in statuses if _LEAST_SHARE * best < one.promise < close]
    return [one for one in proposer.meters()[:_METERS_AT_A_TIME] + candidates if one.promise >= close], rest


class _Proposer:
    """Turns the leads of one fit, which was made without the meters that are `left_out`, into candidates."""

    def __init__(self, examination: Examination, present: Trial, given: Part, left_out: Bools) -> None:
        self._weighed = examination.weighed
        self._margin = examination.costs.margin
        self._others = present.explanations
        self._given = given
        self._left_out = left_out

    def other_meters(self) -> list[Candidate]:
        """The present model, with all the meters blamed that account clearly better for those that were rejected."""
        better = [one for one in self._weighed if one.is_best_meter and one.gain > self._margin]
        left_out = self._without(better)
        for one in better:
            left_out[one.lead.elements] = True
        return [Candidate(None, self._others, left_out, surcharge=self._margin / 2)] if better else []

    def meters(self) -> list[Candidate]:
        """The present model, with one more meter blamed. Where errors are gross, the test may have blamed others."""
        candidates = []
        for one in self._weighed:
            if one.lead.hypothesis is Hypothesis.METER and one.gain > self._margin:
                left_out = self._without([one])
                left_out[one.lead.elements] = True
                candidates.append(Candidate(None, self._others, left_out, None, self._margin / 2, one.gain))
        return candidates

    def lost_supply(self, leads: list[Lead]) -> list[Candidate]:
        """For each of these sections, the model that cuts it off."""
        return [
            Candidate(explaining.of_status(lead, OPEN, self._given), self._others, self._left_out) for lead in leads
        ]

    def numbers(self) -> list[Candidate]:
        """A model for each ratio, shift, impedance and shunt that is worth a trial."""
        candidates: dict[object, Candidate] = {}
        for one in self._weighed:
            lead = one.lead
            if lead.hypothesis.is_of_number and one.gain > WORTH_A_TRIAL * self._margin:
                explanation = explaining.of_number(lead, one.size, self._given)
                # Of a branch's whole impedance and its reactance alone, the better one will do.
                key = lead.place if lead.hypothesis in (Hypothesis.IMPEDANCE, Hypothesis.REACTANCE) else -lead.tag
                candidates.setdefault(key, Candidate(explanation, self._others, self._without([one]), promise=one.gain))
        return list(candidates.values())

    def statuses(self) -> list[list[Candidate]]:
        """For each branch whose status may be wrong, the most promising first: a model for each other state."""
        by_branch: dict[float, list[Weighed]] = {}
        for one in self._weighed:
            if one.lead.hypothesis.is_of_branch:
                by_branch.setdefault(one.lead.place, []).append(one)
        promising = [leads for leads in by_branch.values() if any(map(self._may_be_a_status, leads))]
        return [list(self._states(leads)) for leads in sorted(promising, key=_promise, reverse=True)]

    def _may_be_a_status(self, one: Weighed) -> bool:
        """A large enough impedance or shift is an open branch by another name."""
        if one.lead.has_loud_idle_meter or one.gain > self._margin:
            return True
        is_plausible = one.may_be_open or one.accounted_count > 1
        return one.lead.hypothesis.is_of_status and one.gain > -self._margin and is_plausible

    def _states(self, leads: list[Weighed]) -> Iterator[Candidate]:
        lead = replace(leads[0].lead, hypothesis=Hypothesis.THROUGH_P, tag=-leads[0].lead.place)
        left_out = self._without(leads)
        for all_phases in (True, False) if lead.has_phases else (True,):
            for state in ([CLOSED, *ONE_END_OPEN], [CLOSED, OPEN], [OPEN])[lead.closed_ends]:
                explanation = explaining.of_status(lead, state, self._given, all_phases)
                surcharge = ONE_END_COST * ((state in ONE_END_OPEN) + (not all_phases))
                yield Candidate(explanation, self._others, left_out, lead, surcharge, _promise(leads))

    def _without(self, leads: list[Weighed]) -> Bools:
        """The meters that are left out, but for those that these leads account for."""
        left_out = self._left_out.copy()
        for one in leads:
            left_out[one.accounted] = False
        return left_out


def _promise(leads: list[Weighed]) -> float:
    """What the leads on one branch may gain together if its status is wrong. P and Q hardly overlap, and so add up."""
    if any(one.lead.has_loud_idle_meter for one in leads):
        return np.inf
    through = [one for one in leads if one.lead.hypothesis.is_of_status]
    gain = max(sum(max(one.gain, 0.0) for one in through), *(one.gain for one in leads))
    leaves_flow = any(one.lead.hypothesis is Hypothesis.THROUGH_P and not one.may_be_open for one in through)
    return round(gain - abs(gain) / 2 * leaves_flow, 2)
