"""One running estimator through a series of random switchings, against fresh runs on edited files.

`tieline bench topology` makes the same comparison at full size.
"""

from functools import cache

import numpy as np
import pytest

import tieline
from helpers import case, changed, distance, run, statuses
from tieline.launcher.session import Session, real_team
from tieline_core.methods.options import Options
from tieline_core.running.team import InProcessTeam
from tieline_sims.bench.topology import agreements, switched_series, with_tap_changers


@cache
def series(name, count):
    grid = with_tap_changers(case(name))
    return grid, list(switched_series(grid, count))


def kinds_of(scans):
    return {switched.kind for switched in scans}


def assert_agreement(found):
    for coupling, agreement in found.items():
        assert agreement.distance < 1e-6, coupling
        assert agreement.differing_scans == [], coupling


@pytest.mark.slow
def test_case118_follows_every_kind_of_switching_under_each_coupling():
    grid, scans = series("case118", 24)
    assert kinds_of(scans) >= {
        "an inner branch opens",
        "a tie opens",
        "a tie opens at one end",
        "a radial feed opens",
        "an island forms",
        "an island rejoins",
        "a tap on a border moves",
    }
    assert all(switched.scan.readings.has_switching for switched in scans[1:])
    assert_agreement(agreements(grid, iter(scans)))


def test_real_processes_follow_it_too():
    grid, scans = series("case118", 24)
    assert_agreement(agreements(grid, iter(scans), ["tree"], real_team))


def test_the_comparison_notices_a_switching_that_is_not_given():
    grid, scans = series("case118", 24)
    untold = [one._replace(scan=one.scan.take(~one.scan.readings.is_switching)) for one in scans[:4]]
    (agreement,) = agreements(grid, iter(untold), ["tree"]).values()
    assert agreement.distance > 1e-5
    assert agreement.differing_scans


@pytest.mark.parametrize(
    ("name", "count", "kinds"),
    [
        ("hybrid33", 30, {"a converter trips", "a converter is restored", "a DC line opens", "a DC line closes"}),
        ("three118", 20, {"a link trips", "a link is restored"}),
    ],
)
@pytest.mark.slow
def test_converters_dc_lines_and_links_trip_and_are_restored(name, count, kinds):
    grid, scans = series(name, count)
    assert kinds_of(scans) >= kinds
    assert_agreement(agreements(grid, iter(scans), ["coordinator", "tree"]))


def test_track_goes_through_every_switching_and_rejects_no_more_than_a_fresh_run():
    grid, scans = series("case118", 24)
    with Session(grid, 4, Options("track"), InProcessTeam) as session:
        for number, switched in enumerate(scans):
            result = session.estimate(switched.scan)
            fresh = run(switched.edited, switched.for_edited_grid)
            assert (result.status, statuses(result)) == ("ok", statuses(fresh))
            assert result.summary["rejected"] == fresh.summary["rejected"]
            assert number == 0 or result.summary["event"] == "switching"
            assert distance(result, fresh) < 1e-6


@pytest.mark.parametrize("areas", [1, 3])
def test_track_filters_an_island_from_when_it_forms_until_it_rejoins(areas):
    grid = case("case118")
    scans, truths = tieline.simulate(grid, scans=16, fluctuation=0.002, event="island:branch=163,164,167@5-10")
    with Session(grid, areas, Options("track"), InProcessTeam) as session:
        results = [session.estimate(scan) for scan in scans.scans()]
    events = {number: one.summary["event"] for number, one in enumerate(results) if one.summary["event"]}
    assert events == {5: "switching", 11: "switching"}
    for result, truth in zip(results, truths, strict=True):
        assert (result.status, result.summary["rejected"]) == ("ok", [])
        assert distance(result, truth) < 2e-3


@pytest.mark.parametrize(("method", "coupling"), [("robust", "coordinator"), ("robust", "admm"), ("track", "tree")])
def test_an_island_without_a_source_in_the_file_is_estimated_from_its_voltmeters(method, coupling):
    real = case("case39")
    given = changed(real, "generators", in_service=~np.isin(real.buses.id[real.generators.bus], [33, 34]))
    scans, truths = tieline.simulate(real, scans=5, fluctuation=0.002, event="island:19,20,33,34@2-3")
    with tieline.Estimator(given, areas=1, method=method) as central:
        expected = central.estimate(scans)
    with Session(given, 4, Options(method, coupling), InProcessTeam) as session:
        for number, scan in enumerate(scans.scans()):
            result = session.estimate(scan)
            assert (result.status, result.summary["rejected"]) == ("ok", [])
            assert np.abs(result.vm - truths[number].vm).max() < 2e-3
            assert distance(result, expected[number]) < 1e-6
            assert ("has no source" in " ".join(result.summary["warnings"])) == (number in (2, 3))
