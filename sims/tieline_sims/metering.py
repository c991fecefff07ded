"""Where simulated meters stand, and how good they are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.errors import InputError
from tieline_core.grid.tables import DC
from tieline_core.measurements.meters import CODES, TYPES, Meters
from tieline_core.model.converters import CONVERTER, LINK, working
from tieline_core.model.network import Network

_SPARSE_SHARE = 0.3
_IS_ANGLE = np.array([meter_type.dimension == "angle" for meter_type in TYPES])


def meters_of(*groups: tuple[str, Any] | tuple[str, Any, Any]) -> Meters:
    """From groups of (types apart by spaces, rows, side)."""
    meters = Meters.of()
    for names, rows, *side in groups:
        codes, rows = [CODES[name] for name in names.split()], np.asarray(rows, dtype=np.int64)
        sides = np.repeat(np.broadcast_to(side[0] if side else 0, len(rows)), len(codes))
        meters = meters.followed_by(Meters(np.tile(codes, len(rows)), np.repeat(rows, len(codes)), sides.astype(int)))
    return meters


def device_meters(network: Network) -> Meters:
    """The nine readings of each link, and the power at both sides of each VSC."""
    links = working(network, LINK)
    return meters_of(
        ("lcc_vdc lcc_p lcc_q lcc_tap", np.repeat(links, 2), np.tile([0, 1], len(links))),
        ("lcc_idc", links),
        ("vsc_p vsc_q vsc_p_dc", working(network, CONVERTER)),
    )


def control_orders(network: Network) -> Meters:
    """What each link is told to hold. The control centre knows these, so they are readings too."""
    on = working(network, LINK)
    links = network.part.grid.links.take(on)
    by_current, by_angle = links.rectifier_control == "current", links.inverter_control == "angle"
    return meters_of(
        ("lcc_idc", on[by_current]), ("lcc_p", on[~by_current], 0),
        ("lcc_angle", on[by_angle], 1), ("lcc_vdc", on[~by_angle], 1),
    )  # fmt: skip


def place_meters(network: Network, metering: str, pmu_share: float, random: np.random.Generator) -> Meters:
    """`full`: V, P and Q at each bus, P and Q at one end of each branch. `sparse`: V and flows at 30% of them."""
    if metering not in ("full", "sparse"):
        raise InputError(f"the metering is 'full' or 'sparse', not '{metering}'")
    grid, nodes = network.part.grid, network.part.nodes
    share = 1.0 if metering == "full" else _SPARSE_SHARE
    has_vm = nodes.alive & (random.random(len(nodes)) < share)
    unmetered = np.flatnonzero(nodes.alive & ~np.isin(nodes.island, nodes.island[has_vm]))
    has_vm[unmetered[np.unique(nodes.island[unmetered], return_index=True)[1]]] = True
    has_flow = network.closed.all(axis=0) & (random.random(len(grid.branches)) < share)
    has_pmu = nodes.alive & (random.random(len(nodes)) < pmu_share)
    ac, ac_line = grid.buses.phase != DC, grid.branch_phase != DC

    def where(flags: Bools) -> Ints:
        return np.flatnonzero(flags)

    return meters_of(
        ("vm", where(has_vm & ac)),
        ("p_inj q_inj", where(nodes.alive & ac)),
        ("p_flow q_flow", where(has_flow & ac_line)),
        ("va", where(has_pmu & ac)),
        ("i_mag i_ang", where(network.closed.all(axis=0) & has_pmu[grid.branches.from_bus] & ac_line)),
        ("dc_vm", where(has_vm & ~ac)),
        ("dc_p_inj", where(nodes.alive & ~ac)),
        ("dc_p_flow", where(has_flow & ~ac_line)),
    ).followed_by(device_meters(network))


@dataclass(frozen=True)
class Accuracy:
    """Each sigma is `absolute` (per unit or radians) or, for all but angles, `relative` times the true value."""

    absolute: float = 0.001
    relative: float = 0.0
    of_voltage: float | None = None
    """The share for voltage magnitudes, if it is not `relative`."""

    def sigmas(self, meters: Meters, true_values: Floats) -> Floats:
        of_voltage = self.relative if self.of_voltage is None else self.of_voltage
        if not all(0 <= sigma < 1e3 for sigma in (self.absolute, self.relative, of_voltage)):
            raise InputError("a sigma must be 0 or more")
        shares = np.where(np.isin(meters.type, (CODES["vm"], CODES["dc_vm"])), of_voltage, self.relative)
        return np.maximum(self.absolute, shares * np.abs(true_values) * ~_IS_ANGLE[meters.type])
