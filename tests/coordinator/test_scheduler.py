"""Which scan is run next, and by whom."""

from tieline_agents.config import Config
from tieline_coordinator.scheduler import Scheduler
from tieline_protocol.heartbeat import PartyStatus


def scheduler_of(name):
    return Scheduler(Config(name=name, grid_digest="", parties=["a", "b"], with_readings=["a", "b"], options={}))


def statuses(a, b):
    """Two linked areas, with these further fields."""
    return {"a": PartyStatus(ticket=1, hears=["b"], **a), "b": PartyStatus(ticket=2, hears=["a"], **b)}


def test_a_due_scan_waits_for_a_party_that_has_not_seen_its_inbox():
    due = {"pending": [5.0], "due": [5.0]}
    assert scheduler_of("a").next_plan(statuses(due, {"unlisted": [0.0, 9.0]}), None) is None
    assert scheduler_of("a").next_plan(statuses(due, {}), None).absent == ["b"]


def test_only_the_first_member_issues_the_plan_and_only_when_none_is_busy():
    holds = {"pending": [5.0]}
    plan = scheduler_of("a").next_plan(statuses(holds, holds), None)
    assert {name: seat.ticket for name, seat in plan.seats.items()} == {"a": 1, "b": 2}
    assert scheduler_of("b").next_plan(statuses(holds, holds), None) is None
    assert scheduler_of("a").next_plan(statuses(holds, holds | {"busy": True}), None) is None


def test_one_areas_backlog_yields_to_a_scan_that_several_hold():
    heard = statuses({"pending": [1.0, 5.0], "due": [1.0]}, {"pending": [5.0]})
    assert scheduler_of("a").next_plan(heard, None).time == 5.0


def test_a_plan_goes_on_from_the_last_only_if_every_member_can():
    scheduler = scheduler_of("a")
    holds = {"pending": [5.0]}
    last = scheduler.next_plan(statuses(holds, holds), None)
    warm = holds | {"warm": last.id}
    assert last.fresh
    assert not scheduler.next_plan(statuses(warm, warm), last).fresh
    assert scheduler.next_plan(statuses(warm, holds), last).fresh


def test_the_options_are_not_read_again_on_each_turn(monkeypatch):
    scheduler = scheduler_of("a")
    monkeypatch.delattr("tieline_coordinator.scheduler.Options")
    holds = {"pending": [5.0]}
    assert scheduler.next_plan(statuses(holds, holds), None).time == 5.0
