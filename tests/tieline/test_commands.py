"""The commands, run as a user runs them."""

import json
import os
import subprocess
import sys
import sysconfig

import pandas as pd
import pytest

from helpers import ROOT, SAMPLES, cli, refusal, summary_in
from tieline.commands.flags import EstimationFlags


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    cli("simulate", "case39", "--out", "scan.csv", "--truth", "truth", "--seed", 3, "--bad", 0.01, cwd=folder)
    return folder


def test_estimate_writes_the_files_of_the_contract(inputs, tmp_path):
    cli("estimate", "case39", inputs / "scan.csv", "--areas", 3, "--out", tmp_path)
    for name in ("buses.csv", "branches.csv", "measurements.csv"):
        stored = (SAMPLES / "result-v1" / name).read_text().splitlines()[0]
        assert (tmp_path / name).read_text().startswith(stored)
    summary = summary_in(tmp_path)
    assert summary.keys() >= summary_in(SAMPLES / "result-v1").keys()
    assert (summary["status"], summary["method"], summary["coupling"]) == ("ok", "robust", "coordinator")
    assert sum(area["buses"] for area in summary["areas"]) == 39
    ours = pd.read_csv(tmp_path / "buses.csv")
    truth = pd.read_csv(inputs / "truth" / "buses.csv")
    assert (ours.vm_pu - truth.vm_pu).abs().max() < 1e-3
    spoilt = pd.read_csv(inputs / "truth" / "measurements.csv").query("status == 'bad'").id.tolist()
    assert summary["rejected"] == spoilt


def test_a_failure_leaves_no_earlier_result_looking_current(inputs, tmp_path):
    cli("estimate", "case39", inputs / "scan.csv", "--out", tmp_path)
    assert (
        "missing.csv: there is no such file"
        in cli("estimate", "case39", "missing.csv", "--out", tmp_path, expect=2).stderr
    )
    assert summary_in(tmp_path)["status"] == "failed"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["previous", "summary.json"]
    assert summary_in(tmp_path / "previous")["status"] == "ok"


def test_an_input_is_never_overwritten(inputs, tmp_path):
    content = (inputs / "scan.csv").read_bytes()
    (tmp_path / "measurements.csv").write_bytes(content)
    assert "overwrite" in cli("estimate", "case39", "measurements.csv", "--out", ".", cwd=tmp_path, expect=2).stderr
    assert (tmp_path / "measurements.csv").read_bytes() == content


@pytest.mark.parametrize(
    ("rows", "status"), [("vm,1,,1,.01 p_flow,1,from,5,1 q_flow,1,from,1,1", 3), ("p_inj,2,,1,1", 1)]
)
def test_exit_status_when_buses_are_unobservable(tmp_path, rows, status):
    (tmp_path / "s.csv").write_text("\n".join(["type,element,side,value,sigma", *rows.split()]))
    assert "unobservable" in cli("estimate", "case14", "s.csv", "--out", "o", cwd=tmp_path, expect=status).stderr


def test_option_gives_each_value_the_type_of_its_default():
    flags = EstimationFlags(option=["passes=2", "tolerance=1e-4", "uncertainty=False", "zero-injection=none"])
    assert flags.option_values() == {"passes": 2, "tolerance": 1e-4, "uncertainty": False, "zero_injection": "none"}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (EstimationFlags(option=["passes"]), "NAME=VALUE"),
        (EstimationFlags(option=["colour=red"]), "no option colour"),
        (EstimationFlags(option=["passes=many"]), "a whole number"),
        (EstimationFlags(option=["uncertainty=perhaps"]), "true or false"),
        (EstimationFlags(option=["passes=2"]), "belongs to"),
        (EstimationFlags(option=["tolerance=1e-4"], tolerance=1e-5), "given twice"),
    ],
)
def test_a_wrong_option_is_refused(flags, cause):
    assert cause in refusal(flags.options)


def test_option_reaches_the_estimate(inputs, tmp_path):
    cli("estimate", "case39", inputs / "scan.csv", "--option", "uncertainty=false", "--out", tmp_path)
    assert pd.read_csv(tmp_path / "buses.csv").vm_sigma_pu.isna().all()


def test_estimate_does_not_import_the_simulator(inputs, tmp_path):
    words = [sys.executable, "-X", "importtime", "-m", "tieline", "estimate", "case39", inputs / "scan.csv"]
    imports = subprocess.run([*words, "--out", tmp_path], capture_output=True, text=True, check=True).stderr
    assert "tieline_core" in imports
    assert "tieline_sims" not in imports


def test_the_demo_runs_from_a_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-index", "--target", tmp_path / "site"]
    subprocess.run([*pip, *tmp_path.glob("*.whl")], check=True)
    # Without `site`, the checkout is not on the path.
    path = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    done = subprocess.run(
        [sys.executable, "-S", "-m", "tieline", "demo"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        check=True,
    )
    assert float(done.stdout.split("central answer: ")[1].split()[0]) < 1e-8


def test_the_traffic_benchmark_counts_each_link_and_stage():
    from tieline_sims.bench.traffic import Setup, _add_setup
    from tieline_sims.figures import Findings

    findings = Findings("Traffic")
    _add_setup(Setup("case39", "wls", "coordinator", 2), set(), findings)
    tables = findings.tables
    first, following = tables["traffic"]
    assert following["bytes"] < first["bytes"]
    for table in ("links", "stages"):
        assert sum(row["bytes"] for row in tables[table]) == first["bytes"] + following["bytes"]


def test_the_traffic_benchmark_follows_the_defaults_over_a_series(tmp_path):
    cli("bench", "traffic", "--quick", "--defaults-only", "--out", tmp_path)
    rows = pd.read_csv(tmp_path / "defaults.csv").set_index("scans")
    assert rows.rounds["field"] > rows.rounds["clean"] > 0


@pytest.mark.slow
def test_the_speed_benchmark_checks_every_answer(tmp_path):
    cli("bench", "speed", "--quick", "--out", tmp_path)
    assert pd.read_csv(tmp_path / "speed.csv").outcome.tolist() == ["ok"] * 11
    assert all(f["met"] for f in json.loads((tmp_path / "figures.json").read_text()) if "distance" in f["name"])
