"""Transformers and their tap changers.

In pypowsybl a winding is an ideal transformer, then the magnetising admittance, then the impedance. That is a branch of
ours. Three windings are three branches to a star point. Each step of a changer scales the gain, and changes r, x, g and
b by percentages.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tieline_core.formats.cgmes.branches import SIDE_NAMES, BranchReader, Circuit
from tieline_core.formats.cgmes.importing import Imported, Row
from tieline_core.formats.cgmes.model import Bus, End, Model, called
from tieline_core.formats.cgmes.nodes import Nodes
from tieline_core.grid import tap_changers
from tieline_core.grid.tables import Taps

_KINDS = ("phase", "ratio")
"""Of a winding's changers, the first of these that it has is the one that a `tap` reading moves."""


class _Changer(NamedTuple):
    positions: range
    present: int | None
    steps: list[Row]

    def applied(self, circuit: Circuit, at: Any) -> Circuit:
        """The circuit at a position, or at each of an array of them."""

        def column(name: str) -> Any:
            return np.array([step.get(name, 0.0) for step in self.steps])[at - self.positions.start]

        def scaled(value: Any, real: str, imaginary: str) -> Any:
            return value.real * (1 + column(real) / 100) + 1j * value.imag * (1 + column(imaginary) / 100)

        return circuit._replace(
            impedance=scaled(circuit.impedance, "r", "x"),
            from_shunt=scaled(circuit.from_shunt, "g", "b"),
            gain=circuit.gain * column("rho"),
            lead_degree=circuit.lead_degree + column("alpha"),
        )


class TransformerReader:
    """Adds transformers to a model."""

    def __init__(self, source: Imported, nodes: Nodes, model: Model, branches: BranchReader) -> None:
        self._source = source
        self._nodes = nodes
        self._model = model
        self._branches = branches
        self._changers = {kind: source.grouped(f"{kind}_tap_changers", "id", "side") for kind in _KINDS}
        self._steps = {kind: source.grouped(f"{kind}_tap_changer_steps", "id", "side") for kind in _KINDS}

    def add_all(self) -> None:
        """Add those with two windings, and those with three."""
        for row in self._source.rows("2_windings_transformers"):
            ends = (self._nodes.end(row, "1"), self._nodes.end(row, "2"))
            ratings = self._branches.ratings(row, from_side="ONE", to_side="TWO")
            self._add_winding(row, "", ends, row["rated_u2"] / row["rated_u1"], ratings)
        for row in self._source.rows("3_windings_transformers"):
            star = End(self._model.add_bus(Bus(f"{row['id']}:star", row["name"], row["rated_u0"])))
            for side, side_name in SIDE_NAMES.items():
                columns = self._branches.ratings(row, from_side=side_name) | {"id": f"{row['id']}:{side}"}
                gain = row["rated_u0"] / row[f"rated_u{side}"]
                self._add_winding(row, side, (self._nodes.end(row, side), star), gain, columns)

    def _add_winding(self, row: Row, side: str, ends: tuple[End, End], gain: float, columns: dict[str, Any]) -> None:
        impedance = complex(row[f"r{side}"], row[f"x{side}"])
        circuit = Circuit(impedance, complex(row[f"g{side}"], row[f"b{side}"]), gain=gain)
        changers = [changer for kind in _KINDS if (changer := self._changer(row, side, kind))]
        for fixed in changers[1:]:
            circuit = self._at_present(fixed, circuit, row)
        if changers:
            moved = changers[0]
            positions = np.array(moved.positions)
            buses = [self._model.buses[end.bus] for end in ends]
            by_position = moved.applied(circuit, positions).in_per_unit(*buses)
            taps = Taps.of(branch=len(self._model.branches), position=positions, **by_position)
            if len(positions) <= tap_changers.MOST_POSITIONS:
                self._model.taps.append(tap_changers.of_one_changer(taps))
            circuit = self._at_present(moved, circuit, row)
            columns = columns | {"tap": math.nan if moved.present is None else moved.present}
        self._model.windings.append(len(self._model.branches))
        self._branches.add(row, *ends, circuit, **columns)

    def _changer(self, row: Row, side: str, kind: str) -> _Changer | None:
        key = (row["id"], SIDE_NAMES.get(side, ""))
        if key not in self._changers[kind]:
            return None
        changer = self._changers[kind][key][0]
        positions = range(changer["low_tap"], changer["high_tap"] + 1)
        present = self._model.position_of(called(row), changer["tap"], changer["solved_tap_position"], positions)
        return _Changer(positions, present, sorted(self._steps[kind][key], key=lambda step: step["position"]))

    def _at_present(self, changer: _Changer, circuit: Circuit, row: Row) -> Circuit:
        if changer.present is not None:
            return changer.applied(circuit, changer.present)
        self._model.warnings.append(f"a tap changer of {called(row)} has no position, so the rated ratio is taken")
        return circuit
