"""Commands for areas on separate hosts: tieline split, agent, coordinator and status.

The services' modules are imported inside the commands, so that the other commands start without them.
"""

from __future__ import annotations

import json
import signal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tieline import api
from tieline.commands import common
from tieline.commands.common import ExitStatus, say, warn
from tieline.commands.flags import EstimationFlags, with_estimation_flags
from tieline.launcher.session import divide
from tieline_core.errors import InputError, listing
from tieline_core.formats.tables.measurement_file import read_measurement_file
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.topology import with_reference

if TYPE_CHECKING:
    from tieline.deployment.sites import Site
    from tieline_agents.config import Config
    from tieline_agents.health import RunSummary
    from tieline_agents.service import Service
    from tieline_core.grid.division import Division
    from tieline_core.grid.tables import Grid

PartyFolder = Annotated[Path, typer.Argument(metavar="FOLDER", help="One of the folders that `tieline split` writes.")]
Once = Annotated[bool, typer.Option("--once", help="Handle the scans that are there, then exit.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print it as JSON.")]

_MOST_BUSES_NAMED = 5
"""Enough for an operator to know its own area."""
_EXIT_STATUS_OF_HEALTH = {"ok": ExitStatus.OK, "degraded": ExitStatus.PARTIAL, "down": ExitStatus.FAILED}


@with_estimation_flags
def split(
    grid: common.GridArgument,
    out: common.Folder,
    measurements: common.MeasurementsArgument = None,
    host: Annotated[list[str] | None, typer.Option(metavar="PARTY=HOST[:PORT]", help="Repeatable.")] = None,
    named_hosts: Annotated[bool, typer.Option("--named-hosts", help="Each host has its folder's name.")] = False,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="The first port; others count up.")] = None,
    deadline: Annotated[float | None, typer.Option(help="Seconds to wait for a missing area (default 5).")] = None,
    update: Annotated[bool, typer.Option("--update", help="Rewrite folders, keeping keys and results.")] = False,
    new_key: Annotated[list[str] | None, typer.Option(metavar="PARTY", help="Replace its key. Repeatable.")] = None,
    *,
    flags: EstimationFlags,
) -> None:
    """Write a folder for each area and the coordinator, to run on a host of its own, and a Compose file."""
    from tieline.deployment.earlier import EarlierSplit
    from tieline.deployment.folders import Addresses, deploy

    options = flags.options()
    network = api.read_grid(grid, encoding=flags.encoding, frequency=flags.frequency)
    warn(network.warnings)
    scans = network.readings
    table_options = flags.table_options()
    tag_map = flags.tag_map(network)
    if measurements is not None:
        scans = read_measurement_file(measurements, network, table_options, tag_map)
    elif tag_map is not None:
        warn(tag_map.warnings)
    if scans:
        warn(scans.warnings)
    if flags.reference is not None:
        network = with_reference(network, flags.reference)

    settings: dict[str, object] = {
        "report": flags.report,
        "pseudo": flags.pseudo,
        "slots": flags.slots,
        "encoding": flags.encoding,
        "date_order": flags.date_order,
        "scan_period_seconds": flags.scan_period,
        "good_quality": flags.good_quality or None,
    }
    if deadline is not None:
        settings["deadline_seconds"] = deadline
    earlier = EarlierSplit.in_folder(out) if update else None
    continued = earlier.continued(network, int(flags.areas)) if earlier and flags.areas.isdecimal() else None
    division = divide(network, continued or flags.areas, options.coupling, flags.encoding)
    addresses = Addresses(host or [], named_hosts, port)
    models = flags.injections or ()
    sites = deploy(out, network, scans, division, options, addresses, settings, earlier, models, tag_map, new_key or ())
    if earlier is not None:
        warn(earlier.changes(network, division, sites))
        renewed = [name for name, site in sites.items() if site.has_new_key]
        if renewed:
            warn([f"{listing(renewed)} got a new key, so deliver secret.key with the other files"])
    _print_commands(out, network, division, sites)


def _print_commands(out: Path, grid: Grid, division: Division, sites: dict[str, Site]) -> None:
    """Print the command that runs each party, with a comment that says whose folder it is."""
    from tieline.deployment.compose import command_of

    for name, site in sites.items():
        remark = name
        if name in division.names:
            buses = dict.fromkeys(grid.buses.id[division.of_bus == division.names.index(name)].tolist())
            remark += f", with bus {listing(buses, _MOST_BUSES_NAMED)}"
        if site.port:
            remark += f"; listens at {site.endpoint}"
        say(f"tieline {command_of(name)} {out / site.folder}    # {remark}")


def agent(folder: PartyFolder, once: Once = False) -> None:
    """Run one area: estimate each scan that appears in its inbox, together with the other areas."""
    from tieline_agents.config import read_config

    config = read_config(folder)
    if config.name == COORDINATOR:
        raise InputError(f"{folder} is for `tieline coordinator`")
    _serve(folder, config, once)


def coordinator(folder: PartyFolder, once: Once = False) -> None:
    """Run the coordinator, which joins the areas' boundary equivalents."""
    from tieline_agents.config import read_config

    config = read_config(folder)
    if config.name != COORDINATOR:
        raise InputError(f"{folder} is for `tieline agent`")
    _serve(folder, config, once)


def _serve(folder: Path, config: Config, once: bool) -> None:
    """Run a party's service until SIGINT or SIGTERM or, with `once`, until it has nothing left to do."""
    from tieline_agents.folder_lock import sole_use
    from tieline_agents.json_log import log_as_json
    from tieline_core.running.warm_up import load_kernels

    log_as_json(config.name)
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _frame: signals.append(received))
    with sole_use(folder):
        service = make_service(folder, config)
        if not once:
            load_kernels()
        summary = service.run(once, stopping=lambda: bool(signals))
    if once:
        raise typer.Exit(_exit_status(summary))


def make_service(folder: Path, config: Config) -> Service:
    """Put together the service of the party whose folder this is.

    An area gets a scheduler too: it needs one under `tree` and `admm`, and whenever its coordinator is away.
    """
    from tieline_agents.area_role import AreaRole
    from tieline_agents.service import Service
    from tieline_coordinator.scheduler import Scheduler
    from tieline_coordinator.service import coordinator_service

    render = partial(api.result_files, report=config.report)
    if config.name == COORDINATOR:
        return coordinator_service(folder, config, render)
    return Service(folder, config, AreaRole(folder, config, render), Scheduler(config).next_plan)


def _exit_status(summary: RunSummary) -> ExitStatus:
    """Return the exit status of a service that was run with --once."""
    statuses = set(summary.scans)
    if summary.refused_files:
        return ExitStatus.BAD_INPUT
    if statuses <= {"ok"} and not summary.left_scans:
        return ExitStatus.OK
    if statuses <= {"failed"}:  # which also holds if it was stopped before any scan was done
        return ExitStatus.FAILED
    return ExitStatus.PARTIAL


def status(folder: PartyFolder, as_json: AsJson = False) -> None:
    """Show a service's health. Exit status: 0 ok, 3 a peer is down or the last scan was not ok, 1 not running."""
    from tieline_agents.config import read_config
    from tieline_agents.health import read_status

    config = read_config(folder)
    found = read_status(folder, config.deadline_seconds)
    lines = json.dumps(found, indent=1).splitlines() if as_json else _status_lines(config.name, found)
    for line in lines:
        say(line)
    raise typer.Exit(_EXIT_STATUS_OF_HEALTH[found["health"]])


def _status_lines(name: str, found: dict[str, Any]) -> list[str]:
    """Put the content of status.json into words. A service that has never run has only its health."""
    lines = [f"{name}: {found['health']}"]
    last = found.get("last_scan")
    if last:
        line = f"last scan: {last['scan'] or 'without a time'}, {last['status']}"
        if "latency_seconds" in last:
            line += f", {last['latency_seconds']:.3f} s after its file was taken"
        lines.append(line)
    if "traffic" not in found:
        return lines

    scans = found["scans"] | {"pending": found["pending_scans"]}
    lines.append("scans: " + ", ".join(f"{count} {state}" for state, count in scans.items()))
    lines.append(f"refused files: {found['refused_files']}")
    for peer, health in found["peers"].items():
        lines.append(f"peer {peer}: {'up' if health['up'] else 'down'}")
    totals = [f"{count:,} {unit.replace('_', ' ')}" for unit, count in found["traffic"].items()]
    lines.append("traffic: " + ", ".join(totals))
    return lines
