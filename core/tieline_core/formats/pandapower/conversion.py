"""pandapower's own conversion of a net into per unit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Complexes, Floats
from tieline_core.formats.pandapower.tables import SIDES, Net, working_copy

_MODEL_OPTIONS = ("trafo_model", "trafo3w_losses", "switch_rx_ratio", "consider_line_temperature")
"""The options of a net's power flow that change its impedances."""


class Case(NamedTuple):
    """pandapower's own conversion of a net, as matrices with MATPOWER's columns."""

    buses: Floats
    branches: Floats
    switch_rx_ratio: float


def convert(net: Net) -> Case:
    """Have pandapower turn the buses and branches into per unit, with each of them in its place."""
    from pandapower.auxiliary import _init_runse_options, _select_is_elements_numba
    from pandapower.build_branch import _build_branch_ppc
    from pandapower.build_bus import _build_bus_ppc, _calc_shunts_and_add_on_ppc
    from pandapower.pd2ppc import _init_ppc

    # Without switches and other elements, and with every bus in service, pandapower fuses and drops nothing.
    bare = working_copy(net)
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
    _build_bus_ppc(bare, case)
    _build_branch_ppc(bare, case)
    _calc_shunts_and_add_on_ppc(bare, case)
    return Case(bare._ppc["bus"].real, bare._ppc["branch"].real, bare._options["switch_rx_ratio"])


def pi_sections(matrix: Floats) -> dict[str, Complexes]:
    """Return the ratios, shifts, impedances and shunts in a matrix of branches, as columns of `Branches`."""
    from pandapower.pypower import idx_brch as column

    def complex_column(real: int, imaginary: int) -> Complexes:
        return matrix[:, real] + 1j * matrix[:, imaginary]

    shunt = complex_column(column.BR_G, column.BR_B)
    return {
        "impedance": complex_column(column.BR_R, column.BR_X),
        "from_shunt": shunt / 2,
        "to_shunt": (shunt + complex_column(column.BR_G_ASYM, column.BR_B_ASYM)) / 2,
        "ratio": np.where(matrix[:, column.TAP] == 0, 1.0, matrix[:, column.TAP]),
        "shift_degree": matrix[:, column.SHIFT],
    }
