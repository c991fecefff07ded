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
    state: Floats, is_node: Bools, start: Ints, pair: Ints, admittance: Complexes, loss: Complexes,
    powers: Complexes, derivatives: Complexes,
) -> None:  # fmt: skip
    """Each terminal's power, and its derivatives by the two halves of each entry's pair."""
    phasor = np.empty(len(state), dtype=np.complex128)
    inverse = np.empty(len(state))
    for at in range(len(state)):
        a, b = state[at, 0], state[at, 1]
        phasor[at] = complex(b * math.cos(a), b * math.sin(a)) if is_node[at] else complex(a, b)
        inverse[at] = 1.0 / b if is_node[at] else 0.0
    for terminal in range(len(powers)):
        first = start[terminal]
        node = pair[first]
        voltage = phasor[node]
        through, drawn, lost = 0j, 0j, 0j
        for entry in range(first, start[terminal + 1]):
            other = pair[entry]
            if is_node[other]:
                term = voltage * (admittance[entry] * phasor[other]).conjugate()
                through += term
                derivatives[entry, 0] = complex(term.imag, -term.real)
                derivatives[entry, 1] = complex(term.real * inverse[other], term.imag * inverse[other])
            else:
                sent, per_square = phasor[other], loss[entry] * inverse[node] ** 2
                arriving = sent - per_square * abs(sent) ** 2
                drawn += admittance[entry] * sent
                lost += per_square * abs(arriving) ** 2
                derivatives[entry, 0] = admittance[entry] + 2.0 * per_square * arriving.real
                derivatives[entry, 1] = 1j * admittance[entry] + 2.0 * per_square * arriving.imag
        powers[terminal] = through + drawn + lost
        derivatives[first, 0] += complex(-through.imag, through.real)
        derivatives[first, 1] += (through - 2.0 * lost) * inverse[node]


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
    start: Ints, pair: Ints, derivatives: Complexes, terminal: Ints, slopes: Floats, forces: Floats, gradient: Floats
) -> None:
    """Hᵀ·forces, without forming H."""
    summed = np.zeros((len(start) - 1, 4))
    for row in range(len(terminal)):
        at, force = terminal[row], forces[row]
        summed[at, 0] += force * slopes[row, 0]
        summed[at, 1] += force * slopes[row, 1]
        summed[at, 2] += force * slopes[row, 2]
        summed[at, 3] += force * slopes[row, 3]
    for at in range(len(start) - 1):
        by_p, by_q = summed[at, 0], summed[at, 1]
        gradient[pair[start[at]], 0] += summed[at, 2]
        gradient[pair[start[at]], 1] += summed[at, 3]
        for entry in range(start[at], start[at + 1]):
            first, second = derivatives[entry, 0], derivatives[entry, 1]
            gradient[pair[entry], 0] += by_p * first.real + by_q * first.imag
            gradient[pair[entry], 1] += by_p * second.real + by_q * second.imag


@kernel
def fill_jacobian(
    start: Ints, derivatives: Complexes, quantity: Ints, terminal: Ints, slopes: Floats, row_start: Ints,
    jacobian: Floats,
) -> None:  # fmt: skip
    for row in range(len(terminal)):
        if quantity[row] == ELSEWHERE:
            continue
        at = np.int64(row_start[row])
        for entry in range(start[terminal[row]], start[terminal[row] + 1]):
            first, second = derivatives[entry, 0], derivatives[entry, 1]
            jacobian[at, 0] = slopes[row, 0] * first.real + slopes[row, 1] * first.imag
            jacobian[at, 1] = slopes[row, 0] * second.real + slopes[row, 1] * second.imag
            at += 1
        jacobian[row_start[row], 0] += slopes[row, 2]
        jacobian[row_start[row], 1] += slopes[row, 3]
