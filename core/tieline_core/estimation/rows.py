"""One area's rows: its meters first, then what is known without a meter. And how much each weighs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.model import terminals
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.model.network import Network

_WEAK_PHASOR = 5.0
"""A current within this many sigmas of 0 has no angle to linearise about."""


@dataclass(frozen=True)
class Weighting:
    """A *stiff* row is exact, or too precise for the normal equations. It gets a multiplier instead of a weight,
    and a bounded stiffness in the gain matrix, which sets how fast it is met and not where."""

    weights: Floats
    stiff: Ints
    stiffness: Floats
    compliance: Floats
    """The variance of each stiff row."""

    def in_gain(self) -> Floats:
        weights = self.weights.copy()
        weights[self.stiff] = self.stiffness
        return weights

    def scaled(self, factors: Floats) -> Weighting:
        return replace(self, weights=self.weights * factors)


class Problem:
    def __init__(self, part: Part, meters: Meters, zero_injection: bool) -> None:
        network = self.network = Network(part)
        self.meters, self.meter_count = meters, len(meters)
        rows = RowList(network)
        self.live = rows.add_meters(meters)
        """By meter: whether its element is switched on and energised."""
        quantity, terminal = rows.quantity[0], rows.terminal[0]
        passive = np.flatnonzero(part.nodes.passive & part.nodes.alive & zero_injection)
        self.zero_rows = rows.add_power(network.injection(passive))[0]
        self.switch_rows, self.balance_rows = rows.add_laws()
        self.ammeters = np.flatnonzero(quantity == terminals.CURRENT)
        self.across_rows = rows.add(terminals.ACROSS, terminal[self.ammeters])
        self.equations = NetworkEquations(rows)
        self.row_count = rows.count
        self.distrusted = np.zeros(network.node_count, dtype=bool)
        """Buses at a branch whose status is in doubt, where the model's zero injection would be wrong."""
        self.current_angles = np.flatnonzero(quantity == terminals.CURRENT_ANGLE)
        self.angle_rows = np.flatnonzero((quantity == terminals.ANGLE) | (quantity == terminals.CURRENT_ANGLE))
        self.is_power = quantity <= terminals.Q
        self.is_injection = (terminal >= network.node_count) & (terminal < 2 * network.node_count)

    def by_row(self, of_meters: Floats) -> Floats:
        padded = np.zeros(self.row_count, dtype=of_meters.dtype)
        padded[: self.meter_count] = of_meters
        return padded

    def active_rows(self, present: Bools) -> Bools:
        """A passive bus is a zero injection unless a meter says what it injects."""
        active, node = self.by_row(present), self.equations.node
        metered = self.distrusted.copy()
        metered[node[: self.meter_count][present & self.is_injection]] = True
        active[self.zero_rows] = ~metered[node[self.zero_rows]]
        active[self.switch_rows] = active[self.balance_rows] = True
        return active

    def partners(self, rows: Ints, among: Ints, active: Bools) -> Ints:
        """For each of `rows`, an active one of `among` at the same terminal, or -1."""
        at_terminal = np.full(len(self.network.node), -1)
        among = among[active[among]][::-1]
        at_terminal[self.equations.terminal[among]] = among
        return at_terminal[self.equations.terminal[rows]]

    def aim_phasors(self, targets: Floats, sigmas: Floats, active: Bools, weak_only: bool) -> None:
        """Take currents along and across their readings: all of them, or those that polar form cannot serve."""
        axis = self.equations.axis
        for rows, magnitudes, angles in (
            (self.ammeters, self.ammeters, self.partners(self.ammeters, self.current_angles, active)),
            (self.current_angles, self.partners(self.current_angles, self.ammeters, active), self.current_angles),
        ):
            size, spread = targets[magnitudes], sigmas[magnitudes]
            aimed = (magnitudes >= 0) & (angles >= 0) & active[rows]
            if weak_only:
                aimed &= size <= _WEAK_PHASOR * spread + 1e-9
            axis[rows] = np.where(aimed, np.maximum(np.maximum(size, spread), 1e-9) * np.exp(1j * targets[angles]), 0)
        across = self.current_angles[axis[self.current_angles] != 0]
        targets[across] = np.angle(axis[across])

    def wrapping_rows(self) -> Ints:
        """Angles, but not those that stand for a current's component across its reading."""
        return self.angle_rows[self.equations.axis[self.angle_rows] == 0]

    def weigh(self, sigmas: Floats, active: Bools, usual_weight: float) -> Weighting:
        """`sigmas` by row. `usual_weight` is that of a typical power meter."""
        equations, admittance = self.equations, 1 / self.network.part.typical_impedance
        steepness = np.maximum(self.network.strength[equations.terminal], 1.0)
        steepness[equations.quantity == terminals.ELSEWHERE] = admittance
        stiffness = usual_weight * np.clip(1e6 * (admittance / steepness) ** 2, 1e3, 1e6 * max(admittance, 1) ** 2)
        stiffness[self.switch_rows] = 1e8 * usual_weight * admittance**2
        variances = np.where(active, sigmas, np.inf) ** 2
        is_stiff = variances * stiffness < 1e-3
        stiff = np.flatnonzero(is_stiff)
        weights = 1 / np.where(is_stiff, np.inf, variances)
        if len(self.current_angles):
            # Across a phasor that reads next to 0, the angle's sigma says nothing: the magnitude's does.
            magnitudes = self.partners(self.current_angles, self.ammeters, active)
            axis = np.abs(equations.axis[self.current_angles])
            faint = (axis > 0) & (axis <= sigmas[magnitudes] + 1e-9)
            rows = self.current_angles[faint]
            weights[rows] = np.minimum(weights[rows], 1.0)
            stiff = np.setdiff1d(stiff, rows)
        return Weighting(weights, stiff, stiffness[stiff], variances[stiff])

    def add_curvature(self, in_gain: Floats, targets: Floats, residuals: Floats) -> None:
        """An ammeter that reads less than the estimate also pulls across the current. Gauss-Newton would not
        know, and would swing around a reading of 0."""
        rows = self.ammeters
        excess = np.maximum(-residuals[rows], 0) / np.maximum(targets[rows] - residuals[rows], 1e-12)
        excess[targets[rows] <= 0] = 1.0
        in_gain[self.across_rows] = in_gain[rows] * excess * (self.equations.axis[rows] == 0)
