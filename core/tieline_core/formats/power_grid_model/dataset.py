"""power-grid-model's serialised dataset: components as rows of named attributes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tieline_core.errors import FileError, listing

APPLIANCES = {"source": 2, "shunt": 3, "sym_load": 4, "asym_load": 4, "sym_gen": 5, "asym_gen": 5}
"""With the terminal type that a sensor on each must state."""
BRANCHES = ("line", "link", "generic_branch", "transformer")
THREE_WINDING = "three_winding_transformer"
SENSORS = ("sym_voltage_sensor", "sym_power_sensor", "sym_current_sensor")
_PASSED_OVER = ("transformer_tap_regulator", "voltage_regulator", "fault")
"""They take no part in power-grid-model's own estimate either."""
_KNOWN = ("node", *APPLIANCES, *BRANCHES, THREE_WINDING, *SENSORS, *_PASSED_OVER)
_LARGEST_ID = 2**53


class ComponentError(Exception):
    """What is wrong with the component being read."""


@dataclass(frozen=True)
class Component:
    kind: str
    id: int
    attributes: dict[str, Any]

    def __str__(self) -> str:
        """A bare "line 4" would pass for a place in the file."""
        return f"{self.kind} with id {self.id}"

    def has(self, name: str) -> bool:
        value = self.attributes.get(name)
        return value is not None and value == value

    def number(self, name: str, default: float | None = None) -> float:
        if not self.has(name):
            if default is None:
                raise ComponentError(f"{name} is missing")
            return default
        return _finite(name, self.attributes[name])

    def total(self, name: str) -> float:
        """Over the phases, where it has three."""
        value = self.attributes.get(name)
        if isinstance(value, list):
            return sum(_finite(name, part) for part in value if part is not None)
        return self.number(name, 0.0)

    def positive(self, name: str) -> float:
        if (value := self.number(name)) <= 0:
            raise ComponentError(f"{name} is {value:g}; it must be above 0")
        return value

    def choice(self, name: str, *allowed: int) -> int:
        if (value := self.number(name)) not in allowed:
            raise ComponentError(f"{name} is {value:g}; it must be {' or '.join(map(str, allowed))}")
        return int(value)

    def flag(self, name: str) -> bool:
        return bool(self.choice(name, 0, 1))

    def sigma(self, name: str) -> float:
        """One whose square would overflow is as good as infinite."""
        if self.attributes.get(name) in ("inf", "+inf", math.inf):
            return math.inf
        if (value := self.number(name)) < 0:
            raise ComponentError(f"{name} is negative")
        return value if value < 1e100 else math.inf


def _finite(name: str, value: Any) -> float:
    if not isinstance(value, int | float) or not abs(value) < 1e308:
        raise ComponentError(f"{name} is {str(value)[:40]!r}, not a finite number")
    return float(value)


class Dataset:
    def __init__(self, document: dict[str, Any], path: Path) -> None:
        self.path = path
        self.faults: list[tuple[str, str]] = []
        self.by_id: dict[int, Component] = {}
        if document.get("type", "input") != "input" or document.get("is_batch"):
            what = "a batch" if document.get("is_batch") else f"of type '{document['type']}'"
            raise FileError(path, [("", f"this power-grid-model dataset is {what}; give a single one of type 'input'")])
        data, names = document.get("data", document), document.get("attributes") or {}
        if not isinstance(data, dict) or not isinstance(names, dict):
            raise FileError(path, [("", "'data' and 'attributes' must be objects with a key for each component")])
        for kind, rows in data.items():
            if not isinstance(rows, list):
                self.faults.append((kind, "it must be a list"))
                continue
            read = [found for at, row in enumerate(rows, 1) if (found := self._add(kind, at, row, names.get(kind)))]
            if read and kind not in _KNOWN:
                self.faults.append((f"{kind} {listing(c.id for c in read)}", "Tieline cannot model this component"))
        self.raise_faults()

    def _add(self, kind: str, at: int, row: Any, names: Any) -> Component | None:
        place = f"{kind}, entry {at}"
        if isinstance(row, list) and isinstance(names, list) and len(row) == len(names):
            row = dict(zip(map(str, names), row, strict=True))
        if not isinstance(row, dict):
            self.faults.append((place, "it must be an object, or a list with a value for each name in 'attributes'"))
        elif not isinstance(number := row.get("id"), int | float) or number % 1 or abs(number) > _LARGEST_ID:
            self.faults.append((place, "it needs a whole number as its id"))
        elif (number := int(number)) in self.by_id:
            self.faults.append((place, f"its id is also that of {self.by_id[number]}"))
        else:
            self.by_id[number] = Component(kind, number, row)
            return self.by_id[number]
        return None

    def of_kind(self, *kinds: str) -> Iterator[Component]:
        return (component for component in self.by_id.values() if component.kind in kinds)

    def target(self, component: Component, name: str, *kinds: str) -> Component:
        number = component.number(name)
        found = self.by_id.get(int(number)) if number.is_integer() else None
        if found is None or found.kind not in kinds:
            raise ComponentError(f"{name} is {found or f'{number:.15g}'}, which is no {' or '.join(kinds)}")
        return found

    def read_each(self, read: Callable[[Component], None], *kinds: str) -> None:
        """Collects the faults of all."""
        for component in self.of_kind(*kinds):
            try:
                read(component)
            except ComponentError as error:
                self.faults.append((str(component), str(error)))
            except ArithmeticError:
                self.faults.append((str(component), "its numbers are out of range"))

    def raise_faults(self) -> None:
        if self.faults:
            raise FileError(self.path, self.faults)
