"""Readings as the user gave them: one scan, or a series."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tieline_core.arrays import Bools, Columns, Floats, Ints, Labels
from tieline_core.errors import InputError
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.measurements.meters import (
    MOST_UNITS,
    SOURCES,
    TABLES,
    TYPE_NAMES,
    TYPES,
    UNITS,
    Meters,
    per_unit_scales,
)


def _padded(names: Sequence[str], width: int) -> list[str]:
    return list(names) + [""] * (width - len(names))


_SIDE_NAMES = np.array([_padded(meter_type.sides, 2) for meter_type in TYPES])
"""By type and side."""
_UNIT_NAMES = np.array([_padded(list(UNITS[meter_type.dimension]), MOST_UNITS) for meter_type in TYPES])
"""By type and unit."""
OWN_SIGNS = "An injection is generation minus load"
_REPEAT_BITS = 24
"""The low bits of a meter's identity, which tell the meters at one place apart. Stored files hold identities."""


@dataclass(frozen=True, eq=False)
class Readings(Meters):
    """All that is known of each reading but its value and its sigma."""

    id: Labels
    unit: Ints
    """The position among the units of its type's dimension."""
    scale: Floats
    """The factor from its unit to per unit or radians."""
    source: Ints
    """The position in `SOURCES`."""
    time: Floats
    """In seconds, or NaN where none was given."""
    row: Ints
    """Its row in its file, or 0."""
    both_ends: Bools
    """Whether it is a status that was given without a side. Its `side` is then 0."""
    all_phases: Bools
    """Whether it is a switching reading that was given without a phase. Its `element` is then the first phase's."""

    defaults: ClassVar[dict[str, Any]] = Meters.defaults | {
        "id": "",
        "unit": 0,
        "scale": 1.0,
        "source": 0,
        "time": np.nan,
        "row": 0,
        "both_ends": False,
        "all_phases": False,
    }

    @cached_property
    def scan_times(self) -> Floats:
        """The distinct times of the meters' readings, earliest first. Switching readings make no scan."""
        times = np.unique(self.time[~self.is_switching])
        return times[~np.isnan(times)]

    def meters(self) -> Meters:
        """Only what is measured where."""
        return Meters(self.type, self.element, self.side)


class LearnedInjections(Protocol):
    """What a learned model of injections expects of one scan."""

    @property
    def meters(self) -> Meters:
        """The injections that the model predicts."""

    @property
    def rejected(self) -> list[int]:
        """The rows of the scan that the model found to be wrong."""

    def judged(self, estimated: Floats) -> tuple[dict[str, Any], list[str]]:
        """Compare with the estimated injections. Gives the model's entry in the summary, and its warnings."""


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """The readings of one scan of a grid, or of a series of scans. `tieline.read_measurements` makes one.

    It is never changed: each method gives a new object. Its length is the number of readings.

    Switching readings are rows like the others. A scan may hold some that have other times than its own.
    """

    grid: Grid
    """The grid whose elements the readings refer to."""
    readings: Readings
    """The id, type, element, unit, source and time of each reading."""
    values: Floats
    """In each reading's own unit. NaN leaves a reading out."""
    sigmas: Floats
    """The standard deviations, in the same units. An infinite one leaves a reading out.

    A switching reading is taken as exact, and has 0 where none was given.
    """
    time_labels: dict[float, str] = field(default_factory=dict)
    """For each time in seconds, the text that it was given as. Empty where the readings have no times."""
    path: str = ""
    """The file that they were read from, if any."""
    warnings: tuple[str, ...] = ()
    """What was odd about them. Every result repeats these."""
    learned: tuple[LearnedInjections, ...] = ()
    """What each model of injections expects of this scan."""
    sign_convention: str = OWN_SIGNS
    """How their file's format counts an injection, for the message about those that seem to be reversed."""
    cause_of_gaps: str = ""
    """Why a scan of them would leave buses unobservable, where their file shows that."""

    @classmethod
    def in_per_unit(
        cls,
        grid: Grid,
        meters: Meters,
        values: Floats,
        sigmas: Floats,
        ids: Sequence[str] | Labels | None = None,
        source: Ints | int = 0,
    ) -> Measurements:
        """Build a scan from numbers in per unit and radians. They are kept in the default units where the grid allows.

        Without `ids`, the readings are named m1, m2 and so on.
        """
        units = np.zeros(len(meters), dtype=int)
        # The one default unit that needs a base voltage is a current's kA.
        lacks_base = np.isnan(per_unit_scales(grid, meters, units))
        units[lacks_base] = list(UNITS["current"]).index("pu")
        scales = per_unit_scales(grid, meters, units)
        if ids is None:
            ids = [f"m{number + 1}" for number in range(len(meters))]
        readings = Readings.of(**meters.columns(), id=np.array(ids, dtype=str), unit=units, scale=scales, source=source)
        return cls(grid, readings, values / scales, sigmas / scales)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        scan_count = max(len(self.readings.scan_times), 1)
        return f"<Measurements: {len(self)} readings in {scan_count} scan(s) of {self.grid.name}>"

    @property
    def time(self) -> float | None:
        """The time of a single scan, in seconds. None for a series, and for a scan without a time."""
        if len(self.time_labels) < 2:
            return next(iter(self.time_labels), None)
        times = self.readings.scan_times
        return float(times[0]) if len(times) == 1 else None

    @property
    def has_only_switching(self) -> bool:
        """Whether there are switching readings and no others, so that there is nothing to estimate from."""
        return self.readings.has_switching and bool(self.readings.is_switching.all())

    def with_values(self, values: ArrayLike, sigmas: ArrayLike | None = None) -> Measurements:
        """The same meters with other numbers, given in the same order and units. NaN marks a missing reading.

        Without `sigmas`, the present ones are kept. Raises `InputError` unless there is one number for each reading,
        and no sigma is negative or NaN.
        """
        values = self._one_for_each(values, "values")
        if sigmas is None:
            sigmas = self.sigmas
        else:
            sigmas = self._one_for_each(sigmas, "sigmas")
            sigmas[self.readings.is_switching & np.isnan(sigmas)] = 0.0
            usable = sigmas >= 0
            if not usable.all():
                raise InputError(f"the sigma of {self.readings.id[~usable][0]} is negative or not a number")
        return replace(self, values=values, sigmas=sigmas, learned=())

    def at(self, time: float | str | datetime) -> Measurements:
        """The same scan, taken at this time.

        The time is a number of seconds, or a date as a `datetime` or as ISO 8601 text. A date is in UTC unless it has
        a zone. Raises `InputError` for anything else. Switching readings of other times keep their distance from it.
        """
        seconds, label = _seconds_and_label(time)
        times = np.full(len(self), seconds)
        labels = {seconds: label}
        if len(self.time_labels) > 1 and self.time is not None:
            times += self.readings.time - self.time
            for other in np.unique(times[times != seconds]).tolist():
                labels[other] = _label_after(label, other - seconds)
        return replace(self, readings=replace(self.readings, time=times), time_labels=labels)

    def take(self, rows: Ints | Bools) -> Measurements:
        """Only some of the readings, chosen by an array of positions or by a mask."""
        readings = self.readings.take(rows)
        times = np.unique(readings.time).tolist()
        labels = {time: self.time_labels[time] for time in times if not math.isnan(time)}
        return replace(self, readings=readings, values=self.values[rows], sigmas=self.sigmas[rows], time_labels=labels)

    def followed_by(self, other: Measurements) -> Measurements:
        """These readings, and after them other readings of the same grid."""
        return replace(
            self,
            readings=self.readings.followed_by(other.readings),
            values=np.append(self.values, other.values),
            sigmas=np.append(self.sigmas, other.sigmas),
            time_labels=self.time_labels | other.time_labels,
        )

    def scans(self) -> Iterator[Measurements]:
        """The readings of each time, earliest first. Readings without times are one scan.

        A time that has only switching readings is no scan. They go with the next scan, or else with the last.
        """
        if len(self.time_labels) < 2 or len(self.readings.scan_times) < 2:
            yield self
            return
        yield from self.shared_among(self.readings.scan_times)

    def shared_among(self, times: Floats) -> Iterator[Measurements]:
        """For each of these rising times: the readings up to it since the time before. The last gets the rest too."""
        turn = np.minimum(np.searchsorted(times, self.readings.time), len(times) - 1)
        order = np.argsort(turn, kind="stable")
        for rows in np.split(order, np.searchsorted(turn[order], np.arange(1, len(times)))):
            yield self.take(rows)

    def describe(self, rows: Ints) -> list[str]:
        """Name these readings for a message: by id, and by row where they came from a file."""
        named = zip(self.readings.id[rows].tolist(), self.readings.row[rows].tolist(), strict=True)
        return [f"{name} (row {row})" if row else name for name, row in named]

    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns of a measurement file, by name. Optional columns are there only where they say something."""
        readings = self.readings
        columns = {"id": readings.id, **meter_columns(self.grid, readings), "value": self.values, "sigma": self.sigmas}
        if readings.has_switching:
            columns["sigma"] = np.where(readings.is_switching & (self.sigmas == 0), np.nan, self.sigmas)
            columns["side"] = np.where(readings.both_ends, "", columns["side"])
            if "phase" in columns:
                columns["phase"] = np.where(readings.all_phases, "", columns["phase"])
        if readings.unit.any():
            columns["unit"] = _UNIT_NAMES[readings.type, readings.unit]
        if readings.source.any():
            columns["source"] = np.array(SOURCES)[readings.source]
        if self.time_labels:
            times, time_of_reading = np.unique(readings.time, return_inverse=True)
            labels = np.array([self.time_labels[time] for time in times.tolist()])
            columns["time"] = labels[time_of_reading]
        return columns

    def _one_for_each(self, given: ArrayLike, name: str) -> Floats:
        """Copy a caller's numbers, checking that there is one for each reading."""
        try:
            numbers = np.array(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"the {name} are not numbers: {error}") from None
        if numbers.shape != self.values.shape:
            raise InputError(f"{len(self)} {name} are needed, one for each reading, not an array of {numbers.shape}")
        return numbers


def _seconds_and_label(time: float | str | datetime) -> tuple[float, str]:
    try:
        moment = datetime.fromisoformat(time) if isinstance(time, str) else time
        if isinstance(moment, datetime):
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), moment.isoformat()
        if math.isfinite(float(moment)):
            return float(moment), str(moment)
    except (TypeError, ValueError):
        pass
    raise InputError(f"a scan's time is a number of seconds, a datetime or ISO 8601 text, not {time!r}")


def _label_after(label: str, seconds: float) -> str:
    """The label of the time so many seconds after this one, written in the same way."""
    try:
        return str(float(label) + seconds)
    except ValueError:
        return (datetime.fromisoformat(label) + timedelta(seconds=seconds)).isoformat()


def meter_columns(grid: Grid, meters: Meters) -> dict[str, NDArray[Any]]:
    """The measurement file's columns `type`, `element` and `side`, and on a grid with phases `phase`."""
    columns = {
        "type": TYPE_NAMES[meters.type],
        "element": _element_ids(grid, meters),
        "side": _SIDE_NAMES[meters.type, meters.side],
    }
    if grid.has_phases:
        phases = grid.buses.phase[meters.buses(grid)]
        columns["phase"] = np.where(phases == DC, "", np.array(PHASES)[phases])
    return columns


def _element_ids(grid: Grid, meters: Meters) -> Labels:
    """The id of each meter's element: integers if those of all metered tables are, and otherwise text."""
    metered = {table: meters.in_table(table) for table in TABLES}
    numeric = all(getattr(grid, table).id.dtype.kind == "i" for table, rows in metered.items() if len(rows))
    ids = np.zeros(len(meters), dtype=np.int64 if numeric else object)
    for table, rows in metered.items():
        ids[rows] = getattr(grid, table).id[meters.element[rows]].astype(np.int64 if numeric else str)
    return ids


@dataclass(frozen=True, eq=False)
class MeterSet(Columns):
    """Every meter seen so far, so that one layout of rows serves all scans."""

    identity: Ints
    """The meter's place, joined with which of the meters at that place it is."""

    @staticmethod
    def identities(meters: Meters) -> Ints:
        """A distinct number for each meter of a scan. Meters at the same place are told apart by their order."""
        places = meters.places()
        order = np.argsort(places, kind="stable")
        group_starts = np.flatnonzero(np.diff(places[order], prepend=-1))
        group_sizes = np.diff(group_starts, append=len(places))
        repeat = np.empty(len(places), dtype=np.int64)
        repeat[order] = np.arange(len(places)) - np.repeat(group_starts, group_sizes)
        return (places << _REPEAT_BITS) | repeat

    def including(self, identities: Ints) -> MeterSet:
        """This set with those meters that it lacks appended. It is the same object if it lacks none."""
        new = identities[~np.isin(identities, self.identity)] if len(self) else identities
        return MeterSet(np.append(self.identity, new)) if len(new) else self

    def meters(self) -> Meters:
        """What each meter of the set measures, and where."""
        return Meters.at_places(self.identity >> _REPEAT_BITS)
