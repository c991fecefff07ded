"""A pandapower net as a grid. pandapower turns ratings into per unit; the topology is read here.

No buses are fused: a switch between two is a branch. The grid's buses are those of `net.bus` in their order, and then
the star points of three-winding transformers. That of `trafo3w` k has the id -1 - k.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats, Ints, Labels, sum_by
from tieline_core.errors import FileError
from tieline_core.formats.pandapower.branches import branches_of
from tieline_core.formats.pandapower.conversion import convert
from tieline_core.formats.pandapower.injections import generators_of, loads_of
from tieline_core.formats.pandapower.readings import readings_from
from tieline_core.formats.pandapower.releases import import_pandapower
from tieline_core.formats.pandapower.shunts import shunt_powers, shunt_steps_of
from tieline_core.formats.pandapower.tables import (
    Net,
    bus_rows,
    faults_as_file_errors,
    flags,
    numbers,
    powers,
)
from tieline_core.formats.pandapower.tap_changers import with_tap_changers_of
from tieline_core.formats.pandapower.validation import faults_in
from tieline_core.grid import topology
from tieline_core.grid.checks import checked
from tieline_core.grid.tables import Buses, Grid


class _Slacks(NamedTuple):
    """The external grids and slack generators that are in service."""

    bus: Ints
    vm_pu: Floats
    va_degree: Floats


def grid_from_net(net: Net, source: object = "the pandapower net", name: str = "net") -> Grid:
    """Return a net as a grid, with `net.measurement` as its readings. The net is not changed.

    Faults are raised as a FileError about `source`. The grid is called `name` if the net has no name of its own.
    """
    import_pandapower("reading a net")
    with faults_as_file_errors(source):
        faults = list(faults_in(net))
        if faults:
            raise FileError(source, faults)
        slacks = _slacks(net)
        if not len(slacks.bus):
            raise FileError(source, [("", "it has no ext_grid or slack gen in service")])

        case = convert(net)
        branches, admittances = branches_of(net, case.branches, case.switch_rx_ratio)
        loads, load_names = loads_of(net)
        generators, generator_names = generators_of(net)
        grid = Grid(
            name=net.name if isinstance(net.name, str) and net.name else name,
            base_mva=float(net.sn_mva),
            buses=_buses(net, case.buses, slacks),
            branches=branches,
            loads=loads,
            generators=generators,
            admittances=admittances,
        )
        names = {"loads": load_names, "generators": generator_names}
        checked(grid, source, lambda table, row: names[table][row] if table in names else "")
        grid = with_tap_changers_of(net, replace(grid, shunt_steps=shunt_steps_of(net)))
        grid = _with_start_angles(_without_stranded_sources(grid))
        return replace(grid, readings=readings_from(net, grid, source))


def _slacks(net: Net) -> _Slacks:
    gens = net.gen[flags(net.gen) & flags(net.gen, "slack")]
    ext_grids = net.ext_grid[flags(net.ext_grid)]
    buses = np.append(bus_rows(net, gens), bus_rows(net, ext_grids))
    vm_pu = np.append(numbers(gens, "vm_pu"), numbers(ext_grids, "vm_pu"))
    va_degree = np.append(np.zeros(len(gens)), numbers(ext_grids, "va_degree"))
    bus_in_service = flags(net.bus)[buses]
    return _Slacks(buses[bus_in_service], vm_pu[bus_in_service], va_degree[bus_in_service])


def _buses(net: Net, matrix: Floats, slacks: _Slacks) -> Buses:
    """Return the buses and the star points, with shunts and the wards' impedances as their admittances to ground."""
    from pandapower.pypower.idx_bus import BASE_KV, BS, GS

    stars = net.trafo3w
    count = len(net.bus) + len(stars)
    matrix = matrix[:count]
    drawn = matrix[:, GS] - 1j * matrix[:, BS] + sum_by(bus_rows(net, net.shunt), shunt_powers(net), count)
    for table in (net.ward, net.xward):
        wards = table[flags(table)]
        drawn += sum_by(bus_rows(net, wards), powers(wards, "pz_mw", "qz_mvar"), count)

    zones = _zones(net)
    buses = Buses.of(
        id=np.append(net.bus.index, -1 - stars.index.to_numpy()).astype(np.int64),
        base_kv=matrix[:, BASE_KV],
        area=np.append(zones, zones[bus_rows(net, stars, "hv_bus")]),
        in_service=np.append(flags(net.bus), np.ones(len(stars), dtype=bool)),  # so that a trafo3w can be switched in
        shunt=drawn.conj() / net.sn_mva,
    )
    buses.reference[slacks.bus] = True
    buses.vm_pu[slacks.bus] = slacks.vm_pu
    buses.va_degree[slacks.bus] = slacks.va_degree
    return buses


def _zones(net: Net) -> Labels:
    """Return each bus's zone as text, empty where it has none. The float 2.0 becomes "2"."""
    if "zone" not in net.bus:
        return np.full(len(net.bus), "")
    zones = net.bus.zone.astype(object).where(net.bus.zone.notna(), "")
    return np.array([f"{zone:.15g}" if isinstance(zone, float) else str(zone) for zone in zones], dtype=str)


def _without_stranded_sources(grid: Grid) -> Grid:
    """Let no generator hold a voltage in an island without a slack. In pandapower only a slack keeps one alive."""
    island = topology.islands(grid)
    generators = grid.generators
    has_slack = np.isin(island[generators.bus], island[grid.buses.reference])
    return replace(grid, generators=replace(generators, vm_pu=np.where(has_slack, generators.vm_pu, np.nan)))


def _with_start_angles(grid: Grid) -> Grid:
    """Carry the slacks' angles through the vector groups: no power flow starts well from 150° away."""
    branches = grid.branches.take(topology.joining_branches(grid))
    plain = branches.take(branches.shift_degree == 0)
    shifting = branches.take(branches.shift_degree != 0)
    # A level is a set of buses with no phase shift between them.
    level = topology.components(len(grid.buses), plain.from_bus, plain.to_bus)
    from_level = level[shifting.from_bus]
    to_level = level[shifting.to_bus]

    reference = grid.buses.reference
    angles = np.full(len(level), np.nan)
    angles[level[reference]] = grid.buses.va_degree[reference]

    def carry(near: Ints, far: Ints, shifts: Floats) -> None:
        reached = np.isnan(angles[far]) & ~np.isnan(angles[near])
        angles[far[reached]] = angles[near[reached]] + shifts[reached]

    while (np.isnan(angles[from_level]) != np.isnan(angles[to_level])).any():
        carry(from_level, to_level, -shifting.shift_degree)
        carry(to_level, from_level, shifting.shift_degree)
    start = np.where(reference, grid.buses.va_degree, np.nan_to_num(angles[level]))
    return replace(grid, buses=replace(grid.buses, va_degree=start))
