"""The grids that come with Tieline."""

from __future__ import annotations

import os
from pathlib import Path

from tieline_core.errors import FileError
from tieline_core.formats.grid_file import read_grid_file
from tieline_core.grid.labels import natural_order
from tieline_core.grid.tables import Grid

FOLDER = Path(__file__).parent


def bundled_names() -> list[str]:
    return sorted((path.stem for path in FOLDER.glob("*.json")), key=natural_order)


def load_grid(source: str | os.PathLike[str], encoding: str | None = None) -> Grid:
    """A file, or the name of a bundled grid."""
    path = Path(source)
    if not os.path.isfile(path) and str(source) in bundled_names():  # noqa: PTH113
        path = FOLDER / f"{source}.json"
    elif not os.path.lexists(path):
        raise FileError(path, [("", f"there is no such file. The bundled grids are {', '.join(bundled_names())}")])
    return read_grid_file(path, encoding)
