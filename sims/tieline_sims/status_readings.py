"""The readings that report a simulated grid's switching, and the errors of a model that believes them."""

from __future__ import annotations

from typing import Any

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.grid.switching import STATUS_WORDS, SwitchingState
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.measurements.meters import CODES, Meters, per_unit_scales
from tieline_core.measurements.readings import Measurements, Readings
from tieline_sims.switching_plan import States, Switching

_END_STATES = ("from_closed", "to_closed")
"""By side."""


class StatusReadings:
    """Reports, in every scan, the state of each element that a reported switching touches at any time."""

    def __init__(self, grid: Grid, switchings: list[Switching]) -> None:
        self._grid = grid
        arrays = SwitchingState.of(grid).columns()
        self._is_watched = {name: np.zeros(len(array), dtype=bool) for name, array in arrays.items()}
        self._has_any = False
        for switching in switchings:
            if switching.is_reported:
                self._has_any = True
                # A tap's reading stands for all that its position sets.
                changes = switching.operation.changes
                for change in changes[:1] if changes[0].name == "tap" else changes:
                    self._is_watched[change.name][change.rows] = True

    def added_to(self, scan: Measurements, is_bad: Bools, states: States) -> tuple[Measurements, Bools]:
        """Return the scan followed by the status readings, named s1, s2 and so on, and which readings are wrong."""
        if not self._has_any:
            return scan, is_bad
        readings = self._readings(states.reported)
        values = self._values(readings, states.reported)
        is_wrong = values != self._values(readings, states.actual)
        statuses = Measurements(self._grid, readings, values, np.zeros(len(values)))
        return scan.followed_by(statuses), np.append(is_bad, is_wrong)

    def _readings(self, state: SwitchingState) -> Readings:
        watched = self._is_watched
        as_one = watched["from_closed"] & watched["to_closed"] & (state.from_closed == state.to_closed)
        is_dc = self._grid.branch_phase == DC
        readings = Readings.of()
        for name, chosen in (("status", ~is_dc), ("dc_status", is_dc)):
            readings = readings.followed_by(_at(name, chosen & as_one, both_ends=True))
            for side, end in enumerate(_END_STATES):
                readings = readings.followed_by(_at(name, chosen & watched[end] & ~as_one, side=side))
        # A changer that stands at none of its positions can be reported only by its ratio and shift.
        is_between_taps = watched["tap"] & np.isnan(state.tap)
        for name, chosen in (
            ("vsc_status", watched["converter_on"]),
            ("lcc_status", watched["link_on"]),
            ("tap", watched["tap"] & ~is_between_taps),
            ("ratio", watched["ratio"] | is_between_taps),
            ("shift", watched["shift_degree"] | is_between_taps),
            ("shunt_q", watched["shunt"]),
        ):
            readings = readings.followed_by(_at(name, chosen))
        ids = np.array([f"s{number + 1}" for number in range(len(readings))])
        scales = per_unit_scales(self._grid, readings, readings.unit)
        return Readings(**readings.columns() | {"id": ids, "scale": scales})

    def _values(self, readings: Readings, state: SwitchingState) -> Floats:
        """What the readings say of this state, in their default units. One for both ends that differ says 0.5."""
        values = np.empty(len(readings))
        for name, by_element in (
            ("vsc_status", state.converter_on),
            ("lcc_status", state.link_on),
            ("tap", state.tap),
            ("ratio", state.ratio),
            ("shift", state.shift_degree),
            ("shunt_q", state.shunt.imag * self._grid.mva_per_unit),
        ):
            rows = _of_types(readings, name)
            values[rows] = by_element[readings.element[rows]]
        rows = _of_types(readings, "status", "dc_status")
        ends = np.array([state.from_closed, state.to_closed])[:, readings.element[rows]]
        at_side = ends[readings.side[rows], np.arange(len(rows))]
        values[rows] = np.where(readings.both_ends[rows], ends.mean(axis=0), at_side)
        return values


def _at(name: str, chosen: Bools, side: int = 0, both_ends: bool = False) -> Readings:
    return Readings.of(type=CODES[name], element=np.flatnonzero(chosen), side=side, both_ends=both_ends)


def _of_types(meters: Meters, *names: str) -> Ints:
    return np.flatnonzero(np.isin(meters.type, [CODES[name] for name in names]))


def model_errors(grid: Grid, states: States) -> list[dict[str, Any]]:
    """List where the grid is not as its file and its readings give it: the `kind`, `element`, `given` and `true`."""
    errors = []
    given = _comparable(grid, states.reported)
    for (kind, table), true in _comparable(grid, states.actual).items():
        ids = getattr(grid, table).id
        phases = {"buses": grid.buses.phase, "branches": grid.branch_phase}.get(table, np.zeros(len(ids), dtype=int))
        for row in np.flatnonzero(true != given[kind, table]).tolist():
            error = {"kind": kind, "table": table, "element": ids[row].item()}
            if phases[row]:
                error["phase"] = PHASES[phases[row]]
            errors.append(error | {"given": given[kind, table][row].item(), "true": true[row].item()})
    return errors


def _comparable(grid: Grid, state: SwitchingState) -> dict[tuple[str, str], np.ndarray]:
    """By kind of error and table: each element's value in the units of the readings."""
    return {
        ("status", "branches"): STATUS_WORDS[state.from_closed.astype(int), state.to_closed.astype(int)],
        ("status", "converters"): np.where(state.converter_on, "closed", "open"),
        ("status", "links"): np.where(state.link_on, "closed", "open"),
        ("ratio", "branches"): state.ratio,
        ("shift", "branches"): state.shift_degree,
        ("impedance", "branches"): np.abs(state.impedance),
        ("shunt", "buses"): state.shunt.imag * grid.mva_per_unit,
    }
