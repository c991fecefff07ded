"""The settings of an event, such as `branch=7,side=from`: how they are written, and what they name in a grid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Ints
from tieline_core.errors import InputError
from tieline_core.grid.tables import DC, PHASES, Grid


class ElementKind(NamedTuple):
    """What the ids of one setting refer to."""

    table: str
    phases: Sequence[int]
    """The phases under which the grid looks these ids up."""
    noun: str


ELEMENTS = {
    "bus": ElementKind("buses", range(DC), "bus"),
    "branch": ElementKind("branches", range(DC), "branch"),
    "dc_line": ElementKind("branches", [DC], "DC line"),
    "converter": ElementKind("converters", [0], "converter"),
    "link": ElementKind("links", [0], "link"),
}
"""By the name of the setting."""


@dataclass(frozen=True)
class EventSettings:
    """By name: the one or more values of each setting, as text."""

    values: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str, first_name: str) -> EventSettings:
        """Read `NAME=VALUE,...`. A value without a name goes on the list before it, or else on `first_name`'s."""
        values: dict[str, tuple[str, ...]] = {}
        name = first_name
        for item in text.split(",") if text else ():
            value = item
            if "=" in item:
                name, _, value = item.partition("=")
                name = name.strip().replace("-", "_")
                if name in values:
                    raise InputError(f"{name} is given twice")
            values[name] = (*values.get(name, ()), value.strip())
        return cls(values)

    @classmethod
    def of(cls, given: Mapping[str, object]) -> EventSettings:
        """Take settings from Python, each a value or a list of them. One that is None is left out."""
        values: dict[str, tuple[str, ...]] = {}
        for name, value in given.items():
            if isinstance(value, bool):
                values[name] = ("yes" if value else "no",)
            elif value is not None:
                values[name] = tuple(str(item) for item in np.ravel(np.array(value, dtype=object)))
        return cls(values)

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def require_known(self, known: Sequence[str]) -> None:
        """Refuse a setting that is not among these, or that has no value."""
        for name, values in self.values.items():
            if not known:
                raise InputError("this kind takes no settings")
            if name not in known:
                raise InputError(f"there is no setting '{name}' for this kind; it takes {', '.join(known)}")
            if not values or "" in values:
                raise InputError(f"a value of {name} is missing")

    def one_of(self, *names: str) -> str | None:
        """Return which of these settings is given, if any. They exclude one another."""
        given = [name for name in names if name in self]
        if len(given) > 1:
            raise InputError(f"give {given[0]} or {given[1]}, not both")
        return given[0] if given else None

    def choice(self, name: str, *choices: str) -> str | None:
        """Return the value of a setting that is one of these words, if it is given."""
        if name not in self:
            return None
        text = ",".join(self.values[name]).lower()
        if text not in choices:
            raise InputError(f"the {name} is {' or '.join(choices)}, not '{text}'")
        return text

    def number(self, name: str, *, is_whole: bool = False, is_positive: bool = False) -> float:
        """Return the value of a setting that is one finite number."""
        text = ",".join(self.values[name])
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number) or (is_whole and not number.is_integer()) or (is_positive and number <= 0):
            wanted = "a whole number" if is_whole else "a number above 0" if is_positive else "a number"
            raise InputError(f"the {name} must be {wanted}, not '{text}'")
        return number

    def rows(self, name: str, grid: Grid) -> Ints:
        """Return the rows of the elements that a setting names: in the `phase` that is set, or else in all."""
        kind = ELEMENTS[name]
        phase = self.choice("phase", "a", "b", "c")
        phases = [code for code in kind.phases if phase in (None, PHASES[code])]
        rows = []
        for text in self.values[name]:
            found = [grid.lookups[kind.table].find(text, code) for code in phases]
            if max(found, default=-1) < 0:
                in_phase = f" with phase {phase}" if phase else ""
                raise InputError(f"{grid.name} has no {kind.noun} '{text}'{in_phase}")
            rows += [row for row in found if row >= 0]
        return np.unique(rows)
