"""The Python interface, and its reference in docs/api.md."""

import inspect
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tieline
import tieline.pandapower
from helpers import ROOT, cli, refusal, simulated
from tieline_core.running.preparation import Preparation

REFERENCE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
ERRORS = [name for name in tieline.__all__ if name.endswith("Error")]
CALLABLES = {
    "read_grid": tieline.read_grid,
    "read_measurements": tieline.read_measurements,
    "write_grid": tieline.write_grid,
    "write_results": tieline.write_results,
    "estimate": tieline.estimate,
    "simulate": tieline.simulate,
    "Estimator": tieline.Estimator,
    "Estimator.estimate": tieline.Estimator.estimate,
    "Estimator.close": tieline.Estimator.close,
    "Measurements.with_values": tieline.Measurements.with_values,
    "Measurements.at": tieline.Measurements.at,
    "pandapower.estimate": tieline.pandapower.estimate,
    "pandapower.chi2_analysis": tieline.pandapower.chi2_analysis,
    "pandapower.remove_bad_data": tieline.pandapower.remove_bad_data,
}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "magic"}, "no method 'magic'"),
        ({"coupling": "pigeon"}, "no coupling 'pigeon'"),
        ({"areas": 0}, "1 to 14 areas"),
        ({"areas": 2.5}, "areas are a count"),
        ({"pseudo": -1}, "share"),
        ({"reference": 99}, "no bus '99'"),
        ({"colour": 1}, "no option colour"),
    ],
)
def test_bad_arguments(settings, cause):
    assert cause in refusal(tieline.estimate, *simulated("case14")[:2], **settings)


def test_a_scan_must_fit_its_grid():
    scan = simulated("case14")[1]
    assert "read them again" in refusal(tieline.estimate, simulated("case39")[0], scan)
    assert f"{len(scan)} values are needed" in refusal(scan.with_values, [1.0])


@pytest.mark.parametrize("function", [tieline.Estimator, tieline.simulate, tieline.pandapower.estimate])
def test_an_unknown_keyword_is_bad_input(function):
    assert refusal(function, "case14", size=1, colour=2) == "there is no option colour, size"


def test_none_stands_for_the_default():
    grid, scan, _ = simulated("case14")
    result = tieline.estimate(grid, scan, method=None, tolerance=None, uncertainty=None, passes=None)
    assert np.array_equal(result.vm, tieline.estimate(grid, scan).vm)


def test_method_options_reach_the_method():
    grid, scan, _ = simulated("case14")
    result = tieline.estimate(grid, scan, method_options={"uncertainty": False})
    assert result.buses.vm_sigma_pu.isna().all()


@pytest.mark.parametrize(
    ("method_options", "cause"),
    [
        ({"colour": 1}, "no option colour"),
        ({"method": "wls"}, "no option method"),
        ({"tolerance": 1e-4}, "given twice"),
        ({"passes": 1}, "belongs to"),
        ("passes=1", "a dictionary"),
    ],
)
def test_wrong_method_options_are_refused(method_options, cause):
    grid, scan, _ = simulated("case14")
    assert cause in refusal(tieline.estimate, grid, scan, tolerance=1e-5, method_options=method_options)


def test_the_first_scan_is_prepared_once(monkeypatch):
    prepared = []
    prepare = Preparation.scans

    def counting(self, given):
        prepared.append(given)
        return prepare(self, given)

    monkeypatch.setattr(Preparation, "scans", counting)
    grid, scan, _ = simulated("case14")
    tieline.estimate(grid, scan)
    assert len(prepared) == 1


def test_values_written_in_place_are_used():
    grid, original, _ = simulated("case14")
    scan = original.take(np.arange(0, 60))
    with tieline.Estimator(grid, scan, pseudo=0.3) as estimator:
        scan.values[0] += 0.001
        assert estimator.estimate().measurements.value[0] == scan.values[0]


def test_measurements_come_from_a_data_frame():
    grid, scan, _ = simulated("case14")
    read = tieline.read_measurements(pd.DataFrame(scan.columns()), grid)
    assert np.array_equal(tieline.estimate(grid, read).vm, tieline.estimate(grid, scan).vm)
    assert "a path or a DataFrame, not list" in refusal(tieline.read_measurements, [], grid)


def test_simulate_gives_what_the_command_writes(tmp_path):
    done = cli("simulate", "case14", "--scans", 3, "--event", "gross-error@1", "--out", "s.csv", cwd=tmp_path)
    events = []
    series, truth = tieline.simulate("case14", scans=3, event="gross-error@1", on_event=events.append)
    written = tieline.read_measurements(tmp_path / "s.csv", "case14")
    pd.testing.assert_frame_equal(pd.DataFrame(series.columns()), pd.DataFrame(written.columns()))
    assert events == done.stdout.splitlines()[:1]
    assert np.abs(tieline.estimate("case14", series).vm - truth.vm).max() < 2e-3


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"scans": 2.5}, "a whole number"),
        ({"scans": 0}, "between 1 and"),
        ({"sigma": "small"}, "a number"),
        ({"event": ["flood"]}, "an event is"),
    ],
)
def test_simulate_refuses_bad_arguments(settings, cause):
    assert cause in refusal(tieline.simulate, "case14", **settings)


def test_estimating_does_not_import_the_simulator(tmp_path):
    pd.DataFrame(simulated("case14")[1].columns()).to_csv(tmp_path / "scan.csv", index=False)
    program = """
import sys, tieline
assert "numpy" not in sys.modules
result = tieline.estimate("case14", tieline.read_measurements("scan.csv", "case14"))
tieline.write_results(result, "out")
assert "tieline_sims" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def section(heading):
    """Return the reference's text under a heading."""
    found = re.search(rf"^### {re.escape(heading)}\n(.*?)(?=^##|\Z)", REFERENCE, re.MULTILINE | re.DOTALL)
    assert found, f"docs/api.md has no section {heading}"
    return found[1]


def parameters_of(function):
    return [parameter for parameter in inspect.signature(function).parameters.values() if parameter.name != "self"]


def test_the_reference_has_every_public_name():
    for name in tieline.__all__:
        public = getattr(tieline, name)
        if name in ERRORS:
            assert f"| `{name}` | `{public.__base__.__name__}` |" in REFERENCE
        else:
            assert section(name)
            assert name in CALLABLES or inspect.isclass(public)
    assert tieline.pandapower.__all__ == ["chi2_analysis", "estimate", "remove_bad_data"]


@pytest.mark.parametrize("name", CALLABLES)
def test_the_reference_shows_each_signature(name):
    function = CALLABLES[name]
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters_of(function)]
    expected = name + str(inspect.Signature(bare)).replace(repr(iter), "iter")
    if not inspect.isclass(function):
        expected += f" -> {inspect.signature(function).return_annotation}"
    assert expected in " ".join(REFERENCE.split())


@pytest.mark.parametrize("name", CALLABLES)
def test_the_reference_explains_each_argument(name):
    heading = name if name.startswith("pandapower") else name.partition(".")[0]
    text = section(heading)
    if "(#estimate)" in text:
        text += section("estimate")
    for parameter in parameters_of(CALLABLES[name]):
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert f"`{parameter.name}`" in text


def test_the_members_in_the_reference_exist():
    made = tieline.simulate("case14", scans=2)
    scan = next(made.measurements.scans())
    with tieline.Estimator(scan.grid, scan) as estimator:
        for instance in (made, scan, scan.grid, made.truth, estimator, estimator.estimate()):
            first_cells = re.findall(r"^\| (`.*?`) \|", section(type(instance).__name__), re.MULTILINE)
            members = re.findall(r"\w+", " ".join(first_cells))
            assert members
            assert [member for member in members if not hasattr(instance, member)] == []
