"""A current's angle against the voltage of its own node."""

from functools import cache

import numpy as np
import pytest

from helpers import chain, distance, exact_at, make_grid, make_scan, phasors, run, shifted, statuses
from tieline_core.measurements.meters import CODES
from tieline_sims.metering import meters_of

AREAS = [0, 0, 0, 1, 1, 1]


@cache
def feeder(*more):
    """Every line has its sensor at the to end, so the tie's is read by the area beyond it."""
    grid = chain(6)
    return grid, *exact_at(grid, meters_of(("vm", [0, 4]), ("i_mag i_ang_local", range(5), 1), *more))


def test_its_code_comes_after_those_that_stored_files_hold():
    assert CODES["i_ang_local"] == CODES["lcc_status"] + 1 == 32


@pytest.mark.parametrize("areas", [1, [0, 1]])
@pytest.mark.parametrize(("voltage_angle", "turn"), [("", 0), ("va,1,,170,0.1", 170)])
def test_it_is_the_lag_behind_the_voltage_and_sets_no_reference(areas, voltage_angle, turn):
    grid = make_grid([1, 2], [(1, 2, 0.02, 0.1)], loads=[{"bus": 2, "p_mw": 1}])
    scan = make_scan(grid, f"vm,1,,1.05,0.01 i_mag,1,from,0.5,0.01,pu i_ang_local,1,from,390,1 {voltage_angle}")
    far_end = 1.05 - (0.02 + 0.1j) * 0.5 * np.exp(-1j * np.radians(30))
    assert phasors(run(grid, scan, areas)) == pytest.approx(np.array([1.05, far_end]) * np.exp(1j * np.radians(turn)))


@pytest.mark.parametrize("areas", [1, AREAS])
@pytest.mark.parametrize("method", ["wls", "robust", "bilinear", "exponential", "track", "socp", "linear-wlav"])
def test_with_ammeters_it_fixes_the_grid(method, areas):
    grid, scan, truth = feeder()
    result = run(grid, scan.at(0), areas, method=method)
    assert distance(result, truth) < 1e-5
    assert set(statuses(result, "measurements")) <= {"ok", "critical"}


@pytest.mark.parametrize("method", ["socp", "linear-wlav"])
def test_the_papers_convex_models_ignore_it_with_a_warning(method):
    grid, scan, _ = feeder(("p_flow q_flow", range(5), 0))
    result = run(grid, scan, method=method, variant="paper")
    verdicts = np.array(statuses(result, "measurements"))
    assert set(verdicts[scan.columns()["type"] == "i_ang_local"]) == {"ignored"}
    assert any("no place for i_ang_local" in warning for warning in result.summary["warnings"])


def test_alone_it_fixes_nothing():
    grid = chain(2)
    scan = make_scan(grid, "vm,1,,1,0.01 i_ang_local,1,from,20,1")
    assert statuses(run(grid, scan)) == ["ok", "unobservable"]


@pytest.mark.parametrize("areas", [1, AREAS])
def test_a_wrong_one_on_a_tie_is_rejected(areas):
    grid, scan, truth = feeder(("p_inj q_inj", range(6)), ("p_flow q_flow", range(5), 0))
    row = np.flatnonzero(scan.columns()["type"] == "i_ang_local")[2]
    result = run(grid, shifted(scan, **{scan.readings.id[row]: 25}), areas)
    assert np.flatnonzero(np.array(statuses(result, "measurements")) == "bad").tolist() == [row]
    assert distance(result, truth) < 1e-7


def test_a_current_of_zero_fixes_the_far_end_whatever_its_angle():
    grid = chain(2)
    scan = make_scan(grid, "vm,1,,1.02,0.01 i_mag,1,from,0,0.001 i_ang_local,1,from,77,1")
    assert phasors(run(grid, scan)) == pytest.approx([1.02, 1.02])


def test_noisy_voltmeters_across_short_lines_do_not_turn_the_start_round():
    grid = make_grid([1, 2], [(1, 2, 1e-3, 1e-3)], loads=[{"bus": 2, "p_mw": 1}])
    scan = make_scan(grid, "vm,1,,1,0.003 vm,2,,1.004,0.003 i_mag,1,from,0.01,0.0001,pu i_ang_local,1,from,45,0.5")
    result = run(grid, scan, method="wls")
    assert result.summary["iterations"] <= 4
    assert result.vm[0] - result.vm[1] == pytest.approx(0.01 * 2**0.5 * 1e-3, rel=1e-3)
