"""Errors as pandapower's callers catch them: its estimator raises `UserWarning` for all that it refuses."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from tieline_core.errors import TielineError


@contextmanager
def errors_as_user_warnings() -> Iterator[None]:
    """Raise each TielineError anew as a `UserWarning` that is still of its own class, with all that it holds."""
    try:
        yield
    except TielineError as error:
        if isinstance(error, UserWarning):
            raise
        both = _as_user_warning(type(error), error.args, vars(error))
        raise both.with_traceback(error.__traceback__) from error.__cause__


def _as_user_warning(kind: type, args: tuple[Any, ...], members: dict[str, Any]) -> TielineError:
    both = _with_user_warning(kind)
    error = both.__new__(both, *args)  # the constructors differ, and the message is made already
    vars(error).update(members)
    return error


@cache
def _with_user_warning(kind: type) -> type[TielineError]:
    def reduce(error: TielineError) -> tuple[Any, ...]:
        """Pickle cannot find this class by its name, and a pool of processes pickles its workers' errors."""
        return _as_user_warning, (kind, error.args, vars(error))

    return type(kind.__name__, (kind, UserWarning), {"__module__": kind.__module__, "__reduce__": reduce})
