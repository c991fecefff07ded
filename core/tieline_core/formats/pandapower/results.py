"""A result as pandapower's `res_*_est` tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from tieline_core.arrays import Complexes, Floats, Ints
from tieline_core.formats.pandapower.tables import (
    SIDES,
    SWITCHED,
    branch_name,
    branch_side,
    bus_rows,
    flags,
    numbers,
    shunt_powers,
)
from tieline_core.grid.tables import Grid
from tieline_core.results.result import Result

TABLES = ("bus", *SIDES, "switch", "shunt")


def write_back(net: Any, result: Result) -> None:
    import pandas

    grid, buses, count = result.scan.grid, result.columns("buses"), len(net.bus)
    ends = _Ends(grid, result)
    # Unlike its readings, pandapower's results count shunts as load.
    drawn = grid.buses.shunt.conj() * grid.base_mva * result.vm**2 - (buses["p_mw"] + 1j * buses["q_mvar"])
    drawn[buses["status"] == "deenergised"] = 0
    at_bus = {"vm_pu": result.vm, "va_degree": result.va, "p_mw": drawn.real, "q_mvar": drawn.imag}
    tables = {"bus": {name: column[:count] for name, column in at_bus.items()}}
    with np.errstate(divide="ignore", invalid="ignore"):
        tables |= {name: _branch_table(net, name, ends) for name in SIDES}
        tables["switch"] = _switch_table(net, ends, tables)
    tables["trafo3w"] |= {"vm_internal_pu": result.vm[count:], "va_internal_degree": result.va[count:]}
    at = bus_rows(net, net.shunt)
    vm = np.where(buses["status"] == "deenergised", 0.0, result.vm)[at]
    power = shunt_powers(net) * vm**2
    tables["shunt"] = {"p_mw": power.real, "q_mvar": power.imag, "vm_pu": vm}
    for name, columns in tables.items():
        order = net[f"res_{name}_est"].columns if f"res_{name}_est" in net else ()
        ordered = {column: columns[column] for column in order if column in columns} | columns
        net[f"res_{name}_est"] = pandas.DataFrame(ordered, index=net[name].index.copy())


def clear_results(net: Any) -> None:
    for name in TABLES:
        if (table := net.get(f"res_{name}_est")) is not None:
            net[f"res_{name}_est"] = table.iloc[:0].copy()


class _Ends:
    """Power, current and voltage, by side and branch."""

    def __init__(self, grid: Grid, result: Result) -> None:
        self._find, branches, flows = grid.lookups["branches"].find, grid.branches, result.columns("branches")
        closed, sides = result.tables.network.closed, ("from", "to")
        self.power = np.array([flows[f"p_{side}_mw"] + 1j * flows[f"q_{side}_mvar"] for side in sides])
        self.current = np.where(closed, [flows[f"i_{side}_ka"] for side in sides], 0.0)
        at_bus = result.vm * np.exp(1j * np.radians(np.nan_to_num(result.va)))
        near, far = at_bus[branches.from_bus], at_bus[branches.to_bus]
        tap = branches.ratio * np.exp(1j * np.radians(branches.shift_degree))
        # An open end has the voltage that the other end gives it.
        with np.errstate(invalid="ignore"):
            near_open = far * tap / (1 + branches.impedance * branches.from_shunt)
            far_open = near / tap / (1 + branches.impedance * branches.to_shunt)
        self.voltage: Complexes = np.array([
            np.where(branches.from_closed, near, np.where(closed[1], near_open, np.nan)),
            np.where(branches.to_closed, far, np.where(closed[0], far_open, np.nan)),
        ])  # fmt: skip

    def rows(self, name: str, indices: Any, side: str = "") -> Ints:
        return np.array([self._find(branch_name(name, index, side)) for index in indices], dtype=np.int64)


def _branch_table(net: Any, name: str, ends: _Ends) -> dict[str, Floats]:
    table, powers = net[name], {}
    columns: dict[str, Floats] = {}
    for side in SIDES[name]:
        at = branch_side(name, side), ends.rows(name, table.index, side)
        powers[side], voltage = ends.power[at], ends.voltage[at]
        columns |= {f"p_{side}_mw": powers[side].real, f"q_{side}_mvar": powers[side].imag}
        columns[f"i_{side}_ka"] = ends.current[at]
        if name != "impedance":
            columns |= {f"vm_{side}_pu": np.abs(voltage), f"va_{side}_degree": np.angle(voltage, deg=True)}
    loss = np.sum(list(powers.values()), axis=0)
    columns |= {"pl_mw": loss.real, "ql_mvar": loss.imag}
    if name == "trafo3w":
        shares = [np.abs(power) / numbers(table, f"sn_{side}_mva") for side, power in powers.items()]
        columns["loading_percent"] = 100 * np.max(shares, axis=0)
    elif name != "impedance":
        if name == "line":
            columns["i_ka"] = np.maximum(columns["i_from_ka"], columns["i_to_ka"])
            share = columns["i_ka"] / numbers(table, "max_i_ka")
        else:
            # By power, as pandapower's estimator has it. Its power flow goes by current.
            share = np.abs(list(powers.values())).max(axis=0) / numbers(table, "sn_mva")
        columns["loading_percent"] = 100 * share / numbers(table, "df") / numbers(table, "parallel")
    return columns


def _switch_table(net: Any, ends: _Ends, tables: dict[str, dict[str, Floats]]) -> dict[str, Floats]:
    switches = net.switch
    current, power = np.full(len(switches), np.nan), np.full((2, len(switches)), complex(np.nan, np.nan))
    own = np.flatnonzero((switches.et == "b") & (switches.bus != switches.element))
    rows = ends.rows("switch", switches.index[own])
    current[own], power[:, own] = ends.current[:, rows].max(axis=0), ends.power[:, rows]
    for kind, name in SWITCHED.items():
        own = np.flatnonzero(switches.et == kind)
        rows = net[name].index.get_indexer(switches.element.iloc[own])
        for side in SIDES[name]:
            here = net[name][f"{side}_bus"].to_numpy()[rows] == switches.bus.to_numpy()[own]
            # pandapower gives a line's switches the larger of its two currents.
            current[own[here]] = tables[name]["i_ka" if name == "line" else f"i_{side}_ka"][rows[here]]
    current[~flags(switches, "closed")] = 0.0
    rating = numbers(switches, "in_ka") if "in_ka" in switches else np.nan
    return {
        "i_ka": current, "loading_percent": 100 * current / rating, "p_from_mw": power[0].real,
        "q_from_mvar": power[0].imag, "p_to_mw": power[1].real, "q_to_mvar": power[1].imag,
    }  # fmt: skip
