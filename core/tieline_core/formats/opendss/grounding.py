"""Holding the neutral of an ungrounded section, such as one behind a delta winding, where OpenDSS has it.

No reading of power fixes that neutral: all the section's voltages can move together. So one winding in each such
section gets an added admittance to ground. It is built to carry no current at OpenDSS's solved voltages, and so leaves
that solution as it is.

The sections are the connected components of a graph of the nodes and ground, whose edges are the paths of
zero-sequence current.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Complexes, Ints
from tieline_core.formats.opendss.circuit import TRANSFORMERS, Element
from tieline_core.formats.opendss.pairing import pairings
from tieline_core.formats.opendss.per_unit import LIVE_VOLTAGE, NodeTable, Primitive
from tieline_core.grid import topology

_FLOATING = 1e-4
"""A winding that draws less than this share of its admittance in zero sequence has no ground."""
_GROUNDING_STRENGTH = 1.5
"""A delta winding's diagonal entry is 2/3 of its admittance, so this makes the grounding as strong as a wye's."""

_Edge = tuple[int, int]


class _Winding(NamedTuple):
    """What a transformer has at one bus."""

    transformer: str
    primitive: Primitive
    span: slice
    """Its part of the transformer's matrix."""

    @property
    def rows(self) -> Ints:
        return self.primitive.rows[self.span]

    @property
    def admittance(self) -> Complexes:
        return self.primitive.admittance[self.span, self.span]


def grounding_admittances(nodes: NodeTable, passive: list[Element], sources: list[int]) -> dict[str, Complexes]:
    """Return, by a transformer's name, what to add to its primitive matrix. `sources` are rows of grounded nodes."""
    ground = len(nodes.nodes)
    edges = [(ground, source) for source in sources]
    floating: list[_Winding] = []
    for element in passive:
        if not element.enabled:
            continue
        primitive = nodes.primitive(element)
        edges += _zero_sequence_paths(element, primitive, nodes, ground)
        if element.kind in TRANSFORMERS and element.is_branch and not element.opened:
            floating += [winding for winding in _windings(element, primitive) if _floats(winding.admittance)]
    ends = np.array(edges, dtype=np.int64).reshape(-1, 2)
    section_of = topology.components(ground + 1, ends[:, 0], ends[:, 1])

    grounded = {section_of[ground]}
    added: dict[str, Complexes] = {}
    # Best is the winding that feeds the section: one with three phases, and of those a secondary.
    for winding in sorted(floating, key=lambda winding: (-len(winding.rows), -winding.span.start)):
        section = section_of[winding.rows[0]]
        voltage = nodes.voltage[winding.rows]
        if section not in grounded and np.abs(voltage).max() > LIVE_VOLTAGE:
            grounded.add(section)
            matrix = added.setdefault(winding.transformer, np.zeros_like(winding.primitive.admittance))
            matrix[winding.span, winding.span] += _holding_admittance(winding, voltage)
    return added


def _zero_sequence_paths(element: Element, primitive: Primitive, nodes: NodeTable, ground: int) -> list[_Edge]:
    if element.is_branch and element.kind not in TRANSFORMERS:
        wires = [wire for wire in element.wires if element.opened.isdisjoint(wire) and set(wire) <= set(element.nodes)]
        return [(nodes.row_of[near], nodes.row_of[far]) for near, far in wires]
    if element.opened:
        return []
    if not element.is_branch:
        return _paths_of_shunt(primitive.rows, primitive.admittance, ground)
    windings = _windings(element, primitive)
    if not any(_floats(winding.admittance) for winding in windings):
        paired = pairings(element, primitive, [nodes.nodes[row] for row in primitive.rows])
        return [edge for one in paired for edge in zip(primitive.rows[one.near], primitive.rows[one.far], strict=True)]
    # Zero sequence does not pass a floating winding, so each side acts as a shunt.
    return [edge for winding in windings for edge in _paths_of_shunt(winding.rows, winding.admittance, ground)]


def _paths_of_shunt(rows: Ints, admittance: Complexes, ground: int) -> list[_Edge]:
    """Join these nodes to ground, or only to one another if the shunt floats."""
    common = rows[0] if _floats(admittance) else ground
    return [(common, row) for row in rows]


def _windings(transformer: Element, primitive: Primitive) -> list[_Winding]:
    spans = [slice(places[0], places[-1] + 1) for places in primitive.places_by_bus]
    return [_Winding(transformer.name, primitive, span) for span in spans]


def _floats(admittance: Complexes) -> bool:
    """Say whether raising all its nodes' voltages together draws next to no current."""
    return bool(np.abs(admittance.sum(axis=1)).max() <= _FLOATING * np.abs(admittance).max())


def _holding_admittance(winding: _Winding, voltage: Complexes) -> Complexes:
    """Return a matrix of rank one that resists a common shift of these voltages, and draws nothing at them."""
    # The vector of ones, less its part along the voltages, so that `shares @ voltage` is zero.
    shares = 1 - voltage.conj() * voltage.sum() / np.vdot(voltage, voltage)
    strength = _GROUNDING_STRENGTH * winding.admittance[0, 0]
    return strength * np.outer(shares.conj(), shares) / np.vdot(shares, shares)
