"""Real processes on real sockets."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import psutil
import pytest

import tieline
from helpers import cli, command, distance, run, simulated, summary_in
from tieline.launcher.session import Session, divide, real_team
from tieline_core.grid.division import split
from tieline_core.grid.part import whole
from tieline_core.methods.options import Options
from tieline_sims.bench.cases import peak_megabytes
from tieline_sims.bench.relay import Relay
from wire import messages_in


def test_no_interior_reading_or_line_parameter_crosses_the_wire():
    grid, scan, _ = simulated("case118", bad_share=0.01)
    relay = Relay(record=True)
    with Session(grid, 3, Options(), partial(real_team, reroute=relay.reroute)) as session:
        result = session.estimate(scan)
        area = session.division.of_bus
    relay.close()
    messages = [message for data in relay.recorded.values() for message, _ in messages_in(data)]
    arrays = [value for message in messages for value in message.body.values() if isinstance(value, np.ndarray)]
    sent = np.unique(np.abs(np.concatenate([array for array in arrays if array.dtype.kind == "f"])))
    lines = grid.branches.take(area[grid.branches.from_bus] == area[grid.branches.to_bus])
    parameters = np.concatenate([lines.impedance, 1 / lines.impedance, lines.from_shunt]).view(float)
    secrets = np.abs(np.concatenate([scan.values, scan.values * scan.readings.scale, parameters]))

    def on_the_wire(numbers):
        return [x for x in numbers if np.isclose(sent, x, rtol=1e-11, atol=0).any()]

    assert on_the_wire(secrets[secrets > 0]) == []
    assert on_the_wire(sent[-1:]), "the search must be able to find a number"
    ties = grid.branches.take(area[grid.branches.from_bus] != area[grid.branches.to_bus])
    assert {key for m in messages for key in m.body.get("keys", [])} == {*ties.from_bus, *ties.to_bus}
    counted = [size for data in relay.recorded.values() for m, size in messages_in(data) if m.kind != "hello"]
    assert (result.traffic["messages"], result.traffic["bytes"]) == (len(counted), sum(counted))
    assert distance(result, run(grid, scan)) < 1e-10


def test_a_part_holds_only_its_own_grid_and_no_stored_voltage():
    grid = simulated("case118")[0]
    with Session(grid, 1, Options()) as session:
        assert session.team.parties["area-1"].part.grid.buses.vm_pu.tolist() == [1.0] * 118

    for part in split(whole(grid), divide(grid, 4, "coordinator")):
        own = part.own
        held = part.grid
        assert (own[held.branches.from_bus] | own[held.branches.to_bus]).all()
        assert own[held.loads.bus].all()
        assert not held.buses.shunt[~own].any()
        assert not held.buses.va_degree[~held.buses.reference].any()


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_a_large_grid_stays_small_in_memory():
    grid, scan, _ = simulated("case9241pegase")
    with tieline.Estimator(grid, scan, areas=2) as estimator:
        result = estimator.estimate()
        pids = [area["pid"] for area in result.summary["areas"]] + [result.summary["coordinator"]["pid"]]
        assert len({*pids, os.getpid()}) == 4
        assert max(map(peak_megabytes, pids)) < 500
    assert distance(result, run(grid, scan)) < 1e-8


@pytest.mark.parametrize(("blow", "cause"), [(signal.SIGKILL, "died"), (signal.SIGSTOP, "hangs")])
def test_a_child_that_dies_or_hangs_is_named(blow, cause):
    grid, scan, _ = simulated("case14")
    with tieline.Estimator(grid, scan, areas=2) as estimator:
        pids = [area["pid"] for area in estimator.estimate().summary["areas"]]
        os.kill(pids[1], blow)
        with pytest.raises(tieline.ClusterError, match=f"area-2 .* {cause}"):
            estimator.estimate()
        assert not any(map(psutil.pid_exists, pids))


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
def test_no_child_outlives_its_parent(tmp_path, blow):
    cli("simulate", "case14", "--out", tmp_path / "s.csv")
    words = command("estimate", "case14", tmp_path / "s.csv", "--areas", 2, "--out", tmp_path / "out")
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as parent:
        while len(children := psutil.Process(parent.pid).children()) < 3:
            assert parent.poll() is None
            time.sleep(0.005)
        parent.send_signal(blow)
        complaint = parent.stderr.read()
    alive = psutil.wait_procs(children, timeout=20)[1]
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []
    assert summary_in(tmp_path / "out")["status"] == "failed"
    assert blow == signal.SIGKILL or (parent.returncode == 1 and "stopped by SIGINT" in complaint)


def test_a_script_needs_no_main_guard(tmp_path):
    cli("simulate", "case39", "--out", tmp_path / "s.csv")
    (tmp_path / "script.py").write_text(
        "import tieline\nprint('once')\ngrid = tieline.read_grid('case39')\n"
        "print(tieline.estimate(grid, tieline.read_measurements('s.csv', grid), areas='grid').status)"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["once", "ok"]
