"""pandapower's choices of the buses that have no injection."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.formats.pandapower.arguments import named_buses
from tieline_core.grid import topology
from tieline_core.grid.tables import Grid, Loads
from tieline_core.measurements.meters import CODES


def with_zero_injections(grid: Grid, choice: str | Iterable[int] | None) -> Grid:
    """Return the grid with pandapower's choice of zero injections.

    Tieline takes a bus with no load, generator or injection meter for a zero injection. A net made for estimation
    often lists no loads, so pandapower does that only on request. Loads are removed or added here to the same effect.
    """
    word = choice if isinstance(choice, str) else None
    if choice is None or word in ("aux_bus", "none"):
        return _with_zero_injections_only_at(grid, [])
    if word in ("no_inj_bus", "auto"):
        return grid
    if word == "zero_pwr_bus":
        return _without_loads_and_generators(grid, _has_no_scheduled_power(grid))
    named = named_buses(grid.buses.id.tolist(), "zero_injection", choice, "aux_bus, no_inj_bus, zero_pwr_bus")
    return _with_zero_injections_only_at(grid, named)


def _has_no_scheduled_power(grid: Grid) -> Bools:
    """Say of each bus whether its power is scheduled to be zero. A generator that holds a voltage has no schedule."""
    is_zero = grid.scheduled_power() == 0
    generators = grid.generators
    holds_voltage = generators.in_service & ~np.isnan(generators.vm_pu)
    is_zero[generators.bus[holds_voltage]] = False
    return is_zero


def _with_zero_injections_only_at(grid: Grid, named: list[int]) -> Grid:
    """Make zero injections of the named buses and of the auxiliary ones, and give other bare buses a load of 0 MW."""
    ids = grid.buses.id
    is_auxiliary = ids < 0  # The reader numbers the buses that it adds, such as star points, below zero.
    is_zero_injection = np.isin(ids, named) | is_auxiliary
    grid = _without_loads_and_generators(grid, is_zero_injection)

    readings = grid.readings.readings
    metered = readings.element[np.isin(readings.type, (CODES["p_inj"], CODES["q_inj"]))]
    is_accounted_for = is_zero_injection.copy()
    is_accounted_for[metered] = True
    for table in (grid.loads, grid.generators):
        is_accounted_for[table.bus[table.in_service]] = True

    # A meter that is switched off must not turn its bus into a zero injection, so metered buses get a load too.
    metered_and_not_named = metered[~np.isin(ids[metered], named)]
    needs_load = np.union1d(_first_bus_of_each_bare_node(grid, is_accounted_for), metered_and_not_named)
    return replace(grid, loads=grid.loads.followed_by(Loads.of(bus=needs_load)))


def _first_bus_of_each_bare_node(grid: Grid, is_accounted_for: Bools) -> Ints:
    """Return one bus of each node at which no bus's injection is accounted for.

    Busbars that closed switches join are one node to pandapower, and one unknown injection serves them all.
    """
    switches = grid.branches.take(topology.joining_branches(grid) & (grid.branches.impedance == 0))
    node_of_bus = topology.components(len(grid.buses), switches.from_bus, switches.to_bus)
    _, first_buses = np.unique(node_of_bus, return_index=True)
    return first_buses[~np.isin(node_of_bus[first_buses], node_of_bus[is_accounted_for])]


def _without_loads_and_generators(grid: Grid, at_bus: Bools) -> Grid:
    loads = grid.loads.take(~at_bus[grid.loads.bus])
    generators = grid.generators.take(~at_bus[grid.generators.bus])
    return replace(grid, loads=loads, generators=generators)
