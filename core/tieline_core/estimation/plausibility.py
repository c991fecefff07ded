"""Readings and voltages that no running grid could have."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, any_in_rows, wrap_angle
from tieline_core.estimation.measurement_model import MeasurementModel
from tieline_core.estimation.observability import UNKNOWN
from tieline_core.model import terminals
from tieline_core.model.network import Network

LOWEST_VM = 0.3
HIGHEST_VM = 2.0
"""In per unit. Protection would have tripped long before. The equations do have minima out there."""
_WIDEST_ANGLE = np.radians(100)
"""Across a branch. Its power peaks at about 90°, so a wider angle is the unstable solution."""
_NOISE_SIGMAS = 10
"""A reading is impossible only if it lies this far beyond what is possible."""
_LARGEST_PASSED_FLOW = 1e4
"""In typical admittances, for a flow that no impedance bounds: that through a switch or a converter."""
_LARGEST_ANGLE_READING = 1e3
"""In radians. An angle may be unwrapped, but not this far."""


class PossibleReadings:
    """By meter: the range of what plausible voltages could give."""

    def __init__(self, model: MeasurementModel) -> None:
        equations = model.equations
        network = model.network
        count = model.meter_count
        is_unbounded = any_in_rows(~network.is_node[equations.row_pairs], equations.row_start)[:count]
        through_admittances = HIGHEST_VM**2 * network.strength[equations.terminal[:count]]
        ceiling = np.where(is_unbounded, _LARGEST_PASSED_FLOW / network.part.typical_impedance, through_admittances)
        ceiling[model.angle_rows] = _LARGEST_ANGLE_READING
        is_voltmeter = model.meter_quantities == terminals.MAGNITUDE
        self._lowest = np.where(is_voltmeter, LOWEST_VM, -ceiling)
        self._highest = np.where(is_voltmeter, HIGHEST_VM, ceiling)

    def excludes(self, targets: Floats, sigmas: Floats) -> Bools:
        """By meter: whether its reading is impossible. Those are set aside before any fit."""
        values = targets[: len(self._lowest)]
        is_outside = (values < self._lowest) | (values > self._highest)
        outside = np.flatnonzero(is_outside)
        beyond = np.maximum(self._lowest[outside] - values[outside], values[outside] - self._highest[outside])
        is_outside[outside] = beyond > _NOISE_SIGMAS * sigmas[outside]
        return is_outside


def implausible_voltages(network: Network, state: Floats, frames: Ints) -> tuple[Ints, Ints]:
    """The estimated buses whose magnitude is out of range, and the branches with too wide an angle across them."""
    branches = network.part.grid.branches
    frames = frames[: network.node_count]
    angles, magnitudes = state[: network.node_count].T
    in_range = (magnitudes > LOWEST_VM) & (magnitudes < HIGHEST_VM)
    across = wrap_angle(angles[branches.from_bus] - angles[branches.to_bus] - network.log_tap.imag)
    in_one_frame = (frames[branches.from_bus] == frames[branches.to_bus]) & (frames[branches.from_bus] != UNKNOWN)
    too_wide = network.closed.all(axis=0) & in_one_frame & (np.abs(across) > _WIDEST_ANGLE)
    return np.flatnonzero((frames != UNKNOWN) & ~in_range), np.flatnonzero(too_wide)
