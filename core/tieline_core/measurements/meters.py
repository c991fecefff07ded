"""What can be measured: the quantities of the network model, the types of meter, and their units.

A *quantity* is a function that the model evaluates at a terminal, such as its active power. A *type* is what a
measurement file names: a quantity on one kind of element, such as `p_flow`.

To add a type, append it to `TYPES` and describe it in docs/formats.md. If its quantity is new as well, give that the
next code and a row in `QUANTITIES`, and write its value and slopes in `row_values` of model/terminals.py.

Some types are *switching readings*. They say how the grid is switched, and have no equation.
switching_readings.py says what each of them sets.

Codes are only ever appended. Those of types travel on the wire and stand in stored files, and those of quantities are
compiled into cached kernels.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Columns, Floats, Ints
from tieline_core.grid.tables import Grid

# The codes of quantities are plain integers, since compiled loops and NumPy compare them in every scan.
P = 0
Q = 1
MAGNITUDE = 2
"""The voltage magnitude of the terminal's node."""
ANGLE = 3
"""The voltage angle of the terminal's node."""
CURRENT = 4
"""The magnitude of an AC current."""
CURRENT_ANGLE = 5
DC_CURRENT = 6
"""A DC current, which has a sign."""
ACROSS = 7
"""Always 0, with the slope of the current's component at a right angle to itself. No meter reads it."""
ELSEWHERE = 8
"""A quantity of a converter or a link, which has no terminal."""
LOCAL_ANGLE = 9
"""The angle by which a current lags the voltage of its own node. That is the angle of the terminal's power."""


class Quantity(NamedTuple):
    """What the estimator must know of a quantity, apart from its formula."""

    is_power: bool = False
    """It is the terminal's P or Q itself."""
    is_node_value: bool = False
    """It is one of the node's own two unknowns."""
    is_angle: bool = False
    """It is the same after a full turn, and has no value where nothing flows or is energised."""
    needs_reference: bool = False
    """It has a meaning only against an angle reference."""
    is_reactive: bool = False
    """For observability, it belongs to the Q-V half of the problem, and not to the P-angle half."""
    observes: bool = True
    """False where a reading alone leaves a direction open, as a current's magnitude does."""


QUANTITIES = {
    P: Quantity(is_power=True),
    Q: Quantity(is_power=True, is_reactive=True),
    MAGNITUDE: Quantity(is_node_value=True, is_reactive=True),
    ANGLE: Quantity(is_node_value=True, is_angle=True, needs_reference=True),
    CURRENT: Quantity(is_reactive=True, observes=False),
    CURRENT_ANGLE: Quantity(is_angle=True, needs_reference=True),
    DC_CURRENT: Quantity(),
    ACROSS: Quantity(),
    ELSEWHERE: Quantity(),
    LOCAL_ANGLE: Quantity(is_angle=True, observes=False),
}

# The columns of that table, as arrays to be indexed by codes.
_BY_CODE = [QUANTITIES[code] for code in range(len(QUANTITIES))]
IS_POWER = np.array([quantity.is_power for quantity in _BY_CODE])
IS_NODE_VALUE = np.array([quantity.is_node_value for quantity in _BY_CODE])
IS_ANGLE = np.array([quantity.is_angle for quantity in _BY_CODE])
NEEDS_REFERENCE = np.array([quantity.needs_reference for quantity in _BY_CODE])
IS_REACTIVE = np.array([quantity.is_reactive for quantity in _BY_CODE])
OBSERVES = np.array([quantity.observes for quantity in _BY_CODE])


@dataclass(frozen=True)
class MeterType:
    """One value of the measurement file's `type` column."""

    name: str
    table: str
    """The table of the grid that holds the measured element."""
    dimension: str
    """Its key in `UNITS`."""
    quantity: int | str
    """The code of a terminal's quantity, or the name of a device's, in which `{}` stands for the side."""
    dc: bool = False
    """Whether the element is a DC bus or a DC line."""
    sides: tuple[str, ...] = ()
    """The names of sides 0 and 1, where the element has two."""
    is_switching: bool = False
    """Whether it says how the grid is switched, and holds until the next reading. Its quantity is then a setting."""


_ENDS = ("from", "to")
_STATIONS = ("rectifier", "inverter")
TYPES = (
    MeterType("vm", "buses", "voltage", MAGNITUDE),
    MeterType("va", "buses", "angle", ANGLE),
    MeterType("p_inj", "buses", "active", P),
    MeterType("q_inj", "buses", "reactive", Q),
    MeterType("p_flow", "branches", "active", P, sides=_ENDS),
    MeterType("q_flow", "branches", "reactive", Q, sides=_ENDS),
    MeterType("i_mag", "branches", "current", CURRENT, sides=_ENDS),
    MeterType("i_ang", "branches", "angle", CURRENT_ANGLE, sides=_ENDS),
    MeterType("i_inj_mag", "buses", "current", CURRENT),
    MeterType("i_inj_ang", "buses", "angle", CURRENT_ANGLE),
    MeterType("dc_vm", "buses", "voltage", MAGNITUDE, dc=True),
    MeterType("dc_p_inj", "buses", "active", P, dc=True),
    MeterType("dc_p_flow", "branches", "active", P, dc=True, sides=_ENDS),
    MeterType("dc_i", "branches", "current", DC_CURRENT, dc=True, sides=_ENDS),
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
    MeterType("status", "branches", "state", "{}_closed", sides=_ENDS, is_switching=True),
    MeterType("ratio", "branches", "ratio", "ratio", is_switching=True),
    MeterType("shift", "branches", "angle", "shift_degree", is_switching=True),
    MeterType("tap", "branches", "position", "tap", is_switching=True),
    MeterType("shunt_q", "buses", "reactive", "susceptance", is_switching=True),
    MeterType("dc_status", "branches", "state", "{}_closed", dc=True, sides=_ENDS, is_switching=True),
    MeterType("vsc_status", "converters", "state", "converter_on", is_switching=True),
    MeterType("lcc_status", "links", "state", "link_on", is_switching=True),
    MeterType("i_ang_local", "branches", "angle", LOCAL_ANGLE, sides=_ENDS),
)
"""A type's code is its position here."""

CODES = {meter_type.name: code for code, meter_type in enumerate(TYPES)}
TYPE_NAMES = np.array(list(CODES))
IS_SWITCHING = np.array([meter_type.is_switching for meter_type in TYPES])
IS_STATE = np.array([meter_type.dimension == "state" for meter_type in TYPES])
"""By type: whether its value is 1 for closed or 0 for open."""
TABLES = ("buses", "branches", "converters", "links")
"""The tables of the grid whose elements can have meters."""
TABLE_OF = np.array([TABLES.index(meter_type.table) for meter_type in TYPES])
"""By type: the position of its table in `TABLES`."""
SOURCES = ("", "scada", "pmu", "ami", "pseudo")
"""The values of the measurement file's `source` column. A source's code is its position here."""


class Unit(NamedTuple):
    """A unit, as a multiple of one that the grid has a base for."""

    base: str
    """`mva`, `kv` or `ka`; or `pu` for a unit that needs no base."""
    size: float


_PER_UNIT = Unit("pu", 1.0)
UNITS: dict[str, dict[str, Unit]] = {
    "voltage": {"pu": _PER_UNIT, "kV": Unit("kv", 1.0), "V": Unit("kv", 1e-3)},
    "angle": {"degree": Unit("pu", np.pi / 180), "rad": _PER_UNIT},
    "active": {
        "MW": Unit("mva", 1.0),
        "kW": Unit("mva", 1e-3),
        "W": Unit("mva", 1e-6),
        "GW": Unit("mva", 1e3),
        "pu": _PER_UNIT,
    },
    "reactive": {
        "Mvar": Unit("mva", 1.0),
        "kvar": Unit("mva", 1e-3),
        "var": Unit("mva", 1e-6),
        "Gvar": Unit("mva", 1e3),
        "pu": _PER_UNIT,
    },
    "current": {"kA": Unit("ka", 1.0), "A": Unit("ka", 1e-3), "pu": _PER_UNIT},
    "link current": {"pu": _PER_UNIT, "kA": Unit("ka", 1.0), "A": Unit("ka", 1e-3)},
    "ratio": {"pu": _PER_UNIT},
    "state": {"": _PER_UNIT},
    "position": {"": _PER_UNIT},
}
"""The units of each dimension, by name. A unit's code is its position, and the first is the default."""
MOST_UNITS = max(len(units) for units in UNITS.values())

_TYPES_PER_BLOCK = 24
"""Places number the types in blocks of this size. Stored files hold places, so it does not grow with `TYPES`."""
_BLOCK_SHIFT = 35
"""The block stands above this many bits. That is room for 700 million elements, and leaves 4 bits for the block in
the 39 that a meter's identity has for its place."""


@dataclass(frozen=True, eq=False)
class Meters(Columns):
    """What is measured where, with a row for each meter."""

    type: Ints
    """The position in `TYPES`."""
    element: Ints
    """The row in the table that the type names."""
    side: Ints
    """0 or 1: the position in the type's `sides`."""

    defaults: ClassVar[dict[str, Any]] = {"type": 0, "element": 0, "side": 0}

    @staticmethod
    def at_places(places: Ints) -> Meters:
        """The meters that have these `places`."""
        block = places >> _BLOCK_SHIFT
        in_block = places & (2**_BLOCK_SHIFT - 1)
        element, type_in_block = np.divmod(in_block // 2, _TYPES_PER_BLOCK)
        return Meters(block * _TYPES_PER_BLOCK + type_in_block, element, places % 2)

    def places(self) -> Ints:
        """One number for each distinct type, element and side. It stays the same when types are added."""
        places = (self.element * _TYPES_PER_BLOCK + self.type) * 2 + self.side
        if self.type.max(initial=0) < _TYPES_PER_BLOCK:
            return places
        block = self.type.astype(np.int64) // _TYPES_PER_BLOCK
        return (block << _BLOCK_SHIFT) + places - 2 * _TYPES_PER_BLOCK * block

    @cached_property
    def is_switching(self) -> Bools:
        """By row: whether it is a switching reading, and so no meter that the estimate is fitted to."""
        return IS_SWITCHING[self.type]

    @cached_property
    def has_switching(self) -> bool:
        """Whether any row is a switching reading."""
        return bool(self.is_switching.any())

    def in_table(self, table: str) -> Ints:
        """The rows of the meters that stand on elements of this table of the grid."""
        return np.flatnonzero(TABLE_OF[self.type] == TABLES.index(table))

    def buses(self, grid: Grid) -> Ints:
        """The bus that each meter stands at."""
        buses_by_side = {
            "branches": [grid.branches.from_bus, grid.branches.to_bus],
            "converters": [grid.converters.bus],
            "links": [grid.links.rectifier_bus, grid.links.inverter_bus],
        }
        buses = self.element.copy()
        for table, ends in buses_by_side.items():
            rows = self.in_table(table)
            buses[rows] = np.array(ends)[self.side[rows], self.element[rows]]
        return buses


def per_unit_scales(grid: Grid, meters: Meters, units: Ints) -> Floats:
    """The factor that turns each meter's reading into per unit or radians; NaN where the grid lacks the base voltage.

    `units` holds the code of each reading's unit within its dimension.
    """
    bases = _bases(grid, meters)
    scales = np.empty(len(meters))
    combinations = meters.type * MOST_UNITS + units
    for combination in np.flatnonzero(np.bincount(combinations)).tolist():
        type_code, unit_code = divmod(combination, MOST_UNITS)
        unit = list(UNITS[TYPES[type_code].dimension].values())[unit_code]
        rows = combinations == combination
        scales[rows] = unit.size if unit.base == "pu" else unit.size / bases[unit.base][rows]
    return scales


def _bases(grid: Grid, meters: Meters) -> dict[str, Floats]:
    """By `Unit.base`: how much of it is 1 pu at each meter. A link has a DC base voltage of its own."""
    buses = meters.buses(grid)
    bases = {"mva": grid.mva_per_unit[buses], "kv": grid.kv_per_unit[buses], "ka": grid.ka_per_unit[buses]}
    on_links = meters.in_table("links")
    link_kv = grid.links.base_kv[meters.element[on_links]]
    bases["kv"][on_links] = np.where(link_kv > 0, link_kv, np.nan)
    bases["ka"][on_links] = grid.base_mva / bases["kv"][on_links]
    return bases
