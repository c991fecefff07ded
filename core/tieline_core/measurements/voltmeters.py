"""What a scan's voltmeters show: whether a bus without a source is alive all the same, and which unit they are in."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.grid.part import Part
from tieline_core.grid.supply import LIVE_VOLTAGE, Voltmeters
from tieline_core.measurements.meters import CODES, Meters

_LOWEST_USUAL_VM = 0.8
_HIGHEST_USUAL_VM = 1.25
"""In per unit. No grid is run outside these, and they are too close for two units to fit one value."""


def is_usual_voltage(in_per_unit: Floats | float) -> Bools:
    """Whether a running grid could have each of these voltages."""
    return np.logical_and(in_per_unit > _LOWEST_USUAL_VM, in_per_unit < _HIGHEST_USUAL_VM)


def fits_by_unit(values: Floats | float, base_kv: Floats | float) -> dict[str, Bools]:
    """By unit: whether each of these numbers would be a usual voltage in it."""
    in_per_unit = {"pu": values, "kV": values / base_kv, "V": values / base_kv / 1000}
    return {unit: is_usual_voltage(voltages) for unit, voltages in in_per_unit.items()}


def count_voltmeters(meters: Meters, values: Floats, sigmas: Floats, bus_count: int) -> Voltmeters:
    """By bus: its voltmeters that read a voltage, and those that read none. `values` are in per unit."""
    is_voltmeter = (meters.type == CODES["vm"]) | (meters.type == CODES["dc_vm"])
    read = np.flatnonzero(is_voltmeter & np.isfinite(values) & np.isfinite(sigmas))
    buses = meters.element[read]
    is_live = values[read] > LIVE_VOLTAGE
    return Voltmeters(np.bincount(buses, is_live, bus_count), np.bincount(buses, ~is_live, bus_count))


def supply_verdicts(part: Part, voltmeters: Voltmeters, someone_is_absent: bool = False) -> tuple[bytes, ...]:
    """A mark of what the voltmeters say of the islands without a source. While it stays, so does the topology.

    A reading of no voltage matters by itself only where an absent area is presumed to feed the island.
    """
    counts = voltmeters.by(part.nodes.island, part.unsupplied, part.island_count)
    verdicts = (counts.live > 0, counts.show_life, (counts.dead > 0) & someone_is_absent)
    return tuple(np.flatnonzero(verdict).tobytes() for verdict in verdicts)


NO_VERDICTS = (b"", b"", b"")
"""The mark where every bus has a source, or no voltmeter has anything to add."""
