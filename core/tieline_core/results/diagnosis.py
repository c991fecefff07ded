"""What the summary says of a diagnosis: the faults of the model, and the readings that cannot be told apart."""

from __future__ import annotations

from typing import Any

import numpy as np

from tieline_core.arrays import Ints
from tieline_core.errors import listing
from tieline_core.grid import topology
from tieline_core.grid.corrections import SETTINGS, SHUNT, ModelErrors
from tieline_core.grid.switching import STATUS_WORDS
from tieline_core.grid.tables import DC, PHASES, Grid
from tieline_core.results import gaps
from tieline_core.results.tables import Tables

Entry = dict[str, Any]
"""One of the summary's `model_errors`."""

_KINDS = {"ratio": ("ratio", "pu"), "shift_degree": ("shift", "degree"), "impedance": ("impedance", "pu")}
"""By the setting of a branch: the kind of error, and its unit."""
_NOUNS = {"ratio": "ratio", "shift": "phase shift", "impedance": "impedance", "shunt": "shunt"}
_MOST_WARNINGS = 20
"""Of each sort. The summary's own lists have them all."""


def model_errors(tables: Tables) -> list[Entry]:
    """The faults of the model, the corrected ones first. Each element and kind is listed once."""
    errors = ModelErrors.of(**tables.outcome.model_errors)
    entries: dict[tuple[object, ...], Entry] = {}
    for at in np.lexsort((errors.row, errors.explanation, ~errors.is_applied, ~errors.is_certain)).tolist():
        if SETTINGS[errors.setting[at]] == "to_closed":
            continue
        entry = _entry(tables.grid, errors, at)
        if entry["given"] != entry["estimated"]:
            entries.setdefault((entry["kind"], errors.row[at]), entry)
    return list(entries.values())


def _entry(grid: Grid, errors: ModelErrors, at: int) -> Entry:
    row = errors.row[at]
    name = SETTINGS[errors.setting[at]]
    values = np.array([errors.given[at], errors.estimated[at]])
    more: Entry = {}
    if errors.setting[at] == SHUNT:
        kind = "shunt"
        unit = "Mvar"
        values = values.imag * grid.mva_per_unit[row]
    elif name in _KINDS:
        kind, unit = _KINDS[name]
        if kind == "impedance":
            more = {"estimated_r_pu": values[1].real, "estimated_x_pu": values[1].imag}
        values = np.abs(values) if kind == "impedance" else values.real
    else:
        kind = "status"
        unit = ""
        is_to_end = errors.setting == SETTINGS.index("to_closed")
        to_end = errors.take(is_to_end & (errors.row == row) & (errors.explanation == errors.explanation[at]))
        to_closed = np.array([to_end.given[0], to_end.estimated[0]])
        values = STATUS_WORDS[values.real.astype(int), to_closed.real.astype(int)]
    given, estimated = values.tolist()
    action = "corrected" if errors.is_certain[at] else "possible"
    entry = {"kind": kind, **_element(grid, row, kind), "given": given, "estimated": estimated, "unit": unit}
    return entry | {"action": action, "applied": bool(errors.is_applied[at])} | more


def _element(grid: Grid, row: int, kind: str) -> Entry:
    if kind == "shunt":
        named = {"element": grid.buses.id[row].item()}
        phase = grid.buses.phase[row]
    else:
        branches = grid.branches
        from_bus, to_bus = grid.buses.id[[branches.from_bus[row], branches.to_bus[row]]].tolist()
        named = {"element": branches.id[row].item(), "from_bus": from_bus, "to_bus": to_bus}
        phase = grid.branch_phase[row]
    return named | ({"phase": PHASES[phase]} if phase else {})


def in_words(entry: Entry) -> str:
    """One fault of the model as a sentence, with its element, what was given and what the readings say."""
    phase = entry.get("phase", "")
    if entry["kind"] == "shunt":
        element = f"bus {entry['element']}"
    else:
        noun = "DC line" if phase == PHASES[DC] else "branch"
        element = f"{noun} {entry['element']} (bus {entry['from_bus']} to {entry['to_bus']})"
    if phase and phase != PHASES[DC]:
        element += f", phase {phase},"
    verb = "is" if entry["action"] == "corrected" else "may be"
    if entry["kind"] == "status":
        fault = f"{element} {verb} {entry['estimated']}, and was given as {entry['given']}"
    else:
        estimated, given = (f"{entry[name]:.5g} {entry['unit']}" for name in ("estimated", "given"))
        fault = f"the {_NOUNS[entry['kind']]} of {element} {verb} {estimated}, and was given as {given}"
    if entry["action"] == "corrected":
        return f"{fault}: corrected"
    return f"{fault}: the estimate {'assumes so' if entry['applied'] else 'does not assume so'}"


def ambiguous_readings(tables: Tables) -> list[list[str]]:
    """The groups of readings of which one is wrong, by id. Groups that share a reading are joined."""
    groups, readings = tables.outcome.ambiguous.reshape(-1, 2).T
    if not len(groups):
        return []
    ids = tables.scan.readings.id
    joined = topology.components(len(ids) + groups.max() + 1, readings, len(ids) + groups)
    members = np.unique(readings)
    return [ids[members[joined[members] == group]].tolist() for group in np.unique(joined[members])]


def suspect_buses(tables: Tables) -> Ints:
    """The party's own buses around a misfit that nothing explains."""
    return np.flatnonzero(tables.is_suspect & tables.own)


def diagnosis_findings(tables: Tables) -> tuple[dict[str, Any], list[str]]:
    """The summary's keys for a diagnosis, and its warnings."""
    errors = model_errors(tables)
    ambiguous = ambiguous_readings(tables)
    warnings = [in_words(entry) for entry in errors[:_MOST_WARNINGS]]
    for group in ambiguous[:_MOST_WARNINGS]:
        named = listing(group) + (" or a reading of another area" if len(group) < 2 else "")
        warnings.append(f"one of these readings is wrong, and nothing shows which: {named}")
    if ambiguous or any(entry["action"] == "possible" for entry in errors):
        covered = "the error bars cover all of them" if len(tables.outcome.variances) else "there are no error bars"
        warnings.append(f"several explanations fit the readings, and {covered}")
    suspects = gaps.bus_labels(tables, suspect_buses(tables))
    return {"model_errors": errors, "ambiguous": ambiguous, "suspect_buses": suspects}, warnings
