import numpy as np
import pytest

import tieline
from helpers import case, distance, exact_at, phasors, run, shifted, simulated
from tieline.launcher.session import Session
from tieline_core.methods.bilinear.exponential import weight_factors
from tieline_core.methods.options import Options
from tieline_core.running.team import InProcessTeam
from tieline_protocol.capabilities import Capability
from tieline_sims.metering import meters_of
from tieline_sims.studies import vsc_metering


def matrix_rounds(grid, scan, areas):
    """The rounds in which an area sent a boundary equivalent, and all messages."""
    messages = []

    def team(parts, options):
        return InProcessTeam(parts, options, lambda sent: messages.extend(sent) or sent)

    with Session(grid, areas, Options("bilinear", uncertainty=False), team) as session:
        result = session.estimate(scan)
    return result, {message.round for message in messages if "matrix" in message.body}, messages


@pytest.mark.parametrize("name", ["case118", "case1354pegase", "case9241pegase"])
def test_bilinear_is_nearly_wls_and_the_same_in_any_areas(name):
    grid, scan, truth = simulated(name)
    central, (divided, rounds, _) = run(grid, scan, method="bilinear"), matrix_rounds(grid, scan, 8)
    errors = [np.abs(phasors(result) - phasors(truth)).mean() for result in (central, run(grid, scan, method="wls"))]
    assert errors[0] <= 1.3 * errors[1]
    assert distance(divided, central) < 1e-8
    assert (len(rounds), divided.summary["iterations"]) == (2, 1)


def test_with_links_the_areas_send_each_matrix_once_and_the_coordinator_holds_the_links():
    grid, scan, _ = simulated("three118")
    result, rounds, messages = matrix_rounds(grid, scan, "grid")
    assert len(rounds) == 2
    assert distance(result, run(grid, scan, method="bilinear")) < 1e-8
    kinds = {key >> 32 for message in messages for key in message.body.get("keys", [])}
    assert kinds == {0, 4, 5, 8}  # buses, the two stations' powers and the AC ties, but no DC state


@pytest.mark.parametrize("turn", [0, 170])
def test_pmu_angles_and_ammeters_are_used(turn):
    buses, lines = range(39), range(46)
    meters = meters_of(
        ("vm p_inj q_inj", buses), ("p_flow i_mag", lines, 0), ("q_flow i_ang", lines, 1), ("va", [3, 20])
    )
    scan, truth = exact_at(case("case39"), meters)
    turned = scan.with_values(scan.values + turn * np.isin(scan.columns()["type"], ("va", "i_ang")))
    result = run(scan.grid, turned, 3, method="bilinear")
    assert np.abs(phasors(result) - phasors(truth) * np.exp(1j * np.radians(turn))).max() < 1e-7
    assert result.summary["degrees_of_freedom"] == len(scan) - 78


def test_error_bars_are_those_of_wls():
    grid, scan, _ = simulated("case118")
    ours, wls = (run(grid, scan, 3, method=method).buses for method in ("bilinear", "wls"))
    assert ours.vm_sigma_pu.tolist() == pytest.approx(wls.vm_sigma_pu.tolist(), rel=0.02)


def thinly_metered(name, seed):
    """Injections at every bus, and voltages and flows at 30% of the places."""
    grid, scan, truth = simulated(name, metering="sparse", seed=seed)
    return grid, scan, phasors(truth)


def with_kongs_meters(name, seed):
    metered, state = vsc_metering.placed_system(seed, 1)
    return metered.grid, vsc_metering.draw_scan(seed, 1, 0), (state[:, 1] * np.exp(1j * state[:, 0]))[:33]


@pytest.mark.parametrize(
    ("make", "name", "seeds"),
    [(thinly_metered, "case118", 4), (thinly_metered, "case1354pegase", 2), (with_kongs_meters, "hybrid33", 11)],
)
def test_both_work_wherever_wls_does(make, name, seeds):
    for seed in range(seeds):
        grid, scan, true = make(name, seed)
        of_wls = np.abs(phasors(run(grid, scan, method="wls")) - true).mean()
        for method in ("bilinear", "exponential"):
            result = run(grid, scan, 1 + seed % 2, method=method)
            assert result.status == "ok"
            assert np.abs(phasors(result) - true).mean() <= 1.3 * of_wls


def loop_without_a_flow_meter():
    flows = [line for line in range(20) if line not in (0, 1, 4)]  # the loop 1-2-5
    return exact_at(case("case14"), meters_of(("vm p_inj q_inj", range(14)), ("p_flow q_flow", flows)))


def test_the_prior_of_an_open_first_stage_is_not_in_the_estimate():
    scan, truth = loop_without_a_flow_meter()
    assert distance(run(scan.grid, scan, 2, method="bilinear"), truth) < 1e-8


def test_beside_an_area_of_the_first_release_an_open_first_stage_names_branches_and_a_way_out():
    def team(parts, options):
        made = InProcessTeam(parts, options)
        for party in made.parties.values():
            party.exchange.capabilities = Capability(0)
        return made

    scan, _ = loop_without_a_flow_meter()
    with Session(scan.grid, 2, Options("bilinear"), team) as session:
        error = session.estimate(scan).error
    assert isinstance(error, tieline.UnobservableError)
    assert "upgraded in every area" in str(error)
    assert str(error).endswith("branch 1, 2, 5")


def test_exponential_rejects_a_gross_error_with_thin_metering():
    grid, scan, _ = simulated("case118", metering="sparse")
    flow = scan.readings.id[scan.columns()["type"] == "p_flow"][3]
    result = run(grid, shifted(scan, **{str(flow): 30.0}), 3, method="exponential")
    assert result.summary["rejected"] == [flow]
    assert distance(result, run(grid, scan, method="wls")) < 1e-3


def test_the_weights_are_the_papers():
    """Equation (38) with a = 1, at residuals of 0.5 and 3 windows, over its value at 0."""
    expected = np.array([np.exp(-1 - 0.125), np.exp(-3 - 0.5) / 3]) / np.exp(-1)
    assert weight_factors(np.array([0.5, 3.0])) == pytest.approx(expected)


def test_exponential_marks_what_it_rejects():
    grid, scan, _ = simulated("case118", pmu_share=0.2)
    angle = scan.readings.id[scan.columns()["type"] == "va"][3]
    errors = {"m7": 0.05, "m130": 8.0, "m400": -20.0, str(angle): 5.0}
    result = run(grid, shifted(scan, **errors), 4, method="exponential")
    assert result.summary["rejected"] == list(errors)
    assert distance(result, run(grid, scan, method="wls")) < 3e-4


@pytest.mark.parametrize("seed", [1, 4, 11])
def test_with_thin_metering_exponential_does_not_blame_good_readings(seed):
    grid, scan, _ = simulated("case33bw", metering="sparse", bad_share=0.02, seed=seed)
    result, robust = (run(grid, scan, method=method, model_errors="ignore") for method in ("exponential", "robust"))
    assert result.summary["rejected"] == robust.summary["rejected"]
    assert distance(result, robust) < 1e-8


@pytest.mark.parametrize("areas", [1, 2])
def test_readings_that_tie_widen_the_error_bars_of_exponential(areas):
    grid, scan, truth = simulated("case33bw", metering="sparse", bad_share=0.02, seed=13)
    result = run(grid, scan, areas, method="exponential")
    assert result.summary["ambiguous"]
    assert distance(result, truth) > 0.01
    assert (np.abs(result.vm - truth.vm) < 3 * result.buses.vm_sigma_pu).all()
