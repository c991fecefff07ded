"""Algorithm 1 of Sun, Fu and Zhang (2017): the MAP estimate of one scan, by messages between neighbours.

An *edge reading* depends on the unknowns of two areas, and both use it. Each area first estimates its own unknowns as
if the neighbours' were as forecast. In each sweep it then tells every neighbour j its share θ in their edge readings,
and that share's covariance Θ, from all that it has heard from the others. On areas without a loop, as many sweeps as
the diameter give the estimate of all areas together. Unknowns count from the forecast here, so z is an innovation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.couplings.interface import Exchange
from tieline_protocol.bodies.direct import Theta


@dataclass(frozen=True)
class LinearReadings:
    """Some readings, linearised at the forecast."""

    slopes: Floats
    """By reading and unknown of this area. It is the paper's H, or its B."""
    innovations: Floats
    weights: Floats

    def information(self) -> Information:
        """What they say of this area's unknowns, if all others are as forecast."""
        weighted = self.slopes.T * self.weights
        return Information(weighted @ self.slopes, weighted @ self.innovations)


class Information(NamedTuple):
    """The paper's Q and α: the estimate is Q⁻¹·α, and its covariance Q⁻¹."""

    matrix: Floats
    vector: Floats

    def plus(self, other: Information, factor: float = 1.0) -> Information:
        """With another's added, so many times."""
        return Information(self.matrix + factor * other.matrix, self.vector + factor * other.vector)


async def sweep(exchange: Exchange, own: Information, edges: dict[str, LinearReadings], sweeps: int) -> Information:
    """Return the area's information after so many sweeps. `own` is that of its forecast and its local readings.

    `edges` has, by neighbour, the edge readings in an order that both know.
    """
    for readings in edges.values():
        own = own.plus(readings.information())
    lengths = {neighbour: len(readings.weights) for neighbour, readings in edges.items()}
    heard: dict[str, Information] = {}
    """By neighbour: the paper's Φ and β."""
    for _ in range(sweeps):
        outgoing = {name: _message(_less(own, heard, but=name), readings.slopes) for name, readings in edges.items()}
        for neighbour, message in (await exchange.swap(outgoing, Theta, lengths)).items():
            heard[neighbour] = _correction(message, edges[neighbour])
    return _less(own, heard)


def _less(own: Information, heard: dict[str, Information], but: str | None = None) -> Information:
    """A neighbour is not told what it said itself, which would then count twice."""
    for neighbour, correction in heard.items():
        if neighbour != but:
            own = own.plus(correction, -1.0)
    return own


def _message(information: Information, slopes: Floats) -> Theta:
    spread = solved(information.matrix, slopes.T)
    return Theta((slopes @ spread)[np.tril_indices(len(slopes))], information.vector @ spread)


def _correction(message: Theta, readings: LinearReadings) -> Information:
    size = len(message.vector)
    covariance = np.zeros((size, size))
    covariance[np.tril_indices(size)] = message.matrix
    covariance += np.tril(covariance, -1).T
    weighted = readings.slopes.T * readings.weights
    return Information(weighted @ covariance @ weighted.T, weighted @ message.vector)


def solved(matrix: Floats, right: Floats) -> Floats:
    """Solve matrix·x = right. A singular matrix gives NaN, since one area must not stop without the others."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)
