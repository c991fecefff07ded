"""Starting, watching and ending the processes of a local cluster."""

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
from typing import Any

SILENT_SECONDS = 6.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


class Child:
    def __init__(self, name: str, orders: dict[str, Any]) -> None:
        self.name, self.silence = name, 0.0
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        # A new interpreter, so the user's script is never imported again. Its own session, so Ctrl-C is ours alone.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "tieline_agents.child", name],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._errors, bufsize=0, start_new_session=True,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(_import_path())},
        )  # fmt: skip
        assert self.process.stdin is not None
        with contextlib.suppress(OSError), self.process.stdin as pipe:
            pipe.write(json.dumps(orders).encode() + b"\n")
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            while pipe.read(4096):
                self.silence = 0.0

    def trouble(self, waited: float) -> str:
        """What is wrong, if anything. Silence counts only while we wait, in case we were the one held up."""
        self.silence += waited
        who = f"{self.name} (process {self.process.pid})"
        if (status := self.process.poll()) is None:
            return f"{who} hangs: no sign of life for {SILENT_SECONDS:.0f} s" if self.silence > SILENT_SECONDS else ""
        if status < 0:
            return f"{who} died of signal {-status} ({signal.strsignal(-status)})"
        self._errors.seek(0)
        last_words = self._errors.read().decode(errors="replace").strip().rpartition("\n")[2]
        return f"{who} died with status {status}: {last_words}"

    def release(self) -> None:
        self.process.wait()
        self._errors.close()


def _import_path() -> list[str]:
    """Ours, without the script's folder, whose files must not shadow a library in the child."""
    return [entry for entry in sys.path[0 if sys.flags.safe_path else 1 :] if entry]


def end(children: Collection[Child], patience: float) -> None:
    """Wait for those asked to stop, then terminate, then kill."""
    for action, seconds in ((None, patience), (subprocess.Popen.terminate, 0.5), (subprocess.Popen.kill, 0.0)):
        deadline = time.monotonic() + seconds
        for child in children:
            if action is not None and child.process.poll() is None:
                action(child.process)
        for child in children:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.process.wait(max(deadline - time.monotonic(), 0))
    for child in children:
        child.release()
