"""The entry point of a local cluster's process. It imports nothing heavy before it shows signs of life."""

from __future__ import annotations

import gc
import json
import os
import sys
import threading
import time

HEARTBEAT_SECONDS = 0.25


def _beat(pipe: int, parent: int) -> None:
    """Tell the launcher that we live, and end when it does not."""
    try:
        while os.name == "nt" or os.getppid() == parent:
            os.write(pipe, b".")
            time.sleep(HEARTBEAT_SECONDS)
    except OSError:
        pass
    os._exit(1)


def main() -> None:
    pipe = os.dup(1)
    os.dup2(2, 1)
    orders = json.loads(sys.stdin.readline() or "null") or sys.exit(1)
    threading.Thread(target=_beat, args=(pipe, os.getppid()), daemon=True).start()
    gc.disable()  # imports make no garbage, and searching for it is a fifth of their time
    from tieline_agents.worker import Worker

    gc.freeze()
    gc.enable()

    Worker(sys.argv[1], orders).run()
    os._exit(0)  # nothing is left to save, and unloading compiled code takes time


if __name__ == "__main__":
    main()
