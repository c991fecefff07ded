"""pandapower's nets, readings and result tables, against its own power flow and estimator."""

import copy
import json
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest

import tieline
from helpers import cli, phasors, refusal, run, statuses, with_switching
from tieline.pandapower import estimate
from tieline_sims.simulation import Simulation

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
COLUMNS = ["measurement_type", "element_type", "element", "side", "value", "std_dev"]


def odds_and_ends():
    """Every kind of element, under unsorted indices."""
    net = pp.create_empty_network(sn_mva=10, f_hz=60)
    for index, kv in {70: 110, 3: 110, 12: 20, 5: 20, 9: 10, 40: 20, 41: 20, 42: 20, 8: 0.4, 50: 20, 60: 20}.items():
        pp.create_bus(net, kv, index=index, zone="high" if kv > 20 else "low")
    pp.create_buses(net, 3, 20, index=[61, 62, 63], zone="low")
    pp.create_bus(net, 20, index=51, in_service=False, zone="low")
    pp.create_ext_grid(net, 70, 1.02, va_degree=20)
    pp.create_ext_grid(net, 3, 1.015, va_degree=19.8)
    pp.create_line(net, 70, 3, 20, "149-AL1/24-ST1A 110.0", index=7, parallel=2)
    pp.create_transformer(net, 70, 12, "25 MVA 110/20 kV", tap_pos=2, index=4)
    shifter = pp.create_transformer(net, 70, 12, "25 MVA 110/20 kV", tap_pos=1, tap_changer_type="Ideal")
    net.trafo.loc[shifter, ["tap_step_percent", "tap_step_degree"]] = 0.0, 1.5
    pp.create_switch(net, 12, pp.create_transformer(net, 3, 12, "40 MVA 110/20 kV"), "t", closed=False)
    pp.create_transformer(net, 41, 8, "0.4 MVA 20/0.4 kV", tap_pos=-1)
    for index in (2, 0, 5):
        pp.create_transformer3w(net, 3, 5, 9, "63/25/38 MVA 110/20/10 kV", tap_pos=index - 1, index=index)
    net.trafo3w[["shift_mv_degree", "shift_lv_degree"]] = 150.0, 330.0
    net.trafo3w.loc[0, "tap_at_star_point"] = True
    net.trafo3w.loc[5, "in_service"] = False
    pp.create_switch(net, 9, 0, "t3", closed=False)
    pp.create_line(net, 12, 40, 2, CABLE, in_service=False)
    for start, end in ((12, 40), (40, 51), (60, 61)):
        pp.create_line(net, start, end, 3, CABLE)
    pp.create_switch(net, 5, pp.create_line(net, 5, 40, 4, CABLE), "l", closed=False)
    pp.create_switch(net, 12, 9, "l")
    pp.create_switch(net, 40, 41, "b")
    pp.create_switch(net, 41, 42, "b", z_ohm=0.5, in_ka=0.4)
    pp.create_switch(net, 42, 62, "b", closed=False)
    pp.create_impedance(net, 5, 50, 0.01, 0.03, 10, rtf_pu=0.012, xtf_pu=0.035, bf_pu=0.01, gt_pu=0.002)
    pp.create_impedance(net, 5, 63, 0.01, 0.03, 10, bf_pu=0.01, bt_pu=0.02)
    pp.create_ext_grid(net, 60, 1.0, va_degree=-5)
    pp.create_dcline(net, 50, 61, 1.0, 2.0, 0.01, 1.01, 1.001)
    pp.create_gen(net, 62, 1.0)
    pp.create_gen(net, 9, 2.0, vm_pu=1.0, scaling=0.5)
    pp.create_loads(net, [40, 41, 8, 62], [1.0, 2.0, 0.2, 1.0], [0.3, 0.5, 0.05, 0.0], scaling=0.9)
    pp.create_load(net, 5, 9.0, in_service=False)
    pp.create_sgen(net, 42, 0.7, 0.1)
    pp.create_storage(net, 42, 0.3, 1.0)
    pp.create_motor(net, 8, 0.05, 0.85, efficiency_percent=92, loading_percent=80)
    pp.create_asymmetric_load(net, 8, 0.01, 0.02, 0.005, q_a_mvar=0.004)
    pp.create_shunt(net, 40, -0.4, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 12, 0.5, 0.2, 0.3, 0.1)
    pp.create_xward(net, 63, 0.4, 0.1, 0.2, -0.1, 1.0, 12.0, 1.02)
    return net


def from_simbench(code):
    return lambda: pytest.importorskip("simbench").get_simbench_net(code)


NETS = {
    "odds_and_ends": odds_and_ends,
    "cigre_mv": lambda: networks.create_cigre_network_mv(with_der="all"),
    "mv_oberrhein": networks.mv_oberrhein,
    "example_multivoltage": networks.example_multivoltage,
    "case89pegase": networks.case89pegase,
    "simbench_mv": from_simbench("1-MV-urban--0-sw"),
    "simbench_lv": from_simbench("1-LV-rural1--0-sw"),
}


def set_readings(net, rows):
    net.measurement = pd.DataFrame(rows, columns=COLUMNS).assign(name=None)


def exact_rows(net):
    """Bus powers leave out shunts and count DC lines, as pandapower's estimator wants them."""
    drawn = net.res_bus.p_mw + 1j * net.res_bus.q_mvar
    for bus, p, q in zip(net.shunt.bus, net.res_shunt.p_mw, net.res_shunt.q_mvar, strict=True):
        drawn[bus] -= p + 1j * q
    for ward in (*net.ward.itertuples(), *net.xward.itertuples()):
        drawn[ward.bus] -= (ward.pz_mw + 1j * ward.qz_mvar) * net.res_bus.vm_pu[ward.bus] ** 2
    for side in ("from", "to"):
        for index, bus in net.dcline[f"{side}_bus"].items():
            drawn[bus] += complex(*net.res_dcline.loc[index, [f"p_{side}_mw", f"q_{side}_mvar"]])
    sigma = {bus: 1e-3 * kv for bus, kv in net.bus.vn_kv.items()}
    for bus, vm in net.res_bus.vm_pu.dropna().items():
        yield "v", "bus", bus, None, vm, 0.004
        yield "p", "bus", bus, None, drawn[bus].real, sigma[bus]
        yield "q", "bus", bus, None, drawn[bus].imag, sigma[bus]
    for table, sides in SIDES.items():
        for index, found in net[f"res_{table}"].iterrows():
            for side in sides if table == "trafo3w" else [sides[index % 2]]:
                spread = sigma[net[table].at[index, f"{side}_bus"]]
                yield "p", table, index, side, found[f"p_{side}_mw"], spread
                yield "q", table, index, side, found[f"q_{side}_mvar"], spread


@cache
def solved(name):
    net = NETS[name]()
    net.pop("profiles", None)
    pp.runpp(net, numba=False, trafo_loading="power", tolerance_mva=1e-9)
    set_readings(net, exact_rows(net))
    return net, tieline.read_grid(net)


def fresh(name="odds_and_ends"):
    return copy.deepcopy(solved(name)[0])


def error(result, net):
    assert result.status == "ok", result.summary
    true = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    found = phasors(result)[: len(true)]
    assert np.array_equal(np.isnan(found), np.isnan(true))
    return np.nanmax(np.abs(found - true))


@pytest.mark.parametrize("method", ["robust", "wls"])
@pytest.mark.parametrize("areas", [1, 3])
@pytest.mark.parametrize("name", NETS)
def test_exact_readings_give_back_the_power_flow(name, areas, method):
    net, grid = solved(name)
    result = run(grid, grid.readings, areas, method=method)
    assert error(result, net) < 1e-6
    assert result.summary["objective"] < 1e-6
    assert not result.summary["rejected"]


@pytest.mark.parametrize("name", NETS)
def test_the_simulator_finds_the_same_power_flow(name):
    net, grid = solved(name)
    scan, truth = next(Simulation().run(grid))
    assert error(truth, net) < 1e-6
    assert error(run(grid, scan, 3), net) < 0.02


@pytest.mark.parametrize("name", NETS)
def test_files_and_converted_files_keep_everything(name, tmp_path):
    net, _ = solved(name)
    pp.to_json(net, str(tmp_path / "net.txt"))
    tieline.write_grid(tieline.read_grid(tmp_path / "net.txt"), tmp_path / "ours.json")
    grid = tieline.read_grid(tmp_path / "ours.json")
    assert len(grid.readings) == len(net.measurement)
    assert error(run(grid, grid.readings), net) < 1e-6


@pytest.mark.filterwarnings("ignore:.*xward")
@pytest.mark.parametrize("name", NETS)
def test_the_written_tables_match_the_power_flow(name):
    net = fresh(name)
    assert estimate(net)["success"]
    for side in ("from", "to"):  # res_bus leaves out DC lines
        at = net.dcline[f"{side}_bus"]
        net.res_bus.loc[at, ["p_mw", "q_mvar"]] += net.res_dcline[[f"p_{side}_mw", f"q_{side}_mvar"]].to_numpy()
    for table in ("bus", *SIDES, "impedance", "switch", "shunt"):
        found = net[f"res_{table}_est"]
        true = net[f"res_{table}"]
        assert found.index.equals(net[table].index)
        assert set(found.columns) == set(true.columns)
        for column in true:
            # pandapower has no flow through an ideal switch, and no current at a dead bus.
            known = true[column].notna() | column.startswith(("vm", "va"))
            np.testing.assert_allclose(found[column][known], true[column][known], 1e-6, 1e-5, err_msg=table + column)


def test_bus_readings_alone_see_past_xwards():
    net, grid = solved("example_multivoltage")
    assert error(run(grid, grid.readings.take(grid.readings.readings.in_table("buses"))), net) < 1e-6
    assert "left out: an xward's inner source" in grid.readings.warnings[0]


@pytest.mark.parametrize("areas", [1, 3])
def test_a_ring_of_closed_switches(areas):
    net = fresh("cigre_mv")
    first, second = pp.create_buses(net, 2, 20)
    pp.create_switches(net, [5, first, second, 5], [first, second, 5, first], "b")
    pp.create_load(net, second, 0.2)
    pp.runpp(net, numba=False)
    set_readings(net, exact_rows(net))
    grid = tieline.read_grid(net)
    assert error(run(grid, grid.readings, areas), net) < 1e-6


def test_a_file_of_version_2_keeps_its_taps(tmp_path):
    net = fresh("mv_oberrhein")
    net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    net.version = net.format_version = "2.14.0"
    pp.to_json(net, str(tmp_path / "old.json"))
    assert tieline.read_grid(tmp_path / "old.json").branches.ratio == pytest.approx(
        solved("mv_oberrhein")[1].branches.ratio
    )


def test_the_commands_need_no_measurement_file(tmp_path):
    net, _ = solved("odds_and_ends")
    pp.to_json(net, str(tmp_path / "net.json"))
    cli("convert", "net.json", "--out", "ours.json", cwd=tmp_path)
    cli("estimate", "ours.json", "--areas", "grid", "--out", "out", cwd=tmp_path)
    buses = pd.read_csv(tmp_path / "out" / "buses.csv", index_col="bus")
    assert buses.index.tolist() == [*net.bus.index, -3, -1, -6]
    np.testing.assert_allclose(buses.vm_pu[net.bus.index], net.res_bus.vm_pu, atol=1e-6)
    branches = pd.read_csv(tmp_path / "out" / "branches.csv", index_col="branch")
    assert branches.p_from_mw["line 7"] == pytest.approx(net.res_line.p_from_mw[7])
    assert branches.p_to_mw["trafo3w 2 lv"] == pytest.approx(net.res_trafo3w.p_lv_mw[2])


def test_reading_leaves_the_net_alone():
    net = odds_and_ends()
    set_readings(net, solved("odds_and_ends")[0].measurement[COLUMNS])
    before = pp.to_json(net)
    lookups = dict(net._pd2ppc_lookups)
    assert error(tieline.estimate(net), solved("odds_and_ends")[0]) < 1e-6
    assert (pp.to_json(net), net._pd2ppc_lookups, net._ppc) == (before, lookups, None)


@pytest.mark.parametrize(
    "options",
    [{"trafo_model": "pi", "switch_rx_ratio": 0.5}, {"trafo3w_losses": "star"}, {"neglect_open_switch_branches": True}],
)
def test_the_nets_own_model_options_hold(options):
    net = fresh()
    pp.set_user_pf_options(net, **options)
    pp.runpp(net, numba=False)
    assert error(next(Simulation().run(tieline.read_grid(net)))[1], net) < 1e-7


@pytest.mark.parametrize("bus", [3, 9, 12])
def test_transformers_at_a_bus_that_is_out_of_service(bus):
    net = fresh()
    net.bus.loc[bus, "in_service"] = False
    pp.runpp(net, numba=False)
    assert error(next(Simulation().run(tieline.read_grid(net)))[1], net) < 1e-7


def test_currents_angles_and_sides_by_bus_number():
    net = fresh()
    rows = list(exact_rows(solved("odds_and_ends")[0]))
    for table, index, side in (("line", 7, "to"), ("trafo", 4, "lv"), ("trafo3w", 2, "mv")):
        found = net[f"res_{table}"].loc[index]
        bus = net[table].at[index, f"{side}_bus"]
        angle = found[f"va_{side}_degree"] - np.degrees(np.arctan2(found[f"q_{side}_mvar"], found[f"p_{side}_mw"]))
        rows += [("i", table, index, bus, found[f"i_{side}_ka"], 1e-3), ("ia", table, index, str(bus), angle, 0.1)]
        rows += [("va", "bus", bus, None, net.res_bus.va_degree[bus], 0.01)]
    set_readings(net, rows)
    result = tieline.estimate(net, method="wls")
    assert error(result, net) < 1e-6
    assert result.summary["objective"] < 1e-6
    assert "ignored" not in statuses(result, "measurements")[-9:]


def triangle():
    """No loads are listed, as is usual where a net serves estimation only."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 1.0)
    pp.create_ext_grid(net, 0)
    for ends, r, x in (((0, 1), 0.01, 0.03), ((0, 2), 0.02, 0.05), ((1, 2), 0.03, 0.08)):
        pp.create_line_from_parameters(net, *ends, 1, r, x, 0, 1)
    flows = (("p", 0, 0.888), ("p", 1, 1.173), ("q", 0, 0.568), ("q", 1, 0.663))
    rows = [(kind, "line", line, "from", value, 0.008) for kind, line, value in flows]
    rows += [("p", "bus", 1, None, 0.501, 0.01), ("q", "bus", 1, None, 0.286, 0.01)]
    set_readings(net, [*rows, ("v", "bus", 0, None, 1.006, 0.004), ("v", "bus", 1, None, 0.968, 0.004)])
    return net


def noisy_cigre():
    net = fresh("cigre_mv")
    net.measurement["value"] += net.measurement.std_dev * np.random.default_rng(1).normal(size=len(net.measurement))
    return net


@pytest.mark.parametrize("make", [triangle, noisy_cigre])
def test_pandapowers_estimator_agrees(make):
    from pandapower.estimation import estimate as theirs

    net = make()
    other = make()
    ours = estimate(net, "wls", tolerance=1e-9)
    expected = theirs(other, "wls", tolerance=1e-9)
    assert ours["success"]
    assert ours.keys() >= expected.keys()
    for table in ("res_bus_est", "res_line_est", "res_trafo_est"):
        pd.testing.assert_frame_equal(net[table], other[table], atol=1e-5, check_index_type=False)


def test_zero_injections_on_request():
    net = triangle()
    for choice in ([2], "no_inj_bus", "zero_pwr_bus"):
        with pytest.warns(UserWarning):
            estimate(net, "wls", zero_injection=choice)
        assert net.res_bus_est.p_mw[2] == pytest.approx(0, abs=1e-6)
    assert "no bus of the net: 7" in refusal(estimate, net, zero_injection=[7])


def test_a_failure_leaves_no_old_tables():
    net = triangle()
    estimate(net)
    with pytest.warns(UserWarning):
        assert not estimate(net, maximum_iterations=1)["success"]
    assert net.res_bus_est.empty


def busbars(*rows):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 0.1, 0, 1)
    pp.create_switch(net, 1, 2, "b")
    pp.create_loads(net, [1, 2], 1.0)
    reactive = [("q", "bus", bus, None, 0.0, 0.01) for bus in (1, 2)]
    set_readings(net, [("v", "bus", 0, None, 1.0, 0.001), *reactive, *rows])
    return net


@pytest.mark.parametrize("areas", [1, [0, 0, 1]])
def test_two_busbars_add_up(areas):
    grid = tieline.read_grid(busbars(("p", "bus", 1, None, 1.0, 0.3), ("p", "bus", 2, None, 2.0, 0.4)))
    result = run(grid, grid.readings, areas)
    assert result.branches.p_from_mw.tolist() == pytest.approx([3, 2])
    assert np.radians(result.buses.va_sigma_degree[1]) == pytest.approx(0.5 * 0.1 / 400, rel=1e-3)
    half = run(grid, grid.readings.take(np.arange(4)), areas)
    assert statuses(half)[1:] == ["unobservable"] * 2


def test_meters_on_elements_add_up_where_they_cover_a_bus():
    net = busbars(("p", "load", 0, None, 1.0, 0.3), ("p", "sgen", 0, None, 0.25, 0.4), ("p", "load", 1, None, 2.0, 0.1))
    pp.create_sgen(net, 1, 0.0)
    scan = tieline.read_grid(net).readings
    assert scan.readings.id[3:].tolist() == ["3+4", "5"]
    assert [*scan.values[3:], *scan.sigmas[3:]] == pytest.approx([-0.75, -2.0, 0.5, 0.1])
    pp.create_storage(net, 1, 0.0, 1.0)
    scan = tieline.read_grid(net).readings
    assert scan.sigmas[3:].tolist() == [np.inf, np.inf, 0.1]
    assert "measurement 3, 4 left out: another load" in scan.warnings[0]


def test_faulty_readings_are_refused_together():
    rows = [("p", "line", 0, "hv", 1, 1), ("p", "bus", 9, None, 1, 1), ("i", "bus", 1, None, 1, 1)]
    message = refusal(tieline.read_grid, busbars(*rows, ("v", "bus", 1, None, 1, -1)))
    for part in ("3: line 0 has the sides from (bus 0)", "4: there is no bus 9", "5: a bus takes", "6: its std_dev"):
        assert f"measurement {part}" in message


def test_what_cannot_be_modelled_is_refused_by_name():
    net = busbars()
    pp.create_svc(net, 1, 1, -10, 1.0, 145, index=4)
    pp.create_tcsc(net, 0, 1, 1, -10, 5, 145, in_service=False)
    pp.create_bus_dc(net, 150)
    net.load.loc[1, "bus"] = 17
    message = refusal(tieline.read_grid, net)
    assert all(part in message for part in ("svc 4: Tieline cannot", "bus_dc 0", "load 1: its bus is not"))
    assert "tcsc" not in message


def test_missing_numbers_and_sources_are_refused():
    net = busbars()
    net.line.loc[0, "x_ohm_per_km"] = net.load.loc[1, "p_mw"] = np.nan
    message = refusal(tieline.read_grid, net)
    assert "line 0 has no usable number" in message
    assert "load 1:" in message
    net.ext_grid["in_service"] = False
    assert "no ext_grid" in refusal(tieline.read_grid, net)
    net = fresh()
    net.trafo.loc[4, "vk_percent"] = np.nan
    net.f_hz = None
    message = refusal(tieline.read_grid, net)
    assert "trafo 4: it has no vk_percent" in message
    assert "f_hz: it must be a number" in message


def test_a_file_imports_nothing_that_it_names(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(triangle()))
    thing = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    content = document["_object"]
    path = tmp_path / "net.json"
    content["extra"] = content["name"] = thing
    content["bus"]["_object"] = content["bus"]["_object"].replace("null", json.dumps(thing), 1)
    path.write_text(json.dumps(document))
    assert len(tieline.read_grid(path).buses) == 3
    content["line"] = thing
    path.write_text(json.dumps(document))
    assert "line: it is not a table" in refusal(tieline.read_grid, path)
    assert "planted" not in sys.modules


@pytest.mark.parametrize("areas", [1, 3])
def test_switching_readings_give_the_power_flow_of_the_edited_net(areas):
    grid = solved("odds_and_ends")[1]
    net = fresh()
    net.trafo.loc[[4, 5], "tap_pos"] = -3, 2
    net.trafo3w.loc[2, "tap_pos"] = 4
    net.line.loc[8, "in_service"] = True
    net.switch.loc[net.switch.et == "l", "closed"] = True, False
    net.shunt.step = 3
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    set_readings(net, exact_rows(net))
    rows = ["tap,trafo 4,,,-3", "tap,trafo 5,,,2", "tap,trafo3w 2 hv,,,4"]
    rows += [
        "status,line 8,,,1",
        "status,line 12,from,,1",
        "status,line 9,from,,0",
        f"shunt_q,40,,,{1.2 * (20 / 21) ** 2}",
    ]
    result = run(grid, with_switching(grid, tieline.read_grid(net).readings, *rows), areas)
    assert error(result, net) < 1e-6
    assert result.summary["objective"] < 1e-4
    branches = result.branches.set_index("branch")
    assert branches.loc["trafo 4", "tap"] == -3
    assert branches.loc["line 9", ["from_closed", "to_closed"]].tolist() == [0, 1]
    for table in ("line", "trafo"):
        expected = net[f"res_{table}"].loading_percent.dropna()
        found = branches.loading_percent[[f"{table} {index}" for index in expected.index]]
        assert found.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-3)
