"""What each hypothesis would do to the readings if the voltages stayed as they are: its *direction*.

A fault in the model changes the power at a few terminals: the ends of one branch, and the injections at its buses.
Every reading follows from its terminal's power, so a direction holds for any kind of meter. Each is scaled to the
usual size of such a fault. A hypothesis's *size* is then a number of about 1, and its square adds to the cost.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from tieline_core.arrays import Columns, Complexes, Floats, Ints, positions
from tieline_core.couplings.gathering import gather_tables
from tieline_core.estimation.diagnosis.costs import Hypothesis
from tieline_core.estimation.diagnosis.tested_fit import TestedFit
from tieline_core.grid import supply, topology
from tieline_core.grid.part import Part
from tieline_core.model.entries import FROM, TO

USUAL_SIZES = {Hypothesis.RATIO: 0.07, Hypothesis.SHIFT: 0.25, Hypothesis.IMPEDANCE: 0.5, Hypothesis.REACTANCE: 0.5}
"""The standard deviations of such errors: of the logarithm of the value, or for a shift in radians."""
_USUAL_ANGLE = 0.3
"""In radians, across a branch that is open. Times its admittance, that is the flow that the model gets wrong."""
_USUAL_METER_ERROR = 0.5
"""In per unit or radians, for what is no power. A power may be wrong by a typical branch's admittance."""
_NO_TERMINAL = -1


@dataclass(frozen=True, eq=False)
class TieForces(Columns):
    """What one area's readings say at the to end of a tie line. A tie has a row for each set of forces."""

    branch: Ints
    force: Complexes

    defaults: ClassVar[dict[str, Any]] = {"branch": 0, "force": 0j}


def usual_shunt_errors(part: Part) -> Floats:
    """By bus: the standard deviation of its susceptance's error, which is half of what is installed there."""
    steps = part.equipment.grid.shunt_steps
    installed = np.maximum(np.abs(part.equipment.normal_state.shunt.imag), np.abs(part.grid.buses.shunt.imag))
    np.maximum.at(installed, steps.bus, np.abs(steps.shunt.imag))
    return installed / 2


class Directions:
    """The directions of all hypotheses at one fit. Branches and buses are rows of the part before any merging."""

    def __init__(self, fit: TestedFit) -> None:
        self._fit = fit
        solver = fit.solver
        network = solver.network
        equations = solver.model.equations
        self._part = solver.original_part
        rows = np.arange(solver.model.row_count)
        shape = (len(network.node) + 1, len(rows))  # the last terminal is for `_NO_TERMINAL`
        self._slopes = sparse.csr_array((equations.power_slopes, (equations.terminal, rows)), shape=shape)
        """By terminal and row: the row's slope by the terminal's P, and as its imaginary part that by Q."""
        self._injections = network.injection(solver.node_of_bus)
        self._lay_out_branches()
        self.at_ends = self._branch_directions()
        """By hypothesis, side and branch: the change in the power that enters there."""
        self.at_buses = self._bus_directions()
        """By hypothesis and bus: the change in its injection."""
        usual_errors = np.where(solver.model.is_power, 1 / self._part.typical_impedance, _USUAL_METER_ERROR)
        can_be_wrong = solver.used_meters & (solver.gauss_newton.weighting.weights[: len(usual_errors)] > 0)
        self._of_meters = usual_errors * can_be_wrong

    def on_rows(self, hypothesis: Hypothesis, elements: Ints) -> Floats:
        """By row: the direction of one hypothesis, at these of this area's elements."""
        if hypothesis is Hypothesis.METER:
            direction = np.zeros(self._slopes.shape[1])
            direction[elements] = self._of_meters[elements]
            return direction
        if hypothesis in self.at_buses:
            changes = self.at_buses[hypothesis][elements]
            at = self._injections[elements]
        else:
            changes = np.tile(self.at_ends[hypothesis][:, elements].ravel(), 2)
            at = self._terminals[:, :, elements].ravel()
        if not len(at):
            return np.zeros(self._slopes.shape[1])
        return (changes.conj() @ self._slopes[at]).real

    async def products(self, forces: Floats) -> dict[Hypothesis, Floats]:
        """By hypothesis, element and column: its direction times these forces, which are by row and column.

        A tie line's product is over both areas, and only the area of its from end gets it.
        """
        at_terminals = self._slopes @ forces
        at_ends = at_terminals[self._terminals[0]] + at_terminals[self._terminals[1]]
        await self._add_far_ends(at_ends)
        at_ends[:, ~self._part.own[self._part.grid.branches.from_bus]] = 0
        products = {Hypothesis.METER: self._of_meters[:, None] * forces[: len(self._of_meters)]}
        for hypothesis, changes in self.at_ends.items():
            products[hypothesis] = np.einsum("sb,sbc->bc", changes.conj(), at_ends).real
        for hypothesis, changes in self.at_buses.items():
            products[hypothesis] = (changes.conj()[:, None] * at_terminals[self._injections]).real
        return products

    def flow_after(self, hypothesis: Hypothesis, branch: int, shift: Floats) -> tuple[float, float]:
        """The P or Q at the from end of a closed line, and its change for each unit of a through hypothesis.

        `shift` is by bus: how the estimate gives way to that unit. Anything but a closed line has zeros.
        """
        if not self._is_line[branch]:
            return 0.0, 0.0
        branches = self._part.grid.branches
        ends = [branches.from_bus[branch], branches.to_bus[branch]]
        d_angle = shift[ends[0], 0] - shift[ends[1], 0]
        d_from, d_to = shift[ends, 1] / self._fit.voltages[ends, 1]
        own, mutual = self._from_power[:, branch]
        change = self.at_ends[hypothesis][FROM, branch] + 2 * own * d_from + mutual * (d_from + d_to + 1j * d_angle)
        powers = np.array([own + mutual, change])
        flow, slope = powers.real if hypothesis is Hypothesis.THROUGH_P else powers.imag
        return float(flow), float(slope)

    def _lay_out_branches(self) -> None:
        """Find each branch's terminals. A closed switch's flow is free, so what fails there is Ohm's law."""
        solver = self._fit.solver
        network = solver.network
        branches = self._part.grid.branches
        merged = solver.row_of_branch
        has_stayed = merged >= 0
        switch = positions(merged, network.switches)
        self._is_switch = switch >= 0
        self._is_line = has_stayed & network.closed[FROM, merged] & network.closed[TO, merged] & ~self._is_switch
        self._can_switch = has_stayed & (branches.closable | branches.in_service)
        ends = [network.end(merged, FROM), network.end(merged, TO)]
        buses = [self._injections[branches.from_bus], self._injections[branches.to_bus]]
        self._terminals = np.where(has_stayed & ~self._is_switch, np.array([ends, buses]), _NO_TERMINAL)
        """The branch's own terminals and its buses' injections, each by side and branch."""
        self._terminals[0, FROM, self._is_switch] = network.switch_terminals[switch[self._is_switch]]

    def _branch_directions(self) -> dict[Hypothesis, Complexes]:
        """The derivatives of a pi section's powers. A branch with mutual impedances has a pi section near enough."""
        branches = self._part.grid.branches
        angles, magnitudes = self._fit.voltages.T
        phasors = magnitudes * np.exp(1j * angles)
        inner = phasors[branches.from_bus] / (branches.ratio * np.exp(1j * np.radians(branches.shift_degree)))
        outer = phasors[branches.to_bus]
        series = np.divide(1, branches.impedance, out=np.zeros(len(branches), dtype=complex), where=self._is_line)
        own = np.abs(inner) ** 2 * (series + branches.from_shunt).conj()
        mutual = -np.array([inner * (series * outer).conj(), outer * (series * inner).conj()])
        self._from_power = np.array([own, mutual[FROM]])
        through_series = np.array([inner, -outer]) * (series * (inner - outer)).conj()

        is_transformer = topology.are_transformers(self._part.grid) | topology.are_transformers(
            self._part.equipment.grid
        )
        is_transformer &= self._is_line
        by_unit = {
            Hypothesis.RATIO: -np.array([2 * own + mutual[FROM], mutual[TO]]) * is_transformer,
            Hypothesis.SHIFT: 1j * np.array([-mutual[FROM], mutual[TO]]) * is_transformer,
            Hypothesis.IMPEDANCE: -through_series,
            Hypothesis.REACTANCE: -through_series * (1j * branches.impedance.imag * series).conj(),
        }
        directions = {hypothesis: USUAL_SIZES[hypothesis] * changes for hypothesis, changes in by_unit.items()}
        flow = _USUAL_ANGLE * np.maximum(np.abs(series), 1 / self._part.typical_impedance) * self._can_switch
        through = np.array([flow, -flow])
        directions[Hypothesis.THROUGH_P] = np.where(self._is_switch, 1j * _USUAL_ANGLE, through)
        directions[Hypothesis.THROUGH_Q] = np.where(self._is_switch, _USUAL_ANGLE, 1j * through)
        return directions

    def _bus_directions(self) -> dict[Hypothesis, Complexes]:
        """Of buses that are merged, one stands for all."""
        solver = self._fit.solver
        model = solver.model
        shunt_errors = usual_shunt_errors(self._part)
        is_first = np.zeros(len(shunt_errors), dtype=bool)
        is_first[supply.best_in_each_island(solver.node_of_bus, shunt_errors)] = True
        is_first &= self._part.own
        held_nodes = model.equations.node[model.zero_rows[solver.observability.rows[model.zero_rows]]]
        injected = _USUAL_ANGLE / self._part.typical_impedance * (is_first & np.isin(solver.node_of_bus, held_nodes))
        return {
            Hypothesis.SHUNT: -1j * shunt_errors * is_first * self._fit.voltages[:, 1] ** 2,
            Hypothesis.INJECTED_P: injected + 0j,
            Hypothesis.INJECTED_Q: 1j * injected,
        }

    async def _add_far_ends(self, at_ends: Complexes) -> None:
        """Fill in the forces at the to ends of the ties whose from ends are this area's."""
        part = self._part
        ties = part.equipment.ties
        columns = at_ends.shape[2]
        has_to_end = part.own[part.grid.branches.to_bus[ties]]
        sent = ties[has_to_end]
        own = TieForces.of(branch=np.repeat(part.rows["branches"][sent], columns), force=at_ends[TO, sent].ravel())
        (told,) = await gather_tables(self._fit.solver.exchange, own)
        heard = ties[~has_to_end]
        places = positions(part.rows["branches"][heard], told.branch[::columns])
        at_ends[TO, heard[places >= 0]] = told.force.reshape(-1, columns)[places[places >= 0]]
