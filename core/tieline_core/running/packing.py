"""Parts, meters and reports as plain data, for the links between a launcher and its children."""

from __future__ import annotations

from typing import Any

from tieline_core.exchange.post import Body
from tieline_core.grid import tables
from tieline_core.grid.part import Nodes, Part, Ports, Sharing
from tieline_core.grid.tables import BUS_COLUMNS, Grid
from tieline_core.methods.outcome import Outcome
from tieline_core.running.party import Failure, Report

_GRID_TABLES = ("buses", *BUS_COLUMNS)
_PART_TABLES: dict[str, Any] = {"nodes": Nodes, "ports": Ports, "sharing": Sharing}


def pack_part(part: Part) -> Body:
    grid = {table: getattr(part.grid, table).columns() for table in _GRID_TABLES}
    grid |= {"name": part.grid.name, "base_mva": part.grid.base_mva}
    return vars(part) | {"grid": grid} | {table: getattr(part, table).columns() for table in _PART_TABLES}


def unpack_part(body: Body, grid: Grid | None = None) -> Part:
    if grid is None:
        built = {table: getattr(tables, table.title()).of(**body["grid"][table]) for table in _GRID_TABLES}
        grid = Grid(**body["grid"] | built)
    fields: Body = body | {table: kind.of(**body[table]) for table, kind in _PART_TABLES.items()}
    fields["grid"] = grid
    return Part(**fields)


def pack_report(report: Report) -> Body:
    return vars(report) | {name: value and vars(value) for name, value in vars(report).items() if name in _NESTED}


def unpack_report(body: Body) -> Report:
    return Report(**body | {name: body[name] and kind(**body[name]) for name, kind in _NESTED.items()})


_NESTED: dict[str, Any] = {"outcome": Outcome, "failure": Failure}
