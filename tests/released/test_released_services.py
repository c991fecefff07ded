"""Deployments that the release wrote go on running, alone and beside services that still run the release."""

import json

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
    run_next_scan,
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
