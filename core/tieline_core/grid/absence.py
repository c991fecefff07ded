"""A part as it must be used when some of the other parties are away."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tieline_core.grid.part import Part

_ROWS_PER_PARTY = 2**23
"""More than any grid has buses, and small enough that 257 parties' private rows fit in a key."""


def among(part: Part, groups: Mapping[str, int]) -> Part:
    """The part as it is when only the parties in `groups` take part. Those that ties still join have one number.

    An absent area's end of a tie line becomes a private unknown, with a key that no other party has. And each
    group is an island of its own, so that one cut off from the reference bus gets a stand-in.
    """
    owners = part.grid.buses.area.tolist()
    of_absent_area = np.array([owner not in groups for owner in owners])
    private_rows = _ROWS_PER_PARTY * (1 + sorted(groups).index(part.name))
    bus_rows = part.rows["buses"] + np.where(of_absent_area, private_rows, 0)
    group = np.array([groups.get(owner, groups[part.name]) for owner in owners])
    configuration = replace(
        part.configuration,
        nodes=replace(part.nodes, island=part.nodes.island + part.island_count * group),
        island_count=part.island_count * (max(groups.values()) + 1),
        sharing=part.sharing.take(np.isin(part.sharing.partner, list(groups))),
    )
    return Part(replace(part.equipment, rows=part.rows | {"buses": bus_rows}), configuration)
