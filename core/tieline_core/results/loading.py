"""How heavily branches are loaded, against their ratings."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.grid.tables import Branches


def loading_percent(branches: Branches, flows: Mapping[str, Floats]) -> Floats:
    """By branch: the largest share of a rating that either end carries. `flows` has the columns of branches.csv.

    It is NaN where the branch has no rating, or where the flow at a rated end is not known.
    """
    ratings = []
    carried = []
    for side in ("from", "to"):
        power = np.hypot(flows[f"p_{side}_mw"], flows[f"q_{side}_mvar"])
        # An open end carries nothing, even if the voltage of its bus is not known.
        current = np.where(power == 0, 0.0, flows[f"i_{side}_ka"])
        ratings += [getattr(branches, f"{side}_rating_mva"), getattr(branches, f"{side}_rating_ka")]
        carried += [power, current]
    is_rated = ~np.isnan(ratings)
    shares = np.where(is_rated, np.divide(carried, ratings), 0.0)
    return np.where(is_rated.any(axis=0), 100 * shares.max(axis=0), np.nan)
