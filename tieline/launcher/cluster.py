"""A team of real processes on this host, talking over TCP.

The launcher starts a process for each party, and learns from its `hello` where it listens. It then gives each its part
and the endpoints to call. From there on it sends readings and gathers reports, while the parties exchange their rounds
directly with one another. `tieline_agents.launcher_messages` lists the messages.
"""

from __future__ import annotations

import secrets
import time
import weakref
from collections.abc import Callable

from tieline.launcher.children import Child, end
from tieline_agents.launcher_messages import (
    LAUNCHER,
    LOOPBACK,
    Assignment,
    Hello,
    MeterLayout,
    Orders,
    Record,
    ScanReadings,
    ScanReport,
    Stop,
    Switching,
    message_of,
)
from tieline_core.arrays import Floats
from tieline_core.errors import ClusterError, listing
from tieline_core.grid.part import Part
from tieline_core.grid.switching import SwitchingState
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.running.party import Report
from tieline_core.running.warm_up import fill_kernel_cache
from tieline_core.running.wiring import Wiring, wire
from tieline_protocol.admission import SharedSecret
from tieline_protocol.messages import Message
from tieline_protocol.sockets import Sockets

Reroute = Callable[[str, str, str], str]
"""From a link's caller, listener and endpoint, it gives the endpoint to dial. A tap or a delay goes in here."""

_CHECK_SECONDS = 0.1
"""How often the launcher checks on its children while it waits for them."""

_LONGEST_COUNTED_WAIT = 5 * _CHECK_SECONDS
"""If more than this has passed between two checks, the launcher itself was held up, and the children are not blamed."""

_STARTUP_SECONDS_PER_CHILD = 0.5
"""The children start on the same few cores, so each may be silent for longer at first, the more there are."""

_STOP_SECONDS = 0.3
"""How long the children may take to obey `stop`, before they are terminated."""

_LONGEST_SCAN = 3600.0
"""The wait in seconds after which children that live, but never answer, end the run."""

_INTERPRETED_BUSES = 600
"""A short run on a grid up to this size is done sooner with its kernels interpreted than compiled first."""


class Cluster:
    """A process for each of these parts, and one for the coordinator if the coupling has one.

    A cluster that is `long_lived` compiles its kernels from the start. The processes end with `close`, at any error,
    or when the cluster is no longer referred to.
    """

    def __init__(
        self, parts: list[Part], options: Options, long_lived: bool = True, reroute: Reroute | None = None
    ) -> None:
        if long_lived or sum(len(part.nodes) for part in parts) > _INTERPRETED_BUSES:
            fill_kernel_cache()
        wiring = wire(parts, options)
        secret = secrets.token_hex(16)
        self._holders = [part.name for part in parts]
        self._normal_states = [part.equipment.normal_state for part in parts]
        self._scan_number = 0
        self._sigmas_sent: dict[str, Floats] = {}
        self._children: dict[str, Child] = {}
        self._sockets = Sockets(LAUNCHER, SharedSecret(secret))
        self._finalizer = weakref.finalize(self, _shut_down, self._children, self._sockets)
        try:
            self._start_children(wiring, secret)
            greetings = self._collect(list(self._children))
            part_of = {part.name: part for part in parts}
            for name, position in wiring.positions.items():
                calls = _endpoints_to_call(name, wiring, greetings, reroute)
                self._send(name, Assignment(part_of.get(name), position, options, calls, long_lived, self._holders))
        except BaseException:
            self.close()
            raise
        self.pids = {name: child.process.pid for name, child in self._children.items()}

    def assign(self, meters: list[Meters]) -> None:
        """Give each party its meters, which are listed in the order of the parts."""
        for name, own in zip(self._holders, meters, strict=True):
            self._send(name, MeterLayout(own))

    def switch(self, states: list[SwitchingState]) -> None:
        """Give each party its own switching state. They are listed in the order of the parts."""
        for name, normal, state in zip(self._holders, self._normal_states, states, strict=True):
            self._send(name, Switching(state.changes_from(normal)))

    def estimate(self, scans: list[Scan]) -> list[Report]:
        """Give each party its readings and return the reports, both in the order of the parts.

        Raises ClusterError if a process dies or hangs.
        """
        self._scan_number += 1
        try:
            for name, scan in zip(self._holders, scans, strict=True):
                has_new_sigmas = scan.sigmas is not self._sigmas_sent.get(name)
                self._sigmas_sent[name] = scan.sigmas
                self._send(name, ScanReadings(scan.values, scan.time, scan.sigmas if has_new_sigmas else None))
            answers = self._collect(self._holders)
        except BaseException:
            self.close()
            raise
        return [ScanReport.read(answers[name].body).report for name in self._holders]

    def close(self) -> None:
        """End the processes. Closing again does nothing."""
        self._finalizer()

    def _start_children(self, wiring: Wiring, secret: str) -> None:
        endpoint = self._sockets.listen(LOOPBACK, wiring.positions)
        startup_seconds = _STARTUP_SECONDS_PER_CHILD * len(wiring.positions)
        for name in wiring.positions:
            self._children[name] = Child(name, Orders(secret, endpoint, wiring.callers(name)), startup_seconds)

    def _send(self, name: str, record: Record) -> None:
        if not self._finalizer.alive:
            raise ClusterError("this estimator's processes have ended; make a new one")
        self._sockets.send(name, message_of(record, LAUNCHER, self._scan_number))

    def _collect(self, names: list[str]) -> dict[str, Message]:
        """Wait for one message from each of these parties, checking on all the children meanwhile."""
        answers: dict[str, Message] = {}
        waited = 0.0
        checked_at = time.monotonic()
        while len(answers) < len(names):
            for message, _ in self._sockets.receive(_CHECK_SECONDS):
                answers[message.sender] = message
            now = time.monotonic()
            if now - checked_at < _CHECK_SECONDS:
                continue
            counted = min(now - checked_at, _LONGEST_COUNTED_WAIT)
            checked_at = now
            waited += counted
            self._require_sound_children(counted)
            if waited > _LONGEST_SCAN:
                silent = listing(name for name in names if name not in answers)
                raise ClusterError(f"no answer from {silent} within {_LONGEST_SCAN:.0f} s")
        return answers

    def _require_sound_children(self, waited: float) -> None:
        troubles = [child.trouble(waited) for child in self._children.values()]
        if any(troubles):
            raise ClusterError("; ".join(trouble for trouble in troubles if trouble))


def _endpoints_to_call(
    caller: str, wiring: Wiring, greetings: dict[str, Message], reroute: Reroute | None
) -> dict[str, str]:
    """Return the endpoint of each peer that a party calls, as that peer's `hello` gave it."""
    endpoints = {}
    for listener in wiring.calls(caller):
        endpoint = Hello.read(greetings[listener].body).endpoint
        assert endpoint, "a party that has callers listens"
        endpoints[listener] = reroute(caller, listener, endpoint) if reroute else endpoint
    return endpoints


def _shut_down(children: dict[str, Child], sockets: Sockets) -> None:
    for name in children:
        sockets.send(name, message_of(Stop(), LAUNCHER))
    try:
        end(children.values(), patience=_STOP_SECONDS)
    finally:
        sockets.close()
