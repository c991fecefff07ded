"""The Python interface: read a grid and its measurements, estimate, and write the results."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tieline.keywords import refuses_unknown_keywords
from tieline.launcher.session import Areas, Session, real_team
from tieline_core.compiled import compile_from_now_on
from tieline_core.errors import InputError
from tieline_core.formats.bundled import load_grid
from tieline_core.formats.grid_file import noting_unused_frequency
from tieline_core.formats.native import result_folder
from tieline_core.formats.native.grid_json import write_grid_json
from tieline_core.formats.native.injection_file import read_injections
from tieline_core.formats.pandapower.tables import is_net
from tieline_core.formats.tables.measurement_file import TableSource, read_measurement_file, read_tag_map
from tieline_core.formats.tables.measurement_rows import TableOptions
from tieline_core.grid.tables import Grid
from tieline_core.grid.topology import with_reference
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options, OptionValue, option_defaults
from tieline_core.methods.table import DEFAULT_METHOD
from tieline_core.results.result import Result
from tieline_core.results.series import Series
from tieline_core.results.switching_rows import unusable_state_warnings
from tieline_core.running.preparation import Preparation

if TYPE_CHECKING:
    from pandas import DataFrame

FilePath = str | os.PathLike[str]
Net = Mapping[str, Any]
"""A pandapower net."""
GridSource = Grid | Net | FilePath
"""A grid, or anything that `read_grid` reads one from."""
Progress = Callable[[list[Measurements]], Iterable[Measurements]]
"""Takes the scans of a series and yields them, as `tqdm` does."""

_MOST_SCANS_OF_A_SHORT_RUN = 3
"""Loading the compiled loops takes longer than a few scans of a small grid take without them."""


def read_grid(source: FilePath | Net, *, encoding: str | None = None, frequency: float | None = None) -> Grid:
    """Read a grid from a file of any known format, from a bundled grid's name, or from a pandapower net.

    `encoding` is the code page of a text file that is not Unicode. `frequency` is in Hz, for power-grid-model's files,
    which state none. A faulty file raises FileError.
    """
    if is_net(source):
        from tieline_core.formats.pandapower.reader import grid_from_net

        return noting_unused_frequency(grid_from_net(source), frequency)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a grid is read from a path, a bundled name or a pandapower net, not {type(source).__name__}")
    return load_grid(source, encoding, frequency)


def write_grid(grid: Grid, path: FilePath) -> None:
    """Write a grid, with any readings that it holds, in Tieline's JSON format."""
    write_grid_json(Path(path), grid)


def read_measurements(
    path: FilePath | DataFrame,
    grid: GridSource,
    *,
    encoding: str | None = None,
    date_order: str | None = None,
    points: FilePath | DataFrame | None = None,
    scan_period_seconds: float | None = None,
    good_quality: str | Sequence[str] = (),
) -> Measurements:
    """Read one scan of `grid`, or a series of scans. Faulty rows raise one FileError that lists them all.

    Args:
        path: A file of delimited text, an .xlsx workbook, a Parquet file or a DataFrame, with a measurement table or,
            under `points`, a long or a wide table of tags. Or an update dataset of power-grid-model.
        grid: The grid, or anything that `read_grid` takes.
        encoding: The code page of text files that are not Unicode.
        date_order: "day-first" or "month-first", for dates such as 03/04/2026.
        points: The tag map, which says what each tag measures.
        scan_period_seconds: Give each reading to the nearest multiple of this period.
        good_quality: The codes of a quality column that mean good. All others then mean bad.
    """
    source = _table_source(path, "measurements are")
    grid = as_grid(grid)
    good = (good_quality,) if isinstance(good_quality, str | int) else good_quality
    options = TableOptions(encoding, date_order, scan_period_seconds, tuple(map(str, good)))
    tag_map = None if points is None else read_tag_map(_table_source(points, "a tag map is"), grid, encoding)
    return read_measurement_file(source, grid, options, tag_map)


class Estimator:
    """Estimates scan after scan of one grid. It keeps the areas' processes, their factors and their last state.

    Use it in a `with` block, or call `close`. An option that is None has its default.

    Args:
        grid: The grid, or anything that `read_grid` takes.
        scan: The measurements that `estimate` uses when it is given none. The default is those in the grid's file.
        areas: A count, "grid" for the grid file's own areas, or the path of a table of bus and area.
        method: The name of the method. docs/methods.md compares them.
        variant: "paper" runs the scheme of the method's paper in place of Tieline's. See docs/papers.md.
        coupling: How the areas solve together: "coordinator", "tree" or "admm".
        pseudo: Fill in unmetered injections from their nominal values, with this relative sigma.
        slots: How many PMU samples on each side of a scan's time join that scan.
        injections: One or more models from `tieline learn`, which fill in unmetered injections.
        zero_injection: "auto" holds a bus with no load, generator or injection meter at zero, and "none" does not.
        model_errors: "correct" or "report" a wrong status, ratio, shift, impedance or shunt, or "ignore" them. The
            default is the most that the method can do.
        reference: The id of a bus to take angles from, in place of the grid file's reference.
        uncertainty: Whether to compute error bars and normalised residuals. The default is to do so.
        tolerance: The iteration stops at a step below this, in pu and rad.
        max_iterations: The estimate fails after this many iterations.
        sweeps: For `track`, the rounds of messages between neighbours that stand in for an exact solve.
        forgetting: For `track`, the forgetting factor of the process noise.
        weighting: For `track`, how a surprising reading loses weight: "normalised", "printed" or "none".
        passes: For `socp` and `linear-wlav`, how often the model is linearised and solved. 0 means until it settles.
        agreement: For `linear-wlav`, how the areas agree on their boundary values: "cuts" or "printed".
        method_options: Any options of the method, by name, including those that have no keyword here.
        long_lived: Whether to load the compiled loops at once. That slows the start, and speeds up every later scan.
    """

    @refuses_unknown_keywords
    def __init__(
        self,
        grid: GridSource,
        scan: Measurements | None = None,
        areas: Areas = 1,
        method: str | None = DEFAULT_METHOD,
        *,
        variant: str | None = None,
        coupling: str | None = None,
        pseudo: float | None = None,
        slots: int = 0,
        injections: FilePath | Sequence[FilePath] | None = None,
        zero_injection: str | None = None,
        model_errors: str | None = None,
        reference: int | str | None = None,
        uncertainty: bool | None = None,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        sweeps: int | None = None,
        forgetting: float | None = None,
        weighting: str | None = None,
        passes: int | None = None,
        agreement: str | None = None,
        method_options: Mapping[str, OptionValue] | None = None,
        long_lived: bool = True,
    ) -> None:
        self.grid = as_grid(grid)
        """The grid that is estimated."""
        self._preparation = Preparation(pseudo, slots, read_injections(_as_paths(injections), self.grid))
        by_keyword: dict[str, OptionValue | None] = {
            "variant": variant,
            "coupling": coupling,
            "zero_injection": zero_injection,
            "model_errors": model_errors,
            "uncertainty": uncertainty,
            "tolerance": tolerance,
            "max_iterations": max_iterations,
            "sweeps": sweeps,
            "forgetting": forgetting,
            "weighting": weighting,
            "passes": passes,
            "agreement": agreement,
        }
        options = Options.of(method=method, **_merged_options(by_keyword, method_options))

        self._default: Measurements | None = self.grid.readings if scan is None else scan
        self._prepared_ahead: _PreparedScans | None = None
        scans: list[Measurements] = []
        if self._default is not None:
            scans = self._prepare(self._default)
            self._prepared_ahead = _PreparedScans(self._default, scans)

        long_lived = long_lived or len(scans) > _MOST_SCANS_OF_A_SHORT_RUN
        if long_lived:
            compile_from_now_on()
        estimated_grid = self.grid if reference is None else with_reference(self.grid, str(reference))
        self._session = Session(estimated_grid, areas, options, partial(real_team, long_lived=long_lived))
        self._session.expect(scans)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the areas' processes. The estimator takes no more scans after this."""
        self._session.close()

    def estimate(self, scan: Measurements | None = None, *, progress: Progress = iter) -> Result | Series:
        """Estimate the given measurements, or else those that the estimator was made with.

        One scan gives a Result, or raises an EstimationError if it has no estimate. Measurements with several times
        give a Series, in which each result has its own status. `progress` wraps the loop over a series.
        """
        given = self._default if scan is None else scan
        if given is None:
            raise InputError(f"{self.grid.name} holds no measurements, so a measurement file is needed")
        scans = self._scans_of(given)
        if not scans:
            self.switch(given)
            raise InputError(
                f"{given.path or 'this scan'} has switching readings alone. They hold from now on, but an estimate "
                "needs meters' readings as well; `Estimator.switch` takes such readings without this error"
            )
        if len(scans) > 1:
            self._session.expect(scans)
            return Series([self._session.estimate(one) for one in progress(scans)])
        result = self._session.estimate(scans[0])
        if result.error:
            raise result.error
        return result

    def switch(self, readings: Measurements) -> list[str]:
        """Put switching readings in force without estimating, and return any warnings about them.

        They hold from their times, or without times from now on. Those that come with a scan need no such call.
        """
        readings = self._on_own_grid(readings)
        if not readings.has_only_switching:
            raise InputError(
                "`switch` takes only the types status, ratio, shift, tap and shunt_q; `estimate` takes all"
            )
        return [*self._session.record_switching(readings).warnings, *unusable_state_warnings(readings)]

    def _scans_of(self, given: Measurements) -> list[Measurements]:
        """Prepare the measurements, unless `__init__` has just done so.

        Only the first call can use that work. Learned models remember the scans that they have seen, so after other
        scans the same measurements may be filled in differently.
        """
        ahead = self._prepared_ahead
        self._prepared_ahead = None
        if ahead is not None and ahead.came_from(given):
            return ahead.scans
        return self._prepare(given)

    def _prepare(self, given: Measurements) -> list[Measurements]:
        """Split the measurements into scans, and add pseudo-measurements."""
        return self._preparation.scans(self._on_own_grid(given))

    def _on_own_grid(self, given: Measurements) -> Measurements:
        """Return the measurements as those of this grid, or raise InputError if they cannot be."""
        if not isinstance(given, Measurements):
            raise InputError(f"a scan comes from read_measurements or with_values; this is {type(given).__name__}")
        if given.grid is not self.grid:
            if not _have_same_elements(given.grid, self.grid):
                raise InputError(
                    f"these measurements were read for {given.grid.name}; read them again for {self.grid.name}"
                )
            given = replace(given, grid=self.grid)
        return given


class _PreparedScans:
    """The scans that were made from some measurements."""

    def __init__(self, given: Measurements, scans: list[Measurements]) -> None:
        self.scans = scans
        self._given = given
        self._values = given.values.copy()
        self._sigmas = given.sigmas.copy()

    def came_from(self, given: Measurements) -> bool:
        """Say whether these are the same measurements, and the caller has not written into their arrays since."""
        return (
            given is self._given
            and np.array_equal(given.values, self._values, equal_nan=True)
            and np.array_equal(given.sigmas, self._sigmas, equal_nan=True)
        )


@refuses_unknown_keywords
def estimate(
    grid: GridSource,
    scan: Measurements | None = None,
    areas: Areas = 1,
    method: str | None = DEFAULT_METHOD,
    *,
    variant: str | None = None,
    coupling: str | None = None,
    pseudo: float | None = None,
    slots: int = 0,
    injections: FilePath | Sequence[FilePath] | None = None,
    zero_injection: str | None = None,
    model_errors: str | None = None,
    reference: int | str | None = None,
    uncertainty: bool | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    sweeps: int | None = None,
    forgetting: float | None = None,
    weighting: str | None = None,
    passes: int | None = None,
    agreement: str | None = None,
    method_options: Mapping[str, OptionValue] | None = None,
    progress: Progress = iter,
) -> Result | Series:
    """Start the areas, estimate one scan or a series, and stop the areas.

    `Estimator` describes the arguments, and `Estimator.estimate` describes `progress` and what is returned.
    """
    estimator = Estimator(
        grid,
        scan,
        areas,
        method,
        variant=variant,
        coupling=coupling,
        pseudo=pseudo,
        slots=slots,
        injections=injections,
        zero_injection=zero_injection,
        model_errors=model_errors,
        reference=reference,
        uncertainty=uncertainty,
        tolerance=tolerance,
        max_iterations=max_iterations,
        sweeps=sweeps,
        forgetting=forgetting,
        weighting=weighting,
        passes=passes,
        agreement=agreement,
        method_options=method_options,
        long_lived=False,
    )
    with estimator:
        return estimator.estimate(progress=progress)


def write_results(result: Result | Series, folder: FilePath, *, report: bool = True) -> None:
    """Write a result's tables and summary.json into a folder, with report.html unless `report` is false."""
    files = result_files(result, report)
    result_folder.clear(Path(folder))
    result_folder.write_files(Path(folder), files, succeeded=result.status != "failed")


def result_files(result: Result | Series, report: bool) -> dict[str, str]:
    """Return the text of each file of a result folder, by file name."""
    files = result_folder.rendered(result)
    if report:
        from tieline.report.run_report import run_report

        files["report.html"] = run_report(result)
    return files


def as_grid(grid: GridSource) -> Grid:
    """Return a Grid as it is, and read any other source."""
    return grid if isinstance(grid, Grid) else read_grid(grid)


def _as_paths(given: FilePath | Sequence[FilePath] | None) -> list[Path]:
    if isinstance(given, str | os.PathLike):
        return [Path(given)]
    return [Path(path) for path in given or ()]


def _table_source(given: FilePath | DataFrame, subject: str) -> TableSource:
    if isinstance(given, str | os.PathLike):
        return Path(given)
    # Importing pandas is slow, and a caller who holds a DataFrame has imported it already.
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(given, pandas.DataFrame):
        raise InputError(f"{subject} read from a path or a DataFrame, not {type(given).__name__}")
    return given


def _merged_options(
    by_keyword: Mapping[str, OptionValue | None], method_options: Mapping[str, OptionValue] | None
) -> dict[str, OptionValue]:
    """Return the options that the caller set, whether by a keyword of their own or in `method_options`."""
    options = {name: value for name, value in by_keyword.items() if value is not None}
    if method_options is None:
        return options
    if not isinstance(method_options, Mapping):
        raise InputError(f"method_options is a dictionary of names and values, not {type(method_options).__name__}")
    for name, value in method_options.items():
        if name not in option_defaults():
            raise InputError(f"there is no option {name}")
        if name in options:
            raise InputError(f"the option {name} is given twice")
        options[name] = value
    return options


def _have_same_elements(first: Grid, second: Grid) -> bool:
    """Say whether measurements of one grid fit the other. They hold rows of its tables, and scales to per unit."""
    return (
        np.array_equal(first.buses.id, second.buses.id)
        and np.array_equal(first.branches.id, second.branches.id)
        and np.array_equal(first.converters.id, second.converters.id)
        and np.array_equal(first.links.id, second.links.id)
        and first.base_mva == second.base_mva
        and np.array_equal(first.buses.base_kv, second.buses.base_kv)
    )
