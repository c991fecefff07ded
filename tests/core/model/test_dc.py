"""LCC links and VSC grids."""

import numpy as np
import pytest

import tieline
from helpers import (
    case,
    changed,
    distance,
    exact_at,
    make_grid,
    refusal,
    run,
    shared_data,
    shifted,
    simulated,
    statuses,
)
from tieline.launcher.session import divide
from tieline_core.model.converters import link_quantities
from tieline_sims.metering import meters_of
from tieline_sims.simulation import Simulation

LINK = {
    "id": "K",
    "rectifier_bus": 2,
    "inverter_bus": 4,
    "r_pu": 0.05,
    "rectifier_x_pu": 0.1,
    "inverter_x_pu": 0.1,
    "rectifier_order_pu": 0.5,
    "inverter_order": 18.0,
    "rectifier_tap": 1.05,
}


def two_islands(**link):
    buses = [1, 2, {"id": 3, "reference": True}, 4]
    return make_grid(
        buses, [(1, 2, 0.005, 0.03), (3, 4, 0.005, 0.03)], links=[LINK | link], loads=[{"bus": 4, "p_mw": 70}]
    )


def exact(grid):
    return next(Simulation(noise=False).run(grid))


def assert_recovered(result, truth, within=1e-8):
    assert distance(result, truth) < within
    for column in ("vm_dc_pu", "i_dc_pu", "tap", "modulation"):
        assert np.allclose(
            result.columns("converters")[column], truth.columns("converters")[column], atol=within, equal_nan=True
        )


def test_the_link_equations_on_numbers_worked_by_hand():
    """At 1 pu and tap 1 the no-load voltage is 1.350474. With I = 0.5, X = 0.1, R = 0.05 and gamma = 18°:
    U_I = 1.284377 - 0.047746 = 1.236631, U_R = 1.261631, cos(alpha) = 1.309377 / 1.350474, so alpha = 14.171°,
    and Q = 0.5 sqrt(1.350474² - U²), which is 0.240867 and 0.271351."""
    inputs = np.array([[1, 0.6308155, 0.240867, 1, -0.6183155, 0.271351, 0.5, 1.236631]]).T
    found = link_quantities(two_islands().links, inputs, 100)
    assert np.degrees([found["rectifier_angle"], found["inverter_angle"]]).ravel() == pytest.approx(
        [14.171, 18], abs=2e-3
    )
    for name, value in {
        "rectifier_tap": 1,
        "inverter_tap": 1,
        "rectifier_vdc": 1.261631,
        "inverter_balance": 0,
    }.items():
        assert found[name] == pytest.approx(value, abs=2e-6)


@pytest.mark.parametrize("method", ["wls", "robust", "bilinear", "exponential"])
@pytest.mark.parametrize("inverter", [("angle", 18.0), ("voltage", 1.2)])
@pytest.mark.parametrize("rectifier", ["current", "power"])
def test_areas_joined_by_a_link_alone_in_each_control_mode(rectifier, inverter, method):
    grid = two_islands(rectifier_control=rectifier, inverter_control=inverter[0], inverter_order=inverter[1])
    scan, truth = exact(grid)
    held = truth.converters
    assert (held.i_dc_pu[0] if rectifier == "current" else held.p_mw[0] / 100) == pytest.approx(0.5)
    assert held["angle_degree" if inverter[0] == "angle" else "vm_dc_pu"][1] == pytest.approx(inverter[1])
    for coupling in ("coordinator", "tree"):
        assert_recovered(run(grid, scan, 2, method=method, coupling=coupling), truth)


@pytest.mark.parametrize(
    ("link", "cause"),
    [
        ({"rectifier_order_pu": 0}, "link K carries no current"),
        ({"rectifier_tap": 0.8}, "link K is impossible: its rectifier"),
        (
            {"inverter_control": "voltage", "inverter_order": 1.5, "rectifier_tap": 1.3},
            "link K is impossible: its inverter",
        ),
        ({"inverter_bus": 9}, "(K): there is no bus 9"),
        ({"rectifier_control": "magic"}, "(K), rectifier_control"),
    ],
)
def test_an_impossible_link_is_refused_by_name(link, cause):
    assert cause in refusal(lambda: exact(two_islands(**link)))


def test_a_link_that_is_off_is_left_out():
    grid = two_islands(in_service=False)
    scan, truth = exact_at(grid, meters_of(("vm p_inj q_inj", range(4)), ("lcc_idc", [0])))
    result = run(grid, scan, 2)
    assert distance(result, truth) < 1e-8
    assert (statuses(result, "converters"), statuses(result, "measurements")[-1]) == (["deenergised"] * 2, "ignored")


def test_each_reading_of_a_link_can_be_found_bad():
    grid, scan, _ = simulated("three118")
    for at in np.flatnonzero(np.char.startswith(scan.columns()["type"], "lcc"))[:18]:
        name = str(scan.readings.id[at])
        assert run(grid, shifted(scan, **{name: 100 * scan.sigmas[at]}), "grid").summary["rejected"] == [name]


def test_the_published_vsc_power_flow():
    truth = exact(tieline.read_grid(shared_data("acdc") / "case5_acdc.m"))[1]
    assert truth.dc_buses.vm_pu.tolist() == pytest.approx([1.0077, 1.0, 0.9977], abs=1e-4)
    assert (truth.vm[2], truth.buses.p_mw[0] / 100) == pytest.approx((0.9953, 1.3494), abs=1e-3)


def test_the_other_spelling_of_the_dc_tables(tmp_path):
    text = (shared_data("acdc") / "case5_acdc.m").read_text()
    for ours, other in (("busdc", "dcbus"), ("convdc", "dcconv"), ("branchdc", "dcbranch")):
        text = text.replace(f"mpc.{ours}", f"mpc.{other}")
    (tmp_path / "c.m").write_text(text.replace("%column_names%", "%"))
    assert exact(tieline.read_grid(tmp_path / "c.m"))[1].dc_buses.vm_pu[0] == pytest.approx(1.0077, abs=1e-4)


@pytest.mark.parametrize("method", ["wls", "robust", "bilinear"])
@pytest.mark.parametrize("coupling", ["coordinator", "admm"])
def test_three_asynchronous_zones(method, coupling):
    scan, truth = exact(tieline.read_grid(shared_data("acdc") / "case24_3zones_acdc.m"))
    assert_recovered(run(scan.grid, scan, 5, method=method, coupling=coupling), truth, 1e-7)


def test_droop_control_and_the_losses():
    droop = {"dc_control": np.array(["droop"] * 3), "droop_pu_per_mw": np.array([0.01, 0.02, 0.04])}
    scan, truth = exact(changed(case("hybrid33"), "converters", **droop))
    converters = truth.converters
    assert (converters.vm_dc_pu - 1).tolist() == pytest.approx((converters.p_dc_mw * droop["droop_pu_per_mw"]).tolist())
    current = np.hypot(converters.p_mw, converters.q_mvar) / 10 / truth.vm[5:8]
    assert converters.loss_mw.tolist() == pytest.approx((10 * (1e-4 + 2e-3 * current + 0.02 * current**2)).tolist())
    assert_recovered(run(scan.grid, scan, 2), truth)


def test_two_areas_part_the_ac_grid_from_the_dc_grid():
    assert divide(case("hybrid33"), 2, "admm").of_bus.tolist() == [0] * 33 + [1] * 7
