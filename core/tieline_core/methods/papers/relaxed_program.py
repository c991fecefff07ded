"""Liu, Li, Wang, Yu, Ji, Xi and Wu (2022): one relaxed program (56), and the angles from its answer by (58).

The program has no angles. A PMU's angles are in it only through the equivalent powers (32) and (38). Where the cones
end loose, nothing tightens them. The paper has one area; several agree as in the default variant, by ADMM.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.estimation.bad_data import refuse_too_many_misfits
from tieline_core.estimation.measurement_model import WEAK_CURRENT
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.linalg.terms import Terms
from tieline_core.measurements.scan import Scan
from tieline_core.methods.interface import NoOptions
from tieline_core.methods.wlav.agreement import Agreement
from tieline_core.methods.wlav.consensus import Consensus
from tieline_core.methods.wlav.estimator import Pass, Wlav
from tieline_core.methods.wlav.linearisation import Linearisation
from tieline_core.methods.wlav.losses import approximation_named
from tieline_core.methods.wlav.program import Program
from tieline_core.methods.wlav.reading_rows import MODELLED, NO_ROW, MeterRows, ReadingRows, Rows
from tieline_core.methods.wlav.socp import ConeRelaxation
from tieline_core.model import terminals

TIGHTENING = 1e-4
"""The paper's λ on each K."""
_STEPS_FOR_CURRENT_ANGLES = 3
"""A current's angle that makes no equivalent power is linear in the buses' angles only near the answer."""


class _PrintedRows(ReadingRows):
    """The readings with the sigmas of the paper's section II."""

    def _sigmas_of_squares(self, values: Floats, sigmas: Floats, estimated: Floats) -> Floats:
        """(20) and (22). The sigma that is added keeps a reading of 0 from being exact."""
        return sigmas * (2 * values + sigmas)

    def _equivalent_powers(self, point: Floats, targets: Floats, sigmas: Floats) -> MeterRows:
        """(32) to (43): a P and a Q, taken as independent of each other and of the magnitudes that they come from."""
        angles = self._phasor_angles
        current, voltage, voltage_angle = targets[self._phasor_partners]
        current_sigma, voltage_sigma, voltage_angle_sigma = sigmas[self._phasor_partners]
        turn = np.exp(1j * (voltage_angle - targets[angles]))
        along = np.hypot(current * voltage_sigma, voltage * current_sigma)
        across = voltage * current * np.hypot(voltage_angle_sigma, sigmas[angles])
        of_powers = np.hypot(
            np.tile(along, 2) * np.append(turn.real, turn.imag), np.tile(across, 2) * np.append(turn.imag, turn.real)
        )
        misses = voltage * current * turn - self._phasor_powers @ point
        rows = Rows(
            slopes=Terms.stacked([self._phasor_powers.real, self._phasor_powers.imag]),
            misses=np.append(misses.real, misses.imag),
            sigmas=np.where(np.tile(current > WEAK_CURRENT * current_sigma, 2), of_powers, np.inf),
        )
        # Of the two, the one that is more nearly across the power says more of the current's angle.
        is_mostly_active = np.abs(turn.real) > np.abs(turn.imag)
        stands_for = np.append(np.where(is_mostly_active, NO_ROW, angles), np.where(is_mostly_active, angles, NO_ROW))
        return MeterRows(rows, stands_for)


class _PrintedRelaxation(ConeRelaxation):
    """The program (56)."""

    def program(self, linearisation: Linearisation, rows: Rows) -> Program:
        """The cones and the voltage drops, with a reward for each K."""
        flows = linearisation.flows
        rewarded = (flows.products * linearisation.drops).real
        costs = -TIGHTENING * np.bincount(rewarded.columns, rewarded.values, flows.size)
        drops, *_ = linearisation.voltage_equations()
        return linearisation.program([rows, drops], costs, self.cones(linearisation))


class RelaxedProgram(Wlav):
    """The paper's WLAV-SOCP."""

    _reading_rows = _PrintedRows
    # A local angle needs the voltage of a pass before, and the paper has only one.
    _modelled = tuple(quantity for quantity in MODELLED if quantity != terminals.LOCAL_ANGLE)

    def __init__(self, solver: Solver, options: NoOptions) -> None:
        super().__init__(solver, passes=1, relaxation=_PrintedRelaxation())

    async def estimate(self, scan: Scan) -> Outcome:
        """The optimum of the relaxed program."""
        with approximation_named():
            return await super().estimate(scan)

    async def _make_agreement(self) -> Agreement:
        """With one program, the only iteration that the user's limit can apply to is that between the areas."""
        agreement = await super()._make_agreement()
        if isinstance(agreement, Consensus):
            agreement.most_iterations = self.solver.settings.max_iterations
        return agreement

    async def _run_passes(self) -> list[Pass]:
        solver = self.solver
        linearisation = self._linearisation
        rows = linearisation.readings().rows
        has_angle = self._has_angle(rows)
        solver.exchange.enter("agree")
        program = self._program(replace(rows, sigmas=np.where(has_angle, np.inf, rows.sigmas)), 0)
        own_step = await self._agreement.solve(program, linearisation.scales, rough=False)
        linearisation.move(await self._common_step(program, own_step))

        solver.exchange.enter("angles")
        has_lone_angles = bool((has_angle & ~self._reads_a_bus_angle()).any())
        for _ in range(_STEPS_FOR_CURRENT_ANGLES if await solver.in_any_area(has_lone_angles) else 0):
            program = self._angle_program(linearisation.readings().rows, has_angle)
            own_step = await self._agreement.solve(program, linearisation.scales, rough=False)
            linearisation.move(await self._common_step(program, own_step))
        rows = linearisation.readings().rows
        program = self._angle_program(rows, has_angle)
        own_step = await self._agreement.solve(program, linearisation.scales, rough=False)
        ended = await self._end_pass(program, rows, own_step)
        refuse_too_many_misfits(ended.bad_count, solver.observability.reading_count, ended.bad)
        return [ended]

    def _is_angle(self) -> Bools:
        """By column of a point."""
        is_angle = np.zeros(self._flows.size, dtype=bool)
        is_angle[: 2 * self.solver.network.node_count : 2] = True
        return is_angle

    def _has_angle(self, rows: Rows) -> Bools:
        """By row: whether it depends on a bus's angle."""
        slopes = rows.slopes
        return np.bincount(slopes.rows, self._is_angle()[slopes.columns] & (slopes.values != 0), slopes.count) > 0

    def _reads_a_bus_angle(self) -> Bools:
        """By row."""
        quantity = np.append(self.solver.model.equations.quantity, terminals.ELSEWHERE)
        return quantity[self._linearisation.readings().stands_for] == terminals.ANGLE

    def _angle_program(self, rows: Rows, has_angle: Bools) -> Program:
        """The program that adds up the angles across the branches, each held as firmly as a flow is read.

        On a radial grid that is (58), and PMUs then only set the origin. In a loop, they need not add up to 0.
        """
        linearisation = self._linearisation
        _, twists, *_ = linearisation.voltage_equations()
        twists = replace(twists, sigmas=np.where(linearisation.twists, linearisation.sigma, np.inf))
        of_angles = replace(rows, sigmas=np.where(has_angle, rows.sigmas, np.inf))
        only_angles = np.where(self._is_angle(), np.arange(self._flows.size), -1)
        pieces = [replace(piece, slopes=piece.slopes.within(only_angles)) for piece in (of_angles, twists)]
        no_cones = Terms.picking(np.empty(0, dtype=np.int64))
        return linearisation.program(pieces, np.zeros(self._flows.size), no_cones)
