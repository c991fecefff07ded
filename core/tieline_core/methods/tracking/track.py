"""Dynamic MAP estimation over a series of scans (Sun, Fu and Zhang 2017).

The prior is a second reading for each meter: its quantity at the forecast state. Joined with the real reading, it
makes the update an ordinary least-squares problem with the pattern of the static one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any as Options

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, wrap_angle
from tieline_core.couplings.interface import Exchange
from tieline_core.errors import EstimationError
from tieline_core.estimation import model_errors as suspects
from tieline_core.estimation.gauss_newton import Fit
from tieline_core.estimation.observability import survey
from tieline_core.estimation.outcome import BAD, CRITICAL, IGNORED, OK, Outcome
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.readings import MeterSet
from tieline_core.methods.robust import Robust, threshold
from tieline_core.methods.tracking.forecast import Holt, Priors
from tieline_core.methods.wls import Assessment

LONGEST_BRIDGE = 10
"""Scans for which a forecast stands in for a missing reading."""
_FULL_WEIGHT = 3.0
"""Up to this normalised innovation a reading keeps its weight."""
_LEARNING_SCANS, _MANY = 3, 4
_LONGEST_GAP, _MOST_STRAYS = 1000, 3
"""A scan so many usual steps ahead, or out of order, is a stray. So many in a row start the filter anew."""


@dataclass
class _Scan:
    """By meter."""

    values: Floats
    sigmas: Floats
    present: Bools
    rejected: Bools
    expected: Floats
    spread: Floats
    """The variance of `expected`; infinite where there is no prior."""
    scores: Floats
    """The normalised innovations."""
    factors: Floats
    event: str = ""


class Track(Robust):
    def __init__(self, part: Part, meters: Meters, exchange: Exchange, options: Options) -> None:
        super().__init__(part, meters, exchange, options)
        self.holt: Holt | None = None
        self.priors = Priors.of(identity=MeterSet.identities(meters))
        self._suspects: Ints = np.empty(0, dtype=np.int64)
        self._strays, self._origin, self._apart, self._set_aside = 0, "started", False, False

    def memory(self) -> dict[str, Floats]:
        if self.holt is None:
            return super().memory()
        holt = {name: np.asarray(value) for name, value in vars(self.holt).items()}
        return super().memory() | holt | self.priors.columns()

    def recall(self, memory: dict[str, Floats]) -> None:
        super().recall(memory)
        if "level" in memory:
            self.holt = Holt(memory["level"], memory["trend"], float(memory["time"]), float(memory["step"]))
            self.priors = Priors(**{name: memory[name] for name in Priors.defaults}).for_meters(self.priors.identity)
            self._origin = "recovered" if "stored" in memory else "running"

    async def estimate(self, values: Floats, sigmas: Floats, time: float | None = None) -> Outcome:
        self._given, self._time = (values, sigmas), time
        return await super().estimate(values, sigmas, time)

    async def _estimate(self, present: Bools) -> Outcome:
        seconds = self._seconds()
        scan = self._innovate(present, seconds)
        self.exchange.enter("innovations")
        has_prior, squares = np.isfinite(scan.spread), np.minimum(scan.scores**2, 25)
        judged = present & has_prior
        is_new = seconds is None or (present & (self.priors.samples == 0)).any()
        totals = await self.exchange.total(
            [present.sum(), judged.sum(), squares.sum(), has_prior.sum()],
            [scan.scores.max(initial=0), is_new, len(self._suspects)],
        )
        (count, tested, surprise, priors), (worst, any_new, any_suspects) = totals.sums, totals.maxima
        limit, static = threshold(int(count)), None
        is_odd = worst > limit or surprise > 2 * tested + 20 or any_suspects
        if not priors or (self.options.weighting == "normalised" and (is_odd or any_new)):
            static = await self._hear_readings_alone(scan, limit, bool(priors))
        if static is None or priors:
            outcome, assessment, weights = await self._update(scan)
        else:
            outcome, assessment = static
            weights = np.where(present & ~scan.rejected, np.maximum(scan.sigmas, 1e-12) ** -2.0, 0)
        self._carry_on(scan, seconds, assessment, weights)
        self._annotate(outcome, scan, seconds)
        return outcome

    def _seconds(self) -> float | None:
        """Since the last scan. None for the first, and for a stray, which is estimated alone."""
        if self.holt is None or self._time is None:
            return None
        seconds = self._time - self.holt.time
        if 0 < seconds < (_LONGEST_GAP * self.holt.step or np.inf):
            self._strays = 0
            return seconds
        self._strays += 1
        if self._strays >= _MOST_STRAYS:
            self.holt, self.priors, self._origin = None, Priors.of(identity=self.priors.identity), "started"
        return None

    def _quantities(self, state: Floats) -> Floats:
        equations = self.problem.equations
        aimed, equations.axis = equations.axis, np.zeros_like(equations.axis)
        values, equations.axis = equations.values(state), aimed
        return values[: self.problem.meter_count]

    def _between(self, these: Floats, those: Floats) -> Floats:
        misses, angles = these - those, self.problem.angle_rows
        misses[angles] = wrap_angle(misses[angles])
        return misses

    def _innovate(self, present: Bools, seconds: float | None) -> _Scan:
        count, priors = self.problem.meter_count, self.priors
        values, sigmas = self.targets[:count].copy(), self._given[1]
        expected, spread = values, np.full(count, np.inf)
        if self.holt is not None and seconds is not None:
            expected = self._quantities(self.holt.forecast(seconds))
            usable = (priors.weight > 0) & (present | (priors.unread < LONGEST_BRIDGE))
            # Until a noise is learned, a quantity may be anywhere within ten times its error.
            drift = np.where(priors.samples > 0, priors.noise * seconds, 100 * priors.variance)
            if self.options.weighting == "none":
                drift = priors.variance
            spread = np.where(usable, priors.variance + drift + 1e-24, np.inf)
        misses = np.abs(self._between(values, expected)) * present
        scores = misses / np.sqrt(sigmas**2 + spread)
        factors = {"normalised": np.minimum((_FULL_WEIGHT / scores) ** 2, 1), "printed": np.exp(-misses)}
        chosen = factors.get(self.options.weighting, np.ones(count))
        return _Scan(values, sigmas, present, present & False, expected, spread, scores, chosen)

    async def _hear_readings_alone(
        self, scan: _Scan, limit: float, has_priors: bool
    ) -> tuple[Outcome, Assessment] | None:
        """Innovations that the other readings bear out are a change in the grid. The rest are bad data."""
        count, surprised = self.problem.meter_count, scan.scores > limit
        self._aim(scan.values, scan.sigmas)
        self._rejoin()
        static, aside = await self._fit_doubting_branches(scan, surprised, has_priors)
        if static is None:
            scan.rejected, scan.event, self.is_warm = surprised, "conflict", False
            return None
        static.verdicts = np.where(aside & scan.present, BAD, static.verdicts).astype(np.uint8)
        scan.spread[aside] = np.inf
        assessment, seen = self.assessment, self.survey.rows[:count] | (static.verdicts == BAD)
        found = self._quantities(self.descent.state)
        moves = (self._between(found, scan.expected) * seen) ** 2
        moved = moves > limit**2 * (assessment.row_variances[:count] + scan.spread)
        borne_out = moved & (static.verdicts == OK) & (self.priors.samples >= _LEARNING_SCANS)
        totals = await self.exchange.total([borne_out.sum(), moved.sum(), (static.verdicts == BAD).sum()])
        changed = totals.sums[0] >= _MANY
        # Nothing checks a critical reading but the forecast, so it must say the same twice.
        lone = surprised & (static.verdicts == CRITICAL) & (self.priors.surprised == 0) & (not changed)
        scan.rejected = (static.verdicts == BAD) | (lone & (self.priors.samples >= _LEARNING_SCANS))
        scan.factors[seen] = 1.0
        if totals.sums[1]:
            scan.spread = np.where(scan.rejected & lone, scan.spread, np.maximum(scan.spread, moves))
        if changed:
            scan.spread, scan.event = np.maximum(scan.spread, 100 * moves), "load change"
        elif totals.sums[2] or lone.any():
            scan.event = "bad data"
        if totals.sums[2] > 1 and not self._set_aside:
            self._suspects = await suspects.by_injections(self, scan.values - found, scan.rejected)
        if (await self.exchange.total(maxima=[len(self._suspects)])).maxima[0]:
            scan.event = "topology"
        return static, assessment

    async def _fit_doubting_branches(
        self, scan: _Scan, surprised: Bools, may_fail: bool
    ) -> tuple[Outcome | None, Bools]:
        """The static estimate. Where it is troubled and flow meters contradict a branch's status, it is made again
        without the equations that the status bears on. Returns their meters too."""
        unexpected, aside = surprised | suspects.meters_on(self, self._suspects), surprised & False
        candidates = suspects.by_flow_meters(self, *self._given, unexpected)
        self._suspects, self._watch, static, failure = candidates[:0], None, None, None
        if self._set_aside:
            self.problem.distrusted[:], self._set_aside, self.is_warm = False, False, False
        try:
            static = await super()._estimate(scan.present)
        except EstimationError as error:
            failure = error
        rejected = _MANY if static is None else int((static.verdicts == BAD).sum())
        totals = (await self.exchange.total([rejected, len(candidates)])).sums
        if totals[0] > 1 and totals[1]:
            aside, self._watch, self.is_warm = await suspects.set_aside(self, candidates), None, False
            self._suspects, self._set_aside, static = candidates, True, None
            try:
                static = await super()._estimate(scan.present & ~aside)
            except EstimationError as error:
                failure = error
        if static is None and failure is not None and not may_fail:
            raise failure
        return static, aside

    def _aim(self, values: Floats, sigmas: Floats) -> None:
        count = self.problem.meter_count
        self.targets[:count], self.sigmas[:count], self._new_sigmas = values, sigmas, True
        self._given_sigmas = np.empty(0)

    async def _update(self, scan: _Scan) -> tuple[Outcome, Assessment, Floats]:
        """The MAP estimate, and each meter's weight in it."""
        count, priors, read = self.problem.meter_count, self.priors, scan.present & ~scan.rejected
        of_reading = np.where(read, scan.factors / np.maximum(scan.sigmas, 1e-12) ** 2, 0)
        # Each weight fades as its quantity's variance grows, which is exact where all grow alike.
        of_prior = priors.weight * priors.variance / scan.spread * np.isfinite(scan.spread)
        weights = of_reading + of_prior
        used = weights > 0
        joined = scan.expected + self._between(scan.values, scan.expected) * of_reading / np.maximum(weights, 1e-300)
        self._aim(joined, np.where(read & (scan.sigmas == 0), 0, weights**-0.5))
        fit, assessment = await self._solve(used)
        outcome, rows = self.outcome(fit, None), self.survey.rows[:count]
        if self.options.uncertainty and assessment.exact:
            outcome.variances = assessment.variances.ravel()
        misses = self._between(scan.values, self._quantities(self.descent.state))
        fitted = np.clip(of_reading * assessment.row_variances[:count], 0, 1) * rows
        outcome.verdicts = np.select([scan.rejected, read & rows], [BAD, OK], IGNORED).astype(np.uint8)
        if self.options.uncertainty:
            spread = scan.sigmas**2 * (1 - fitted) + assessment.row_variances[:count] * scan.rejected
            normalized = np.nan_to_num(np.abs(misses) / np.sqrt(spread), posinf=0)
            outcome.normalized = np.where(outcome.verdicts == IGNORED, -1.0, normalized)
        noisy = read & rows & (scan.sigmas > 0)
        sums = [(of_reading * misses**2)[noisy].sum(), (1 - fitted)[noisy].sum(), (used & ~read).sum()]
        objective, freedom, unread = (await self.exchange.total(sums)).sums
        outcome.objective, outcome.degrees_of_freedom = float(objective), round(freedom)
        if unread:
            self.exchange.enter("observability")
            alone = await survey(self.problem, self.system, self.exchange, read, self.sigmas[:count], self.last_angles)
            outcome.extras["bridged"] = (alone.frames != 0) & (self.survey.frames == 0)
        return outcome, assessment, weights

    async def _solve(self, used: Bools) -> tuple[Fit, Assessment]:
        if not self.options.sweeps:
            return await self.fit(used), await self.assess()
        changed = self._surveyed is None or not np.array_equal(used, self._surveyed)
        if not self.is_warm or (await self.exchange.total(maxima=[changed])).maxima[0]:
            self._rejoin()
            await self.fit(used)
        self.exchange.enter("sweeps")
        self.descent.reweigh(self.weigh(weak_only=True))
        try:
            if self.system.sweep_from(self.descent.state):
                self.descent.stale = True
                fit = await self.settle(fresh_steps=1, stage="sweeps")
            else:
                fit, self._apart = Fit(0.0, []), True  # assessing takes the one step
            return fit, await self.assess(stage="sweeps")
        finally:
            self.system.sweep_from(None)
            self.descent.stale = True

    def _rejoin(self) -> None:
        """After too few sweeps the areas' copies of shared unknowns differ, and no exact solve can start there."""
        self.is_warm, self._apart = self.is_warm and not self._apart, False

    def _carry_on(self, scan: _Scan, seconds: float | None, assessment: Assessment, weights: Floats) -> None:
        count, priors, state = self.problem.meter_count, self.priors, self.descent.state
        if self._time is None or (self.holt is not None and seconds is None):
            return
        variances, rows = np.maximum(assessment.row_variances[:count], 0), self.survey.rows[:count]
        read = scan.present & ~scan.rejected & rows
        if self.holt is None or seconds is None:
            self.holt = Holt(state.copy(), np.zeros_like(state), self._time)
        else:
            moves = self._between(self._quantities(state), scan.expected)
            jumped = scan.event in ("load change", "topology")
            if jumped:  # a jump is no noise, though jump after jump is
                bound = 3 * np.sqrt(priors.variance + priors.noise * seconds)
                moves = np.clip(moves, -bound, bound)
            priors.learn(moves, variances, seconds, self.options.forgetting, read & np.isfinite(scan.spread))
            self.holt.update(state, self._time, jumped, self.network.node_count)
            self.holt.trend[self.survey.frames != 0] = 0.0
        priors.weight[:], priors.variance[:] = weights * rows, variances
        priors.unread[:] = np.where(read, 0, priors.unread + 1)
        priors.surprised[:] = scan.rejected

    def _annotate(self, outcome: Outcome, scan: _Scan, seconds: float | None) -> None:
        holt, state = self.holt, self.descent.state
        is_stray = seconds is None and (holt is None or holt.time != self._time)
        outcome.extras["forecast"] = (state if holt is None or is_stray else holt.forecast(holt.step)).ravel()
        ids = self.network.part.grid.branches.id[self._suspects].tolist()
        standing = "bypassed" if is_stray else self._origin
        outcome.extras["summary"] = {"filter": standing, "event": scan.event, "suspect_branches": ids}
        notes = {
            "bypassed": "this scan has no time, is out of order or is far ahead: it was estimated without the filter",
            "started": "the filter starts anew with this scan",
            "recovered": "the filter was recovered from its stored state",
        }
        outcome.warnings += [notes[standing]] if standing in notes else []
        outcome.warnings += [f"the readings contradict the reported status of branch {branch}" for branch in ids]
        if scan.event == "topology":
            outcome.extras["doubtful"] = "a branch's status looks wrong, and with it the powers given at its ends."
        if scan.event == "conflict":
            outcome.extras["doubtful"] = (
                "the readings alone have no estimate: those far from the forecast are left out."
            )
        self._origin = self._origin if is_stray else "running"
