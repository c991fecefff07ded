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

from tieline_core.arrays import Ints
from tieline_core.errors import FileError, listing
from tieline_core.formats.text import LARGEST_FILE, read_bytes, write_atomically
from tieline_core.grid.tables import Grid
from tieline_core.grid.topology import joining_branches
from tieline_core.learning.prediction import LearnedInjections, Model
from tieline_core.measurements.meters import CODES, TYPES, Meters

FORMAT, VERSION = "tieline-injections", 1
_ARRAYS = [field.name for field in fields(Model) if field.name != "layers"]


def _labels(grid: Grid, meters: Meters) -> list[list[Any]]:
    """Type, id, side and phase: the same in the whole grid and in an area's part."""
    phases = grid.buses.phase[meters.buses(grid)] * (meters.type < CODES["vsc_p"])
    return [
        [TYPES[code].name, str(getattr(grid, TYPES[code].table).id[element]), side, phase]
        for code, element, side, phase in zip(
            *(c.tolist() for c in (meters.type, meters.element, meters.side, phases)), strict=True
        )
    ]


def _lines(grid: Grid, buses: Ints) -> dict[str, list[float]]:
    """The closed branches at these buses, by their ends."""
    branches = grid.branches.take(joining_branches(grid))
    branches = branches.take(np.isin(branches.from_bus, buses) | np.isin(branches.to_bus, buses))
    rows = zip(
        branches.id,
        grid.bus_names(branches.from_bus),
        grid.bus_names(branches.to_bus),
        branches.impedance.tolist(),
        strict=True,
    )
    return {f"{name} ({start} to {end})": [z.real, z.imag] for name, start, end, z in rows}


def _own_buses(grid: Grid, inputs: Meters, outputs: Meters) -> Ints:
    return np.append(outputs.element, inputs.take(inputs.in_table("branches")).buses(grid))


def meter_names(grid: Grid, meters: Meters) -> list[str]:
    return [_name(*label) for label in _labels(grid, meters)]


def _name(kind: str, element: str, side: int, phase: int) -> str:
    return " ".join([kind, element + ("", ".a", ".b", ".c", "")[phase], *TYPES[CODES[kind]].sides[side : side + 1]])


def write_injections(path: Path, grid: Grid, learned: LearnedInjections, notes: dict[str, Any]) -> None:
    head = {
        "format": FORMAT, "version": VERSION, "grid": grid.name, "base_mva": grid.base_mva,
        "inputs": _labels(grid, learned.inputs), "outputs": _labels(grid, learned.outputs),
        "lines": _lines(grid, _own_buses(grid, learned.inputs, learned.outputs)), "layers": len(learned.model.layers),
    }  # fmt: skip
    arrays = {name: getattr(learned.model, name) for name in _ARRAYS}
    for at, (weights, biases) in enumerate(learned.model.layers):
        arrays |= {f"weights_{at}": weights, f"biases_{at}": biases}
    packed = io.BytesIO()
    np.savez(packed, allow_pickle=False, head=json.dumps(head | {"notes": notes}), **arrays)
    write_atomically(path, packed.getvalue())


def read_injections(paths: Sequence[Path], grid: Grid) -> tuple[LearnedInjections, ...]:
    return tuple(_read(path, grid) for path in paths)


def _read(path: Path, grid: Grid) -> LearnedInjections:
    data = io.BytesIO(read_bytes(path))
    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(data).infolist()) > LARGEST_FILE:
            raise ValueError("unpacked, it is too large")
        data.seek(0)
        with np.load(data, allow_pickle=False) as stored:
            head = json.loads(str(stored["head"]))
            if (head["format"], head["version"]) != (FORMAT, VERSION):
                raise ValueError(f"it has version {head['version']}, and this Tieline reads version {VERSION}")
            layers = tuple((stored[f"weights_{at}"], stored[f"biases_{at}"]) for at in range(head["layers"]))
            model = Model(**{name: stored[name] for name in _ARRAYS}, layers=layers)
        blank = model.input_mean * np.zeros(len(head["inputs"])) / model.input_scale
        inputs = model.cleaned(blank, model.covariance(blank))[0]
        model.as_changes(inputs, model.input_covariance, 1)
        trial = (
            model.output_mean + model.output_scale * model.forward(inputs) * model.variances(inputs) * model.persistence
        )
        if trial.shape != (len(head["outputs"]),) or not np.isfinite(trial / model.period).all():
            raise ValueError("its arrays do not fit one another")
        return _on_grid(path, model, head, grid)
    except (OSError, ValueError, KeyError, TypeError, IndexError, EOFError, zipfile.BadZipFile) as error:
        raise FileError(path, [("", f"it is not a model that `tieline learn` wrote: {error}")]) from None


def _on_grid(path: Path, model: Model, head: dict[str, Any], grid: Grid) -> LearnedInjections:
    def refusal(cause: str) -> FileError:
        return FileError(path, [("", f"it was made for another grid ({head['grid']}), and {grid.name} {cause}")])

    meters = []
    for labels in (head["inputs"], head["outputs"]):
        rows = [grid.lookups[TYPES[CODES[kind]].table].find(element, phase) for kind, element, _, phase in labels]
        if min(rows) < 0:
            raise refusal(
                f"has no place for {listing(_name(*one) for one, row in zip(labels, rows, strict=True) if row < 0)}"
            )
        meters.append(
            Meters.of(type=[CODES[label[0]] for label in labels], element=rows, side=[one[2] for one in labels])
        )
    lines, known = _lines(grid, _own_buses(grid, *meters)), head["lines"]
    differing = [
        n for n in lines | known if n not in lines or n not in known or not np.allclose(lines[n], known[n], 1e-3)
    ]
    if differing or head["base_mva"] != grid.base_mva:
        raise refusal(f"differs in branch {listing(differing)}" if differing else "has another base power")
    return LearnedInjections(str(path), model, meters[0], meter_names(grid, meters[0]), meters[1])
