"""power-grid-model's update dataset as a series of scans, whose times are the scenarios' numbers.

Each scan has the scenario's sensors, and what else it changes in the terms that a scan has:

- Statuses of branches, taps and shunts are switching readings. Those hold until the next, and a scenario's changes do
  not. So whatever any scenario switches is stated in every scan.
- Loads, generators and sources decide whether a bus has a zero injection. A bus that loses its last one gets an exact
  reading of 0. A bus that gains its first one needs an injection meter, since only that lifts the grid's zero.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tieline_core.errors import FileError, listing
from tieline_core.formats.power_grid_model.dataset import (
    BRANCHES,
    LOADS_AND_GENERATORS,
    THREE_WINDING,
    Component,
    ComponentError,
    Dataset,
)
from tieline_core.formats.power_grid_model.scenarios import Scenario, Updates
from tieline_core.formats.power_grid_model.sections import shunt_admittance, tap_position
from tieline_core.formats.power_grid_model.sensors import Reading, ReadingTable, bus_of, collect_sensors
from tieline_core.formats.tables.table import MOST_ROWS
from tieline_core.grid.shunt_banks import ShuntBanks
from tieline_core.grid.tables import Grid
from tieline_core.grid.topology import closed_ends, components
from tieline_core.measurements.meters import CODES
from tieline_core.measurements.readings import Measurements
from tieline_core.measurements.switching_readings import Settings

_INJECTING = ("source", *LOADS_AND_GENERATORS)
_SETPOINTS = ("p_specified", "q_specified", "u_ref", "u_ref_angle")
_INJECTIONS = (CODES["p_inj"], CODES["q_inj"])
_ROUNDING = 1e-9
"""In per unit. Sums of the same shunts in another order differ by less."""
_NO_INPUT = (
    "an update dataset changes a power-grid-model input, and the grid {} was not read from one; give the input "
    "itself as the grid, and not a converted copy"
)


def read_updates(document: object, path: Path, grid: Grid) -> Measurements:
    """Return a scan for each scenario of a parsed JSON document. Raise a FileError for what cannot be followed."""
    updates = Updates(document, path)
    if not isinstance(grid.origin, Dataset):
        raise FileError(path, [("", _NO_INPUT.format(grid.name))])
    if grid.readings is None:
        raise FileError(path, [("", f"{grid.origin.path} has no sensors, so its scenarios have nothing to estimate")])
    _require_within_limit(len(updates), len(grid.readings), path)
    series = _Series(grid.origin, grid)
    for scenario in updates.applied_to(grid.origin):
        series.add(scenario)
        _require_within_limit(len(updates), len(grid.readings) + len(series.normal_switching), path)
    given = series.measurements(path, updates.is_batch)
    _require_switchable(given, path)
    return given


def _require_within_limit(scenario_count: int, readings_each: int, path: Path) -> None:
    if scenario_count * readings_each > MOST_ROWS:
        cause = (
            f"{scenario_count:,} scenarios of {readings_each:,} readings are more than {MOST_ROWS:,}; split the batch"
        )
        raise FileError(path, [("", cause)])


def _require_switchable(given: Measurements, path: Path) -> None:
    faults = []
    for fault in Settings(given.grid).read(given).faults:
        label = given.time_labels.get(float(given.readings.time[fault.reading]))
        name = str(given.readings.id[fault.reading])
        faults.append((name if label is None else f"scenario {label}, {name}", fault.cause))
    if faults:
        raise FileError(path, faults)


class _Series:
    """Collects the scans of one scenario after another."""

    def __init__(self, base: Dataset, grid: Grid) -> None:
        self._base = base
        self._grid = grid
        self._shunt_banks = ShuntBanks(grid)
        self._appliances_at: dict[int, list[int]] = defaultdict(list)
        for appliance in base.of_kind("shunt", *_INJECTING):
            self._appliances_at[bus_of(base, grid, appliance)].append(appliance.id)
        self._sensors: list[ReadingTable] = []
        self._switching: list[dict[str, Reading]] = []
        """By scenario and by id: the switching readings that differ from the input's."""
        self.normal_switching: dict[str, Reading] = {}
        """By id: the input's state of all that some scenario switches."""
        self._noted: dict[str, dict[int, None]] = defaultdict(dict)
        self._noted_in: dict[str, list[int]] = defaultdict(list)
        """These two are by cause: the sensors to warn of, and the scenarios."""
        self._setpoints: set[str] = set()

    def add(self, scenario: Scenario) -> None:
        """Add the next scenario, or raise a FileError."""
        dataset = scenario.dataset
        readings, notes = collect_sensors(dataset, self._grid)
        for cause, sensors in notes.items():
            self._noted[cause] |= dict.fromkeys(sensors)
            self._noted_in[cause].append(len(self._sensors))
        self._switching.append({})
        metered = {one.element for one in readings if one.type in _INJECTIONS and one.sigma < np.inf}
        zeros: dict[str, Reading] = {}
        for component in scenario.changed:
            if component.kind in _INJECTING:
                dataset.read(partial(self._follow_appliance, dataset, metered, zeros), component)
            else:
                dataset.read(partial(self._follow_switching, dataset), component)
        dataset.raise_faults()
        dataset.read_each(partial(self._require_supply, dataset), "source")
        dataset.raise_faults()
        self._sensors.append(ReadingTable.listing([*readings, *zeros.values()]))

    def measurements(self, path: Path, has_times: bool) -> Measurements:
        """Return all the scans."""
        scans = [
            sensors.followed_by(ReadingTable.listing(list((self.normal_switching | switching).values())))
            for sensors, switching in zip(self._sensors, self._switching, strict=True)
        ]
        warnings = []
        for cause, sensors in self._noted.items():
            scenarios = f", in scenario {listing(self._noted_in[cause])}" if has_times else ""
            warnings.append(f"{path}: {cause}: sensor {listing(sensors)}{scenarios}")
        if self._setpoints:
            warnings.append(
                f"{path}: updates of {listing(sorted(self._setpoints))} are no readings and are not used; "
                "pseudo-measurements and the reference angle keep the input's values"
            )
        given = ReadingTable.joined(scans).measurements(self._grid, path, warnings)
        if not has_times:
            return given
        times = np.repeat(np.arange(len(scans), dtype=float), [len(scan) for scan in scans])
        labels = {float(number): str(number) for number in range(len(scans))}
        return replace(given, readings=replace(given.readings, time=times), time_labels=labels)

    def _follow_switching(self, dataset: Dataset, component: Component) -> None:
        before = self._switching_of(self._base, self._base[component.id])
        for normal, now in zip(before, self._switching_of(dataset, component), strict=True):
            if now != normal:
                self.normal_switching[normal.id] = normal
                self._switching[-1][now.id] = now

    def _switching_of(self, dataset: Dataset, component: Component) -> list[Reading]:
        """Return the switching readings that state how a component is set. A sensor has none."""
        if component.kind == "shunt":
            return [self._shunts_at(dataset, component)]
        find_branch = self._grid.lookups["branches"].find
        if component.kind in BRANCHES:
            tapped = find_branch(str(component.id))
            ends = {"from_status": (tapped, 0), "to_status": (tapped, 1)}
        elif component.kind == THREE_WINDING:
            tapped = find_branch(f"{component.id}:{component.choice('tap_side', 0, 1, 2) + 1}")
            ends = {f"status_{side}": (find_branch(f"{component.id}:{side}"), 0) for side in (1, 2, 3)}
        else:
            return []
        readings = [
            Reading(f"{component.id}:{name}", CODES["status"], branch, side, component.flag(name), 0.0)
            for name, (branch, side) in ends.items()
        ]
        if component.kind in ("transformer", THREE_WINDING):
            readings.append(Reading(f"{component.id}:tap_pos", CODES["tap"], tapped, 0, tap_position(component), 0.0))
        return readings

    def _shunts_at(self, dataset: Dataset, shunt: Component) -> Reading:
        """Return the susceptance of all shunts at this one's bus. Their conductance must follow from that."""
        grid = self._grid
        bus = bus_of(dataset, grid, shunt)
        rated_volts = float(grid.buses.base_kv[bus]) * 1e3
        in_service = self._in_service(dataset, bus, "shunt")
        total = sum(shunt_admittance(one, rated_volts) for one in in_service) / grid.base_mva
        susceptances = grid.buses.shunt.imag.copy()
        susceptances[bus] = total.imag
        if abs(self._shunt_banks.admittances(susceptances)[bus].real - total.real) > _ROUNDING:
            raise ComponentError(
                "a series cannot change the conductance at a node unless the susceptance shows which shunts are on; "
                "give this scenario an input of its own"
            )
        return Reading(f"{grid.buses.id[bus]}:shunt_q", CODES["shunt_q"], bus, 0, total.imag, 0.0)

    def _follow_appliance(
        self, dataset: Dataset, metered: set[int], zeros: dict[str, Reading], appliance: Component
    ) -> None:
        """Add to `zeros` if the bus is left with no injection. `metered` has the buses with an injection meter."""
        before = self._base[appliance.id].attributes
        self._setpoints.update(name for name in _SETPOINTS if appliance.attributes.get(name) != before.get(name))
        is_on = appliance.flag("status")
        bus = bus_of(dataset, self._grid, appliance)
        node = self._grid.buses.id[bus]
        had_injection = bool(self._in_service(self._base, bus, *_INJECTING))
        if bus in metered:
            return
        if is_on and not had_injection:
            raise ComponentError(
                f"it is switched on, but the input holds node {node} at zero injection and no sensor measures it; "
                "give it status 1 in the input, and 0 in the scenarios where it is off"
            )
        if had_injection and not self._in_service(dataset, bus, *_INJECTING):
            for kind in ("p_inj", "q_inj"):
                zeros[f"{node}:{kind}"] = Reading(f"{node}:{kind}", CODES[kind], bus, 0, 0.0, 0.0)

    def _require_supply(self, dataset: Dataset, source: Component) -> None:
        """The bus of an input's source stays a reference, so Tieline cannot find its island dead."""
        if source.flag("status") or not self._base[source.id].flag("status"):
            return
        grid = self._grid
        closed = np.array(closed_ends(grid))
        for reading in self._switching[-1].values():
            if reading.type == CODES["status"]:
                closed[reading.side, reading.element] = reading.value
        joining = closed.all(axis=0)
        island = components(len(grid.buses), grid.branches.from_bus[joining], grid.branches.to_bus[joining])
        supplied = [island[bus_of(dataset, grid, one)] for one in dataset.of_kind("source") if one.flag("status")]
        if island[bus_of(dataset, grid, source)] not in supplied:
            raise ComponentError(
                "a series cannot switch off the last source of an island; open the branches at its node instead"
            )

    def _in_service(self, dataset: Dataset, bus: int, *kinds: str) -> list[Component]:
        appliances = (dataset[number] for number in self._appliances_at[bus])
        return [one for one in appliances if one.kind in kinds and one.flag("status")]
