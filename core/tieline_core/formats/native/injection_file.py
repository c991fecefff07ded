"""A model of injections on disk: plain arrays in an .npz archive, with a JSON head that names its grid and meters."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from tieline_core.errors import FileError, listing
from tieline_core.formats.text import LARGEST_FILE, read_bytes, write_atomically
from tieline_core.grid.tables import Grid
from tieline_core.grid.topology import joining_branches
from tieline_core.learning.meter_labels import MeterLabel, meter_labels, meter_names
from tieline_core.learning.prediction import LearnedInjections
from tieline_core.learning.regression import Layer, Regression
from tieline_core.measurements.meters import CODES, TYPES, Meters

FORMAT = "tieline-injections"
VERSION = 1

_Head = dict[str, Any]
_ARRAY_NAMES = [field.name for field in fields(Regression) if field.name != "layers"]
_IMPEDANCE_TOLERANCE = 1e-3
"""A branch counts as unchanged within this relative difference, which allows for a file's rounding."""
_DAMAGE = (OSError, ValueError, KeyError, TypeError, IndexError, EOFError, zipfile.BadZipFile)
"""What opening a damaged or foreign file can raise."""


def write_injections(path: Path, grid: Grid, learned: LearnedInjections, notes: dict[str, Any]) -> None:
    """Write a model that was learned on this grid. The `notes` are stored for people, and are never read back."""
    model = learned.model
    head = {
        "format": FORMAT,
        "version": VERSION,
        "grid": grid.name,
        "base_mva": grid.base_mva,
        "inputs": meter_labels(grid, learned.inputs),
        "outputs": meter_labels(grid, learned.outputs),
        "lines": _impedances_around(grid, learned.inputs, learned.outputs),
        "layers": len(model.layers),
        "notes": notes,
    }
    arrays = {name: getattr(model, name) for name in _ARRAY_NAMES}
    for number, layer in enumerate(model.layers):
        arrays[f"weights_{number}"] = layer.weights
        arrays[f"biases_{number}"] = layer.biases
    packed = io.BytesIO()
    np.savez(packed, allow_pickle=False, head=json.dumps(head), **arrays)
    write_atomically(path, packed.getvalue())


def read_injections(paths: Sequence[Path], grid: Grid) -> tuple[LearnedInjections, ...]:
    """Read a model from each path. Raise a FileError for one that is damaged, or was made for another grid."""
    return tuple(_read_one(path, grid) for path in paths)


def _read_one(path: Path, grid: Grid) -> LearnedInjections:
    data = read_bytes(path)
    try:
        head, model = _unpack(data)
        _try_out(model, len(head["inputs"]), len(head["outputs"]))
        inputs = _find_meters(head["inputs"], grid, head, path)
        outputs = _find_meters(head["outputs"], grid, head, path)
        _require_same_network(grid, inputs, outputs, head, path)
        return LearnedInjections(str(path), model, inputs, meter_names(grid, inputs), outputs)
    except _DAMAGE as error:
        raise FileError(path, [("", f"it is not a model that `tieline learn` wrote: {error}")]) from None


def _unpack(data: bytes) -> tuple[_Head, Regression]:
    entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
    if sum(entry.file_size for entry in entries) > LARGEST_FILE:
        raise ValueError("unpacked, it is too large")
    with np.load(io.BytesIO(data), allow_pickle=False) as stored:
        head = json.loads(str(stored["head"]))
        if (head["format"], head["version"]) != (FORMAT, VERSION):
            raise ValueError(f"it has version {head['version']}, and this Tieline reads version {VERSION}")
        layers = [Layer(stored[f"weights_{number}"], stored[f"biases_{number}"]) for number in range(head["layers"])]
        arrays = {name: stored[name] for name in _ARRAY_NAMES}
    return head, Regression(**arrays, layers=tuple(layers))


def _try_out(model: Regression, input_count: int, output_count: int) -> None:
    """Use every array once, so that one of the wrong shape fails here and not in the middle of an estimate."""
    zeros = model.input_mean * np.zeros(input_count) / model.input_scale
    inputs = model.clean(zeros, model.covariance(zeros)).values
    model.explain_by_jumps(inputs, model.input_covariance, 1)
    # The product means nothing: it has the outputs' shape, and is finite, only if all its factors are sound.
    product = model.output_scale * model.predict(inputs) * model.variances(inputs) * model.persistence
    outputs = model.output_mean + product
    if outputs.shape != (output_count,) or not np.isfinite(outputs / model.period).all():
        raise ValueError("its arrays do not fit one another")


def _find_meters(stored_labels: list[list[Any]], grid: Grid, head: _Head, path: Path) -> Meters:
    labels = [MeterLabel(*stored) for stored in stored_labels]
    types = [CODES[label.type] for label in labels]
    elements = []
    for label, code in zip(labels, types, strict=True):
        elements.append(grid.lookups[TYPES[code].table].find(label.element, label.phase))
    if min(elements) < 0:
        lacking = [label.describe() for label, element in zip(labels, elements, strict=True) if element < 0]
        raise _made_for_another_grid(grid, head, path, f"has no place for {listing(lacking)}")
    return Meters.of(type=types, element=elements, side=[label.side for label in labels])


def _require_same_network(grid: Grid, inputs: Meters, outputs: Meters, head: _Head, path: Path) -> None:
    present = _impedances_around(grid, inputs, outputs)
    stored = head["lines"]
    differing = []
    for name in present | stored:
        in_both = name in present and name in stored
        if not in_both or not np.allclose(present[name], stored[name], rtol=_IMPEDANCE_TOLERANCE):
            differing.append(name)
    if differing:
        raise _made_for_another_grid(grid, head, path, f"differs in branch {listing(differing)}")
    if head["base_mva"] != grid.base_mva:
        raise _made_for_another_grid(grid, head, path, "has another base power")


def _made_for_another_grid(grid: Grid, head: _Head, path: Path, difference: str) -> FileError:
    return FileError(path, [("", f"it was made for another grid ({head['grid']}), and {grid.name} {difference}")])


def _impedances_around(grid: Grid, inputs: Meters, outputs: Meters) -> dict[str, list[float]]:
    """Return R and X of each closed branch at the buses of the outputs and of the flow meters, by its id and ends."""
    flow_meters = inputs.take(inputs.in_table("branches"))
    buses = np.append(outputs.element, flow_meters.buses(grid))
    branches = grid.branches.take(joining_branches(grid))
    branches = branches.take(np.isin(branches.from_bus, buses) | np.isin(branches.to_bus, buses))
    from_names = grid.bus_names(branches.from_bus)
    to_names = grid.bus_names(branches.to_bus)
    impedances = {}
    for row, impedance in enumerate(branches.impedance.tolist()):
        impedances[f"{branches.id[row]} ({from_names[row]} to {to_names[row]})"] = [impedance.real, impedance.imag]
    return impedances
