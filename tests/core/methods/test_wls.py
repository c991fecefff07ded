import random

import numpy as np
import pytest

from helpers import case, distance, exact_at, phasors, run, simulated
from tieline.launcher.session import Session
from tieline_core.methods.options import Options
from tieline_core.model.equations import NetworkEquations, RowList
from tieline_core.running.team import InProcessTeam
from tieline_sims.bench import peers
from tieline_sims.bench.cases import moving_scans
from tieline_sims.metering import meters_of
from tieline_sims.simulation import scheduled_with


@pytest.mark.parametrize("name", ["case118", "case300", "case1354pegase", "case9241pegase"])
def test_any_number_of_areas_gives_the_central_answer(name):
    grid, scan, _ = simulated(name)
    central = run(grid, scan, method="wls", tolerance=1e-11, uncertainty=False)
    for areas in (2, 4, 8, 16):
        assert distance(run(grid, scan, areas, method="wls", tolerance=1e-11, uncertainty=False), central) < 1e-8
    assert distance(run(grid, scan, 4, method="wls", uncertainty=False), central) < 1e-6


@pytest.mark.parametrize("peer", [peers.PowerGridModel, peers.Pandapower])
def test_the_optimum_is_that_of_other_tools(peer):
    grid, scan, _ = simulated("case118" if peer is peers.PowerGridModel else "case39")
    ours = run(grid, scan, 3, method="wls")
    theirs = peers.phasors(grid, peer(grid, scan, 1e-10).first())
    assert np.abs(peers.phasors(grid, (ours.vm, ours.va)) - theirs).max() < 1e-8


@pytest.mark.parametrize("metering", ["full", "sparse"])
@pytest.mark.parametrize("name", ["case6515rte", "case_ACTIVSg10k", "case13659pegase"])
def test_hard_grids_need_no_hint(name, metering):
    grid, scan, truth = simulated(name, metering=metering)
    result = run(grid, scan, 2, method="wls")
    assert result.summary["objective"] / result.summary["degrees_of_freedom"] == pytest.approx(1, abs=0.06)
    assert (np.abs(result.vm - truth.vm) < 6 * result.columns("buses")["vm_sigma_pu"]).all()


ALONE = {
    "injections": [("vm", [0]), ("p_inj q_inj", range(39))],
    "flows at the from end": [("vm", [0]), ("p_flow q_flow", range(46), 0)],
    "flows at the to end": [("vm", [0]), ("p_flow q_flow", range(46), 1)],
    "voltage phasors": [("vm va", range(39))],
    "current phasors": [("vm va", [0]), ("i_mag i_ang", range(46), 0)],
    "injected current phasors": [("vm va", [30]), ("i_inj_mag i_inj_ang", range(39))],
    "current angles set the frame": [("vm", [0]), ("p_flow q_flow", range(46), 0), ("i_mag i_ang", [3, 9], 1)],
    "ammeters": [("vm", [0]), ("p_inj q_inj i_inj_mag", range(39)), ("i_mag", range(46), 1)],
}


@pytest.mark.parametrize("areas", [1, 4])
@pytest.mark.parametrize("kind", ALONE)
def test_each_kind_of_meter_recovers_the_power_flow(kind, areas):
    scan, truth = exact_at(case("case39"), meters_of(*ALONE[kind]))
    assert distance(run(case("case39"), scan, areas), truth) < 1e-7


@pytest.mark.parametrize("turn", [40, 175, -170])
def test_angle_readings_set_the_frame(turn):
    grid, scan, _ = simulated("case118", pmu_share=0.2)
    is_angle = np.isin(scan.columns()["type"], ("va", "i_ang"))
    turned = scan.with_values(np.where(is_angle, (scan.values + turn + 180) % 360 - 180, scan.values))
    expected = phasors(run(grid, scan)) * np.exp(1j * np.radians(turn))
    assert np.abs(phasors(run(grid, turned, 3)) - expected).max() < 1e-7


def test_error_bars_are_those_of_the_dense_inverse():
    grid, scan, _ = simulated("case300")
    result = run(grid, scan, 4, method="wls")
    rows, state = RowList(result.tables.network), result.tables.state
    rows.add_meters(scan.readings)
    values, free = NetworkEquations(rows).values, np.flatnonzero(result.tables.outcome.variances)
    nudges = 1e-7 * np.eye(600)[free].reshape(-1, 300, 2)
    weighted = np.array([values(state + h) - values(state - h) for h in nudges]).T / 2e-7 / 0.001
    inverse, buses = np.linalg.inv(weighted.T @ weighted), result.columns("buses")
    ours = np.column_stack([np.radians(buses["va_sigma_degree"]), buses["vm_sigma_pu"]]).ravel()
    assert len(free) == 599
    assert ours[free] == pytest.approx(np.sqrt(np.diag(inverse)), rel=1e-3)
    spread = np.sqrt(1 - ((weighted @ inverse) * weighted).sum(axis=1))
    normalized = np.abs(scan.values * scan.readings.scale - values(state)) / 0.001 / spread
    assert result.columns("measurements")["normalized_residual"] == pytest.approx(normalized, rel=1e-2, abs=1e-3)


def test_intervals_cover_the_truth_and_clean_scans_are_left_alone():
    grid, exact, truth = simulated("case39", noise=False)
    noise, covered, alarms = np.random.default_rng(0), [], 0
    with Session(grid, 1, Options()) as session:
        for _ in range(1000):
            result = session.estimate(exact.with_values(noise.normal(exact.values, exact.sigmas)))
            spread = np.sqrt(result.tables.outcome.variances.reshape(-1, 2))
            errors = np.column_stack([np.radians(result.va - truth.va), result.vm - truth.vm])
            covered.append((np.abs(errors) < 1.96 * spread)[spread > 0].mean())
            alarms += (result.tables.outcome.verdicts == 1).any()
    assert 0.93 < np.mean(covered) < 0.97
    assert alarms < 10


@pytest.mark.parametrize("method", ["wls", "robust"])
def test_next_scans_send_only_vectors_and_stay_exact(method):
    grid, messages = case("case1354pegase"), []
    scans = moving_scans(grid, 4)
    dropped = scans[2].with_values(np.where(np.arange(len(scans[2])) % 50 == 0, np.nan, scans[2].values))
    from tieline_core.model.power_flow import PowerFlow
    from tieline_sims.simulation import MeteredGrid

    metered = MeteredGrid(PowerFlow(grid), scans[0].readings.meters())
    state = metered.flow.solve(scheduled_with(grid, np.full(len(grid.loads), 0.7)))
    stepped = metered.scan(
        np.random.default_rng(0).normal(metered.true_values(state), 0.001), np.full(len(dropped), 0.001)
    )
    reweighted = scans[3].with_values(scans[3].values, scans[3].sigmas * (1 + np.arange(len(dropped)) % 7))

    def team(parts, options):
        return InProcessTeam(parts, options, lambda sent: messages.extend(sent) or sent)

    with Session(grid, 4, Options(method, uncertainty=False), team) as session:
        for scan in (scans[0], scans[1], dropped, scans[3], stepped, reweighted):
            messages.clear()
            assert distance(session.estimate(scan), run(grid, scan, method="wls", tolerance=1e-11)) < 1e-6
            if scan is scans[1]:
                assert max(message.round for message in messages) < 5
                assert not any("matrix" in message.body for message in messages)


def test_the_order_of_letters_and_repeats_do_not_matter():
    grid, scan, _ = simulated("case118", bad_share=0.02)
    shuffler = random.Random(0)

    def team(parts, options):
        return InProcessTeam(parts, options, lambda sent: shuffler.sample(sent * 2, 2 * len(sent)))

    with Session(grid, 5, Options(), team) as session:
        assert distance(session.estimate(scan), run(grid, scan, 5)) == 0
