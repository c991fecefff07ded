"""How a party lists its pending scans in its status."""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from dataclasses import dataclass

from tieline_agents.role import PendingScan

ANY_TIME = [-1e308, 1e308]
"""As a status's `unlisted`, this says that the party may hold any scan. Infinities are refused on the wire."""

_LISTED_AT_EACH_END = 16
"""A status lists this many of the earliest pending scans and as many of the latest, so a heartbeat stays small."""


@dataclass(frozen=True)
class Offer:
    """The fields of `PartyStatus` that have the same names."""

    pending: list[float]
    due: list[float]
    unlisted: list[float]


def list_scans(pending: Mapping[float, PendingScan], settled_at: float, overdue_before: float) -> Offer:
    """List the earliest and the latest of these scans, and say between which times others are left out.

    A scan waits from its arrival, or from `settled_at` if that is later. It is due if that was before `overdue_before`.
    """
    earliest = heapq.nsmallest(_LISTED_AT_EACH_END, pending)
    latest = heapq.nlargest(_LISTED_AT_EACH_END, pending)
    listed = sorted({*earliest, *latest})
    due = [moment for moment in listed if max(pending[moment].arrived_at, settled_at) < overdue_before]
    unlisted = [max(earliest), min(latest)] if len(listed) < len(pending) else []
    return Offer(listed, due, unlisted)
