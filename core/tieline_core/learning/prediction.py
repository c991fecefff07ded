"""Filling in the injections that a scan has no reading for, as a trained model predicts them from its SCADA readings.

Inputs that contradict the others are either wrong meters, which are then rejected, or signs of a real jump in some
injection, in which case the predictions get wide sigmas. The chi-squares of the two explanations decide.

A model's errors last for a while. So the error that a smart meter last showed is carried into later scans, fading as
such errors did in the history.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Floats, Ints, positions
from tieline_core.errors import FileError, listing
from tieline_core.learning.regression import Regression
from tieline_core.measurements.meters import SOURCES, TABLE_OF, TABLES, Meters
from tieline_core.measurements.pseudo import filled_in
from tieline_core.measurements.readings import Measurements

_FAR_OFF_SIGMAS = 3.0
"""An estimated injection so many sigmas from the prediction is far off. By chance, few are."""
_RETRAINING_SHARE = 0.25
"""It is time to retrain once more than this share of the injections is far off, or of the inputs is contradicted."""
_BAD_INPUTS_TOLERATED = 2
"""So many contradicted inputs are no sign of an outdated model, however few it has: a P and a Q can fail together."""
_UNFAMILIAR_WIDENING = 3.0
"""The factor on the sigmas where the inputs are unlike the history, since the learned errors then do not hold."""
_JUMP_LEAD_AT_ONE_SITE = 4.0
"""Meters at one site can fail together. So a jump must beat wrong meters there by this much, in chi-square."""
_JUMP_LAG_AT_SEVERAL_SITES = 25.0
"""Meters at several sites hardly agree by chance. So a jump may trail wrong meters by this much, in chi-square."""
_SIGMA_SHARE_AFTER_JUMP = 0.5
"""After a jump each sigma is at least this share of its injection, which is wide enough for any load to have gone."""
_LARGEST_INPUT = 1e6
"""In standard deviations. Inputs are clipped here, so that an absurd one cannot overflow."""
_CREDIBLE_ERROR_SIGMAS = 8
"""A smart meter further than this from the prediction is itself suspect, and its difference is not carried over."""
_SCANS_REMEMBERED = 8
"""The errors of so many scans with smart-meter readings are kept, which bounds the memory."""
_MOST_LACKING = 0.5
"""A model is refused if the readings lack more than this share of its inputs."""
_MOST_LACKING_AMONG_OTHERS = 0.25
"""The same, where the readings also hold live meters that the model does not know, which hints at other metering."""


class Values(NamedTuple):
    """A value and a sigma for each of some meters, in per unit. NaN stands for none."""

    values: Floats
    sigmas: Floats


def is_slow(scan: Measurements) -> Bools:
    """Mark the readings that are not live: those of smart meters, and pseudo-measurements."""
    return np.isin(scan.readings.source, [SOURCES.index("ami"), SOURCES.index("pseudo")])


def values_at(scan: Measurements, places: Ints) -> Values:
    """Return what a scan reads at these places, which are numbered as by `Meters.places`."""
    position = positions(scan.readings.places(), places)
    rows = np.flatnonzero((position >= 0) & np.isfinite(scan.values) & np.isfinite(scan.sigmas))
    values = np.full(len(places), np.nan)
    sigmas = np.full(len(places), np.nan)
    values[position[rows]] = scan.values[rows] * scan.readings.scale[rows]
    sigmas[position[rows]] = scan.sigmas[rows] * scan.readings.scale[rows]
    return Values(values, sigmas)


@dataclass(frozen=True)
class Expectation:
    """What a model predicts for one scan, in per unit."""

    name: str
    meters: Meters
    values: Floats
    sigmas: Floats
    replaced: list[str]
    """The names of the inputs that were bad or missing."""
    rejected: list[int]
    """The rows of the scan's readings that the other inputs contradict."""
    is_unlike_history: bool
    """Whether the inputs are unlike any that the model learned from."""
    usual: Values
    """What the history says of the injections without any input."""
    has_jumped: bool = False
    """Whether the inputs show a sudden change in some injection."""
    added: list[int] = field(default_factory=list)
    """The rows of the scan's readings that are these predictions."""
    sigmas_of_rejected: list[float] = field(default_factory=list)
    """Beside `rejected`: their sigmas as they were given."""
    switched: list[str] = field(default_factory=list)
    """What has been switched, if the model does not fit that. Its predictions are then the `usual` values."""

    def judged(self, estimated: Floats) -> tuple[dict[str, Any], list[str]]:
        """Compare the prediction with the estimated injections. Return the summary's entry, and warnings."""
        drift = float(np.mean(np.abs(estimated - self.values) > _FAR_OFF_SIGMAS * self.sigmas))
        retrain = drift > _RETRAINING_SHARE or self.is_unlike_history
        entry = {"model": self.name, "replaced_inputs": self.replaced, "drift": drift, "retrain": retrain}
        entry["fits_switching"] = not self.switched
        if self.switched:
            warning = (
                f"{self.name} no longer fits the switching of {listing(self.switched)}, so the mean injections of its "
                "history stand in, with wide sigmas; if the switching is to last, edit the grid file and retrain it"
            )
            return entry | {"replaced_inputs": [], "retrain": True}, [warning]
        warnings = []
        if self.replaced:
            warnings.append(f"{self.name} replaced these bad or missing inputs: {listing(self.replaced)}")
        if self.has_jumped:
            warnings.append(
                f"SCADA shows a change in the injections that {self.name} cannot place, so its sigmas are widened"
            )
        if self.is_unlike_history:
            warnings.append(f"it is time to retrain {self.name}: the SCADA readings are unlike its history")
        elif retrain:
            warnings.append(f"it is time to retrain {self.name}: {drift:.0%} of its injections are far off")
        return entry, warnings


class LearnedInjections:
    """A trained model on a grid's meters. It remembers how far off it was at the last smart-meter readings."""

    def __init__(self, name: str, model: Regression, inputs: Meters, input_names: list[str], outputs: Meters) -> None:
        self.name = name
        self.model = model
        self.inputs = inputs
        self.outputs = outputs
        self._input_names = np.array(input_names)
        self._input_places = inputs.places()
        self._output_places = outputs.places()
        # A site is a bus, or one end of a branch or device, whatever is measured there.
        self._input_sites = (inputs.element * 2 + inputs.side) * len(TABLES) + TABLE_OF[inputs.type]
        least_sigmas = _SIGMA_SHARE_AFTER_JUMP * model.output_mean
        self._usual = Values(model.output_mean, np.hypot(model.output_scale, least_sigmas))
        self._errors_by_time: dict[float, Values] = {}

    def require_meters(self, given: Measurements) -> None:
        """Raise a FileError if these readings lack too many of the model's inputs."""
        places = given.readings.places()
        lacking = ~np.isin(self._input_places, places)
        unknown = np.setdiff1d(
            places[~is_slow(given) & ~given.readings.is_switching], np.append(self._input_places, self._output_places)
        )
        limit = _MOST_LACKING_AMONG_OTHERS if len(unknown) else _MOST_LACKING
        if lacking.mean() > limit:
            names = listing(self._input_names[lacking])
            cause = f"it was made for other meters: {given.path or 'the scan'} lacks {names}"
            raise FileError(self.name, [("", cause)])

    def expect(self, scan: Measurements) -> Expectation:
        """Predict the injections from this scan's live readings alone. Nothing is remembered."""
        model = self.model
        read = values_at(scan, self._input_places)
        inputs = (read.values - model.input_mean) / model.input_scale
        covariance = model.covariance(read.sigmas / model.input_scale)
        cleaned = model.clean(np.clip(inputs, -_LARGEST_INPUT, _LARGEST_INPUT), covariance)
        contradicted = cleaned.replaced & np.isfinite(inputs)

        slopes = model.linear[cleaned.replaced]
        variances_of_replacing = np.einsum("io,ij,jo->o", slopes, cleaned.covariance_of_replaced, slopes)
        values = model.output_mean + model.output_scale * model.predict(cleaned.values)
        sigmas = model.output_scale * np.sqrt(model.variances(cleaned.values) + variances_of_replacing)

        chi_square = cleaned.values @ np.linalg.solve(covariance, cleaned.values)
        most_contradicted = max(_RETRAINING_SHARE * len(inputs), _BAD_INPUTS_TOLERATED)
        is_unlike_history = bool(chi_square > model.chi_square_limit or contradicted.sum() > most_contradicted)
        if is_unlike_history:
            sigmas = _UNFAMILIAR_WIDENING * sigmas

        if contradicted.any():
            jumps = model.explain_by_jumps(inputs, covariance, int(contradicted.sum()))
            if is_unlike_history or jumps.chi_square < chi_square + self._allowance_for_jump(contradicted):
                sigmas = np.hypot(np.hypot(sigmas, jumps.sizes), _SIGMA_SHARE_AFTER_JUMP * values)
                widened = Expectation(self.name, self.outputs, values, sigmas, [], [], is_unlike_history, self._usual)
                return replace(widened, has_jumped=True)

        # On a thinly metered grid only the model can tell a wrong meter, so the estimate does without it too.
        rejected = np.flatnonzero(np.isin(scan.readings.places(), self._input_places[contradicted])).tolist()
        replaced = self._input_names[cleaned.replaced].tolist()
        return Expectation(self.name, self.outputs, values, sigmas, replaced, rejected, is_unlike_history, self._usual)

    def _allowance_for_jump(self, contradicted: Bools) -> float:
        """Return by how much a jump's chi-square may exceed that of wrong meters, and the jump still be chosen."""
        if len(set(self._input_sites[contradicted])) > 1:
            return _JUMP_LAG_AT_SEVERAL_SITES
        return -_JUMP_LEAD_AT_ONE_SITE

    def fill_in(self, scan: Measurements) -> Measurements:
        """Return the scan with the injections that it lacks added, and with the inputs that are wrong left out."""
        expected = self.expect(scan)
        predicted = Values(expected.values, expected.sigmas)
        if scan.time is not None:
            predicted = self._with_earlier_errors(predicted, scan.time)
            self._remember_errors(expected, values_at(scan, self._output_places), scan.time)
        if expected.rejected:
            sigmas = scan.sigmas.astype(float)
            expected = replace(expected, sigmas_of_rejected=sigmas[expected.rejected].tolist())
            sigmas[expected.rejected] = np.inf
            scan = replace(scan, sigmas=sigmas)
        filled = filled_in(scan, self.outputs, predicted.values, predicted.sigmas)
        expected = replace(expected, added=list(range(len(scan), len(filled))))
        return replace(filled, learned=(*scan.learned, expected))

    def _with_earlier_errors(self, predicted: Values, time: float) -> Values:
        """Add to each injection as much of its latest known error as is likely to remain."""
        values, sigmas = predicted
        corrected = np.zeros(len(values), dtype=bool)
        earlier_times = [earlier for earlier in self._errors_by_time if earlier < time]
        for earlier in sorted(earlier_times, reverse=True):
            errors = self._errors_by_time[earlier]
            remaining = self.model.persistence ** ((time - earlier) / self.model.period)
            applies = np.isfinite(errors.values) & ~corrected
            narrowed = np.sqrt(sigmas**2 * (1 - remaining**2) + (remaining * errors.sigmas) ** 2)
            values = np.where(applies, values + remaining * errors.values, values)
            sigmas = np.where(applies, narrowed, sigmas)
            corrected |= applies
        return Values(values, sigmas)

    def _remember_errors(self, expected: Expectation, metered: Values, time: float) -> None:
        """Keep how far the smart meters were from the prediction, if the scan has any."""
        if not np.isfinite(metered.values).any():
            return
        errors = metered.values - expected.values
        credible = np.abs(errors) < _CREDIBLE_ERROR_SIGMAS * np.hypot(expected.sigmas, metered.sigmas)
        # The dictionary is in order of arrival, so a time that comes again moves to its end.
        self._errors_by_time.pop(time, None)
        self._errors_by_time[time] = Values(np.where(credible, errors, np.nan), metered.sigmas)
        if len(self._errors_by_time) > _SCANS_REMEMBERED:
            oldest = next(iter(self._errors_by_time))
            del self._errors_by_time[oldest]
