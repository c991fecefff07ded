"""DC grids of two line-commutated converters (LCC), each of which becomes one link.

The file describes an LCC with a VSC's columns and the flag `islcc`, so it has no taps and no angles. The link takes
the resistance between the two stations, their reactances, and their orders of power and voltage. The taps are chosen
here so that the simulator can meet those orders. The estimator finds its own.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tieline_core.arrays import Floats, positions
from tieline_core.errors import listing
from tieline_core.formats.matpower.case import Case
from tieline_core.formats.matpower.dc_tables import DcControl, DcTables
from tieline_core.formats.matpower.named_tables import NamedTable
from tieline_core.grid import topology
from tieline_core.grid.tables import Grid, Links
from tieline_core.model.converters import BRIDGE, COMMUTATION

_TERMINALS = 2
_LEAST_ANGLE = math.radians(15)
_LOWEST_AC_VOLTAGE = 0.9
"""The taps give each station that usual firing or extinction angle at this voltage, and so a larger one above it."""
_LEAST_LOADING = 0.1
"""An LCC cannot run below about this share of its rating. A link whose order is 0 gets that much."""


class _Operation(NamedTuple):
    """How a link runs, in per unit."""

    stations: NamedTable
    """The rows of its rectifier and its inverter, in that order."""
    current: float
    voltages: Floats
    """The DC voltage of each station."""


def with_links(case: Case, tables: DcTables, grid: Grid) -> tuple[Grid, DcTables]:
    """Give the grid with a link for each DC grid of two LCCs, and the tables without those DC grids.

    Any other LCC is noted as a fault.
    """
    converters = tables.converters
    is_lcc = converters.get("islcc", 0) != 0
    if not is_lcc.any():
        return grid, tables
    lines = tables.lines
    group = topology.components(len(tables.buses), tables.bus_rows(lines["fbusdc"]), tables.bus_rows(lines["tbusdc"]))
    lcc_groups = group[tables.bus_rows(converters["busdc_i"][is_lcc])]
    links: list[dict[str, Any]] = []
    shunt = grid.buses.shunt.copy()
    for number in dict.fromkeys(lcc_groups.tolist()):
        dc_grid = _at_buses(tables, tables.buses["busdc_i"][group == number])
        stations = _stations(case, dc_grid)
        if stations is None:
            continue
        link = _link(case, dc_grid, stations, grid, len(links) + 1)
        links.append(link)
        case.add_origin("links", stations.name, stations.rows[:1])
        filters = 1j * stations["bf"] * stations.get("filter", 1) * link["in_service"]
        np.add.at(shunt, positions(stations["busac_i"], grid.buses.id), filters)
    others = _at_buses(tables, tables.buses["busdc_i"][~np.isin(group, lcc_groups)])
    return replace(grid, buses=replace(grid.buses, shunt=shunt), links=Links.of_rows(links)), others


def _at_buses(tables: DcTables, bus_ids: Floats) -> DcTables:
    return replace(
        tables,
        buses=tables.buses.take(np.isin(tables.buses["busdc_i"], bus_ids)),
        lines=tables.lines.take(np.isin(tables.lines["fbusdc"], bus_ids)),
        converters=tables.converters.take(np.isin(tables.converters["busdc_i"], bus_ids)),
        generators=tables.generators.take(np.isin(tables.generators["gen_bus"], bus_ids)),
    )


def _stations(case: Case, dc_grid: DcTables) -> NamedTable | None:
    """Give the two LCCs of a DC grid, or note a fault on each of its LCCs and give None."""
    converters = dc_grid.converters
    working = converters.take(converters["status"] > 0)
    stations = working if len(working) == _TERMINALS else converters
    if not stations["islcc"].all():
        obstacle = f"also has the VSC {listing(stations.rows[stations['islcc'] == 0] + 1)}"
    elif len(stations) != _TERMINALS:
        obstacle = f"has {len(stations)} terminal{'s' if len(stations) > 1 else ''}"
    elif dc_grid.buses["Pdc"].any() or (dc_grid.generators.get("gen_status", 1) > 0).any():
        obstacle = "also has a DC load or generator"
    elif (dc_grid.lines["r"] < 0).any() or not np.isfinite(dc_grid.lines["r"]).all():
        obstacle = "has a line without a usable resistance"
    else:
        return stations
    for row in converters.rows[converters["islcc"] != 0].tolist():
        cause = f"converter {row + 1} is an LCC whose DC grid {obstacle}: Tieline models LCCs only as links of two"
        case.faults.append((case.file.place(converters.name, row), cause))
    return None


def _link(case: Case, dc_grid: DcTables, stations: NamedTable, grid: Grid, number: int) -> dict[str, Any]:
    """Give a row of `Links`, and warn of how it differs from the file."""
    closed = _resistance(dc_grid, dc_grid.lines.take(dc_grid.lines["status"] > 0), stations)
    resistance = _resistance(dc_grid, dc_grid.lines, stations) if math.isinf(closed) else closed
    stations, current, voltages = _operation(case, dc_grid, stations, resistance, grid.base_mva)
    ac_reactance = stations["xtf"] * (stations.get("transformer", 1) != 0) + stations["xc"] * stations.get("reactor", 1)
    # The file's reactances are in per unit of the AC side. At rated voltage the valves have 1 / BRIDGE of the DC base.
    reactance = ac_reactance / BRIDGE**2
    taps = (voltages + COMMUTATION * reactance * current) / (BRIDGE * _LOWEST_AC_VOLTAGE * math.cos(_LEAST_ANGLE))
    rectifier_bus, inverter_bus = positions(stations["busac_i"], grid.buses.id)
    rectifier, inverter = stations.rows + 1
    text = (
        f"the LCCs {rectifier} and {inverter} become link {number}, from bus {grid.buses.id[rectifier_bus]} to bus "
        f"{grid.buses.id[inverter_bus]}. It has no DC buses, and its stations have no losses"
    )
    case.warn(stations.name, stations.rows.min(), text)
    return {
        "id": number,
        "rectifier_bus": rectifier_bus,
        "inverter_bus": inverter_bus,
        "in_service": bool((stations["status"] > 0).all()) and math.isfinite(closed),
        "base_kv": dc_grid.poles * dc_grid.buses["basekVdc"][dc_grid.bus_rows(stations["busdc_i"])[0]],
        "r_pu": resistance,
        "rectifier_x_pu": reactance[0],
        "inverter_x_pu": reactance[1],
        "rectifier_control": "power",
        "rectifier_order_pu": voltages[0] * current,
        "inverter_control": "voltage",
        "inverter_order": voltages[1],
        "rectifier_tap": taps[0],
        "inverter_tap": taps[1],
    }


def _resistance(dc_grid: DcTables, lines: NamedTable, stations: NamedTable) -> float:
    """Give the resistance between the stations through these lines, in series or parallel. It is infinite if open."""
    size = len(dc_grid.buses)
    starts = dc_grid.bus_rows(lines["fbusdc"])
    ends = dc_grid.bus_rows(lines["tbusdc"])
    is_short = lines["r"] == 0
    node = topology.components(size, starts[is_short], ends[is_short])
    island = topology.components(size, node[starts], node[ends])
    source, sink = node[dc_grid.bus_rows(stations["busdc_i"])]
    if island[source] != island[sink]:
        return math.inf
    if source == sink:
        return 0.0
    # With the sink earthed and a current of 1 fed in at the source, the source's voltage is the resistance.
    identity = sparse.eye_array(size, format="csr")
    incidence = identity[node[starts[~is_short]]] - identity[node[ends[~is_short]]]
    conductance = incidence.T @ sparse.diags_array(dc_grid.poles / lines["r"][~is_short]) @ incidence
    free = np.flatnonzero((island == island[sink]) & (np.arange(size) != sink))
    is_source = free == source
    return float(spsolve(sparse.csc_array(conductance[free][:, free]), is_source.astype(float))[is_source][0])


def _operation(case: Case, dc_grid: DcTables, stations: NamedTable, resistance: float, base_mva: float) -> _Operation:
    """One station orders the power, and the other holds its DC voltage. The power's sign tells which rectifies."""
    stations = stations.take(np.lexsort((stations["P_g"] == 0, stations["type_dc"] == DcControl.VOLTAGE)))
    drawn_mw = -stations["P_g"][0] or stations["P_g"][1]
    if drawn_mw == 0:
        drawn_mw = _least_power_mw(stations, base_mva)
        text = (
            f"this LCC has no order of power, so it is taken to {'draw' if drawn_mw > 0 else 'give'} "
            f"{abs(drawn_mw):g} MW. If the power flows the other way, say so by the sign of P_g"
        )
        case.warn(stations.name, stations.rows[0], text)
    held = dc_grid.buses["Vdc"][dc_grid.bus_rows(stations["busdc_i"])[1]]
    drawn = drawn_mw / base_mva
    # The current from the ordering station to the holding one solves (held + resistance · current) · current = drawn.
    discriminant = held**2 + 4 * resistance * drawn
    if not (held > 0 and discriminant >= 0):
        cause = f"this LCC cannot carry {abs(drawn_mw):g} MW at a DC voltage of {held:g} pu"
        case.faults.append((case.file.place(stations.name, stations.rows[0]), cause))
        return _Operation(stations, 0.0, np.ones(2))
    current = 2 * drawn / (held + math.sqrt(discriminant))
    order = np.array([0, 1] if drawn > 0 else [1, 0])
    return _Operation(stations.take(order), abs(current), np.array([held + resistance * current, held])[order])


def _least_power_mw(stations: NamedTable, base_mva: float) -> float:
    """Give the power that the first station draws at the least. It rectifies, unless its limits favour inverting."""
    most_drawn = abs(stations.get("Pacmax", 0)[0])
    most_given = abs(stations.get("Pacmin", 0)[0])
    rating = max(most_drawn, most_given)
    least = _LEAST_LOADING * (rating if 0 < rating < math.inf else base_mva)
    return float(least if most_drawn >= most_given else -least)
