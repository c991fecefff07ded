"""The table of methods: all that the rest of Tieline knows of each.

A new method is a class that follows `interface.Method`, a dataclass of its own options if it has any, and a row in
`METHODS`. The command line, the Python API and the services then offer it and its options. `PAPER_METHODS`
has the rows of the variant `paper`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from tieline_core.errors import InputError
from tieline_core.estimation.solver import Solver
from tieline_core.grid.tables import Grid
from tieline_core.methods.bilinear.estimator import bilinear
from tieline_core.methods.bilinear.exponential import exponential
from tieline_core.methods.interface import Method, NoOptions
from tieline_core.methods.papers.alternation import paper_exponential
from tieline_core.methods.papers.kalman import MOST_BUSES, AreaKalmanFilter, KalmanOptions
from tieline_core.methods.papers.linear_regions import LinearRegions
from tieline_core.methods.papers.relaxed_program import RelaxedProgram
from tieline_core.methods.papers.reweighted import ReweightedWlav
from tieline_core.methods.papers.three_stages import PlainAdmmOptions, lagrangian, paper_bilinear
from tieline_core.methods.robust import Robust
from tieline_core.methods.tracking.baselines import BaselineOptions, consensus, diffusive
from tieline_core.methods.tracking.track import Track, TrackOptions
from tieline_core.methods.wlav.consensus import MOST_ITERATIONS
from tieline_core.methods.wlav.linear import LinearWlavOptions, linear_wlav
from tieline_core.methods.wlav.socp import SocpOptions, socp
from tieline_core.methods.wls import Wls


class Diagnosis(Enum):
    """What a diagnosis of the model can go by."""

    OWN_FIT = auto()
    """The method ends at the fit of the residual test."""
    STATIC_FIT = auto()
    """It runs that test when a scan surprises it, but its estimate is another."""
    RESIDUALS = auto()
    """It rejects nothing, so a misfit shows in its residuals and its objective."""
    REJECTIONS = auto()
    """It marks readings as bad in a way of its own."""
    NOTHING = auto()

    @property
    def corrects(self) -> bool:
        """Whether faults of the model can be named and corrected. If not, misfits are only marked."""
        return self in (Diagnosis.OWN_FIT, Diagnosis.STATIC_FIT)


@dataclass(frozen=True)
class MethodEntry:
    """One row of the table."""

    build: Callable[[Solver, Any], Method]
    """From a solver and an instance of `options` to the method."""
    options: type = NoOptions
    """A frozen dataclass of the method's own options. Each has a default, whose type is the option's."""
    couplings: tuple[str, ...] = ("coordinator", "tree", "admm")
    """The first is the default."""
    stand_in: str | None = None
    """The method that runs in its place while a party is absent, if it cannot."""
    has_mutual_impedances: bool = True
    """It can model a grid's `admittances`: elements that no pi section describes."""
    had_mutual_impedances: bool = True
    """It could in the first release too."""
    has_error_bars: bool = True
    defaults: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By coupling: its own defaults for some of the `Settings`."""
    needs_areas_without_loop: bool = False
    most_buses: int | None = None
    """In one area."""
    diagnosis: Diagnosis = Diagnosis.RESIDUALS
    needs_times: bool = False
    """Its scans must have times, and come in order."""
    uses_every_tie: bool = False
    """All neighbours talk, under any coupling."""
    is_for_feeders: bool = False
    """It is slow on large meshed grids."""
    is_baseline: bool = False
    """Only the studies and benchmarks run it."""

    def model_of(self, grid: Grid, name: str) -> Grid:
        """The grid as this method, called `name`, sees it."""
        if not len(grid.admittances) or self.has_mutual_impedances:
            return grid
        coupled = grid.admittances.branch
        if (coupled >= 0).all() and not grid.branches.in_service[coupled].any():
            # They do no harm for as long as they stay out of service.
            closable = grid.branches.closable & ~np.isin(np.arange(len(grid.branches)), coupled)
            return replace(grid.decoupled(), branches=replace(grid.branches, closable=closable))
        raise InputError(
            f"{name} cannot model the mutual or one-way impedances of {grid.name}; robust can, and the default variants"
        )


DEFAULT_METHOD = "robust"

METHODS = {
    "robust": MethodEntry(Robust, diagnosis=Diagnosis.OWN_FIT),
    "wls": MethodEntry(Wls),
    # The first stage of these two needs the meters at both ends of each tie.
    "bilinear": MethodEntry(bilinear, stand_in="wls", had_mutual_impedances=False),
    "exponential": MethodEntry(
        exponential, stand_in="robust", had_mutual_impedances=False, diagnosis=Diagnosis.REJECTIONS
    ),
    "track": MethodEntry(
        Track, TrackOptions, couplings=("coordinator", "tree"), needs_times=True, diagnosis=Diagnosis.STATIC_FIT
    ),
    "socp": MethodEntry(
        socp,
        SocpOptions,
        couplings=("admm",),
        had_mutual_impedances=False,
        diagnosis=Diagnosis.REJECTIONS,
        is_for_feeders=True,
    ),
    "linear-wlav": MethodEntry(
        linear_wlav,
        LinearWlavOptions,
        couplings=("tree", "admm"),
        had_mutual_impedances=False,
        diagnosis=Diagnosis.REJECTIONS,
        uses_every_tie=True,
        is_for_feeders=True,
    ),
    "diffusive": MethodEntry(
        diffusive, BaselineOptions, couplings=("admm",), diagnosis=Diagnosis.NOTHING, is_baseline=True
    ),
    "consensus": MethodEntry(
        consensus, BaselineOptions, couplings=("admm",), diagnosis=Diagnosis.NOTHING, is_baseline=True
    ),
}

_AS_PUBLISHED = partial(MethodEntry, has_mutual_impedances=False, has_error_bars=False)
_KONG = {"admm": {"tolerance": 1e-5, "max_iterations": 20_000}}
"""The paper's tolerance. Plain ADMM takes hundreds or thousands of iterations for each stage."""
_IRLS = {"tolerance": 1e-5}
"""That of Liu et al.'s baseline."""

PAPER_METHODS = {
    "bilinear": _AS_PUBLISHED(
        paper_bilinear, PlainAdmmOptions, couplings=("coordinator", "admm"), stand_in="wls", defaults=_KONG
    ),
    "exponential": _AS_PUBLISHED(
        paper_exponential, couplings=("coordinator",), stand_in="robust", diagnosis=Diagnosis.REJECTIONS
    ),
    "lagrangian": _AS_PUBLISHED(lagrangian, couplings=("admm",), stand_in="wls", defaults=_KONG),
    "track": MethodEntry(
        AreaKalmanFilter,
        KalmanOptions,
        couplings=("tree",),
        has_error_bars=False,
        needs_times=True,
        uses_every_tie=True,
        needs_areas_without_loop=True,
        most_buses=MOST_BUSES,
    ),
    "socp": _AS_PUBLISHED(
        RelaxedProgram,
        couplings=("admm",),
        diagnosis=Diagnosis.REJECTIONS,
        is_for_feeders=True,
        defaults={"admm": {"max_iterations": MOST_ITERATIONS}},
    ),
    "irls-wlav": MethodEntry(
        ReweightedWlav,
        couplings=("coordinator", "tree"),
        has_error_bars=False,
        diagnosis=Diagnosis.REJECTIONS,
        defaults={"coordinator": _IRLS, "tree": _IRLS},
    ),
    "linear-wlav": _AS_PUBLISHED(
        LinearRegions,
        couplings=("tree",),
        diagnosis=Diagnosis.REJECTIONS,
        uses_every_tie=True,
        is_for_feeders=True,
        defaults={"tree": {"max_iterations": 200}},
    ),
}
"""Each paper's own scheme, and the two baselines that only the papers have."""

COUPLINGS = {name: entry.couplings for name, entry in METHODS.items() if not entry.is_baseline}
"""The methods that users can choose, each with its couplings."""
METHOD_NAMES = tuple(COUPLINGS | PAPER_METHODS)
"""All that users can choose, in either variant."""
