"""The entry point of the `tieline` command. It sets the process up before NumPy is imported."""

import gc
import os
import sys

_THREAD_COUNT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def main() -> None:
    """Run the command that `sys.argv` names, and exit with its status."""
    if sys.getfilesystemencoding() == "ascii" and not "".join(sys.argv).isascii():
        _start_again_in_utf8()

    # Only `learn` multiplies large dense matrices. Under the other commands, idle BLAS threads only spin.
    if sys.argv[1:2] != ["learn"]:
        for name in _THREAD_COUNT_VARIABLES:
            os.environ.setdefault(name, "1")

    # Imports make no garbage, and searching for it would take a fifth of their time.
    gc.disable()
    from tieline import cli

    gc.freeze()
    gc.enable()
    cli.main()


def _start_again_in_utf8() -> None:
    """In an ASCII locale, an argument such as Süd would equal no name in a file. The output stays ASCII."""
    environment = {"PYTHONIOENCODING": "ascii"} | os.environ
    os.execve(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]], environment)


if __name__ == "__main__":
    main()
