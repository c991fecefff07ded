"""Finding a branch by its end buses and its circuit, and a side by its bus."""

from __future__ import annotations

import re
from functools import cached_property
from typing import NamedTuple

from tieline_core.errors import listing
from tieline_core.formats.tables.table import LONGEST_QUOTE
from tieline_core.grid.tables import DC, Grid

ANY_PHASE = -1
"""A switching reading without a phase is for all."""

_BETWEEN_BUSES = re.compile(r"\s*(->|[-_–/>]|\sto\s)\s*|\s+", re.IGNORECASE)
_BEFORE_CIRCUIT = re.compile(r"[-_\s#:/(,]+((ckt|circuit)[-_\s.]*)?", re.IGNORECASE)
_MOST_MARKS = 20
"""A name is split at each pair of its marks, so one with more is not tried."""


class NamedBranch(NamedTuple):
    """A branch as its end buses name it."""

    row: int
    is_reversed: bool
    """Whether the bus that was named first is the grid's to end."""


class BranchEnds:
    """The branches of one grid by their ends. Its methods raise ValueError, with the cause, where they find none."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def bus(self, name: str, phase: int) -> int:
        """Give the row of the bus with this id, or -1."""
        phases = range(DC) if phase == ANY_PHASE else (phase,)
        return next((row for row in (self._grid.lookups["buses"].find(name, one) for one in phases) if row >= 0), -1)

    def between(self, first: str, second: str, circuit: str, phase: int) -> NamedBranch:
        """Give the branch between two buses. Of parallel ones, `circuit` must choose one."""
        for name in (first, second):
            if not any(self.bus(name, one) >= 0 for one in (phase, DC if phase == DC else ANY_PHASE)):
                raise ValueError(f"{self._grid.name} has no bus '{name[:LONGEST_QUOTE]}'")
        rows = self.joining(first, second, phase)
        if not rows:
            raise ValueError(f"{self._grid.name} has no branch between the buses '{first}' and '{second}'")
        circuits = self.circuits(rows)
        if circuit:
            rows = [row for row in rows if self._is_circuit(row, circuits[row], circuit)]
        if len(rows) != 1:
            offered = listing(f"{name} (branch {self._grid.branches.id[row]})" for row, name in circuits.items())
            problem = f"no circuit '{circuit[:LONGEST_QUOTE]}'" if circuit and not rows else "parallel branches"
            raise ValueError(f"the buses '{first}' and '{second}' have {problem}; give the circuit {offered}")
        return NamedBranch(rows[0], self.side_at(rows[0], "branches", first) == 1)

    def joining(self, first: str, second: str, phase: int) -> list[int]:
        """Give the rows of all branches between two buses. For any phase, each branch has the row of its first."""
        rows: dict[object, int] = {}
        for one in range(DC) if phase == ANY_PHASE else (phase,):
            for row in self._by_ends.get(frozenset((self.bus(first, one), self.bus(second, one))), ()):
                rows.setdefault(self._grid.branches.id[row], row)
        return sorted(rows.values())

    def circuits(self, rows: list[int]) -> dict[int, str]:
        """Give each parallel branch its circuit: that in an id such as PSS/E's 101_102_BL, or else its count."""
        branches = self._grid.branches
        circuits = {}
        for count, row in enumerate(rows, 1):
            ends = self._grid.buses.id[[branches.from_bus[row], branches.to_bus[row]]]
            start = f"{ends[0]}_{ends[1]}_"
            name = str(branches.id[row])
            circuits[row] = name.removeprefix(start) if name.startswith(start) else str(count)
        return circuits

    def in_name(self, name: str, circuit: str, phase: int) -> NamedBranch | None:
        """Give the branch that a text such as Plant-Town or 101-102-2 names, or None if it names no two buses."""
        readings = []
        marks = list(_BETWEEN_BUSES.finditer(name))
        for mark in marks if len(marks) <= _MOST_MARKS else ():
            first = name[: mark.start()]
            rest = name[mark.end() :]
            endings = [(rest[: one.start()], rest[one.end() :].rstrip(")")) for one in _BEFORE_CIRCUIT.finditer(rest)]
            for second, named_circuit in [(rest, circuit), *endings]:
                if min(self.bus(first, phase), self.bus(second, phase)) >= 0:
                    readings.append((first, second, named_circuit))
        joined = [reading for reading in readings if self.joining(*reading[:2], phase)]
        if len(joined) > 1:
            raise ValueError(f"'{name[:LONGEST_QUOTE]}' may name several branches; use the columns from_bus and to_bus")
        return self.between(*(joined or readings)[0], phase) if readings else None

    def side_at(self, row: int, table: str, bus: str) -> int | None:
        """Give the side of a branch or a link that is at the bus with this id, or None if neither is."""
        ends = self.ends(row, table)
        phases = self._grid.buses.phase
        return next((side for side, end in enumerate(ends) if self.bus(bus, int(phases[end])) == end), None)

    def ends(self, row: int, table: str) -> list[int]:
        """Give the buses at the two sides of a branch or a link."""
        if table == "links":
            return [int(self._grid.links.rectifier_bus[row]), int(self._grid.links.inverter_bus[row])]
        return [int(self._grid.branches.from_bus[row]), int(self._grid.branches.to_bus[row])]

    def _is_circuit(self, row: int, own: str, wanted: str) -> bool:
        """A branch's id serves as its circuit too, unless that is a number, which could be another's count."""
        wanted = wanted.strip("'\" ")
        if wanted.removesuffix(".0").lstrip("0").casefold() == own.lstrip("0").casefold():
            return True
        return not wanted.isdecimal() and wanted.casefold() == str(self._grid.branches.id[row]).casefold()

    @cached_property
    def _by_ends(self) -> dict[frozenset[int], list[int]]:
        branches = self._grid.branches
        rows: dict[frozenset[int], list[int]] = {}
        for row, ends in enumerate(zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True)):
            rows.setdefault(frozenset(ends), []).append(row)
        return rows
