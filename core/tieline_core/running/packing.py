"""Parts and reports as plain data, for part.json and for the links between a launcher and its children."""

from __future__ import annotations

from typing import Any

import numpy as np

from tieline_core.estimation.outcome import Outcome
from tieline_core.grid import tables
from tieline_core.grid.configuration import Configuration, Nodes, Ports, Sharing, SwitchingState
from tieline_core.grid.equipment import Equipment
from tieline_core.grid.part import Part
from tieline_core.grid.tables import Grid
from tieline_core.running.party import Failure, Report, TrafficRow

_GRID_TABLES: dict[str, Any] = {
    "buses": tables.Buses,
    "branches": tables.Branches,
    "admittances": tables.Admittances,
    "loads": tables.Loads,
    "generators": tables.Generators,
    "converters": tables.Converters,
    "links": tables.Links,
}


def pack_part(part: Part) -> dict[str, Any]:
    """A part as dictionaries and arrays. The names are those of part.json."""
    grid: dict[str, Any] = {table: getattr(part.grid, table).columns() for table in _GRID_TABLES}
    nodes = part.nodes
    return {
        "name": part.name,
        "grid": grid | {"name": part.grid.name, "base_mva": part.grid.base_mva},
        "rows": part.rows,
        "nodes": {"own": part.own, "island": nodes.island, "alive": nodes.alive, "passive": nodes.passive},
        "ports": part.ports.columns(),
        "sharing": part.sharing.columns(),
        "island_count": part.island_count,
        "typical_impedance": part.typical_impedance,
    }


def unpack_part(packed: dict[str, Any], grid: Grid | None = None) -> Part:
    """The reverse of `pack_part`. `grid` stands in for one that was stored apart."""
    if grid is None:
        columns = packed["grid"]
        built = {table: kind.of(**columns[table]) for table, kind in _GRID_TABLES.items()}
        grid = Grid(columns["name"], columns["base_mva"], **built)
    by_bus = dict(packed["nodes"])
    own = np.asarray(by_bus.pop("own"), dtype=bool)
    configuration = Configuration(
        switching=SwitchingState.of(grid),
        nodes=Nodes.of(**by_bus, reference=grid.buses.reference, angle_degree=grid.buses.va_degree),
        ports=Ports.of(**packed["ports"]),
        sharing=Sharing.of(**packed["sharing"]),
        island_count=packed["island_count"],
    )
    return Part(Equipment(packed["name"], grid, packed["rows"], own, packed["typical_impedance"]), configuration)


def pack_report(report: Report) -> dict[str, Any]:
    """A report as dictionaries and arrays."""
    outcome = vars(report.outcome) if report.outcome else None
    failure = vars(report.failure) if report.failure else None
    return vars(report) | {"outcome": outcome, "failure": failure}


def unpack_report(packed: dict[str, Any]) -> Report:
    """The reverse of `pack_report`."""
    report = Report(**packed)
    report.outcome = Outcome(**packed["outcome"]) if packed["outcome"] else None
    report.failure = Failure(**packed["failure"]) if packed["failure"] else None
    report.traffic = [TrafficRow(*row) for row in report.traffic]
    return report
