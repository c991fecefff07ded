"""A pandapower net as a grid. pandapower turns ratings into per unit; the topology is read here.

No buses are fused: a switch between two is a branch. The star point of `trafo3w` k is the bus -1 - k.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from tieline_core.arrays import Complexes, Floats, Ints, sum_by
from tieline_core.errors import FileError
from tieline_core.formats.pandapower.readings import readings_from
from tieline_core.formats.pandapower.tables import (
    CONSUMERS,
    PRODUCERS,
    SIDES,
    SWITCHED,
    branch_name,
    branch_side,
    bus_rows,
    bus_switches,
    faults_in,
    flags,
    numbers,
    pandapower_at_work,
    shunt_powers,
)
from tieline_core.grid import topology
from tieline_core.grid.checks import checked
from tieline_core.grid.tables import Admittances, Branches, Buses, Generators, Grid, Loads

_MODEL_OPTIONS = ("trafo_model", "trafo3w_losses", "switch_rx_ratio", "consider_line_temperature")


def grid_from_net(net: Any, source: object = "the pandapower net", name: str = "net") -> Grid:
    with pandapower_at_work(source):
        if faults := list(faults_in(net)):
            raise FileError(source, faults)
        slacks = _slacks(net)
        if not len(slacks[0]):
            raise FileError(source, [("", "it has no ext_grid or slack gen in service")])
        bare = _per_unit(net)
        branches, admittances = _branches(net, bare)
        loads, load_names = _injections(net, CONSUMERS)
        generators, generator_names = _injections(net, (*PRODUCERS, "dcline"))
        grid = Grid(
            net.name if isinstance(net.name, str) and net.name else name, float(net.sn_mva), _buses(net, bare, *slacks),
            branches, Loads(loads.bus, loads.p_mw, loads.q_mvar, loads.in_service), generators, admittances,
        )  # fmt: skip
        names = {"loads": load_names, "generators": generator_names}
        checked(grid, source, lambda table, row: names[table][row] if table in names else "")
        grid = _with_start(_without_stranded_sources(grid))
        return replace(grid, readings=readings_from(net, grid, source))


def _copied(net: Any) -> Any:
    """pandapower writes into the net that it works on. Controllers and profiles need no copy."""
    copied = copy.copy(net)
    for name, entry in net.items():
        if hasattr(entry, "columns"):
            copied[name] = entry.copy()
    copied["_pd2ppc_lookups"] = dict.fromkeys(net["_pd2ppc_lookups"])
    return copied


def _per_unit(net: Any) -> Any:
    """A copy with every bus and branch in its place, whose `_ppc` holds them in per unit."""
    from pandapower.auxiliary import _init_runse_options, _select_is_elements_numba
    from pandapower.build_branch import _build_branch_ppc
    from pandapower.build_bus import _build_bus_ppc, _calc_shunts_and_add_on_ppc
    from pandapower.pd2ppc import _init_ppc

    bare = _copied(net)
    for name, table in net.items():
        is_element = name == "switch" or "in_service" in getattr(table, "columns", ())
        if is_element and name not in ("bus", *SIDES):
            bare[name] = table.iloc[:0].copy()
    bare.bus["in_service"] = True
    _init_runse_options(bare, v_start="flat", delta_start="flat", calculate_voltage_angles=True)
    chosen = net.get("user_pf_options", {})
    bare._options.update({key: chosen[key] for key in _MODEL_OPTIONS if key in chosen}, numba=False)
    # Only the first steps of its conversion: the later ones drop and renumber what is not connected.
    bare["_is_elements"] = _select_is_elements_numba(bare)
    case = _init_ppc(bare)
    for build in (_build_bus_ppc, _build_branch_ppc, _calc_shunts_and_add_on_ppc):
        build(bare, case)
    return bare


def _slacks(net: Any) -> tuple[Ints, Floats, Floats]:
    """Their buses, magnitudes and angles."""
    gens, grids = net.gen[flags(net.gen) & flags(net.gen, "slack")], net.ext_grid[flags(net.ext_grid)]
    buses = np.append(bus_rows(net, gens), bus_rows(net, grids))
    vm = np.append(numbers(gens, "vm_pu"), numbers(grids, "vm_pu"))
    va = np.append(np.zeros(len(gens)), numbers(grids, "va_degree"))
    on = flags(net.bus)[buses]
    return buses[on], vm[on], va[on]


def _buses(net: Any, bare: Any, slacks: Ints, vm: Floats, va: Floats) -> Buses:
    from pandapower.pypower.idx_bus import BASE_KV, BS, GS

    count, stars = len(net.bus), net.trafo3w
    table = bare._ppc["bus"][: count + len(stars)].real
    drawn = table[:, GS] - 1j * table[:, BS] + sum_by(bus_rows(net, net.shunt), shunt_powers(net), len(table))
    for wards in (net.ward[flags(net.ward)], net.xward[flags(net.xward)]):
        drawn += sum_by(bus_rows(net, wards), numbers(wards, "pz_mw") + 1j * numbers(wards, "qz_mvar"), len(table))
    zones = net.bus.zone.astype(object).where(net.bus.zone.notna(), "") if "zone" in net.bus else [""] * count
    areas = np.array([f"{zone:.15g}" if isinstance(zone, float) else str(zone) for zone in zones], dtype=str)
    buses = Buses.of(
        id=np.append(net.bus.index, -1 - stars.index.to_numpy()).astype(np.int64), base_kv=table[:, BASE_KV],
        area=np.append(areas, areas[bus_rows(net, stars, "hv_bus")]),
        in_service=np.append(flags(net.bus), flags(stars)), shunt=drawn.conj() / net.sn_mva,
    )  # fmt: skip
    buses.reference[slacks], buses.vm_pu[slacks], buses.va_degree[slacks] = True, vm, va
    return buses


def _branches(net: Any, bare: Any) -> tuple[Branches, Admittances]:
    from pandapower.pypower import idx_brch as column

    ids = [
        branch_name(name, index, side)
        for name, sides in SIDES.items()
        for side in (sides if name == "trafo3w" else sides[:1])
        for index in net[name].index
    ]
    table = bare._ppc["branch"].real.copy()
    in_service = table[:, column.BR_STATUS] > 0
    # A branch that is out of service may well lack its data.
    table[~in_service] = np.nan_to_num(table[~in_service], posinf=0, neginf=0)

    def pair(real: int, imaginary: int) -> Complexes:
        return table[:, real] + 1j * table[:, imaginary]

    shunt, backward = pair(column.BR_G, column.BR_B), pair(column.BR_R_ASYM, column.BR_X_ASYM)
    branches = Branches.of(
        id=np.array(ids, dtype=str), from_bus=table[:, column.F_BUS], to_bus=table[:, column.T_BUS],
        impedance=pair(column.BR_R, column.BR_X), from_shunt=shunt / 2,
        to_shunt=(shunt + pair(column.BR_G_ASYM, column.BR_B_ASYM)) / 2, shift_degree=table[:, column.SHIFT],
        ratio=np.where(table[:, column.TAP] == 0, 1.0, table[:, column.TAP]), in_service=in_service,
    )  # fmt: skip
    _open_ends(net, branches)
    return branches.followed_by(_switches(net, bare._options["switch_rx_ratio"])), _asymmetric(branches, backward)


def _open_ends(net: Any, branches: Branches) -> None:
    rows = {name: row for row, name in enumerate(branches.id.tolist())}
    closed = (branches.from_closed, branches.to_closed)
    # A line to a bus that is out of service still draws its charging, where a transformer is switched off.
    for breakers, ends in zip(closed, (branches.from_bus, branches.to_bus), strict=True):
        breakers[: len(net.line)] = flags(net.bus)[ends[: len(net.line)]]
    for switch in net.switch[~flags(net.switch, "closed") & (net.switch.et != "b")].itertuples():
        name, index = SWITCHED[switch.et], int(switch.element)
        side = next(side for side in SIDES[name] if net[name].at[index, f"{side}_bus"] == switch.bus)
        row = rows[branch_name(name, index, side)]
        closed[branch_side(name, side)][row] = False
        if net.get("user_pf_options", {}).get("neglect_open_switch_branches"):
            branches.in_service[row] = False


def _switches(net: Any, rx_ratio: float) -> Branches:
    switches = bus_switches(net)
    near, closed = bus_rows(net, switches), flags(switches, "closed")
    size = np.fmax(numbers(switches, "z_ohm"), 0) * net.sn_mva / numbers(net.bus, "vn_kv")[near] ** 2
    return Branches.of(
        id=np.array([branch_name("switch", index) for index in switches.index], dtype=str), from_bus=near,
        to_bus=bus_rows(net, switches, "element"), impedance=size * (rx_ratio + 1j) / np.hypot(rx_ratio, 1),
        from_closed=closed, to_closed=closed,
    )  # fmt: skip


def _asymmetric(branches: Branches, backward: Complexes) -> Admittances:
    """Impedances that are larger by `backward` as seen from their to end."""
    rows = np.flatnonzero((backward != 0) & branches.in_service)
    odd = branches.take(rows)
    forth, back = 1 / odd.impedance, 1 / (odd.impedance + backward[rows])
    return Admittances.of(
        branch=np.tile(rows, 4),
        bus=np.concatenate([odd.from_bus, odd.from_bus, odd.to_bus, odd.to_bus]),
        other=np.concatenate([odd.from_bus, odd.to_bus, odd.from_bus, odd.to_bus]),
        value=np.concatenate([forth + odd.from_shunt, -forth, -back, back + odd.to_shunt]),
    )


def _injections(net: Any, tables: tuple[str, ...]) -> tuple[Generators, list[str]]:
    """Their nominal powers, each in its table's own sign, and their names."""
    joined, names = Generators.of(), []
    for name in tables:
        table = net[name]
        for column, power, vm in _terminals(net, name) if len(table) else ():
            on = flags(table)
            power = np.where(on, power, np.nan_to_num(power))
            joined = joined.followed_by(
                Generators.of(
                    bus=bus_rows(net, table, column), p_mw=power.real, q_mvar=power.imag, in_service=on, vm_pu=vm
                )
            )
            names += [f"{name} {index}" for index in table.index]
    return joined, names


def _terminals(net: Any, name: str) -> list[tuple[str, Complexes, Floats | float]]:
    """For each end of these elements: the column of its bus, its power and the voltage that it holds."""
    table = net[name]

    def given(column: str) -> Floats:
        return numbers(table, column)

    if name == "dcline":
        sent, forward = np.abs(given("p_mw")), given("p_mw") > 0
        received = sent * (1 - given("loss_percent") / 100) - given("loss_mw")
        return [
            ("from_bus", np.where(forward, -sent, received), given("vm_from_pu")),
            ("to_bus", np.where(forward, received, -sent), given("vm_to_pu")),
        ]
    if name in ("ext_grid", "gen"):
        return [("bus", given("p_mw") * given("scaling") if name == "gen" else np.zeros(len(table)), given("vm_pu"))]
    if name in ("ward", "xward"):
        power = given("ps_mw") + 1j * given("qs_mvar") + (_xward_sources(net) if name == "xward" else 0)
    elif name == "motor":
        active = given("pn_mech_mw") * given("loading_percent") / given("efficiency_percent") * given("scaling")
        power = active * (1 + 1j * np.tan(np.arccos(given("cos_phi"))))
    elif name.startswith("asymmetric"):
        power = given("scaling") * sum(given(f"p_{phase}_mw") + 1j * given(f"q_{phase}_mvar") for phase in "abc")
    else:
        power = given("scaling") * (given("p_mw") + 1j * given("q_mvar"))
    return [("bus", power, np.nan)]


def _xward_sources(net: Any) -> Complexes:
    """What the inner voltage sources draw in a power flow. Like any nominal power, it serves simulation only."""
    import pandapower

    solved, xwards = _copied(net), net.xward
    try:
        pandapower.runpp(solved, numba=False)
    except pandapower.LoadflowNotConverged:
        return np.zeros(len(xwards))
    found = solved.res_xward.loc[xwards.index]
    steady = numbers(xwards, "ps_mw") + 1j * numbers(xwards, "qs_mvar")
    shunt = (numbers(xwards, "pz_mw") + 1j * numbers(xwards, "qz_mvar")) * numbers(found, "vm_pu") ** 2
    return np.nan_to_num(numbers(found, "p_mw") + 1j * numbers(found, "q_mvar") - steady - shunt)


def _without_stranded_sources(grid: Grid) -> Grid:
    """In pandapower only a slack keeps an island alive."""
    island, generators = topology.islands(grid), grid.generators
    supplied = np.isin(island, island[grid.buses.reference])[generators.bus]
    return replace(grid, generators=replace(generators, vm_pu=np.where(supplied, generators.vm_pu, np.nan)))


def _with_start(grid: Grid) -> Grid:
    """Carry the slacks' angles through the vector groups: no power flow starts well from 150° away."""
    branches = grid.branches.take(topology.joining_branches(grid))
    level = topology.components(len(grid.buses), *(
        ends[branches.shift_degree == 0] for ends in (branches.from_bus, branches.to_bus)
    ))  # fmt: skip
    shifting, reference = branches.take(branches.shift_degree != 0), grid.buses.reference
    high, low = level[shifting.from_bus], level[shifting.to_bus]
    angles = np.full(len(level), np.nan)
    angles[level[reference]] = grid.buses.va_degree[reference]
    while (np.isnan(angles[high]) != np.isnan(angles[low])).any():
        for near, far, sign in ((high, low, -1), (low, high, 1)):
            new = np.isnan(angles[far]) & ~np.isnan(angles[near])
            angles[far[new]] = (angles[near] + sign * shifting.shift_degree)[new]
    start = np.where(reference, grid.buses.va_degree, np.nan_to_num(angles[level]))
    return replace(grid, buses=replace(grid.buses, va_degree=start))
