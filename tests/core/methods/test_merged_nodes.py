"""Estimates on merged nodes, against those with a pair of unknowns for every switch."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from helpers import case, changed, distance, exact_at, exact_scan, make_scan, run
from tieline.launcher.session import Session
from tieline_core.grid.forests import lie_in_loops
from tieline_core.grid.part import whole
from tieline_core.grid.topology import components
from tieline_core.methods.merged import OnMergedNodes
from tieline_core.methods.options import Options
from tieline_core.methods.table import COUPLINGS
from tieline_core.model import merging
from tieline_core.running.team import InProcessTeam
from tieline_sims.bench.substations import with_substations
from tieline_sims.metering import meters_of
from tieline_sims.simulation import Simulation


@pytest.fixture
def both_ways(monkeypatch):
    """Gives a job's answer with all merged that can be, and then with nothing merged."""

    def answers(job):
        for fewest in (1, np.inf):
            monkeypatch.setattr(merging, "FEWEST_TO_MERGE", fewest)
            yield job()

    return answers


@cache
def random_substations(name, seed, open_share=0.03):
    """A grid whose loads and shunts stand on any node, some switches of which are open, and meters for it."""
    random = np.random.default_rng(seed)
    plain = case(name)
    made = with_substations(plain, seed)
    grid = made.grid
    node_count = len(grid.buses)
    switches = np.arange(len(plain.branches), len(grid.branches))

    def some(rows, share):
        return rows[random.random(len(rows)) < share]

    halves = replace(plain.loads, p_mw=plain.loads.p_mw / 2, q_mvar=plain.loads.q_mvar / 2)
    elsewhere = [random.choice(np.flatnonzero(made.bus_of_node == bus)) for bus in halves.bus]
    grid = replace(grid, loads=halves.followed_by(replace(halves, bus=np.array(elsewhere))))
    grid = changed(grid, "buses", shunt=grid.buses.shunt + 0.002j * (random.random(node_count) < 0.05))
    closed = grid.branches.in_service.copy()
    closed[some(switches, 0.1)] = True
    closed[some(switches, open_share)] = False
    grid = changed(grid, "branches", in_service=closed)

    lines = np.arange(len(plain.branches))
    injecting = np.unique(np.append(grid.loads.bus, grid.generators.bus))
    meters = meters_of(
        ("vm", np.append(np.arange(len(plain.buses)), some(np.arange(node_count), 0.1))),
        ("p_inj q_inj", np.append(some(injecting, 0.8), some(np.arange(node_count), 0.03))),
        ("p_flow q_flow", lines, random.integers(2, size=len(lines))),
        ("p_flow q_flow", some(switches, 0.04)),
    )
    return grid, meters


def noisy_scan(grid, meters, seed, **settings):
    return next(Simulation(seed=seed, **settings).run(grid, meters))[0]


def assert_same_tables(merged, unmerged):
    """Stiff rows and the damping of loop flows blur the unmerged variances, which hides some critical readings."""
    assert merged.status == unmerged.status
    for table in merged.table_names():
        found = merged.columns(table)
        expected = unmerged.columns(table)
        if table == "measurements":
            hidden = (found["status"] == "critical") & (expected["status"] == "ok")
            assert np.abs(expected["value"] - expected["estimate"])[hidden].max(initial=0) < 1e-6
            expected["status"] = np.where(hidden, "critical", expected["status"])
            expected["normalized_residual"][hidden] = np.nan
        for name, column in found.items():
            if "sigma_" in name or name == "normalized_residual":
                np.testing.assert_allclose(column, expected[name], 1e-3, 1e-4, err_msg=f"{table}: {name}")
            elif column.dtype.kind == "f":
                np.testing.assert_allclose(column, expected[name], 0, 1e-5, err_msg=f"{table}: {name}")
            else:
                assert column.tolist() == expected[name].tolist(), (table, name)


def test_edges_lie_in_loops_if_their_ends_stay_joined_without_them():
    random = np.random.default_rng(0)
    first, second = random.integers(40, size=(2, 42))
    expected = []
    for edge in range(42):
        component = components(40, np.delete(first, edge), np.delete(second, edge))
        expected.append(component[first[edge]] == component[second[edge]])
    assert lie_in_loops(40, first, second).tolist() == expected
    assert 5 < sum(expected) < 37


@pytest.mark.parametrize("areas", [1, 4])
@pytest.mark.parametrize("seed", range(4))
def test_merging_changes_no_table(both_ways, seed, areas):
    grid, meters = random_substations("case30", seed)
    scan = noisy_scan(grid, meters, seed)
    merged, unmerged = both_ways(lambda: run(grid, scan, areas))
    assert distance(merged, unmerged) < 1e-8
    assert_same_tables(merged, unmerged)
    assert merged.summary["degrees_of_freedom"] == unmerged.summary["degrees_of_freedom"]
    assert merged.summary["objective"] == pytest.approx(unmerged.summary["objective"])
    assert {"ok", "unobservable", "deenergised"} == set(merged.columns("branches")["status"])


@pytest.mark.parametrize("seed", range(4))
def test_merging_changes_no_voltage_where_most_readings_are_missing(both_ways, seed):
    grid, meters = random_substations("case30", seed)
    scan = noisy_scan(grid, meters, seed)
    scan = scan.with_values(np.where(np.random.default_rng(seed).random(len(scan)) < 0.5, np.nan, scan.values))
    merged, unmerged = both_ways(lambda: run(grid, scan, 1 + seed, method="wls"))
    assert merged.status == "partial"
    assert distance(merged, unmerged) < 1e-8
    for table, name in (("branches", "p_from_mw"), ("buses", "q_mvar")):
        found = merged.columns(table)[name]
        is_given = ~np.isnan(found)
        assert found[is_given] == pytest.approx(unmerged.columns(table)[name][is_given], abs=1e-5)
        print(table, is_given.sum(), np.isfinite(unmerged.columns(table)[name]).sum())

    proposed = " ".join("{type},{element},{side}".format(**meter) for meter in merged.summary["proposed_meters"])
    mended = scan.followed_by(exact_scan(grid, proposed)[0])
    assert run(grid, mended, method="wls").status == "ok"


def test_without_zero_injections_nodes_are_merged_too(both_ways):
    grid, meters = random_substations("case30", 0)
    scan = noisy_scan(grid, meters, 0)
    merged, unmerged = both_ways(lambda: run(grid, scan, zero_injection="none"))
    assert_same_tables(merged, unmerged)


def test_bad_readings_are_named_as_without_merging(both_ways):
    grid, meters = random_substations("case30", 1)
    scan = noisy_scan(grid, meters, 1, bad_share=0.02)
    merged, unmerged = both_ways(lambda: run(grid, scan, 2))
    assert merged.summary["rejected"] == unmerged.summary["rejected"] != []
    assert distance(merged, unmerged) < 1e-8


@pytest.mark.parametrize(
    ("method", "coupling"),
    [(name, coupling) for name, couplings in COUPLINGS.items() for coupling in couplings[:: len(couplings) - 1 or 1]],
)
def test_every_method_gives_the_flows_of_all_switches(method, coupling):
    plain = case("case33bw")
    grid = with_substations(plain, 2).grid
    meters = next(Simulation().run(plain))[0].readings.meters()
    scan, truth = exact_at(grid, meters)
    with Session(grid, 2, Options(method, coupling), InProcessTeam) as session:
        result = session.estimate(scan.at(0))
        assert all(isinstance(session.team.parties[name].method, OnMergedNodes) for name in session.division.names)
    assert distance(result, truth) < 1e-5
    branches = result.columns("branches")
    is_known = branches["status"] == "ok"
    assert 100 < is_known.sum() < len(is_known) - 100
    assert branches["p_to_mw"][is_known] == pytest.approx(truth.columns("branches")["p_to_mw"][is_known], abs=1e-3)
    assert result.columns("buses")["p_mw"] == pytest.approx(truth.columns("buses")["p_mw"], abs=1e-3)


def test_an_error_blames_the_original_rows(both_ways):
    grid, meters = random_substations("case30", 0)
    scan, _ = exact_at(grid, meters)
    far = len(grid.buses) - 1
    near = grid.branches.from_bus[grid.branches.to_bus == far][-1]
    ids = grid.buses.id
    scan = scan.followed_by(make_scan(grid, f"vm,{ids[near]},,1.0,0 vm,{ids[far]},,1.1,0"))
    merged, unmerged = both_ways(lambda: run(grid, scan, method="wls"))
    print(merged.error, unmerged.error)
    assert 0
