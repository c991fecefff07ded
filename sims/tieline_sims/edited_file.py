"""A grid file that is edited to match a series of switching readings, as its owner would edit it by hand.

It works on the JSON text's own keys, and shares no code with the estimator's handling of those readings.
"""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tieline_core.formats.grid_file import read_grid_file
from tieline_core.formats.native.grid_json import grid_to_json
from tieline_core.grid.tables import Grid, ShuntSteps, Taps
from tieline_core.measurements.readings import Measurements

Entry = dict[str, Any]

_LIST_OF_TYPE = {
    "status": "branches",
    "ratio": "branches",
    "shift": "branches",
    "tap": "branches",
    "shunt_q": "buses",
    "dc_status": "dc_lines",
    "vsc_status": "converters",
    "lcc_status": "links",
}
"""By type of reading: the file's list that holds its element."""

_COLUMNS = ("type", "element", "side", "value")
_KEYS_OF_A_POSITION = ("ratio", "shift_degree", "r_pu", "x_pu", "from_g_pu", "from_b_pu", "to_g_pu", "to_b_pu")


class EditedFile:
    """A balanced grid in Tieline's JSON format, at `path`. It has fixed ratios and shunts, and no changers."""

    def __init__(self, grid: Grid, path: Path) -> None:
        self.path = path
        self._grid = grid
        self._document = json.loads(grid_to_json(_without_controls(grid)))
        self._entries = {}
        for name in set(_LIST_OF_TYPE.values()):
            self._entries[name] = {str(entry["id"]): entry for entry in self._document.get(name, [])}

    def follow(self, given: Measurements) -> Grid:
        """Edit the file as the switching readings among these say, write it, and return the grid that is read back."""
        columns = given.take(given.readings.is_switching).columns()
        for kind, element, side, value in zip(*(columns[name].tolist() for name in _COLUMNS), strict=True):
            self._edit(self._entries[_LIST_OF_TYPE[kind]][str(element)], kind, side, value)
        self.path.write_text(json.dumps(self._document), encoding="utf-8")
        return read_grid_file(self.path)

    def _edit(self, entry: Entry, kind: str, side: str, value: float) -> None:
        if kind in ("status", "dc_status"):
            ends = {end: entry.get("in_service", True) and entry.get(f"{end}_closed", True) for end in ("from", "to")}
            ends |= dict.fromkeys([side] if side else ends, bool(value))
            in_service = any(ends.values())
            entry["in_service"] = in_service
            for end, is_closed in ends.items():
                entry[f"{end}_closed"] = is_closed or not in_service
        elif kind == "tap":
            entry |= self._at_position(str(entry["id"]), value)
        elif kind == "shunt_q":
            entry["shunt_b_pu"] = value / self._grid.base_mva
        elif kind == "ratio":
            entry["ratio"] = value
        elif kind == "shift":
            entry["shift_degree"] = value
        else:
            entry["in_service"] = bool(value)

    def _at_position(self, branch: str, position: float) -> Entry:
        taps = self._grid.taps
        tap = taps.take((taps.branch == self._grid.lookups["branches"].find(branch)) & (taps.position == position))
        numbers = [tap.ratio, tap.shift_degree]
        for column in (tap.impedance, tap.from_shunt, tap.to_shunt):
            numbers += [column.real, column.imag]
        return {key: number.item() for key, number in zip(_KEYS_OF_A_POSITION, numbers, strict=True)} | {"b_pu": 0.0}


def _without_controls(grid: Grid) -> Grid:
    """Return the grid with its taps and shunts fixed where they are."""
    branches = replace(grid.branches, tap=np.full(len(grid.branches), np.nan))
    return replace(grid, branches=branches, taps=Taps.of(), shunt_steps=ShuntSteps.of(), readings=None)
