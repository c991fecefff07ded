"""Weighted least squares with every reading."""

from __future__ import annotations

from tieline_core.estimation.conclusion import conclude
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.signs import fit_checking_signs
from tieline_core.estimation.solver import Solver
from tieline_core.estimation.uncertainty import assess
from tieline_core.measurements.scan import Scan
from tieline_core.methods.interface import Method, NoOptions


class Wls(Method):
    """The fit, and its error bars."""

    def __init__(self, solver: Solver, options: NoOptions) -> None:
        self.solver = solver

    async def estimate(self, scan: Scan) -> Outcome:
        """The state that fits all the scan's readings best."""
        solver = self.solver
        with solver.working_on(scan) as present:
            fit = await fit_checking_signs(solver, present)
            assessment = await assess(solver) if solver.settings.uncertainty else None
            return conclude(solver, fit.objective, assessment)
