"""power-grid-model's sensors as readings. All numbers here are in per unit and radians.

Most sensors map straight onto our meters. Two kinds do not:

- Sensors on single appliances give a bus's injection only together, and only if they leave no appliance out.
- A shunt is part of the network, so all that its power tells is the voltage.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Labels
from tieline_core.errors import listing
from tieline_core.formats.power_grid_model.balanced import (
    Power,
    Value,
    current_of,
    has_angles_by_phase,
    power_of,
    voltage_of,
)
from tieline_core.formats.power_grid_model.dataset import (
    APPLIANCES,
    BRANCHES,
    CURRENT_SENSORS,
    POWER_SENSORS,
    THREE_WINDING,
    VOLTAGE_SENSORS,
    Component,
    Dataset,
)
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements

_SIGNS = (
    "In power-grid-model, a sensor on a load or a shunt counts consumption as positive, and one on a node, a source or "
    "a generator counts generation as positive"
)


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
_MOST_IDS_IN_A_NAME = 8
"""A sum of more sensors is named by its first, to keep the id short."""
_INCOMPLETE = "a reading is left out, since its value or its sigma is missing"
_WITHOUT_APPLIANCE = (
    "used in place of the zero injection that power-grid-model gives a node with no appliance in service"
)
_ANGLES_BY_PHASE = (
    "each local angle is taken against its own phase's voltage, where power-grid-model's symmetric estimate would "
    "find next to no current"
)


class _BranchEnd(NamedTuple):
    branch: int
    side: int


class Reading(NamedTuple):
    """One reading of a scan."""

    id: str
    type: int
    element: int
    side: int
    value: float
    sigma: float


@dataclass(frozen=True, eq=False)
class ReadingTable(Meters):
    """Readings as columns, which take far less room in a long series."""

    id: Labels
    value: Floats
    sigma: Floats

    defaults: ClassVar[dict[str, Any]] = Meters.defaults | {"id": "", "value": 0.0, "sigma": 0.0}

    @classmethod
    def listing(cls, readings: list[Reading]) -> ReadingTable:
        """Return the table of these readings."""
        columns = zip(Reading._fields, zip(*readings, strict=True), strict=False)
        return cls.of(**{name: np.array(column) for name, column in columns})

    @classmethod
    def joined(cls, tables: list[ReadingTable]) -> ReadingTable:
        """Return the rows of all these tables."""
        return cls(**{name: np.concatenate([getattr(table, name) for table in tables]) for name in cls.defaults})

    def measurements(self, grid: Grid, path: Path, warnings: Iterable[str]) -> Measurements:
        """Return them as the readings of this grid that this file holds."""
        meters = Meters(self.type, self.element, self.side)
        given = Measurements.in_per_unit(grid, meters, self.value, self.sigma, self.id)
        return replace(given, path=str(path), warnings=tuple(warnings), sign_convention=_SIGNS)


def read_sensors(dataset: Dataset, grid: Grid) -> Measurements | None:
    """Return the dataset's sensors as one scan of the grid that was built from it, or None if there are none."""
    readings, notes = collect_sensors(dataset, grid)
    if not readings:
        return None
    warnings = [f"{dataset.path}: {cause}: sensor {listing(named)}" for cause, named in notes.items()]
    scan = ReadingTable.listing(readings).measurements(grid, dataset.path, warnings)
    if _INCOMPLETE not in notes:
        return scan
    advice = "if an update dataset has them, give it after the input"
    return replace(
        scan, cause_of_gaps=f"values or sigmas are missing in sensor {listing(notes[_INCOMPLETE])}; {advice}"
    )


def collect_sensors(dataset: Dataset, grid: Grid) -> tuple[list[Reading], dict[str, list[int]]]:
    """Return the sensors' readings, and by cause the sensors that the user should be warned of."""
    collector = _Collector(dataset, grid)
    dataset.read_each(collector.add_voltage_sensor, *VOLTAGE_SENSORS)
    dataset.read_each(collector.add_power_sensor, *POWER_SENSORS)
    dataset.read_each(collector.add_current_sensor, *CURRENT_SENSORS)
    # A scenario's statuses are first read here.
    dataset.read_each(_require_status, *APPLIANCES)
    dataset.raise_faults()
    collector.add_up_appliances()
    return collector.readings, collector.notes


def bus_of(dataset: Dataset, grid: Grid, component: Component, attribute: str = "node") -> int:
    """Return the row of the bus whose node is named in this attribute."""
    return grid.lookups["buses"].find(str(dataset.target(component, attribute, "node").id))


def _require_status(appliance: Component) -> None:
    appliance.flag("status")


class _Collector:
    """Turns sensors into `readings`. Its `notes` list, by cause, the sensors that the user should be warned of."""

    def __init__(self, dataset: Dataset, grid: Grid) -> None:
        self._dataset = dataset
        self._grid = grid
        self.readings: list[Reading] = []
        self.notes: dict[str, list[int]] = defaultdict(list)
        self._bus_of_node_sensor: dict[int, int] = {}
        # By the ids of the appliance and of the sensor: what the appliance injects.
        self._appliance_powers: dict[int, dict[int, Power]] = defaultdict(dict)

    def add_voltage_sensor(self, sensor: Component) -> None:
        """Add a voltage's magnitude, and its angle if the sensor has one."""
        bus = self._bus(sensor, "measured_object")
        magnitude, angle = voltage_of(sensor, float(self._grid.buses.base_kv[bus]) * 1e3)
        self._note_gaps(sensor, magnitude)
        self._add(sensor.id, "vm", bus, _usable(magnitude))
        if not math.isnan(angle.value):
            self._add(sensor.id, "va", bus, _usable(angle))
        elif sensor.has("u_angle_measured"):
            self.notes["its angles are left out, since a phase lacks a value"].append(sensor.id)

    def add_power_sensor(self, sensor: Component) -> None:
        """Add a flow or an injection. A sensor on an appliance waits for `add_up_appliances`."""
        terminal = _Terminal(sensor.choice("measured_terminal_type", *_Terminal))
        sign = -1 if terminal == _Terminal.LOAD else 1
        given = power_of(sensor, sign, self._grid.base_mva * 1e6)
        self._note_gaps(sensor, *given)
        power = Power(_usable(given.p), _usable(given.q))
        if terminal in _BRANCH_TERMINALS:
            self._add_flow(sensor, self._branch_end(sensor, terminal), power)
        elif terminal == _Terminal.NODE:
            bus = self._bus(sensor, "measured_object")
            self._add_injection(sensor.id, bus, power)
            if min(power.p.sigma, power.q.sigma) < math.inf:
                self._bus_of_node_sensor[sensor.id] = bus
        elif terminal == _Terminal.SHUNT:
            self._add_shunt_voltage(sensor, self._dataset.target(sensor, "measured_object", "shunt"), power)
        else:
            appliance = self._dataset.target(sensor, "measured_object", *_APPLIANCES_AT[terminal])
            self._appliance_powers[appliance.id][sensor.id] = power

    def _add_shunt_voltage(self, sensor: Component, shunt: Component, power: Power) -> None:
        """Add the voltage that a shunt's power implies: P is G times its square, and Q is -B times its square."""
        bus = self._bus(shunt, "node")
        base_ohms = float(self._grid.buses.base_kv[bus]) ** 2 / self._grid.base_mva
        conductance = shunt.number("g1") * base_ohms
        susceptance = shunt.number("b1") * base_ohms
        squares = []
        for measured, factor in ((power.p, conductance), (power.q, -susceptance)):
            if shunt.flag("status") and factor != 0 and measured.sigma < math.inf:
                squares.append(Value(measured.value / factor, measured.sigma / abs(factor)))
        square = _weighted_mean(squares)
        if square.value > 0:
            magnitude = math.sqrt(square.value)
            self._add(sensor.id, "vm", bus, Value(magnitude, square.sigma / (2 * magnitude)))
            return
        self._add(sensor.id, "vm", bus, Value(math.nan, math.inf))
        if square.sigma < math.inf:
            self.notes["left out, since its shunt draws such power at no voltage"].append(sensor.id)

    def add_current_sensor(self, sensor: Component) -> None:
        """Add a current's magnitude, and its angle, which is global or local."""
        end = self._branch_end(sensor, _Terminal(sensor.choice("measured_terminal_type", *_BRANCH_TERMINALS)))
        branches = self._grid.branches
        buses = branches.from_bus if end.side == 0 else branches.to_bus
        bus = int(buses[end.branch])
        magnitude, angle = current_of(sensor, float(self._grid.ka_per_unit[bus]) * 1e3)
        angle_type = "i_ang" if sensor.flag("angle_measurement_type") else "i_ang_local"
        self._note_gaps(sensor, magnitude, angle)
        if has_angles_by_phase(sensor):
            self.notes[_ANGLES_BY_PHASE].append(sensor.id)
        self._add(sensor.id, "i_mag", end.branch, _usable(magnitude), end.side)
        self._add(sensor.id, angle_type, end.branch, _usable(angle), end.side)

    def _note_gaps(self, sensor: Component, *measured: Value) -> None:
        """Note a sensor that lacks a number. A value with an infinite sigma does not count, and may be missing."""
        if any(math.isnan(one.value + one.sigma) and one.sigma != math.inf for one in measured):
            self.notes[_INCOMPLETE].append(sensor.id)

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
        for sensor, bus in self._bus_of_node_sensor.items():
            if bus not in appliances_by_bus:
                self.notes[_WITHOUT_APPLIANCE].append(sensor)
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
        total = Power(_sum(active), _sum(reactive))
        if total.p.sigma < math.inf or total.q.sigma < math.inf:
            self._add_injection(_name_of_sum(sensors), bus, total)
        elif sensors:
            self.notes["left out, since another appliance on its node has no sensor"] += sensors
            for appliance in appliances:
                self._leave_out(appliance, bus)

    def _leave_out(self, appliance: int, bus: int) -> None:
        """Add an appliance's sensors with infinite sigmas, so that the results list them as unused."""
        for sensor, power in self._appliance_powers[appliance].items():
            self._add_injection(sensor, bus, Power(Value(power.p.value, math.inf), Value(power.q.value, math.inf)))

    def _add(self, name: int | str, kind: str, element: int, measured: Value, side: int = 0) -> None:
        self.readings.append(Reading(f"{name}:{kind}", CODES[kind], element, side, measured.value, measured.sigma))

    def _add_flow(self, sensor: Component, end: _BranchEnd, power: Power) -> None:
        self._add(sensor.id, "p_flow", end.branch, power.p, end.side)
        self._add(sensor.id, "q_flow", end.branch, power.q, end.side)

    def _add_injection(self, name: int | str, bus: int, power: Power) -> None:
        self._add(name, "p_inj", bus, power.p)
        self._add(name, "q_inj", bus, power.q)

    def _bus(self, component: Component, attribute: str) -> int:
        return bus_of(self._dataset, self._grid, component, attribute)

    def _branch_end(self, sensor: Component, terminal: _Terminal) -> _BranchEnd:
        branches = self._grid.lookups["branches"]
        if terminal in _SIDE_AT:
            branch = self._dataset.target(sensor, "measured_object", *BRANCHES)
            return _BranchEnd(branches.find(str(branch.id)), _SIDE_AT[terminal])
        # Each winding is a branch from its node to the star point.
        transformer = self._dataset.target(sensor, "measured_object", THREE_WINDING)
        return _BranchEnd(branches.find(f"{transformer.id}:{_WINDING_AT[terminal]}"), side=0)


def _usable(measured: Value) -> Value:
    """Give a value that lacks a number the infinite sigma that leaves it out."""
    return Value(measured.value, math.inf) if math.isnan(measured.value + measured.sigma) else measured


def _weighted_mean(values: list[Value]) -> Value:
    """Return the mean by inverse variance. With no usable value its sigma is infinite."""
    least = min((one.sigma for one in values), default=math.inf)
    if least == math.inf:
        return Value(0.0, math.inf)
    # The weights are relative to the best value's, so that a sigma of 0 is no trouble.
    weights = [1.0 if one.sigma == least else (least / one.sigma) ** 2 for one in values]
    mean = sum(weight * one.value for weight, one in zip(weights, values, strict=True)) / sum(weights)
    return Value(mean, least / math.sqrt(sum(weights)))


def _sum(values: list[Value]) -> Value:
    return Value(sum(one.value for one in values), math.hypot(*(one.sigma for one in values)))


def _name_of_sum(sensors: list[int]) -> str:
    if len(sensors) > _MOST_IDS_IN_A_NAME:
        return f"{sensors[0]}+{len(sensors) - 1}more"
    return "+".join(map(str, sensors))
