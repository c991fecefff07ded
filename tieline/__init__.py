"""Distributed state estimation for AC and AC/DC power grids.

The names in `__all__` are the public interface, and docs/api.md describes each. All but the errors are imported on
first use. That lets the command choose NumPy's number of threads before NumPy loads, and it keeps the simulator out
of a process that only estimates.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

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

__version__ = "0.1.0"
__all__ = [
    "ClusterError",
    "DivergenceError",
    "EstimationError",
    "Estimator",
    "FileError",
    "Grid",
    "InconsistentReadingsError",
    "InputError",
    "IterationLimitError",
    "Measurements",
    "PowerFlowError",
    "Result",
    "Series",
    "Simulated",
    "TielineError",
    "UnobservableError",
    "estimate",
    "read_grid",
    "read_measurements",
    "simulate",
    "write_grid",
    "write_results",
]

if TYPE_CHECKING:
    from tieline.api import Estimator, estimate, read_grid, read_measurements, write_grid, write_results
    from tieline.simulation import Simulated, simulate
    from tieline_core.grid.tables import Grid
    from tieline_core.measurements.readings import Measurements
    from tieline_core.results.result import Result
    from tieline_core.results.series import Series
else:
    # Type checkers do not see this function, so they report a misspelt name.
    def __getattr__(name: str) -> object:
        """Import a public name on its first use."""
        if name not in __all__:
            raise AttributeError(f"module 'tieline' has no attribute '{name}'")
        if name in ("Simulated", "simulate"):
            import tieline.simulation as module
        else:
            import tieline.api as module
        globals()[name] = getattr(module, name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
