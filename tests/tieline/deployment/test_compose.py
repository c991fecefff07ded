"""docker-compose.yml without Docker: each service's own command, in network and mount namespaces of its own."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from helpers import ROOT, case, cli, run
from tieline.launcher.session import divide
from tieline_core.grid.division import cut
from tieline_sims.bench.local_deployment import LocalDeployment, wait_until
from tieline_sims.simulation import Simulation

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_the_compose_files_are_valid(tmp_path):
    cli("split", "case39", "--areas", "grid", "--out", tmp_path / "local")
    cli("split", "case39", "--areas", "grid", "--coupling", "tree", "--named-hosts", "--out", tmp_path / "named")
    for folder, count in ((ROOT, 8), (tmp_path / "local", 4), (tmp_path / "named", 3)):
        words = ["docker-compose", "--profile", "neighbours", "config"]
        services = yaml.safe_load(subprocess.run(words, cwd=folder, capture_output=True, check=True).stdout)["services"]
        assert len(services) == count
        assert all(len(service["volumes"]) == 1 for name, service in services.items() if "prepare" not in name)


class Hosts(LocalDeployment):
    """The services of one profile, joined by a bridge that has no way out."""

    def __init__(self, folder, profile, grid, coupling):
        self.folder = folder
        self.processes = {}
        self.spaces = {}
        self.prepare, *self.parties = [n for n, s in SERVICES.items() if s.get("profiles", [""]) == [profile]]
        self.division = divide(grid, "grid", coupling)
        self.parts = cut(grid, self.division)[1]
        self.holders = [part.name for part in self.parts]

    def connect(self):
        for at, name in enumerate(["switch", self.prepare, *self.parties]):
            subprocess.run(["ip", "netns", "add", f"tieline-{os.getpid()}-{at}"], check=True)
            self.spaces[name] = f"tieline-{os.getpid()}-{at}"
        self.inside("switch", "ip link add br0 type bridge && ip link set br0 up")
        with (self.folder / "hosts").open("w") as hosts:
            for at, name in enumerate(self.parties, 1):
                veth = f"ip link add v{at} type veth peer name eth0 netns {self.spaces[name]}"
                self.inside("switch", f"{veth} && ip link set v{at} master br0 up")
                self.inside(name, f"ip addr add 10.77.0.{at}/24 dev eth0 && ip link set eth0 up && ip link set lo up")
                print(f"10.77.0.{at} {name}", file=hosts)

    def __exit__(self, *_):
        super().__exit__()
        for space in self.spaces.values():
            subprocess.run(["ip", "netns", "delete", space], check=True)

    def inside(self, name, script):
        subprocess.run(["ip", "netns", "exec", self.spaces[name], "sh", "-ec", script], check=True)

    def words(self, name, command):
        steps = ["mount -t tmpfs none /srv", f"mount --bind {self.folder}/hosts /etc/hosts"]
        for volume, target in (entry.split(":") for entry in SERVICES[name]["volumes"]):
            (self.folder / volume).mkdir(exist_ok=True)
            steps += [f"mkdir {target}", f"mount --bind {self.folder / volume} {target}"]
        steps += [f"cd {SERVICES[name].get('working_dir', '/srv')}", f"PATH={Path(sys.executable).parent}:$PATH"]
        script = "\n".join([*steps, f"exec {shlex.join(command)}"])
        return ["ip", "netns", "exec", self.spaces[name], "unshare", "--mount", "sh", "-ec", script]

    def start(self, *names):
        for name in names:
            with (self.folder / f"{name}.log").open("ab") as log:
                self.processes[name] = subprocess.Popen(self.words(name, SERVICES[name]["command"]), stderr=log)

    def drop(self, name, which):
        chains = "".join(
            f"chain {h} {{ type filter hook {h} priority 0; {which} drop; }}; " for h in ("input", "output")
        )
        self.inside(name, f"nft flush ruleset && nft 'table ip faults {{ {chains} }}'")


@pytest.mark.skipif(
    sys.platform != "linux" or os.geteuid() != 0 or not all(map(shutil.which, ["ip", "nft", "unshare"])),
    reason="network namespaces need root, iproute2 and nftables",
)
@pytest.mark.parametrize(
    ("profile", "name", "coupling"),
    [("", "three118", "coordinator"), ("neighbours", "hybrid33", "admm"), ("neighbours", "hybrid33", "tree")],
)
@pytest.mark.slow
def test_the_services_survive_loss_and_a_partition(tmp_path, profile, name, coupling):
    grid = case(name)
    scans = [scan for scan, _ in Simulation(scans=9).run(grid)]

    def assert_exact(time):
        central = run(grid, scans[time])
        for party in hosts.holders:
            assert hosts.summary(party, time)["status"] == "ok", hosts.events(party)
            assert hosts.distance(party, time, central) < 1e-6

    with Hosts(tmp_path, profile, grid, coupling) as hosts:
        hosts.connect()
        subprocess.run(hosts.words(hosts.prepare, SERVICES[hosts.prepare]["command"]), check=True, timeout=120)
        if coupling == "tree":
            for config in tmp_path.glob("*/config.toml"):
                config.write_text(config.read_text().replace('"admm"', '"tree"'))
        hosts.start(*hosts.parties)
        assert_exact(0)
        assert_exact(4)
        victim = hosts.parties[-1]
        check = hosts.words(victim, [*SERVICES[victim]["healthcheck"]["test"][1:], "--json"])
        assert json.loads(subprocess.run(check, capture_output=True, check=True).stdout)["health"] == "ok"

        hosts.drop(victim, "numgen inc mod 50 0")
        hosts.feed(scans[5])
        assert_exact(5)

        wait_until(lambda: not any(hosts.status(n)["pending_scans"] for n in hosts.parties), "all to be idle")
        hosts.feed(scans[6], [victim])
        wait_until(lambda: hosts.status(victim)["pending_scans"], "the victim's offer")
        hosts.processes[victim].send_signal(signal.SIGSTOP)  # only so that the scan cannot end before the cut
        hosts.feed(scans[6], set(hosts.holders) - {victim})
        wait_until(lambda: hosts.status(hosts.parties[0])["pending_scans"], "the scan to begin")
        hosts.drop(victim, "")
        hosts.processes[victim].send_signal(signal.SIGCONT)
        for party in hosts.holders:
            summary = hosts.summary(party, 6)
            assert summary["status"] == "partial"
            assert summary["local"] if party == victim else victim in summary["absent"]

        hosts.inside(victim, "nft flush ruleset")
        hosts.wait_until_linked()
        hosts.feed(scans[7])
        assert_exact(7)
