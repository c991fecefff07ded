"""Small inputs that have broken other estimators. Each runs in one area, and with the feature on a border."""

import numpy as np
import pytest

import tieline
from helpers import case, chain, distance, exact_scan, make_grid, make_scan, run, shifted, simulated, statuses
from tieline_core.measurements.pseudo import with_nominal_loads
from tieline_sims.simulation import Simulation

TRIANGLE = """p_flow,1,from,88.8,.8 p_flow,2,from,117.3,.8 q_flow,1,from,56.8,.8 q_flow,2,from,66.3,.8
              p_inj,{1},,-50.1,1 q_inj,{1},,-28.6,1 vm,{0},,1.006,.004 vm,{1},,.968,.004"""


@pytest.fixture(params=["one area", "an area for each bus"])
def solve(request):
    def solve(grid, scan, **options):
        return run(grid, scan, 1 if request.param == "one area" else list(range(len(grid.buses))), **options)

    return solve


@pytest.mark.parametrize("ids", [(1, 2, 3), (10, 2000, 7), ("north", "south", "east")])
def test_the_textbook_triangle(solve, ids):
    """Abur and Gómez-Expósito, Power System State Estimation, chapter 2."""
    a, b, c = ids
    grid = make_grid(ids, [(a, b, 0.01, 0.03), (a, c, 0.02, 0.05), (b, c, 0.03, 0.08)], loads=[{"bus": c, "p_mw": 1}])
    result = solve(grid, make_scan(grid, TRIANGLE.format(*ids)))
    assert result.vm == pytest.approx([0.9996, 0.9742, 0.9439], abs=5e-5)
    assert result.va == pytest.approx([0, -1.2475, -2.7457], abs=5e-5)
    assert result.buses.bus.tolist() == list(ids)


def test_parallel_lines_with_the_first_out_of_service(solve):
    lines = [(1, 2, 0.01, 0.3, {"in_service": False}), (1, 2, 0.01, 0.05)]
    grid = make_grid([1, 2], lines, loads=[{"bus": 2, "p_mw": 20}])
    scan, truth = exact_scan(grid, "vm,1 p_flow,1,from p_flow,2,from q_flow,2,from")
    result = solve(grid, scan)
    assert distance(result, truth) < 1e-9
    assert statuses(result, "measurements")[1] == "ignored"


def test_a_shunt_is_counted_once(solve):
    grid = make_grid([1, {"id": 2, "shunt_b_pu": 0.19}], [(1, 2, 0, 0.1)], loads=[{"bus": 2, "q_mvar": 19}])
    text = "vm,1,,1,.01 vm,2,,1,.01 p_inj,2,,0,1 q_inj,2,,-19,1 q_flow,1,from,0,1"
    assert solve(grid, make_scan(grid, text)).summary["objective"] < 1e-12


@pytest.mark.parametrize("method", ["wls", "robust"])
@pytest.mark.parametrize("name", ["case14", "case118", "case300"])
def test_injections_of_the_opposite_sign(name, method):
    grid, scan, _ = simulated(name)
    flipped = scan.with_values(np.where(np.char.endswith(scan.columns()["type"], "_inj"), -scan.values, scan.values))
    assert "flipping them fits far better" in str(run(grid, flipped, 2, method=method).error)


@pytest.mark.parametrize("dcline", ["", "mpc.dcline = [2 4 1 10 10 0 0 1 1 0 99 0 0 0 0 0 0];"])
def test_two_islands_each_keep_their_reference(solve, tmp_path, dcline):
    buses = "; ".join(
        f"{n} {kind} 0 0 0 0 1 1 {va} 110" for n, kind, va in ((1, 3, 0), (2, 1, 0), (3, 3, 20), (4, 1, 20))
    )
    (tmp_path / "two.m").write_text(
        f"mpc.baseMVA = 100; mpc.bus = [{buses}]; mpc.gen = [1 0 0 0 0 1 0 1; 3 0 0 0 0 1.02 0 1];\n"
        f"mpc.branch = [1 2 .01 .1 0 0 0 0 0 0 1; 3 4 .01 .1 0 0 0 0 0 0 1]; {dcline}"
    )
    grid = tieline.read_grid(tmp_path / "two.m")
    scan, truth = exact_scan(grid, "vm,1 vm,3 p_flow,1,from q_flow,1,from p_flow,2,to q_flow,2,to")
    result = solve(grid, scan)
    assert distance(result, truth) < 1e-9
    assert result.va[[0, 2]] == pytest.approx([0, 20])
    assert result.buses.p_mw[3] == pytest.approx(10 if dcline else 0, abs=1e-6)


@pytest.mark.parametrize("ends", [(True, False), (False, True), (False, False)])
def test_an_open_line(solve, ends):
    lines = [(1, 2, 0.01, 0.05), (2, 3, 0, 0.1, {"b_pu": 0.2, "from_closed": ends[0], "to_closed": ends[1]})]
    grid = make_grid([1, 2, 3], lines, loads=[{"bus": 3, "p_mw": 5}])
    result = solve(grid, make_scan(grid, "vm,2,,1,.01 vm,3,,0,.01"))
    assert (result.status, statuses(result)) == ("ok", ["ok", "ok", "deenergised"])
    assert result.branches.q_from_mvar[1] == pytest.approx(-100 * (0.1 + 0.1 / 0.99) * ends[0])


def test_two_busbars_and_a_closed_switch(solve):
    grid = make_grid([1, 2, 3], [(1, 2, 0, 0.05), (2, 3, 0, 0)], loads=[{"bus": 2}, {"bus": 3}])
    half = "vm,1,,1,.001 p_inj,2,,-1,.3 q_inj,2,,0,.3"
    both = f"{half} p_inj,3,,-2,.4 q_inj,3,,0,.4"
    assert solve(grid, make_scan(grid, both)).branches.p_from_mw.tolist() == pytest.approx([3, 2])
    # The sum's sigma is 0.5, so a flow meter that is as good meets it halfway.
    assert solve(grid, make_scan(grid, f"{both} p_flow,1,from,4,.5")).branches.p_from_mw[0] == pytest.approx(3.5)
    assert statuses(solve(grid, make_scan(grid, half))) == ["ok", "unobservable", "unobservable"]


def test_a_loop_of_switches(solve):
    lines = [(1, 2, 0.01, 0.05), (2, 3, 0, 0), (3, 4, 0, 0), (4, 2, 0, 0), (4, 5, 0.01, 0.05)]
    grid = make_grid(range(1, 6), lines, loads=[{"bus": 5, "p_mw": 30, "q_mvar": 5}])
    scan, truth = exact_scan(grid, "vm,1 p_inj,5 q_inj,5")
    result = solve(grid, scan)
    assert distance(result, truth) < 1e-8
    assert statuses(result, "branches") == ["ok", "unobservable", "unobservable", "unobservable", "ok"]


def test_two_voltmeters_on_one_bus(solve):
    grid = chain(2, loads=[])
    result = solve(grid, make_scan(grid, "vm,2,,1.00,.01 vm,2,,1.02,.02"))
    assert result.vm == pytest.approx(1.004)
    assert (result.measurements.value - result.measurements.estimate).tolist() == pytest.approx([-0.004, 0.016])


@pytest.mark.parametrize("sigma", [0, 1e-12, 1e-8, 1e-6])
def test_exact_readings(solve, sigma):
    grid = chain(2)
    text = f"vm,1,,1.01,{sigma} vm,2,,1,.01 p_flow,1,from,12,{sigma} p_inj,2,,-10,1 q_inj,2,,-3,1"
    result = solve(grid, make_scan(grid, text))
    assert (result.vm[0], result.branches.p_from_mw[0]) == pytest.approx((1.01, 12), abs=1e-8)


def test_exact_readings_that_disagree(solve):
    grid = chain(2, loads=[])
    error = solve(grid, make_scan(grid, "vm,1,,1.0,0 vm,2,,1.1,0")).error
    assert isinstance(error, tieline.InconsistentReadingsError)


def test_zero_injections_are_exact_unless_turned_off():
    grid, scan, _ = simulated("case118")
    passive = np.isin(scan.columns()["element"], (5, 9, 30)) & np.char.endswith(scan.columns()["type"], "_inj")
    injections = [run(grid, scan.take(~passive), 3, zero_injection=z).buses.p_mw[[4, 8, 29]] for z in ("auto", "none")]
    assert injections[0].abs().max() < 1e-7 < 1e-3 < injections[1].abs().max()


@pytest.mark.parametrize("reactance", [0, 1e-8, 1e-6, 1e-4])
def test_a_breaker_beside_a_line(solve, reactance):
    grid = make_grid([1, 2, 3], [(1, 2, 0, reactance), (2, 3, 0.01, 0.1)], loads=[{"bus": 3, "p_mw": 50}])
    scan, truth = exact_scan(grid, "vm,1 vm,3 p_inj,3 q_inj,3 p_flow,1,from")
    result = solve(grid, scan)
    assert distance(result, truth) < 1e-8
    assert result.branches.p_from_mw[0] == pytest.approx(50.2526, abs=1e-3)


def test_five_readings_for_five_unknowns_are_not_enough(solve):
    scan, truth = exact_scan(chain(3), "vm,1 p_flow,1,from q_flow,1,from p_flow,1,to q_flow,1,to")
    result = solve(scan.grid, scan)
    assert (result.status, statuses(result)) == ("partial", ["ok", "ok", "unobservable"])
    assert result.vm[:2] == pytest.approx(truth.vm[:2])
    assert result.buses.iloc[2, 2:-1].isna().all()


def test_observable_islands_and_the_meter_that_joins_them(solve):
    scan, _ = exact_scan(chain(4), "vm,1 p_flow,1,from q_flow,1,from p_flow,3,from q_flow,3,from")
    summary = solve(scan.grid, scan).summary
    assert summary["observable_islands"] == [[1, 2], [3, 4]]
    assert summary["proposed_meters"] == [{"type": f"{kind}_flow", "element": 2, "side": "from"} for kind in "pq"]


def test_a_feeder_metered_at_its_head(solve):
    scan, truth = exact_scan(case("case33bw"), "vm,1 p_flow,1,from q_flow,1,from")
    assert "--pseudo" in solve(scan.grid, scan).summary["message"]
    rough, fine = (solve(scan.grid, with_nominal_loads(scan, share)) for share in (0.5, 0.01))
    assert distance(rough, truth) < 1e-8
    assert rough.buses.va_sigma_degree[17] > 10 * fine.buses.va_sigma_degree[17]
    assert rough.measurements.source.tolist() == [""] * 3 + ["pseudo"] * 64


@pytest.mark.parametrize("angle", ["", "i_ang,2,from,37,.1 va,1,,0,.01"])
@pytest.mark.parametrize("amperes", [0, 0.3, -0.3])
def test_an_ammeter_that_reads_nothing(solve, amperes, angle):
    grid = chain(3)
    text = f"vm,1,,1,.01 p_inj,2,,-10,1 q_inj,2,,-3,1 p_inj,3,,.2,1 q_inj,3,,-.1,1 i_mag,2,from,{amperes},1,A {angle}"
    result = solve(grid, make_scan(grid, text))
    assert result.status == "ok"
    assert result.branches.i_from_ka[1] < 0.0005


def test_a_pmu_and_a_voltmeter_both_count(solve):
    grid = chain(2, loads=[])
    result = solve(grid, make_scan(grid, "vm,2,,1.00,.01 va,2,,12,.01 vm,2,,1.02,.01"))
    assert (result.vm[1], result.va[0]) == pytest.approx((1.01, 12))


def test_a_gross_error_that_nothing_checks_is_kept(solve):
    scan, _ = exact_scan(chain(3), "vm,1 p_flow,1,from p_flow,1,to p_inj,1 q_flow,1,from p_flow,2,from q_flow,2,from")
    result = solve(scan.grid, shifted(scan, m2=20, m6=20))
    assert [statuses(result, "measurements")[at] for at in (1, 2, 5)] == ["bad", "ok", "critical"]
    assert result.branches.p_from_mw[1] == pytest.approx(scan.values[5] + 20)


def test_three_ways_to_fail_have_three_messages(solve):
    grid = chain(3)
    unobservable = solve(grid, make_scan(grid, "p_flow,1,from,5,1")).error
    beyond = "vm,1,,1,.0001 p_flow,1,to,-5000,1 q_flow,1,to,-5000,1 p_flow,2,to,0,1 q_flow,2,to,0,1 vm,2,,0.01,.0001"
    diverging = solve(grid, make_scan(grid, beyond), method="wls").error
    limited = solve(*simulated("case14")[:2], max_iterations=2).error
    kinds = (tieline.UnobservableError, tieline.DivergenceError, tieline.IterationLimitError)
    for error, kind in zip((unobservable, diverging, limited), kinds, strict=True):
        assert type(error) is kind
        assert "bus " in str(error)


def test_one_bad_scan_in_a_series():
    grid = case("case14")
    first, second, third = (scan for scan, _ in Simulation(scans=3).run(grid))
    second = second.take(second.columns()["type"] == "p_inj")
    series = tieline.estimate(grid, third.followed_by(first).followed_by(second))
    assert ([result.status for result in series], series.status) == (["ok", "failed", "ok"], "partial")
    assert distance(series[2], run(grid, third)) < 1e-6
    assert series.buses.time.unique().tolist() == ["0", "1", "2"]
