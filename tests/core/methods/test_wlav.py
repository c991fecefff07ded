"""socp and linear-wlav."""

import numpy as np
import pytest
from scipy.optimize import linprog

import tieline
from helpers import (
    case,
    cli,
    distance,
    exact_at,
    make_grid,
    make_scan,
    refusal,
    run,
    shared_data,
    shifted,
    simulated,
    statuses,
)
from tieline_core.measurements.alignment import aligned
from tieline_core.methods.table import COUPLINGS
from tieline_core.methods.wlav.cone_solver import ConeSolver
from tieline_core.model.equations import NetworkEquations, RowList, as_matrix
from tieline_sims.metering import Accuracy, meters_of
from tieline_sims.simulation import Simulation
from tieline_sims.studies import feeder_conforming, feeder_socp

each_method = pytest.mark.parametrize("method", ["socp", "linear-wlav"])
FEEDER = Accuracy(1e-4, 0.02, 0.005)


@each_method
@pytest.mark.parametrize(
    ("name", "settings"),
    [("case33bw", {"metering": "sparse"}), ("case14", {"pmu_share": 0.5}), ("hybrid33", {}), ("case89pegase", {}),
     ("three118", {})],
)  # fmt: skip
def test_exact_readings_give_back_the_power_flow(method, name, settings):
    grid, scan, truth = simulated(name, noise=False, **settings)
    result = run(grid, scan, method=method)
    assert distance(result, truth) < 1e-6
    assert not result.summary["rejected"]


@each_method
def test_no_step_lowers_the_nonlinear_objective(method):
    """SciPy's own linear program, on the polar equations at our answer."""
    grid, scan, _ = simulated("case14", bad_share=0.03)
    result = run(grid, scan, method=method, zero_injection="none")
    rows = RowList(result.tables.network)
    rows.add_meters(scan.readings)
    equations, sigmas = NetworkEquations(rows), scan.sigmas * scan.readings.scale
    misses = (scan.values * scan.readings.scale - equations.values(result.tables.state)) / sigmas
    slopes = (
        as_matrix(equations.row_start, equations.row_pairs, equations.jacobian(), 14).toarray()[:, 1:] / sigmas[:, None]
    )
    size, eye = slopes.shape[1], np.eye(len(scan))
    costs, bounds = (
        np.append(np.zeros(size), np.ones(2 * len(scan))),
        [(None, None)] * size + [(0, None)] * 2 * len(scan),
    )
    best = linprog(costs, A_eq=np.hstack([slopes, eye, -eye]), b_eq=misses, bounds=bounds).fun
    assert np.abs(misses).sum() == pytest.approx(best, rel=2e-3)
    assert result.summary["objective"] == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize(("method", "coupling"), [(m, c) for m in ("socp", "linear-wlav") for c in COUPLINGS[m]])
@pytest.mark.parametrize(("name", "areas"), [("case33bw", 3), ("hybrid33", 2), ("case14", 3)])
def test_areas_reach_the_optimum_of_one(method, coupling, name, areas):
    grid, scan, truth = simulated(name, accuracy=FEEDER, bad_share=0.01, pmu_share=0.1)
    one, many = run(grid, scan, method=method), run(grid, scan, areas, method=method, coupling=coupling)
    assert many.summary["objective"] == pytest.approx(one.summary["objective"], rel=1e-3)
    assert distance(many, one) < 1e-4
    assert many.summary["rejected"] == one.summary["rejected"]
    assert set(one.summary["rejected"]) <= set(truth.summary["rejected"])


def test_real_processes_agree_where_the_areas_form_a_loop():
    grid, scan, _ = simulated("acdc106")
    assert distance(tieline.estimate(grid, scan, "grid", "linear-wlav"), run(grid, scan, method="linear-wlav")) < 1e-4


@pytest.mark.parametrize("number", feeder_conforming.CONFORMING)
@pytest.mark.parametrize("estimator", ["socp", "WLAV-SOCP"])
def test_conforming_bad_data_is_rejected_with_one_slot(number, estimator):
    for row in feeder_conforming.conforming(number, estimator, seed=1, sample=number):
        assert row["status"] == "bad"
        assert row["estimate"] == pytest.approx(row["true"], rel=0.01)


def test_the_error_falls_with_the_window_and_the_cones_end_tight():
    jobs = [feeder_socp._Job(feeder_socp.TABLES[1], "socp", slots) for slots in (0, 3)]
    narrow, wide = (feeder_socp._run_job(job, 1, 25, 1, None)[0] for job in jobs)
    assert wide.means["voltage error (%)"] < 0.6 * narrow.means["voltage error (%)"]
    assert set(narrow.statuses + wide.statuses) == {"ok"}
    assert narrow.means["cone gap"] < 1e-6
    assert len(feeder_socp.system("1.909", 0).sigmas) == round(1.909 * 66)


@each_method
def test_gaps_switches_and_contradictions(method):
    lines = [(1, 2, 0.01, 0.05), (2, 3, 0, 0), (3, 4, 0.01, 0.05)]
    grid = make_grid([1, 2, 3, 4], lines, loads=[{"bus": bus, "p_mw": 10} for bus in (3, 4)])
    text = "vm,1,,1.0,0.01 p_flow,1,from,20,1 q_flow,1,from,5,1"
    result = run(grid, make_scan(grid, text), [0, 0, 1, 1], method=method)
    assert statuses(result) == ["ok", "ok", "ok", "unobservable"]
    assert distance(result, run(grid, make_scan(grid, text))) < 1e-5
    for areas in (1, [0, 0, 1, 1]):
        failed = run(grid, make_scan(grid, text + " vm,2,,1.0,0 vm,2,,1.05,0"), areas, method=method)
        assert isinstance(failed.error, tieline.InconsistentReadingsError)


def test_exact_readings_that_disagree_across_a_border_are_no_result():
    grid = make_grid([1, 2], [(1, 2, 0.01, 0.05)])
    failed = run(grid, make_scan(grid, "vm,1,,1.0,0 vm,2,,1.1,0"), [0, 1], method="linear-wlav")
    assert isinstance(failed.error, tieline.InconsistentReadingsError)


@each_method
def test_injections_of_the_opposite_sign_are_named(method):
    grid, scan, _ = simulated("case14")
    flipped = scan.with_values(np.where(np.char.endswith(scan.columns()["type"], "_inj"), -scan.values, scan.values))
    assert "opposite sign" in str(run(grid, flipped, method=method).error)


def test_a_solver_that_gives_up_is_not_believed(monkeypatch):
    made = ConeSolver._new_solver

    def hurried(self, costs, careful):
        solver = made(self, costs, careful)
        settings = solver.get_settings()
        settings.max_iter = 3
        solver.update(settings=settings)
        return solver

    monkeypatch.setattr(ConeSolver, "_new_solver", hurried)
    result = run(*simulated("case33bw")[:2], method="socp")
    assert result.status == "failed"
    assert "MaxIterations" in str(result.error)


def test_readings_of_three_rates_are_lined_up(tmp_path):
    rows = [f"v,vm,1,1.0{k},0.01,pmu,{900 + (k - 3) / 50}" for k in range(7)]
    rows += [f"s,vm,2,1.0,0.01,scada,{time}" for time in (900, 4500, 9900)]
    rows += [f"a,p_inj,2,-{mw},0.001,ami,{time}" for mw, time in ((0.1, 0), (0.2, 3600))]
    (tmp_path / "s.csv").write_text("\n".join(["id,type,element,value,sigma,source,time", *rows]))
    given = tieline.read_measurements(tmp_path / "s.csv", case("case33bw"))
    first, second, third = aligned(given, slots=1)
    assert first.readings.id.tolist() == ["v@899.98", "v", "v@900.02", "s", "a@0"]
    assert first.sigmas[-1] == pytest.approx(np.hypot(0.001, 0.01 / 2))
    assert (second.time, second.values.tolist()) == (4500, [1.0, -0.2])
    assert third.readings.id.tolist() == ["s"]
    assert [len(scan) for scan in aligned(given)] == [3, 2, 1]
    done = cli(
        "estimate", "case33bw", "s.csv", "--method", "socp", "--slots", 2, "--pseudo", 0.3, "--out", "o", cwd=tmp_path
    )
    assert "3 scans" in done.stdout
    assert (tmp_path / "o" / "measurements.csv").read_text().count(",pmu,") == 5
    assert "no `time` column" in refusal(tieline.estimate, *simulated("case14")[:2], slots=1)


def coupled_feeder(**settings):
    pytest.importorskip("opendssdirect")
    grid = tieline.read_grid(shared_data("ieee123") / "IEEE123Master.dss")
    return grid, *next(Simulation(noise=False, **settings).run(grid))


@pytest.mark.parametrize("method", ["socp", "linear-wlav", "bilinear", "exponential"])
@pytest.mark.parametrize(("areas", "settings"), [(1, {"pmu_share": 0.2}), (1, {"metering": "sparse"}), (3, {})])
def test_mutual_impedances_are_used(method, areas, settings):
    grid, scan, truth = coupled_feeder(**settings)
    result = run(grid, scan, areas, method=method)
    assert result.status == "ok"
    assert distance(result, truth) < 1e-6


@each_method
def test_a_wrong_voltmeter_on_coupled_phases_is_rejected(method):
    grid, scan, truth = coupled_feeder()
    result = run(grid, shifted(scan, m1=0.2), method=method)
    assert result.summary["rejected"] == ["m1"]
    assert distance(result, truth) < 1e-6


@each_method
def test_the_papers_refuse_mutual_impedances(method):
    grid, scan, _ = coupled_feeder()
    assert "cannot model the mutual" in refusal(run, grid, scan, method=method, variant="paper")


def read_by_currents(name, *groups):
    grid = case(name)
    lines = np.flatnonzero(grid.branches.in_service)
    scan, truth = exact_at(
        grid, meters_of(("vm va", [0]), *((types, lines[::step], 1) for types, step in groups)), 1e-4
    )
    return grid, scan.with_values(scan.values, np.where(scan.columns()["type"] == "i_ang", 0.5, scan.sigmas)), truth


@pytest.mark.parametrize(("method", "areas"), [("socp", 1), ("linear-wlav", 1), ("linear-wlav", 3)])
@pytest.mark.parametrize("name", ["case33bw", "case69"])
def test_the_phasors_of_currents_alone_give_the_power_flow(name, method, areas):
    grid, scan, truth = read_by_currents(name, ("i_mag i_ang", 1), ("i_ang", 7))
    assert distance(run(grid, scan, areas, method=method), truth) < 1e-5


def test_one_program_on_the_phasors_of_currents_is_in_doubt():
    grid, scan, _ = read_by_currents("case33bw", ("i_mag i_ang", 1))
    scan = scan.with_values(scan.values, np.where(scan.columns()["type"] == "vm", 3e-3, scan.sigmas))
    result = run(grid, scan, method="socp", variant="paper")
    assert (result.status, "rests on currents" in result.summary["message"]) == ("partial", True)
