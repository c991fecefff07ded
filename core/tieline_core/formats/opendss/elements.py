"""Which of OpenDSS's elements the grid model can hold, and the reduction that brings more of them into its form.

The model has three nodes at a bus, and no neutral.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.errors import listing
from tieline_core.formats.opendss.circuit import INJECTING, PASSIVE, Circuit, Element, Node


def without_inner_nodes(circuit: Circuit) -> Circuit:
    """Eliminate, exactly, the star points and idle tertiaries that belong to one element.

    An impedance from such a star point to ground becomes part of that element.
    """
    to_ground: dict[Node, complex] = {}
    merged = set()
    for element in circuit.elements:
        if element.kind in PASSIVE and len(element.nodes) == 1 and element.nodes[0].is_neutral:
            neutral = element.nodes[0]
            to_ground[neutral] = to_ground.get(neutral, 0) + element.admittance[0, 0]
            merged.add(element.name)
    others = [element for element in circuit.elements if element.name not in merged]
    users = Counter(node for element in others for node in element.nodes)

    def reduced(element: Element) -> Element:
        is_inner = _inner_nodes(element, users)
        if element.kind not in PASSIVE or not is_inner.any():
            return element
        return _kron_reduced(element, is_inner, to_ground)

    closed = {name: reduced(element) for name, element in circuit.closed.items() if name not in merged}
    banks = {name: [reduced(step) for step in steps] for name, steps in circuit.banks.items() if name not in merged}
    return replace(circuit, elements=[reduced(element) for element in others], closed=closed, banks=banks)


def _inner_nodes(element: Element, users: Counter[Node]) -> Bools:
    """Mark the neutral and tertiary nodes that no other element uses. `users` counts the enabled elements at a node."""
    own_uses = 1 if element.enabled else 0
    is_inner = []
    for node in element.nodes:
        is_tertiary = node.bus not in element.buses[:2]
        is_inner.append((node.is_neutral or is_tertiary) and users[node] <= own_uses)
    return np.array(is_inner, dtype=bool)


def _kron_reduced(element: Element, inner: Bools, to_ground: dict[Node, complex]) -> Element:
    outer = ~inner
    grounding = np.array([to_ground.get(node, 0) for node in element.nodes])
    y = element.admittance + np.diag(np.where(inner, grounding, 0))
    # The inner block of an idle delta winding is singular, hence least squares.
    through = np.linalg.lstsq(y[inner][:, inner], y[inner][:, outer], rcond=None)[0]
    return replace(
        element,
        nodes=[node for node, is_kept in zip(element.nodes, outer, strict=True) if is_kept],
        admittance=y[outer][:, outer] - y[outer][:, inner] @ through,
        powers=element.powers[outer],
    )


def without_open_windings(circuit: Circuit) -> Circuit:
    """Take the open windings off the transformers at three buses, whose branches cannot be switched one by one."""
    elements = []
    closed = dict(circuit.closed)
    for element in circuit.elements:
        open_buses = {node.bus for node in element.opened}
        is_kept = np.array([node.bus not in open_buses for node in element.nodes], dtype=bool)
        if len(element.connected_buses) > 2 and open_buses and len(element.opened) == np.count_nonzero(~is_kept):
            # The engine has already eliminated the open conductors from the matrix.
            closed[element.name] = replace(
                element,
                nodes=[node for node in element.nodes if node.bus not in open_buses],
                admittance=element.admittance[is_kept][:, is_kept],
                powers=element.powers[is_kept],
                opened=frozenset(),
            )
            elements.append(closed[element.name])
        else:
            elements.append(element)
    return replace(circuit, elements=elements, closed=closed)


def why_unsupported(element: Element) -> str | None:
    """Return why the grid model cannot hold this element, or None if it can."""
    if element.kind not in PASSIVE + INJECTING:
        return f"Tieline has no model of a {element.kind}"
    neutrals = [f"{node.bus}.{node.number}" for node in element.nodes if node.is_neutral]
    if neutrals:
        return (
            f"it uses the neutral node {listing(neutrals)}, and Tieline models only the phases 1 to 3: "
            "ground the neutral (node 0) or reduce it into the phases"
        )
    if element.kind in PASSIVE:
        return _why_no_branch_or_shunt(element)
    if len(element.connected_buses) > 1:
        return "it is a source in series between two buses"
    return None


def _why_no_branch_or_shunt(element: Element) -> str | None:
    if element.is_branch and element.has_half_open_node:
        return "it has an open and a closed conductor on one node: open both or neither"
    if len(element.connected_buses) > 2 and element.opened:
        return "it has windings at three buses, and one of them is open in part: open all its phases or none"
    return None


def can_follow_tap(transformer: Element, winding: int) -> bool:
    """Say whether a tap on this winding, counted from 0, is a ratio at one end of all the transformer's branches."""
    ends = transformer.connected_buses if len(transformer.connected_buses) == 2 else transformer.connected_buses[:1]
    bus = transformer.buses[winding]
    return transformer.buses.count(bus) == 1 and ends[winding : winding + 1] == [bus]
