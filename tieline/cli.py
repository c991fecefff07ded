"""The command line: the list of commands, and how an error becomes a message and an exit status."""

from __future__ import annotations

import io
import os
import signal
import sys
from types import FrameType
from typing import Annotated

import typer

from tieline import __version__
from tieline.commands import estimating, learning, measuring, preparing, serving
from tieline.commands.common import ExitStatus, complain, say
from tieline_core.errors import FileError, TielineError

_COMMANDS = (
    estimating.demo,
    estimating.estimate,
    preparing.simulate,
    preparing.convert,
    preparing.points,
    learning.learn,
    serving.split,
    serving.agent,
    serving.coordinator,
    serving.status,
    measuring.study,
    measuring.bench,
)
"""In the order of `tieline --help`. Each function's name is the command's, and its docstring is the help."""

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in _COMMANDS:
    app.command()(command)


@app.callback(invoke_without_command=True)
def tieline(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Distributed state estimation for AC and AC/DC power grids.

    Exit status: 0 done, 1 failed, 2 bad input or usage, 3 done in part.
    """
    if version:
        say(f"tieline {__version__}")


def main() -> None:
    """Run the command that `sys.argv` names. An error ends it with a message, and never with a traceback."""
    # A bus's name may hold characters that the terminal cannot show.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)

    try:
        app()
    except TielineError as error:
        message = f"error: {error}"
        for line in message.split("\n") if isinstance(error, FileError) else [message]:
            complain(line)
        sys.exit(error.exit_status)
    except OSError as error:
        complain(f"error: {error}")
        sys.exit(ExitStatus.BAD_INPUT if error.filename else ExitStatus.FAILED)
    except Exception as error:
        if os.environ.get("TIELINE_TRACEBACK"):
            raise
        complain(f"error: a fault in Tieline itself ({error!r}). Set TIELINE_TRACEBACK=1 to see where")
        sys.exit(ExitStatus.FAILED)


def _interrupt(number: int, _: FrameType | None) -> None:
    """Turn a signal into an error, so that the areas' processes are ended as the stack unwinds."""
    raise TielineError(f"stopped by {signal.Signals(number).name}; every area's process has been ended")
