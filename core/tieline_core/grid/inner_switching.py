"""Switching that an area can take in by itself, for a team that cannot process the topology."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.grid import topology
from tieline_core.grid.part import Part
from tieline_core.grid.switching import BRANCH_SETTINGS, SwitchingState


def switched_inside(part: Part, switching: SwitchingState) -> Part | None:
    """A part of the grid file's state in another state, or None if the other areas would have to know of that.

    They need not while every tie, converter and link is as it was, and the same buses are joined inside the area.
    """
    equipment = part.equipment
    normal = equipment.normal_state
    changes = switching.changes_from(normal)
    if not changes:
        return part
    if "converter_on" in changes or "link_on" in changes:
        return None
    for name in changes.keys() & {"from_closed", "to_closed", *BRANCH_SETTINGS}:
        if not np.array_equal(changes[name][equipment.ties], getattr(normal, name)[equipment.ties], equal_nan=True):
            return None
    switched = Part(equipment, replace(part.configuration, switching=switching))
    return switched if np.array_equal(topology.islands(switched.grid), topology.islands(part.grid)) else None
