"""tieline estimate and tieline demo."""

from __future__ import annotations

import contextlib
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from tieline import api
from tieline.commands import common
from tieline.commands.common import complain, say, with_progress
from tieline.commands.flags import EstimationFlags, with_estimation_flags
from tieline.launcher.session import divide
from tieline_core.errors import EstimationError, TielineError, listing
from tieline_core.formats.native import result_folder
from tieline_core.results.result import Result, Series, failed_summary

EXIT_STATUS = {"ok": 0, "failed": 1, "partial": 3}


@with_estimation_flags
def estimate(
    grid: common.GridArgument,
    out: common.Folder,
    measurements: common.MeasurementsArgument = None,
    *,
    flags: EstimationFlags,
) -> None:
    """Estimate the voltage at every bus, with a process for each area."""
    result_folder.clear(out, [Path(given) for given in (grid, measurements, flags.areas) if given])
    _mark_failed(out, "the run did not finish", flags.method, flags.coupling)
    try:
        options = flags.options()
        network = api.read_grid(grid, encoding=flags.encoding)
        scan = None
        if measurements is not None:
            scan = api.read_measurements(measurements, network, encoding=flags.encoding, date_order=flags.date_order)
        result = api.estimate(
            network,
            scan,
            divide(network, flags.areas, options.coupling, flags.encoding),
            flags.method,
            pseudo=flags.pseudo,
            slots=flags.slots,
            injections=flags.injections,
            reference=flags.reference,
            progress=partial(with_progress, what="Estimating"),
            **flags.option_values(),
        )
    except EstimationError as error:
        result = error.result
    except TielineError as error:
        with contextlib.suppress(TielineError):
            _mark_failed(out, str(error), flags.method, flags.coupling)
        raise
    api.write_results(result, out, report=flags.report)
    _tell(result, out)
    raise typer.Exit(EXIT_STATUS[result.status])


def _mark_failed(out: Path, message: str, method: str, coupling: str | None) -> None:
    result_folder.write_files(
        out,
        {result_folder.SUMMARY: result_folder.json_text(failed_summary(message, method, coupling))},
        succeeded=False,
    )


def _tell(result: Result | Series, out: Path) -> None:
    summary = result.summary
    for warning in summary.get("warnings", []):
        complain(f"warning: {warning}")
    troubled = [scan for scan in summary.get("scans", []) if scan["status"] != "ok"]
    for scan in troubled[:20]:
        complain(f"{scan['status']} at {scan['time']}: {scan['message']}")
    for scan in summary.get("scans", [summary]):
        if scan.get("event") in ("load change", "topology", "conflict"):
            say(f"at {scan.get('time')}: {scan['event']}")
    occasions: dict[str, list[str]] = {}
    for scan in summary.get("scans", []):
        for warning in set(scan.get("warnings", [])) - set(summary["warnings"]):
            occasions.setdefault(warning, []).append(scan["time"])
    for warning, times in list(occasions.items())[:20]:
        complain(f"warning at {listing(times, 4)}: {warning}")
    if len(occasions) > 20:
        complain(f"warning: summary.json has {len(occasions) - 20} more")
    if result.status != "ok":
        complain(f"{'error' if result.status == 'failed' else 'partial'}: {summary['message']}")
    if result.status == "failed":
        return
    traffic, areas = summary["traffic"], len(summary["areas"])
    extent = f"{len(result)} scans" if isinstance(result, Series) else f"{summary['iterations']} iterations"
    say(f"{summary['grid']}: {result.status}, by {summary['method']} in {areas} area{'s' * (areas > 1)}, {extent}")
    say(f"objective {summary['objective']:.6g} on {summary['degrees_of_freedom']} degrees of freedom")
    for name in ("rejected", "critical"):
        if ids := [one for scan in summary.get("scans", [summary]) for one in scan.get(name, [])]:
            say(f"{len(set(ids))} {name}: {listing(dict.fromkeys(ids))}")
    if traffic["messages"]:
        say(f"{traffic['rounds']} rounds, {traffic['messages']} messages, {traffic['bytes']:,} bytes")
    say(f"results in {out}")


def demo(out: Annotated[Path | None, typer.Option(help="A folder for the result files.")] = None) -> None:
    """Estimate IEEE 118 in three processes, and compare with the truth and with a central estimator."""
    from tieline_sims.simulation import Simulation

    grid = api.read_grid("case118")
    scan, truth = next(Simulation().run(grid))
    result, central = api.estimate(grid, scan, areas=3), api.estimate(grid, scan)
    phasors = [one.vm * np.exp(1j * np.radians(one.va)) for one in (result, central)]
    say(f"IEEE 118, {len(scan)} noisy readings")
    for area in result.summary["areas"]:
        say(f"  {area['name']}: {area['buses']} buses in process {area['pid']}")
    errors = np.abs(result.vm - truth.vm), np.abs(result.va - truth.va)
    say(f"error against the truth: mean {errors[0].mean():.2e} pu and {errors[1].mean():.2e} degrees")
    say(f"distance from the central answer: {np.abs(phasors[0] - phasors[1]).max():.1e} pu")
    say(f"traffic: {result.traffic['rounds']} rounds, {result.traffic['bytes']:,} bytes")
    if out is not None:
        api.write_results(result, out)
        say(f"results in {out}; open report.html")
