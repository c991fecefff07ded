"""Services as real processes: split, late and bad files, and parties that die."""

import csv
import json
import signal
import subprocess
from functools import cache
from time import sleep

import numpy as np
import pytest

from helpers import case, cli, command, run, summary_in
from tieline_agents.config import read_config
from tieline_core.methods.options import Options
from tieline_sims.bench.local_deployment import LocalDeployment, wait_until
from tieline_sims.simulation import Simulation

each_coupling = pytest.mark.parametrize("coupling", ["coordinator", "tree", "admm"])
QUICK = {"deadline_seconds": 2.0, "settle_seconds": 0.0, "report": False}


@cache
def series():
    """Scans, their truths and the central answers."""
    scans, truths = zip(*Simulation(scans=10, fluctuation=0.002).run(case("case39")), strict=True)
    return scans, truths, [run(case("case39"), scan) for scan in scans]


def assert_exact(deployment, *times):
    for time in times:
        for name in deployment.holders:
            assert deployment.summary(name, time)["status"] == "ok", deployment.events(name)
            assert deployment.distance(name, time, series()[2][time]) < 1e-6


def assert_partial(deployment, time, names, absent):
    for name in names:
        summary = deployment.summary(name, time)
        assert (summary["status"], set(absent) <= set(summary["absent"])) == ("partial", True)
        found = [row["status"] for row in deployment.buses(name, time)]
        assert set(found) <= {"ok", "lost"}
        assert found.count("ok") > 0.7 * len(found)
        assert deployment.distance(name, time, series()[1][time]) < 0.01


def strike_in_mid_scan(deployment, victim, time):
    """The victim has offered the scan, so the others begin it and then wait for a frozen process."""
    wait_until(
        lambda: not any(deployment.status(name)["pending_scans"] for name in deployment.holders), "all to be idle"
    )
    if victim in deployment.holders:
        deployment.feed(series()[0][time], [victim])
        wait_until(lambda: deployment.status(victim)["pending_scans"], "the victim's offer")
    deployment.processes[victim].send_signal(signal.SIGSTOP)
    others = [name for name in deployment.holders if name != victim]
    deployment.feed(series()[0][time], others)
    return others


@each_coupling
@pytest.mark.slow
def test_the_others_go_on_without_a_party_and_it_rejoins(tmp_path, coupling):
    scans = series()[0]
    with LocalDeployment(tmp_path, case("case39"), "grid", Options(coupling=coupling), **QUICK) as deployment:
        deployment.feed(scans[0])
        deployment.start(*deployment.parties[::-1])
        assert_exact(deployment, 0)

        others = strike_in_mid_scan(deployment, "area-3", 1)
        assert_partial(deployment, 1, others, ["area-3"])
        assert any(event["event"] == "try abandoned" for event in deployment.events(others[0]))
        assert cli("status", tmp_path / deployment.parties[0], expect=3).stdout.count("peer area-3: down") == 1
        deployment.processes["area-3"].send_signal(signal.SIGCONT)
        assert deployment.summary("area-3", 1)["local"]
        deployment.wait_until_linked()
        deployment.feed(scans[2])
        assert_exact(deployment, 2)

        victim = "area-1"  # it holds the reference bus
        others = strike_in_mid_scan(deployment, victim, 3)
        deployment.kill(victim)
        assert_partial(deployment, 3, others, [victim])
        deployment.start(victim)
        deployment.wait_until_linked()
        deployment.feed(scans[4])
        assert_exact(deployment, 4)
        assert_partial(deployment, 3, [victim], others)

        if coupling == "coordinator":
            strike_in_mid_scan(deployment, "coordinator", 5)
            deployment.kill("coordinator")
            assert all(deployment.summary(name, 5)["local"] for name in deployment.holders)
            assert_partial(deployment, 5, deployment.holders, [])
            deployment.start("coordinator")
            deployment.wait_until_linked()
            deployment.feed(scans[6])
            assert_exact(deployment, 6)

        status = json.loads(cli("status", tmp_path / "area-2", "--json").stdout)
        assert min(status["last_scan"]["latency_seconds"], status["traffic"]["bytes"]) > 0
        for process in deployment.processes.values():
            process.terminate()
        assert [process.wait(30) for process in deployment.processes.values()] == [0] * len(deployment.parties)
        assert deployment.events("area-2")[-1]["event"] == "stopped"
        assert "down" in cli("status", tmp_path / "area-2", expect=1).stdout


@each_coupling
def test_a_bad_file_harms_no_other_scan(tmp_path, coupling):
    scans = series()[0]
    inbox = tmp_path / "area-2" / "inbox"
    with LocalDeployment(tmp_path, case("case39"), "grid", Options(coupling=coupling), **QUICK) as deployment:
        own = [deployment.files(scan)["area-2"] for scan in scans]
        deployment.start()
        deployment.feed(scans[0])
        assert_exact(deployment, 0)
        written = (deployment.place("area-2", 0) / "buses.csv").stat()
        foreign = next(bus for bus in deployment.parts[1].grid.buses.id[~deployment.parts[1].own])
        (inbox / "again.csv").write_text(own[0])
        (inbox / "other-values.csv").write_text(own[0].replace(",0.001,", ",0.002,"))
        (inbox / "malformed.csv").write_text("type,element,value,sigma,time\np_what,1,1,1,1\n")
        (inbox / "foreign.csv").write_text(f"type,element,value,sigma,time\nvm,{foreign},1,0.01,7\n")
        (inbox / "far-future.csv").write_text(own[9].replace(",9\n", ",4000000000\n"))
        (inbox / "unfinished.csv.part").write_text(own[3][:100])
        deployment.feed(scans[1], ["area-1", "area-3"])
        deployment.feed(scans[2])
        assert_exact(deployment, 2)
        assert_partial(deployment, 1, ["area-1", "area-3"], ["area-2"])

        deployment.feed(scans[1], ["area-2"])  # late
        with (inbox / "slow.csv").open("w") as slow:
            print(own[3][: own[3].index("\n", 500) - 3], end="", file=slow, flush=True)
            sleep(0.1)  # the agent looks five times in that while
            slow.write(own[3][own[3].index("\n", 500) - 3 :])
        deployment.feed(scans[3], ["area-1", "area-3"])
        assert_exact(deployment, 3)
        assert deployment.summary("area-2", 1)["local"]
        assert deployment.summary("area-2", 4e9)["local"]
        deployment.feed(scans[5].take(np.arange(len(scans[5])) != 50))  # a meter drops out
        deployment.feed(scans[6])
        assert_exact(deployment, 6)

    reasons = {path.name: path.read_text() for path in (inbox / "refused").glob("*.why")}
    assert "already given the scan" in reasons.pop("other-values.csv.why")
    assert "no type 'p_what'" in reasons.pop("malformed.csv.why")
    assert "row 2: this meter stands in area-" in reasons.pop("foreign.csv.why")
    assert not reasons
    assert (inbox / "done" / "again.csv").exists()
    assert (inbox / "unfinished.csv.part").exists()
    assert (deployment.place("area-2", 0) / "buses.csv").stat().st_mtime_ns == written.st_mtime_ns


@pytest.mark.slow
def test_a_kill_at_each_step_of_writing_leaves_one_whole_result(tmp_path):
    """The process dies just before its nth rename, for each n."""
    dying = (
        "import os, sys\nfrom tieline.cli import main\nleft = [int(sys.argv.pop())]\n"
        "def hook(event, args):\n"
        "    if event == 'os.rename' and 'status' not in str(args[0]) and '.pyc' not in str(args[0]):\n"
        "        left[0] -= 1\n"
        "        left[0] or os.kill(os.getpid(), 9)\n"
        "sys.addaudithook(hook)\nmain()"
    )
    deployment = LocalDeployment(tmp_path, case("case39"), 1, Options(), **QUICK)
    deaths = 0
    for time in range(9):
        deployment.feed(series()[0][time])
        words = [command()[0], "-c", dying, "agent", tmp_path / "area-1", "--once", str(time + 1)]
        deaths += subprocess.run(words, capture_output=True, timeout=120).returncode == -9
        place = deployment.place("area-1", time)
        before = place.exists() and {path.name: path.stat().st_ino for path in place.iterdir()}
        assert not before or len(before) == 4
        cli("agent", tmp_path / "area-1", "--once")
        assert_exact(deployment, time)
        assert not before or before == {path.name: path.stat().st_ino for path in place.iterdir()}
    assert deaths == 8, "the last run must pass every step"
    assert len(list((tmp_path / "area-1" / "inbox" / "done").iterdir())) == 9


def test_split_gives_each_party_its_own_data_and_once_gives_the_answer(tmp_path):
    cli("simulate", "three118", "--out", "s.csv", cwd=tmp_path)
    printed = cli("split", "three118", "s.csv", "--areas", "grid", "--out", "d", cwd=tmp_path).stdout
    folders = sorted(path for path in (tmp_path / "d").iterdir() if path.is_dir())
    texts = {f: "".join(path.read_text() for path in f.rglob("*") if path.is_file()) for f in [*folders]}
    ids = []
    for folder in folders:
        key = folder / "secret.key"
        assert key.stat().st_mode & 0o777 == 0o600
        assert [other for other in folders if key.read_text().strip() in texts[other]] == [folder]
        assert (read_config(folder).listen or "tcp://127.0.0.1").startswith("tcp://127.0.0.1")
        grid = json.loads((folder / "grid.json").read_text())
        own = {bus["id"] for bus in grid["buses"] if bus["area"] == folder.name}
        assert len(grid["buses"]) <= len(own) + 4
        assert all(own & {line["from_bus"], line["to_bus"]} for line in grid.get("branches", []))
        assert {row["bus"] for row in grid.get("loads", []) + grid.get("generators", [])} <= own
        ids += [row["id"] for row in csv.DictReader(next(folder.glob("inbox/*.csv")).read_text().splitlines())]
    assert sorted(ids) == sorted(row["id"] for row in csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))

    lines = [line.partition("#")[0].split()[1:] for line in printed.splitlines()]
    processes = [subprocess.Popen(command(*words, "--once"), cwd=tmp_path) for words in lines]
    assert [process.wait(120) for process in processes] == [0] * 4
    cli("estimate", "three118", "s.csv", "--out", "central", cwd=tmp_path)

    def numbers(*paths):
        rows = [row for path in paths for row in csv.DictReader((path / "buses.csv").read_text().splitlines())]
        return np.array([[float(row[key]) for key in ("bus", "vm_pu", "va_degree", "vm_sigma_pu")] for row in rows])

    stores = [folder / "results" for folder in folders[:3]]
    assert np.abs(numbers(*stores) - numbers(tmp_path / "central")).max() < 1e-6
    assert [summary_in(store)["status"] for store in stores] == ["ok"] * 3

    again = ("split", "three118", "--areas", "grid", "--out", "d")
    assert "--update" in cli(*again, cwd=tmp_path, expect=2).stderr
    cli(*again, "--update", "--host", "coordinator=hub.example:7000", cwd=tmp_path)
    assert (folders[0] / "secret.key").read_text() in texts[folders[0]]
    assert read_config(folders[0]).peers[0].endpoint == "tcp://hub.example:7000"
    assert read_config(folders[3]).listen == "tcp://0.0.0.0:7000"


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("config.toml", "deadline_seconds = 5.0", "deadline_seconds = -1", "deadline_seconds"),
        ("config.toml", '"robust"', '"best"', "no method 'best'"),
        ("config.toml", "version = 1", "version = 2", "version"),
        ("config.toml", "uncertainty = true", 'uncertainty = "false"', "uncertainty must be"),
        ("config.toml", "report =", 'encoding = "nonsense"\nreport =', "no encoding"),
        ("secret.key", "\n", "#\n", "not a CURVE key"),
        ("grid.json", '"x_pu": 0.0411', '"x_pu": 0.05', "split again"),
    ],
)
def test_a_spoilt_folder_is_refused(tmp_path, name, old, new, cause):
    LocalDeployment(tmp_path, case("case39"), 1, Options())
    path = tmp_path / "area-1" / name
    path.write_text(path.read_text().replace(old, new))
    complaint = cli("agent", tmp_path / "area-1", "--once", expect=2).stderr
    assert name in complaint
    assert cause in complaint
