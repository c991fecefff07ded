"""Load and solar profiles for a feeder, in steps of 15 minutes: made up, or taken from SimBench."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import lfilter

from tieline_core.arrays import Floats, Ints
from tieline_core.errors import import_extra

STEP_SECONDS = 900
STEPS_PER_HOUR = 4
STEPS_PER_DAY = 24 * STEPS_PER_HOUR

_SIMBENCH_KINDS = ("G", "H0", "L", "lv_")
"""How the names of SimBench's business, household, farm and low-voltage grid profiles begin."""

_PROFILES_PER_LOAD = 3
_MOST_WEEKS_MOVED = 2
"""Each load mixes three profiles, each moved by up to two weeks, so that no two loads are the same."""

_SIMBENCH_SOLAR_PROFILES = 8
"""SimBench has the profiles PV1 to PV8."""


@dataclass(frozen=True)
class Profiles:
    """Shares of nominal power, with a row for each step and a column for each load or solar generator."""

    active: Floats
    reactive: Floats
    solar: Floats


def synthetic_profiles(load_count: int, solar_count: int, random: np.random.Generator, days: int = 90) -> Profiles:
    """Make profiles up: the daily shapes of homes and businesses, weather that all share, and each one's own noise.

    The numbers here only shape plausible curves. They are fitted to no data.
    """
    step_count = days * STEPS_PER_DAY
    hour = np.arange(step_count)[:, None] % STEPS_PER_DAY / STEPS_PER_HOUR

    def slow_noise(columns: int, memory_steps: float) -> Floats:
        """Draw first-order autoregressive noise of variance 1."""
        kept = np.exp(-1 / memory_steps)
        white = random.standard_normal((step_count, columns))
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], white, axis=0)

    def daily_peak(at_hour: Floats, width_hours: float) -> Floats:
        """Return a bell of height 1 that comes back every day."""
        return np.exp((np.cos((hour - at_hour) * np.pi / 12) - 1) * (12 / np.pi / width_hours) ** 2)

    home_share = random.random(load_count)
    hours_late = random.normal(0, 0.7, load_count)
    morning = daily_peak(7.5 + hours_late, width_hours=1.5)
    midday = daily_peak(12 + hours_late, width_hours=3)
    evening = daily_peak(19 + hours_late, width_hours=2)
    homes = home_share * (0.25 * morning + 0.6 * evening)
    businesses = (1 - home_share) * 0.6 * midday
    weather = slow_noise(1, memory_steps=200)
    own_noise = slow_noise(load_count, memory_steps=6)
    active = (0.3 + homes + businesses) * np.exp(0.1 * weather + 0.1 * own_noise)

    clear_sky = np.maximum(np.sin((hour - 6) * np.pi / 12), 0)
    shared_clearness = slow_noise(1, memory_steps=12)
    own_clearness = slow_noise(solar_count, memory_steps=4)
    solar = clear_sky / (1 + np.exp(-1 - 1.5 * shared_clearness - 0.5 * own_clearness))

    reactive = active * np.exp(0.05 * slow_noise(load_count, memory_steps=6))
    return Profiles(active, reactive, solar)


def simbench_profiles(load_count: int, solar_count: int, random: np.random.Generator) -> Profiles:
    """Draw profiles from SimBench's year 2016. Each load is a mix of several of them, scaled to a peak of 1."""
    tables = import_extra("simbench", "simbench", "the full study").get_all_simbench_profiles(0)
    loads = tables["load"]
    names = [
        column.removesuffix("_pload")
        for column in loads.columns
        if column.endswith("_pload") and column.startswith(_SIMBENCH_KINDS)
    ]
    shape = (load_count, _PROFILES_PER_LOAD)
    chosen = random.choice(names, shape)
    weeks_moved = random.integers(-_MOST_WEEKS_MOVED, _MOST_WEEKS_MOVED + 1, shape)
    solar_names = [f"PV{1 + number % _SIMBENCH_SOLAR_PROFILES}" for number in range(solar_count)]
    return Profiles(
        active=_mixed(loads, "_pload", chosen, weeks_moved),
        reactive=_mixed(loads, "_qload", chosen, weeks_moved),
        solar=tables["renewables"][solar_names].to_numpy(),
    )


def _mixed(table: Any, suffix: str, chosen: Any, weeks_moved: Ints) -> Floats:
    """Sum the columns of a DataFrame that each load has chosen, moved in time, and scale each sum to a peak of 1."""
    columns = []
    for names, moves in zip(chosen, weeks_moved, strict=True):
        total = np.zeros(len(table))
        for name, weeks in zip(names, moves, strict=True):
            total += np.roll(table[name + suffix].to_numpy(), 7 * STEPS_PER_DAY * weeks)
        columns.append(total / np.abs(total).max())
    return np.column_stack(columns)
