"""The entry point of a local run's process. It imports nothing heavy before it shows signs of life.

The launcher gives the party's name as the one argument, with JSON's escapes so that any locale can pass it. It gives
the `Orders` as a line of JSON on standard input, where no other user can read the secret.
Standard output carries the signs of life and nothing else.
"""

from __future__ import annotations

import gc
import json
import os
import sys
import threading
import time

HEARTBEAT_SECONDS = 0.25
"""How often we show a sign of life, and so how soon we notice that the launcher has gone."""

_STANDARD_OUTPUT = 1
_STANDARD_ERROR = 2


def _send_heartbeats(pipe: int, launcher_pid: int) -> None:
    """Tell the launcher that we live, and end this process when the launcher does not."""
    try:
        # Windows gives an orphan no new parent, so there only the broken pipe tells.
        while os.name == "nt" or os.getppid() == launcher_pid:
            os.write(pipe, b".")
            time.sleep(HEARTBEAT_SECONDS)
    except OSError:
        pass
    os._exit(1)


def main() -> None:
    """Run one party until the launcher stops it or dies."""
    pipe = os.dup(_STANDARD_OUTPUT)
    os.dup2(_STANDARD_ERROR, _STANDARD_OUTPUT)  # whatever a library prints must not pass for a sign of life
    line = sys.stdin.readline()
    if not line:
        sys.exit(1)
    orders = json.loads(line)
    threading.Thread(target=_send_heartbeats, args=(pipe, os.getppid()), daemon=True).start()

    gc.disable()  # imports make no garbage, and searching for it is a fifth of their time
    from tieline_agents.launcher_messages import Orders
    from tieline_agents.worker import work

    gc.freeze()
    gc.enable()

    work(json.loads(f'"{sys.argv[1]}"'), Orders(**orders))
    os._exit(0)  # nothing is left to save, and unloading compiled code takes time


if __name__ == "__main__":
    main()
