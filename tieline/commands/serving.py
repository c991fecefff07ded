"""Commands for areas on separate hosts."""

from __future__ import annotations

import json
import signal
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from tieline import api
from tieline.commands import common
from tieline.commands.common import complain, say
from tieline.launcher.session import divide
from tieline_core.errors import InputError
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.topology import with_reference
from tieline_core.methods.options import Options

Own = Annotated[Path, typer.Argument(metavar="FOLDER", help="One of the folders that `tieline split` writes.")]
Once = Annotated[bool, typer.Option("--once", help="Handle the scans that are there, then exit.")]


def split(
    grid: common.GridArgument,
    out: common.Folder,
    measurements: common.MeasurementsArgument = None,
    areas: common.Areas = "1",
    method: common.Method = "robust",
    coupling: common.Coupling = None,
    host: Annotated[list[str] | None, typer.Option(metavar="PARTY=HOST[:PORT]", help="Repeatable.")] = None,
    named_hosts: Annotated[bool, typer.Option("--named-hosts", help="Each host has its folder's name.")] = False,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="The first port; others count up.")] = None,
    deadline: Annotated[float | None, typer.Option(help="Seconds to wait for a missing area (default 5).")] = None,
    update: Annotated[bool, typer.Option("--update", help="Rewrite folders, keeping keys and results.")] = False,
    pseudo: common.Pseudo = None,
    slots: common.Slots = 0,
    injections: common.Injections = None,
    zero_injection: common.ZeroInjection = None,
    reference: common.Reference = None,
    uncertainty: common.Uncertainty = True,
    tolerance: common.Tolerance = None,
    max_iterations: common.MaxIterations = None,
    sweeps: common.Sweeps = None,
    forgetting: common.Forgetting = None,
    encoding: common.Encoding = None,
    date_order: common.DateOrder = None,
    report: common.Report = True,
) -> None:
    """Write a folder for each area and the coordinator, to run on a host of its own, and a Compose file."""
    from tieline.deployment.folders import Addresses, deploy

    options = Options.of(
        method=method, coupling=coupling, zero_injection=zero_injection, uncertainty=uncertainty, tolerance=tolerance,
        max_iterations=max_iterations, sweeps=sweeps, forgetting=forgetting,
    )  # fmt: skip
    network = api.read_grid(grid, encoding=encoding)
    scans = network.readings
    if measurements is not None:
        scans = api.read_measurements(measurements, network, encoding=encoding, date_order=date_order)
    for warning in scans.warnings if scans else ():
        complain(f"warning: {warning}")
    network = network if reference is None else with_reference(network, reference)
    settings = {"report": report, "pseudo": pseudo, "slots": slots, "encoding": encoding, "date_order": date_order}
    settings |= {} if deadline is None else {"deadline_seconds": deadline}
    division, addresses = divide(network, areas, options.coupling, encoding), Addresses(host or [], named_hosts, port)
    sites = deploy(out, network, scans, division, options, addresses, settings, update, injections or ())
    for name, site in sites.items():
        listens = f"    # listens at {site.endpoint}" if site.port else ""
        say(f"tieline {COORDINATOR if name == COORDINATOR else 'agent'} {out / site.folder}{listens}")


def agent(folder: Own, once: Once = False) -> None:
    """Run one area: estimate each scan that appears in its inbox, together with the other areas."""
    _serve(folder, once, is_coordinator=False)


def coordinator(folder: Own, once: Once = False) -> None:
    """Run the coordinator, which joins the areas' boundary equivalents."""
    _serve(folder, once, is_coordinator=True)


def _serve(folder: Path, once: bool, is_coordinator: bool) -> None:
    from tieline_agents import health
    from tieline_agents.config import read_config
    from tieline_agents.service import Service
    from tieline_core.running.warm_up import load_kernels

    config = read_config(folder)
    if (config.name == COORDINATOR) != is_coordinator:
        raise InputError(f"{folder} is for `tieline {'agent' if is_coordinator else COORDINATOR}`")
    health.log_as_json(config.name)
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    with health.sole_use(folder):
        service = Service(folder, config, partial(api.result_files, report=config.report))
        if not once:
            load_kernels()
        service.run(once, stopping=lambda: bool(signals))
    if once and (service.refusals or service.statuses.keys() - {"ok"}):
        raise typer.Exit(2 if service.refusals else 1 if list(service.statuses) == ["failed"] else 3)


def status(folder: Own, as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON.")] = False) -> None:
    """Show a service's health. Exit status: 0 ok, 3 a peer is down or the last scan was not ok, 1 not running."""
    from tieline_agents.config import read_config
    from tieline_agents.health import read_status

    config = read_config(folder)
    found = read_status(folder, config.deadline_seconds)
    lines = [f"{config.name}: {found['health']}"]
    if last := found.get("last_scan"):
        latency = f", {last['latency_seconds']:.3f} s after its file was taken" if "latency_seconds" in last else ""
        lines.append(f"last scan: {last['scan'] or 'without a time'}, {last['status']}{latency}")
    if "traffic" in found:
        counts = found["scans"] | {"pending": found["pending_scans"]}
        lines.append(f"scans: {', '.join(f'{n} {name}' for name, n in counts.items())}")
        lines.append(f"refused files: {found['refused_files']}")
        lines += [f"peer {name}: {'up' if peer['up'] else 'down'}" for name, peer in found["peers"].items()]
        lines.append("traffic: " + ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in found["traffic"].items()))
    say(json.dumps(found, indent=1) if as_json else "\n".join(lines))
    raise typer.Exit({"ok": 0, "degraded": 3, "down": 1}[found["health"]])
