"""Numbering a circuit's nodes as the grid's buses, and choosing the bases that turn it into per unit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Complexes, Ints
from tieline_core.formats.opendss.circuit import TRANSFORMERS, Circuit, Element
from tieline_core.grid.tables import PHASE_ANGLES

LIVE_VOLTAGE = 0.1
"""In per unit. A node with less is cut off, and has at most an induced voltage."""
NO_GROUND = 1e-4
"""A singular value below this share of a winding's largest is that of its voltages' moving together, ungrounded."""
_DEAD_SHARE_OF_RATING = 0.3
"""A bus below this share of the lowest rating is cut off, so its voltage says nothing of its level."""
_LOWEST_FIT = 0.7
_HIGHEST_FIT = 1.4
"""The script's base is kept if the solved voltage is between these, in per unit. A base that is off by √3 is not."""
_OFF_CENTRE = 1.25
"""A node's voltage is 1.5 times a wye's on the high leg of a delta, and 1.73 times where a corner is grounded."""
_BASE_MVA_WITHOUT_LOAD = 3.0
"""1 MVA for each phase."""
_DEMAND_PER_PHASE_BASE = 1.5
"""A phase's base is the largest power of ten up to the demand over this, which is twice what a phase carries."""
_LEAST_DEMAND_MVA = 0.15
"""A smaller demand counts as this, which puts a floor under the base."""


class Primitive(NamedTuple):
    """An element's admittance matrix in per unit, ordered by terminal and then by phase."""

    rows: Ints
    """The row in the table of buses that each of the matrix's rows belongs to."""
    admittance: Complexes
    places_by_bus: list[Ints]
    """For each bus of the element: the rows of the matrix that belong to it."""


class NodeTable:
    """The nodes that some elements use, each as a row of the grid's buses, with its base and its solved voltage."""

    def __init__(self, circuit: Circuit, elements: list[Element]) -> None:
        used = {node for element in elements for node in element.nodes}
        # The engine's order of buses comes first. It does not list those that only disabled elements reach.
        buses = dict.fromkeys([*circuit.base_kv, *sorted(node.bus for node in used)])
        rank = {bus: position for position, bus in enumerate(buses)}
        self.nodes = sorted(used, key=lambda node: (rank[node.bus], node.number))
        self.row_of = {node: row for row, node in enumerate(self.nodes)}
        self.phase = np.array([node.number for node in self.nodes], dtype=np.int64)

        bases = _base_voltages(circuit, [node.bus for node in self.nodes])
        self.base_kv = np.array([bases[node.bus] for node in self.nodes])
        self.base_mva = _base_power(circuit)
        volts = np.array([circuit.volts.get(node, 0j) for node in self.nodes])
        self.voltage = volts * np.sqrt(3) / 1000 / self.base_kv

    def primitive(self, element: Element) -> Primitive:
        """Return a passive element's admittances in per unit."""
        keys = [(element.buses.index(node.bus), node.number) for node in element.nodes]
        order = sorted(range(len(keys)), key=lambda position: keys[position])
        rows = np.array([self.row_of[element.nodes[position]] for position in order])
        base_kv = self.base_kv[rows]
        admittance = element.admittance[np.ix_(order, order)] * np.outer(base_kv, base_kv) / self.base_mva
        terminals = np.array([keys[position][0] for position in order])
        return Primitive(rows, admittance, [np.flatnonzero(terminals == one) for one in sorted(set(terminals))])

    def is_live(self, rows: Ints) -> Bools:
        """Mark those of these rows that have a voltage in OpenDSS's solution."""
        return np.abs(self.voltage[rows]) > LIVE_VOLTAGE

    def voltages_or_nominal(self, rows: Ints) -> Complexes:
        """Return the solved voltages of these rows, with the nominal one of its phase for each that is dead."""
        return np.where(self.is_live(rows), self.voltage[rows], np.exp(1j * PHASE_ANGLES[self.phase[rows]]))

    def is_closed(self, element: Element, rows: Ints) -> Bools:
        """Mark those of these rows at which the element's conductor is closed."""
        return np.array([self.nodes[row] not in element.opened for row in rows], dtype=bool)


def _base_power(circuit: Circuit) -> float:
    """Return a base in MVA such that a phase's base is a power of ten, near what the phase carries."""
    demand = sum(abs(element.powers.sum()) for element in circuit.elements if element.kind == "load")
    if not demand:
        return _BASE_MVA_WITHOUT_LOAD
    exponent = np.floor(np.log10(max(demand, _LEAST_DEMAND_MVA) / _DEMAND_PER_PHASE_BASE))
    return float(f"3e{exponent:.0f}")  # through text, since 3 * 0.1 is not quite 0.3


def _base_voltages(circuit: Circuit, buses: list[str]) -> dict[str, float]:
    """Return the bases in kV: the script's if it fits the solution, else the nearest rating, else a neighbour's."""
    kilovolts: dict[str, list[complex]] = {}
    for node, volts in circuit.volts.items():
        kilovolts.setdefault(node.bus, []).append(volts / 1000)
    rated = np.array(circuit.rated_kv)
    bases = {}
    for bus in buses:
        solved = _voltage_level(kilovolts.get(bus, [0j]))
        if solved >= _DEAD_SHARE_OF_RATING * rated.min():
            bases[bus] = _base_for(circuit, bus, solved)
    bases = _spread_along_lines(circuit, bases)
    while reached := _behind_dead_transformers(circuit, bases):
        bases = _spread_along_lines(circuit, bases | reached)
    return {bus: bases.get(bus) or circuit.base_kv.get(bus) or float(rated[0]) for bus in buses}


def _base_for(circuit: Circuit, bus: str, level_kv: float) -> float:
    given = circuit.base_kv.get(bus, 0.0)
    if _LOWEST_FIT * given < level_kv < _HIGHEST_FIT * given:
        return given
    rated = np.array(circuit.rated_kv)
    return float(rated[np.abs(np.log(rated / level_kv)).argmin()])


def _behind_dead_transformers(circuit: Circuit, bases: dict[str, float]) -> dict[str, float]:
    """Return bases for the buses without one that a transformer would feed, from the voltage that it would give."""
    reached = {}
    for element in circuit.closed.values():
        is_known = np.array([node.bus in bases for node in element.nodes], dtype=bool)
        if element.kind not in TRANSFORMERS or is_known.all() or not is_known.any():
            continue
        if any(node.is_neutral for node in element.nodes):  # it is disabled, and will be left out
            continue
        known = [node for node in element.nodes if node.bus in bases]
        fed = np.array([bases[node.bus] / np.sqrt(3) * np.exp(1j * PHASE_ANGLES[node.number]) for node in known])
        dead_rows = element.admittance[~is_known]
        kilovolts = np.linalg.lstsq(dead_rows[:, ~is_known], -dead_rows[:, is_known] @ fed, rcond=NO_GROUND)[0]
        buses = np.array([node.bus for node in element.nodes])[~is_known]
        for bus in np.unique(buses).tolist():
            if level := _voltage_level(kilovolts[buses == bus].tolist()):
                reached[bus] = _base_for(circuit, bus, level)
    return reached


def _voltage_level(to_ground: list[complex]) -> float:
    """Return a bus's line-to-line voltage. That of a delta whose ground lies off its centre is taken between nodes."""
    highest = max(abs(voltage) for voltage in to_ground)
    live = [voltage for voltage in to_ground if abs(voltage) >= highest / 2]
    as_wye = np.sqrt(3) * highest
    between = max(abs(one - other) for one in live for other in live)
    # Nodes that are nearly in phase say nothing of the level.
    return between if as_wye / 2 < _OFF_CENTRE * between < as_wye else as_wye


def _spread_along_lines(circuit: Circuit, bases: dict[str, float]) -> dict[str, float]:
    """Give each bus without a base that of a bus which lines, even open ones, join it to."""
    neighbours = []
    for element in circuit.closed.values():
        if element.kind not in TRANSFORMERS and len(element.buses) == 2:
            first, second = element.buses
            neighbours += [(first, second), (second, first)]
    while True:
        reached = {bus: bases[other] for bus, other in neighbours if other in bases and bus not in bases}
        if not reached:
            return bases
        bases = bases | reached
