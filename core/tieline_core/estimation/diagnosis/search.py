"""The search for the account of a scan that costs least.

It adds one explanation at a time. The promising leads of the present fit each get a trial, and so does dropping each
explanation that was remembered. A trial that is clearly the best is taken, and its own fit is examined in turn. Those
that come close to it, or to the present fit where none wins, are its rivals. At the end, each explanation must show
that it is still needed, since a later one may have made it idle.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from tieline_core.couplings.interface import Exchange
from tieline_core.estimation.diagnosis.candidates import ONE_END_COST, Candidate, batches_of_candidates
from tieline_core.estimation.diagnosis.costs import Costs
from tieline_core.estimation.diagnosis.examination import Examination, examine
from tieline_core.estimation.diagnosis.explanations import ONE_END_OPEN, Explanation, Rival, of_status
from tieline_core.estimation.diagnosis.trials import Trial, Trials

_MOST_FITS = 600
"""In one scan. Ten faults at once take about half as many. What is left unexplained after that is marked suspect."""
_MOST_BATCHES = 3
"""Where so many batches of candidates have no winner, the leads are those of wrong meters."""
_MOST_REPLACEMENTS = 2
"""So many of the best candidates that do not win are tried in place of the explanation that was taken last."""
_LEAST_SHARE_GAINED = 0.02
"""Where the test finds no verdicts, the objective is so large that any change gains more than the margin."""
_ORDER_COST = 1e-3
"""Added for each place in the order of the candidates, so that rounding never chooses between equal ones."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """The explanations that the scan calls for, and their rivals."""

    explanations: tuple[Explanation, ...]
    rivals: list[Rival]
    first: Trial
    """That of the explanations that the search began with."""
    last: Trial | None = None
    """The trial of the explanations, if they are not those that the search began with."""


class _Tried(NamedTuple):
    candidate: Candidate
    trial: Trial
    surcharge: float


async def search(trials: Trials, examination: Examination, remembered: Sequence[Explanation]) -> Verdict:
    """Find the best explanations, beginning with a fit on the model that has the `remembered` ones."""
    present = await Trial.of(examination.fit, remembered)
    first = present
    rivals: list[Rival] = []
    while trials.count < _MOST_FITS:
        contest = _Contest(trials, examination, present, {one.tag for one in remembered})
        winner = await contest.run()
        rivals += contest.rivals()
        if winner is None:
            break
        fit = await trials.fit(winner.explanations, winner.rejected)
        before = present
        present = await Trial.of(fit, winner.explanations)
        examination = await examine(fit)
        if present.explanations == before.explanations and present.objective == before.objective:
            break  # the test has undone what the winner changed, and would again
    if present is not first and len(present.explanations) > 1:
        present = await _without_idle_explanations(trials, present, examination.costs)
    rivals = await _standing(rivals, present, examination.fit.solver.exchange)
    contested = {rival.of for rival in rivals}
    explanations = tuple(replace(one, is_certain=one.tag not in contested) for one in present.explanations)
    return Verdict(explanations, rivals, first, None if present is first else present)


async def _standing(rivals: list[Rival], present: Trial, exchange: Exchange) -> list[Rival]:
    """The rivals but for those whose own changes were made in the end, or whose opponent was dropped."""
    if not rivals:
        return []
    made = {place for one in present.explanations for place in _places(one)}
    own = [not made.isdisjoint(_places(rival.explanation)) for rival in rivals]
    were_made = (await exchange.total(maxima=own)).maxima
    opponents = {None, *(one.tag for one in present.explanations)}
    return [rival for rival, was_made in zip(rivals, were_made, strict=True) if not was_made and rival.of in opponents]


def _places(explanation: Explanation) -> list[tuple[int, int]]:
    return list(zip(explanation.changes.setting.tolist(), explanation.changes.row.tolist(), strict=True))


async def _without_idle_explanations(trials: Trials, present: Trial, costs: Costs) -> Trial:
    for tag in [one.tag for one in present.explanations]:
        others = [one for one in present.explanations if one.tag != tag]
        trial = await trials.run(others, present.rejected, present)
        if trial is not None and trial.cost(costs, 0) < present.cost(costs, 0):
            present = trial
    return present


class _Contest:
    """The trials against one `present` account of the scan."""

    def __init__(self, trials: Trials, examination: Examination, present: Trial, remembered: set[float]) -> None:
        self._trials = trials
        self._examination = examination
        self._costs = examination.costs
        self._present = present
        self._remembered = remembered
        self._explained = 0.0
        self._tried: list[_Tried] = []
        """The best first."""

    async def run(self) -> Trial | None:
        """The trial that clearly beats the present account, if any does."""
        batches = await batches_of_candidates(self._examination, self._present, self._trials)
        if batches:
            await self._try(self._undoings())
        for batch in batches[:_MOST_BATCHES]:
            await self._try(batch.candidates)
            is_settled = self._has_winner() and self._tried[0].trial.fault_count <= batch.most_faults
            if is_settled or self._trials.count > _MOST_FITS:
                break
        if not self._has_winner():
            await self._try(self._replacements())
        if self._tried and self._gain(self._tried[0]) > -self._costs.margin:
            await self._try(self._one_end_open(self._tried[0].candidate))
        return self._tried[0].trial if self._has_winner() else None

    def rivals(self) -> list[Rival]:
        """The best trial at each place that comes within the margin of the winner, or else of the present account."""
        taken = self._present
        least = self._costs.least_gain_of_a_tie(self._present.fault_count)
        opponent = None
        if self._has_winner():
            best = self._tried[0]
            if best.candidate.added is None:
                return []
            taken = best.trial
            least = self._gain(best) - self._costs.margin
            opponent = best.candidate.added.tag
        rivals: dict[float, Rival] = {}
        for one in self._tried:
            added = one.candidate.added
            if added is not None and added.tag != opponent and self._gain(one) > least:
                replaced = [other.tag for other in self._present.explanations if other not in one.candidate.others]
                of = replaced[0] if replaced and opponent is None else opponent
                rivals.setdefault(added.tag, Rival(one.trial.explanations[-1], one.trial.spread_about(taken), of))
        return list(rivals.values())

    def _gain(self, tried: _Tried) -> float:
        cost = tried.trial.cost(self._costs, self._explained) + tried.surcharge
        return self._present.cost(self._costs, self._explained) - cost

    def _lead_over_present(self, tried: _Tried) -> float:
        """To assume a further fault of the model, a trial must win by the margin."""
        if len(tried.trial.explanations) <= len(self._present.explanations):
            return self._gain(tried) - _ORDER_COST * len(self._tried)
        least = 0.0 if self._present.has_passed else _LEAST_SHARE_GAINED * self._present.objective
        return self._gain(tried) - max(self._costs.margin, least)

    def _has_winner(self) -> bool:
        return bool(self._tried) and self._lead_over_present(self._tried[0]) > 0

    async def _try(self, candidates: list[Candidate]) -> None:
        for candidate in candidates:
            trial = await self._trials.run(candidate.explanations, candidate.left_out, self._present)
            if trial is not None:
                self._tried.append(_Tried(candidate, trial, candidate.surcharge + _ORDER_COST * len(self._tried)))
                # What a trial explains shows neither that wrong meters are common, nor that all sigmas are too small.
                self._explained = max(self._explained, self._present.fault_count - trial.fault_count)
                self._costs = replace(self._costs, noise=min(self._costs.noise, trial.noise))
        self._tried.sort(key=self._lead_over_present, reverse=True)

    def _one_end_open(self, best: Candidate) -> list[Candidate]:
        """The candidates that open only one end of the branch that the best one opens."""
        if best.lead is None or best.lead.closed_ends < 2:
            return []
        explanations = [of_status(best.lead, state, self._trials.given) for state in ONE_END_OPEN]
        return [replace(best, added=one, surcharge=ONE_END_COST) for one in explanations]

    def _undoings(self) -> list[Candidate]:
        explanations = self._present.explanations
        return [
            Candidate(None, tuple(other for other in explanations if other is not one), self._present.rejected)
            for one in explanations
            if one.tag in self._remembered
        ]

    def _replacements(self) -> list[Candidate]:
        explanations = self._present.explanations
        if not explanations or explanations[-1].tag in self._remembered:
            return []
        added = [one.candidate for one in self._tried if one.candidate.added is not None]
        return [replace(one, others=explanations[:-1]) for one in added[:_MOST_REPLACEMENTS]]
