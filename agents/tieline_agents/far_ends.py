"""What an area has learned of its ties' far ends, which stands in for a neighbour that is away.

The neighbour switches its own end of a tie, and sets the transformer if that end is the from end. Only what differs
from the grid file is kept, under the tie's id, so that it still holds after the grid has been edited.
"""

from __future__ import annotations

import bisect
import math
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from tieline_core.arrays import Ints
from tieline_core.grid.equipment import Equipment
from tieline_core.grid.switching import BRANCH_SETTINGS, SwitchingState
from tieline_core.grid.tables import PHASES

_COLUMNS = ("from_closed", "to_closed", *BRANCH_SETTINGS)

_MOST_ENTRIES = 1000
"""Older ones serve only a scan that is later than so many switchings on the border, and whose neighbour is away."""


class FarEndValue(BaseModel):
    """One column of a `SwitchingState` at one tie. A boolean is 0 or 1, and only a complex number has `imaginary`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    branch: str
    phase: Literal["", "a", "b", "c", "dc"] = ""
    column: str
    value: float
    imaginary: float = 0.0


class FarEnds(BaseModel):
    """All that neighbours had switched at an area's ties, from one time on."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    time: float
    values: list[FarEndValue]


class FarEndHistory:
    """The states of the far ends in order of time. Before the first, they are as in the grid file."""

    def __init__(self, equipment: Equipment) -> None:
        self.entries: list[FarEnds] = []
        """By rising time."""
        self._equipment = equipment
        self._latest_time = -math.inf
        """Of the scans in which the areas have agreed, be it on no change."""

    def note(self, agreed: SwitchingState, time: float) -> bool:
        """Take in the state that the areas agreed on in the scan of this time. Returns whether it had any news."""
        latest_time = self._latest_time
        self._latest_time = max(latest_time, time)
        values = self._values_in(agreed)
        if values == self._values_at(time):
            return False
        news = [FarEnds(time=time, values=values)]
        if time < latest_time:  # what a late scan shows must not outlast what is known of a later one
            news.append(FarEnds(time=latest_time, values=self._values_at(latest_time)))
        # The sort is stable, so of two entries for one time the newer holds.
        self.entries = sorted(self.entries + news, key=lambda known: known.time)[-_MOST_ENTRIES:]
        return True

    def applied_to(self, own: SwitchingState, time: float) -> SwitchingState:
        """Return the area's own state with the far ends as they were last known at this time."""
        state = own
        for known in self._values_at(time):
            phase = PHASES.index(known.phase)
            branch = self._equipment.grid.lookups["branches"].find(known.branch, phase)
            # An edit of the grid may have removed the tie, or moved its end.
            if known.column in _COLUMNS and branch in self._far_ties(known.column):
                value = complex(known.value, known.imaginary) if known.imaginary else known.value
                state = state.with_values(known.column, np.array([branch]), value)
        return state

    def _values_at(self, time: float) -> list[FarEndValue]:
        count = bisect.bisect_right(self.entries, time, key=lambda known: known.time)
        return self.entries[count - 1].values if count else []

    def _values_in(self, state: SwitchingState) -> list[FarEndValue]:
        grid = self._equipment.grid
        values = []
        for column in _COLUMNS:
            ties = self._far_ties(column)
            now = getattr(state, column)[ties]
            differs = (now != getattr(self._equipment.normal_state, column)[ties]) & ~np.isnan(now)
            for tie, value in zip(ties[differs], now[differs].astype(complex).tolist(), strict=True):
                name: dict[str, Any] = {"branch": str(grid.branches.id[tie]), "phase": PHASES[grid.branch_phase[tie]]}
                values.append(FarEndValue(**name, column=column, value=value.real, imaginary=value.imag))
        return values

    def _far_ties(self, column: str) -> Ints:
        """Return the ties at which this column is the neighbour's to set."""
        equipment = self._equipment
        branches = equipment.grid.branches
        deciding_bus = branches.to_bus if column == "to_closed" else branches.from_bus
        return equipment.ties[~equipment.own[deciding_bus[equipment.ties]]]
