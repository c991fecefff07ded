"""The branch-flow model of one area about a point, as programs for a step from that point."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.estimation.solver import Solver
from tieline_core.grid.keys import Kind, kinds_of
from tieline_core.linalg.terms import Terms
from tieline_core.methods.wlav.branch_flow import BranchFlow
from tieline_core.methods.wlav.program import Program
from tieline_core.methods.wlav.reading_rows import NO_ROW, MeterRows, ReadingRows, Rows, stacked

_EXACT = 1e-5
"""A reading with less than this share of the usual sigma is an equation."""
_LEAST_SQUARED_VM = 0.01
"""Its root is taken. No running grid is down there, which the check of plausibility will say."""
_SHORTEST_IN_EQUATIONS = 1e-2
_SHORTEST_IN_ERRORS = 1e-3
"""Of the typical impedance. A voltage is turned into a power by a branch's impedance, but by no less than this."""
_FIRST_BRAKE = 3000
_BRAKE_RISE = 3
_HARDEST_BRAKE = 1e-3
"""Moving a flow by so many usual sigmas costs as much as one sigma of a reading: at first next to nothing."""


class Linearisation:
    """For one set of readings: the unknowns and equations in use, and the point that the passes have reached."""

    def __init__(self, solver: Solver, flows: BranchFlow, point: Floats, readings: ReadingRows) -> None:
        observability = solver.observability
        self._solver = solver
        self._readings = readings
        self.flows = flows
        self.point = point
        in_use = flows.in_use(observability.frames, observability.free)
        self.unknown, self.drops, self.twists, self.squares, self._coupled = in_use
        self.typical_impedance = solver.network.part.typical_impedance
        self.sigma = observability.usual_weight**-0.5
        """That of a typical power meter."""
        is_voltage = np.repeat(kinds_of(flows.keys) == Kind.BUS, 2)
        self.scales = self.sigma * np.where(is_voltage, self.typical_impedance, 1.0)
        """By unknown: how large a difference between two areas' copies would matter."""
        self._foreseen_misses = np.zeros(len(self._coupled), dtype=complex)
        """By coupled terminal: what its linearised equation said of the last step. Areas that agree only roughly miss
        even that, which no further pass would mend."""

    def move(self, step: Floats) -> None:
        """Move the point."""
        if self._coupled.any():
            self._foreseen_misses = self.flows.coupled_misses(self.point) + self._coupled_slopes() @ step
        self.point = self.point + step
        squared_voltages = self.point[1 : 2 * self._solver.network.node_count : 2]
        np.maximum(squared_voltages, _LEAST_SQUARED_VM, out=squared_voltages)

    def readings(self, step: Floats | float = 0.0) -> MeterRows:
        """The scan's readings, linearised about the point, or about where this step would lead."""
        return self._readings.at(self.point + step, self._solver.targets, self._solver.sigmas)

    def linear_program(self, rows: Rows) -> Program:
        """With every equation of the network replaced by its tangent."""
        flows = self.flows
        squares = _equations(flows.gap_slopes(self.point), flows.gaps(self.point), self.squares, 1.0)
        no_cones = Terms.picking(np.empty(0, dtype=np.int64))
        return self.program([rows, *self.voltage_equations(), squares], np.zeros(flows.size), no_cones)

    def voltage_equations(self) -> list[Rows]:
        """The drop and the angle across each branch, and the coupled powers, as exact rows in units of power."""
        flows = self.flows
        impedance = np.maximum(flows.impedance, _SHORTEST_IN_EQUATIONS * self.typical_impedance)
        equations = [
            _equations(flows.drops, flows.drops @ self.point, self.drops, impedance),
            _equations(flows.twist_slopes(self.point), flows.twists(self.point), self.twists, impedance),
        ]
        if self._coupled.any():
            slopes = self._coupled_slopes()
            misses = flows.coupled_misses(self.point)
            equations.append(_equations(slopes.real, misses.real, self._coupled, 1.0))
            equations.append(_equations(slopes.imag, misses.imag, self._coupled, 1.0))
        return equations

    def program(self, pieces: list[Rows], costs: Floats, cones: Terms) -> Program:
        """The program of these rows, each divided by its sigma, over the unknowns that they touch."""
        size = self.flows.size
        rows = stacked(pieces)
        kept = np.isfinite(rows.sigmas)
        exact = rows.sigmas < _EXACT * self.sigma
        weights = 1 / np.where(exact, self.sigma, rows.sigmas)
        slopes = (rows.slopes * weights).within(np.arange(size)).placed(np.cumsum(kept) - 1, int(kept.sum()))
        is_touched = np.bincount(np.append(slopes.columns, cones.columns), minlength=size) > 0
        columns = np.flatnonzero(is_touched & self.unknown)
        places = np.full(size, -1)
        places[columns] = np.arange(len(columns))
        return Program(
            rows=slopes.within(places),
            targets=(weights * rows.misses)[kept],
            exact=exact[kept],
            costs=costs[columns],
            cone_rows=cones.within(places),
            cone_offsets=cones @ self.point,
            columns=columns,
        )

    def brake(self, passes: int) -> Rows:
        """A price on moving each flow, which rises with the `passes` that have had one."""
        flows = self.flows
        powers = Terms.stacked(
            [flows.square_powers[np.flatnonzero(self.squares)], flows.coupled_powers[np.flatnonzero(self._coupled)]]
        )
        slopes = Terms.stacked([powers.real, powers.imag])
        sigma = max(_FIRST_BRAKE * self.sigma / _BRAKE_RISE**passes, _HARDEST_BRAKE * self.sigma)
        return Rows(slopes, np.zeros(slopes.count), np.full(slopes.count, sigma))

    def objective(self, rows: Rows) -> float:
        """The sum of the readings' residuals in sigmas."""
        return (np.abs(rows.misses) / rows.sigmas)[rows.sigmas >= _EXACT * self.sigma].sum()

    def error(self, rows: Rows, predicted_misses: Floats) -> float:
        """In sigmas: the most that the last step's linearisation left out, of a reading or a network equation."""
        flows = self.flows
        sigmas = np.where(rows.sigmas > 0, rows.sigmas, self.sigma)
        of_readings = np.abs(rows.misses - predicted_misses) / sigmas

        # A squared current matters as far as readings, or the losses in its line, feel it.
        lines = len(flows.impedance)
        slopes_in_sigmas = np.abs((rows.slopes * (1 / sigmas)).values)
        sensitivity = flows.squares @ np.bincount(rows.slopes.columns, slopes_in_sigmas, flows.size)
        sensitivity[:lines] = np.maximum(sensitivity[:lines], flows.impedance / self.sigma)
        of_squares = (np.abs(flows.gaps(self.point)) * sensitivity)[self.squares]

        impedance = np.maximum(flows.impedance, _SHORTEST_IN_ERRORS * self.typical_impedance)
        of_angles = (np.abs(flows.twists(self.point)) / (impedance * self.sigma))[self.twists]
        of_coupled = self.coupled_errors() / self.sigma
        return max(errors.max(initial=0) for errors in (of_readings, of_squares, of_angles, of_coupled))

    def coupled_errors(self) -> Floats:
        """By coupled terminal in use: what the last step's linearisation left out of its power."""
        return np.abs(self.flows.coupled_misses(self.point) - self._foreseen_misses)[self._coupled]

    def _coupled_slopes(self) -> Terms:
        return self.flows.coupled_powers - self.flows.coupled.slopes(self.point)

    def residuals_in_sigmas(self, readings: MeterRows, misses: Floats) -> Floats:
        """By meter, for these misses of the rows. An exact reading has 0."""
        model = self._solver.model
        least_sigma = _EXACT * self.sigma
        has_row = readings.stands_for != NO_ROW
        sizes = np.zeros(model.row_count)
        sizes[readings.stands_for[has_row]] = np.abs(misses / np.maximum(readings.rows.sigmas, least_sigma))[has_row]
        return np.where(self._solver.sigmas > least_sigma, sizes, 0.0)[: model.meter_count]


def _equations(slopes: Terms, values: Floats, kept: Bools, unit: Floats | float) -> Rows:
    """Exact rows that bring the `kept` ones of these values to 0."""
    return Rows(slopes * (kept / unit), -values / unit, np.where(kept, 0.0, np.inf))
