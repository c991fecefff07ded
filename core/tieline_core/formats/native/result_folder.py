"""The result folder. Whatever happens, it never shows an earlier run as the current one.

A run first calls `clear`, which moves an earlier result aside. At its end it calls `write_files`, which writes the
summary last and only then deletes the earlier result. So a folder with a summary holds one whole result, and a run
that fails loses nothing.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path

from tieline_core.errors import FileError
from tieline_core.formats.tables.table import csv_text
from tieline_core.formats.text import write_atomically
from tieline_core.results.result import Result
from tieline_core.results.series import Series

SUMMARY = "summary.json"
RESULT_FILES = (
    SUMMARY,
    "report.html",
    "buses.csv",
    "branches.csv",
    "measurements.csv",
    "dc_buses.csv",
    "dc_lines.csv",
    "converters.csv",
)
"""Every file that a result may have. The summary comes first, so that it is the first to be moved aside."""
_PREVIOUS = "previous"
_SUMMARY_HEAD_LENGTH = 200
"""Tieline's summaries start with the key `format_version`, so it stands within so many characters."""


def json_text(document: object) -> str:
    """Give a document as indented, strict JSON. NaN and infinity raise ValueError."""
    return json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def rendered(result: Result | Series) -> dict[str, str]:
    """Give the text of a result's files, by name. The summary comes last, so that it vouches for the rest."""
    files = {f"{name}.csv": csv_text(result.columns(name)) for name in result.table_names()}
    files[SUMMARY] = json_text(result.summary)
    return files


def clear(folder: Path, inputs: Iterable[Path] = ()) -> None:
    """Move an earlier result to `previous/`, where it stays until a new one is written.

    The run is refused if a result would overwrite one of its `inputs`.
    """
    present = [folder / name for name in RESULT_FILES if (folder / name).exists()]
    if not present:
        return
    existing_inputs = [given for given in inputs if given.exists()]
    for path in present:
        if any(given.samefile(path) for given in existing_inputs):
            raise FileError(path, [("", "the results would overwrite this input; choose another folder for them")])
    if not _holds_our_summary(folder):
        # These files are not Tieline's, so they go where no later run deletes them.
        _move(present, _unused_replaced_folder(folder))
    elif any(path.suffix == ".csv" for path in present):
        _discard_previous(folder)
        _move(present, folder / _PREVIOUS)
    else:
        # A failed run left these. They must not push the last estimate out of previous/.
        for path in present:
            path.unlink()


def write_files(folder: Path, files: Mapping[str, str], succeeded: bool) -> None:
    """Write files by name, with the summary last. If the run succeeded, delete the earlier result."""
    for name, text in files.items():
        if name != SUMMARY:
            write_atomically(folder / name, text)
    if SUMMARY in files:
        write_atomically(folder / SUMMARY, files[SUMMARY])
    if succeeded:
        _discard_previous(folder)


def _holds_our_summary(folder: Path) -> bool:
    summary = folder / SUMMARY
    return summary.is_file() and '"format_version"' in summary.read_text(errors="replace")[:_SUMMARY_HEAD_LENGTH]


def _unused_replaced_folder(folder: Path) -> Path:
    number = 1
    while (folder / f"replaced-{number}").exists():
        number += 1
    return folder / f"replaced-{number}"


def _move(paths: list[Path], target: Path) -> None:
    try:
        target.mkdir(exist_ok=True)
        for path in paths:
            path.replace(target / path.name)
    except OSError as error:
        raise FileError(target.parent, [("", f"cannot write there: {error.strerror}")]) from None


def _discard_previous(folder: Path) -> None:
    """Delete only result files. If the user has put others into `previous/`, they and the folder stay."""
    with contextlib.suppress(OSError):
        for name in RESULT_FILES:
            (folder / _PREVIOUS / name).unlink(missing_ok=True)
        (folder / _PREVIOUS).rmdir()
