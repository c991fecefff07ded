"""Any method, run on merged nodes and seen from outside as if it ran on all of them."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Floats, Labels
from tieline_core.errors import EstimationError
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.unmerging import Unmerging
from tieline_core.measurements.scan import Scan
from tieline_core.methods.interface import BY_PAIR, Method
from tieline_core.model.merging import Merging


class OnMergedNodes(Method):
    """Wraps a method whose solver has the merged part. Outcomes, errors and memory are those of the original."""

    def __init__(self, method: Method, merging: Merging) -> None:
        self.solver = method.solver
        self.method = method
        self.merging = merging
        self.unmerging = Unmerging(merging, method.solver)
        self._recalled: dict[str, Floats] | None = None
        """Until the next scan. It may be from before a switching, and then does not fit these pairs."""

    async def estimate(self, scan: Scan) -> Outcome:
        """The method's estimate, for every bus and switch. An error that blames a merged bus names its root."""
        self._recalled = None
        try:
            outcome = await self.method.estimate(scan)
        except EstimationError as error:
            for table, rows in (("buses", self.merging.buses), ("branches", self.merging.branches)):
                error.culprits[table] = rows[np.asarray(error.culprits[table], dtype=int)]
            raise
        return self.unmerging.outcome(outcome)

    def note_wrong_statuses(self, outcome: Outcome, branches: Labels) -> None:
        """As the method does."""
        self.method.note_wrong_statuses(outcome, branches)

    def memory(self) -> dict[str, Floats]:
        """The method's memory by original pair, so that it serves under any other merging, or none."""
        if self._recalled is not None:
            return self._recalled
        merged = self.method.memory()
        memory = merged | {name: self.unmerging.spread(merged[name]) for name in merged.keys() & BY_PAIR}
        if "level" in merged:
            memory["level"] = self.unmerging.state(merged["level"])
            change = self.unmerging.state(merged["level"] + merged["trend"]) - memory["level"]
            has_gone = self.unmerging.merged_pair < 0
            memory["trend"][has_gone] = change[has_gone]
        return memory

    def recall(self, memory: dict[str, Floats]) -> None:
        """Go on from a memory by original pair. Of one from before a switching, only the nodes are of use."""
        self._recalled = memory
        memory = dict(memory)
        for name in memory.keys() & BY_PAIR:
            rows = self.unmerging.original_pair
            if len(memory[name]) != len(self.unmerging.merged_pair):
                rows = self.merging.buses[self.merging.buses < len(memory[name])]
            memory[name] = memory[name][rows]
        self.method.recall(memory)
