"""Dynamic MAP estimation over a series of scans (Sun, Fu and Zhang 2017).

Each scan goes through four steps:

1. The state is forecast from the earlier scans (`forecast`), and each reading is set against that (`innovations`).
2. If any reading is a surprise, the scan is estimated alone, to tell a change in the grid from bad data (`events`).
3. Readings and forecast are joined into one estimate (`update`).
4. The forecast and each meter's process noise learn from that estimate.

A switching that the readings report makes every forecast void. All areas then estimate that scan from its readings
alone and forecast from there, and each meter keeps the process noise that it has learned.

A scan without a time, out of order or far ahead is a *stray*. It is estimated alone, and the filter does not learn.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tieline_core.arrays import Bools, Floats, Labels
from tieline_core.errors import InputError
from tieline_core.estimation.bad_data import threshold
from tieline_core.estimation.outcome import Outcome
from tieline_core.estimation.solver import Solver
from tieline_core.grid.part import Part
from tieline_core.measurements.readings import MeterSet
from tieline_core.measurements.scan import Scan
from tieline_core.methods.interface import Method
from tieline_core.methods.tracking.events import EventDetector
from tieline_core.methods.tracking.forecast import Holt, Priors
from tieline_core.methods.tracking.innovations import (
    Event,
    Innovations,
    difference,
    forecast_variances,
    quantities,
    weight_factors,
)
from tieline_core.methods.tracking.update import LEAST_SIGMA, Posterior, Updater

MOST_SWEEPS = 256
"""No graph of areas is wider than there are areas."""
_LONGEST_GAP = 1000
"""In usual steps. A scan further ahead more likely has a wrong stamp."""
_MOST_STRAYS = 3
"""So many in a row show that the clock was set, and start the filter anew."""
_LARGEST_SQUARE = 25
"""A squared innovation counts as at most this in their sum, which is to show many small surprises and not one large."""
_SWITCHED = 2
"""An area tells the others 1 if it has new meters, and this if its configuration is new."""
_OTHER_CONFIGURATION = -1
"""No configuration has this fingerprint."""
_JUMP_SIGMAS = 3
"""A jump is no noise, though jump after jump is. So the noise learns from a move of at most so many sigmas."""


@dataclass(frozen=True)
class TrackOptions:
    """The options of `track`."""

    sweeps: int = 0
    """Rounds of messages between neighbours for each update, or 0 for the coupling's exact solve."""
    forgetting: float = 0.95
    """The share of the process noise that is kept from one scan to the next."""
    weighting: str = "normalised"
    """How a reading's weight fades with its innovation. `printed` and `none` are for the paper's comparisons."""

    def __post_init__(self) -> None:
        if not 0 <= self.sweeps <= MOST_SWEEPS:
            raise InputError(f"the sweeps are a whole number from 0 to {MOST_SWEEPS}, not {self.sweeps}")
        if not 0.5 <= self.forgetting < 1:
            raise InputError(f"the forgetting factor must be at least 0.5 and below 1, not {self.forgetting}")
        if self.weighting not in ("normalised", "printed", "none"):
            raise InputError(f"the weighting is 'normalised', 'printed' or 'none', not '{self.weighting}'")


class FilterState(StrEnum):
    """What a scan's summary says of the filter."""

    STARTED = "started"
    RUNNING = "running"
    RECOVERED = "recovered"
    BYPASSED = "bypassed"


_WARNINGS = {
    FilterState.BYPASSED: "this scan has no time, is out of order or is far ahead: it was estimated without the filter",
    FilterState.STARTED: "the filter starts anew with this scan",
    FilterState.RECOVERED: "the filter was recovered from its stored state",
}
_DOUBTS = {
    Event.TOPOLOGY: "a branch's status looks wrong, and with it the powers given at its ends.",
    Event.CONFLICT: "the readings alone have no estimate: those far from the forecast are left out.",
}


@dataclass(frozen=True)
class _Surprise:
    """What the innovations of all areas say together."""

    threshold: float
    has_priors: bool
    needs_examining: bool
    is_switching: bool = False


class Track(Method):
    """The filter of one area."""

    def __init__(self, solver: Solver, options: TrackOptions) -> None:
        self.solver = solver
        self._options = options
        self.holt: Holt | None = None
        self.priors = Priors.of(identity=MeterSet.identities(solver.original_meters))
        self._events = EventDetector(solver)
        self._updater = Updater(solver, options.sweeps)
        self._state = FilterState.STARTED
        self._strays = 0
        self._configuration = fingerprint(solver.original_part)
        self._has_switched = False
        """The forecast is of another configuration than the present one."""

    def memory(self) -> dict[str, Floats]:
        """The forecast and the priors, once there are any."""
        if self.holt is None:
            return self.solver.memory()
        holt = {name: np.asarray(value) for name, value in vars(self.holt).items()}
        configuration = np.array(_OTHER_CONFIGURATION if self._has_switched else self._configuration)
        return self.solver.memory() | holt | self.priors.columns() | {"configuration": configuration}

    def recall(self, memory: dict[str, Floats]) -> None:
        """Go on with an earlier filter, for those of its meters that are still there."""
        self.solver.recall(memory)
        if "level" not in memory:
            return
        self.holt = Holt(memory["level"], memory["trend"], float(memory["time"]), float(memory["step"]))
        self.priors = Priors(**{name: memory[name] for name in Priors.defaults}).for_meters(self.priors.identity)
        self._state = FilterState.RECOVERED if "stored" in memory else FilterState.RUNNING
        # The first release stored no fingerprint, and knew only the grid file's configuration.
        part = self.solver.original_part
        is_as_in_file = not part.configuration.switching.changes_from(part.equipment.normal_state)
        stored = memory.get("configuration", self._configuration if is_as_in_file else _OTHER_CONFIGURATION)
        self._has_switched = bool(stored != self._configuration) or len(self.holt.level) != len(
            self.solver.network.keys
        )

    async def estimate(self, scan: Scan) -> Outcome:
        """The state that the scan and the forecast give together, with the forecast for the next scan."""
        with self.solver.working_on(scan) as present:
            seconds = self._seconds_since_last_scan(scan.time)
            innovations = self._innovations(scan, present, None if self._has_switched else seconds)
            surprise = await self._surprise(innovations, is_first=seconds is None)
            if surprise.is_switching:
                self._has_switched = True
                innovations = self._innovations(scan, present, None)
            static = None
            if surprise.needs_examining:
                self._updater.prepare_exact_solve()
                static = await self._events.examine(
                    scan, innovations, self.priors, surprise.threshold, surprise.has_priors
                )
            if static is None or surprise.has_priors:
                posterior = await self._updater.update(innovations, self.priors)
            else:
                weights = np.where(innovations.accepted, np.maximum(scan.sigmas, LEAST_SIGMA) ** -2.0, 0)
                posterior = Posterior(static.outcome, static.assessment, weights)

            if surprise.is_switching and innovations.event != Event.TOPOLOGY:
                innovations.event = Event.SWITCHING
            is_stray = scan.time is None or (self.holt is not None and seconds is None)
            if scan.time is not None and not is_stray:
                self._learn(innovations, posterior, scan.time)
            self._annotate(posterior.outcome, innovations.event, is_stray)
            return posterior.outcome

    def note_wrong_statuses(self, outcome: Outcome, branches: Labels) -> None:
        """Name the branches, and make the scan's event that of a wrong topology."""
        outcome.summary |= {"event": Event.TOPOLOGY.value, "suspect_branches": list(dict.fromkeys(branches.tolist()))}

    @property
    def _all_know_switching(self) -> bool:
        """False beside an area of the first release, which takes a switching for new meters and keeps its priors."""
        return self.solver.network.part.configuration.shared_island_count is not None

    def _seconds_since_last_scan(self, time: float | None) -> float | None:
        """None for the first scan, and for a stray."""
        if self.holt is None or time is None:
            return None
        seconds = time - self.holt.time
        longest = _LONGEST_GAP * self.holt.step if self.holt.step else np.inf
        if 0 < seconds < longest:
            self._strays = 0
            return seconds
        self._strays += 1
        if self._strays >= _MOST_STRAYS:
            self.holt = None
            self.priors = Priors.of(identity=self.priors.identity)
            self._state = FilterState.STARTED
        return None

    def _innovations(self, scan: Scan, present: Bools, seconds: float | None) -> Innovations:
        model = self.solver.model
        values = self.solver.targets[: model.meter_count].copy()
        if self.holt is None or seconds is None:
            expected = values
            variances = np.full(model.meter_count, np.inf)
        else:
            expected = quantities(model, self.holt.forecast(seconds))
            variances = forecast_variances(self.priors, present, seconds, self._options.weighting)
        misses = np.where(present, np.abs(difference(model, values, expected)), 0.0)
        scores = misses / np.sqrt(scan.sigmas**2 + variances)
        factors = weight_factors(misses, scores, self._options.weighting)
        return Innovations(values, scan.sigmas, present, expected, scores, variances, factors, np.zeros_like(present))

    async def _surprise(self, innovations: Innovations, is_first: bool) -> _Surprise:
        exchange = self.solver.exchange
        exchange.enter("innovations")
        present = innovations.present
        has_new_meters = is_first or (present & (self.priors.samples == 0)).any()
        news = _SWITCHED if self._has_switched else int(has_new_meters)
        totals = await exchange.total(
            sums=[
                present.sum(),
                (present & innovations.has_prior).sum(),
                np.minimum(innovations.scores**2, _LARGEST_SQUARE).sum(),
                innovations.has_prior.sum(),
            ],
            maxima=[innovations.scores.max(initial=0), news, len(self._events.suspects)],
        )
        reading_count, tested_count, sum_of_squares, prior_count = totals.sums
        worst, any_news, any_suspects = totals.maxima
        limit = threshold(int(reading_count))
        if any_news == _SWITCHED and self._all_know_switching:
            return _Surprise(limit, has_priors=False, needs_examining=True, is_switching=True)
        is_twice_as_far_as_usual = sum_of_squares > 2 * tested_count + 20  # with room for chance among few readings
        is_unusual = worst > limit or is_twice_as_far_as_usual or any_suspects or any_news
        needs_examining = not prior_count or (self._options.weighting == "normalised" and is_unusual)
        return _Surprise(limit, bool(prior_count), bool(needs_examining))

    def _learn(self, innovations: Innovations, posterior: Posterior, time: float) -> None:
        solver = self.solver
        priors = self.priors
        variances = np.maximum(posterior.assessment.row_variances[: solver.model.meter_count], 0)
        was_read = innovations.accepted & solver.used_meters
        if self.holt is None or self._has_switched:
            usual_step = self.holt.step if self.holt else 0.0
            self.holt = Holt(solver.state.copy(), np.zeros_like(solver.state), time, usual_step)
            self._has_switched = False
        else:
            seconds = time - self.holt.time
            moves = difference(solver.model, quantities(solver.model, solver.state), innovations.expected)
            jumped = innovations.event in (Event.LOAD_CHANGE, Event.TOPOLOGY)
            if jumped:
                bound = _JUMP_SIGMAS * np.sqrt(priors.variance + priors.noise * seconds)
                moves = np.clip(moves, -bound, bound)
            priors.learn(moves, variances, seconds, self._options.forgetting, was_read & innovations.has_prior)
            self.holt.update(solver.state, time, jumped, solver.network.node_count)
            self.holt.trend[solver.observability.frames != 0] = 0.0
        priors.weight[:] = np.where(solver.used_meters, posterior.weights, 0.0)
        priors.variance[:] = variances
        priors.unread[:] = np.where(was_read, 0, priors.unread + 1)
        priors.surprised[:] = innovations.rejected

    def _annotate(self, outcome: Outcome, event: Event, is_stray: bool) -> None:
        if is_stray or self.holt is None:
            state = FilterState.BYPASSED
            forecast = self.solver.state
        else:
            state = self._state
            forecast = self.holt.forecast(self.holt.step)
            self._state = FilterState.RUNNING
        suspects = self.solver.network.part.grid.branches.id[self._events.suspects].tolist()
        outcome.forecast = forecast.ravel()
        outcome.summary = {"filter": state.value, "event": event.value, "suspect_branches": suspects}
        if state in _WARNINGS:
            outcome.warnings.append(_WARNINGS[state])
        outcome.warnings += [f"the readings contradict the reported status of branch {branch}" for branch in suspects]
        outcome.doubt = _DOUBTS.get(event, "")


def fingerprint(part: Part, *more: NDArray[Any]) -> int:
    """A number that changes when an area's own switching or supply does, or any of these arrays."""
    checksum = 0
    for array in (*part.configuration.switching.columns().values(), part.nodes.alive[part.own], *more):
        # Adding 0 makes one number of 0.0 and -0.0, which a stored grid does not keep apart.
        checksum = zlib.crc32(np.nan_to_num(array + 0).tobytes(), checksum)
    return checksum
