"""Monte Carlo power flows: what the SCADA meters would read under given injections."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Floats, Ints
from tieline_core.errors import PowerFlowError
from tieline_core.grid import topology
from tieline_core.grid.part import Part
from tieline_core.grid.tables import DC, Branches, Generators, Grid
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.model import terminals
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.simulation import Plant

_HELD_VOLTAGE, _ORDER, _UNMETERED = 0.01, 0.2, 0.3
"""The relative spread of what no history covers: held voltages, converters' powers, and other injections."""


def standing_alone(part: Part) -> tuple[Grid, Ints]:
    """An area with a power flow of its own, and the buses that stand for its neighbours.

    A converter of another area becomes a line to a new bus. An island with no source is fed from its first neighbour.
    """
    grid, count = part.grid, len(part.grid.buses)
    ports = part.ports.bus[np.isin(part.ports.key, part.sharing.key[part.sharing.borrowed])]
    added = count + np.arange(len(ports))
    buses = grid.buses.followed_by(replace(grid.buses.take(ports), shunt=0j * ports, reference=ports < 0))
    lines = Branches.of(id=0 * ports, from_bus=ports, to_bus=added, impedance=part.typical_impedance)
    grid = replace(grid, buses=buses, branches=grid.branches.followed_by(lines))
    outside, island = np.append(np.flatnonzero(~part.own), added), topology.islands(grid)
    converters = grid.converters.take(grid.converters.in_service & (grid.converters.dc_control != "power"))
    held = grid.generators.bus[grid.generators.in_service & ~np.isnan(grid.generators.vm_pu)]
    fed = island[np.concatenate([np.flatnonzero(buses.reference), converters.dc_bus, held[buses.phase[held] == DC]])]
    feeding = outside[~np.isin(island[outside], fed)]
    feeding = feeding[np.unique(island[feeding], return_index=True)[1]]
    reference = buses.reference | (np.isin(np.arange(len(buses)), feeding) & (buses.phase != DC))
    generators = grid.generators.followed_by(Generators.of(bus=feeding, vm_pu=1.0))
    return replace(grid, buses=replace(buses, reference=reference), generators=generators), np.setdiff1d(
        outside, feeding
    )


class Trials:
    def __init__(self, part: Part, grid: Grid, inputs: Meters, example: Floats, outputs: Meters) -> None:
        """`grid` is the whole one with its stored voltages, or else the part's. `example` is a scan of the inputs."""
        outside = np.empty(0, dtype=np.int64)
        if len(part.sharing):
            grid, outside = standing_alone(part)
        self._plant, self._outputs = Plant(PowerFlow(grid), inputs), outputs
        self._nominal = grid.scheduled_power()
        self._spread = _UNMETERED * (np.abs(self._nominal.real) + 1j * np.abs(self._nominal.imag))
        # A neighbour draws about what the example's tie meter shows, or else anything up to the area's own load.
        self._spread[outside] = (0.25 + 0.15j) * np.abs(self._nominal.real).sum()
        for row in inputs.in_table("branches").tolist():
            far = (grid.branches.to_bus, grid.branches.from_bus)[inputs.side[row]][inputs.element[row]]
            unit = {CODES["p_flow"]: 1, CODES["dc_p_flow"]: 1, CODES["q_flow"]: 1j}.get(inputs.type[row])
            if far in outside and unit and np.isfinite(example[row]):
                self._nominal[far] -= unit * example[row]
                self._spread[far] += unit * abs(example[row]) / 2
        self._orders, kinds = self._plant.flow.orders
        self._order_spread = np.select(
            [kinds == terminals.MAGNITUDE, kinds == terminals.ELSEWHERE], [_HELD_VOLTAGE, _ORDER]
        )
        # Among a converter's orders, those near 1 pu are voltages, taps and cosines.
        self._order_spread[np.abs(self._orders - 1) < 0.3] = (
            _HELD_VOLTAGE * (self._order_spread > 0)[np.abs(self._orders - 1) < 0.3]
        )
        if len(part.sharing):  # the voltage that a neighbour gives is less well known than a substation's
            self._order_spread[kinds == terminals.MAGNITUDE] *= 3

    def readings(self, injections: Floats, random: np.random.Generator) -> Floats:
        """NaN if there is no power flow."""
        draws = random.standard_normal((2, len(self._nominal)))
        active, reactive = (
            self._nominal.real + self._spread.real * draws[0],
            self._nominal.imag + self._spread.imag * draws[1],
        )
        is_reactive = self._outputs.type == CODES["q_inj"]
        active[self._outputs.element[~is_reactive]] = injections[~is_reactive]
        reactive[self._outputs.element[is_reactive]] = injections[is_reactive]
        orders = self._orders * (1 + self._order_spread * random.standard_normal(len(self._orders)))
        try:
            return self._plant.true_values(self._plant.flow.solve(active + 1j * reactive, orders))
        except PowerFlowError:
            return np.full(len(self._plant.meters), np.nan)

    def sensitivity(self, injections: Floats, step: float) -> Floats:
        """By injection: how each reading moves with it."""
        moved = [self.readings(injections + step * unit, np.random.default_rng(0)) for unit in np.eye(len(injections))]
        return np.nan_to_num((np.array(moved) - self.readings(injections, np.random.default_rng(0))) / step)
