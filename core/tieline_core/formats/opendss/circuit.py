"""What a solved OpenDSS circuit holds, in volts, siemens and MVA. Nodes go by name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Complexes
from tieline_core.errors import FileError
from tieline_core.formats.opendss.controls import Regulator, capacitor_step_counts, regulators, switch_in
from tieline_core.formats.opendss.script import Engine

PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
"""The classes of element that are taken by their admittances."""
TRANSFORMERS = ("transformer", "autotrans")
INJECTING = ("load", "vsource", "isource", "generator", "pvsystem", "storage", "indmach012")
"""The classes of element that are taken by their solved powers."""

_CONNECTED_CLASSES = ("TPDClass", "TPCClass")
"""OpenDSS's parents of the classes that deliver and that convert power. The others are controls, meters and data."""
_GROUND = 0
"""The engine's number for ground, among nodes that count from 1."""
_WHOLE_MATRIX = 2
_ALL_CONDUCTORS = 0
_MOST_ITERATIONS = 200
_FEWEST_CONTROL_ITERATIONS = 100
"""Both are well above OpenDSS's defaults, which stop too early for a tight tolerance or for many regulators."""
_TOLERANCE = 1e-11
"""About as closely as rounding allows, so that the solved powers and voltages agree with the admittances."""
_PHASES = (1, 2, 3)


class Node(NamedTuple):
    """One conductor at a bus."""

    bus: str
    number: int
    """1 to 3 are the phases."""

    @property
    def is_neutral(self) -> bool:
        """Whether it is none of the three phases."""
        return self.number > max(_PHASES)


@dataclass(frozen=True)
class Element:
    """A line, transformer, load or the like."""

    name: str
    """With its class, such as `line.l1`."""
    buses: list[str]
    """By terminal."""
    nodes: list[Node]
    """Each once, without ground."""
    admittance: Complexes
    """Between the nodes. It is zero unless the element is passive."""
    powers: Complexes
    """Drawn at each node. They are zero if the element is passive."""
    opened: frozenset[Node]
    """The nodes at which a conductor is switched open."""
    wires: set[tuple[Node, Node]]
    """The nodes that each conductor joins, from the first terminal to the second."""
    enabled: bool = True
    rating_ka: float = 0.0
    """The normal current of a passive element, at its first terminal."""
    has_half_open_node: bool = False
    """Of two conductors on one node, one is open and the other is not."""

    @property
    def kind(self) -> str:
        """Its class, such as `line`."""
        return _kind_of(self.name)

    @property
    def connected_buses(self) -> list[str]:
        """The distinct buses at which it has a node other than ground."""
        with_node = {node.bus for node in self.nodes}
        return [bus for bus in dict.fromkeys(self.buses) if bus in with_node]

    @property
    def is_branch(self) -> bool:
        """Whether it joins two buses or more."""
        return len(self.connected_buses) >= 2


@dataclass(frozen=True)
class Circuit:
    """A circuit with its power flow."""

    name: str
    volts: dict[Node, complex]
    base_kv: dict[str, float]
    """By bus: line to line, or 0 where the script sets none."""
    rated_kv: list[float]
    """Of sources and windings, line to line."""
    elements: list[Element]
    """Those that are enabled, as they were solved."""
    closed: dict[str, Element]
    """By name: every passive element as it would be if enabled and closed."""
    regulators: dict[str, Regulator]
    """By a transformer's name."""
    banks: dict[str, list[Element]]
    """By a capacitor's name: the element with one step switched in, then with two, and so on."""


def solved_circuit(engine: Engine, path: Path) -> Circuit:
    """Solve the engine's circuit and return what it holds. Every element in the engine is left enabled and closed."""
    _solve(engine, path)
    volts = dict(zip(_node_order(engine), _complexes(engine.Circuit.YNodeVArray()).tolist(), strict=True))
    base_kv = _base_kv(engine)
    names = _element_names(engine)
    repeated = sorted(name for name, count in Counter(names).items() if count > 1)
    if repeated:
        raise FileError(path, [(name, "it is defined twice") for name in repeated])
    elements = _enabled_elements(engine, names)
    closed = _closed_elements(engine, [name for name in names if _kind_of(name) in PASSIVE], elements)
    name = engine.Circuit.Name()
    return Circuit(name, volts, base_kv, _rated_kv(engine), elements, closed, regulators(engine), _banks(engine))


def _solve(engine: Engine, path: Path) -> None:
    """Solve first with the controls, which set taps and capacitors, then without them and to a tight tolerance."""
    solution = engine.Solution
    engine.Text.Command(f"set maxiterations={_MOST_ITERATIONS}")
    solution.MaxControlIterations(max(solution.MaxControlIterations(), _FEWEST_CONTROL_ITERATIONS))
    solution.Solve()
    if not solution.Converged() or not np.isfinite(engine.Circuit.YNodeVArray()).all():
        raise FileError(path, [("", "OpenDSS finds no power flow for it, so its taps and loads are unknown")])
    engine.Text.Command(f"set controlmode=off tolerance={_TOLERANCE}")
    solution.Solve()


def _kind_of(name: str) -> str:
    return name.partition(".")[0]


def _complexes(values: Sequence[float]) -> Complexes:
    """Turn alternating real and imaginary parts into complex numbers."""
    return np.array(values, dtype=float).view(complex)


def _node_order(engine: Engine) -> list[Node]:
    """Return the nodes in the order that the engine numbers them."""
    nodes = []
    for name in engine.Circuit.YNodeOrder():
        bus, _, number = name.lower().rpartition(".")
        nodes.append(Node(bus, int(number)))
    return nodes


def _base_kv(engine: Engine) -> dict[str, float]:
    base_kv = {}
    for index, bus in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(index)
        # The engine keeps the voltage to ground. Rounding gives back the very number that the script has.
        base_kv[bus.lower()] = float(f"{engine.Bus.kVBase() * np.sqrt(3):.14g}")
    return base_kv


def _element_names(engine: Engine) -> list[str]:
    names = []
    for kind in engine.Basic.Classes():
        engine.Circuit.SetActiveClass(kind)
        if engine.ActiveClass.ActiveClassParent() in _CONNECTED_CLASSES and engine.ActiveClass.Count():
            names += [f"{kind}.{name}".lower() for name in engine.ActiveClass.AllNames()]
    return names


def _enabled_elements(engine: Engine, names: list[str]) -> list[Element]:
    node_order = _node_order(engine)
    elements = []
    for name in names:
        engine.Circuit.SetActiveElement(name)
        if engine.CktElement.Enabled():
            elements.append(_active_element(engine, name, node_order))
    return elements


def _active_element(engine: Engine, name: str, node_order: list[Node]) -> Element:
    """Read the engine's active element, which it describes by conductor, one terminal after another."""
    active = engine.CktElement
    node_numbers = np.array(active.NodeRef())
    per_terminal = active.NumConductors()
    count = len(node_numbers)

    admittance = np.zeros((count, count), dtype=complex)
    powers = np.zeros(count, dtype=complex)
    if _kind_of(name) in PASSIVE:
        admittance = _complexes(active.YPrim()).reshape(admittance.shape, order="F")
    else:
        powers = _complexes(active.Powers()) / 1000

    opened: set[Node] = set()
    closed: set[Node] = set()
    for index, number in enumerate(node_numbers):
        terminal, conductor = divmod(index, per_terminal)
        if number != _GROUND:
            (opened if active.IsOpen(terminal + 1, conductor + 1) else closed).add(node_order[number - 1])
    wires = set()
    for near, far in zip(node_numbers[:per_terminal], node_numbers[per_terminal:], strict=False):
        if near != _GROUND and far != _GROUND:
            wires.add((node_order[near - 1], node_order[far - 1]))

    # Conductors on one node add up, and those on ground drop out.
    distinct = np.unique(node_numbers[node_numbers > _GROUND])
    incidence = (node_numbers[:, None] == distinct).astype(float)
    return Element(
        name=name,
        buses=[bus.lower().partition(".")[0] for bus in active.BusNames()],
        nodes=[node_order[number - 1] for number in distinct],
        admittance=incidence.T @ admittance @ incidence,
        powers=powers @ incidence,
        opened=frozenset(opened),
        wires=wires,
        rating_ka=active.NormalAmps() / 1000 if _kind_of(name) in PASSIVE else 0.0,
        has_half_open_node=bool(opened & closed),
    )


def _closed_elements(engine: Engine, passive: list[str], solved: list[Element]) -> dict[str, Element]:
    """Return the passive elements as they are when closed. Those that were not are switched in and read again."""
    closed = {element.name: element for element in solved if not element.opened}
    idle = [name for name in passive if name not in closed]
    if idle:
        for name in idle:
            engine.Circuit.SetActiveElement(name)
            engine.CktElement.Enabled(True)
            for terminal in range(engine.CktElement.NumTerminals()):
                engine.CktElement.Close(terminal + 1, _ALL_CONDUCTORS)
        engine.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        were_enabled = {element.name for element in solved}
        for element in _enabled_elements(engine, idle):
            closed[element.name] = replace(element, enabled=element.name in were_enabled)
    return {name: closed[name] for name in passive}


def _banks(engine: Engine) -> dict[str, list[Element]]:
    """Read every capacitor at each of its steps. All must be enabled and closed."""
    step_counts = capacitor_step_counts(engine)
    banks: dict[str, list[Element]] = {name: [] for name in step_counts}
    for step in range(1, max(step_counts.values(), default=0) + 1):
        names = [name for name, count in step_counts.items() if count >= step]
        for name in names:
            switch_in(engine, name, step)
        engine.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        for element in _enabled_elements(engine, names):
            banks[element.name].append(element)
    return banks


def _rated_kv(engine: Engine) -> list[float]:
    """Return the ratings of all sources and windings. A single phase to ground is rated by its own voltage."""
    rated = []
    for source in engine.Vsources:
        rated.append(source.BasekV() * (np.sqrt(3) if source.Phases() == 1 else 1))
    for transformer in engine.Transformers:
        for winding in range(transformer.NumWindings()):
            transformer.Wdg(winding + 1)
            numbers = engine.CktElement.NodeOrder()[2 * winding : 2 * winding + 2]
            is_to_ground = engine.CktElement.NumPhases() == 1 and not set(numbers) <= set(_PHASES)
            rated.append(transformer.kV() * (np.sqrt(3) if is_to_ground else 1))
    return rated
