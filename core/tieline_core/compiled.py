"""Loops that NumPy cannot express, compiled by Numba once that pays.

Loading Numba costs a process more than estimating a small area in plain Python does. So a kernel is
interpreted until its input is large or the time spent so nears the cost of loading.

That cost depends on whether Numba has cached the machine code. Asking Numba would load it, so its rules for where the
cache lies are repeated here. Should they come to differ, only time is lost: Numba alone decides what it runs.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.util
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

_LAST_SOURCE = Path(os.path.normpath(Path(__file__).absolute().parent / "linalg" / "cholesky.py"))
_LAST_KERNEL = "_row_variances"
"""The kernel that an estimate needs last. If it is cached, so are the others."""


def cache_folder() -> Path | None:
    """Where Numba caches the last kernel: the first of its three places that can be written to, if any can."""
    sources = _LAST_SOURCE.parent
    own_name = f"{sources.name}_{hashlib.sha1(os.fsencode(sources), usedforsecurity=False).hexdigest()}"
    places = [sources / "__pycache__", _user_wide_cache() / own_name]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places.insert(0, Path(chosen, own_name))
    return next(filter(_can_be_written_to, places), None)


def _user_wide_cache() -> Path:
    # Unlike Path.home, this does not fail for a container's user who has no home.
    home = Path(os.path.expanduser("~"))  # noqa: PTH111
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA", home / "AppData" / "Local"), "numba", "Cache")
    if sys.platform == "darwin":
        return home / "Library" / "Caches" / "numba"
    return Path(os.environ.get("XDG_CACHE_HOME", home / ".cache"), "numba")


def _can_be_written_to(folder: Path) -> bool:
    """Whether files can be made in this folder, once it has been made itself. Nothing is made to find out."""
    nearest = next((path for path in (folder, *folder.parents) if os.access(path, os.F_OK)), None)
    return nearest is not None and nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def _cache_indexes() -> list[Path]:
    """The files in which Numba lists what it has compiled of the last kernel, for this Python."""
    folder = cache_folder()
    python = f"py{sys.version_info.major}{sys.version_info.minor}{getattr(sys, 'abiflags', '')}"
    return list(folder.glob(f"{_LAST_SOURCE.stem}.{_LAST_KERNEL}-*.{python}.nbi")) if folder else []


def kernels_are_cached() -> bool:
    """Whether the kernels have been compiled since their source, or Numba, last changed."""
    inputs = [_LAST_SOURCE]
    numba = importlib.util.find_spec("numba")
    if numba is not None and numba.origin is not None:
        inputs.append(Path(numba.origin))
    try:
        changed = max(path.stat().st_mtime for path in inputs)
        return any(index.stat().st_mtime >= changed for index in _cache_indexes())
    except OSError:  # a cache may be cleared at any time
        return False


def mark_cache_as_current() -> None:
    """Call this once the kernels are loaded. Numba may keep a cache that is older than a source with the same text."""
    with contextlib.suppress(OSError):
        for index in _cache_indexes():
            os.utime(index)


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
