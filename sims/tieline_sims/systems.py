"""How the bundled AC/DC grids are made. The papers' drawings are not to hand, so each choice is stated here.

`python -m tieline_sims.systems` writes them to the folder of bundled grids.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from tieline_core.formats.bundled import FOLDER, load_grid
from tieline_core.formats.native.grid_json import write_grid_json
from tieline_core.grid.tables import BUS_COLUMNS, DC, Branches, Buses, Converters, Generators, Grid, Links, Loads


def three118() -> Grid:
    """From the paper: the links' ends and orders, the tie 23-143, and that 85 is a boundary bus."""
    one = load_grid("case118")
    tables = {table: getattr(one, table) for table in ("buses", "branches", "loads", "generators")}
    for copy in (1, 2):
        for table, joined in tables.items():
            own = getattr(one, table)
            moved = {column: getattr(own, column) + 118 * copy for column in BUS_COLUMNS.get(table, ())}
            tables[table] = joined.followed_by(replace(own, **moved))
    numbers = np.arange(354) + 1
    buses = replace(tables["buses"], id=numbers, area=((numbers - 1) // 118 + 1).astype(str), reference=numbers == 69)
    # Only the first copy has a slack, so the others' slack generators are given the output that it had.
    generators = tables["generators"]
    generators = replace(generators, p_mw=np.where(generators.bus % 118 == 68, 513.9, generators.p_mw))
    ends = np.array([[23, 85, 188], [143, 321, 306]]) - 1
    ties = Branches.of(
        id=[0, 0, 0], from_bus=ends[0], to_bus=ends[1], impedance=0.01 + 0.08j, from_shunt=0.01j, to_shunt=0.01j
    )
    branches = tables["branches"].followed_by(ties)
    links = Links.of(
        id=[1, 2], rectifier_bus=[102, 25], inverter_bus=[329, 149], r_pu=0.052, rectifier_x_pu=0.1, inverter_x_pu=0.1,
        rectifier_order_pu=[0.63, 0.42], inverter_control=["angle", "voltage"], inverter_order=[17.0, 1.28],
        rectifier_tap=[1.02, 1.01], inverter_tap=[1.015, 1.036],
    )  # fmt: skip
    credit = "Three IEEE 118 grids joined after Zhang, Qi and Wang, IEEE Access 11, 2023. " + one.credit
    branches = replace(branches, id=np.arange(len(branches)) + 1)
    return Grid("three118", one.base_mva, buses, branches, tables["loads"], generators, links=links, credit=credit)


def hybrid33() -> Grid:
    """From the paper: seven DC buses, of which 1, 3 and 5 have converters to the AC buses 6, 7 and 8."""
    feeder, dc = load_grid("case33bw"), 33 + np.arange(7)
    buses = replace(feeder.buses, area=np.full(33, "ac")).followed_by(
        Buses.of(id=np.arange(7) + 1, phase=DC, base_kv=20.0, area="dc")
    )
    ring = Branches.of(id=np.arange(7) + 1, from_bus=dc, to_bus=np.roll(dc, -1), impedance=0.02)
    converters = Converters.of(
        id=[1, 2, 3], bus=[5, 6, 7], dc_bus=dc[[0, 2, 4]], dc_control=["voltage", "power", "power"],
        p_mw=[0.0, 0.2, -0.1], q_mvar=-0.2, **_LOSSES,
    )  # fmt: skip
    loads = feeder.loads.followed_by(Loads.of(bus=dc[[1, 3, 5, 6]], p_mw=[0.2, 0.15, -0.2, 0.25]))
    credit = "An AC/DC feeder after Kong, Yan, Guo, Xu and Fang, IEEE Access 6, 2018. " + feeder.credit
    branches = feeder.branches.followed_by(ring)
    return replace(
        feeder, name="hybrid33", buses=buses, branches=branches, loads=loads, converters=converters, credit=credit
    )


_LOSSES: dict[str, Any] = {
    "reactor": 0.01 + 0.1j, "loss_constant_pu": 1e-4, "loss_linear_pu": 2e-3, "loss_rectifier_pu": 0.01,
    "loss_inverter_pu": 0.01,
}  # fmt: skip
_HUANG = "after Huang, Zhao, Wei, Pau and Sun's paper on estimation with multi-source data. "


def acdc33() -> Grid:
    """From the paper: 33 buses, several DC regions, and generation at 9, 24 and 29. Ours: the ends of two laterals,
    buses 13 to 18 and 30 to 33, are DC, each behind a converter in place of the line that fed it."""
    feeder, number = load_grid("case33bw"), np.arange(33) + 1
    area = np.select([(number >= 13) & (number <= 18), number >= 30], ["dc-1", "dc-2"], "ac")
    is_dc, lines, loads = area != "ac", feeder.branches, feeder.loads
    lines = lines.take(lines.in_service & (is_dc[lines.from_bus] == is_dc[lines.to_bus]))
    converters = Converters.of(id=[1, 2], bus=[11, 28], dc_bus=[12, 29], dc_control="voltage", q_mvar=-0.2, **_LOSSES)
    return replace(
        feeder, name="acdc33", buses=replace(feeder.buses, area=area, phase=DC * is_dc),
        branches=replace(lines, impedance=np.where(is_dc[lines.from_bus], lines.impedance.real, lines.impedance)),
        loads=replace(loads, q_mvar=loads.q_mvar * ~is_dc[loads.bus]),
        generators=feeder.generators.followed_by(Generators.of(bus=[8, 23, 28], p_mw=[0.2, 0.4, 0.3])),
        converters=converters, credit="An AC/DC feeder " + _HUANG + feeder.credit,
    )  # fmt: skip


def acdc106() -> Grid:
    """From the paper: 106 buses, meshed. Ours: three 33-bus feeders from one substation, each with two of its
    tie switches closed, and a DC ring of seven buses between their far ends."""
    one, dc = load_grid("case33bw"), 99 + np.arange(7)
    closed = replace(one.branches, in_service=one.branches.in_service | np.isin(one.branches.id, (33, 37)))
    buses = Buses.of(id=np.arange(106) + 1, phase=np.repeat([0, DC], [99, 7]), base_kv=np.repeat([12.66, 20], [99, 7]))
    buses = replace(buses, area=np.repeat(["ac-1", "ac-2", "ac-3", "dc"], [33, 33, 33, 7]), reference=buses.id == 1)
    lines, loads, generators = Branches.of(), Loads.of(), one.generators
    for first in (0, 33, 66):
        lines = lines.followed_by(replace(closed, from_bus=closed.from_bus + first, to_bus=closed.to_bus + first))
        loads = loads.followed_by(replace(one.loads, bus=one.loads.bus + first))
        generators = generators.followed_by(Generators.of(bus=first + np.array([8, 23, 28]), p_mw=[0.2, 0.4, 0.3]))
    lines = lines.followed_by(Branches.of(id=0, from_bus=0, to_bus=[33, 66], impedance=0.006 + 0.003j))
    lines = lines.followed_by(Branches.of(id=0, from_bus=dc, to_bus=np.roll(dc, -1), impedance=0.02))
    converters = Converters.of(
        id=[1, 2, 3], bus=[17, 50, 83], dc_bus=dc[[0, 2, 4]], dc_control=["voltage", "power", "power"],
        p_mw=[0.0, 0.15, 0.1], q_mvar=-0.2, **_LOSSES,
    )  # fmt: skip
    return Grid(
        "acdc106", one.base_mva, buses, replace(lines, id=np.arange(len(lines)) + 1),
        loads.followed_by(Loads.of(bus=dc[[1, 3, 5, 6]], p_mw=[0.2, 0.15, 0.1, 0.25])), generators,
        converters=converters, credit="A meshed AC/DC grid " + _HUANG + one.credit,
    )  # fmt: skip


BUILDERS = (three118, hybrid33, acdc33, acdc106)

if __name__ == "__main__":
    for build in BUILDERS:
        write_grid_json(FOLDER / f"{build.__name__}.json", build())
