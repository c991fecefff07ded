"""A running estimator on a large grid, against exact work on each scan by itself."""

from functools import cache

import numpy as np
import pytest

import tieline
from helpers import case, distance, run, statuses
from tieline.launcher.session import Session
from tieline_core.methods.options import Options
from tieline_core.running.team import InProcessTeam
from tieline_protocol.bodies.tree import TAKES_UPDATES
from tieline_sims.bench.cases import field_scans, moving_scans
from tieline_sims.bench.exactness import exactness
from tieline_sims.simulation import Simulation

CASE = "case1354pegase"


@cache
def clean_scans():
    return moving_scans(case(CASE), 6)


def follow(scans, areas=1, tap=list, **options):
    """The results, with each scan's rounds and the bytes of its arrays."""
    sizes = []

    def counting(messages):
        messages = tap(messages)
        sizes.extend(getattr(value, "nbytes", 0) for message in messages for value in message.body.values())
        return messages

    followed = []
    with Session(case(CASE), areas, Options(**options), lambda *team: InProcessTeam(*team, counting)) as session:
        for scan in scans:
            sizes.clear()
            result = session.estimate(scan)
            followed.append((result, sum(session.team.parties["area-1"].queue.rounds_by_stage.values()), sum(sizes)))
    return zip(*followed, strict=True)


@pytest.mark.parametrize(("areas", "coupling"), [(1, "coordinator"), (4, "coordinator"), (4, "tree")])
def test_field_scans_are_as_exact_as_fresh_runs(areas, coupling):
    found = exactness(case(CASE), areas, Options(coupling=coupling), 12, InProcessTeam)
    assert found.distance < 1e-6
    assert found.error_over_fresh < 1.05
    assert found.error_bars < 0.02
    assert found.normalised_residuals < 0.02
    assert found.still_rejected == 0


def test_field_scans_reject_the_wrong_readings_in_few_rounds():
    scans = field_scans(clean_scans(), seed=1)
    results, rounds, _ = follow(scans, 4)
    for result, scan, clean in zip(results, scans, clean_scans(), strict=True):
        wrong = scan.readings.id[np.abs(scan.values - clean.values) > 0]
        in_doubt = {reading for group in result.summary["ambiguous"] for reading in group}
        assert set(result.summary["rejected"]) - in_doubt == set(wrong) - in_doubt
    assert np.median(rounds[1:]) <= 16 < rounds[0]


def test_a_coordinator_that_takes_no_updates_gets_whole_matrices():
    def as_first_release(messages):
        for message in messages:
            message.body.pop(TAKES_UPDATES, None)
        return messages

    scans = field_scans(clean_scans())
    results, _, sizes = follow(scans, 4, model_errors="ignore")
    plain, _, plain_sizes = follow(scans, 4, as_first_release, model_errors="ignore")
    assert max(map(distance, results, plain)) < 1e-6
    assert np.less(sizes[1:], plain_sizes[1:]).all()


def test_gaps_that_cost_observability_are_seen_and_so_is_their_end():
    grid, scans = case(CASE), list(clean_scans())
    branches = grid.branches
    ends = np.concatenate([branches.from_bus, branches.to_bus])
    leaf = np.flatnonzero(np.bincount(ends) == 1)[3]
    (branch,) = np.flatnonzero(ends == leaf) % len(branches)
    readings = scans[0].readings
    is_lost = np.isin(readings.buses(grid), [branches.from_bus[branch], branches.to_bus[branch]])
    scans[2] = scans[2].with_values(np.where(is_lost, np.nan, scans[2].values))
    results, *_ = follow(scans, 3, zero_injection="none")
    assert [result.status for result in results] == ["ok", "ok", "partial", "ok", "ok", "ok"]
    assert statuses(results[2]) == statuses(run(grid, scans[2], zero_injection="none"))
    assert statuses(results[2])[leaf] == "unobservable"


def test_a_breaker_that_opens_unreported_is_corrected_in_a_series():
    grid = case(CASE)
    _, truth = next(Simulation().run(grid))
    flows = np.abs(truth.columns("branches")["p_from_mw"])
    ends = np.bincount(np.concatenate([grid.branches.from_bus, grid.branches.to_bus]))
    is_meshed = np.minimum(ends[grid.branches.from_bus], ends[grid.branches.to_bus]) > 4
    branch = grid.branches.id[np.flatnonzero(is_meshed & (flows > 50) & (flows < 200))[0]]
    scans, _ = tieline.simulate(grid, scans=4, event=[f"breaker:{branch}@3"], status_readings=False)
    results, *_ = follow(field_scans(scans.scans()), 2)
    corrected = [[e["element"] for e in one.summary["model_errors"] if e["action"] == "corrected"] for one in results]
    assert corrected == [[], [], [], [branch]]
