"""How a study is run. Its jobs carry their own seeds, so the results do not depend on who runs them."""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from tieline_core.compiled import compile_from_now_on
from tieline_core.errors import InputError, import_extra

_Answer = TypeVar("_Answer")

_CONNECT_SECONDS = 10
"""How long a Dask scheduler has to answer, before its address is taken as wrong."""


def _without_progress(answers: Iterable[_Answer], count: int) -> Iterable[_Answer]:
    return answers


@dataclass(frozen=True)
class Settings:
    """What the user has asked of a study."""

    quick: bool = False
    """Whether to take fewer samples, for a first look."""
    seed: int = 0
    executor: Executor | None = None
    """What runs the jobs. Without one they run in this process."""
    progress: Callable[[Iterable[Any], int], Iterable[Any]] = _without_progress
    """Takes the answers as they come and their count, and passes them on. It may show a bar meanwhile."""
    feeder: Path | None = None
    """IEEE 123's OpenDSS master file, or its folder."""

    def run(self, job: Callable[..., _Answer], arguments: Sequence[tuple[Any, ...]]) -> list[_Answer]:
        """Call `job` with each tuple of arguments, and return the answers in that order.

        The job may run in another process, so it must be a function at the top of a module.
        """
        map_jobs = map if self.executor is None else self.executor.map
        answers = map_jobs(partial(_run_compiled, job), arguments)
        return list(self.progress(answers, len(arguments)))


def _run_compiled(job: Callable[..., _Answer], arguments: tuple[Any, ...]) -> _Answer:
    """Run one job. Machine code rounds otherwise than the interpreter, so every process uses it from the start."""
    compile_from_now_on()
    return job(*arguments)


@contextmanager
def executor_for(workers: int, scheduler: str | None) -> Iterator[Executor | None]:
    """Open an executor on the Dask cluster at `scheduler`, or else on local processes. One worker needs none."""
    if scheduler is not None:
        distributed = import_extra("distributed", "dask", "--scheduler")
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        with client:
            yield client.get_executor(pure=False)
    elif workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield None
