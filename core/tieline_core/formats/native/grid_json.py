"""Reading and writing Tieline's own grid format, which holds everything that a `Grid` holds.

The file differs from the grid's tables in three ways: it refers to buses and branches by id and phase instead of by
position, it keeps DC elements in lists of their own, and it splits each complex number into two keys.
`grid_controls` deals with tap changers and switched shunts.
"""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from tieline_core.errors import FileError
from tieline_core.formats.native import GRID_FORMAT, grid_controls
from tieline_core.formats.native.grid_layout import COMPLEX_COLUMNS, LAYOUTS, Entry, TableLayout
from tieline_core.formats.native.grid_schema import KEYS_OF_VERSION_2, KEYS_OF_VERSION_3, GridFile
from tieline_core.formats.tables.measurement_file import MEASUREMENT_LAYOUT
from tieline_core.formats.tables.measurement_rows import measurements_from
from tieline_core.formats.tables.table import Table
from tieline_core.formats.text import write_atomically
from tieline_core.grid.checks import checked
from tieline_core.grid.coupled_elements import has_rows_at_open_ends
from tieline_core.grid.labels import as_labels
from tieline_core.grid.tables import BUS_COLUMNS, DC, PHASES, RATINGS, Grid
from tieline_core.measurements.readings import Measurements

VERSIONS = (1, 2, 3)
"""A grid is written in the lowest version that holds it, so that an earlier release can read it if possible."""
_VERSION_OF_KEY = dict.fromkeys(KEYS_OF_VERSION_2, 2) | dict.fromkeys(KEYS_OF_VERSION_3, 3)
_LISTS_WITH_LATER_KEYS = ("buses", "dc_buses", "branches", "dc_lines", "admittances")
_OWN_PHASE_KEYS = {"from_bus": "from_phase", "to_bus": "to_phase", "branch": "branch_phase"}
"""By a key that names a bus or a branch: the key of its phase, where that is not the entry's `phase`."""
_FOR_BOTH_ENDS = {name: name.split("_", 1)[1] for name in RATINGS}
"""By the key of one end's rating: the key that rates both ends."""
_LONGEST_QUOTE = 40
"""A message quotes at most so many characters of a faulty value."""
_PLAIN_CAUSES = {"missing": "it is missing", "extra_forbidden": "there is no such key"}
"""By pydantic's type of error: the words that replace its own."""
_NESTED_KEYS = ("tap_changer", "positions", "steps")
"""The keys of an entry that hold objects of their own."""


def parse_json(text: str, path: object) -> Any:
    """Parse JSON, or raise FileError. A key that is repeated in one object is refused, because one would be lost."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeated_keys)
    except json.JSONDecodeError as error:
        raise FileError(path, [(f"line {error.lineno}", f"it is not valid JSON: {error.msg}")]) from None
    except (RecursionError, ValueError) as error:
        raise FileError(path, [("", f"it is not usable JSON: {error}")]) from None


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> Entry:
    entry = dict(pairs)
    if len(entry) < len(pairs):
        counts = Counter(key for key, _ in pairs)
        repeated = next(key for key, count in counts.items() if count > 1)
        raise ValueError(f"the key '{repeated}' is there twice in one object")
    return entry


def grid_from_json(document: Entry, path: Path, needs_source: bool = True) -> Grid:
    """Build a checked grid, with any readings, from a parsed file, or raise FileError with the entries at fault.

    With `needs_source` off, the grid may lack a reference bus and a generator that holds a voltage.
    """
    file = _validated(document, path)
    entries = {table: _entries_of(file, layout) for table, layout in LAYOUTS.items()}
    shunts: list[Entry] = [
        {"place": f"shunts, entry {number}"} | vars(row) for number, row in enumerate(file.shunts, 1)
    ]
    _replace_ids_by_positions(entries | {"shunt_steps": shunts}, path)
    tables = {table: _build_table(table, listed) for table, listed in entries.items()}
    grid = Grid(file.name or path.stem, file.base_mva, **tables, credit=file.credit)
    grid = grid_controls.with_tap_changers_of(grid, entries["branches"])
    grid = grid_controls.with_shunts_of(grid, file.shunts, [entry["bus"] for entry in shunts])
    entries["shunt_steps"] = [entry for entry, row in zip(shunts, file.shunts, strict=True) for _ in row.numbers]
    checked(grid, path, lambda table, row: entries[table][row]["place"], needs_source)
    if not file.measurements:
        return grid
    return replace(grid, readings=measurements_from(_measurement_table(file.measurements, path), grid))


def _validated(document: Entry, path: Path) -> GridFile:
    version = document.get("version", VERSIONS[0])
    if version not in VERSIONS:
        cause = f"it has version {version!r} of the grid format, and this Tieline reads versions 1 to {VERSIONS[-1]}"
        raise FileError(path, [("", cause)])
    try:
        file = GridFile.model_validate(document)
    except ValidationError as error:
        # A key that may have two types gets a fault for each. One for each place is enough.
        causes = {_fault_place(document, fault["loc"]): _fault_cause(fault) for fault in error.errors()}
        raise FileError(path, list(causes.items())) from None
    needed, key = _version_needed(document)
    if needed > version:
        raise FileError(path, [("version", f"it must be {needed} in a file that has the key {key}")])
    return file


def _version_needed(document: Entry) -> tuple[int, str]:
    """Give the lowest version that has all keys of a valid document, and a key that needs it."""
    entries = [entry for key in _LISTS_WITH_LATER_KEYS for entry in document.get(key, ())]
    keys = (set(document) - {"name"}).union(*entries)
    key = max(sorted(keys), key=lambda key: _VERSION_OF_KEY.get(key, 1))
    return _VERSION_OF_KEY.get(key, 1), key


def _fault_place(document: Entry, location: Sequence[Any]) -> str:
    """Put pydantic's location (a top-level key, then perhaps an entry's position and its key) into words."""
    name, *inner = location
    if not inner:
        return str(name)
    position, *keys = inner
    place = f"{name}, entry {position + 1}"
    entry = document[name][position]
    if isinstance(entry, dict) and "id" in entry:
        place += f" ({entry['id']})"
    # The location may go on beyond the file's own keys, with the types that a value could have had.
    for key in keys:
        if isinstance(entry, list):
            place += f", entry {key + 1}"
            entry = entry[key]
        elif isinstance(entry, dict):
            place += f", {key}"
            entry = entry.get(key) if key in _NESTED_KEYS else None
    return place


def _fault_cause(fault: Mapping[str, Any]) -> str:
    if fault["type"] in _PLAIN_CAUSES:
        return _PLAIN_CAUSES[fault["type"]]
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    given = str(fault["input"])[:_LONGEST_QUOTE]
    return f"{fault['msg']}, not {given!r}"


def _entries_of(file: GridFile, layout: TableLayout) -> list[Entry]:
    """Give one table's AC entries and then its DC ones. Each gains a phase, and its place for messages."""
    entries = []
    for entry_list, phase in ((layout.ac, ""), (layout.dc, "dc")):
        if entry_list is None:
            continue
        for number, row in enumerate(getattr(file, entry_list.key), 1):
            entries.append({"phase": phase, "place": f"{entry_list.key}, entry {number}"} | vars(row))
    return entries


class _Positions:
    """Finds buses or branches by id and phase, and adds those that do not exist to `faults`."""

    def __init__(self, noun: str, entries: list[Entry], faults: list[tuple[str, str]]) -> None:
        self._noun = noun
        self._positions = {(str(entry["id"]), entry["phase"]): at for at, entry in enumerate(entries)}
        self._faults = faults

    def find(self, referrer: Entry, name: object, phase: str) -> int:
        position = self._positions.get((str(name), phase))
        if position is not None:
            return position
        missing = f"{self._noun} {name}"
        if phase == "dc":
            missing = f"DC {missing}"
        elif phase:
            missing = f"{missing} with phase {phase}"
        place = f"{referrer['place']} ({referrer['id']})" if "id" in referrer else referrer["place"]
        self._faults.append((place, f"there is no {missing}"))
        return 0


def _replace_ids_by_positions(entries: dict[str, list[Entry]], path: Path) -> None:
    faults: list[tuple[str, str]] = []
    buses = _Positions("bus", entries["buses"], faults)
    branches = _Positions("branch", entries["branches"], faults)
    for table, columns in BUS_COLUMNS.items():
        for entry in entries[table]:
            for column in columns:
                if column == "other":
                    entry[column] = buses.find(entry, entry["other_bus"], entry["other_phase"])
                elif column == "dc_bus":
                    entry[column] = buses.find(entry, entry[column], "dc")
                else:
                    entry[column] = buses.find(entry, entry[column], _phase_of(entry, column))
    for entry in entries["admittances"]:
        is_shunt = entry["branch"] is None
        entry["branch"] = -1 if is_shunt else branches.find(entry, entry["branch"], _phase_of(entry, "branch"))
    if faults:
        raise FileError(path, faults)


def _phase_of(entry: Entry, key: str) -> str:
    """Give the phase of the bus or branch that an entry names under this key."""
    own = entry.get(_OWN_PHASE_KEYS.get(key, "phase"))
    return str(entry["phase"] if own is None else own)


def _build_table(table: str, entries: list[Entry]) -> Any:
    """Build the grid's table of this name. The entries gain its columns as keys."""
    table_class = LAYOUTS[table].table_class
    complex_columns = {name: keys for name, keys in COMPLEX_COLUMNS.items() if name in table_class.defaults}
    for entry in entries:
        for name, keys in complex_columns.items():
            entry[name] = complex(entry.get(keys.real, 0.0), entry.get(keys.imaginary, 0.0))
        if table == "branches":
            half_charging = 0.5j * entry.get("b_pu", 0.0)
            entry["from_shunt"] += half_charging
            entry["to_shunt"] += half_charging
            for name in RATINGS:
                rating = entry[name] if entry[name] is not None else entry[_FOR_BOTH_ENDS[name]]
                entry[name] = np.nan if rating is None else rating
        elif table == "buses":
            entry["phase"] = PHASES.index(entry["phase"])
            entry["area"] = str(entry["area"])
        elif table == "generators" and entry["vm_pu"] is None:
            entry["vm_pu"] = np.nan
    built: Any = table_class.of_rows(entries)
    if "id" not in table_class.defaults:
        return built
    return replace(built, id=as_labels(entry["id"] for entry in entries))


def _measurement_table(entries: list[Entry], path: Path) -> Table:
    """Give the list `measurements` as text cells, so that it goes through the same checks as a measurement file."""
    keys = list(dict.fromkeys(key for entry in entries for key in entry))

    def column_at(position: int) -> list[str]:
        return ["" if entry.get(keys[position]) is None else str(entry[keys[position]]) for entry in entries]

    table = Table(str(path), list(range(1, len(entries) + 1)), {}, noun="measurements, entry")
    MEASUREMENT_LAYOUT.fill(table, keys, column_at, "measurements")
    return table


def write_grid_json(path: Path, grid: Grid) -> None:
    """Write a grid, with any readings that it holds, as `grid_to_json` gives it."""
    write_atomically(path, grid_to_json(grid))


def grid_to_json(grid: Grid) -> str:
    """Give a grid as JSON text with one entry a line, leaving out the values that are defaults."""
    lists = _entry_lists(grid)
    head = {
        "format": GRID_FORMAT,
        "version": max(_version_needed(lists)[0], 2 if has_rows_at_open_ends(grid) else 1),
        "name": grid.name,
        "credit": grid.credit,
        "base_mva": grid.base_mva,
    }
    members = [f' "{key}": {json.dumps(value)}' for key, value in head.items() if value != ""]
    for key, entries in lists.items():
        lines = ",\n".join(f"  {json.dumps(entry)}" for entry in entries)
        members.append(f' "{key}": [\n{lines}\n ]')
    return "{\n" + ",\n".join(members) + "\n}\n"


def _entry_lists(grid: Grid) -> dict[str, list[Entry]]:
    """Give the file's lists by key. Those that would be empty are left out."""
    lists: dict[str, list[Entry]] = {}
    for table, layout in LAYOUTS.items():
        for row in _as_rows(_file_columns(grid, table)):
            entry_list = layout.dc if layout.dc and row["phase"] == "dc" else layout.ac
            fields = entry_list.schema.model_fields
            entry = {key: row[key] for key, field in fields.items() if row[key] != field.default}
            lists.setdefault(entry_list.key, []).append(entry)
    if len(grid.shunt_steps):
        lists["shunts"] = grid_controls.shunt_entries(grid)
    if grid.readings is not None:
        lists["measurements"] = _measurement_entries(grid.readings)
    return lists


def _file_columns(grid: Grid, table: str) -> dict[str, NDArray[Any]]:
    """Give one table's columns under the file's keys, with ids in place of positions."""
    columns = getattr(grid, table).columns()
    if table == "buses":
        columns["shunt"] = grid_controls.fixed_shunts(grid)
    for name, keys in COMPLEX_COLUMNS.items():
        if name in columns:
            columns[keys.real] = columns[name].real
            columns[keys.imaginary] = columns[name].imag
    phase_names = np.array(PHASES)
    # An element has the phase of the first bus that it names.
    buses = np.arange(len(grid.buses)) if table == "buses" else columns[BUS_COLUMNS[table][0]]
    columns["phase"] = phase_names[grid.buses.phase[buses]]
    if table == "branches":
        columns["phase"] = phase_names[grid.branch_phase]
        for end in ("from", "to"):
            columns[f"{end}_phase"] = _unless_same(phase_names[grid.buses.phase[columns[f"{end}_bus"]]], columns)
        # Equal susceptances at both ends are written as the line's charging.
        is_symmetric = columns["from_b_pu"] == columns["to_b_pu"]
        columns["b_pu"] = np.where(is_symmetric, 2 * columns["from_b_pu"], 0.0)
        columns["from_b_pu"] = columns["from_b_pu"] - columns["b_pu"] / 2
        columns["to_b_pu"] = columns["to_b_pu"] - columns["b_pu"] / 2
        columns |= _rating_columns(columns)
        columns["tap_changer"] = np.array(grid_controls.tap_changer_entries(grid), dtype=object)
    elif table == "generators":
        columns["vm_pu"] = _none_for_nan(columns["vm_pu"])
    elif table == "admittances":
        # A shunt's branch is -1, which picks the None at the end.
        branch_ids = np.array([*grid.branches.id.tolist(), None], dtype=object)
        of_branch = np.append(phase_names[grid.branch_phase], "")[columns["branch"]]
        columns["branch_phase"] = _unless_same(np.where(columns["branch"] < 0, columns["phase"], of_branch), columns)
        columns["branch"] = branch_ids[columns["branch"]]
        columns["other_bus"] = grid.buses.id[columns["other"]]
        other_phase = grid.buses.phase[columns["other"]]
        columns["other_phase"] = np.where(other_phase == DC, "", phase_names[other_phase])
    for name in BUS_COLUMNS.get(table, ()):
        columns[name] = grid.buses.id[columns[name]]
    return columns


def _unless_same(phases: NDArray[Any], columns: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
    """A phase is written only where it is not the entry's own."""
    return np.where(phases == columns["phase"], np.array(None), phases)


def _rating_columns(columns: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """A rating that both ends have is written once."""
    ratings = {}
    for both in ("rating_mva", "rating_ka"):
        is_shared = columns[f"from_{both}"] == columns[f"to_{both}"]
        ratings[both] = np.where(is_shared, columns[f"from_{both}"], np.nan)
        for name in (f"from_{both}", f"to_{both}"):
            ratings[name] = np.where(is_shared, np.nan, columns[name])
    return {name: _none_for_nan(column) for name, column in ratings.items()}


def _none_for_nan(column: NDArray[Any]) -> NDArray[Any]:
    return np.where(np.isnan(column), np.array(None), column)


def _measurement_entries(readings: Measurements) -> list[Entry]:
    entries = []
    for row in _as_rows(readings.columns()):
        entries.append({name: cell for name, cell in row.items() if not _is_empty(cell)})
    return entries


def _is_empty(cell: object) -> bool:
    """JSON has no NaN for a missing value, nor infinity for the sigma of a reading that is left out."""
    if isinstance(cell, float):
        return math.isnan(cell) or cell == math.inf
    return cell == ""


def _as_rows(columns: Mapping[str, Any]) -> list[Entry]:
    lists = [np.asarray(column).tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
