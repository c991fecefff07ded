import json
import os
import subprocess
import sys
import sysconfig

import pandas as pd
import pytest

import tieline
from helpers import ROOT, SAMPLES, cli, refusal, simulated, summary_in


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
    ours, truth = (pd.read_csv(folder / "buses.csv") for folder in (tmp_path, inputs / "truth"))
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
    (tmp_path / "measurements.csv").write_bytes(content := (inputs / "scan.csv").read_bytes())
    assert "overwrite" in cli("estimate", "case39", "measurements.csv", "--out", ".", cwd=tmp_path, expect=2).stderr
    assert (tmp_path / "measurements.csv").read_bytes() == content


@pytest.mark.parametrize(
    ("rows", "status"), [("vm,1,,1,.01 p_flow,1,from,5,1 q_flow,1,from,1,1", 3), ("p_inj,2,,1,1", 1)]
)
def test_exit_status_when_buses_are_unobservable(tmp_path, rows, status):
    (tmp_path / "s.csv").write_text("\n".join(["type,element,side,value,sigma", *rows.split()]))
    assert "unobservable" in cli("estimate", "case14", "s.csv", "--out", "o", cwd=tmp_path, expect=status).stderr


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


def test_the_demo_runs_from_a_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-index", "--target", tmp_path / "site"]
    subprocess.run([*pip, *tmp_path.glob("*.whl")], check=True)
    # Without `site`, the checkout is not on the path.
    path = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    done = subprocess.run(
        [sys.executable, "-S", "-m", "tieline", "demo"], cwd=tmp_path, env=os.environ | {"PYTHONPATH": path},
        capture_output=True, text=True, check=True,
    )  # fmt: skip
    assert float(done.stdout.split("central answer: ")[1].split()[0]) < 1e-8


def test_the_traffic_benchmark_counts_each_link_and_stage():
    from tieline_sims.bench.traffic import Setup, traffic

    tables = traffic([Setup("case39", "wls", "coordinator", 2)]).tables
    first, following = tables["traffic"]
    assert following["bytes"] < first["bytes"]
    for table in ("links", "stages"):
        assert sum(row["bytes"] for row in tables[table]) == first["bytes"] + following["bytes"]


def test_the_speed_benchmark_checks_every_answer(tmp_path):
    cli("bench", "speed", "--quick", "--out", tmp_path)
    assert pd.read_csv(tmp_path / "speed.csv").outcome.tolist() == ["ok"] * 10
    assert all(f["met"] for f in json.loads((tmp_path / "figures.json").read_text()) if "distance" in f["name"])
