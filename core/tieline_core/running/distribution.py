"""Handing each party the readings of its own meters, in one layout from scan to scan."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from tieline_core.arrays import Floats, Ints, pointers, positions
from tieline_core.grid.division import Division
from tieline_core.grid.part import Part
from tieline_core.grid.tables import Grid
from tieline_core.grid.tap_changers import moved_together
from tieline_core.measurements.meters import CODES, TABLES, Meters
from tieline_core.measurements.readings import Measurements, MeterSet, Readings
from tieline_core.measurements.scan import Scan

NO_METER = -1
"""The slot of a switching reading, which no party gets as a meter."""


def meter_owners(grid: Grid, division: Division, meters: Meters) -> Ints:
    """By meter: the party that owns it, which is the area where it stands or the holder of its converter."""
    owners = division.of_bus[meters.buses(grid)]
    for table in ("converters", "links"):
        rows = meters.in_table(table)
        owners[rows] = division.owners(grid, table)[meters.element[rows]]
    return owners


def with_tie_ends_apart(given: Measurements, division: Division) -> Measurements:
    """The same readings, with each status for both ends of a tie line given once for each end.

    After that, `meter_owners` names the one party that each reading belongs to, switching readings included. The ratio,
    shift and tap of a tie line go to the area of its from end.
    """
    given = _with_taps_for_each_area(given, division)
    branches = given.grid.branches
    is_tie = division.of_bus[branches.from_bus] != division.of_bus[branches.to_bus]
    is_split = given.readings.both_ends.copy()
    is_split[is_split] = is_tie[given.readings.element[is_split]]
    if not is_split.any():
        return given
    origin = np.repeat(np.arange(len(given)), np.where(is_split, 2, 1))
    is_second = np.diff(origin, prepend=-1) == 0
    apart = given.take(origin)
    sides = np.where(is_second, 1, apart.readings.side)
    both_ends = apart.readings.both_ends & ~is_split[origin]
    return replace(apart, readings=replace(apart.readings, side=sides, both_ends=both_ends))


def _with_taps_for_each_area(given: Measurements, division: Division) -> Measurements:
    """Repeat the tap of a changer whose branches lie in several areas, naming a branch of its own to each area."""
    grid = given.grid
    taps = np.flatnonzero(given.readings.type == CODES["tap"])
    places, moved = moved_together(grid, given.readings.element[taps])
    owners = division.owners(grid, "branches")
    foreign = np.flatnonzero(owners[moved] != owners[given.readings.element[taps[places]]])
    if not len(foreign):
        return given
    _, first = np.unique(places[foreign] * len(division.names) + owners[moved[foreign]], return_index=True)
    added = foreign[first]
    repeated = given.take(np.append(np.arange(len(given)), taps[places[added]]))
    elements = np.append(given.readings.element, moved[added])
    return replace(repeated, readings=replace(repeated.readings, element=elements))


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
    """By reading: its meter, or `NO_METER`."""
    bounds: Ints
    """Where each party's meters start, and where the last party's end."""


class ScanDistributor:
    """Remembers every meter seen so far, so that a reading that is missing from a scan changes no layout."""

    def __init__(self, grid: Grid, division: Division, parts: list[Part]) -> None:
        self._grid = grid
        self._division = division
        self._parts = parts
        self._known = MeterSet(np.empty(0, dtype=np.int64))
        self._readings: Readings | None = None
        self._is_in_order = False
        """The last readings are the known meters, in their order."""
        self._meter_slots: Ints = np.empty(0, dtype=np.int64)
        """The slots of the last readings, without those of switching readings."""
        self._sigmas: Floats | None = None
        self._party_sigmas = [np.empty(0) for _ in parts]
        self._party_slices: list[slice] = []
        self.meters: list[Meters] = []
        """By party, in the rows of its own tables."""
        self.placement = Placement(self._known.identity, np.zeros(len(parts) + 1, dtype=int))

    def admit(self, readings: Readings) -> bool:
        """Make room for a scan's meters. Returns whether any are new."""
        if readings is self._readings:
            return False
        meters = readings.meters().take(~readings.is_switching) if readings.has_switching else readings
        identities = MeterSet.identities(meters)
        known = self._known.including(identities)
        has_new_meters = known is not self._known or not self.meters
        bounds = self._group_by_party(known) if has_new_meters else self.placement.bounds
        self._is_in_order = np.array_equal(identities, self._known.identity)
        slots = np.arange(len(identities)) if self._is_in_order else positions(identities, self._known.identity)
        self._meter_slots = slots
        if readings.has_switching:
            slots = np.full(len(readings), NO_METER)
            slots[~readings.is_switching] = self._meter_slots
        self.placement = Placement(slots, bounds)
        self._readings = readings
        self._sigmas = None
        return has_new_meters

    def scans(self, scan: Measurements, time: float | None) -> list[Scan]:
        """Each party's share of the scan that was last admitted, in per unit."""
        if scan.sigmas is not self._sigmas:
            self._sigmas = scan.sigmas
            sigmas = self._by_meter(scan.sigmas, absent=np.inf)
            for party, own in enumerate(self._party_slices):
                if not np.array_equal(self._party_sigmas[party], sigmas[own]):
                    self._party_sigmas[party] = sigmas[own]
        values = self._by_meter(scan.values, absent=np.nan)
        shares = zip(self._party_slices, self._party_sigmas, strict=True)
        return [Scan(values[own], own_sigmas, time) for own, own_sigmas in shares]

    def _group_by_party(self, known: MeterSet) -> Ints:
        owners = meter_owners(self._grid, self._division, known.meters())
        self._known = known.take(np.argsort(owners, kind="stable"))
        bounds = pointers(np.bincount(owners, minlength=len(self._parts)))
        self._party_slices = [slice(start, end) for start, end in pairwise(bounds.tolist())]
        every = self._known.meters()
        self.meters = []
        for part, rows in zip(self._parts, self._party_slices, strict=True):
            own = every.take(np.arange(rows.start, rows.stop))
            self.meters.append(Meters(own.type, local_elements(part, own), own.side))
        return bounds

    def _by_meter(self, numbers: Floats, absent: float) -> Floats:
        assert self._readings is not None, "a scan is admitted first"
        per_unit = numbers * self._readings.scale
        if self._readings.has_switching:
            per_unit = per_unit[~self._readings.is_switching]
        if self._is_in_order:
            return per_unit
        by_meter = np.full(len(self._known), absent)
        by_meter[self._meter_slots] = per_unit
        return by_meter
