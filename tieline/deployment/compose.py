"""The Compose file of a deployment."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping

from tieline.deployment.sites import Site
from tieline_core.grid.equipment import COORDINATOR


def command_of(party: str) -> str:
    """Return the `tieline` command that runs the party with this name."""
    return "coordinator" if party == COORDINATOR else "agent"


def compose_text(sites: Mapping[str, Site]) -> str:
    """Return a docker-compose.yml with a service for each party. Its values are written as JSON, which is also YAML."""
    # A Compose network finds its services by name. Loopback and numeric addresses mean something on the host's alone.
    uses_host_network = any(site.is_loopback or re.fullmatch(r"[0-9.]+", site.host) for site in sites.values())
    lines = ["# Build the image in Tieline's source folder first: docker build -t tieline .", "services:"]
    for name, site in sites.items():
        lines.append(f"  {json.dumps(site.folder.lower())}:")
        for key, value in _service(name, site, uses_host_network).items():
            lines.append(f"    {key}: {json.dumps(value)}")
    return "\n".join(lines) + "\n"


def _service(name: str, site: Site, uses_host_network: bool) -> dict[str, object]:
    mounted = f"/srv/{site.folder}"
    service: dict[str, object] = {
        "image": "tieline",
        "command": ["tieline", command_of(name), mounted],
        "volumes": [f"./{site.folder}:{mounted}"],
        "restart": "unless-stopped",
        "healthcheck": {"test": ["CMD", "tieline", "status", mounted], "interval": "30s", "start_period": "60s"},
    }
    if os.name == "posix":
        service["user"] = f"{os.getuid()}:{os.getgid()}"  # who alone can read the key
    if uses_host_network:
        service["network_mode"] = "host"
    else:
        service["networks"] = {"default": {"aliases": [site.host]}}
        is_called_from_outside = site.port and site.host != site.folder
        if is_called_from_outside:
            service["ports"] = [f"{site.port}:{site.port}"]
    return service
