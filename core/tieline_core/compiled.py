"""Loops that NumPy cannot express, compiled by Numba once that pays.

Loading Numba costs a process more than estimating a small area in plain Python does. So a kernel is
interpreted until its input is large or the time spent so nears the cost of loading.
"""

from __future__ import annotations

import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def kernels_are_cached() -> bool:
    """Whether the kernel that an estimate needs last has been compiled since its source changed."""
    source = Path(__file__).parent / "linalg" / "cholesky.py"
    pattern = f"__pycache__/cholesky._row_variances*py{sys.version_info.major}{sys.version_info.minor}.nbi"
    return any(index.stat().st_mtime >= source.stat().st_mtime for index in source.parent.glob(pattern))


_LARGE_ARRAY = 12_000
"""An argument with more elements belongs to a grid so large that interpreting even one scan would not pay."""
_LOADING_SECONDS = 0.7
"""How long kernels are interpreted where they are cached: about what it costs to load Numba and them."""
_COMPILING_SECONDS = 7.0
"""The same where they are not cached. Compiling costs ten times as much as loading."""

_interpreter_seconds_left = _LOADING_SECONDS if kernels_are_cached() else _COMPILING_SECONDS


def compile_from_now_on() -> None:
    """Stop interpreting kernels. This is for a process that will run many scans."""
    global _interpreter_seconds_left
    _interpreter_seconds_left = 0.0


def kernel(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Mark a function that is valid both as Python and in Numba's nopython mode, and calls no other kernel."""

    @functools.cache
    def machine_code() -> Callable[_Arguments, _Returned]:
        import numba

        # Without the GIL, heartbeats go on during a long factorisation.
        options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to cache in
            return numba.njit(**options)(function)

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        global _interpreter_seconds_left
        if _interpreter_seconds_left > 0 and any(getattr(arg, "size", 0) > _LARGE_ARRAY for arg in args):
            compile_from_now_on()
        if _interpreter_seconds_left <= 0:
            return machine_code()(*args, **kwargs)
        began = time.process_time()
        with np.errstate(all="ignore"):
            returned = function(*args, **kwargs)
        _interpreter_seconds_left -= time.process_time() - began
        return returned

    return run
