"""power-grid-model's update dataset: the scenarios, each of which changes some attributes of the input.

A scenario is the input with its own changes alone. What an earlier scenario changed does not carry over.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tieline_core.errors import FileError
from tieline_core.formats.power_grid_model.dataset import (
    BRANCHES,
    CURRENT_SENSORS,
    LOADS_AND_GENERATORS,
    PASSED_OVER,
    POWER_SENSORS,
    THREE_WINDING,
    VOLTAGE_SENSORS,
    Component,
    ComponentError,
    Dataset,
    id_in,
    is_given,
    named_attributes,
)

_UPDATABLE: dict[str, tuple[str, ...]] = {
    "node": (),
    **dict.fromkeys(BRANCHES, ("from_status", "to_status")),
    "transformer": ("from_status", "to_status", "tap_pos"),
    THREE_WINDING: ("status_1", "status_2", "status_3", "tap_pos"),
    "shunt": ("status", "g1", "b1", "g0", "b0"),
    "source": ("status", "u_ref", "u_ref_angle"),
    **dict.fromkeys(LOADS_AND_GENERATORS, ("status", "p_specified", "q_specified")),
    **dict.fromkeys(VOLTAGE_SENSORS, ("u_sigma", "u_measured", "u_angle_measured")),
    **dict.fromkeys(POWER_SENSORS, ("power_sigma", "p_measured", "q_measured", "p_sigma", "q_sigma")),
    **dict.fromkeys(CURRENT_SENSORS, ("i_sigma", "i_angle_sigma", "i_measured", "i_angle_measured")),
}
"""By kind of component: the attributes that power-grid-model lets an update change."""
_NO_SMALL_INTEGER = -128
_NO_ID = -(2**31)
"""power-grid-model's arrays hold these two for "not given", and a script that writes JSON itself may pass them on."""


@dataclass(frozen=True)
class Scenario:
    """The input with one update."""

    dataset: Dataset
    changed: list[Component]
    """Those of its components that differ from the input's."""


class Updates:
    """The scenarios of a parsed JSON document. Making it or going through it raises a FileError for its faults."""

    def __init__(self, document: object, path: Path) -> None:
        self._path = path
        checked = _as_update(document, path)
        self.is_batch = isinstance(checked["data"], list)
        self._updates: list[object] = checked["data"] if self.is_batch else [checked["data"]]
        self._attribute_names: dict[str, object] = checked.get("attributes") or {}

    def __len__(self) -> int:
        return len(self._updates)

    def applied_to(self, base: Dataset) -> Iterator[Scenario]:
        """Yield each scenario of this input. The first faulty one ends them."""
        for number, update in enumerate(self._updates):
            place = f"scenario {number}" if self.is_batch else ""
            dataset = base.copy(self._path, place)
            if not isinstance(update, dict):
                raise FileError(self._path, [(place, "it must be an object with a key for each component")])
            changed: dict[int, Component] = {}
            for kind, rows in update.items():
                if not isinstance(rows, list):
                    dataset.add_fault(kind, "it must be a list")
                elif kind in _UPDATABLE:
                    changed |= self._apply(dataset, kind, rows)
                elif rows and kind not in PASSED_OVER:
                    dataset.add_fault(kind, "Tieline cannot model this component")
            dataset.raise_faults()
            yield Scenario(dataset, [one for one in changed.values() if one != base.find(one.id)])

    def _apply(self, dataset: Dataset, kind: str, rows: list[object]) -> dict[int, Component]:
        """Change the components of one kind, and return them by id."""
        in_order = list(dataset.of_kind(kind))
        changed = {}
        for position, row in enumerate(rows):
            place = f"{kind}, entry {position + 1}"
            try:
                attributes = named_attributes(row, self._attribute_names.get(kind))
                if attributes.get("id") not in (None, _NO_ID):
                    component = _named(dataset, kind, id_in(attributes))
                elif len(rows) == len(in_order):
                    component = in_order[position]
                else:
                    raise ComponentError(f"it has no id, so all {len(in_order)} of the input must be listed in order")
                place = str(component)
                changed[component.id] = _updated(component, attributes)
                dataset.put(changed[component.id])
            except ComponentError as error:
                dataset.add_fault(place, str(error))
        return changed


def _as_update(document: object, path: Path) -> dict[str, Any]:
    if not isinstance(document, dict) or "data" not in document or "type" not in document:
        cause = "readings are a table; the only JSON that holds them is a power-grid-model dataset of type 'update'"
    elif document["type"] == "input":
        cause = "this power-grid-model dataset is of type 'input', not 'update'; give it alone, as the grid"
    elif document["type"] != "update":
        cause = f"this power-grid-model dataset is of type '{str(document['type'])[:40]}', not 'update'"
    elif not isinstance(document["data"], dict | list) or not isinstance(document.get("attributes") or {}, dict):
        cause = "'data' must be a list of scenarios or one scenario, and 'attributes' must be an object"
    elif document["data"] == []:
        cause = "the batch has no scenarios"
    else:
        return document
    raise FileError(path, [("", cause)])


def _named(dataset: Dataset, kind: str, number: int) -> Component:
    component = dataset.find(number)
    if component is None:
        raise ComponentError(f"the input has no {kind} with id {number}")
    if component.kind != kind:
        raise ComponentError(f"its id is that of the input's {component}")
    return component


def _updated(component: Component, changes: dict[str, object]) -> Component:
    """Return the component with those changes that are given. A phase that is not given keeps its number."""
    attributes = dict(component.attributes)
    for name, value in changes.items():
        is_small_integer = "status" in name or name == "tap_pos"
        if name == "id" or not is_given(value) or (is_small_integer and value == _NO_SMALL_INTEGER):
            continue
        before = attributes.get(name)
        if name not in _UPDATABLE[component.kind] and value != before:
            allowed = ", ".join(_UPDATABLE[component.kind]) or "nothing"
            raise ComponentError(f"an update cannot change {name[:40]}; it can change {allowed}")
        attributes[name] = value
        if isinstance(value, list) and isinstance(before, list) and len(value) == len(before):
            attributes[name] = [new if is_given(new) else old for new, old in zip(value, before, strict=True)]
    return replace(component, attributes=attributes)
