"""What a user gets back for a series of scans."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.results.result import Result
from tieline_core.results.summary import Summary, series_summary
from tieline_core.results.tables import Table
from tieline_core.results.views import TableViews


class Series(TableViews):
    """The results of measurements with several times: a sequence of `Result`, earliest first.

    Its tables hold the rows of all scans, with a `time` column.
    """

    def __init__(self, results: list[Result]) -> None:
        self.results = results
        """The result of each scan, with a status of its own."""
        statuses = {result.status for result in results}
        self.status: str = statuses.pop() if len(statuses) == 1 else "partial"
        """The status that all scans have, or `partial` where they differ."""

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    @cached_property
    def vm(self) -> Floats:
        """The voltage magnitudes in per unit, with a row for each scan and a column for each AC bus."""
        return np.array([result.vm for result in self])

    @cached_property
    def va(self) -> Floats:
        """The voltage angles in degrees, in the same shape as `vm`."""
        return np.array([result.va for result in self])

    def table_names(self) -> list[str]:
        """The tables that this series has files for. There are none if no scan has any."""
        return next((result.table_names() for result in self if result.has_tables), [])

    def columns(self, table: str) -> Table:
        """The named table of all scans as a dict of NumPy arrays. A column that a scan lacks is blank in its rows."""
        pieces = [result.columns(table) for result in self if result.has_tables]
        names = dict.fromkeys(name for piece in pieces for name in piece)
        joined = {}
        for name in names:
            joined[name] = np.concatenate([piece.get(name, np.full(len(piece["status"]), "")) for piece in pieces])
        return joined

    @cached_property
    def summary(self) -> Summary:
        """The content of summary.json: the totals, and under `scans` each scan's own summary."""
        summary = series_summary([result.summary for result in self], self.status, self[0].standing_warnings)
        if self.status != "ok" and self[0].scan.cause_of_gaps:
            summary["message"] += f": {self[0].scan.cause_of_gaps}"
        return summary
