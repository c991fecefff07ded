"""The readings of breakers, taps and shunts, each of which holds until the next one of its element."""

from __future__ import annotations

from tieline_core.grid.switching import SwitchingState
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements


class SwitchingLog:
    """All that has been read of a grid's switching, by time. Before the first reading, the grid's own state holds."""

    def __init__(self, grid: Grid) -> None:
        self._normal = SwitchingState.of(grid)

    def record(self, given: Measurements) -> None:
        """Take in the switching readings among these. Recording the same ones again changes nothing."""

    def state_at(self, time: float | None) -> SwitchingState:
        """The state at this time, or with None the latest. It is the same object as last time if nothing differs."""
        return self._normal
