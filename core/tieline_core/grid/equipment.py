"""What a party owns. It changes only when its owner edits the grid."""

from __future__ import annotations

from dataclasses import dataclass

from tieline_core.arrays import Bools, Ints
from tieline_core.grid.tables import Grid

COORDINATOR = "coordinator"
"""The name of the party that is no area, and of the coupling that has one."""


@dataclass(frozen=True, eq=False)
class Equipment:
    """One party's buses, every branch that touches them, and the far end of each tie line."""

    name: str
    grid: Grid
    """With the switch states, ratios and shunts of the grid file. A far end has no loads and no shunt."""
    rows: dict[str, Ints]
    """For buses, branches, converters and links: each one's row in the whole grid."""
    own: Bools
    """By bus: false for a far end."""
    typical_impedance: float
    """Of a branch of the whole grid, in per unit. All parties scale their equations by it."""
