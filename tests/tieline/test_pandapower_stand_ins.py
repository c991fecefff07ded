"""`tieline.pandapower` where callers expect what `pandapower.estimation` does: errors, arguments and bad data."""

import copy
import inspect
import pickle
import tomllib
from functools import cache

import numpy as np
import pandas as pd
import pytest

import tieline
from helpers import ROOT, refusal, run
from tieline.pandapower import chi2_analysis, estimate, remove_bad_data
from tieline_core.formats.pandapower.releases import REQUIREMENT

pp = pytest.importorskip("pandapower")
theirs = pytest.importorskip("pandapower.estimation")

COLUMNS = ["measurement_type", "element_type", "element", "side", "value", "std_dev"]
V_AT_2, P_AT_2, P_OF_LINE_1 = 106, 107, 114
quietly = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def _ring():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, 0, 1.02)
    for bus in range(4):
        pp.create_line_from_parameters(net, bus, (bus + 1) % 4, 2 + bus, 0.3, 0.4, 10, 1)
    pp.create_loads(net, [1, 2, 3], [4.0, 3.0, 5.0], [1.0, 2.0, 1.5])
    pp.runpp(net, numba=False)
    rows = []
    for bus, true in net.res_bus.iterrows():
        rows += [("v", "bus", bus, None, true.vm_pu, 0.004)]
        rows += [("p", "bus", bus, None, true.p_mw, 0.05), ("q", "bus", bus, None, true.q_mvar, 0.05)]
    for line, true in net.res_line.iterrows():
        rows += [("p", "line", line, "from", true.p_from_mw, 0.05), ("q", "line", line, "from", true.q_from_mvar, 0.05)]
    net.measurement = pd.DataFrame(rows, columns=COLUMNS, index=np.arange(len(rows)) + 100).assign(name=None)
    return net


def ring(errors=None):
    """Four buses with 20 exact readings, but for these errors in sigmas. The readings' indices start at 100."""
    net = copy.deepcopy(_ring())
    for index, sigmas in (errors or {}).items():
        net.measurement.loc[index, "value"] += sigmas * net.measurement.std_dev[index]
    return net


def removed(net):
    return sorted(set(_ring().measurement.index) - set(net.measurement.index))


@pytest.mark.parametrize(
    ("function", "keywords", "cause"),
    [
        (estimate, {"algorithm": "magic"}, "nothing for the algorithm 'magic'"),
        (estimate, {"algorithm": ["wls"]}, "nothing for the algorithm"),
        (estimate, {"init": "warm"}, "init is one of flat, results, slack"),
        (estimate, {"fuse_buses_with_bb_switch": "some"}, "is all, None or a list of buses"),
        (estimate, {"fuse_buses_with_bb_switch": [1, 9]}, "no bus of the net: 9"),
        (estimate, {"zero_injection": "every"}, "zero_injection is aux_bus"),
        (estimate, {"zero_injection": 2}, "or a list of buses, not '2'"),
        (estimate, {"estimator": "huber"}, "estimator is one of"),
        (estimate, {"a": -3}, "a is a number above 0"),
        (estimate, {"tolerance": -1}, "tolerance"),
        (estimate, {"maximum_iterations": 0}, "iteration limit"),
        (estimate, {"colour": 1}, "no option colour"),
        (chi2_analysis, {"init": "warm"}, "init is one of"),
        (chi2_analysis, {"chi2_prob_false": 5}, "above 0 and below 1, not 5"),
        (remove_bad_data, {"init": "warm"}, "init is one of"),
        (remove_bad_data, {"rn_max_threshold": float("nan")}, "rn_max_threshold is a number above 0"),
    ],
)
def test_an_invalid_argument_is_a_user_warning_and_an_input_error(function, keywords, cause):
    with pytest.raises(UserWarning, match=cause) as caught:
        function(ring(), **keywords)
    assert isinstance(caught.value, tieline.InputError)


@pytest.mark.parametrize("function", [estimate, chi2_analysis, remove_bad_data])
def test_errors_keep_their_class_and_their_members(function):
    with pytest.raises(UserWarning, match="a pandapower net is needed"):
        function(None)

    net = ring()
    net.measurement = net.measurement.loc[[P_AT_2]]
    with pytest.raises(UserWarning) as caught:
        function(net)
    assert isinstance(caught.value, tieline.UnobservableError)
    assert caught.value.result.status == "failed"

    net.measurement["element"] = 9
    with pytest.raises(UserWarning) as caught:
        function(net)
    copied = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copied, tieline.FileError)
    assert isinstance(copied, UserWarning)
    assert (str(copied), copied.faults) == (str(caught.value), [("measurement 107", "there is no bus 9")])


def test_the_arguments_are_pandapowers():
    for ours in (chi2_analysis, remove_bad_data):
        expected = inspect.signature(getattr(theirs, ours.__name__)).parameters.values()
        found = inspect.signature(ours).parameters.values()
        assert [(one.name, one.default) for one in found] == [(one.name, one.default) for one in expected]
    assert estimate(ring(), "opt", "slack", 1e-6, 50, np.array([], dtype=int), [1], False, opt_method="TNC")["success"]


@quietly
@pytest.mark.parametrize(("sigmas", "probability", "is_found"), [(5, 0.05, False), (6, 0.05, True), (6, 0.001, False)])
def test_the_chi_square_test_agrees_with_pandapowers(sigmas, probability, is_found):
    net = ring({V_AT_2: sigmas})
    other = copy.deepcopy(net)
    assert chi2_analysis(net, chi2_prob_false=probability) is is_found
    assert theirs.chi2_analysis(other, chi2_prob_false=probability) == is_found
    pd.testing.assert_frame_equal(net.res_bus_est, other.res_bus_est, atol=1e-5, check_index_type=False)


@quietly
@pytest.mark.parametrize(("threshold", "expected"), [(3, [V_AT_2, P_OF_LINE_1]), (8, [P_OF_LINE_1]), (40, [])])
def test_the_same_readings_are_removed_as_by_pandapower(threshold, expected):
    net = ring({V_AT_2: 6, P_OF_LINE_1: -30})
    other = copy.deepcopy(net)
    assert remove_bad_data(net, rn_max_threshold=threshold) is True
    assert theirs.remove_bad_data(other, rn_max_threshold=threshold)
    assert removed(net) == removed(other) == expected
    pd.testing.assert_frame_equal(net.res_bus_est, other.res_bus_est, atol=1e-5, check_index_type=False)


def test_an_error_on_which_least_squares_fails_is_removed():
    net = ring({P_OF_LINE_1: 1e5})
    with pytest.warns(UserWarning, match="iteration") as caught:
        assert chi2_analysis(net) is None
    assert caught[0].filename == __file__
    assert remove_bad_data(net)
    assert removed(net) == [P_OF_LINE_1]
    assert net.res_bus_est.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-8)


@quietly
def test_removal_stops_where_pandapowers_does():
    net = ring()
    wrong = net.measurement.loc[[V_AT_2] * 12].assign(value=np.linspace(1.1, 1.2, 12))
    net.measurement = pd.concat([net.measurement.assign(std_dev=1e-4), wrong.set_axis(range(12))])
    assert remove_bad_data(net) is False
    assert (removed(net), len(net.measurement)) == ([], 21)


def test_a_removal_that_could_be_the_wrong_one_is_warned_of():
    net = ring({V_AT_2: 20})
    # With the flows on a tree of lines, the one redundant reading cannot tell which is wrong.
    net.measurement = net.measurement.loc[[100, V_AT_2, *range(112, 118)]]
    with pytest.warns(UserWarning, match="was removed, but an error in .* would look the same") as caught:
        assert remove_bad_data(net)
    assert str(V_AT_2) in str(caught[0].message)
    with pytest.warns(UserWarning, match="no reading is redundant"):
        assert chi2_analysis(net) is False


@quietly
def test_unobservable_buses_are_no_success():
    net = ring()
    net.measurement = net.measurement.loc[[100, 112, 113]]
    assert (chi2_analysis(net), remove_bad_data(net)) == (None, False)


def test_a_bad_sum_of_readings_is_removed_whole():
    net = ring()
    pp.create_sgen(net, 2, 0.0)
    parts = [("p", "load", 1, None, 3.0, 0.05), ("p", "sgen", 0, None, 2.0, 0.05)]
    net.measurement = pd.concat([net.measurement.drop(P_AT_2), pd.DataFrame(parts, columns=COLUMNS)])
    assert remove_bad_data(net)
    assert net.measurement.index.tolist() == _ring().measurement.index.drop(P_AT_2).tolist()


def reversed_injections():
    net = ring()
    readings = net.measurement
    readings.loc[(readings.element_type == "bus") & (readings.measurement_type != "v"), "value"] *= -1
    return net


@pytest.mark.parametrize("areas", [1, [0, 0, 1, 1]])
def test_reversed_injections_are_told_in_pandapowers_convention(areas):
    grid = tieline.read_grid(reversed_injections())
    message = str(run(grid, grid.readings, areas).error)
    assert "opposite sign" in message
    assert "pandapower counts load as positive at a bus" in message
    assert "generation minus load" not in message


def test_reversed_injections_are_not_removed():
    net = reversed_injections()
    with pytest.warns(UserWarning, match="load as positive"):
        assert chi2_analysis(net) is True
    for function in (estimate, remove_bad_data):
        with pytest.raises(tieline.InconsistentReadingsError, match="load as positive"):
            function(net)
    assert removed(net) == []


@pytest.mark.parametrize("release", ["2.14.11", "3.6.0.dev0", "3.10.1", "4.0"])
def test_a_release_whose_private_functions_may_differ_is_refused(monkeypatch, tmp_path, release):
    (tmp_path / "net.json").write_text('{"_class": "pandapowerNet"}')
    net = ring()
    monkeypatch.setattr(pp, "__version__", release)
    for source in (net, tmp_path / "net.json"):
        assert f'{release}. Install another with: pip install "{REQUIREMENT}"' in refusal(tieline.read_grid, source)


def test_the_extras_install_no_release_that_is_too_new():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    upper_bounds = [one.partition(",")[2] for one in extras["pandapower"] + extras["bench"] if "pandapower" in one]
    assert upper_bounds == [REQUIREMENT.partition(",")[2]] * 2
