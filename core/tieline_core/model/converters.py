"""The equations of voltage-source converters and LCC links.

Each is written in real arithmetic that also takes complex arguments, so that one complex step gives exact
derivatives. Powers are those drawn from the AC and DC buses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.grid.keys import Kind
from tieline_core.grid.tables import Converters, Links
from tieline_core.model.network import Network

BRIDGE = 3 * np.sqrt(2) / np.pi
"""A six-pulse bridge's no-load DC voltage over its AC voltage."""
_COMMUTATION = 3 / np.pi
_TINY = 1e-18

Quantities = dict[str, Floats]


def converter_quantities(converters: Converters, inputs: Floats, base_mva: float) -> Quantities:
    vm, p, q, vm_dc, p_dc = inputs
    # The valves' voltage and current are linear in those at the bus, whose angle is taken as 0.
    behind_transformer = np.array([1 / converters.ratio, -converters.transformer * converters.ratio])
    current = np.array([0 * converters.ratio, converters.ratio]) - 1j * converters.filter_b_pu * behind_transformer
    voltage = behind_transformer - converters.reactor * current
    (v_re, v_im), (i_re, i_im) = (
        (a.real * vm + (b.real * p + b.imag * q) / vm, a.imag * vm + (b.imag * p - b.real * q) / vm)
        for a, b in (voltage, current)
    )
    squared, converted = i_re**2 + i_im**2, v_re * i_re + v_im * i_im
    quadratic = np.where(converted.real > 0, converters.loss_rectifier_pu, converters.loss_inverter_pu)
    loss = converters.loss_constant_pu + converters.loss_linear_pu * np.sqrt(squared + _TINY) + quadratic * squared
    inner_vm = np.sqrt(v_re**2 + v_im**2)
    return {
        "p": p,
        "q": q,
        "p_dc": p_dc,
        "modulation": inner_vm / vm_dc,
        "inner_vm": inner_vm,
        "loss": loss,
        "balance": converted + p_dc - loss,
        "droop": vm_dc - converters.droop_pu_per_mw * base_mva * p_dc,
    }


def link_quantities(links: Links, inputs: Floats, base_mva: float) -> Quantities:
    """Zhang, Qi and Wang (2023), equations (1) to (3). The taps and angles follow from these unknowns."""
    current, inverter_vdc = inputs[6:]
    quantities = {"current": current}
    for side, (vm, p, q), vdc, reactance, sign in (
        ("rectifier", inputs[:3], inverter_vdc + links.r_pu * current, links.rectifier_x_pu, 1),
        ("inverter", inputs[3:6], inverter_vdc, links.inverter_x_pu, -1),
    ):
        no_load = np.sqrt(p**2 + q**2) / current
        quantities |= {
            f"{side}_p": p,
            f"{side}_q": q,
            f"{side}_vdc": vdc,
            f"{side}_tap": no_load / (BRIDGE * vm),
            f"{side}_cosine": (vdc + _COMMUTATION * reactance * current) / no_load,
            f"{side}_balance": p - sign * vdc * current,
        }
        quantities[f"{side}_angle"] = _arccos(quantities[f"{side}_cosine"])
    return quantities


def _arccos(cosine: Floats) -> Floats:
    """Continued along its tangent near ±1, where an iteration may stray."""
    inside = np.clip(cosine.real, -0.9999, 0.9999)
    return np.arccos(inside) - (cosine - inside) / np.sqrt(1 - inside**2)


def ordered_link_inputs(links: Links, rectifier_vm: Floats, inverter_vm: Floats) -> Floats:
    """The state that the links' controls ask for. An angle too small to exist is taken as a small one."""
    by_angle = links.inverter_control == "angle"
    rectifier_no_load = BRIDGE * links.rectifier_tap * rectifier_vm
    inverter_no_load = BRIDGE * links.inverter_tap * inverter_vm
    source = np.where(by_angle, inverter_no_load * np.cos(np.radians(links.inverter_order)), links.inverter_order)
    sag = by_angle * _COMMUTATION * links.inverter_x_pu
    order = links.rectifier_order_pu
    root = np.sqrt(np.maximum(source**2 + 4 * (links.r_pu - sag) * order, 0))
    current = np.where(links.rectifier_control == "current", order, 2 * order / (source + root))
    inverter_vdc = source - sag * current
    ends = []
    for vm, no_load, vdc, sign in (
        (rectifier_vm, rectifier_no_load, inverter_vdc + links.r_pu * current, 1),
        (inverter_vm, inverter_no_load, inverter_vdc, -1),
    ):
        ends += [vm, sign * vdc * current, current * np.sqrt(np.maximum(no_load**2 - vdc**2, 1e-2 * vdc**2))]
    return np.array([*ends, current, inverter_vdc])


@dataclass(frozen=True)
class Family:
    """A kind of device."""

    table: str
    quantities: Callable[[Any, Floats, float], Quantities]
    pairs: Callable[[Network, Ints], list[Ints]]
    inputs: tuple[tuple[int, int], ...]
    """For each input: which of the pairs, and which half."""
    balances: tuple[str, ...]
    """The quantities that are 0."""
    structure: dict[str, tuple[int, tuple[int, ...]]]
    """For observability, by quantity: active (0) or reactive (1), and the pairs that it bears on."""


def _converter_pairs(network: Network, rows: Ints) -> list[Ints]:
    table = network.part.grid.converters
    ac, dc = (network.pairs_of(kind, rows) for kind in (Kind.CONVERTER_AC, Kind.CONVERTER_DC))
    return [table.bus[rows], ac, table.dc_bus[rows], dc]


def _link_pairs(network: Network, rows: Ints) -> list[Ints]:
    table = network.part.grid.links
    kinds = (Kind.RECTIFIER, Kind.INVERTER, Kind.LINK_CURRENT, Kind.LINK_VOLTAGE)
    rectifier, inverter, current, voltage = (network.pairs_of(kind, rows) for kind in kinds)
    return [table.rectifier_bus[rows], rectifier, table.inverter_bus[rows], inverter, current, voltage]


CONVERTER = Family(
    "converters",
    converter_quantities,
    _converter_pairs,
    ((0, 1), (1, 0), (1, 1), (2, 1), (3, 0)),
    ("balance",),
    {"p": (0, (1,)), "q": (1, (1,)), "p_dc": (0, (3,)), "modulation": (1, (0, 1)), "balance": (0, (1, 3))},
)
LINK = Family(
    "links",
    link_quantities,
    _link_pairs,
    ((0, 1), (1, 0), (1, 1), (2, 1), (3, 0), (3, 1), (4, 0), (5, 0)),
    ("rectifier_balance", "inverter_balance"),
    {"current": (0, (4,))}
    | {
        f"{side}_{name}": lane
        for side, bus, port, vdc in (("rectifier", 0, 1, (4, 5)), ("inverter", 2, 3, (5,)))
        for name, lane in {
            "p": (0, (port,)), "q": (1, (port,)), "vdc": (0, vdc), "tap": (1, (bus, port)), "angle": (1, (port,)),
            "balance": (0, (port, 4, 5)),
        }.items()
    },
)  # fmt: skip
FAMILIES = (CONVERTER, LINK)


def working(network: Network, family: Family) -> Ints:
    """The rows of a family's table that are switched on."""
    rows = np.arange(len(getattr(network.part.grid, family.table)))
    return rows[family.pairs(network, rows)[1] >= 0] if len(rows) else rows


class DeviceRows:
    """Some quantities of one family's devices, as rows of a larger set."""

    def __init__(self, network: Network, family: Family, rows: Ints, devices: Ints, names: list[str]) -> None:
        self.family, self.rows, self.devices, self.names = family, rows, devices, names
        self.table = getattr(network.part.grid, family.table).take(devices)
        self.pairs = np.column_stack(family.pairs(network, devices))
        self._base_mva = network.part.grid.base_mva
        self._slots, self._halves = np.array(family.inputs).T
        self.is_magnitude = network.is_node[self.pairs[0, self._slots]]
        self._by_name = {name: np.flatnonzero(np.array(names) == name) for name in set(names)}

    def inputs(self, state: Floats) -> Floats:
        return state[self.pairs[:, self._slots], self._halves].T

    def evaluate(self, inputs: Floats, magnitude: Callable[[Floats], Floats] | None = None) -> tuple[Floats, Floats]:
        """Values, and derivatives shaped (row, pair, half). `magnitude` turns a node's unknown into its voltage."""
        step = 1e-30
        stepped = inputs[:, None, :] + 1j * step * np.eye(len(inputs))[:, :, None]
        if magnitude is not None:
            stepped[self.is_magnitude] = magnitude(stepped[self.is_magnitude])
        with np.errstate(all="ignore"):
            quantities = self.family.quantities(self.table, stepped, self._base_mva)
        picked = np.empty(stepped.shape[1:], dtype=complex)
        for name, rows in self._by_name.items():
            picked[:, rows] = quantities[name][:, rows]
        derivatives = np.zeros((*self.pairs.shape, 2))
        derivatives[:, self._slots, self._halves] = picked.imag.T / step
        return picked[0].real, derivatives

    def start_inputs(self) -> Floats:
        """Somewhere to linearise before anything is known."""
        ones = np.ones(len(self.rows))
        if self.family is LINK:
            return ordered_link_inputs(self.table, ones, ones)
        return np.array([ones, 0 * ones, 0 * ones, ones, 0 * ones])
