"""The DC grids that MatACDC and PowerModelsACDC add to a MATPOWER case.

A bipolar grid becomes one circuit from pole to pole.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.formats.matpower.case import Case
from tieline_core.grid.tables import DC, Branches, Buses, Converters, Grid, Loads, stated_ratings

_DROOP = "droop Pdcset Vdcset dVdcset"
_LOSSES = "basekVac Vmmax Vmmin Imax status LossA LossB LossCrec LossCinv"
_BUS_LAYOUTS = {8: "busdc_i grid Pdc Vdc basekVdc", 9: "busdc_i busac_i grid Pdc Vdc basekVdc"}
_LINE_LAYOUTS = {9: "fbusdc tbusdc r l c rateA rateB rateC status"}
_CONVERTER_LAYOUTS = {
    20: f"busdc_i type_dc type_ac P_g Q_g Vtar rtf xtf bf rc xc {_LOSSES}",
    24: f"busdc_i type_dc type_ac P_g Q_g Vtar rtf xtf bf rc xc {_LOSSES} {_DROOP}",
    34: "busdc_i busac_i type_dc type_ac P_g Q_g islcc Vtar rtf xtf transformer tm bf filter rc xc reactor "
    f"{_LOSSES} {_DROOP}",
}
"""By a table's least width: its first columns, where no comment names them. The narrowest layout's are required."""
_DEFAULT_POLES = 2.0


class _DcControl(IntEnum):
    POWER = 1
    VOLTAGE = 2
    DROOP = 3


class _AcControl(IntEnum):
    REACTIVE = 1
    VOLTAGE = 2


@dataclass(frozen=True)
class DcTable:
    """One of the file's DC tables, with its columns by name."""

    name: str
    """As this file spells it."""
    columns: dict[str, Floats]
    size: int

    def __getitem__(self, column: str) -> Floats:
        return self.columns[column]

    def get(self, column: str, default: float) -> Floats:
        """Give an optional column, which holds the default if the table lacks it."""
        return self.columns.get(column, np.full(self.size, default))


@dataclass(frozen=True)
class DcTables:
    """The three DC tables. They have no rows in a case without DC grids."""

    buses: DcTable
    lines: DcTable
    converters: DcTable


def read_dc_tables(case: Case) -> DcTables:
    """Find the DC tables under either of their spellings, and name their columns."""
    return DcTables(
        buses=_read_table(case, "busdc", "dcbus", _BUS_LAYOUTS),
        lines=_read_table(case, "branchdc", "dcbranch", _LINE_LAYOUTS),
        converters=_read_table(case, "convdc", "dcconv", _CONVERTER_LAYOUTS),
    )


def _read_table(case: Case, name: str, other_spelling: str, layouts: dict[int, str]) -> DcTable:
    if case.file.table(name) is None and case.file.table(other_spelling) is not None:
        name = other_spelling
    narrowest = min(layouts)
    table = case.table(name, narrowest, required=False)
    widest_that_fits = max(width for width in layouts if width <= table.shape[1])
    heading = case.file.headings.get(case.file.prefix + name) or layouts[widest_that_fits].split()
    columns = dict(zip(heading, table.T, strict=False))
    lacking = [column for column in layouts[narrowest].split() if column not in columns]
    if lacking:
        case.refuse(name, f"{name} has no column {', '.join(lacking)}")
    return DcTable(name, columns, len(table))


def with_dc_grids(case: Case, tables: DcTables, grid: Grid) -> Grid:
    """Give the AC grid with the DC buses, lines, loads and converters appended. Faults are noted on the case."""
    first_dc_bus = len(grid.buses)
    poles = _poles(case)
    buses = _buses(case, tables.buses, poles)
    lines = _lines(case, tables, poles, first_dc_bus)
    dc_bus_rows = case.find(tables.converters.name, tables.converters["busdc_i"], tables.buses["busdc_i"], "DC bus")
    if case.faults or not tables.buses.size:
        return grid
    _note_unusable_converters(case, tables.converters)
    loaded = np.flatnonzero(tables.buses["Pdc"])
    loads = Loads.of(bus=first_dc_bus + loaded, p_mw=tables.buses["Pdc"][loaded])
    return replace(
        grid,
        buses=grid.buses.followed_by(buses),
        branches=grid.branches.followed_by(lines),
        loads=grid.loads.followed_by(loads),
        converters=_converters(case, tables, dc_bus_rows, grid),
    )


def _poles(case: Case) -> float:
    stated = case.file.table("dcpol")
    if stated is None:
        stated = case.file.table("pol")
    poles = _DEFAULT_POLES if stated is None else float(stated.sum())
    if poles not in (1, 2):
        case.faults.append((case.file.place("dcpol"), f"a DC grid has 1 or 2 poles, not {poles:g}"))
    return poles


def _buses(case: Case, table: DcTable, poles: float) -> Buses:
    grid_numbers = case.whole(table.name, table["grid"])
    return Buses.of(
        id=case.whole(table.name, table["busdc_i"]),
        phase=DC,
        base_kv=poles * table["basekVdc"],
        vm_pu=table["Vdc"],
        area=np.char.add("dc-", grid_numbers.astype(str)),
    )


def _lines(case: Case, tables: DcTables, poles: float, first_dc_bus: int) -> Branches:
    table = tables.lines
    bus_ids = tables.buses["busdc_i"]
    return Branches.of(
        id=np.arange(table.size) + 1,
        from_bus=first_dc_bus + case.find(table.name, table["fbusdc"], bus_ids, "DC bus"),
        to_bus=first_dc_bus + case.find(table.name, table["tbusdc"], bus_ids, "DC bus"),
        impedance=table["r"] / poles,  # two poles have twice the ohms, on four times the base impedance
        in_service=table["status"] > 0,
        from_rating_mva=stated_ratings(table["rateA"]),
        to_rating_mva=stated_ratings(table["rateA"]),
    )


def _note_unusable_converters(case: Case, table: DcTable) -> None:
    dc_control = table["type_dc"]
    ac_control = table["type_ac"]
    is_lcc = table.get("islcc", 0) != 0
    has_dead_band = (dc_control == _DcControl.DROOP) & (table.get("dVdcset", 0) != 0)
    case.fault(table.name, is_lcc, "an LCC in a DC grid cannot be modelled; use a link", dc_control)
    case.fault(table.name, ~np.isin(dc_control, list(_DcControl)), "the DC control {} is not 1, 2 or 3", dc_control)
    case.fault(table.name, ~np.isin(ac_control, list(_AcControl)), "the AC control {} is not 1 or 2", ac_control)
    case.fault(table.name, has_dead_band, "a droop's dead band cannot be modelled", dc_control)


def _converters(case: Case, tables: DcTables, dc_bus_rows: Ints, ac_grid: Grid) -> Converters:
    """`dc_bus_rows` gives each converter's row in the table of DC buses."""
    table = tables.converters
    # PowerModelsACDC names the AC bus in the converter's row, and MatACDC in the DC bus's.
    ac_bus_ids = table.columns.get("busac_i", tables.buses.get("busac_i", np.nan)[dc_bus_rows])
    has_transformer = table.get("transformer", 1) != 0
    holds_dc_voltage = table["type_dc"] == _DcControl.VOLTAGE
    has_droop = table["type_dc"] == _DcControl.DROOP
    base_mva = ac_grid.base_mva
    with np.errstate(all="ignore"):
        base_ka = base_mva / (np.sqrt(3) * table["basekVac"])
    return Converters.of(
        id=np.arange(table.size) + 1,
        bus=case.find(table.name, ac_bus_ids, ac_grid.buses.id),
        dc_bus=len(ac_grid.buses) + dc_bus_rows,
        in_service=table["status"] > 0,
        transformer=np.where(has_transformer, table["rtf"] + 1j * table["xtf"], 0j),
        ratio=np.where(has_transformer, table.get("tm", 1), 1.0),
        # The columns `filter` and `reactor` are 1 where the converter has that part, and else 0.
        filter_b_pu=table["bf"] * table.get("filter", 1),
        reactor=(table["rc"] + 1j * table["xc"]) * table.get("reactor", 1),
        # The file's loss coefficients are in MW, kV and ohms.
        loss_constant_pu=table["LossA"] / base_mva,
        loss_linear_pu=table["LossB"] * base_ka / base_mva,
        loss_rectifier_pu=table["LossCrec"] * base_ka**2 / base_mva,
        loss_inverter_pu=table["LossCinv"] * base_ka**2 / base_mva,
        dc_control=np.select([holds_dc_voltage, has_droop], ["voltage", "droop"], "power"),
        ac_control=np.where(table["type_ac"] == _AcControl.VOLTAGE, "voltage", "reactive"),
        # The file gives the power into the AC grid, and Tieline the power drawn from it.
        p_mw=-table["P_g"],
        q_mvar=-table["Q_g"],
        vm_pu=table["Vtar"],
        vm_dc_pu=np.where(has_droop, table.get("Vdcset", 1), tables.buses["Vdc"][dc_bus_rows]),
        p_dc_mw=table.get("Pdcset", 0),
        droop_pu_per_mw=table.get("droop", 0),
    )
