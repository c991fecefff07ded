"""What the readings leave unobservable, and the meters that would mend that."""

from __future__ import annotations

from typing import Any

import numpy as np

from tieline_core.arrays import Ints
from tieline_core.errors import listing
from tieline_core.estimation.outcome import OK
from tieline_core.linalg.modular import independent_rows
from tieline_core.measurements.meters import CODES, TABLE_OF, Meters
from tieline_core.measurements.readings import meter_columns
from tieline_core.results import likely_causes
from tieline_core.results.tables import Tables

_REACTIVE_PROPOSALS = (CODES["q_flow"], CODES["vm"])
"""The proposed types that belong to the Q-V half of the problem."""


def unobservable_buses(tables: Tables) -> Ints:
    """The party's own live buses whose voltage the readings do not fix."""
    return np.flatnonzero((tables.bus_status == "unobservable") & tables.own)


def bridged_buses(tables: Tables) -> Ints:
    """The party's own buses that only a forecast fixes."""
    if not len(tables.outcome.bridged):
        return np.empty(0, dtype=np.int64)
    return np.flatnonzero(tables.outcome.bridged[: len(tables.own)] & tables.own)


def bus_labels(tables: Tables, buses: Ints) -> list[Any]:
    """These buses as the summary lists them: by id, or by name where an id alone could mean several nodes."""
    grid = tables.grid
    if grid.has_phases or tables.is_dc.any():
        return grid.bus_names(buses)
    return grid.buses.id[buses].tolist()


def observable_islands(tables: Tables) -> list[list[Any]]:
    """The groups of buses that the readings tie together, the largest first. Empty when all is observable."""
    part = tables.network.part
    labels = tables.outcome.islands[: tables.network.node_count]
    buses = np.flatnonzero(part.nodes.alive & part.own)
    estimated = tables.bus_status[buses] == "ok"
    if estimated.all() or not len(labels):
        return []
    # The estimated buses of one electrical island are one group. The others are told apart by their labels.
    keys = np.column_stack([estimated, np.where(estimated, 0, labels[buses]), part.nodes.island[buses]])
    _, group, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(group.ravel(), kind="stable"), np.cumsum(sizes)[:-1])
    islands = [members for members in groups if len(members) > 1 or estimated[members[0]]]
    islands.sort(key=lambda members: (-len(members), members[0]))
    return [bus_labels(tables, buses[members]) for members in islands]


def proposed_meters(tables: Tables) -> list[dict[str, Any]]:
    """As few meters as close the gaps, each as a row of a measurement file without its numbers."""
    if not len(unobservable_buses(tables)):
        return []
    meters = _independent_candidates(tables.outcome.proposals.reshape(-1, tables.outcome.proposal_width))
    meters = meters.take(np.lexsort((meters.type, meters.element, -TABLE_OF[meters.type])))
    columns = meter_columns(tables.grid, meters)
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _independent_candidates(candidates: Ints) -> Meters:
    """The candidates that each observe something new.

    A candidate's row holds its type, its element, and then what it would read of the unobservable directions. They
    are taken in one order, branches before buses, so that the choice is the same for any division into areas.
    """
    meters = Meters.of(type=candidates[:, 0], element=candidates[:, 1])
    directions = candidates[:, 2:]
    order = np.lexsort((meters.element, -TABLE_OF[meters.type]))
    is_reactive = np.isin(meters.type[order], _REACTIVE_PROPOSALS)
    chosen = [half[independent_rows(directions[half])] for half in (order[~is_reactive], order[is_reactive])]
    return meters.take(np.concatenate(chosen))


def advice(tables: Tables) -> str:
    """One paragraph that names the unobservable buses, and says what would help."""
    unobservable = unobservable_buses(tables)
    sentences = [f"unobservable: bus {listing(tables.grid.bus_names(unobservable))}."]
    cause = _cause_in_readings(tables)
    if cause:
        return f"{sentences[0]} {cause[0].upper()}{cause[1:]}."
    proposals = proposed_meters(tables)
    if proposals:
        sentences.append(f"Meters that would help: {listing(map(_meter_name, proposals))}.")
    reference_is_estimated = tables.grid.buses.reference[tables.bus_status == "ok"].any()
    lacking_only_an_angle = np.count_nonzero(tables.frames[unobservable] > 0)
    if reference_is_estimated and lacking_only_an_angle > 1:
        sentences.append("Some lack only a path to the reference bus; --reference BUS takes angles from another.")
    sentences.append("For unmetered loads, --pseudo SHARE adds pseudo-measurements from the nominal loads.")
    return " ".join(sentences)


def _cause_in_readings(tables: Tables) -> str:
    """Why the meters that the user has did not count. Advice to add others would then mislead."""
    scan = tables.scan
    if scan.cause_of_gaps:
        return scan.cause_of_gaps
    is_unused = tables.outcome.verdicts != OK
    at_gaps = np.isin(scan.readings.buses(scan.grid), unobservable_buses(tables))
    set_aside = np.flatnonzero(likely_causes.are_impossible_voltages(scan) & is_unused & at_gaps)
    lacks_voltmeters = any(meter["type"] in ("vm", "dc_vm") for meter in proposed_meters(tables))
    if not len(set_aside) or not lacks_voltmeters:
        return ""
    units = likely_causes.unit_causes(scan, np.isin(np.arange(len(scan)), set_aside))
    return f"a reading was set aside: {units[0] if units else likely_causes.why_impossible(scan, set_aside)}"


def _meter_name(meter: dict[str, Any]) -> str:
    noun = "branch" if meter["side"] else "bus"
    return f"{meter['type']} on {noun} {meter['element']}"
