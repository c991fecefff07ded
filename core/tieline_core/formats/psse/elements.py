"""The grid's elements as they are collected, record by record."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from enum import IntEnum

from tieline_core.formats.psse.lines import Line, RecordError
from tieline_core.grid import tap_changers
from tieline_core.grid.tables import Branches, Buses, Generators, Grid, Loads, ShuntSteps, Taps, stated_ratings

_FIRST_STAR_BUS = 1_000_001
"""The star buses of three-winding transformers are numbered from here, which is above PSS/E's bus numbers."""


class BusType(IntEnum):
    """The codes of a bus's IDE."""

    LOAD = 1
    GENERATOR = 2
    SWING = 3
    ISOLATED = 4


@dataclass
class Bus:
    """A bus, whose `shunt` grows as the shunt records are read."""

    id: int
    type: BusType
    base_kv: float
    area: str
    vm_pu: float
    va_degree: float
    shunt: complex = 0j


@dataclass(frozen=True)
class Circuit:
    """All that describes a branch but its id and its buses. The fields are columns of `Branches`."""

    impedance: complex
    in_service: bool
    from_shunt: complex = 0j
    to_shunt: complex = 0j
    ratio: float = 1.0
    shift_degree: float = 0.0


class Elements:
    """The rows of the grid's tables so far. Each is added with the line that it comes from, for messages."""

    def __init__(self) -> None:
        self._buses: list[Bus] = []
        self._position_of_bus: dict[int, int] = {}
        self._listed_buses: dict[int, Bus] = {}
        """By number: the buses that records may name, which the star buses are not."""
        self._next_star_bus = _FIRST_STAR_BUS
        self._branches: list[dict[str, object]] = []
        self._loads: list[dict[str, object]] = []
        self._generators: list[dict[str, object]] = []
        self._taps: list[Taps] = []
        self._shunt_steps: list[dict[str, object]] = []
        self._banks_at_bus: Counter[int] = Counter()
        self._line_numbers: dict[str, list[int]] = defaultdict(list)

    def bus(self, line: Line, field: str = "I") -> Bus:
        """Give the bus that a field names, or raise RecordError. A minus sign only marks the metered end."""
        number = abs(line.whole(field))
        if number not in self._listed_buses:
            raise RecordError(line, f"there is no bus {number}")
        return self._listed_buses[number]

    def add_bus(self, line: Line, bus: Bus) -> None:
        """Add a bus of the file's bus data."""
        self._listed_buses[bus.id] = bus
        self._append_bus(line, bus)

    def add_star_bus(self, line: Line, first_end: Bus, vm_pu: float, va_degree: float) -> Bus:
        """Add and give a transformer's star point, with the base voltage and the area of its first winding's bus."""
        star = Bus(self._next_star_bus, BusType.LOAD, first_end.base_kv, first_end.area, vm_pu, va_degree)
        self._append_bus(line, star)
        return star

    def _append_bus(self, line: Line, bus: Bus) -> None:
        self._position_of_bus[bus.id] = len(self._buses)
        self._buses.append(bus)
        self._line_numbers["buses"].append(line.row)
        self._next_star_bus = max(self._next_star_bus, bus.id + 1)

    @property
    def branch_count(self) -> int:
        """The row that the next branch will have."""
        return len(self._branches)

    def add_branch(
        self, line: Line, name: str, from_bus: Bus, to_bus: Bus, circuit: Circuit, ratings: dict[str, float]
    ) -> None:
        """Add a line, a switch or one branch of a transformer, with `name` as its id. `ratings` is by column."""
        ends = {"from_bus": self._position_of_bus[from_bus.id], "to_bus": self._position_of_bus[to_bus.id]}
        self._branches.append({"id": name, **ends, **vars(circuit), **ratings})
        self._line_numbers["branches"].append(line.row)

    def add_tap_changer(self, taps: Taps, position: float) -> None:
        """Add the table of a changer that stands at this position. Its branches must have been added."""
        self._taps.append(taps)
        for branch in set(taps.branch.tolist()):
            self._branches[branch]["tap"] = position

    def add_shunt_steps(self, line: Line, bus: Bus, admittances: dict[int, complex], present: int) -> None:
        """Add a switched shunt's admittances by step. The banks of a bus are numbered in the file's order."""
        self._banks_at_bus[bus.id] += 1
        bank = {"id": self._banks_at_bus[bus.id], "bus": self._position_of_bus[bus.id]}
        for step, admittance in admittances.items():
            self._shunt_steps.append(bank | {"step": step, "shunt": admittance, "normal": step == present})
            self._line_numbers["shunt_steps"].append(line.row)

    def add_load(self, line: Line, bus: Bus, power: complex, in_service: bool) -> None:
        """Add a load that draws `power`, in MW and Mvar."""
        self._loads.append(self._injection(bus, power, in_service))
        self._line_numbers["loads"].append(line.row)

    def add_generator(self, line: Line, bus: Bus, power: complex, in_service: bool, vm_pu: float = math.nan) -> None:
        """Add a generator that gives `power`, in MW and Mvar. With `vm_pu` it holds that voltage."""
        self._generators.append(self._injection(bus, power, in_service) | {"vm_pu": vm_pu})
        self._line_numbers["generators"].append(line.row)

    def _injection(self, bus: Bus, power: complex, in_service: bool) -> dict[str, object]:
        position = self._position_of_bus[bus.id]
        return {"bus": position, "p_mw": power.real, "q_mvar": power.imag, "in_service": in_service}

    def grid(self, name: str, base_mva: float) -> Grid:
        """Build the grid, not yet checked, from all that was added."""
        bus_rows = [
            vars(bus) | {"in_service": bus.type != BusType.ISOLATED, "reference": bus.type == BusType.SWING}
            for bus in self._buses
        ]
        return Grid(
            name,
            base_mva,
            Buses.of_rows(bus_rows),
            Branches.of_rows(self._branches),
            Loads.of_rows(self._loads),
            Generators.of_rows(self._generators),
            shunt_steps=ShuntSteps.of_rows(self._shunt_steps),
        )

    def with_tap_changers(self, grid: Grid) -> Grid:
        """Give what `grid` built, with the transformers' tap changers."""
        return tap_changers.with_tap_changers(grid, tap_changers.joined(self._taps), grid.branches.tap)

    def place(self, table: str, row: int) -> str:
        """Name the line that a row of one of the grid's tables came from."""
        return f"line {self._line_numbers[table][row]}"


def ratings_of(line: Line, by_current: bool, **ends: Bus) -> dict[str, float]:
    """Give a line's first rating as columns of `Branches`. `ends` has the rated ones, as `from_bus` and `to_bus`."""
    mva = float(stated_ratings(line.number_or_nan("RATE")))
    columns = {}
    for end, bus in ends.items():
        side = end.removesuffix("_bus")
        if by_current and bus.base_kv > 0:
            columns[f"{side}_rating_ka"] = mva / (math.sqrt(3) * bus.base_kv)
        else:
            columns[f"{side}_rating_mva"] = mva
    return columns


def held_voltage(line: Line, bus: Bus, setting_field: str, remote_field: str) -> float:
    """Give the voltage that a device holds at its own bus: its setting, or the stored one if it regulates another."""
    regulates_own_bus = line.whole(remote_field, 0) in (0, bus.id)
    return line.number(setting_field, 1.0) if regulates_own_bus else bus.vm_pu
