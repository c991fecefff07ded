"""From a method's name to its class. Each is imported only when asked for."""

from __future__ import annotations

import importlib
from typing import Protocol

from tieline_core.arrays import Floats
from tieline_core.exchange.interface import Exchange
from tieline_core.grid.part import Part
from tieline_core.methods.options import BASELINES, Options
from tieline_core.methods.outcome import Outcome
from tieline_core.readings.types import Meters


class Method(Protocol):
    def memory(self) -> dict[str, Floats]:
        """What is worth keeping when the method is made anew, for other meters or in another process."""

    def recall(self, memory: dict[str, Floats]) -> None: ...

    async def estimate(self, values: Floats, sigmas: Floats, time: float | None = None) -> Outcome: ...


def make_method(part: Part, meters: Meters, exchange: Exchange, options: Options) -> Method:
    words = options.method.split("-")
    module = "baselines" if options.method in BASELINES else "_".join(words)
    kind = getattr(importlib.import_module(f"tieline_core.methods.{module}"), "".join(word.title() for word in words))
    return kind(part, meters, exchange, options)
