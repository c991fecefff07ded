"""Lines, switches and boundary lines, and what they share with transformers: per unit values and ratings."""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from typing import Any, NamedTuple

from tieline_core.formats.cgmes.cim_facts import UNSOLVED
from tieline_core.formats.cgmes.importing import Imported, Row
from tieline_core.formats.cgmes.model import Bus, End, Injection, Model, called, stored_power
from tieline_core.formats.cgmes.nodes import Nodes
from tieline_core.grid.tables import stated_ratings

SIDE_NAMES = {"1": "ONE", "2": "TWO", "3": "THREE"}
_RATING_UNITS = {"CURRENT": ("ka", 1e-3), "APPARENT_POWER": ("mva", 1.0)}
"""By pypowsybl's type of limit: our unit, and the factor to it."""
_PERMANENT = -1
"""The duration of a limit that holds for ever."""


class Circuit(NamedTuple):
    """An ideal transformer, then a pi section in ohms and siemens. Each is a number, or an array by tap position."""

    impedance: Any = 0j
    from_shunt: Any = 0j
    to_shunt: Any = 0j
    gain: Any = 1.0
    """The kV behind the ideal transformer for each kV at the from end."""
    lead_degree: Any = 0.0
    """The angle that it adds."""

    def in_per_unit(self, from_bus: Bus, to_bus: Bus) -> dict[str, Any]:
        """The columns of `Branches`. A line between two base voltages gets a ratio too."""
        return {
            "impedance": self.impedance / to_bus.ohms_per_unit,
            "from_shunt": self.from_shunt * to_bus.ohms_per_unit,
            "to_shunt": self.to_shunt * to_bus.ohms_per_unit,
            "ratio": to_bus.base_kv / from_bus.base_kv / self.gain,
            "shift_degree": 0.0 - self.lead_degree,
        }


class BranchReader:
    """Adds branches to a model."""

    def __init__(self, source: Imported, nodes: Nodes, model: Model) -> None:
        self._source = source
        self._nodes = nodes
        self._model = model
        self._limits: dict[tuple[str, str, str], list[Row]] = defaultdict(list)
        for row in source.rows("loading_limits", show_inactive_sets=True):
            if row["acceptable_duration"] == _PERMANENT:
                self._limits[row["element_id"], row["side"], row["type"]].append(row)

    def add(self, row: Row, start: End, end: End, circuit: Circuit, **columns: Any) -> None:
        """Add the element of this row as a branch. `columns` are further ones of `Branches`."""
        buses = self._model.buses
        branch = {"id": row["id"], "name": row["name"], "from_bus": start.bus, "to_bus": end.bus}
        branch |= {"from_closed": start.closed, "to_closed": end.closed}
        branch["solved"] = (stored_power(start.solved), stored_power(end.solved))
        self._model.branches.append(branch | circuit.in_per_unit(buses[start.bus], buses[end.bus]) | columns)

    def ratings(self, row: Row, **sides: str) -> dict[str, float]:
        """An element's permanent limits as columns. `from_side` and `to_side` are pypowsybl's names for our ends."""
        ratings = {}
        for end, side in sides.items():
            for kind, (unit, factor) in _RATING_UNITS.items():
                limits = self._limits.get((row["id"], side, kind), [])
                chosen = [limit for limit in limits if limit["selected"]] or limits
                if chosen:
                    lowest = min(limit["value"] for limit in chosen)
                    ratings[f"{end.removesuffix('_side')}_rating_{unit}"] = float(stated_ratings(lowest * factor))
        return ratings

    def add_lines(self) -> None:
        """Add the lines. One that ends where it starts is only its charging."""
        for row in self._source.rows("lines"):
            start = self._nodes.end(row, "1")
            end = self._nodes.end(row, "2")
            circuit = Circuit(complex(row["r"], row["x"]), complex(row["g1"], row["b1"]), complex(row["g2"], row["b2"]))
            if start.bus != end.bus:
                gain = self._model.buses[end.bus].base_kv / self._model.buses[start.bus].base_kv
                circuit = _with_smallest_shunts(circuit, gain)
                self.add(row, start, end, circuit, **self.ratings(row, from_side="ONE", to_side="TWO"))
                continue
            self._model.warnings.append(f"line {called(row)} ends where it starts, so only its charging is kept")
            if start.closed or end.closed:
                bus = self._model.buses[start.bus]
                bus.shunt += (circuit.from_shunt + circuit.to_shunt) * bus.ohms_per_unit

    def add_switches(self) -> None:
        """Add the switches as branches without impedance, but for those that join a bus to itself."""
        for row in self._source.rows("switches"):
            start = self._nodes.end(row, "1")
            end = self._nodes.end(row, "2")
            if start.bus != end.bus:
                is_closed = start.closed and end.closed and not row["open"]
                self.add(row, End(start.bus), End(end.bus), Circuit(), in_service=is_closed)

    def add_boundary_lines(self) -> None:
        """Add a bus for each boundary point, the lines up to it, and the equivalent of what lies beyond."""
        points = defaultdict(list)
        for row in self._source.rows("boundary_lines"):
            points[row["pairing_key"].strip() or row["tie_line_id"] or row["id"]].append(row)
        generation = {row["id"]: row for row in self._source.rows("boundary_lines_generation")}
        for key, rows in points.items():
            bus = self._model.add_bus(self._boundary_bus(key, rows))
            for row in rows:
                self._add_boundary_line(row, bus)
                if not row["paired"]:
                    self._add_equivalent(row, bus, generation.get(row["id"]))

    def _boundary_bus(self, key: str, rows: list[Row]) -> Bus:
        """A point whose two lines are both in the model is a bus like any other."""
        facts = self._source.facts
        row = rows[0]
        terminal = self._source.terminal(row["id"], "_Boundary")
        mrid = facts.connectivity_node(terminal) or facts.topological_node(terminal)
        base_kv = facts.nominal_kv(facts.topological_node(terminal))
        if not base_kv > 0 or _is_transformer(row):
            base_kv = self._model.buses[self._nodes.end(row).bus].base_kv
        is_open = not all(row["paired"] for row in rows)
        return Bus(mrid or key, key, base_kv, boundary=key if is_open else "")

    def _add_boundary_line(self, row: Row, bus: int) -> None:
        facts = self._source.facts
        start = self._nodes.end(row)
        far_terminal = self._source.terminal(row["id"], "_Boundary")
        is_closed = not facts.is_disconnected(far_terminal) and not facts.is_out_of_service(row["id"])
        if self._source.format == "CGMES":
            # Where the file has no flow, pypowsybl works one out, with the shunt in the wrong place.
            start = start._replace(solved=facts.flow(self._source.terminal(row["id"], "")))
        shunt = complex(row["g"], row["b"])
        # pypowsybl has all of the shunt at the near end. Only in its own format is that what the file means.
        is_pi = self._source.format == "UCTE" or row.get("CGMES.originalClass") == "ACLineSegment"
        far_shunt = shunt / 2 if is_pi else 0j
        circuit = Circuit(complex(row["r"], row["x"]), shunt - far_shunt, far_shunt)
        self.add(row, start, End(bus, is_closed), circuit, **self.ratings(row, from_side="NONE"))
        if _is_transformer(row):
            self._model.warnings.append(
                f"transformer {called(row)} ends at a boundary point. pypowsybl leaves out its ratio and taps, "
                "so the voltage of that point is referred to the near side"
            )

    def _add_equivalent(self, row: Row, bus: int, generation: Row | None) -> None:
        scheduled = complex(row["p0"], row["q0"])
        solved = self._source.facts.flow(row.get("CGMES.EquivalentInjectionTerminal", ""))
        held_vm = math.nan
        if generation is not None:
            made = [generation[column] for column in ("target_p", "target_q")]
            scheduled -= complex(*(0.0 if math.isnan(part) else part for part in made))
            if generation["voltage_regulator_on"]:
                held_vm = generation["target_v"] / self._model.buses[bus].base_kv
        # A line that is open at the near end leaves the point dead, as far as this model knows.
        is_on = self._model.branches[-1]["from_closed"] and self._model.branches[-1]["to_closed"]
        if cmath.isnan(solved) and math.isnan(held_vm) and self._source.format == "CGMES":
            solved = scheduled
        end = End(bus, is_on, solved if is_on else UNSOLVED)
        self._model.add_injection(Injection(end, scheduled, not math.isnan(held_vm), held_vm))


def _with_smallest_shunts(line: Circuit, gain: float) -> Circuit:
    """The line, or the same two-port behind this gain if that has smaller shunts.

    A branch that its source gave in per unit between two base voltages comes as a line whose huge shunts of opposite
    signs stand for the ratio. An estimate would start far from the answer on those.
    """
    if gain == 1 or line.impedance == 0:
        return line
    series = 1 / line.impedance
    from_shunt = (series + line.from_shunt) / gain**2 - series / gain
    to_shunt = series + line.to_shunt - series / gain
    if abs(from_shunt) + abs(to_shunt) < abs(line.from_shunt) + abs(line.to_shunt):
        return Circuit(line.impedance * gain, from_shunt, to_shunt, gain)
    return line


def _is_transformer(row: Row) -> bool:
    return row.get("CGMES.originalClass") == "PowerTransformer"
