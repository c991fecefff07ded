import json
from functools import cache

import numpy as np
import pytest

import tieline
from helpers import case, changed, cli, distance, phasors, refusal
from tieline.launcher.session import Session
from tieline_core.methods.options import Options
from tieline_core.methods.tracking.innovations import LONGEST_BRIDGE
from tieline_core.model.equations import as_matrix
from tieline_core.running.team import InProcessTeam
from tieline_sims.bench.local_deployment import LocalDeployment
from tieline_sims.events import Event
from tieline_sims.metering import Accuracy
from tieline_sims.simulation import Simulation
from tieline_sims.studies.settings import Settings, executor_for
from tieline_sims.studies.tracking import SYSTEMS
from tieline_sims.studies.vsc_admm import WLS, _job


@cache
def series(name="case39", scans=24, **settings):
    return tuple(
        zip(*Simulation(accuracy=Accuracy(1e-3, 0.02, 0.01), scans=scans, **settings).run(case(name)), strict=True)
    )


def follow(scans, areas=1, method="track", grid=None, tap=list, **options):
    team = lambda parts, chosen: InProcessTeam(parts, chosen, tap)  # noqa: E731
    with Session(grid or scans[0].grid, areas, Options(method, **options), team) as session:
        return [session.estimate(scan) for scan in scans]


def errors(results, truths):
    return np.array([np.abs(phasors(a) - phasors(b)).mean() for a, b in zip(results, truths, strict=True)])


@pytest.mark.parametrize("name", SYSTEMS)
def test_as_many_sweeps_as_the_diameter_are_exact_and_fewer_are_not(name):
    system, sizes = SYSTEMS[name], []
    scans, truths = series(name, 12, events=(Event("load-step", 7), Event("gross-error", 9)))

    def watch(messages):
        sizes.extend(len(message.body["vector"]) for message in messages if message.kind == "belief")
        return messages

    central = follow(scans)
    for options in ({"sweeps": system.diameter, "tap": watch}, {"coupling": "tree"}, {"coupling": "coordinator"}):
        for one, other in zip(follow(scans, system.division, **options), central, strict=True):
            assert distance(one, other) < 1e-8
            for column in ("vm_sigma_pu", "va_forecast_degree"):
                assert np.allclose(one.columns("buses")[column], other.columns("buses")[column], rtol=0, atol=1e-6)
    assert 0 < max(sizes) < len(scans[0].grid.buses) / 2, "a quarter of the state"
    rough = follow(scans, system.division, sweeps=system.diameter - 1)
    assert distance(rough[5], central[5]) > 1e-7
    assert errors(rough, truths).mean() < 2 * errors(central, truths).mean()


def test_the_update_is_the_textbook_kalman_one():
    """With the prior's covariance written out in full, and the gain formed from it."""
    scans = series("case14", 6, fluctuation=0.001)[0]
    with Session(case("case14"), 1, Options("track", zero_injection="none"), InProcessTeam) as session:
        for scan in scans[:5]:
            session.estimate(scan)
        method = session.team.parties["area-1"].method.method
        priors, forecast, equations = method.priors, method.holt.forecast(1.0), method.solver.model.equations
        spread = priors.variance + priors.noise
        weights = priors.weight * priors.variance / spread
        expected = equations.values(forecast)
        result = session.estimate(scans[5])
    equations.values(forecast)
    slopes = as_matrix(equations.row_start, equations.row_pairs, equations.jacobian(), 14).toarray()[:, 1:]
    prior, scale = np.linalg.inv(slopes.T * weights @ slopes), scans[5].readings.scale
    innovations, noises = scans[5].values * scale - expected, (scans[5].sigmas * scale) ** 2
    noises *= np.maximum(innovations**2 / (noises + spread) / 9, 1)
    gain = prior @ slopes.T @ np.linalg.inv(slopes @ prior @ slopes.T + np.diag(noises))
    move = gain @ innovations
    assert np.abs((result.tables.state - forecast).ravel()[1:] - move).max() < 0.01 * np.abs(move).max()
    spread = np.sqrt(np.diag(prior - gain @ slopes @ prior))[::2]
    assert np.allclose(result.columns("buses")["vm_sigma_pu"], spread, rtol=0.01)


@pytest.mark.parametrize(("settings", "bound"), [({}, 0.8), ({"fluctuation": 0, "jitter": 0.04}, 1.0)])
def test_it_beats_static_estimation_within_its_error_bars(settings, bound):
    tracked, static, inside = 0, 0, []
    for seed in range(3):
        scans, truths = series(seed=seed, scans=30, **settings)
        results = follow(scans)
        tracked, static = tracked + errors(results, truths), static + errors(follow(scans, method="wls"), truths)
        inside += [
            np.abs(r.vm - t.vm) < 1.96 * r.columns("buses")["vm_sigma_pu"] for r, t in zip(results, truths, strict=True)
        ]
    assert tracked.sum() <= bound * static.sum()
    assert np.mean(inside) > 0.93


def test_a_load_step_is_followed_and_bad_data_is_not():
    events = (Event("load-step", 10), Event("gross-error", 15), Event("zero-reading", 20))
    scans, truths = series("case118", events=events)
    results = follow(scans, 3)
    assert [results[at].summary["event"] for at in (10, 15, 20)] == ["load change", "bad data", "bad data"]
    assert [len(result.summary["rejected"]) for result in results] == [at in (15, 20) for at in range(24)]
    assert results[15].summary["rejected"] == truths[15].summary["rejected"]
    assert errors(results, truths)[10:13].mean() < 1.2 * errors(follow(scans, method="robust"), truths).mean()
    assert not any(result.summary["suspect_branches"] for result in results)


@pytest.mark.parametrize(("row", "metered"), [(35, True), (20, True), (20, False)])
def test_a_branch_with_the_wrong_status_is_named(row, metered):
    grid, (scans, truths) = case("case118"), series("case118", 8, events=(Event("topology", 6, (row,)),))
    kept = metered | ~np.isin(np.arange(len(scans[0])), [354 + 2 * row, 355 + 2 * row])
    scans = [scan.take(kept) for scan in scans]
    results = follow(scans, 3)
    assert [r.summary["suspect_branches"] for r in results[5:]] == [[], [row + 1], []]
    assert [r.status for r in results[5:]] == ["ok", "ok", "ok"]
    assert [(error["element"], error["action"]) for error in results[6].summary["model_errors"]] == [
        (row + 1, "corrected")
    ]
    assert errors(results, truths).max() < 0.004
    opened = changed(grid, "branches", in_service=np.arange(186) != row)
    assert follow(scans[:2], 3, grid=opened)[1].summary["suspect_branches"] == [row + 1]


def test_the_forecast_bridges_a_blind_area_for_a_while_and_uneven_steps_work():
    scans, truths = series()
    blind = case("case39").buses.area[scans[0].readings.buses(case("case39"))] == "3"
    given = [scan.take(~blind) if 8 <= at < 21 else scan for at, scan in enumerate(scans)]
    times = [0, 1, 2, 5, 6, *range(8, 24)]
    results = dict(zip(times, follow([given[at] for at in times], "grid"), strict=True))
    assert [results[at].status for at in (6, 8, 21)] == ["ok", "partial", "ok"]
    assert "bridged by the forecast" in results[8].summary["message"]
    assert len(results[8].summary["bridged_buses"]) > 5
    assert np.abs(phasors(results[8]) - phasors(truths[8])).max() < 0.02
    assert np.isfinite(results[7 + LONGEST_BRIDGE].vm).all()
    assert results[8 + LONGEST_BRIDGE].summary["unobservable_buses"]
    widths = [results[at].columns("buses")["va_sigma_degree"].max() for at in (6, 8, 12)]
    assert widths == sorted(widths)


def test_scans_without_times_or_out_of_order_get_a_clear_message(tmp_path):
    grid, scans = case("case39"), series()[0]
    untimed = next(Simulation().run(grid))[0]
    assert "needs each scan's time" in refusal(tieline.estimate, grid, untimed, method="track")
    with tieline.Estimator(grid, method="track") as estimator:
        estimator.estimate(scans[3])
        assert "in order of time" in refusal(estimator.estimate, scans[2])
        assert estimator.estimate(scans[4]).summary["filter"] == "running"
    assert scans[0].at("1970-01-01T01:00:05+01:00").time == 5
    assert "number of seconds" in refusal(scans[0].at, np.inf)
    (tmp_path / "twice.csv").write_text("type,element,value,sigma,time\n" + "vm,1,1.0,0.01,2026-10-25T02:15\n" * 2)
    assert "clocks go back" in refusal(tieline.read_measurements, tmp_path / "twice.csv", grid)
    assert "closes one" in refusal(tieline.estimate, grid, scans[0], "grid", "track", sweeps=2)
    assert "no coupling 'admm'" in refusal(tieline.estimate, grid, scans[0], method="track", coupling="admm")
    cli("simulate", "case14", "--scans", 3, "--out", tmp_path / "s.csv")
    header, *rows = (tmp_path / "s.csv").read_text().splitlines()
    (tmp_path / "s.csv").write_text("\n".join([header, *rows[::-1]]))
    done = cli("estimate", "case14", "s.csv", "--method", "track", "--out", "out", cwd=tmp_path)
    assert "out of order (1 follows 2)" in done.stderr


def test_a_restarted_agent_recovers_its_filter_or_says_that_it_starts_anew(tmp_path):
    scans = series()[0]
    with LocalDeployment(
        tmp_path, case("case39"), 2, Options("track", sweeps=1), settle_seconds=0.0, report=False
    ) as deployment:
        for times in (range(5), range(5, 8), [8, 1.5], [9]):
            if times == [9]:
                (tmp_path / "area-2" / "memory.npz").write_bytes(b"torn")
            for time in times:
                deployment.feed(scans[int(time)].at(time))
            deployment.start(once=True)
            assert [process.wait(120) for process in deployment.processes.values()] == [0, 0]
    filters = [deployment.summary("area-2", time)["filter"] for time in (0, 4, 5, 1.5, 8, 9)]
    assert filters == ["started", "running", "recovered", "bypassed", "recovered", "started"]
    assert deployment.summary("area-1", 9)["filter"] == "recovered"
    assert deployment.distance("area-2", 8, follow(scans[:9])[8]) < 1e-7


def test_the_baselines_approach_least_squares():
    scans, division = series(fluctuation=0.001)[0][:2], SYSTEMS["case39"].division
    static = follow(scans, method="wls")
    assert distance(follow(scans, division, "diffusive", sweeps=2)[1], static[1]) < 0.02 * distance(*static)
    fits = [follow(scans, division, "consensus", sweeps=count)[1].columns("measurements") for count in (1, 200)]
    few, many = (((fit["value"] - fit["estimate"]) ** 2).sum() for fit in fits)
    assert many < few


@pytest.mark.slow
def test_a_study_does_not_depend_on_who_runs_its_samples():
    distributed = pytest.importorskip("distributed")

    def figures(*choice):
        with executor_for(*choice) as executor:
            answers = Settings(executor=executor).run(_job, [(WLS, 1, 3, seed) for seed in range(3)])
        return json.dumps([answer.errors.tolist() for (answer,) in answers])

    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert figures(1, None) == figures(2, None) == figures(1, cluster.scheduler_address)
