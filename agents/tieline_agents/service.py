"""A party that stays up: it takes scans from its inbox, runs each with whoever else has it, and shelves the result."""

from __future__ import annotations

import heapq
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tieline_agents import health
from tieline_agents.area_estimator import AreaEstimator
from tieline_agents.config import Config, read_secret_key
from tieline_agents.inbox import Inbox
from tieline_agents.peers import Peers
from tieline_agents.result_store import ResultStore, scan_name
from tieline_agents.transport import MessageTransport
from tieline_coordinator.scheduler import live_links, next_plan
from tieline_core.couplings.message_queue import Task
from tieline_core.formats.native.part_file import read_part
from tieline_core.formats.native.result_folder import rendered
from tieline_core.results.result import Result
from tieline_core.running.party import Failure, Report
from tieline_core.running.wiring import parents
from tieline_protocol.heartbeat import HEARTBEAT, Plan
from tieline_protocol.messages import Message, ProtocolError
from tieline_protocol.sockets import log

Render = Callable[[Result], dict[str, str]]
_TICK = 0.02
_ANY_TIME = [-1e308, 1e308]
_LISTED = 16
"""A standing lists this many of the earliest pending scans, and as many of the latest."""


class Service:
    def __init__(self, folder: Path, config: Config, render: Render) -> None:
        self._folder, self._config, self._render = folder, config, render
        part = read_part(folder) if config.name in config.with_readings else None
        self._shelf = ResultStore(folder, config.setup)
        self._desk = AreaEstimator(config, part, self._shelf.recall(), folder)
        self._inbox = Inbox(folder / "inbox", config, self._shelf, self._desk.read)
        ties = sorted(set(part.sharing.partner.tolist())) if part else []
        self._peers = Peers(config, read_secret_key(folder), ties)
        self._task: Task[Report] | None = None
        self._last_plan: Plan | None = None
        self._started_at = self._moved_at = time.monotonic()
        self._settled_at = self._told_at = 0.0
        self._told_gist: object = None
        self._traffic: Counter[str] = Counter()
        self._last_scan: dict[str, Any] | None = None
        self.statuses: Counter[str] = Counter()

    @property
    def refusals(self) -> int:
        return self._inbox.refusals

    def run(self, once: bool, stopping: Callable[[], bool]) -> None:
        """Until told to stop or, with `once`, until nothing is left to do."""
        log.info("started", extra={"listen": self._config.listen})
        try:
            while not stopping():
                self._turn()
                if once and self._is_done():
                    break
        finally:
            self._peers.close()
            self._tell_status(running=False)
        log.info("stopped")

    def _is_done(self) -> bool:
        own = self._peers.own
        if self._desk.part is not None and self._desk.part.own.any():
            return self._inbox.is_empty
        return self._inbox.is_empty and own.settled and not own.hears

    def _turn(self) -> None:
        peers = self._peers
        self._receive(0.0 if self._inbox.unread or time.monotonic() - self._moved_at < 1e-3 else _TICK)
        peers.tend()
        if self._task is not None:
            self._advance(self._task)
        if self._task is None:
            self._offer()
            if plan := next_plan(self._config, peers.standings, self._last_plan):
                self._join(plan)
            peers.beat()
        gist = (peers.own.hears, peers.own.pending, self.refusals, self._last_scan)
        if gist != self._told_gist or time.monotonic() > self._told_at + health.STATUS_SECONDS:
            self._told_gist = gist
            self._tell_status(running=True)

    def _receive(self, seconds: float) -> None:
        """All that has come, so that our own delay is not taken for a peer's silence."""
        sockets = self._peers.sockets
        for turn in range(1000):
            with self._peers.lock:
                if turn and not sockets.has_mail():
                    return
                received = sockets.receive(seconds)
            for message, size in received:
                try:
                    self._take(message, size)
                except ProtocolError as error:
                    log.warning("refused", extra={"peer": message.sender, "cause": str(error)})

    def _take(self, message: Message, size: int) -> None:
        peers = self._peers
        if message.kind == HEARTBEAT:
            plan = peers.hear(message).plan
            seat = plan and plan.seats.get(peers.name)
            if plan and seat and seat.ticket == peers.own.ticket and self._task is None:
                self._join(plan)
        elif peers.plan and message.scan == peers.plan.id and message.sender in peers.plan.seats:
            self._moved_at = time.monotonic()
            self._courier.deliver(message, size)
        else:
            raise ProtocolError("it is stale or replayed: no such scan is running")

    def _offer(self) -> None:
        """Bring our standing up to date."""
        peers, config, inbox = self._peers, self._config, self._inbox
        if self._desk.part is not None:
            inbox.look()
        now = time.monotonic()
        if not peers.own.settled:
            reached = parents(live_links(peers.standings), peers.name)
            all_there = len(reached) == len(config.parties) or any(peers.standings[name].settled for name in reached)
            self._settled_at = now
            peers.declare(settled=all_there or now > self._started_at + config.startup_seconds)
        first, last = heapq.nsmallest(_LISTED, inbox.pending), heapq.nlargest(_LISTED, inbox.pending)
        listed = sorted({*first, *last})
        unlisted = [first[-1], last[-1]] if len(listed) < len(inbox.pending) else []
        # Files that came during a scan have not been seen yet, and are not late for that.
        is_behind = inbox.unread or (inbox.is_watching and now < self._moved_at + config.settle_seconds + 10 * _TICK)
        overdue = now - config.deadline_seconds
        due = [moment for moment in listed if max(inbox.pending[moment].arrived_at, self._settled_at) < overdue]
        peers.declare(pending=listed, due=due, unlisted=_ANY_TIME if is_behind else unlisted)

    def _join(self, plan: Plan) -> None:
        peers, desk = self._peers, self._desk
        brings_readings = desk.part is not None and peers.name not in plan.absent
        scan = self._inbox.scan(plan.time) if brings_readings and plan.time in self._inbox.pending else None
        able = (scan is not None or not brings_readings) and (plan.fresh or peers.own.warm)
        self._task = desk.begin(plan, scan) if able else None
        if self._task is None:
            self._leave(plan, warm=False)
            return
        self._courier, self._moved_at = (
            MessageTransport(peers.sockets, desk.party.queue, counts_all=True),
            time.monotonic(),
        )
        with peers.lock:
            peers.plan, peers.last_rounds = plan, self._courier.last_rounds
            # One who works through a backlog alone must not keep the others waiting.
            is_shared = desk.part is not None and len(self._config.with_readings) - len(plan.absent) > 1
            peers.declare(busy=True, unlisted=_ANY_TIME if is_shared else peers.own.unlisted)
            peers.beat()  # the plan must be on each link before any letter

    def _advance(self, task: Task[Report]) -> None:
        peers, post, plan = self._peers, self._desk.party.queue, self._peers.plan
        assert plan is not None
        began, report = time.monotonic(), None
        try:
            report = task.result if task.advance() else None
        except Exception as error:  # one scan, or one peer's nonsense, must not end the service
            log.error("fault", extra={"scan": scan_name(plan.time), "cause": repr(error)})
            report = Report(failure=Failure.unforeseen(error))
        with peers.lock:
            self._courier.flush()
        if report is not None:
            self._conclude(plan, report, warm=task.done)
            return
        cause = peers.why_hopeless(post.awaited, post.round)
        if not cause and began > self._moved_at + 1.5 * self._config.longest_step_seconds:
            peers.strike(post.awaited)
            cause = f"{post.awaited} has sent nothing for too long"
        if cause:
            task.abandon()
            # A coordinator without a part serves until the areas are through, which they tell it.
            if self._desk.part is None and peers.standings[post.awaited].warm == plan.id:
                peers.forgive(list(plan.seats))
                self._conclude(plan, Report(rounds=post.rounds_by_stage), warm=True)
                return
            log.warning("try abandoned", extra={"scan": scan_name(plan.time), "cause": cause})
            self._leave(plan, warm=False)

    def _conclude(self, plan: Plan, report: Report, warm: bool) -> None:
        report.traffic = self._courier.tally.rows()
        sent = sum(row[4] for row in report.traffic)
        rounds, messages = sum(report.rounds.values()), sum(row[3] for row in report.traffic)
        self._traffic.update(rounds=rounds, messages=messages, bytes=sent)
        facts = {"scan": scan_name(plan.time), "status": "partial" if plan.absent else "ok", "absent": plan.absent}
        last_scan: dict[str, Any] = facts | {"bytes": sent}
        if self._desk.part is not None and self._peers.name not in plan.absent:
            pending = self._inbox.pending[plan.time]
            source = {"file": pending.path.name, "digest": pending.digest}
            try:
                result = self._desk.result(report, source)
                files = self._render(result)
            except Exception as error:  # or the same scan would end the service at each restart
                result = self._desk.result(Report(failure=Failure.unforeseen(error)), source)
                files = rendered(result)
            self._shelf.put(result.scan, files)
            self._shelf.remember(self._desk.memory)
            self._inbox.finish(plan.time)
            latency = time.monotonic() - pending.arrived_at
            last_scan |= {"status": result.status, "seconds": result.seconds, "latency_seconds": latency}
        self._last_scan = last_scan
        self.statuses[last_scan["status"]] += 1
        log.info("scan done", extra=last_scan)
        self._peers.forgive(list(plan.seats) if report.outcome else [])
        self._leave(plan, warm)

    def _leave(self, plan: Plan, warm: bool) -> None:
        peers, self._task, self._last_plan, self._moved_at = self._peers, None, plan, time.monotonic()
        with peers.lock:
            peers.plan, peers.last_rounds = None, {}
            still = [moment for moment in peers.own.pending if moment in self._inbox.pending]
            peers.declare(ticket=peers.own.ticket + 1, busy=False, warm=plan.id * warm, pending=still)

    def _tell_status(self, running: bool) -> None:
        self._told_at = time.monotonic()
        traffic = {name: self._traffic[name] for name in ("rounds", "messages", "bytes")}
        health.write_status(self._folder, {
            "name": self._config.name, "running": running, "uptime_seconds": self._told_at - self._started_at,
            "last_scan": self._last_scan, "scans": dict(self.statuses), "pending_scans": len(self._inbox.pending),
            "refused_files": self.refusals, "peers": self._peers.health(),
            "traffic": traffic | {"beat_bytes": self._peers.beat_bytes},
        })  # fmt: skip
