"""An OpenDSS feeder as a grid: passive elements by their primitive admittances, the rest by their solved powers."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tieline_core.arrays import Complexes
from tieline_core.errors import FileError
from tieline_core.formats.opendss.circuit import INJECTING, PASSIVE, Circuit, Element, Node, solved_circuit
from tieline_core.formats.opendss.elements import (
    can_follow_tap,
    why_unsupported,
    without_inner_nodes,
    without_open_windings,
)
from tieline_core.formats.opendss.grounding import grounding_admittances
from tieline_core.formats.opendss.network import NO_BRANCH, PassiveNetwork, Row
from tieline_core.formats.opendss.per_unit import NodeTable
from tieline_core.formats.opendss.script import loaded_engine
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
)

_HEALTHY_VOLTAGE = 0.5
_NEUTRAL_VOLTAGE = 0.1
"""In per unit. Only a neutral, or a short circuit, has less than the second when one branch away is above the first."""


def read_opendss(text: str, path: Path, encoding: str | None = None) -> Grid:
    """Return the three-phase grid that a master script builds. Raise a FileError for what the model cannot hold.

    `text` is the content of `path`. The `encoding` is that of the files that it redirects to.
    """
    with loaded_engine(text, path, encoding) as engine:
        circuit = solved_circuit(engine, path)
    if not any(element.kind == "vsource" for element in circuit.elements):
        raise FileError(path, [("", "the grid has no source: every Vsource is disabled")])
    circuit = without_open_windings(without_inner_nodes(circuit))
    faults = []
    for element in circuit.elements:
        cause = why_unsupported(element)
        if cause:
            faults.append((element.name, cause))
    if faults:
        raise FileError(path, faults)
    grid = _build_grid(circuit)
    _refuse_induced_voltages(grid, path)
    _refuse_neutrals_on_phases(grid, circuit, path)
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
    network = PassiveNetwork(nodes)
    for element in passive:
        if element.is_branch:
            network.add_branch(element, circuit.closed[element.name], grounding.get(element.name, 0))
            regulator = circuit.regulators.get(element.name)
            if regulator and can_follow_tap(element, regulator.winding):
                network.add_regulator(regulator)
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
    is_live = nodes.is_live(np.arange(len(nodes.nodes)))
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
    loads: list[Row] = []
    generators: list[Row] = []
    for element in injecting:
        for node, drawn in zip(element.nodes, element.powers, strict=True):
            bus = nodes.row_of[node]
            if element.kind == "load":
                loads.append({"bus": bus, "p_mw": drawn.real, "q_mvar": drawn.imag})
            else:
                held = buses.vm_pu[bus] if element.kind == "vsource" else np.nan
                generators.append({"bus": bus, "p_mw": -drawn.real, "q_mvar": -drawn.imag, "vm_pu": held})
    return Loads.of_rows(loads), Generators.of_rows(generators)


def _refuse_neutrals_on_phases(grid: Grid, circuit: Circuit, path: Path) -> None:
    """A node near ground has no angle to estimate. Some scripts give a neutral the number of a phase."""
    branches = grid.branches.take(topology.joining_branches(grid))
    nodes = zip(map(str, grid.buses.id.tolist()), grid.buses.phase.tolist(), strict=True)
    voltage = np.abs([circuit.volts.get(Node(*node), 0) for node in nodes]) / 1000 / grid.kv_per_unit
    faults = {}
    for near, far in ((branches.from_bus, branches.to_bus), (branches.to_bus, branches.from_bus)):
        is_neutral = (voltage[near] > _HEALTHY_VOLTAGE) & (voltage[far] < _NEUTRAL_VOLTAGE)
        is_neutral &= grid.buses.phase[near] != grid.buses.phase[far]
        for name, bus in zip(branches.id[is_neutral].tolist(), far[is_neutral], strict=True):
            node = f"{grid.buses.id[bus]}.{grid.buses.phase[bus]}"
            faults[name] = f"its node {node} has next to no voltage, as a neutral has: ground it (node 0)"
    if faults:
        raise FileError(path, list(faults.items()))


def _refuse_induced_voltages(grid: Grid, path: Path) -> None:
    """A phase that is cut off has no voltage in the model, so it must not act on live ones."""
    alive = supply.supplied(grid, topology.islands(grid))
    entries = coupled_elements.without_open_conductors(grid, np.ones(len(alive), dtype=bool))
    # A shunt's branch is -1, which picks the True at the end.
    is_connected = np.append(np.logical_or(*topology.closed_ends(grid)), True)[entries.branch]
    entries = entries.take(is_connected & alive[entries.bus] & ~alive[entries.other])
    faults = {}
    for branch, dead in zip(entries.branch, entries.other, strict=True):
        element = f"the shunt at bus {grid.buses.id[dead]}" if branch == NO_BRANCH else str(grid.branches.id[branch])
        faults[element] = (
            f"its phase {PHASES[grid.buses.phase[dead]]} is cut off from the source but coupled to live phases: "
            "open all phases or none"
        )
    if faults:
        raise FileError(path, list(faults.items()))
