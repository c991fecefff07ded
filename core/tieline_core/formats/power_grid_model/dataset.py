"""power-grid-model's serialised dataset: components as rows of named attributes."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tieline_core.errors import FileError, listing

LOADS_AND_GENERATORS = ("sym_load", "asym_load", "sym_gen", "asym_gen")
APPLIANCES = ("source", "shunt", *LOADS_AND_GENERATORS)
LINES = ("line", "asym_line")
BRANCHES = (*LINES, "link", "generic_branch", "transformer")
THREE_WINDING = "three_winding_transformer"
VOLTAGE_SENSORS = ("sym_voltage_sensor", "asym_voltage_sensor")
POWER_SENSORS = ("sym_power_sensor", "asym_power_sensor")
CURRENT_SENSORS = ("sym_current_sensor", "asym_current_sensor")
PASSED_OVER = ("transformer_tap_regulator", "voltage_regulator", "fault")
"""They take no part in power-grid-model's own estimate either."""
_KNOWN = ("node", *APPLIANCES, *BRANCHES, THREE_WINDING, *VOLTAGE_SENSORS, *POWER_SENSORS, *CURRENT_SENSORS)

_LARGEST_ID = 2**53
"""Up to here a float holds every whole number exactly."""
_LARGEST_NUMBER = 1e308
"""About the largest float. JSON's whole numbers can be larger."""
_LARGEST_SIGMA = 1e100
"""A larger sigma is as good as infinite, and its square might overflow."""


class ComponentError(Exception):
    """What is wrong with the component being read."""


@dataclass(frozen=True)
class Component:
    """One row of the dataset. Its methods raise a ComponentError for an attribute that is missing or unfit."""

    kind: str
    id: int
    attributes: dict[str, object]

    def __str__(self) -> str:
        """Name it with the word "id", since a bare "line 4" would pass for a place in the file."""
        return f"{self.kind} with id {self.id}"

    @property
    def phase_count(self) -> int:
        """How many numbers each of its measured values has."""
        return 3 if self.kind.startswith("asym_") else 1

    def has(self, name: str) -> bool:
        """Say whether an attribute is given."""
        return is_given(self.attributes.get(name))

    def number(self, name: str, default: float | None = None) -> float:
        """Return an attribute that is a finite number. Without a default it must be given."""
        if self.has(name):
            return _finite(name, self.attributes[name])
        if default is None:
            raise ComponentError(f"{name} is missing")
        return default

    def number_or_nan(self, name: str) -> float:
        """Return an attribute that the network does not depend on, or NaN if it is not given or is no finite number."""
        try:
            return self.number(name)
        except ComponentError:
            return math.nan

    def total(self, name: str) -> float:
        """Return an attribute, summed over the phases if it has three. One that is not given is 0."""
        value = self.attributes.get(name)
        if isinstance(value, list):
            return sum(_finite(name, part) for part in value if is_given(part))
        return self.number(name, 0.0)

    def positive(self, name: str) -> float:
        """Return an attribute that must be above 0."""
        value = self.number(name)
        if value <= 0:
            raise ComponentError(f"{name} is {value:g}; it must be above 0")
        return value

    def choice(self, name: str, *allowed: int) -> int:
        """Return an attribute that must be one of these codes."""
        value = self.number(name)
        if value not in allowed:
            raise ComponentError(f"{name} is {value:g}; it must be {' or '.join(map(str, allowed))}")
        return int(value)

    def flag(self, name: str) -> bool:
        """Return an attribute that must be 0 or 1."""
        return bool(self.choice(name, 0, 1))

    def sigma(self, name: str) -> float:
        """Return a standard deviation, which may be infinite but not negative. One that is not given is NaN."""
        return _sigma(name, self.attributes.get(name))

    def by_phase(self, name: str) -> list[float]:
        """Return a measured value's number for each phase, with NaN for one that is not given."""
        return [_finite(name, part) if is_given(part) else math.nan for part in self._parts(name)]

    def sigmas_by_phase(self, name: str) -> list[float]:
        """Return a standard deviation for each phase, as `sigma` does."""
        return [_sigma(name, part) for part in self._parts(name)]

    def _parts(self, name: str) -> list[object]:
        value = self.attributes.get(name)
        if self.phase_count == 1 or not is_given(value):
            return [value] * self.phase_count
        if not isinstance(value, list) or len(value) != self.phase_count:
            raise ComponentError(f"{name} is {str(value)[:40]!r}, not a list with a number for each of three phases")
        return value


def is_given(value: object) -> bool:
    """Say whether an attribute has a value. Null, NaN and a list of only those count as none."""
    if isinstance(value, list) and value:
        return any(isinstance(part, list) or is_given(part) for part in value)
    return value is not None and not (isinstance(value, float) and math.isnan(value))


def named_attributes(row: object, attribute_names: object) -> dict[str, object]:
    """Return the attributes of a row, which is an object or, in the compact form, a list of values."""
    if isinstance(row, list) and isinstance(attribute_names, list) and len(row) == len(attribute_names):
        return dict(zip(map(str, attribute_names), row, strict=True))
    if not isinstance(row, dict):
        raise ComponentError("it must be an object, or a list with a value for each name in 'attributes'")
    return row


def id_in(attributes: dict[str, object]) -> int:
    """Return a row's id."""
    given = attributes.get("id")
    if not isinstance(given, int | float) or given % 1 != 0 or abs(given) > _LARGEST_ID:
        raise ComponentError("it needs a whole number as its id")
    return int(given)


def _sigma(name: str, given: object) -> float:
    if given in ("inf", "+inf", math.inf):
        return math.inf
    if not is_given(given):
        return math.nan
    value = _finite(name, given)
    if value < 0:
        raise ComponentError(f"{name} is negative")
    return value if value < _LARGEST_SIGMA else math.inf


def _finite(name: str, value: object) -> float:
    if isinstance(value, int | float) and abs(value) < _LARGEST_NUMBER:
        return float(value)
    raise ComponentError(f"{name} is {str(value)[:40]!r}, not a finite number")


class Dataset:
    """The components of a parsed JSON document. It collects their faults, so that one error can name them all."""

    def __init__(self, document: dict[str, Any], path: Path) -> None:
        self.path = path
        self._place = ""
        self._faults: list[tuple[str, str]] = []
        self._by_id: dict[int, Component] = {}
        _require_single_input(document, path)
        data = document.get("data", document)
        attribute_names = document.get("attributes") or {}
        if not isinstance(data, dict) or not isinstance(attribute_names, dict):
            raise FileError(path, [("", "'data' and 'attributes' must be objects with a key for each component")])
        for kind, rows in data.items():
            self._add_all(kind, rows, attribute_names.get(kind))
        self.raise_faults()

    def _add_all(self, kind: str, rows: object, attribute_names: object) -> None:
        if not isinstance(rows, list):
            self._faults.append((kind, "it must be a list"))
            return
        added = []
        for position, row in enumerate(rows, 1):
            try:
                added.append(self._add(kind, row, attribute_names))
            except ComponentError as error:
                self._faults.append((f"{kind}, entry {position}", str(error)))
        if added and kind not in (*_KNOWN, *PASSED_OVER):
            self._faults.append((f"{kind} {listing(added)}", "Tieline cannot model this component"))

    def _add(self, kind: str, row: object, attribute_names: object) -> int:
        """Add one row, and return its id."""
        attributes = named_attributes(row, attribute_names)
        number = id_in(attributes)
        if number in self._by_id:
            raise ComponentError(f"its id is also that of {self._by_id[number]}")
        self._by_id[number] = Component(kind, number, attributes)
        return number

    def copy(self, path: Path, place: str) -> Dataset:
        """Return a copy to `put` changes in. Its faults are those of this place in this file."""
        other = copy.copy(self)
        other.path = path
        other._place = place
        other._faults = []
        other._by_id = dict(self._by_id)
        return other

    def put(self, component: Component) -> None:
        """Replace the component that has this one's id."""
        self._by_id[component.id] = component

    def __getitem__(self, number: int) -> Component:
        return self._by_id[number]

    def find(self, number: int) -> Component | None:
        """Return the component with this id, if there is one."""
        return self._by_id.get(number)

    def of_kind(self, *kinds: str) -> Iterator[Component]:
        """Yield the components of these kinds, in the file's order."""
        return (component for component in self._by_id.values() if component.kind in kinds)

    def target(self, component: Component, name: str, *kinds: str) -> Component:
        """Return the component whose id is in the attribute `name`. It must be of one of these kinds."""
        number = component.number(name)
        found = self._by_id.get(int(number)) if number.is_integer() else None
        if found is None or found.kind not in kinds:
            described = f"{number:.15g}" if found is None else str(found)
            raise ComponentError(f"{name} is {described}, which is no {' or '.join(kinds)}")
        return found

    def read_each(self, read: Callable[[Component], None], *kinds: str) -> None:
        """Call `read` for each component of these kinds, and collect the faults that it raises."""
        for component in self.of_kind(*kinds):
            self.read(read, component)

    def read(self, read: Callable[[Component], None], component: Component) -> None:
        """Call `read` for one component, and collect the fault that it raises."""
        try:
            read(component)
        except ComponentError as error:
            self.add_fault(str(component), str(error))
        except ArithmeticError:
            self.add_fault(str(component), "its numbers are out of range")

    def add_fault(self, place: str, cause: str) -> None:
        """Keep a fault for `raise_faults`."""
        self._faults.append((f"{self._place}, {place}" if self._place else place, cause))

    def raise_faults(self) -> None:
        """Raise a FileError with all the faults so far, if there are any."""
        if self._faults:
            raise FileError(self.path, self._faults)


def _require_single_input(document: dict[str, Any], path: Path) -> None:
    if document.get("is_batch"):
        what = "a batch"
    elif document.get("type", "input") != "input":
        what = f"of type '{document['type']}'"
    else:
        return
    advice = "give a single one of type 'input'"
    if document.get("type") == "update":
        advice += " as the grid, and this one after it as the readings"
    raise FileError(path, [("", f"this power-grid-model dataset is {what}; {advice}")])
