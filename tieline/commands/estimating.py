"""tieline estimate and tieline demo."""

from __future__ import annotations

import contextlib
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from tieline import api
from tieline.commands import common
from tieline.commands.common import ExitStatus, complain, counted, say, warn, with_progress
from tieline.commands.flags import EstimationFlags, with_estimation_flags
from tieline.launcher.session import divide
from tieline_core.arrays import Complexes
from tieline_core.errors import EstimationError, InputError, TielineError, listing
from tieline_core.formats.native import result_folder
from tieline_core.formats.tables.measurement_file import read_measurement_file
from tieline_core.results.result import Result
from tieline_core.results.series import Series
from tieline_core.results.summary import failed_summary

Summary = dict[str, Any]
"""The content of summary.json, or one scan's part of it."""

_EXIT_STATUS_OF_RESULT = {"ok": ExitStatus.OK, "failed": ExitStatus.FAILED, "partial": ExitStatus.PARTIAL}

_MOST_LINES = 20
"""A long series may have trouble at every scan. The terminal gets this many lines, and summary.json has the rest."""
_MOST_TIMES = 4
"""How many times are listed for a warning that recurs, so that it stays on one line."""
_ANNOUNCED_EVENTS = ("load change", "topology", "conflict")
"""The event `bad data` is left out, because the rejected readings are listed anyway."""


@with_estimation_flags
def estimate(
    grid: common.GridArgument,
    out: common.Folder,
    measurements: common.MeasurementsArgument = None,
    *,
    flags: EstimationFlags,
) -> None:
    """Estimate the voltage at every bus, with a process for each area."""
    inputs = [Path(given) for given in (grid, measurements, flags.areas, flags.points) if given]
    result_folder.clear(out, inputs)
    # If this process is killed, the folder must not look as though it held a current result.
    _mark_failed(out, "the run did not finish", flags)
    try:
        result = _read_and_estimate(grid, measurements, flags)
    except EstimationError as error:
        result = error.result
    except TielineError as error:
        with contextlib.suppress(TielineError):
            _mark_failed(out, str(error), flags)
        raise
    api.write_results(result, out, report=flags.report)
    _print_verdict(result, out)
    raise typer.Exit(_EXIT_STATUS_OF_RESULT[result.status])


def _read_and_estimate(grid_file: str, measurement_file: Path | None, flags: EstimationFlags) -> Result | Series:
    options = flags.options()
    grid = api.read_grid(grid_file, encoding=flags.encoding, frequency=flags.frequency)
    scan = None
    if measurement_file is not None:
        scan = read_measurement_file(measurement_file, grid, flags.table_options(), flags.tag_map(grid))
    elif flags.points or flags.scan_period is not None or flags.good_quality:
        raise InputError("--points, --scan-period and --good-quality are for a file of readings, and none is named")
    return api.estimate(
        grid,
        scan,
        divide(grid, flags.areas, options.coupling, flags.encoding),
        flags.method,
        pseudo=flags.pseudo,
        slots=flags.slots,
        injections=flags.injections,
        reference=flags.reference,
        method_options=flags.option_values(),
        progress=partial(with_progress, what="Estimating"),
    )


def _mark_failed(out: Path, message: str, flags: EstimationFlags) -> None:
    """Write a summary.json that says that the run failed, and why."""
    summary = failed_summary(message, flags.method, flags.coupling)
    result_folder.write_files(out, {result_folder.SUMMARY: result_folder.json_text(summary)}, succeeded=False)


def _print_verdict(result: Result | Series, out: Path) -> None:
    """Print the warnings and the events, and then the figures of the estimate or the reason that there is none."""
    summary = result.summary
    warn(summary.get("warnings", []))
    troubled = [scan for scan in summary.get("scans", []) if scan["status"] != "ok"]
    for scan in troubled[:_MOST_LINES]:
        complain(f"{scan['status']} at {scan['time']}: {scan['message']}")
    for scan in _scan_summaries(summary):
        if scan.get("event") in _ANNOUNCED_EVENTS:
            say(f"at {scan.get('time')}: {scan['event']}")
    _print_warnings_of_scans(summary)

    if result.status == "failed":
        complain(f"error: {summary['message']}")
        return
    if result.status == "partial":
        complain(f"partial: {summary['message']}")
    _print_figures(result)
    say(f"results in {out}")


def _scan_summaries(summary: Summary) -> list[Summary]:
    """Return each scan's summary. That of a single scan is the whole summary."""
    return summary.get("scans", [summary])


def _print_warnings_of_scans(summary: Summary) -> None:
    """Print once, with their times, the warnings that hold for only some scans of a series."""
    times_of_warning: dict[str, list[str]] = {}
    for scan in summary.get("scans", []):
        for warning in dict.fromkeys(scan.get("warnings", [])):
            if warning not in summary["warnings"]:
                times_of_warning.setdefault(warning, []).append(scan["time"])
    for warning, times in list(times_of_warning.items())[:_MOST_LINES]:
        complain(f"warning at {listing(times, _MOST_TIMES)}: {warning}")
    if len(times_of_warning) > _MOST_LINES:
        complain(f"warning: summary.json has {len(times_of_warning) - _MOST_LINES} more")


def _print_figures(result: Result | Series) -> None:
    summary = result.summary
    areas = counted(len(summary["areas"]), "area")
    extent = f"{len(result)} scans" if isinstance(result, Series) else counted(summary["iterations"], "iteration")
    say(f"{summary['grid']}: {result.status}, by {summary['method']} in {areas}, {extent}")
    say(f"objective {summary['objective']:.6g} on {summary['degrees_of_freedom']} degrees of freedom")
    for verdict in ("rejected", "critical"):
        ids: list[str] = []
        for scan in _scan_summaries(summary):
            ids += scan.get(verdict, [])
        distinct = list(dict.fromkeys(ids))
        if distinct:
            say(f"{len(distinct)} {verdict}: {listing(distinct)}")
    traffic = summary["traffic"]
    if traffic["messages"]:
        say(f"{traffic['rounds']} rounds, {traffic['messages']} messages, {traffic['bytes']:,} bytes")


def demo(out: Annotated[Path | None, typer.Option(help="A folder for the result files.")] = None) -> None:
    """Estimate IEEE 118 in three processes, and compare with the truth and with a central estimator."""
    from tieline.simulation import simulate

    grid = api.read_grid("case118")
    scan, truth = simulate(grid)
    distributed = api.estimate(grid, scan, areas=3)
    central = api.estimate(grid, scan)

    say(f"IEEE 118, {len(scan)} noisy readings")
    for area in distributed.summary["areas"]:
        say(f"  {area['name']}: {area['buses']} buses in process {area['pid']}")
    magnitude_error = np.abs(distributed.vm - truth.vm).mean()
    angle_error = np.abs(distributed.va - truth.va).mean()
    say(f"error against the truth: mean {magnitude_error:.2e} pu and {angle_error:.2e} degrees")
    distance = np.abs(_phasors(distributed) - _phasors(central)).max()
    say(f"distance from the central answer: {distance:.1e} pu")
    traffic = distributed.summary["traffic"]
    say(f"traffic: {traffic['rounds']} rounds, {traffic['bytes']:,} bytes")
    if out is not None:
        api.write_results(distributed, out)
        say(f"results in {out}; open report.html")


def _phasors(result: Result | Series) -> Complexes:
    return result.vm * np.exp(1j * np.radians(result.va))
