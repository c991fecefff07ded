"""Readings as the user gave them: one scan, or a series."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Floats, Ints, Labels
from tieline_core.errors import InputError
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.measurements.meters import SOURCES, TYPE_NAMES, TYPES, UNITS, Meters, per_unit_scales

_SIDE_NAMES = np.array([(*meter_type.sides, "", "")[:2] for meter_type in TYPES])
_UNIT_NAMES = np.array([(*UNITS[meter_type.dimension], *[""] * 5)[:5] for meter_type in TYPES])


@dataclass(frozen=True, eq=False)
class Readings(Meters):
    """All that is known of each reading but its numbers."""

    id: Labels
    unit: Ints
    scale: Floats
    """From its unit to per unit or radians."""
    source: Ints
    time: Floats
    row: Ints
    """In its file, or 0."""

    defaults: ClassVar[dict[str, Any]] = Meters.defaults | {
        "id": "", "unit": 0, "scale": 1.0, "source": 0, "time": np.nan, "row": 0,
    }  # fmt: skip

    def meters(self) -> Meters:
        return Meters(self.type, self.element, self.side)


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    grid: Grid
    readings: Readings
    values: Floats
    sigmas: Floats
    """Both in each reading's own unit. A NaN value or an infinite sigma leaves a reading out."""
    time_labels: dict[float, str] = field(default_factory=dict)
    path: str = ""
    warnings: tuple[str, ...] = ()
    learned: tuple[Any, ...] = ()
    """What each model of injections expects of this scan."""

    @classmethod
    def in_per_unit(
        cls, grid: Grid, meters: Meters, values: Floats, sigmas: Floats, ids: Any = None, source: Any = 0
    ) -> Measurements:
        """From numbers in per unit and radians. They are kept in the default units where the grid allows."""
        units = np.zeros(len(meters), dtype=int)
        units[np.isnan(per_unit_scales(grid, meters, units))] = list(UNITS["current"]).index("pu")
        scales = per_unit_scales(grid, meters, units)
        ids = [f"m{number + 1}" for number in range(len(meters))] if ids is None else ids
        readings = Readings.of(**meters.columns(), id=np.array(ids, dtype=str), unit=units, scale=scales, source=source)
        return cls(grid, readings, values / scales, sigmas / scales)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<Measurements: {len(self)} readings in {max(len(self.time_labels), 1)} scan(s) of {self.grid.name}>"

    def with_values(self, values: Any, sigmas: Any = None) -> Measurements:
        """The same meters with other numbers, in the same order and units. NaN marks a missing reading."""
        values = self._numbers(values, "values")
        if sigmas is None:
            sigmas = self.sigmas
        elif not ((sigmas := self._numbers(sigmas, "sigmas")) >= 0).all():
            raise InputError(f"the sigma of {self.readings.id[~(sigmas >= 0)][0]} is negative or not a number")
        return Measurements(self.grid, self.readings, values, sigmas, self.time_labels, self.path, self.warnings)

    def at(self, time: float | str | datetime) -> Measurements:
        """The same scan, taken at this time: in seconds, or a date, which is in UTC unless it has a zone."""
        try:
            moment = datetime.fromisoformat(time) if isinstance(time, str) else time
            if isinstance(moment, datetime):
                seconds, label = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), moment.isoformat()
            else:
                seconds, label = float(moment), str(moment)
        except (TypeError, ValueError):
            seconds = np.nan
        if not np.isfinite(seconds):
            raise InputError(f"a scan's time is a number of seconds, a datetime or ISO 8601 text, not {time!r}")
        return replace(
            self, readings=replace(self.readings, time=np.full(len(self), seconds)), time_labels={seconds: label}
        )

    def _numbers(self, given: Any, name: str) -> Floats:
        try:
            numbers = np.array(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"the {name} are not numbers: {error}") from None
        if numbers.shape != self.values.shape:
            raise InputError(f"{len(self)} {name} are needed, one for each reading, not an array of {numbers.shape}")
        return numbers

    def take(self, rows: Ints | Bools) -> Measurements:
        readings = self.readings.take(rows)
        labels = {time: self.time_labels[time] for time in np.unique(readings.time).tolist() if time == time}
        return replace(self, readings=readings, values=self.values[rows], sigmas=self.sigmas[rows], time_labels=labels)

    def followed_by(self, other: Measurements) -> Measurements:
        return replace(
            self,
            readings=self.readings.followed_by(other.readings),
            values=np.append(self.values, other.values),
            sigmas=np.append(self.sigmas, other.sigmas),
            time_labels=self.time_labels | other.time_labels,
        )

    @property
    def time(self) -> float | None:
        """Of a single scan."""
        return next(iter(self.time_labels)) if len(self.time_labels) == 1 else None

    def scans(self) -> Iterator[Measurements]:
        """One for each time, earliest first."""
        if len(self.time_labels) < 2:
            yield self
            return
        order = np.argsort(self.readings.time, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.readings.time[order])) + 1):
            yield self.take(rows)

    def describe(self, rows: Ints) -> list[str]:
        """For messages."""
        pairs = zip(self.readings.id[rows].tolist(), self.readings.row[rows].tolist(), strict=True)
        return [f"{name} (row {row})" if row else name for name, row in pairs]

    def columns(self) -> dict[str, Any]:
        """As in the measurement file. Optional columns are there only where they say something."""
        readings = self.readings
        columns = {"id": readings.id} | meter_columns(self.grid, readings)
        columns |= {"value": self.values, "sigma": self.sigmas}
        if readings.unit.any():
            columns["unit"] = _UNIT_NAMES[readings.type, readings.unit]
        if readings.source.any():
            columns["source"] = np.array(SOURCES)[readings.source]
        if self.time_labels:
            times, at = np.unique(readings.time, return_inverse=True)
            columns["time"] = np.array([self.time_labels[time] for time in times.tolist()])[at]
        return columns


def meter_columns(grid: Grid, meters: Meters) -> dict[str, Any]:
    tables = {table: meters.in_table(table) for table in ("buses", "branches", "converters", "links")}
    numeric = all(getattr(grid, table).id.dtype.kind == "i" for table, rows in tables.items() if len(rows))
    elements = np.zeros(len(meters), dtype=np.int64 if numeric else object)
    for table, rows in tables.items():
        elements[rows] = getattr(grid, table).id[meters.element[rows]].astype(np.int64 if numeric else str)
    columns = {"type": TYPE_NAMES[meters.type], "element": elements, "side": _SIDE_NAMES[meters.type, meters.side]}
    if grid.has_phases:
        columns["phase"] = np.array(PHASES)[grid.buses.phase[meters.buses(grid)] % DC]
    return columns


@dataclass(frozen=True, eq=False)
class MeterSet(Columns):
    """Every meter seen so far, so that one layout of rows serves all scans."""

    identity: Ints
    """A place, and which of the meters there."""

    @staticmethod
    def identities(meters: Meters) -> Ints:
        places = meters.places()
        order = np.argsort(places, kind="stable")
        starts = np.flatnonzero(np.diff(places[order], prepend=-1))
        repeat = np.empty(len(places), dtype=np.int64)
        repeat[order] = np.arange(len(places)) - np.repeat(starts, np.diff(starts, append=len(places)))
        return places << 24 | repeat

    def including(self, identities: Ints) -> MeterSet:
        new = identities[~np.isin(identities, self.identity)] if len(self) else identities
        return MeterSet(np.append(self.identity, new)) if len(new) else self

    def meters(self) -> Meters:
        return Meters.at_places(self.identity >> 24)
