"""The result tables, as columns."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, wrap_angle
from tieline_core.estimation.observability import computable
from tieline_core.estimation.outcome import VERDICTS, Outcome
from tieline_core.grid.tables import DC, PHASES
from tieline_core.measurements.meters import TYPES, Meters
from tieline_core.measurements.readings import Measurements, meter_columns
from tieline_core.model import terminals
from tieline_core.model.converters import CONVERTER, LINK, Family, working
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.model.network import Network

Table = dict[str, Any]
_STATIONS = ("rectifier", "inverter")
_CONVERTER_COLUMNS = (
    "converter", "kind", "bus", "dc_bus", "p_mw", "q_mvar", "p_dc_mw", "loss_mw", "vm_dc_pu", "i_dc_pu", "tap",
    "angle_degree", "power_factor_angle_degree", "modulation", "status",
)  # fmt: skip


class Tables:
    """`lost` marks buses that would be estimated if every area had answered."""

    def __init__(self, network: Network, scan: Measurements, outcome: Outcome, lost: Bools | None = None) -> None:
        self.network, self.scan, self.outcome, self.grid = network, scan, outcome, network.part.grid
        self.state = outcome.state.reshape(-1, 2)
        self.frames = outcome.frames if len(outcome.frames) else np.zeros(len(self.state), dtype=np.int64)
        self.lost = np.zeros(network.node_count, dtype=bool) if lost is None else lost
        self.is_dc, self.own = self.grid.buses.phase == DC, network.part.own

    def names(self) -> list[str]:
        return ["buses", "branches", "measurements"] + ["dc_buses", "dc_lines", "converters"] * self.grid.has_dc

    @cached_property
    def bus_status(self) -> Any:
        unseen = self.frames[: self.network.node_count] != 0
        choices = [~self.network.part.nodes.alive, unseen & self.lost, unseen]
        return np.select(choices, ["deenergised", "lost", "unobservable"], "ok")

    def values(self, rows: RowList) -> Floats:
        """NaN where a row depends on what is not known."""
        equations = NetworkEquations(rows)
        with np.errstate(all="ignore"):
            values = equations.values(self.state)
        return np.where(computable(equations, self.frames), values, np.nan) if self.frames.any() else values

    def injected(self, meters: Meters) -> Floats:
        rows = RowList(self.network)
        rows.add_meters(meters)
        return self.values(rows)

    def _powers(self, at: Ints) -> tuple[Floats, Floats]:
        rows = RowList(self.network)
        rows.add(terminals.P, at)
        rows.add(terminals.Q, at)
        values = self.values(rows)
        return values[: len(at)], values[len(at) :]

    def _named(self, name: str, ids: Any, phases: Ints) -> Table:
        return {name: ids} | ({"phase": np.array(PHASES)[phases]} if self.grid.has_phases else {})

    @cached_property
    def _nodes(self) -> Table:
        buses, count = self.grid.buses, self.network.node_count
        known = np.where(self.bus_status == "ok", 1.0, np.nan)
        variances = self.outcome.variances.reshape(-1, 2)[:count]
        spread = np.sqrt(variances) if len(variances) else np.full((count, 2), np.nan)
        p, q = self._powers(self.network.injection(np.arange(count)))
        numbers = {
            "vm_pu": self.state[:count, 1],
            "va_degree": np.degrees(wrap_angle(self.state[:count, 0])),
            "p_mw": p * self.grid.mva_per_unit,
            "q_mvar": q * self.grid.mva_per_unit,
            "vm_sigma_pu": spread[:, 1],
            "va_sigma_degree": np.degrees(spread[:, 0]),
        }
        if "forecast" in self.outcome.extras:
            forecast = self.outcome.extras["forecast"].reshape(-1, 2)[:count]
            numbers |= {"vm_forecast_pu": forecast[:, 1], "va_forecast_degree": np.degrees(wrap_angle(forecast[:, 0]))}
        numbers = {name: column * known for name, column in numbers.items()}
        return self._named("bus", buses.id, buses.phase) | {"area": buses.area} | numbers | {"status": self.bus_status}

    def buses(self) -> Table:
        return {name: column[self.own & ~self.is_dc] for name, column in self._nodes.items()}

    def dc_buses(self) -> Table:
        names = ("bus", "area", "vm_pu", "p_mw", "vm_sigma_pu", "status")
        table = {name: self._nodes[name][self.own & self.is_dc] for name in names}
        stations = self._stations()
        if not len(stations["converter"]):
            return table
        nothing = np.full(len(stations["converter"]), np.nan)
        own_voltage = [stations["dc_bus"], self.grid.buses.area[self._station_buses], stations["vm_dc_pu"]]
        columns = (*own_voltage, nothing, nothing, stations["status"])
        return _stacked(table, dict(zip(names, columns, strict=True)))

    @cached_property
    def _ends(self) -> Table:
        network, branches, buses = self.network, self.grid.branches, self.grid.buses
        table = self._named("branch", branches.id, self.grid.branch_phase)
        table |= {"from_bus": buses.id[branches.from_bus], "to_bus": buses.id[branches.to_bus]}
        unknown = np.zeros(len(branches), dtype=bool)
        for side, (name, at) in enumerate((("from", branches.from_bus), ("to", branches.to_bus))):
            powers = self._powers(network.end(np.arange(len(branches)), side))
            p, q = (np.where(network.closed[side], power, 0.0) for power in powers)
            current = np.hypot(p, q) / self.state[at, 1]
            unknown |= np.isnan(p)
            table |= {
                f"p_{name}_mw": p * self.grid.mva_per_unit[at], f"q_{name}_mvar": q * self.grid.mva_per_unit[at],
                f"i_{name}_ka": current * self.grid.ka_per_unit[at], f"i_{name}_pu": current,
            }  # fmt: skip
        lost = unknown & (self.lost[branches.from_bus] | self.lost[branches.to_bus])
        choices = [~network.closed.any(axis=0), lost, unknown]
        return table | {"status": np.select(choices, ["deenergised", "lost", "unobservable"], "ok")}

    def branches(self) -> Table:
        return {name: column[self.grid.branch_phase != DC] for name, column in self._ends.items()}

    def dc_lines(self) -> Table:
        is_dc = self.grid.branch_phase == DC
        return {name: column[is_dc] for name, column in self._ends.items() if name[:2] != "q_" and name != "phase"}

    def _device_values(self, family: Family, names: list[str]) -> tuple[list[Floats], Any]:
        on, size = working(self.network, family), len(getattr(self.grid, family.table))
        rows, values = RowList(self.network), np.full((len(names), size), np.nan)
        if len(on):
            for name in names:
                rows.add_device(family, name, on)
            values[:, on] = self.values(rows).reshape(len(names), -1)
        status = np.where(
            np.isin(np.arange(size), on), np.where(np.isnan(values[0]), "unobservable", "ok"), "deenergised"
        )
        return list(values), status

    @property
    def _station_buses(self) -> Ints:
        return np.column_stack([self.grid.links.rectifier_bus, self.grid.links.inverter_bus]).ravel()

    def _stations(self) -> Table:
        """Two rows for each link."""
        names = [f"{side}_{name}" for name in ("p", "q", "vdc", "tap", "angle") for side in _STATIONS]
        values, status = self._device_values(LINK, [*names, "current", "current"])
        p, q, vdc, tap, angle, current = (np.column_stack(values[at : at + 2]).ravel() for at in range(0, 12, 2))
        ids, base = np.repeat(self.grid.links.id, 2), self.grid.base_mva
        kinds = np.tile(_STATIONS, len(status))
        columns = (
            ids, kinds, self.grid.buses.id[self._station_buses],
            np.array([f"{link}:{kind}" for link, kind in zip(ids, kinds, strict=True)], dtype=str), p * base, q * base,
            -p * base, 0 * p, vdc, current, tap, np.degrees(angle), np.degrees(np.arctan2(q, np.abs(p))), np.nan * p,
            np.repeat(status, 2),
        )  # fmt: skip
        return dict(zip(_CONVERTER_COLUMNS, columns, strict=True))

    def converters(self) -> Table:
        (p, q, p_dc, modulation), status = self._device_values(CONVERTER, ["p", "q", "p_dc", "modulation"])
        converters, ids, base = self.grid.converters, self.grid.buses.id, self.grid.base_mva
        vm_dc, nothing = self.state[converters.dc_bus, 1] + 0 * p, np.nan * p
        columns = (
            converters.id, np.full(len(p), "vsc"), ids[converters.bus], ids[converters.dc_bus], p * base, q * base,
            p_dc * base, (p + p_dc) * base, vm_dc, p_dc / vm_dc, nothing, nothing, nothing, modulation, status,
        )  # fmt: skip
        return _stacked(dict(zip(_CONVERTER_COLUMNS, columns, strict=True)), self._stations())

    def measurements(self) -> Table:
        readings, outcome, given = self.scan.readings, self.outcome, self.scan.columns()
        rows = RowList(self.network)
        live = rows.add_meters(readings)
        estimates = np.where(live, self.values(rows), np.nan)
        is_angle = np.array([meter_type.dimension == "angle" for meter_type in TYPES])[readings.type]
        near = np.nan_to_num(self.scan.values * readings.scale, posinf=0, neginf=0)
        estimates[is_angle] = (near + wrap_angle(estimates - near))[is_angle]
        normalized = outcome.normalized if len(outcome.normalized) else np.full(len(readings), -1.0)
        return (
            {"id": readings.id} | meter_columns(self.grid, readings)
            | {
                "value": self.scan.values, "estimate": estimates / readings.scale,
                "normalized_residual": np.where(normalized < 0, np.nan, normalized),
                "status": np.array(VERDICTS)[outcome.verdicts], "sigma": self.scan.sigmas,
            }
            | {name: given[name] for name in ("unit", "source") if name in given}
        )  # fmt: skip


def _stacked(first: Table, second: Table) -> Table:
    """The rows of one table, then those of another. Ids of both kinds become text."""
    if not len(next(iter(first.values()))) or not len(next(iter(second.values()))):
        return max(first, second, key=lambda table: len(next(iter(table.values()))))
    return {name: np.concatenate([column, second[name]]) for name, column in first.items()}
