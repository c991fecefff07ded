"""What operators change in a running grid: breakers, taps and shunts."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.grid import coupled_elements
from tieline_core.grid.tables import Grid

BRANCH_SETTINGS = ("tap", "ratio", "shift_degree", "impedance", "from_shunt", "to_shunt")
"""The columns of `Branches` that a tap changer sets. On a tie line they belong to the area of the from end."""

STATUS_WORDS = np.array([["open", "open at the from end"], ["open at the to end", "closed"]])
"""A branch's state, by whether its from end is closed and whether its to end is."""

_TABLE_OF = {"shunt": "buses", "converter_on": "converters", "link_on": "links"}
"""The table that each field of a `SwitchingState` has a value for each row of. The others are by branch."""


@dataclass(frozen=True, eq=False)
class SwitchingState:
    """The state of all that can be switched. Its arrays are shared between states, and never written to."""

    from_closed: Bools
    to_closed: Bools
    """By branch. One that is out of service is open at both ends."""
    tap: Floats
    ratio: Floats
    shift_degree: Floats
    impedance: Complexes
    from_shunt: Complexes
    to_shunt: Complexes
    """By branch, as in `Branches`."""
    shunt: Complexes
    """By bus."""
    converter_on: Bools
    link_on: Bools

    @classmethod
    def of(cls, grid: Grid) -> SwitchingState:
        """The state that a grid's own tables give."""
        branches = grid.branches
        return cls(
            from_closed=branches.in_service & branches.from_closed,
            to_closed=branches.in_service & branches.to_closed,
            **{name: getattr(branches, name) for name in BRANCH_SETTINGS},
            shunt=grid.buses.shunt,
            converter_on=grid.converters.in_service,
            link_on=grid.links.in_service,
        )

    def columns(self) -> dict[str, NDArray[Any]]:
        """The arrays, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def changes_from(self, other: SwitchingState) -> dict[str, NDArray[Any]]:
        """The arrays that differ from those of another state of the same equipment. Empty if the two are equal."""
        theirs = other.columns()
        return {
            name: column
            for name, column in self.columns().items()
            if column is not theirs[name] and not np.array_equal(column, theirs[name], equal_nan=name == "tap")
        }

    def with_values(self, name: str, rows: Ints | Bools, values: Any) -> SwitchingState:
        """The same state, with these rows of the named array set to these values."""
        column = getattr(self, name).copy()
        column[rows] = values
        return replace(self, **{name: column})

    def take(self, rows: dict[str, Ints]) -> SwitchingState:
        """The state of some of the equipment, given its rows in each table."""
        columns = self.columns().items()
        return SwitchingState(**{name: column[rows[_TABLE_OF.get(name, "branches")]] for name, column in columns})

    def applied_to(self, grid: Grid) -> Grid:
        """The same equipment in this state. A branch that stays open keeps the columns that say why."""
        branches = grid.branches
        is_open = ~(self.from_closed | self.to_closed)
        was_open = ~(branches.in_service & (branches.from_closed | branches.to_closed))
        stays_open = is_open & was_open
        branches = replace(
            branches,
            in_service=np.where(stays_open, branches.in_service, True),
            from_closed=np.where(stays_open, branches.from_closed, self.from_closed),
            to_closed=np.where(stays_open, branches.to_closed, self.to_closed),
            **{name: getattr(self, name) for name in BRANCH_SETTINGS},
        )
        branches = coupled_elements.with_shared_ends_alike(grid, branches)
        return replace(
            grid,
            buses=replace(grid.buses, shunt=self.shunt),
            branches=branches,
            admittances=coupled_elements.with_settings(grid, branches, self.shunt),
            converters=replace(grid.converters, in_service=self.converter_on),
            links=replace(grid.links, in_service=self.link_on),
        )
