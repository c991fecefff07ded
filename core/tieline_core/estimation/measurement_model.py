"""The rows of one area's least-squares problem, z = h(x) + e.

The area's meters come first, a row each, whether or not a scan has a reading for them. So the pattern of the gain
matrix stays the same from scan to scan. After them comes what is known without a meter: zero injections, Ohm's law
across switches, and the power balance of converters.

A current is awkward in polar form, since near 0 its angle is undefined. Where a magnitude and an angle are both read,
the two rows can be *aimed*: they then measure the current along and across the phasor that was read. The angle is
either against the grid's reference, or *local*: against the voltage of the current's own node.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, any_in_rows, spans
from tieline_core.estimation.weighting import Weighting
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.model import terminals
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.model.network import Network

WEAK_CURRENT = 5.0
"""In sigmas. A current that reads less has no angle to linearise about."""
_NO_CURRENT = 1e-9
"""In per unit. It stands in for the sigma of an exact ammeter, and keeps an aimed row from dividing by 0."""
_STIFFNESS = 1e6
"""Of a stiff row on a typical branch, over the usual weight. It is met in a step or two, and ten digits are left."""
_LEAST_STIFFNESS = 1e3
"""The same on a very short branch, whose own admittance already makes the row steep."""
_MOST_OVER_LEVEL = 1e12
"""Of a stiff row's terms in the gain matrix, over the weight of all voltmeters, which alone hold the voltages' level.
Beyond it their rounding errors drown that level. Only a coupled line gets there: any other so short is a switch."""
_LEAST_COUPLED_STIFFNESS = 10
"""Over the usual weight. With less, the row would hardly be met at all."""
_SWITCH_STIFFNESS = 1e8
"""The same for Ohm's law across a switch, which must outweigh the stiff rows at its ends."""
_STIFF_BELOW = 1e-3
"""A row is stiff if its variance times its stiffness is less, that is, if its weight would be far above that."""


class MeasurementModel:
    """An area's equations, and which row is what."""

    def __init__(self, part: Part, meters: Meters, zero_injection: bool) -> None:
        network = Network(part)
        rows = RowList(network)
        self.network = network
        self.meters = meters
        self.meter_count = len(meters)
        self.live = rows.add_meters(meters)
        """By meter: whether its element is switched on and energised."""
        quantity = rows.quantity[0]
        terminal = rows.terminal[0]

        passive = np.flatnonzero(part.nodes.passive & part.nodes.alive & zero_injection)
        self.zero_rows, _ = rows.add_power(network.injection(passive))
        self.switch_rows, self.balance_rows = rows.add_laws()
        self.ammeters = np.flatnonzero(quantity == terminals.CURRENT)
        self._across_rows = rows.add(terminals.ACROSS, terminal[self.ammeters])
        self.equations = NetworkEquations(rows)
        self.row_count = rows.count

        self.current_angles = np.flatnonzero(np.isin(quantity, (terminals.CURRENT_ANGLE, terminals.LOCAL_ANGLE)))
        self.angle_rows = np.flatnonzero(terminals.IS_ANGLE[quantity])
        self.referenced_angles = np.flatnonzero(terminals.NEEDS_REFERENCE[quantity])
        """The angles that are not local, and so tell where an island's angles start."""
        self.is_power = terminals.IS_POWER[quantity]
        self.is_injection = (terminal >= network.node_count) & (terminal < 2 * network.node_count)
        can_read_zero = ~terminals.IS_ANGLE[quantity] & (quantity != terminals.ELSEWHERE)
        self.idle_meters = np.flatnonzero(~self.live & can_read_zero)
        """The meters that should read 0, since their element is open or dead."""
        self.distrusted = np.zeros(network.node_count, dtype=bool)
        """Buses at a branch whose status is in doubt, where the model's zero injection would be wrong."""
        self._row_stiffness = np.empty(0)
        self._stiffness_is_for = (np.nan, np.nan)
        self._admittances = self.equations.entries.admittance.copy()
        self._losses = self.equations.entries.loss.copy()

    @property
    def meter_quantities(self) -> Ints:
        """By meter: the quantity that it reads."""
        return self.equations.quantity[: self.meter_count]

    def by_row(self, of_meters: Floats) -> Floats:
        """An array by meter, with zeros for the rows that have no meter."""
        padded = np.zeros(self.row_count, dtype=of_meters.dtype)
        padded[: self.meter_count] = of_meters
        return padded

    def by_entry(self, of_meters: Floats) -> Floats:
        """Each meter's value, repeated for the entries of its row of the Jacobian."""
        return np.repeat(self.by_row(of_meters), np.diff(self.equations.row_start))

    def at_any_entry(self, by_entry: Bools) -> Bools:
        """By meter: whether any entry of its row is true."""
        return any_in_rows(by_entry, self.equations.row_start)[: self.meter_count]

    def largest_at_pairs(self, of_meters: Floats) -> Floats:
        """By pair: the largest value among this area's meters that depend on it. No value may be negative."""
        meters, pairs = self.pairs_of(np.flatnonzero(of_meters))
        at_pairs = np.zeros(len(self.network.keys))
        np.maximum.at(at_pairs, pairs, of_meters[meters])
        return at_pairs

    def pairs_of(self, meters: Ints) -> tuple[Ints, Ints]:
        """These meters, each repeated for every pair that it depends on, and those pairs."""
        starts = self.equations.row_start[meters]
        counts = self.equations.row_start[meters + 1] - starts
        return np.repeat(meters, counts), self.equations.row_pairs[spans(starts, counts)]

    def active_rows(self, present: Bools) -> Bools:
        """The rows that count when these meters are read. A passive bus with an injection meter is not held at 0."""
        node = self.equations.node
        is_free = self.distrusted.copy()
        is_free[node[: self.meter_count][present & self.is_injection]] = True
        active = self.by_row(present)
        active[self.zero_rows] = ~is_free[node[self.zero_rows]]
        active[self.switch_rows] = True
        active[self.balance_rows] = True
        return active

    def partners(self, rows: Ints, among: Ints, active: Bools) -> Ints:
        """For each of `rows`, the first active one of `among` at the same terminal, or -1."""
        at_terminal = np.full(len(self.network.node), -1)
        last_first = among[active[among]][::-1]
        at_terminal[self.equations.terminal[last_first]] = last_first
        return at_terminal[self.equations.terminal[rows]]

    def observing_rows(self, active: Bools) -> Bools:
        """Those of the active rows that fix an unknown. A current's magnitude and its local angle do only as a pair."""
        observes = terminals.OBSERVES[self.equations.quantity]
        observes[self.ammeters] = self.partners(self.ammeters, self.current_angles, active) >= 0
        observes[self.current_angles] |= self.partners(self.current_angles, self.ammeters, active) >= 0
        return active & observes

    def unaimed_values(self, state: Floats) -> Floats:
        """By row: h(state), with every current in polar form."""
        aimed = self.equations.axis
        self.equations.axis = np.zeros_like(aimed)
        values = self.equations.values(state)
        self.equations.axis = aimed
        return values

    def aim_currents(self, targets: Floats, sigmas: Floats, active: Bools, weak_only: bool) -> None:
        """Take currents along and across their readings: all of them, or those that polar form cannot serve."""
        axis = self.equations.axis
        for rows, magnitudes, angles in (
            (self.ammeters, self.ammeters, self.partners(self.ammeters, self.current_angles, active)),
            (self.current_angles, self.partners(self.current_angles, self.ammeters, active), self.current_angles),
        ):
            size = targets[magnitudes]
            sigma = sigmas[magnitudes]
            is_aimed = (magnitudes >= 0) & (angles >= 0) & active[rows]
            if weak_only:
                is_aimed &= size <= WEAK_CURRENT * sigma + _NO_CURRENT
            length = np.maximum(np.maximum(size, sigma), _NO_CURRENT)
            axis[rows] = np.where(is_aimed, length * np.exp(1j * targets[angles]), 0)
            self.equations.is_local[rows] = self.equations.quantity[angles] == terminals.LOCAL_ANGLE
        across = self.current_angles[axis[self.current_angles] != 0]
        targets[across] = np.angle(axis[across])

    def wrapping_rows(self) -> Ints:
        """The rows whose residuals wrap at 180°: angles, but not those of aimed currents."""
        return self.angle_rows[self.equations.axis[self.angle_rows] == 0]

    def idealise_switches(self, is_ideal: Bools) -> None:
        """Give the switches with these pairs of unknowns no impedance, and the others their own."""
        entries = self.equations.entries
        in_ohms_law = entries.terminal >= len(self.network.node) - len(self.network.switches)
        entries.admittance[:] = np.where(is_ideal[entries.pair] & in_ohms_law, 0, self._admittances)
        entries.loss[:] = np.where(is_ideal[entries.pair], 0, self._losses)

    def weigh(self, sigmas: Floats, active: Bools, usual_weight: float, level_weight: float = np.inf) -> Weighting:
        """The weights for these sigmas, by row.

        `usual_weight` is that of a typical power meter, and `level_weight` that of all voltmeters together.
        """
        if (usual_weight, level_weight) != self._stiffness_is_for:
            self._row_stiffness = self._stiffness(usual_weight, level_weight)
            self._stiffness_is_for = (usual_weight, level_weight)
        stiffness = self._row_stiffness
        variances = np.where(active, sigmas, np.inf) ** 2
        is_stiff = variances * stiffness < _STIFF_BELOW
        stiff = np.flatnonzero(is_stiff)
        weights = 1 / np.where(is_stiff, np.inf, variances)
        if len(self.current_angles):
            # Across a phasor that reads next to 0, the angle's sigma says nothing: the magnitude's does.
            magnitudes = self.partners(self.current_angles, self.ammeters, active)
            length = np.abs(self.equations.axis[self.current_angles])
            faint = self.current_angles[(length > 0) & (length <= sigmas[magnitudes] + _NO_CURRENT)]
            weights[faint] = np.minimum(weights[faint], 1.0)
            stiff = np.setdiff1d(stiff, faint)
        return Weighting(weights, stiff, stiffness[stiff], variances[stiff])

    def add_curvature(self, in_gain: Floats, targets: Floats, residuals: Floats) -> None:
        """Add to the gain matrix's weights what Gauss-Newton leaves out of an ammeter's second derivative.

        An ammeter that reads less than the estimate also pulls across the current. Without that term the iteration
        would swing around a reading of 0.
        """
        rows = self.ammeters
        estimated = np.maximum(targets[rows] - residuals[rows], 1e-12)
        excess = np.maximum(-residuals[rows], 0) / estimated
        excess[targets[rows] <= 0] = 1.0
        in_gain[self._across_rows] = np.where(self.equations.axis[rows] == 0, in_gain[rows] * excess, 0.0)

    def _stiffness(self, usual_weight: float, level_weight: float) -> Floats:
        """By row: its weight in the gain matrix if it is stiff. A row with steeper derivatives needs less."""
        equations = self.equations
        admittance = 1 / self.network.part.typical_impedance
        steepness = np.maximum(self.network.strength[equations.terminal], 1.0)
        steepness[equations.quantity == terminals.ELSEWHERE] = admittance
        most = _STIFFNESS * max(admittance, 1) ** 2
        stiffness = usual_weight * np.clip(_STIFFNESS * (admittance / steepness) ** 2, _LEAST_STIFFNESS, most)
        coupled = np.isin(equations.node, self.network.part.grid.admittances.bus)
        bearable = np.maximum(_MOST_OVER_LEVEL * level_weight / steepness**2, _LEAST_COUPLED_STIFFNESS * usual_weight)
        stiffness[coupled] = np.minimum(stiffness, bearable)[coupled]
        stiffness[self.switch_rows] = _SWITCH_STIFFNESS * usual_weight * admittance**2
        return stiffness
