"""Where each party of a deployment runs: its folder, its host and its port."""

from __future__ import annotations

import re
import secrets
from dataclasses import dataclass, field, replace

from tieline_core.errors import InputError, listing

LOOPBACK = "127.0.0.1"

USUAL_PORT = 5570
"""The first port between hosts. It is fixed, so that firewalls can be set up for it."""

_LOCAL_PORTS = range(10_000, 30_000)
"""On one host the first port is drawn from these, which keeps a deployment apart from any other.

They lie below the ports that systems hand out to outgoing connections.
"""

_HIGHEST_PORT = 65_535

_LONGEST_FOLDER_NAME = 50
"""A folder's name may serve as a host's, which has at most 63 characters. This leaves room for a number."""

_HOST_OPTION = re.compile(r"(?P<party>.+)=(?P<host>[A-Za-z0-9_.-]+)(?::(?P<port>[0-9]{1,5}))?")


@dataclass(frozen=True)
class Site:
    """One party's folder, by its name, and the address at which the others call it."""

    folder: str
    host: str
    port: int = 0
    """0 for a party that only calls."""
    has_new_key: bool = False

    @property
    def is_loopback(self) -> bool:
        """Whether it can be reached from its own host alone."""
        return _is_loopback(self.host)

    @property
    def endpoint(self) -> str:
        """Where the others call it."""
        return f"tcp://{self.host}:{self.port}"

    @property
    def listen(self) -> str | None:
        """Where it binds: on loopback or on every interface. None for a party that only calls."""
        if not self.port:
            return None
        interface = self.host.replace("localhost", LOOPBACK) if self.is_loopback else "0.0.0.0"
        return f"tcp://{interface}:{self.port}"


@dataclass(frozen=True)
class _GivenAddress:
    host: str
    port: int | None = None


@dataclass(frozen=True)
class Addresses:
    """What the user has said of the parties' hosts and ports."""

    hosts: list[str] = field(default_factory=list)
    """Each as PARTY=HOST or PARTY=HOST:PORT."""
    by_name: bool = False
    """A party's host is its folder's name, as in a Compose network."""
    port: int | None = None
    """The first port. Parties that listen get one each, counting up."""

    def sites(self, folders: dict[str, str], listeners: list[str]) -> dict[str, Site]:
        """Return each party's site, given the name of each party's folder and the parties that others call."""
        given = self._given(folders)
        is_remote = any(not _is_loopback(address.host) for address in given.values())
        lacking = [name for name in listeners if name not in given]
        if is_remote and lacking:
            raise InputError(f"others must call {listing(lacking)}, so give the host of each with --host")
        first_port = self.port or (USUAL_PORT if is_remote else secrets.choice(_LOCAL_PORTS))

        sites = {}
        for name, folder in folders.items():
            address = given.get(name, _GivenAddress(folder if is_remote else LOOPBACK))
            sites[name] = Site(folder, address.host)
            if name in listeners:
                port = first_port + listeners.index(name) if address.port is None else address.port
                sites[name] = replace(sites[name], port=port)
        _require_own_ports([sites[name] for name in listeners])
        return sites

    def _given(self, folders: dict[str, str]) -> dict[str, _GivenAddress]:
        """Return the addresses that were given, by party. A party may be named by its folder."""
        given = {}
        if self.by_name:
            given = {name: _GivenAddress(folder) for name, folder in folders.items()}
        for text in self.hosts:
            found = _HOST_OPTION.fullmatch(text)
            named = found["party"] if found else None
            parties = [name for name, folder in folders.items() if named in (name, folder)]
            if not found or not parties:
                raise InputError(f"a host is given as PARTY=HOST[:PORT], for one of {listing(folders)}; not '{text}'")
            given[parties[0]] = _GivenAddress(found["host"], int(found["port"]) if found["port"] else None)
        return given


def folder_names(parties: list[str]) -> dict[str, str]:
    """Return a folder's name for each party. The names also serve for hosts and Compose services, which ignore case."""
    folders: dict[str, str] = {}
    in_use: set[str] = set()
    for number, name in enumerate(parties, 1):
        plain = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-_")[:_LONGEST_FOLDER_NAME] or "area"
        while plain.lower() in in_use:
            plain += f"-{number}"
        folders[name] = plain
        in_use.add(plain.lower())
    return folders


def _is_loopback(host: str) -> bool:
    return host == "localhost" or host.startswith("127.")


def _require_own_ports(listeners: list[Site]) -> None:
    are_distinct = len({site.endpoint for site in listeners}) == len(listeners)
    if not are_distinct or not all(1 <= site.port <= _HIGHEST_PORT for site in listeners):
        raise InputError(f"each party that listens needs a port of its own, from 1 to {_HIGHEST_PORT}")
