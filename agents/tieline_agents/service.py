"""A party that stays up: the loop that joins its network, its state machine and its status file.

One thread does all the work, in turns. Each turn reads the messages that have come, judges which peers are alive, lets
the `Lifecycle` take a step, and brings status.json up to date.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path

from tieline_agents import health
from tieline_agents.config import Config, read_secret_key
from tieline_agents.lifecycle import Lifecycle, NextPlan
from tieline_agents.network import Network
from tieline_agents.peers import Peers
from tieline_agents.role import Role
from tieline_protocol.logs import log, log_refusal
from tieline_protocol.messages import ProtocolError

_TURN_SECONDS = 0.02
"""The longest that a turn waits for a message, and so about how often an idle service looks into its inbox."""

_JUST_NOW_SECONDS = 1e-3
"""A turn does not wait if the last one made progress so lately, since a plan just joined has work to do at once."""


class Service:
    """Runs a party from its folder. `role` says what it does in a scan, and `next_plan` is its scheduler."""

    def __init__(self, folder: Path, config: Config, role: Role, next_plan: NextPlan) -> None:
        self._folder = folder
        self._config = config
        self._source = role.source
        self._peers = Peers(config, role.ties)
        self.network = Network(config, read_secret_key(folder), self._peers)
        self._lifecycle = Lifecycle(config, role, next_plan, self._peers, self.network)
        self._status_written_at = 0.0
        self._status_essentials: object = None

    def run(self, once: bool, stopping: Callable[[], bool]) -> health.RunSummary:
        """Serve until `stopping` returns True or, with `once`, until nothing is left to do. Returns what was done."""
        log.info("started", extra={"listen": self._config.listen})
        is_finished = False
        try:
            while not is_finished and not stopping():
                self._turn()
                is_finished = once and self._lifecycle.is_finished()
        finally:
            self.network.close()
            self._write_status(running=False)
        log.info("stopped")
        left_scans = not is_finished and self._source.holds_scans()
        return health.RunSummary(self._lifecycle.history.scans, self._source.refusals, left_scans)

    def _turn(self) -> None:
        self._receive()
        self.network.tend()
        self._lifecycle.step()
        self._refresh_status()

    def _receive(self) -> None:
        just_progressed = time.monotonic() - self._lifecycle.progressed_at < _JUST_NOW_SECONDS
        has_work = self._source.has_unread_files or just_progressed
        for message, size in self.network.receive_all(0.0 if has_work else _TURN_SECONDS):
            try:
                self._lifecycle.receive(message, size)
            except ProtocolError as error:
                log_refusal(message.sender, error)

    def _refresh_status(self) -> None:
        """Write status.json if something of note has changed, or if it is getting old."""
        own = self._peers.own
        essentials = (own.hears, own.pending, self._source.refusals, self._lifecycle.history.last_scan)
        is_old = time.monotonic() > self._status_written_at + health.STATUS_SECONDS
        if essentials != self._status_essentials or is_old:
            self._status_essentials = essentials
            self._write_status(running=True)

    def _write_status(self, running: bool) -> None:
        self._status_written_at = time.monotonic()
        history = self._lifecycle.history
        status = health.ServiceStatus(
            name=self._config.name,
            running=running,
            uptime_seconds=self._status_written_at - self._lifecycle.started_at,
            last_scan=history.last_scan.fields() if history.last_scan else None,
            scans=dict(history.scans),
            pending_scans=len(self._source.pending),
            refused_files=self._source.refusals,
            peers=self._peers.health(),
            traffic=health.Traffic(history.rounds, history.messages, history.bytes, self.network.heartbeat_bytes),
        )
        health.write_status(self._folder, status)
