"""The tables of a rawx file that change the network, and that pypowsybl passes over without a word."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tieline_core.errors import FileError
from tieline_core.formats.native.grid_json import parse_json
from tieline_core.formats.text import decode, read_bytes

_UNREAD = {
    "sysswd": "system switching devices",
    "ntermdc": "multi-terminal DC lines",
    "indmach": "induction machines",
    "gne": "GNE devices",
}
_UNREAD_IF_SET = {
    "facts": (("jbus",), "series FACTS devices"),
    "transformer": (("tab1", "tab2", "tab3"), "impedance correction"),
}
"""By table: the fields in which anything but 0 asks for what is not read, and the words for that."""


def refuse_unread_tables(file: Path, path: Path) -> None:
    """Raise FileError for `path` if its copy `file` has any such row. Other faults are left to pypowsybl."""
    document = parse_json(decode(read_bytes(file), path), path)
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict):
        return
    unread = [(table, 1, words) for table, words in _UNREAD.items() if _rows(network.get(table))]
    for table, (fields, words) in _UNREAD_IF_SET.items():
        for number, row in enumerate(_rows(network.get(table)), 1):
            if any(row.get(field) for field in fields):
                unread.append((table, number, words))
    hint = "Tieline's own reader of RAW files takes more: save the case in that format"
    faults = [(f"{table}, row {number}", f"pypowsybl leaves out {words}. {hint}") for table, number, words in unread]
    if faults:
        raise FileError(path, faults)


def _rows(table: Any) -> list[dict[str, Any]]:
    if not isinstance(table, dict) or not all(isinstance(table.get(key), list) for key in ("fields", "data")):
        return []
    fields = [str(field).lower() for field in table["fields"]]
    return [dict(zip(fields, row, strict=False)) for row in table["data"] if isinstance(row, list) and row]
