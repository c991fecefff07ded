"""Weighted least squares without the readings that the others contradict.

A robust fit names suspects. The verdict itself is the normalised residual test, repeated until every reading
that is in passes it and every reading that is out fails it. So the answer is exactly that of `wls` on the rest.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from tieline_core.arrays import Bools, Floats, any_in_rows
from tieline_core.errors import DivergenceError, InconsistentReadingsError, IterationLimitError
from tieline_core.linalg.modular import PRIME, scramble
from tieline_core.methods.descent import Fit
from tieline_core.methods.observability import UNKNOWN
from tieline_core.methods.outcome import CRITICAL, Outcome
from tieline_core.methods.wls import UNCHECKED, Assessment, Wls
from tieline_core.model import terminals

FALSE_ALARMS = 0.004
"""The share of clean scans in which chance alone rejects a reading."""
_HUBER = 1.5
_HUBER_STEPS = 6
_WINDOWS = (24.0, 12.0, 8.0, 6.0, 4.0, 4.0)
_MOST_PASSES = 40
_MOST_REJECTED = 0.25
_MOST_READMISSIONS = 2


def threshold(readings: int) -> float:
    """Šidák's bound for the largest of so many normalised residuals."""
    each = -np.expm1(np.log1p(-FALSE_ALARMS) / max(readings, 1))
    return -NormalDist().inv_cdf(each / 2)


def absurd_readings(method: Wls, targets: Floats) -> Bools:
    """Those that no voltages between 0.3 and 2 pu could give."""
    equations, network, count = method.problem.equations, method.network, method.problem.meter_count
    quantity, values = equations.quantity[:count], np.abs(targets[:count])
    passes_on = any_in_rows(~network.is_node[equations.row_pairs], equations.row_start)[:count]
    ceiling = np.where(
        passes_on, 1e4 / network.part.typical_impedance, 4 * network.strength[equations.terminal[:count]]
    )
    ceiling[method.problem.angle_rows] = 1e3
    is_voltage = quantity == terminals.MAGNITUDE
    return np.where(is_voltage, (targets[:count] < 0.3) | (values > 2), values > ceiling + 10 * method.sigmas[:count])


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

        absurd = present & absurd_readings(self, self.targets)
        offered = present & ~absurd
        try:
            fit = await self.fit_checking_signs(offered)
            assessment = await self.assess()
            self._limit = threshold(self.survey.reading_count)
            worst = (await self.exchange.total(maxima=[self._scores(assessment).max(initial=0.0)])).maxima[0]
        except (DivergenceError, IterationLimitError):
            await self.start(offered)
            self._limit, worst = threshold(self.survey.reading_count), np.inf
        if worst <= self._limit:
            self._remember(assessment)
            return self.outcome(fit, assessment, absurd)

        judged = self.survey.rows[: len(present)] & (self.sigmas[: len(present)] > 0)
        suspects = await self._suspects() & judged if worst > 2 * self._limit else judged & False
        fit, assessment, rejected, kept = await self._judge(offered, judged, suspects)
        outcome = self.outcome(fit, assessment, rejected | absurd)
        outcome.verdicts[kept] = CRITICAL
        self._watch = None
        return outcome

    def _remember(self, assessment: Assessment) -> None:
        checked = assessment.redundancy > UNCHECKED
        self._watch = self.problem.by_row(checked / np.maximum(assessment.redundancy, UNCHECKED))

    def _scores(self, assessment: Assessment) -> Floats:
        """Normalised residuals of the readings that are in and can be judged."""
        count = self.problem.meter_count
        judged = self.survey.rows[:count] & (assessment.redundancy > UNCHECKED) & (self.sigmas[:count] > 0)
        return assessment.normalized * judged

    async def _suspects(self) -> Bools:
        """Huber's weights, which are convex, and then Geman and McClure's with a shrinking window."""
        self.exchange.enter("reweigh")
        descent, plain = self.descent, self.descent.weighting
        for window in (0.0,) * _HUBER_STEPS + _WINDOWS:
            sizes = np.abs(descent.measure(self.targets)) * np.sqrt(plain.weights)
            factors = (1 + (sizes / window) ** 2) ** -2 if window else _HUBER / np.maximum(sizes, _HUBER)
            descent.weighting = plain.scaled(np.maximum(factors, 1e-7))
            await descent.advance()
        descent.weighting, descent.stale = plain, True
        sizes = np.abs(descent.measure(self.targets)) * np.sqrt(plain.weights)
        return sizes[: self.problem.meter_count] > self._limit

    async def _judge(self, offered: Bools, judged: Bools, rejected: Bools) -> tuple[Fit, Assessment, Bools, Bools]:
        """Returns also the readings that fail the test and are kept, since nothing could replace them."""
        missing, frames = self.survey.missing, self.survey.frames
        kept, readmissions = np.zeros_like(rejected), np.zeros(len(rejected), dtype=int)
        newly, scores, one_at_a_time = rejected, rejected * 0.0, False
        for _ in range(_MOST_PASSES):
            await self.resurvey(offered & ~rejected)
            if self.survey.missing > missing:
                back = newly & self._touching((self.survey.frames != frames) & (frames == 0))
                totals = await self.exchange.total([back.sum(), newly.sum()], [(scores * newly).max(initial=0.0)])
                back = back if totals.sums[0] else newly
                if totals.sums[1] == 1:
                    kept |= newly
                one_at_a_time = bool(totals.maxima[0])
                rejected, newly = rejected & ~back, newly & ~back
                if totals.sums[1]:
                    continue
            fit = await self.settle(fresh_steps=1)
            assessment = await self.assess()
            self.exchange.enter("verdicts")
            scores = self._scores(assessment) * judged * ~kept
            doubted = rejected & (assessment.normalized < self._limit) & (readmissions < _MOST_READMISSIONS)
            totals = await self.exchange.total([doubted.sum(), rejected.sum()], [scores.max(initial=0.0)])
            if not totals.sums[0] and totals.maxima[0] <= self._limit:
                break
            newly = await self._worst_nearby(scores, assessment, totals.maxima[0], one_at_a_time)
            rejected, one_at_a_time = (rejected & ~doubted) | newly, False
            readmissions += doubted
        else:
            raise InconsistentReadingsError(
                f"bad readings were still being found after {_MOST_PASSES} passes: check the grid model, the "
                "units and the sigmas",
                meters=np.flatnonzero(newly),
            )
        if totals.sums[1] > max(_MOST_REJECTED * (self.survey.reading_count + totals.sums[1]), 2):
            raise InconsistentReadingsError(
                f"{totals.sums[1]:.0f} readings contradict the other {self.survey.reading_count}, which is too many "
                "to tell right from wrong: check the grid model, the units and the sigmas",
                meters=np.flatnonzero(rejected),
            )
        return await self.believed(fit), assessment, rejected, kept

    def _touching(self, pairs: Bools) -> Bools:
        equations = self.problem.equations
        return any_in_rows(pairs[equations.row_pairs], equations.row_start)[: self.problem.meter_count]

    async def _worst_nearby(self, scores: Floats, assessment: Assessment, worst: float, alone: bool) -> Bools:
        """Failing readings that share no bus with a worse one, and are not mere echoes of the very worst."""
        equations, count = self.problem.equations, self.problem.meter_count
        # Readings that only check each other fail alike. Blame the one that needs the least error, and break
        # what ties remain in a way that does not depend on the areas.
        identity = (
            self.network.keys[equations.node[:count]] * 64 + self.problem.meters.type * 2 + self.problem.meters.side
        )
        identity = identity + np.ascontiguousarray(self.targets[:count]).view(np.int64) // 2**20
        ranks = scores * (1 + 1e-3 * np.minimum(assessment.redundancy, 1) + 1e-6 * scramble(identity, 0) / PRIME)
        failing = scores > max(self._limit, worst / 10)
        if alone:
            return failing & (ranks >= (await self.exchange.total(maxima=[ranks.max(initial=0.0)])).maxima[0])
        by_entry = np.repeat(self.problem.by_row(ranks * failing), np.diff(equations.row_start))
        at_pairs = np.zeros(len(self.network.keys))
        np.maximum.at(at_pairs, equations.row_pairs, by_entry)
        at_pairs = await self.system.largest(at_pairs) * (self.survey.frames != UNKNOWN)
        return failing & ~any_in_rows(at_pairs[equations.row_pairs] > by_entry, equations.row_start)[:count]
