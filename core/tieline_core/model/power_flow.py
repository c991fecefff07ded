"""Newton's power flow: the setpoints taken as exact readings, as many as there are unknowns.

Up to three starts are tried in turn: the last solution, the voltages stored in the grid, and the solution of the
equations linearised at no load.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.errors import InputError, PowerFlowError, listing
from tieline_core.grid.keys import Kind, kinds_of
from tieline_core.grid.part import whole
from tieline_core.grid.tables import PHASE_ANGLES, Grid
from tieline_core.model.converters import LINK, DeviceRows, ordered_link_inputs, working
from tieline_core.model.equations import NetworkEquations, as_matrix
from tieline_core.model.network import Network
from tieline_core.model.setpoints import Setpoints

_MOST_STEPS = 40
"""Newton's method needs a handful of steps from a start that leads anywhere, so after these the next start is tried."""
_LAST_STEP = 1e-10
_LAST_MISMATCH = 1e-6
"""A solution needs both its step and its mismatch below these, in per unit and radians."""
_LARGEST_VOLTAGE_STEP = 0.25
"""A step is shortened until it moves no magnitude by more, in per unit, since the linearisation holds only nearby."""
_LOWEST_VOLTAGE = 0.3
"""The equations also have solutions with a collapsed voltage. One with a magnitude below this is not accepted."""
_LOWEST_STORED_VOLTAGE = 0.1
"""A stored magnitude below this is taken as not given, and the start is 1 pu."""
_LARGEST_LOG_VOLTAGE = 0.3
"""The linear start keeps the logarithm of each magnitude within this, since under heavy load it can be far off."""
_TRACE_IMPEDANCE = 1e-13
"""Ideal switches in a loop could share their flow in any way, so they are given this impedance."""
_MISMATCHES_NAMED = 3


class _Attempt(NamedTuple):
    """How Newton's method ended from one start."""

    solution: Floats | None
    worst_buses: Ints
    """The buses with the largest mismatches."""


class PowerFlow:
    """The power flow of a whole grid, which can be solved for one set of injections after another.

    Generators hold their voltage whatever reactive power that takes. `forming` marks the VSCs that are the slack of
    their AC island.
    """

    def __init__(self, grid: Grid, forming: Bools | None = None) -> None:
        self.grid = grid
        impedance = np.where(grid.branches.impedance == 0, _TRACE_IMPEDANCE, grid.branches.impedance)
        self.network = Network(whole(replace(grid, branches=replace(grid.branches, impedance=impedance))))
        if forming is None:
            forming = np.zeros(len(grid.converters), dtype=bool)
        self._setpoints = Setpoints(grid, self.network, forming)
        self._equations = NetworkEquations(self._setpoints.rows)
        self._free = np.flatnonzero(self.network.unknown.ravel())
        self._stored = self._stored_state()
        self._last: Floats | None = None

    @property
    def orders(self) -> tuple[Floats, Ints]:
        """The values that generators and converters hold, and the quantity of each."""
        values = self._setpoints.orders
        return values, self._equations.quantity[: len(values)]

    def solve(self, scheduled: Complexes | None = None, orders: Floats | None = None) -> Floats:
        """The state of `network` for these injections in per unit and these orders, or else for the grid's own.

        Raises `PowerFlowError` if no start converges, and `InputError` if a link cannot meet its orders.
        """
        if scheduled is None:
            scheduled = self.grid.scheduled_power()
        if orders is None:
            orders = self._setpoints.orders
        targets = self._setpoints.targets(scheduled, orders)
        for start in self._starts(targets):
            attempt = self._newton(start, targets)
            if attempt.solution is not None:
                self._check_links(attempt.solution)
                self._last = attempt.solution
                return attempt.solution
        self._check_links(self._stored)
        raise PowerFlowError(
            f"the power flow of {self.grid.name} does not converge; the largest mismatches are at bus "
            + listing(self.grid.bus_names(attempt.worst_buses))
        )

    def _starts(self, targets: Floats) -> Iterator[Floats]:
        if self._last is not None:
            yield self._last
        yield self._stored
        yield self._linear_start(targets)

    def _stored_state(self) -> Floats:
        """The voltages that the grid stores or holds, with each link as its orders ask at those."""
        network = self.network
        buses = self.grid.buses
        held_vm = self._setpoints.held_vm
        angles = np.radians(buses.va_degree) if buses.va_degree.any() else PHASE_ANGLES[buses.phase]
        stored_vm = np.where(buses.vm_pu > _LOWEST_STORED_VOLTAGE, buses.vm_pu, 1.0)
        vm = np.where(np.isnan(held_vm), stored_vm, held_vm)
        state = network.flat_state()
        state[: len(buses)] = np.column_stack([angles, vm])

        on = working(network, LINK)
        links = self.grid.links.take(on)
        inputs = ordered_link_inputs(links, vm[links.rectifier_bus], vm[links.inverter_bus])
        pairs = LINK.pairs(network, on)
        for values, place in zip(inputs, LINK.inputs, strict=True):
            state[pairs[place.slot], place.half] = values
        return state

    def _linear_start(self, targets: Floats) -> Floats:
        """The solution of the equations made linear, at no load, in angles and in the logarithms of magnitudes."""
        nodes = self.network.node_count
        linear = self._equations.linearised(self.network.flat_state(), self._equations.entries.rest)
        state = self._stored.copy()
        state[:nodes] = 0.0
        step = self._step(targets - linear.values(state), linear.jacobian())
        if step is not None:
            state += step
        state[:nodes, 1] = np.exp(np.clip(state[:nodes, 1], -_LARGEST_LOG_VOLTAGE, _LARGEST_LOG_VOLTAGE))
        return state

    def _newton(self, start: Floats, targets: Floats) -> _Attempt:
        equations = self._equations
        nodes = self.network.node_count
        # The flows in a loop of switches are fixed too weakly to come to rest, so their steps do not count.
        must_rest = kinds_of(self.network.keys) != Kind.BRANCH
        state = start.copy()
        worst_buses = np.empty(0, dtype=int)
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                mismatch = targets - equations.values(state)
                step = self._step(mismatch, equations.jacobian())
            # A step that failed says less than the one before it, but there may be none before it.
            if step is not None or not len(worst_buses):
                worst_buses = np.unique(equations.node[np.argsort(-np.abs(mismatch))[:_MISMATCHES_NAMED]])
            if step is None:
                break
            state += step / max(1.0, np.abs(step[:nodes, 1]).max() / _LARGEST_VOLTAGE_STEP)
            if np.abs(step[must_rest]).max() < _LAST_STEP and np.abs(mismatch).max() < _LAST_MISMATCH:
                is_plausible = state[:nodes, 1].min() > _LOWEST_VOLTAGE
                return _Attempt(state if is_plausible else None, worst_buses)
        return _Attempt(None, worst_buses)

    def _step(self, mismatch: Floats, jacobian: Floats) -> Floats | None:
        """Newton's step by pair and half, or None if the Jacobian gives none."""
        pairs = len(self.network.keys)
        matrix = as_matrix(self._equations.row_start, self._equations.row_pairs, jacobian, pairs)
        step = np.zeros(2 * pairs)
        try:
            step[self._free] = splu(sparse.csc_array(matrix)[:, self._free]).solve(mismatch)
        except (RuntimeError, ValueError):  # singular, or not square
            return None
        return step.reshape(-1, 2) if np.isfinite(step).all() else None

    def _check_links(self, state: Floats) -> None:
        """Refuse a state in which a link's station needs a firing or extinction angle that does not exist."""
        on = working(self.network, LINK)
        if not len(on):
            return
        for side in ("rectifier", "inverter"):
            rows = DeviceRows(self.network, LINK, on, on, [f"{side}_cosine"] * len(on))
            cosines, _ = rows.evaluate(rows.inputs(state))
            for link, cosine in zip(self.grid.links.id[on], cosines, strict=True):
                if not abs(cosine) < 1:
                    raise InputError(
                        f"{self.grid.name}: link {link} is impossible: its {side} needs an angle whose cosine is "
                        f"{cosine:.4f}. Raise that tap or lower the orders"
                    )
