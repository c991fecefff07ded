"""A grid from one operator's model in CGMES, XIIDM, UCTE or rawx."""

from __future__ import annotations

import math
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from tieline_core.arrays import Ints
from tieline_core.errors import FileError, listing, printable
from tieline_core.formats.cgmes import left_out
from tieline_core.formats.cgmes.branches import BranchReader
from tieline_core.formats.cgmes.importing import Imported, imported
from tieline_core.formats.cgmes.injections import add_injections, add_shunts
from tieline_core.formats.cgmes.magnetising import placed_as_solved
from tieline_core.formats.cgmes.model import BASE_MVA, Model, called
from tieline_core.formats.cgmes.nodes import Nodes
from tieline_core.formats.cgmes.solved_state import has_solved_state, solved_scan
from tieline_core.formats.cgmes.transformers import TransformerReader
from tieline_core.formats.cgmes.unpacking import ModelFile, unpacked
from tieline_core.formats.native.grid_schema import LONGEST_NAME
from tieline_core.grid import supply, tap_changers, topology
from tieline_core.grid.checks import checked
from tieline_core.grid.labels import as_labels
from tieline_core.grid.tables import Branches, Buses, Generators, Grid, Loads, ShuntSteps

_XML_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")


def read_model_files(path: Path) -> Grid:
    """Build a checked grid from a folder or a zip, or raise FileError."""
    with tempfile.TemporaryDirectory() as scratch:
        source = imported(unpacked(path, Path(scratch)), path, Path(scratch))
    return _grid_of(source, path, path.resolve().name if path.is_dir() else path.stem)


def read_model_text(text: str, path: Path, suffix: str) -> Grid:
    """Build a checked grid from the text of one file, or raise FileError. `suffix` is .xml, .uct or .rawx."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, f"model{suffix}")
        # The declaration may name another encoding than the one that the copy has.
        copy.write_text(_XML_DECLARATION.sub("", text), encoding="utf-8")
        source = imported([ModelFile("", copy)], path, Path(scratch))
    return _grid_of(source, path, path.stem)


def _grid_of(source: Imported, path: Path, name: str) -> Grid:
    left_out.refuse_unknown_elements(source, path)
    model = Model()
    nodes = Nodes(source, model)
    branches = BranchReader(source, nodes, model)
    # A gain of 0 gives a ratio that is not finite, which `checked` names.
    with np.errstate(all="ignore"):
        branches.add_lines()
        TransformerReader(source, nodes, model, branches).add_all()
    branches.add_boundary_lines()
    branches.add_switches()
    add_injections(source, nodes, model)
    add_shunts(source, nodes, model)
    left_out.add_unconverted(source, nodes, model, path)
    if not model.buses:
        hint = ". A bus-branch model has them in its topology profile (TP)" if source.format == "CGMES" else ""
        raise FileError(path, [("", f"the grid has no buses{hint}")])

    grid = _network(model, name)
    is_switch = topology.joining_branches(grid) & (grid.branches.impedance == 0) & (grid.branches.ratio == 1)
    is_switch &= grid.branches.shift_degree == 0
    busbar = topology.components(len(grid.buses), grid.branches.from_bus[is_switch], grid.branches.to_bus[is_switch])
    is_solved = has_solved_state(model)
    taps = tap_changers.joined(model.taps)
    if is_solved:
        grid, taps = placed_as_solved(_with_solved_voltages(grid, model, busbar), taps, model, busbar)
    grid = _with_references(_with_injections(grid, model, is_solved), model, busbar, source.has_schedule)
    grid = tap_changers.with_tap_changers(checked(grid, path), taps, grid.branches.tap)
    warnings = [*model.warnings, *_warnings(source, nodes, model, grid)]
    grid = replace(grid, warnings=tuple(printable(f"{path}: {warning}") for warning in warnings))
    return replace(grid, readings=solved_scan(model, grid, busbar)) if is_solved else grid


def _network(model: Model, name: str) -> Grid:
    """The buses, branches and shunts. UCTE pads its ids with blanks, which no table of readings would keep."""
    buses = Buses.of(
        id=as_labels(bus.id.strip() for bus in model.buses),
        name=[_shown(bus.name) for bus in model.buses],
        boundary=[bus.boundary for bus in model.buses],
        base_kv=[bus.base_kv for bus in model.buses],
        shunt=[bus.shunt for bus in model.buses],
    )
    branches = Branches.of_rows([row | {"name": _shown(row["name"])} for row in model.branches])
    branches = replace(branches, id=as_labels(row["id"].strip() for row in model.branches))
    return Grid(name, BASE_MVA, buses, branches, shunt_steps=ShuntSteps.of_rows(model.shunt_steps))


def _shown(name: str) -> str:
    return " ".join(name.split())[:LONGEST_NAME]


def _with_solved_voltages(grid: Grid, model: Model, busbar: Ints) -> Grid:
    """Store the solved voltages. A boundary point or a star point starts from that of a neighbour."""
    vm = np.full(len(busbar), np.nan)
    va = np.zeros(len(busbar))
    for group, bus in zip(busbar.tolist(), model.buses, strict=True):
        if bus.is_solved and np.isnan(vm[group]):
            vm[group] = bus.solved_kv / bus.base_kv
            va[group] = bus.solved_degree
    closed = grid.branches.take(topology.joining_branches(grid))
    lacking = closed.take(np.isnan(vm[busbar[closed.to_bus]]))
    vm[busbar[lacking.to_bus]] = vm[busbar[lacking.from_bus]] / lacking.ratio
    va[busbar[lacking.to_bus]] = va[busbar[lacking.from_bus]] - lacking.shift_degree
    return replace(grid, buses=replace(grid.buses, vm_pu=np.nan_to_num(vm[busbar], nan=1.0), va_degree=va[busbar]))


def _with_injections(grid: Grid, model: Model, is_solved: bool) -> Grid:
    """Add loads and generators at their solved powers and voltages, so that our power flow gives the solved state."""
    loads = []
    generators = []
    for injection in model.injections:
        end = injection.end
        is_live = is_solved and end.closed and model.buses[end.bus].is_solved
        power = injection.scheduled
        if is_solved and end.closed:
            power = complex(_either(end.solved.real, power.real), _either(end.solved.imag, power.imag))
        row = {"bus": end.bus, "in_service": end.closed}
        if not injection.is_generator:
            loads.append(row | {"p_mw": _either(power.real, 0.0), "q_mvar": _either(power.imag, 0.0)})
            continue
        held_vm = injection.held_vm_pu
        if is_live and not math.isnan(held_vm):
            held_vm = grid.buses.vm_pu[end.bus]
        generators.append(
            row | {"p_mw": _either(-power.real, 0.0), "q_mvar": _either(-power.imag, 0.0), "vm_pu": held_vm}
        )
    return replace(grid, loads=Loads.of_rows(loads), generators=Generators.of_rows(generators))


def _either(number: float, otherwise: float) -> float:
    return otherwise if math.isnan(number) else number


def _with_references(grid: Grid, model: Model, busbar: Ints, has_schedule: bool) -> Grid:
    """Mark a reference in each island that something feeds.

    A bus that took a load flow's imbalance comes first. Then comes a generator at the file's slack, one that holds a
    voltage, any other, and last a boundary point. Of equals, the one with the most power wins.
    """
    slack_busbars = {group for group, bus in zip(busbar.tolist(), model.buses, strict=True) if bus.is_slack}
    island = topology.islands(grid)
    # A boundary line that ends at an open breaker is no island to estimate.
    in_use = {island[row] for row, bus in enumerate(model.buses) if bus.is_solved}
    in_use |= {island[at.end.bus] for at in model.injections if at.end.closed and not model.buses[at.end.bus].boundary}
    best: dict[int, tuple[bool, bool, bool, float, int]] = {}
    for injection in model.injections:
        bus = injection.end.bus
        size = abs(_either(injection.scheduled.real, 0.0))
        holds_voltage = not math.isnan(injection.held_vm_pu)
        feeds = injection.is_generator and (holds_voltage or size > 0 or not has_schedule or model.buses[bus].is_solved)
        if injection.end.closed and (feeds or (model.buses[bus].boundary and island[bus] in in_use)):
            claim = (busbar[bus] in slack_busbars, holds_voltage, feeds, size, bus)
            best[island[bus]] = max(claim, best.get(island[bus], claim))
    chosen = {number: bus for number, (*_, bus) in best.items()}
    chosen |= {island[row]: row for row, bus in enumerate(model.buses) if bus.has_slack_power and island[row] in best}
    reference = np.isin(np.arange(len(island)), list(chosen.values()))
    return replace(grid, buses=replace(grid.buses, reference=reference))


def _warnings(source: Imported, nodes: Nodes, model: Model, grid: Grid) -> list[str]:
    warnings = []
    if model.moved:
        warnings.append(f"taps and shunts stand as solved, and not as scheduled: {listing(model.moved)}")
    if not source.has_schedule:
        warnings.append(
            "it has no SSH file, so switches and taps stand in their normal positions, and nothing is scheduled"
        )
    is_supplied = supply.supplied(grid, topology.islands(grid))
    earthed = [
        called(row) for row in source.rows("grounds") if nodes.end(row).closed and is_supplied[nodes.end(row).bus]
    ]
    if earthed:
        warnings.append(f"these grounds are connected to live buses, and are left out: {listing(earthed)}")
    return warnings
