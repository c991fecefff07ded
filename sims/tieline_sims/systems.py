"""How the bundled AC/DC grids are made. The papers' drawings are not to hand, so each choice is stated here.

Buses are given by their rows, which count from 0, unless a name says that they are the papers' numbers.
`python -m tieline_sims.systems` writes the grids to the folder of bundled grids.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tieline_core.arrays import Ints
from tieline_core.formats.bundled import FOLDER, load_grid
from tieline_core.formats.native.grid_json import write_grid_json
from tieline_core.grid.tables import DC, Branches, Buses, Converters, Generators, Grid, Links, Loads

_SLACK_NUMBER = 69
_SLACK_OUTPUT_MW = 513.9
"""The slack bus of IEEE 118, and its output in that grid's power flow."""

_HUANG = "after Huang, Zhao, Wei, Pau and Sun's paper on estimation with multi-source data. "


def three118() -> Grid:
    """Build three IEEE 118 grids, joined by three AC ties and two LCC links.

    From the paper come the links' ends and orders, the tie 23-143, and that 85 is a boundary bus.
    """
    one = load_grid("case118")
    size = len(one.buses)
    buses = one.buses
    branches = one.branches
    loads = one.loads
    generators = one.generators
    for offset in (size, 2 * size):
        buses = buses.followed_by(one.buses)
        branches = branches.followed_by(_moved(one.branches, offset))
        loads = loads.followed_by(replace(one.loads, bus=one.loads.bus + offset))
        generators = generators.followed_by(replace(one.generators, bus=one.generators.bus + offset))

    rows = np.arange(3 * size)
    buses = replace(buses, id=rows + 1, area=(rows // size + 1).astype(str), reference=rows + 1 == _SLACK_NUMBER)
    # Only the first copy has a slack, so the others' slack generators are given the output that it had.
    was_slack = generators.bus % size + 1 == _SLACK_NUMBER
    generators = replace(generators, p_mw=np.where(was_slack, _SLACK_OUTPUT_MW, generators.p_mw))

    from_numbers = np.array([23, 85, 188])
    to_numbers = np.array([143, 321, 306])
    ties = Branches.of(
        id=0, from_bus=from_numbers - 1, to_bus=to_numbers - 1, impedance=0.01 + 0.08j, from_shunt=0.01j, to_shunt=0.01j
    )
    branches = _renumbered(branches.followed_by(ties))
    links = Links.of(
        id=[1, 2],
        rectifier_bus=[102, 25],
        inverter_bus=[329, 149],
        r_pu=0.052,
        rectifier_x_pu=0.1,
        inverter_x_pu=0.1,
        rectifier_order_pu=[0.63, 0.42],
        inverter_control=["angle", "voltage"],
        inverter_order=[17.0, 1.28],
        rectifier_tap=[1.02, 1.01],
        inverter_tap=[1.015, 1.036],
    )
    credit = "Three IEEE 118 grids joined after Zhang, Qi and Wang, IEEE Access 11, 2023. " + one.credit
    return Grid("three118", one.base_mva, buses, branches, loads, generators, links=links, credit=credit)


def hybrid33() -> Grid:
    """Build the 33-bus feeder with a DC ring.

    From the paper come the seven DC buses, of which 1, 3 and 5 have converters to the AC buses 6, 7 and 8.
    """
    feeder = load_grid("case33bw")
    dc_rows = 33 + np.arange(7)
    dc_ids = np.arange(7) + 1
    ac_buses = replace(feeder.buses, area=np.full(33, "ac"))
    dc_buses = Buses.of(id=dc_ids, phase=DC, base_kv=20.0, area="dc")
    dc_loads = Loads.of(bus=dc_rows[[1, 3, 5, 6]], p_mw=[0.2, 0.15, -0.2, 0.25])
    return replace(
        feeder,
        name="hybrid33",
        buses=ac_buses.followed_by(dc_buses),
        branches=feeder.branches.followed_by(_dc_ring(dc_rows)),
        loads=feeder.loads.followed_by(dc_loads),
        converters=_converters([5, 6, 7], dc_rows[[0, 2, 4]], ["voltage", "power", "power"], p_mw=[0.0, 0.2, -0.1]),
        credit="An AC/DC feeder after Kong, Yan, Guo, Xu and Fang, IEEE Access 6, 2018. " + feeder.credit,
    )


def acdc33() -> Grid:
    """Build the 33-bus feeder with two DC laterals.

    From the paper come the 33 buses, several DC regions, and generation at 9, 24 and 29. It is our choice that the
    ends of two laterals, buses 13 to 18 and 30 to 33, are DC, each behind a converter in place of the line that fed it.
    """
    feeder = load_grid("case33bw")
    number = np.arange(33) + 1
    area = np.select([(number >= 13) & (number <= 18), number >= 30], ["dc-1", "dc-2"], "ac")
    is_dc = area != "ac"
    joins_like_buses = is_dc[feeder.branches.from_bus] == is_dc[feeder.branches.to_bus]
    lines = feeder.branches.take(feeder.branches.in_service & joins_like_buses)
    impedances = np.where(is_dc[lines.from_bus], lines.impedance.real, lines.impedance)
    return replace(
        feeder,
        name="acdc33",
        buses=replace(feeder.buses, area=area, phase=np.where(is_dc, DC, 0)),
        branches=replace(lines, impedance=impedances),
        loads=replace(feeder.loads, q_mvar=np.where(is_dc[feeder.loads.bus], 0.0, feeder.loads.q_mvar)),
        generators=feeder.generators.followed_by(_feeder_generators(offset=0)),
        converters=_converters([11, 28], [12, 29], ["voltage", "voltage"], p_mw=[0.0, 0.0]),
        credit="An AC/DC feeder " + _HUANG + feeder.credit,
    )


def acdc106() -> Grid:
    """Build a meshed AC/DC grid of 106 buses, which is all that the paper says of it.

    Ours has three 33-bus feeders from one substation, each with two of its tie switches closed, and a DC ring of
    seven buses between their far ends.
    """
    feeder = load_grid("case33bw")
    dc_rows = 99 + np.arange(7)
    ids = np.arange(106) + 1
    buses = Buses.of(
        id=ids,
        phase=np.repeat([0, DC], [99, 7]),
        base_kv=np.repeat([12.66, 20], [99, 7]),
        area=np.repeat(["ac-1", "ac-2", "ac-3", "dc"], [33, 33, 33, 7]),
        reference=ids == 1,
    )

    is_closed_tie = np.isin(feeder.branches.id, (33, 37))
    meshed = replace(feeder.branches, in_service=feeder.branches.in_service | is_closed_tie)
    lines = Branches.of()
    loads = Loads.of()
    generators = feeder.generators
    for offset in (0, 33, 66):
        lines = lines.followed_by(_moved(meshed, offset))
        loads = loads.followed_by(replace(feeder.loads, bus=feeder.loads.bus + offset))
        generators = generators.followed_by(_feeder_generators(offset))
    from_substation = Branches.of(id=0, from_bus=0, to_bus=[33, 66], impedance=0.006 + 0.003j)
    lines = _renumbered(lines.followed_by(from_substation).followed_by(_dc_ring(dc_rows)))
    loads = loads.followed_by(Loads.of(bus=dc_rows[[1, 3, 5, 6]], p_mw=[0.2, 0.15, 0.1, 0.25]))
    converters = _converters([17, 50, 83], dc_rows[[0, 2, 4]], ["voltage", "power", "power"], p_mw=[0.0, 0.15, 0.1])
    credit = "A meshed AC/DC grid " + _HUANG + feeder.credit
    return Grid("acdc106", feeder.base_mva, buses, lines, loads, generators, converters=converters, credit=credit)


def _moved(branches: Branches, offset: int) -> Branches:
    """Return the branches of a copy of a grid whose first bus is in row `offset`."""
    return replace(branches, from_bus=branches.from_bus + offset, to_bus=branches.to_bus + offset)


def _renumbered(branches: Branches) -> Branches:
    return replace(branches, id=np.arange(len(branches)) + 1)


def _dc_ring(buses: Ints) -> Branches:
    return Branches.of(id=np.arange(len(buses)) + 1, from_bus=buses, to_bus=np.roll(buses, -1), impedance=0.02)


def _feeder_generators(offset: int) -> Generators:
    """Return the generators at buses 9, 24 and 29 of a feeder whose first bus is in row `offset`."""
    return Generators.of(bus=offset + np.array([8, 23, 28]), p_mw=[0.2, 0.4, 0.3])


def _converters(ac_buses: list[int], dc_buses: ArrayLike, dc_controls: list[str], p_mw: list[float]) -> Converters:
    """Return VSCs with the reactor, the losses and the reactive order that all these grids use."""
    return Converters.of(
        id=np.arange(len(ac_buses)) + 1,
        bus=ac_buses,
        dc_bus=dc_buses,
        dc_control=dc_controls,
        p_mw=p_mw,
        q_mvar=-0.2,
        reactor=0.01 + 0.1j,
        loss_constant_pu=1e-4,
        loss_linear_pu=2e-3,
        loss_rectifier_pu=0.01,
        loss_inverter_pu=0.01,
    )


BUILDERS = (three118, hybrid33, acdc33, acdc106)

if __name__ == "__main__":
    for build in BUILDERS:
        grid = build()
        write_grid_json(FOLDER / f"{grid.name}.json", grid)
