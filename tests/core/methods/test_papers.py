"""Each paper's own scheme, with all areas in this process. test_paper_traffic.py has what crosses the sockets."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import tieline
from helpers import case, chain, distance, exact_at, phasors, refusal, run, shifted, simulated
from tieline_core.methods.options import Options
from tieline_core.methods.table import PAPER_METHODS
from tieline_core.model.power_flow import PowerFlow
from tieline_sims.metering import INVERTER, device_meters, meters_of, rows_of_meter
from tieline_sims.simulation import MeteredGrid, Simulation
from tieline_sims.studies import feeder_metering, vsc_metering

SCHEMES = [(name, coupling) for name, entry in PAPER_METHODS.items() for coupling in entry.couplings]


def as_in_paper(grid, scan, areas, method, coupling="", **options):
    return run(grid, scan, areas, method=method, coupling=coupling, variant="paper", **options)


def mean_error(result, truth):
    return np.abs(phasors(result) - phasors(truth)).mean()


@pytest.mark.parametrize(("method", "coupling"), SCHEMES)
def test_each_scheme_estimates_an_ac_dc_feeder_across_its_areas(method, coupling):
    grid, scan, truth = simulated("acdc33")
    result = as_in_paper(grid, scan.at(0), "grid", method, coupling)
    assert (result.status, result.summary["variant"]) == ("ok", "paper")
    assert mean_error(result, truth) < 1e-3
    assert result.buses.vm_sigma_pu.isna().all()
    assert "no error bars" in result.summary["warnings"][0]


@pytest.mark.parametrize(("method", "coupling"), SCHEMES)
def test_each_scheme_names_what_is_unobservable(method, coupling):
    grid = chain(6)
    scan, truth = exact_at(grid, meters_of(("vm", range(5)), ("p_inj q_inj", range(4)), ("p_flow q_flow", range(4))))
    result = as_in_paper(grid, scan.at(0), [0, 0, 1, 1, 1, 1], method, coupling)
    assert (result.status, result.summary["unobservable_buses"]) == ("partial", [6])
    assert np.nanmax(np.abs(phasors(result) - phasors(truth))) < 8e-3


def test_options_of_the_variant():
    assert "variant" not in Options("bilinear").as_dict()
    kong = Options("bilinear", "admm", variant="paper", penalty=20)
    assert Options(**kong.as_dict()).as_dict() == kong.as_dict()
    assert (kong.settings.tolerance, Options("bilinear", variant="paper").settings.tolerance) == (1e-5, 1e-6)
    assert kong.when_a_party_is_absent().as_dict() == Options("wls", "admm").as_dict()
    assert Options("lagrangian").is_as_in_paper
    assert "robust is from no paper" in refusal(Options, variant="paper")
    assert "'default' or 'paper', not 'book'" in refusal(Options, "socp", variant="book")
    assert "the paper's bilinear has no coupling 'tree'" in refusal(Options, "bilinear", "tree", variant="paper")
    assert "belongs to the paper's bilinear" in refusal(Options, "bilinear", "admm", penalty=1)
    assert "belongs to the coupling admm" in refusal(Options, "bilinear", variant="paper", penalty=1)
    assert "belongs to the method socp" in refusal(Options, "socp", variant="paper", passes=2)


@pytest.mark.parametrize(
    ("name", "areas", "method", "coupling", "words"),
    [
        ("three118", "grid", "bilinear", "coordinator", "had not come to agree after 1 passes"),
        ("hybrid33", "grid", "bilinear", "admm", "ADMM had not converged in the first stage"),
        ("hybrid33", "grid", "lagrangian", "", "Lagrangian relaxation had not converged"),
        ("acdc33", "grid", "linear-wlav", "", "had not agreed after 1 iterations"),
        ("case33bw", 2, "socp", "", "had not agreed after"),
        ("case33bw", 2, "irls-wlav", "", "had not settled"),
    ],
)
def test_a_scheme_that_does_not_converge_says_so_and_gives_no_result(name, areas, method, coupling, words):
    grid, scan, _ = simulated(name)
    result = as_in_paper(grid, scan, areas, method, coupling, max_iterations=1)
    assert (result.status, result.has_tables) == ("failed", False)
    assert isinstance(result.error, tieline.IterationLimitError)
    assert words in result.summary["message"]


# Zhang


def test_the_alternation_is_the_same_in_any_areas_and_near_least_squares():
    grid, scan, truth = simulated("three118")
    divided = as_in_paper(grid, scan, "grid", "bilinear")
    assert distance(divided, as_in_paper(grid, scan, 1, "bilinear")) < 1e-10
    assert mean_error(divided, truth) < 1.3 * mean_error(run(grid, scan, method="wls"), truth)
    assert divided.converters.i_dc_pu.tolist() == pytest.approx([0.63, 0.63, 0.42, 0.42], abs=1e-3)


def link_reading(scan, kind, link):
    return str(scan.readings.id[rows_of_meter(scan.readings.meters(), kind, link, INVERTER)[0]])


def test_the_robust_alternation_rejects_a_wrong_power_on_a_link_and_in_an_area():
    grid = case("three118")
    lines = range(len(grid.branches))
    meters = meters_of(("vm p_inj q_inj", range(354)), ("p_flow q_flow", lines, 0), ("p_flow q_flow", lines, 1))
    scan, truth = next(Simulation().run(grid, meters.followed_by(device_meters(PowerFlow(grid).network))))
    errors = {"m401": 50.0, link_reading(scan, "lcc_p", 0): 40.0}
    result = as_in_paper(grid, shifted(scan, **errors), "grid", "exponential")
    assert (result.status, result.summary["rejected"]) == ("ok", list(errors))
    assert mean_error(result, truth) < 1.5 * mean_error(run(grid, scan), truth)


def test_a_link_whose_own_meters_cannot_tell_which_is_wrong_is_in_doubt():
    grid, scan, _ = simulated("three118")
    result = as_in_paper(grid, shifted(scan, **{link_reading(scan, "lcc_q", 1): 20.0}), "grid", "exponential")
    assert result.status == "partial"
    assert "cannot tell which is wrong" in result.summary["message"]


def test_a_link_that_only_the_ac_readings_fix_is_refused():
    grid, scan, _ = simulated("three118")
    without_q = scan.take(~np.isin(scan.columns()["type"], ("lcc_q", "lcc_tap", "lcc_angle")))
    assert run(grid, without_q).status == "ok"
    assert "from its own meters" in str(as_in_paper(grid, without_q, "grid", "bilinear").error)


# Kong


@pytest.mark.parametrize("areas", [2, 4])
def test_plain_admm_ends_where_the_two_stages_of_one_area_do(areas):
    grid, scan, _ = simulated("case118")
    result = as_in_paper(grid, scan, areas, "bilinear", "admm")
    assert distance(result, run(grid, scan, method="bilinear")) < 1e-5
    assert len(result.summary["admm_iterations"]) == 2


@pytest.mark.parametrize("method", ["bilinear", "lagrangian"])
def test_kongs_own_124_meters_are_enough(method):
    metered, state = vsc_metering.placed_system(0, 0)
    assert len(metered.meters) == 124
    assert not len(metered.meters.in_table("converters"))
    result = as_in_paper(metered.grid, vsc_metering.draw_scan(0, 0, 0), "grid", method, "admm")
    assert np.abs(result.tables.state - state)[:40].max() < 2e-3


def test_stages_that_miss_the_equations_are_in_doubt():
    grid, scan, _ = simulated("case1354pegase", metering="sparse")
    result = as_in_paper(grid, scan, 1, "bilinear")
    assert result.status == "partial"
    assert "miss the grid's equations" in result.summary["message"]


# Liu


def test_the_single_program_is_exact_on_exact_readings_of_a_feeder():
    system = feeder_metering.system(feeder_metering.HIGH_REDUNDANCY, 0)
    scan = system.metered.scan(system.metered.true_values(system.state), system.sigmas)
    result = as_in_paper(scan.grid, scan, 1, "socp")
    assert result.summary["iterations"] == 1
    assert np.abs(result.tables.state - system.state).max() < 1e-6


def test_reweighting_reaches_the_optimum_that_a_linear_program_finds():
    grid, scan, _ = simulated("case14")
    scan = shifted(scan, m20=30.0)
    result = run(grid, scan, method="irls-wlav", zero_injection="none", tolerance=1e-8, max_iterations=2000)
    assert result.summary["rejected"] == ["m20"]

    metered = MeteredGrid(PowerFlow(grid), scan.readings.meters())
    state = result.tables.state
    sigmas = scan.sigmas * scan.readings.scale
    misses = (scan.values * scan.readings.scale - metered.true_values(state)) / sigmas
    steps = 1e-7 * np.eye(state.size).reshape(-1, *state.shape)
    slopes = np.column_stack([metered.true_values(state + step) - metered.true_values(state - step) for step in steps])
    slopes = slopes[:, 1:] / 2e-7 / sigmas[:, None]
    rows, unknowns = slopes.shape
    costs = np.append(np.zeros(unknowns), np.ones(2 * rows))
    bounds = [(None, None)] * unknowns + [(0, None)] * 2 * rows
    optimum = linprog(costs, A_eq=np.hstack([slopes, np.eye(rows), -np.eye(rows)]), b_eq=misses, bounds=bounds)
    assert result.summary["objective"] == pytest.approx(optimum.fun, rel=1e-4)


# Huang


def test_one_linearisation_is_the_lossless_model_of_equations_22_and_23():
    grid = chain(4)
    scan, _ = exact_at(grid, meters_of(("vm", [0]), ("p_inj q_inj", [1, 2, 3])))
    result = as_in_paper(grid, scan, [0, 0, 1, 1], "linear-wlav")
    loads_behind = np.array([3, 2, 1])
    squares = result.vm[0] ** 2 - np.cumsum(2 * (0.01 * 0.1 + 0.05 * 0.03) * loads_behind)
    angles = -np.cumsum((0.05 * 0.1 - 0.01 * 0.03) * loads_behind)
    assert result.vm[1:] ** 2 == pytest.approx(squares, abs=1e-6)
    assert np.radians(result.va[1:]) == pytest.approx(angles, abs=1e-6)


def test_the_converters_losses_follow_their_powers():
    grid, scan, truth = simulated("acdc33", noise=False)
    converters = as_in_paper(grid, scan, "grid", "linear-wlav").converters
    drawn = converters.p_mw + converters.p_dc_mw
    assert drawn.tolist() == pytest.approx(converters.loss_mw.tolist(), rel=0.01)
    assert drawn.tolist() == pytest.approx(truth.converters.loss_mw.tolist(), rel=0.1)


@pytest.mark.parametrize("options", [{"variant": "paper"}, {"passes": 1}])
def test_one_linearisation_of_a_grid_with_large_losses_is_in_doubt(options):
    grid, scan, _ = simulated("case14")
    result = run(grid, replace(scan, sigmas=50 * scan.sigmas), method="linear-wlav", **options)
    assert result.status == "partial"
    assert "misses the grid's losses" in result.summary["message"]


def test_regions_that_agree_far_from_the_optimum_are_in_doubt():
    grid, scan, truth = simulated("case69", metering="sparse", seed=2)
    result = as_in_paper(grid, scan, 4, "linear-wlav")
    assert distance(result, truth) > 0.01
    assert result.status == "partial"
    assert "far from the optimum" in result.summary["message"]


@pytest.mark.parametrize("method", ["bilinear", "exponential"])
@pytest.mark.parametrize("seed", [1, 11])
def test_gross_errors_among_few_readings_leave_the_stages_in_doubt(method, seed):
    grid, scan, _ = simulated("case33bw", metering="sparse", bad_share=0.02, seed=seed)
    assert as_in_paper(grid, scan, 1, method).status != "ok"


def test_current_angles_alone_set_the_origin_of_the_single_programs_angles():
    meters = meters_of(("vm p_inj q_inj", range(14)), ("p_flow q_flow", range(20)), ("i_mag i_ang", [12]))
    scan, truth = exact_at(case("case14"), meters)
    result = as_in_paper(scan.grid, scan, 1, "socp")
    assert result.summary["rejected"] == []
    assert distance(result, truth) < 1e-5
