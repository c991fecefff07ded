"""Weighted least squares without the readings that the others contradict. `estimation.bad_data` has the test.

The test needs each residual's variance, which costs a factorisation. Without error bars, a clean scan is spared that:
the variances hardly change from scan to scan, so the last ones tell whether any residual comes near the threshold.
A large grid goes further, by `estimation.next_scan`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.estimation.bad_data import NEAR_ALARMS, CleanFit, fit_without_bad_data, loud_idle_meters, threshold
from tieline_core.estimation.conclusion import conclude, conclude_without_bad_data
from tieline_core.estimation.next_scan import NextScans
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.uncertainty import UNCHECKED
from tieline_core.measurements.scan import Scan
from tieline_core.methods.interface import Method, NoOptions

_ALARM_MARGIN = 0.97
"""Of the threshold. The alarm rests on an earlier scan's variances, so it must go off a little early."""
_SURE_ALARM = 1e100
"""A factor that sets off the alarm in all areas, for a meter that reads a flow on an open branch."""


@dataclass(frozen=True)
class _Alarm:
    """The residual test with the variances of the last full one."""

    watch: Floats
    """By row: 1 over its redundancy, which turns its weighted square into that of its normalised residual."""
    limit: float


class Robust(Method):
    """The fit without bad data, and its error bars."""

    def __init__(self, solver: Solver, options: NoOptions) -> None:
        self.solver = solver
        self._alarm: _Alarm | None = None
        self._next_scans: NextScans | None = None

    async def estimate(self, scan: Scan) -> Outcome:
        """The state that fits best the readings that pass the normalised residual test."""
        solver = self.solver
        with solver.working_on(scan) as present:
            if self._next_scans is not None:
                clean = await self._next_scans.fit(present) if solver.is_warm else None
                if clean is not None:
                    return conclude_without_bad_data(solver, clean)
                self._next_scans = None
            outcome = await self._estimate_if_clean(present)
            if outcome is not None:
                return outcome
            self._alarm = None
            clean = await fit_without_bad_data(solver, present)
            self._next_scans = NextScans.after(solver, clean)
            self._alarm = None if self._next_scans else self._alarm_from(clean)
            return conclude_without_bad_data(solver, clean)

    async def _estimate_if_clean(self, present: Bools) -> Outcome | None:
        """An impossible reading sets off the alarm too, so a clean scan pays for neither screening nor variances."""
        solver = self.solver
        if self._alarm is None or not solver.is_warm or solver.settings.uncertainty:
            return None
        watch = self._alarm.watch
        known = solver.known_faults
        if known is not None and not known.meters[loud_idle_meters(solver, np.sqrt(self._alarm.limit))].all():
            watch = watch * _SURE_ALARM
        fit = await solver.fit_warm(present, watch)
        if fit is not None and fit.alarm < self._alarm.limit:
            return conclude(solver, fit.objective)
        return None

    def _alarm_from(self, clean: CleanFit) -> _Alarm:
        redundancy = clean.assessment.redundancy
        watch = np.where(redundancy > UNCHECKED, 1 / redundancy, 0.0)
        limit = clean.threshold
        if self.solver.known_faults is not None:
            limit = threshold(self.solver.observability.reading_count, NEAR_ALARMS)
        return _Alarm(self.solver.model.by_row(watch), (_ALARM_MARGIN * limit) ** 2)
