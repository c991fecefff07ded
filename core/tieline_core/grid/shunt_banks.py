"""The losses of switched shunts, which follow their steps."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Complexes, Floats
from tieline_core.grid.tables import Grid

_ROUNDING_OF_A_READING = 1e-3
"""Telemetry rounds to a few digits. This is a share of the whole range of a bus's susceptance."""
_MOST_COMBINATIONS = 10_000
"""With more, the steps of a bus's banks lie closer together than a reading can tell apart."""


class ShuntBanks:
    """Tells the admittance of a bus's shunts from their susceptance, which is all that a reading gives."""

    def __init__(self, grid: Grid) -> None:
        self._normal = grid.buses.shunt
        steps = grid.shunt_steps
        self._steps = steps.take(np.isin(steps.bus, steps.bus[steps.shunt.real != 0]))
        """Those at the buses where some step has losses."""
        self._combinations: dict[int, Complexes] = {}

    def admittances(self, susceptances: Floats) -> Complexes:
        """By bus. The conductance is that of the steps that give the susceptance, or the grid file's if none do."""
        admittances = self._normal.real + 1j * susceptances
        buses = np.unique(self._steps.bus)
        for bus in buses[susceptances[buses] != self._normal.imag[buses]].tolist():
            possible = self._possible_at(bus)
            misses = np.abs(possible.imag - susceptances[bus])
            if misses.min() <= _ROUNDING_OF_A_READING * np.ptp(possible.imag):
                admittances[bus] = complex(possible[misses.argmin()].real, susceptances[bus])
        return admittances

    def _possible_at(self, bus: int) -> Complexes:
        """The bus's admittance for each combination of its banks' steps."""
        if bus not in self._combinations:
            steps = self._steps.take(self._steps.bus == bus)
            possible = np.array([self._normal[bus] - steps.shunt[steps.normal].sum()])
            for bank in np.unique(steps.id):
                possible = np.unique(np.add.outer(possible, steps.shunt[steps.id == bank]))
                if len(possible) > _MOST_COMBINATIONS:
                    possible = self._normal[[bus]]
                    break
            self._combinations[bus] = possible
        return self._combinations[bus]
