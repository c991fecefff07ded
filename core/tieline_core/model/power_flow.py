"""Newton's power flow: the setpoints taken as exact readings, as many as there are unknowns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.errors import InputError, PowerFlowError, listing
from tieline_core.grid import topology
from tieline_core.grid.keys import Kind
from tieline_core.grid.part import whole
from tieline_core.grid.tables import PHASE_ANGLES, Grid
from tieline_core.model import terminals
from tieline_core.model.converters import CONVERTER, LINK, DeviceRows, Family, ordered_link_inputs, working
from tieline_core.model.equations import NetworkEquations, RowList, as_matrix
from tieline_core.model.network import Network

_MOST_STEPS = 40
_LAST_STEP = 1e-10


class PowerFlow:
    """Generators hold their voltage whatever reactive power that takes."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        part = whole(grid)
        # Ideal switches in a loop could share their flow in any way: give them a trace of impedance.
        impedance = np.where(grid.branches.impedance == 0, 1e-13, grid.branches.impedance)
        branches = replace(grid.branches, impedance=impedance)
        network = self.network = Network(part.with_equipment(grid=replace(part.equipment.grid, branches=branches)))
        self._rows = RowList(network)
        self._targets: list[Floats] = []
        slack = self._slacks()
        held_vm = self._held_voltages(slack)
        by_generator = ~np.isnan(held_vm)
        self._add_devices(held_vm)
        self._require(terminals.ANGLE, slack & ~network.is_dc[: len(slack)], np.radians(grid.buses.va_degree))
        self._require(terminals.MAGNITUDE, ~np.isnan(held_vm), held_vm)
        self._active = np.flatnonzero(part.nodes.alive & ~slack & ~self._balancing)
        self._reactive = np.flatnonzero(part.nodes.alive & ~by_generator & ~network.is_dc[: len(slack)])
        self._scheduled_rows = np.concatenate([
            self._rows.add(terminals.P, network.injection(self._active)),
            self._rows.add(terminals.Q, network.injection(self._reactive)),
        ])  # fmt: skip
        self._rows.add_laws()
        self._equations = NetworkEquations(self._rows)
        self._stored = self._stored_state(held_vm)
        self._last: Floats | None = None

    @property
    def orders(self) -> tuple[Floats, Ints]:
        """What generators and converters hold, and the quantity of each."""
        values = np.concatenate(self._targets)
        return values, self._equations.quantity[: len(values)]

    def solve(self, scheduled: Complexes | None = None, orders: Floats | None = None) -> Floats:
        """The state, for these injections in per unit and these orders, or for the grid's own."""
        scheduled = self.grid.scheduled_power() if scheduled is None else scheduled
        targets = np.zeros(self._rows.count)
        given = self.orders[0] if orders is None else orders
        targets[: len(given)] = given
        targets[self._scheduled_rows] = np.append(scheduled.real[self._active], scheduled.imag[self._reactive])
        starts = [(self._stored, False), (self._stored, True)]
        for start, linear_first in starts if self._last is None else [(self._last, False), *starts]:
            state, worst = self._newton(start, targets, linear_first)
            if state is not None:
                break
        if state is None:
            self._check_links(self._stored)
            raise PowerFlowError(
                f"the power flow of {self.grid.name} does not converge; the largest mismatches are at bus "
                + listing(self.grid.bus_names(worst))
            )
        self._check_links(state)
        self._last = state
        return state

    def _require(self, quantity: int, at: Bools, values: Floats) -> None:
        self._rows.add(quantity, np.flatnonzero(at))
        self._targets.append(values[at])

    def _slacks(self) -> Bools:
        """Buses whose generation is left open."""
        part = self.network.part
        return part.grid.buses.reference | (self.grid.buses.reference & part.nodes.alive)

    def _held_voltages(self, slack: Bools) -> Floats:
        grid, network = self.grid, self.network
        holding = grid.generators.take(grid.generators.in_service & ~np.isnan(grid.generators.vm_pu))
        held = np.where(slack, grid.buses.vm_pu, np.nan)
        held[holding.bus] = holding.vm_pu
        held[~network.part.nodes.alive] = np.nan
        # Busbars joined by switches have one voltage, so one of them holds it.
        switches = grid.branches.take(network.switches)
        busbar = topology.components(len(held), switches.from_bus, switches.to_bus)
        holders = np.flatnonzero(~np.isnan(held))
        holders = holders[np.argsort(~slack[holders], kind="stable")]
        surplus = np.setdiff1d(holders, holders[np.unique(busbar[holders], return_index=True)[1]])
        held[surplus], slack[surplus] = np.nan, False
        return held

    def _add_devices(self, held_vm: Floats) -> None:
        network, grid = self.network, self.grid
        # A generator that holds a DC bus's voltage balances that DC grid.
        self._balancing = network.is_dc[: len(held_vm)] & ~np.isnan(held_vm)

        def require(family: Family, name: str, rows: Ints, chosen: Bools, values: Floats) -> None:
            self._rows.add_device(family, name, rows[chosen])
            self._targets.append(values[chosen])

        on = working(network, CONVERTER)
        converters = grid.converters.take(on)
        droop = converters.vm_dc_pu - converters.droop_pu_per_mw * converters.p_dc_mw
        holds_ac = (converters.ac_control == "voltage") & np.isnan(held_vm[converters.bus])
        holds_dc = converters.dc_control == "voltage"
        require(CONVERTER, "p", on, converters.dc_control == "power", converters.p_mw / grid.base_mva)
        require(CONVERTER, "droop", on, converters.dc_control == "droop", droop)
        require(CONVERTER, "q", on, ~holds_ac, converters.q_mvar / grid.base_mva)
        held_vm[converters.bus[holds_ac]] = converters.vm_pu[holds_ac]
        held_vm[converters.dc_bus[holds_dc]] = converters.vm_dc_pu[holds_dc]
        island, alive = network.part.nodes.island, network.part.nodes.alive
        controlled = np.append(converters.dc_bus[converters.dc_control != "power"], np.flatnonzero(self._balancing))
        loose = np.flatnonzero(network.is_dc[: len(alive)] & alive & ~np.isin(island, island[controlled]))
        if len(loose):
            raise InputError(f"{grid.name}: nothing controls the voltage of bus {listing(grid.bus_names(loose))}")

        on = working(network, LINK)
        links, every = grid.links.take(on), np.ones(len(on), dtype=bool)
        by_current, by_angle = links.rectifier_control == "current", links.inverter_control == "angle"
        require(LINK, "current", on, by_current, links.rectifier_order_pu)
        require(LINK, "rectifier_p", on, ~by_current, links.rectifier_order_pu)
        require(LINK, "inverter_cosine", on, by_angle, np.cos(np.radians(links.inverter_order)))
        require(LINK, "inverter_vdc", on, ~by_angle, links.inverter_order)
        require(LINK, "rectifier_tap", on, every, links.rectifier_tap)
        require(LINK, "inverter_tap", on, every, links.inverter_tap)

    def _stored_state(self, held_vm: Floats) -> Floats:
        network, buses = self.network, self.grid.buses
        state = network.flat_state()
        angles = np.radians(buses.va_degree) if buses.va_degree.any() else PHASE_ANGLES[buses.phase]
        vm = np.where(np.isnan(held_vm), np.where(buses.vm_pu > 0.1, buses.vm_pu, 1.0), held_vm)
        state[: len(buses)] = np.column_stack([angles, vm])
        on = working(network, LINK)
        links = self.grid.links.take(on)
        inputs = ordered_link_inputs(links, vm[links.rectifier_bus], vm[links.inverter_bus])
        pairs = LINK.pairs(network, on)
        for values, (slot, half) in zip(inputs, LINK.inputs, strict=True):
            state[pairs[slot], half] = values
        return state

    def _newton(self, state: Floats, targets: Floats, linear_first: bool) -> tuple[Floats | None, Ints]:
        """The solution if there is one, and the buses with the largest mismatches."""
        equations, nodes = self._equations, self.network.node_count
        free, state = np.flatnonzero(self.network.unknown.ravel()), state.copy()
        if linear_first:
            linear = equations.linearised(self.network.flat_state(), equations.entries.rest)
            state[:nodes] = 0.0
            step = self._step(targets - linear.values(state), linear.jacobian(), free)
            if step is not None:
                state += step
            state[:nodes, 1] = np.exp(np.clip(state[:nodes, 1], -0.3, 0.3))
        worst = np.empty(0, dtype=int)
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                mismatch = targets - equations.values(state)
                step = self._step(mismatch, equations.jacobian(), free)
            if step is None:
                break
            worst = np.unique(equations.node[np.argsort(-np.abs(mismatch))[:3]])
            state += step / max(1.0, 4 * np.abs(step[:nodes, 1]).max())
            at_rest = np.abs(step[self.network.keys >> 32 != Kind.BRANCH]).max() < _LAST_STEP
            if at_rest and np.abs(mismatch).max() < 1e-6:
                return (state if state[:nodes, 1].min() > 0.3 else None), worst
        return None, worst

    def _step(self, mismatch: Floats, jacobian: Floats, free: Ints) -> Floats | None:
        equations = self._equations
        step = np.zeros(2 * len(self.network.keys))
        matrix = as_matrix(equations.row_start, equations.row_pairs, jacobian, len(step) // 2)
        try:
            step[free] = splu(sparse.csc_array(matrix)[:, free]).solve(mismatch)
        except (RuntimeError, ValueError):  # singular, or not square
            return None
        return step.reshape(-1, 2) if np.isfinite(step).all() else None

    def _check_links(self, state: Floats) -> None:
        on = working(self.network, LINK)
        for side in ("rectifier", "inverter") if len(on) else ():
            rows = DeviceRows(self.network, LINK, on, on, [f"{side}_cosine"] * len(on))
            cosines = rows.evaluate(rows.inputs(state))[0]
            for link, cosine in zip(self.grid.links.id[on], cosines, strict=True):
                if not abs(cosine) < 1:
                    raise InputError(
                        f"{self.grid.name}: link {link} is impossible: its {side} needs an angle whose cosine is "
                        f"{cosine:.4f}. Raise that tap or lower the orders"
                    )
