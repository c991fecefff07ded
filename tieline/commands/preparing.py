"""tieline simulate, convert and points, which make input files."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from tieline import api
from tieline.commands import common
from tieline.commands.common import complain, counted, protect, say, warn, with_progress
from tieline_core.errors import FileError
from tieline_core.formats.native import result_folder
from tieline_core.formats.tables.table import csv_text
from tieline_core.formats.text import marked_as_utf8, write_atomically
from tieline_core.measurements.readings import Measurements
from tieline_core.results.series import Series


def simulate(
    grid: common.GridArgument,
    out: Annotated[Path, typer.Option("--out", help="The measurement file to write.")],
    truth: Annotated[Path | None, typer.Option(help="A folder for the power flow, as a result.")] = None,
    seed: common.Seed = 0,
    bad: Annotated[float, typer.Option(metavar="SHARE", help="The share of readings with noise of 100 sigma.")] = 0.0,
    scans: Annotated[int, typer.Option(help="How many scans: one a second, with moving loads.")] = 1,
    metering: Annotated[str, typer.Option(help="full, or sparse for voltages and flows at 30% of places.")] = "full",
    pmu: Annotated[float, typer.Option(metavar="SHARE", help="The share of buses with a PMU.")] = 0.0,
    sigma: Annotated[float, typer.Option(help="The sigma of every reading, in pu or rad.")] = 0.001,
    relative_sigma: Annotated[float, typer.Option(help="Sigma as a share of each value, if larger.")] = 0.0,
    voltage_sigma: Annotated[float | None, typer.Option(help="The same for voltages, if it differs.")] = None,
    noise: Annotated[bool, typer.Option(help="Add noise. Without it the values are exact.")] = True,
    fluctuation: Annotated[float, typer.Option(help="Each load's random step per scan, as a share.")] = 0.01,
    jitter: Annotated[float, typer.Option(help="The most that a load strays for one scan, as a share.")] = 0.0,
    trend: Annotated[float, typer.Option(help="The loads' mean rise over the first 20 scans, as a share.")] = 0.02,
    event: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND[:SETTINGS][@SCAN]",
            help="load-step, gross-error, zero-reading, topology, breaker, tap, shunt, island or impedance, as in "
            "breaker:7,side=from@3, tap:8,steps=-2@4 or island:9,10@2-5. "
            "Without settings a place is drawn. Repeatable.",
        ),
    ] = None,
    status_readings: Annotated[bool, typer.Option(help="Write the readings that report each switching.")] = True,
    history: Annotated[
        Path | None, typer.Option(help="Make a thinly metered feeder instead, and write its smart-meter history here.")
    ] = None,
    encoding: common.Encoding = None,
    frequency: common.Frequency = None,
) -> None:
    """Make readings from the grid's power flow."""
    from tieline import simulation

    protect(grid, out)
    if history is not None:
        protect(grid, history)
    if truth is not None:
        _protect_from_truth(out, truth)
    network = api.read_grid(grid, encoding=encoding, frequency=frequency)
    warn(network.warnings)
    simulated = simulation.simulate(
        network,
        seed=seed,
        bad=bad,
        scans=scans,
        metering=metering,
        pmu=pmu,
        sigma=sigma,
        relative_sigma=relative_sigma,
        voltage_sigma=voltage_sigma,
        noise=noise,
        fluctuation=fluctuation,
        jitter=jitter,
        trend=trend,
        event=event,
        status_readings=status_readings,
        history=history,
        on_event=say,
        progress=partial(with_progress, what="Simulating", total=scans),
    )
    # The truth holds the scans in the order in which they were made.
    truths = list(simulated.truth) if isinstance(simulated.truth, Series) else [simulated.truth]
    made = [one.scan for one in truths]
    _write_scans(out, made)
    if truth is not None:
        api.write_results(simulated.truth, truth)
    say(f"{counted(scans, 'scan')} of {len(made[0])} readings in {out}")


def _protect_from_truth(out: Path, truth: Path) -> None:
    """Raise a FileError if the measurement file is one of the files that the truth's folder will get."""
    truth_files = [(truth / name).resolve() for name in result_folder.RESULT_FILES]
    if out.resolve() in truth_files:
        raise FileError(out, [("", "the truth would overwrite it; choose another name or folder")])


def _write_scans(path: Path, scans: list[Measurements]) -> None:
    """Write the scans as one measurement table, under one header."""
    pieces = [csv_text(scan.columns(), header=number == 0) for number, scan in enumerate(scans)]
    write_atomically(path, "".join(pieces))


def convert(
    grid: common.GridArgument,
    out: Annotated[Path, typer.Option("--out", help="The JSON file to write.")],
    encoding: common.Encoding = None,
    frequency: common.Frequency = None,
) -> None:
    """Write a grid of any known format, with the readings that it holds, as Tieline's JSON."""
    protect(grid, out)
    network = api.read_grid(grid, encoding=encoding, frequency=frequency)
    warn(network.warnings)
    if network.readings is not None:
        warn(network.readings.warnings)
    api.write_grid(network, out)
    readings = "" if network.readings is None else f" and {len(network.readings)} readings"
    say(f"{len(network.buses)} buses, {len(network.branches)} branches{readings} in {out}")


def points(
    grid: common.GridArgument,
    readings: Annotated[Path, typer.Argument(metavar="READINGS", help="A long or a wide table of tags.")],
    out: Annotated[Path | None, typer.Option("--out", help="The map to write. Without it, the map is printed.")] = None,
    encoding: common.Encoding = None,
) -> None:
    """Draft a tag map for --points from the tags' names and values, and list the tags that it cannot place."""
    from tieline_core.formats.tables.tag_draft import draft_map, draft_text

    if out is not None and out.exists():
        raise FileError(out, [("", "it is there already, and may hold your edits; choose another name")])
    network = api.read_grid(grid, encoding=encoding)
    warn(network.warnings)
    rows = draft_map(readings, network, encoding)
    text = draft_text(rows, network)
    if out is None:
        for line in text.splitlines():
            say(line)
    else:
        write_atomically(out, marked_as_utf8(text, encoding))
    unplaced = [row for row in rows if not row.type]
    for row in unplaced:
        complain(f"cannot place {row.tag}: {row.note}")
    advice = "The sigmas are guesses: check them, and each row's sign and unit"
    complain(f"{len(rows) - len(unplaced)} of {counted(len(rows), 'tag')} placed. {advice}")
