"""Deployments that the release wrote go on running, alone and beside services that still run the release."""

import json
import re
import shutil

import pytest

from released import cases
from released.support import (
    DATA,
    NoReleaseError,
    assert_next_results,
    cli,
    extract_release,
    parties,
    read_json,
    read_table,
    renew_keys_and_ports,
    run_next_scan,
    run_services,
)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The import path of the released code."""
    try:
        return extract_release(tmp_path_factory.mktemp("release"))
    except NoReleaseError as reason:
        pytest.skip(str(reason))


def next_summaries(deployment):
    return [read_json(path) for path in deployment.glob("*/results/2/summary.json")]


def assert_no_trouble(logs):
    for party, events in logs.items():
        names = {event["event"] for event in events}
        assert "scan done" in names, party
        assert not names & {"memory discarded", "file refused", "fault"}, events


@pytest.mark.parametrize("name", cases.DEPLOYMENTS)
def test_a_stored_deployment_takes_its_next_scan(name, tmp_path, monkeypatch):
    stored = DATA / "deployments" / name
    deployment = tmp_path / name
    logs = run_next_scan(name, deployment)

    assert_no_trouble(logs)
    assert_next_results(name, deployment)
    if name == "tree-track":
        assert [summary["filter"] for summary in next_summaries(deployment)] == ["recovered", "recovered"]

    old_files = [*stored.glob("*/results/*/*"), *stored.glob("*/inbox/done/*")]
    assert old_files
    for path in old_files:
        assert (deployment / path.relative_to(stored)).read_bytes() == path.read_bytes()

    monkeypatch.chdir(deployment)
    for folder in parties(stored):
        status = json.loads(cli(f"status {folder.name} --json", expect=1))
        assert status.keys() >= read_json(folder / "status.json").keys()
        assert status["health"] == "down"
        assert status["scans"] == {"ok": 1}


@pytest.mark.parametrize(
    ("name", "not_upgraded"),
    [("coordinator", "coordinator"), ("coordinator-lcc", "north south"), ("tree-track", "north"), ("admm", "south")],
)
def test_services_of_two_releases_estimate_together(name, not_upgraded, release, tmp_path):
    deployment = tmp_path / name
    logs = run_next_scan(name, deployment, dict.fromkeys(not_upgraded.split(), release))

    assert_no_trouble(logs)
    assert_next_results(name, deployment)
    assert any(summary["rejected"] for summary in next_summaries(deployment))


def switched_beside_the_release(release, folder, row):
    """The summaries of the next scan, when north has this switching and south still runs the release."""
    shutil.copytree(DATA / "deployments" / "coordinator", folder)
    renew_keys_and_ports(folder)
    for party in ("north", "south"):
        text = (DATA / "next" / "coordinator" / party / "scan.csv").read_text()
        (folder / party / "inbox" / "next.csv").write_text(text + (f"{row},,2\n" if party == "north" else ""))
        config = folder / party / "config.toml"
        config.write_text(re.sub(r"deadline_seconds = .*", "deadline_seconds = 2.0", config.read_text()))
    run_services(folder, {"south": release}, exit_codes=(0, 3))
    return {party: read_json(folder / party / "results/2/summary.json") for party in ("north", "south")}


def test_an_area_switches_inside_itself_beside_a_neighbour_of_the_first_release(release, tmp_path):
    summaries = switched_beside_the_release(release, tmp_path / "grid", "s,ratio,3,,1.0005")
    assert [summary["absent"] for summary in summaries.values()] == [[], []]
    assert read_table(tmp_path / "grid/north/results/2/branches.csv").ratio[2] == 1.0005


def test_an_area_that_switches_a_tie_refuses_a_neighbour_of_the_first_release_by_name(release, tmp_path):
    summaries = switched_beside_the_release(release, tmp_path / "grid", "s,ratio,4,,0.9805")
    assert [(summary["status"], summary["absent"]) for summary in summaries.values()] == [
        ("partial", ["south"]),
        ("partial", ["north"]),
    ]
    assert "the release of Tieline in south cannot follow" in " ".join(summaries["north"]["warnings"])
