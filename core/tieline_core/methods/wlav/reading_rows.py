"""An area's readings as rows of the branch-flow model.

Powers, voltage angles, and the squares of voltage and current magnitudes are linear in that model's unknowns. A PMU's
current angle is linear too once it is joined with the same sample's magnitudes into an *equivalent power*. A local
angle is that of the power itself. The rest (other current angles, DC currents and converters) are linearised at each
pass's point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, positions, wrap_angle
from tieline_core.estimation.measurement_model import WEAK_CURRENT, MeasurementModel
from tieline_core.linalg.terms import Terms
from tieline_core.methods.wlav.branch_flow import BranchFlow
from tieline_core.model import terminals
from tieline_core.model.converters import CONVERTER

MODELLED = (
    terminals.P,
    terminals.Q,
    terminals.MAGNITUDE,
    terminals.ANGLE,
    terminals.CURRENT,
    terminals.CURRENT_ANGLE,
    terminals.DC_CURRENT,
    terminals.ELSEWHERE,
    terminals.LOCAL_ANGLE,
)
"""The quantities that have rows here."""
NO_ROW = -1
"""What the size of an equivalent power stands for, since its three readings already have rows of their own."""
_UNKNOWN_SIZE = 200
"""In sigmas above its reading: what a magnitude is taken to be while the model gives none. It weighs little then."""
_NO_CURRENT = 1e-6
"""In per unit. A smaller current has no angle, even if it is read exactly."""


@dataclass(frozen=True)
class Rows:
    """Linearised about a point: misses ≈ slopes·step, each within its sigma. A sigma of 0 makes a row exact."""

    slopes: Terms
    misses: Floats
    sigmas: Floats


@dataclass(frozen=True)
class MeterRows:
    """Rows, with the row of the measurement model that each stands for."""

    rows: Rows
    stands_for: Ints


def stacked(pieces: list[Rows]) -> Rows:
    """The rows of all pieces, one after another."""
    return Rows(
        slopes=Terms.stacked([piece.slopes for piece in pieces]),
        misses=np.concatenate([piece.misses for piece in pieces]),
        sigmas=np.concatenate([piece.sigmas for piece in pieces]),
    )


class ReadingRows:
    """For one set of rows in use. Most are the same at every point, and are made once."""

    def __init__(self, model: MeasurementModel, flows: BranchFlow, used: Bools, sigmas: Floats) -> None:
        self._equations = model.equations
        self._flows = flows
        self._used = used.copy()
        self._used[model.switch_rows] = False  # the branch-flow model has its own equations for switches
        quantity = model.equations.quantity
        terminal = model.equations.terminal
        node = model.equations.node

        powers = self._rows_of(terminals.P, terminals.Q)
        voltages = self._rows_of(terminals.MAGNITUDE, terminals.ANGLE)
        ammeters = self._rows_of(terminals.CURRENT)
        self._linear = np.concatenate([powers, voltages, ammeters])
        self._is_squared = np.isin(quantity[self._linear], (terminals.MAGNITUDE, terminals.CURRENT))
        self._angles = np.flatnonzero(quantity[self._linear] == terminals.ANGLE)
        power_slopes = (flows.powers[terminal[powers]] * np.where(quantity[powers] == terminals.P, 1, -1j)).real
        voltage_slopes = Terms.picking(2 * node[voltages] + np.where(quantity[voltages] == terminals.MAGNITUDE, 1, 0))
        self._slopes = Terms.stacked([power_slopes, voltage_slopes, flows.currents[terminal[ammeters]]])

        angles = self._rows_of(terminals.CURRENT_ANGLE)
        partners = np.array(
            [
                _same_sample(angles, terminal, ammeters, terminal, sigmas),
                _same_sample(angles, terminal, self._rows_of(terminals.MAGNITUDE), node, sigmas),
                _same_sample(angles, terminal, self._rows_of(terminals.ANGLE), node, sigmas),
            ]
        )
        makes_a_power = (partners >= 0).all(axis=0)
        self._phasor_angles = angles[makes_a_power]
        self._phasor_partners = partners[:, makes_a_power]
        """For each of those: the rows of its current's magnitude, and of its voltage's magnitude and angle."""
        self._phasor_powers = flows.powers[terminal[self._phasor_angles]]
        self._lone_angles = angles[~makes_a_power]
        self._lone_magnitudes = model.partners(self._lone_angles, ammeters, self._used)
        self._local_angles = self._rows_of(terminals.LOCAL_ANGLE)
        self._local_magnitudes = model.partners(self._local_angles, ammeters, self._used)
        self._dc_currents = self._rows_of(terminals.DC_CURRENT)

    @property
    def lone_angle_count(self) -> int:
        """How many angles of currents have no voltage phasor beside them."""
        return len(self._lone_angles)

    def at(self, point: Floats, targets: Floats, sigmas: Floats) -> MeterRows:
        """All the rows, linearised about this point."""
        pieces = [self._linear_rows(point, targets, sigmas)]
        if len(self._phasor_angles):
            pieces.append(self._equivalent_powers(point, targets, sigmas))
        if len(self._lone_angles):
            pieces.append(self._current_angles(point, targets, sigmas))
        if len(self._local_angles):
            pieces.append(self._local_phasors(point, targets, sigmas))
        if len(self._dc_currents):
            pieces.append(self._signed_currents(point, targets, sigmas))
        pieces += self._devices(point, targets, sigmas)
        if len(pieces) == 1:
            return pieces[0]
        stands_for = np.concatenate([piece.stands_for for piece in pieces])
        return MeterRows(stacked([piece.rows for piece in pieces]), stands_for)

    def _rows_of(self, *quantities: int) -> Ints:
        return np.flatnonzero(self._used & np.isin(self._equations.quantity, quantities))

    def _linear_rows(self, point: Floats, targets: Floats, sigmas: Floats) -> MeterRows:
        values = targets[self._linear]
        sigmas = sigmas[self._linear]
        estimated = self._slopes @ point
        of_squares = self._sigmas_of_squares(values, sigmas, estimated)
        misses = np.where(self._is_squared, values**2, values) - estimated
        misses[self._angles] = wrap_angle(misses[self._angles])
        return MeterRows(Rows(self._slopes, misses, np.where(self._is_squared, of_squares, sigmas)), self._linear)

    def _sigmas_of_squares(self, values: Floats, sigmas: Floats, estimated: Floats) -> Floats:
        # z² - h² = (z + h)(z - h). With 2z for z + h, a meter that wrongly reads next to 0 would outweigh the rest.
        sizes = np.where(estimated > 0, np.sqrt(np.abs(estimated)), values + _UNKNOWN_SIZE * sigmas)
        return sigmas * (values + np.maximum(sizes, values) + sigmas)

    def _equivalent_powers(self, point: Floats, targets: Floats, sigmas: Floats) -> MeterRows:
        """Liu et al.'s (32) to (43), taken along and across the power that was read, where their errors are apart.

        The part across stands for the current's angle.
        """
        angles = self._phasor_angles
        current, voltage, voltage_angle = targets[self._phasor_partners]
        current_sigma, voltage_sigma, voltage_angle_sigma = sigmas[self._phasor_partners]
        turned = self._phasor_powers * np.exp(1j * (targets[angles] - voltage_angle))
        estimated = turned @ point
        along = np.hypot(current * voltage_sigma, voltage * current_sigma)
        across = np.maximum(voltage * current, np.abs(estimated)) * np.hypot(voltage_angle_sigma, sigmas[angles])
        has_an_angle = current > WEAK_CURRENT * current_sigma
        rows = Rows(
            slopes=Terms.stacked([turned.real, turned.imag]),
            misses=np.append(voltage * current - estimated.real, -estimated.imag),
            sigmas=np.append(along, np.where(has_an_angle, across, along)),
        )
        return MeterRows(rows, np.append(np.full(len(angles), NO_ROW), angles))

    def _current_angles(self, point: Floats, targets: Floats, sigmas: Floats) -> MeterRows:
        """The angles of currents that make no equivalent power. With an ammeter, the power has a size along each too.

        The ammeter's own row bears on the squared current alone, and so would leave the flow's size and sign open.
        """
        rows = self._lone_angles
        powers = self._flows.powers[self._equations.terminal[rows]]
        angle_columns = 2 * self._equations.node[rows]
        has_ammeter = self._lone_magnitudes >= 0
        current = np.where(has_ammeter, targets[self._lone_magnitudes], np.abs(powers @ point))
        voltage = np.sqrt(point[angle_columns + 1])
        expected = np.maximum(current, _NO_CURRENT) * voltage * np.exp(1j * (point[angle_columns] - targets[rows]))
        across = (powers * (1 / expected)).imag
        is_weak = current <= np.where(has_ammeter, WEAK_CURRENT * sigmas[self._lone_magnitudes], 0.0) + _NO_CURRENT
        along = (powers * (1 / expected)).real
        relative_sigmas = np.where(has_ammeter, sigmas[self._lone_magnitudes] / np.abs(expected) * voltage, np.inf)
        both = Rows(
            slopes=Terms.stacked(
                [Terms.picking(angle_columns) - across, along - Terms.picking(angle_columns + 1, 0.5 / voltage**2)]
            ),
            misses=np.append(across @ point, current * voltage / np.abs(expected) - along @ point),
            # A weak current has no direction, and is as uncertain across as along.
            sigmas=np.append(np.where(is_weak, relative_sigmas, sigmas[rows]), relative_sigmas),
        )
        return MeterRows(both, np.append(rows, np.full(len(rows), NO_ROW)))

    def _local_phasors(self, point: Floats, targets: Floats, sigmas: Floats) -> MeterRows:
        """The power across a local angle is 0. With an ammeter, the power along it is √U times the current."""
        angles = self._local_angles
        has_ammeter = self._local_magnitudes >= 0
        turned = self._flows.powers[self._equations.terminal[angles]] * np.exp(-1j * targets[angles])
        estimated = turned @ point
        columns = 2 * self._equations.node[angles] + 1
        voltage = np.sqrt(point[columns])
        current = np.where(has_ammeter, targets[self._local_magnitudes], np.abs(estimated) / voltage)
        current_sigma = np.where(has_ammeter, sigmas[self._local_magnitudes], 0.0)
        along = np.where(has_ammeter, voltage * current_sigma, np.inf)
        across = np.maximum(voltage * current, np.abs(estimated)) * sigmas[angles]
        # A weak current has no direction, and is as uncertain across as along.
        across = np.where(current > WEAK_CURRENT * current_sigma + _NO_CURRENT, across, along)
        rows = Rows(
            slopes=Terms.stacked([turned.real - Terms.picking(columns, current / (2 * voltage)), turned.imag]),
            misses=np.append(voltage * current - estimated.real, -estimated.imag),
            sigmas=np.append(along, across),
        )
        return MeterRows(rows, np.append(np.full(len(angles), NO_ROW), angles))

    def _signed_currents(self, point: Floats, targets: Floats, sigmas: Floats) -> MeterRows:
        """DC currents, P/√U."""
        rows = self._dc_currents
        powers = self._flows.powers[self._equations.terminal[rows]].real
        columns = 2 * self._equations.node[rows] + 1
        squared_voltage = point[columns]
        currents = powers @ point / np.sqrt(squared_voltage)
        slopes = powers * squared_voltage**-0.5 - Terms.picking(columns, currents / (2 * squared_voltage))
        return MeterRows(Rows(slopes, targets[rows] - currents, sigmas[rows]), rows)

    def _devices(self, point: Floats, targets: Floats, sigmas: Floats) -> list[MeterRows]:
        pieces = []
        for group in self._equations.devices:
            values, derivatives = group.evaluate(group.inputs(point.reshape(-1, 2)), np.sqrt)
            if group.family is CONVERTER:  # losses take the AC voltage as given, so that only powers are shared
                derivatives[np.array(group.names) == "balance", 0] = 0.0
            used = self._used[group.rows]
            rows = group.rows[used]
            columns = (2 * group.pairs[used, :, None] + np.arange(2)).ravel()
            row_of_term = np.repeat(np.arange(len(rows)), 2 * group.pairs.shape[1])
            slopes = Terms(row_of_term, columns, derivatives[used].ravel(), len(rows))
            pieces.append(MeterRows(Rows(slopes, targets[rows] - values[used], sigmas[rows]), rows))
        return pieces


def _same_sample(rows: Ints, series: Ints, others: Ints, place: Ints, sigmas: Floats) -> Ints:
    """For the nth of `rows` in each `series`, the nth of `others` at its `place`, or -1.

    Where a place has more readings than the series, the most precise are taken as the PMU's.
    """
    found = np.full(len(rows), -1)
    for one in np.unique(series[rows]):
        own = rows[series[rows] == one]
        there = others[place[others] == place[own[0]]]
        there = np.sort(there[np.argsort(sigmas[there], kind="stable")[: len(own)]])
        if len(there) == len(own):
            found[positions(own, rows)] = there
    return found
