"""Branches whose reported status the readings contradict."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.methods.wls import Wls
from tieline_core.model import terminals

_CLEAR = 5.0
"""In sigmas."""


def by_flow_meters(method: Wls, values: Floats, sigmas: Floats, unexpected: Bools) -> Ints:
    """Closed ones whose meters, two or more, all read nothing against expectation. And open ones that carry power."""
    problem, network = method.problem, method.network
    rows = problem.meters.in_table("branches")
    rows = rows[np.isfinite(values[rows] + sigmas[rows]) & ~np.isin(rows, problem.angle_rows)]

    def count(flags: Bools) -> Floats:
        return np.bincount(problem.meters.element[rows], flags, network.branch_count)

    carries = np.abs(values[rows]) > _CLEAR * sigmas[rows] + 1e-6
    idle = (count(~carries) > 1) & (count(carries) == 0) & (count(unexpected[rows]) > 0)
    return np.flatnonzero(np.where(network.closed.any(axis=0), idle, count(carries) > 0))


def meters_on(method: Wls, branches: Ints) -> Bools:
    meters = method.problem.meters
    rows, chosen = meters.in_table("branches"), np.zeros(len(meters), dtype=bool)
    chosen[rows] = np.isin(meters.element[rows], branches)
    return chosen


async def set_aside(method: Wls, branches: Ints) -> Bools:
    """Drop the zero injections at the ends of these branches. Returns the meters whose equations hold their flow."""
    problem, network, table = method.problem, method.network, method.network.part.grid.branches
    at_ends = np.zeros(len(network.keys))
    at_ends[table.from_bus[branches]] = at_ends[table.to_bus[branches]] = 1.0
    problem.distrusted = (await method.system.largest(at_ends))[: network.node_count] > 0
    beside = problem.is_injection & problem.distrusted[problem.equations.node[: problem.meter_count]]
    return beside | meters_on(method, branches)


async def by_injections(method: Wls, misses: Floats, rejected: Bools) -> Ints:
    """Those at whose two ends the injections miss by equal and opposite amounts: the flow that the model has wrong."""
    problem, network, branches = method.problem, method.network, method.network.part.grid.branches
    count = problem.meter_count
    rows = np.flatnonzero(rejected & problem.is_injection & (problem.equations.quantity[:count] == terminals.P))
    at_buses = np.full(len(network.keys), -1e100)
    at_buses[problem.equations.node[rows]] = misses[rows]
    at_buses = await method.system.largest(at_buses)
    near, far = at_buses[branches.from_bus], at_buses[branches.to_bus]
    return np.flatnonzero(np.abs(near + far) < 0.1 * np.abs(near - far))
