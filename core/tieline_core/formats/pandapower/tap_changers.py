"""A net's tap changers as tables by position.

pandapower has many kinds of changer, and its own conversion knows them all. So it is given a net that holds a copy of
each transformer for each position, and the tables are read off the branches that it makes of those.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Ints, pointers
from tieline_core.formats.pandapower.conversion import convert, pi_sections
from tieline_core.formats.pandapower.tables import SIDES, Frame, Net, branch_name, flags, numbers_or_nan
from tieline_core.grid import tap_changers
from tieline_core.grid.tables import Grid, Taps

_CHANGERS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))
"""Each is a table and how its columns begin. A branch has one changer: the first of these that moves it."""


class _Changer(NamedTuple):
    row: int
    """In the net's table."""
    positions: Ints
    branches: list[int]
    """The transformer's rows in the grid."""
    tapped: int
    """The place in `branches` of the winding that has the taps."""


def with_tap_changers_of(net: Net, grid: Grid) -> Grid:
    """Return the net's grid with its tap changers."""
    tables = []
    stated = np.full(len(grid.branches), np.nan)
    is_taken = np.zeros(len(grid.branches), dtype=bool)
    for name, prefix in _CHANGERS:
        changers = [found for found in _changers(net, grid, name, prefix) if not is_taken[found.branches].any()]
        present = numbers_or_nan(net[name], f"{prefix}_pos")
        for changer, taps in zip(changers, _tables(net, name, prefix, changers), strict=True):
            tables.append(taps)
            stated[taps.branch] = present[changer.row]
            is_taken[taps.branch] = True
    return tap_changers.with_tap_changers(grid, tap_changers.joined(tables), stated)


def _changers(net: Net, grid: Grid, name: str, prefix: str) -> list[_Changer]:
    """Return the transformers of one table that state a range and a side for this changer."""
    table = net[name]
    if not len(table) or f"{prefix}_side" not in table:
        return []
    lowest, highest, present = (numbers_or_nan(table, f"{prefix}_{column}") for column in ("min", "max", "pos"))
    has_table = flags(table, "tap_dependency_table") if prefix == "tap" and "tap_dependency_table" in table else None
    sides = SIDES[name] if name == "trafo3w" else ("",)
    changers = []
    for row, (index, side) in enumerate(table[f"{prefix}_side"].astype(str).items()):
        # pandapower does not hold a tap to its range, and the net's own position must be one that can be read.
        ends = [lowest[row], highest[row], *([present[row]] if present[row] % 1 == 0 else [])]
        positions = tap_changers.positions_between(np.min(ends), np.max(ends))
        if has_table is not None and has_table[row]:
            positions = positions[np.isin(positions, numbers_or_nan(_characteristic(net, table, row), "step"))]
        if len(positions) and side in SIDES[name]:
            branches = [grid.lookups["branches"].find(branch_name(name, index, leg)) for leg in sides]
            changers.append(_Changer(row, positions, branches, sides.index(side) if name == "trafo3w" else 0))
    return changers


def _characteristic(net: Net, table: Frame, row: int) -> Frame:
    """Return the rows of `trafo_characteristic_table` that one transformer follows."""
    characteristics = net.trafo_characteristic_table
    return characteristics[characteristics.id_characteristic == table.id_characteristic_table.iloc[row]]


def _tables(net: Net, name: str, prefix: str, changers: list[_Changer]) -> list[Taps]:
    """Return each changer's table. It has no rows if pandapower cannot model the transformer at every position."""
    if not changers:
        return []
    try:
        matrix = convert(_net_of_copies(net, name, prefix, changers)).branches
    except (UserWarning, ArithmeticError):  # pandapower raises a UserWarning for data that it cannot use
        if len(changers) == 1:
            return [Taps.of()]
        return [_tables(net, name, prefix, [changer])[0] for changer in changers]
    starts = pointers(np.array([len(changer.positions) for changer in changers]))
    # pandapower lists all of one side of `trafo3w` before the next.
    by_side = np.split(matrix, len(changers[0].branches))
    tables = []
    for changer, start, end in zip(changers, starts[:-1], starts[1:], strict=True):
        legs = [
            Taps.of(branch=branch, position=changer.positions, **pi_sections(side[start:end]))
            for branch, side in zip(changer.branches, by_side, strict=True)
        ]
        tables.append(tap_changers.of_one_changer(legs.pop(changer.tapped), legs))
    return tables


def _net_of_copies(net: Net, name: str, prefix: str, changers: list[_Changer]) -> Net:
    """Return a net whose only branches are these transformers, once for each position."""
    copies = copy.copy(net)
    for table in SIDES:
        copies[table] = net[table].iloc[:0]
    rows = np.repeat([changer.row for changer in changers], [len(changer.positions) for changer in changers])
    positions: Floats = np.concatenate([changer.positions for changer in changers]).astype(float)
    transformers = net[name].iloc[rows].reset_index(drop=True).assign(**{f"{prefix}_pos": positions})
    if "tap_dependency_table" in transformers and flags(transformers, "tap_dependency_table").any():
        # pandapower takes one position for all transformers that share a characteristic, so each gets its own.
        wanted = {"id_characteristic": numbers_or_nan(transformers, "id_characteristic_table")}
        wanted["step"] = numbers_or_nan(transformers, "tap_pos")
        keys = transformers[[]].assign(**wanted, copy_number=transformers.index)
        listed = net.trafo_characteristic_table.astype(dict.fromkeys(wanted, float)).merge(keys, on=list(wanted))
        copies["trafo_characteristic_table"] = listed.assign(id_characteristic=listed.copy_number)
        transformers["id_characteristic_table"] = transformers.index
    copies[name] = transformers
    return copies
