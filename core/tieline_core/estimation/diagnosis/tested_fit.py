"""A fit with the verdicts of its residual test, and the linear algebra that the diagnosis does about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.estimation.bad_data import CleanFit, misses_of_idle_meters
from tieline_core.estimation.observability import computable
from tieline_core.estimation.plain_faults import KnownFaults
from tieline_core.estimation.solver import Solver
from tieline_core.measurements.scan import Scan
from tieline_core.model.equations import as_matrix

_FEWEST_FOR_NOISE = 100
"""With fewer degrees of freedom, a high objective says more of one fault than of all the sigmas."""
_MOST_NOISE = 9.0
"""With more, the test would reject too many readings. So a higher objective comes from a fault that it had to keep."""
_LINEAR_ERROR = 0.1
"""A large fault is not linear, so a hypothesis may miss a rejected reading's error by this share."""


@dataclass(frozen=True, eq=False)
class TestedFit:
    """The solver must stay at the fit for as long as this is used. Buses are those of the part before any merging."""

    solver: Solver
    scan: Scan
    clean: CleanFit
    has_passed: bool = True
    """If not, the test found no verdicts, and this is the best fit that there is."""

    @property
    def noise(self) -> float:
        """How many times larger the readings' variances are than their sigmas say. It is at least 1."""
        degrees_of_freedom = max(self.solver.observability.degrees_of_freedom, _FEWEST_FOR_NOISE)
        return float(np.clip(self.clean.fit.objective / degrees_of_freedom, 1, _MOST_NOISE)) if self.has_passed else 1.0

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """The one that the gain matrix was made from."""
        equations = self.solver.model.equations
        packed = self.solver.gauss_newton.jacobian
        return as_matrix(equations.row_start, equations.row_pairs, packed, len(self.solver.state))

    @property
    def weights(self) -> Floats:
        """By row: its weight in the gain matrix."""
        return self.solver.gauss_newton.in_gain

    @cached_property
    def residuals(self) -> Floats:
        """By row."""
        return self.solver.gauss_newton.measure(self.solver.targets)

    @cached_property
    def forces(self) -> Floats:
        """By row: how hard it pulls on the estimate. That is its weighted residual, or its Lagrange multiplier."""
        gauss_newton = self.solver.gauss_newton
        forces = gauss_newton.weighting.weights * self.residuals
        forces[gauss_newton.weighting.stiff] = gauss_newton.multipliers
        return forces

    @cached_property
    def evidence(self) -> Ints:
        """The rejected meters that another explanation might account for."""
        model = self.solver.model
        is_evidence = self.clean.rejected & ~self.clean.impossible & (self.residuals[: model.meter_count] != 0)
        if self.solver.observability.missing:
            is_evidence &= computable(model.equations, self.solver.observability.frames)[: model.meter_count]
        return np.flatnonzero(is_evidence)

    @cached_property
    def known_wrong(self) -> Bools:
        """By meter: an earlier scan has shown that it is wrong, and that nothing else accounts for that."""
        known = self.solver.known_faults or KnownFaults.none(self.solver.model.meter_count)
        is_wrong = known.meters.copy()
        is_wrong[known.tied] = False
        return is_wrong

    @cached_property
    def evidence_sigmas(self) -> Floats:
        """Beside `evidence`: how closely a hypothesis should give each one's residual."""
        rows = self.evidence
        of_estimate = np.maximum(self.clean.assessment.row_variances[rows], 0)
        return np.sqrt(self.solver.sigmas[rows] ** 2 + of_estimate + (_LINEAR_ERROR * self.residuals[rows]) ** 2)

    @cached_property
    def idle_misses(self) -> Floats:
        """By meter: what it reads on something that is open or dead, in sigmas."""
        misses = np.zeros(self.solver.model.meter_count)
        misses[self.solver.model.idle_meters] = misses_of_idle_meters(self.solver)
        return misses

    @property
    def loud_idle_meters(self) -> Bools:
        """By meter: it stands on something that is open or dead, and reads more than noise."""
        return self.idle_misses > self.clean.threshold

    @cached_property
    def voltages(self) -> Floats:
        """By bus: the angle and the magnitude. A dead bus has none."""
        alive = self.solver.original_part.nodes.alive
        return self.by_bus(self.solver.state) * alive[:, None]

    def by_bus(self, by_pair: Floats) -> Floats:
        """The rows of an array by pair that belong to each bus."""
        return by_pair[self.solver.node_of_bus]

    async def shift_of_state(self, forces: Floats) -> Floats:
        """By pair: how these forces on the rows would move the estimate. It takes one solve."""
        return (await self.solver.system.solve((forces @ self.jacobian).reshape(-1, 2))).values

    async def unabsorbed(self, forces: Floats) -> Floats:
        """By row: what is left of these forces once the estimate has given way to them."""
        shift = await self.shift_of_state(forces)
        return forces - self.weights * (self.jacobian @ shift.ravel())
