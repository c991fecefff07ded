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


@dataclass(frozen=True)
class Settings:
    quick: bool = False
    seed: int = 0
    executor: Executor | None = None
    progress: Callable[[Iterable[Any], int], Iterable[Any]] = lambda answers, count: answers
    feeder: Path | None = None

    def run(self, job: Callable[..., _Answer], arguments: Sequence[tuple[Any, ...]]) -> list[_Answer]:
        mapper = map if self.executor is None else self.executor.map
        return list(self.progress(mapper(partial(_compiled, job), *zip(*arguments, strict=True)), len(arguments)))


def _compiled(job: Callable[..., _Answer], *arguments: Any) -> _Answer:
    """Machine code rounds otherwise than the interpreter, so every process uses it from the start."""
    compile_from_now_on()
    return job(*arguments)


@contextmanager
def executor_for(workers: int, scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is not None:
        distributed = import_extra("distributed", "dask", "--scheduler")
        try:
            client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        with client:
            yield client.get_executor(pure=False)
    elif workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield None
