"""Stands in for `pandapower.estimation`: `from tieline.pandapower import estimate, chi2_analysis, remove_bad_data`.

Every error that these functions raise is a TielineError and also a `UserWarning`, which is what pandapower raises.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TypedDict

import numpy as np
from scipy.special import chdtri

from tieline import api
from tieline.keywords import refuses_unknown_keywords
from tieline.launcher.session import Areas
from tieline_core.errors import DivergenceError, InconsistentReadingsError, InputError, IterationLimitError, listing
from tieline_core.formats.pandapower import arguments
from tieline_core.formats.pandapower.readings import drop_reading
from tieline_core.formats.pandapower.results import clear_results, write_back
from tieline_core.formats.pandapower.user_warnings import errors_as_user_warnings
from tieline_core.formats.pandapower.zero_injections import with_zero_injections
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import OptionValue
from tieline_core.results.result import Result

__all__ = ["chi2_analysis", "estimate", "remove_bad_data"]

_MOST_REMOVALS = 11
"""As in pandapower. More misfits than that point at the model or the sigmas, which no removal mends."""
_CALLER_STACK_LEVEL = 5
"""A warning should point at the caller's line, past `_warn`, a public function and its two decorators."""


class EstimateReturn(TypedDict):
    """The dictionary that pandapower's estimator returns, with Tieline's own result added."""

    success: bool
    num_iterations: int | None
    objective_function_value: float | None
    time: str
    result: Result


@errors_as_user_warnings()
@refuses_unknown_keywords
def estimate(
    net: api.Net,
    algorithm: str | None = None,
    init: str = "flat",
    tolerance: float | None = 1e-6,
    maximum_iterations: int | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    fuse_buses_with_bb_switch: str | Iterable[int] | None = None,
    debug_mode: object = None,
    *,
    scan: Measurements | None = None,
    areas: Areas = 1,
    method: str | None = None,
    variant: str | None = None,
    coupling: str | None = None,
    pseudo: float | None = None,
    slots: int = 0,
    injections: api.FilePath | Sequence[api.FilePath] | None = None,
    model_errors: str | None = None,
    reference: int | str | None = None,
    uncertainty: bool | None = None,
    max_iterations: int | None = None,
    sweeps: int | None = None,
    forgetting: float | None = None,
    weighting: str | None = None,
    passes: int | None = None,
    agreement: str | None = None,
    method_options: Mapping[str, OptionValue] | None = None,
    progress: api.Progress = iter,
    calculate_voltage_angles: object = None,
    estimator: str | None = None,
    a: float | None = None,
    opt_method: object = None,
) -> EstimateReturn:
    """Estimate from `net.measurement`, fill `net.res_bus_est` and its siblings, and return pandapower's dictionary.

    The arguments from `scan` to `progress` are those of `tieline.estimate`, and `method` and `max_iterations` win over
    `algorithm` and `maximum_iterations`. The others are pandapower's. Of those, `init` and all after `zero_injection`
    have no effect: they are accepted so that existing calls still run.

    As in pandapower, an iteration that fails raises no error: `success` is false, and the tables stay empty.
    """
    arguments.check_net(net)
    method_of_algorithm = arguments.method_for(algorithm)
    arguments.check_init(init)
    arguments.check_fusing(net, fuse_buses_with_bb_switch)
    arguments.check_estimator(estimator, a)
    try:
        result = api.estimate(
            _grid_to_estimate(net, zero_injection),
            scan,
            areas,
            method_of_algorithm if method is None else method,
            variant=variant,
            coupling=coupling,
            pseudo=pseudo,
            slots=slots,
            injections=injections,
            model_errors=model_errors,
            reference=reference,
            uncertainty=uncertainty,
            tolerance=tolerance,
            max_iterations=maximum_iterations if max_iterations is None else max_iterations,
            sweeps=sweeps,
            forgetting=forgetting,
            weighting=weighting,
            passes=passes,
            agreement=agreement,
            method_options=method_options,
            progress=progress,
        )
    except (DivergenceError, IterationLimitError) as error:
        result = error.result
    if not isinstance(result, Result):
        raise InputError("a net's result tables hold one scan; estimate a series with tieline.estimate")
    if not result.error:
        write_back(net, result)
    _warn(_messages(result))
    return _as_pandapower_returns(result)


@errors_as_user_warnings()
@refuses_unknown_keywords
def chi2_analysis(
    net: api.Net,
    init: str = "flat",
    tolerance: float | None = 1e-6,
    maximum_iterations: int | None = 10,
    calculate_voltage_angles: object = True,
    chi2_prob_false: float = 0.05,
) -> bool | None:
    """Estimate by least squares, fill the `res_*_est` tables, and say whether the chi-square test finds bad data.

    `chi2_prob_false` is the probability of a false alarm. The answer is None if the iteration fails or some buses are
    unobservable. `init` and `calculate_voltage_angles` have no effect.
    """
    arguments.check_net(net)
    arguments.check_init(init)
    arguments.check_number("chi2_prob_false", chi2_prob_false, limit=1)
    try:
        result = _fit(net, "wls", tolerance, maximum_iterations)
    except InconsistentReadingsError as error:
        _warn([str(error)])
        return True
    _warn(_messages(result))
    if not _is_success(result):
        return None
    write_back(net, result)
    freedom = result.summary["degrees_of_freedom"]
    if freedom <= 0:
        _warn(["no reading is redundant, so the chi-square test cannot find bad data"])
        return False
    return bool(result.summary["objective"] > chdtri(freedom, chi2_prob_false))


@errors_as_user_warnings()
@refuses_unknown_keywords
def remove_bad_data(
    net: api.Net,
    init: str = "flat",
    tolerance: float | None = 1e-6,
    maximum_iterations: int | None = 10,
    calculate_voltage_angles: object = True,
    rn_max_threshold: float = 3.0,
) -> bool:
    """Drop the worst reading from `net.measurement` and estimate again, until no normalised residual is too large.

    Returns whether that ends in an estimate of every bus with none above `rn_max_threshold`. The `res_*_est` tables
    hold the last estimate. `init` and `calculate_voltage_angles` have no effect.
    """
    arguments.check_net(net)
    arguments.check_init(init)
    arguments.check_number("rn_max_threshold", rn_max_threshold)
    result = _fit(net, "wls", tolerance, maximum_iterations)
    for _ in range(_MOST_REMOVALS):
        # A gross error can keep least squares from converging. The robust method can still point at it.
        before = _fit(net, "robust", tolerance, None) if result.error else result
        worst = _worst_reading(before, rn_max_threshold)
        if worst is None:
            break
        drop_reading(net, worst)
        result = _fit(net, "wls", tolerance, maximum_iterations)
        _warn(_doubt_about_removal(worst, before, result))
    _warn(_messages(result))
    if not result.error:
        write_back(net, result)
    return _is_success(result) and _worst_reading(result, rn_max_threshold) is None


def _grid_to_estimate(net: api.Net, zero_injection: str | Iterable[int] | None) -> Grid:
    """Empty the net's result tables, so that a failure leaves no old ones, and return its grid."""
    clear_results(net)
    grid = api.read_grid(net)
    if grid.readings is None:
        raise InputError("net.measurement is empty")
    return with_zero_injections(grid, zero_injection)


def _fit(net: api.Net, method: str, tolerance: float | None, max_iterations: int | None) -> Result:
    """Estimate with the net's model as it stands. An iteration that fails gives a failed result."""
    grid = _grid_to_estimate(net, "aux_bus")
    try:
        result = api.estimate(
            grid, method=method, model_errors="ignore", tolerance=tolerance, max_iterations=max_iterations
        )
    except (DivergenceError, IterationLimitError) as error:
        result = error.result
    assert isinstance(result, Result)  # a net's readings have no times
    return result


def _worst_reading(result: Result, threshold: float) -> str | None:
    """Return the id of the reading with the largest normalised residual, if that is above the threshold."""
    if result.error:
        return None
    readings = result.columns("measurements")
    sizes = np.where(readings["status"] == "ignored", 0.0, np.nan_to_num(readings["normalized_residual"]))
    return str(readings["id"][sizes.argmax()]) if sizes.max() > threshold else None


def _doubt_about_removal(removed: str, before: Result, after: Result) -> list[str]:
    """A reading that only the removed one had checked had the same normalised residual, and could be the wrong one."""
    if after.error:
        return []
    were_critical = set(before.summary["critical"])
    rivals = [reading for reading in after.summary["critical"] if reading not in were_critical]
    if not rivals:
        return []
    return [f"measurement {removed} was removed, but an error in {listing(rivals)} would look the same"]


def _is_success(result: Result) -> bool:
    return result.status != "failed" and not result.summary["unobservable_buses"]


def _messages(result: Result) -> list[str]:
    summary = result.summary
    return [message for message in (summary.get("message"), *summary.get("warnings", ())) if message]


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=_CALLER_STACK_LEVEL)


def _as_pandapower_returns(result: Result) -> EstimateReturn:
    return EstimateReturn(
        success=_is_success(result),
        num_iterations=result.summary.get("iterations"),
        objective_function_value=result.summary.get("objective"),
        time=time.strftime("%Y-%m-%d %H:%M:%S"),
        result=result,
    )
