"""What a solved OpenDSS circuit holds, in volts, siemens and MVA. Nodes go by name."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tieline_core.arrays import Complexes
from tieline_core.errors import FileError

Node = tuple[str, int]
"""A bus and a conductor's number there. 1 to 3 are the phases."""

PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
TRANSFORMERS = ("transformer", "autotrans")
INJECTING = ("load", "vsource", "isource", "generator", "pvsystem", "storage", "indmach012")


@dataclass(frozen=True)
class Element:
    name: str
    buses: list[str]
    """By terminal."""
    nodes: list[Node]
    """Each once, without ground."""
    admittance: Complexes
    powers: Complexes
    """Drawn at each node."""
    opened: frozenset[Node]
    wires: set[tuple[Node, Node]]
    """The nodes that each conductor joins, from the first terminal to the second."""
    enabled: bool = True

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


@dataclass(frozen=True)
class Circuit:
    name: str
    volts: dict[Node, complex]
    base_kv: dict[str, float]
    """Line to line, or 0."""
    rated_kv: list[float]
    """Of sources and windings, line to line."""
    elements: list[Element]
    """Those that are enabled, as they were solved."""
    closed: dict[str, Element]
    """Every passive element as it would be if enabled and closed."""


def solved_circuit(engine: Any, path: Path) -> Circuit:
    _solve(engine, path)
    volts = dict(zip(_node_order(engine), _complexes(engine.Circuit.YNodeVArray()).tolist(), strict=True))
    base_kv = {}
    for at, bus in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(at)
        base_kv[bus.lower()] = float(f"{engine.Bus.kVBase() * np.sqrt(3):.14g}")
    names = []
    for kind in engine.Basic.Classes():
        engine.Circuit.SetActiveClass(kind)
        if engine.ActiveClass.ActiveClassParent() in ("TPDClass", "TPCClass") and engine.ActiveClass.Count():
            names += [f"{kind}.{name}".lower() for name in engine.ActiveClass.AllNames()]
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise FileError(path, [(name, "it is defined twice") for name in twice])
    elements = _elements(engine, names)

    passive = [name for name in names if name.partition(".")[0] in PASSIVE]
    closed = {element.name: element for element in elements if element.kind in PASSIVE and not element.opened}
    if idle := [name for name in passive if name not in closed]:
        for name in idle:
            engine.Circuit.SetActiveElement(name)
            engine.CktElement.Enabled(True)
            for terminal in range(engine.CktElement.NumTerminals()):
                engine.CktElement.Close(terminal + 1, 0)
        engine.Solution.BuildYMatrix(2, True)
        enabled = {element.name for element in elements}
        closed |= {e.name: replace(e, enabled=e.name in enabled) for e in _elements(engine, idle)}
    closed = {name: closed[name] for name in passive}
    return Circuit(engine.Circuit.Name(), volts, base_kv, _rated_kv(engine), elements, closed)


def _solve(engine: Any, path: Path) -> None:
    """First with the controls, which set taps and capacitors, then as closely as rounding allows."""
    engine.Text.Command("set maxiterations=200")
    engine.Solution.MaxControlIterations(max(engine.Solution.MaxControlIterations(), 100))
    engine.Solution.Solve()
    if not engine.Solution.Converged() or not np.isfinite(engine.Circuit.YNodeVArray()).all():
        raise FileError(path, [("", "OpenDSS finds no power flow for it, so its taps and loads are unknown")])
    engine.Text.Command("set controlmode=off tolerance=1e-11")
    engine.Solution.Solve()


def _complexes(values: Any) -> Complexes:
    return np.array(values, dtype=float).view(complex)


def _node_order(engine: Any) -> list[Node]:
    named = (name.lower().rpartition(".") for name in engine.Circuit.YNodeOrder())
    return [(bus, int(number)) for bus, _, number in named]


def _elements(engine: Any, names: list[str]) -> list[Element]:
    order, active, elements = _node_order(engine), engine.CktElement, []
    for name in names:
        engine.Circuit.SetActiveElement(name)
        if not active.Enabled():
            continue
        places, width = np.array(active.NodeRef()), active.NumConductors()
        distinct = np.unique(places[places > 0])
        # Conductors on one node add up, and those on ground drop out.
        incidence = (places[:, None] == distinct).astype(float)
        opened = [order[p - 1] for at, p in enumerate(places) if p and active.IsOpen(at // width + 1, at % width + 1)]
        admittance, powers = np.zeros((len(places),) * 2, dtype=complex), np.zeros(len(places), dtype=complex)
        if name.partition(".")[0] in PASSIVE:
            admittance = _complexes(active.YPrim()).reshape(admittance.shape, order="F")
        else:
            powers = _complexes(active.Powers()) / 1000
        buses = [bus.lower().partition(".")[0] for bus in active.BusNames()]
        nodes = [order[place - 1] for place in distinct]
        admittance = incidence.T @ admittance @ incidence
        ends = zip(places[:width], places[width:], strict=False)
        wires = {(order[near - 1], order[far - 1]) for near, far in ends if near and far}
        elements.append(Element(name, buses, nodes, admittance, powers @ incidence, frozenset(opened), wires))
    return elements


def _rated_kv(engine: Any) -> list[float]:
    rated = [source.BasekV() * (np.sqrt(3) if source.Phases() == 1 else 1) for source in engine.Vsources]
    for transformer in engine.Transformers:
        for winding in range(transformer.NumWindings()):
            transformer.Wdg(winding + 1)
            numbers = engine.CktElement.NodeOrder()[2 * winding : 2 * winding + 2]
            to_ground = engine.CktElement.NumPhases() == 1 and not set(numbers) <= {1, 2, 3}
            rated.append(transformer.kV() * (np.sqrt(3) if to_ground else 1))
    return rated
