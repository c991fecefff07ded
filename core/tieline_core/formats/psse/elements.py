"""The grid's elements as they are collected, record by record."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from enum import IntEnum

from tieline_core.formats.psse.lines import Line, RecordError
from tieline_core.grid.tables import Branches, Buses, Generators, Grid, Loads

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

    def add_branch(self, line: Line, name: str, from_bus: Bus, to_bus: Bus, circuit: Circuit) -> None:
        """Add a line, a switch or one branch of a transformer, with `name` as its id."""
        ends = {"from_bus": self._position_of_bus[from_bus.id], "to_bus": self._position_of_bus[to_bus.id]}
        self._branches.append({"id": name, **ends, **vars(circuit)})
        self._line_numbers["branches"].append(line.row)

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
        )

    def place(self, table: str, row: int) -> str:
        """Name the line that a row of one of the grid's tables came from."""
        return f"line {self._line_numbers[table][row]}"


def held_voltage(line: Line, bus: Bus, setting_field: str, remote_field: str) -> float:
    """Give the voltage that a device holds at its own bus: its setting, or the stored one if it regulates another."""
    regulates_own_bus = line.whole(remote_field, 0) in (0, bus.id)
    return line.number(setting_field, 1.0) if regulates_own_bus else bus.vm_pu
