"""The equations of voltage-source converters and LCC links.

A device's *inputs* are a few unknowns of the state, and its *quantities* are named functions of them. Powers are those
drawn from the AC and DC buses.

Each function is written in real arithmetic that also takes complex arguments. Then f(x + jh) has the imaginary part
h·f'(x) for a tiny h, so one complex step gives exact derivatives, and no derivative is written by hand.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tieline_core.arrays import Complexes, Floats, Ints
from tieline_core.grid.keys import Kind
from tieline_core.grid.tables import Converters, Links
from tieline_core.model.network import Network

BRIDGE = 3 * np.sqrt(2) / np.pi
"""A six-pulse bridge's no-load DC voltage over its AC voltage."""
COMMUTATION = 3 / np.pi
"""The DC voltage that a bridge loses to commutation, over its reactance times its current."""
_TINY_SQUARE = 1e-18
"""Added under a square root, which has no derivative at 0."""
_LARGEST_COSINE = 0.9999
"""Beyond this, the slope of the arc cosine runs to infinity."""
_LEAST_SQUARED_TANGENT = 1e-2
"""The (Q/P)² that a station starts with where its orders ask for a smaller one, or for one that cannot be."""
_COMPLEX_STEP = 1e-30
"""Its square is far below rounding error. No difference is taken, so it cannot be too small."""

Quantities = dict[str, Floats]


def converter_quantities(converters: Converters, inputs: Floats, base_mva: float) -> Quantities:
    """The quantities of VSCs, from their AC voltage, the P and Q drawn there, their DC voltage and the DC power."""
    vm, p, q, vm_dc, p_dc = inputs
    # Each of these holds two coefficients: on the voltage at the AC bus, and on the current drawn there.
    filter_voltage = np.array([1 / converters.ratio, -converters.transformer * converters.ratio])
    transformer_current = np.array([np.zeros(len(converters)), converters.ratio])
    valve_current = transformer_current - 1j * converters.filter_b_pu * filter_voltage
    valve_voltage = filter_voltage - converters.reactor * valve_current
    v_real, v_imag = _phasor_parts(valve_voltage, vm, p, q)
    i_real, i_imag = _phasor_parts(valve_current, vm, p, q)

    squared_current = i_real**2 + i_imag**2
    converted = v_real * i_real + v_imag * i_imag
    resistance = np.where(converted.real > 0, converters.loss_rectifier_pu, converters.loss_inverter_pu)
    linear_loss = converters.loss_linear_pu * np.sqrt(squared_current + _TINY_SQUARE)
    loss = converters.loss_constant_pu + linear_loss + resistance * squared_current
    inner_vm = np.sqrt(v_real**2 + v_imag**2)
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


def _phasor_parts(coefficients: Complexes, vm: Floats, p: Floats, q: Floats) -> tuple[Floats, Floats]:
    """The real and imaginary parts of a·V + b·I at a bus whose angle is taken as 0, so that I = (P - jQ) / V."""
    a, b = coefficients
    real = a.real * vm + (b.real * p + b.imag * q) / vm
    imag = a.imag * vm + (b.imag * p - b.real * q) / vm
    return real, imag


def link_quantities(links: Links, inputs: Floats, base_mva: float) -> Quantities:
    """The quantities of LCC links, by equations (1) to (3) of Zhang, Qi and Wang (2023).

    The inputs are the AC voltage, P and Q of the rectifier, the same of the inverter, the DC current, and the
    inverter's DC voltage. The taps and angles follow from these.
    """
    current, inverter_vdc = inputs[6:]
    rectifier_vdc = inverter_vdc + links.r_pu * current
    quantities = {"current": current}
    for side, (vm, p, q), vdc, reactance, sign in (
        ("rectifier", inputs[:3], rectifier_vdc, links.rectifier_x_pu, 1),
        ("inverter", inputs[3:6], inverter_vdc, links.inverter_x_pu, -1),
    ):
        no_load = np.sqrt(p**2 + q**2) / current
        cosine = (vdc + COMMUTATION * reactance * current) / no_load
        quantities |= {
            f"{side}_p": p,
            f"{side}_q": q,
            f"{side}_vdc": vdc,
            f"{side}_tap": no_load / (BRIDGE * vm),
            f"{side}_cosine": cosine,
            f"{side}_angle": _arccos(cosine),
            f"{side}_balance": p - sign * vdc * current,
        }
    return quantities


def _arccos(cosine: Floats) -> Floats:
    """The arc cosine, continued along its tangent near ±1, where an iteration may stray."""
    inside = np.clip(cosine.real, -_LARGEST_COSINE, _LARGEST_COSINE)
    return np.arccos(inside) - (cosine - inside) / np.sqrt(1 - inside**2)


def ordered_link_inputs(links: Links, rectifier_vm: Floats, inverter_vm: Floats) -> Floats:
    """The inputs that the links' controls ask for at these AC voltages.

    An angle too small to exist is taken as a small one.
    """
    rectifier_no_load = BRIDGE * links.rectifier_tap * rectifier_vm
    inverter_no_load = BRIDGE * links.inverter_tap * inverter_vm
    # Seen from the DC line, the inverter is a source whose voltage sags with the current, unless it holds that voltage.
    by_angle = links.inverter_control == "angle"
    source = np.where(by_angle, inverter_no_load * np.cos(np.radians(links.inverter_order)), links.inverter_order)
    sag = np.where(by_angle, COMMUTATION * links.inverter_x_pu, 0.0)
    # An order of power gives the current as the root of (r - sag)·I² + source·I = order.
    order = links.rectifier_order_pu
    root = np.sqrt(np.maximum(source**2 + 4 * (links.r_pu - sag) * order, 0))
    current = np.where(links.rectifier_control == "current", order, 2 * order / (source + root))

    inverter_vdc = source - sag * current
    rectifier_vdc = inverter_vdc + links.r_pu * current
    rectifier = [rectifier_vm, rectifier_vdc * current, _station_q(rectifier_no_load, rectifier_vdc, current)]
    inverter = [inverter_vm, -inverter_vdc * current, _station_q(inverter_no_load, inverter_vdc, current)]
    return np.array([*rectifier, *inverter, current, inverter_vdc])


def _station_q(no_load: Floats, vdc: Floats, current: Floats) -> Floats:
    return current * np.sqrt(np.maximum(no_load**2 - vdc**2, _LEAST_SQUARED_TANGENT * vdc**2))


class Input(NamedTuple):
    """Where one of a device's inputs stands in the state."""

    slot: int
    """Which of the device's pairs."""
    half: int


class Dependence(NamedTuple):
    """How a device's quantity counts for observability."""

    lane: int
    """0 for the active half of the problem, and 1 for the reactive half."""
    slots: tuple[int, ...]
    """Which of the device's pairs it bears on."""


_ACTIVE = 0
_REACTIVE = 1


@dataclass(frozen=True)
class Family:
    """A kind of device: all that the rest of the model must know of it."""

    table: str
    """The grid's table of these devices."""
    quantities: Callable[[Any, Floats, float], Quantities]
    """Gives the quantities from that table, the inputs and the base power."""
    pairs: Callable[[Network, Ints], list[Ints]]
    """Gives, for some rows of the table, an array of pairs for each slot. Slot 1 is -1 for a device that is off."""
    inputs: tuple[Input, ...]
    balances: tuple[str, ...]
    """The quantities that are 0."""
    structure: dict[str, Dependence]
    """By quantity."""


_AC_BUS, _AC_PORT, _DC_BUS, _DC_PORT = range(4)
"""The slots of a VSC."""
_RECTIFIER_BUS, _RECTIFIER_PORT, _INVERTER_BUS, _INVERTER_PORT, _CURRENT, _VOLTAGE = range(6)
"""The slots of a link."""


def _converter_pairs(network: Network, rows: Ints) -> list[Ints]:
    table = network.part.grid.converters
    return [
        table.bus[rows],
        network.pairs_of(Kind.CONVERTER_AC, rows),
        table.dc_bus[rows],
        network.pairs_of(Kind.CONVERTER_DC, rows),
    ]


def _link_pairs(network: Network, rows: Ints) -> list[Ints]:
    table = network.part.grid.links
    return [
        table.rectifier_bus[rows],
        network.pairs_of(Kind.RECTIFIER, rows),
        table.inverter_bus[rows],
        network.pairs_of(Kind.INVERTER, rows),
        network.pairs_of(Kind.LINK_CURRENT, rows),
        network.pairs_of(Kind.LINK_VOLTAGE, rows),
    ]


def _ac_inputs(bus: int, port: int) -> tuple[Input, ...]:
    """The voltage magnitude at a bus, and the P and Q drawn at a port."""
    return Input(bus, 1), Input(port, 0), Input(port, 1)


def _station_structure(side: str, bus: int, port: int, dc_voltage: tuple[int, ...]) -> dict[str, Dependence]:
    return {
        f"{side}_p": Dependence(_ACTIVE, (port,)),
        f"{side}_q": Dependence(_REACTIVE, (port,)),
        f"{side}_vdc": Dependence(_ACTIVE, dc_voltage),
        f"{side}_tap": Dependence(_REACTIVE, (bus, port)),
        f"{side}_angle": Dependence(_REACTIVE, (port,)),
        f"{side}_balance": Dependence(_ACTIVE, (port, _CURRENT, _VOLTAGE)),
    }


CONVERTER = Family(
    table="converters",
    quantities=converter_quantities,
    pairs=_converter_pairs,
    inputs=(*_ac_inputs(_AC_BUS, _AC_PORT), Input(_DC_BUS, 1), Input(_DC_PORT, 0)),
    balances=("balance",),
    structure={
        "p": Dependence(_ACTIVE, (_AC_PORT,)),
        "q": Dependence(_REACTIVE, (_AC_PORT,)),
        "p_dc": Dependence(_ACTIVE, (_DC_PORT,)),
        "modulation": Dependence(_REACTIVE, (_AC_BUS, _AC_PORT)),
        "balance": Dependence(_ACTIVE, (_AC_PORT, _DC_PORT)),
    },
)
LINK = Family(
    table="links",
    quantities=link_quantities,
    pairs=_link_pairs,
    inputs=(
        *_ac_inputs(_RECTIFIER_BUS, _RECTIFIER_PORT),
        *_ac_inputs(_INVERTER_BUS, _INVERTER_PORT),
        Input(_CURRENT, 0),
        Input(_VOLTAGE, 0),
    ),
    balances=("rectifier_balance", "inverter_balance"),
    structure={
        "current": Dependence(_ACTIVE, (_CURRENT,)),
        **_station_structure("rectifier", _RECTIFIER_BUS, _RECTIFIER_PORT, dc_voltage=(_CURRENT, _VOLTAGE)),
        **_station_structure("inverter", _INVERTER_BUS, _INVERTER_PORT, dc_voltage=(_VOLTAGE,)),
    },
)
FAMILIES = (CONVERTER, LINK)


def working(network: Network, family: Family) -> Ints:
    """The rows of a family's table that are switched on."""
    rows = np.arange(len(getattr(network.part.grid, family.table)))
    if not len(rows):
        return rows
    first_port = family.pairs(network, rows)[1]
    return rows[first_port >= 0]


class DeviceRows:
    """Some quantities of one family's devices, as rows of a larger set of equations.

    For each, `rows` holds its number in that set, `devices` its row in the family's table, and `names` its quantity.
    """

    def __init__(self, network: Network, family: Family, rows: Ints, devices: Ints, names: list[str]) -> None:
        self.family = family
        self.rows = rows
        self.devices = devices
        self.names = names
        self.table = getattr(network.part.grid, family.table).take(devices)
        self.pairs = np.column_stack(family.pairs(network, devices))
        """By row and slot."""
        self._base_mva = network.part.grid.base_mva
        self._slots, self._halves = np.array(family.inputs).T
        self.is_magnitude = network.is_node[self.pairs[0, self._slots]]
        """By input: whether it is a node's voltage magnitude."""
        self._by_name = {name: np.flatnonzero(np.array(names) == name) for name in set(names)}

    def inputs(self, state: Floats) -> Floats:
        """The inputs as this state has them, by input and row."""
        return state[self.pairs[:, self._slots], self._halves].T

    def start_inputs(self) -> Floats:
        """Inputs to linearise about before anything is known: voltages of 1 pu, idle VSCs, and links as ordered."""
        ones = np.ones(len(self.rows))
        if self.family is LINK:
            return ordered_link_inputs(self.table, ones, ones)
        zeros = np.zeros(len(self.rows))
        return np.array([ones, zeros, zeros, ones, zeros])

    def evaluate(self, inputs: Floats, magnitude: Callable[[Floats], Floats] | None = None) -> tuple[Floats, Floats]:
        """The rows' values, and their derivatives by row, slot and half.

        In a model whose unknown for a node is not the voltage magnitude itself, `magnitude` turns it into that.
        """
        # By input, by the input that takes the complex step, and by row.
        stepped = inputs[:, None, :] + 1j * _COMPLEX_STEP * np.eye(len(inputs))[:, :, None]
        if magnitude is not None:
            stepped[self.is_magnitude] = magnitude(stepped[self.is_magnitude])
        with np.errstate(all="ignore"):
            quantities = self.family.quantities(self.table, stepped, self._base_mva)
        picked = np.empty(stepped.shape[1:], dtype=complex)
        for name, rows in self._by_name.items():
            picked[:, rows] = quantities[name][:, rows]
        derivatives = np.zeros((*self.pairs.shape, 2))
        derivatives[:, self._slots, self._halves] = picked.imag.T / _COMPLEX_STEP
        return picked[0].real, derivatives
