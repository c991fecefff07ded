"""The content of summary.json, for one scan and for a series."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from tieline_core.errors import EstimationError, listing
from tieline_core.estimation.outcome import BAD, CONFIDENCE, CRITICAL, Outcome, chi_square_limit
from tieline_core.grid.supply import LIVE_VOLTAGE
from tieline_core.measurements.meters import CODES
from tieline_core.results import gaps
from tieline_core.results.diagnosis import diagnosis_findings, suspect_buses
from tieline_core.results.likely_causes import unit_causes
from tieline_core.results.switching_rows import unusable_state_warnings
from tieline_core.results.tables import Tables
from tieline_core.results.traffic import TOTALS, series_traffic

Summary = dict[str, Any]

FORMAT_VERSION = 1
"""The version of the result files' format."""
_SAME_FOR_ALL_SCANS = ("format_version", "method", "coupling", "grid", "areas")
_SUMMED_OVER_SCANS = ("iterations", "objective", "degrees_of_freedom", "seconds")


def failed_summary(message: str, method: str | None = None, coupling: str | None = None) -> Summary:
    """The summary of a run that gave nothing. It has the keys that every summary has."""
    return {
        "format_version": FORMAT_VERSION,
        "status": "failed",
        "message": message,
        "method": method,
        "coupling": coupling,
        "iterations": 0,
        "objective": None,
        "degrees_of_freedom": None,
        "seconds": 0.0,
        "areas": [],
        "traffic": dict.fromkeys(TOTALS, 0),
    }


def findings(tables: Tables, standing_warnings: list[str], error: EstimationError | None) -> Summary:
    """The keys of a scan's summary that come from its estimate: the fit, the bad readings, and what is unobservable."""
    outcome = tables.outcome
    ids = tables.scan.readings.id
    chi_square, fit_warnings = _chi_square_test(outcome)
    learned, learned_warnings = _learned_findings(tables)
    diagnosis, diagnosis_warnings = diagnosis_findings(tables)
    message = str(error or _message(tables))
    unit_warnings = _unit_warnings(tables, fits=chi_square["passed"] is not False)
    summary = {
        "message": message,
        "iterations": len(outcome.steps),
        "objective": outcome.objective,
        "degrees_of_freedom": outcome.degrees_of_freedom,
        "chi_square": chi_square,
        "rejected": ids[outcome.verdicts == BAD].tolist(),
        "critical": ids[outcome.verdicts == CRITICAL].tolist(),
        **diagnosis,
        "unobservable_buses": gaps.bus_labels(tables, gaps.unobservable_buses(tables)),
        "observable_islands": gaps.observable_islands(tables),
        "proposed_meters": gaps.proposed_meters(tables),
        "steps": [float(step) for step in outcome.steps if np.isfinite(step)],
        "warnings": [
            *standing_warnings,
            *diagnosis_warnings,
            *outcome.warnings,
            *fit_warnings,
            *(warning for warning in unit_warnings if warning not in message),
            *unusable_state_warnings(tables.scan),
            *_dead_bus_warnings(tables),
            *_sourceless_island_warnings(tables),
            *learned_warnings,
        ],
    }
    summary |= outcome.summary
    if len(outcome.forecast):
        summary["bridged_buses"] = gaps.bus_labels(tables, gaps.bridged_buses(tables))
    return summary | learned


def series_summary(scans: list[Summary], status: str, standing_warnings: list[str]) -> Summary:
    """The summary of a series, from those of its scans. The top level has the totals, and `scans` the rest."""
    summary = {name: scans[-1][name] for name in _SAME_FOR_ALL_SCANS}
    summary["status"] = status
    for name in _SUMMED_OVER_SCANS:
        summary[name] = sum(scan[name] or 0 for scan in scans)
    statuses = Counter(scan["status"] for scan in scans)
    counted = ", ".join(f"{count} {name}" for name, count in statuses.items())
    summary["message"] = f"{counted} of {len(scans)} scans"
    summary["traffic"] = series_traffic([scan["traffic"] for scan in scans])
    summary["warnings"] = standing_warnings
    summary["scans"] = [_within_series(scan) for scan in scans]
    return summary


def _within_series(scan: Summary) -> Summary:
    """A scan's summary without what all scans share, and with only the totals of its traffic."""
    own = {name: value for name, value in scan.items() if name not in _SAME_FOR_ALL_SCANS}
    own["traffic"] = {name: scan["traffic"][name] for name in TOTALS}
    return own


def _message(tables: Tables) -> str:
    """Why the estimate is partial, or nothing."""
    sentences = []
    if len(gaps.unobservable_buses(tables)):
        sentences.append(gaps.advice(tables))
    bridged = gaps.bus_labels(tables, gaps.bridged_buses(tables))
    if bridged:
        sentences.append(f"unobservable from this scan, and bridged by the forecast: bus {listing(bridged)}.")
    suspects = tables.grid.bus_names(suspect_buses(tables))
    if suspects:
        sentences.append(f"suspect, as nothing explains why the readings there do not fit: bus {listing(suspects)}.")
    if tables.outcome.doubt:
        sentences.append(tables.outcome.doubt)
    return " ".join(sentences)


def _chi_square_test(outcome: Outcome) -> tuple[Summary, list[str]]:
    """The test of the objective, and a warning if it fails. It needs redundancy, and an objective of squares."""
    limit = chi_square_limit(outcome)
    if limit is None:
        return {"confidence": CONFIDENCE, "limit": None, "passed": None}, []
    passed = bool(outcome.objective <= limit)
    warnings = []
    if not passed:
        warnings.append(
            f"the readings fit worse than their sigmas allow: the objective is {outcome.objective:.6g}, and "
            f"chance exceeds {limit:.6g} in 1 scan of 100"
        )
    return {"confidence": CONFIDENCE, "limit": limit, "passed": passed}, warnings


def _unit_warnings(tables: Tables, fits: bool) -> list[str]:
    is_in_doubt = (tables.outcome.verdicts == BAD) | (not fits)
    return unit_causes(tables.scan, is_in_doubt) if is_in_doubt.any() else []


def _dead_bus_warnings(tables: Tables) -> list[str]:
    scan = tables.scan
    readings = scan.readings
    reading_live = np.flatnonzero((readings.type == CODES["vm"]) & (scan.values * readings.scale > LIVE_VOLTAGE))
    on_dead_buses = reading_live[~tables.network.part.nodes.alive[readings.element[reading_live]]]
    if not len(on_dead_buses):
        return []
    return [f"a bus that the grid leaves without supply reads a voltage: {listing(scan.describe(on_dead_buses))}"]


def _sourceless_island_warnings(tables: Tables) -> list[str]:
    part = tables.network.part
    # An island that reaches into an absent area has no reference, and may well have its source there.
    references = np.flatnonzero(part.unsupplied & part.nodes.reference)
    if not len(references):
        return []
    return [
        "an island that has no source in the grid reads a voltage, and is estimated with its angles taken from bus "
        + listing(tables.grid.bus_names(references))
    ]


def _learned_findings(tables: Tables) -> tuple[Summary, list[str]]:
    """How well each learned model of injections foresaw the estimate, and the models' warnings."""
    entries = []
    warnings = []
    for expected in tables.scan.learned:
        entry, notes = expected.judged(tables.injected(expected.meters))
        entries.append(entry)
        warnings += notes
    if not entries:
        return {}, []
    return {"injections": entries, "retrain": any(entry["retrain"] for entry in entries)}, warnings
