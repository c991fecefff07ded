"""Weighted least squares without the readings that the others contradict.

The verdict is the normalised residual test, in many places at once, repeated until every reading that is in
passes it and none that is out deserves to return. So the answer is exactly that of `wls` on the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, any_in_rows
from tieline_core.errors import DivergenceError, InconsistentReadingsError, IterationLimitError
from tieline_core.estimation.gauss_newton import Fit
from tieline_core.estimation.observability import UNKNOWN
from tieline_core.estimation.outcome import CRITICAL, Outcome
from tieline_core.linalg.modular import PRIME, scramble
from tieline_core.methods.wls import UNCHECKED, Assessment, Wls
from tieline_core.model import terminals

FALSE_ALARMS = 0.004
"""The share of clean scans in which chance alone rejects a reading."""
MOST_REJECTED = 0.25

_MOST_PASSES = 60
_MOST_READMISSIONS = 2


def threshold(readings: int) -> float:
    """Šidák's bound for the largest of so many normalised residuals."""
    each = -np.expm1(np.log1p(-FALSE_ALARMS) / max(readings, 1))
    return -NormalDist().inv_cdf(each / 2)


def too_many_misfits(count: int, readings: int, own: Bools) -> InconsistentReadingsError:
    return InconsistentReadingsError(
        f"{count} of {readings} readings do not fit, which is too many to tell right from wrong: check the grid "
        "model, the signs, the units and the sigmas",
        meters=np.flatnonzero(own),
    )


def absurd_readings(method: Wls) -> Bools:
    """Those that no voltages between 0.3 and 2 pu could give."""
    equations, network, count = method.problem.equations, method.network, method.problem.meter_count
    values, slack = method.targets[:count], 10 * method.sigmas[:count]
    passes_on = any_in_rows(~network.is_node[equations.row_pairs], equations.row_start)[:count]
    strength = network.strength[equations.terminal[:count]]
    ceiling = np.where(passes_on, 1e4 / network.part.typical_impedance, 4 * strength)
    ceiling[method.problem.angle_rows] = 1e3
    is_voltage = equations.quantity[:count] == terminals.MAGNITUDE
    return np.where(is_voltage, (values < 0.3 - slack) | (values > 2 + slack), np.abs(values) > ceiling + slack)


@dataclass
class _Trial:
    """By meter."""

    offered: Bools
    rejected: Bools
    kept: Bools
    """It fails or is in doubt, and nothing could replace it."""
    readmissions: Ints


class Robust(Wls):
    _watch: Floats | None = None
    """By row: 1 over its redundancy, as last computed."""
    _limit = 0.0

    async def _estimate(self, present: Bools) -> Outcome:
        if self._watch is not None and self.is_warm and not self.options.uncertainty:
            # An absurd reading trips the alarm too, so a clean scan pays for neither screening nor variances.
            fit = await self.refit(present, self._watch)
            if fit is not None and fit.alarm < (0.97 * self._limit) ** 2:
                return self.outcome(fit, None)

        self._watch, absurd = None, present & absurd_readings(self)
        trial = _Trial(present & ~absurd, absurd & False, absurd & False, np.zeros(len(present), dtype=int))
        try:
            fit = await self.fit_checking_signs(trial.offered)
            self._limit = threshold(self.survey.reading_count)
        except (DivergenceError, IterationLimitError):
            # Errors so gross that least squares has no optimum to test.
            await self.start(trial.offered, cautious=True, huber=True)
            self._limit = threshold(self.survey.reading_count)
            sizes = np.abs(self.descent.measure(self.targets)) * np.sqrt(self.descent.weighting.weights)
            await self._reject(trial, sizes[: len(present)] > 10 * self._limit)
            fit = await self.settle(fresh_steps=1)
        fit, assessment = await self._judge(trial, fit)
        self.assessment = assessment
        outcome = self.outcome(fit, assessment, trial.rejected | absurd)
        if trial.kept.any():
            outcome.verdicts[trial.kept] = CRITICAL
            outcome.warnings.append(
                "some critical readings were in conflict, and nothing is left to show that they are right"
            )
        checked = assessment.redundancy > UNCHECKED
        self._watch = self.problem.by_row(checked / np.maximum(assessment.redundancy, UNCHECKED))
        return outcome

    async def _judge(self, trial: _Trial, fit: Fit) -> tuple[Fit, Assessment]:
        first = assessment = await self.assess()
        count, looked_again = self.problem.meter_count, False
        for passes in range(_MOST_PASSES):
            self.exchange.enter("verdicts")
            judged = self.survey.rows[:count] & (self.sigmas[:count] > 0) & (assessment.redundancy > UNCHECKED)
            scores = assessment.normalized * judged
            wronged = trial.rejected & (assessment.normalized < self._limit) & (trial.readmissions < _MOST_READMISSIONS)
            peaks = [(scores * ~trial.kept).max(initial=0), (scores * trial.kept).max(initial=0)]
            totals = await self.exchange.total([wronged.sum(), trial.rejected.sum()], peaks)
            (readmitted, rejected), (worst, tolerated) = totals.sums, totals.maxima
            if rejected > max(MOST_REJECTED * (self.survey.reading_count + rejected), 2):
                break
            bar = max(self._limit, 1.05 * tolerated)  # below that, a score may be the echo of a kept reading
            if readmitted or worst > bar:
                trial.rejected &= ~wronged
                trial.readmissions += wronged
                ranks = self._ranks(scores, assessment) * (scores > max(bar, worst / 10)) * ~trial.kept
                await self._reject(trial, await self._worst_nearby(ranks), ranks)
            elif rejected and not looked_again and await self._reject_last_witnesses(trial, first, assessment):
                looked_again = True
            else:
                return (await self.believed(fit) if passes else fit), assessment
            fit = await self.settle(fresh_steps=1)
            assessment = await self.assess()
        raise InconsistentReadingsError(
            f"{rejected:.0f} or more readings contradict the other {self.survey.reading_count}, which is too many "
            "to tell right from wrong: check the grid model, the units and the sigmas",
            meters=np.flatnonzero(trial.rejected),
        )

    async def _reject_last_witnesses(self, trial: _Trial, first: Assessment, now: Assessment) -> bool:
        """A power that passes only because its rivals are gone is no better than they were: it goes too, if it
        can be spared. Returns whether there were any."""
        equations, count = self.problem.equations, self.problem.meter_count
        errors, sigmas = np.abs(self.descent.residuals[:count]), self.sigmas[:count]
        doubted = np.zeros(count, dtype=bool)
        for quantity in (terminals.P, terminals.Q):
            alike = equations.quantity[:count] == quantity
            per_conflict = await self._largest_at_pairs(np.where(alike & trial.rejected, 1 / errors, 0))
            would_hide = self._by_entry(np.sqrt(now.redundancy) / sigmas) < self._limit * per_conflict
            doubted |= alike & self._at_any_pair(would_hide)
        doubted &= (now.redundancy < 0.1 * first.redundancy) & (first.redundancy > UNCHECKED)
        doubted &= self.survey.rows[:count] & ~trial.kept
        if not await self._count(doubted):
            return False
        trial.readmissions[:] = _MOST_READMISSIONS  # or their rivals, now unopposed, would return
        trial.kept |= await self._reject(trial, doubted)
        return True

    async def _reject(self, trial: _Trial, chosen: Bools, ranks: Floats | None = None) -> Bools:
        """Switch readings off, except those that observability needs. Returns these."""
        equations, missing, frames = self.problem.equations, self.survey.missing, self.survey.frames
        spared = chosen & False
        while True:
            out = chosen & ~spared
            await self.resurvey(trial.offered & ~trial.rejected & ~out)
            if self.survey.missing <= missing:
                trial.rejected |= out
                return spared
            changed = (self.survey.frames != frames) & ((frames == 0) | (self.survey.frames == UNKNOWN))
            needed = out & self._at_any_pair(changed[equations.row_pairs])
            worst = 0.0 if ranks is None else (ranks * needed).max(initial=0)
            totals = await self.exchange.total([needed.sum(), out.sum()], [worst])
            if not totals.sums[1]:
                return spared
            if ranks is not None and totals.sums[0] > 1 and (await self._count(needed & (ranks < totals.maxima[0]))):
                needed &= ranks < totals.maxima[0]  # together they are needed; the worst alone may not be
            else:
                needed = needed if totals.sums[0] else out
                trial.kept |= needed & (ranks is not None)
            spared |= needed

    async def _count(self, flags: Bools) -> float:
        return (await self.exchange.total([flags.sum()])).sums[0]

    def _ranks(self, scores: Floats, assessment: Assessment) -> Floats:
        """Readings that only check each other fail alike. Blame the one that needs the least error, and break
        what ties remain in a way that does not depend on the areas."""
        meters, count = self.problem.meters, self.problem.meter_count
        identity = self.network.keys[self.problem.equations.node[:count]] * 64 + meters.type * 2 + meters.side
        identity += self.targets[:count].view(np.int64) // 2**20
        return scores * (1 + 1e-3 * np.minimum(assessment.redundancy, 1) + 1e-6 * scramble(identity, 0) / PRIME)

    async def _worst_nearby(self, ranks: Floats) -> Bools:
        """The ranked readings that share no bus with a worse one."""
        return (ranks > 0) & ~self._at_any_pair(await self._largest_at_pairs(ranks) > self._by_entry(ranks))

    def _by_entry(self, of_meters: Floats) -> Floats:
        return np.repeat(self.problem.by_row(of_meters), np.diff(self.problem.equations.row_start))

    def _at_any_pair(self, by_entry: Bools) -> Bools:
        return any_in_rows(by_entry, self.problem.equations.row_start)[: self.problem.meter_count]

    async def _largest_at_pairs(self, of_meters: Floats) -> Floats:
        """By entry: the largest value among all the meters, in any area, that touch its pair."""
        pairs, at_pairs = self.problem.equations.row_pairs, np.zeros(len(self.network.keys))
        np.maximum.at(at_pairs, pairs, np.minimum(self._by_entry(of_meters), 1e100))
        return (await self.system.largest(at_pairs))[pairs]
