"""Tap changers and switched shunts in the JSON grid.

Each can be written in two ways: as equal steps, which is how a nameplate gives it, or as a table. Both become a table
of the grid, and Tieline itself writes tables.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from tieline_core.arrays import Complexes, Floats, sum_by
from tieline_core.formats.native import grid_schema
from tieline_core.formats.native.grid_layout import COMPLEX_COLUMNS, Entry
from tieline_core.grid import tap_changers
from tieline_core.grid.labels import as_labels
from tieline_core.grid.tables import PHASES, Grid, ShuntSteps, Taps
from tieline_core.grid.tap_changers import SET_BY_TAP


def with_tap_changers_of(grid: Grid, branch_entries: list[Entry]) -> Grid:
    """Give the grid the changers of its branches' entries, and each such branch the numbers of its position."""
    tables = []
    stated = np.full(len(grid.branches), np.nan)
    for row, entry in enumerate(branch_entries):
        changer = entry.get("tap_changer")
        if changer is None:
            continue
        own = {name: getattr(grid.branches, name)[row] for name in SET_BY_TAP}
        columns = _listed_positions(changer.positions, own) if changer.positions else _equal_steps(changer, own)
        tables.append(Taps.of(branch=row, gang=changer.gang or -1, **columns))
        stated[row] = np.nan if changer.present is None else changer.present
    taps = tap_changers.joined(tables)
    present = taps.take(taps.position == stated[taps.branch])
    set_columns = {name: getattr(grid.branches, name).copy() for name in SET_BY_TAP}
    for name, column in set_columns.items():
        column[present.branch] = getattr(present, name)
    return replace(grid, taps=taps, branches=replace(grid.branches, tap=stated, **set_columns))


def _equal_steps(changer: grid_schema.TapChanger, at_neutral: dict[str, Any]) -> dict[str, Any]:
    positions = np.array(changer.numbers)
    steps = positions - changer.neutral
    voltage = 1 + steps * changer.step_percent / 100
    angle = steps * changer.step_degree
    if changer.side == "from":
        moved = {"ratio": at_neutral["ratio"] * voltage, "shift_degree": at_neutral["shift_degree"] + angle}
        return at_neutral | moved | {"position": positions}
    # A branch has its ratio at the from end. Moving one there from the to end refers the pi section to the new voltage.
    with np.errstate(all="ignore"):
        return {
            "position": positions,
            "ratio": at_neutral["ratio"] / voltage,
            "shift_degree": at_neutral["shift_degree"] - angle,
            "impedance": at_neutral["impedance"] * voltage**2,
            "from_shunt": at_neutral["from_shunt"] / voltage**2,
            "to_shunt": at_neutral["to_shunt"] / voltage**2,
        }


def _listed_positions(rows: list[grid_schema.TapPosition], own: dict[str, Any]) -> dict[str, Any]:
    def column(key: str, default: float) -> Floats:
        return np.array([default if getattr(row, key) is None else getattr(row, key) for row in rows])

    columns = {"position": column("position", 0)}
    for name, value in own.items():
        if name in COMPLEX_COLUMNS:
            keys = COMPLEX_COLUMNS[name]
            columns[name] = column(keys.real, value.real) + 1j * column(keys.imaginary, value.imag)
        else:
            columns[name] = column(name, value)
    return columns


def tap_changer_entries(grid: Grid) -> list[Entry | None]:
    """By branch: its `tap_changer`, or None. A position lists only the numbers that are not the branch's own."""
    taps = grid.taps
    at_position = _by_key(taps.columns())
    of_branch = _by_key(grid.branches.take(taps.branch).columns())
    is_present = tap_changers.present_rows(grid)
    changers: dict[int, Entry] = {}
    for row, (branch, position) in enumerate(zip(taps.branch.tolist(), taps.position.tolist(), strict=True)):
        changer = changers.setdefault(branch, {"position": None, "gang": None, "positions": []})
        differing = {key: column[row] for key, column in at_position.items() if column[row] != of_branch[key][row]}
        changer["positions"].append({"position": position} | differing)
        if is_present[row]:
            changer["position"] = position
        if taps.gang[row] > 0:
            changer["gang"] = int(taps.gang[row])
    entries: list[Entry | None] = [None] * len(grid.branches)
    for branch, changer in changers.items():
        entries[branch] = {key: value for key, value in changer.items() if value is not None}
    return entries


def _by_key(columns: dict[str, Any]) -> dict[str, list[float]]:
    """The columns that a tap sets, under the file's keys."""
    by_key = {}
    for name in SET_BY_TAP:
        if name in COMPLEX_COLUMNS:
            by_key[COMPLEX_COLUMNS[name].real] = columns[name].real.tolist()
            by_key[COMPLEX_COLUMNS[name].imaginary] = columns[name].imag.tolist()
        else:
            by_key[name] = columns[name].tolist()
    return by_key


def with_shunts_of(grid: Grid, shunts: list[grid_schema.Shunt], buses: list[int]) -> Grid:
    """Give the grid these banks, which stand at these buses. Their present steps add to the buses' own shunts."""
    rows = []
    for shunt, bus in zip(shunts, buses, strict=True):
        per_step = complex(shunt.step_mw, shunt.step_mvar) / grid.mva_per_unit[bus]
        admittances = [complex(row.g_pu, row.b_pu) for row in shunt.steps] or [per_step * n for n in shunt.numbers]
        for step, admittance in zip(shunt.numbers, admittances, strict=True):
            rows.append({"id": shunt.id, "bus": bus, "step": step, "shunt": admittance, "normal": step == shunt.step})
    if not rows:
        return grid
    steps = replace(ShuntSteps.of_rows(rows), id=as_labels(row["id"] for row in rows))
    total = grid.buses.shunt + _switched_in(steps, len(grid.buses))
    return replace(grid, shunt_steps=steps, buses=replace(grid.buses, shunt=total))


def fixed_shunts(grid: Grid) -> Complexes:
    """By bus: its admittance to ground without the banks."""
    return grid.buses.shunt - _switched_in(grid.shunt_steps, len(grid.buses))


def _switched_in(steps: ShuntSteps, bus_count: int) -> Complexes:
    return sum_by(steps.bus, steps.shunt * steps.normal, bus_count)


def shunt_entries(grid: Grid) -> list[Entry]:
    """The list `shunts`."""
    banks: dict[tuple[int, object], Entry] = {}
    steps = grid.shunt_steps
    for row, (bus, name) in enumerate(zip(steps.bus.tolist(), steps.id.tolist(), strict=True)):
        phase = PHASES[grid.buses.phase[bus]]
        head = {"id": name, "bus": grid.buses.id[bus].item()} | ({"phase": phase} if phase else {})
        bank = banks.setdefault((bus, name), head | {"step": 0, "steps": []})
        parts = {"g_pu": float(steps.shunt[row].real), "b_pu": float(steps.shunt[row].imag)}
        bank["steps"].append({"step": int(steps.step[row])} | {key: part for key, part in parts.items() if part})
        if steps.normal[row]:
            bank["step"] = int(steps.step[row])
    return list(banks.values())
