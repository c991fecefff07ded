"""A result as pandapower's `res_*_est` tables."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from tieline_core.arrays import Complexes, Floats, Ints
from tieline_core.formats.pandapower.shunts import shunt_powers
from tieline_core.formats.pandapower.tables import (
    SIDES,
    SWITCHED,
    Net,
    branch_name,
    branch_side,
    bus_rows,
    flags,
    is_bus_switch,
    numbers,
)
from tieline_core.results.result import Result

_Columns = dict[str, Floats]
_TABLES = ("bus", *SIDES, "switch", "shunt")


def write_back(net: Net, result: Result) -> None:
    """Fill the `res_*_est` tables of the net that this result's grid was made from."""
    ends = _BranchEnds(result)
    tables = {"bus": _bus_table(net, result)}
    with np.errstate(divide="ignore", invalid="ignore"):  # a rating may be 0 or missing
        for name in SIDES:
            tables[name] = _branch_table(net, name, ends)
        tables["switch"] = _switch_table(net, ends, tables)
    star_points = slice(len(net.bus), None)
    tables["trafo3w"]["vm_internal_pu"] = result.vm[star_points]
    tables["trafo3w"]["va_internal_degree"] = result.va[star_points]
    tables["shunt"] = _shunt_table(net, result)
    for name, columns in tables.items():
        _store(net, name, columns)


def clear_results(net: Net) -> None:
    """Empty the net's `res_*_est` tables, so that a failed estimate does not leave those of an earlier one."""
    for name in _TABLES:
        table = net.get(f"res_{name}_est")
        if table is not None:
            net[f"res_{name}_est"] = table.iloc[:0].copy()


def _store(net: Net, name: str, columns: _Columns) -> None:
    """Store one table, with the columns that pandapower knows first and in its order."""
    import pandas

    key = f"res_{name}_est"
    known = net[key].columns if key in net else ()
    ordered = {column: columns[column] for column in known if column in columns}
    net[key] = pandas.DataFrame(ordered | columns, index=net[name].index.copy())


def _bus_table(net: Net, result: Result) -> _Columns:
    grid = result.tables.grid
    buses = result.columns("buses")
    # Unlike its readings, pandapower's results count shunts as load.
    drawn = grid.buses.shunt.conj() * grid.base_mva * result.vm**2 - (buses["p_mw"] + 1j * buses["q_mvar"])
    drawn[buses["status"] == "deenergised"] = 0
    columns = {"vm_pu": result.vm, "va_degree": result.va, "p_mw": drawn.real, "q_mvar": drawn.imag}
    return {name: column[: len(net.bus)] for name, column in columns.items()}


def _shunt_table(net: Net, result: Result) -> _Columns:
    is_dead = result.columns("buses")["status"] == "deenergised"
    vm = np.where(is_dead, 0.0, result.vm)[bus_rows(net, net.shunt)]
    power = _switched_shunt_powers(net, result) * vm**2
    return {"p_mw": power.real, "q_mvar": power.imag, "vm_pu": vm}


def _switched_shunt_powers(net: Net, result: Result) -> Complexes:
    """Return what each shunt draws at 1 pu. A `shunt_q` reading does not say which of several at its bus has moved."""
    buses = bus_rows(net, net.shunt)
    grid = result.tables.grid
    change = (grid.buses.shunt - result.tables.network.part.equipment.normal_state.shunt)[buses].conj() * grid.base_mva
    is_shared = np.bincount(buses, minlength=1)[buses] > 1
    return shunt_powers(net) + np.where(is_shared & (change != 0), complex(np.nan, np.nan), change)


class _BranchEnds:
    """The `power` in MVA, the `current` in kA and the `voltage` in per unit, each by side and by branch of the grid."""

    def __init__(self, result: Result) -> None:
        flows = result.columns("branches")
        sides = ("from", "to")
        self._lookup = result.scan.grid.lookups["branches"]
        self.power = np.array([flows[f"p_{side}_mw"] + 1j * flows[f"q_{side}_mvar"] for side in sides])
        self.current = np.where(result.tables.network.closed, [flows[f"i_{side}_ka"] for side in sides], 0.0)
        self.voltage = _end_voltages(result)
        now = result.tables.network.part.configuration.switching
        normal = result.tables.network.part.equipment.normal_state
        self.closed = np.array([now.from_closed, now.to_closed])
        self.is_switched = self.closed != [normal.from_closed, normal.to_closed]
        """Whether a `status` reading has changed the end from what the net says."""

    def rows(self, table: str, indices: Iterable[int], side: str = "") -> Ints:
        """Return the grid's branches for these elements of one of the net's tables."""
        return np.array([self._lookup.find(branch_name(table, index, side)) for index in indices], dtype=np.int64)


def _end_voltages(result: Result) -> Complexes:
    """Return the voltages by side and branch. An open end has the one that the other end gives it."""
    branches = result.tables.grid.branches
    from_is_live, to_is_live = result.tables.network.closed
    at_bus = result.vm * np.exp(1j * np.radians(np.nan_to_num(result.va)))
    at_from = at_bus[branches.from_bus]
    at_to = at_bus[branches.to_bus]
    tap = branches.ratio * np.exp(1j * np.radians(branches.shift_degree))
    with np.errstate(invalid="ignore"):
        from_if_open = at_to * tap / (1 + branches.impedance * branches.from_shunt)
        to_if_open = at_from / tap / (1 + branches.impedance * branches.to_shunt)
    from_voltage = np.select([branches.from_closed, to_is_live], [at_from, from_if_open], np.nan)
    to_voltage = np.select([branches.to_closed, from_is_live], [at_to, to_if_open], np.nan)
    return np.array([from_voltage, to_voltage])


def _branch_table(net: Net, name: str, ends: _BranchEnds) -> _Columns:
    columns: _Columns = {}
    powers = []
    for side in SIDES[name]:
        end = branch_side(name, side)
        rows = ends.rows(name, net[name].index, side)
        power = ends.power[end, rows]
        powers.append(power)
        columns[f"p_{side}_mw"] = power.real
        columns[f"q_{side}_mvar"] = power.imag
        columns[f"i_{side}_ka"] = ends.current[end, rows]
        if name != "impedance":
            columns[f"vm_{side}_pu"] = np.abs(ends.voltage[end, rows])
            columns[f"va_{side}_degree"] = np.angle(ends.voltage[end, rows], deg=True)
    loss = np.sum(powers, axis=0)
    columns["pl_mw"] = loss.real
    columns["ql_mvar"] = loss.imag
    return columns | _loading(net, name, columns, np.abs(powers))


def _loading(net: Net, name: str, columns: _Columns, apparent: Floats) -> _Columns:
    """Return the columns on loading. `apparent` holds the power in MVA, by side and element."""
    table = net[name]

    def percent(share: Floats) -> Floats:
        return 100 * share / numbers(table, "df") / numbers(table, "parallel")

    if name == "line":
        current = np.maximum(columns["i_from_ka"], columns["i_to_ka"])
        return {"i_ka": current, "loading_percent": percent(current / numbers(table, "max_i_ka"))}
    if name == "trafo":
        # By power, as pandapower's estimator has it. Its power flow goes by current.
        return {"loading_percent": percent(apparent.max(axis=0) / numbers(table, "sn_mva"))}
    if name == "trafo3w":
        ratings = np.array([numbers(table, f"sn_{side}_mva") for side in SIDES[name]])
        return {"loading_percent": 100 * (apparent / ratings).max(axis=0)}
    return {}


def _switch_table(net: Net, ends: _BranchEnds, branch_tables: dict[str, _Columns]) -> _Columns:
    """Return each switch's current, and the powers of those between buses."""
    switches = net.switch
    current = np.full(len(switches), np.nan)
    power = np.full((2, len(switches)), complex(np.nan, np.nan))

    between_buses = is_bus_switch(net)
    rows = ends.rows("switch", switches.index[between_buses])
    current[between_buses] = ends.current[:, rows].max(axis=0)
    power[:, between_buses] = ends.power[:, rows]
    is_closed = flags(switches, "closed")
    is_closed[between_buses] = ends.closed[:, rows].all(axis=0)

    for element_type, name in SWITCHED.items():
        on_branch = np.flatnonzero(switches.et == element_type)
        elements = net[name].index.get_indexer(switches.element.iloc[on_branch])
        for side in SIDES[name]:
            at_side = net[name][f"{side}_bus"].to_numpy()[elements] == switches.bus.to_numpy()[on_branch]
            # pandapower gives a line's switches the larger of its two currents.
            column = "i_ka" if name == "line" else f"i_{side}_ka"
            current[on_branch[at_side]] = branch_tables[name][column][elements[at_side]]
            end = (branch_side(name, side), ends.rows(name, net[name].index[elements[at_side]], side))
            is_closed[on_branch[at_side][ends.is_switched[end]]] = ends.closed[end][ends.is_switched[end]]
    current[~is_closed] = 0.0

    rating = numbers(switches, "in_ka") if "in_ka" in switches else np.nan
    from_power, to_power = power
    return {
        "i_ka": current,
        "loading_percent": 100 * current / rating,
        "p_from_mw": from_power.real,
        "q_from_mvar": from_power.imag,
        "p_to_mw": to_power.real,
        "q_to_mvar": to_power.imag,
    }
