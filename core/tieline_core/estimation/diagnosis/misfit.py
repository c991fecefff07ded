"""Marking the buses around a local misfit, for which the diagnosis has no explanation.

Rejecting meters explains anything, at a price. So a misfit also shows as a *cluster*: more rejections around one bus,
and in more than one substation, than their share elsewhere makes believable. In a method that rejects nothing, it shows
as residuals that stand far above the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Floats, Ints, positions
from tieline_core.couplings.gathering import gather_tables
from tieline_core.estimation.bad_data import threshold
from tieline_core.estimation.diagnosis.costs import Costs
from tieline_core.estimation.outcome import BAD, OK, Outcome
from tieline_core.estimation.solver import Solver

_FEWEST_IN_A_CLUSTER = 4
"""Two transducers that fail give a P and a Q each."""
_CHANCE_OF_A_CLUSTER = 1e-3
"""The share of scans in which wrong meters, spread at random, may form a cluster anywhere."""
_CHANCE_AMONG_MANY = 1e-3
"""A further factor where wrong meters often lie side by side, since two of them can take good ones with them."""
_READINGS_OF_A_BUS = 5
"""About. It turns the count of readings, which all areas know, into that of the buses where a cluster could form."""
FAR_ABOVE = 1.5
"""In thresholds. Chance does not take a residual so far, even if the readings' noise is estimated a third too low."""
_MEAN_LOG_OF_NOISE = -0.635
"""The mean logarithm of the size of a standard normal number. A few huge residuals hardly move that mean."""
_LEAST_SCORE = 1e-3
"""A critical or exact reading has no residual, and its logarithm must stay finite."""


@dataclass(frozen=True, eq=False)
class BoundaryCounts(Columns):
    """What one area counts at a pair that it shares."""

    key: Ints
    readings: Ints
    rejected: Ints
    sites: Ints

    defaults: ClassVar[dict[str, Any]] = {"key": 0, "readings": 0, "rejected": 0, "sites": 0}


async def suspect_buses(solver: Solver, outcome: Outcome) -> Bools:
    """By bus: whether it is beside a cluster of rejections, or a residual in the fit that stands far above the rest."""
    solver.exchange.enter("diagnosis")
    rejected = outcome.verdicts == BAD
    is_tested = (outcome.verdicts == OK) & (solver.sigmas[: len(rejected)] > 0) & outcome.is_chi_square
    scores = _scores(solver, outcome, is_tested)
    logs = np.log(np.maximum(scores[is_tested], _LEAST_SCORE))
    totals = await solver.exchange.total([len(logs), logs.sum(), rejected.sum()], [scores.max(initial=0)])
    count, log_sum, rejected_count = totals.sums
    noise = max(np.exp(log_sum / max(count, 1) - _MEAN_LOG_OF_NOISE), 1.0)
    limit = noise * threshold(int(count))
    is_far = totals.maxima[0] > FAR_ABOVE * limit
    if not is_far and rejected_count < _FEWEST_IN_A_CLUSTER:
        return np.zeros(len(solver.node_of_bus), dtype=bool)
    misfits = await clustered(solver, rejected, int(rejected_count))
    return await buses_beside(solver, misfits | ((scores > limit) & is_far))


def _scores(solver: Solver, outcome: Outcome, is_tested: Bools) -> Floats:
    """By meter: its normalised residual or, without error bars, its residual in sigmas, which is no larger."""
    if len(outcome.normalized):
        return np.where(is_tested, outcome.normalized, 0.0)
    count = len(is_tested)
    residuals = np.abs(solver.gauss_newton.measure(solver.targets)[:count])
    return np.divide(residuals, solver.sigmas[:count], out=np.zeros(count), where=is_tested)


async def clustered(
    solver: Solver,
    rejected: Bools,
    rejected_count: int,
    fewest: int = _FEWEST_IN_A_CLUSTER,
    by_chance: float = _CHANCE_OF_A_CLUSTER,
) -> Bools:
    """By meter: it is rejected, and part of a cluster. `rejected_count` is over all areas."""
    if rejected_count < fewest:
        return np.zeros_like(rejected)
    from scipy.special import bdtrc

    if Costs(solver.observability.reading_count, rejected_count, 1.0).are_coincidences_common:
        by_chance *= _CHANCE_AMONG_MANY
    readings, failing, sites = await _counts_by_pair(solver, rejected)
    total = solver.observability.reading_count + rejected_count
    # The 1 added to each keeps the share above 0 where all rejections lie together.
    share_elsewhere = np.minimum((rejected_count - failing + 1) / np.maximum(total - readings + 1, 1), 1)
    chance = bdtrc(failing - 1, readings, share_elsewhere)
    is_centre = (failing >= fewest) & (sites > 1) & (chance * total / _READINGS_OF_A_BUS < by_chance)
    model = solver.model
    return rejected & model.at_any_entry(is_centre[model.equations.row_pairs])


async def _counts_by_pair(solver: Solver, rejected: Bools) -> Ints:
    """By pair, over all areas: the readings that depend on it, the rejected ones, and the buses where those stand.

    A pair that no rejected reading depends on may have 0 for each.
    """
    model = solver.model
    keys = solver.network.keys
    shared = np.isin(keys, solver.network.part.sharing.key)
    matters = shared | (model.largest_at_pairs(rejected * 1.0) > 0)
    meters = model.by_entry(np.arange(1, model.meter_count + 1)) - 1
    is_counted = model.by_entry(solver.used_meters | rejected) & matters[model.equations.row_pairs]
    meters, pairs = np.divmod(
        np.unique(meters[is_counted] * len(keys) + model.equations.row_pairs[is_counted]), len(keys)
    )
    fails = rejected[meters]
    at_sites = np.unique(model.equations.node[meters[fails]] * len(keys) + pairs[fails]) % len(keys)
    counts = np.array([np.bincount(counted, minlength=len(keys)) for counted in (pairs, pairs[fails], at_sites)])

    (told,) = await gather_tables(solver.exchange, BoundaryCounts(keys[shared], *counts[:, shared]))
    places = positions(told.key, keys)
    is_here = places >= 0
    for count, column in zip(counts, (told.readings, told.rejected, told.sites), strict=True):
        count[shared] = np.bincount(places[is_here], column[is_here], len(keys))[shared]
    return counts


async def buses_beside(solver: Solver, misfits: Bools) -> Bools:
    """By bus: whether one of these readings, in any area, depends on it."""
    return (await solver.system.largest(solver.model.largest_at_pairs(misfits * 1.0)))[solver.node_of_bus] > 0
