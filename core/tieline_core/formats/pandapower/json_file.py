"""pandapower's JSON files, read as plain data: its own loader imports and calls what a file names."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from tieline_core.errors import FileError
from tieline_core.formats.pandapower.reader import grid_from_net
from tieline_core.formats.pandapower.releases import import_pandapower
from tieline_core.formats.pandapower.tables import Frame, Net, faults_as_file_errors, is_table
from tieline_core.grid.tables import Grid

_SETTINGS = ("version", "format_version", "name", "f_hz", "sn_mva", "sn_kva", "user_pf_options")
"""The entries of a net that are needed and are no tables."""
_NOT_THE_GRID = ("controller", "characteristic", "group", "output_writer", "protection", "bus_geodata", "line_geodata")
"""The tables of objects and drawings, which are passed over."""
_NOT_A_TABLE = "it is not a table as pandapower's to_json writes one"


def read_pandapower(document: dict[str, Any], path: Path) -> Grid:
    """Return the grid in a parsed file from pandapower's `to_json`. Raise a FileError for its faults."""
    pandapower = import_pandapower(f"reading {path}")
    with faults_as_file_errors(path):
        content = _unwrapped(document)
        if not isinstance(content, dict) or "bus" not in content:
            raise FileError(path, [("", "this pandapower net has no bus table")])
        net = pandapower.create_empty_network(add_stdtypes=False)
        for name, entry in content.items():
            _add_entry(net, name, entry, path)
        if not isinstance(net.version, str | float) or not isinstance(net.format_version, str | float):
            raise FileError(path, [("version", "it does not say which pandapower wrote the file")])
        pandapower.convert_format(net)
    return grid_from_net(net, path, path.stem)


def _add_entry(net: Net, name: str, entry: object, path: Path) -> None:
    """Put one entry of the file into the net, if it is a setting or a table of the grid."""
    if name.startswith(("res_", "_")) or name in _NOT_THE_GRID:
        return
    if name in _SETTINGS:
        net[name] = _unwrapped(entry)
    elif isinstance(entry, dict) and _is_plain_frame(entry):
        net[name] = _frame(entry, name, path)
    elif is_table(net.get(name)):
        raise FileError(path, [(name, _NOT_A_TABLE)])


def _unwrapped(entry: object) -> Any:
    """Return what is in pandapower's wrapper of module, class and object, whichever class that names."""
    if not isinstance(entry, dict) or "_object" not in entry:
        return entry
    inner = entry["_object"]
    return json.loads(inner) if isinstance(inner, str) else inner


def _is_plain_frame(entry: dict[str, Any]) -> bool:
    is_nested = entry.get("is_multiindex") or entry.get("is_multicolumn")
    return entry.get("_class") == "DataFrame" and entry.get("orient", "split") == "split" and not is_nested


def _frame(entry: dict[str, Any], name: str, path: Path) -> Frame:
    import pandas

    try:
        table = _unwrapped(entry)
        frame = pandas.DataFrame(table["data"], table["index"], table["columns"], dtype=object)
    except (KeyError, TypeError, ValueError):
        raise FileError(path, [(name, _NOT_A_TABLE)]) from None
    if not len(frame):
        frame.index = frame.index.astype("int64")
    if "dtype" not in entry:
        return frame.infer_objects()
    for column, dtype in entry["dtype"].items():
        if not isinstance(dtype, str):
            raise FileError(path, [(f"{name}, {column}", "its dtype is not the name of a type")])
        if column in frame:
            _restore_type(frame, column, dtype, name, path)
    return frame


def _restore_type(frame: Frame, column: str, dtype: str, name: str, path: Path) -> None:
    """Give a column the type that the file states, as far as its values allow."""
    if column == "geo":
        frame[column] = None
    elif dtype.lower().startswith(("float", "int", "uint")):
        try:
            values = frame[column].astype(float)
        except (TypeError, ValueError) as error:
            raise FileError(path, [(f"{name}, {column}", f"it must hold numbers: {error}")]) from None
        is_whole = "int" in dtype.lower() and (values % 1 == 0).all()
        frame[column] = values.astype("int64") if is_whole else values
    elif dtype.startswith("bool") and frame[column].isin([True, False]).all():
        frame[column] = frame[column].astype(bool)
