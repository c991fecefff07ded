"""An area's readings as rows of the branch-flow model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, positions, wrap_angle
from tieline_core.estimation.rows import Problem
from tieline_core.linalg.terms import Terms
from tieline_core.methods.wlav.branch_flow import BranchFlow
from tieline_core.model import terminals
from tieline_core.model.converters import CONVERTER


@dataclass(frozen=True)
class Rows:
    """Linearised about a point: misses ≈ slopes·step, each within its sigma. A sigma of 0 makes a row exact."""

    slopes: Terms
    misses: Floats
    sigmas: Floats


def stacked(pieces: list[Rows]) -> Rows:
    slopes = Terms.stacked([piece.slopes for piece in pieces])
    return Rows(slopes, np.concatenate([p.misses for p in pieces]), np.concatenate([p.sigmas for p in pieces]))


class ReadingRows:
    """For one set of rows in use. Most are the same at every point, and are made once."""

    def __init__(self, problem: Problem, model: BranchFlow, used: Bools, sigmas: Floats) -> None:
        self._problem, self._model, equations = problem, model, problem.equations
        self._used = used = used.copy()
        used[problem.switch_rows] = False
        quantity, terminal, node = equations.quantity, equations.terminal, equations.node

        def rows(*kinds: int) -> Ints:
            return np.flatnonzero(used & np.isin(quantity, kinds))

        powers, bare, ammeters = (
            rows(terminals.P, terminals.Q),
            rows(terminals.MAGNITUDE, terminals.ANGLE),
            rows(terminals.CURRENT),
        )
        angles = rows(terminals.CURRENT_ANGLE)
        # A current angle with a current magnitude and a voltage phasor from the same sample makes a power.
        others = [(ammeters, terminal), (rows(terminals.MAGNITUDE), node), (rows(terminals.ANGLE), node)]
        self._partners = np.array([_same_sample(angles, terminal, *other, sigmas) for other in others])
        whole = (self._partners >= 0).all(axis=0)
        self._phasors, self._lone, self._dc = angles[whole], angles[~whole], rows(terminals.DC_CURRENT)
        self._lone_sizes, self._partners = self._partners[0, ~whole], self._partners[:, whole]
        self.linear = np.concatenate([powers, bare, ammeters])
        self._squared = np.isin(quantity[self.linear], (terminals.MAGNITUDE, terminals.CURRENT))
        self._wraps = np.flatnonzero(quantity[self.linear] == terminals.ANGLE)
        self._of_phasors = model.powers[terminal[self._phasors]]
        self._matrix = Terms.stacked([
            ((model.powers[terminal[powers]]) * (np.where(quantity[powers] == terminals.P, 1, -1j))).real,
            Terms.picking(2 * node[bare] + (quantity[bare] == terminals.MAGNITUDE)), model.currents[terminal[ammeters]],

        ])  # fmt: skip

    def at(self, point: Floats, targets: Floats, sigmas: Floats) -> tuple[Rows, Ints]:
        """The rows, and the problem's row that each stands for. That is -1 for the size of an equivalent power."""
        values, spreads = targets[self.linear], sigmas[self.linear]
        found = self._matrix @ point
        # z² - h² = (z + h)(z - h). With 2z for z + h, a meter that wrongly reads next to 0 would outweigh the rest.
        sizes = np.where(found > 0, np.sqrt(np.abs(found)), values + 200 * spreads)
        spreads = np.where(self._squared, spreads * (values + np.maximum(sizes, values) + spreads), spreads)
        misses = np.where(self._squared, values**2, values) - found
        misses[self._wraps] = wrap_angle(misses[self._wraps])
        pieces = [(Rows(self._matrix, misses, spreads), self.linear)]
        pieces += [self._equivalent_powers(point, targets, sigmas)] if len(self._phasors) else []
        pieces += [self._currents(point, targets, sigmas)] if len(self._lone) or len(self._dc) else []
        pieces += self._devices(point, targets, sigmas)
        return stacked([rows for rows, _ in pieces]) if pieces[1:] else pieces[0][0], np.concatenate(
            [at for _, at in pieces]
        )

    def _equivalent_powers(self, point: Floats, targets: Floats, sigmas: Floats) -> tuple[Rows, Ints]:
        """Liu et al.'s (32) to (43), taken along and across the power that was read, where their errors are apart.
        The part across stands for the current's angle."""
        (current, voltage, angle), (of_current, of_voltage, of_angle) = targets[self._partners], sigmas[self._partners]
        turned = self._of_phasors * (np.exp(1j * (targets[self._phasors] - angle)))
        along = np.hypot(current * of_voltage, voltage * of_current)
        found, slopes = turned @ point, Terms.stacked([turned.real, turned.imag])
        across = np.maximum(voltage * current, np.abs(found)) * np.hypot(of_angle, sigmas[self._phasors])
        spreads = np.where(np.tile(current > 5 * of_current, 2), np.append(along, across), np.inf)  # 0 has no angle
        misses = np.append(voltage * current - found.real, -found.imag)
        return Rows(slopes, misses, spreads), np.append(np.full(len(along), -1), self._phasors)

    def _currents(self, point: Floats, targets: Floats, sigmas: Floats) -> tuple[Rows, Ints]:
        """The angles of currents that make no power, and DC currents, which have a sign."""
        model, equations, lone, dc = self._model, self._problem.equations, self._lone, self._dc
        powers, angle = model.powers[equations.terminal[lone]], 2 * equations.node[lone]
        size = np.where(self._lone_sizes >= 0, targets[self._lone_sizes], np.abs(powers @ point))
        aimed = np.maximum(size, 1e-9) * np.sqrt(point[angle + 1]) * np.exp(1j * (point[angle] - targets[lone]))
        across = (powers * (1 / aimed)).imag
        faint = size <= 5 * sigmas[self._lone_sizes] * (self._lone_sizes >= 0) + 1e-6
        turning = Rows(Terms.picking(angle) - across, across @ point, np.where(faint, np.inf, sigmas[lone]))
        powers, at = model.powers[equations.terminal[dc]].real, 2 * equations.node[dc] + 1
        currents = powers @ point / np.sqrt(point[at])
        slopes = powers * point[at] ** -0.5 - Terms.picking(at, currents / (2 * point[at]))
        return stacked([turning, Rows(slopes, targets[dc] - currents, sigmas[dc])]), np.append(lone, dc)

    def _devices(self, point: Floats, targets: Floats, sigmas: Floats) -> list[tuple[Rows, Ints]]:
        pieces = []
        for group in self._problem.equations.devices:
            values, slopes = group.evaluate(group.inputs(point.reshape(-1, 2)), np.sqrt)
            if group.family is CONVERTER:  # losses take the AC voltage as given, so that only powers are shared
                slopes[np.array(group.names) == "balance", 0] = 0.0
            used, width = self._used[group.rows], 2 * group.pairs.shape[1]
            columns = (2 * group.pairs[used, :, None] + np.arange(2)).ravel()
            rows = group.rows[used]
            matrix = Terms(np.repeat(np.arange(len(rows)), width), columns, slopes[used].ravel(), len(rows))
            pieces.append((Rows(matrix, targets[rows] - values[used], sigmas[rows]), rows))
        return pieces


def _same_sample(rows: Ints, series: Ints, others: Ints, place: Ints, sigmas: Floats) -> Ints:
    """For the nth of `rows` in each `series`, the nth of `others` at its place, or -1. Where a place has more than
    the series, the most precise are taken as the PMU's."""
    found = np.full(len(rows), -1)
    for one in np.unique(series[rows]):
        own = rows[series[rows] == one]
        there = others[place[others] == place[own[0]]]
        there = np.sort(there[np.argsort(sigmas[there], kind="stable")[: len(own)]])
        if len(there) == len(own):
            found[positions(own, rows)] = there
    return found
