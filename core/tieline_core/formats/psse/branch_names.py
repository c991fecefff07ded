"""The ids of the branches of a PSS/E RAW file."""

from __future__ import annotations

from collections import Counter

from tieline_core.errors import listing
from tieline_core.formats.psse.elements import Bus
from tieline_core.formats.psse.lines import Line


class BranchNames:
    """Gives each branch an id of its own, though some writers give all parallel lines the circuit 1."""

    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()
        self._circuits: set[tuple[frozenset[int], str]] = set()
        self._repeats: list[str] = []

    def new(self, line: Line, ends: list[Bus]) -> str:
        """Join the buses and the circuit with underscores, since a spreadsheet would take 1-2-1 for a date.

        The second branch of the same name gets #2 after its circuit, and so on. A circuit has two characters at most,
        so that takes no other branch's id.
        """
        circuit = line.text("CKT", "1")
        name = "_".join([*(str(bus.id) for bus in ends), circuit])
        self._uses[name] += 1
        if self._uses[name] > 1:
            name += f"#{self._uses[name]}"
        in_either_direction = (frozenset(bus.id for bus in ends), circuit)
        if in_either_direction in self._circuits:
            self._repeats.append(f"{name} (line {line.row})")
        self._circuits.add(in_either_direction)
        return name

    def warnings(self) -> list[str]:
        """Name the branches that repeat an earlier one's buses and circuit, since they may be there by mistake."""
        if not self._repeats:
            return []
        cause = "branches with the buses and the circuit of an earlier one are read as parallel to it"
        return [f"{cause}: {listing(self._repeats)}"]
