"""Where a grid is not as it was given: changes to its switching state that the readings call for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Complexes, Ints
from tieline_core.grid.switching import SwitchingState

SETTINGS = ("from_closed", "to_closed", "ratio", "shift_degree", "impedance", "shunt")
"""The arrays of a `SwitchingState` that can be corrected. A place here is stored, so none is inserted."""
SHUNT = SETTINGS.index("shunt")
"""The one that is by bus. The others are by branch."""


@dataclass(frozen=True, eq=False)
class Changes(Columns):
    """A row for each value that is changed. Of two rows for one value, the later holds."""

    setting: Ints
    """A place in `SETTINGS`."""
    row: Ints
    given: Complexes
    estimated: Complexes
    """Complex, since some settings are. A state is 1 for closed."""

    defaults: ClassVar[dict[str, Any]] = {"setting": 0, "row": 0, "given": 0j, "estimated": 0j}

    @classmethod
    def to(cls, given: SwitchingState, name: str, rows: Ints, values: Any) -> Changes:
        """The changes that set these rows of the named array to these values."""
        return Changes.of(setting=SETTINGS.index(name), row=rows, given=getattr(given, name)[rows], estimated=values)

    def applied_to(self, state: SwitchingState) -> SwitchingState:
        """The state with these changes. A branch that gets another ratio or shift stands at no known tap."""
        for setting in np.unique(self.setting).tolist():
            name = SETTINGS[setting]
            rows = self.row[self.setting == setting]
            values = self.estimated[self.setting == setting]
            state = state.with_values(name, rows, values if np.iscomplexobj(getattr(state, name)) else values.real)
            if name in ("ratio", "shift_degree"):
                state = state.with_values("tap", rows, np.nan)
        return state

    def were_made_for(self, state: SwitchingState) -> Bools:
        """By row: whether this state still has the value that was given."""
        given = [getattr(state, SETTINGS[setting])[row] for setting, row in zip(self.setting, self.row, strict=True)]
        return np.array(given, dtype=complex) == self.given


@dataclass(frozen=True, eq=False)
class ModelErrors(Changes):
    """The changes that a diagnosis reports, with what became of each."""

    explanation: Ints
    """A number that the rows of one explanation share, in every area."""
    is_applied: Bools
    """The estimate rests on it."""
    is_certain: Bools
    """No other explanation fits as well."""

    defaults: ClassVar[dict[str, Any]] = Changes.defaults | {"explanation": 0, "is_applied": False, "is_certain": False}
