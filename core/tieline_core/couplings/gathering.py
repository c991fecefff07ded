"""Gathering whole tables from all areas, in one round of the exchange's `gather`, which carries only integers.

An area sends the number of rows of each of its tables, and then each table column by column. A float goes as its 64
bits, and a complex number as two floats.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tieline_core.arrays import Columns, Ints
from tieline_core.couplings.interface import Exchange
from tieline_core.errors import EstimationError


async def gather_tables(exchange: Exchange, *tables: Columns) -> list[Any]:
    """For each table, the rows that all areas gave for it, in one order. The tables hold no text."""
    pieces = [np.array([len(table) for table in tables])]
    for table in tables:
        pieces += [_as_integers(getattr(table, name), default) for name, default in table.defaults.items()]
    reader = _Reader(await exchange.gather(np.concatenate(pieces)))

    joined = [table.of() for table in tables]
    while not reader.is_done:
        row_counts = reader.column(len(tables), 0).tolist()
        for at, (table, row_count) in enumerate(zip(tables, row_counts, strict=True)):
            columns = {name: reader.column(row_count, default) for name, default in table.defaults.items()}
            joined[at] = joined[at].followed_by(type(table)(**columns))
    return joined


def _as_integers(column: NDArray[Any], default: object) -> Ints:
    if isinstance(default, int):
        return column.astype(np.int64)
    return np.ascontiguousarray(column, dtype=type(default)).view(np.int64)


class _Reader:
    """Takes one column after another from the gathered numbers."""

    def __init__(self, numbers: Ints) -> None:
        self._rest = numbers

    @property
    def is_done(self) -> bool:
        return not len(self._rest)

    def column(self, row_count: int, default: object) -> NDArray[Any]:
        """The next column, whose type is that of `default`."""
        length = 2 * row_count if isinstance(default, complex) else row_count
        if not 0 <= length <= len(self._rest):
            raise EstimationError("a peer has sent tables that do not hold together")
        numbers = self._rest[:length].copy()
        self._rest = self._rest[length:]
        return numbers.astype(type(default)) if isinstance(default, int) else numbers.view(type(default))
