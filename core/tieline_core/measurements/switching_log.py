"""The readings of breakers, taps and shunts, each of which holds until the next one of its element.

The log is a list of *moments* in order of time. A moment says which settings were read then, as a compressed mask, and
lists only those whose value differs from their reading before. So a full status table in every scan costs a few hundred
bytes, and yet nothing is lost: a reading that comes late holds until the next moment that read the same setting.

One array holds the values as of some moment. It is moved to another by applying or undoing the changes between them,
which costs next to nothing when scans come in order.

When the list outgrows its budget, its older half is folded into the first moment. The state before that is forgotten.
"""

from __future__ import annotations

import math
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.errors import InputError, listing
from tieline_core.grid.switching import SwitchingState
from tieline_core.grid.tables import PHASES, Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.measurements.switching_readings import TABLE_OF_SETTING, Settings

MOST_BYTES = 32_000_000
"""The budget of the list of moments. It holds 160,000 scans that change nothing, which is 3 days of one every 2 s."""
_BYTES_OF_A_MOMENT = 200
_BYTES_OF_ITS_ARRAYS = 400
"""What Python takes for a moment, and for the three arrays of one that has changes, beside their content."""
_BYTES_OF_A_CHANGE = 24
_NO_SETTINGS: Ints = np.empty(0, dtype=np.int64)
_NO_VALUES: Floats = np.empty(0)
_TIME = attrgetter("time")


@dataclass(slots=True)
class _Moment:
    """All that was read at one time."""

    time: float
    read: bytes = b""
    """The settings that were read, as a compressed mask. Empty for none."""
    settings: Ints = field(default_factory=lambda: _NO_SETTINGS)
    values: Floats = field(default_factory=lambda: _NO_VALUES)
    """Those among them that changed, and their new values."""
    replaced: Floats = field(default_factory=lambda: _NO_VALUES)
    """Their values before, for as long as the moment is applied."""

    def change(self, settings: Ints, values: Floats) -> None:
        """Add these changes, in place of any earlier ones of the same settings. The moment must not be applied."""
        kept = ~np.isin(self.settings, settings)
        self.settings = np.append(self.settings[kept], settings)
        self.values = np.append(self.values[kept], values)


class SwitchingLog:
    """All that has been read of a grid's switching, by time. Before the first reading, the grid's own state holds."""

    def __init__(self, grid: Grid, most_bytes: int = MOST_BYTES) -> None:
        self.revision = 0
        """It rises whenever a reading changes the state at any time, and so tells when to store the log again."""
        self._settings = Settings(grid)
        self._most_bytes = most_bytes
        self._bytes = 0
        self._moments = [_Moment(-math.inf)]
        self._folded_times = np.full(self._settings.count, -math.inf)
        """By setting: when the reading was taken that the first moment holds."""
        self._values = np.full(self._settings.count, np.nan)
        """By setting, after the moments that are applied. NaN where it has not been read."""
        self._applied = 0
        self._state = self._settings.normal
        self._state_is_stale = False
        self._latest_time = -math.inf
        self._asked_time = -math.inf
        self._last_packed = (_NO_SETTINGS, b"")

    def record(self, given: Measurements) -> list[str]:
        """Take in the switching readings among these. Recording the same ones again changes nothing.

        Readings without a time come after all that is recorded so far. A reading replaces one that was recorded for
        the same element and time, and the warnings that are returned say so. Raises `InputError`, and records
        nothing, if the grid cannot follow some reading.
        """
        if not given.readings.has_switching:
            return []
        read = self._settings.read(given)
        if read.faults:
            lines = []
            for fault in read.faults:
                named = given.describe(np.array([fault.reading] + ([] if fault.other is None else [fault.other])))
                lines.append(" ".join([f"reading {named[0]}: {fault.cause}", *named[1:]]))
            raise InputError(listing(lines))
        values = read.values
        replaces = self._record_by_time(given.readings.time[values.reading], values.setting, values.value)
        if not replaces.any():
            return []
        named = given.describe(np.unique(values.reading[replaces]))
        return [f"another state was given earlier for the same element and time, and is replaced: {listing(named)}"]

    def state_at(self, time: float | None) -> SwitchingState:
        """The state at this time, or with None the latest. It is the same object as last time if nothing differs.

        Raises `InputError` for a time so long ago that its state is forgotten.
        """
        time = self._moments[-1].time if time is None else time
        if time < self._moments[0].time:
            raise InputError(
                f"the switching is remembered back to the time {self._moments[0].time:.15g} s, and this scan is from "
                f"{time:.15g} s; estimate it with a new estimator"
            )
        self._asked_time = time
        self._apply(bisect_right(self._moments, time, key=_TIME))
        if self._state_is_stale:
            self._state_is_stale = False
            changes = self._settings.state_of(self._values).changes_from(self._state)
            if changes:
                self._state = replace(self._state, **changes)
        return self._state

    def export(self) -> dict[str, list[Any]]:
        """The log as columns of plain values, which name the elements by id and phase. `restore` takes them.

        It has a row for each change that is remembered, and for the last reading of each setting.
        """
        last_times = self._last_read_times(self._moments)
        self._apply(len(self._moments))
        read = np.flatnonzero(~np.isnan(self._values))
        changed = [moment for moment in self._moments[1:] if len(moment.settings)]
        folded = self._moments[0]
        settings = [folded.settings, *(moment.settings for moment in changed)]
        values = [folded.values, *(moment.values for moment in changed)]
        times = [self._folded_times[folded.settings], *(np.full(len(m.settings), m.time) for m in changed)]
        last_changes = np.full(self._settings.count, -math.inf)
        np.maximum.at(last_changes, np.concatenate(settings), np.concatenate(times))
        confirmed = read[last_times[read] > last_changes[read]]
        return {
            **self._names(np.concatenate([*settings, confirmed])),
            "time": np.concatenate([*times, last_times[confirmed]]).tolist(),
            "value": np.concatenate([*values, self._values[confirmed]]).tolist(),
            "forgotten_before": [folded.time] if math.isfinite(folded.time) else [],
        }

    def restore(self, exported: Mapping[str, list[Any]]) -> list[str]:
        """Record what `export` gave. The warnings that are returned name what the grid no longer has."""
        grid = self._settings.grid
        settings = np.full(len(exported["setting"]), -1)
        values = np.array(exported["value"], dtype=float)
        names = list(zip(exported["setting"], exported["element"], exported["phase"], strict=True))
        for at, (kind, element, phase) in enumerate(names):
            row = grid.lookups[TABLE_OF_SETTING[kind]].find(element, PHASES.index(phase))
            if row >= 0:
                settings[at] = self._settings.first[kind] + row
        taps = self._settings.block("tap")
        of_taps = np.flatnonzero((settings >= taps.start) & (settings < taps.stop))
        settings[of_taps[self._settings.tap_rows(settings[of_taps] - taps.start, values[of_taps]) < 0]] = -1

        times = np.array(exported["time"], dtype=float)
        order = np.lexsort((settings, times))
        order = order[settings[order] >= 0]
        self._record_by_time(times[order], settings[order], values[order])
        for time in exported["forgotten_before"]:
            self._moment_at(max(time, self._moments[0].time))
            self._fold(bisect_right(self._moments, time, key=_TIME))
        lost = dict.fromkeys(f"{names[at][0]} of {names[at][1]}" for at in np.flatnonzero(settings < 0).tolist())
        return [f"stored switching readings do not fit {grid.name}, and are dropped: {listing(lost)}"] if lost else []

    def _names(self, settings: Ints) -> dict[str, list[Any]]:
        """The columns that name these settings in any grid that has their elements."""
        grid = self._settings.grid
        kinds, rows = self._settings.kinds_and_rows(settings)
        elements = np.empty(len(settings), dtype=object)
        phases = np.zeros(len(settings), dtype=int)
        phases_in = {"buses": grid.buses.phase, "branches": grid.branch_phase}
        for kind, table in enumerate(TABLE_OF_SETTING.values()):
            chosen = kinds == kind
            elements[chosen] = getattr(grid, table).id[rows[chosen]].astype(str)
            if table in phases_in:
                phases[chosen] = phases_in[table][rows[chosen]]
        return {
            "setting": np.array(list(TABLE_OF_SETTING), dtype=object)[kinds].tolist(),
            "element": elements.tolist(),
            "phase": np.array(PHASES, dtype=object)[phases].tolist(),
        }

    def _record_by_time(self, times: Floats, settings: Ints, values: Floats) -> Bools:
        """Record values that are in order of time. Returns which replace another that has the same time."""
        replaces = np.zeros(len(times), dtype=bool)
        if not len(times):
            return replaces
        if np.isnan(times[0]):
            self._record_at(math.nextafter(self._latest_time, math.inf), settings, values)
        else:
            starts = [0, *(np.flatnonzero(np.diff(times)) + 1).tolist()]
            for start, end in zip(starts, [*starts[1:], len(times)], strict=True):
                replaces[start:end] = self._record_at(float(times[start]), settings[start:end], values[start:end])
            self._latest_time = max(self._latest_time, float(times[-1]))
        if self._bytes > self._most_bytes:
            # What lies after the scan last asked for is kept at any cost, since its scans are still to come.
            self._fold(min(len(self._moments) // 2 + 1, bisect_right(self._moments, self._asked_time, key=_TIME)))
        return replaces

    def _record_at(self, time: float, settings: Ints, values: Floats) -> Bools:
        """Record values of one time. Returns which replace another that has that time."""
        number = self._moment_at(max(time, self._moments[0].time))
        moment = self._moments[number]
        self._apply(number + 1)
        differs = self._values[settings] != values
        if number == 0:
            differs &= self._folded_times[settings] <= time
            replaces = differs & (self._folded_times[settings] == time)
            self._folded_times[settings] = np.maximum(self._folded_times[settings], time)
        else:
            replaces = differs & self._unpacked(moment.read)[settings] if differs.any() else differs
            self._mark_as_read(moment, settings)
        if differs.any():
            changed = settings[differs]
            self._keep_later_readings(number, changed, self._values[changed])
            self._apply(number)
            self._change(moment, changed, values[differs])
            self.revision += 1
        return replaces

    def _moment_at(self, time: float) -> int:
        """The position of the moment of this time, which is made if there is none."""
        number = bisect_left(self._moments, time, key=_TIME)
        if number == len(self._moments) or self._moments[number].time != time:
            self._moments.insert(number, _Moment(time))
            self._bytes += _BYTES_OF_A_MOMENT
            if number < self._applied:
                self._applied += 1
        return number

    def _keep_later_readings(self, number: int, settings: Ints, old_values: Floats) -> None:
        """A moment changes these settings. So where the next reading confirmed the old value, that is now a change."""
        checked = b""
        for moment in self._moments[number + 1 :]:
            if moment.read is checked:
                continue
            checked = moment.read
            is_read = self._unpacked(checked)[settings]
            confirms = is_read & ~np.isin(settings, moment.settings)
            if confirms.any():
                self._change(moment, settings[confirms], old_values[confirms])
            settings = settings[~is_read]
            old_values = old_values[~is_read]
            if not len(settings):
                return

    def _change(self, moment: _Moment, settings: Ints, values: Floats) -> None:
        self._bytes -= _bytes_of_changes(moment)
        moment.change(settings, values)
        self._bytes += _bytes_of_changes(moment)

    def _apply(self, count: int) -> None:
        """Bring the values to where the first so many moments are applied."""
        for moment in self._moments[self._applied : count]:
            if len(moment.settings):
                moment.replaced = self._values[moment.settings]
                self._values[moment.settings] = moment.values
                self._state_is_stale = True
        for moment in reversed(self._moments[count : self._applied]):
            if len(moment.settings):
                self._values[moment.settings] = moment.replaced
                self._state_is_stale = True
        self._applied = count

    def _mark_as_read(self, moment: _Moment, settings: Ints) -> None:
        last_settings, packed = self._last_packed
        if not np.array_equal(settings, last_settings):
            packed = self._packed(settings)
            self._last_packed = (settings.copy(), packed)
            self._bytes += len(packed)
        if moment.read and moment.read != packed:
            both = self._packed(np.append(np.flatnonzero(self._unpacked(moment.read)), settings))
            self._bytes += len(both)
            packed = both
        moment.read = packed

    def _packed(self, settings: Ints) -> bytes:
        mask = np.zeros(self._settings.count, dtype=bool)
        mask[settings] = True
        return zlib.compress(np.packbits(mask).tobytes(), level=1)

    def _unpacked(self, packed: bytes) -> Bools:
        if not packed:
            return np.zeros(self._settings.count, dtype=bool)
        bits = np.frombuffer(zlib.decompress(packed), dtype=np.uint8)
        return np.unpackbits(bits, count=self._settings.count).view(bool)

    def _last_read_times(self, moments: list[_Moment]) -> Floats:
        """By setting: the time of its last reading in these first moments."""
        times = self._folded_times.copy()
        for packed, time in {moment.read: moment.time for moment in moments[1:]}.items():
            is_read = self._unpacked(packed)
            times[is_read] = np.maximum(times[is_read], time)
        return times

    def _fold(self, count: int) -> None:
        """Make one moment of the first so many."""
        if count > 1:
            self._apply(count)
            self._folded_times = self._last_read_times(self._moments[:count])
            read = np.flatnonzero(~np.isnan(self._values))
            unread = np.full(len(read), np.nan)
            self._moments[:count] = [_Moment(self._moments[count - 1].time, b"", read, self._values[read], unread)]
            self._applied = 1
        later = self._moments[1:]
        masks = {id(moment.read): len(moment.read) for moment in later}
        self._bytes = sum(_BYTES_OF_A_MOMENT + _bytes_of_changes(moment) for moment in later) + sum(masks.values())


def _bytes_of_changes(moment: _Moment) -> int:
    return _BYTES_OF_ITS_ARRAYS + _BYTES_OF_A_CHANGE * len(moment.settings) if len(moment.settings) else 0
