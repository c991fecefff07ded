"""OpenDSS feeders: passive elements by their primitive admittances, the rest by their solved powers."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tieline_core.arrays import Complexes, Ints
from tieline_core.errors import FileError, listing
from tieline_core.formats.opendss.circuit import (
    INJECTING,
    PASSIVE,
    TRANSFORMERS,
    Circuit,
    Element,
    Node,
    solved_circuit,
)
from tieline_core.formats.opendss import script as opendss_script
from tieline_core.grid import topology
from tieline_core.grid.checks import checked
from tieline_core.grid.labels import as_labels
from tieline_core.grid.tables import PHASE_ANGLES, PHASES, Admittances, Branches, Buses, Generators, Grid, Loads

Row = dict[str, Any]

_FAINT = 1e-7
"""In per unit: coupling below this is rounding, or the token capacitance of a switch."""
_FLOATING = 1e-4
"""A winding that draws less than this share of its admittance in zero sequence has no ground."""


def read_opendss(text: str, path: Path, encoding: str | None = None) -> Grid:
    with opendss_script.circuit(text, path, encoding) as engine:
        circuit = solved_circuit(engine, path)
    if not any(element.kind == "vsource" for element in circuit.elements):
        raise FileError(path, [("", "the grid has no source: every Vsource is disabled")])
    circuit = _without_inner_nodes(circuit)
    if faults := [(element.name, cause) for element in circuit.elements if (cause := _unfit(element))]:
        raise FileError(path, faults)
    grid = _Builder(circuit).grid()
    _refuse_induced_voltages(grid, path)
    return checked(grid, path)


def _without_inner_nodes(circuit: Circuit) -> Circuit:
    """Eliminate, exactly, the star points and idle tertiaries that belong to one element."""
    earthing = [e for e in circuit.elements if e.kind in PASSIVE and len(e.nodes) == 1 and e.nodes[0][1] > 3]
    to_ground: dict[Node, complex] = {}
    for element in earthing:
        to_ground[element.nodes[0]] = to_ground.get(element.nodes[0], 0) + element.admittance[0, 0]
    merged = {element.name for element in earthing}
    others = [element for element in circuit.elements if element.name not in merged]
    users = Counter(node for element in others for node in element.nodes)

    def reduced(element: Element) -> Element:
        inner = np.array([
            (number > 3 or bus not in element.buses[:2]) and users[bus, number] <= element.enabled
            for bus, number in element.nodes
        ], dtype=bool)  # fmt: skip
        if element.kind not in PASSIVE or not inner.any():
            return element
        y = element.admittance + np.diag(inner * np.array([to_ground.get(node, 0) for node in element.nodes]))
        through = np.linalg.lstsq(y[inner][:, inner], y[inner][:, ~inner], rcond=None)[0]
        nodes = [node for node, gone in zip(element.nodes, inner, strict=True) if not gone]
        y = y[~inner][:, ~inner] - y[~inner][:, inner] @ through
        return replace(element, nodes=nodes, admittance=y, powers=element.powers[~inner])

    closed = {name: reduced(element) for name, element in circuit.closed.items() if name not in merged}
    return replace(circuit, elements=[reduced(element) for element in others], closed=closed)


def _buses_of(element: Element) -> list[str]:
    return [bus for bus in dict.fromkeys(element.buses) if any(node[0] == bus for node in element.nodes)]


def _unfit(element: Element) -> str:
    """Why the model cannot hold this element, if so."""
    buses = _buses_of(element)
    if element.kind not in PASSIVE + INJECTING:
        return f"Tieline has no model of a {element.kind}"
    if neutrals := [f"{bus}.{number}" for bus, number in element.nodes if number > 3]:
        return (
            f"it uses the neutral node {listing(neutrals)}, and Tieline models only the phases 1 to 3: "
            "ground the neutral (node 0) or reduce it into the phases"
        )
    if element.kind in INJECTING:
        return "it is a source in series between two buses" if len(buses) > 1 else ""
    if len(buses) > 2:
        return f"it has windings in use at {len(buses)} buses, and a branch has two ends: use two-winding units"
    if element.kind in TRANSFORMERS and len(set(element.buses)) < len(element.buses):
        return "it has two windings at one bus, as a centre tap has: move the secondary's loads to the primary"
    ends = [".".join([bus, *sorted(str(n) for at, n in element.nodes if at == bus)]) for bus in buses]
    if len({end.partition(".")[2] for end in ends}) > 1:
        return f"it joins {ends[0]} to {ends[1]}, and a branch has the same phases at both ends"
    if len(buses) == 2 and any(near[1] != far[1] and max(near[1], far[1]) <= 3 for near, far in element.wires):
        return "it crosses phases, and a branch has the same phase at both ends: renumber the nodes beyond it"
    return ""


def _base_voltages(circuit: Circuit, buses: list[str]) -> dict[str, float]:
    """The file's where they fit the solution, else the nearest rating, else a neighbour's."""
    solved: dict[str, float] = {}
    for (bus, _), volts in circuit.volts.items():
        solved[bus] = max(solved.get(bus, 0.0), abs(volts) * np.sqrt(3) / 1000)
    rated, bases = np.array(circuit.rated_kv), {}
    for bus in buses:
        given, found = circuit.base_kv.get(bus, 0.0), solved.get(bus, 0.0)
        if found < 0.3 * rated.min():
            continue
        fits = 0.7 * given < found < 1.4 * given
        bases[bus] = given if fits else float(rated[np.abs(np.log(rated / found)).argmin()])
    lines = [e.buses for e in circuit.closed.values() if e.kind not in TRANSFORMERS and len(e.buses) == 2]
    while more := {a: bases[b] for ends in lines for a, b in (ends, ends[::-1]) if b in bases and a not in bases}:
        bases |= more
    return {bus: bases.get(bus) or circuit.base_kv.get(bus) or float(rated[0]) for bus in buses}


def _line_sections(y: Complexes) -> list[Row]:
    """For each phase, its own impedance and charging."""
    n = len(y) // 2
    impedance = np.diag(np.linalg.pinv(-y[:n, n:]))
    near, far = np.diag(y[:n, :n] + y[:n, n:]), np.diag(y[n:, n:] + y[n:, :n])
    return [{"impedance": impedance[k], "from_shunt": near[k], "to_shunt": far[k]} for k in range(n)]


def _transformer_sections(y: Complexes, phases: list[int]) -> list[Row]:
    """For each phase, what it sees under balanced voltages."""
    n = len(phases)
    turns = np.kron(np.eye(2), np.exp(1j * PHASE_ANGLES[phases])[:, None])
    (near, forth), (back, far) = turns.conj().T @ y @ turns / n
    ratio, shift = np.sqrt(abs(far / near)), np.angle(forth / back) / 2
    if (-forth / far * np.exp(-1j * shift)).real < 0:
        shift += np.pi
    series = -forth * ratio * np.exp(-1j * shift)
    shunts = {"from_shunt": near * ratio**2 - series, "to_shunt": far - series}
    shunts = {name: shunt * (abs(shunt) > 1e-14 * abs(series)) for name, shunt in shunts.items()}
    return [{"impedance": 1 / series, "ratio": ratio, "shift_degree": round(np.degrees(shift), 10) + 0.0} | shunts] * n


def _is_coupled(y: Complexes, phases: Ints) -> bool:
    between = np.abs(y[phases[:, None] != phases])
    return bool((between > max(_FAINT, 1e-13 * np.abs(y).max())).any())


def _floats(own: Complexes) -> bool:
    return bool(np.abs(own.sum(axis=1)).max() <= _FLOATING * np.abs(own).max())


class _Builder:
    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        # A disabled element stays, to be switched in, only if it is a branch that the model can hold.
        spare = [e for e in circuit.closed.values() if not e.enabled and len(_buses_of(e)) == 2 and not _unfit(e)]
        self.passive = [element for element in circuit.elements if element.kind in PASSIVE and element.nodes] + spare
        self.injecting = [element for element in circuit.elements if element.kind in INJECTING]
        used = {node for element in self.passive + self.injecting for node in element.nodes}
        rank = {bus: at for at, bus in enumerate(dict.fromkeys([*circuit.base_kv, *sorted(b for b, _ in used)]))}
        nodes = sorted(used, key=lambda node: (rank[node[0]], node[1]))
        self.row = {node: at for at, node in enumerate(nodes)}
        self.phase = np.array([number for _, number in nodes], dtype=np.int64)
        bases = _base_voltages(circuit, [bus for bus, _ in nodes])
        self.base_kv = np.array([bases[bus] for bus, _ in nodes])
        self.voltage = np.array([circuit.volts.get(node, 0j) for node in nodes]) * np.sqrt(3) / 1000 / self.base_kv
        demand = sum(abs(element.powers.sum()) for element in self.injecting if element.kind == "load")
        # A phase's base is then a power of ten, near what it carries.
        self.base_mva = float(f"3e{np.floor(np.log10(max(demand, 0.15) / 1.5)):.0f}") if demand else 3.0
        self.shunt = np.zeros(len(nodes), dtype=complex)
        self.branches: list[Row] = []
        self.admittances: list[Row] = []

    def grid(self) -> Grid:
        sources = [self.row[node] for e in self.injecting if e.kind == "vsource" for node in e.nodes]
        grounding = self._grounding(sources)
        for element in self.passive:
            at, y = self._in_per_unit(element)
            if len(_buses_of(element)) == 2:
                self._add_branch(element, at, y + grounding.get(element.name, 0))
            else:
                self._add_shunt(at, y)
        live = np.abs(self.voltage) > 0.1
        buses = Buses.of(
            id=as_labels(bus for bus, _ in self.row), phase=self.phase, base_kv=self.base_kv, shunt=self.shunt,
            reference=np.isin(np.arange(len(live)), sources), vm_pu=np.where(live, np.abs(self.voltage), 1.0),
            va_degree=np.degrees(np.where(live, np.angle(self.voltage), PHASE_ANGLES[self.phase])),
        )  # fmt: skip
        loads, generators = [], []
        for element in self.injecting:
            for node, power in zip(element.nodes, element.powers, strict=True):
                bus = self.row[node]
                if element.kind == "load":
                    loads.append({"bus": bus, "p_mw": power.real, "q_mvar": power.imag})
                else:
                    held = buses.vm_pu[bus] if element.kind == "vsource" else np.nan
                    generators.append({"bus": bus, "p_mw": -power.real, "q_mvar": -power.imag, "vm_pu": held})
        return Grid(
            self.circuit.name, self.base_mva, buses, Branches.of_rows(self.branches), Loads.of_rows(loads),
            Generators.of_rows(generators), Admittances.of_rows(self.admittances),
        )  # fmt: skip

    def _in_per_unit(self, element: Element) -> tuple[Ints, Complexes]:
        """Its buses' rows and its admittances, by terminal and then by phase."""
        keys = [(element.buses.index(bus), number) for bus, number in element.nodes]
        order = sorted(range(len(keys)), key=keys.__getitem__)
        at = np.array([self.row[element.nodes[k]] for k in order])
        kv = self.base_kv[at]
        return at, element.admittance[np.ix_(order, order)] * np.outer(kv, kv) / self.base_mva

    def _add_shunt(self, at: Ints, y: Complexes) -> None:
        if _is_coupled(y, self.phase[at]):
            # What balanced voltages would draw is the bus's own, so that it is left when coupling is ignored.
            turns = np.exp(1j * PHASE_ANGLES[self.phase[at]])
            own = y @ turns / turns
            self._add_entries(np.full(len(at), -1), at, y - np.diag(own))
            self.shunt[at] += own
        else:
            self.shunt[at] += np.diag(y)

    def _add_branch(self, element: Element, at: Ints, y: Complexes) -> None:
        n, first = len(at) // 2, len(self.branches)
        whole = self._in_per_unit(self.circuit.closed[element.name])[1]
        is_transformer = element.kind in TRANSFORMERS
        sections = (
            _transformer_sections(whole, self.phase[at[:n]].tolist()) if is_transformer else _line_sections(whole)
        )
        closed = ~np.isin(at, [self.row[node] for node in element.opened if node in self.row])
        for k, section in enumerate(sections):
            ends = {"from_bus": at[k], "to_bus": at[n + k], "from_closed": closed[k], "to_closed": closed[n + k]}
            self.branches.append({"id": element.name, "in_service": element.enabled} | ends | section)
        if _is_coupled(whole, self.phase[at]):
            self._add_entries(np.tile(first + np.arange(n), 2), at, y * np.outer(closed, closed))

    def _add_entries(self, branches: Ints, at: Ints, y: Complexes) -> None:
        self.admittances += [
            {"branch": branches[k], "bus": at[k], "other": at[j], "value": y[k, j]} for k, j in np.argwhere(y != 0)
        ]

    def _grounding(self, sources: list[int]) -> dict[str, Complexes]:
        """By transformer: an admittance that holds the neutral of an ungrounded section where OpenDSS has it.

        No reading of power fixes that neutral. The admittance carries no current in OpenDSS's solution.
        """
        ground = len(self.row)
        pairs = [(ground, source) for source in sources]
        windings = []
        for element in self.passive:
            at, y = self._in_per_unit(element)
            n = len(at) // 2
            if not element.enabled or element.opened:
                cut = {self.row[node] for node in element.opened if node in self.row}
                if element.enabled and element.kind not in TRANSFORMERS and len(_buses_of(element)) == 2:
                    pairs += [(a, b) for a, b in zip(at[:n], at[n:], strict=True) if not cut & {a, b}]
            elif len(_buses_of(element)) == 1:
                pairs += [(at[0] if _floats(y) else ground, node) for node in at]
            elif element.kind not in TRANSFORMERS:
                pairs += zip(at[:n], at[n:], strict=True)
            else:
                sides = (slice(0, n), slice(n, None))
                floating = [_floats(y[side, side]) for side in sides]
                pairs += [] if any(floating) else zip(at[:n], at[n:], strict=True)
                for side, floats in zip(sides, floating, strict=True) if any(floating) else ():
                    pairs += [(at[side][0] if floats else ground, node) for node in at[side]]
                    windings += [(element.name, at, side, y)] if floats else []
        section = topology.components(ground + 1, *np.array(pairs, dtype=np.int64).reshape(-1, 2).T)
        held, added = {section[ground]}, dict[str, Complexes]()
        # Best is the winding that feeds the section: a secondary with three phases.
        for name, at, side, y in sorted(windings, key=lambda winding: (-len(winding[1]), -winding[2].start)):
            voltage = self.voltage[at[side]]
            if section[at[side][0]] not in held and np.abs(voltage).max() > 0.1:
                held.add(section[at[side][0]])
                shares = 1 - voltage.conj() * voltage.sum() / np.vdot(voltage, voltage)
                block = 1.5 * y[side, side][0, 0] * np.outer(shares.conj(), shares) / np.vdot(shares, shares)
                added.setdefault(name, np.zeros_like(y))[side, side] += block
        return added


def _refuse_induced_voltages(grid: Grid, path: Path) -> None:
    """A phase that is cut off has no voltage in the model, so it must not act on live ones."""
    alive, entries = topology.energised(grid, topology.islands(grid)), grid.admittances
    working = np.append(grid.branches.in_service, True)[entries.branch]
    entries = entries.take(working & alive[entries.bus] & ~alive[entries.other])
    faults = {
        str(grid.branches.id[branch]) if branch >= 0 else f"the shunt at bus {grid.buses.id[node]}": (
            f"its phase {PHASES[grid.buses.phase[node]]} is cut off from the source but coupled to live phases: "
            "open all phases or none"
        )
        for branch, node in zip(entries.branch, entries.other, strict=True)
    }
    if faults:
        raise FileError(path, list(faults.items()))
