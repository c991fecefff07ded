"""Distributed state estimation for AC and AC/DC power grids."""

from tieline.api import Estimator, estimate, read_grid, read_measurements, write_grid, write_results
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
from tieline_core.grid.tables import Grid
from tieline_core.readings.measurements import Measurements
from tieline_core.results.result import Result, Series

__version__ = "0.1.0"
__all__ = [
    "ClusterError", "DivergenceError", "EstimationError", "Estimator", "FileError", "Grid",
    "InconsistentReadingsError", "InputError", "IterationLimitError", "Measurements", "PowerFlowError", "Result",
    "Series", "TielineError", "UnobservableError", "estimate", "read_grid", "read_measurements", "write_grid",
    "write_results",
]  # fmt: skip
