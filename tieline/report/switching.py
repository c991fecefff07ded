"""What the report says of a scan's switching: what is open, what is dead, and what has moved."""

from __future__ import annotations

import numpy as np

from tieline.report import page
from tieline_core.arrays import Bools
from tieline_core.errors import listing
from tieline_core.grid.switching import STATUS_WORDS, SwitchingState
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.results.result import Result

_MOST_DEAD_BUSES = 200
"""A longer list is cut short. buses.csv has it whole."""
_MOST_CHANGES_IN_A_LINE = 6


def switching_section(result: Result) -> str:
    """Return the dead buses, the islands, and a table of all that is open or is not as in the grid file."""
    part = result.tables.network.part
    grid = part.grid
    now = part.configuration.switching
    rows = _differences(grid, part.equipment.normal_state, now)
    stays_open = ~(now.from_closed & now.to_closed) & (_states(now) == _states(part.equipment.normal_state))
    states = _states(now)
    for row in np.flatnonzero(stays_open).tolist():
        rows.append((_branch_in_words(grid, row), str(states[row]), str(states[row])))

    notes = []
    dead = np.flatnonzero(~part.nodes.alive & part.own)
    if len(dead):
        notes.append(f"Dead: bus {listing(grid.bus_names(dead), _MOST_DEAD_BUSES)}.")
    references = list(dict.fromkeys(grid.buses.id[part.nodes.reference].tolist()))
    if len(references) > 1:
        notes.append(
            f"There are {len(references)} live islands. Their angles are taken from bus {listing(references)}."
        )
    table = [{"element": name, "in this scan": given, "in the grid file": in_file} for name, in_file, given in rows]
    return "".join(page.note(note) for note in notes) + page.table(table)


def switchings_of(results: list[Result]) -> list[str]:
    """Return, for each scan, what has been switched since the last scan that has tables."""
    lines = []
    before = None
    for result in results:
        changes = []
        if result.has_tables:
            part = result.tables.network.part
            now = part.configuration.switching
            if now is not before:
                changes = _differences(part.equipment.grid, before or part.equipment.normal_state, now)
            before = now
        lines.append(listing([f"{name}: {given}" for name, _, given in changes], _MOST_CHANGES_IN_A_LINE))
    return lines


def _differences(grid: Grid, before: SwitchingState, now: SwitchingState) -> list[tuple[str, str, str]]:
    """Return the name of each element that differs, with its state before and now in words."""
    found = []
    was = _states(before)
    states = _states(now)
    for row in _rows(was != states):
        found.append((_branch_in_words(grid, row), str(was[row]), str(states[row])))
    has_new_tap = (before.tap != now.tap) & ~np.isnan(now.tap)
    for row in _rows(has_new_tap | (before.ratio != now.ratio) | (before.shift_degree != now.shift_degree)):
        found.append((_branch_in_words(grid, row), _setting(before, row), _setting(now, row)))
    for row in _rows(before.shunt != now.shunt):
        first, second = (f"{state.shunt[row].imag * grid.mva_per_unit[row]:.5g} Mvar" for state in (before, now))
        found.append((f"shunt at bus {grid.bus_names(np.array([row]))[0]}", first, second))
    for noun, ids, was_on, is_on in (
        ("converter", grid.converters.id, before.converter_on, now.converter_on),
        ("link", grid.links.id, before.link_on, now.link_on),
    ):
        for row in _rows(was_on != is_on):
            found.append((f"{noun} {ids[row]}", "on" if was_on[row] else "off", "on" if is_on[row] else "off"))
    return found


def _rows(chosen: Bools) -> list[int]:
    return np.flatnonzero(chosen).tolist()


def _states(state: SwitchingState) -> np.ndarray:
    return STATUS_WORDS[state.from_closed.astype(int), state.to_closed.astype(int)]


def _setting(state: SwitchingState, row: int) -> str:
    words = f"ratio {state.ratio[row]:.5g}"
    if state.shift_degree[row]:
        words += f" at {state.shift_degree[row]:.4g}°"
    return words if np.isnan(state.tap[row]) else f"tap {state.tap[row]:g}, {words}"


def _branch_in_words(grid: Grid, row: int) -> str:
    branches = grid.branches
    phase = grid.branch_phase[row]
    name = f"DC line {branches.id[row]}" if phase == DC else f"branch {branches.id[row]}.{PHASES[phase]}".rstrip(".")
    return f"{name} (bus {grid.buses.id[branches.from_bus[row]]} to {grid.buses.id[branches.to_bus[row]]})"
