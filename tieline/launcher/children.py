"""Starting, watching and ending the processes of a local run."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Collection
from dataclasses import asdict

from tieline_agents.launcher_messages import Orders

SILENT_SECONDS = 6.0
"""A child that shows no sign of life for so long hangs. A sound one shows four a second, even while it computes."""

_TERMINATION_SECONDS = 0.5
"""How long a child that has been terminated may take to end, before it is killed."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
"""The areas' processes already share out the cores, so a library's threads would only compete with them."""


class Child:
    """The process of the party with this name. It may take `startup_seconds` longer over its first sign of life."""

    def __init__(self, name: str, orders: Orders, startup_seconds: float) -> None:
        self.name = name
        self._silence = -startup_seconds
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        # A new interpreter, so the user's script is never imported again.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "tieline_agents.child", json.dumps(name)[1:-1]],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            bufsize=0,
            start_new_session=True,  # so that Ctrl-C reaches the launcher alone
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(_import_path())},
        )
        assert self.process.stdin is not None
        with contextlib.suppress(OSError), self.process.stdin as pipe:
            pipe.write(json.dumps(asdict(orders)).encode() + b"\n")
        threading.Thread(target=self._read_heartbeats, daemon=True).start()

    def trouble(self, waited: float) -> str:
        """Return what is wrong with the child after we have waited so many more seconds, or else an empty text.

        Silence counts only while we wait, in case we were the one held up.
        """
        self._silence += waited
        who = f"{self.name} (process {self.process.pid})"
        status = self.process.poll()
        if status is None:
            if self._silence > SILENT_SECONDS:
                return f"{who} hangs: no sign of life for {SILENT_SECONDS:.0f} s"
            return ""
        if status < 0:
            return f"{who} died of signal {-status} ({signal.strsignal(-status)})"
        return f"{who} died with status {status}: {self._last_error_line()}"

    def release(self) -> None:
        """Wait until the process has ended, and free what it held."""
        self.process.wait()
        self._errors.close()

    def _last_error_line(self) -> str:
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").strip().split("\n")
        return lines[-1]

    def _read_heartbeats(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            while pipe.read(4096):
                self._silence = 0.0


def _import_path() -> list[str]:
    """Return our import path without the script's folder, whose files must not shadow a library in the child."""
    entries = sys.path if sys.flags.safe_path else sys.path[1:]
    return [entry for entry in entries if entry]


def end(children: Collection[Child], patience: float) -> None:
    """End children that have been asked to stop: wait `patience` seconds for them, then terminate, then kill."""
    _wait_for(children, patience)
    for child in children:
        if child.process.poll() is None:
            child.process.terminate()
    _wait_for(children, _TERMINATION_SECONDS)
    for child in children:
        if child.process.poll() is None:
            child.process.kill()
    for child in children:
        child.release()


def _wait_for(children: Collection[Child], seconds: float) -> None:
    """Wait until all have ended, but at most so long in all."""
    deadline = time.monotonic() + seconds
    for child in children:
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.process.wait(max(deadline - time.monotonic(), 0))
