"""What each lead would gain over the rejections that the residual test made, in the linearised model.

One solve gives a lead's exact effect on every row once the state has given way. That gives g and S, as `screening`
defines them. Each rejected reading then proposes the size that would account for it, and the size that accounts for
most is fitted to all of those. The gain is what those rejections cost, less the cost of the lead and its misfit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tieline_core.arrays import Columns, Floats, Ints
from tieline_core.couplings.gathering import gather_tables
from tieline_core.estimation.diagnosis.costs import Costs, Hypothesis
from tieline_core.estimation.diagnosis.directions import Directions
from tieline_core.estimation.diagnosis.screening import Lead
from tieline_core.estimation.diagnosis.tested_fit import TestedFit

_LEAST_SHARE_ACCOUNTED = 0.5
"""A lead accounts for a rejected reading only if it takes away at least this share of its residual."""
_MOST_PROPOSED_COST = 20.0
"""In rejections. A size that costs the other readings more is not proposed."""
_ORDER_COST = 1e-4
"""Taken off a gain for each place in the order of the leads, so that rounding never chooses between equal ones."""
_FLOW_LEFT = 0.3
_FLOW_SIGMAS = 6.0
"""A line may be open if the lead leaves it this share of its flow, and so many of a typical meter's sigmas."""


class Effect(NamedTuple):
    """What one unit of a hypothesis does, once the estimate has given way."""

    on_rows: Floats
    shift: Floats
    """By bus: the change in its angle and magnitude."""
    pull: float
    visibility: float
    """This area's shares of g and of S."""


@dataclass(frozen=True, eq=False)
class Weighed:
    """A lead with its best size. The numbers are the same in every area."""

    lead: Lead
    gain: float
    size: float
    size_variance: float
    accounted: Ints
    """This area's rejected meters that it accounts for."""
    accounted_count: int
    shift: Floats
    """As in `Effect`."""
    may_be_open: bool
    """For a through hypothesis: it leaves the branch next to no flow."""
    is_best_meter: bool = False
    """It is a meter that accounts for its rejected readings better than they or any other meter do."""

    @property
    def spread(self) -> Floats:
        """By bus and half: the mean square by which the estimate is off if this lead is right."""
        return self.shift.astype(float) ** 2 * (self.size**2 + self.size_variance)


@dataclass(frozen=True, eq=False)
class ProposedSizes(Columns):
    """The sizes that would each account for one rejected reading."""

    lead: Ints
    size: Floats

    defaults: ClassVar[dict[str, Any]] = {"lead": 0, "size": 0.0}


async def effect_of(fit: TestedFit, directions: Directions, hypothesis: Hypothesis, elements: Ints) -> Effect:
    """The effect of one hypothesis. It takes one solve."""
    direction = directions.on_rows(hypothesis, elements)
    shift = -await fit.shift_of_state(fit.weights * direction)
    on_rows = direction + fit.jacobian @ shift.ravel()
    return Effect(on_rows, fit.by_bus(shift), float(on_rows @ fit.forces), float(fit.weights @ on_rows**2))


async def weigh_leads(fit: TestedFit, directions: Directions, leads: list[Lead], costs: Costs) -> list[Weighed]:
    """All leads, the highest gain first."""
    if not leads:
        return []
    exchange = fit.solver.exchange
    shifts = []
    slopes = np.empty((len(leads), len(fit.evidence)))
    own_sums = np.zeros((len(leads), 4))
    for number, lead in enumerate(leads):
        effect = await effect_of(fit, directions, lead.hypothesis, lead.elements)
        shifts.append(effect.shift.astype(np.float32))
        slopes[number] = effect.on_rows[fit.evidence] / fit.evidence_sigmas
        own_sums[number, :2] = effect.pull, effect.visibility
        if lead.hypothesis.is_of_status and _holds_from_end(fit, lead):
            own_sums[number, 2:] = directions.flow_after(lead.hypothesis, lead.elements[0], effect.shift)
    pulls, visibilities, flows, flow_slopes = (await exchange.total(own_sums.ravel())).sums.reshape(-1, 4).T
    sizing = _Sizing(fit, costs, slopes, pulls, visibilities + 1)
    best = await sizing.best_sizes()

    flows_left = np.abs(flows + best.sizes * flow_slopes)
    may_be_open = flows_left < _FLOW_LEFT * np.abs(flows) + _FLOW_SIGMAS / np.sqrt(
        fit.solver.observability.usual_weight
    )
    weighed = []
    for number, lead in enumerate(leads):
        count = int(best.counts[number])
        gain = best.savings[number] - costs.of(lead.hypothesis, count)
        numbers = (float(gain), float(best.sizes[number]), float(best.variances[number]))
        weighed.append(Weighed(lead, *numbers, best.accounted[number], count, shifts[number], may_be_open[number]))
    weighed = await _over_other_meters(fit, weighed)
    # Rounding must not reorder equal gains, whose order is that of the leads in any division.
    return sorted(weighed, key=lambda one: -round(one.gain, 2))


def _holds_from_end(fit: TestedFit, lead: Lead) -> bool:
    part = fit.solver.original_part
    return bool(part.own[part.grid.branches.from_bus[lead.elements]].any())


class _BestSizes(NamedTuple):
    """Each field is by lead."""

    sizes: Floats
    variances: Floats
    savings: Floats
    """The gain before the cost of the hypothesis."""
    counts: Floats
    accounted: list[Ints]


class _Sizing:
    """Finds each lead's best size. `slopes` is by lead and rejected reading, in that reading's sigmas."""

    def __init__(self, fit: TestedFit, costs: Costs, slopes: Floats, pulls: Floats, stiffnesses: Floats) -> None:
        self._fit = fit
        self._costs = costs
        self._slopes = slopes
        self._pulls = pulls
        self._stiffnesses = stiffnesses
        self._misses = fit.residuals[fit.evidence] / fit.evidence_sigmas

    async def best_sizes(self) -> _BestSizes:
        """It takes two rounds."""
        exchange = self._fit.solver.exchange
        count = len(self._pulls)
        (proposed,) = await gather_tables(exchange, self._proposals())
        leads = np.append(np.arange(count), proposed.lead)
        tried = np.append(self._pulls / self._stiffnesses, proposed.size)

        slopes = self._slopes[leads]
        is_accounted = self._is_accounted(slopes, tried[:, None])
        terms = (slopes**2, slopes * self._misses, self._misses**2, 1.0)
        own_sums = np.array([(is_accounted * term).sum(axis=1) for term in terms])
        added_stiffness, added_pull, misses, counts = (await exchange.total(own_sums.ravel())).sums.reshape(4, -1)
        stiffnesses = self._stiffnesses[leads] + added_stiffness
        pulls = self._pulls[leads] + added_pull
        rejections = counts * np.array([self._costs.of_rejection(explained) for explained in counts])
        savings = rejections - misses + pulls**2 / stiffnesses

        order = np.lexsort((-savings, leads))
        best = order[np.searchsorted(leads[order], np.arange(count))]
        accounted = [self._fit.evidence[is_accounted[row]] for row in best]
        variances = 1 / stiffnesses[best]
        return _BestSizes(pulls[best] * variances, variances, savings[best], counts[best], accounted)

    def _proposals(self) -> ProposedSizes:
        pulls = self._pulls[:, None]
        stiffnesses = self._stiffnesses[:, None]
        sizes = (pulls + self._slopes * self._misses) / (stiffnesses + self._slopes**2)
        is_cheap = sizes * (sizes * stiffnesses - 2 * pulls) < _MOST_PROPOSED_COST * self._costs.of_rejection()
        leads, readings = np.nonzero(is_cheap & self._is_accounted(self._slopes, sizes))
        return ProposedSizes(leads, sizes[leads, readings])

    def _is_accounted(self, slopes: Floats, sizes: Floats) -> Any:
        most_left = np.minimum((1 - _LEAST_SHARE_ACCOUNTED) * np.abs(self._misses), np.sqrt(self._costs.of_rejection()))
        return np.abs(self._misses - slopes * sizes) < most_left


async def _over_other_meters(fit: TestedFit, weighed: list[Weighed]) -> list[Weighed]:
    """The leads with their gains counted from the best explanation by meters, where the test did not find that one."""
    by_meter = np.zeros(fit.solver.model.meter_count)
    gains = [one.gain - _ORDER_COST * place for place, one in enumerate(weighed)]
    for one, gain in zip(weighed, gains, strict=True):
        if one.lead.hypothesis is Hypothesis.METER:
            by_meter[one.accounted] = np.maximum(by_meter[one.accounted], gain)
    own = [by_meter[one.accounted].max(initial=0) for one in weighed]
    best_gains = (await fit.solver.exchange.total(maxima=own)).maxima
    return [
        replace(one, is_best_meter=gain == best)
        if one.lead.hypothesis is Hypothesis.METER
        else replace(one, gain=one.gain - best)
        for one, gain, best in zip(weighed, gains, best_gains.tolist(), strict=True)
    ]
