"""The solved state that a model stores, as a scan."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Ints
from tieline_core.formats.cgmes.model import BASE_MVA, Model
from tieline_core.grid import topology
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements

VM_SIGMA_PU = 0.001
POWER_SIGMA_MVA = 1.0
"""Wide enough for a load flow's tolerance and a file's rounding, and narrow enough that one tap step stands out."""
VA_SIGMA_DEGREE = 0.05
"""About `VM_SIGMA_PU` in radians, so that a voltage is as well known across as along."""
_WARNING = (
    "these readings are the model's solved state, which serves as the scan where none is given, with sigmas of "
    f"{VM_SIGMA_PU:g} pu, {VA_SIGMA_DEGREE:g} degrees and {POWER_SIGMA_MVA:g} MW or Mvar. "
    "Their estimate checks the model against its own solution, and is no measured state"
)


class _Reading(NamedTuple):
    """In per unit and radians."""

    id: str
    type: str
    element: int
    value: float
    sigma: float
    side: int = 0


def has_solved_state(model: Model) -> bool:
    """Whether the stored voltages are a solution. If all angles are the same, they are only a start for one."""
    return len({bus.solved_degree for bus in model.buses if bus.is_solved}) > 1


def solved_scan(model: Model, grid: Grid, busbar: Ints) -> Measurements:
    """A reading for each voltage, injection and flow that the model stores. `busbar` is by bus."""
    is_solved = np.array([bus.is_solved for bus in model.buses])
    island = topology.islands(grid)
    is_live = np.isin(island, island[is_solved])
    readings = [*_voltages(grid, is_solved, busbar), *_injections(model, grid, is_live), *_flows(model, grid, is_live)]
    ids, types, elements, values, sigmas, sides = zip(*(at for at in readings if math.isfinite(at.value)), strict=True)
    meters = Meters.of(type=[CODES[name] for name in types], element=elements, side=sides)
    scan = Measurements.in_per_unit(grid, meters, np.array(values), np.array(sigmas), ids)
    return replace(scan, warnings=(_WARNING,))


def _voltages(grid: Grid, is_solved: Bools, busbar: Ints) -> list[_Reading]:
    """Buses that closed switches join have one voltage, which is read once."""
    buses = grid.buses
    solved = np.flatnonzero(is_solved)
    readings = []
    for bus in np.sort(solved[np.unique(busbar[solved], return_index=True)[1]]).tolist():
        angle = math.radians(buses.va_degree[bus])
        readings.append(_Reading(f"vm-{buses.id[bus]}", "vm", bus, buses.vm_pu[bus], VM_SIGMA_PU))
        readings.append(_Reading(f"va-{buses.id[bus]}", "va", bus, angle, math.radians(VA_SIGMA_DEGREE)))
    return readings


def _injections(model: Model, grid: Grid, is_live: Bools) -> list[_Reading]:
    """A bus has a reading only if the power of everything at it is stored: one NaN makes the sum NaN."""
    totals: dict[int, complex] = {}
    for injection in model.injections:
        end = injection.end
        if end.closed and is_live[end.bus]:
            totals[end.bus] = totals.get(end.bus, 0j) - end.solved
    for bus, total in totals.items():
        if model.buses[bus].has_slack_power:
            totals[bus] = complex(math.nan, total.imag)
    return [at for bus in sorted(totals) for at in _powers("inj", str(grid.buses.id[bus]), bus, totals[bus])]


def _flows(model: Model, grid: Grid, is_live: Bools) -> list[_Reading]:
    readings = []
    for row, branch in enumerate(model.branches):
        for side, end in enumerate(("from", "to")):
            if branch[f"{end}_closed"] and is_live[branch[f"{end}_bus"]]:
                readings += _powers("flow", f"{grid.branches.id[row]}-{end}", row, branch["solved"][side], side)
    return readings


def _powers(kind: str, place: str, element: int, mva: complex, side: int = 0) -> list[_Reading]:
    sigma = POWER_SIGMA_MVA / BASE_MVA
    return [
        _Reading(f"p_{kind}-{place}", f"p_{kind}", element, mva.real / BASE_MVA, sigma, side),
        _Reading(f"q_{kind}-{place}", f"q_{kind}", element, mva.imag / BASE_MVA, sigma, side),
    ]
