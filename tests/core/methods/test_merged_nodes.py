"""Estimates on merged nodes, against those with a pair of unknowns for every switch."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from helpers import case, changed, distance, exact_at, exact_scan, make_scan, run, simulated, statuses
from tieline.launcher.session import Session
from tieline_core.errors import DivergenceError
from tieline_core.estimation.solver import Solver
from tieline_core.grid.forests import lie_in_loops
from tieline_core.grid.tables import BUS_COLUMNS
from tieline_core.grid.topology import components
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.merged import OnMergedNodes
from tieline_core.methods.options import Options
from tieline_core.methods.table import COUPLINGS
from tieline_core.model import merging
from tieline_core.running.team import InProcessTeam
from tieline_sims.bench import peers
from tieline_sims.bench.substations import status_readings, with_substations
from tieline_sims.metering import meters_at, meters_of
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
        assert is_given.sum() > 0.98 * np.isfinite(unmerged.columns(table)[name]).sum()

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
def test_every_method_gives_the_flows_of_all_switches(monkeypatch, method, coupling):
    monkeypatch.setattr(merging, "FEWEST_TO_MERGE", 1)
    plain = case("case33bw")
    grid = with_substations(plain, 2).grid
    meters = next(Simulation().run(plain))[0].readings.meters()
    scan, truth = exact_at(grid, meters)
    with Session(grid, 2, Options(method, coupling), InProcessTeam) as session:
        result = session.estimate(scan.at(0))
        assert all(
            isinstance(session.team.parties[name].method.method, OnMergedNodes) for name in session.division.names
        )
    assert distance(result, truth) < 1e-5
    branches = result.columns("branches")
    is_known = branches["status"] == "ok"
    assert 100 < is_known.sum() < len(is_known) - 100
    assert branches["p_to_mw"][is_known] == pytest.approx(truth.columns("branches")["p_to_mw"][is_known], abs=1e-3)
    assert result.columns("buses")["p_mw"] == pytest.approx(truth.columns("buses")["p_mw"], abs=1e-3)


@pytest.mark.parametrize(("name", "areas"), [("acdc33", 4), ("three118", 3)])
def test_substations_change_nothing_of_a_grid_with_converters(name, areas):
    plain, scan, _ = simulated(name)
    result = run(with_substations(plain).grid, replace(scan, grid=with_substations(plain).grid), areas)
    expected = run(plain, scan)
    assert result.summary["degrees_of_freedom"] == expected.summary["degrees_of_freedom"]
    for table, column in (("measurements", "estimate"), ("converters", "p_mw")):
        assert result.columns(table)[column] == pytest.approx(expected.columns(table)[column], abs=1e-6)


def test_an_error_blames_the_original_rows(monkeypatch):
    plain = case("case30")
    made = with_substations(plain)
    # In reverse order, no merged bus or branch has the row of its original.
    last_bus = len(made.grid.buses) - 1
    tables = {"buses": made.grid.buses.take(np.arange(last_bus, -1, -1))}
    for table in ("branches", "loads", "generators"):
        rows = getattr(made.grid, table)
        rows = rows.take(np.arange(len(rows))[::-1])
        tables[table] = replace(rows, **{name: last_bus - getattr(rows, name) for name in BUS_COLUMNS[table]})
    reverse = replace(made.grid, **tables)

    async def refuse(solver):
        branches = solver.network.part.grid.branches
        line = np.flatnonzero(branches.id == 7)
        raise DivergenceError("diverged", buses=branches.to_bus[line], branches=line, meters=[1])

    monkeypatch.setattr(Solver, "require_plausible_voltages", refuse)
    text = " ".join(f"vm,{bus},,1,0.01 p_inj,{bus},,0,1 q_inj,{bus},,0,1" for bus in plain.buses.id)
    error = run(reverse, make_scan(reverse, text), method="wls").error
    assert str(error) == "diverged. Look at bus 6; branch 7; reading m2 (row 3)"


def switched_scans(count):
    """Scans between which buses split and merge. Each has its status readings, and the grid edited to match."""
    grid, meters = random_substations("case30", 2)
    switches = np.flatnonzero(grid.branches.impedance == 0)
    random = np.random.default_rng(0)
    for number in range(count):
        closed = grid.branches.in_service.copy()
        closed[random.choice(switches, 8)] ^= True
        edited = changed(grid, "branches", in_service=closed)
        scan = noisy_scan(edited, meters, number)
        given = replace(scan, grid=grid).followed_by(status_readings(grid, switches, closed[switches]))
        yield given.at(number), edited, scan


@pytest.mark.parametrize("areas", [1, 4])
def test_buses_split_and_merge_from_scan_to_scan(monkeypatch, areas):
    series = list(switched_scans(6))
    monkeypatch.setattr(merging, "FEWEST_TO_MERGE", 1)
    with Session(series[0][0].grid, areas, Options(), InProcessTeam) as session:
        results = [session.estimate(given) for given, _, _ in series]
    monkeypatch.setattr(merging, "FEWEST_TO_MERGE", np.inf)
    for result, (_, edited, scan) in zip(results, series, strict=True):
        fresh = run(edited, scan)
        assert distance(result, fresh) < 1e-8
        assert statuses(result, "branches") == statuses(fresh, "branches")
        flows = result.columns("branches")["q_from_mvar"]
        assert flows == pytest.approx(fresh.columns("branches")["q_from_mvar"], abs=1e-5, nan_ok=True)
    assert len({len(np.unique(result.vm)) for result in results}) > 2


def test_track_goes_on_through_a_new_merging_and_a_switching():
    grid, meters = random_substations("case30", 2)
    late = meters_at("p_flow q_flow", [len(grid.branches) - 1])
    scans = [scan for scan, _ in Simulation(scans=6).run(grid, meters.followed_by(late))]
    scans[:3] = [scan.take(np.arange(len(meters))) for scan in scans[:3]]
    is_closed = grid.branches.in_service.copy()
    coupler = np.flatnonzero((grid.branches.impedance == 0) & is_closed)[:1]
    is_closed[coupler] = False
    opened = replace(noisy_scan(changed(grid, "branches", in_service=is_closed), meters, 1), grid=grid)
    scans += [opened.followed_by(status_readings(grid, coupler, [False])).at(time) for time in (6, 7)]

    def tracked(expected):
        with Session(grid, 1, Options("track"), InProcessTeam) as session:
            session.expect(expected)
            return [
                (session.estimate(scan), len(session.team.parties["area-1"].method.method.merging.buses))
                for scan in scans
            ]

    results, sizes = zip(*tracked([]), strict=True)
    assert sizes[3] > sizes[2]
    assert [result.summary["filter"] for result in results] == ["started", *["running"] * 7]
    assert [result.summary["event"] == "switching" for result in results] == [False] * 6 + [True, False]
    for result, (with_one_merging, _) in zip(results, tracked(scans), strict=True):
        assert distance(result, with_one_merging) < 1e-7


def test_substations_against_pandapower():
    pandapower = pytest.importorskip("pandapower")
    grid, _ = random_substations("case30", 3)
    is_switch = grid.branches.impedance == 0
    lines = np.flatnonzero(~is_switch)
    switches = grid.branches.take(is_switch)
    net = peers._pandapower_net(pandapower, replace(grid, branches=grid.branches.take(lines)), is_switch[lines])
    pandapower.create_switches(net, switches.from_bus, switches.to_bus, "b", closed=switches.in_service)
    pandapower.create_loads(net, grid.loads.bus, grid.loads.p_mw, grid.loads.q_mvar)
    pandapower.create_sgens(net, grid.generators.bus[1:], grid.generators.p_mw[1:], 10.0)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)

    meters = meters_of(("vm", [0]), ("p_flow q_flow", lines))
    flows = net.res_line[["p_from_mw", "q_from_mvar"]].to_numpy().ravel() / grid.base_mva
    scan = Measurements.in_per_unit(grid, meters, np.append(1.0, flows), np.full(len(meters), 0.001))
    grid = changed(grid, "generators", vm_pu=np.full(len(grid.generators), np.nan))
    result = run(grid, replace(scan, grid=grid))
    assert result.vm == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8, nan_ok=True)
    assert result.va == pytest.approx(net.res_bus.va_degree.to_numpy(), abs=1e-6, nan_ok=True)
    # The last switches are those at the lines' to ends. What they carry is not read.
    at_to_ends = result.columns("branches")["p_from_mw"][-len(lines) :]
    has_no_load = ~np.isin(grid.branches.to_bus[lines], grid.loads.bus)
    assert at_to_ends[has_no_load] == pytest.approx(net.res_line.p_to_mw[has_no_load].to_numpy(), abs=1e-6)
