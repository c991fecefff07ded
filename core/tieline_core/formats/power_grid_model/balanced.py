"""What one sensor says of the balanced grid, in per unit and radians.

An asymmetric sensor has three numbers where a symmetric one has one. They are joined as power-grid-model's symmetric
estimate joins them: powers add up, and of phasors the positive sequence counts.

A number that the sensor lacks is NaN, and so is a sigma that it lacks.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

from tieline_core.formats.power_grid_model.dataset import Component

_PHASE_SHIFT = 2 * math.pi / 3
_ROUNDING = 1e-9
"""Two sums of phasors whose sizes differ by a smaller share are equally large."""


class Value(NamedTuple):
    """A measured number. An infinite sigma leaves it out."""

    value: float
    sigma: float


class Power(NamedTuple):
    """A measured power."""

    p: Value
    q: Value


class Phasor(NamedTuple):
    """A measured voltage or current."""

    magnitude: Value
    angle: Value


def voltage_of(sensor: Component, rated_volts: float) -> Phasor:
    """Return a voltage sensor's phasor. Without an angle in every phase, that is the mean magnitude alone."""
    base_volts = rated_volts if sensor.phase_count == 1 else rated_volts / math.sqrt(3)
    sizes = [size / base_volts for size in sensor.by_phase("u_measured")]
    angles = sensor.by_phase("u_angle_measured")
    # power-grid-model does not take three phases to be more precise than one.
    sigma = sensor.sigma("u_sigma") / base_volts
    size = sum(sizes) / len(sizes)
    angle = sum(angles) / len(angles)
    if sensor.phase_count > 1 and not math.isnan(angle):
        size, angle = cmath.polar(sum(_turned(sizes, angles, _PHASE_SHIFT)) / 3)
    # u_sigma is the radius of the phasor's error.
    return Phasor(Value(size, sigma), Value(angle, sigma / size if size > 0 else math.inf))


def power_of(sensor: Component, sign: int, base_va: float) -> Power:
    """Return a power sensor's sum over the phases, times `sign`."""
    has_own_sigmas = sensor.has("p_sigma") or sensor.has("q_sigma")

    def measured(letter: str) -> Value:
        if has_own_sigmas:
            sigmas = sensor.sigmas_by_phase(f"{letter}_sigma")
            sigma = math.hypot(*sigmas) / math.sqrt(len(sigmas))
        else:
            # power_sigma is that of the complex power, whose variance P and Q share equally.
            sigma = sensor.sigma("power_sigma") / math.sqrt(2)
        # power-grid-model takes the phases' errors to add up, as if they had one cause.
        return Value(sign * sum(sensor.by_phase(f"{letter}_measured")) / base_va, sensor.phase_count * sigma / base_va)

    return Power(measured("p"), measured("q"))


def current_of(sensor: Component, base_amperes: float) -> Phasor:
    """Return a current sensor's phasor, whose angle is local or global as the sensor's is."""
    sizes = [size / base_amperes for size in sensor.by_phase("i_measured")]
    angles = sensor.by_phase("i_angle_measured")
    size_sigma = sensor.sigma("i_sigma") / base_amperes
    angle_sigma = sensor.sigma("i_angle_sigma")
    if sensor.phase_count == 1:
        reversal = math.pi if sizes[0] < 0 else 0.0
        return Phasor(Value(abs(sizes[0]), size_sigma), Value(angles[0] + reversal, angle_sigma))

    phasors = _turned(sizes, angles, 0.0 if has_angles_by_phase(sensor) else _PHASE_SHIFT)
    size, angle = cmath.polar(sum(phasors) / 3)
    if math.isnan(size + angle_sigma) or angle_sigma == math.inf:
        size = sum(map(abs, sizes)) / 3
    if not (math.isfinite(angle + size_sigma + angle_sigma) and size > 0):
        return Phasor(Value(size, size_sigma / math.sqrt(3)), Value(angle, angle_sigma / math.sqrt(3)))
    along = []
    across = []
    for phasor in phasors:
        offset = cmath.phase(phasor) - angle
        sideways = abs(phasor) * angle_sigma
        along += [size_sigma * math.cos(offset), sideways * math.sin(offset)]
        across += [size_sigma * math.sin(offset), sideways * math.cos(offset)]
    return Phasor(Value(size, math.hypot(*along) / 3), Value(angle, math.hypot(*across) / 3 / size))


def has_angles_by_phase(sensor: Component) -> bool:
    """Say whether a current sensor's three local angles are about equal, each being against its own phase's voltage.

    power-grid-model's symmetric estimate expects them 120° apart, and would find next to no current.
    """
    if sensor.phase_count == 1 or sensor.flag("angle_measurement_type"):
        return False
    sizes = sensor.by_phase("i_measured")
    angles = sensor.by_phase("i_angle_measured")
    return abs(sum(_turned(sizes, angles, 0.0))) > (1 + _ROUNDING) * abs(sum(_turned(sizes, angles, _PHASE_SHIFT)))


def _turned(sizes: list[float], angles: list[float], shift: float) -> list[complex]:
    """Return the phasors, with phase b turned on by `shift`, and phase c by twice that."""
    return [size * cmath.exp(1j * (angles[phase] + phase * shift)) for phase, size in enumerate(sizes)]
