"""PSS/E's substations, whose nodes and breakers add nothing to the bus records so long as each bus is in one piece."""

from __future__ import annotations

import numpy as np

from tieline_core.formats.psse.lines import Line, RecordError
from tieline_core.grid.topology import components


def check_substation(head: Line, *lines: Line) -> None:
    """Raise RecordError if open switches keep the terminals of one bus apart, or if a line names an unknown node."""
    position_of_node = {line.whole("NI"): at for at, line in enumerate(lines) if line.kind == "node"}

    def node(line: Line, field: str) -> int:
        number = line.whole(field)
        if number not in position_of_node:
            raise RecordError(line, f"the substation has no node {number}")
        return position_of_node[number]

    closed_switches = [line for line in lines if line.kind == "substation switch" and line.whole("STATUS", 1)]
    from_nodes = np.array([node(line, "NI") for line in closed_switches], dtype=int)
    to_nodes = np.array([node(line, "NJ") for line in closed_switches], dtype=int)
    piece_of_node = components(len(lines), from_nodes, to_nodes)
    piece_of_bus: dict[int, int] = {}
    for line in lines:
        if line.kind != "terminal":
            continue
        bus = line.whole("I")
        piece = piece_of_node[node(line, "NI")]
        if piece_of_bus.setdefault(bus, piece) != piece:
            cause = f"open switches split bus {bus} in substation '{head.text('NAME')}'"
            raise RecordError(head, f"{cause}; save the case as buses and branches")
