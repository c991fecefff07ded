"""A party's part on disk: grid.json in the usual format, and part.json for its place in the whole grid."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path

import numpy as np

from tieline_core.errors import FileError
from tieline_core.formats.native.grid_json import grid_from_json, grid_to_json, parse_json
from tieline_core.formats.text import decode, read_bytes, write_atomically
from tieline_core.grid.part import Part
from tieline_core.running.packing import pack_part, unpack_part

FORMAT, VERSION = "tieline-part", 1


def digest(document: object) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:32]


def write_part(folder: Path, part: Part) -> None:
    grid = grid_to_json(part.grid)
    body = json.loads(json.dumps(pack_part(part) | {"grid": None}, default=np.ndarray.tolist))
    head = {"format": FORMAT, "version": VERSION, "digest": digest([json.loads(grid), body])}
    write_atomically(folder / "grid.json", grid)
    write_atomically(folder / "part.json", json.dumps(head | {"part": body}) + "\n")


def read_part(folder: Path) -> Part:
    grid_path, path = folder / "grid.json", folder / "part.json"
    grid, document = (parse_json(decode(read_bytes(one), one), one) for one in (grid_path, path))
    if not isinstance(document, dict) or (document.get("format"), document.get("version")) != (FORMAT, VERSION):
        raise FileError(path, [("", f"it is not version {VERSION} of the format {FORMAT}")])
    if document.get("digest") != digest([grid, document.get("part")]):
        cause = "it or part.json was changed, which the other areas cannot know; edit the whole grid and split again"
        raise FileError(grid_path, [("", cause)])
    rows = {table: np.array(listed, dtype=np.int64) for table, listed in document["part"]["rows"].items()}
    return unpack_part(document["part"] | {"rows": rows}, grid_from_json(grid, grid_path, needs_source=False))
