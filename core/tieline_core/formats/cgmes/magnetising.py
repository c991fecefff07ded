"""Where a transformer's magnetising admittance stands.

The files give one admittance for a winding. Some programs put all of it before the impedance, as pypowsybl does, and
others put half on each side. No file says which, but its solved state shows it: reactive power balances at the
transformers' buses under only one of the two.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Floats, Ints, sum_by
from tieline_core.formats.cgmes.model import BASE_MVA, Model
from tieline_core.grid.tables import Branches, Grid, Taps
from tieline_core.grid.topology import joining_branches

_CLEARLY_BETTER = 0.8
"""The halves must leave less than this share of the imbalance, so that a file's rounding does not decide."""


def placed_as_solved(grid: Grid, taps: Taps, model: Model, busbar: Ints) -> tuple[Grid, Taps]:
    """The grid and its taps, with the admittances halved if that fits the stored voltages better."""
    is_winding = np.isin(np.arange(len(grid.branches)), model.windings)
    half = np.where(is_winding, grid.branches.from_shunt / 2, 0)
    halved = replace(grid.branches, from_shunt=grid.branches.from_shunt - half, to_shunt=grid.branches.to_shunt + half)
    concerned = np.unique(busbar[np.append(halved.from_bus[half != 0], halved.to_bus[half != 0])])
    whole_misfit = np.nansum(_imbalance(grid, grid.branches, model, busbar)[concerned])
    halved_misfit = np.nansum(_imbalance(grid, halved, model, busbar)[concerned])
    if not halved_misfit < _CLEARLY_BETTER * whole_misfit:
        return grid, taps
    return replace(grid, branches=halved), replace(taps, from_shunt=taps.from_shunt / 2, to_shunt=taps.from_shunt / 2)


def _imbalance(grid: Grid, branches: Branches, model: Model, busbar: Ints) -> Floats:
    """By busbar: how far its reactive powers are from adding up to 0, or NaN where one of them is not stored."""
    buses = grid.buses
    count = len(buses)
    is_solved = np.isin(busbar, busbar[[bus.is_solved for bus in model.buses]])
    voltage = np.where(is_solved, buses.vm_pu * np.exp(1j * np.radians(buses.va_degree)), np.nan)
    with np.errstate(all="ignore"):
        behind = voltage[branches.from_bus] / (branches.ratio * np.exp(1j * np.radians(branches.shift_degree)))
        at_end = voltage[branches.to_bus]
        current = (behind - at_end) / branches.impedance
        into_from = behind * np.conj(current + behind * branches.from_shunt)
        into_to = at_end * np.conj(at_end * branches.to_shunt - current)
    stated = np.array([branch["solved"] for branch in model.branches]).reshape(-1, 2).T / BASE_MVA
    carries = joining_branches(grid) & (branches.impedance != 0)
    drawn = sum_by(busbar, buses.vm_pu**2 * np.conj(buses.shunt), count)
    for bus, power, stored in zip((branches.from_bus, branches.to_bus), (into_from, into_to), stated, strict=True):
        drawn += sum_by(busbar[bus[carries]], np.where(np.isnan(power), stored, power)[carries], count)
    for injection in model.injections:
        if injection.end.closed:
            drawn[busbar[injection.end.bus]] += injection.end.solved / BASE_MVA
    return np.abs(drawn.imag)
