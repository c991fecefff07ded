"""Monte Carlo power flows: what the SCADA meters would read under given injections.

What no history covers is drawn at random in each trial: the other injections, the held voltages, the converters'
orders and, for one area of a larger grid, what its neighbours draw.
"""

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
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.model.power_flow import PowerFlow

_VOLTAGE_SPREAD = 0.01
"""The relative standard deviation of a held voltage, which a controller keeps close to its order."""
_ORDER_SPREAD = 0.2
"""The relative standard deviation of a converter's power or current, which operators change."""
_UNMETERED_SPREAD = 0.3
"""The relative standard deviation of an injection that has no history."""
_NEIGHBOUR_SPREAD = 0.25 + 0.15j
"""The standard deviations of a neighbour's P and Q, as shares of the area's own power. They allow for anything up to
about the area's own load."""
_TIE_FLOW_SPREAD = 0.5
"""The share of a metered tie flow that is added to the standard deviation of the neighbour beyond it."""
_NEIGHBOUR_VOLTAGE_WIDENING = 3
"""The voltage that a neighbour gives is so many times less well known than a substation's."""
_NEAR_ONE = 0.3
"""Among a converter's orders, those within this of 1 pu are voltages, taps and cosines."""
_COMPLEX_UNIT_OF_FLOW = {CODES["p_flow"]: 1, CODES["dc_p_flow"]: 1, CODES["q_flow"]: 1j}


def standing_alone(part: Part) -> tuple[Grid, Ints]:
    """Return an area as a grid with a power flow of its own, and the buses whose injections stand for its neighbours.

    An island with no source is fed from its first neighbour, whose injection is then not free to be drawn.
    """
    grid = _with_lines_for_foreign_converters(part)
    added = np.arange(len(part.grid.buses), len(grid.buses))
    neighbours = np.append(np.flatnonzero(~part.own), added)

    island = topology.islands(grid)
    in_unfed_island = neighbours[~np.isin(island[neighbours], island[_source_buses(grid)])]
    _, first_of_island = np.unique(island[in_unfed_island], return_index=True)
    feeding = in_unfed_island[first_of_island]

    reference = grid.buses.reference.copy()
    reference[feeding[grid.buses.phase[feeding] != DC]] = True
    generators = grid.generators.followed_by(Generators.of(bus=feeding, vm_pu=1.0))
    grid = replace(grid, buses=replace(grid.buses, reference=reference), generators=generators)
    return grid, np.setdiff1d(neighbours, feeding)


def _with_lines_for_foreign_converters(part: Part) -> Grid:
    """Return the area's grid, with a line to a new bus in place of each converter of another area."""
    grid = part.grid
    ports = part.ports.bus[np.isin(part.ports.key, part.sharing.key[part.sharing.borrowed])]
    count = len(ports)
    buses = replace(grid.buses.take(ports), shunt=np.zeros(count, dtype=complex), reference=np.zeros(count, dtype=bool))
    lines = Branches.of(
        id=np.zeros_like(ports),
        from_bus=ports,
        to_bus=len(grid.buses) + np.arange(count),
        impedance=part.typical_impedance,
    )
    return replace(grid, buses=grid.buses.followed_by(buses), branches=grid.branches.followed_by(lines))


def _source_buses(grid: Grid) -> Ints:
    """Return the buses that can balance an island: AC references, and DC buses whose voltage is controlled."""
    converters = grid.converters
    controlled = converters.dc_bus[converters.in_service & (converters.dc_control != "power")]
    generators = grid.generators
    held = generators.bus[generators.in_service & ~np.isnan(generators.vm_pu)]
    return np.concatenate([np.flatnonzero(grid.buses.reference), controlled, held[grid.buses.phase[held] == DC]])


def _order_spreads(orders: Floats, kinds: Ints, has_neighbours: bool) -> Floats:
    """Return the relative standard deviation of each of the power flow's orders."""
    is_voltage = kinds == terminals.MAGNITUDE
    of_converter = kinds == terminals.ELSEWHERE
    spreads = np.zeros(len(orders))
    spreads[is_voltage] = _VOLTAGE_SPREAD
    spreads[of_converter] = _ORDER_SPREAD
    spreads[of_converter & (np.abs(orders - 1) < _NEAR_ONE)] = _VOLTAGE_SPREAD
    if has_neighbours:
        spreads[is_voltage] *= _NEIGHBOUR_VOLTAGE_WIDENING
    return spreads


class Trials:
    """Works out what the meters `inputs` read when the meters `outputs` have given injections.

    `grid` is the whole one with its stored voltages, or else the part's. `example` is one scan of the inputs.
    All values are in per unit.
    """

    def __init__(self, part: Part, grid: Grid, inputs: Meters, example: Floats, outputs: Meters) -> None:
        has_neighbours = len(part.sharing) > 0
        neighbours = np.empty(0, dtype=np.int64)
        if has_neighbours:
            grid, neighbours = standing_alone(part)
        self._outputs = outputs
        self._flow = PowerFlow(grid)
        rows = RowList(self._flow.network)
        self._is_live = rows.add_meters(inputs)
        self._equations = NetworkEquations(rows)

        # By bus: the mean and the standard deviation of the injection, with P real and Q imaginary.
        self._mean = grid.scheduled_power()
        self._spread = _UNMETERED_SPREAD * (np.abs(self._mean.real) + 1j * np.abs(self._mean.imag))
        self._spread[neighbours] = _NEIGHBOUR_SPREAD * np.abs(self._mean.real).sum()
        self._follow_tie_meters(grid, neighbours, inputs, example)

        self._orders, kinds = self._flow.orders
        self._order_spread = _order_spreads(self._orders, kinds, has_neighbours)

    def _follow_tie_meters(self, grid: Grid, neighbours: Ints, inputs: Meters, example: Floats) -> None:
        """Let each neighbour draw about what the example shows on the tie lines to it."""
        far_bus_by_side = (grid.branches.to_bus, grid.branches.from_bus)
        for row in inputs.in_table("branches").tolist():
            far_bus = far_bus_by_side[inputs.side[row]][inputs.element[row]]
            unit = _COMPLEX_UNIT_OF_FLOW.get(inputs.type[row])
            if far_bus in neighbours and unit is not None and np.isfinite(example[row]):
                self._mean[far_bus] -= unit * example[row]
                self._spread[far_bus] += unit * abs(example[row]) * _TIE_FLOW_SPREAD

    def readings(self, injections: Floats, random: np.random.Generator) -> Floats:
        """Return the inputs' exact values in one trial with these injections, or NaN if it has no power flow."""
        active = self._mean.real + self._spread.real * random.standard_normal(len(self._mean))
        reactive = self._mean.imag + self._spread.imag * random.standard_normal(len(self._mean))
        is_reactive = self._outputs.type == CODES["q_inj"]
        active[self._outputs.element[~is_reactive]] = injections[~is_reactive]
        reactive[self._outputs.element[is_reactive]] = injections[is_reactive]
        orders = self._orders * (1 + self._order_spread * random.standard_normal(len(self._orders)))
        try:
            state = self._flow.solve(active + 1j * reactive, orders)
        except PowerFlowError:
            return np.full(len(self._is_live), np.nan)
        return np.where(self._is_live, self._equations.values(state), 0.0)

    def sensitivity(self, injections: Floats, step: float) -> Floats:
        """Return how each reading moves with each injection, by finite differences. A row is an injection."""

        def readings_with_same_draws(changed: Floats) -> Floats:
            return self.readings(changed, np.random.default_rng(0))

        moved = [readings_with_same_draws(injections + step * unit) for unit in np.eye(len(injections))]
        return np.nan_to_num((np.array(moved) - readings_with_same_draws(injections)) / step)
