"""What switching readings set, and which of them a grid cannot follow.

A *setting* is one number that can be switched: whether one end of one phase of a branch is closed, a ratio, a bus's
susceptance. A grid's settings are numbered, in a block for each kind. One reading may set several: a status without a
side sets both ends, a reading without a phase sets every phase, and a tap sets the position, the ratio and the shift.

So a `ratio` after a `tap` replaces the ratio alone. The impedance stays that of the last position, and the position
itself is unknown for as long as the ratio is not that position's.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Columns, Floats, Ints, pointers, positions, spans
from tieline_core.grid import coupled_elements
from tieline_core.grid.shunt_banks import ShuntBanks
from tieline_core.grid.switching import SwitchingState
from tieline_core.grid.tables import DC, Grid
from tieline_core.grid.tap_changers import moved_together
from tieline_core.measurements.meters import CODES, IS_STATE, TYPES
from tieline_core.measurements.readings import Measurements

TABLE_OF_SETTING = {
    "from_closed": "branches",
    "to_closed": "branches",
    "tap": "branches",
    "ratio": "branches",
    "shift_degree": "branches",
    "susceptance": "buses",
    "converter_on": "converters",
    "link_on": "links",
}
"""The kinds of setting, in the order of their blocks, with the table that each has a number for each row of."""

_LARGEST_RATIO_FACTOR = 2.0
"""No tap changer halves or doubles a ratio. Such a reading is a percentage, a position or a ratio of kV."""
_LARGEST_SHIFT_DEGREE = 360.0
_LARGEST_SUSCEPTANCE = 1e6
"""In per unit. A larger one is a short circuit, or a number that stands for a missing value."""
_ROUNDING_OF_A_TAP = 1e-3
"""A tap and a ratio or shift of the same time agree if they are this close, since telemetry rounds to a few digits."""
_ROUNDING_OF_UNITS = 1e-12
"""A reading this close to the grid file's value, relatively, is that value after a change of units."""
_CANNOT_BE_SWITCHED = (
    "cannot be switched: it has a third winding, or the grid lacks the admittances of all its conductors as closed; "
    "if the first release wrote the grid, run `tieline convert` or `tieline split --update` again on the original file"
)
_POSITION_SPAN = 2**32
"""A branch's row times this, plus a position, is one number for the two."""


@dataclass(frozen=True, eq=False)
class SettingValues(Columns):
    """A row for each setting that a reading sets."""

    reading: Ints
    """The reading's position in its `Measurements`."""
    setting: Ints
    value: Floats
    """In per unit or degrees; a position; or 1 for closed."""

    defaults: ClassVar[dict[str, Any]] = {"reading": 0, "setting": 0, "value": 0.0}


class Fault(NamedTuple):
    """A switching reading that the grid cannot follow."""

    reading: int
    cause: str
    other: int | None = None
    """The reading that it contradicts. The cause then ends where that one's name belongs."""


@dataclass
class ReadSettings:
    """What some switching readings say."""

    values: SettingValues = field(default_factory=SettingValues.of)
    """In order of time and then of setting."""
    faults: list[Fault] = field(default_factory=list)


class Settings:
    """The settings of one grid. It turns readings into their values, and their values into a `SwitchingState`."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.normal = SwitchingState.of(grid)
        """The state that the grid file gives."""
        self._shunt_banks = ShuntBanks(grid)
        self._starts = pointers(np.array([len(getattr(grid, table)) for table in TABLE_OF_SETTING.values()]))
        self.first = dict(zip(TABLE_OF_SETTING, self._starts.tolist(), strict=False))
        """By kind: the number of its first setting."""
        self.count = int(self._starts[-1])

    def block(self, kind: str) -> slice:
        """The numbers of the settings of one kind."""
        return slice(self.first[kind], self.first[kind] + len(getattr(self.grid, TABLE_OF_SETTING[kind])))

    def kinds_and_rows(self, settings: Ints) -> tuple[Ints, Ints]:
        """For each of these settings: its kind's position in `TABLE_OF_SETTING`, and its row in that kind's table."""
        kinds = np.searchsorted(self._starts, settings, "right") - 1
        return kinds, settings - self._starts[kinds]

    def values_of(self, state: SwitchingState) -> Floats:
        """By setting: its value in this state."""
        columns = state.columns() | {"susceptance": state.shunt.imag}
        return np.concatenate([columns[kind] for kind in TABLE_OF_SETTING], dtype=float)

    def state_of(self, read: Floats) -> SwitchingState:
        """The state in which each setting has this value, or the grid file's where that is NaN."""
        normal = self.normal
        values = np.where(np.isnan(read), self._normal_values, read)
        by_kind = {kind: values[self.block(kind)] for kind in TABLE_OF_SETTING}
        tapped = np.flatnonzero(~np.isnan(read[self.block("tap")]))
        rows = self.tap_rows(tapped, by_kind["tap"][tapped])
        at_position = {}
        for name in ("ratio", "shift_degree", "impedance", "from_shunt", "to_shunt"):
            at_position[name] = getattr(normal, name).copy()
            at_position[name][tapped] = getattr(self.grid.taps, name)[rows]
        is_at_position = np.logical_and(*(by_kind[name] == at_position[name] for name in ("ratio", "shift_degree")))
        return SwitchingState(
            from_closed=by_kind["from_closed"] == 1,
            to_closed=by_kind["to_closed"] == 1,
            tap=np.where(is_at_position, by_kind["tap"], np.nan),
            ratio=by_kind["ratio"].copy(),
            shift_degree=by_kind["shift_degree"].copy(),
            impedance=at_position["impedance"],
            from_shunt=at_position["from_shunt"],
            to_shunt=at_position["to_shunt"],
            shunt=self._shunt_banks.admittances(by_kind["susceptance"]),
            converter_on=by_kind["converter_on"] == 1,
            link_on=by_kind["link_on"] == 1,
        )

    def tap_rows(self, branches: Ints, taps: Floats) -> Ints:
        """The rows of `Grid.taps` for these branches at these positions, or -1 where there is no such position."""
        table = self.grid.taps
        is_whole = (taps == np.round(taps)) & (np.abs(taps) < _POSITION_SPAN // 2)
        wanted = branches * _POSITION_SPAN + np.where(is_whole, taps, 0).astype(np.int64)
        return np.where(is_whole, positions(wanted, table.branch * _POSITION_SPAN + table.position), -1)

    def read(self, given: Measurements, chosen: Bools | None = None) -> ReadSettings:
        """What the switching readings among these set, or only the `chosen` ones. One that is left out sets nothing."""
        readings = given.readings
        chosen = readings.is_switching if chosen is None else chosen
        result = ReadSettings()
        pieces = [SettingValues.of()]
        # A tap comes first, so that its exact ratio stands where a rounded one is given with it.
        codes = np.flatnonzero(np.bincount(readings.type[chosen])).tolist()
        for code in sorted(codes, key=lambda code: code != CODES["tap"]):
            rows = np.flatnonzero(chosen & (readings.type == code))
            pieces += self._read_type(given, code, rows, result.faults)
        result.values = self._in_order(given, reduce(SettingValues.followed_by, pieces), result.faults)
        result.faults = list({fault.reading: fault for fault in result.faults}.values())
        return result

    @cached_property
    def _normal_values(self) -> Floats:
        return self.values_of(self.normal)

    def _read_type(self, given: Measurements, code: int, rows: Ints, faults: list[Fault]) -> list[SettingValues]:
        """What these readings of one type set. Those that are at fault are added to `faults`."""
        meter_type = TYPES[code]
        rows, elements = self._each_phase(given, rows, meter_type.table)
        if code == CODES["tap"]:
            return self._read_taps(given, rows, elements, faults)
        is_given = _is_given(given, rows)
        rows = rows[is_given]
        elements = elements[is_given]
        values = given.values[rows]
        if IS_STATE[code]:
            for row in rows[(values != 0) & (values != 1)].tolist():
                faults.append(Fault(row, f"the value {given.values[row]:g} is no state: 1 is closed, 0 is open"))
        if not meter_type.sides:
            settings = self.first[str(meter_type.quantity)] + elements
            if not IS_STATE[code]:
                values = self._checked_numbers(given, code, rows, elements, faults)
                normal = self._normal_values[settings]
                values = np.where(np.abs(values - normal) <= _ROUNDING_OF_UNITS * np.abs(normal), normal, values)
                if meter_type.table == "branches":
                    faults += self._without_own_ratio(rows[values != normal], elements[values != normal])
            return [SettingValues(rows, settings, values)]
        lacks_numbers = (values == 1) & ~self.grid.branches.closable[elements]
        for row, name in zip(rows[lacks_numbers].tolist(), self.grid.branches.id[elements[lacks_numbers]], strict=True):
            cause = "the grid file lacks its impedance, or the method cannot model it"
            faults.append(Fault(row, f"branch {name} cannot be closed: {cause}"))
        ends = []
        unswitchable = coupled_elements.unswitchable(self.grid)
        for side, name in enumerate(meter_type.sides):
            at_end = given.readings.both_ends[rows] | (given.readings.side[rows] == side)
            settings = self.first[str(meter_type.quantity).format(name)] + elements[at_end]
            ends.append(SettingValues(rows[at_end], settings, values[at_end]))
            is_refused = unswitchable[elements[at_end]] & (values[at_end] != self._normal_values[settings])
            for row, branch in zip(rows[at_end][is_refused].tolist(), elements[at_end][is_refused], strict=True):
                faults.append(Fault(row, f"branch {self.grid.branches.id[branch]} {_CANNOT_BE_SWITCHED}"))
        return ends

    def _without_own_ratio(self, rows: Ints, branches: Ints) -> list[Fault]:
        """The faults of those of these readings, of a ratio or a shift, whose branch has none of its own."""
        is_refused = coupled_elements.has_no_single_ratio(self.grid)[branches]
        cause = "shares a winding with another, so it has no ratio or shift of its own; give its `tap`"
        refused = zip(rows[is_refused].tolist(), self.grid.branches.id[branches[is_refused]], strict=True)
        return [Fault(row, f"branch {name} {cause}") for row, name in refused]

    def _each_phase(self, given: Measurements, rows: Ints, table: str) -> tuple[Ints, Ints]:
        """These readings and their elements, with one that is for all phases repeated for each."""
        elements = given.readings.element[rows]
        is_for_all = given.readings.all_phases[rows]
        if not is_for_all.any():
            return rows, elements
        phases = self.grid.buses.phase if table == "buses" else self.grid.branch_phase
        _, id_number = np.unique(getattr(self.grid, table).id, return_inverse=True)
        group = 2 * id_number + (phases == DC)  # a DC element may have the id of an AC one
        sizes = np.bincount(group)
        named = group[elements[is_for_all]]
        members = np.argsort(group, kind="stable")[spans(pointers(sizes)[named], sizes[named])]
        repeated = np.repeat(rows[is_for_all], sizes[named])
        return np.append(rows[~is_for_all], repeated), np.append(elements[~is_for_all], members)

    def _read_taps(self, given: Measurements, rows: Ints, branches: Ints, faults: list[Fault]) -> list[SettingValues]:
        """A reading for all phases moves those that have a changer."""
        table = self.grid.taps
        has_changer = np.isin(branches, table.branch)
        for at in np.flatnonzero(~np.isin(rows, rows[has_changer])).tolist():
            cause = f"branch {self.grid.branches.id[branches[at]]} has no tap changer; give its `ratio` or `shift`"
            faults.append(Fault(int(rows[at]), cause))
        moved = has_changer & _is_given(given, rows)
        places, branches = moved_together(self.grid, branches[moved])
        rows = rows[moved][places]
        found = self.tap_rows(branches, given.values[rows])
        for row, branch in zip(rows[found < 0].tolist(), branches[found < 0].tolist(), strict=True):
            offered = table.position[table.branch == branch]
            changer = f"branch {self.grid.branches.id[branch]}, whose positions are {offered.min()} to {offered.max()}"
            is_within = offered.min() <= given.values[row] <= offered.max()
            problem = "is no position" if is_within else "is beyond the range"
            faults.append(Fault(row, f"the tap {given.values[row]:g} {problem} of {changer}"))
        known = found >= 0
        columns = {"tap": table.position, "ratio": table.ratio, "shift_degree": table.shift_degree}
        return [
            SettingValues(rows[known], self.first[kind] + branches[known], column[found[known]].astype(float))
            for kind, column in columns.items()
        ]

    def _checked_numbers(
        self, given: Measurements, code: int, rows: Ints, elements: Ints, faults: list[Fault]
    ) -> Floats:
        """The ratios, shifts or susceptances that these readings give."""
        scales = given.readings.scale[rows]
        if code == CODES["ratio"]:
            values = given.values[rows]
            normal = self.normal.ratio[elements]
            is_possible = (values >= normal / _LARGEST_RATIO_FACTOR) & (values <= normal * _LARGEST_RATIO_FACTOR)
            expected = "it is in per unit, between half and twice the grid file's"
        elif code == CODES["shift"]:
            values = given.values[rows] * (scales / np.radians(1))
            is_possible = np.abs(values) <= _LARGEST_SHIFT_DEGREE
            expected = "it is at most a full turn"
        else:
            values = given.values[rows] * scales * self._shares_of_phases(rows, elements)
            is_possible = np.abs(values) <= _LARGEST_SUSCEPTANCE
            expected = "it would be a short circuit"
        for row in rows[~is_possible].tolist():
            faults.append(Fault(row, f"the {TYPES[code].name} {given.values[row]:g} is impossible: {expected}"))
        return values

    def _shares_of_phases(self, rows: Ints, buses: Ints) -> Floats:
        """Each phase's share of a shunt reading: that of the shunts in the grid file, or equal where it has none."""
        installed = np.abs(self.normal.shunt.imag)
        np.maximum.at(installed, self.grid.shunt_steps.bus, np.abs(self.grid.shunt_steps.shunt.imag))
        sizes = installed[buses]
        sizes = np.where(np.bincount(rows, sizes)[rows] > 0, sizes, 1.0)
        return sizes / np.bincount(rows, sizes)[rows]

    def _in_order(self, given: Measurements, values: SettingValues, faults: list[Fault]) -> SettingValues:
        """Sort by time and setting. Readings that differ about one setting at one time are added to `faults`."""
        keys = values.setting
        times = np.nan_to_num(given.readings.time[values.reading])
        if len(times) and times.min() < times.max():
            keys = np.unique(times, return_inverse=True)[1] * self.count + keys
        if (np.diff(keys) > 0).all():
            return values
        order = np.argsort(keys, kind="stable")
        values = values.take(order)
        is_first = np.diff(keys[order], prepend=-1) > 0
        if is_first.all():
            return values
        first = values.take(np.flatnonzero(is_first)[np.cumsum(is_first) - 1])
        beside_a_tap = given.readings.type[first.reading] != given.readings.type[values.reading]
        allowed = np.where(beside_a_tap, _ROUNDING_OF_A_TAP * np.maximum(np.abs(first.value), 1), 0)
        differs = np.abs(values.value - first.value) > allowed
        for one, other in zip(values.reading[differs].tolist(), first.reading[differs].tolist(), strict=True):
            cause = "for the same element at the same time, it contradicts"
            faults.append(Fault(max(one, other), cause, min(one, other)))
        return SettingValues(values.reading, values.setting, first.value)


def _is_given(given: Measurements, rows: Ints) -> Bools:
    """Which of these readings are not left out, by a missing value or an infinite sigma."""
    return ~np.isnan(given.values[rows]) & ~np.isinf(given.sigmas[rows])
