"""Finding the readings that the others contradict.

The verdict is the normalised residual test. The textbook rejects the one worst reading and estimates again, which
takes a fit for each bad reading. Here each pass rejects, all at once, every reading that fails and shares no bus with
a worse one. A rejected reading that fits the new estimate is let back in. The passes end when every reading in the fit
passes and none outside deserves to return. So the answer is exactly that of least squares on the rest.

A reading that observability needs is never rejected. It is *kept*, and reported as critical.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.errors import DivergenceError, InconsistentReadingsError, IterationLimitError
from tieline_core.estimation.gauss_newton import Fit
from tieline_core.estimation.observability import UNKNOWN
from tieline_core.estimation.signs import fit_checking_signs
from tieline_core.estimation.solver import WARM_STEP, Solver
from tieline_core.estimation.uncertainty import UNCHECKED, Assessment, assess
from tieline_core.grid.supply import LIVE_VOLTAGE
from tieline_core.linalg.modular import PRIME, scramble
from tieline_core.model import terminals
from tieline_protocol.capabilities import Capability

FALSE_ALARMS = 0.004
"""The share of clean scans in which chance alone rejects a reading."""
NEAR_ALARMS = 0.01
"""The share of clean scans in which chance alone calls for a diagnosis. A small fault of the model may show no more,
but it lasts, and so is found in one of the next scans."""
_FIRST_NEAR_ALARMS = 0.1
_FIRST_VOLTMETER_ALARMS = 0.35
_READINGS_PER_VOLTMETER = 6
"""The same for a solver's first scan, which may be the only one. A stale tap can show in a few voltmeters alone."""
_FEW_READINGS = 5000
"""A first scan with fewer is always examined, since that takes milliseconds, unless each solve is an iteration."""
_LEAST_SIGMA = 1e-6
"""In per unit. An exact meter on an open branch is loud only if it reads more than rounding."""
_MOST_REJECTED = 0.25
"""Of the readings. With more, the majority that is left is too thin to be trusted."""
_ALWAYS_ALLOWED = 2
"""So many may be rejected however few the readings are."""
_MOST_PASSES = 60
_MOST_READMISSIONS = 2
"""Two readings that only check each other could take turns for ever."""
_GROSS = 10
"""In thresholds. After Huber's fit, whose residuals are not normalised, only so large an error is certain."""
RANGE_OF_A_PASS = 10
"""A score this many times below the worst may be the echo of that one, and waits for the next pass."""
_OVER_KEPT = 1.05
"""A score must be this many times that of any kept reading, or it may be that one's echo."""
_REACH_OF_AN_ECHO = 3
"""In readings, each of which shares a bus with the next. A kept reading shields no error that is further away."""
_LOST_REDUNDANCY = 0.1
"""A reading left with less than this share of its redundancy has lost those that checked it."""
_MOST_UNCHECKED = 2
"""For each rejected reading, so many may be rejected with it for having lost their check."""
_REDUNDANCY_TIE_BREAK = 1e-3
_RANDOM_TIE_BREAK = 1e-6
"""Shares of a score: above rounding error, and too small to reorder scores that really differ."""
_LARGEST_SCORE = 1e100
"""The wire takes finite numbers only."""


def threshold(readings: int, false_alarms: float = FALSE_ALARMS) -> float:
    """The largest normalised residual that chance explains among so many readings, by Šidák's bound."""
    each = -np.expm1(np.log1p(-false_alarms) / max(readings, 1))
    return -NormalDist().inv_cdf(each / 2)


def are_too_many(rejected: float, readings: float) -> bool:
    """Whether so many rejected readings point at the model or the units, and not at the meters."""
    return rejected > max(_MOST_REJECTED * readings, _ALWAYS_ALLOWED)


def refuse_too_many_misfits(count: int, readings: int, own: Bools) -> None:
    """Raise an error if `count` misfits among `readings` are too many. `own` marks this area's."""
    if are_too_many(count, readings):
        raise InconsistentReadingsError(
            f"{count} of {readings} readings do not fit, which is too many to tell right from wrong: check the grid "
            "model, the signs, the units and the sigmas",
            meters=np.flatnonzero(own),
        )


@dataclass(frozen=True)
class CleanFit:
    """The fit without the bad readings."""

    fit: Fit
    assessment: Assessment
    rejected: Bools
    kept: Bools
    """By meter: it fails or is in doubt, and nothing could replace it."""
    threshold: float
    impossible: Bools
    """By meter: it is rejected since no plausible voltages could give it."""
    faults: Bools
    """By meter: it is rejected or kept, or it reads more than noise on something that is open or dead."""
    calls_for_diagnosis: bool = False
    """Some area has a fault that is not among its solver's `known_faults`, or a residual near the threshold."""
    may_go_on: bool = False
    """No area has an ammeter or a reading that fails and had to be kept, so `next_scan` can follow this fit."""


def misses_of_idle_meters(solver: Solver) -> Floats:
    """Beside the model's `idle_meters`: what each reads, in sigmas. A dead bus may have some induced voltage."""
    model = solver.model
    values = np.abs(solver.targets[model.idle_meters])
    values[(model.meter_quantities[model.idle_meters] == terminals.MAGNITUDE) & (values < LIVE_VOLTAGE)] = 0.0
    return np.nan_to_num(values / np.maximum(solver.sigmas[model.idle_meters], _LEAST_SIGMA))


def loud_idle_meters(solver: Solver, limit: float) -> Ints:
    """The meters that read more than so many sigmas on something that is open or dead."""
    idle = solver.model.idle_meters
    return idle[misses_of_idle_meters(solver) > limit] if len(idle) else idle


def faults_of(solver: Solver, failing: Bools, limit: float) -> Bools:
    """By meter: it is among the `failing` ones, or reads more than `limit` sigmas on something open or dead."""
    faults = failing.copy()
    faults[loud_idle_meters(solver, limit)] = True
    return faults


class Bounds(NamedTuple):
    """What keeps a residual test short, if it is only to be compared with another."""

    most_rejected: float = np.inf
    """With more, it gives up."""
    staying_out: Bools | None = None
    """By meter: it is not let back in."""


async def fit_without_bad_data(
    solver: Solver, present: Bools, left_out: Bools | None = None, bounds: Bounds | None = None
) -> CleanFit:
    """Fit the `present` readings, leaving out those that fail the test. The solver is left at that fit.

    The test begins without those that are `left_out`, or else the solver's `presumed_bad`, and lets them back in if
    they fit.
    """
    if left_out is None:
        left_out = solver.presumed_bad
    solver.presumed_bad = None
    test = _ResidualTest(solver, present)
    fit = await test.first_fit(left_out)
    solver.last_test = test.result(*await test.run(fit, bounds or Bounds()))
    return solver.last_test


async def fit_leaving_out(solver: Solver, present: Bools, left_out: Bools | None) -> CleanFit:
    """The fit that the test would begin with."""
    test = _ResidualTest(solver, present)
    return test.result(await test.first_fit(left_out), await assess(solver))


class _ResidualTest:
    """The passes of one scan. Arrays are by meter."""

    def __init__(self, solver: Solver, present: Bools) -> None:
        self._solver = solver
        self._model = solver.model
        self._impossible = present & solver.possible_readings.excludes(solver.targets, solver.sigmas)
        self._offered = present & ~self._impossible
        self._readmissions: Ints = np.zeros(len(present), dtype=int)
        self._is_first = not solver.is_warm
        self._calls_for_diagnosis = False
        self._may_go_on = False
        self._is_indispensable = np.zeros(len(present), dtype=bool)
        self.rejected = np.zeros(len(present), dtype=bool)
        self.kept = np.zeros(len(present), dtype=bool)
        self.threshold = 0.0

    def result(self, fit: Fit, assessment: Assessment) -> CleanFit:
        """The verdicts as they stand."""
        rejected = self.rejected | self._impossible
        verdicts = (rejected, self.kept, self.threshold, self._impossible, self._faults())
        return CleanFit(fit, assessment, *verdicts, self._calls_for_diagnosis, self._may_go_on)

    def _faults(self) -> Bools:
        return faults_of(self._solver, self.rejected | self._impossible | self.kept, self.threshold)

    def _news(self, scores: Floats, is_exact: bool) -> list[bool]:
        """What this area adds to a pass's totals: whether it has cause for a diagnosis, and cannot go on from here."""
        if Capability.DIAGNOSIS not in self._solver.exchange.capabilities:
            return []
        has_currents = len(self._model.ammeters) + len(self._model.current_angles) > 0
        return [self._has_cause(scores, is_exact), has_currents or bool((self.kept & (scores > self.threshold)).any())]

    def _has_cause(self, scores: Floats, is_exact: bool) -> bool:
        known = self._solver.known_faults
        if known is None:
            return False
        count = self._solver.observability.reading_count
        is_near = scores.max(initial=0) > threshold(count, _FIRST_NEAR_ALARMS if self._is_first else NEAR_ALARMS)
        if self._is_first:
            worst_voltmeter = scores[self._model.meter_quantities == terminals.MAGNITUDE].max(initial=0)
            is_near |= worst_voltmeter > threshold(count // _READINGS_PER_VOLTMETER, _FIRST_VOLTMETER_ALARMS)
            is_near |= count < _FEW_READINGS and is_exact
        return bool(is_near or known.differ_from(self._faults(), self._solver.gauss_newton.residuals))

    async def _fit_without(self, left_out: Bools) -> Fit:
        """Without these readings, except for those that observability needs."""
        solver = self._solver
        self.rejected = left_out & self._offered
        fit = await solver.fit(self._offered & ~self.rejected)
        if solver.observability.missing:
            self.rejected = np.zeros_like(left_out)
            await solver.observe(self._offered)
            await self._reject(left_out & self._offered)
            fit = await solver.fit_cold(self._offered & ~self.rejected)
        self.threshold = threshold(solver.observability.reading_count)
        return fit

    async def first_fit(self, left_out: Bools | None) -> Fit:
        """With all readings or, if some are so gross that least squares has no optimum to test, without those."""
        solver = self._solver
        if left_out is not None:
            return await self._fit_without(left_out)
        try:
            fit = await fit_checking_signs(solver, self._offered)
        except (DivergenceError, IterationLimitError):
            await solver.start(self._offered, damped=True, huber=True)
            self.threshold = threshold(solver.observability.reading_count)
            residuals = solver.gauss_newton.measure(solver.targets)
            in_sigmas = np.abs(residuals) * np.sqrt(solver.gauss_newton.weighting.weights)
            await self._reject(in_sigmas[: self._model.meter_count] > _GROSS * self.threshold)
            return await solver.converge(fresh_steps=1)
        self.threshold = threshold(solver.observability.reading_count)
        return fit

    async def run(self, fit: Fit, bounds: Bounds) -> tuple[Fit, Assessment]:
        """Reject and readmit until nothing changes."""
        solver = self._solver
        first = assessment = await assess(solver)
        has_tested_unchecked = False
        if bounds.staying_out is not None:
            self._readmissions[bounds.staying_out] = _MOST_READMISSIONS
        for passes in range(_MOST_PASSES):
            solver.exchange.enter("verdicts")
            scores = self._scores(assessment)
            returning = self.rejected & (assessment.normalized < self.threshold)
            returning &= self._readmissions < _MOST_READMISSIONS
            totals = await solver.exchange.total(
                sums=[returning.sum(), self.rejected.sum()],
                maxima=[
                    scores[~self.kept].max(initial=0),
                    scores[self.kept].max(initial=0),
                    *self._news(scores, assessment.exact),
                ],
            )
            returning_count, rejected_count = totals.sums
            worst, worst_kept, *news = totals.maxima
            self._calls_for_diagnosis = any(news[:1])
            self._may_go_on = bool(news) and not news[1]
            if are_too_many(rejected_count, solver.observability.reading_count + rejected_count):
                break
            if rejected_count - returning_count > bounds.most_rejected:
                break

            before = self.rejected.copy()
            failing_above = max(self.threshold, _OVER_KEPT * worst_kept)
            if worst_kept > self.threshold and Capability.DIAGNOSIS in solver.exchange.capabilities:
                scores, worst = await self._without_echoes_of_kept(scores, worst_kept)
                failing_above = self.threshold
            if returning_count or worst > failing_above:
                self.rejected &= ~returning
                self._readmissions += returning
                fails = (scores > max(failing_above, worst / RANGE_OF_A_PASS)) & ~self.kept
                ranks = np.where(fails, self._ranks(scores, assessment), 0.0)
                leaving = await worst_nearby(solver, ranks)
                await self._reject(leaving, ranks)
            elif (
                rejected_count
                and not has_tested_unchecked
                and await self._reject_unchecked(first, assessment, rejected_count)
            ):
                has_tested_unchecked = True
                leaving = self.rejected & ~before
            else:
                if passes:
                    await solver.require_plausible_voltages()
                self.kept |= self._is_indispensable & (assessment.normalized > self.threshold)
                return fit, assessment
            fit = await self._refit(leaving)
            assessment = await assess(solver)
        raise InconsistentReadingsError(
            f"{rejected_count:.0f} or more readings contradict the other {solver.observability.reading_count}, which "
            "is too many to tell right from wrong: check the grid model, the units and the sigmas",
            meters=np.flatnonzero(self.rejected),
        )

    async def _without_echoes_of_kept(self, scores: Floats, worst_kept: float) -> tuple[Floats, float]:
        """The scores, with 0 for those that a kept reading may have caused, and the worst that is left in any area."""
        may_echo = await within_reach(self._solver, self.kept & (scores > self.threshold), _REACH_OF_AN_ECHO)
        may_echo |= scores > worst_kept / _OVER_KEPT
        scores = np.where(self.kept | (may_echo & (scores <= _OVER_KEPT * worst_kept)), 0.0, scores)
        return scores, (await self._solver.exchange.total(maxima=[scores.max(initial=0)])).maxima[0]

    async def _refit(self, leaving: Bools) -> Fit:
        """The fit after a pass. A gross error can drag the voltages so far that the test then blames a good reading.

        The fit may then have to begin anew. If it has no optimum without the `leaving` readings, they stay.
        """
        solver = self._solver
        if Capability.DIAGNOSIS not in solver.exchange.capabilities:
            return await solver.converge(fresh_steps=1)
        with contextlib.suppress(DivergenceError, IterationLimitError):
            fit = await solver.converge(fresh_steps=1)
            if max(fit.steps) > WARM_STEP:
                await solver.require_plausible_voltages()
            return fit
        solver.is_warm = False
        with contextlib.suppress(DivergenceError, IterationLimitError):
            return await solver.fit(self._offered & ~self.rejected)
        solver.is_warm = False
        self.rejected &= ~leaving
        self._is_indispensable |= leaving
        return await solver.fit(self._offered & ~self.rejected)

    def _scores(self, assessment: Assessment) -> Floats:
        """The normalised residuals of the readings in the fit that can be tested, and 0 for the others."""
        is_noisy = self._solver.sigmas[: self._model.meter_count] > 0
        can_be_tested = (
            self._solver.used_meters & is_noisy & (assessment.redundancy > UNCHECKED) & ~self._is_indispensable
        )
        return np.where(can_be_tested, assessment.normalized, 0.0)

    def _ranks(self, scores: Floats, assessment: Assessment) -> Floats:
        """The scores with their ties broken.

        Readings that only check each other fail alike. The one that needs the least error is blamed. What ties remain
        are broken by a number that follows from the reading alone, and so does not depend on the areas.
        """
        identity = self._solver.reading_identities()
        by_redundancy = _REDUNDANCY_TIE_BREAK * np.minimum(assessment.redundancy, 1)
        return scores * (1 + by_redundancy + _RANDOM_TIE_BREAK * scramble(identity, 0) / PRIME)

    async def _reject(self, chosen: Bools, ranks: Floats | None = None) -> Bools:
        """Take readings out of the fit, except those that observability needs. Returns these."""
        solver = self._solver
        before = solver.observability
        spared = np.zeros_like(chosen)
        while True:
            leaving = chosen & ~spared
            await solver.observe(self._offered & ~self.rejected & ~leaving)
            if solver.observability.missing <= before.missing:
                self.rejected |= leaving
                return spared
            frames = solver.observability.frames
            is_lost = (frames != before.frames) & ((before.frames == 0) | (frames == UNKNOWN))
            beside_lost = leaving & self._model.at_any_entry(is_lost[self._model.equations.row_pairs])
            needed = await self._needed(leaving, beside_lost, ranks)
            if needed is None:
                return spared
            spared |= needed

    async def _needed(self, leaving: Bools, beside_lost: Bools, ranks: Floats | None) -> Bools | None:
        """Which of the `leaving` readings to put back, since buses were lost. None if no area has any left."""
        own_worst = 0.0 if ranks is None else ranks[beside_lost].max(initial=0)
        totals = await self._solver.exchange.total([beside_lost.sum(), leaving.sum()], [own_worst])
        beside_count, leaving_count = totals.sums
        if not leaving_count:
            return None
        if ranks is not None and beside_count > 1:
            # Together they are needed, but the worst alone may not be.
            all_but_worst = beside_lost & (ranks < totals.maxima[0])
            if await self._solver.count(all_but_worst):
                return all_but_worst
        needed = beside_lost if beside_count else leaving
        if ranks is not None:
            self.kept |= needed
        return needed

    async def _reject_unchecked(self, first: Assessment, now: Assessment, rejected_count: float) -> bool:
        """Reject the powers that pass only because those that contradicted them are gone. Returns whether any were.

        Such a reading is no better than they were. It is doubted if an error as large as theirs would now go unseen.
        """
        solver = self._solver
        count = self._model.meter_count
        errors = np.abs(solver.gauss_newton.residuals[:count])
        score_per_error = self._model.by_entry(np.sqrt(now.redundancy) / solver.sigmas[:count])
        doubted = np.zeros(count, dtype=bool)
        for quantity in (terminals.P, terminals.Q):
            alike = self._model.meter_quantities == quantity
            inverse_of_least_error = await _largest_at_pairs(
                self._solver, np.where(alike & self.rejected, 1 / errors, 0)
            )
            doubted |= alike & self._model.at_any_entry(score_per_error < self.threshold * inverse_of_least_error)
        doubted &= (now.redundancy < _LOST_REDUNDANCY * first.redundancy) & (first.redundancy > UNCHECKED)
        doubted &= solver.used_meters & ~self.kept
        doubted_count = await solver.count(doubted)
        # Many are left unchecked where one sum checked them all. Then they tie, and it is for the diagnosis to say so.
        is_a_tie = doubted_count > _MOST_UNCHECKED * rejected_count
        if not doubted_count or (is_a_tie and Capability.DIAGNOSIS in solver.exchange.capabilities):
            return False
        self._readmissions[:] = _MOST_READMISSIONS  # or those that they contradicted, now unopposed, would return
        self.kept |= await self._reject(doubted)
        return True


async def worst_nearby(solver: Solver, ranks: Floats) -> Bools:
    """By meter: it has a rank above 0, and shares no bus with one that has a higher rank."""
    model = solver.model
    at_pairs = await solver.system.largest(model.largest_at_pairs(np.minimum(ranks, _LARGEST_SCORE)))
    ranked = np.flatnonzero(ranks)
    meters, pairs = model.pairs_of(ranked)
    is_worst = ranks > 0
    is_worst[meters[at_pairs[pairs] > ranks[meters]]] = False
    return is_worst


async def within_reach(solver: Solver, meters: Bools, hops: int) -> Bools:
    """By meter: so many readings, each of which shares a bus with the next, lead to it from these, in any area."""
    model = solver.model
    for _ in range(hops):
        is_near = await solver.system.largest(model.largest_at_pairs(meters * 1.0)) > 0
        meters = model.at_any_entry(is_near[model.equations.row_pairs])
    return meters


async def _largest_at_pairs(solver: Solver, of_meters: Floats) -> Floats:
    """By entry of the Jacobian: the largest value among all the meters, in any area, that touch its pair."""
    at_pairs = solver.model.largest_at_pairs(np.minimum(of_meters, _LARGEST_SCORE))
    return (await solver.system.largest(at_pairs))[solver.model.equations.row_pairs]
