"""Sigmas as a table gives them: in the value's unit, or as a percentage of the value with a floor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Floats
from tieline_core.formats.tables import cells
from tieline_core.formats.tables.table import Table
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import TYPES
from tieline_core.measurements.readings import Readings

_SMALL_VALUE = 0.01
"""In per unit or radians. Without a floor of its own, a percentage is taken of at least this."""
_SMALL_POWER_OHMS = 10_000.0
"""A distribution grid's powers are smaller. There the least power is what this resistance draws at the base voltage:
40 kW at 20 kV, which is 4% of a line's natural load. It depends on no other reading, so that every area agrees."""
_SMALLEST_POWER = 1e-4
"""In per unit. Some files give every bus 1 kV for want of a base, which must not make a zero reading all but exact."""
_IS_POWER_OR_CURRENT = np.array([one.dimension in ("active", "reactive", "current") for one in TYPES])


@dataclass(frozen=True, eq=False)
class GivenSigmas(Columns):
    """By row: the numbers of the columns for the sigma, which are NaN where a cell is empty."""

    number: Floats
    is_percentage: Bools
    floor: Floats
    """In the value's unit."""

    defaults: ClassVar[dict[str, Any]] = {"number": np.nan, "is_percentage": False, "floor": np.nan}

    def of_values(self, grid: Grid, readings: Readings, values: Floats) -> Floats:
        """Give each sigma in its value's unit."""
        sigmas = self.number.copy()
        at = np.flatnonzero(self.is_percentage & np.isfinite(sigmas) & ~readings.is_switching)
        least = np.where(np.isnan(self.floor[at]), _least_values(grid, readings.take(at)), 0.0)
        sigmas[at] *= np.fmax(np.abs(values[at]), least) / 100
        return np.where(sigmas < self.floor, self.floor, sigmas)


def numbers_with_sigmas(table: Table, names: tuple[str, ...]) -> tuple[list[Floats], GivenSigmas]:
    """Give the named columns as numbers, and the sigmas, which share their decimal mark. Faults are noted."""
    is_percentage = _strip_percent_signs(table)
    given = [name for name in (*names, "sigma", "sigma_floor") if name in table.cells]
    numbers = dict(zip(given, cells.numbers(table, given), strict=True))
    for name in (*names, "sigma", "sigma_floor"):
        numbers.setdefault(name, np.full(len(table.rows), np.nan))
    for name in ("sigma", "sigma_floor"):
        table.fault(np.flatnonzero(numbers[name] < 0), f"the {name} {{}} is negative", table.column(name))
    return [numbers[name] for name in names], GivenSigmas(numbers["sigma"], is_percentage, numbers["sigma_floor"])


def _strip_percent_signs(table: Table) -> Bools:
    """Leave plain numbers in the column `sigma`, and say which of them are percentages."""
    sigmas = table.column("sigma")
    if "sigma_percent" in table.cells:
        percentages = table.cells["sigma_percent"]
        if all(sigmas):
            table.set_aside("sigma_percent")
        elif not any(sigmas) and "sigma_percent" in table.numeric:
            table.numeric |= {"sigma"}
        pairs = zip(sigmas, percentages, strict=True)
        sigmas = [sigma or (percentage and f"{percentage.rstrip('% ')}%") for sigma, percentage in pairs]
    if "%" not in "".join(sigmas):
        return np.zeros(len(sigmas), dtype=bool)
    table.cells["sigma"] = [sigma.removesuffix("%").rstrip() or sigma for sigma in sigmas]
    return np.array([sigma.endswith("%") for sigma in sigmas], dtype=bool)


def _least_values(grid: Grid, readings: Readings) -> Floats:
    """Give the least value that a percentage is taken of, in each reading's unit."""
    small_power = grid.buses.base_kv[readings.buses(grid)] ** 2 / _SMALL_POWER_OHMS / grid.base_mva
    is_known = _IS_POWER_OR_CURRENT[readings.type] & (small_power > 0)
    return np.where(is_known, np.clip(small_power, _SMALLEST_POWER, _SMALL_VALUE), _SMALL_VALUE) / readings.scale
