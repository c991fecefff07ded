"""power-grid-model's JSON input as a grid, as its symmetric calculations see it."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tieline_core.arrays import Complexes
from tieline_core.formats.power_grid_model.dataset import APPLIANCES, BRANCHES, THREE_WINDING, Component, Dataset
from tieline_core.formats.power_grid_model.sections import BASE_VA, Section, branch_section, star_sections
from tieline_core.formats.power_grid_model.sensors import read_sensors
from tieline_core.grid.checks import checked
from tieline_core.grid.labels import as_labels
from tieline_core.grid.tables import Branches, Buses, Generators, Grid, Loads

_TYPICAL_IMPEDANCE = 0.03
"""In per unit. The base power is chosen to bring the median impedance near this, as in a usual transmission case."""
_LEAST_BASE_EXPONENT = -6
_GREATEST_BASE_EXPONENT = 2
"""The base power is a power of ten between 1 VA and the customary 100 MVA."""

_Row = dict[str, Any]
"""One row of a table of the grid, by column."""


def read_pgm(document: dict[str, Any], path: Path) -> Grid:
    """Return the grid in a parsed JSON document, with its sensors as readings. Raise a FileError for its faults."""
    dataset = Dataset(document, path)
    builder = _GridBuilder(dataset)
    dataset.read_each(builder.add_node, "node")
    dataset.raise_faults()
    dataset.read_each(builder.add_branch, *BRANCHES)
    dataset.read_each(builder.add_three_winding, THREE_WINDING)
    dataset.read_each(builder.add_appliance, *APPLIANCES)
    dataset.raise_faults()
    grid = checked(builder.grid(), path)
    return replace(grid, readings=read_sensors(dataset, grid))


class _Node(NamedTuple):
    row: int
    """In the table of buses."""
    rated_volts: float


class _GridBuilder:
    """Collects the rows of the grid's tables, in per unit of 1 MVA. The nodes must be added first."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self._nodes: dict[int, _Node] = {}
        self._buses: list[_Row] = []
        self._branches: list[_Row] = []
        self._loads: list[_Row] = []
        self._generators: list[_Row] = []

    def add_node(self, node: Component) -> None:
        """Add a node as a bus."""
        self._nodes[node.id] = self._add_bus(node.id, node.positive("u_rated"))

    def add_appliance(self, appliance: Component) -> None:
        """Add a shunt, a source, a load or a generator. A source in service makes its bus a reference."""
        node = self._node(appliance, "node")
        in_service = appliance.flag("status")
        bus = self._buses[node.row]
        row: _Row = {"bus": node.row, "in_service": in_service}
        if appliance.kind == "shunt":
            siemens = complex(appliance.number("g1"), appliance.number("b1"))
            if in_service:
                bus["shunt"] += siemens * node.rated_volts**2 / BASE_VA
        elif appliance.kind == "source":
            row["vm_pu"] = appliance.number("u_ref", 1.0)
            self._generators.append(row)
            if in_service:
                bus["reference"] = True
                bus["va_degree"] = math.degrees(appliance.number("u_ref_angle", 0.0))
        else:
            row["p_mw"] = appliance.total("p_specified") / 1e6
            row["q_mvar"] = appliance.total("q_specified") / 1e6
            table = self._loads if appliance.kind.endswith("load") else self._generators
            table.append(row)

    def add_branch(self, branch: Component) -> None:
        """Add a line, a link, a generic branch or a two-winding transformer."""
        from_node = self._node(branch, "from_node")
        to_node = self._node(branch, "to_node")
        row = _branch_row(
            branch.id, from_node, to_node, branch_section(branch, from_node.rated_volts, to_node.rated_volts)
        )
        row["from_closed"] = branch.flag("from_status")
        row["to_closed"] = branch.flag("to_status")
        self._branches.append(row)

    def add_three_winding(self, transformer: Component) -> None:
        """Add three branches to a star point, which takes the transformer's id and the first node's rated voltage."""
        nodes = [self._node(transformer, f"node_{side}") for side in (1, 2, 3)]
        sections = star_sections(transformer, [node.rated_volts for node in nodes])
        star = self._add_bus(transformer.id, nodes[0].rated_volts)
        for side, node, section in zip((1, 2, 3), nodes, sections, strict=True):
            row = _branch_row(f"{transformer.id}:{side}", node, star, section)
            row["from_closed"] = transformer.flag(f"status_{side}")
            self._branches.append(row)

    def grid(self) -> Grid:
        """Return the grid, on a base power that suits it."""
        buses = Buses.of_rows(self._buses)
        branches = Branches.of_rows(self._branches)
        base_mva = _suitable_base_mva(branches.impedance)
        return Grid(
            name=self._dataset.path.stem,
            base_mva=base_mva,
            buses=replace(buses, shunt=buses.shunt / base_mva),
            branches=replace(
                branches,
                id=as_labels(row["id"] for row in self._branches),
                impedance=branches.impedance * base_mva,
                from_shunt=branches.from_shunt / base_mva,
                to_shunt=branches.to_shunt / base_mva,
            ),
            loads=Loads.of_rows(self._loads),
            generators=Generators.of_rows(self._generators),
        )

    def _add_bus(self, number: int, rated_volts: float) -> _Node:
        self._buses.append({"id": number, "base_kv": rated_volts / 1e3, "shunt": 0j})
        return _Node(len(self._buses) - 1, rated_volts)

    def _node(self, component: Component, attribute: str) -> _Node:
        return self._nodes[self._dataset.target(component, attribute, "node").id]


def _branch_row(name: int | str, from_node: _Node, to_node: _Node, section: Section) -> _Row:
    return {
        "id": name,
        "from_bus": from_node.row,
        "to_bus": to_node.row,
        "impedance": section.impedance,
        "from_shunt": section.shunt / 2,
        "to_shunt": section.shunt / 2,
        "ratio": section.ratio,
        "shift_degree": section.shift_degree,
    }


def _suitable_base_mva(impedances: Complexes) -> float:
    """Choose a base from impedances on 1 MVA. The file has none, and grids run from kilowatts to gigawatts."""
    sizes = np.abs(impedances)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if not len(sizes):
        return 1.0
    exponent = np.round(np.log10(_TYPICAL_IMPEDANCE / np.median(sizes)))
    return 10.0 ** float(np.clip(exponent, _LEAST_BASE_EXPONENT, _GREATEST_BASE_EXPONENT))
