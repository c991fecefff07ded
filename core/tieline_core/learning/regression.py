"""The learned map from SCADA readings (the inputs) to injections (the outputs). It needs NumPy alone.

The prediction is a linear regression, plus a neural network for what that leaves. Its error bars come from a Gaussian
mixture over inputs and errors together, so that they depend on the inputs.

The inputs are also taken as jointly Gaussian. Each can then be tested against what the others imply, and be replaced
by that if it is wrong or missing. Inputs that do not fit may instead show a real jump in some injection, which
`explain_by_jumps` tries.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Floats

_LEAST_SHARE_OF_EFFECT = 1e-4
"""An injection's squared effect counts as at least this share of what it was at first. Otherwise one that earlier
jumps have all but explained would get a huge jump."""
_LEAST_EFFECT = 1e-12
"""It prevents a division by zero for an injection that moves no input."""
_SHARE_OF_BEST_GAIN = 0.5
"""An injection whose jump explains more than this share of what the best one does may be the cause too."""


class Layer(NamedTuple):
    """One layer of the neural network."""

    weights: Floats
    biases: Floats


class CleanedInputs(NamedTuple):
    """Inputs in which those that were missing or contradicted have been replaced."""

    values: Floats
    replaced: Bools
    covariance_of_replaced: Floats
    """Given the inputs that were kept."""


class Jumps(NamedTuple):
    """An explanation of unusual inputs by sudden changes in the injections."""

    chi_square: float
    """What the jumps leave unexplained."""
    sizes: Floats
    """By output: its jump in per unit if it could be the cause, and otherwise 0."""


@dataclass(frozen=True)
class Regression:
    """A trained model. Its file stores the arrays under the names of these fields.

    The methods take and give inputs and outputs in standard deviations from their means.
    """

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
    """By input and output: the coefficients of the linear regression."""
    layers: tuple[Layer, ...]
    """A network that predicts what `linear` leaves. There may be none."""
    mixture_weights: Floats
    mixture_centres: Floats
    """By component: the means of the inputs."""
    mixture_spreads: Floats
    """By component: the variances of the inputs."""
    mixture_errors: Floats
    """By component: the mean squared errors of the outputs."""
    persistence: Floats
    """The correlation of each output's error with itself one period later."""
    period: Floats
    """Of the smart meters, in seconds."""

    @property
    def chi_square_limit(self) -> float:
        """The chi-square of all inputs together, above which they are unlike any seen in training."""
        return self.input_limits[-1]

    def covariance(self, sigmas: Floats) -> Floats:
        """Return the inputs' covariance, widened where these sigmas show a meter to be noisier than in training."""
        return self.input_covariance + np.diag(np.fmax(sigmas**2 - self.input_noise, 0))

    def clean(self, inputs: Floats, covariance: Floats) -> CleanedInputs:
        """Replace each input that is missing, or that the others contradict, by what the others imply."""
        kept = self._consistent_inputs(inputs, covariance)
        replaced = ~kept
        precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
        across = covariance[np.ix_(replaced, kept)]
        values = inputs.copy()
        values[replaced] = across @ (precision @ inputs[kept])
        remaining = covariance[np.ix_(replaced, replaced)] - across @ precision @ across.T
        return CleanedInputs(values, replaced, remaining)

    def _consistent_inputs(self, inputs: Floats, covariance: Floats) -> Bools:
        """Drop the input with the largest normalised residual, until all the rest are within their limits."""
        kept = np.isfinite(inputs)
        dropped = []
        residuals = self._excessive_residuals(inputs, covariance, kept)
        while residuals.any():
            worst = np.flatnonzero(kept)[residuals.argmax()]
            kept[worst] = False
            dropped.append(worst)
            residuals = self._excessive_residuals(inputs, covariance, kept)
        # Two wrong readings that agree make a right one look worse, until they are gone. So try each again.
        for position in dropped[:-1]:
            kept[position] = True
            if self._excessive_residuals(inputs, covariance, kept).any():
                kept[position] = False
        return kept

    def _excessive_residuals(self, inputs: Floats, covariance: Floats, kept: Bools) -> Floats:
        """Return each kept input's normalised residual if that is above its limit, and otherwise 0."""
        precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
        residuals = np.abs(precision @ inputs[kept]) / np.sqrt(np.diag(precision))
        limits = self.input_limits[:-1][kept]
        return np.where(residuals <= limits, 0.0, residuals)

    def explain_by_jumps(self, inputs: Floats, covariance: Floats, count: int) -> Jumps:
        """Explain unusual inputs by jumps in `count` injections, taking each time the one that explains most."""
        known = np.isfinite(inputs)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(known, known)]))
        residual = whitening @ inputs[known]
        effects = self.sensitivity[:, known] @ whitening.T
        least_squared_effects = _LEAST_SHARE_OF_EFFECT * (effects**2).sum(axis=1) + _LEAST_EFFECT
        jumps = np.zeros(len(effects))
        for _ in range(count):
            squared_effects = np.maximum((effects**2).sum(axis=1), least_squared_effects)
            sizes = effects @ residual / squared_effects
            gains = sizes**2 * squared_effects
            is_candidate = gains > _SHARE_OF_BEST_GAIN * gains.max()
            jumps = np.maximum(jumps, np.where(is_candidate, np.abs(sizes), 0.0))
            # Project the best one's effect out of the residual, and out of the effects of the others.
            best = gains.argmax()
            direction = effects[best] / np.sqrt(squared_effects[best])
            residual = residual - direction * (direction @ residual)
            effects = effects - np.outer(effects @ direction, direction)
        return Jumps(float(residual @ residual), jumps)

    def predict(self, inputs: Floats) -> Floats:
        """Return the outputs for one vector of inputs, or for each row of a matrix."""
        outputs = inputs @ self.linear
        if not self.layers:
            return outputs
        first = self.layers[0]
        signal = inputs.astype(np.float32) @ first.weights + first.biases
        for layer in self.layers[1:]:
            signal = np.maximum(signal, 0) @ layer.weights + layer.biases
        return outputs + signal

    def variances(self, inputs: Floats) -> Floats:
        """Return the variance of each output's error, weighting the mixture's components by how well they fit."""
        misfits = (inputs - self.mixture_centres) ** 2 / self.mixture_spreads + np.log(self.mixture_spreads)
        log_likelihoods = -misfits.sum(axis=1) / 2
        shares = self.mixture_weights * np.exp(log_likelihoods - log_likelihoods.max())
        return shares @ self.mixture_errors / shares.sum()
