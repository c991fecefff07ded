"""Distributed state estimation for AC and AC/DC power grids."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from tieline_core.errors import (
    ClusterError,
    DivergenceError,
    EstimationError,
    FileError,
    InconsistentReadingsError,
    InputError,
    IterationLimitError,
    PowerFlowError,
    TielineError,
    UnobservableError,
)

if TYPE_CHECKING:
    from tieline.api import Estimator, estimate, read_grid, read_measurements, write_grid, write_results
    from tieline_core.grid.tables import Grid
    from tieline_core.measurements.readings import Measurements
    from tieline_core.results.result import Result, Series

__version__ = "0.1.0"
__all__ = [
    "ClusterError", "DivergenceError", "EstimationError", "Estimator", "FileError", "Grid",
    "InconsistentReadingsError", "InputError", "IterationLimitError", "Measurements", "PowerFlowError", "Result",
    "Series", "TielineError", "UnobservableError", "estimate", "read_grid", "read_measurements", "write_grid",
    "write_results",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """NumPy loads on first use, so that the command can set it up first."""
    if name not in __all__:
        raise AttributeError(f"module 'tieline' has no attribute '{name}'")
    return globals().setdefault(name, getattr(importlib.import_module("tieline.api"), name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
