"""Parts and reports as plain data, for part.json and for the links between a launcher and its children."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from tieline_core.arrays import Bools, positions
from tieline_core.estimation.outcome import Outcome
from tieline_core.grid import tables
from tieline_core.grid.configuration import Configuration, Nodes, Ports, Sharing
from tieline_core.grid.equipment import Equipment, ForeignPorts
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
    "taps": tables.Taps,
    "shunt_steps": tables.ShuntSteps,
}

FOR_SWITCHING = "for_switching"
"""The key of what a part needs only once the grid is switched. The first release did not have it."""
_NO_LOAD = "no_load_logs"
"""The key, within that one, which only the part of a grid with unusual phases has."""


def pack_part(part: Part) -> dict[str, Any]:
    """A part in the state of its grid file, as dictionaries and arrays. The names are those of part.json."""
    grid: dict[str, Any] = {table: getattr(part.grid, table).columns() for table in _GRID_TABLES}
    nodes = part.nodes
    equipment = part.equipment
    return {
        "name": part.name,
        "grid": grid | {"name": part.grid.name, "base_mva": part.grid.base_mva},
        "rows": part.rows,
        "nodes": {"own": part.own, "island": nodes.island, "alive": nodes.alive, "passive": nodes.passive},
        "ports": part.ports.columns(),
        "sharing": part.sharing.columns(),
        "island_count": part.island_count,
        "typical_impedance": part.typical_impedance,
        FOR_SWITCHING: {
            "reference": equipment.grid.buses.reference,
            "va_degree": equipment.grid.buses.va_degree,
            "foreign_ports": {name: column.tolist() for name, column in equipment.foreign_ports.columns().items()},
            "admittances": _closed_admittances(part),
        }
        | ({} if equipment.no_load_logs is None else {_NO_LOAD: equipment.no_load_logs.view(float)}),
    }


def _closed_admittances(part: Part) -> dict[str, Any] | None:
    """The equipment's admittances, unless they are those of the switched grid. JSON has no complex numbers."""
    entries = part.equipment.grid.admittances
    if entries is part.grid.admittances:
        return None
    return entries.columns() | {"value": np.ascontiguousarray(entries.value).view(float)}


def unpack_part(packed: dict[str, Any], grid: Grid | None = None) -> Part:
    """The reverse of `pack_part`. `grid` stands in for one that was stored apart."""
    if grid is None:
        columns = packed["grid"]
        built = {table: kind.of(**columns[table]) for table, kind in _GRID_TABLES.items()}
        grid = Grid(columns["name"], columns["base_mva"], **built)
    by_bus = dict(packed["nodes"])
    own = np.asarray(by_bus.pop("own"), dtype=bool)
    nodes = Nodes.of(
        **by_bus, supplied=by_bus["alive"], reference=grid.buses.reference, angle_degree=grid.buses.va_degree
    )
    ports = Ports.of(**packed["ports"])
    sharing = Sharing.of(**packed["sharing"])
    extra = packed.get(FOR_SWITCHING) or _guessed_for_switching(nodes, own, ports, sharing)
    buses = replace(
        grid.buses,
        reference=np.asarray(extra["reference"], dtype=bool),
        va_degree=np.asarray(extra["va_degree"], dtype=float),
    )
    if closed := extra.get("admittances"):
        values = np.array(closed["value"], dtype=float).view(complex)
        grid = replace(grid, admittances=tables.Admittances.of(**closed | {"value": values}))
    equipment = Equipment(
        name=packed["name"],
        grid=replace(grid, buses=buses),
        rows=packed["rows"],
        own=own,
        passive=nodes.passive,
        typical_impedance=packed["typical_impedance"],
        foreign_ports=ForeignPorts.of(**extra["foreign_ports"]),
        no_load_logs=np.array(extra[_NO_LOAD], dtype=float).view(complex) if _NO_LOAD in extra else None,
    )
    return Part(equipment, Configuration(equipment.normal_state, nodes, ports, sharing, packed["island_count"]))


def _guessed_for_switching(nodes: Nodes, own: Bools, ports: Ports, sharing: Sharing) -> dict[str, Any]:
    """For a part of the first release, which holds only the references and ports of the grid file's own state."""
    borrowed = sharing.take(sharing.borrowed)
    places = positions(ports.key, borrowed.key)
    is_foreign = places >= 0
    foreign_ports = ports.take(is_foreign).columns() | {"holder": borrowed.partner[places[is_foreign]]}
    # A passive bus is a reference only by election, in an island that a converter feeds. It is no source.
    is_marked = nodes.reference & own & ~nodes.passive
    return {"reference": is_marked, "va_degree": nodes.angle_degree, "foreign_ports": foreign_ports}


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
