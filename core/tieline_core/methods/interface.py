"""What a method must offer. It is written for one area, and reaches the others through its solver's exchange."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from tieline_core.arrays import Floats, Labels
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.measurements.scan import Scan

BY_PAIR = frozenset({"angles", "level", "trend"})
"""The entries of any method's memory that have a row for each pair. `level` is a state, and `trend` its change in a
second."""


@dataclass(frozen=True)
class NoOptions:
    """The options of a method that has none of its own."""


class Method(Protocol):
    """An estimator. It is built from a solver and its own options, and chooses the steps of `estimation`."""

    solver: Solver

    async def estimate(self, scan: Scan) -> Outcome:
        """This area's estimate of one scan, or an EstimationError, which all areas raise together."""

    def memory(self) -> dict[str, Floats]:
        """What is worth keeping when the method is made anew, for other meters or in another process."""
        return self.solver.memory()

    def recall(self, memory: dict[str, Floats]) -> None:
        """Go on from an earlier `memory`."""
        self.solver.recall(memory)

    def note_wrong_statuses(self, outcome: Outcome, branches: Labels) -> None:
        """Add to an outcome's summary that some area's statuses were corrected. These are this area's, by id."""
        return
