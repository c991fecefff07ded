"""The Python interface."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from tieline.launcher.session import Areas, Session, real_team
from tieline_core.compiled import compile_from_now_on
from tieline_core.errors import InputError
from tieline_core.formats.bundled import load_grid
from tieline_core.formats.native import result_folder
from tieline_core.formats.native.grid_json import write_grid_json
from tieline_core.formats.native.injection_file import read_injections
from tieline_core.formats.pandapower.tables import is_net
from tieline_core.formats.tables.measurement_file import read_measurement_file
from tieline_core.grid.tables import Grid
from tieline_core.grid.topology import with_reference
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.result import Result, Series
from tieline_core.running.preparation import Preparation

FilePath = str | os.PathLike[str]
Net = Mapping[str, Any]
"""A pandapower net."""
Progress = Callable[[list[Measurements]], Iterable[Measurements]]


def read_grid(source: FilePath | Net, *, encoding: str | None = None) -> Grid:
    """Read a grid file of any known format, a bundled grid by name, or a pandapower net."""
    if is_net(source):
        from tieline_core.formats.pandapower.reader import grid_from_net

        return grid_from_net(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a grid is read from a path, a bundled name or a pandapower net, not {type(source).__name__}")
    return load_grid(source, encoding)


def write_grid(grid: Grid, path: FilePath) -> None:
    """Write a grid, with any readings that it holds, in Tieline's JSON format."""
    write_grid_json(Path(path), grid)


def read_measurements(
    path: FilePath, grid: Grid, *, encoding: str | None = None, date_order: str | None = None
) -> Measurements:
    """Read one scan, or a series of them, from delimited text or .xlsx."""
    return read_measurement_file(Path(path), _as_grid(grid), encoding, date_order)


class Estimator:
    """Keeps the areas' processes, their factors and their last state from scan to scan.

    `areas` is a count, "grid" or the path of a table of bus and area. `pseudo` is the relative sigma of
    pseudo-measurements from the nominal loads. `slots` is how many PMU samples each side of a scan join it.
    `injections` is one or more models from `tieline learn`. `reference` names another bus to take angles from. The
    other keywords are those of `tieline estimate`: coupling, uncertainty, tolerance, max_iterations, zero_injection,
    sweeps, forgetting.
    """

    _long_lived = True

    def __init__(
        self, grid: Grid | Net, scan: Measurements | None = None, areas: Areas = 1, method: str = "robust", *,
        pseudo: float | None = None, slots: int = 0, reference: object = None,
        injections: FilePath | Sequence[FilePath] | None = None, **settings: Any,
    ) -> None:  # fmt: skip
        self.grid = _as_grid(grid)
        paths = [injections] if isinstance(injections, str | os.PathLike) else injections or ()
        self._preparation = Preparation(pseudo, slots, read_injections([Path(path) for path in paths], self.grid))
        self._options = Options.of(method=method, **settings)
        self._default = self.grid.readings if scan is None else scan
        scans = [] if self._default is None else self._prepared(self._default)
        if self._long_lived or len(scans) > 3:
            compile_from_now_on()
        estimated = self.grid if reference is None else with_reference(self.grid, str(reference))
        team = partial(real_team, long_lived=self._long_lived or len(scans) > 3)
        self._session = Session(estimated, areas, self._options, team)
        self._session.expect(scans)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the areas' processes."""
        self._session.close()

    def estimate(self, scan: Measurements | None = None, *, progress: Progress = iter) -> Any:
        """A Result for one scan, or an EstimationError. For several, a Series in which each has its own status."""
        scan = self._default if scan is None else scan
        if scan is None:
            raise InputError(f"{self.grid.name} holds no measurements, so a measurement file is needed")
        scans = self._prepared(scan)
        if len(scans) > 1:
            self._session.expect(scans)
            return Series([self._session.estimate(one) for one in progress(scans)])
        result = self._session.estimate(scans[0])
        if result.error:
            raise result.error
        return result

    def _prepared(self, given: Measurements) -> list[Measurements]:
        if not isinstance(given, Measurements):
            raise InputError(f"a scan comes from read_measurements or with_values; this is {type(given).__name__}")
        if given.grid is not self.grid:
            _require_same_elements(given.grid, self.grid)
            given = replace(given, grid=self.grid)
        return self._preparation.scans(given)


class _OneRun(Estimator):
    _long_lived = False


def estimate(
    grid: Grid | Net, scan: Measurements | None = None, areas: Areas = 1, method: str = "robust", *,
    progress: Progress = iter, **settings: Any,
) -> Any:  # fmt: skip
    """Start the areas, estimate one scan or a series, and stop them. The arguments are Estimator's."""
    with _OneRun(grid, scan, areas, method, **settings) as estimator:
        return estimator.estimate(progress=progress)


def write_results(result: Result | Series, folder: FilePath, *, report: bool = True) -> None:
    """Write the tables, summary.json and report.html."""
    rendered = result_files(result, report)
    result_folder.clear(Path(folder))
    result_folder.write_files(Path(folder), rendered, succeeded=result.status != "failed")


def result_files(result: Result | Series, report: bool) -> dict[str, str]:
    if not report:
        return result_folder.rendered(result)
    from tieline.report.run_report import run_report

    return result_folder.rendered(result) | {"report.html": run_report(result)}


def _as_grid(grid: Any) -> Grid:
    return grid if isinstance(grid, Grid) else read_grid(grid)


def _require_same_elements(read_for: Grid, grid: Grid) -> None:
    tables = ("buses", "branches", "converters", "links")
    same = all(np.array_equal(getattr(read_for, table).id, getattr(grid, table).id) for table in tables)
    if not same or read_for.base_mva != grid.base_mva or not np.array_equal(read_for.buses.base_kv, grid.buses.base_kv):
        raise InputError(f"these measurements were read for {read_for.name}; read them again for {grid.name}")
