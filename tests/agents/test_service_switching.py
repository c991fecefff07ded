"""Switching in running services, against fresh runs on grids that are edited to match."""

import re
import shutil

import numpy as np
import pytest

from helpers import SAMPLES, case, refusal
from switched_services import PATIENT, assert_equals_fresh_run, in_threads, scan_and_answer, switching
from tieline.deployment.earlier import EarlierSplit
from tieline.deployment.folders import Addresses, deploy
from tieline_agents.switching_store import SwitchingStore
from tieline_core.grid.division import Division, cut
from tieline_core.methods.options import Options
from tieline_sims.bench.local_deployment import LocalDeployment, wait_until


def feed_with_switching(deployment, grid, before, news, time):
    """Feed a scan that brings these rows, and return the fresh run's answer."""
    scan, answer = scan_and_answer(grid, f"{before} {news}", time)
    deployment.feed(scan.followed_by(switching(grid, news, time)) if news else scan)
    return answer


def test_processes_follow_switching_and_remember_it_through_a_kill(tmp_path):
    grid = case("case39")
    with LocalDeployment(tmp_path, grid, "grid", Options(), **PATIENT) as deployment:
        deployment.start()
        assert_equals_fresh_run(deployment, 0, feed_with_switching(deployment, grid, "", "", 0))
        first = "status,9,,open status,24,from,open ratio,21,,1.03"
        assert_equals_fresh_run(deployment, 10, feed_with_switching(deployment, grid, "", first, 10))

        # A file of switching alone, which dates from after the next scan, is all that tells of this.
        second = "status,9,,closed status,11,,open"
        deployment.feed(switching(grid, second, 25))
        wait_until((tmp_path / "area-1/inbox/done/00000025.000-switching.csv").exists, "the switching to be taken")
        deployment.kill("area-1")
        deployment.start("area-1")
        assert_equals_fresh_run(deployment, 30, feed_with_switching(deployment, grid, f"{first} {second}", "", 30))
        for time, rows in ((20, first), (5, "")):
            assert_equals_fresh_run(deployment, time, feed_with_switching(deployment, grid, rows, "", time))

        for name in deployment.parties:
            events = [event["event"] for event in deployment.events(name)]
            assert events.count("started") == (2 if name == "area-1" else 1)
            assert not {"fault", "file refused"} & set(events)
        assert sorted(int(path.name) for path in (tmp_path / "area-1/results").iterdir()) == [0, 5, 10, 20, 30]


FEEDER_STEPS = [
    "status,35,,closed status,8,,open",  # area-3 is now fed from area-1, with which it had no closed tie
    "status,30,,open",  # the end of area-4 goes dead
    "",
    "status,36,,closed",  # and is fed from area-3
    "status,35,to,open",  # which loses its supply at the other area's end
    "status,8,,closed status,30,,closed ratio,25,,0.98",
]


@pytest.mark.parametrize("coupling", ["coordinator", "tree", "admm"])
def test_ties_that_open_and_close_change_who_talks(tmp_path, coupling):
    grid = case("case33bw")
    deployment = LocalDeployment(tmp_path, grid, 4, Options(coupling=coupling), **PATIENT)
    # All the scans wait in the inboxes at the start, so each has to get the state of its own time.
    answers = []
    for time, news in enumerate(FEEDER_STEPS):
        answers.append(feed_with_switching(deployment, grid, " ".join(FEEDER_STEPS[:time]), news, time))
    with in_threads(tmp_path, deployment.parties):
        for time, answer in enumerate(answers):
            assert_equals_fresh_run(deployment, time, answer)


def test_an_absent_neighbours_end_of_a_tie_stays_as_last_known_through_an_update(tmp_path):
    grid = case("case33bw")
    options = Options(coupling="tree")
    deployment = LocalDeployment(tmp_path, grid, 4, options, **PATIENT)
    rows = FEEDER_STEPS[0]
    with in_threads(tmp_path, deployment.parties):
        assert_equals_fresh_run(deployment, 0, feed_with_switching(deployment, grid, "", rows, 0))

    hasty = {"deadline_seconds": 0.1, "startup_seconds": 0.0, "report": False}
    deploy(tmp_path, grid, None, deployment.division, options, Addresses(), hasty, EarlierSplit.in_folder(tmp_path))
    answer = feed_with_switching(deployment, grid, rows, "", 1)
    with in_threads(tmp_path, ["area-3"]):
        assert deployment.summary("area-3", 1)["local"]
    assert {row["status"] for row in deployment.buses("area-3", 1)} == {"ok"}
    assert deployment.distance("area-3", 1, answer) < 0.002


def test_a_tie_without_a_link_names_the_update(tmp_path):
    grid = case("case33bw")
    deployment = LocalDeployment(tmp_path, grid, 4, Options(coupling="admm"), **PATIENT | {"deadline_seconds": 1.0})
    for name, peer in (("area-1", "area-3"), ("area-3", "area-1")):  # as the first release left it
        config = tmp_path / name / "config.toml"
        config.write_text(re.sub(rf'\[\[peers]]\nname = "{peer}"\n(\w.*\n)*', "", config.read_text()))
    with in_threads(tmp_path, deployment.parties):
        feed_with_switching(deployment, grid, "", "status,35,,closed", 0)
        for name in ("area-1", "area-3"):
            summary = deployment.summary(name, 0)
            assert summary["status"] == "partial"
            assert "tieline split --update" in " ".join(summary["warnings"])


def test_the_stored_switching_of_version_1_opens_whole(tmp_path):
    grid = case("case14")
    _, (part, _) = cut(
        grid, Division(("north", "south"), np.isin(grid.buses.id, [1, 2, 4, 9], invert=True).astype(int))
    )
    shutil.copy(SAMPLES / "switching-v1.json", tmp_path / "switching.json")
    store = SwitchingStore(tmp_path, part.equipment)
    changes = [set(store.state_at(time).changes_from(part.equipment.normal_state)) for time in (0, 10, 20, 30)]
    assert changes == [set(), {"from_closed"}, {"from_closed", "ratio"}, {"from_closed", "ratio", "to_closed"}]

    (tmp_path / "switching.json").write_text("{}")
    assert "send the state of every switch again" in refusal(SwitchingStore, tmp_path, part.equipment)


def test_services_correct_a_tie_and_remember_it_through_a_restart(tmp_path):
    grid = case("case39")
    deployment = LocalDeployment(tmp_path, grid, "grid", Options(), **PATIENT)
    for time in (0, 1):
        answer = feed_with_switching(deployment, grid, "status,24,,open", "", time)
        with in_threads(tmp_path, deployment.parties):
            assert_equals_fresh_run(deployment, time, answer)
    summaries = [deployment.summary(name, 1) for name in deployment.holders]
    listed = [[(error["element"], error["action"]) for error in one["model_errors"]] for one in summaries]
    assert sorted(listed) == [[], [(24, "corrected")], [(24, "corrected")]]
    first = deployment.summary("area-1", 0)
    assert 3 * summaries[0]["traffic"]["rounds"] < first["traffic"]["rounds"]
