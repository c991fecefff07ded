"""Where simulated meters stand, and how accurate they are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.errors import InputError
from tieline_core.grid.tables import DC
from tieline_core.measurements.meters import CODES, TYPES, Meters
from tieline_core.model.converters import CONVERTER, LINK, working
from tieline_core.model.network import Network

FROM_END = 0
TO_END = 1
RECTIFIER = 0
INVERTER = 1

_METERED_SHARES = {"full": 1.0, "sparse": 0.3}
"""For each kind of metering, the share of the buses that have a voltmeter, and of the branches that have flows."""

_LARGEST_SIGMA = 1e3
"""Far beyond any meter's sigma. The bound is there to refuse infinity."""

_IS_ANGLE = np.array([meter_type.dimension == "angle" for meter_type in TYPES])

MeterGroup = tuple[str, ArrayLike] | tuple[str, ArrayLike, ArrayLike]
"""The arguments of `meters_at`: types, rows and perhaps sides."""


def meters_at(types: str, rows: ArrayLike, sides: ArrayLike = FROM_END) -> Meters:
    """Return a meter of each type at each row, with the meters of one row together.

    `types` holds names with spaces between them. `rows` are in the table that those types refer to. `sides` is one
    side for all the rows, or a side for each.
    """
    codes = [CODES[name] for name in types.split()]
    elements = np.asarray(rows, dtype=np.int64)
    side_of_element = np.broadcast_to(sides, len(elements)).astype(int)
    return Meters(
        type=np.tile(codes, len(elements)),
        element=np.repeat(elements, len(codes)),
        side=np.repeat(side_of_element, len(codes)),
    )


def meters_of(*groups: MeterGroup) -> Meters:
    """Return the meters of several groups in turn, as in `meters_of(("vm", [0, 4]), ("p_flow q_flow", [2], 1))`."""
    meters = Meters.of()
    for group in groups:
        meters = meters.followed_by(meters_at(*group))
    return meters


def evenly_spread(rows: Ints, count: int) -> Ints:
    """Return `count` of the rows at even intervals, or all of them if they are fewer."""
    count = min(max(count, 0), len(rows))
    return rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]


def rows_of_meter(meters: Meters, meter_type: str, element: int, side: int) -> Ints:
    """Return the rows of `meters` that have this type, element and side."""
    place = meters_at(meter_type, [element], side).places()
    return np.flatnonzero(meters.places() == place)


def device_meters(network: Network) -> Meters:
    """Return the nine meters of each working LCC link, and those of the power at both sides of each working VSC."""
    links = working(network, LINK)
    both_ends = np.tile([RECTIFIER, INVERTER], len(links))
    return meters_of(
        ("lcc_vdc lcc_p lcc_q lcc_tap", np.repeat(links, 2), both_ends),
        ("lcc_idc", links),
        ("vsc_p vsc_q vsc_p_dc", working(network, CONVERTER)),
    )


def control_orders(network: Network) -> Meters:
    """Return a meter for each quantity that an LCC link is told to hold.

    The control centre knows these orders, so they are readings too.
    """
    rows = working(network, LINK)
    links = network.part.grid.links.take(rows)
    holds_current = links.rectifier_control == "current"
    holds_angle = links.inverter_control == "angle"
    return meters_of(
        ("lcc_idc", rows[holds_current]),
        ("lcc_p", rows[~holds_current], RECTIFIER),
        ("lcc_angle", rows[holds_angle], INVERTER),
        ("lcc_vdc", rows[~holds_angle], INVERTER),
    )


def place_meters(network: Network, metering: str, pmu_share: float, random: np.random.Generator) -> Meters:
    """Draw the meters of a network.

    `full` metering has V, P and Q at each bus, and P and Q at one end of each branch. `sparse` metering has the
    voltages and flows at 30% of those places. A PMU, at `pmu_share` of the buses, reads the angle of its bus and the
    current phasors of the branches that leave it.
    """
    if metering not in _METERED_SHARES:
        raise InputError(f"the metering is 'full' or 'sparse', not '{metering}'")
    share = _METERED_SHARES[metering]
    grid = network.part.grid
    is_alive = network.part.nodes.alive
    is_closed = network.closed.all(axis=0)

    has_voltmeter = _draw_voltmeters(network, share, random)
    has_flow = is_closed & (random.random(len(grid.branches)) < share)
    has_pmu = is_alive & (random.random(len(is_alive)) < pmu_share)
    has_current_phasor = is_closed & has_pmu[grid.branches.from_bus]

    is_ac_bus = grid.buses.phase != DC
    is_ac_branch = grid.branch_phase != DC
    meters = meters_of(
        ("vm", np.flatnonzero(has_voltmeter & is_ac_bus)),
        ("p_inj q_inj", np.flatnonzero(is_alive & is_ac_bus)),
        ("p_flow q_flow", np.flatnonzero(has_flow & is_ac_branch)),
        ("va", np.flatnonzero(has_pmu & is_ac_bus)),
        ("i_mag i_ang", np.flatnonzero(has_current_phasor & is_ac_branch)),
        ("dc_vm", np.flatnonzero(has_voltmeter & ~is_ac_bus)),
        ("dc_p_inj", np.flatnonzero(is_alive & ~is_ac_bus)),
        ("dc_p_flow", np.flatnonzero(has_flow & ~is_ac_branch)),
    )
    return meters.followed_by(device_meters(network))


def _draw_voltmeters(network: Network, share: float, random: np.random.Generator) -> Bools:
    """Draw which buses have a voltmeter. An island that draws none gets one at its first bus."""
    nodes = network.part.nodes
    has_voltmeter = nodes.alive & (random.random(len(nodes)) < share)
    in_metered_island = np.isin(nodes.island, nodes.island[has_voltmeter])
    unmetered = np.flatnonzero(nodes.alive & ~in_metered_island)
    _, first_of_each_island = np.unique(nodes.island[unmetered], return_index=True)
    has_voltmeter[unmetered[first_of_each_island]] = True
    return has_voltmeter


@dataclass(frozen=True)
class Accuracy:
    """How accurate simulated meters are. Each sigma is the larger of an absolute part and a relative one."""

    absolute: float = 0.001
    """In per unit or radians."""
    relative: float = 0.0
    """A share of the true value. It does not apply to angles."""
    of_voltage: float | None = None
    """The share for voltage magnitudes, if it is not `relative`."""

    def sigmas(self, meters: Meters, true_values: Floats) -> Floats:
        """Return each meter's sigma, given its true value. Both are in per unit or radians."""
        of_voltage = self.relative if self.of_voltage is None else self.of_voltage
        if not all(0 <= sigma < _LARGEST_SIGMA for sigma in (self.absolute, self.relative, of_voltage)):
            raise InputError("a sigma must be 0 or more")
        is_voltage = np.isin(meters.type, (CODES["vm"], CODES["dc_vm"]))
        shares = np.where(is_voltage, of_voltage, self.relative)
        shares[_IS_ANGLE[meters.type]] = 0
        return np.maximum(self.absolute, shares * np.abs(true_values))
