"""A net's lines, transformers, impedances and switches as the grid's branches."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Complexes, Floats, Labels
from tieline_core.formats.pandapower.conversion import pi_sections
from tieline_core.formats.pandapower.tables import (
    SIDES,
    SWITCHED,
    Frame,
    Net,
    branch_name,
    branch_side,
    bus_rows,
    flags,
    is_bus_switch,
    numbers,
    numbers_or_nan,
)
from tieline_core.grid.tables import RATINGS, Admittances, Branches, stated_ratings


def branches_of(net: Net, matrix: Floats, switch_rx_ratio: float) -> tuple[Branches, Admittances]:
    """Return a net's branches, and the admittances of those that differ by direction.

    `matrix` is pandapower's own table of the branches in per unit. Switches between buses come last.
    """
    from pandapower.pypower import idx_brch as column

    matrix = matrix.copy()
    in_service = matrix[:, column.BR_STATUS] > 0
    excess = matrix[:, column.BR_R_ASYM] + 1j * matrix[:, column.BR_X_ASYM]
    has_numbers = np.isfinite([excess, *pi_sections(matrix).values()]).all(axis=0)
    # A branch that is out of service may well lack its data. It must then stay out, or it would act as a switch.
    matrix[~in_service] = np.nan_to_num(matrix[~in_service], posinf=0, neginf=0)
    sections = pi_sections(matrix)
    has_numbers &= (excess == 0) | ((sections["impedance"] != 0) & (sections["impedance"] + excess != 0))
    branches = Branches.of(
        id=_branch_ids(net),
        from_bus=matrix[:, column.F_BUS],
        to_bus=matrix[:, column.T_BUS],
        in_service=in_service,
        closable=in_service | has_numbers,
        **sections,
        **_ratings(net),
    )
    _open_ends(net, branches)
    admittances = _asymmetric_admittances(branches, excess)
    return branches.followed_by(_bus_switches(net, switch_rx_ratio)), admittances


def _ratings(net: Net) -> dict[str, Floats]:
    """Return the ratings by which pandapower's power flow judges the loading, as columns in the order of its matrix."""
    by_power = net.get("user_pf_options", {}).get("trafo_loading") == "power"

    def derated(table: Frame, column: str) -> Floats:
        return numbers_or_nan(table, column) * numbers_or_nan(table, "df") * numbers_or_nan(table, "parallel")

    def winding(table: Frame, side: str, end: str, mva: Floats) -> dict[str, Floats]:
        if by_power:
            return {f"{end}_rating_mva": mva}
        return {f"{end}_rating_ka": mva / (np.sqrt(3) * numbers(table, f"vn_{side}_kv"))}

    line_ka = derated(net.line, "max_i_ka")
    trafo_mva = derated(net.trafo, "sn_mva")
    groups = [
        Branches.of(from_rating_ka=line_ka, to_rating_ka=line_ka),
        Branches.of(**winding(net.trafo, "hv", "from", trafo_mva), **winding(net.trafo, "lv", "to", trafo_mva)),
    ]
    for side, end in zip(SIDES["trafo3w"], ("from", "to", "to"), strict=True):
        groups.append(Branches.of(**winding(net.trafo3w, side, end, numbers(net.trafo3w, f"sn_{side}_mva"))))
    groups.append(Branches.of(id=np.arange(len(net.impedance))))
    return {name: stated_ratings(np.concatenate([getattr(group, name) for group in groups])) for name in RATINGS}


def _branch_ids(net: Net) -> Labels:
    """Return the ids in the order of pandapower's matrix, which lists all of one side of `trafo3w` before the next."""
    ids = []
    for name in SIDES:
        sides = SIDES[name] if name == "trafo3w" else ("",)
        for side in sides:
            ids += [branch_name(name, index, side) for index in net[name].index]
    return np.array(ids, dtype=str)


def _open_ends(net: Net, branches: Branches) -> None:
    """Open, in place, the ends that have an open switch, and the ends of lines at a bus that is out of service."""
    # A line to such a bus still draws its charging, whereas a transformer there is switched off.
    lines = slice(len(net.line))
    bus_in_service = flags(net.bus)
    branches.from_closed[lines] = bus_in_service[branches.from_bus[lines]]
    branches.to_closed[lines] = bus_in_service[branches.to_bus[lines]]

    row_of = {name: row for row, name in enumerate(branches.id.tolist())}
    closed_by_side = (branches.from_closed, branches.to_closed)
    for switch in net.switch[~flags(net.switch, "closed") & (net.switch.et != "b")].itertuples():
        table = SWITCHED[switch.et]
        index = int(switch.element)
        side = next(side for side in SIDES[table] if net[table].at[index, f"{side}_bus"] == switch.bus)
        row = row_of[branch_name(table, index, side)]
        closed_by_side[branch_side(table, side)][row] = False
        if net.get("user_pf_options", {}).get("neglect_open_switch_branches"):
            branches.in_service[row] = False


def _bus_switches(net: Net, rx_ratio: float) -> Branches:
    """Return the switches between buses. Each states its impedance's size, and all share one ratio of R to X."""
    switches = net.switch[is_bus_switch(net)]
    from_bus = bus_rows(net, switches)
    closed = flags(switches, "closed")
    rating = stated_ratings(numbers_or_nan(switches, "in_ka"))
    size = np.fmax(numbers(switches, "z_ohm"), 0) * net.sn_mva / numbers(net.bus, "vn_kv")[from_bus] ** 2
    return Branches.of(
        id=np.array([branch_name("switch", index) for index in switches.index], dtype=str),
        from_bus=from_bus,
        to_bus=bus_rows(net, switches, "element"),
        impedance=size * (rx_ratio + 1j) / np.hypot(rx_ratio, 1),
        from_closed=closed,
        to_closed=closed,
        from_rating_ka=rating,
        to_rating_ka=rating,
    )


def _asymmetric_admittances(branches: Branches, excess: Complexes) -> Admittances:
    """Return the four admittances of each branch whose impedance is larger by `excess` as seen from its to end."""
    rows = np.flatnonzero((excess != 0) & branches.closable)
    asymmetric = branches.take(rows)
    from_bus = asymmetric.from_bus
    to_bus = asymmetric.to_bus
    forward = 1 / asymmetric.impedance
    backward = 1 / (asymmetric.impedance + excess[rows])
    return Admittances.of(
        branch=np.tile(rows, 4),
        bus=np.concatenate([from_bus, from_bus, to_bus, to_bus]),
        other=np.concatenate([from_bus, to_bus, from_bus, to_bus]),
        value=np.concatenate([forward + asymmetric.from_shunt, -forward, -backward, backward + asymmetric.to_shunt]),
    )
