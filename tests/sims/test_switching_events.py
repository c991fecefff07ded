"""Simulated breakers, taps, shunts and islands: their truth against PYPOWER and pandapower, and their readings."""

import numpy as np
import pytest
from pypower.api import ppoption, runpf

import tieline
from helpers import case, chain, cli, distance, phasors, refusal, run, statuses, summary_in
from tieline_core.formats.matpower.matlab import read_matlab
from tieline_sims.bench.cases import case_path
from tieline_sims.bench.topology import with_tap_changers

STEADY = {"noise": False, "fluctuation": 0, "trend": 0}
BUS_TYPE, SHUNT_MVAR, RATIO, SHIFT, IN_SERVICE = 1, 5, 8, 9, 10
SLACK, ISOLATED = 3, 4


def status_rows(scan):
    columns = scan.take(scan.readings.is_switching).columns()
    rows = zip(*(columns[name].tolist() for name in ("type", "element", "side", "value")), strict=True)
    return [(kind, str(element), side, pytest.approx(value)) for kind, element, side, value in rows]


@pytest.mark.parametrize(
    ("event", "branch_edits", "bus_edits"),
    [
        ("breaker:96", {(96, IN_SERVICE): 0}, {}),
        ("breaker:184", {(184, IN_SERVICE): 0}, {(117, BUS_TYPE): ISOLATED}),
        ("tap:8,steps=-2", {(8, RATIO): 0.96}, {}),
        ("tap:8,shift=3", {(8, SHIFT): 3}, {}),
        ("shunt:34", {}, {(34, SHUNT_MVAR): 0}),
        ("shunt:20,mvar=-15", {}, {(20, SHUNT_MVAR): -15}),
        ("island:86,87", {(133, IN_SERVICE): 0}, {(87, BUS_TYPE): SLACK}),
        ("island:branch=163,164,167", {(row, IN_SERVICE): 0 for row in (163, 164, 167)}, {(103, BUS_TYPE): SLACK}),
    ],
)
def test_the_truth_is_the_power_flow_that_pypower_finds_for_the_edited_case(event, branch_edits, bus_edits):
    file = read_matlab(case_path("case118").read_text(), "case118")
    tables = {table: file.table(table).copy() for table in ("bus", "gen", "branch")}
    for table, edits in (("branch", branch_edits), ("bus", bus_edits)):
        for (number, column), value in edits.items():
            tables[table][number - 1, column] = value
    solved, converged = runpf(tables | {"version": "2", "baseMVA": 100.0}, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    theirs = solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))
    theirs[tables["bus"][:, BUS_TYPE] == ISOLATED] = np.nan
    scan, truth = tieline.simulate(case("case118"), event=event, noise=False)
    assert converged
    np.testing.assert_allclose(phasors(truth), theirs, atol=1e-8, rtol=0)
    np.testing.assert_allclose(phasors(run(scan.grid, scan, 3)), theirs, atol=1e-7, rtol=0)


def test_a_line_open_at_one_end_and_a_tap_step_agree_with_pandapower():
    import pandapower
    from pandapower.networks import example_simple

    net = example_simple()
    net.trafo["tap_changer_type"] = "Ratio"
    events = ["breaker:line 1,side=to", "breaker:line 2,state=closed", "tap:trafo 0,position=-3"]
    scan, truth = tieline.simulate(net, event=events, noise=False)
    assert ("tap", "trafo 0", "", -3) in status_rows(scan)
    on_lines = net.switch.et == "l"
    net.switch.loc[on_lines, "closed"] = (net.switch.element != 1) | (net.switch.bus != net.line.to_bus[1])
    net.trafo.loc[0, "tap_pos"] = -3
    pandapower.runpp(net, tolerance_mva=1e-10, numba=False)
    theirs = net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.radians(net.res_bus.va_degree.to_numpy()))
    np.testing.assert_allclose(phasors(truth), theirs, atol=1e-7, rtol=0)
    np.testing.assert_allclose(phasors(tieline.estimate(net, scan)), theirs, atol=1e-6, rtol=0)


def test_an_event_holds_from_its_first_scan_to_its_last_and_every_scan_reports_it():
    said = []
    events = ["breaker:3,side=to@1-2", {"kind": "tap", "branch": 8, "ratio": 1.0, "scan": 2}]
    scans, truths = tieline.simulate("case14", scans=4, event=events, on_event=said.append, **STEADY)
    assert said == [
        "scan 1: branch 3 (bus 2 to 3) opens at its to end",
        "scan 2: the ratio of branch 8 (bus 4 to 7) goes from 0.978 to 1",
        "scan 3: branch 3 (bus 2 to 3) closes at its to end again",
    ]
    states = [(1, 0.978), (0, 0.978), (0, 1), (1, 1)]
    expected = [[("status", "3", "to", closed), ("ratio", "8", "", ratio)] for closed, ratio in states]
    assert [status_rows(scan) for scan in scans.scans()] == expected
    assert [truth.columns("branches")["p_to_mw"][2] == 0 for truth in truths] == [False, True, True, False]
    assert all(truth.summary["model_errors"] == [] for truth in truths)


def test_a_switching_leaves_the_loads_the_noise_and_the_other_events_as_they_were():
    settings = {"scans": 3, "jitter": 0.01, "seed": 4}
    plain = tieline.simulate("case39", event="load-step@1", **settings).measurements
    switched = tieline.simulate("case39", event=["island@0-1", "load-step@1"], **settings).measurements
    last = list(switched.scans())[-1]
    assert last.values[~last.readings.is_switching] == pytest.approx(list(plain.scans())[-1].values, abs=1e-7)


def test_meters_on_a_dead_section_read_noise_about_zero():
    scan, truth = tieline.simulate("case33bw", event="breaker:6", pmu=0.3)
    is_dead = np.array(statuses(truth)) == "deenergised"
    assert np.flatnonzero(is_dead).tolist() == list(range(6, 18))
    meters = scan.take(~scan.readings.is_switching)
    in_sigmas = (meters.values / meters.sigmas)[is_dead[meters.readings.buses(scan.grid)]]
    assert 0.7 < np.sqrt(np.mean(in_sigmas**2)) < 1.3
    result = run(scan.grid, scan, 2)
    assert (result.status, result.summary["rejected"], statuses(result)) == ("ok", [], statuses(truth))


def test_a_branch_that_is_open_in_the_file_gets_meters_if_an_event_closes_it():
    scan, truth = tieline.simulate("case33bw", event="breaker:33", noise=False)
    columns = scan.columns()
    (flow,) = columns["value"][(columns["type"] == "p_flow") & (columns["element"] == 33)]
    assert abs(flow) > 0.1
    assert distance(run(scan.grid, scan), truth) < 1e-8


def test_generators_of_fixed_output_carry_a_planned_island_and_trip_with_a_breaker():
    grid = chain(4, generators=[{"bus": 4, "p_mw": 5}])
    scan, truth = tieline.simulate(grid, event="island:3,4", noise=False)
    assert truth.vm[3] == pytest.approx(1)
    assert truth.columns("buses")["p_mw"][3] == pytest.approx(10, abs=0.1)
    assert distance(run(grid, scan, 2), truth) < 1e-8
    assert statuses(tieline.simulate(grid, event="breaker:2").truth) == ["ok", "ok", "deenergised", "deenergised"]


@pytest.mark.parametrize(
    ("name", "event"),
    [
        ("hybrid33", "breaker:converter=1"),
        ("hybrid33", "breaker:dc_line=2,side=to"),
        ("hybrid33", "breaker:6"),
        ("acdc33", "breaker:converter=2"),
        ("three118", "breaker:link=1"),
    ],
)
def test_converters_take_over_and_no_bus_but_the_source_injects_what_it_has_not(name, event):
    grid = case(name)
    scan, truth = tieline.simulate(grid, event=event, noise=False)
    injected = np.append(*(truth.columns(table)["p_mw"] for table in ("buses", "dc_buses")))[: len(grid.buses)]
    order = np.argsort(grid.buses.phase, kind="stable")
    scheduled = (grid.scheduled_power().real * grid.base_mva)[order]
    is_judged = ~np.isnan(injected) & ~grid.buses.reference[order]
    assert injected[is_judged] == pytest.approx(scheduled[is_judged], abs=1e-6)
    assert distance(run(grid, scan, 3), truth) < 1e-7


@pytest.mark.parametrize("kind", ["breaker", "tap", "shunt", "island"])
@pytest.mark.parametrize("seed", range(3))
def test_a_drawn_switching_changes_the_flow_and_its_readings_explain_it(kind, seed):
    grid = with_tap_changers(case("case118"))
    scan, truth = tieline.simulate(grid, seed=seed, event=kind, noise=False)
    _, usual = tieline.simulate(grid, noise=False)
    assert np.abs(truth.columns("buses")["q_mvar"] - usual.columns("buses")["q_mvar"]).max() > 0.01
    assert distance(run(grid, scan), truth) < 1e-8


def test_the_truth_lists_what_the_readings_leave_out_or_get_wrong():
    events = ["breaker:3", "breaker:7,report=only", "tap:8,steps=2", "impedance:1,factor=2", "shunt:9,report=yes"]
    scan, truth = tieline.simulate("case14", event=events, status_readings=False)
    assert status_rows(scan) == [("status", "7", "", 0), ("shunt_q", "9", "", 0)]
    assert truth.summary["rejected"] == ["s1"]
    errors = [(one["kind"], one["element"], one["given"], one["true"]) for one in truth.summary["model_errors"]]
    assert errors == [
        ("status", 3, "closed", "open"),
        ("status", 7, "open", "closed"),
        ("ratio", 8, 0.978, pytest.approx(1.003)),
        ("impedance", 1, pytest.approx(0.06226, abs=1e-5), pytest.approx(0.12453, abs=1e-5)),
    ]


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ("breaker:99", "case14 has no branch '99'"),
        ("breaker:converter=1", "case14 has no converter '1'"),
        ("breaker:3,side=left", "the side is from or to, not 'left'"),
        ("breaker:3,state=closed", "branch 3 (bus 2 to 3) is already closed"),
        ("breaker:3,colour=red", "there is no setting 'colour'"),
        ("breaker:3,phase=a", "no branch '3' with phase a"),
        ("breaker:3,side=", "a value of side is missing"),
        ("breaker:3,side=to,side=from", "side is given twice"),
        ("breaker:3@2-1", "KIND@SCAN"),
        ("breaker:3@1-3", "scans below 3"),
        ("breaker:state=closed", "no place for the event breaker"),
        ("load-step:4", "takes no settings"),
        ("tap:9,position=2", "has no tap changer"),
        ("tap:8,position=9", "has the taps -8 to 8, and none at 9"),
        ("tap:8,steps=0.5", "a whole number"),
        ("tap:9,ratio=nan", "a number above 0"),
        ("tap:9,ratio=5", "between half and twice"),
        ("tap:9,ratio=1,steps=1", "give steps or ratio, not both"),
        ("shunt:2", "no shunt at bus 2"),
        ("island:branch=3", "cuts nothing off"),
        ("island:area=north", "no area 'north'"),
        ("island:bus=8,branch=14", "not both"),
        ({"branch": 3}, "KIND@SCAN"),
    ],
)
def test_a_bad_event_is_refused_with_its_text_and_the_cause(event, cause):
    message = refusal(tieline.simulate, with_tap_changers(case("case14")), scans=3, event=event)
    assert cause in message
    assert str(event) in message


def test_a_switching_that_leaves_no_power_flow_is_named():
    with pytest.raises(tieline.PowerFlowError, match=r"at scan 1, after the impedance of branch 1 \(bus 1 to 2\)"):
        tieline.simulate(chain(3), scans=2, event="impedance:1,factor=1000@1")


def test_the_command_writes_a_file_that_estimate_follows_and_a_report_that_shows_it(tmp_path):
    events = ["--event", "island:8@1-1", "--event", "breaker:17,20@2", "--event", "tap:8@2"]
    cli("simulate", "case14", "--scans", 3, *events, "--out", "s.csv", "--truth", "truth", cwd=tmp_path)
    series = tieline.estimate("case14", tieline.read_measurements(tmp_path / "s.csv", "case14"))
    assert [scan["chi_square"]["passed"] for scan in series.summary["scans"]] == [True] * 3
    assert summary_in(tmp_path / "truth")["status"] == "ok"
    tieline.write_results(series, tmp_path / "out")
    for folder in ("truth", "out"):
        report = (tmp_path / folder / "report.html").read_text(encoding="utf-8")
        assert "Dead: bus 14." in report
        assert "<td>branch 17 (bus 9 to 14)</td><td>open</td><td>closed</td>" in report
        assert "<td>branch 14 (bus 7 to 8): open</td>" in report
        assert "branch 14 (bus 7 to 8): closed" in report
