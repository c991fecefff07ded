"""How the public functions refuse a keyword that they do not have."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from tieline_core.errors import InputError

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def refuses_unknown_keywords(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Make a function raise InputError for an unknown keyword, where Python would raise TypeError.

    Options often come from a caller's own settings file, so a wrong one is bad input like any other. The function's
    signature stays as it is, for editors and type checkers.
    """
    known = inspect.signature(function).parameters.keys()

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        unknown = keywords.keys() - known
        if unknown:
            raise InputError(f"there is no option {', '.join(sorted(unknown))}")
        return function(*arguments, **keywords)

    return checked
