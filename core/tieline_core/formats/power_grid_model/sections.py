"""The pi sections of power-grid-model's lines and transformers, in per unit of `BASE_VA` and the nodes' ratings."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Complexes, Floats
from tieline_core.formats.power_grid_model.dataset import LINES, Component, ComponentError

BASE_VA = 1e6
"""The base power while reading. The grid gets one that suits it afterwards."""
DEFAULT_HERTZ = 50.0
"""The file states no frequency. This is power-grid-model's default."""
_DEGREES_PER_CLOCK_HOUR = 30
_WINDING_PAIRS = ((1, 2), (1, 3), (2, 3))


class Section(NamedTuple):
    """An ideal transformer at the from end, then a pi section. With the defaults it is a link without impedance."""

    impedance: complex = 0j
    shunt: complex = 0j
    """Of both ends together."""
    ratio: float = 1.0
    shift_degree: float = 0.0


def branch_section(branch: Component, from_volts: float, to_volts: float, hertz: float) -> Section:
    """Return the section of a branch with two ends, between nodes with these rated voltages."""
    base_ohms = to_volts**2 / BASE_VA
    if branch.kind in LINES:
        if not math.isclose(from_volts, to_volts):
            raise ComponentError(f"it joins nodes rated {from_volts:g} V and {to_volts:g} V")
        if branch.kind == "line":
            ohms = _series_ohms(branch)
            farads = branch.number("c1") * complex(branch.number("tan1"), 1)
        else:
            ohms = _asymmetric_ohms(branch)
            farads = 1j * _asymmetric_farads(branch)
        return Section(ohms / base_ohms, 2 * math.pi * hertz * farads * base_ohms)
    if branch.kind == "generic_branch":
        siemens = complex(branch.number("g1"), branch.number("b1"))
        return Section(
            impedance=_series_ohms(branch) / base_ohms,
            shunt=siemens * base_ohms,
            ratio=branch.number("k", 1.0),
            shift_degree=math.degrees(branch.number("theta", 0.0)),
        )
    if branch.kind == "transformer":
        return _transformer_section(branch, from_volts, to_volts, base_ohms)
    return Section()


def shunt_admittance(shunt: Component, rated_volts: float) -> complex:
    """Return the admittance of a shunt at a node with this rated voltage."""
    return complex(shunt.number("g1"), shunt.number("b1")) * rated_volts**2 / BASE_VA


def _asymmetric_ohms(line: Component) -> complex:
    """Return the inverse of the positive-sequence admittance, with a neutral conductor taken as earthed."""
    conductors = "abcn" if line.has("r_na") or line.has("x_na") else "abc"
    try:
        siemens = np.linalg.inv(_matrix(line, "r", conductors) + 1j * _matrix(line, "x", conductors))
    except np.linalg.LinAlgError:
        raise ComponentError("its matrix of impedances is singular") from None
    return 1 / _positive_sequence(siemens[:3, :3])


def _asymmetric_farads(line: Component) -> complex:
    if line.has("c0") and line.has("c1"):
        return line.number("c1")
    return _positive_sequence(_matrix(line, "c", "abc"))


def _matrix(line: Component, letter: str, conductors: str) -> Floats:
    """Return a symmetric matrix, of which the attributes give the lower triangle."""
    names = [[f"{letter}_{max(row, column)}{min(row, column)}" for column in conductors] for row in conductors]
    return np.array([[line.number(name) for name in row] for row in names])


def _positive_sequence(matrix: Complexes | Floats) -> complex:
    """Return the mean of the diagonal less the mean of the rest."""
    diagonal = complex(matrix.trace())
    return diagonal / 3 - (complex(matrix.sum()) - diagonal) / 6


def _series_ohms(branch: Component) -> complex:
    return complex(branch.number("r1"), branch.number("x1"))


def _transformer_section(transformer: Component, from_volts: float, to_volts: float, base_ohms: float) -> Section:
    from_winding, to_winding = _winding_volts(transformer, 2)
    rating = transformer.positive("sn")
    series = _from_magnitude(_at_tap(transformer, "uk"), _at_tap(transformer, "pk") / rating)
    to_grid_base = to_winding**2 / rating / base_ohms
    return Section(
        impedance=series * to_grid_base,
        shunt=_magnetising(transformer, rating) / to_grid_base,
        ratio=from_winding / from_volts / (to_winding / to_volts),
        shift_degree=_shift_degree(transformer.number("clock")),
    )


def star_sections(transformer: Component, node_volts: list[float]) -> list[Section]:
    """Return the sections from a three-winding transformer's nodes, which have these ratings, to its star point.

    The star point has the first node's rated voltage. The magnetising branch is in the first section.
    """
    winding_volts = _winding_volts(transformer, 3)
    ratings = [transformer.positive(f"sn_{side}") for side in (1, 2, 3)]
    first_ratio = winding_volts[0] / node_volts[0]
    sections = []
    for side in (1, 2, 3):
        impedance = _star_impedance(transformer, side, ratings) * first_ratio**2
        ratio = winding_volts[side - 1] / node_volts[side - 1] / first_ratio
        if side == 1:
            shunt = _magnetising(transformer, ratings[0]) * ratings[0] / BASE_VA
            sections.append(Section(impedance, shunt / first_ratio**2, ratio))
        else:
            shift = _shift_degree(-transformer.number(f"clock_1{side}"))
            sections.append(Section(impedance, ratio=ratio, shift_degree=shift))
    return sections


def _star_impedance(transformer: Component, side: int, ratings: list[float]) -> complex:
    """Return one arm of the star. Magnitudes and losses go from delta to star apart, as in power-grid-model."""
    magnitudes = []
    resistances = []
    for first, second in _WINDING_PAIRS:
        rating = min(ratings[first - 1], ratings[second - 1])
        share = (0.5 if side in (first, second) else -0.5) * BASE_VA / rating
        magnitudes.append(share * _at_tap(transformer, f"uk_{first}{second}"))
        resistances.append(share * _at_tap(transformer, f"pk_{first}{second}") / rating)
    return _from_magnitude(sum(magnitudes), sum(resistances))


def _from_magnitude(magnitude: float, real: float) -> complex:
    """Return the number with this magnitude and real part. The imaginary part takes the magnitude's sign."""
    imaginary = math.sqrt(max(magnitude**2 - real**2, 0.0))
    return complex(real, math.copysign(imaginary, magnitude))


def _magnetising(transformer: Component, rating: float) -> complex:
    """Return the admittance that the no-load test gives, in per unit of the rating."""
    return _from_magnitude(transformer.number("i0"), transformer.number("p0") / rating).conjugate()


def _shift_degree(clock: float) -> float:
    """Return a vector group's phase shift, between -180 and 180 degrees."""
    return (_DEGREES_PER_CLOCK_HOUR * clock + 180) % 360 - 180


def tap_position(transformer: Component) -> float:
    """Return the present position. As in power-grid-model, one beyond the range counts as the range's end."""
    lowest, highest = sorted([transformer.number("tap_min"), transformer.number("tap_max")])
    return min(max(transformer.number("tap_pos", transformer.number("tap_nom", 0.0)), lowest), highest)


def _tap_steps(transformer: Component) -> float:
    """Return the steps from the nominal position towards tap_max, whichever way the positions are numbered."""
    nominal = transformer.number("tap_nom", 0.0)
    tap_min = transformer.number("tap_min")
    tap_max = transformer.number("tap_max")
    direction = 1 if tap_max > tap_min else -1
    return (tap_position(transformer) - nominal) * direction


def _winding_volts(transformer: Component, count: int) -> list[float]:
    """Return each winding's voltage at the present tap."""
    volts = [transformer.positive(f"u{side + 1}") for side in range(count)]
    tap_side = transformer.choice("tap_side", *range(count))
    volts[tap_side] += _tap_steps(transformer) * transformer.number("tap_size")
    if min(volts) <= 0:
        raise ComponentError("its tap leaves a winding with no voltage")
    return volts


def _at_tap(transformer: Component, name: str) -> float:
    """Return a short-circuit test's value, interpolated between the nominal tap and the end of the range."""
    at_nominal = transformer.number(name)
    steps = _tap_steps(transformer)
    end = "max" if steps > 0 else "min"
    steps_to_end = abs(transformer.number(f"tap_{end}") - transformer.number("tap_nom", 0.0))
    if not steps_to_end:
        return at_nominal
    at_end = transformer.number(f"{name}_{end}", at_nominal)
    return at_nominal + (at_end - at_nominal) * abs(steps) / steps_to_end
