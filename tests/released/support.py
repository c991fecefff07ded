"""What the tests of the release share with the script that writes their data. It uses only what is public."""

import contextlib
import io
import json
import os
import re
import runpy
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import zmq

import tieline

RELEASE = "652305f"
ROOT = Path(__file__).parents[2]
DATA = Path(__file__).parent / "data"

TOLERANCE = 1e-10
"""For voltages, in pu and degrees."""
SOLVER_TOLERANCE = 1e-6
"""The same for the methods that hand their problem to a cone or linear solver."""
CONVEX_METHODS = ("socp", "linear-wlav")
AMPLIFICATION = 1e4
"""Other numbers are voltages times admittances and the base power, or over sigmas, and so is their rounding."""
VOLTAGE_COLUMNS = ("vm_pu", "va_degree", "vm_dc_pu", "vm_forecast_pu", "va_forecast_degree")

FREE_KEYS = (
    "message",
    "warnings",
    "seconds",
    "busy_seconds",
    "pid",
    "traffic",
    "steps",
    "iterations",
    "exchanges",
    "admm_iterations",
)
"""Keys of a summary that must stay, but whose values may change: wording, timing, and the way to the answer."""

LONGEST_WAIT = 180


class NoReleaseError(Exception):
    """The release's source cannot be had."""


def extract_release(folder):
    """Unpack the released commit, and return the import path that selects it."""
    if shutil.which("git") is None:
        raise NoReleaseError("git is not installed")
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True)
    if archive.returncode != 0:
        raise NoReleaseError(f"this checkout does not hold commit {RELEASE}: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    path = [folder / name for name in ("", "core", "agents", "coordinator", "protocol", "sims")]

    # An installed Tieline must not stand in for it unnoticed.
    program = "import inspect, tieline; print(tieline.__file__); print(inspect.getfile(tieline.TielineError))"
    sources = subprocess.check_output([sys.executable, "-P", "-c", program], env=environment(path), text=True)
    for source in sources.splitlines():
        assert Path(source).is_relative_to(folder), source
    return path


def environment(import_path):
    """For a Python process that imports from these folders first."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(str(entry) for entry in import_path if entry)}


def cli(line, expect=0):
    """Run a command in the working folder and return what it prints. It runs in this process, to save a start."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    printed = io.StringIO()
    code = 0
    with (
        mock.patch.object(sys, "argv", ["tieline", *line.split()]),
        mock.patch.dict(os.environ),
        mock.patch("gc.freeze"),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
    ):
        try:
            runpy.run_module("tieline", run_name="__main__")
        except SystemExit as stop:
            code = stop.code or 0
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
    assert code == expect, f"tieline {line} exited with {code}:\n{printed.getvalue()}"
    return printed.getvalue()


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def read_inputs(grid_name, scan_name):
    """A stored grid, and stored readings of it."""
    grid = tieline.read_grid(DATA / "inputs" / f"{grid_name}.json")
    return grid, tieline.read_measurements(DATA / "inputs" / f"{grid_name}-{scan_name}.csv", grid)


# Deployments


def parties(deployment):
    """The folder of each party."""
    return sorted(config.parent for config in deployment.glob("*/config.toml"))


def renew_keys_and_ports(deployment):
    """Give each party a new key, as docs/deployment.md describes, and each listener a free port on loopback."""
    configs = {folder: (folder / "config.toml").read_text() for folder in parties(deployment)}
    settings = {folder: tomllib.loads(text) for folder, text in configs.items()}
    public_keys = {}
    for folder in configs:
        public, secret = zmq.curve_keypair()
        (folder / "secret.key").touch(mode=0o600)
        (folder / "secret.key").write_bytes(secret)
        public_keys[settings[folder]["name"]] = public.decode()

    endpoints = {}
    with contextlib.ExitStack() as probes:
        for own in settings.values():
            if "listen" in own:
                probe = probes.enter_context(socket.socket())
                probe.bind(("127.0.0.1", 0))
                endpoints[own["listen"]] = f"tcp://127.0.0.1:{probe.getsockname()[1]}"

    for folder, text in configs.items():
        for peer in settings[folder]["peers"]:
            text = text.replace(peer["public_key"], public_keys[peer["name"]])
        text = re.sub(r"tcp://[\w.]+:\d+", lambda found: endpoints[found[0]], text)
        (folder / "config.toml").write_text(text)


def run_services(deployment, import_paths=None, exit_codes=(0,)):
    """Run every party with --once, and return the events that each logged.

    `import_paths` gives, by party, where to import Tieline from. The others run the code under test.
    """
    processes = {}
    try:
        for folder in parties(deployment):
            command = "coordinator" if folder.name == "coordinator" else "agent"
            import_path = (import_paths or {}).get(folder.name, sys.path)
            processes[folder.name] = subprocess.Popen(
                [sys.executable, "-P", "-m", "tieline", command, folder.name, "--once"],
                cwd=deployment,
                env=environment(import_path),
                stderr=subprocess.PIPE,
                text=True,
            )
        logs = {name: process.communicate(timeout=LONGEST_WAIT)[1] for name, process in processes.items()}
    finally:
        for process in processes.values():
            process.kill()
            process.wait()
    for name, process in processes.items():
        assert process.returncode in exit_codes, f"{name} exited with {process.returncode}:\n" + "\n".join(
            logs.values()
        )
    return {name: [json.loads(line) for line in log.splitlines() if line.startswith("{")] for name, log in logs.items()}


def run_next_scan(name, folder, import_paths=None):
    """Copy a stored deployment to `folder`, hand it its next scan and run it. Returns the logged events."""
    shutil.copytree(DATA / "deployments" / name, folder)
    renew_keys_and_ports(folder)
    for party in (DATA / "next" / name).iterdir():
        shutil.copy(party / "scan.csv", folder / party.name / "inbox" / "next.csv")
    return run_services(folder, import_paths)


# Comparisons


def tolerance_of(method):
    return SOLVER_TOLERANCE if method in CONVEX_METHODS else TOLERANCE


def assert_holds(today, released, tolerance, where=""):
    """All that the release had in a JSON document is still there. Keys may have been added."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in today, f"{where}.{key} is gone"
            if key not in FREE_KEYS:
                assert_holds(today[key], value, tolerance, f"{where}.{key}")
            elif isinstance(value, dict):
                assert today[key].keys() >= value.keys(), f"{where}.{key} has lost keys"
    elif isinstance(released, list):
        assert len(today) == len(released), f"{where}: {today} was {released}"
        for index, value in enumerate(released):
            assert_holds(today[index], value, tolerance, f"{where}[{index}]")
    elif isinstance(released, float):
        np.testing.assert_allclose(today, released, rtol=tolerance, atol=tolerance, err_msg=where)
    else:
        assert today == released, f"{where}: {today!r} was {released!r}"


def assert_same_table(today, released, tolerance, where=""):
    """The released columns are there, in their order and with their values. Columns may have been added."""
    assert [name for name in today if name in released] == list(released), where
    assert len(today) == len(released), where
    for name in released:
        if released[name].dtype.kind == "f":
            allowed = tolerance if name in VOLTAGE_COLUMNS else tolerance * AMPLIFICATION
            np.testing.assert_allclose(today[name], released[name], rtol=0, atol=allowed, err_msg=f"{where} {name}")
        else:
            assert today[name].tolist() == released[name].tolist(), f"{where} {name}"


def read_table(path):
    return pd.read_csv(path, float_precision="round_trip")


def assert_same_results(today, released):
    """A result folder holds all that the release's did."""
    summary = read_json(released / "summary.json")
    tolerance = tolerance_of(summary["method"])
    assert_holds(read_json(today / "summary.json"), summary, tolerance * AMPLIFICATION, "summary")
    for table in released.glob("*.csv"):
        assert_same_table(read_table(today / table.name), read_table(table), tolerance, table.name)


def assert_next_results(name, folder):
    """Each party's result of the next scan is `ok`, with all parties in it, and equals the release's."""
    recorded = sorted((DATA / "next" / name).glob("*/results/*"))
    assert len(recorded) >= 2
    for released in recorded:
        today = folder / released.relative_to(DATA / "next" / name)
        summary = read_json(today / "summary.json")
        assert summary["status"] == "ok"
        assert summary["absent"] == []
        assert_same_results(today, released)
