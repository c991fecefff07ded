"""The first release's guesses at a wrong status, which `track` must follow in a team with an area of that release."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.estimation.measurement_model import MeasurementModel
from tieline_core.estimation.solver import Solver
from tieline_core.measurements.scan import Scan
from tieline_core.model import terminals

_CLEAR_SIGMAS = 5.0
_CLEAR_FLOW = 1e-6
"""A meter shows a flow if it reads more than so many sigmas and, if it is exact, more than so many per unit."""
_OPPOSITE = 0.1
"""Two misses are equal and opposite if their sum is less than this share of their difference. Losses are less."""
_NO_MISS = -1e100
"""Below any miss, so that the area that has one for a bus prevails."""


def suspects_by_flow_meters(model: MeasurementModel, scan: Scan, unexpected: Bools) -> Ints:
    """Open branches that carry power, and closed ones whose meters, two or more, all read nothing.

    A closed branch may well be idle, so one of its readings must also be `unexpected`.
    """
    meters = model.meters.in_table("branches")
    meters = meters[np.isfinite(scan.values[meters] + scan.sigmas[meters]) & ~np.isin(meters, model.angle_rows)]

    def count_by_branch(flags: Bools) -> Floats:
        return np.bincount(model.meters.element[meters], flags, model.network.branch_count)

    shows_flow = np.abs(scan.values[meters]) > _CLEAR_SIGMAS * scan.sigmas[meters] + _CLEAR_FLOW
    carries_power = count_by_branch(shows_flow) > 0
    is_idle = ~carries_power & (count_by_branch(~shows_flow) > 1) & (count_by_branch(unexpected[meters]) > 0)
    return np.flatnonzero(np.where(model.network.closed.any(axis=0), is_idle, carries_power))


async def suspects_by_injections(solver: Solver, misses: Floats, rejected: Bools) -> Ints:
    """Branches at whose two ends rejected injections miss by equal and opposite amounts: the flow that is wrong."""
    model = solver.model
    branches = solver.network.part.grid.branches
    meters = np.flatnonzero(rejected & model.is_injection & (model.meter_quantities == terminals.P))
    at_buses = np.full(len(solver.network.keys), _NO_MISS)
    at_buses[model.equations.node[meters]] = misses[meters]
    at_buses = await solver.system.largest(at_buses)
    at_from = at_buses[branches.from_bus]
    at_to = at_buses[branches.to_bus]
    return np.flatnonzero(np.abs(at_from + at_to) < _OPPOSITE * np.abs(at_from - at_to))


def meters_on(model: MeasurementModel, branches: Ints) -> Bools:
    """By meter: whether it stands on one of these branches."""
    meters = model.meters.in_table("branches")
    chosen = np.zeros(model.meter_count, dtype=bool)
    chosen[meters] = np.isin(model.meters.element[meters], branches)
    return chosen


async def distrust(solver: Solver, branches: Ints) -> Bools:
    """Drop the zero injections at the ends of these branches. Returns the meters whose equations hold their flow."""
    model = solver.model
    table = solver.network.part.grid.branches
    at_ends = np.zeros(len(solver.network.keys))
    at_ends[table.from_bus[branches]] = 1.0
    at_ends[table.to_bus[branches]] = 1.0
    model.distrusted = (await solver.system.largest(at_ends))[: solver.network.node_count] > 0
    injections_beside = model.is_injection & model.distrusted[model.equations.node[: model.meter_count]]
    return injections_beside | meters_on(model, branches)
