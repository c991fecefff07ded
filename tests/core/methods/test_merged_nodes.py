"""Estimates on merged nodes, against those with a pair of unknowns for every switch."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from helpers import case, changed, distance, exact_at, run
from tieline.launcher.session import Session
from tieline_core.grid.forests import lie_in_loops
from tieline_core.grid.part import whole
from tieline_core.grid.topology import components
from tieline_core.methods.merged import OnMergedNodes
from tieline_core.methods.options import Options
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


def assert_same_tables(result, other, tolerance=1e-5):
    assert result.status == other.status
    for table in result.table_names():
        for name, column in result.columns(table).items():
            expected = other.columns(table)[name]
            if column.dtype.kind == "f":
                np.testing.assert_allclose(column, expected, 1e-4, tolerance, err_msg=f"{table}: {name}")
            else:
                assert column.tolist() == expected.tolist(), (table, name)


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
