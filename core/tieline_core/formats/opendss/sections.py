"""The pi sections that stand for a branch's phases where the coupling between them is ignored.

A matrix `y` is an element's admittances in per unit, with the from ends of the branches first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Complexes, Ints
from tieline_core.formats.opendss.pairing import Pairing
from tieline_core.formats.opendss.per_unit import LIVE_VOLTAGE, NO_GROUND, Primitive
from tieline_core.grid.tables import PHASE_ANGLES

_FAINT = 1e-7
"""In per unit: coupling below this is rounding, or the token capacitance of a switch."""
_COUPLING_ROUNDING = 1e-13
"""Coupling below this share of the largest entry is rounding too."""
_SHUNT_ROUNDING = 1e-14
"""A transformer's shunt is a difference of large numbers. Below this share of them it is rounding."""
_SHIFT_DECIMALS = 10
"""A phase shift is rounded to so many decimals, so that 30 degrees is exactly 30."""
_JUMPER_IMPEDANCE = 1e-6
"""In per unit. The drop through the mutual impedances of a line below this is a few tenths of it at most, while its
admittances, squared in the gain matrix, would drown their neighbours in rounding error."""
_NEAR_NO_LOAD = 0.1
"""In per unit. A section for balanced voltages will do if it misses the secondary's voltages by less."""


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


def is_jumper(y: Complexes) -> bool:
    """Say whether a line's impedance is too near 0 for its admittances to be of use."""
    n = len(y) // 2
    return bool(np.linalg.svd(y[:n, n:], compute_uv=False).min() * _JUMPER_IMPEDANCE > 1)


def jumper_sections(y: Complexes, voltages: Complexes) -> list[Section]:
    """Return sections that need no coupling: exact where the currents are as balanced as these voltages."""
    n = len(y) // 2
    impedances, from_shunts, to_shunts = (
        matrix @ voltages / voltages
        for matrix in (np.linalg.inv(-y[:n, n:]), y[:n, :n] + y[:n, n:], y[n:, n:] + y[n:, :n])
    )
    return [Section(impedances[phase], from_shunts[phase], to_shunts[phase]) for phase in range(n)]


def no_load_voltages(transformer: Primitive, voltages: Complexes, is_live: bool) -> Complexes:
    """Return a transformer's voltages once nothing is drawn beyond its first bus.

    A winding without a ground keeps the neutral that it has in `voltages`, unless it is dead.
    """
    beyond = np.concatenate(transformer.places_by_bus[1:])
    at_no_load = voltages.copy()
    at_no_load[beyond] *= is_live
    drawn = transformer.admittance[beyond] @ at_no_load
    at_no_load[beyond] -= np.linalg.lstsq(transformer.admittance[np.ix_(beyond, beyond)], drawn, rcond=NO_GROUND)[0]
    return at_no_load


def winding_sections(transformer: Primitive, pairing: Pairing, phases: Ints, at_no_load: Complexes) -> list[Section]:
    """Return the sections of a transformer's branches to one bus. `phases` and `at_no_load` are by row of its matrix.

    Where balanced voltages do not describe it, each gets the ratio and shift that its two nodes have at no load.
    """
    near = at_no_load[pairing.near]
    far = at_no_load[pairing.far]
    if pairing.is_one_to_one and len(transformer.places_by_bus) == 2:
        sections = _balanced_sections(pairing.matrix_in(transformer), phases[pairing.near])
        tap = sections[0].ratio * np.exp(1j * np.radians(sections[0].shift_degree))
        if np.abs(near / tap - far).max() < _NEAR_NO_LOAD:
            return sections
    secondary = np.unique(pairing.far)
    voltages = at_no_load[secondary]
    drawn = np.vdot(voltages, transformer.admittance[np.ix_(secondary, secondary)] @ voltages)
    impedance = np.vdot(voltages, voltages) / drawn
    taps = np.divide(near, far, out=np.ones_like(near), where=np.abs(far) > LIVE_VOLTAGE)
    return [Section(impedance, 0j, 0j, abs(tap), _in_degrees(np.angle(tap))) for tap in taps]


def _in_degrees(shift: float) -> float:
    return round(float(np.degrees(shift)), _SHIFT_DECIMALS) + 0.0  # adding 0.0 turns -0.0 into 0.0


def _balanced_sections(y: Complexes, phases: Ints) -> list[Section]:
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
        shift_degree=_in_degrees(shift),
    )
    return [section] * len(phases)
