"""An area's readings as Sun, Fu and Zhang (2017) divide them: local ones, and those on the edge to one neighbour.

The paper takes it that both neighbours have each edge reading, and can linearise it. Here a meter has one owner, who
linearises its reading and tells the neighbour the innovation, the weight, and the derivatives by its unknowns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, any_in_rows, positions
from tieline_core.errors import EstimationError
from tieline_core.estimation.solver import Solver
from tieline_core.methods.papers.algorithm_one import LinearReadings
from tieline_core.model.equations import as_matrix
from tieline_protocol.bodies.direct import EdgeReadings, Estimate, Reach

_SOFTENED_STIFFNESS = 1e-3
"""The filter has no exact rows, so those count with this share of their stiffness: about a thirtieth of a sigma."""


@dataclass(frozen=True)
class AreaReadings:
    """One scan, linearised at the forecast."""

    local: LinearReadings
    edges: dict[str, LinearReadings]
    """By neighbour: the readings of both, first those of the area whose name comes first."""
    used: Bools
    """By row of the measurement model. One that depends on two neighbours has no place in the paper."""


class Edges:
    """What one area lends to each neighbour, and borrows from it."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        network = solver.network
        sharing = network.part.sharing

        def pairs_with(neighbour: str, borrowed: bool) -> Ints:
            keys = np.unique(sharing.key[(sharing.partner == neighbour) & (sharing.borrowed == borrowed)])
            pairs = positions(keys, network.keys)
            return pairs[pairs >= 0]

        self._lent = {name: pairs_with(name, borrowed=False) for name in solver.exchange.neighbours}
        self._borrowed = {name: pairs_with(name, borrowed=True) for name in solver.exchange.neighbours}

    async def diameter(self) -> int:
        """Run sweeps without numbers until every area has heard from all the others, and return how many it took."""
        solver = self._solver
        area_count = await solver.count(np.ones(1, dtype=bool))
        heard = dict.fromkeys(self._lent, Reach(is_complete=False))
        for sweeps in range(area_count):
            if not await solver.in_any_area(not all(reach.is_complete for reach in heard.values())):
                return sweeps
            outgoing = {
                recipient: Reach(all(reach.is_complete for sender, reach in heard.items() if sender != recipient))
                for recipient in heard
            }
            heard = await solver.exchange.swap(outgoing, Reach, dict.fromkeys(heard, 0))
        raise EstimationError(
            "a switching has joined the areas into a loop, on which the paper's filter is wrong; "
            "the default variant is exact on any areas"
        )

    async def linearised(self, forecast: Floats, unknowns: Bools, fades: bool) -> AreaReadings:
        """Linearise the scan, and swap the edge readings. With `fades`, a weight falls as its innovation grows."""
        solver = self._solver
        equations = solver.model.equations
        weighting = solver.weigh()
        weights = weighting.weights.copy()
        weights[weighting.stiff] = _SOFTENED_STIFFNESS * weighting.stiffness
        solver.gauss_newton.state = forecast
        innovations = solver.gauss_newton.measure(solver.targets)
        used = weights > 0
        if fades:
            weights *= np.exp(-np.abs(innovations))
        jacobian = as_matrix(equations.row_start, equations.row_pairs, equations.jacobian(), len(forecast))
        slopes = jacobian[:, np.flatnonzero(unknowns.ravel())]

        def own_rows(rows: Bools) -> LinearReadings:
            return LinearReadings(slopes[np.flatnonzero(rows)].toarray(), innovations[rows], weights[rows])

        touches = {
            name: any_in_rows(np.isin(equations.row_pairs, pairs), equations.row_start)
            for name, pairs in self._borrowed.items()
        }
        neighbours_touched = sum(touches.values(), np.zeros(len(used), dtype=int))
        used &= neighbours_touched <= 1
        outgoing = {}
        for name, pairs in self._borrowed.items():
            rows = used & touches[name]
            by_theirs = jacobian[np.flatnonzero(rows)][:, _halves(pairs)].toarray()
            outgoing[name] = EdgeReadings(by_theirs.ravel(), innovations[rows], weights[rows])
        lengths = {name: 2 * len(pairs) for name, pairs in self._lent.items()}
        edges = {}
        for name, told in (await solver.exchange.swap(outgoing, EdgeReadings, lengths)).items():
            both = [own_rows(used & touches[name]), _as_readings(told, self._lent[name], unknowns)]
            edges[name] = _joined(both if solver.network.part.name < name else both[::-1])
        return AreaReadings(own_rows(used & (neighbours_touched == 0)), edges, used)

    async def with_owners_estimates(self, state: Floats) -> Floats:
        """The state with each borrowed pair as its owner has it, for the tie lines' flows and the next forecast."""
        outgoing = {name: Estimate(state[pairs].ravel()) for name, pairs in self._lent.items()}
        lengths = {name: 2 * len(pairs) for name, pairs in self._borrowed.items()}
        for name, told in (await self._solver.exchange.swap(outgoing, Estimate, lengths)).items():
            state[self._borrowed[name]] = told.vector.reshape(-1, 2)
        return state


def _halves(pairs: Ints) -> Ints:
    return (2 * pairs[:, None] + np.arange(2)).ravel()


def _as_readings(told: EdgeReadings, lent: Ints, unknowns: Bools) -> LinearReadings:
    slopes = np.zeros((len(told.vector), unknowns.size))
    slopes[:, _halves(lent)] = told.matrix.reshape(len(told.vector), 2 * len(lent))
    return LinearReadings(slopes[:, unknowns.ravel()], told.vector, told.weights)


def _joined(pieces: list[LinearReadings]) -> LinearReadings:
    return LinearReadings(
        np.vstack([piece.slopes for piece in pieces]),
        np.concatenate([piece.innovations for piece in pieces]),
        np.concatenate([piece.weights for piece in pieces]),
    )
