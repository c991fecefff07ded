"""The DC grids that MatACDC and PowerModelsACDC add to a MATPOWER case.

A bipolar grid becomes one circuit from pole to pole.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Floats, positions
from tieline_core.errors import listing
from tieline_core.formats.matpower.case import Case
from tieline_core.formats.matpower.dc_tables import AcControl, DcControl, DcTables, read_dc_tables
from tieline_core.formats.matpower.lcc_links import with_links
from tieline_core.formats.matpower.named_tables import NamedTable
from tieline_core.grid import supply, topology
from tieline_core.grid.tables import DC, Branches, Buses, Converters, Generators, Grid, Loads, stated_ratings


def with_dc_grids(case: Case, grid: Grid) -> Grid:
    """Give the AC grid with the DC grids and the LCC links added. Faults are noted on the case."""
    tables = read_dc_tables(case, grid.buses.id, grid.base_mva)
    if case.faults or not len(tables.buses):
        return grid
    grid, tables = with_links(case, tables, grid)
    if case.faults or not len(tables.buses):
        return grid
    first_dc_bus = len(grid.buses)
    loaded = np.flatnonzero(tables.buses["Pdc"])
    origins = {
        "buses": tables.buses,
        "branches": tables.lines,
        "loads": tables.buses.take(loaded),
        "generators": tables.generators,
        "converters": tables.converters,
    }
    for grid_table, table in origins.items():
        case.add_origin(grid_table, table.name, table.rows)
    grid = replace(
        grid,
        buses=grid.buses.followed_by(_buses(tables)),
        branches=grid.branches.followed_by(_lines(tables, first_dc_bus)),
        loads=grid.loads.followed_by(Loads.of(bus=first_dc_bus + loaded, p_mw=tables.buses["Pdc"][loaded])),
        generators=grid.generators.followed_by(_generators(case, tables, first_dc_bus)),
        converters=_converters(case, tables, grid),
    )
    return _with_voltages_held(case, tables.converters, grid)


def _buses(tables: DcTables) -> Buses:
    table = tables.buses
    return Buses.of(
        id=table["busdc_i"].astype(np.int64),
        phase=DC,
        base_kv=tables.poles * table["basekVdc"],
        vm_pu=table["Vdc"],
        area=np.char.add("dc-", table["grid"].astype(np.int64).astype(str)),
    )


def _lines(tables: DcTables, first_dc_bus: int) -> Branches:
    table = tables.lines
    rating = stated_ratings(table.get("rateA", 0))
    return Branches.of(
        id=table.rows + 1,
        from_bus=first_dc_bus + tables.bus_rows(table["fbusdc"]),
        to_bus=first_dc_bus + tables.bus_rows(table["tbusdc"]),
        impedance=table["r"] / tables.poles,  # two poles have twice the ohms, on four times the base impedance
        in_service=table["status"] > 0,
        from_rating_mva=rating,
        to_rating_mva=rating,
    )


def _generators(case: Case, tables: DcTables, first_dc_bus: int) -> Generators:
    table = tables.generators
    converters = tables.converters
    in_service = table.get("gen_status", 1) > 0
    control = table.get("control_type", DcControl.POWER)
    held_by_converter = converters["busdc_i"][(converters["type_dc"] == DcControl.VOLTAGE) & (converters["status"] > 0)]
    holds_voltage = (control == DcControl.VOLTAGE) & ~np.isin(table["gen_bus"], held_by_converter)
    for row in np.flatnonzero(in_service & (control != DcControl.POWER) & ~holds_voltage).tolist():
        reason = "its droop is not modelled" if control[row] == DcControl.DROOP else "a converter holds its voltage"
        case.warn(table.name, table.rows[row], f"in a simulation this DC generator gives pgdcset, since {reason}")
    return Generators.of(
        bus=first_dc_bus + tables.bus_rows(table["gen_bus"]),
        p_mw=table["pgdcset"],
        in_service=in_service,
        vm_pu=np.where(holds_voltage, table.get("vgdc", 1), np.nan),
    )


def _converters(case: Case, tables: DcTables, ac_grid: Grid) -> Converters:
    table = tables.converters
    dc_bus_rows = tables.bus_rows(table["busdc_i"])
    has_transformer = table.get("transformer", 1) != 0
    holds_dc_voltage = table["type_dc"] == DcControl.VOLTAGE
    has_droop = table["type_dc"] >= DcControl.DROOP
    on_ac_side = table.rows[table["type_dc"] == DcControl.AC_SIDE_DROOP]
    if len(on_ac_side):
        text = f"in a simulation the droop of converter {listing(on_ac_side + 1)} acts on the DC power, not on the AC"
        case.warn(table.name, on_ac_side[0], text)
    base_mva = ac_grid.base_mva
    with np.errstate(all="ignore"):
        base_ka = base_mva / (np.sqrt(3) * table["basekVac"])
    return Converters.of(
        id=table.rows + 1,
        bus=positions(table["busac_i"], ac_grid.buses.id),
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
        ac_control=np.where(table["type_ac"] == AcControl.VOLTAGE, "voltage", "reactive"),
        # The file gives the power into the AC grid, and Tieline the power drawn from it.
        p_mw=-table["P_g"],
        q_mvar=-table["Q_g"],
        vm_pu=table["Vtar"],
        vm_dc_pu=np.where(has_droop, table.get("Vdcset", 1), tables.buses["Vdc"][dc_bus_rows]),
        p_dc_mw=table.get("Pdcset", 0),
        droop_pu_per_mw=table.get("droop", 0),
    )


def _with_voltages_held(case: Case, table: NamedTable, grid: Grid) -> Grid:
    """Give the grid with one converter holding the voltage of each DC grid in which nothing does.

    Cases made for an optimal power flow often leave that open. The converter has to balance its DC grid, so it is one
    whose AC island has a source, and of those the first with the highest rating.
    """
    converters = grid.converters
    island = topology.islands(grid)
    is_on, _ = topology.working_devices(grid)
    has_source = np.bincount(island, supply.sources(grid)) > 0
    is_held = has_source.copy()
    is_held[island[converters.dc_bus[is_on & (converters.dc_control != "power")]]] = True
    controls = converters.dc_control.tolist()
    for row in np.lexsort((-_ratings_mw(table), ~has_source[island[converters.bus]])).tolist():
        dc_bus = converters.dc_bus[row]
        if is_on[row] and not is_held[island[dc_bus]]:
            is_held[island[dc_bus]] = True
            controls[row] = "voltage"
            text = (
                f"no converter of this DC grid controls its voltage, so in a simulation converter {converters.id[row]} "
                f"holds DC bus {grid.buses.id[dc_bus]} at {converters.vm_dc_pu[row]:g} pu, whatever its P_g. "
                "To choose another, set that one's type_dc to 2"
            )
            case.warn(table.name, table.rows[row], text)
    return replace(grid, converters=replace(converters, dc_control=np.array(controls, dtype=str)))


def _ratings_mw(table: NamedTable) -> Floats:
    return np.maximum(np.abs(table.get("Pacmax", 0)), np.abs(table.get("Pacmin", 0)))
