"""From a lead to the changes of the model that it stands for."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from tieline_core.arrays import Complexes, Floats, Ints
from tieline_core.estimation.diagnosis.costs import Hypothesis
from tieline_core.estimation.diagnosis.directions import USUAL_SIZES, usual_shunt_errors
from tieline_core.estimation.diagnosis.screening import Lead
from tieline_core.grid import coupled_elements
from tieline_core.grid.corrections import SHUNT, Changes
from tieline_core.grid.part import Part
from tieline_core.grid.switching import SwitchingState

OPEN = (False, False)
CLOSED = (True, True)
ONE_END_OPEN = ((False, True), (True, False))
"""States of a branch: whether its from end is closed, and whether its to end is."""

_SETTING_OF = {
    Hypothesis.RATIO: "ratio",
    Hypothesis.SHIFT: "shift_degree",
    Hypothesis.IMPEDANCE: "impedance",
    Hypothesis.REACTANCE: "impedance",
    Hypothesis.SHUNT: "shunt",
}
_LARGEST_SIZE = 8.0
"""In usual errors. A fit that asks for more has run away, and would soon leave no equations to solve."""


@dataclass(frozen=True, eq=False)
class Explanation:
    """One fault of the model. Every area has it, but only those that hold its elements have any `changes`."""

    hypothesis: Hypothesis
    tag: float
    changes: Changes
    size: float = 0.0
    """For a number: how far it is from the given one, in usual errors."""
    is_certain: bool = True

    def buses(self, part: Part) -> Ints:
        """Those of its shunts, and those at the ends of its branches."""
        is_shunt = self.changes.setting == SHUNT
        branches = part.grid.branches.take(self.changes.row[~is_shunt])
        return np.concatenate([self.changes.row[is_shunt], branches.from_bus, branches.to_bus])

    def resized(self, size: float, given: Part) -> Explanation:
        """The same explanation of a number, with another size."""
        size = float(np.clip(size, -_LARGEST_SIZE, _LARGEST_SIZE))
        changes = self.changes
        estimated: Complexes
        if self.hypothesis is Hypothesis.SHUNT:
            estimated = changes.given + 1j * size * usual_shunt_errors(given)[changes.row]
        elif self.hypothesis is Hypothesis.SHIFT:
            estimated = changes.given + np.degrees(size * USUAL_SIZES[self.hypothesis])
        elif self.hypothesis is Hypothesis.REACTANCE:
            estimated = changes.given.real + 1j * changes.given.imag * np.exp(size * USUAL_SIZES[self.hypothesis])
        else:
            estimated = changes.given * np.exp(size * USUAL_SIZES[self.hypothesis])
        return replace(self, changes=replace(changes, estimated=estimated), size=size)


def of_number(lead: Lead, size: float, given: Part) -> Explanation:
    """The explanation that gives a lead's ratio, shift, impedance or shunt this size."""
    changes = Changes.to(given.configuration.switching, _SETTING_OF[lead.hypothesis], lead.elements, 0j)
    return Explanation(lead.hypothesis, lead.tag, changes).resized(size, given)


def of_status(lead: Lead, state: tuple[bool, bool], given: Part, all_phases: bool = True) -> Explanation:
    """The explanation that puts a lead's branches in this state. It leaves out what cannot be switched."""
    grid = given.equipment.grid
    branches = grid.branches
    rows = lead.elements
    if all_phases and grid.has_phases:
        rows = np.flatnonzero(np.isin(branches.id, branches.id[rows]))
    rows = rows[branches.closable[rows] & ~coupled_elements.unswitchable(grid)[rows]] if len(rows) else rows
    switching = given.configuration.switching
    from_ends = Changes.to(switching, "from_closed", rows, state[0])
    return Explanation(
        lead.hypothesis, lead.tag, from_ends.followed_by(Changes.to(switching, "to_closed", rows, state[1]))
    )


def corrected(given: SwitchingState, explanations: Iterable[Explanation]) -> SwitchingState:
    """The given state with all these explanations' changes."""
    return reduce(lambda state, explanation: explanation.changes.applied_to(state), explanations, given)


@dataclass(frozen=True, eq=False)
class Rival:
    """An explanation that fits about as well as the one that the estimate rests on."""

    explanation: Explanation
    spread: Floats
    """By bus and half: the mean square by which the estimate is off if this one is right."""
    of: float | None = None
    """The tag of the explanation that it rivals, or None if it rivals wrong meters."""
