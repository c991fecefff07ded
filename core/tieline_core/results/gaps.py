"""What the readings leave unseen, and the meters that would show it."""

from __future__ import annotations

from typing import Any

import numpy as np

from tieline_core.errors import listing
from tieline_core.linalg.modular import independent_rows
from tieline_core.measurements.meters import CODES, TABLE_OF, Meters
from tieline_core.measurements.readings import meter_columns
from tieline_core.results.tables import Tables


def bus_labels(tables: Tables, buses: Any) -> list[Any]:
    grid = tables.grid
    return grid.bus_names(buses) if grid.has_phases or tables.is_dc.any() else grid.buses.id[buses].tolist()


def observable_islands(tables: Tables) -> list[list[Any]]:
    """Groups of buses that the readings tie together, the largest first. Empty when all is observable."""
    part, labels = tables.network.part, tables.outcome.islands[: tables.network.node_count]
    buses = np.flatnonzero(part.nodes.alive & part.own)
    estimated = tables.bus_status[buses] == "ok"
    if estimated.all() or not len(labels):
        return []
    keys = np.column_stack([estimated, labels[buses] * ~estimated, part.nodes.island[buses]])
    _, group, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(group.ravel(), kind="stable"), np.cumsum(sizes)[:-1])
    groups = [members for members in groups if len(members) > 1 or estimated[members[0]]]
    return [bus_labels(tables, buses[members]) for members in sorted(groups, key=lambda g: (-len(g), g[0]))]


def proposed_meters(tables: Tables) -> list[dict[str, Any]]:
    """As few as close the gaps. Taking each area's candidates in one order gives the same for any division."""
    if (tables.bus_status[tables.own] != "unobservable").all():
        return []
    rows = tables.outcome.proposals.reshape(-1, tables.outcome.proposal_width)
    rows = rows[np.lexsort((rows[:, 1], -TABLE_OF[rows[:, 0]]))]
    reactive = np.isin(rows[:, 0], (CODES["q_flow"], CODES["vm"]))
    chosen = np.vstack([lane[independent_rows(lane[:, 2:])] for lane in (rows[~reactive], rows[reactive])])
    chosen = chosen[np.lexsort((chosen[:, 0], chosen[:, 1], -TABLE_OF[chosen[:, 0]]))]
    columns = meter_columns(tables.grid, Meters.of(type=chosen[:, 0], element=chosen[:, 1]))
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]


def advice(tables: Tables) -> str:
    """One paragraph on the unobservable buses."""
    unseen = np.flatnonzero((tables.bus_status == "unobservable") & tables.own)
    text = f"unobservable: bus {listing(tables.grid.bus_names(unseen))}."
    if proposals := proposed_meters(tables):
        named = [f"{meter['type']} on {'branch' if meter['side'] else 'bus'} {meter['element']}" for meter in proposals]
        text += f" Meters that would help: {listing(named)}."
    if tables.grid.buses.reference[tables.bus_status == "ok"].any() and (tables.frames[unseen] > 0).sum() > 1:
        text += " Some lack only a path to the reference bus; --reference BUS takes angles from another."
    return text + " For unmetered loads, --pseudo SHARE adds pseudo-measurements from the nominal loads."
