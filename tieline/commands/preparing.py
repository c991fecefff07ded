"""Commands that make input files."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from tieline import api
from tieline.commands import common
from tieline.commands.common import protect, say, with_progress
from tieline_core.errors import FileError
from tieline_core.formats.native import result_folder
from tieline_core.formats.tables.table import csv_text
from tieline_core.formats.text import write_atomically
from tieline_core.results.result import Series


def simulate(
    grid: common.GridArgument,
    out: Annotated[Path, typer.Option("--out", help="The measurement file to write.")],
    truth: Annotated[Path | None, typer.Option(help="A folder for the power flow, as a result.")] = None,
    seed: common.Seed = 0,
    bad: Annotated[float, typer.Option(metavar="SHARE", help="Of the readings, to get noise of 100 sigma.")] = 0.0,
    scans: Annotated[int, typer.Option(help="One a second, with moving loads.")] = 1,
    metering: Annotated[str, typer.Option(help="full, or sparse for voltages and flows at 30% of places.")] = "full",
    pmu: Annotated[float, typer.Option(metavar="SHARE", help="Of the buses, to get a PMU.")] = 0.0,
    sigma: Annotated[float, typer.Option(help="Of every reading, in pu or rad.")] = 0.001,
    relative_sigma: Annotated[float, typer.Option(help="As a share of each value, where that is larger.")] = 0.0,
    voltage_sigma: Annotated[float | None, typer.Option(help="The same for voltages, if it differs.")] = None,
    noise: Annotated[bool, typer.Option(help="Add noise. Without it the values are exact.")] = True,
    fluctuation: Annotated[float, typer.Option(help="Each load's random step per scan, as a share.")] = 0.01,
    jitter: Annotated[float, typer.Option(help="The most that a load strays for one scan, as a share.")] = 0.0,
    trend: Annotated[float, typer.Option(help="The loads' mean rise over the first 20 scans, as a share.")] = 0.02,
    event: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND[@SCAN]", help="load-step, gross-error, zero-reading or topology. Repeatable."),
    ] = None,
    history: Annotated[
        Path | None, typer.Option(help="Make a thinly metered feeder instead, and write its smart-meter history here.")
    ] = None,
    encoding: common.Encoding = None,
) -> None:
    """Make readings from the grid's power flow."""
    from tieline_sims.events import Event
    from tieline_sims.metering import Accuracy
    from tieline_sims.simulation import Simulation

    protect(grid, out)
    if truth is not None and out.resolve() in [(truth / name).resolve() for name in result_folder.RESULT_FILES]:
        raise FileError(out, [("", "the truth would overwrite it; choose another name or folder")])
    accuracy = Accuracy(sigma, relative_sigma, voltage_sigma)
    events = tuple(Event.parse(text, scans) for text in event or ())
    simulation = Simulation(seed, metering, pmu, accuracy, noise, bad, scans, fluctuation, jitter, trend, events)
    network = api.read_grid(grid, encoding=encoding)
    running = simulation.run(network, tell=say)
    if history is not None:
        from tieline_sims.smart_feeder import SmartFeeder

        protect(grid, history)
        feeder = SmartFeeder(network, seed)
        write_atomically(history, csv_text(feeder.history().columns()))
        running = (feeder.scan(number % feeder.test_scans) for number in range(scans))
    made = list(with_progress(running, "Simulating", scans) if scans > 1 else running)
    write_atomically(out, "".join(csv_text(scan.columns(), header=at == 0) for at, (scan, _) in enumerate(made)))
    if truth is not None:
        api.write_results(Series([result for _, result in made]) if scans > 1 else made[0][1], truth)
    say(f"{scans} scan{'s' * (scans > 1)} of {len(made[0][0])} readings in {out}")


def convert(
    grid: common.GridArgument,
    out: Annotated[Path, typer.Option("--out", help="The JSON file to write.")],
    encoding: common.Encoding = None,
) -> None:
    """Write a grid of any known format, with the readings that it holds, as Tieline's JSON."""
    protect(grid, out)
    network = api.read_grid(grid, encoding=encoding)
    api.write_grid(network, out)
    readings = "" if network.readings is None else f" and {len(network.readings)} readings"
    say(f"{len(network.buses)} buses, {len(network.branches)} branches{readings} in {out}")
