"""A pandas DataFrame as a table of text, so that it goes through the same checks as a file."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, timedelta
from typing import TYPE_CHECKING

import numpy as np

from tieline_core.errors import FileError
from tieline_core.formats.tables.layout import Layout, column_name, wanted_columns
from tieline_core.formats.tables.table import Table, cleaned_cells

if TYPE_CHECKING:
    import pandas as pd

FRAME_NAME = "the DataFrame"
"""It stands in messages where a file's path would."""
_LARGEST_EXACT_INTEGER = 2**53
"""Above this a float no longer holds every integer, so it is no id."""


def table_from_frame(frame: pd.DataFrame, layouts: Sequence[Layout], name: str = FRAME_NAME) -> tuple[Table, Layout]:
    """Take a frame's columns by the first layout that fits them. A named level of the index serves as a column too.

    NaN, None and NaT become empty cells, and a row with nothing else is skipped, as in a file. Floats keep all their
    digits. Messages name a row by its label in the frame's index.
    """
    headings = [str(heading) for heading in frame.columns]
    columns = [frame.iloc[:, position] for position in range(len(headings))]
    for level, heading in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if heading is None and values.dtype.kind == "M":
            heading = "time stamp"
        if heading is not None and column_name(str(heading)) not in map(column_name, headings):
            headings.append(str(heading))
            columns.append(values)
    layout = next((layout for layout in layouts if not layout.lacking(headings)), None)
    if layout is None:
        raise FileError(name, [("", f"it needs {wanted_columns(layouts, [headings])}")])
    layout.require_size(headings, len(frame), name)

    filled = np.flatnonzero(frame.notna().any(axis=1))
    table = Table(name, rows=(filled + 1).tolist(), cells={}, row_labels=frame.index.tolist())
    numeric = [column.dtype.kind in "iuf" for column in columns]
    layout.fill(table, headings, lambda position: _cells(columns[position].take(filled)), numeric=numeric)
    return table, layout


def _cells(column: pd.Series | pd.Index) -> Sequence[str]:
    entries = zip(column.tolist(), column.isna().tolist(), strict=True)
    return cleaned_cells("" if missing else _cell_text(value) for value, missing in entries)


def _cell_text(value: object) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float | np.floating):
        # One missing entry makes pandas hold a column of integers as floats, and 12.0 must still be the id 12.
        number = float(value)
        if number.is_integer() and abs(number) <= _LARGEST_EXACT_INTEGER:
            return str(int(number))
        return repr(number)
    if isinstance(value, date):
        return value.isoformat()
    return str(value)
