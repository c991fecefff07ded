"""The pi sections that stand for a branch's phases where the coupling between them is ignored.

Each function takes a primitive admittance matrix `y` in per unit, ordered by terminal and then by phase.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Complexes, Ints
from tieline_core.grid.tables import PHASE_ANGLES

_FAINT = 1e-7
"""In per unit: coupling below this is rounding, or the token capacitance of a switch."""
_COUPLING_ROUNDING = 1e-13
"""Coupling below this share of the largest entry is rounding too."""
_SHUNT_ROUNDING = 1e-14
"""A transformer's shunt is a difference of large numbers. Below this share of them it is rounding."""
_SHIFT_DECIMALS = 10
"""A phase shift is rounded to so many decimals, so that 30 degrees is exactly 30."""


class Section(NamedTuple):
    """One phase of a branch. The fields are columns of the grid's `Branches`."""

    impedance: complex
    from_shunt: complex
    to_shunt: complex
    ratio: float = 1.0
    shift_degree: float = 0.0


def is_coupled(y: Complexes, phases: Ints) -> bool:
    """Say whether a matrix, whose rows have these phases, couples one phase to another."""
    between_phases = np.abs(y[phases[:, None] != phases])
    return bool((between_phases > max(_FAINT, _COUPLING_ROUNDING * np.abs(y).max())).any())


def line_sections(y: Complexes) -> list[Section]:
    """Return each phase's own impedance and charging."""
    n = len(y) // 2
    impedances = np.diag(np.linalg.pinv(-y[:n, n:]))
    from_shunts = np.diag(y[:n, :n] + y[:n, n:])
    to_shunts = np.diag(y[n:, n:] + y[n:, :n])
    return [Section(impedances[phase], from_shunts[phase], to_shunts[phase]) for phase in range(n)]


def transformer_sections(y: Complexes, phases: Ints) -> list[Section]:
    """Return what each of these phases sees under balanced voltages, which is the same for all."""
    # One column of balanced voltages for each terminal reduces y to the two-port of one phase.
    balanced = np.kron(np.eye(2), np.exp(1j * PHASE_ANGLES[phases])[:, None])
    (y_ff, y_ft), (y_tf, y_tt) = balanced.conj().T @ y @ balanced / len(phases)
    ratio = np.sqrt(abs(y_tt / y_ff))
    # Halving an angle leaves it open by 180 degrees. The series admittance must point the way that y_tt does.
    shift = np.angle(y_ft / y_tf) / 2
    if (-y_ft / y_tt * np.exp(-1j * shift)).real < 0:
        shift += np.pi
    series = -y_ft * ratio * np.exp(-1j * shift)

    def without_rounding(shunt: complex) -> complex:
        return shunt if abs(shunt) > _SHUNT_ROUNDING * abs(series) else 0j

    section = Section(
        impedance=1 / series,
        from_shunt=without_rounding(y_ff * ratio**2 - series),
        to_shunt=without_rounding(y_tt - series),
        ratio=ratio,
        shift_degree=round(np.degrees(shift), _SHIFT_DECIMALS) + 0.0,  # adding 0.0 turns -0.0 into 0.0
    )
    return [section] * len(phases)
