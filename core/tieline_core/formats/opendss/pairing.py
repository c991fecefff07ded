"""Which of an element's nodes the grid's branches join.

A branch joins one node at the element's first bus to one at another. Every node is the end of at least one branch, so
where two buses have different numbers of nodes, as at a centre tap, some branches share an end. The branches say what
is connected and where meters can stand. The currents come from the element's whole matrix.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from tieline_core.arrays import Complexes, Floats, Ints
from tieline_core.formats.opendss.circuit import TRANSFORMERS, Element, Node
from tieline_core.formats.opendss.per_unit import Primitive

_JOINED = 1e-3
"""Two nodes are joined if the admittance between them is above this share of the largest between their buses."""


class Pairing(NamedTuple):
    """The branches from an element's first bus to one of its others."""

    id: str
    near: Ints
    far: Ints
    """By branch: the places of its from and to ends in the element's primitive matrix."""

    @property
    def is_one_to_one(self) -> bool:
        """Whether no two of the branches share an end."""
        return len(set(self.near.tolist())) == len(set(self.far.tolist())) == len(self.near)

    def matrix_in(self, primitive: Primitive) -> Complexes:
        """Return the admittances between the ends, with all from ends first."""
        ends = np.append(self.near, self.far)
        return primitive.admittance[np.ix_(ends, ends)]


def pairings(element: Element, primitive: Primitive, nodes: list[Node]) -> list[Pairing]:
    """Return an element's branches, by the bus that they lead to. `nodes` are those of the primitive's rows.

    Those to the second bus have the element's name. Those to a further one add the number of its winding, as `t/3`.
    """
    first, *others = primitive.places_by_bus
    found = []
    for bus, places in zip(element.connected_buses[1:], others, strict=True):
        merits = _merits(element, primitive.admittance[np.ix_(first, places)], nodes, first, places)
        near, far = _best_pairs(merits)
        is_second = list(dict.fromkeys(element.buses)).index(bus) == 1
        name = element.name if is_second else f"{element.name}/{element.buses.index(bus) + 1}"
        found.append(Pairing(name, first[near], places[far]))
    return found


def _merits(element: Element, across: Complexes, nodes: list[Node], near: Ints, far: Ints) -> Floats:
    """By two nodes: how well a branch between them fits. A wire counts most, then being joined, then a like phase."""
    merits = 2.0 * (np.abs(across) > _JOINED * np.abs(across).max())
    for row, column in np.ndindex(merits.shape):
        ends = (nodes[near[row]], nodes[far[column]])
        merits[row, column] += 0.5 * (ends[0].number == ends[1].number)
        merits[row, column] += 8.0 * (element.kind not in TRANSFORMERS and ends in element.wires)
    return merits


def _best_pairs(merits: Floats) -> tuple[Ints, Ints]:
    """Pair as many as can be paired one to one. The rest then share the end that suits them best."""
    near, far = linear_sum_assignment(merits, maximize=True)
    more_near = [row for row in range(merits.shape[0]) if row not in near]
    more_far = [column for column in range(merits.shape[1]) if column not in far]
    all_near = np.concatenate([near, more_near, merits[:, more_far].argmax(axis=0)])
    all_far = np.concatenate([far, merits[more_near].argmax(axis=1), more_far])
    return all_near.astype(np.int64), all_far.astype(np.int64)
