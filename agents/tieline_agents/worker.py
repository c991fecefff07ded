"""A party in a local cluster. The launcher stands in for its control centre's data feed."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from tieline_agents.transport import MessageTransport
from tieline_core.compiled import compile_from_now_on
from tieline_core.couplings.boundary_equivalents import Position
from tieline_core.couplings.message_queue import Body, Task
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.scan import Scan
from tieline_core.methods.options import Options
from tieline_core.running.packing import pack_report, unpack_part
from tieline_core.running.party import Party, Report, TrafficCounter
from tieline_protocol.admission import SharedSecret
from tieline_protocol.messages import Message
from tieline_protocol.sockets import Sockets

LAUNCHER = "launcher:"
"""The colon keeps it apart from any area's name."""
LOOPBACK = "tcp://127.0.0.1:0"


class Worker:
    party: Party
    courier: MessageTransport

    def __init__(self, name: str, orders: dict[str, Any]) -> None:
        self.name = name
        self.sockets = Sockets(name, SharedSecret(orders["secret"]))
        self.sockets.dial(LAUNCHER, orders["launcher"])
        self._tell("hello", {"endpoint": self.sockets.listen(LOOPBACK, orders["callers"]) if orders["callers"] else ""})
        self._task: Task[Report] | None = None
        self._sigmas = np.empty(0)
        self._early: list[tuple[Message, int]] | None = []
        self._busy = 0.0

    def run(self) -> None:
        while True:
            received = self.sockets.receive(60.0)
            began = time.process_time()
            for message, size in received:
                if message.sender != LAUNCHER:
                    self._take(message, size)
                elif message.kind == "stop":
                    return
                else:
                    self._obey(message.kind, message.scan, message.body)
            done = self._task is not None and self._task.advance()
            if self._early is None:
                self.courier.flush()
            self._busy += time.process_time() - began
            if done and self._task is not None:
                report, self._task = self._task.result, None
                report.traffic, report.busy_seconds = self.courier.tally.rows(), self._busy
                self._tell("report", pack_report(report), self.party.queue.scan)

    def _tell(self, kind: str, body: Body, scan: int = 0) -> None:
        self.sockets.send(LAUNCHER, Message(self.name, scan, 0, kind, body))

    def _take(self, message: Message, size: int) -> None:
        if self._early is not None:
            self._early.append((message, size))
        elif message.kind != "hello":
            if self.party.part is None and message.scan > self.party.queue.scan:
                self._begin(message.scan, {"values": self._sigmas, "time": None})
            self.courier.deliver(message, size)

    def _obey(self, kind: str, scan: int, body: Body) -> None:
        if kind == "part":
            part, position = body["part"] and unpack_part(body["part"]), Position(**body["position"])
            self.party = Party(self.name, part, position, Options(**body["options"]))
            self.courier = MessageTransport(self.sockets, self.party.queue)
            if body["compile"]:
                compile_from_now_on()
            for peer, endpoint in body["calls"].items():
                self.sockets.dial(peer, endpoint)
                self.sockets.send(peer, Message(self.name, 0, 0, "hello", {}))
            early, self._early = self._early or [], None
            for letter in early:
                self._take(*letter)
        elif kind == "meters":
            self.party.assign(Meters(**body))
        else:
            self._begin(scan, body)

    def _begin(self, scan: int, body: Body) -> None:
        if self._task is not None:
            self._task.abandon()
        self._sigmas = body.get("sigmas", self._sigmas)
        self.courier.tally, self._busy = TrafficCounter(), 0.0
        self._task = self.party.begin(scan, Scan(body["values"], self._sigmas, body["time"]))
