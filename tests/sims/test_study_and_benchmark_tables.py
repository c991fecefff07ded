import importlib
import subprocess
import sys

import pytest

from helpers import ROOT
from tieline_core.methods.table import METHODS
from tieline_sims.bench import BENCHMARKS, BenchmarkSettings
from tieline_sims.bench.traffic import setups
from tieline_sims.figures import Figure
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
