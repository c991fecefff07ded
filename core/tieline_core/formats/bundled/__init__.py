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
    """Give the names of the bundled grids, sorted so that case14 comes before case118."""
    return sorted((path.stem for path in FOLDER.glob("*.json")), key=natural_order)


def load_grid(source: str | os.PathLike[str], encoding: str | None = None, frequency: float | None = None) -> Grid:
    """Read a grid from a file or a folder, or by the name of a bundled grid. A file of that name comes first."""
    path = Path(source)
    # Unlike Path.is_file, this does not raise for a name that is too long or a folder that may not be read.
    is_file = os.path.isfile(path)  # noqa: PTH113
    if not is_file and str(source) in bundled_names():
        return read_grid_file(FOLDER / f"{source}.json", None, frequency)
    if not os.path.lexists(path):
        raise FileError(path, [("", f"there is no such file. The bundled grids are {', '.join(bundled_names())}")])
    return read_grid_file(path, encoding, frequency)
