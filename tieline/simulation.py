"""`tieline.simulate`: measurements made from a grid's power flow, together with the truth behind them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tieline.api import FilePath, GridSource, as_grid
from tieline.keywords import refuses_unknown_keywords
from tieline_core.errors import InputError
from tieline_core.formats.tables.table import csv_text
from tieline_core.formats.text import write_atomically
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements, Readings
from tieline_core.results.result import Result
from tieline_core.results.series import Series
from tieline_sims.events import Event
from tieline_sims.metering import Accuracy
from tieline_sims.simulation import Simulation

_ScanWithTruth = tuple[Measurements, Result]
_GivenEvent = str | Mapping[str, object]


class Simulated(NamedTuple):
    """What `simulate` returns. It unpacks as `measurements, truth`."""

    measurements: Measurements
    """The readings of every scan."""
    truth: Result | Series
    """The power flow, as a Result for one scan and a Series for several. The spoilt readings are `bad` in it."""


@refuses_unknown_keywords
def simulate(
    grid: GridSource,
    *,
    seed: int = 0,
    bad: float = 0.0,
    scans: int = 1,
    metering: str = "full",
    pmu: float = 0.0,
    sigma: float = 0.001,
    relative_sigma: float = 0.0,
    voltage_sigma: float | None = None,
    noise: bool = True,
    fluctuation: float = 0.01,
    jitter: float = 0.0,
    trend: float = 0.02,
    event: _GivenEvent | Sequence[_GivenEvent] | None = None,
    status_readings: bool = True,
    history: FilePath | None = None,
    on_event: Callable[[str], object] | None = None,
    progress: Callable[[Iterable[_ScanWithTruth]], Iterable[_ScanWithTruth]] = iter,
) -> Simulated:
    """Solve the grid's power flow, place meters and add noise. A grid without a power flow raises PowerFlowError.

    Args:
        grid: The grid, or anything that `read_grid` takes.
        seed: The same seed gives the same readings.
        bad: The share of the readings that get noise of 100 sigma.
        scans: How many scans to make, one a second, with moving loads.
        metering: "full", or "sparse" for voltages and flows at 30% of places.
        pmu: The share of the buses that get a PMU.
        sigma: The standard deviation of every reading, in pu or rad.
        relative_sigma: The standard deviation as a share of each value, where that is larger.
        voltage_sigma: The same share for voltages, if it differs.
        noise: Whether to add noise. Without it the values are exact.
        fluctuation: Each load's random step from one scan to the next, as a share.
        jitter: The most that a load strays for one scan, as a share.
        trend: The loads' mean rise over the first 20 scans, as a share.
        event: One or more events, each as text such as "load-step@6" or "breaker:7,side=from@3-5", or as a dictionary
            such as {"kind": "breaker", "branch": 7, "scan": 3}. docs/switching.md lists the settings.
        status_readings: Whether readings report the events' switchings, where an event's own `report` does not say.
        history: Simulate a thinly metered feeder instead, and write its smart meters' history to this file. Of the
            arguments above, only `seed` and `scans` then apply.
        on_event: Is called with a sentence on each event, which says where it happened.
        progress: Wraps the loop over the scans of a series, as `tqdm` does.
    """
    _require_type(Integral, "a whole number", seed=seed, scans=scans)
    _require_type(Real, "a number", bad=bad, pmu=pmu, fluctuation=fluctuation, jitter=jitter, trend=trend)
    _require_type(Real, "a number", sigma=sigma, relative_sigma=relative_sigma, voltage_sigma=voltage_sigma or 0.0)
    simulation = Simulation(
        seed=seed,
        metering=metering,
        pmu_share=pmu,
        accuracy=Accuracy(sigma, relative_sigma, voltage_sigma),
        noise=noise,
        bad_share=bad,
        scans=scans,
        fluctuation=fluctuation,
        jitter=jitter,
        trend=trend,
        events=_parse_events(event, scans),
        status_readings=status_readings,
    )
    running: Iterable[_ScanWithTruth]
    if history is None:
        running = simulation.run(as_grid(grid), tell=on_event or _ignore)
    else:
        running = _run_smart_feeder(as_grid(grid), seed, scans, Path(history))

    if scans == 1:
        scan, truth = next(iter(running))
        return Simulated(scan, truth)
    made = list(progress(running))
    return Simulated(_joined([scan for scan, _ in made]), Series([truth for _, truth in made]))


def _require_type(accepted: type, in_words: str, **options: object) -> None:
    for name, value in options.items():
        if not isinstance(value, accepted):
            raise InputError(f"the option {name} must be {in_words}, not {value!r}")


def _parse_events(given: _GivenEvent | Sequence[_GivenEvent] | None, scans: int) -> tuple[Event, ...]:
    events = [given] if isinstance(given, str | Mapping) else given or ()
    return tuple(Event.of(one, scans) if isinstance(one, Mapping) else Event.parse(str(one), scans) for one in events)


def _ignore(_: str) -> None:
    pass


def _run_smart_feeder(grid: Grid, seed: int, scans: int, history: Path) -> Iterator[_ScanWithTruth]:
    """Write the smart meters' history, and return the scans of the test period that follows it."""
    from tieline_sims.smart_feeder import SmartFeeder

    feeder = SmartFeeder(grid, seed)
    write_atomically(history, csv_text(feeder.history().columns()))
    return (feeder.scan(number % feeder.test_scans) for number in range(scans))


def _joined(scans: list[Measurements]) -> Measurements:
    """Return the scans as one table. Appending them one by one would take quadratic time."""
    tables = [scan.readings.columns() for scan in scans]
    columns = {}
    for name in tables[0]:
        columns[name] = np.concatenate([table[name] for table in tables])
    time_labels: dict[float, str] = {}
    for scan in scans:
        time_labels |= scan.time_labels
    return replace(
        scans[0],
        readings=Readings.of(**columns),
        values=np.concatenate([scan.values for scan in scans]),
        sigmas=np.concatenate([scan.sigmas for scan in scans]),
        time_labels=time_labels,
    )
