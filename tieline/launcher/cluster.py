"""A team of real processes on this host, talking over TCP."""

from __future__ import annotations

import secrets
import time
import weakref
from collections.abc import Callable
from dataclasses import asdict

from tieline.launcher.children import Child, end
from tieline_agents.worker import LAUNCHER, LOOPBACK
from tieline_core.couplings.message_queue import Body
from tieline_core.errors import ClusterError, listing
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.running.packing import pack_part, unpack_report
from tieline_core.running.party import Report
from tieline_core.running.warm_up import fill_kernel_cache
from tieline_core.running.wiring import wire
from tieline_protocol.admission import SharedSecret
from tieline_protocol.messages import Message
from tieline_protocol.sockets import Sockets

Reroute = Callable[[str, str, str], str]
"""From a link's caller, listener and endpoint to the endpoint to dial. A tap or a delay goes in here."""
_TICK = 0.1
_INTERPRETED_BUSES = 600
_LONGEST_SCAN = 3600.0


class Cluster:
    def __init__(
        self, parts: list[Part], options: Options, long_lived: bool = True, reroute: Reroute | None = None
    ) -> None:
        if long_lived or sum(len(part.nodes) for part in parts) > _INTERPRETED_BUSES:
            fill_kernel_cache()
        wiring, secret = wire(parts, options), secrets.token_hex(16)
        self._names, self._scan = [part.name for part in parts], 0
        self._sigmas: list[object] = [None] * len(parts)
        self._children: dict[str, Child] = {}
        self._sockets = Sockets(LAUNCHER, SharedSecret(secret))
        self._finalizer = weakref.finalize(self, _shut_down, self._children, self._sockets)
        try:
            endpoint = self._sockets.listen(LOOPBACK, wiring.positions)
            for name in wiring.positions:
                self._children[name] = Child(
                    name, {"secret": secret, "launcher": endpoint, "callers": wiring.callers(name)}
                )
                self._children[name].silence = -0.5 * len(wiring.positions)  # they start on the same few cores
            self.pids = {name: child.process.pid for name, child in self._children.items()}
            endpoints = {name: body["endpoint"] for name, body in self._collect(list(self._children)).items()}
            held = {part.name: pack_part(part) for part in parts}
            route = reroute or (lambda caller, listener, endpoint: endpoint)
            for name, position in wiring.positions.items():
                calls = {peer: route(name, peer, endpoints[peer]) for peer in wiring.calls(name)}
                body = {"part": held.get(name), "position": asdict(position), "options": options.as_dict()}
                self._tell(name, "part", body | {"calls": calls, "compile": long_lived})
        except BaseException:
            self.close()
            raise

    def assign(self, meters: list[Meters]) -> None:
        for name, own in zip(self._names, meters, strict=True):
            self._tell(name, "meters", own.columns())

    def estimate(self, scans: list[Scan]) -> list[Report]:
        self._scan += 1
        try:
            for at, (name, feed) in enumerate(zip(self._names, scans, strict=True)):
                sigmas = {} if feed.sigmas is self._sigmas[at] else {"sigmas": feed.sigmas}
                self._sigmas[at] = feed.sigmas
                self._tell(name, "scan", {"values": feed.values, "time": feed.time} | sigmas)
            bodies = self._collect(self._names)
        except BaseException:
            self.close()
            raise
        return [unpack_report(bodies[name]) for name in self._names]

    def close(self) -> None:
        self._finalizer()

    def _tell(self, name: str, kind: str, body: Body) -> None:
        if not self._finalizer.alive:
            raise ClusterError("this estimator's processes have ended; make a new one")
        self._sockets.send(name, Message(LAUNCHER, self._scan, 0, kind, body))

    def _collect(self, names: list[str]) -> dict[str, Body]:
        bodies: dict[str, Body] = {}
        waited, checked = 0.0, time.monotonic()
        while len(bodies) < len(names):
            bodies |= {message.sender: message.body for message, _ in self._sockets.receive(_TICK)}
            if (elapsed := time.monotonic() - checked) >= _TICK:
                elapsed, checked = min(elapsed, 5 * _TICK), checked + elapsed
                waited += elapsed
                if troubles := [text for child in self._children.values() if (text := child.trouble(elapsed))]:
                    raise ClusterError("; ".join(troubles))
                if waited > _LONGEST_SCAN:
                    silent = listing(name for name in names if name not in bodies)
                    raise ClusterError(f"no answer from {silent} within {_LONGEST_SCAN:.0f} s")
        return bodies


def _shut_down(children: dict[str, Child], sockets: Sockets) -> None:
    for name in children:
        sockets.send(name, Message(LAUNCHER, 0, 0, "stop", {}))
    try:
        end(children.values(), patience=0.3)
    finally:
        sockets.close()
