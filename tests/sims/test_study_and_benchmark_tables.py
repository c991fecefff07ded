import importlib
import subprocess
import sys

import pytest

from helpers import ROOT
from tieline_core.methods.table import METHODS, PAPER_METHODS
from tieline_sims.bench import BENCHMARKS, BenchmarkSettings
from tieline_sims.bench.paper_traffic import COMPARISONS, paper_steps
from tieline_sims.bench.traffic import setups
from tieline_sims.figures import Figure, Findings
from tieline_sims.studies import STUDIES
from tieline_sims.studies.settings import Settings


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_in_the_table_runs_its_own_module_and_is_in_the_manual(name, monkeypatch):
    module = importlib.import_module(f"tieline_sims.studies.{name.replace('-', '_')}")
    monkeypatch.setattr(module, "study", lambda settings: name)
    assert STUDIES[name](Settings()) == name
    assert f"## {name}\n" in (ROOT / "docs" / "studies.md").read_text()


@pytest.mark.parametrize("name", BENCHMARKS)
def test_each_benchmark_in_the_table_runs_its_own_module_and_is_in_the_manual(name, monkeypatch):
    module = importlib.import_module(f"tieline_sims.bench.{name}")
    monkeypatch.setattr(module, name, lambda *arguments: name)
    assert BENCHMARKS[name](BenchmarkSettings(quick=True)) == name
    assert f"tieline bench {name}" in (ROOT / "docs" / "benchmarks.md").read_text()


def test_the_tables_import_no_study_and_no_benchmark():
    program = "import sys, tieline_sims.bench, tieline_sims.studies; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert [name for name in modules if name.startswith(("tieline_sims.bench.", "tieline_sims.studies."))] == []


def test_the_traffic_benchmark_runs_every_method_and_gives_feeder_methods_a_feeder():
    chosen = setups(quick=False, case=None, counts=[2])
    assert {setup.method for setup in chosen} == set(METHODS)
    for setup in chosen:
        assert setup.coupling in METHODS[setup.method].couplings
        assert (setup.case == "case33bw") == METHODS[setup.method].is_for_feeders


@pytest.mark.parametrize("better", ["lower", "higher"])
def test_a_figure_that_could_not_be_measured_is_missed(better):
    row = Figure("time", 1, float("nan"), better).as_row()
    assert row["measured"] is None
    assert not row["met"]


def test_the_traffic_benchmark_has_each_papers_scheme_beside_ours():
    schemes = [options for comparison in COMPARISONS for options in comparison.schemes.values()]
    assert {options.method for options in schemes if options.is_as_in_paper} == set(PAPER_METHODS)
    for comparison in COMPARISONS:
        assert {options.is_as_in_paper for options in comparison.schemes.values()} == {True, False}


def test_a_papers_row_has_its_rounds_bytes_error_and_times():
    findings = Findings("Traffic")
    next(step for step in paper_steps(quick=True) if "ADMM" in step.args)(findings)
    first, following = findings.tables["papers"]
    assert (following["case"], following["variant"], following["status"]) == ("hybrid33", "paper", "ok")
    assert following["bytes"] == sum(row["bytes"] for row in findings.tables["paper links"]) - first["bytes"]
    assert 1e-5 < following["error_pu"] < 2e-3
    assert {"rounds", "ms_at_0_ms", "ms_at_10_ms", "ms_at_50_ms"} <= following.keys()
