import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

import tieline
from helpers import SAMPLES, case, changed, cli, command, refusal, summary_in, table_of
from tieline_core.formats.native.injection_file import read_injections
from tieline_core.formats.tables.measurement_file import read_measurement_file
from tieline_core.formats.tables.measurement_rows import TableOptions
from tieline_core.grid.part import whole
from tieline_core.learning.fitting import draw_injections
from tieline_core.learning.history import tabulated
from tieline_core.learning.prediction import values_at
from tieline_core.learning.training import learn
from tieline_core.measurements.alignment import aligned
from tieline_core.measurements.meters import SOURCES
from tieline_core.methods.table import COUPLINGS
from tieline_sims.smart_feeder import SmartFeeder
from tieline_sims.studies.smart_meters import _CASES, _injection_errors, _spoilt

pytest.importorskip("sklearn")
GRID = case("acdc33")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learning")
    cli("simulate", "acdc33", "--history", "history.csv", "--scans", 4, "--out", "scans.csv", cwd=folder)
    cli("learn", "acdc33", "history.csv", "--meters", "scans.csv", "--samples", 1500, "--out", "model", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def feeder():
    return SmartFeeder(GRID)


def test_learned_injections_beat_the_last_reading_and_know_their_errors(folder, feeder):
    (model,) = read_injections([folder / "model"], GRID)
    learned = []
    held = []
    inside = []
    for hour in range(0, 700, 17):
        reading, _ = feeder.scan(4 * hour)
        scan, truth = feeder.scan(4 * hour + 2)
        metered = values_at(reading, model.outputs.places()).values
        entry, _ = model.fill_in(reading).learned[0].judged(metered)
        assert not entry["retrain"]
        learned.append((model.fill_in(scan), truth))
        held.append(([*aligned(reading.followed_by(scan))][1], truth))
        expected = learned[-1][0].learned[0]
        inside.append(np.abs(expected.values - truth.tables.injected(expected.meters)) < 1.96 * expected.sigmas)
    assert _injection_errors(feeder, learned).mean() < 0.9 * _injection_errors(feeder, held).mean()
    assert 0.88 < np.mean(inside) < 0.99


@pytest.mark.parametrize("method", COUPLINGS)
def test_a_model_makes_a_thin_feeder_observable(folder, feeder, method):
    scan, truth = feeder.scan(49)
    assert tieline.estimate(GRID, scan).status == "partial"
    result = tieline.estimate(GRID, scan, method=method, injections=folder / "model")
    assert (result.status, result.summary["retrain"]) == ("ok", False)
    assert np.abs(result.va - truth.va).max() < 0.1
    assert result.measurements.source.tolist().count("pseudo") == len(feeder.smart)


@pytest.mark.parametrize("fault", [*_CASES, "missing"])
def test_bad_and_missing_inputs_are_replaced(folder, feeder, fault):
    scan = feeder.scan(77)[0]
    spoilt = scan.take(np.arange(len(scan)) != 3) if fault == "missing" else _spoilt(feeder, scan, fault, 1)
    clean, result = (
        tieline.estimate(GRID, one, method="linear-wlav", injections=folder / "model") for one in (scan, spoilt)
    )
    assert result.summary["injections"][0]["replaced_inputs"]
    if fault != "missing":
        assert result.summary["rejected"] == scan.readings.id[scan.values != spoilt.values].tolist()
    assert np.abs(result.va - clean.va).max() < 0.05


@pytest.mark.parametrize(("bus", "megawatts"), [(21, -0.4), (25, 0.6), (27, -0.6)])
def test_a_real_jump_that_two_meters_show_is_followed(folder, bus, megawatts):

    feeder = SmartFeeder(GRID)
    usual = feeder._scheduled
    feeder._scheduled = lambda step: usual(step) - megawatts / GRID.base_mva * (np.arange(33) == bus - 1)
    scan, truth = feeder.scan(49)
    result = tieline.estimate(GRID, scan, injections=folder / "model")
    assert not result.summary["rejected"]
    assert "cannot place" in result.summary["warnings"][0]
    assert result.branches.p_from_mw[0] == pytest.approx(truth.branches.p_from_mw[0], rel=0.06)


@pytest.mark.parametrize(("factor", "cause"), [(-1, "flip its signs"), (1000, "it is in MW")])
def test_a_history_in_the_wrong_sign_or_unit_is_refused(feeder, factor, cause):
    history = tabulated(feeder.history())
    assert cause in refusal(learn, whole(GRID), replace(history, values=factor * history.values), feeder.scan(0)[0])


def test_it_says_when_to_retrain(folder):
    order = np.random.default_rng(0).permutation(len(GRID.loads))
    for loads in (2.5 * GRID.loads.p_mw, GRID.loads.p_mw[order]):
        scan = replace(SmartFeeder(changed(GRID, "loads", p_mw=loads)).scan(48)[0], grid=GRID)
        summary = tieline.estimate(GRID, scan, injections=folder / "model").summary
        assert summary["retrain"]
        assert any("time to retrain" in warning for warning in summary["warnings"])


def test_a_model_for_another_grid_or_other_meters_is_refused(folder, feeder, tmp_path):
    scan, _ = feeder.scan(1)
    model = folder / "model"
    assert "another grid (acdc33)" in refusal(tieline.Estimator, case("case33bw"), injections=model)
    longer = changed(GRID, "branches", impedance=GRID.branches.impedance * (1 + (GRID.branches.id == 4)))
    assert "differs in branch 4 (4 to 5)" in refusal(tieline.Estimator, longer, injections=model)
    assert "other meters" in refusal(tieline.estimate, GRID, scan.take(np.arange(5)), injections=model)
    (tmp_path / "cut").write_bytes(model.read_bytes()[:5000])
    np.savez(tmp_path / "pickled.npz", head=np.array([{}], dtype=object))
    for path in (tmp_path / "cut", tmp_path / "pickled.npz", folder / "scans.csv"):
        assert "not a model" in refusal(tieline.Estimator, GRID, injections=path)
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(model).namelist())


def test_a_stored_model_opens_without_scikit_learn(folder):
    script = (
        "import sys, tieline; sys.modules['sklearn'] = None; grid = tieline.read_grid('acdc33')\n"
        "print(tieline.estimate(grid, tieline.read_measurements('scans.csv', grid), injections=sys.argv[1]).status)"
    )
    words = [sys.executable, "-c", script, SAMPLES / "injections-v1.npz"]
    assert subprocess.run(words, cwd=folder, capture_output=True, text=True, check=True).stdout.strip() == "ok"


@pytest.mark.slow
def test_each_area_learns_from_its_own_data_and_the_services_use_it(folder, tmp_path):
    shutil.copy(folder / "scans.csv", tmp_path)
    (tmp_path / "history.csv").write_text(
        "".join((folder / "history.csv").read_text().splitlines(True)[: 1 + 54 * 240])
    )
    split = ["split", "acdc33", "scans.csv", "--areas", "grid", "--method", "linear-wlav", "--no-report", "--out", "d"]
    assert "spans several areas" in cli(*split, "--injections", folder / "model", cwd=tmp_path, expect=2).stderr
    for area in ("ac", "dc-1", "dc-2"):
        learn = ("learn", "acdc33", "history.csv", "--meters", "scans.csv", "--samples", 500, "--linear")
        cli(*learn, "--area", area, "--out", area, cwd=tmp_path)
        split += ["--injections", area]
    cli(*split, cwd=tmp_path)
    agents = [subprocess.Popen(command("agent", own, "--once")) for own in (tmp_path / "d").iterdir() if own.is_dir()]
    assert [agent.wait(120) for agent in agents] == [0, 0, 0]
    summaries = [summary_in(place) for place in (tmp_path / "d" / "ac" / "results").iterdir()]
    assert [(one["status"], one["retrain"], one["rejected"]) for one in summaries] == [("ok", False, [])] * 4


def test_history_is_mended_and_reported(tmp_path):
    def table(start, hours, change=lambda rows: rows):
        stamps = [start + timedelta(hours=hour) for hour in range(hours)]
        rows = [f"m{bus},p_inj,{bus},{-0.1 - at % 24 / 500},{t}" for at, t in enumerate(stamps) for bus in (2, 3, 4)]
        (tmp_path / "h.csv").write_text("\n".join(["id,type,element,value,time", *change(rows)]))
        return tabulated(read_measurement_file(tmp_path / "h.csv", GRID, TableOptions(is_history=True)))

    clean = table(datetime(2026, 10, 20), 240)
    assert (clean.notes, clean.values.shape, clean.period) == ([], (240, 3), 3600)

    def spoil(rows):
        again = [row.replace(",-0.1", ",-0.2") for row in rows if "10-25 02:" in row]
        return rows[:30] + rows[45:100] + rows[101:] + rows[200:202] + again

    mended = table(datetime(2026, 10, 20), 240, spoil)
    for note in ("2 readings are there twice", "clock goes back at 2026-10-25T02", "gaps of 5 periods", "1 missing"):
        assert note in " ".join(mended.notes)
    assert np.allclose(mended.values, np.delete(clean.values, range(10, 15), axis=0), rtol=0, atol=1e-12)
    spring = table(datetime(2026, 3, 25), 240, lambda rows: [row for row in rows if "03-29 02:" not in row])
    assert spring.notes == ["the clock goes forward after 2026-03-29T01:00:00"]
    assert "too little history" in refusal(table, datetime(2026, 1, 1), 48)


def test_the_mixture_keeps_the_correlation_between_loads(feeder):
    history = feeder.history()
    assert set(history.readings.source) == {SOURCES.index("ami")}
    known = tabulated(history).values
    assert np.abs(np.corrcoef(draw_injections(known, 5000, 0).T) - np.corrcoef(known.T)).max() < 0.08


@pytest.mark.parametrize("areas", [1, 2])
def test_a_model_says_when_it_no_longer_fits_the_switching(folder, feeder, areas):
    scan = feeder.scan(2)[0].at(0)
    opened = table_of(GRID, "type,element,value,sigma,time\nstatus,17,open,,60")
    closed = table_of(GRID, "type,element,value,sigma,time\nstatus,17,closed,,120")
    with tieline.Estimator(GRID, areas=areas, injections=folder / "model") as estimator:
        before = estimator.estimate(scan)
        switched = estimator.estimate(scan.at(60).followed_by(opened))
        restored = estimator.estimate(scan.at(120).followed_by(closed))
    fits = [result.summary["injections"][0]["fits_switching"] for result in (before, switched, restored)]
    assert fits == [True, False, True]
    assert "no longer fits the switching of branch 17" in " ".join(switched.summary["warnings"])
    sigmas = [result.measurements.query("source == 'pseudo'").sigma.median() for result in (before, switched)]
    assert sigmas[1] > 2 * sigmas[0]
