"""The rows of converters.csv, for VSCs and for the stations of LCC links."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tieline_core.arrays import Floats, Ints, Labels
from tieline_core.grid.tables import Grid
from tieline_core.model.converters import CONVERTER, LINK, Family, working
from tieline_core.model.equations import RowList
from tieline_core.model.network import Network

Evaluate = Callable[[RowList], Floats]
"""Gives the estimate of each row, or NaN where it is not known."""

_STATIONS = ("rectifier", "inverter")


def vsc_table(network: Network, state: Floats, evaluate: Evaluate) -> dict[str, NDArray[Any]]:
    """A row for each VSC."""
    grid = network.part.grid
    converters = grid.converters
    values, status = _device_values(network, CONVERTER, ["p", "q", "p_dc", "modulation"], evaluate)
    p = values["p"]
    p_dc = values["p_dc"]
    vm_dc = np.where(np.isfinite(p), state[converters.dc_bus, 1], np.nan)
    nothing = np.full(len(converters), np.nan)
    return {
        "converter": converters.id,
        "kind": np.full(len(converters), "vsc"),
        "bus": grid.buses.id[converters.bus],
        "dc_bus": grid.buses.id[converters.dc_bus],
        "p_mw": p * grid.base_mva,
        "q_mvar": values["q"] * grid.base_mva,
        "p_dc_mw": p_dc * grid.base_mva,
        "loss_mw": (p + p_dc) * grid.base_mva,
        "vm_dc_pu": vm_dc,
        "i_dc_pu": p_dc / vm_dc,
        "tap": nothing,
        "angle_degree": nothing,
        "power_factor_angle_degree": nothing,
        "modulation": values["modulation"],
        "status": status,
    }


def station_table(network: Network, evaluate: Evaluate) -> dict[str, NDArray[Any]]:
    """Two rows for each link: its rectifier's, then its inverter's."""
    grid = network.part.grid
    names = [f"{side}_{name}" for name in ("p", "q", "vdc", "tap", "angle") for side in _STATIONS]
    values, status = _device_values(network, LINK, [*names, "current"], evaluate)

    def by_station(name: str) -> Floats:
        return np.column_stack([values[f"{side}_{name}"] for side in _STATIONS]).ravel()

    p = by_station("p")
    q = by_station("q")
    ids = np.repeat(grid.links.id, 2)
    kinds = np.tile(_STATIONS, len(grid.links))
    return {
        "converter": ids,
        "kind": kinds,
        "bus": grid.buses.id[station_buses(grid)],
        "dc_bus": np.array([f"{link}:{kind}" for link, kind in zip(ids, kinds, strict=True)], dtype=str),
        "p_mw": p * grid.base_mva,
        "q_mvar": q * grid.base_mva,
        "p_dc_mw": -p * grid.base_mva,
        "loss_mw": 0 * p,  # the bridges are lossless, and this is NaN where the power is not known
        "vm_dc_pu": by_station("vdc"),
        "i_dc_pu": np.repeat(values["current"], 2),
        "tap": by_station("tap"),
        "angle_degree": np.degrees(by_station("angle")),
        "power_factor_angle_degree": np.degrees(np.arctan2(q, np.abs(p))),
        "modulation": np.full(len(p), np.nan),
        "status": np.repeat(status, 2),
    }


def station_buses(grid: Grid) -> Ints:
    """The AC bus of each row of `station_table`."""
    return np.column_stack([grid.links.rectifier_bus, grid.links.inverter_bus]).ravel()


def _device_values(
    network: Network, family: Family, names: list[str], evaluate: Evaluate
) -> tuple[dict[str, Floats], Labels]:
    """The named quantities of all of a family's devices, and each device's status as the first quantity shows it."""
    count = len(getattr(network.part.grid, family.table))
    on = working(network, family)
    values = np.full((len(names), count), np.nan)
    if len(on):
        rows = RowList(network)
        for name in names:
            rows.add_device(family, name, on)
        values[:, on] = evaluate(rows).reshape(len(names), -1)
    is_off = ~np.isin(np.arange(count), on)
    status = np.select([is_off, np.isnan(values[0])], ["deenergised", "unobservable"], "ok")
    return dict(zip(names, values, strict=True)), status
