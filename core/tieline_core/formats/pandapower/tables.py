"""What pandapower's tables mean, and which of them Tieline can take."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.errors import FileError, TielineError

SIDES = {
    "line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv"), "impedance": ("from", "to"),
}  # fmt: skip
"""The tables of branches, in pandapower's own order. Each side has a column such as `hv_bus`."""
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
CONSUMERS = ("load", "motor", "storage", "asymmetric_load", "ward", "xward")
PRODUCERS = ("sgen", "asymmetric_sgen", "gen", "ext_grid")

_RATING = re.compile(r"(sn|vn|vkr?)(_[hml]v)?_(mva|kv|percent)|pfe_kw|i0_percent")
_BUS_COLUMNS = (
    {table: tuple(f"{side}_bus" for side in sides) for table, sides in SIDES.items()}
    | dict.fromkeys((*CONSUMERS, *PRODUCERS, "shunt", "switch"), ("bus",))
    | {"dcline": ("from_bus", "to_bus")}
)


def is_net(thing: object) -> bool:
    """Without importing pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(thing).__mro__)


@contextmanager
def pandapower_at_work(source: object) -> Iterator[None]:
    """pandapower meets faulty tables with whatever error pandas or NumPy raises."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except (TielineError, MemoryError):
        raise
    except Exception as error:
        cause = f"it is not a usable pandapower net ({type(error).__name__}: {str(error)[:300]})"
        raise FileError(source, [("", cause)]) from error


def numbers(table: Any, column: str) -> Floats:
    return table[column].to_numpy(dtype=float, na_value=np.nan, copy=True)


def flags(table: Any, column: str = "in_service") -> Bools:
    return table[column].to_numpy(dtype=bool, na_value=False, copy=True)


def bus_rows(net: Any, table: Any, column: str = "bus") -> Ints:
    return net.bus.index.get_indexer(table[column])


def bus_switches(net: Any) -> Any:
    return net.switch[(net.switch.et == "b") & (net.switch.bus != net.switch.element)]


def branch_name(table: str, index: object, side: str = "") -> str:
    return f"{table} {index} {side}" if table == "trafo3w" else f"{table} {index}"


def branch_side(table: str, side: str) -> int:
    """Power runs from the high side to the star point, and from there to the others."""
    return int(side != SIDES.get(table, ("from",))[0])


def shunt_powers(net: Any) -> Complexes:
    """What each shunt draws at its bus's nominal voltage."""
    shunts = net.shunt
    power = (numbers(shunts, "p_mw") + 1j * numbers(shunts, "q_mvar")) * numbers(shunts, "step")
    if "step_dependency_table" in shunts:
        for row in np.flatnonzero(flags(shunts, "step_dependency_table") & flags(shunts)):
            steps, shunt = net.shunt_characteristic_table, shunts.iloc[row]
            found = steps[(steps.id_characteristic == shunt.id_characteristic_table) & (steps.step == shunt.step)]
            power[row] = complex(found.p_mw.iloc[0], found.q_mvar.iloc[0]) if len(found) else np.nan
    rated, nominal = numbers(shunts, "vn_kv"), numbers(net.bus, "vn_kv")[bus_rows(net, shunts)]
    return np.where(flags(shunts), power * np.where(np.isnan(rated), 1.0, nominal / rated) ** 2, 0)


def faults_in(net: Any) -> Iterator[tuple[str, str]]:
    """Each as an element and a cause."""
    repeating = [name for name in ("bus", "measurement", *_BUS_COLUMNS) if not net[name].index.is_unique]
    for name in repeating:
        yield from _each(name, net[name], net[name].index.duplicated(), "its index is there twice")
    if repeating:
        return
    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net[name], Real) and 0 < float(net[name]) < np.inf):
            yield name, f"it must be a number above 0, not {str(net[name])[:40]!r}"
    for name in ("trafo", "trafo3w"):
        for rating in filter(_RATING.fullmatch, map(str, net[name].columns)):
            yield from _each(name, net[name], ~np.isfinite(numbers(net[name], rating)), f"it has no {rating}")
    yield from _each("bus", net.bus, ~(numbers(net.bus, "vn_kv") > 0), "its vn_kv must be above 0")
    yield from _each("bus", net.bus, net.bus.index < 0, "its index is negative")
    for name, table in net.items():
        if not hasattr(table, "columns") or not len(table) or name.startswith(("res_", "_")):
            continue
        if name == "bus" or name in _BUS_COLUMNS:
            state = "closed" if name == "switch" else "in_service"
            yield from _each(name, table, ~table[state].isin([True, False]), f"{state} is neither true nor false")
            for column in _BUS_COLUMNS.get(name, ()):
                yield from _each(name, table, bus_rows(net, table, column) < 0, f"its {column} is not in the bus table")
        elif "in_service" in table and (name == "bus_dc" or any("bus" in str(c).split("_") for c in table.columns)):
            yield from _each(name, table, flags(table), "Tieline cannot model this kind of element")
        if "tap_dependent_impedance" in table:
            cause = "its impedance follows a characteristic object; give it a trafo_characteristic_table instead"
            yield from _each(name, table, flags(table, "tap_dependent_impedance"), cause)
    switches = net.switch
    yield from _each("switch", switches, ~switches.et.isin(["b", *SWITCHED]), "its et is not b, l, t or t3")
    for kind, name in ({"b": "bus"} | SWITCHED).items():
        own = switches[switches.et == kind]
        known = own.element.isin(net[name].index).to_numpy()
        yield from _each("switch", own, ~known, f"its element is not in the {name} table")
        if name in SIDES:
            opened = own[known & ~flags(own, "closed")]
            ends = net[name].loc[opened.element, list(_BUS_COLUMNS[name])].to_numpy()
            astray = (ends != opened.bus.to_numpy()[:, None]).all(axis=1)
            yield from _each("switch", opened, astray, f"its bus is at no end of its {name}")


def _each(name: str, table: Any, wrong: Bools, cause: str) -> Iterator[tuple[str, str]]:
    return ((f"{name} {index}", cause) for index in table.index[np.asarray(wrong)])
