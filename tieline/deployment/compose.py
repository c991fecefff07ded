"""Where each party of a deployment runs, and the Compose file that says so."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tieline_core.grid.equipment import COORDINATOR


@dataclass(frozen=True)
class Site:
    folder: str
    host: str
    port: int = 0
    """0 for a party that only calls."""

    @property
    def is_loopback(self) -> bool:
        return self.host == "localhost" or self.host.startswith("127.")

    @property
    def endpoint(self) -> str:
        return f"tcp://{self.host}:{self.port}"

    @property
    def listen(self) -> str | None:
        interface = self.host.replace("localhost", "127.0.0.1") if self.is_loopback else "0.0.0.0"
        return f"tcp://{interface}:{self.port}" if self.port else None


def compose_text(sites: Mapping[str, Site]) -> str:
    by_address = any(site.is_loopback or re.fullmatch(r"[0-9.]+", site.host) for site in sites.values())
    lines = ["# Build the image in Tieline's source folder first: docker build -t tieline .", "services:"]
    for name, site in sites.items():
        mounted = f"/srv/{site.folder}"
        service: dict[str, Any] = {
            "image": "tieline",
            "command": ["tieline", COORDINATOR if name == COORDINATOR else "agent", mounted],
            "volumes": [f"./{site.folder}:{mounted}"],
            "restart": "unless-stopped",
            "healthcheck": {"test": ["CMD", "tieline", "status", mounted], "interval": "30s", "start_period": "60s"},
        }
        if os.name == "posix":
            service["user"] = f"{os.getuid()}:{os.getgid()}"  # who alone can read the key
        if by_address:
            service["network_mode"] = "host"
        else:
            service["networks"] = {"default": {"aliases": [site.host]}}
            if site.port and site.host != site.folder:
                service["ports"] = [f"{site.port}:{site.port}"]
        lines += [f"  {json.dumps(site.folder.lower())}:", *(f"    {k}: {json.dumps(v)}" for k, v in service.items())]
    return "\n".join(lines) + "\n"
