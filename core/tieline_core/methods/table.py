"""The table of methods."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from tieline_core.errors import InputError
from tieline_core.grid.tables import Grid
from tieline_core.methods.bilinear.estimator import Bilinear
from tieline_core.methods.bilinear.exponential import Exponential
from tieline_core.methods.robust import Robust
from tieline_core.methods.tracking.baselines import Consensus, Diffusive
from tieline_core.methods.tracking.track import Track
from tieline_core.methods.wlav.linear import LinearWlav
from tieline_core.methods.wlav.socp import Socp
from tieline_core.methods.wls import Wls

Method = Any


@dataclass(frozen=True)
class _None:
    pass


@dataclass(frozen=True)
class _Sweeps:
    sweeps: int = 0


@dataclass(frozen=True)
class _Track(_Sweeps):
    forgetting: float = 0.95
    weighting: str = "normalised"


@dataclass(frozen=True)
class _Passes:
    passes: int = 0


@dataclass(frozen=True)
class _Linear(_Passes):
    agreement: str = "cuts"


@dataclass(frozen=True)
class MethodEntry:
    """What the rest of Tieline knows of a method."""

    build: Any
    couplings: tuple[str, ...] = ("coordinator", "tree", "admm")
    options: Any = _None
    stand_in: str | None = None
    needs_times: bool = False
    uses_every_tie: bool = False
    is_for_feeders: bool = False
    is_baseline: bool = False

    def make(self, part: Any, meters: Any, exchange: Any, options: Any) -> Any:
        return self.build(part, meters, exchange, SimpleNamespace(**options.as_dict()))

    def model_of(self, grid: Grid, name: str) -> tuple[Grid, list[str]]:
        if self.stand_in and len(grid.admittances):
            raise InputError(f"{name} cannot model the mutual or one-way impedances of {grid.name}; use robust")
        if self.is_for_feeders and len(grid.admittances):
            return grid.decoupled(), [
                f"{name} treats the phases as decoupled, and leaves out the mutual impedances of {grid.name}; "
                "wls and robust use them"
            ]
        return grid, []


DEFAULT_METHOD = "robust"
METHODS = {
    "robust": MethodEntry(Robust),
    "wls": MethodEntry(Wls),
    "bilinear": MethodEntry(Bilinear, stand_in="wls"),
    "exponential": MethodEntry(Exponential, stand_in="robust"),
    "track": MethodEntry(Track, ("coordinator", "tree"), _Track, needs_times=True),
    "socp": MethodEntry(Socp, ("admm",), _Passes, is_for_feeders=True),
    "linear-wlav": MethodEntry(LinearWlav, ("tree", "admm"), _Linear, uses_every_tie=True, is_for_feeders=True),
    "diffusive": MethodEntry(Diffusive, ("admm",), _Sweeps, is_baseline=True),
    "consensus": MethodEntry(Consensus, ("admm",), _Sweeps, is_baseline=True),
}
COUPLINGS = {name: entry.couplings for name, entry in METHODS.items() if not entry.is_baseline}
