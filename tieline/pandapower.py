"""Stands in for `pandapower.estimation`: `from tieline.pandapower import estimate`."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from tieline import api
from tieline.keywords import refuses_unknown_keywords
from tieline.launcher.session import Areas
from tieline_core.arrays import Bools, Ints
from tieline_core.errors import DivergenceError, InputError, IterationLimitError, listing
from tieline_core.formats.pandapower.results import clear_results, write_back
from tieline_core.formats.pandapower.tables import is_net
from tieline_core.grid import topology
from tieline_core.grid.tables import Grid, Loads
from tieline_core.measurements.meters import CODES
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import OptionValue
from tieline_core.methods.table import DEFAULT_METHOD
from tieline_core.results.result import Result

__all__ = ["estimate"]

_METHOD_OF_ALGORITHM = {
    "wls": "wls",
    "wls_with_zero_constraint": "wls",
    "irwls": "robust",
    "lp": "robust",
    "opt": "robust",
}
"""For each of pandapower's algorithms, the method that does its job."""

_CALLER_STACK_LEVEL = 4
"""A warning should point at the caller's line, past `_report`, `estimate` and its decorator."""


class EstimateReturn(TypedDict):
    """The dictionary that pandapower's estimator returns, with Tieline's own result added."""

    success: bool
    num_iterations: int | None
    objective_function_value: float | None
    time: str
    result: Result


@refuses_unknown_keywords
def estimate(
    net: api.Net,
    algorithm: str | None = None,
    init: str = "flat",
    tolerance: float | None = 1e-6,
    maximum_iterations: int | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    *,
    scan: Measurements | None = None,
    areas: Areas = 1,
    method: str | None = None,
    variant: str | None = None,
    coupling: str | None = None,
    pseudo: float | None = None,
    slots: int = 0,
    injections: api.FilePath | Sequence[api.FilePath] | None = None,
    model_errors: str | None = None,
    reference: int | str | None = None,
    uncertainty: bool | None = None,
    max_iterations: int | None = None,
    sweeps: int | None = None,
    forgetting: float | None = None,
    weighting: str | None = None,
    passes: int | None = None,
    agreement: str | None = None,
    method_options: Mapping[str, OptionValue] | None = None,
    progress: api.Progress = iter,
    calculate_voltage_angles: object = None,
    fuse_buses_with_bb_switch: object = None,
    debug_mode: object = None,
    estimator: object = None,
    a: object = None,
) -> EstimateReturn:
    """Estimate from `net.measurement`, fill `net.res_bus_est` and its siblings, and return pandapower's dictionary.

    The arguments up to `zero_injection` are pandapower's. Those from `scan` to `progress` are those of
    `tieline.estimate`, and `method` and `max_iterations` win over `algorithm` and `maximum_iterations`. `init` and the
    arguments from `calculate_voltage_angles` on have no effect: they are accepted so that existing calls still run.

    As in pandapower, an iteration that fails raises no error: `success` is false, and the tables stay empty.
    """
    if not is_net(net):
        raise InputError(f"a pandapower net is needed, not {type(net).__name__}")
    clear_results(net)
    method_of_algorithm = _method_for(algorithm)
    grid = api.read_grid(net)
    if grid.readings is None:
        raise InputError("net.measurement is empty")
    try:
        result = api.estimate(
            _with_zero_injections(grid, zero_injection),
            scan,
            areas,
            method_of_algorithm if method is None else method,
            variant=variant,
            coupling=coupling,
            pseudo=pseudo,
            slots=slots,
            injections=injections,
            model_errors=model_errors,
            reference=reference,
            uncertainty=uncertainty,
            tolerance=tolerance,
            max_iterations=maximum_iterations if max_iterations is None else max_iterations,
            sweeps=sweeps,
            forgetting=forgetting,
            weighting=weighting,
            passes=passes,
            agreement=agreement,
            method_options=method_options,
            progress=progress,
        )
    except (DivergenceError, IterationLimitError) as error:
        return _report(error.result)
    if not isinstance(result, Result):
        raise InputError("a net's result tables hold one scan; estimate a series with tieline.estimate")
    write_back(net, result)
    return _report(result)


def _method_for(algorithm: str | None) -> str:
    if algorithm is None:
        return DEFAULT_METHOD
    if algorithm not in _METHOD_OF_ALGORITHM:
        choices = ", ".join(_METHOD_OF_ALGORITHM)
        raise InputError(f"Tieline has nothing for the algorithm '{algorithm}'; choose from {choices}")
    return _METHOD_OF_ALGORITHM[algorithm]


def _report(result: Result) -> EstimateReturn:
    """Issue the result's message and warnings as Python warnings, and return pandapower's dictionary."""
    summary = result.summary
    for message in [summary.get("message"), *summary.get("warnings", ())]:
        if message:
            warnings.warn(message, stacklevel=_CALLER_STACK_LEVEL)
    return EstimateReturn(
        success=result.status != "failed" and not summary["unobservable_buses"],
        num_iterations=summary.get("iterations"),
        objective_function_value=summary.get("objective"),
        time=time.strftime("%Y-%m-%d %H:%M:%S"),
        result=result,
    )


def _with_zero_injections(grid: Grid, choice: str | Iterable[int] | None) -> Grid:
    """Return the grid with pandapower's choice of zero injections.

    Tieline takes a bus with no load, generator or injection meter for a zero injection. A net made for estimation
    often lists no loads, so pandapower does that only on request. Loads are removed or added here to the same effect.
    """
    if choice is None:
        return _with_zero_injections_only_at(grid, [])
    if not isinstance(choice, str):
        return _with_zero_injections_only_at(grid, list(choice))
    if choice in ("aux_bus", "none"):
        return _with_zero_injections_only_at(grid, [])
    if choice in ("no_inj_bus", "auto"):
        return grid
    if choice == "zero_pwr_bus":
        return _without_loads_and_generators(grid, _has_no_scheduled_power(grid))
    raise InputError(f"zero_injection is aux_bus, no_inj_bus, zero_pwr_bus or a list of buses, not '{choice}'")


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
    unknown = set(named) - set(ids.tolist())
    if unknown:
        raise InputError(f"zero_injection names no bus of the net: {listing(sorted(unknown, key=str))}")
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
