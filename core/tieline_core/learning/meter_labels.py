"""Naming meters by the grid's ids, which are the same in the whole grid and in an area's part of it."""

from __future__ import annotations

from typing import NamedTuple

from tieline_core.grid.tables import BALANCED, DC, PHASES, Grid
from tieline_core.measurements.meters import CODES, TYPES, Meters


class MeterLabel(NamedTuple):
    """What a meter measures, and where. A model's file stores these fields as a list, in this order."""

    type: str
    element: str
    side: int
    phase: int

    def describe(self) -> str:
        """Return the meter's name for messages, such as `p_flow 7.a from`."""
        element = self.element
        if self.phase not in (BALANCED, DC):
            element += f".{PHASES[self.phase]}"
        words = [self.type, element]
        sides = TYPES[CODES[self.type]].sides
        if self.side < len(sides):
            words.append(sides[self.side])
        return " ".join(words)


def meter_labels(grid: Grid, meters: Meters) -> list[MeterLabel]:
    """Return a label for each meter. One on a converter or a link has no phase."""
    phases = grid.buses.phase[meters.buses(grid)]
    labels = []
    for row in range(len(meters)):
        meter_type = TYPES[meters.type[row]]
        element = getattr(grid, meter_type.table).id[meters.element[row]]
        phase = int(phases[row]) if meter_type.table in ("buses", "branches") else BALANCED
        labels.append(MeterLabel(meter_type.name, str(element), int(meters.side[row]), phase))
    return labels


def meter_names(grid: Grid, meters: Meters) -> list[str]:
    """Return each meter's name for messages."""
    return [label.describe() for label in meter_labels(grid, meters)]
