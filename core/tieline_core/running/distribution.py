"""Handing each party the readings of its own meters, in one layout from scan to scan."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Floats, Ints, positions
from tieline_core.grid.division import Division
from tieline_core.grid.part import Part
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import TABLES, Meters
from tieline_core.measurements.readings import Measurements, MeterSet, Readings
from tieline_core.measurements.scan import Scan


def meter_owners(grid: Grid, division: Division, meters: Meters) -> Ints:
    owners = division.of_bus[meters.buses(grid)]
    for table in ("converters", "links"):
        rows = meters.in_table(table)
        owners[rows] = division.owners(grid, table)[meters.element[rows]]
    return owners


def local_elements(part: Part, meters: Meters) -> Ints:
    """The rows in a part's tables, for meters that it owns."""
    elements = np.empty_like(meters.element)
    for table in TABLES:
        rows = meters.in_table(table)
        elements[rows] = np.searchsorted(part.rows[table], meters.element[rows])
    return elements


@dataclass(frozen=True)
class Placement:
    """Where one scan's readings stand among the meters, which are grouped by party."""

    slots: Ints
    bounds: Ints


class ScanDistributor:
    def __init__(self, grid: Grid, division: Division, parts: list[Part]) -> None:
        self._grid, self._division, self._parts = grid, division, parts
        self._known = MeterSet(np.empty(0, dtype=np.int64))
        self._readings: Readings | None = None
        self._sigmas: Floats | None = None
        self._party_sigmas = [np.empty(0) for _ in parts]
        self.meters: list[Meters] = []
        self.placement = Placement(self._known.identity, np.zeros(len(parts) + 1, dtype=int))

    def admit(self, readings: Readings) -> bool:
        """Make room for a scan's meters. Returns whether any are new."""
        if readings is self._readings:
            return False
        identities, bounds = MeterSet.identities(readings), self.placement.bounds
        known = self._known.including(identities)
        grew = known is not self._known or not self.meters
        if grew:
            owners = meter_owners(self._grid, self._division, known.meters())
            self._known = known.take(np.argsort(owners, kind="stable"))
            bounds = np.append(0, np.cumsum(np.bincount(owners, minlength=len(self._parts))))
            every = self._known.meters()
            own = [every.take(np.arange(*bounds[at : at + 2])) for at in range(len(self._parts))]
            self.meters = [Meters(m.type, local_elements(p, m), m.side) for p, m in zip(self._parts, own, strict=True)]
        self._in_order = np.array_equal(identities, self._known.identity)
        slots = np.arange(len(identities)) if self._in_order else positions(identities, self._known.identity)
        self._readings, self._sigmas, self.placement = readings, None, Placement(slots, bounds)
        self._pieces = [slice(*bounds[at : at + 2].tolist()) for at in range(len(self._parts))]
        return grew

    def scans(self, scan: Measurements, time: float | None) -> list[Scan]:
        """Sigmas that have not changed are the same objects as before, which spares sending and weighing them."""
        if scan.sigmas is not self._sigmas:
            self._sigmas, sigmas = scan.sigmas, self._spread(scan.sigmas, np.inf)
            self._party_sigmas = [
                old if np.array_equal(old, sigmas[piece]) else sigmas[piece]
                for old, piece in zip(self._party_sigmas, self._pieces, strict=True)
            ]
        values = self._spread(scan.values, np.nan)
        return [
            Scan(values[piece], sigmas, time) for piece, sigmas in zip(self._pieces, self._party_sigmas, strict=True)
        ]

    def _spread(self, numbers: Floats, absent: float) -> Floats:
        assert self._readings is not None
        if self._in_order:
            return numbers * self._readings.scale
        spread = np.full(len(self._known), absent)
        spread[self.placement.slots] = numbers * self._readings.scale
        return spread
