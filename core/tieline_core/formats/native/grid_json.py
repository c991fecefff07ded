"""Tieline's own grid format. It holds everything that the model holds."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import ValidationError

from tieline_core.errors import FileError
from tieline_core.formats.native.grid_schema import GridFile
from tieline_core.formats.tables.measurement_file import OPTIONAL, REQUIRED, measurements_from
from tieline_core.formats.tables.table import Table
from tieline_core.formats.text import write_atomically
from tieline_core.grid import tables
from tieline_core.grid.checks import checked
from tieline_core.grid.labels import as_labels
from tieline_core.grid.tables import BUS_COLUMNS, DC, PHASES, Grid

FORMAT, VERSION = "tieline-grid", 1
_LISTS = {
    "buses": ("buses", "dc_buses"), "branches": ("branches", "dc_lines"), "admittances": ("admittances",),
    "loads": ("loads", "dc_loads"), "generators": ("generators", "dc_generators"), "converters": ("converters",),
    "links": ("links",),
}  # fmt: skip
"""By table of the model: its lists in the file."""
_COMPLEX = {
    "shunt": ("shunt_g_pu", "shunt_b_pu"), "impedance": ("r_pu", "x_pu"), "from_shunt": ("from_g_pu", "from_b_pu"),
    "to_shunt": ("to_g_pu", "to_b_pu"), "value": ("g_pu", "b_pu"),
    "transformer": ("transformer_r_pu", "transformer_x_pu"), "reactor": ("reactor_r_pu", "reactor_x_pu"),
}  # fmt: skip
Row = dict[str, Any]


def parse_json(text: str, path: object) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> Row:
        if len(row := dict(pairs)) < len(pairs):
            repeated = next(key for key in row if [name for name, _ in pairs].count(key) > 1)
            raise ValueError(f"the key '{repeated}' is there twice in one object")
        return row

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise FileError(path, [(f"line {error.lineno}", f"it is not valid JSON: {error.msg}")]) from None
    except (RecursionError, ValueError) as error:
        raise FileError(path, [("", f"it is not usable JSON: {error}")]) from None


def grid_from_json(document: Row, path: Path, needs_source: bool = True) -> Grid:
    if document.get("version", VERSION) != VERSION:
        cause = f"it has version {document['version']!r} of the grid format, and this Tieline reads version {VERSION}"
        raise FileError(path, [("", cause)])
    try:
        file = GridFile.model_validate(document)
    except ValidationError as error:
        raise FileError(path, list(dict(_fault(document, fault) for fault in error.errors()).items())) from None
    rows = {
        table: [
            {"phase": "dc" if name.startswith("dc_") else "", "place": f"{name}, entry {number}"} | vars(row)
            for name in names
            for number, row in enumerate(getattr(file, name), 1)
        ]
        for table, names in _LISTS.items()
    }
    _resolve(rows, path)
    built = {table: _table(table, listed) for table, listed in rows.items()}
    grid = Grid(file.name or path.stem, file.base_mva, **built, credit=file.credit)
    checked(grid, path, lambda table, row: rows[table][row]["place"], needs_source)
    if not file.measurements:
        return grid
    names = [name for name in (*REQUIRED, *OPTIONAL) if name in REQUIRED or any(name in r for r in file.measurements)]
    cells = {name: ["" if row.get(name) is None else str(row[name]) for row in file.measurements] for name in names}
    table = Table(str(path), list(range(1, len(file.measurements) + 1)), dict(cells), noun="measurements, entry")
    return replace(grid, readings=measurements_from(table, grid))


def _fault(document: Row, fault: Any) -> tuple[str, str]:
    name, *inner = fault["loc"]
    given = "" if fault["type"] in ("missing", "extra_forbidden") else f", not {str(fault['input'])[:40]!r}"
    cause = {"missing": "it is missing", "extra_forbidden": "there is no such key"}.get(fault["type"], fault["msg"])
    if not inner:
        return str(name), cause + given
    entry = document[name][inner[0]]
    named = f" ({entry['id']})" if isinstance(entry, dict) and "id" in entry else ""
    return f"{name}, entry {inner[0] + 1}{named}{''.join(f', {key}' for key in inner[1:2])}", cause + given


def _resolve(rows: dict[str, list[Row]], path: Path) -> None:
    """Turn the ids that rows refer to into positions."""
    faults = []
    known = {
        noun: {(str(row["id"]), row["phase"]): at for at, row in enumerate(rows[table])}
        for noun, table in (("bus", "buses"), ("branch", "branches"))
    }

    def position(row: Row, noun: str, name: object, phase: str) -> int:
        if (str(name), phase) not in known[noun]:
            what = f"DC {noun} {name}" if phase == "dc" else f"{noun} {name}{' with phase ' + phase if phase else ''}"
            faults.append((row["place"] + (f" ({row['id']})" if "id" in row else ""), f"there is no {what}"))
        return known[noun].get((str(name), phase), 0)

    for table, columns in BUS_COLUMNS.items():
        for row in rows[table]:
            for column in columns:
                phase = {"dc_bus": "dc", "other": row.get("other_phase")}.get(column, row["phase"])
                row[column] = position(row, "bus", row["other_bus" if column == "other" else column], str(phase))
    for row in rows["admittances"]:
        row["branch"] = -1 if row["branch"] is None else position(row, "branch", row["branch"], row["phase"])
    if faults:
        raise FileError(path, faults)


def _table(table: str, rows: list[Row]) -> Any:
    kind = getattr(tables, table.title())
    for row in rows:
        for name in kind.defaults.keys() & _COMPLEX.keys():
            row[name] = complex(*(row.get(key, 0.0) for key in _COMPLEX[name]))
        if table == "branches":
            row["from_shunt"] += 0.5j * row.get("b_pu", 0.0)
            row["to_shunt"] += 0.5j * row.get("b_pu", 0.0)
        elif table == "buses":
            row["phase"], row["area"] = PHASES.index(row["phase"]), str(row["area"])
        elif table == "generators" and row["vm_pu"] is None:
            row["vm_pu"] = np.nan
    built = kind.of_rows(rows)
    return replace(built, id=as_labels(row["id"] for row in rows)) if "id" in kind.defaults else built


def grid_to_json(grid: Grid) -> str:
    """One row a line, without the values that are defaults."""
    head = {"format": FORMAT, "version": VERSION, "name": grid.name, "credit": grid.credit, "base_mva": grid.base_mva}
    lists: dict[str, list[Row]] = {}
    for table, names in _LISTS.items():
        for row in _rows(grid, table):
            name = names[-1] if row["phase"] == "dc" else names[0]
            fields = get_args(GridFile.model_fields[name].annotation)[0].model_fields
            lists.setdefault(name, []).append({key: row[key] for key in fields if row[key] != fields[key].default})
    if grid.readings is not None:
        columns = {name: np.asarray(column).tolist() for name, column in grid.readings.columns().items()}
        lists["measurements"] = [
            {name: cell for name, cell in zip(columns, row, strict=True) if cell not in ("", np.inf) and cell == cell}
            for row in zip(*columns.values(), strict=True)
        ]
    parts = [f' "{key}": {json.dumps(value)}' for key, value in head.items() if value != ""]
    for name, rows in lists.items():
        parts.append(f' "{name}": [\n' + ",\n".join(f"  {json.dumps(row)}" for row in rows) + "\n ]")
    return "{\n" + ",\n".join(parts) + "\n}\n"


def write_grid_json(path: Path, grid: Grid) -> None:
    write_atomically(path, grid_to_json(grid))


def _rows(grid: Grid, table: str) -> list[Row]:
    columns, phase_names = getattr(grid, table).columns(), np.array(PHASES)
    for name in columns.keys() & _COMPLEX.keys():
        columns |= dict(zip(_COMPLEX[name], (columns[name].real, columns[name].imag), strict=True))
    at = np.arange(len(grid.buses)) if table == "buses" else columns[BUS_COLUMNS[table][0]]
    columns["phase"] = phase_names[grid.buses.phase[at]]
    if table == "branches":
        columns["b_pu"] = 2 * columns["from_b_pu"] * (columns["from_b_pu"] == columns["to_b_pu"])
        columns |= {name: columns[name] - columns["b_pu"] / 2 for name in ("from_b_pu", "to_b_pu")}
    elif table == "generators":
        columns["vm_pu"] = np.where(np.isnan(columns["vm_pu"]), np.array(None), columns["vm_pu"])
    elif table == "admittances":
        columns["branch"] = np.array([*grid.branches.id.tolist(), None], dtype=object)[columns["branch"]]
        columns["other_bus"] = grid.buses.id[columns["other"]]
        columns["other_phase"] = phase_names[grid.buses.phase[columns["other"]] % DC]
    columns |= {name: grid.buses.id[columns[name]] for name in BUS_COLUMNS.get(table, ())}
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]
