"""Which flows through switches, and which injections beside them, follow from Kirchhoff's current law.

Once the voltages are known, so are the flows into lines. What is left open is any flow that runs around a loop of
unmetered switches, or from one unmeasured injection to another. With an edge from each unmeasured injection to the
ground, both are loops of one graph.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.estimation.measurement_model import MeasurementModel
from tieline_core.estimation.observability import UNKNOWN, Observability
from tieline_core.grid.forests import lie_in_loops
from tieline_core.model import terminals


class Undetermined(NamedTuple):
    """What the readings leave open, in P or in Q."""

    flows: Bools
    """By switch."""
    injections: Bools
    """By node."""


def unmeasured_injections(model: MeasurementModel, rows: Bools) -> Bools:
    """By node, for P and for Q: none of the `rows` in use gives its injection, as a reading or as a zero."""
    network = model.network
    equations = model.equations
    nodes = network.node_count
    observes = model.observing_rows(rows)
    given = np.flatnonzero(observes & (equations.terminal >= nodes) & (equations.terminal < 2 * nodes))
    unmeasured = np.ones((nodes, 2), dtype=bool)
    unmeasured[equations.node[given], terminals.IS_REACTIVE[equations.quantity[given]].astype(int)] = False
    is_dc = network.is_dc[:nodes]
    unmeasured[is_dc, 1] = unmeasured[is_dc, 0]
    return unmeasured


def undetermined(from_bus: Ints, to_bus: Ints, unmeasured: Bools) -> Undetermined:
    """What is left open at switches between these buses, whose flows no meter gives."""
    ground = len(unmeasured)
    found = Undetermined(np.zeros(len(from_bus), dtype=bool), np.zeros(ground, dtype=bool))
    active, reactive = unmeasured.T
    for is_unmeasured in [active] if np.array_equal(active, reactive) else [active, reactive]:
        nodes = np.flatnonzero(is_unmeasured)
        in_loop = lie_in_loops(ground + 1, np.append(from_bus, nodes), np.append(to_bus, np.full(len(nodes), ground)))
        found.flows[in_loop[: len(from_bus)]] = True
        found.injections[nodes[in_loop[len(from_bus) :]]] = True
    return found


def loose_switches(model: MeasurementModel, observability: Observability) -> Ints:
    """The closed switches, as branches, whose flow the readings do not fix."""
    network = model.network
    return network.switches[observability.frames[network.switch_pairs] == UNKNOWN]


def balanced_nodes(model: MeasurementModel, observability: Observability) -> Bools:
    """By node: the flows of its switches add up to a known sum. Empty where each of them is known by itself."""
    loose = loose_switches(model, observability)
    if not len(loose):
        return np.empty(0, dtype=bool)
    branches = model.network.part.grid.branches
    unmeasured = unmeasured_injections(model, observability.rows)
    return ~undetermined(branches.from_bus[loose], branches.to_bus[loose], unmeasured).injections
