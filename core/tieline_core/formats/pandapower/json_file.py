"""pandapower's JSON files, read as plain data: its own loader imports and calls what a file names."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from tieline_core.errors import FileError, import_extra
from tieline_core.formats.pandapower.reader import grid_from_net
from tieline_core.formats.pandapower.tables import pandapower_at_work
from tieline_core.grid.tables import Grid

_SETTINGS = ("version", "format_version", "name", "f_hz", "sn_mva", "sn_kva", "user_pf_options")
_NOT_THE_GRID = ("controller", "characteristic", "group", "output_writer", "protection", "bus_geodata", "line_geodata")


def read_pandapower(document: dict[str, Any], path: Path) -> Grid:
    pandapower = import_extra("pandapower", "pandapower", f"reading {path}")
    with pandapower_at_work(path):
        content = _unwrapped(document)
        if not isinstance(content, dict) or "bus" not in content:
            raise FileError(path, [("", "this pandapower net has no bus table")])
        net = pandapower.create_empty_network(add_stdtypes=False)
        for name, entry in content.items():
            if name in _SETTINGS:
                net[name] = _unwrapped(entry)
            elif name.startswith(("res_", "_")) or name in _NOT_THE_GRID:
                continue
            elif isinstance(entry, dict) and entry.get("_class") == "DataFrame" and not _is_nested(entry):
                net[name] = _frame(entry, name, path)
            elif hasattr(net.get(name), "columns"):
                raise FileError(path, [(name, "it is not a table as pandapower's to_json writes one")])
        if not isinstance(net.version, str | float) or not isinstance(net.format_version, str | float):
            raise FileError(path, [("version", "it does not say which pandapower wrote the file")])
        pandapower.convert_format(net)
    return grid_from_net(net, path, path.stem)


def _unwrapped(entry: Any) -> Any:
    """What is in pandapower's wrapper of module, class and object, whichever class that names."""
    if not isinstance(entry, dict) or "_object" not in entry:
        return entry
    inner = entry["_object"]
    return json.loads(inner) if isinstance(inner, str) else inner


def _is_nested(entry: dict[str, Any]) -> bool:
    return bool(entry.get("is_multiindex") or entry.get("is_multicolumn") or entry.get("orient", "split") != "split")


def _frame(entry: dict[str, Any], name: str, path: Path) -> Any:
    import pandas

    try:
        table = _unwrapped(entry)
        frame = pandas.DataFrame(table["data"], table["index"], table["columns"], dtype=object)
    except (KeyError, TypeError, ValueError):
        raise FileError(path, [(name, "it is not a table as pandapower's to_json writes one")]) from None
    frame.index = frame.index if len(frame) else frame.index.astype("int64")
    for column, kind in entry.get("dtype", {}).items():
        if column not in frame:
            continue
        if column == "geo":
            frame[column] = None
        elif kind.lower().startswith(("float", "int", "uint")):
            try:
                numbers = frame[column].astype(float)
            except (TypeError, ValueError) as error:
                raise FileError(path, [(f"{name}, {column}", f"it must hold numbers: {error}")]) from None
            whole = "int" in kind.lower() and (numbers % 1 == 0).all()
            frame[column] = numbers.astype("int64") if whole else numbers
        elif kind.startswith("bool") and frame[column].isin([True, False]).all():
            frame[column] = frame[column].astype(bool)
    return frame if "dtype" in entry else frame.infer_objects()
