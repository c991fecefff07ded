"""Stands in for `pandapower.estimation`: `from tieline.pandapower import estimate`."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tieline import api
from tieline_core.errors import DivergenceError, InputError, IterationLimitError, listing
from tieline_core.formats.pandapower.results import clear_results, write_back
from tieline_core.formats.pandapower.tables import is_net
from tieline_core.grid import topology
from tieline_core.grid.tables import Grid, Loads
from tieline_core.measurements.meters import CODES

__all__ = ["estimate"]

_METHODS = {"wls": "wls", "wls_with_zero_constraint": "wls", "irwls": "robust", "lp": "robust", "opt": "robust"}
_NEEDLESS = ("calculate_voltage_angles", "fuse_buses_with_bb_switch", "debug_mode", "estimator", "a")


def estimate(
    net: Any, algorithm: str | None = None, init: str = "flat", tolerance: float = 1e-6,
    maximum_iterations: int | None = None, zero_injection: str | Iterable[int] | None = "aux_bus", **options: Any,
) -> dict[str, Any]:  # fmt: skip
    """Estimate from `net.measurement`, and fill `net.res_bus_est` and its siblings.

    The named arguments are pandapower's; `init` has no effect. Other keywords are those of `tieline.estimate`.
    Returns pandapower's dictionary, with Tieline's own Result under "result".
    """
    if not is_net(net):
        raise InputError(f"a pandapower net is needed, not {type(net).__name__}")
    clear_results(net)
    if algorithm is not None and algorithm not in _METHODS:
        raise InputError(f"Tieline has nothing for the algorithm '{algorithm}'; choose from {', '.join(_METHODS)}")
    settings: dict[str, Any] = {"method": _METHODS.get(str(algorithm), "robust"), "max_iterations": maximum_iterations}
    settings |= {name: value for name, value in options.items() if name not in _NEEDLESS}
    grid = api.read_grid(net)
    if grid.readings is None:
        raise InputError("net.measurement is empty")
    try:
        result = api.estimate(_with_zero_injections(grid, zero_injection), tolerance=tolerance, **settings)
    except (DivergenceError, IterationLimitError) as error:
        result = error.result
    else:
        write_back(net, result)
    summary = result.summary
    for message in filter(None, [summary.get("message"), *summary.get("warnings", ())]):
        warnings.warn(message, stacklevel=2)
    return {
        "success": result.status == "ok", "num_iterations": summary.get("iterations"),
        "objective_function_value": summary.get("objective"), "time": time.strftime("%Y-%m-%d %H:%M:%S"),
        "result": result,
    }  # fmt: skip


def _with_zero_injections(grid: Grid, choice: str | Iterable[int] | None) -> Grid:
    """A net made for estimation often lists no loads, so a bare bus is a zero injection only on request."""
    ids = grid.buses.id
    if choice is None or isinstance(choice, str):
        if choice in ("no_inj_bus", "auto"):
            return grid
        if choice == "zero_pwr_bus":
            scheduled, generators = grid.scheduled_power(), grid.generators
            scheduled[generators.bus[generators.in_service & ~np.isnan(generators.vm_pu)]] = 1
            return _emptied(grid, scheduled == 0)
        if choice not in (None, "aux_bus", "none"):
            raise InputError(f"zero_injection is aux_bus, no_inj_bus, zero_pwr_bus or a list of buses, not '{choice}'")
        choice = ()
    named = list(choice)
    if unknown := set(named) - set(ids.tolist()):
        raise InputError(f"zero_injection names no bus of the net: {listing(sorted(unknown, key=str))}")
    known = np.isin(ids, named) | (ids < 0)
    grid = _emptied(grid, known)
    # Busbars that switches join are one node to pandapower, and one unknown injection serves them all.
    switches = grid.branches.take(topology.joining_branches(grid) & (grid.branches.impedance == 0))
    node = topology.components(len(ids), switches.from_bus, switches.to_bus)
    readings = grid.readings.readings
    metered = readings.element[np.isin(readings.type, (CODES["p_inj"], CODES["q_inj"]))]
    known[metered] = True
    for table in (grid.loads, grid.generators):
        known[table.bus[table.in_service]] = True
    first = np.unique(node, return_index=True)[1]
    free = first[~np.isin(node[first], node[known])]
    # A meter that is switched off must not turn its bus into a zero injection.
    free = np.union1d(free, metered[~np.isin(ids[metered], named)])
    return replace(grid, loads=grid.loads.followed_by(Loads.of(bus=free)))


def _emptied(grid: Grid, buses: Any) -> Grid:
    loads, generators = grid.loads, grid.generators
    return replace(grid, loads=loads.take(~buses[loads.bus]), generators=generators.take(~buses[generators.bus]))
