"""The grid as users describe it. Powers are in MW and Mvar, impedances in per unit of `base_mva`.

A row of `Buses` is one node: a bus, one phase of a bus, or a DC bus. Tables refer to it by its position.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from tieline_core.arrays import Bools, Columns, Complexes, Floats, Ints, Labels, sum_by
from tieline_core.grid.labels import Lookup

PHASES = ("", "a", "b", "c", "dc")
"""The names of the phases. A node's `phase` is a position here."""
BALANCED = 0
"""The phase of a node that stands for all three phases of a balanced bus."""
DC = 4
PHASE_ANGLES = np.radians([0.0, 0.0, -120.0, 120.0, 0.0])
"""By phase: its nominal angle."""
LARGEST_NUMBER = 1e15
"""No value of a real grid comes near this, and products of such numbers still do not overflow."""


def _not_given() -> Floats:
    return np.empty(0)


def _fill_in(table: Buses | Branches, names: tuple[str, ...]) -> None:
    """Give those of these columns that were left out their defaults."""
    for name in names:
        if not len(getattr(table, name)):
            object.__setattr__(table, name, np.full(len(table.id), table.defaults[name]))


@dataclass(frozen=True, eq=False)
class Buses(Columns):
    """The nodes of the grid. The phases of one bus have a row each, and share its id."""

    id: Labels
    phase: Ints
    base_kv: Floats
    """Line to line; pole to pole for DC. 0 where unknown."""
    area: Labels
    """The name of its area, or empty."""
    in_service: Bools
    reference: Bools
    """Whether it is a source that gives its island's angles their origin."""
    vm_pu: Floats
    va_degree: Floats
    """Stored voltages start the power flow. The estimator gets only a reference bus's angle."""
    shunt: Complexes
    """The admittance to ground."""
    name: Labels = field(default_factory=_not_given)
    """What people call it, or empty. Unlike an id, it need not be unique."""
    boundary: Labels = field(default_factory=_not_given)
    """The name under which another operator's model holds this bus too, or empty.

    What crosses it is not in this grid, so it is never taken for a zero injection.
    """

    defaults: ClassVar[dict[str, Any]] = {
        "id": "",
        "phase": BALANCED,
        "base_kv": 0.0,
        "area": "",
        "in_service": True,
        "reference": False,
        "vm_pu": 1.0,
        "va_degree": 0.0,
        "shunt": 0j,
        "name": "",
        "boundary": "",
    }

    def __post_init__(self) -> None:
        _fill_in(self, ("name", "boundary"))


RATINGS = ("from_rating_mva", "to_rating_mva", "from_rating_ka", "to_rating_ka")
"""The columns of `Branches` that say what it may carry."""
OPTIONAL_BRANCH_COLUMNS = ("tap", *RATINGS, "closable")
"""The columns of `Branches` that take their defaults if they are left out. The equations need none of them."""


def stated_ratings(numbers: ArrayLike) -> Floats:
    """Ratings as other programs' files give them, where 0, or anything but a finite number above it, means none."""
    ratings = np.asarray(numbers, dtype=float)
    return np.where((ratings > 0) & (ratings < LARGEST_NUMBER), ratings, np.nan)


@dataclass(frozen=True, eq=False)
class Branches(Columns):
    """An ideal transformer at the from end, then a pi section. One row for each phase.

    The rows of one element share its id. Their two ends may have different phases, and several may end at one node, as
    the two legs of a centre tap do at its primary.
    """

    id: Labels
    from_bus: Ints
    to_bus: Ints
    impedance: Complexes
    from_shunt: Complexes
    to_shunt: Complexes
    ratio: Floats
    shift_degree: Floats
    in_service: Bools
    from_closed: Bools
    to_closed: Bools
    tap: Floats = field(default_factory=_not_given)
    """The position of its tap changer, or NaN where it has none or stands at none of its positions."""
    from_rating_mva: Floats = field(default_factory=_not_given)
    to_rating_mva: Floats = field(default_factory=_not_given)
    from_rating_ka: Floats = field(default_factory=_not_given)
    to_rating_ka: Floats = field(default_factory=_not_given)
    """The power and the current that each end may carry, or NaN where there is no such limit."""
    closable: Bools = field(default_factory=_not_given)
    """False for a branch that is out of service and whose numbers are not known, so that no reading may close it."""
    name: Labels = field(default_factory=_not_given)
    """What people call it, or empty."""

    defaults: ClassVar[dict[str, Any]] = {
        "id": "",
        "from_bus": 0,
        "to_bus": 0,
        "impedance": 0j,
        "from_shunt": 0j,
        "to_shunt": 0j,
        "ratio": 1.0,
        "shift_degree": 0.0,
        "in_service": True,
        "from_closed": True,
        "to_closed": True,
        "tap": np.nan,
        **dict.fromkeys(RATINGS, np.nan),
        "closable": True,
        "name": "",
    }

    def __post_init__(self) -> None:
        _fill_in(self, (*OPTIONAL_BRANCH_COLUMNS, "name"))


@dataclass(frozen=True, eq=False)
class Taps(Columns):
    """A row for each position of each tap changer, with the columns of `Branches` as they are at that position."""

    branch: Ints
    position: Ints
    ratio: Floats
    shift_degree: Floats
    impedance: Complexes
    from_shunt: Complexes
    to_shunt: Complexes
    gang: Ints
    """A number above 0 that the branches share which one changer moves together, or else -1.

    The three branches of a three-winding transformer are ganged if the tap of one winding changes them all.
    """

    defaults: ClassVar[dict[str, Any]] = {
        "branch": 0,
        "position": 0,
        "ratio": 1.0,
        "shift_degree": 0.0,
        "impedance": 0j,
        "from_shunt": 0j,
        "to_shunt": 0j,
        "gang": -1,
    }


@dataclass(frozen=True, eq=False)
class ShuntSteps(Columns):
    """A row for each step of each bank of capacitors or reactors that can be switched. A bus may have several banks."""

    id: Labels
    """The bank's, which no other bank at its bus has."""
    bus: Ints
    step: Ints
    shunt: Complexes
    """The bank's admittance to ground at this step."""
    normal: Bools
    """Whether the grid file has the bank at this step. `Buses.shunt` includes that step's admittance."""

    defaults: ClassVar[dict[str, Any]] = {"id": "", "bus": 0, "step": 0, "shunt": 0j, "normal": False}


@dataclass(frozen=True, eq=False)
class Admittances(Columns):
    """Entries of elements that no pi section describes, such as lines with mutual impedances.

    `value` times the voltage of `other` flows from `bus` into `branch`. A branch that has entries here takes
    its currents from them alone. With `branch` -1 the entry is a shunt between phases.

    Where several branches of a transformer end at one node, the first has the entries of that conductor. Each of the
    others has one entry of 0 there, on the node at its own far end.
    """

    branch: Ints
    bus: Ints
    other: Ints
    value: Complexes

    defaults: ClassVar[dict[str, Any]] = {"branch": -1, "bus": 0, "other": 0, "value": 0j}


@dataclass(frozen=True, eq=False)
class Loads(Columns):
    """Nominal powers drawn from buses. They serve the power flow and pseudo-measurements, and are no readings."""

    bus: Ints
    p_mw: Floats
    q_mvar: Floats
    in_service: Bools

    defaults: ClassVar[dict[str, Any]] = {"bus": 0, "p_mw": 0.0, "q_mvar": 0.0, "in_service": True}


@dataclass(frozen=True, eq=False)
class Generators(Loads):
    """Nominal powers fed into buses."""

    vm_pu: Floats
    """The voltage that it holds, or NaN where `q_mvar` is fixed."""

    defaults: ClassVar[dict[str, Any]] = Loads.defaults | {"vm_pu": np.nan}

    @property
    def holds_voltage(self) -> Bools:
        """Which generators are in service and hold the voltage of their bus."""
        return self.in_service & ~np.isnan(self.vm_pu)


@dataclass(frozen=True, eq=False)
class Converters(Columns):
    """Voltage-source converters: from the AC bus a transformer, a filter, a phase reactor and the valves."""

    id: Labels
    bus: Ints
    dc_bus: Ints
    in_service: Bools
    transformer: Complexes
    """The transformer's series impedance."""
    ratio: Floats
    filter_b_pu: Floats
    reactor: Complexes
    """The phase reactor's series impedance."""
    loss_constant_pu: Floats
    loss_linear_pu: Floats
    loss_rectifier_pu: Floats
    loss_inverter_pu: Floats
    """The last two multiply the square of the valves' AC current."""
    dc_control: Labels
    """power, voltage or droop."""
    ac_control: Labels
    """reactive or voltage."""
    p_mw: Floats
    q_mvar: Floats
    """Drawn from the AC bus."""
    vm_pu: Floats
    vm_dc_pu: Floats
    p_dc_mw: Floats
    """Drawn from the DC bus when it is at `vm_dc_pu`, under droop."""
    droop_pu_per_mw: Floats

    defaults: ClassVar[dict[str, Any]] = {
        "id": "",
        "bus": 0,
        "dc_bus": 0,
        "in_service": True,
        "transformer": 0j,
        "ratio": 1.0,
        "filter_b_pu": 0.0,
        "reactor": 0j,
        "loss_constant_pu": 0.0,
        "loss_linear_pu": 0.0,
        "loss_rectifier_pu": 0.0,
        "loss_inverter_pu": 0.0,
        "dc_control": "power",
        "ac_control": "reactive",
        "p_mw": 0.0,
        "q_mvar": 0.0,
        "vm_pu": 1.0,
        "vm_dc_pu": 1.0,
        "p_dc_mw": 0.0,
        "droop_pu_per_mw": 0.0,
    }


@dataclass(frozen=True, eq=False)
class Links(Columns):
    """Two-terminal line-commutated (LCC) links."""

    id: Labels
    rectifier_bus: Ints
    inverter_bus: Ints
    in_service: Bools
    base_kv: Floats
    """The DC base voltage, or 0 where it is unknown."""
    r_pu: Floats
    """The resistance of the DC line."""
    rectifier_x_pu: Floats
    inverter_x_pu: Floats
    """The commutation reactances of the two stations."""
    rectifier_control: Labels
    """current or power."""
    rectifier_order_pu: Floats
    inverter_control: Labels
    """angle or voltage."""
    inverter_order: Floats
    """The extinction angle in degrees, or the DC voltage in per unit."""
    rectifier_tap: Floats
    inverter_tap: Floats

    defaults: ClassVar[dict[str, Any]] = {
        "id": "",
        "rectifier_bus": 0,
        "inverter_bus": 0,
        "in_service": True,
        "base_kv": 0.0,
        "r_pu": 0.0,
        "rectifier_x_pu": 0.0,
        "inverter_x_pu": 0.0,
        "rectifier_control": "current",
        "rectifier_order_pu": 0.0,
        "inverter_control": "angle",
        "inverter_order": 0.0,
        "rectifier_tap": 1.0,
        "inverter_tap": 1.0,
    }


BUS_COLUMNS = {
    "branches": ("from_bus", "to_bus"),
    "admittances": ("bus", "other"),
    "loads": ("bus",),
    "generators": ("bus",),
    "converters": ("bus", "dc_bus"),
    "links": ("rectifier_bus", "inverter_bus"),
    "shunt_steps": ("bus",),
}
"""By table, the columns that hold positions of buses."""


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A power grid: AC and DC, balanced or by phase. `tieline.read_grid` makes one.

    Each table holds one NumPy array for each column, so `grid.buses.id` has the ids of all buses. Tables refer to a bus
    by its position in `buses`, not by its id. A grid is never changed: `dataclasses.replace` gives an edited copy.
    """

    name: str
    """What messages and results call the grid."""
    base_mva: float
    """The base power of all values in per unit."""
    buses: Buses
    branches: Branches = field(default_factory=Branches.of)
    loads: Loads = field(default_factory=Loads.of)
    generators: Generators = field(default_factory=Generators.of)
    admittances: Admittances = field(default_factory=Admittances.of)
    converters: Converters = field(default_factory=Converters.of)
    links: Links = field(default_factory=Links.of)
    credit: str = ""
    """Where the data come from."""
    readings: Any = None
    """The `Measurements` that the grid's file holds, or None. That class lies in a higher layer."""
    taps: Taps = field(default_factory=Taps.of)
    shunt_steps: ShuntSteps = field(default_factory=ShuntSteps.of)
    warnings: tuple[str, ...] = ()
    """What was odd about its file. The commands print these, and every result repeats them."""
    origin: Any = None
    """Its file as the reader parsed it, where files of readings are changes to that. It is never written."""

    def __repr__(self) -> str:
        return f"<Grid {self.name}: {len(self.buses)} buses, {len(self.branches)} branches>"

    @cached_property
    def has_phases(self) -> bool:
        """Whether any bus is modelled by phase."""
        return bool(self._is_single_phase.any())

    @cached_property
    def has_dc(self) -> bool:
        """Whether the grid has a DC bus or an LCC link."""
        return bool((self.buses.phase == DC).any() or len(self.links))

    @cached_property
    def has_names(self) -> bool:
        """Whether any bus or branch has a name beside its id."""
        return bool((self.buses.name != "").any() or (self.branches.name != "").any())

    @cached_property
    def changes_phases(self) -> bool:
        """Whether any branch has different phases at its two ends."""
        return self.has_phases and bool((self._end_phases[0] != self._end_phases[1]).any())

    @cached_property
    def branch_phase(self) -> Ints:
        """By branch: the phase of its from bus or, if the element's rows share a node there, of its to bus."""
        from_phase, to_phase = self._end_phases
        if not self.changes_phases:
            return from_phase
        ids = self.branches.id
        shares_from_end = self.first_at_ends[0] != np.arange(len(ids))
        return np.where(np.isin(ids, ids[shares_from_end]), to_phase, from_phase)

    @cached_property
    def first_at_ends(self) -> Ints:
        """By side and branch: the first branch with its id that has the same node on that side, as a rule itself."""
        _, element = np.unique(self.branches.id, return_inverse=True)
        firsts = []
        for bus in (self.branches.from_bus, self.branches.to_bus):
            _, first, end = np.unique(element * len(self.buses) + bus, return_index=True, return_inverse=True)
            firsts.append(first[end])
        return np.array(firsts)

    def branch_at_side(self, branch: int, side: int, phase: int) -> int:
        """The row of this branch's element whose end on this side has this phase, or -1."""
        return self._lookups_by_side[side].find(str(self.branches.id[branch]), phase)

    @cached_property
    def mva_per_unit(self) -> Floats:
        """By bus: the base power. A phase has a third, so that per unit impedances are the usual ones."""
        return np.where(self._is_single_phase, self.base_mva / 3, self.base_mva)

    @cached_property
    def kv_per_unit(self) -> Floats:
        """By bus: the base voltage, or NaN where it is unknown. A phase's voltage is to ground."""
        base_kv = np.where(self.buses.base_kv > 0, self.buses.base_kv, np.nan)
        return np.where(self._is_single_phase, base_kv / np.sqrt(3), base_kv)

    @cached_property
    def ka_per_unit(self) -> Floats:
        """By bus: the base current, or NaN where the base voltage is unknown."""
        return self.mva_per_unit / self.kv_per_unit / np.where(self.buses.phase == BALANCED, np.sqrt(3), 1.0)

    @cached_property
    def lookups(self) -> dict[str, Lookup]:
        """By table: from an id and a phase to a row."""
        return {
            "buses": Lookup(self.buses.id, self.buses.phase),
            "branches": self._branch_lookup(),
            "converters": Lookup(self.converters.id, np.zeros(len(self.converters), dtype=int)),
            "links": Lookup(self.links.id, np.zeros(len(self.links), dtype=int)),
        }

    def _branch_lookup(self) -> Lookup:
        """A branch is also found by the phase at either end, where no other of its element has that name."""
        if not self.changes_phases:
            return Lookup(self.branches.id, self.branch_phase)
        rows = np.tile(np.arange(len(self.branches)), 3)
        return Lookup(self.branches.id[rows], np.append(self.branch_phase, self._end_phases), rows)

    @cached_property
    def _lookups_by_side(self) -> list[Lookup]:
        return [Lookup(self.branches.id, phases, np.arange(len(phases))) for phases in self._end_phases]

    @property
    def _end_phases(self) -> tuple[Ints, Ints]:
        return self.buses.phase[self.branches.from_bus], self.buses.phase[self.branches.to_bus]

    @property
    def _is_single_phase(self) -> Bools:
        return (self.buses.phase != BALANCED) & (self.buses.phase != DC)

    def bus_names(self, buses: Ints) -> list[str]:
        """Name the buses at these positions for a message, as 7, 7.a or DC 7."""
        named = zip(self.buses.id[buses].tolist(), self.buses.phase[buses].tolist(), strict=True)
        return [f"DC {bus}" if phase == DC else f"{bus}.{PHASES[phase]}".rstrip(".") for bus, phase in named]

    def decoupled(self) -> Grid:
        """The same grid without mutual impedances.

        A shunt between phases becomes one to ground that draws the same when the voltages are balanced.
        """
        shunts = self.admittances.take(self.admittances.branch < 0)
        angles = PHASE_ANGLES[self.buses.phase]
        drawn = shunts.value * np.exp(1j * (angles[shunts.other] - angles[shunts.bus]))
        buses = replace(self.buses, shunt=self.buses.shunt + sum_by(shunts.bus, drawn, len(self.buses)))
        return replace(self, buses=buses, admittances=Admittances.of())

    def plain(self) -> Grid:
        """The same network without tap changers, shunt steps and ratings, which is all that the first release knew."""
        left_out = dict.fromkeys(OPTIONAL_BRANCH_COLUMNS, _not_given())
        return replace(self, branches=replace(self.branches, **left_out), taps=Taps.of(), shunt_steps=ShuntSteps.of())

    def scheduled_power(self) -> Complexes:
        """Generation minus load at each bus, in per unit."""
        power = np.zeros(len(self.buses), dtype=complex)
        for table, sign in ((self.generators, 1), (self.loads, -1)):
            nominal = np.where(table.in_service, table.p_mw + 1j * table.q_mvar, 0)
            np.add.at(power, table.bus, sign * nominal)
        return power / self.mva_per_unit
