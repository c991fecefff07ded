"""Compiled loops for the quantities at terminals and their derivatives.

Every quantity is a function of a terminal's power and its node's voltage. So its derivatives are `slopes`: one
complex number for the power (its real part by P, its imaginary part by Q), and two for the node.
"""

from __future__ import annotations

import math

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.compiled import kernel

P, Q, MAGNITUDE, ANGLE, CURRENT, CURRENT_ANGLE, DC_CURRENT, ACROSS, ELSEWHERE = range(9)
"""ACROSS is 0, with the slope of the current's component at a right angle to itself. ELSEWHERE has no terminal."""

_NO_POWER = 1e-13


@kernel
def terminal_powers(
    state: Floats, is_node: Bools, start: Ints, pair: Ints, admittance: Complexes, drawing: Ints, drawn_at: Ints,
    loss: Complexes, phasors: Complexes, powers: Complexes, through: Complexes, drawn_slopes: Complexes,
) -> None:  # fmt: skip
    """Each terminal's power, and the part of it that flows `through` admittances.

    `drawing` lists the entries on powers, whose phasor is taken as 0. Their `drawn_slopes` are the derivatives
    by P, by Q and by the magnitude of the terminal's node.
    """
    for at in range(len(state)):
        angle, magnitude = state[at, 0], state[at, 1]
        phasors[at] = complex(magnitude * math.cos(angle), magnitude * math.sin(angle)) if is_node[at] else 0j
    for terminal in range(len(powers)):
        current = 0j
        for entry in range(start[terminal], start[terminal + 1]):
            current += admittance[entry] * phasors[pair[entry]]
        powers[terminal] = through[terminal] = phasors[pair[start[terminal]]] * current.conjugate()
    for at in range(len(drawing)):
        entry, magnitude = drawing[at], state[pair[start[drawn_at[at]]], 1]
        sent, per_square = complex(state[pair[entry], 0], state[pair[entry], 1]), loss[entry] / magnitude**2
        arriving = sent - per_square * abs(sent) ** 2
        lost = per_square * abs(arriving) ** 2
        powers[drawn_at[at]] += admittance[entry] * sent + lost
        drawn_slopes[at, 0] = admittance[entry] + 2.0 * per_square * arriving.real
        drawn_slopes[at, 1] = 1j * admittance[entry] + 2.0 * per_square * arriving.imag
        drawn_slopes[at, 2] = -2.0 * lost / magnitude


@kernel
def row_values(
    state: Floats, start: Ints, pair: Ints, powers: Complexes, quantity: Ints, terminal: Ints, axis: Complexes,
    values: Floats, slopes: Floats,
) -> None:  # fmt: skip
    """Where `axis` is not 0, a current's magnitude and angle are taken along and across that phasor."""
    for row in range(len(quantity)):
        kind, power = quantity[row], powers[terminal[row]]
        if kind <= Q:
            values[row] = power.real if kind == P else power.imag
            continue
        node = pair[start[terminal[row]]]
        angle, magnitude = state[node, 0], state[node, 1]
        if kind <= ANGLE or kind == ELSEWHERE:
            values[row] = magnitude if kind == MAGNITUDE else angle
            continue
        size = abs(power)
        value, by_power, by_angle, by_magnitude = 0.0, 0j, 0.0, 0.0
        if kind == DC_CURRENT:
            value, by_power = power.real / magnitude, complex(1.0 / magnitude, 0.0)
            by_magnitude = -value / magnitude
        elif axis[row] != 0:
            turn = complex(math.cos(angle), math.sin(angle)) * axis[row].conjugate() / (magnitude * abs(axis[row]))
            if kind == CURRENT_ANGLE:
                turn *= -1j / abs(axis[row])
            turned = power.conjugate() * turn
            value, by_power, by_angle, by_magnitude = (turned.real, turn, -turned.imag, -turned.real / magnitude)
            if kind == CURRENT_ANGLE:
                value += math.atan2(axis[row].imag, axis[row].real)
        elif kind == CURRENT_ANGLE:
            value, by_angle = angle - math.atan2(power.imag, power.real), 1.0
            if size > _NO_POWER:
                by_power = -1j * power / size**2
        else:
            by_power = (power / size if size > _NO_POWER else 1.0 + 0j) / magnitude
            if kind == CURRENT:
                value, by_magnitude = size / magnitude, -size / magnitude**2
            else:
                by_power *= 1j
        values[row] = value
        slopes[row, 0], slopes[row, 1] = by_power.real, by_power.imag
        slopes[row, 2], slopes[row, 3] = by_angle, by_magnitude


@kernel
def pull_back(
    state: Floats, start: Ints, pair: Ints, admittance: Complexes, drawing: Ints, drawn_at: Ints, phasors: Complexes,
    through: Complexes, drawn_slopes: Complexes, quantity: Ints, terminal: Ints, slopes: Floats, forces: Floats,
    gradient: Floats,
) -> None:  # fmt: skip
    """Hᵀ·forces, without forming H."""
    on_power = np.zeros((len(through), 2))
    for row in range(len(terminal)):
        at, force, kind = terminal[row], forces[row], quantity[row]
        if kind <= Q:
            on_power[at, kind] += force
        elif kind == MAGNITUDE:
            gradient[pair[start[at]], 1] += force
        else:
            on_power[at, 0] += force * slopes[row, 0]
            on_power[at, 1] += force * slopes[row, 1]
            gradient[pair[start[at]], 0] += force * slopes[row, 2]
            gradient[pair[start[at]], 1] += force * slopes[row, 3]
    as_far_end = np.zeros(len(state), dtype=np.complex128)
    as_own = np.zeros(len(state), dtype=np.complex128)
    for at in range(len(through)):
        weight, node = complex(on_power[at, 0], on_power[at, 1]), pair[start[at]]
        as_own[node] += weight.conjugate() * through[at]
        weight *= phasors[node].conjugate()
        for entry in range(start[at], start[at + 1]):
            as_far_end[pair[entry]] += weight * admittance[entry]
    for at in range(len(state)):
        if phasors[at] != 0:
            by_log = as_own[at] + as_far_end[at] * phasors[at]
            gradient[at, 0] -= by_log.imag
            gradient[at, 1] += by_log.real / state[at, 1]
    for at in range(len(drawing)):
        weight = complex(on_power[drawn_at[at], 0], -on_power[drawn_at[at], 1])
        gradient[pair[drawing[at]], 0] += (weight * drawn_slopes[at, 0]).real
        gradient[pair[drawing[at]], 1] += (weight * drawn_slopes[at, 1]).real
        gradient[pair[start[drawn_at[at]]], 1] += (weight * drawn_slopes[at, 2]).real


@kernel
def fill_jacobian(
    state: Floats, start: Ints, pair: Ints, admittance: Complexes, drawing: Ints, drawn_at: Ints, phasors: Complexes,
    through: Complexes, drawn_slopes: Complexes, quantity: Ints, terminal: Ints, slopes: Floats, row_start: Ints,
    jacobian: Floats,
) -> None:  # fmt: skip
    derivatives = np.empty((len(pair), 2), dtype=np.complex128)
    for at in range(len(through)):
        first = start[at]
        for entry in range(first, start[at + 1]):
            term = phasors[pair[first]] * (admittance[entry] * phasors[pair[entry]]).conjugate()
            derivatives[entry, 0] = complex(term.imag, -term.real)
            derivatives[entry, 1] = term * (1.0 / state[pair[entry], 1])
        derivatives[first, 0] += 1j * through[at]
        derivatives[first, 1] += through[at] * (1.0 / state[pair[first], 1])
    for at in range(len(drawing)):
        derivatives[drawing[at], 0], derivatives[drawing[at], 1] = drawn_slopes[at, 0], drawn_slopes[at, 1]
        derivatives[start[drawn_at[at]], 1] += drawn_slopes[at, 2]
    for row in range(len(terminal)):
        if quantity[row] == ELSEWHERE:
            continue
        place = np.int64(row_start[row])
        for entry in range(start[terminal[row]], start[terminal[row] + 1]):
            by_first, by_second = derivatives[entry, 0], derivatives[entry, 1]
            jacobian[place, 0] = slopes[row, 0] * by_first.real + slopes[row, 1] * by_first.imag
            jacobian[place, 1] = slopes[row, 0] * by_second.real + slopes[row, 1] * by_second.imag
            place += 1
        jacobian[row_start[row], 0] += slopes[row, 2]
        jacobian[row_start[row], 1] += slopes[row, 3]
