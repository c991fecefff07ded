"""Compiled loops for the quantities at terminals and their derivatives.

Every quantity is a function of a terminal's power and of its node's voltage. So the chain rule has two links:

1. `terminal_powers` gives each terminal's power from the state.
2. `row_values` gives each row's value from that, and its four *slopes*: the derivatives by the terminal's P and Q, and
   by the node's angle and magnitude.

`fill_jacobian` and `pull_back` join the two links, and know no formula of any quantity.

Numba takes plain arrays, so the loops share these arguments:

| Argument | By | Holds |
|---|---|---|
| `state` | pair | Its two unknowns |
| `phasors` | pair | A node's complex voltage, and 0 for any other pair |
| `start` | terminal | Where its entries start. The first entry is on the terminal's own node |
| `powers` | terminal | Its complex power |
| `through` | terminal | The part of that power which flows through admittances |
| `pair`, `admittance`, `loss` | entry | See `network.Entries` |
| `drawing`, `drawn_at` | entry whose pair is a power | Its position among all entries, and its terminal |
| `drawn_slopes` | the same | Its power's derivatives by the pair's P and Q, and by the node's magnitude |
| `quantity`, `terminal`, `slopes` | row | What is evaluated, where, and its slopes |
"""

from __future__ import annotations

import math

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.compiled import kernel
from tieline_core.measurements.meters import (
    ACROSS,
    ANGLE,
    CURRENT,
    CURRENT_ANGLE,
    DC_CURRENT,
    ELSEWHERE,
    IS_ANGLE,
    IS_NODE_VALUE,
    IS_POWER,
    IS_REACTIVE,
    LOCAL_ANGLE,
    MAGNITUDE,
    NEEDS_REFERENCE,
    OBSERVES,
    QUANTITIES,
    P,
    Q,
)

__all__ = [
    "ACROSS",
    "ANGLE",
    "CURRENT",
    "CURRENT_ANGLE",
    "DC_CURRENT",
    "ELSEWHERE",
    "IS_ANGLE",
    "IS_NODE_VALUE",
    "IS_POWER",
    "IS_REACTIVE",
    "LOCAL_ANGLE",
    "MAGNITUDE",
    "NEEDS_REFERENCE",
    "OBSERVES",
    "P",
    "Q",
    "constant_slopes",
    "fill_jacobian",
    "pull_back",
    "row_values",
    "terminal_powers",
]

_NO_POWER = 1e-13
"""A power below this, in per unit, is rounding error and has no direction."""

_CONSTANT_SLOPES = np.zeros((len(QUANTITIES), 4))
_CONSTANT_SLOPES[P, 0] = 1.0
_CONSTANT_SLOPES[Q, 1] = 1.0
_CONSTANT_SLOPES[ANGLE, 2] = 1.0
_CONSTANT_SLOPES[MAGNITUDE, 3] = 1.0


def constant_slopes(quantity: Ints) -> Floats:
    """A new `slopes` array for rows of these quantities, holding the slopes that `row_values` never writes."""
    return _CONSTANT_SLOPES[quantity]


@kernel
def terminal_powers(
    state: Floats,
    is_node: Bools,
    start: Ints,
    pair: Ints,
    admittance: Complexes,
    drawing: Ints,
    drawn_at: Ints,
    loss: Complexes,
    phasors: Complexes,
    powers: Complexes,
    through: Complexes,
    drawn_slopes: Complexes,
) -> None:
    """Fill `phasors`, `powers`, `through` and `drawn_slopes` for this state."""
    for at in range(len(state)):
        angle = state[at, 0]
        magnitude = state[at, 1]
        phasors[at] = complex(magnitude * math.cos(angle), magnitude * math.sin(angle)) if is_node[at] else 0j

    for terminal in range(len(powers)):
        current = 0j
        for entry in range(start[terminal], start[terminal + 1]):
            current += admittance[entry] * phasors[pair[entry]]
        power = phasors[pair[start[terminal]]] * current.conjugate()
        through[terminal] = power
        powers[terminal] = power

    # The flows of switches and converters. The far end of a switch draws the switch's loss as well.
    for at in range(len(drawing)):
        entry = drawing[at]
        magnitude = state[pair[start[drawn_at[at]]], 1]
        sent = complex(state[pair[entry], 0], state[pair[entry], 1])
        loss_per_square = loss[entry] / magnitude**2
        arriving = sent - loss_per_square * abs(sent) ** 2
        lost = loss_per_square * abs(arriving) ** 2
        powers[drawn_at[at]] += admittance[entry] * sent + lost
        drawn_slopes[at, 0] = admittance[entry] + 2.0 * loss_per_square * arriving.real
        drawn_slopes[at, 1] = 1j * admittance[entry] + 2.0 * loss_per_square * arriving.imag
        drawn_slopes[at, 2] = -2.0 * lost / magnitude


@kernel
def row_values(
    state: Floats,
    start: Ints,
    pair: Ints,
    powers: Complexes,
    quantity: Ints,
    terminal: Ints,
    axis: Complexes,
    is_local: Bools,
    values: Floats,
    slopes: Floats,
) -> None:
    """Fill each row's value, and its slopes where those depend on the state.

    Where a row's `axis` is not 0, a current's magnitude and angle are taken along and across that phasor. Unlike the
    polar form, that stays smooth where the current is near 0. Where it `is_local`, the phasor has a local angle.
    """
    for row in range(len(quantity)):
        kind = quantity[row]
        power = powers[terminal[row]]
        if kind <= Q:
            values[row] = power.real if kind == P else power.imag
            continue
        node = pair[start[terminal[row]]]
        angle = state[node, 0]
        magnitude = state[node, 1]
        if kind <= ANGLE or kind == ELSEWHERE:
            values[row] = magnitude if kind == MAGNITUDE else angle
            continue

        size = abs(power)
        value = 0.0
        by_power = 0j  # the real part is the slope by P, and the imaginary part that by Q
        by_angle = 0.0
        by_magnitude = 0.0
        if kind == DC_CURRENT:
            value = power.real / magnitude
            by_power = complex(1.0 / magnitude, 0.0)
            by_magnitude = -value / magnitude
        elif axis[row] != 0:
            aim = axis[row]
            direction = aim if is_local[row] else complex(math.cos(angle), math.sin(angle)) * aim.conjugate()
            by_power = direction / (magnitude * abs(aim))
            if kind in (CURRENT_ANGLE, LOCAL_ANGLE):
                by_power *= (1j if is_local[row] else -1j) / abs(aim)
                value = math.atan2(aim.imag, aim.real)
            turned = power.conjugate() * by_power
            value += turned.real
            by_angle = 0.0 if is_local[row] else -turned.imag
            by_magnitude = -turned.real / magnitude
        elif kind == LOCAL_ANGLE:
            value = math.atan2(power.imag, power.real)
            by_power = 1j * power / size**2 if size > _NO_POWER else 0j
        elif kind == CURRENT_ANGLE:
            value = angle - math.atan2(power.imag, power.real)
            by_power = -1j * power / size**2 if size > _NO_POWER else 0j
            by_angle = 1.0
        elif kind == CURRENT:
            value = size / magnitude
            by_power = (power / size if size > _NO_POWER else 1.0 + 0j) / magnitude
            by_magnitude = -size / magnitude**2
        else:  # ACROSS
            by_power = (power / size if size > _NO_POWER else 1.0 + 0j) / magnitude * 1j
        values[row] = value
        slopes[row, 0] = by_power.real
        slopes[row, 1] = by_power.imag
        slopes[row, 2] = by_angle
        slopes[row, 3] = by_magnitude


@kernel
def pull_back(
    state: Floats,
    start: Ints,
    pair: Ints,
    admittance: Complexes,
    drawing: Ints,
    drawn_at: Ints,
    phasors: Complexes,
    through: Complexes,
    drawn_slopes: Complexes,
    quantity: Ints,
    terminal: Ints,
    slopes: Floats,
    forces: Floats,
    gradient: Floats,
) -> None:
    """Add Hᵀ·forces to `gradient`, without forming the Jacobian H. `forces` has a number for each row."""
    # From the rows to their terminals' P and Q, and straight to their nodes.
    on_power = np.zeros((len(through), 2))
    for row in range(len(terminal)):
        at = terminal[row]
        force = forces[row]
        kind = quantity[row]
        if kind <= Q:
            on_power[at, kind] += force
        elif kind == MAGNITUDE:
            gradient[pair[start[at]], 1] += force
        else:
            on_power[at, 0] += force * slopes[row, 0]
            on_power[at, 1] += force * slopes[row, 1]
            gradient[pair[start[at]], 0] += force * slopes[row, 2]
            gradient[pair[start[at]], 1] += force * slopes[row, 3]

    # From the terminals to the nodes. In v·conj(y·w), a node is either the terminal's own v or an entry's w.
    as_far_end = np.zeros(len(state), dtype=np.complex128)
    as_own = np.zeros(len(state), dtype=np.complex128)
    for at in range(len(through)):
        weight = complex(on_power[at, 0], on_power[at, 1])
        node = pair[start[at]]
        as_own[node] += weight.conjugate() * through[at]
        weight *= phasors[node].conjugate()
        for entry in range(start[at], start[at + 1]):
            as_far_end[pair[entry]] += weight * admittance[entry]
    for at in range(len(state)):
        if phasors[at] != 0:
            by_log_voltage = as_own[at] + as_far_end[at] * phasors[at]
            gradient[at, 0] -= by_log_voltage.imag
            gradient[at, 1] += by_log_voltage.real / state[at, 1]

    # From the terminals to the flows of switches and converters.
    for at in range(len(drawing)):
        weight = complex(on_power[drawn_at[at], 0], -on_power[drawn_at[at], 1])
        gradient[pair[drawing[at]], 0] += (weight * drawn_slopes[at, 0]).real
        gradient[pair[drawing[at]], 1] += (weight * drawn_slopes[at, 1]).real
        gradient[pair[start[drawn_at[at]]], 1] += (weight * drawn_slopes[at, 2]).real


@kernel
def fill_jacobian(
    state: Floats,
    start: Ints,
    pair: Ints,
    admittance: Complexes,
    drawing: Ints,
    drawn_at: Ints,
    phasors: Complexes,
    through: Complexes,
    drawn_slopes: Complexes,
    quantity: Ints,
    terminal: Ints,
    slopes: Floats,
    row_start: Ints,
    jacobian: Floats,
) -> None:
    """Write into `jacobian`, from each row's `row_start` on, two derivatives for each entry of the row's terminal."""
    # By entry: the derivatives of its terminal's complex power by the two halves of its pair.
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
        derivatives[drawing[at], 0] = drawn_slopes[at, 0]
        derivatives[drawing[at], 1] = drawn_slopes[at, 1]
        derivatives[start[drawn_at[at]], 1] += drawn_slopes[at, 2]

    for row in range(len(terminal)):
        if quantity[row] == ELSEWHERE:
            continue
        place = np.int64(row_start[row])
        for entry in range(start[terminal[row]], start[terminal[row] + 1]):
            by_first = derivatives[entry, 0]
            by_second = derivatives[entry, 1]
            jacobian[place, 0] = slopes[row, 0] * by_first.real + slopes[row, 1] * by_first.imag
            jacobian[place, 1] = slopes[row, 0] * by_second.real + slopes[row, 1] * by_second.imag
            place += 1
        jacobian[row_start[row], 0] += slopes[row, 2]
        jacobian[row_start[row], 1] += slopes[row, 3]
