"""The result folder. Whatever happens, it never shows an earlier run as the current one."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tieline_core.errors import FileError
from tieline_core.formats.tables.table import csv_text
from tieline_core.formats.text import write_atomically
from tieline_core.results.result import Result, Series

SUMMARY = "summary.json"
RESULT_FILES = (
    SUMMARY, "report.html", "buses.csv", "branches.csv", "measurements.csv", "dc_buses.csv", "dc_lines.csv",
    "converters.csv",
)  # fmt: skip
_PREVIOUS = "previous"


def json_text(document: Any) -> str:
    return json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def rendered(result: Result | Series) -> dict[str, str]:
    """By file name. The summary comes last, so that it vouches for the rest."""
    files = {f"{name}.csv": csv_text(result.columns(name)) for name in result.table_names()}
    return files | {SUMMARY: json_text(result.summary)}


def clear(folder: Path, inputs: Iterable[Path] = ()) -> None:
    """Move an earlier result to `previous/`, where it stays until a new one is written."""
    present = [folder / name for name in RESULT_FILES if (folder / name).exists()]
    for path in present:
        if any(given.exists() and given.samefile(path) for given in inputs):
            raise FileError(path, [("", "the results would overwrite this input; choose another folder for them")])
    summary = (folder / SUMMARY).read_text(errors="replace")[:200] if (folder / SUMMARY).is_file() else ""
    if present and '"format_version"' not in summary:
        # Not our result, so not ours to delete later.
        _move(present, next(d for n in range(1, 10**6) if not (d := folder / f"replaced-{n}").exists()))
    elif any(path.suffix == ".csv" for path in present):
        _discard_previous(folder)
        _move(present, folder / _PREVIOUS)
    else:
        for path in present:
            path.unlink()


def write_files(folder: Path, files: Mapping[str, str], succeeded: bool) -> None:
    for name in sorted(files, key=lambda name: name == SUMMARY):
        write_atomically(folder / name, files[name])
    if succeeded:
        _discard_previous(folder)


def _move(paths: list[Path], target: Path) -> None:
    try:
        target.mkdir(exist_ok=True)
        for path in paths:
            path.replace(target / path.name)
    except OSError as error:
        raise FileError(target.parent, [("", f"cannot write there: {error.strerror}")]) from None


def _discard_previous(folder: Path) -> None:
    with contextlib.suppress(OSError):
        for name in RESULT_FILES:
            (folder / _PREVIOUS / name).unlink(missing_ok=True)
        (folder / _PREVIOUS).rmdir()
