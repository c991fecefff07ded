"""The kinds of meter and their units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Columns, Floats, Ints
from tieline_core.grid.tables import Grid
from tieline_core.model import terminals


@dataclass(frozen=True)
class MeterType:
    name: str
    table: str
    dimension: str
    quantity: int | str
    """A terminal's, or the name of a device's."""
    dc: bool = False
    sides: tuple[str, ...] = ()


_ENDS, _STATIONS = ("from", "to"), ("rectifier", "inverter")
TYPES = (
    MeterType("vm", "buses", "voltage", terminals.MAGNITUDE),
    MeterType("va", "buses", "angle", terminals.ANGLE),
    MeterType("p_inj", "buses", "active", terminals.P),
    MeterType("q_inj", "buses", "reactive", terminals.Q),
    MeterType("p_flow", "branches", "active", terminals.P, sides=_ENDS),
    MeterType("q_flow", "branches", "reactive", terminals.Q, sides=_ENDS),
    MeterType("i_mag", "branches", "current", terminals.CURRENT, sides=_ENDS),
    MeterType("i_ang", "branches", "angle", terminals.CURRENT_ANGLE, sides=_ENDS),
    MeterType("i_inj_mag", "buses", "current", terminals.CURRENT),
    MeterType("i_inj_ang", "buses", "angle", terminals.CURRENT_ANGLE),
    MeterType("dc_vm", "buses", "voltage", terminals.MAGNITUDE, dc=True),
    MeterType("dc_p_inj", "buses", "active", terminals.P, dc=True),
    MeterType("dc_p_flow", "branches", "active", terminals.P, dc=True, sides=_ENDS),
    MeterType("dc_i", "branches", "current", terminals.DC_CURRENT, dc=True, sides=_ENDS),
    MeterType("vsc_p", "converters", "active", "p"),
    MeterType("vsc_q", "converters", "reactive", "q"),
    MeterType("vsc_p_dc", "converters", "active", "p_dc"),
    MeterType("vsc_m", "converters", "ratio", "modulation"),
    MeterType("lcc_vdc", "links", "voltage", "{}_vdc", sides=_STATIONS),
    MeterType("lcc_idc", "links", "link current", "current"),
    MeterType("lcc_p", "links", "active", "{}_p", sides=_STATIONS),
    MeterType("lcc_q", "links", "reactive", "{}_q", sides=_STATIONS),
    MeterType("lcc_tap", "links", "ratio", "{}_tap", sides=_STATIONS),
    MeterType("lcc_angle", "links", "angle", "{}_angle", sides=_STATIONS),
)
CODES = {meter_type.name: code for code, meter_type in enumerate(TYPES)}
TYPE_NAMES = np.array(list(CODES))
TABLES = ("buses", "branches", "converters", "links")
TABLE_OF = np.array([TABLES.index(meter_type.table) for meter_type in TYPES])
SOURCES = ("", "scada", "pmu", "ami", "pseudo")

_CURRENT_UNITS = {"kA": ("ka", 1.0), "A": ("ka", 1e-3), "pu": ("pu", 1.0)}
UNITS: dict[str, dict[str, tuple[str, float]]] = {
    "voltage": {"pu": ("pu", 1.0), "kV": ("kv", 1.0), "V": ("kv", 1e-3)},
    "angle": {"degree": ("pu", np.pi / 180), "rad": ("pu", 1.0)},
    "active": {"MW": ("mva", 1.0), "kW": ("mva", 1e-3), "W": ("mva", 1e-6), "GW": ("mva", 1e3), "pu": ("pu", 1.0)},
    "reactive": {
        "Mvar": ("mva", 1.0), "kvar": ("mva", 1e-3), "var": ("mva", 1e-6), "Gvar": ("mva", 1e3), "pu": ("pu", 1.0),
    },
    "current": _CURRENT_UNITS,
    "link current": {"pu": ("pu", 1.0)} | _CURRENT_UNITS,
    "ratio": {"pu": ("pu", 1.0)},
}  # fmt: skip
"""By dimension and unit: the base that it is measured against, and its size in that. The first is the default."""


@dataclass(frozen=True, eq=False)
class Meters(Columns):
    """What is measured where."""

    type: Ints
    element: Ints
    """The row in the table that the type names."""
    side: Ints

    defaults: ClassVar[dict[str, Any]] = {"type": 0, "element": 0, "side": 0}

    def in_table(self, table: str) -> Ints:
        return np.flatnonzero(TABLE_OF[self.type] == TABLES.index(table))

    def places(self) -> Ints:
        """One number for each distinct type, element and side."""
        return (self.element * len(TYPES) + self.type) * 2 + self.side

    def buses(self, grid: Grid) -> Ints:
        """The bus that each meter stands at."""
        buses = self.element.copy()
        for table, ends in (
            ("branches", (grid.branches.from_bus, grid.branches.to_bus)),
            ("converters", (grid.converters.bus,)),
            ("links", (grid.links.rectifier_bus, grid.links.inverter_bus)),
        ):
            rows = self.in_table(table)
            buses[rows] = np.array(ends)[self.side[rows], self.element[rows]]
        return buses


def default_unit(code: int) -> str:
    return next(iter(UNITS[TYPES[code].dimension]))


def per_unit_scales(grid: Grid, meters: Meters, units: Ints) -> Floats:
    """What turns each reading into per unit or radians; NaN where the grid lacks the base voltage.

    `units` counts along each dimension's entry in UNITS.
    """
    buses = meters.buses(grid)
    bases = {"mva": grid.mva_per_unit[buses], "kv": grid.kv_per_unit[buses], "ka": grid.ka_per_unit[buses]}
    on_links = meters.in_table("links")
    link_kv = grid.links.base_kv[meters.element[on_links]]
    bases["kv"][on_links] = np.where(link_kv > 0, link_kv, np.nan)
    bases["ka"][on_links] = grid.base_mva / bases["kv"][on_links]
    scales = np.empty(len(meters))
    kinds = meters.type * 8 + units
    for kind in np.flatnonzero(np.bincount(kinds)).tolist():
        base, size = list(UNITS[TYPES[kind // 8].dimension].values())[kind % 8]
        rows = kinds == kind
        scales[rows] = size if base == "pu" else size / bases[base][rows]
    return scales
