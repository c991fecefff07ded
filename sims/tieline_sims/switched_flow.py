"""The power flow of a grid that has been switched, with the controls that take over when their usual holder is cut off.

| After the switching | What happens |
|---|---|
| An island has a generator that holds a voltage | The bus of its largest generation is its slack |
| A planned island has only generators of fixed output | The largest of them holds the voltage, and is its slack |
| An AC island is fed only through VSCs | One of them holds its voltage, and is its slack |
| A DC grid has lost the converter that held its voltage | Another one that has a supply holds it |
| An island has none of these | It is dead |
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools
from tieline_core.grid import supply, topology
from tieline_core.grid.switching import SwitchingState
from tieline_core.grid.tables import Grid
from tieline_core.model.power_flow import PowerFlow


def switched_flow(normal: PowerFlow, switching: SwitchingState, planned: Bools) -> PowerFlow:
    """Return the power flow of the same grid in another state. `planned` marks the buses of planned islands."""
    grid = _with_island_generators(switching.applied_to(normal.grid), planned)
    grid, forming = _with_backup_converters(grid, normal.network.part.nodes.reference)
    return PowerFlow(grid, forming)


def _with_island_generators(grid: Grid, planned: Bools) -> Grid:
    """Return the grid with a generator holding 1 pu in each planned island that has generation but no source."""
    if not planned.any():
        return grid
    generators = grid.generators
    island = topology.islands(grid)
    group = supply.supply_groups(grid, island)
    may_form = planned & ~supply.supplied(grid, island)
    is_able = generators.in_service & (generators.p_mw > 0) & may_form[generators.bus]
    output_mw = np.bincount(generators.bus, generators.p_mw * is_able, len(island))
    slacks = supply.best_in_each_island(group, np.where(output_mw > 0, output_mw, supply.NO_CANDIDATE))
    vm_pu = np.where(is_able & np.isin(generators.bus, slacks), 1.0, generators.vm_pu)
    return replace(grid, generators=replace(generators, vm_pu=vm_pu))


def _with_backup_converters(grid: Grid, usual_slacks: Bools) -> tuple[Grid, Bools]:
    """Return the grid with each live DC grid's voltage held, and which VSCs are the slack of their AC island.

    Supply spreads from the islands with a slack of their own, one converter at a time. A DC grid is taken up by a
    converter that controls its voltage already, if one has a supply.
    """
    converters = grid.converters
    forming = np.zeros(len(converters), dtype=bool)
    if not len(converters):
        return grid, forming
    island = topology.islands(grid)
    ac_island = island[converters.bus]
    dc_island = island[converters.dc_bus]
    is_on, _ = topology.working_devices(grid)
    is_fed = np.bincount(island, supply.sources(grid) | usual_slacks) > 0
    controls = converters.dc_control.tolist()
    while True:
        feeds_dc = is_on & is_fed[ac_island] & ~is_fed[dc_island]
        feeds_ac = is_on & is_fed[dc_island] & ~is_fed[ac_island]
        controlling = feeds_dc & (converters.dc_control != "power")
        if controlling.any():
            is_fed[dc_island[controlling]] = True
        elif feeds_dc.any():
            row = int(feeds_dc.argmax())
            controls[row] = "voltage"
            is_fed[dc_island[row]] = True
        elif feeds_ac.any():
            row = int(feeds_ac.argmax())
            forming[row] = True
            is_fed[ac_island[row]] = True
        else:
            return replace(grid, converters=replace(converters, dc_control=np.array(controls))), forming
