"""A part as it must be used when some of the other parties are away."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tieline_core.grid.part import Part

_ROWS_PER_PARTY = 2**23


def among(part: Part, groups: Mapping[str, int]) -> Part:
    """`groups` has the parties that are there, with one number for those that ties still join.

    An absent area's end of a tie line becomes a private unknown, with a key that no other party has. And each
    group is an island of its own, so that one cut off from the reference bus gets a stand-in.
    """
    owners = part.grid.buses.area.tolist()
    orphaned = np.array([owner not in groups for owner in owners])
    rows = part.rows["buses"] + orphaned * _ROWS_PER_PARTY * (1 + sorted(groups).index(part.name))
    group = np.array([groups.get(owner, groups[part.name]) for owner in owners])
    return replace(
        part,
        rows=part.rows | {"buses": rows},
        nodes=replace(part.nodes, island=part.nodes.island + part.island_count * group),
        island_count=part.island_count * (max(groups.values()) + 1),
        sharing=part.sharing.take(np.isin(part.sharing.partner, list(groups))),
    )
