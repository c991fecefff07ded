"""The buses of a model, and the bus at which each terminal stands.

A voltage level is of one of two kinds. In a bus-branch one, pypowsybl has the file's own buses. In a node-breaker one
it has numbered nodes, with a node of its own for each terminal and *internal connections* between them. The nodes that
those join are one bus of ours, which in CGMES is one connectivity node.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from tieline_core.formats.cgmes.importing import Imported, Row
from tieline_core.formats.cgmes.model import Bus, End, Model
from tieline_core.grid.topology import components

INJECTION_TABLES = (
    "loads",
    "generators",
    "batteries",
    "static_var_compensators",
    "vsc_converter_stations",
    "lcc_converter_stations",
)
_SIDES = {
    **dict.fromkeys(("busbar_sections", *INJECTION_TABLES, "shunt_compensators", "boundary_lines", "grounds"), ("",)),
    **dict.fromkeys(("lines", "2_windings_transformers", "switches"), ("1", "2")),
    "3_windings_transformers": ("1", "2", "3"),
}
"""By table: what stands for each terminal in the names of its columns. The first at a node gives that its id."""


class Nodes:
    """Adds a model's buses, and then finds the ends of its elements."""

    def __init__(self, source: Imported, model: Model) -> None:
        self._source = source
        self._model = model
        self._levels = {row["id"]: row for row in source.rows("voltage_levels")}
        self._merged = {row["id"]: row for row in source.rows("buses")}
        """pypowsybl's buses, in which closed switches are merged."""
        self._first_node = self._joined_nodes()
        self._positions: dict[str | tuple[str, int], int] = {}
        self.of_cim_node: dict[str, int] = {}
        """By the mRID of a connectivity node or a topological node: a bus of ours that is, or lies in, that node."""
        self.of_merged_bus: dict[str, int] = {}
        """By the id of one of pypowsybl's merged buses: a bus of ours in it."""
        self._angle_references = set(source.facts.values["TopologicalIsland.AngleRefTopologicalNode"].values())
        self._add_plain_buses()
        for table, row, side in self._terminals():
            self._visit(table, row, side)
        for merged in source.network.get_extensions("slackTerminal")["bus_id"]:
            if merged in self.of_merged_bus:
                slack = model.buses[self.of_merged_bus[merged]]
                slack.is_slack = True
                slack.has_slack_power = source.format == "XIIDM" and slack.is_solved

    def end(self, row: Row, side: str = "") -> End:
        """One terminal of the element in this row. It is open if the element is out of service."""
        facts = self._source.facts
        key = self._key(row, side)
        # At a node, pypowsybl's `connected` only says how the switches stand, and those are branches of their own.
        closed = isinstance(key, tuple) or bool(row.get(f"connected{side}", True))
        closed &= not facts.is_disconnected(self._source.terminal(row["id"], side))
        closed &= not facts.is_out_of_service(row["id"])
        return End(self._positions[key], closed, complex(row.get(f"p{side}", math.nan), row.get(f"q{side}", math.nan)))

    def _terminals(self) -> Iterator[tuple[str, Row, str]]:
        for table, sides in _SIDES.items():
            for row in self._source.rows(table):
                for side in sides:
                    yield table, row, side

    def _joined_nodes(self) -> dict[tuple[str, int], int]:
        """By voltage level and node: the lowest node that internal connections join it to."""
        first_node = {}
        for level, row in self._levels.items():
            if row["topology_kind"] != "NODE_BREAKER":
                continue
            connections = self._source.network.get_node_breaker_topology(level).internal_connections
            nodes, ends = np.unique(connections[["node1", "node2"]].to_numpy(dtype=int), return_inverse=True)
            group = components(len(nodes), *ends.reshape(-1, 2).T)
            lowest = nodes[np.unique(group, return_index=True)[1]]
            for node, first in zip(nodes.tolist(), lowest[group].tolist(), strict=True):
                first_node[level, node] = first
        return first_node

    def _key(self, row: Row, side: str) -> str | tuple[str, int]:
        """The id of a terminal's plain bus, or else its voltage level and node."""
        level = row.get(f"voltage_level{side}_id") or row["voltage_level_id"]
        if self._levels[level]["topology_kind"] != "NODE_BREAKER":
            return str(row[f"bus_breaker_bus{side}_id"])
        node = int(row[f"node{side}"])
        return level, self._first_node.get((level, node), node)

    def _add_plain_buses(self) -> None:
        for row in self._source.rows("bus_breaker_view_buses"):
            level = self._levels[row["voltage_level_id"]]
            if level["topology_kind"] != "NODE_BREAKER":
                name = row["name"] or row.get("geographicalName", "")  # as UCTE has it
                bus = Bus(row["id"], name, level["nominal_v"])
                if self._source.facts.is_boundary_point(row["id"]):
                    # pypowsybl takes it for an inner bus if the boundary set has no connectivity nodes.
                    bus.boundary = row["name"] or row["id"]
                bus.solved_kv = row["v_mag"]
                bus.solved_degree = row["v_angle"]
                self._positions[row["id"]] = self.of_cim_node[row["id"]] = self._model.add_bus(bus)

    def _visit(self, table: str, row: Row, side: str) -> None:
        """Add a terminal's bus if it is new, and what the terminal tells of the solved state there."""
        facts = self._source.facts
        terminal = self._source.terminal(row["id"], side)
        key = self._key(row, side)
        if isinstance(key, tuple) and key not in self._positions:
            self._positions[key] = self._model.add_bus(self._new_bus(table, row, terminal, *key))
        position = self._positions[key]
        bus = self._model.buses[position]
        merged = self._merged.get(row.get(f"bus{side}_id"))
        if merged is not None:
            self.of_merged_bus.setdefault(merged["id"], position)
        topological = facts.topological_node(terminal)
        for node in {facts.connectivity_node(terminal), topological} - {""}:
            self.of_cim_node.setdefault(node, position)
        bus.is_slack |= topological in self._angle_references
        if bus.is_solved or not isinstance(key, tuple):
            return
        if topological:
            # pypowsybl merges across switches that are out of service, and so gives some nodes another's voltage.
            bus.solved_kv, bus.solved_degree = facts.voltage(topological)
        elif merged is not None:
            bus.solved_kv = merged["v_mag"]
            bus.solved_degree = merged["v_angle"]

    def _new_bus(self, table: str, row: Row, terminal: str, level: str, node: int) -> Bus:
        base_kv = self._levels[level]["nominal_v"]
        mrid = self._source.facts.connectivity_node(terminal)
        if mrid and mrid not in self.of_cim_node:
            return Bus(mrid, self._source.facts.name(mrid), base_kv)
        if table == "busbar_sections":
            return Bus(row["id"], row["name"], base_kv)
        return Bus(f"{level}:{node}", self._levels[level]["name"], base_kv)
