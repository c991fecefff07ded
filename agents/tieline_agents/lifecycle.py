"""The life of a service, as a state machine that knows no socket.

A service is *idle* or *running* one plan, which is one try at one scan. It leaves a plan by *concluding* or by
*abandoning* it, and is then idle again.

| State   | When                                                   | It does                        | Next    |
|---------|--------------------------------------------------------|--------------------------------|---------|
| idle    | nothing else happens                                   | offers its pending scans       | idle    |
| idle    | its scheduler or a peer gives a plan with its ticket   | joins, and announces the plan  | running |
| idle    | the same, but its role cannot take part                | declines                       | idle    |
| idle    | the same, but its team cannot follow its switching     | runs the scan alone instead    | running |
| running | a message of the plan comes                            | computes until it needs more   | running |
| running | the computation ends, with an estimate or a failure    | concludes                      | idle    |
| running | the awaited message will not come, as the scan is over | concludes                      | idle    |
| running | the awaited message will not come, for another reason  | abandons                       | idle    |

To conclude is to store the result, after which the scan is no longer pending. After abandoning or declining, the scan
is still pending, so a new plan follows, with whoever is left.

Each way out of a plan raises the party's ticket. That is all the others need: they see in its next heartbeat that it
has left, and a late copy of the old plan cannot draw it in again. The party also says whether it is *warm*, that is,
whether it can go on from this plan. Unless all members are, the next plan has them all start anew.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from tieline_agents.config import Config
from tieline_agents.health import History, ScanRecord
from tieline_agents.offer import ANY_TIME, list_scans
from tieline_agents.peers import Peers, Statuses, live_links
from tieline_agents.result_store import scan_name
from tieline_agents.role import Role, Work
from tieline_core.couplings.message_queue import MessageQueue
from tieline_core.running.party import Failure, Report, TrafficRow
from tieline_core.running.wiring import parents
from tieline_protocol.heartbeat import HEARTBEAT, NO_PLAN, Plan
from tieline_protocol.logs import log
from tieline_protocol.messages import Message, ProtocolError

NextPlan = Callable[[Statuses, Plan | None], Plan | None]
"""A scheduler. From the parties' statuses and our last plan, it gives the plan that we are to issue, if any."""

_PATIENCE_IN_STEPS = 1.5
"""How long to wait for a message, in units of `longest_step_seconds`.

A peer that is stuck falls silent after one such unit. So this limit is for a peer that lives and sends nothing.
"""

_SETTLING_MARGIN_SECONDS = 0.2
"""Ten turns of an idle service, in which a file that came during a scan is first seen and then found unchanged."""


class Carrier(Protocol):
    """What the state machine needs of the network."""

    def begin_plan(self, plan: Plan, queue: MessageQueue) -> None:
        """Carry this queue's messages from now on, and name the plan in every heartbeat."""

    def end_plan(self) -> None:
        """Stop carrying the queue's messages and naming the plan."""

    def deliver(self, message: Message, size: int) -> None:
        """Put a message of the plan into the queue."""

    def flush(self) -> None:
        """Send what the queue has to send."""

    def traffic(self) -> list[TrafficRow]:
        """Return the plan's messages and bytes so far, as `Report.traffic` holds them."""

    def send_heartbeats(self) -> None:
        """Send a heartbeat to each peer for which one is due."""


@dataclass(frozen=True)
class _Running:
    plan: Plan
    work: Work


class Lifecycle:
    """Takes a party from plan to plan. Give it each message with `receive`, and call `step` after each batch."""

    def __init__(self, config: Config, role: Role, next_plan: NextPlan, peers: Peers, carrier: Carrier) -> None:
        self.history = History()
        self.started_at = time.monotonic()
        self.progressed_at = self.started_at
        """When we last joined or left a plan, or had a message of one."""
        self._config = config
        self._role = role
        self._next_plan = next_plan
        self._peers = peers
        self._carrier = carrier
        self._running: _Running | None = None
        """None while idle."""
        self._last_plan: Plan | None = None
        self._settled_at = 0.0
        """When we stopped waiting for the others to start. No deadline counts from before then."""

    def receive(self, message: Message, size: int) -> None:
        """Take in a peer's message of `size` bytes. Raises ProtocolError if it is to be refused."""
        if message.kind == HEARTBEAT:
            plan = self._peers.hear(message).plan
            if plan is not None and self._running is None and self._is_invited(plan):
                self._join(plan)
        elif self._is_of_running_plan(message):
            self.progressed_at = time.monotonic()
            self._carrier.deliver(message, size)
        else:
            raise ProtocolError("it is stale or replayed: no such scan is running")

    def step(self) -> None:
        """Do all that can be done without waiting. A plan that ends is followed by the next in the same step."""
        if self._running is not None:
            self._advance(self._running.plan, self._running.work)
        if self._running is None:
            self._offer_scans()
            plan = self._next_plan(self._peers.statuses, self._last_plan)
            if plan is not None:
                self._join(plan)
            self._carrier.send_heartbeats()

    def is_finished(self) -> bool:
        """Say whether a service that is only to handle the scans that are there may stop."""
        if not self._role.source.is_empty:
            return False
        if self._role.owns_buses:
            return True
        own = self._peers.own
        return own.settled and not own.hears

    def _is_invited(self, plan: Plan) -> bool:
        seat = plan.seats.get(self._config.name)
        return seat is not None and seat.ticket == self._peers.own.ticket

    def _is_of_running_plan(self, message: Message) -> bool:
        if self._running is None:
            return False
        plan = self._running.plan
        return message.scan == plan.id and message.sender in plan.seats

    # While idle

    def _offer_scans(self) -> None:
        """Look for new scans, and say in our status which we hold."""
        source = self._role.source
        source.look()
        now = time.monotonic()
        if not self._peers.own.settled:
            self._settled_at = now
            has_waited = now > self.started_at + self._config.startup_seconds
            self._peers.declare(settled=self._others_have_started() or has_waited)

        # A file that is still unread may tell of a switching that comes before any of the pending scans.
        offered = {} if source.has_unread_files else source.pending
        offer = list_scans(offered, self._settled_at, overdue_before=now - self._config.deadline_seconds)
        # Files that came during a scan have not been seen yet, and are not late for that.
        seen_by = self.progressed_at + self._config.settle_seconds + _SETTLING_MARGIN_SECONDS
        is_behind = source.has_unread_files or (source.has_unsettled_files and now < seen_by)
        self._peers.declare(pending=offer.pending, due=offer.due, unlisted=ANY_TIME if is_behind else offer.unlisted)

    def _others_have_started(self) -> bool:
        """Say whether we reach every party, or one that has itself stopped waiting."""
        statuses = self._peers.statuses
        reached = parents(live_links(statuses), self._config.name)
        return len(reached) == len(self._config.parties) or any(statuses[name].settled for name in reached)

    def _join(self, plan: Plan) -> None:
        """Begin to run a plan, or decline it."""
        plan = self._role.amend(plan)
        can_start = plan.fresh or self._peers.own.warm != NO_PLAN
        work = self._role.begin(plan) if can_start else None
        if work is None:
            self._leave(plan, is_warm=False)
            return
        self._running = _Running(plan, work)
        self.progressed_at = time.monotonic()
        holders = len(self._config.with_readings) - len(plan.absent)
        with self._peers.lock:
            self._carrier.begin_plan(plan, work.queue)
            # We do not look for scans while we run one, and so say that we may hold any. But one who works through a
            # backlog alone must not keep the others waiting.
            if self._role.has_readings and holders > 1:
                self._peers.declare(busy=True, unlisted=ANY_TIME)
            else:
                self._peers.declare(busy=True)
            self._carrier.send_heartbeats()  # the plan must be on each link before any of its messages

    # While running

    def _advance(self, plan: Plan, work: Work) -> None:
        """Compute until a message is missing. Leave the plan if it has ended, or if that message will not come."""
        began_at = time.monotonic()
        report = self._compute(plan, work)
        self._carrier.flush()
        if report is not None:
            self._conclude(plan, report, is_warm=work.task.done)
            return
        cause = self._why_waiting_is_futile(plan, work.queue, began_at)
        if not cause:
            return
        work.task.abandon()
        awaited = self._peers.statuses.get(work.queue.awaited)
        if awaited is not None and self._role.is_through(plan, awaited):
            self._peers.clear_strikes(plan.seats)
            self._conclude(plan, Report(rounds=work.queue.rounds_by_stage), is_warm=True)
        else:
            self._abandon(plan, cause)

    def _compute(self, plan: Plan, work: Work) -> Report | None:
        """Return the party's report, or None if it waits for a message."""
        try:
            if work.task.advance():
                return work.task.result
        except Exception as error:  # one scan, or one peer's nonsense, must not end the service
            log.error("fault", extra={"scan": scan_name(plan.time), "cause": repr(error)})
            return Report(failure=Failure.unforeseen(error))
        return None

    def _why_waiting_is_futile(self, plan: Plan, queue: MessageQueue, now: float) -> str:
        """Return the reason why the awaited message will not come, or an empty text if it still may."""
        cause = self._peers.why_no_message_will_come(queue.awaited, queue.round, plan)
        if cause:
            return cause
        if now > self.progressed_at + _PATIENCE_IN_STEPS * self._config.longest_step_seconds:
            self._peers.strike(queue.awaited)
            return f"{queue.awaited} has sent nothing for too long"
        return ""

    # Leaving a plan

    def _conclude(self, plan: Plan, report: Report, is_warm: bool) -> None:
        report.traffic = self._carrier.traffic()
        byte_count = self.history.count_traffic(report)
        stored = self._role.conclude(plan, report)
        record = ScanRecord(scan_name(plan.time), plan.absent, byte_count, stored)
        self.history.add_scan(record)
        log.info("scan done", extra=record.fields())
        if report.outcome:
            self._peers.clear_strikes(plan.seats)
        self._leave(plan, is_warm)

    def _abandon(self, plan: Plan, cause: str) -> None:
        log.warning("try abandoned", extra={"scan": scan_name(plan.time), "cause": cause})
        self._role.abandon(plan)
        self._leave(plan, is_warm=False)

    def _leave(self, plan: Plan, is_warm: bool) -> None:
        """Become idle, and say so in our status with a new ticket."""
        self._running = None
        self._last_plan = plan
        self.progressed_at = time.monotonic()
        with self._peers.lock:
            self._carrier.end_plan()
            own = self._peers.own
            self._peers.declare(
                ticket=own.ticket + 1,
                busy=False,
                ties=self._role.ties,
                warm=plan.id if is_warm else NO_PLAN,
                pending=[moment for moment in own.pending if moment in self._role.source.pending],
            )
