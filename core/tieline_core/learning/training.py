"""From history to a model.

1. The live meters of an example scan become the inputs. The history's other meters become the outputs.
2. Injections like the history's are drawn, and a power flow gives the inputs for each (`samples`).
3. A linear regression is fitted to the noisy inputs, and a network learns what that leaves (`fitting`).
4. The errors on held-out samples give the model its error bars.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints
from tieline_core.errors import FileError, InputError, listing
from tieline_core.grid.part import Part
from tieline_core.grid.tables import DC, Grid
from tieline_core.learning.fitting import Examples, Progress, train_network, with_error_model
from tieline_core.learning.history import History
from tieline_core.learning.meter_labels import meter_names
from tieline_core.learning.prediction import LearnedInjections, is_slow
from tieline_core.learning.regression import Regression
from tieline_core.learning.samples import Role, Samples, simulate_samples
from tieline_core.learning.trials import Trials
from tieline_core.measurements.meters import CODES, SOURCES, Meters
from tieline_core.measurements.pseudo import injection_meters
from tieline_core.measurements.readings import Measurements

_ANGLE_TYPES = [CODES[name] for name in ("va", "i_ang", "i_inj_ang", "i_ang_local")]
_MOST_LOADS_GENERATING = 0.8
"""If a larger share of the loads usually generates, the history has the wrong sign."""
_MOST_TIMES_NOMINAL = 30
"""A history this many times the grid's loads is nearer to kW taken for MW, a factor of 1000, than to the truth."""
_LEAST_SCALE = 1e-9
"""In per unit. It prevents a division by zero for a quantity that never changes."""
_LEAST_SHARE_OF_SCALE = 1e-3
"""An output's scale is at least this share of the largest, so that a nearly constant one is not blown up."""
_RIDGE = 1e-6
"""Added to the inputs' variances, so that exact meters that repeat one another leave the covariance invertible."""
_RESIDUAL_QUANTILE = 0.9995
"""An input is contradicted if its normalised residual is above this quantile of those in training."""
_LEAST_RESIDUAL_LIMIT = 4.5
"""But the limit is at least this, which Gaussian noise hardly ever reaches."""
_CHI_SQUARE_MARGIN = 2
"""Inputs are unlike the history if their chi-square is so many times the largest in training."""


@dataclass(frozen=True)
class TrainedModels:
    """The models that training gives, with and without the neural network, and how good they are."""

    network: LearnedInjections
    linear: LearnedInjections
    errors: dict[str, float]
    """Mean absolute errors on held-out history, in per unit, under "network", "linear" and "mean"."""
    notes: list[str]
    """What was mended or left out, for the user."""


class _LiveMeters(NamedTuple):
    """The model's inputs, with their sigmas and their values in the example scan, in per unit."""

    meters: Meters
    sigmas: Floats
    example: Floats


def _without_progress(items: Sequence[Any], title: str) -> Iterable[Any]:
    return items


def learn(
    part: Part,
    history: History,
    scan: Measurements,
    samples: int = 10_000,
    seed: int = 0,
    progress: Progress = _without_progress,
    with_network: bool = True,
) -> TrainedModels:
    """Learn to predict the history's injections from the live meters that `scan` shows.

    `part` is the whole grid or one area, and `samples` is the number of drawn power flows. Without a network, both
    of the models returned are the linear regression.
    """
    grid = scan.grid
    random = np.random.default_rng(seed)
    live = _live_meters(scan, history)
    is_output = ~np.isin(history.meters.places(), live.meters.places())
    if not is_output.any():
        raise InputError("SCADA reads every injection in the history, so there is nothing to learn")
    _refuse_wrong_sign_or_unit(grid, history)
    notes = history.notes + _notes_on_unmetered_loads(grid, history.meters.followed_by(live.meters))

    with warnings.catch_warnings(action="ignore"):  # scikit-learn warns of the iterations that we cut short
        trials = Trials(part, grid, live.meters, live.example, history.meters)
        simulated = simulate_samples(history, trials, samples, seed, random, progress)
        data = _TrainingData(simulated, live.sigmas, is_output, random)
        sensitivity = trials.sensitivity(history.values.mean(axis=0), step=float(data.output_scale.mean()))
        linear = _fit_linear(data, sensitivity[is_output], history.period)
        network = linear
        if with_network:
            validation = data.examples(Role.VALIDATION)
            layers = train_network(data.training_with_fresh_noise, linear.linear, validation, seed, progress)
            network = replace(linear, layers=layers)
        held_out = data.examples(Role.TEST, Role.CALIBRATION)
        network = with_error_model(network, held_out, simulated.test_times, seed)
        linear = with_error_model(linear, held_out, simulated.test_times, seed)

    test = data.examples(Role.TEST)
    errors = {
        "network": data.mean_size(test.outputs - network.predict(test.inputs)),
        "linear": data.mean_size(test.outputs - linear.predict(test.inputs)),
        "mean": data.mean_size(test.outputs),
    }
    if simulated.unsolved:
        notes.append(f"{simulated.unsolved} samples had no power flow, and are left out")
    input_names = meter_names(grid, live.meters)
    outputs = history.meters.take(is_output)
    return TrainedModels(
        network=LearnedInjections("network", network, live.meters, input_names, outputs),
        linear=LearnedInjections("linear", linear, live.meters, input_names, outputs),
        errors=errors,
        notes=notes,
    )


def _live_meters(scan: Measurements, history: History) -> _LiveMeters:
    """Pick the inputs from a scan. Angles are none, since they wrap and most have an arbitrary frame."""
    readings = scan.readings
    places = readings.places()
    # A reading at one of the history's meters is a smart meter's, unless it says that it is SCADA.
    is_smart_meter = np.isin(places, history.meters.places()) & (readings.source != SOURCES.index("scada"))
    is_angle = np.isin(readings.type, _ANGLE_TYPES)
    rows = np.flatnonzero(~is_slow(scan) & ~is_smart_meter & ~is_angle & np.isfinite(scan.sigmas))
    if not len(rows):
        raise FileError(scan.path, [("", "it holds no SCADA reading to predict from")])
    # A meter that is read several times counts once, with its mean variance and its first value.
    _, first, meter_of = np.unique(places[rows], return_index=True, return_inverse=True)
    variances = (scan.sigmas * readings.scale)[rows] ** 2
    sigmas = np.sqrt(np.bincount(meter_of, variances) / np.bincount(meter_of))
    return _LiveMeters(readings.meters().take(rows[first]), sigmas, (scan.values * readings.scale)[rows[first]])


def _load_buses(grid: Grid) -> Ints:
    """Return the buses that draw active power and have no generator."""
    return np.setdiff1d(np.flatnonzero(grid.scheduled_power().real < 0), grid.generators.bus)


def _refuse_wrong_sign_or_unit(grid: Grid, history: History) -> None:
    meters = history.meters
    at_loads = (meters.type != CODES["q_inj"]) & np.isin(meters.element, _load_buses(grid))
    if not at_loads.any():
        return
    usual = np.median(history.values, axis=0)[at_loads]
    if np.mean(usual > 0) > _MOST_LOADS_GENERATING:
        raise InputError(
            "the history has the loads generating: an injection is generation minus load, so flip its signs"
        )
    nominal_load = -grid.scheduled_power().real[meters.element[at_loads]].sum()
    ratio = np.abs(usual).sum() / nominal_load
    if ratio > _MOST_TIMES_NOMINAL:
        raise InputError(f"the history is {ratio:.0f} times the grid's loads: without a `unit` column it is in MW")


def _notes_on_unmetered_loads(grid: Grid, metered: Meters) -> list[str]:
    loads = _load_buses(grid)
    wanted = injection_meters(grid, loads, loads[grid.buses.phase[loads] != DC])
    lacking = meter_names(grid, wanted.take(~np.isin(wanted.places(), metered.places())))
    if not lacking:
        return []
    return [f"there is no history of {listing(lacking)}; when estimating, --pseudo can fill these in"]


class _TrainingData:
    """The samples in standard deviations from their means, with the meters' noise on the inputs."""

    def __init__(self, samples: Samples, sigmas: Floats, is_output: Bools, random: np.random.Generator) -> None:
        self._samples = samples
        self._random = random
        self._is_training = samples.roles == Role.TRAINING
        self.sigmas = sigmas
        self.input_mean = samples.readings.mean(axis=0)
        self.input_scale = np.sqrt(samples.readings.var(axis=0) + sigmas**2) + _LEAST_SCALE
        self.inputs = self._with_noise(samples.readings)

        injections = samples.injections[:, is_output]
        spread = injections[self._is_training].std(axis=0)
        self.output_mean = injections[self._is_training].mean(axis=0)
        self.output_scale = np.maximum(spread, _LEAST_SHARE_OF_SCALE * spread.max() + _LEAST_SCALE)
        self.outputs = (injections - self.output_mean) / self.output_scale

    def _with_noise(self, readings: Floats) -> Floats:
        return (self._random.normal(readings, self.sigmas) - self.input_mean) / self.input_scale

    def examples(self, *roles: Role) -> Examples:
        """Return the samples that have these roles, always with the same noise."""
        rows = np.isin(self._samples.roles, roles)
        return Examples(self.inputs[rows], self.outputs[rows])

    def training_with_fresh_noise(self) -> Examples:
        """Return the samples for training, with the noise drawn anew."""
        rows = self._is_training
        return Examples(self._with_noise(self._samples.readings[rows]), self.outputs[rows])

    def mean_size(self, errors: Floats) -> float:
        """Return the mean absolute value of standardised errors, in per unit."""
        return float(np.abs(errors * self.output_scale).mean())


def _fit_linear(data: _TrainingData, sensitivity: Floats, period: float) -> Regression:
    """Fit the linear regression and the limits on the inputs. The error model is still left empty."""
    training = data.examples(Role.TRAINING)
    covariance = np.atleast_2d(np.cov(training.inputs.T)) + _RIDGE * np.eye(len(data.sigmas))
    precision = np.linalg.inv(covariance)

    weighted = data.inputs @ precision
    residuals = np.abs(weighted) / np.sqrt(np.diag(precision))
    residual_limits = np.maximum(np.quantile(residuals, _RESIDUAL_QUANTILE, axis=0), _LEAST_RESIDUAL_LIMIT)
    chi_square_limit = _CHI_SQUARE_MARGIN * (weighted * data.inputs).sum(axis=1).max()

    empty = np.empty(0)
    return Regression(
        input_mean=data.input_mean,
        input_scale=data.input_scale,
        input_covariance=covariance,
        input_noise=(data.sigmas / data.input_scale) ** 2,
        input_limits=np.append(residual_limits, chi_square_limit),
        output_mean=data.output_mean,
        output_scale=data.output_scale,
        sensitivity=sensitivity / data.input_scale,
        linear=precision @ training.inputs.T @ training.outputs / len(training.inputs),
        layers=(),
        mixture_weights=empty,
        mixture_centres=empty,
        mixture_spreads=empty,
        mixture_errors=empty,
        persistence=empty,
        period=np.array(period),
    )
