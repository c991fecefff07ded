"""Keeping corrections from one solver to the next, and across a restart, as plain arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from tieline_core.arrays import Bools, Columns, Floats, Ints
from tieline_core.couplings.gathering import gather_tables
from tieline_core.couplings.interface import Exchange
from tieline_core.estimation.diagnosis.costs import Hypothesis
from tieline_core.estimation.diagnosis.explanations import Explanation
from tieline_core.grid.corrections import Changes
from tieline_core.grid.switching import SwitchingState

PREFIX = "corrections_1_"
"""Begins the name of each of these arrays in a method's memory. The number is the version of their layout."""


@dataclass(frozen=True, eq=False)
class Remembered(Columns):
    """The explanations that an area has changes for."""

    tag: Floats
    hypothesis: Ints
    size: Floats
    is_outdated: Bools
    """A reading has since changed the value that it corrects."""

    defaults: ClassVar[dict[str, Any]] = {"tag": 0.0, "hypothesis": 0, "size": 0.0, "is_outdated": False}


def as_memory(explanations: Sequence[Explanation], spread: Floats) -> dict[str, Floats]:
    """The arrays for these explanations, and for what their numbers add to the variances."""
    if not explanations:
        return {}
    columns = reduce(Changes.followed_by, [one.changes for one in explanations]).columns()
    counts = [len(one.changes) for one in explanations]
    for name in ("tag", "hypothesis", "size"):
        columns[name] = np.repeat([getattr(one, name) for one in explanations], counts)
    return {PREFIX + name: column for name, column in (columns | {"spread": spread}).items()}


async def recalled(memory: Mapping[str, Floats], given: SwitchingState, exchange: Exchange) -> tuple[Explanation, ...]:
    """The explanations that any area remembers, without those that a new switching has overtaken. One round."""
    stored = {name.removeprefix(PREFIX): column for name, column in memory.items() if name.startswith(PREFIX)}
    changes = Changes.of(**{name: stored[name] for name in Changes.defaults if name in stored})
    own = Remembered.of(
        **{name: stored[name] for name in ("tag", "hypothesis", "size") if name in stored},
        is_outdated=~changes.were_made_for(given),
    )
    _, first = np.unique(np.column_stack([own.tag, own.is_outdated]), axis=0, return_index=True)
    (told,) = await gather_tables(exchange, own.take(first))
    told = told.take(~np.isin(told.tag, told.tag[told.is_outdated]))
    told = told.take(np.unique(told.tag, return_index=True)[1])
    rows = zip(told.tag.tolist(), told.hypothesis.tolist(), told.size.tolist(), strict=True)
    return tuple(Explanation(Hypothesis(kind), tag, changes.take(own.tag == tag), size) for tag, kind, size in rows)
