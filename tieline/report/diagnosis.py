"""What the report says is wrong: the faults of the model, the readings that tie, and the suspect buses."""

from __future__ import annotations

from typing import Any

from tieline.report import page
from tieline_core.errors import listing

Summary = dict[str, Any]

_MOST_SUSPECT_BUSES = 200
"""A longer list is cut short. summary.json has it whole."""


def is_in_doubt(summary: Summary) -> bool:
    """Say whether a scan, or any scan of a series, has a fault of the model, a tie or a poor fit."""
    return any(
        scan.get("model_errors") or scan.get("ambiguous") or scan.get("chi_square", {}).get("passed") is False
        for scan in summary.get("scans", [summary])
    )


def diagnosis_section(summary: Summary) -> str:
    """Return a table of the faults of the model, and notes on the rest. Of a series, each is given with its times."""
    times_of_fault: dict[tuple[str, ...], list[str]] = {}
    latest: dict[tuple[str, ...], page.Row] = {}
    times_of_note: dict[str, list[str]] = {}
    for scan in summary.get("scans", [summary]):
        for error in scan.get("model_errors", []):
            row = _row(error)
            key = (row["element"], row["what"], row["verdict"])
            latest[key] = row
            times_of_fault.setdefault(key, []).append(scan.get("time", ""))
        for note in _notes(scan):
            times_of_note.setdefault(note, []).append(scan.get("time", ""))
    is_series = "scans" in summary
    rows = [{**row, "at": listing(times_of_fault[key])} if is_series else row for key, row in latest.items()]
    notes = [f"At {listing(times)}: {note}" if is_series else note for note, times in times_of_note.items()]
    return page.table(rows) + "".join(page.note(note) for note in notes)


def _row(error: dict[str, Any]) -> dict[str, str]:
    if error["kind"] == "shunt":
        element = f"bus {error['element']}"
    else:
        element = f"branch {error['element']}, bus {error['from_bus']} to {error['to_bus']}"
    given, estimated = (
        error[name] if error["kind"] == "status" else f"{error[name]:.5g} {error['unit']}"
        for name in ("given", "estimated")
    )
    verdict = error["action"]
    if verdict == "possible":
        verdict += ", and assumed" if error["applied"] else ", and not assumed"
    phase = f", phase {error['phase']}" if "phase" in error else ""
    return {
        "element": element + phase,
        "what": error["kind"],
        "given": given,
        "estimated": estimated,
        "verdict": verdict,
    }


def _notes(scan: Summary) -> list[str]:
    notes = [f"One of these readings is wrong: {listing(group)}." for group in scan.get("ambiguous", [])]
    if scan.get("suspect_buses"):
        buses = listing(scan["suspect_buses"], _MOST_SUSPECT_BUSES)
        notes.append(f"The readings do not fit around bus {buses}, and nothing explains why. Check the model there.")
    return notes
