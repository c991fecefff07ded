"""Telling a change in the grid from bad data.

A reading far from the forecast is either wrong, or right about a grid that has changed. The other readings of the same
scan can tell, so the scan is first estimated from its readings alone, as `robust` would:

    they reject the reading                          bad data: the forecast stands in for it
    they bear out several such readings              a load change: the forecast gives way
    they have no estimate at all                     a conflict: the readings far from the forecast are left out

A wrong status is the affair of the diagnosis. Only beside an area of the first release does the filter guess at one
itself, as that release does, and leave out the equations at that branch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.errors import EstimationError
from tieline_core.estimation.bad_data import fit_without_bad_data
from tieline_core.estimation.conclusion import conclude_without_bad_data
from tieline_core.estimation.outcome import BAD, CRITICAL, OK, Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.uncertainty import Assessment
from tieline_core.measurements.scan import Scan
from tieline_core.methods.tracking import status_guesses
from tieline_core.methods.tracking.forecast import Priors
from tieline_core.methods.tracking.innovations import Event, Innovations, difference, quantities
from tieline_protocol.capabilities import Capability

_LEARNING_SCANS = 3
"""Until a meter's process noise has so many samples, its forecast is no evidence."""
_MANY = 4
"""So many readings that moved together are a change in the grid. One load moves its P and Q, and a flow's."""
_AFTER_A_CHANGE = 100
"""In squared moves: the variance of a forecast that has just been shown wrong, so that it hardly counts."""


@dataclass(frozen=True)
class StaticEstimate:
    """That of a scan's readings alone."""

    outcome: Outcome
    assessment: Assessment


class EventDetector:
    """Remembers the branches whose status is in doubt, until the readings agree with it again."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self.suspects: Ints = np.empty(0, dtype=np.int64)
        self._distrusts_buses = False

    async def examine(
        self, scan: Scan, innovations: Innovations, priors: Priors, threshold: float, has_priors: bool
    ) -> StaticEstimate | None:
        """Estimate from the readings alone, and enter in `innovations` what that shows.

        If they have no estimate, that is an error, unless the filter `has_priors` to go on with.
        """
        solver = self._solver
        surprising = innovations.scores > threshold
        solver.set_readings(innovations.values, innovations.sigmas)
        # Beside an area of the first release there is no diagnosis, and that area's own guesses must be followed.
        guesses = Capability.DIAGNOSIS not in solver.exchange.capabilities
        left_out = np.zeros_like(surprising)
        try:
            if guesses:
                static, left_out = await self._estimate_doubting_branches(scan, innovations.present, surprising)
            else:
                static = await self._static_estimate(innovations.present)
        except EstimationError:
            if not has_priors:
                raise
            innovations.rejected = surprising
            innovations.event = Event.CONFLICT
            solver.is_warm = False
            return None
        static.outcome.verdicts[left_out & innovations.present] = BAD
        innovations.variances[left_out] = np.inf

        estimated = quantities(solver.model, solver.state)
        bad_count = await self._classify(innovations, static, estimated, priors, threshold)
        if not guesses:
            return static
        if bad_count > 1 and not self._distrusts_buses:
            misses = innovations.values - estimated
            self.suspects = await status_guesses.suspects_by_injections(solver, misses, innovations.rejected)
        if (await solver.exchange.total(maxima=[len(self.suspects)])).maxima[0]:
            innovations.event = Event.TOPOLOGY
        return static

    async def _estimate_doubting_branches(
        self, scan: Scan, present: Bools, surprising: Bools
    ) -> tuple[StaticEstimate, Bools]:
        """The static estimate, and the meters that were left out of it.

        Where it is troubled and flow meters contradict a branch's status, it is made again without the equations
        that the status bears on.
        """
        solver = self._solver
        unexpected = surprising | status_guesses.meters_on(solver.model, self.suspects)
        candidates = status_guesses.suspects_by_flow_meters(solver.model, scan, unexpected)
        self.suspects = candidates[:0]
        if self._distrusts_buses:
            solver.model.distrusted[:] = False
            solver.is_warm = False
            self._distrusts_buses = False

        attempt: StaticEstimate | EstimationError
        try:
            attempt = await self._static_estimate(present)
            trouble = int((attempt.outcome.verdicts == BAD).sum())
        except EstimationError as error:
            attempt = error
            trouble = _MANY
        all_trouble, candidate_count = (await solver.exchange.total([trouble, len(candidates)])).sums
        if all_trouble > 1 and candidate_count:
            left_out = await status_guesses.distrust(solver, candidates)
            solver.is_warm = False
            self.suspects = candidates
            self._distrusts_buses = True
            return await self._static_estimate(present & ~left_out), left_out
        if isinstance(attempt, EstimationError):
            raise attempt
        return attempt, np.zeros_like(present)

    async def _static_estimate(self, present: Bools) -> StaticEstimate:
        clean = await fit_without_bad_data(self._solver, present)
        return StaticEstimate(conclude_without_bad_data(self._solver, clean), clean.assessment)

    async def _classify(
        self, innovations: Innovations, static: StaticEstimate, estimated: Floats, priors: Priors, threshold: float
    ) -> float:
        """Load change or bad data. Returns the number of bad readings in all areas."""
        solver = self._solver
        verdicts = static.outcome.verdicts
        is_bad = verdicts == BAD
        is_judged = solver.used_meters | is_bad
        has_learned = priors.samples >= _LEARNING_SCANS
        squared_moves = (difference(solver.model, estimated, innovations.expected) * is_judged) ** 2
        of_moves = static.assessment.row_variances[: solver.model.meter_count] + innovations.variances
        has_moved = squared_moves > threshold**2 * of_moves
        is_borne_out = has_moved & (verdicts == OK) & has_learned
        totals = await solver.exchange.total([is_borne_out.sum(), has_moved.sum(), is_bad.sum()])
        borne_out_count, moved_count, bad_count = totals.sums
        has_changed = borne_out_count >= _MANY

        # Nothing checks a critical reading but the forecast, so it must say the same twice.
        is_unconfirmed = (innovations.scores > threshold) & (verdicts == CRITICAL) & (priors.surprised == 0)
        if has_changed:
            is_unconfirmed[:] = False
        innovations.rejected = is_bad | (is_unconfirmed & has_learned)
        innovations.factors[is_judged] = 1.0
        if moved_count:
            widened = np.maximum(innovations.variances, squared_moves)
            innovations.variances = np.where(innovations.rejected & is_unconfirmed, innovations.variances, widened)
        if has_changed:
            innovations.variances = np.maximum(innovations.variances, _AFTER_A_CHANGE * squared_moves)
            innovations.event = Event.LOAD_CHANGE
        elif bad_count or is_unconfirmed.any():
            innovations.event = Event.BAD_DATA
        return bad_count
