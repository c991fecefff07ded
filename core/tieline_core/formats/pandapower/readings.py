"""`net.measurement`. Its units are our defaults, but it counts a bus's power as load."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tieline_core.errors import FileError, listing
from tieline_core.formats.pandapower.tables import (
    CONSUMERS,
    PRODUCERS,
    SIDES,
    branch_name,
    branch_side,
    bus_rows,
    flags,
)
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, per_unit_scales
from tieline_core.measurements.readings import Measurements, Readings

_AT_BUS = {"v": "vm", "va": "va", "p": "p_inj", "q": "q_inj"}
_AT_BRANCH = {"p": "p_flow", "q": "q_flow", "i": "i_mag", "ia": "i_ang"}
_AT_ELEMENT = {"p": "p_inj", "q": "q_inj", "i": "i_inj_mag", "ia": "i_inj_ang"}


@dataclass(frozen=True)
class _Reading:
    id: str
    type: str
    element: int
    side: int
    value: float
    sigma: float
    device: tuple[str, int] | None = None
    """The load or generator that it meters, where that is not the whole bus."""
    unusable: str = ""

    @property
    def counts(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.sigma))


def readings_from(net: Any, grid: Grid, source: object) -> Measurements | None:
    if not len(net.measurement):
        return None
    found, faults = [], []
    # pandapower leaves an xward's inner source out of its bus's power. Only through a resistance does it draw any P.
    xwards = net.xward[flags(net.xward)]
    incomplete = {("q_inj", bus) for bus in bus_rows(net, xwards).tolist()}
    incomplete |= {("p_inj", bus) for bus in bus_rows(net, xwards[xwards.r_ohm != 0]).tolist()}
    for row in net.measurement.itertuples():
        try:
            reading = _reading(net, grid, row)
        except (TypeError, ValueError) as error:
            faults.append((f"measurement {row.Index}", str(error)))
            continue
        if row.element_type == "bus" and (reading.type, reading.element) in incomplete:
            reading = replace(reading, unusable="an xward's inner source adds an unmetered power at that bus")
        found.append(reading)
    if faults:
        raise FileError(source, faults)
    found = _summed_by_bus(net, grid, found)
    left_out = defaultdict(list)
    for reading in found:
        if reading.unusable and reading.counts:
            left_out[reading.unusable].append(reading.id)
    warnings = [f"{source}: measurement {listing(ids)} left out: {cause}" for cause, ids in left_out.items()]
    readings = Readings.of(
        id=np.array([r.id for r in found]), type=[CODES[r.type] for r in found], element=[r.element for r in found],
        side=[r.side for r in found],
    )  # fmt: skip
    readings = replace(readings, scale=per_unit_scales(grid, readings, readings.unit))
    sigmas = np.array([np.inf if r.unusable else r.sigma for r in found])
    return Measurements(grid, readings, np.array([r.value for r in found]), sigmas, {}, str(source), tuple(warnings))


def _reading(net: Any, grid: Grid, row: Any) -> _Reading:
    kind, table, value, sigma = row.measurement_type, row.element_type, float(row.value), float(row.std_dev)
    if table not in ("bus", "shunt", *SIDES, *CONSUMERS, *PRODUCERS):
        raise ValueError(f"Tieline takes no readings on the element type '{table}'")
    types = _AT_BUS if table == "bus" else _AT_BRANCH if table in SIDES else _AT_ELEMENT
    if kind not in types:
        raise ValueError(f"a {table} takes the types {', '.join(types)}, not '{kind}'")
    if row.element not in net[table].index:
        raise ValueError(f"there is no {table} {row.element}")
    if np.isinf(value):
        raise ValueError("its value is not a finite number")
    if sigma < 0:
        raise ValueError(f"its std_dev {sigma:g} is negative")
    index, is_power = int(row.element), kind in ("p", "q")
    reading = _Reading(str(row.Index), types[kind], 0, 0, value, sigma)
    if np.isnan(sigma) and not np.isnan(value):
        reading = replace(reading, sigma=1.0, unusable="it has no std_dev")
    if table in SIDES:
        side = _side(net, table, index, row.side)
        branch = grid.lookups["branches"].find(branch_name(table, index, side))
        return replace(reading, element=branch, side=branch_side(table, side))
    bus = net.bus.index.get_loc(index if table == "bus" else net[table].at[index, "bus"])
    reading = replace(reading, element=bus, value=-value if is_power and table not in PRODUCERS else value)
    if table == "bus":
        return reading
    if not net[table].at[index, "in_service"]:
        return replace(reading, unusable="its element is out of service")
    if not is_power:
        return replace(reading, unusable="currents are taken on branches only")
    if table == "shunt" or (table.endswith("ward") and net[table].at[index, "pz_mw" if kind == "p" else "qz_mvar"]):
        return replace(reading, unusable="a shunt's power belongs to the network, and follows from its voltage")
    return replace(reading, device=(table, index))


def _side(net: Any, table: str, index: int, given: Any) -> str:
    """From a side's name or the number of its bus."""
    if isinstance(given, str) and given in SIDES[table]:
        return given
    buses = {side: int(net[table].at[index, f"{side}_bus"]) for side in SIDES[table]}
    for side, bus in buses.items():
        if str(given) in (str(bus), f"{bus}.0"):
            return side
    sides = ", ".join(f"{side} (bus {bus})" for side, bus in buses.items())
    raise ValueError(f"{table} {index} has the sides {sides}, not '{given}'")


def _summed_by_bus(net: Any, grid: Grid, found: list[_Reading]) -> list[_Reading]:
    """Meters on single loads and generators give a bus's injection only if they leave none of them out."""
    present = np.bincount(
        np.concatenate([table.bus[table.in_service] for table in (grid.loads, grid.generators)]), minlength=len(net.bus)
    )
    groups: dict[tuple[str, int], dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
    for at, reading in enumerate(found):
        if reading.device and reading.counts and not reading.unusable:
            groups[reading.type, reading.element][reading.device].append(at)
    kept = dict(enumerate(found))
    for (_, bus), devices in groups.items():
        rows = sorted(at for own in devices.values() for at in own)
        if len(devices) < present[bus]:
            cause = "another load or generator at that bus has no such reading"
            kept |= {at: replace(found[at], unusable=cause) for at in rows}
        elif len(devices) > 1:
            value, variance = np.sum([_mean([found[at] for at in own]) for own in devices.values()], axis=0)
            name = "+".join(found[at].id for at in rows[:12]) + "+…" * (len(rows) > 12)
            kept[rows[0]] = replace(found[rows[0]], id=name, value=value, sigma=np.sqrt(variance))
            for at in rows[1:]:
                del kept[at]
    return list(kept.values())


def _mean(readings: list[_Reading]) -> tuple[float, float]:
    """Of several meters on one element, with its variance."""
    if exact := [reading.value for reading in readings if reading.sigma**2 == 0]:
        return float(np.mean(exact)), 0.0
    weights = np.array([reading.sigma**-2 for reading in readings])
    return float(weights @ [reading.value for reading in readings] / weights.sum()), float(1 / weights.sum())
