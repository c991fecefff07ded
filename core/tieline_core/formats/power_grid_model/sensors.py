"""power-grid-model's symmetric sensors as readings. All numbers here are in per unit and radians.

Most sensors map straight onto our meters. Three kinds do not:

- Sensors on single appliances give a bus's injection only together, and only if they leave no appliance out.
- A shunt is part of the network, so all that its power tells is the voltage.
- A current whose angle is local, which means measured against its own node's voltage, becomes a power flow.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tieline_core.errors import listing
from tieline_core.formats.power_grid_model.dataset import APPLIANCES, BRANCHES, THREE_WINDING, Component, Dataset
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements


class _Terminal(IntEnum):
    """The codes of a sensor's `measured_terminal_type`."""

    BRANCH_FROM = 0
    BRANCH_TO = 1
    SOURCE = 2
    SHUNT = 3
    LOAD = 4
    GENERATOR = 5
    WINDING_1 = 6
    WINDING_2 = 7
    WINDING_3 = 8
    NODE = 9


_SIDE_AT = {_Terminal.BRANCH_FROM: 0, _Terminal.BRANCH_TO: 1}
_WINDING_AT = {_Terminal.WINDING_1: 1, _Terminal.WINDING_2: 2, _Terminal.WINDING_3: 3}
_BRANCH_TERMINALS = (*_SIDE_AT, *_WINDING_AT)
_APPLIANCES_AT = {
    _Terminal.SOURCE: ("source",),
    _Terminal.LOAD: ("sym_load", "asym_load"),
    _Terminal.GENERATOR: ("sym_gen", "asym_gen"),
}
_UNMETERED_VOLTAGE_SIGMA = 0.05
"""A voltage with no better meter is taken as 1 pu with this sigma, which covers the usual operating band."""
_MOST_IDS_IN_A_NAME = 8
"""A sum of more sensors is named by its first, to keep the id short."""


class _Value(NamedTuple):
    """A measured number. An infinite sigma leaves it out."""

    value: float
    sigma: float


class _Power(NamedTuple):
    p: _Value
    q: _Value


class _BranchEnd(NamedTuple):
    branch: int
    side: int


class _Reading(NamedTuple):
    id: str
    type: int
    element: int
    side: int
    value: float
    sigma: float


def read_sensors(dataset: Dataset, grid: Grid) -> Measurements | None:
    """Return the dataset's sensors as one scan of the grid that was built from it, or None if there are none."""
    collector = _Collector(dataset, grid)
    # Voltages come before currents, which may need them.
    dataset.read_each(collector.add_voltage_sensor, "sym_voltage_sensor")
    dataset.read_each(collector.add_power_sensor, "sym_power_sensor")
    dataset.read_each(collector.add_current_sensor, "sym_current_sensor")
    dataset.raise_faults()
    collector.add_up_appliances()
    if not collector.readings:
        return None
    ids, types, elements, sides, values, sigmas = map(np.array, zip(*collector.readings, strict=True))
    scan = Measurements.in_per_unit(grid, Meters(types, elements, sides), values, sigmas, ids)
    warnings = tuple(f"{dataset.path}: {cause}: sensor {listing(named)}" for cause, named in collector.notes.items())
    return replace(scan, path=str(dataset.path), warnings=warnings)


class _Collector:
    """Turns sensors into `readings`. Its `notes` list, by cause, the sensors that the user should be warned of."""

    def __init__(self, dataset: Dataset, grid: Grid) -> None:
        self._dataset = dataset
        self._grid = grid
        self.readings: list[_Reading] = []
        self.notes: dict[str, list[int]] = defaultdict(list)
        self._voltages_by_bus: dict[int, list[_Value]] = defaultdict(list)
        # By the ids of the appliance and of the sensor: what the appliance injects.
        self._appliance_powers: dict[int, dict[int, _Power]] = defaultdict(dict)

    def add_voltage_sensor(self, sensor: Component) -> None:
        """Add a voltage's magnitude, and its angle if the sensor has one."""
        bus = self._bus(sensor, "measured_object")
        base_volts = float(self._grid.buses.base_kv[bus]) * 1e3
        magnitude = _Value(sensor.number("u_measured") / base_volts, sensor.sigma("u_sigma") / base_volts)
        self._voltages_by_bus[bus].append(magnitude)
        self._add(sensor.id, "vm", bus, magnitude)
        if sensor.has("u_angle_measured"):
            # u_sigma is the radius of the phasor's error.
            sigma = magnitude.sigma / magnitude.value if magnitude.value > 0 else math.inf
            self._add(sensor.id, "va", bus, _Value(sensor.number("u_angle_measured"), sigma))

    def add_power_sensor(self, sensor: Component) -> None:
        """Add a flow or an injection. A sensor on an appliance waits for `add_up_appliances`."""
        terminal = _Terminal(sensor.choice("measured_terminal_type", *_Terminal))
        sign = -1 if terminal == _Terminal.LOAD else 1
        power = _measured_power(sensor, sign, self._grid.base_mva * 1e6)
        if terminal in _BRANCH_TERMINALS:
            self._add_flow(sensor, self._branch_end(sensor, terminal), power)
        elif terminal == _Terminal.NODE:
            self._add_injection(sensor.id, self._bus(sensor, "measured_object"), power)
        elif terminal == _Terminal.SHUNT:
            self._add_shunt_voltage(sensor, self._dataset.target(sensor, "measured_object", "shunt"), power)
        else:
            appliance = self._dataset.target(sensor, "measured_object", *_APPLIANCES_AT[terminal])
            self._appliance_powers[appliance.id][sensor.id] = power

    def _add_shunt_voltage(self, sensor: Component, shunt: Component, power: _Power) -> None:
        """Add the voltage that a shunt's power implies: P is G times its square, and Q is -B times its square."""
        bus = self._bus(shunt, "node")
        base_ohms = float(self._grid.buses.base_kv[bus]) ** 2 / self._grid.base_mva
        conductance = shunt.number("g1") * base_ohms
        susceptance = shunt.number("b1") * base_ohms
        squares = []
        for measured, factor in ((power.p, conductance), (power.q, -susceptance)):
            if shunt.flag("status") and factor != 0 and measured.sigma < math.inf:
                squares.append(_Value(measured.value / factor, measured.sigma / abs(factor)))
        square = _weighted_mean(squares)
        if square.value > 0:
            magnitude = math.sqrt(square.value)
            self._add(sensor.id, "vm", bus, _Value(magnitude, square.sigma / (2 * magnitude)))
            return
        self._add(sensor.id, "vm", bus, _Value(math.nan, math.inf))
        if square.sigma < math.inf:
            self.notes["left out, since its shunt draws such power at no voltage"].append(sensor.id)

    def add_current_sensor(self, sensor: Component) -> None:
        """Add a current phasor if its angle is global, and a flow if it is local."""
        end = self._branch_end(sensor, _Terminal(sensor.choice("measured_terminal_type", *_BRANCH_TERMINALS)))
        branches = self._grid.branches
        buses = branches.from_bus if end.side == 0 else branches.to_bus
        bus = int(buses[end.branch])
        base_amperes = float(self._grid.ka_per_unit[bus]) * 1e3
        current = sensor.number("i_measured") / base_amperes
        magnitude = _Value(abs(current), sensor.sigma("i_sigma") / base_amperes)
        reversal = math.pi if current < 0 else 0.0
        angle = _Value(sensor.number("i_angle_measured") + reversal, sensor.sigma("i_angle_sigma"))

        is_global = sensor.flag("angle_measurement_type")
        if is_global:
            self._add(sensor.id, "i_mag", end.branch, magnitude, end.side)
            self._add(sensor.id, "i_ang", end.branch, angle, end.side)
        elif math.inf in (magnitude.sigma, angle.sigma):
            self._add(sensor.id, "i_mag", end.branch, magnitude, end.side)
        else:
            self._add_local_current(sensor, end, _weighted_mean(self._voltages_by_bus[bus]), magnitude, angle)

    def _add_local_current(
        self, sensor: Component, end: _BranchEnd, voltage: _Value, current: _Value, angle: _Value
    ) -> None:
        """A local angle is that of the power, so the voltage's magnitude turns the current into a flow."""
        has_voltmeter = voltage.sigma < _UNMETERED_VOLTAGE_SIGMA
        if not has_voltmeter:
            voltage = _Value(1.0, _UNMETERED_VOLTAGE_SIGMA)
        apparent = voltage.value * current.value
        # The sigmas of the complex power, along its own direction and across it.
        along = math.hypot(voltage.value * current.sigma, voltage.sigma * current.value)
        across = voltage.value * math.hypot(current.value, current.sigma) * angle.sigma
        if not has_voltmeter:
            # With equal sigmas the flow keeps its angle while the ammeter corrects its size.
            along = max(along, across)
            across = along
            self._add(sensor.id, "i_mag", end.branch, current, end.side)
            self.notes["no voltmeter at its node, so its local angle counts as less precise"].append(sensor.id)
        cos = math.cos(angle.value)
        sin = math.sin(angle.value)
        p = _Value(apparent * cos, math.hypot(along * cos, across * sin))
        q = _Value(apparent * sin, math.hypot(along * sin, across * cos))
        self._add_flow(sensor, end, _Power(p, q))

    def add_up_appliances(self) -> None:
        """Add each bus's injection from the sensors on its appliances, once all power sensors have been read."""
        appliances_by_bus: dict[int, list[int]] = defaultdict(list)
        for appliance in self._dataset.of_kind(*APPLIANCES):
            if appliance.kind == "shunt":
                continue
            bus = self._bus(appliance, "node")
            if appliance.flag("status"):
                appliances_by_bus[bus].append(appliance.id)
            else:
                self._leave_out(appliance.id, bus)
        for bus, appliances in sorted(appliances_by_bus.items()):
            if len(appliances) > 1:
                self._add_sum(bus, appliances)
                continue
            for sensor, power in self._appliance_powers[appliances[0]].items():
                self._add_injection(sensor, bus, power)

    def _add_sum(self, bus: int, appliances: list[int]) -> None:
        sensors: list[int] = []
        active = []
        reactive = []
        for appliance in appliances:
            powers = self._appliance_powers[appliance]
            sensors.extend(powers.keys())
            active.append(_weighted_mean([power.p for power in powers.values() if power.p.sigma < math.inf]))
            reactive.append(_weighted_mean([power.q for power in powers.values() if power.q.sigma < math.inf]))
        total = _Power(_sum(active), _sum(reactive))
        if total.p.sigma < math.inf or total.q.sigma < math.inf:
            self._add_injection(_name_of_sum(sensors), bus, total)
        elif sensors:
            self.notes["left out, since another appliance on its node has no sensor"] += sensors
            for appliance in appliances:
                self._leave_out(appliance, bus)

    def _leave_out(self, appliance: int, bus: int) -> None:
        """Add an appliance's sensors with infinite sigmas, so that the results list them as unused."""
        for sensor, power in self._appliance_powers[appliance].items():
            self._add_injection(sensor, bus, _Power(_Value(power.p.value, math.inf), _Value(power.q.value, math.inf)))

    def _add(self, name: int | str, kind: str, element: int, measured: _Value, side: int = 0) -> None:
        self.readings.append(_Reading(f"{name}:{kind}", CODES[kind], element, side, measured.value, measured.sigma))

    def _add_flow(self, sensor: Component, end: _BranchEnd, power: _Power) -> None:
        self._add(sensor.id, "p_flow", end.branch, power.p, end.side)
        self._add(sensor.id, "q_flow", end.branch, power.q, end.side)

    def _add_injection(self, name: int | str, bus: int, power: _Power) -> None:
        self._add(name, "p_inj", bus, power.p)
        self._add(name, "q_inj", bus, power.q)

    def _bus(self, component: Component, attribute: str) -> int:
        node = self._dataset.target(component, attribute, "node")
        return self._grid.lookups["buses"].find(str(node.id))

    def _branch_end(self, sensor: Component, terminal: _Terminal) -> _BranchEnd:
        branches = self._grid.lookups["branches"]
        if terminal in _SIDE_AT:
            branch = self._dataset.target(sensor, "measured_object", *BRANCHES)
            return _BranchEnd(branches.find(str(branch.id)), _SIDE_AT[terminal])
        # Each winding is a branch from its node to the star point.
        transformer = self._dataset.target(sensor, "measured_object", THREE_WINDING)
        return _BranchEnd(branches.find(f"{transformer.id}:{_WINDING_AT[terminal]}"), side=0)


def _measured_power(sensor: Component, sign: int, base_va: float) -> _Power:
    if sensor.has("p_sigma") or sensor.has("q_sigma"):
        p_sigma = sensor.sigma("p_sigma")
        q_sigma = sensor.sigma("q_sigma")
    else:
        # power_sigma is that of the complex power, whose variance P and Q share equally.
        p_sigma = sensor.sigma("power_sigma") / math.sqrt(2)
        q_sigma = p_sigma

    def measured(name: str, sigma: float) -> _Value:
        default = math.nan if sigma == math.inf else None  # a value that does not count may be missing
        return _Value(sign * sensor.number(name, default) / base_va, sigma / base_va)

    return _Power(measured("p_measured", p_sigma), measured("q_measured", q_sigma))


def _weighted_mean(values: list[_Value]) -> _Value:
    """Return the mean by inverse variance. With no usable value its sigma is infinite."""
    least = min((one.sigma for one in values), default=math.inf)
    if least == math.inf:
        return _Value(0.0, math.inf)
    # The weights are relative to the best value's, so that a sigma of 0 is no trouble.
    weights = [1.0 if one.sigma == least else (least / one.sigma) ** 2 for one in values]
    mean = sum(weight * one.value for weight, one in zip(weights, values, strict=True)) / sum(weights)
    return _Value(mean, least / math.sqrt(sum(weights)))


def _sum(values: list[_Value]) -> _Value:
    return _Value(sum(one.value for one in values), math.hypot(*(one.sigma for one in values)))


def _name_of_sum(sensors: list[int]) -> str:
    if len(sensors) > _MOST_IDS_IN_A_NAME:
        return f"{sensors[0]}+{len(sensors) - 1}more"
    return "+".join(map(str, sensors))
