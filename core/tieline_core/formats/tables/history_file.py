"""Reading a file of smart-meter history."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from tieline_core.formats.tables.measurement_file import OPTIONAL, measurements_from
from tieline_core.formats.tables.table import read_table
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements

_REQUIRED_COLUMNS = ("type", "element", "value", "time")


def read_history(path: Path, grid: Grid, encoding: str | None = None, date_order: str | None = None) -> Measurements:
    """Read a measurement table that needs times, needs no sigmas, and may hold a reading twice or out of order."""
    optional_columns = [name for name in OPTIONAL if name not in ("id", "time")]
    table = read_table(path, _REQUIRED_COLUMNS, optional_columns, encoding)
    table.cells["sigma"] = ["0"] * len(table.rows)
    table.cells["id"] = [""] * len(table.rows)
    history = measurements_from(table, grid, date_order, times_repeat=True)
    warnings = tuple(warning for warning in history.warnings if "out of order" not in warning)
    return replace(history, warnings=warnings)
