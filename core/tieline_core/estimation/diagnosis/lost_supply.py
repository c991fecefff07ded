"""Sections that the model feeds, but whose voltmeters read no voltage.

No small change of the model leads there, so no score finds them. A section grows from such a voltmeter over the buses
that pass no power and read no voltage. Its lead is to open the branches that leave it.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.estimation.diagnosis.costs import Hypothesis
from tieline_core.estimation.diagnosis.screening import Lead
from tieline_core.estimation.diagnosis.tested_fit import TestedFit
from tieline_core.grid import topology
from tieline_core.linalg.modular import scramble
from tieline_core.measurements.voltmeters import count_voltmeters
from tieline_core.model import terminals
from tieline_core.model.equations import NetworkEquations, RowList

_QUIET_SIGMAS = 6.0
"""An estimated power within so many of a typical meter's sigmas may be none."""
_MOST_SECTIONS = 12
"""Each costs a trial."""


async def leads_of_lost_supply(fit: TestedFit) -> list[Lead]:
    """A lead for each section, in one order. One that should have no load counts as any other wrong status."""
    solver = fit.solver
    part = solver.original_part
    voltmeters = count_voltmeters(solver.original_meters, fit.scan.values, fit.scan.sigmas, len(part.own))
    is_seed = (voltmeters.dead > voltmeters.live) & part.nodes.alive
    if not await solver.in_any_area(bool(is_seed.any())):
        return []
    quiet_power = _QUIET_SIGMAS / np.sqrt(solver.observability.usual_weight)
    is_live = await _shared(fit, (voltmeters.show_life & ~is_seed) | _passes_power(fit, quiet_power)) > 0
    sections = await _grown(fit, np.where(is_seed & ~is_live, scramble(part.rows["buses"], 0), 0.0), is_live)

    should_draw = part.own & (np.abs(part.grid.scheduled_power().real) > quiet_power)
    own = np.unique(np.append(sections[part.own], -sections[should_draw]))
    told = await solver.exchange.gather(own[own != 0].astype(np.int64))
    branches = part.grid.branches
    is_joining = topology.joining_branches(part.grid)
    leads = []
    for name in np.unique(told[told > 0])[:_MOST_SECTIONS].tolist():
        leaving = is_joining & ((sections[branches.from_bus] == name) != (sections[branches.to_bus] == name))
        hypothesis = Hypothesis.LOST_SUPPLY if -name in told else Hypothesis.THROUGH_P
        leads.append(Lead(hypothesis, np.flatnonzero(leaving), float(name)))
    return leads


def _passes_power(fit: TestedFit, quiet_power: float) -> Bools:
    """By own bus: whether active power flows into any of its branches."""
    network = fit.solver.network
    sides, branches = np.nonzero(network.closed)
    rows = RowList(network)
    rows.add(terminals.P, network.end(branches, sides))
    equations = NetworkEquations(rows)
    passes = np.zeros(network.node_count, dtype=bool)
    passes[equations.node[np.abs(equations.values(fit.solver.state)) > quiet_power]] = True
    return fit.by_bus(passes) & fit.solver.original_part.own


async def _grown(fit: TestedFit, names: Floats, is_live: Bools) -> Floats:
    """By bus: the largest name that reaches it over buses that are not live, or 0."""
    grid = fit.solver.original_part.grid
    inside = grid.branches.take(topology.joining_branches(grid))
    inside = inside.take(~is_live[inside.from_bus] & ~is_live[inside.to_bus])
    group = topology.components(len(names), inside.from_bus, inside.to_bus)
    while True:
        by_group = np.zeros(len(names))
        np.maximum.at(by_group, group, names)
        names = await _shared(fit, by_group[group])
        if not await fit.solver.in_any_area(bool((names != by_group[group]).any())):
            return names


async def _shared(fit: TestedFit, by_bus: Floats) -> Floats:
    """By bus: the largest value that any area has for it."""
    by_pair = np.zeros(len(fit.solver.state))
    np.maximum.at(by_pair, fit.solver.node_of_bus, by_bus)
    return fit.by_bus(await fit.solver.system.largest(by_pair))
