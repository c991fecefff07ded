"""A party in a local run. The launcher stands in for its control centre's data feed."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from tieline_agents.launcher_messages import (
    LAUNCHER,
    LOOPBACK,
    Assignment,
    Hello,
    MeterLayout,
    Orders,
    ScanReadings,
    ScanReport,
    Stop,
    Switching,
    message_of,
)
from tieline_agents.transport import MessageTransport
from tieline_core.compiled import compile_from_now_on
from tieline_core.couplings.message_queue import Task
from tieline_core.grid.absence import Roster
from tieline_core.measurements.scan import Scan
from tieline_core.running.party import Party, Report, TrafficCounter
from tieline_protocol.admission import SharedSecret
from tieline_protocol.messages import Message
from tieline_protocol.sockets import Arrival, Sockets

_WAIT_SECONDS = 60.0
"""A worker has nothing to do until a message comes, so any long wait will serve."""


def work(name: str, orders: Orders) -> None:
    """Greet the launcher as the party with this name, wait for its assignment, and serve until told to stop."""
    sockets = Sockets(name, SharedSecret(orders.secret))
    sockets.dial(LAUNCHER, orders.launcher)
    endpoint = sockets.listen(LOOPBACK, orders.callers) if orders.callers else ""
    sockets.send(LAUNCHER, message_of(Hello(endpoint), name))

    # A peer that has its assignment before us may already be sending.
    early: list[Arrival] = []
    assignment = None
    while assignment is None:
        for message, size in sockets.receive(_WAIT_SECONDS):
            if message.sender != LAUNCHER:
                early.append((message, size))
            elif message.kind == Stop.KIND:
                return
            else:
                assignment = Assignment.read(message.body)
    Worker(sockets, assignment).run(early)


class Worker:
    """A party that has its assignment. It calls its peers when it is made."""

    def __init__(self, sockets: Sockets, assignment: Assignment) -> None:
        self._sockets = sockets
        roster = Roster.complete(assignment.holders)
        self._party = Party(sockets.name, assignment.part, assignment.position, assignment.options, roster)
        self._transport = MessageTransport(sockets, self._party.queue)
        self._task: Task[Report] | None = None
        self._sigmas = np.empty(0)
        self._busy_seconds = 0.0
        """The processor time spent on the present scan."""
        if assignment.compile:
            compile_from_now_on()
        for peer, endpoint in assignment.calls.items():
            sockets.dial(peer, endpoint)
            sockets.send(peer, message_of(Hello(), sockets.name))

    def run(self, arrivals: list[Arrival]) -> None:
        """Handle the messages that have already come, and then all others, until the launcher says stop."""
        while True:
            began = time.process_time()
            for message, size in arrivals:
                if message.sender != LAUNCHER:
                    self._take_from_peer(message, size)
                elif message.kind == Stop.KIND:
                    return
                else:
                    self._take_from_launcher(message)
            if self._task is not None:
                self._task.advance()
            self._transport.flush()
            self._busy_seconds += time.process_time() - began
            if self._task is not None and self._task.done:
                self._send_report(self._task.result)
                self._task = None
            arrivals = self._sockets.receive(_WAIT_SECONDS)

    def _take_from_peer(self, message: Message, size: int) -> None:
        if message.kind == Hello.KIND:
            return
        # The launcher sends no scans to a coordinator without a part, which learns of each from the first request.
        if self._party.part is None and message.scan > self._party.queue.scan:
            self._begin(message.scan, Scan.empty())
        self._transport.deliver(message, size)

    def _take_from_launcher(self, message: Message) -> None:
        if message.kind == MeterLayout.KIND:
            self._party.assign(MeterLayout.read(message.body).meters)
            return
        if message.kind == Switching.KIND:
            assert self._party.part is not None
            self._party.switch(replace(self._party.part.equipment.normal_state, **message.body))
            return
        readings = ScanReadings.read(message.body)
        if readings.sigmas is not None:
            self._sigmas = readings.sigmas
        self._begin(message.scan, Scan(readings.values, self._sigmas, readings.time))

    def _begin(self, number: int, scan: Scan) -> None:
        if self._task is not None:
            self._task.abandon()
        self._transport.traffic = TrafficCounter()
        self._busy_seconds = 0.0
        self._task = self._party.begin(number, scan)

    def _send_report(self, report: Report) -> None:
        report.traffic = self._transport.traffic.rows()
        report.busy_seconds = self._busy_seconds
        self._sockets.send(LAUNCHER, message_of(ScanReport(report), self._sockets.name, self._party.queue.scan))
