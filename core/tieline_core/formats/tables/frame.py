"""A pandas DataFrame as a table of text, so that it goes through the same checks as a file."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, timedelta
from typing import TYPE_CHECKING

import numpy as np

from tieline_core.errors import FileError
from tieline_core.formats.tables.table import Table, cleaned_cells, column_name, column_positions

if TYPE_CHECKING:
    import pandas as pd

FRAME_NAME = "the DataFrame"
"""It stands in messages where a file's path would."""
_LARGEST_EXACT_INTEGER = 2**53
"""Above this a float no longer holds every integer, so it is no id."""


def table_from_frame(frame: pd.DataFrame, required: Sequence[str], optional: Sequence[str]) -> Table:
    """Take the named columns of a frame, in any letter case. A named level of the index serves as a column too.

    NaN, None and NaT become empty cells, and a row with nothing else is skipped, as in a file. Floats keep all their
    digits. Messages name a row by its label in the frame's index.
    """
    names = [column_name(str(name)) for name in frame.columns]
    positions = column_positions(names, (*required, *optional), FRAME_NAME, "")
    columns = {name: frame.iloc[:, position] for name, position in positions.items()}
    for level, level_name in enumerate(frame.index.names):
        name = column_name(str(level_name))
        if name in (*required, *optional):
            columns.setdefault(name, frame.index.get_level_values(level))
    lacking = [name for name in required if name not in columns]
    if lacking:
        raise FileError(FRAME_NAME, [("", f"it needs the columns {', '.join(required)}: missing {', '.join(lacking)}")])

    filled = np.flatnonzero(frame.notna().any(axis=1))
    return Table(
        FRAME_NAME,
        rows=(filled + 1).tolist(),
        cells={name: _cells(column.take(filled)) for name, column in columns.items()},
        row_labels=frame.index.tolist(),
        numeric=frozenset(name for name, column in columns.items() if column.dtype.kind in "iuf"),
    )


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
