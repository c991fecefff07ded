"""The residual test of a large grid's next scan, at the cost of what has changed since the last one.

`bad_data` tests observability, factors the gain matrix and inverts it in every pass. From one scan to the next, most of
that is known already:

| What is known | What it spares |
|---|---|
| The variances, while the same readings come and the voltages hardly move | The factor and its inverse |
| Which meters were bad | The passes that find them. They stay out, and come back once they fit |
| About how much each reading is checked | The inverse, before a gross error is taken out of the factor again |
| That the rest predict each reading that is gone | The test of observability |

Every guess is checked at the end, with the variances of the readings that are really in the fit. So the answer passes
the same test as in `bad_data`. If it does not after a few passes, or anything else is unusual, that module takes over.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.errors import EstimationError
from tieline_core.estimation import bad_data
from tieline_core.estimation.bad_data import CleanFit, threshold
from tieline_core.estimation.gauss_newton import Fit
from tieline_core.estimation.observability import computable
from tieline_core.estimation.plain_faults import are_plain
from tieline_core.estimation.solver import WARM_STEP, Solver
from tieline_core.estimation.uncertainty import UNCHECKED, Assessment, Checks, assess
from tieline_protocol.capabilities import Capability

FEWEST_READINGS = 2000
"""With fewer, the whole test takes a few milliseconds, and its exact variances are worth those."""
_GROSS = 2.0
"""In thresholds. A residual so large fails whatever the few missing readings have done to its variance."""
_RANGE_OF_A_GUESS = 4.0
"""A score this many times below the worst may be that one's echo, and waits for the variances."""
_MOST_PASSES = 4
_MOST_REJECTED = 0.02
"""Of the readings. With more, they no longer lie apart, and the guesses would mostly be wrong."""
_MOST_PREDICTED_VARIANCE = 100.0
"""In its own variance. The rest predict a reading that observability needs far worse, or not at all."""
_WEIGHT_DRIFT = 0.01
_STATE_DRIFT = 0.008
"""Error bars hold to within 2% while no weight has changed by the first share, and no magnitude or angle across a
branch by the second, in per unit and radians."""
_ERROR_BAR_DRIFT = 0.015
"""The same for the share by which an angle's error bar has changed, as far as that can be foreseen."""
_NEARLY_CRITICAL = 3e-5
"""So little redundancy comes from the losses and the angles, and so changes even with a small step of the loads."""


class _Signals(NamedTuple):
    """What rides with the second step. All areas get back the largest of each."""

    interrupts: float
    """The worst score if it is gross, or 1 if a rejected reading fits again."""
    needs_variances: float
    needs_factor: float


class _Verdicts(NamedTuple):
    """What the areas agree on once the variances are known."""

    worst: float
    any_returning: float
    is_unsure: float
    """Observability may have changed."""
    has_news: float
    is_sensitive: float
    """Some reading has lost nearly all its redundancy, so its normalised residual needs a factor at the optimum."""


class NextScans:
    """Tests scan after scan, beginning from a fit of `bad_data`. Arrays are by meter unless they say otherwise."""

    def __init__(self, solver: Solver, clean: CleanFit) -> None:
        self._solver = solver
        model = solver.model
        self._certain = solver.observability
        """That of the last full test."""
        self._certain_meters = solver.observed_meters
        self._certain_weights = solver.gauss_newton.weighting.weights.copy()
        self._certain_weights[solver.gauss_newton.weighting.stiff] = self._certain.usual_weight
        self._is_computable = np.ones(model.row_count, dtype=bool)
        if self._certain.missing:
            self._is_computable = computable(model.equations, self._certain.frames) | self._certain.rows
        needs_test = ~self._is_computable[: model.meter_count]
        needs_test[model.angle_rows[~self._certain_meters[model.angle_rows]]] = True
        self._need_test = np.flatnonzero(needs_test)
        """The meters whose coming or going may change what is observable, or what sets the angles."""
        self._joined = model.network.joined_nodes()
        self._rejected = clean.rejected & ~clean.impossible
        self._usual_redundancy = np.zeros(model.meter_count)
        """The most that each meter has had, which is about what it has when no neighbour is missing."""
        self._echoes = np.zeros(0)
        """Each meter's score before this scan's gross errors were taken out. It is empty if there were none."""
        self._guessed = np.zeros(model.meter_count, dtype=bool)
        """Those that were taken out then."""
        self._take_checks(clean.assessment.checks)

    @classmethod
    def after(cls, solver: Solver, clean: CleanFit) -> NextScans | None:
        """The test of the scans that follow this fit, or None where each must have the full one."""
        count = solver.observability.reading_count
        if count < FEWEST_READINGS or not clean.assessment.exact or not clean.may_go_on:
            return None
        return cls(solver, clean) if Capability.NEXT_SCANS in solver.exchange.capabilities else None

    async def fit(self, present: Bools) -> CleanFit | None:
        """The fit without bad data, or None if the full test is needed. This object cannot be used after that."""
        solver = self._solver
        solver.system.accept_updates(True)
        try:
            clean = await self._fit(present)
        except EstimationError:
            solver.is_warm = False
            clean = None
        finally:
            solver.system.accept_updates(False)
        if clean is None:
            solver.forget_observability()
            return None
        solver.last_test = clean
        return clean

    async def _fit(self, present: Bools) -> CleanFit | None:
        solver = self._solver
        impossible = present & solver.possible_readings.excludes(solver.targets, solver.sigmas)
        offered = present & ~impossible
        self._rejected = self._rejected & offered
        self._echoes = np.zeros(0)
        self._guessed = np.zeros(len(present), dtype=bool)
        has_other_gaps = (offered[self._need_test] != self._certain_meters[self._need_test]).any()
        self._use(offered, new_jacobian=True)
        converged = await self._converge(veto=bool(has_other_gaps), may_interrupt=True)
        if converged is None:
            return None
        fit, signals = converged
        if signals.interrupts:
            await self._guess(offered, signals.interrupts)
            fit, signals = await self._converge_to_end()
        for _ in range(_MOST_PASSES):
            assessment = await self._assess(signals)
            verdicts, rejected_count = await self._verdicts(assessment, impossible)
            limit = threshold(solver.observability.reading_count)
            if verdicts.is_unsure or rejected_count > _MOST_REJECTED * solver.observability.reading_count:
                return None
            if verdicts.worst <= limit and not verdicts.any_returning:
                if verdicts.has_news:  # a diagnosis needs the exact gain matrix
                    solver.system.accept_updates(False)
                if verdicts.has_news or (verdicts.is_sensitive and not signals.needs_factor):
                    assessment = await self._assess_with_new_factor()
                rejected = self._rejected | impossible
                kept = np.zeros_like(rejected)
                faults = bad_data.faults_of(solver, rejected, limit)
                return CleanFit(fit, assessment, rejected, kept, limit, impossible, faults, bool(verdicts.has_news))
            self._guessed[:] = False
            await self._revise(offered, assessment.normalized, max(limit, verdicts.worst / bad_data.RANGE_OF_A_PASS))
            fit, signals = await self._converge_to_end()
        return None

    def _use(self, offered: Bools, new_jacobian: bool) -> None:
        """Fit the offered readings that are not rejected, and take them to observe what the last full test found."""
        solver = self._solver
        meters = offered & ~self._rejected
        if not solver.has_observed(meters):
            solver.assume_observed(meters, solver.model.active_rows(meters) & self._is_computable)
        elif not solver.has_new_sigmas:
            return
        weighting = solver.weigh()
        gauss_newton = solver.gauss_newton
        gauss_newton.reweigh(weighting, _WEIGHT_DRIFT)
        if not new_jacobian:
            gauss_newton.keep_jacobian()

    async def _converge(self, veto: bool, may_interrupt: bool) -> tuple[Fit, _Signals] | None:
        solver = self._solver
        solver.exchange.enter("iterate")

        def signals(iteration: int) -> Sequence[float]:
            return self._signals(may_interrupt and iteration == 1) if iteration < 2 else ()

        settings = solver.settings
        fit = await solver.gauss_newton.converge_unless_vetoed(
            solver.targets, settings.tolerance, settings.max_iterations, 0, None, veto, signals
        )
        if fit is None:
            return None
        solver.steps += fit.steps
        if max(fit.steps) > WARM_STEP:
            await solver.require_plausible_voltages()
        return fit, _Signals(*fit.news)

    async def _converge_to_end(self) -> tuple[Fit, _Signals]:
        converged = await self._converge(veto=False, may_interrupt=False)
        assert converged is not None, "no area has a veto here"
        return converged

    def _signals(self, may_interrupt: bool) -> _Signals:
        solver = self._solver
        gauss_newton = solver.gauss_newton
        interrupts = 0.0
        if may_interrupt:
            scores = self._rough_scores()
            worst = np.max(scores, where=solver.used_meters, initial=0.0)
            limit = threshold(solver.observability.reading_count)
            interrupts = worst if worst > _GROSS * limit else float((scores[self._rejected] < limit).any())
        is_new_factor = gauss_newton.stale or gauss_newton.in_gain is not self._checks.in_gain
        factor_is_far = not gauss_newton.stale and self._has_drifted(gauss_newton.factored_state)
        return _Signals(interrupts, is_new_factor or factor_is_far, factor_is_far)

    def _rough_scores(self) -> Floats:
        """The normalised residuals as last measured, with the usual redundancies."""
        solver = self._solver
        count = solver.model.meter_count
        scores = np.abs(solver.gauss_newton.residuals[:count]) * self._per_sigma
        scores /= solver.sigmas[:count]
        scores[self._rejected] *= self._usual_redundancy[self._rejected]
        return np.where(scores < np.inf, scores, 0.0)

    def _has_drifted(self, since: Floats) -> bool:
        change = self._solver.state - since
        first, second = self._joined
        angles = change[:, 0]
        largest_angle = np.abs(angles[first] - angles[second]).max(initial=0.0)
        nodes = self._solver.network.node_count
        of_error_bar = np.abs(angles * self._error_bar_per_angle)[:nodes].max()
        return bool(
            max(largest_angle, np.abs(change[:nodes, 1]).max()) > _STATE_DRIFT or of_error_bar > _ERROR_BAR_DRIFT
        )

    async def _guess(self, offered: Bools, worst: float) -> None:
        """Take out the gross errors and let the mended meters back in, before the variances are known."""
        solver = self._solver
        solver.gauss_newton.measure(solver.targets)
        self._echoes = self._rough_scores()
        before = self._rejected
        least = max(_GROSS * threshold(solver.observability.reading_count), worst / _RANGE_OF_A_GUESS)
        await self._revise(offered, self._echoes, least)
        self._guessed = self._rejected & ~before

    async def _revise(self, offered: Bools, scores: Floats, least: float) -> None:
        """Reject the readings above this score that share no bus with a worse one, and readmit those that fit."""
        solver = self._solver
        solver.exchange.enter("verdicts")
        leaving = await bad_data.worst_nearby(solver, scores * ((scores > least) & self._can_be_tested()))
        self._rejected = (self._rejected & (scores > threshold(solver.observability.reading_count))) | leaving
        self._use(offered, new_jacobian=False)

    def _can_be_tested(self) -> Bools:
        return self._solver.used_meters & (self._solver.sigmas[: len(self._rejected)] > 0)

    async def _assess(self, signals: _Signals) -> Assessment:
        """With the old variances if they still hold, and otherwise with those of the present factor or of a new one."""
        solver = self._solver
        gauss_newton = solver.gauss_newton
        if signals.needs_factor:
            return await self._assess_with_new_factor()
        if signals.needs_variances:
            solver.exchange.enter("variances")
            self._take_checks(Checks.of(solver, gauss_newton, await solver.system.variances(gauss_newton.jacobian)))
        return self._checks.applied_to(gauss_newton.measure(solver.targets), gauss_newton.multipliers)

    async def _assess_with_new_factor(self) -> Assessment:
        assessment = await assess(self._solver)
        self._take_checks(assessment.checks)
        return assessment

    def _take_checks(self, checks: Checks) -> None:
        solver = self._solver
        count = solver.model.meter_count
        self._checks = checks
        self._is_testable = self._can_be_tested() & (checks.redundancy > UNCHECKED)
        if_in_fit = 1 / (1 + np.maximum(checks.row_variances[:count], 0) / solver.sigmas[:count] ** 2)
        redundancy = np.where(solver.used_meters, checks.redundancy, np.where(self._rejected, if_in_fit, 0.0))
        self._usual_redundancy = np.fmax(self._usual_redundancy, redundancy)
        self._per_sigma = 1 / np.sqrt(np.where(self._usual_redundancy > UNCHECKED, self._usual_redundancy, 1.0))
        # An angle from the reference goes with 1/V², so as it grows, it takes more of the error of the voltage level.
        of_angles = checks.variances[:, 0]
        self._error_bar_per_angle = np.where(of_angles > 0, 2 * checks.covariances / of_angles, 0.0)
        has_lost_check = (redundancy < _NEARLY_CRITICAL) & (self._usual_redundancy > _NEARLY_CRITICAL)
        self._is_sensitive = bool((has_lost_check & self._is_testable).any())
        gone = np.flatnonzero(self._certain.rows & ~solver.observability.rows)
        predicted = checks.row_variances[gone] * self._certain_weights[gone]
        self._is_unsure = not (predicted < _MOST_PREDICTED_VARIANCE).all() or not np.isfinite(checks.variances).all()

    async def _verdicts(self, assessment: Assessment, impossible: Bools) -> tuple[_Verdicts, float]:
        """One round, which also brings the counts of readings up to date. Returns the count of rejected ones too."""
        solver = self._solver
        solver.exchange.enter("verdicts")
        observability = solver.observability
        limit = threshold(observability.reading_count)
        worst = np.max(assessment.normalized, where=self._is_testable, initial=0.0)
        any_returning = bool((assessment.normalized[self._rejected] < limit).any())
        own = _Verdicts(
            worst, any_returning, self._is_unsure, self._has_news(assessment, impossible, worst), self._is_sensitive
        )
        more_readings = np.count_nonzero(solver.used_meters) - np.count_nonzero(self._certain.rows[: len(impossible)])
        more_rows = np.count_nonzero(observability.rows) - np.count_nonzero(self._certain.rows)
        totals = await solver.exchange.total(
            np.array([more_readings, more_rows, np.count_nonzero(self._rejected)]), own
        )
        solver.observability = replace(
            observability,
            reading_count=self._certain.reading_count + int(totals.sums[0]),
            degrees_of_freedom=self._certain.degrees_of_freedom + int(totals.sums[1]),
        )
        return _Verdicts(*totals.maxima), totals.sums[2]

    def _has_news(self, assessment: Assessment, impossible: Bools, worst: float) -> bool:
        """Whether this area has cause for a diagnosis. A gross error that is plainly a meter's is none."""
        solver = self._solver
        known = solver.known_faults
        if known is None:
            return False
        count = solver.observability.reading_count
        faults = bad_data.faults_of(solver, self._rejected | impossible, threshold(count))
        if self._echoes.size:
            if not are_plain(solver, self._guessed, self._echoes, assessment, self._usual_redundancy):
                return True
            known = known.including(self._guessed)
            solver.known_faults = known
        return worst > threshold(count, bad_data.NEAR_ALARMS) or known.differ_from(
            faults, solver.gauss_newton.residuals
        )
