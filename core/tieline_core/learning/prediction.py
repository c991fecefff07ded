"""Injections that a model predicts from the live SCADA readings (Huang, Zhao, Wei, Pau and Sun). NumPy alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tieline_core.arrays import Bools, Floats, positions
from tieline_core.errors import FileError, listing
from tieline_core.measurements.meters import CODES, SOURCES, TABLE_OF, TABLES, Meters
from tieline_core.measurements.pseudo import filled_in
from tieline_core.measurements.readings import Measurements

INJECTIONS = [CODES[name] for name in ("p_inj", "q_inj", "dc_p_inj")]
_FAR, _DRIFTED = 3.0, 0.25
"""It is time to retrain once this share of the injections is so many sigmas from the model."""
_REMEMBERED = 8
_CLEARLY, _AGREEING = 4.0, 25.0
"""In chi-square: by how much a jump in the injections must beat one wrong meter, and may trail several."""


def is_slow(scan: Measurements) -> Bools:
    return np.isin(scan.readings.source, [SOURCES.index("ami"), SOURCES.index("pseudo")])


@dataclass(frozen=True)
class Model:
    """Inputs and outputs are in standard deviations from their means, except where a name says otherwise."""

    input_mean: Floats
    input_scale: Floats
    input_covariance: Floats
    input_noise: Floats
    """The part of each input's variance that is its meter's."""
    input_limits: Floats
    """How far each input strayed, at most, from what the others implied. The last is for all of them together."""
    output_mean: Floats
    output_scale: Floats
    sensitivity: Floats
    """By output: how the inputs move when it changes by 1 pu."""
    linear: Floats
    layers: tuple[tuple[Floats, Floats], ...]
    """Weights and biases of a network that predicts what `linear` leaves."""
    mixture_weights: Floats
    mixture_centres: Floats
    mixture_spreads: Floats
    """By component: the variances of the inputs."""
    mixture_errors: Floats
    """By component: the mean squared errors of the outputs."""
    persistence: Floats
    """The correlation of each output's error with itself one period later."""
    period: Floats
    """Of the smart meters, in seconds."""

    def covariance(self, sigmas: Floats) -> Floats:
        """Of the inputs, where a meter is now noisier than in training."""
        return self.input_covariance + np.diag(np.fmax(sigmas**2 - self.input_noise, 0))

    def cleaned(self, inputs: Floats, covariance: Floats) -> tuple[Floats, Bools, Floats]:
        """With each input that is missing, or that the others contradict, replaced by what they imply.
        Also which those are, and their covariance."""
        kept, limits = np.isfinite(inputs), self.input_limits[:-1]

        def excess() -> Floats:
            precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
            scores = np.abs(precision @ inputs[kept]) / np.sqrt(np.diag(precision))
            return scores * (scores > limits[kept])

        dropped = []
        while (scores := excess()).any():
            dropped.append(np.flatnonzero(kept)[scores.argmax()])
            kept[dropped[-1]] = False
        for at in dropped[:-1]:  # two wrong readings that agree make a right one look worse, until they are gone
            kept[at] = True
            kept[at] = not excess().any()
        precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
        pulls = precision @ inputs[kept]
        across, inputs = covariance[np.ix_(~kept, kept)], inputs.copy()
        inputs[~kept] = across @ pulls
        return inputs, ~kept, covariance[np.ix_(~kept, ~kept)] - across @ precision @ across.T

    def as_changes(self, inputs: Floats, covariance: Floats, count: int) -> tuple[float, Floats]:
        """Odd inputs explained by jumps in so many injections. Returns the chi-square that is left, and for each
        injection that would do, its jump in per unit."""
        known = np.isfinite(inputs)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(known, known)]))
        left, effects = whiten @ inputs[known], self.sensitivity[:, known] @ whiten.T
        jumps, least = np.zeros(len(effects)), 1e-4 * (effects**2).sum(axis=1) + 1e-12
        for _ in range(count):
            squares = np.maximum((effects**2).sum(axis=1), least)
            sizes = effects @ left / squares
            gains = sizes**2 * squares
            jumps = np.maximum(jumps, np.abs(sizes) * (gains > gains.max() / 2))
            best = effects[gains.argmax()] / np.sqrt(squares[gains.argmax()])
            left, effects = left - best * (best @ left), effects - np.outer(effects @ best, best)
        return float(left @ left), jumps

    def forward(self, inputs: Floats) -> Floats:
        hidden = inputs.astype(np.float32)
        for at, (weights, biases) in enumerate(self.layers):
            hidden = (np.maximum(hidden, 0) if at else hidden) @ weights + biases
        return inputs @ self.linear + (hidden if self.layers else 0.0)

    def variances(self, inputs: Floats) -> Floats:
        fits = -((inputs - self.mixture_centres) ** 2 / self.mixture_spreads + np.log(self.mixture_spreads)).sum(axis=1)
        shares = self.mixture_weights * np.exp((fits - fits.max()) / 2)
        return shares @ self.mixture_errors / shares.sum()


@dataclass(frozen=True)
class Expectation:
    """What a model said of one scan, in per unit."""

    name: str
    meters: Meters
    values: Floats
    sigmas: Floats
    replaced: list[str]
    rejected: list[int]
    """The scan's readings that the other inputs contradict."""
    is_strange: bool
    """The inputs are unlike any that it learned from."""
    has_jumped: bool = False

    def judged(self, estimated: Floats) -> tuple[dict[str, Any], list[str]]:
        drift = float(np.mean(np.abs(estimated - self.values) > _FAR * self.sigmas))
        retrain = drift > _DRIFTED or self.is_strange
        notes = [f"{self.name} replaced these bad or missing inputs: {listing(self.replaced)}"] * bool(self.replaced)
        why = (
            "the SCADA readings are unlike its history"
            if self.is_strange
            else f"{drift:.0%} of its injections are far off"
        )
        jumped = f"SCADA shows a change in the injections that {self.name} cannot place, so its sigmas are widened"
        notes += [jumped] * self.has_jumped
        notes += [f"it is time to retrain {self.name}: {why}"] * retrain
        return {"model": self.name, "replaced_inputs": self.replaced, "drift": drift, "retrain": retrain}, notes


class LearnedInjections:
    """A model on a grid. It remembers how far off it was at the last smart-meter readings."""

    def __init__(self, name: str, model: Model, inputs: Meters, input_names: list[str], outputs: Meters) -> None:
        self.name, self.model, self.inputs, self.outputs = name, model, inputs, outputs
        self._input_names, self._places = np.array(input_names), (inputs.places(), outputs.places())
        self._sites = (inputs.element * 2 + inputs.side) * len(TABLES) + TABLE_OF[inputs.type]
        self._misses: dict[float, tuple[Floats, Floats]] = {}

    def require_meters(self, given: Measurements) -> None:
        places = given.readings.places()
        lacking = ~np.isin(self._places[0], places)
        others = np.setdiff1d(places[~is_slow(given)], np.concatenate(self._places))
        if lacking.mean() > 0.5 or (lacking.mean() > 0.25 and len(others)):
            cause = (
                f"it was made for other meters: {given.path or 'the scan'} lacks {listing(self._input_names[lacking])}"
            )
            raise FileError(self.name, [("", cause)])

    def _read(self, scan: Measurements, which: int) -> tuple[Floats, Floats]:
        """The values and sigmas of the inputs or the outputs. NaN where the scan has none."""
        at = positions(scan.readings.places(), self._places[which])
        rows = np.flatnonzero((at >= 0) & np.isfinite(scan.values) & np.isfinite(scan.sigmas))
        found = np.full((2, len(self._places[which])), np.nan)
        found[:, at[rows]] = np.array([scan.values[rows], scan.sigmas[rows]]) * scan.readings.scale[rows]
        return found[0], found[1]

    def expect(self, scan: Measurements) -> Expectation:
        model = self.model
        read, noises = self._read(scan, 0)
        given, covariance = (read - model.input_mean) / model.input_scale, model.covariance(noises / model.input_scale)
        inputs, replaced, doubt = model.cleaned(np.clip(given, -1e6, 1e6), covariance)
        variances = model.variances(inputs) + np.einsum(
            "io,ij,jo->o", model.linear[replaced], doubt, model.linear[replaced]
        )
        is_strange = inputs @ np.linalg.solve(covariance, inputs) > model.input_limits[-1]
        is_strange |= (replaced & np.isfinite(given)).sum() > max(_DRIFTED * len(given), 2)
        values, sigmas = (
            model.output_mean + model.output_scale * model.forward(inputs),
            model.output_scale * np.sqrt(variances),
        )
        odd = replaced & np.isfinite(given)
        if is_strange:
            sigmas = _FAR * sigmas
        if odd.any():
            left, jumps = model.as_changes(given, covariance, int(odd.sum()))
            as_errors = inputs @ np.linalg.solve(covariance, inputs)
            # Meters at one place can fail together. At several places, agreeing is hardly chance.
            if is_strange or left < as_errors + (_AGREEING if len(set(self._sites[odd])) > 1 else -_CLEARLY):
                sigmas = np.hypot(np.hypot(sigmas, jumps), values / 2)  # wide enough for any load to have gone
                return Expectation(self.name, self.outputs, values, sigmas, [], [], bool(is_strange), True)
        # On a thinly metered grid only the model can tell a wrong meter, so the estimate does without it too.
        rejected = np.flatnonzero(np.isin(scan.readings.places(), self._places[0][odd])).tolist()
        return Expectation(
            self.name, self.outputs, values, sigmas, self._input_names[replaced].tolist(), rejected, bool(is_strange)
        )

    def fill_in(self, scan: Measurements) -> Measurements:
        """Add what the scan has no reading for. Where a smart meter lately showed the model off, so much of that
        as is likely to remain is added."""
        expected, (read, read_sigmas) = self.expect(scan), self._read(scan, 1)
        values, sigmas, time = expected.values, expected.sigmas, scan.time
        if time is not None:
            known = np.zeros(len(values), dtype=bool)
            for then in sorted((then for then in self._misses if then < time), reverse=True):
                (miss, noise), kept = self._misses[then], self.model.persistence ** ((time - then) / self.model.period)
                fresh = np.isfinite(miss) & ~known
                values, known = np.where(fresh, values + kept * miss, values), known | fresh
                sigmas = np.where(fresh, np.sqrt(sigmas**2 * (1 - kept**2) + (kept * noise) ** 2), sigmas)
            if np.isfinite(read).any():
                believable = np.abs(read - expected.values) < 8 * np.hypot(expected.sigmas, read_sigmas)
                self._misses.pop(time, None)
                self._misses[time] = (np.where(believable, read - expected.values, np.nan), read_sigmas)
                self._misses = dict(list(self._misses.items())[-_REMEMBERED:])
        if expected.rejected:
            scan = replace(scan, sigmas=np.where(np.isin(np.arange(len(scan)), expected.rejected), np.inf, scan.sigmas))
        return replace(filled_in(scan, self.outputs, values, sigmas), learned=(*scan.learned, expected))
