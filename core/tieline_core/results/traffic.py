"""The totals of the parties' messages, as summary.json gives them."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from tieline_core.running.party import Report

TOTALS = ("rounds", "messages", "bytes")
"""The numbers that every account of traffic starts with."""


@dataclass
class _Count:
    messages: int = 0
    size: int = 0

    def add(self, messages: int, size: int) -> None:
        self.messages += messages
        self.size += size

    def as_fields(self) -> dict[str, int]:
        return {"messages": self.messages, "bytes": self.size}


def scan_traffic(reports: list[Report]) -> dict[str, Any]:
    """The rounds, messages and bytes of one scan: in all, by link and by stage."""
    total = _Count()
    by_link: dict[tuple[str, str], _Count] = defaultdict(_Count)
    by_stage: dict[str, _Count] = defaultdict(_Count)
    for report in reports:
        for sender, recipient, stage, messages, size in report.traffic:
            total.add(messages, size)
            by_link[sender, recipient].add(messages, size)
            by_stage[stage].add(messages, size)
    # A lone area counts its rounds too, but sends nothing in them.
    rounds = reports[0].rounds if by_link else {}
    stages = [
        {"stage": stage, **count.as_fields(), "rounds": rounds.get(stage, 0)} for stage, count in by_stage.items()
    ]
    return {"rounds": sum(rounds.values()), **total.as_fields(), "links": _link_rows(by_link), "stages": stages}


def series_traffic(scans: list[dict[str, Any]]) -> dict[str, Any]:
    """The sum of several scans' traffic: in all, and by link."""
    traffic: dict[str, Any] = {}
    for name in TOTALS:
        traffic[name] = sum(scan[name] for scan in scans)
    by_link: dict[tuple[str, str], _Count] = defaultdict(_Count)
    for scan in scans:
        for link in scan["links"]:
            by_link[link["from"], link["to"]].add(link["messages"], link["bytes"])
    traffic["links"] = _link_rows(by_link)
    return traffic


def _link_rows(by_link: dict[tuple[str, str], _Count]) -> list[dict[str, Any]]:
    return [{"from": sender, "to": recipient, **count.as_fields()} for (sender, recipient), count in by_link.items()]
