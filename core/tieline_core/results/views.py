"""The result tables as pandas DataFrames."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

from tieline_core.results.tables import Table

if TYPE_CHECKING:
    import pandas


class TableViews(ABC):
    """Each table is a DataFrame with the columns of its file. It is built, and pandas loaded, when first asked for."""

    @abstractmethod
    def columns(self, table: str) -> Table:
        """The named table as a dict of NumPy arrays."""

    @cached_property
    def buses(self) -> pandas.DataFrame:
        """buses.csv: the voltage, injection and status of each AC bus, or of each of its phases."""
        return self._frame("buses")

    @cached_property
    def branches(self) -> pandas.DataFrame:
        """branches.csv: the power and current at both ends of each AC branch, and its status."""
        return self._frame("branches")

    @cached_property
    def measurements(self) -> pandas.DataFrame:
        """measurements.csv: each reading with its estimate, its normalized residual and its status."""
        return self._frame("measurements")

    @cached_property
    def dc_buses(self) -> pandas.DataFrame:
        """dc_buses.csv: the voltage, injection and status of each DC bus, and the DC voltage of each LCC station."""
        return self._frame("dc_buses")

    @cached_property
    def dc_lines(self) -> pandas.DataFrame:
        """dc_lines.csv: the power and current at both ends of each DC line, and its status."""
        return self._frame("dc_lines")

    @cached_property
    def converters(self) -> pandas.DataFrame:
        """converters.csv: the operating point of each VSC, and of both stations of each LCC link."""
        return self._frame("converters")

    def _frame(self, table: str) -> pandas.DataFrame:
        import pandas

        return pandas.DataFrame(self.columns(table))
