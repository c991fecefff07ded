"""The syntax of OpenDSS's scripts: parameters, quotes, short forms and file names."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

QUOTED_LENGTH = 60
"""A message quotes at most so many characters of a script."""

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
"""Each of OpenDSS's five kinds of quote, and what ends it."""
_TOKEN = re.compile(
    r"""
      (?P<comment> ! | // )
    | (?P<equals> = )
    | "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}?   # quoted, perhaps to the end of the line
    | (?: (?!//) [^\s,=!] )+                                        # a plain word
    """,
    re.VERBOSE,
)
_CONTINUATION = re.compile(r"^\s*~")


class ScriptError(Exception):
    """A fault in the line that is being read."""


class Parameter(NamedTuple):
    """One `name=value` of a command."""

    name: str
    """In lower case. It is empty where the position gives it."""
    value: str
    """With its quotes."""


def split_parameters(line: str) -> list[Parameter]:
    """Split a line into its parameters, of which the first is the command. A quote that is left open is closed."""
    line = _CONTINUATION.sub("~ ", line)  # this command needs no space after it
    parameters: list[Parameter] = []
    name = ""
    for token in _TOKEN.finditer(line):
        if token["comment"]:
            break
        if token["equals"]:
            # What looked like a value was the name of the next one.
            name = parameters.pop().value.lower() if parameters else ""
        else:
            parameters.append(Parameter(name, _with_closing_quote(token[0])))
            name = ""
    return parameters


def _with_closing_quote(value: str) -> str:
    closer = _CLOSERS.get(value[0], "")
    if len(value) > 1 and value.endswith(closer):
        return value
    return value + closer


def join_parameters(parameters: Iterable[Parameter]) -> str:
    """Return parameters as the text of a command."""
    return " ".join(f"{name}={value}" if name else value for name, value in parameters)


def is_quoted(value: str) -> bool:
    """Say whether a value stands in quotes or brackets."""
    return value[0] in _CLOSERS


def unquoted(value: str) -> str:
    """Return a value without its quotes or brackets."""
    return value[1:-1].strip() if is_quoted(value) else value


def spelt_out(word: str, names: list[str], noun: str) -> str:
    """Return the name that a word stands for. As in OpenDSS, a short form means the first name that starts with it.

    If there is none, the ScriptError calls the word a `noun`.
    """
    if word in names:
        return word
    for name in names:
        if word and name.startswith(word):
            return name
    raise ScriptError(f"OpenDSS has no {noun} '{word[:QUOTED_LENGTH]}'")


def locate(name: str, folder: Path) -> Path:
    """Return the path that a script in `folder` means by a name, whether or not it exists.

    Most scripts come from Windows, so backslashes separate folders and letter case does not count.
    """
    path = folder
    for step in Path(name.replace("\\", "/")).parts:
        alike = []
        with contextlib.suppress(OSError):
            if not (path / step).exists():
                alike = sorted(entry.name for entry in path.iterdir() if entry.name.casefold() == step.casefold())
        if len(alike) > 1:
            raise ScriptError(f"'{name}' could mean {' or '.join(alike)}")
        path /= alike[0] if alike else step
    return path
