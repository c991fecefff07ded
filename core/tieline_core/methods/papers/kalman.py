"""Sun, Fu and Zhang (2017): an extended Kalman filter in which each area keeps the covariance of its own state.

Each scan has these steps:

1. Holt's smoothing forecasts the state, and the covariance P becomes M = A·P·Aᵀ + R (`Belief.predicted`).
2. The readings are linearised at the forecast, and each weight is multiplied by exp(−|innovation|).
3. Neighbours tell each other their edge readings (`edge_readings`), and run Algorithm 1 (`algorithm_one`).
4. The process noise R learns from the update.

With one area there is no edge, and this is the paper's centralised filter. The paper takes the first state as given;
here it is the static estimate of the first scan.

The covariance is no error bar. It takes the buses' moves as independent, and forgets at each scan how an area's errors
go with its neighbours'. So it is far too small for what they have in common, such as the level of all voltages.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.errors import DivergenceError
from tieline_core.estimation.conclusion import conclude
from tieline_core.estimation.outcome import IGNORED, Outcome, passes_chi_square
from tieline_core.estimation.signs import fit_checking_signs
from tieline_core.estimation.solver import Solver
from tieline_core.measurements.scan import Scan
from tieline_core.methods.interface import Method
from tieline_core.methods.papers.algorithm_one import Information, solved, sweep
from tieline_core.methods.papers.edge_readings import AreaReadings, Edges
from tieline_core.methods.tracking.forecast import ALPHA, BETA, Holt
from tieline_core.methods.tracking.track import FilterState, TrackOptions, fingerprint

MOST_BUSES = 500
"""In one area. Its covariance then has a million entries, and each sweep solves with a matrix of that size."""
TRANSITION = ALPHA * (1 + BETA)
"""The diagonal of the paper's A."""
FIRST_NOISE = 1e-6
"""The paper's R(0)."""
_FIRST_VARIANCE = 1e-2
"""Of each unknown before the first scan. It is so wide that the first covariance is that of the readings."""


@dataclass(frozen=True)
class KalmanOptions:
    """The options of the paper's `track`."""

    sweeps: int = 0
    """Iterations of Algorithm 1 for each scan, or 0 for as many as the diameter of the areas."""
    forgetting: float = TrackOptions.forgetting
    """The paper's b."""
    identification: bool = True
    """Whether the weights and the process noise are revised. The paper's DSE3 does without."""

    def __post_init__(self) -> None:
        TrackOptions(self.sweeps, self.forgetting)


@dataclass
class Belief:
    """All that one area carries from scan to scan. The arrays are over the unknowns that it owns and solves for."""

    holt: Holt
    """Over all its pairs, borrowed ones too."""
    covariance: Floats
    noise: Floats
    """The diagonal of R."""
    scans: int
    model: int
    """A fingerprint of the switching state and of the unknowns."""

    def predicted(self, seconds: float) -> tuple[Floats, Floats]:
        """The forecast of all pairs so many seconds ahead, and the covariance M: the paper's (10) and (11)."""
        return self.holt.forecast(seconds), TRANSITION**2 * self.covariance + np.diag(self.noise)

    def learn_noise(self, local_move: Floats, forgetting: float) -> None:
        """The biased estimator of section 4.4, given the move K·e that the local readings alone would make."""
        self.scans += 1
        share = (1 - forgetting) / (1 - forgetting**self.scans)
        self.noise = (1 - share) * self.noise + share * (np.diag(self.covariance) + local_move**2)


class AreaKalmanFilter(Method):
    """The filter of one area."""

    def __init__(self, solver: Solver, options: KalmanOptions) -> None:
        self.solver = solver
        self._options = options
        self._edges = Edges(solver)
        self._diameter: int | None = None
        self.belief: Belief | None = None

    def memory(self) -> dict[str, Floats]:
        """The forecast, the covariance and the process noise, once there are any."""
        if self.belief is None:
            return self.solver.memory()
        fields = vars(self.belief.holt) | vars(self.belief)
        del fields["holt"]
        return self.solver.memory() | {f"kalman_{name}": np.asarray(value) for name, value in fields.items()}

    def recall(self, memory: dict[str, Floats]) -> None:
        """Go on with an earlier filter. The first scan shows whether its unknowns are still the same."""
        self.solver.recall(memory)
        if "kalman_level" not in memory:
            return
        kept = {name.removeprefix("kalman_"): value for name, value in memory.items()}
        holt = Holt(kept["level"], kept["trend"], float(kept["time"]), float(kept["step"]))
        self.belief = Belief(holt, kept["covariance"], kept["noise"], int(kept["scans"]), int(kept["model"]))

    async def estimate(self, scan: Scan) -> Outcome:
        """The state that the scan and the forecast give together. After an error the filter starts anew."""
        solver = self.solver
        with solver.working_on(scan) as present:
            belief = await self._usable_belief(present, scan.time)
            self.belief = None
            if belief is None:
                solver.is_warm = False
                await fit_checking_signs(solver, present)
                forecast = solver.state
                covariance = _FIRST_VARIANCE * np.eye(self._unknowns().sum())
            else:
                forecast, covariance = belief.predicted((scan.time or 0.0) - belief.holt.time)

            solver.exchange.enter("edge readings")
            readings = await self._edges.linearised(forecast, self._unknowns(), self._options.identification)
            covariance, local_move = await self._update(forecast, covariance, readings)
            outcome = await self._conclude(readings, covariance)
            self._go_on(belief, covariance, local_move, scan.time or 0.0)
            assert self.belief is not None
            outcome.forecast = self.belief.holt.forecast(self.belief.holt.step).ravel()
            outcome.summary["filter"] = (FilterState.RUNNING if belief else FilterState.STARTED).value
            if belief is None:
                outcome.warnings.append("the filter starts anew with this scan")
            return outcome

    def _unknowns(self) -> Bools:
        """By pair and half: those that this area owns and solves for."""
        return self.solver.observability.free & self.solver.network.owned[:, None]

    def _model(self) -> int:
        return fingerprint(self.solver.original_part, self.solver.network.keys, self.solver.observability.free)

    async def _usable_belief(self, present: Bools, time: float | None) -> Belief | None:
        """The last belief, unless some area has none, has other unknowns now, or has a scan that is out of order."""
        solver = self.solver
        belief = self.belief
        solver.exchange.enter("observability")
        must_start = belief is None or time is None or time <= belief.holt.time
        news = await solver.exchange.total(maxima=[must_start, not solver.has_observed(present)])
        any_must_start, any_new_readings = news.maxima
        if self._diameter is None:
            self._diameter = await self._edges.diameter()
        if any_must_start or belief is None:
            return None
        if any_new_readings:
            await solver.observe(present)
            if await solver.in_any_area(belief.model != self._model()):
                return None
        return belief

    async def _update(self, forecast: Floats, covariance: Floats, readings: AreaReadings) -> tuple[Floats, Floats]:
        """Move the solver's state to the estimate. Returns its covariance, and the move of the local readings alone."""
        solver = self.solver
        size = len(covariance)
        prior = Information(solved(covariance, np.eye(size)), np.zeros(size))
        local = prior.plus(readings.local.information())
        solver.exchange.enter("sweeps")
        joined = await sweep(solver.exchange, local, readings.edges, self._sweeps)
        covariance = solved(joined.matrix, np.eye(size))
        covariance = (covariance + covariance.T) / 2
        state = forecast.copy()
        state[self._unknowns()] += solved(joined.matrix, joined.vector)
        solver.exchange.enter("estimates")
        solver.gauss_newton.state = await self._edges.with_owners_estimates(state)
        return covariance, solved(local.matrix, local.vector)

    @property
    def _sweeps(self) -> int:
        assert self._diameter is not None
        return (self._options.sweeps or self._diameter) if self._diameter else 0

    async def _conclude(self, readings: AreaReadings, covariance: Floats) -> Outcome:
        """Judge the estimate by its residuals. The paper has no such round."""
        solver = self.solver
        solver.exchange.enter("verdict")
        count = solver.model.meter_count
        counts = readings.used[:count] & (solver.sigmas[:count] > 0)
        residuals = solver.gauss_newton.measure(solver.targets)[:count][counts] / solver.sigmas[:count][counts]
        is_sound = np.isfinite(solver.state).all() and (np.diag(covariance) > 0).all()
        left_out = solver.used_meters & ~readings.used[:count]
        sums = [residuals @ residuals, counts.sum(), left_out.sum()]
        totals = await solver.exchange.total(np.array(sums), [not is_sound])
        if totals.maxima[0]:
            raise DivergenceError("the filter diverged: its covariance is no longer positive")
        await solver.require_plausible_voltages()

        objective, reading_count, left_out_count = totals.sums.tolist()
        outcome = conclude(solver, objective)
        outcome.degrees_of_freedom = int(reading_count)  # the forecast can take the place of every unknown
        outcome.verdicts[left_out] = IGNORED
        outcome.steps = [0.0]
        outcome.summary["sweeps"] = self._sweeps
        if left_out_count:
            outcome.warnings.append(
                f"the paper's filter ignores readings that depend on three areas or more: {left_out_count:.0f} here"
            )
        if not passes_chi_square(outcome):
            outcome.doubt = (
                "the filter's estimate does not fit the readings: it lags behind the grid, or some are wrong."
            )
        return outcome

    def _go_on(self, belief: Belief | None, covariance: Floats, local_move: Floats, time: float) -> None:
        state = self.solver.state
        if belief is None:
            holt = Holt(state.copy(), np.zeros_like(state), time)
            belief = Belief(holt, covariance, np.full(len(covariance), FIRST_NOISE), 0, self._model())
        else:
            belief.covariance = covariance
            belief.holt.update(state, time, jumped=False, nodes=self.solver.network.node_count)
            if self._options.identification:
                belief.learn_noise(local_move, self._options.forgetting)
        self.belief = belief
