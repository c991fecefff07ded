"""Reading a grid in whichever format its file has."""

from __future__ import annotations

import re
from pathlib import Path

from tieline_core.errors import FileError
from tieline_core.formats.text import decode, read_bytes, without_collection
from tieline_core.grid.tables import Grid

_OPENDSS = re.compile(r"""^[ \t]*new[ \t]+(object *= *)?["']?circuit\.""", re.IGNORECASE | re.MULTILINE)
_PSSE = re.compile(r"\s*(@!|[01][ \t,]+[0-9.]+[ \t,]+[23][0-9][\s,/])")


@without_collection()
def read_grid_file(path: Path, encoding: str | None = None) -> Grid:
    text = decode(read_bytes(path), path, encoding)
    if text.lstrip()[:1] in "{[":
        return _read_json(text, path)
    if path.suffix.lower() == ".raw" or _PSSE.match(text):
        from tieline_core.formats.psse.reader import read_psse

        return read_psse(text, path)
    if path.suffix.lower() == ".dss" or _OPENDSS.search(text[:100_000]):
        from tieline_core.formats.opendss.reader import read_opendss

        return read_opendss(text, path, encoding)
    if path.suffix.lower() == ".m" or re.search(r"^\s*(function\b|mpc\.)", text[:100_000], re.MULTILINE):
        from tieline_core.formats.matpower.reader import read_matpower

        return read_matpower(text, path)
    if path.suffix.lower() == ".json":
        return _read_json(text, path)  # for the line at fault
    formats = "a MATPOWER case, a PSS/E RAW file, an OpenDSS script nor JSON of Tieline, pandapower or power-grid-model"
    raise FileError(path, [("", f"it is neither {formats}")])


def _read_json(text: str, path: Path) -> Grid:
    from tieline_core.formats.native import grid_json

    document = grid_json.parse_json(text, path)
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        from tieline_core.formats.pandapower.json_file import read_pandapower

        return read_pandapower(document, path)
    if isinstance(document, dict) and (document.get("format") == grid_json.FORMAT or "buses" in document):
        return grid_json.grid_from_json(document, path)
    if isinstance(document, dict) and document.keys() & {"data", "node"}:
        from tieline_core.formats.power_grid_model.reader import read_pgm

        return read_pgm(document, path)
    own = f'Tieline\'s own starts with "format": "{grid_json.FORMAT}"'
    raise FileError(path, [("", f"this JSON is no grid of Tieline, pandapower or power-grid-model: {own}")])
