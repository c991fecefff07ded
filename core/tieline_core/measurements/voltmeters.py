"""What a scan's voltmeters say of the buses that have no source: whether they are alive all the same."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.grid.part import Part
from tieline_core.grid.supply import LIVE_VOLTAGE, Voltmeters
from tieline_core.measurements.meters import CODES, Meters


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
