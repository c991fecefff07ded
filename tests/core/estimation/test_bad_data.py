import numpy as np
import pytest

import tieline
from helpers import distance, run, shifted, simulated, statuses
from tieline.launcher.session import Session, divide
from tieline_core.methods.options import Options


def without(scan, ids):
    return scan.take(~np.isin(scan.readings.id, ids))


def test_on_clean_data_robust_is_wls():
    grid, scan, _ = simulated("case300")
    robust = run(grid, scan, 3)
    assert distance(robust, run(grid, scan, method="wls")) < 1e-9
    assert robust.summary["rejected"] == []
    assert robust.summary["chi_square"]["passed"]


@pytest.mark.parametrize(("name", "seeds"), [("case118", 30), ("case1354pegase", 30)])
@pytest.mark.slow
def test_three_percent_of_gross_errors(name, seeds):
    totals = np.zeros(6)
    for seed in range(seeds):
        grid, scan, truth = simulated(name, seed=seed, bad_share=0.03)
        result, true = run(grid, scan, 4), truth.columns("measurements")
        clean = run(grid, simulated(name, seed=seed)[1], method="wls", uncertainty=False)
        flagged, good = np.array(statuses(result, "measurements")) == "bad", true["status"] == "ok"
        gross = np.abs(true["value"] - true["estimate"]) > 20 * true["sigma"]
        errors = [np.abs(one.vm - truth.vm).mean() for one in (result, clean)]
        totals += [*errors, (flagged & gross).sum(), gross.sum(), (flagged & good).sum(), good.sum()]
    error_ratio, caught, wronged = totals[::2] / totals[1::2]
    assert error_ratio <= 1.10
    assert caught >= 0.99
    assert wronged <= 0.001


@pytest.mark.parametrize("seed", range(3))
def test_the_verdict_is_that_of_any_division_and_the_answer_that_of_wls_on_the_rest(seed):
    grid, scan, _ = simulated("case300", seed=seed, bad_share=0.03, metering="sparse", pmu_share=0.1)
    central, divided = run(grid, scan), run(grid, scan, 7)
    assert statuses(central, "measurements") == statuses(divided, "measurements")
    assert central.summary["rejected"]
    assert distance(divided, run(grid, without(scan, central.summary["rejected"]), method="wls")) < 1e-7


def test_bad_readings_at_the_boundary():
    grid, scan, _ = simulated("case118")
    area, columns = divide(grid, 4, "coordinator").of_bus, scan.columns()
    ties = np.flatnonzero(area[grid.branches.from_bus] != area[grid.branches.to_bus])
    on_tie = (columns["type"] == "p_flow") & (scan.readings.element == ties[0])
    at_end = (columns["type"] == "q_inj") & (scan.readings.element == grid.branches.to_bus[ties[-1]])
    ids = scan.readings.id[on_tie | at_end].tolist()
    assert run(grid, shifted(scan, **dict.fromkeys(ids, 5.0)), 4).summary["rejected"] == ids


@pytest.mark.parametrize("error", [0.3, 137.0, 3e3, 1e9, 1e300])
def test_absurd_and_huge_errors(error):
    grid, scan, _ = simulated("case118")
    result = run(grid, shifted(scan, m5=error, m200=100 * error, m500=-100 * error), 2)
    assert result.summary["rejected"] == ["m5", "m200", "m500"]
    assert distance(result, run(grid, without(scan, ["m5", "m200", "m500"]), method="wls")) < 1e-7


def test_a_meter_that_goes_bad_and_recovers_in_a_running_estimator():
    grid, scan, _ = simulated("case118")
    with Session(grid, 1, Options(uncertainty=False)) as session:
        scans = (scan, scan, shifted(scan, m300=3), shifted(scan, m300=3), scan, shifted(scan, m1=1e9), scan)
        assert [session.estimate(one).summary["rejected"] for one in scans] == [
            [],
            [],
            ["m300"],
            ["m300"],
            [],
            ["m1"],
            [],
        ]


def test_wls_warns_where_robust_rejects():
    grid, scan, _ = simulated("case118")
    summary = run(grid, shifted(scan, m300=10), method="wls").summary
    assert summary["chi_square"]["passed"] is False
    assert "fit worse" in summary["warnings"][0]


def test_readings_of_which_most_are_wrong_give_no_answer():
    grid, scan, _ = simulated("case39", bad_share=0.6)
    assert isinstance(run(grid, scan).error, tieline.InconsistentReadingsError)
