"""A net's loads and generators of all kinds. Their nominal powers serve simulation, and no estimate uses them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Complexes, Floats
from tieline_core.formats.pandapower.tables import (
    CONSUMERS,
    PRODUCERS,
    Frame,
    Net,
    bus_rows,
    flags,
    numbers,
    powers,
    working_copy,
)
from tieline_core.grid.tables import Generators, Loads


class _Terminals(NamedTuple):
    """One end of each element of a table."""

    bus_column: str
    power: Complexes
    """In MVA, in the table's own sign."""
    vm_pu: Floats | float = np.nan
    """The voltage that it holds, or NaN."""


def loads_of(net: Net) -> tuple[Loads, list[str]]:
    """Return all that draws power, and a name for each row, such as `motor 3`."""
    rows, names = _injections(net, CONSUMERS)
    return Loads(rows.bus, rows.p_mw, rows.q_mvar, rows.in_service), names


def generators_of(net: Net) -> tuple[Generators, list[str]]:
    """Return all that feeds power in, and a name for each row. Each end of a `dcline` is a generator."""
    return _injections(net, (*PRODUCERS, "dcline"))


def _injections(net: Net, table_names: tuple[str, ...]) -> tuple[Generators, list[str]]:
    joined = Generators.of()
    names = []
    for name in table_names:
        table = net[name]
        if not len(table):
            continue
        for terminals in _terminals(net, name):
            in_service = flags(table)
            # An element that is out of service may well lack its data.
            power = np.where(in_service, terminals.power, np.nan_to_num(terminals.power))
            rows = Generators.of(
                bus=bus_rows(net, table, terminals.bus_column),
                p_mw=power.real,
                q_mvar=power.imag,
                in_service=in_service,
                vm_pu=terminals.vm_pu,
            )
            joined = joined.followed_by(rows)
            names += [f"{name} {index}" for index in table.index]
    return joined, names


def _terminals(net: Net, name: str) -> list[_Terminals]:
    table = net[name]
    if name == "dcline":
        return _dcline_terminals(table)
    if name == "ext_grid":
        return [_Terminals("bus", np.zeros(len(table)), numbers(table, "vm_pu"))]
    if name == "gen":
        return [_Terminals("bus", numbers(table, "p_mw") * numbers(table, "scaling"), numbers(table, "vm_pu"))]
    return [_Terminals("bus", _fixed_power(net, name))]


def _dcline_terminals(dclines: Frame) -> list[_Terminals]:
    """Return both ends. A positive `p_mw` is sent from the from end, and a negative one from the to end."""
    ordered = numbers(dclines, "p_mw")
    sent = np.abs(ordered)
    received = sent * (1 - numbers(dclines, "loss_percent") / 100) - numbers(dclines, "loss_mw")
    return [
        _Terminals("from_bus", np.where(ordered > 0, -sent, received), numbers(dclines, "vm_from_pu")),
        _Terminals("to_bus", np.where(ordered > 0, received, -sent), numbers(dclines, "vm_to_pu")),
    ]


def _fixed_power(net: Net, name: str) -> Complexes:
    """Return the powers of elements that hold no voltage."""
    table = net[name]
    if name == "ward":
        return powers(table, "ps_mw", "qs_mvar")
    if name == "xward":
        return powers(table, "ps_mw", "qs_mvar") + _xward_source_powers(net)
    scaling = numbers(table, "scaling")
    if name == "motor":
        mechanical = numbers(table, "pn_mech_mw") * numbers(table, "loading_percent")
        active = mechanical / numbers(table, "efficiency_percent") * scaling
        return active * (1 + 1j * np.tan(np.arccos(numbers(table, "cos_phi"))))
    if name.startswith("asymmetric"):
        return scaling * sum(powers(table, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
    return scaling * powers(table, "p_mw", "q_mvar")


def _xward_source_powers(net: Net) -> Complexes:
    """Return what each extended ward's inner voltage source draws in a power flow, or 0 if there is none."""
    import pandapower

    xwards = net.xward
    solved = working_copy(net)
    try:
        pandapower.runpp(solved, numba=False)
    except pandapower.LoadflowNotConverged:
        return np.zeros(len(xwards))
    results = solved.res_xward.loc[xwards.index]
    constant = powers(xwards, "ps_mw", "qs_mvar")
    shunt = powers(xwards, "pz_mw", "qz_mvar") * numbers(results, "vm_pu") ** 2
    return np.nan_to_num(powers(results, "p_mw", "q_mvar") - constant - shunt)
