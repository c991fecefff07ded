"""A party's part on disk: grid.json in the usual format, and part.json for its place in the whole grid."""

from __future__ import annotations

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tieline_core.errors import FileError
from tieline_core.formats.native.grid_json import grid_from_json, grid_to_json, parse_json
from tieline_core.formats.text import decode, read_bytes, write_atomically
from tieline_core.grid.part import Part
from tieline_core.grid.tables import OPTIONAL_BRANCH_COLUMNS, Branches, Grid, ShuntSteps, Taps
from tieline_core.running.packing import FOR_SWITCHING, pack_part, unpack_part

PART = "part.json"
FORMAT = "tieline-part"
VERSION = 1
_EXTRA_VERSION = 1
"""That of the key `for_switching`."""
_BEYOND_PLAIN_GRID = "equipment"
"""The key in `for_switching` of the taps, shunt steps and ratings, which would make grid.json one of version 2."""
_DIGEST_LENGTH = 32
"""In hexadecimal digits. These 128 bits are ample to notice a change, and stored files depend on the length."""


def digest(document: object) -> str:
    """Give a fingerprint of a JSON document that does not depend on its layout or on the order of its keys."""
    text = json.dumps(document, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]


def write_part(folder: Path, part: Part, grid_digest: str | None = None) -> None:
    """Write grid.json and part.json into a folder. The second holds a digest of both, and that of the whole grid."""
    grid_text = grid_to_json(part.grid.plain())
    packed = pack_part(part) | {"grid": None}
    # The digest must cover the values that a reader will see, so they go through JSON first.
    body = json.loads(json.dumps(packed, default=np.ndarray.tolist))
    # The first release can run these files too, since it does not look beside the key `part`.
    extra = body.pop(FOR_SWITCHING) | {_BEYOND_PLAIN_GRID: _beyond_plain_grid(part.grid)}
    fingerprint = digest([json.loads(grid_text), body])
    document = {"format": FORMAT, "version": VERSION, "digest": fingerprint, "part": body, "grid_digest": grid_digest}
    document[FOR_SWITCHING] = {"version": _EXTRA_VERSION, "digest": digest([fingerprint, extra]), "content": extra}
    write_atomically(folder / "grid.json", grid_text)
    write_atomically(folder / PART, json.dumps(document) + "\n")


def read_part(folder: Path) -> Part:
    """Read what `write_part` wrote. Files that have been edited since are refused."""
    grid_path = folder / "grid.json"
    part_path = folder / PART
    grid_document = _read_json(grid_path)
    document = _read_json(part_path)
    if not isinstance(document, dict) or document.get("format") != FORMAT or document.get("version") != VERSION:
        raise FileError(part_path, [("", f"it is not version {VERSION} of the format {FORMAT}")])
    if document.get("digest") != digest([grid_document, document.get("part")]):
        cause = "it or part.json was changed, which the other areas cannot know; edit the whole grid and split again"
        raise FileError(grid_path, [("", cause)])
    body = document["part"]
    rows = {table: np.array(listed, dtype=np.int64) for table, listed in body["rows"].items()}
    # An area may be fed only through its tie lines.
    grid = grid_from_json(grid_document, grid_path, needs_source=False)
    extra = _extra_of(document, part_path)
    if extra and _BEYOND_PLAIN_GRID in extra:
        grid = _completed(grid, extra[_BEYOND_PLAIN_GRID])
    return unpack_part(body | {"rows": rows, FOR_SWITCHING: extra}, grid)


def grid_digest_of_part(folder: Path) -> str | None:
    """Give the digest of the whole grid that a folder's part was cut from. The first release wrote none."""
    return _read_json(folder / PART).get("grid_digest")


def _beyond_plain_grid(grid: Grid) -> dict[str, Any]:
    """The columns that `Grid.plain` leaves out, by table."""
    tables = {
        "branches": {name: getattr(grid.branches, name) for name in OPTIONAL_BRANCH_COLUMNS},
        "taps": grid.taps.columns(),
        "shunt_steps": grid.shunt_steps.columns(),
    }
    return {table: {name: _as_json(column) for name, column in columns.items()} for table, columns in tables.items()}


def _as_json(column: NDArray[Any]) -> Any:
    """JSON has neither complex numbers nor NaN."""
    if column.dtype.kind == "c":
        return {"real": column.real.tolist(), "imaginary": column.imag.tolist()}
    if column.dtype.kind == "f":
        return np.where(np.isnan(column), np.array(None), column).tolist()
    return column.tolist()


def _completed(plain: Grid, stored: dict[str, Any]) -> Grid:
    """The reverse of `Grid.plain`, given what `_beyond_plain_grid` gave."""

    def columns_of(table: str) -> dict[str, Any]:
        columns = dict(stored[table])
        for name, column in columns.items():
            if isinstance(column, dict):
                columns[name] = np.array(column["real"]) + 1j * np.array(column["imaginary"])
        return columns

    return replace(
        plain,
        branches=Branches.of(**plain.branches.columns() | columns_of("branches")),
        taps=Taps.of(**columns_of("taps")),
        shunt_steps=ShuntSteps.of(**columns_of("shunt_steps")),
    )


def _extra_of(document: dict[str, Any], path: Path) -> dict[str, Any] | None:
    """What the part needs for switching, or None if the first release wrote it."""
    extra = document.get(FOR_SWITCHING)
    if extra is None:
        return None
    if not isinstance(extra, dict) or extra.get("version") != _EXTRA_VERSION:
        raise FileError(path, [(FOR_SWITCHING, f"it is not of version {_EXTRA_VERSION}")])
    if extra.get("digest") != digest([document["digest"], extra.get("content")]):
        raise FileError(path, [(FOR_SWITCHING, "it was changed; edit the whole grid and split again")])
    return extra["content"]


def _read_json(path: Path) -> Any:
    return parse_json(decode(read_bytes(path), path), path)
