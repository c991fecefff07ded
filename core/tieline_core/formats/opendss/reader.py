"""An OpenDSS feeder as a grid: passive elements by their primitive admittances, the rest by their solved powers."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from tieline_core.arrays import Complexes, Ints
from tieline_core.errors import FileError
from tieline_core.formats.opendss.circuit import INJECTING, PASSIVE, TRANSFORMERS, Circuit, Element, solved_circuit
from tieline_core.formats.opendss.controls import Regulator
from tieline_core.formats.opendss.elements import why_unsupported, without_inner_nodes
from tieline_core.formats.opendss.grounding import grounding_admittances
from tieline_core.formats.opendss.per_unit import LIVE_VOLTAGE, NodeTable
from tieline_core.formats.opendss.script import loaded_engine
from tieline_core.formats.opendss.sections import is_coupled, line_sections, transformer_sections
from tieline_core.grid import coupled_elements, supply, tap_changers, topology
from tieline_core.grid.checks import checked
from tieline_core.grid.labels import as_labels
from tieline_core.grid.tables import (
    PHASE_ANGLES,
    PHASES,
    Admittances,
    Branches,
    Buses,
    Generators,
    Grid,
    Loads,
    ShuntSteps,
    Taps,
    stated_ratings,
)

_Row = dict[str, Any]
"""One row of a table of the grid, by column."""
_NO_BRANCH = -1
"""The branch of an entry of `Admittances` that is a shunt between phases."""
_SAME_STEP = 1e-6
"""A bank stands at a step if its admittance is that step's to within this share of the whole bank's."""
_TRACE_OF_A_BANK = 1e-12
"""A bank between phases that is off keeps this share of its admittances, to say how it is connected when on."""


def read_opendss(text: str, path: Path, encoding: str | None = None) -> Grid:
    """Return the three-phase grid that a master script builds. Raise a FileError for what the model cannot hold.

    `text` is the content of `path`. The `encoding` is that of the files that it redirects to.
    """
    with loaded_engine(text, path, encoding) as engine:
        circuit = solved_circuit(engine, path)
    if not any(element.kind == "vsource" for element in circuit.elements):
        raise FileError(path, [("", "the grid has no source: every Vsource is disabled")])
    circuit = without_inner_nodes(circuit)
    faults = []
    for element in circuit.elements:
        cause = why_unsupported(element)
        if cause:
            faults.append((element.name, cause))
    if faults:
        raise FileError(path, faults)
    grid = _build_grid(circuit)
    _refuse_induced_voltages(grid, path)
    return checked(grid, path)


def _build_grid(circuit: Circuit) -> Grid:
    passive = [element for element in circuit.elements if element.kind in PASSIVE and element.nodes]
    # A disabled element stays, to be switched in, only if it is a branch that the model can hold.
    for element in circuit.closed.values():
        if not element.enabled and element.is_branch and not why_unsupported(element):
            passive.append(element)
    injecting = [element for element in circuit.elements if element.kind in INJECTING]
    nodes = NodeTable(circuit, passive + injecting)
    sources = [nodes.row_of[node] for element in injecting if element.kind == "vsource" for node in element.nodes]

    grounding = grounding_admittances(nodes, passive, sources)
    network = _PassiveNetwork(nodes)
    for element in passive:
        if element.is_branch:
            network.add_branch(element, circuit.closed[element.name], grounding.get(element.name, 0))
            if element.name in circuit.regulators:
                network.add_regulator(element, circuit.regulators[element.name])
        else:
            network.add_shunt(element, circuit.banks.get(element.name, []))

    buses = _buses(nodes, network.shunts, sources)
    loads, generators = _loads_and_generators(injecting, nodes, buses)
    grid = Grid(
        name=circuit.name,
        base_mva=nodes.base_mva,
        buses=buses,
        branches=Branches.of_rows(network.branches),
        loads=loads,
        generators=generators,
        admittances=Admittances.of_rows(network.admittances),
        shunt_steps=ShuntSteps.of_rows(network.shunt_steps),
    )
    return tap_changers.with_tap_changers(grid, tap_changers.joined(network.taps), grid.branches.tap)


def _buses(nodes: NodeTable, shunts: Complexes, sources: list[int]) -> Buses:
    """Return a bus for each node, with its solved voltage, or the nominal one if it is dead."""
    is_live = np.abs(nodes.voltage) > LIVE_VOLTAGE
    return Buses.of(
        id=as_labels(node.bus for node in nodes.nodes),
        phase=nodes.phase,
        base_kv=nodes.base_kv,
        shunt=shunts,
        reference=np.isin(np.arange(len(nodes.nodes)), sources),
        vm_pu=np.where(is_live, np.abs(nodes.voltage), 1.0),
        va_degree=np.degrees(np.where(is_live, np.angle(nodes.voltage), PHASE_ANGLES[nodes.phase])),
    )


def _loads_and_generators(injecting: list[Element], nodes: NodeTable, buses: Buses) -> tuple[Loads, Generators]:
    """Return a load or a generator for each node of these elements. Only a Vsource holds its voltage."""
    loads: list[_Row] = []
    generators: list[_Row] = []
    for element in injecting:
        for node, drawn in zip(element.nodes, element.powers, strict=True):
            bus = nodes.row_of[node]
            if element.kind == "load":
                loads.append({"bus": bus, "p_mw": drawn.real, "q_mvar": drawn.imag})
            else:
                held = buses.vm_pu[bus] if element.kind == "vsource" else np.nan
                generators.append({"bus": bus, "p_mw": -drawn.real, "q_mvar": -drawn.imag, "vm_pu": held})
    return Loads.of_rows(loads), Generators.of_rows(generators)


class _PassiveNetwork:
    """Collects the grid's branches, the buses' shunts, and the admittances of elements with coupled phases."""

    def __init__(self, nodes: NodeTable) -> None:
        self._nodes = nodes
        self.shunts = np.zeros(len(nodes.nodes), dtype=complex)
        self.branches: list[_Row] = []
        self.admittances: list[_Row] = []
        self.shunt_steps: list[_Row] = []
        self.taps: list[Taps] = []

    def add_shunt(self, element: Element, steps: list[Element]) -> None:
        """Add an element at one bus. A capacitor comes with what it is at each of its steps."""
        rows, admittance = self._nodes.primitive(element)
        by_step = [self._nodes.primitive(step).admittance for step in steps]
        phases = self._nodes.phase[rows]
        is_between_phases = any(is_coupled(matrix, phases) for matrix in (admittance, *by_step))
        if by_step and is_between_phases and not admittance.any():
            admittance = _TRACE_OF_A_BANK * by_step[-1]
        # What balanced voltages would draw is the bus's own, so that it is left when coupling is ignored.
        balanced = np.exp(1j * PHASE_ANGLES[phases])
        own, *own_by_step = (
            matrix @ balanced / balanced if is_between_phases else np.diag(matrix) for matrix in (admittance, *by_step)
        )
        self.shunts[rows] += own
        if is_between_phases:
            self._add_admittances(np.full(len(rows), _NO_BRANCH), rows, admittance - np.diag(own))
        if by_step:
            self._add_steps(element.name, rows, np.array([np.zeros(len(rows)), *own_by_step]), own)

    def _add_steps(self, name: str, buses: Ints, by_step: Complexes, present: Complexes) -> None:
        """Add a bank's steps, from 0 for off. One that has its steps switched out of turn is left fixed."""
        misses = np.abs(by_step - present).max(axis=1)
        if misses.min() > _SAME_STEP * np.abs(by_step).max():
            return
        for step, admittances in enumerate(by_step):
            is_normal = step == misses.argmin()
            for bus, admittance in zip(buses, present if is_normal else admittances, strict=True):
                self.shunt_steps.append(
                    {"id": name, "bus": bus, "step": step, "shunt": admittance, "normal": is_normal}
                )

    def add_branch(self, element: Element, when_closed: Element, grounding: Complexes | float) -> None:
        """Add a row for each phase of a branch. Its numbers are those that it has when it is closed."""
        primitive = self._nodes.primitive(element)
        closed_admittance = self._nodes.primitive(when_closed).admittance
        rating_ka = float(stated_ratings(element.rating_ka))
        if element.kind in TRANSFORMERS:
            sections = transformer_sections(closed_admittance, self._nodes.phase[primitive.from_rows])
        else:
            sections = line_sections(closed_admittance)

        is_closed = self._nodes.is_closed(element, primitive.rows)
        from_closed, to_closed = np.split(is_closed, 2)
        new_branches = len(self.branches) + np.arange(len(sections))
        for phase, section in enumerate(sections):
            row = {
                "id": element.name,
                "in_service": element.enabled,
                "from_bus": primitive.from_rows[phase],
                "to_bus": primitive.to_rows[phase],
                "from_closed": from_closed[phase],
                "to_closed": to_closed[phase],
                "from_rating_ka": rating_ka,
                "to_rating_ka": np.nan if element.kind in TRANSFORMERS else rating_ka,
            }
            self.branches.append(row | section._asdict())

        if is_coupled(closed_admittance, self._nodes.phase[primitive.rows]):
            self._add_admittances(np.tile(new_branches, 2), primitive.rows, closed_admittance + grounding)

    def add_regulator(self, transformer: Element, regulator: Regulator) -> None:
        """Give the transformer that was added last its tap changer, which moves all its phases together."""
        phase_count = len(transformer.nodes) // 2
        first = len(self.branches) - phase_count
        # A branch has its ratio at the from end. A tap at the to end also refers the pi section to the new voltage.
        referral = regulator.factors**2 if regulator.winding else 1.0
        for row, branch in enumerate(self.branches[first:], first):
            branch["tap"] = regulator.present
            at_positions = Taps.of(
                branch=row,
                position=regulator.positions,
                ratio=branch["ratio"] * (1 / regulator.factors if regulator.winding else regulator.factors),
                shift_degree=branch["shift_degree"],
                impedance=branch["impedance"] * referral,
                from_shunt=branch["from_shunt"] / referral,
                to_shunt=branch["to_shunt"] / referral,
                gang=first + 1 if phase_count > 1 else -1,
            )
            self.taps.append(at_positions)

    def _add_admittances(self, branches: Ints, buses: Ints, matrix: Complexes) -> None:
        """Add a matrix's entries that are not zero. Each of its rows has one of these branches and buses."""
        for row, column in np.argwhere(matrix != 0):
            entry = {"branch": branches[row], "bus": buses[row], "other": buses[column], "value": matrix[row, column]}
            self.admittances.append(entry)


def _refuse_induced_voltages(grid: Grid, path: Path) -> None:
    """A phase that is cut off has no voltage in the model, so it must not act on live ones."""
    alive = supply.supplied(grid, topology.islands(grid))
    entries = coupled_elements.without_open_conductors(grid, np.ones(len(alive), dtype=bool))
    # A shunt's branch is -1, which picks the True at the end.
    is_connected = np.append(np.logical_or(*topology.closed_ends(grid)), True)[entries.branch]
    entries = entries.take(is_connected & alive[entries.bus] & ~alive[entries.other])
    faults = {}
    for branch, dead in zip(entries.branch, entries.other, strict=True):
        element = f"the shunt at bus {grid.buses.id[dead]}" if branch == _NO_BRANCH else str(grid.branches.id[branch])
        faults[element] = (
            f"its phase {PHASES[grid.buses.phase[dead]]} is cut off from the source but coupled to live phases: "
            "open all phases or none"
        )
    if faults:
        raise FileError(path, list(faults.items()))
