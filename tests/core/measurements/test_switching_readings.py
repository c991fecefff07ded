"""Breakers, taps and shunts as readings: what they mean, what is refused, and how long they hold."""

from dataclasses import replace

import numpy as np
import pytest

import tieline
from helpers import SAMPLES, case, changed, distance, refusal, run, statuses, table_of, with_switching
from tieline_core.measurements.switching_log import SwitchingLog
from tieline_core.methods.table import METHODS
from tieline_sims.simulation import Simulation

GRID = tieline.read_grid(SAMPLES / "grid-v2.json")
SCAN = next(Simulation().run(GRID))[0]
HEAD = "type,element,side,value,sigma"


def given(result, column):
    return dict(zip(result.branches.branch, result.branches[column], strict=True))


def test_the_stored_grid_of_version_2_opens_whole(tmp_path):
    tieline.write_grid(GRID, tmp_path / "again.json")
    for grid in (GRID, tieline.read_grid(tmp_path / "again.json")):
        assert grid.branches.ratio[3:] == pytest.approx([1.03, 1.03])
        assert grid.branches.closable.tolist() == [True, True, False, True, True]
        assert grid.taps.ratio[grid.taps.branch == 3] == pytest.approx(1 + 0.015 * np.arange(-9, 10))
        assert grid.taps.impedance[grid.taps.branch == 4] == pytest.approx([0.2j, 0.21j])
        assert grid.buses.shunt[2] == pytest.approx(0.0001 + 0.05j)
        flows = run(grid, replace(SCAN, grid=grid)).branches.set_index("branch")
        assert flows.loading_percent["L1"] == pytest.approx(200 * flows.loc["L1", ["i_from_ka", "i_to_ka"]].max())
        assert flows.loading_percent["T2"] == pytest.approx(2.5 * np.hypot(flows.p_from_mw, flows.q_from_mvar)["T2"])
        assert np.isnan(flows.loading_percent["L2"])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("status,L9,,open,", "sample has no branch 'L9'"),
        ("status,L1,,2,", "the value '2' is no state"),
        ("status,L1,,ajar,", "the value 'ajar' is no state"),
        ("status,L1,left,1,", "status takes the side from or to, or the bus plant or mill, or none for both"),
        ("status,L3,,closed,", "branch L3 cannot be closed"),
        ("tap,T1,,10,", "the tap 10 is beyond the range of branch T1, whose positions are -9 to 9"),
        ("tap,T1,,1.5,", "the tap 1.5 is no position"),
        ("tap,L1,,1,", "branch L1 has no tap changer"),
        ("ratio,T1,,103,", "the ratio 103 is impossible"),
        ("shunt_q,city,,5,", "sample has no bus 'city'"),
        ("status,L2,to,open,", "for the same element at the same time, it contradicts row 2"),
    ],
)
def test_what_the_grid_cannot_follow_is_refused_by_row(row, cause):
    assert f"row 3: {cause}" in refusal(table_of, GRID, f"{HEAD}\nstatus,L2,,closed,\n{row}")


@pytest.mark.parametrize("cells", ["transit,", "intermediate,", ",", "closed,bad", "1,invalid"])
def test_a_state_that_is_bad_or_in_transit_keeps_the_last_one(cells):
    scan = next(Simulation().run(changed(GRID, "branches", in_service=np.array([0, 1, 0, 1, 1], dtype=bool))))[0]
    doubtful = table_of(GRID, f"id,type,element,value,quality,sigma\nq1,status,L1,{cells},")
    with tieline.Estimator(GRID) as estimator:
        first = estimator.estimate(with_switching(GRID, scan, "status,L1,,,open", "status,L2,,,closed"))
        second = estimator.estimate(replace(scan, grid=GRID).followed_by(doubtful))
    assert distance(second, first) < 1e-7
    assert given(second, "from_closed") == {"L1": 0, "L2": 1, "L3": 0, "T1": 1, "T2": 1}
    assert second.summary["warnings"] == ["missing, marked as bad or in transit, so the last state is kept: q1 (row 2)"]
    assert (statuses(first, "measurements")[-1], statuses(second, "measurements")[-1]) == ("ok", "ignored")


def test_readings_hold_in_order_of_time_whatever_order_they_come_in():
    with tieline.Estimator(GRID, method="wls") as estimator:
        assert estimator.switch(table_of(GRID, f"{HEAD},time\ntap,T1,,5,,30\ntap,T1,,-1,,10")) == []
        taps = [given(estimator.estimate(SCAN.at(time)), "tap")["T1"] for time in (40, 5, 10, 29)]
        assert taps == [5, 2, -1, -1]
        (warning,) = estimator.switch(table_of(GRID, f"{HEAD},time\ntap,T1,,0,,10"))
        assert "is replaced" in warning
        assert given(estimator.estimate(SCAN.at(20)), "ratio")["T1"] == 1
        assert "switching readings alone" in refusal(
            estimator.estimate, table_of(GRID, f"{HEAD},time\nratio,T1,,1.01,,50")
        )
        latest = estimator.estimate(SCAN.at(50))
        assert (given(latest, "ratio")["T1"], np.isnan(given(latest, "tap")["T1"])) == (1.01, True)
        assert "takes only" in refusal(estimator.switch, SCAN)


@pytest.mark.parametrize("seed", range(5))
def test_the_log_gives_the_last_reading_up_to_any_time_also_after_it_was_stored(seed):
    random = np.random.default_rng(seed)
    log = SwitchingLog(GRID)
    said = {}
    for time in random.permutation(40).tolist():
        said[time] = {name: int(random.integers(2)) for name in ("L1", "L2", "T1") if random.random() < 0.6}
        rows = [f"status,{name},,{value},,{time}" for name, value in said[time].items()]
        if rows:
            log.record(table_of(GRID, "\n".join([f"{HEAD},time", *rows])))
        log.state_at(float(random.integers(40)))
    restored = SwitchingLog(GRID)
    assert restored.restore(log.export()) == []
    expected = {"L1": 1, "L2": 0, "L3": 0, "T1": 1, "T2": 1}
    for time in range(40):
        expected |= said[time]
        assert (
            log.state_at(time).to_closed.tolist() == restored.state_at(time).to_closed.tolist() == [*expected.values()]
        )


def test_a_log_that_outgrows_its_budget_refuses_the_times_that_it_forgot():
    log = SwitchingLog(GRID, most_bytes=5000)
    for time in range(60):
        log.record(table_of(GRID, f"{HEAD},time\ntap,T1,,{time % 9},,{time}"))
        assert log.state_at(time).tap[3] == time % 9
    assert "is remembered back to" in refusal(log.state_at, 3)


@pytest.mark.parametrize(
    ("method", "coupling"), [(name, coupling) for name, entry in METHODS.items() for coupling in entry.couplings]
)
def test_every_method_and_coupling_follows_a_switching(method, coupling):
    grid = case("case33bw")
    in_service = grid.branches.in_service ^ np.isin(grid.branches.id, [10, 35])
    ratios = np.where(grid.branches.id == 25, 0.98, 1.0)
    scan, truth = next(Simulation(noise=False).run(changed(grid, "branches", in_service=in_service, ratio=ratios)))
    rows = ["status,10,,,open", "status,35,,,closed", "ratio,25,,,0.98"]
    result = run(grid, with_switching(grid, scan, *rows).at(0), 2, method=method, coupling=coupling)
    assert (result.status, result.summary["rejected"]) == ("ok", [])
    assert distance(result, truth) < 1e-5
