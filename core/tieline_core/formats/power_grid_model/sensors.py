"""power-grid-model's symmetric sensors as readings. All numbers here are in per unit and radians."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline_core.errors import listing
from tieline_core.formats.power_grid_model.dataset import APPLIANCES, BRANCHES, THREE_WINDING, Component, Dataset
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements

_BRANCH_TERMINALS, _NODE = (0, 1, 6, 7, 8), 9
_UNMETERED_VOLTAGE_SIGMA = 0.05


class _Value(NamedTuple):
    value: float
    sigma: float


class _Reading(NamedTuple):
    id: str
    type: int
    element: int
    side: int
    value: float
    sigma: float


def read_sensors(dataset: Dataset, grid: Grid) -> Measurements | None:
    sensors = _Sensors(dataset, grid)
    dataset.read_each(sensors.voltage, "sym_voltage_sensor")
    dataset.read_each(sensors.power, "sym_power_sensor")
    dataset.read_each(sensors.current, "sym_current_sensor")
    dataset.raise_faults()
    sensors.add_up_appliances()
    if not sensors.readings:
        return None
    ids, types, elements, sides, values, sigmas = map(np.array, zip(*sensors.readings, strict=True))
    scan = Measurements.in_per_unit(grid, Meters(types, elements, sides), values, sigmas, ids)
    warnings = tuple(f"{dataset.path}: {cause}: sensor {listing(named)}" for cause, named in sensors.notes.items())
    return replace(scan, path=str(dataset.path), warnings=warnings)


def _mean(values: list[_Value]) -> _Value:
    """By inverse variance."""
    least = min((sigma for _, sigma in values), default=math.inf)
    if least == math.inf:
        return _Value(0.0, math.inf)
    weights = [1.0 if sigma == least else (least / sigma) ** 2 for _, sigma in values]
    mean = sum(weight * value for weight, (value, _) in zip(weights, values, strict=True)) / sum(weights)
    return _Value(mean, least / math.sqrt(sum(weights)))


class _Sensors:
    def __init__(self, dataset: Dataset, grid: Grid) -> None:
        self.dataset, self.grid = dataset, grid
        self.readings: list[_Reading] = []
        self.notes: dict[str, list[int]] = defaultdict(list)
        self.voltages: dict[int, list[_Value]] = defaultdict(list)
        """By bus."""
        self.on_appliance: dict[int, dict[int, tuple[_Value, _Value]]] = defaultdict(dict)
        """By the ids of the appliance and the sensor: the P and Q that it injects."""

    def _add(self, name: object, kind: str, element: int, reading: _Value, side: int = 0) -> None:
        self.readings.append(_Reading(f"{name}:{kind}", CODES[kind], element, side, *reading))

    def _bus(self, component: Component, name: str) -> int:
        return self.grid.lookups["buses"].find(str(self.dataset.target(component, name, "node").id))

    def _end(self, sensor: Component, terminal: int) -> tuple[int, int]:
        """The branch and the side."""
        find = self.grid.lookups["branches"].find
        if terminal < 2:
            return find(str(self.dataset.target(sensor, "measured_object", *BRANCHES).id)), terminal
        return find(f"{self.dataset.target(sensor, 'measured_object', THREE_WINDING).id}:{terminal - 5}"), 0

    def voltage(self, sensor: Component) -> None:
        bus = self._bus(sensor, "measured_object")
        volts = float(self.grid.buses.base_kv[bus]) * 1e3
        size = _Value(sensor.number("u_measured") / volts, sensor.sigma("u_sigma") / volts)
        self.voltages[bus].append(size)
        self._add(sensor.id, "vm", bus, size)
        if sensor.has("u_angle_measured"):
            # u_sigma is the radius of the phasor's error.
            spread = size.sigma / size.value if size.value > 0 else math.inf
            self._add(sensor.id, "va", bus, _Value(sensor.number("u_angle_measured"), spread))

    def power(self, sensor: Component) -> None:
        terminal, base = sensor.choice("measured_terminal_type", *range(10)), self.grid.base_mva * 1e6
        if sensor.has("p_sigma") or sensor.has("q_sigma"):
            sigmas = sensor.sigma("p_sigma"), sensor.sigma("q_sigma")
        else:
            sigmas = (sensor.sigma("power_sigma") / math.sqrt(2),) * 2
        sign = -1 if terminal == APPLIANCES["sym_load"] else 1
        p, q = (
            _Value(sign * sensor.number(name, math.nan if sigma == math.inf else None) / base, sigma / base)
            for name, sigma in zip(("p_measured", "q_measured"), sigmas, strict=True)
        )
        if terminal in _BRANCH_TERMINALS:
            self._add_flow(sensor, *self._end(sensor, terminal), p, q)
        elif terminal == _NODE:
            self._add_injection(sensor.id, self._bus(sensor, "measured_object"), p, q)
        else:
            kinds = [kind for kind, code in APPLIANCES.items() if code == terminal]
            appliance = self.dataset.target(sensor, "measured_object", *kinds)
            if appliance.kind == "shunt":
                self._add_shunt(sensor, appliance, p, q)
            else:
                self.on_appliance[appliance.id][sensor.id] = p, q

    def _add_flow(self, sensor: Component, branch: int, side: int, p: _Value, q: _Value) -> None:
        self._add(sensor.id, "p_flow", branch, p, side)
        self._add(sensor.id, "q_flow", branch, q, side)

    def _add_injection(self, name: object, bus: int, p: _Value, q: _Value) -> None:
        self._add(name, "p_inj", bus, p)
        self._add(name, "q_inj", bus, q)

    def _add_shunt(self, sensor: Component, shunt: Component, p: _Value, q: _Value) -> None:
        """A shunt is part of the network, so all that its power tells is the voltage."""
        bus = self._bus(shunt, "node")
        ohms = float(self.grid.buses.base_kv[bus]) ** 2 / self.grid.base_mva * shunt.flag("status")
        parts = (p, shunt.number("g1") * ohms), (q, -shunt.number("b1") * ohms)
        square = _mean([_Value(power / y, sigma / abs(y)) for (power, sigma), y in parts if y and sigma < math.inf])
        if square.value > 0:
            size = math.sqrt(square.value)
            self._add(sensor.id, "vm", bus, _Value(size, square.sigma / (2 * size)))
            return
        self._add(sensor.id, "vm", bus, _Value(math.nan, math.inf))
        if square.sigma < math.inf:
            self.notes["left out, since its shunt draws such power at no voltage"].append(sensor.id)

    def current(self, sensor: Component) -> None:
        branch, side = self._end(sensor, sensor.choice("measured_terminal_type", *_BRANCH_TERMINALS))
        bus = int((self.grid.branches.from_bus, self.grid.branches.to_bus)[side][branch])
        amperes = float(self.grid.ka_per_unit[bus]) * 1e3
        current = sensor.number("i_measured") / amperes
        size = _Value(abs(current), sensor.sigma("i_sigma") / amperes)
        angle = _Value(sensor.number("i_angle_measured") + math.pi * (current < 0), sensor.sigma("i_angle_sigma"))
        if sensor.flag("angle_measurement_type"):
            self._add(sensor.id, "i_mag", branch, size, side)
            self._add(sensor.id, "i_ang", branch, angle, side)
        elif math.inf in (size.sigma, angle.sigma):
            self._add(sensor.id, "i_mag", branch, size, side)
        else:
            self._add_local_current(sensor, branch, side, _mean(self.voltages[bus]), size, angle)

    def _add_local_current(
        self, sensor: Component, branch: int, side: int, voltage: _Value, size: _Value, angle: _Value
    ) -> None:
        """A local angle is that of the power, so the voltage's magnitude turns the current into a flow."""
        cos, sin = math.cos(angle.value), math.sin(angle.value)
        metered = voltage.sigma < _UNMETERED_VOLTAGE_SIGMA
        voltage = voltage if metered else _Value(1.0, _UNMETERED_VOLTAGE_SIGMA)
        power = voltage.value * size.value
        along = math.hypot(voltage.value * size.sigma, voltage.sigma * size.value)
        across = voltage.value * math.hypot(size.value, size.sigma) * angle.sigma
        if not metered:
            # With equal sigmas the flow keeps its angle while the ammeter corrects its size.
            along = across = max(along, across)
            self._add(sensor.id, "i_mag", branch, size, side)
            self.notes["no voltmeter at its node, so its local angle counts as less precise"].append(sensor.id)
        p = _Value(power * cos, math.hypot(along * cos, across * sin))
        self._add_flow(sensor, branch, side, p, _Value(power * sin, math.hypot(along * sin, across * cos)))

    def add_up_appliances(self) -> None:
        at_bus: dict[int, list[int]] = defaultdict(list)
        for appliance in self.dataset.of_kind(*APPLIANCES.keys() - {"shunt"}):
            bus = self._bus(appliance, "node")
            if appliance.flag("status"):
                at_bus[bus].append(appliance.id)
            else:
                self._leave_out(appliance.id, bus)
        for bus, appliances in sorted(at_bus.items()):
            metered = [self.on_appliance[appliance] for appliance in appliances]
            if len(metered) == 1:
                for sensor, (p, q) in metered[0].items():
                    self._add_injection(sensor, bus, p, q)
                continue
            p, q = (_total([[pair[half] for pair in sensors.values()] for sensors in metered]) for half in (0, 1))
            named = [sensor for sensors in metered for sensor in sensors]
            if min(p.sigma, q.sigma) < math.inf:
                name = "+".join(map(str, named)) if len(named) <= 8 else f"{named[0]}+{len(named) - 1}more"
                self._add_injection(name, bus, p, q)
            elif named:
                self.notes["left out, since another appliance on its node has no sensor"] += named
                for number in appliances:
                    self._leave_out(number, bus)

    def _leave_out(self, appliance: int, bus: int) -> None:
        for sensor, (p, q) in self.on_appliance[appliance].items():
            self._add_injection(sensor, bus, _Value(p.value, math.inf), _Value(q.value, math.inf))


def _total(appliances: list[list[_Value]]) -> _Value:
    means = [_mean([reading for reading in readings if reading.sigma < math.inf]) for readings in appliances]
    return _Value(sum(mean.value for mean in means), math.hypot(*(mean.sigma for mean in means)))
