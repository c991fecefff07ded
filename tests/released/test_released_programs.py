"""Programs that were written against the release's Python interface still run."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import tieline
import tieline.pandapower
from released import cases
from released.support import (
    AMPLIFICATION,
    DATA,
    TOLERANCE,
    assert_holds,
    assert_same_results,
    read_inputs,
    read_json,
    read_table,
)

pytestmark = pytest.mark.usefixtures("among_inputs")

INTERFACE = read_json(DATA / "interface.json")
TABLES = ("buses", "branches", "measurements", "dc_buses", "dc_lines", "converters")

KEYWORDS = {
    "coupling": "coordinator",
    "uncertainty": True,
    "tolerance": 1e-6,
    "max_iterations": 100,
    "zero_injection": "auto",
    "sweeps": 0,
    "forgetting": 0.95,
    "weighting": "normalised",
    "passes": 0,
    "agreement": "cuts",
    "pseudo": None,
    "slots": 0,
    "reference": None,
    "injections": None,
}
"""What the release took through `**settings`, and so shows in no signature, with the defaults."""


def assert_close(today, released):
    np.testing.assert_allclose(today, released, rtol=0, atol=TOLERANCE)


def test_every_name_is_there():
    for name in INTERFACE["names"]:
        assert name in tieline.__all__
        assert callable(getattr(tieline, name))
    assert isinstance(tieline.__version__, str)


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_released_call_still_binds(name):
    released = INTERFACE["signatures"][name]
    signature = cases.signature_of(name)
    signature.bind(**dict.fromkeys(released["required"]))
    signature.bind(**dict.fromkeys(released["keywords"]))
    by_position = signature.bind(*released["positional"])
    assert list(by_position.arguments) == released["positional"]


@pytest.mark.parametrize("name", INTERFACE["errors"])
def test_an_error_is_caught_as_before(name):
    assert set(cases.ancestors(name)) >= set(INTERFACE["errors"][name])
    assert issubclass(getattr(tieline, name), Exception)


def test_grids_and_measurements_keep_their_attributes():
    assert_holds(cases.attributes(), INTERFACE["attributes"], 0)


@pytest.mark.parametrize(
    "name", ["case14", "case33bw", "case39", "case118", "three118", "hybrid33", "acdc33", "acdc106"]
)
def test_a_bundled_grid_is_read_by_name(name):
    assert tieline.read_grid(name).name == name


def test_from_files_to_files():
    grid = tieline.read_grid("acdc.json", encoding="utf-8")
    scan = tieline.read_measurements("acdc-bad.csv", grid, encoding="utf-8", date_order="day-first")
    result = tieline.estimate(grid, scan)
    tieline.write_results(result, "out")
    tieline.write_results(result, Path("bare"), report=False)
    tieline.write_grid(grid, "again.json")

    assert isinstance(grid, tieline.Grid)
    assert isinstance(scan, tieline.Measurements)
    assert isinstance(result, tieline.Result)
    assert_same_results(Path("out"), DATA / "results" / "single")
    assert Path("out/report.html").exists()
    assert not Path("bare/report.html").exists()
    assert_holds(read_json("again.json"), read_json("acdc.json"), 1e-14)


def test_a_result_has_its_attributes():
    released = DATA / "results" / "single"
    grid, scan = read_inputs("acdc", "bad")
    result = tieline.estimate(grid, scan)

    assert result.status == "ok"
    assert result.error is None
    assert result.time is None
    assert result.seconds > 0
    assert len(result.scan) == len(scan)
    assert result.traffic.keys() >= {"rounds", "messages", "bytes", "links", "stages"}
    assert_holds(result.summary, read_json(released / "summary.json"), TOLERANCE * AMPLIFICATION)
    assert_close(result.vm, read_table(released / "buses.csv").vm_pu)
    assert_close(result.va, read_table(released / "buses.csv").va_degree)
    for name in TABLES:
        table = read_table(released / f"{name}.csv")
        assert set(getattr(result, name)) >= set(table)
        assert getattr(result, name).status.tolist() == table.status.tolist()


def test_a_series_is_a_sequence_of_results():
    buses = read_table(DATA / "results" / "series" / "buses.csv")
    grid, scans = read_inputs("ac", "series")
    shown = []

    def progress(pending):
        shown.append(len(pending))
        return pending

    series = tieline.estimate(grid, scans, 1, "track", progress=progress)
    tieline.write_results(series, "out")

    assert isinstance(series, tieline.Series)
    assert shown == [3]
    assert len(series) == len(series.results) == len(series.summary["scans"]) == 3
    assert series.status == "ok"
    assert [result.time for result in series] == ["0", "1", "2"]
    assert series[-1].summary["event"] == "bad data"
    assert_close(series.vm, buses.vm_pu.to_numpy().reshape(3, 6))
    assert_close(series.va, buses.va_degree.to_numpy().reshape(3, 6))
    assert_close(series.buses.vm_forecast_pu, buses.vm_forecast_pu)
    assert_same_results(Path("out"), DATA / "results" / "series")


def test_keywords_keep_their_names_and_defaults():
    grid, scan = read_inputs("ac", "bad")
    plain = tieline.estimate(grid, scan)
    assert_close(tieline.estimate(grid=grid, scan=scan, areas=1, method="robust", **KEYWORDS).vm, plain.vm)
    with tieline.Estimator(grid=grid, scan=scan, areas=1, method="robust", **KEYWORDS) as estimator:
        assert_close(estimator.estimate().vm, plain.vm)


def test_none_stands_for_an_option_s_default():
    grid, scan = read_inputs("ac", "bad")
    unset = dict.fromkeys(KEYWORDS.keys() - {"slots"})
    assert_close(tieline.estimate(grid, scan, **unset).vm, tieline.estimate(grid, scan).vm)


def test_a_path_stands_for_a_grid():
    scan = tieline.read_measurements(Path("ac-bad.csv"), "ac.json")
    assert tieline.estimate("ac.json", scan, reference=2).va[1] == pytest.approx(0, abs=TOLERANCE)


def test_a_grid_file_may_hold_the_readings():
    readings = read_table("ac-bad.csv").fillna("").to_json(orient="records")
    Path("both.json").write_text(Path("ac.json").read_text().rstrip()[:-1] + f', "measurements": {readings}}}')
    grid = tieline.read_grid("both.json")
    assert isinstance(grid.readings, tieline.Measurements)
    assert tieline.estimate(grid).status == "ok"


@pytest.mark.parametrize("injections", ["model.npz", [Path("model.npz")]])
def test_a_learned_model_is_given_alone_or_in_a_list(injections):
    grid, scans = read_inputs("ac", "thin")
    tieline.write_results(tieline.estimate(grid, scans, injections=injections), "out", report=False)
    assert_same_results(Path("out"), DATA / "results" / "learned")


def test_an_estimator_takes_scan_after_scan():
    grid, scan = read_inputs("ac", "bad")
    values = scan.values.copy()
    values[0] = float("nan")
    with tieline.Estimator(grid, scan, 1, "wls", uncertainty=False) as estimator:
        first = estimator.estimate()
        missing = estimator.estimate(scan.with_values(values))
        vaguer = estimator.estimate(scan=scan.with_values(scan.values, sigmas=2 * scan.sigmas))
        assert estimator.grid is grid

    assert first.buses.vm_sigma_pu.isna().all()
    assert missing.measurements.status[0] == "ignored"
    assert vaguer.summary["objective"] == pytest.approx(first.summary["objective"] / 4, rel=1e-4)
    with pytest.raises(tieline.InputError):
        estimator.estimate()


def test_a_filter_is_fed_by_hand():
    grid, scans = read_inputs("ac", "series")
    first, second, third = scans.scans()
    assert [first.time, second.time, third.time] == [0, 1, 2]

    estimator = tieline.Estimator(grid, method="track", forgetting=0.9)
    assert estimator.estimate(first.at(datetime(2026, 3, 1, 12))).summary["filter"] == "started"
    assert estimator.estimate(second.at("2026-03-01T12:00:01")).summary["filter"] == "running"
    with pytest.raises(tieline.InputError):
        estimator.estimate(third.at(5))
    estimator.close()


def test_readings_are_picked_and_joined():
    _, scan = read_inputs("ac", "bad")
    joined = scan.take(np.arange(4)).followed_by(scan.take(np.arange(len(scan)) >= 4))
    assert_close(joined.values, scan.values)
    assert scan.path.endswith("ac-bad.csv")
    assert list(scan.warnings) == []


def test_a_faulty_file_lists_its_faults():
    Path("wrong.csv").write_text("type,element,value,sigma\nvm,99,1.0,0.01\nvm,1,high,0.01\n")
    with pytest.raises(tieline.FileError) as caught:
        tieline.read_measurements("wrong.csv", tieline.read_grid("ac.json"))
    assert caught.value.path == "wrong.csv"
    assert [place for place, _cause in caught.value.faults] == ["row 2", "row 3"]


@pytest.mark.parametrize("keywords", [{"method": "best"}, {"tolerance": "tight"}, {"areas": 0}, {"colour": 1}])
def test_a_wrong_argument_is_an_input_error(keywords):
    grid, scan = read_inputs("ac", "bad")
    with pytest.raises(tieline.InputError):
        tieline.estimate(grid, scan, **keywords)


def test_a_scan_without_an_estimate_raises_its_own_error():
    grid, scan = read_inputs("ac", "bad")
    kinds = scan.columns()["type"]
    flipped = np.where(np.isin(kinds, ["p_inj", "q_inj"]), -scan.values, scan.values)

    with pytest.raises(tieline.UnobservableError):
        tieline.estimate(grid, scan.take(kinds == "p_flow"))
    with pytest.raises(tieline.InconsistentReadingsError):
        tieline.estimate(grid, scan.with_values(flipped))
    with pytest.raises(tieline.IterationLimitError) as caught:
        tieline.estimate(grid, scan, max_iterations=1)
    assert caught.value.result.status == "failed"
    assert_holds(caught.value.result.summary, read_json(DATA / "results" / "failed" / "summary.json"), TOLERANCE)


def test_pandapower_s_estimator_is_replaced():
    pytest.importorskip("pandapower")
    net = cases.pandapower_net()
    answer = tieline.pandapower.estimate(net)

    assert answer.keys() >= {"success", "num_iterations", "objective_function_value", "time", "result"}
    assert answer["success"]
    assert isinstance(answer["result"], tieline.Result)
    assert_holds(cases.pandapower_tables(net), read_json(DATA / "pandapower.json"), TOLERANCE * AMPLIFICATION)
    assert_close(net.res_bus_est.vm_pu, read_json(DATA / "pandapower.json")["res_bus_est"]["vm_pu"])

    by_position = tieline.pandapower.estimate(net, "wls", "flat", 1e-8, 20, [1])
    assert by_position["result"].summary["method"] == "wls"
    for algorithm in ("wls_with_zero_constraint", "irwls", "lp", "opt"):
        assert tieline.pandapower.estimate(net, algorithm=algorithm)["success"]
    for zero_injection in ("aux_bus", "no_inj_bus", "zero_pwr_bus", None):
        assert tieline.pandapower.estimate(net, zero_injection=zero_injection)["success"]
    without_effect = {"calculate_voltage_angles": True, "fuse_buses_with_bb_switch": "all", "debug_mode": False}
    assert tieline.pandapower.estimate(net, estimator="shgm", a=3, **without_effect)["success"]
    assert tieline.pandapower.estimate(net, areas=1, method="wls", coupling="tree", uncertainty=False)["success"]
    with pytest.raises(tieline.TielineError):
        tieline.pandapower.estimate(net, algorithm="af-wls")

    assert len(tieline.read_grid(net).buses) == 3
    assert tieline.estimate(net).status == "ok"
