"""Finding what is wrong with a pandapower net, or beyond Tieline's model, before any of it is converted."""

from __future__ import annotations

import re
from collections.abc import Iterator
from numbers import Real

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.formats.pandapower.tables import (
    CONSUMERS,
    PRODUCERS,
    SIDES,
    SWITCHED,
    Frame,
    Net,
    bus_rows,
    flags,
    is_table,
    numbers,
)

_Faults = Iterator[tuple[str, str]]
"""Each is an element and a cause, as a FileError takes them."""

_TRANSFORMER_RATING = re.compile(r"(sn|vn|vkr?)(_[hml]v)?_(mva|kv|percent)|pfe_kw|i0_percent")
"""The columns that a transformer's model cannot do without."""
_BUS_COLUMNS: dict[str, list[str]] = {
    **{table: [f"{side}_bus" for side in sides] for table, sides in SIDES.items()},
    **{table: ["bus"] for table in (*CONSUMERS, *PRODUCERS, "shunt", "switch")},
    "dcline": ["from_bus", "to_bus"],
}
"""For each table of elements that Tieline can model: the columns that name a bus."""


def faults_in(net: Net) -> _Faults:
    """Yield each fault of a net, as an element and a cause."""
    repeated = list(_repeated_indices(net))
    if repeated:  # the other checks look elements up by their index
        yield from repeated
        return
    yield from _faults_in_ratings(net)
    yield from _each("bus", net.bus, net.bus.index < 0, "its index is negative")
    for name, table in net.items():
        if is_table(table) and len(table) and not name.startswith(("res_", "_")):
            yield from _faults_in_table(net, name, table)
    yield from _faults_in_switches(net)


def _each(name: str, table: Frame, is_wrong: Bools, cause: str) -> _Faults:
    """Yield a fault with this cause for each of the marked rows."""
    for index in table.index[np.asarray(is_wrong)]:
        yield f"{name} {index}", cause


def _repeated_indices(net: Net) -> _Faults:
    for name in ("bus", "measurement", *_BUS_COLUMNS):
        yield from _each(name, net[name], net[name].index.duplicated(), "its index is there twice")


def _faults_in_ratings(net: Net) -> _Faults:
    for name in ("sn_mva", "f_hz"):
        value = net[name]
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            yield name, f"it must be a number above 0, not {str(value)[:40]!r}"
    for name in ("trafo", "trafo3w"):
        table = net[name]
        for column in map(str, table.columns):
            if _TRANSFORMER_RATING.fullmatch(column):
                yield from _each(name, table, ~np.isfinite(numbers(table, column)), f"it has no {column}")
    yield from _each("bus", net.bus, ~(numbers(net.bus, "vn_kv") > 0), "its vn_kv must be above 0")


def _faults_in_table(net: Net, name: str, table: Frame) -> _Faults:
    if name == "bus" or name in _BUS_COLUMNS:
        state = "closed" if name == "switch" else "in_service"
        yield from _each(name, table, ~table[state].isin([True, False]), f"{state} is neither true nor false")
        for column in _BUS_COLUMNS.get(name, ()):
            yield from _each(name, table, bus_rows(net, table, column) < 0, f"its {column} is not in the bus table")
    elif _holds_grid_elements(name, table):
        yield from _each(name, table, flags(table), "Tieline cannot model this kind of element")
    if "tap_dependent_impedance" in table:
        cause = "its impedance follows a characteristic object; give it a trafo_characteristic_table instead"
        yield from _each(name, table, flags(table, "tap_dependent_impedance"), cause)


def _holds_grid_elements(name: str, table: Frame) -> bool:
    """Tell a table of equipment from one of controllers or other data, also for kinds that pandapower adds later."""
    names_a_bus = any("bus" in str(column).split("_") for column in table.columns)
    return "in_service" in table and (name == "bus_dc" or names_a_bus)


def _faults_in_switches(net: Net) -> _Faults:
    switched_tables = {"b": "bus"} | SWITCHED
    yield from _each("switch", net.switch, ~net.switch.et.isin(list(switched_tables)), "its et is not b, l, t or t3")
    for element_type, name in switched_tables.items():
        switches = net.switch[net.switch.et == element_type]
        has_element = switches.element.isin(net[name].index).to_numpy()
        yield from _each("switch", switches, ~has_element, f"its element is not in the {name} table")
        if name in SIDES:
            opened = switches[has_element & ~flags(switches, "closed")]
            ends = net[name].loc[opened.element, _BUS_COLUMNS[name]].to_numpy()
            at_no_end = (ends != opened.bus.to_numpy()[:, None]).all(axis=1)
            yield from _each("switch", opened, at_no_end, f"its bus is at no end of its {name}")
