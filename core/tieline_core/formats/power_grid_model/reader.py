"""power-grid-model's JSON input as a grid, as its symmetric calculations see it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tieline_core.arrays import Complexes
from tieline_core.formats.power_grid_model.dataset import (
    APPLIANCES,
    BRANCHES,
    LINES,
    THREE_WINDING,
    Component,
    ComponentError,
    Dataset,
)
from tieline_core.formats.power_grid_model.sections import (
    DEFAULT_HERTZ,
    Section,
    branch_section,
    shunt_admittance,
    star_sections,
    tap_position,
)
from tieline_core.formats.power_grid_model.sensors import read_sensors
from tieline_core.grid import tap_changers
from tieline_core.grid.checks import checked
from tieline_core.grid.labels import as_labels
from tieline_core.grid.tables import (
    LARGEST_NUMBER,
    Branches,
    Buses,
    Generators,
    Grid,
    Loads,
    ShuntSteps,
    Taps,
    stated_ratings,
)

_TYPICAL_IMPEDANCE = 0.03
"""In per unit. The base power is chosen to bring the median impedance near this, as in a usual transmission case."""
_LEAST_BASE_EXPONENT = -6
_GREATEST_BASE_EXPONENT = 2
"""The base power is a power of ten between 1 VA and the customary 100 MVA."""

_Row = dict[str, Any]
"""One row of a table of the grid, by column."""
_Sections = TypeVar("_Sections", Branches, Taps)


def read_pgm(document: dict[str, Any], path: Path, frequency: float | None = None) -> Grid:
    """Return the grid in a parsed JSON document, with its sensors as readings. Raise a FileError for its faults.

    `frequency` is in Hz, and turns the lines' capacitances into their charging.
    """
    dataset = Dataset(document, path)
    builder = _GridBuilder(dataset, frequency or DEFAULT_HERTZ)
    dataset.read_each(builder.add_node, "node")
    dataset.raise_faults()
    dataset.read_each(builder.add_branch, *BRANCHES)
    dataset.read_each(builder.add_three_winding, THREE_WINDING)
    dataset.read_each(builder.add_appliance, *APPLIANCES)
    dataset.raise_faults()
    grid = builder.with_tap_changers(checked(builder.grid(), path))
    return replace(grid, readings=read_sensors(dataset, grid), origin=dataset)


class _Node(NamedTuple):
    row: int
    """In the table of buses."""
    rated_volts: float


class _GridBuilder:
    """Collects the rows of the grid's tables, in per unit of 1 MVA. The nodes must be added first."""

    def __init__(self, dataset: Dataset, hertz: float) -> None:
        self._dataset = dataset
        self._hertz = hertz
        self._nodes: dict[int, _Node] = {}
        self._buses: list[_Row] = []
        self._branches: list[_Row] = []
        self._loads: list[_Row] = []
        self._generators: list[_Row] = []
        self._shunt_steps: list[_Row] = []
        self._taps: list[Taps] = []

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
            admittance = shunt_admittance(appliance, node.rated_volts)
            if in_service:
                bus["shunt"] += admittance
            if abs(admittance) < LARGEST_NUMBER:
                bank = {"id": appliance.id, "bus": node.row}
                self._shunt_steps.append(bank | {"step": 0, "normal": not in_service})
                self._shunt_steps.append(bank | {"step": 1, "normal": in_service, "shunt": admittance})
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

        def sections(component: Component) -> list[Section]:
            return [branch_section(component, from_node.rated_volts, to_node.rated_volts, self._hertz)]

        row = _branch_row(branch.id, from_node, to_node, sections(branch)[0])
        row["from_closed"] = branch.flag("from_status")
        row["to_closed"] = branch.flag("to_status")
        if branch.kind in LINES:
            row["from_rating_ka"] = row["to_rating_ka"] = stated_ratings(branch.number_or_nan("i_n") / 1e3)
        elif branch.kind != "link":
            row["from_rating_mva"] = row["to_rating_mva"] = stated_ratings(branch.number_or_nan("sn") / 1e6)
        if branch.kind == "transformer":
            row["tap"] = tap_position(branch)
            self._add_tap_changer(branch, sections, [len(self._branches)], tapped=0)
        self._branches.append(row)

    def add_three_winding(self, transformer: Component) -> None:
        """Add three branches to a star point, which takes the transformer's id and the first node's rated voltage."""
        nodes = [self._node(transformer, f"node_{side}") for side in (1, 2, 3)]
        sections_of = partial(star_sections, node_volts=[node.rated_volts for node in nodes])
        sections = sections_of(transformer)
        rows = [len(self._branches) + leg for leg in range(3)]
        self._add_tap_changer(transformer, sections_of, rows, tapped=transformer.choice("tap_side", 0, 1, 2))
        star = self._add_bus(transformer.id, nodes[0].rated_volts)
        for side, node, section in zip((1, 2, 3), nodes, sections, strict=True):
            row = _branch_row(f"{transformer.id}:{side}", node, star, section)
            row["from_closed"] = transformer.flag(f"status_{side}")
            row["from_rating_mva"] = stated_ratings(transformer.number(f"sn_{side}") / 1e6)
            row["tap"] = tap_position(transformer)
            self._branches.append(row)

    def _add_tap_changer(
        self, transformer: Component, sections_of: Callable[[Component], list[Section]], rows: list[int], tapped: int
    ) -> None:
        """Work out the transformer's branches, which have these rows, at each position. `tapped` counts among them."""
        by_branch: list[list[_Row]] = [[] for _ in rows]
        for position in tap_changers.positions_between(transformer.number("tap_min"), transformer.number("tap_max")):
            moved = replace(transformer, attributes=transformer.attributes | {"tap_pos": int(position)})
            # A position that leaves a winding with no voltage is left out, so that a reading of it is refused.
            with suppress(ComponentError, ArithmeticError):
                for listed, row, section in zip(by_branch, rows, sections_of(moved), strict=True):
                    listed.append({"branch": row, "position": position} | _section_columns(section))
        tables = [Taps.of_rows(listed) for listed in by_branch]
        self._taps.append(tap_changers.of_one_changer(tables.pop(tapped), tables))

    def with_tap_changers(self, grid: Grid) -> Grid:
        """Return what `grid` made, with the transformers' tap changers."""
        taps = _on_base(tap_changers.joined(self._taps), grid.base_mva)
        return tap_changers.with_tap_changers(grid, taps, grid.branches.tap)

    def grid(self) -> Grid:
        """Return the grid, on a base power that suits it."""
        buses = Buses.of_rows(self._buses)
        branches = Branches.of_rows(self._branches)
        shunt_steps = ShuntSteps.of_rows(self._shunt_steps)
        base_mva = _suitable_base_mva(branches.impedance)
        return Grid(
            name=self._dataset.path.stem,
            base_mva=base_mva,
            buses=replace(buses, shunt=buses.shunt / base_mva),
            branches=replace(_on_base(branches, base_mva), id=as_labels(row["id"] for row in self._branches)),
            loads=Loads.of_rows(self._loads),
            generators=Generators.of_rows(self._generators),
            shunt_steps=replace(shunt_steps, shunt=shunt_steps.shunt / base_mva),
        )

    def _add_bus(self, number: int, rated_volts: float) -> _Node:
        self._buses.append({"id": number, "base_kv": rated_volts / 1e3, "shunt": 0j})
        return _Node(len(self._buses) - 1, rated_volts)

    def _node(self, component: Component, attribute: str) -> _Node:
        return self._nodes[self._dataset.target(component, attribute, "node").id]


def _branch_row(name: int | str, from_node: _Node, to_node: _Node, section: Section) -> _Row:
    return {"id": name, "from_bus": from_node.row, "to_bus": to_node.row} | _section_columns(section)


def _section_columns(section: Section) -> _Row:
    return {
        "impedance": section.impedance,
        "from_shunt": section.shunt / 2,
        "to_shunt": section.shunt / 2,
        "ratio": section.ratio,
        "shift_degree": section.shift_degree,
    }


def _on_base(table: _Sections, base_mva: float) -> _Sections:
    """Bring a table's pi sections from 1 MVA to this base."""
    return replace(
        table,
        impedance=table.impedance * base_mva,
        from_shunt=table.from_shunt / base_mva,
        to_shunt=table.to_shunt / base_mva,
    )


def _suitable_base_mva(impedances: Complexes) -> float:
    """Choose a base from impedances on 1 MVA. The file has none, and grids run from kilowatts to gigawatts."""
    sizes = np.abs(impedances)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if not len(sizes):
        return 1.0
    exponent = np.round(np.log10(_TYPICAL_IMPEDANCE / np.median(sizes)))
    return 10.0 ** float(np.clip(exponent, _LEAST_BASE_EXPONENT, _GREATEST_BASE_EXPONENT))
