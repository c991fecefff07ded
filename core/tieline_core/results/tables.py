"""The result tables, as columns. docs/formats.md says what each column holds."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tieline_core.arrays import Bools, Floats, Ints, Labels, wrap_angle
from tieline_core.estimation.observability import computable
from tieline_core.estimation.outcome import OK, VERDICTS, Outcome
from tieline_core.grid.tables import DC, PHASES, Branches, Buses
from tieline_core.measurements.meters import TYPES, Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.model import terminals
from tieline_core.model.entries import FROM, TO
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.model.network import Network
from tieline_core.results.device_tables import station_buses, station_table, vsc_table
from tieline_core.results.loading import loading_percent
from tieline_core.results.switching_rows import are_taken, given_columns

Table = dict[str, NDArray[Any]]
"""Columns of one length, by name."""

_AC_TABLES = ("buses", "branches", "measurements")
_DC_TABLES = ("dc_buses", "dc_lines", "converters")
_DC_BUS_COLUMNS = ("bus", "area", "vm_pu", "p_mw", "vm_sigma_pu", "status")
_NOT_OF_DC_LINES = ("phase", "q_from_mvar", "q_to_mvar", "ratio", "shift_degree", "tap")
_TYPE_IS_ANGLE = np.array([meter_type.dimension == "angle" for meter_type in TYPES])


class Tables:
    """Makes the tables of one scan from its outcome, whose pairs are those of `network`.

    `lost` marks the buses that would be estimated if every area had answered.
    """

    def __init__(self, network: Network, scan: Measurements, outcome: Outcome, lost: Bools | None = None) -> None:
        self.network = network
        self.scan = scan
        self.outcome = outcome
        self.grid = network.part.grid
        self.state = outcome.state.reshape(-1, 2)
        """By pair and half."""
        self.frames = outcome.frames if len(outcome.frames) else np.zeros(len(self.state), dtype=np.int64)
        """By pair: 0 where it is observable against its island's reference."""
        self.lost = np.zeros(network.node_count, dtype=bool) if lost is None else lost
        self.is_dc = self.grid.buses.phase == DC
        self.own = network.part.own
        """By bus: false for the far end of a tie line, which has no row."""

    def names(self) -> list[str]:
        """The tables that this grid has files for."""
        return [*_AC_TABLES, *_DC_TABLES] if self.grid.has_dc else [*_AC_TABLES]

    def named(self, name: str) -> Table:
        """The table of this name."""
        makers = {
            "buses": self.buses,
            "branches": self.branches,
            "measurements": self.measurements,
            "dc_buses": self.dc_buses,
            "dc_lines": self.dc_lines,
            "converters": self.converters,
        }
        return makers[name]()

    @cached_property
    def bus_status(self) -> Labels:
        """By bus: `ok`, `deenergised`, `lost` or `unobservable`."""
        unknown = self.frames[: self.network.node_count] != 0
        return _status(dead=~self.network.part.nodes.alive, unknown=unknown, lost=self.lost)

    @cached_property
    def is_suspect(self) -> Bools:
        """By bus: it has an estimate, but the readings around it do not fit and nothing explains why."""
        suspect = self.outcome.suspect[: self.network.node_count]
        return (self.bus_status == "ok") & (suspect if len(suspect) else False)

    def values(self, rows: RowList) -> Floats:
        """The estimate of each row in per unit, or NaN where it depends on what is not known."""
        equations = NetworkEquations(rows)
        with np.errstate(all="ignore"):
            values = equations.values(self.state)
        if not self.frames.any():
            return values
        is_known = computable(equations, self.frames)
        if len(self.outcome.balanced):
            # The injection at a busbar in a ring is known, although no flow around the ring is.
            frames = self.frames.copy()
            frames[self.network.switch_pairs] = 0
            is_injection = equations.terminal == self.network.injection(equations.node)
            is_known |= is_injection & self.outcome.balanced[equations.node] & computable(equations, frames)
        return np.where(is_known, values, np.nan)

    def injected(self, meters: Meters) -> Floats:
        """The estimate of what these meters would read, in per unit."""
        rows = RowList(self.network)
        rows.add_meters(meters)
        return self.values(rows)

    def buses(self) -> Table:
        """A row for each of the party's own AC buses, or for each of its phases."""
        return _rows(self._all_buses, self.own & ~self.is_dc)

    def dc_buses(self) -> Table:
        """A row for each of the party's own DC buses, then one for the DC side of each LCC station."""
        buses = _rows({name: self._all_buses[name] for name in _DC_BUS_COLUMNS}, self.own & self.is_dc)
        stations = station_table(self.network, self.values)
        nothing = np.full(len(stations["status"]), np.nan)
        dc_sides = {
            "bus": stations["dc_bus"],
            "area": self.grid.buses.area[station_buses(self.grid)],
            "vm_pu": stations["vm_dc_pu"],
            "p_mw": nothing,
            "vm_sigma_pu": nothing,
            "status": stations["status"],
        }
        return _stacked(buses, dc_sides)

    def branches(self) -> Table:
        """A row for each AC branch, or for each of its phases."""
        return _rows(self._all_branches, self.grid.branch_phase != DC)

    def dc_lines(self) -> Table:
        """A row for each DC line."""
        columns = {name: column for name, column in self._all_branches.items() if name not in _NOT_OF_DC_LINES}
        return _rows(columns, self.grid.branch_phase == DC)

    def converters(self) -> Table:
        """A row for each VSC, then two for each LCC link."""
        return _stacked(vsc_table(self.network, self.state, self.values), station_table(self.network, self.values))

    def measurements(self) -> Table:
        """A row for each reading of the scan, in its order and its units."""
        readings = self.scan.readings
        normalized = self.outcome.normalized
        if not len(normalized):
            normalized = np.full(len(readings), np.nan)
        given = self.scan.columns()
        table: Table = {
            **{name: given[name] for name in ("id", "type", "element", "side", "phase", "value") if name in given},
            "estimate": self._reading_estimates() / readings.scale,
            "normalized_residual": np.where(normalized < 0, np.nan, normalized),
            "status": np.array(VERDICTS)[np.where(are_taken(self.scan), OK, self.outcome.verdicts)],
            "sigma": given["sigma"],
        }
        return table | {name: given[name] for name in ("unit", "source") if name in given}

    def _reading_estimates(self) -> Floats:
        """By reading, in per unit. An angle is given within half a turn of what was read."""
        readings = self.scan.readings
        rows = RowList(self.network)
        is_meter = ~readings.is_switching
        live = rows.add_meters(readings.meters().take(is_meter))
        estimates = np.full(len(readings), np.nan)
        estimates[is_meter] = np.where(live, self.values(rows), np.nan)
        read = np.nan_to_num(self.scan.values * readings.scale, posinf=0, neginf=0)
        return np.where(_TYPE_IS_ANGLE[readings.type], read + wrap_angle(estimates - read), estimates)

    @cached_property
    def _all_buses(self) -> Table:
        """The columns of buses.csv for every node, whether AC or DC and whoever owns it."""
        buses = self.grid.buses
        count = len(buses)
        variances = self.outcome.variances.reshape(-1, 2)[:count]
        sigmas = np.sqrt(variances) if len(variances) else np.full((count, 2), np.nan)
        p, q = self._powers(self.network.injection(np.arange(count)))
        numbers = {
            "vm_pu": self.state[:count, 1],
            "va_degree": np.degrees(wrap_angle(self.state[:count, 0])),
            "p_mw": p * self.grid.mva_per_unit,
            "q_mvar": q * self.grid.mva_per_unit,
            "vm_sigma_pu": sigmas[:, 1],
            "va_sigma_degree": np.degrees(sigmas[:, 0]),
        }
        if len(self.outcome.forecast):
            forecast = self.outcome.forecast.reshape(-1, 2)[:count]
            numbers["vm_forecast_pu"] = forecast[:, 1]
            numbers["va_forecast_degree"] = np.degrees(wrap_angle(forecast[:, 0]))

        table = self._naming_columns("bus", buses, buses.phase)
        table["area"] = buses.area
        is_ok = self.bus_status == "ok"
        for name, column in numbers.items():
            table[name] = np.where(is_ok, column, np.nan)
        table["status"] = np.where(self.is_suspect, "suspect", self.bus_status)
        return table

    @cached_property
    def _all_branches(self) -> Table:
        """The columns of branches.csv for every branch, whether AC or DC."""
        grid = self.grid
        branches = grid.branches
        closed = self.network.closed
        table = self._naming_columns("branch", branches, grid.branch_phase)
        table["from_bus"] = grid.buses.id[branches.from_bus]
        table["to_bus"] = grid.buses.id[branches.to_bus]
        if grid.changes_phases:
            table["from_phase"] = np.array(PHASES)[grid.buses.phase[branches.from_bus]]
            table["to_phase"] = np.array(PHASES)[grid.buses.phase[branches.to_bus]]
        unknown = np.zeros(len(branches), dtype=bool)
        for side, name, bus in ((FROM, "from", branches.from_bus), (TO, "to", branches.to_bus)):
            p, q = self._powers(self.network.end(np.arange(len(branches)), side))
            unknown |= closed[side] & np.isnan(p)
            # Where a tie is open at this area's end, the charging that it draws at the other is the neighbour's to say.
            is_beyond_reach = ~self.own[bus] & ~self.network.unknown[bus, 1]
            p = np.where(closed[side], np.where(is_beyond_reach, np.nan, p), 0.0)
            q = np.where(closed[side], np.where(is_beyond_reach, np.nan, q), 0.0)
            current = np.hypot(p, q) / self.state[bus, 1]
            table[f"p_{name}_mw"] = p * grid.mva_per_unit[bus]
            table[f"q_{name}_mvar"] = q * grid.mva_per_unit[bus]
            table[f"i_{name}_ka"] = current * grid.ka_per_unit[bus]
            table[f"i_{name}_pu"] = current
        lost = self.lost[branches.from_bus] | self.lost[branches.to_bus]
        status = _status(dead=~(closed[FROM] | closed[TO]), unknown=unknown, lost=lost)
        is_suspect = self.is_suspect[branches.from_bus] | self.is_suspect[branches.to_bus]
        table["status"] = np.where(is_suspect & (status == "ok"), "suspect", status)
        table["loading_percent"] = loading_percent(branches, table)
        return table | given_columns(branches)

    def _powers(self, at: Ints) -> tuple[Floats, Floats]:
        """P and Q at these terminals, in per unit."""
        rows = RowList(self.network)
        active = rows.add(terminals.P, at)
        reactive = rows.add(terminals.Q, at)
        values = self.values(rows)
        return values[active], values[reactive]

    def _naming_columns(self, name: str, elements: Buses | Branches, phases: Ints) -> Table:
        """The column of ids, and those of names and phases on a grid that has any."""
        table = {name: elements.id}
        if self.grid.has_names:
            table["name"] = elements.name
        if self.grid.has_phases:
            table["phase"] = np.array(PHASES)[phases]
        return table


def _status(dead: Bools, unknown: Bools, lost: Bools) -> Labels:
    """The `status` column of buses or branches."""
    return np.select([dead, unknown & lost, unknown], ["deenergised", "lost", "unobservable"], "ok")


def _rows(table: Table, chosen: Bools) -> Table:
    return {name: column[chosen] for name, column in table.items()}


def _stacked(first: Table, second: Table) -> Table:
    """The rows of one table, then those of another. Where one has integer ids and the other text, all become text."""
    if not len(second["status"]):
        return first
    if not len(first["status"]):
        return second
    return {name: np.concatenate([column, second[name]]) for name, column in first.items()}
