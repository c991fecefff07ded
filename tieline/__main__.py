"""The command's entry point."""

import gc
import os
import sys


def main() -> None:
    if "learn" not in sys.argv[1:2]:  # elsewhere the matrices are small, and idle threads only spin
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(name, "1")
    gc.disable()  # imports make no garbage, and searching for it is a fifth of their time
    from tieline import cli

    gc.freeze()
    gc.enable()
    cli.main()


if __name__ == "__main__":
    main()
