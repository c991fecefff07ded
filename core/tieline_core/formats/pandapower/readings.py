"""`net.measurement` as readings. Its units are our defaults, but it counts a bus's power as load.

A reading that is wrong in form is a fault. One that is sound, but that the model has no use for, is kept with an
infinite sigma, and a warning says why.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tieline_core.errors import FileError, listing
from tieline_core.formats.pandapower.tables import (
    CONSUMERS,
    PRODUCERS,
    SIDES,
    Net,
    branch_name,
    branch_side,
    bus_rows,
    flags,
)
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, per_unit_scales
from tieline_core.measurements.readings import Measurements, Readings

_TYPES_AT_BUS = {"v": "vm", "va": "va", "p": "p_inj", "q": "q_inj"}
_TYPES_AT_BRANCH = {"p": "p_flow", "q": "q_flow", "i": "i_mag", "ia": "i_ang"}
_TYPES_AT_DEVICE = {"p": "p_inj", "q": "q_inj", "i": "i_inj_mag", "ia": "i_inj_ang"}
_TYPES_BY_TABLE = {
    "bus": _TYPES_AT_BUS,
    **dict.fromkeys(SIDES, _TYPES_AT_BRANCH),
    **dict.fromkeys(("shunt", *CONSUMERS, *PRODUCERS), _TYPES_AT_DEVICE),
}
"""By pandapower's `element_type` and `measurement_type`: our type of meter."""
_SIGN_CONVENTION = "pandapower counts load as positive at a bus: a reading there is load minus generation"
_MOST_IDS_IN_A_NAME = 12
"""A sum of readings is named by at most so many of their ids, to keep the name short."""


class _Device(NamedTuple):
    """One load or generator of the net."""

    table: str
    label: int


class _Injection(NamedTuple):
    """P or Q at one bus."""

    type: str
    bus: int


@dataclass(frozen=True)
class _Reading:
    id: str
    type: str
    value: float
    sigma: float
    element: int = 0
    side: int = 0
    device: _Device | None = None
    """The load or generator that it meters, where that is not the whole bus."""
    why_unusable: str = ""

    @property
    def is_switched_on(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.sigma))


def readings_from(net: Net, grid: Grid, source: object) -> Measurements | None:
    """Return `net.measurement` as a scan of the grid made from that net, or None if it is empty."""
    if not len(net.measurement):
        return None
    found = _summed_by_bus(_parse_all(net, grid, source), grid)
    left_out = defaultdict(list)
    for reading in found:
        if reading.why_unusable and reading.is_switched_on:
            left_out[reading.why_unusable].append(reading.id)
    warnings = tuple(f"{source}: measurement {listing(ids)} left out: {cause}" for cause, ids in left_out.items())

    readings = Readings.of(
        id=np.array([reading.id for reading in found]),
        type=[CODES[reading.type] for reading in found],
        element=[reading.element for reading in found],
        side=[reading.side for reading in found],
    )
    readings = replace(readings, scale=per_unit_scales(grid, readings, readings.unit))
    values = np.array([reading.value for reading in found])
    sigmas = np.array([np.inf if reading.why_unusable else reading.sigma for reading in found])
    return Measurements(
        grid, readings, values, sigmas, path=str(source), warnings=warnings, sign_convention=_SIGN_CONVENTION
    )


def drop_reading(net: Net, reading_id: str) -> None:
    """Drop the rows of `net.measurement` that a reading's id names. That of a sum names several."""
    parts = {reading_id, *reading_id.split("+")}
    net.measurement = net.measurement.drop([label for label in net.measurement.index if str(label) in parts])


def _parse_all(net: Net, grid: Grid, source: object) -> list[_Reading]:
    incomplete = _injections_of_xward_sources(net)
    readings = []
    faults = []
    for row in net.measurement.itertuples():
        try:
            reading = _parse(net, grid, row)
        except (TypeError, ValueError) as error:
            faults.append((f"measurement {row.Index}", str(error)))
            continue
        if row.element_type == "bus" and _Injection(reading.type, reading.element) in incomplete:
            reading = replace(reading, why_unusable="an xward's inner source adds an unmetered power at that bus")
        readings.append(reading)
    if faults:
        raise FileError(source, faults)
    return readings


def _injections_of_xward_sources(net: Net) -> set[_Injection]:
    """pandapower leaves an xward's inner source out of its bus's power. Only through a resistance does it draw P."""
    xwards = net.xward[flags(net.xward)]
    reactive = {_Injection("q_inj", bus) for bus in bus_rows(net, xwards).tolist()}
    active = {_Injection("p_inj", bus) for bus in bus_rows(net, xwards[xwards.r_ohm != 0]).tolist()}
    return reactive | active


def _parse(net: Net, grid: Grid, row: Any) -> _Reading:
    """Turn a row of `net.measurement` into a reading. Raise a ValueError or TypeError if it is wrong in form."""
    reading = _unplaced_reading(net, row)
    table = row.element_type
    index = int(row.element)
    if table in SIDES:
        side = _side_name(net, table, index, row.side)
        branch = grid.lookups["branches"].find(branch_name(table, index, side))
        return replace(reading, element=branch, side=branch_side(table, side))

    bus_index = index if table == "bus" else net[table].at[index, "bus"]
    reading = replace(reading, element=net.bus.index.get_loc(bus_index))
    if row.measurement_type in ("p", "q") and table not in PRODUCERS:
        reading = replace(reading, value=-reading.value)
    if table == "bus":
        return reading
    device = _Device(table, index)
    cause = _why_device_reading_is_unusable(net, device, row.measurement_type)
    return replace(reading, why_unusable=cause) if cause else replace(reading, device=device)


def _unplaced_reading(net: Net, row: Any) -> _Reading:
    """Check a row, and return its type and numbers."""
    table = row.element_type
    value = float(row.value)
    sigma = float(row.std_dev)
    if not isinstance(table, str) or table not in _TYPES_BY_TABLE:
        raise ValueError(f"Tieline takes no readings on the element type '{table}'")
    types = _TYPES_BY_TABLE[table]
    if row.measurement_type not in types:
        raise ValueError(f"a {table} takes the types {', '.join(types)}, not '{row.measurement_type}'")
    if row.element not in net[table].index:
        raise ValueError(f"there is no {table} {row.element}")
    if np.isinf(value):
        raise ValueError("its value is not a finite number")
    if sigma < 0:
        raise ValueError(f"its std_dev {sigma:g} is negative")
    reading = _Reading(str(row.Index), types[row.measurement_type], value, sigma)
    if np.isnan(sigma) and not np.isnan(value):
        # Any finite sigma will do. It marks the reading as switched on, so that it is warned of.
        return replace(reading, sigma=1.0, why_unusable="it has no std_dev")
    return reading


def _why_device_reading_is_unusable(net: Net, device: _Device, quantity: str) -> str:
    """Return the cause, or nothing if the reading can go into its bus's injection."""
    table = net[device.table]
    if not table.at[device.label, "in_service"]:
        return "its element is out of service"
    if quantity not in ("p", "q"):
        return "currents are taken on branches only"
    impedance_column = "pz_mw" if quantity == "p" else "qz_mvar"
    is_ward_with_shunt = device.table in ("ward", "xward") and table.at[device.label, impedance_column]
    if device.table == "shunt" or is_ward_with_shunt:
        return "a shunt's power belongs to the network, and follows from its voltage"
    return ""


def _side_name(net: Net, table: str, index: int, given: object) -> str:
    """Return the side that is given by its name or by the number of its bus."""
    if isinstance(given, str) and given in SIDES[table]:
        return given
    buses = {side: int(net[table].at[index, f"{side}_bus"]) for side in SIDES[table]}
    for side, bus in buses.items():
        if str(given) in (str(bus), f"{bus}.0"):
            return side
    sides = ", ".join(f"{side} (bus {bus})" for side, bus in buses.items())
    raise ValueError(f"{table} {index} has the sides {sides}, not '{given}'")


def _summed_by_bus(readings: list[_Reading], grid: Grid) -> list[_Reading]:
    """Join the readings on a bus's loads and generators. They give its injection only if they leave none out."""
    buses_of_devices = np.concatenate([table.bus[table.in_service] for table in (grid.loads, grid.generators)])
    device_counts = np.bincount(buses_of_devices, minlength=len(grid.buses))
    positions_by_injection: dict[_Injection, list[int]] = defaultdict(list)
    for position, reading in enumerate(readings):
        if reading.device and reading.is_switched_on and not reading.why_unusable:
            positions_by_injection[_Injection(reading.type, reading.element)].append(position)

    kept = dict(enumerate(readings))
    for injection, positions in positions_by_injection.items():
        group = [readings[position] for position in positions]
        metered_devices = len({reading.device for reading in group})
        if metered_devices < device_counts[injection.bus]:
            cause = "another load or generator at that bus has no such reading"
            for position in positions:
                kept[position] = replace(readings[position], why_unusable=cause)
        elif metered_devices > 1:
            kept[positions[0]] = _sum_over_devices(group)
            for position in positions[1:]:
                del kept[position]
    return list(kept.values())


def _sum_over_devices(readings: list[_Reading]) -> _Reading:
    by_device = defaultdict(list)
    for reading in readings:
        by_device[reading.device].append(reading)
    value, variance = np.sum([_mean_and_variance(group) for group in by_device.values()], axis=0)
    name = "+".join(reading.id for reading in readings[:_MOST_IDS_IN_A_NAME])
    if len(readings) > _MOST_IDS_IN_A_NAME:
        name += "+…"
    return replace(readings[0], id=name, value=value, sigma=np.sqrt(variance))


def _mean_and_variance(readings: list[_Reading]) -> tuple[float, float]:
    """Combine several meters on one device by inverse variance. Exact ones overrule the rest."""
    exact = [reading.value for reading in readings if reading.sigma**2 == 0]
    if exact:
        return float(np.mean(exact)), 0.0
    weights = np.array([reading.sigma**-2 for reading in readings])
    values = np.array([reading.value for reading in readings])
    return float(weights @ values / weights.sum()), float(1 / weights.sum())
