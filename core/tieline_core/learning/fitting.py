"""The three fits that need scikit-learn: the injections' mixture, the neural network, and the errors' mixture."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tieline_core.arrays import Floats
from tieline_core.errors import import_extra
from tieline_core.learning.regression import Layer, Regression

Progress = Callable[[Sequence[Any], str], Iterable[Any]]
"""Takes items and a title, and yields the items while it shows how far the work is."""

_TINY = 1e-12
"""It prevents a division by zero for a column that never changes."""
_MOST_FACTORS = 80
"""The injections' mixture spans at most so many principal components, which bounds its cost on a large grid."""
_SNAPSHOTS_PER_FACTOR = 3
"""Each component of that mixture needs so many snapshots for each dimension, or its covariance is mostly chance."""
_MIXTURE_SIZES = (1, 2, 4, 8)
"""The numbers of components among which the Bayesian information criterion picks."""
_MIXTURE_ITERATIONS = 30
"""The fit is cut short here, since it only has to give plausible samples."""
_LEAST_VARIANCE = 1e-4
"""Added to the variances of each mixture, to keep its covariances invertible."""

_NETWORK_SETTINGS = {
    "hidden_layer_sizes": (300, 300, 300, 300),
    "batch_size": 128,
    "learning_rate_init": 5e-4,
    "alpha": 1e-2,
}
"""The arguments of scikit-learn's MLPRegressor. `alpha` is the penalty on large weights."""
_MOST_EPOCHS = 40
"""It bounds the time that training takes."""
_PATIENCE = 6
"""Training ends after so many epochs without a gain on real snapshots."""

_ERROR_COMPONENTS = 4
"""So many kinds of operating state each get errors of their own."""
_COMPONENT_ERROR_SHARE = 0.8
_OVERALL_ERROR_SHARE = 0.2
"""A component's errors are blended with those of all samples, so that one with few samples is not overconfident."""
_MOST_PERSISTENCE = 0.98
"""It is below 1 so that every error that is carried over fades."""


class Examples(NamedTuple):
    """Standardised inputs, and the true outputs that go with them. Each row is one example."""

    inputs: Floats
    outputs: Floats


def _scikit_learn(module: str) -> Any:
    return import_extra(f"sklearn.{module}", "learn", "learning injections")


def draw_injections(known: Floats, count: int, seed: int) -> Floats:
    """Draw `count` snapshots like the known ones, from one Gaussian mixture so that they keep their correlation."""
    random = np.random.default_rng(seed)
    mean = known.mean(axis=0)
    scale = known.std(axis=0) + _TINY
    standardised = (known - mean) / scale
    factor_count = min(_MOST_FACTORS, len(known) // _SNAPSHOTS_PER_FACTOR)
    axes = np.linalg.svd(standardised, full_matrices=False).Vh[:factor_count]
    factors = standardised @ axes.T

    mixtures = []
    for size in _MIXTURE_SIZES:
        if size == 1 or len(known) > _SNAPSHOTS_PER_FACTOR * size * len(axes):
            mixture = _scikit_learn("mixture").GaussianMixture(
                size, reg_covar=_LEAST_VARIANCE, max_iter=_MIXTURE_ITERATIONS, random_state=seed
            )
            mixtures.append(mixture.fit(factors))
    best = min(mixtures, key=lambda mixture: mixture.bic(factors))

    # The samples come sorted by component, so they are shuffled.
    drawn_factors, _ = best.sample(count)
    drawn = random.permutation(drawn_factors) @ axes
    # What the principal components leave is added as independent noise.
    leftover = (standardised - factors @ axes).std(axis=0)
    return mean + scale * (drawn + leftover * random.standard_normal(drawn.shape))


def train_network(
    noisy_examples: Callable[[], Examples], linear: Floats, validation: Examples, seed: int, progress: Progress
) -> tuple[Layer, ...]:
    """Train a network on what the coefficients `linear` leave, and return the epoch's that does best on `validation`.

    `noisy_examples` is called for each epoch, so that each sees fresh noise.
    """
    network = _scikit_learn("neural_network").MLPRegressor(**_NETWORK_SETTINGS, random_state=seed)
    best_layers: tuple[Layer, ...] = ()
    best_error = np.inf
    epochs_since_best = 0
    for _ in progress(range(_MOST_EPOCHS), "Training"):
        if epochs_since_best >= _PATIENCE:
            continue  # rather than break, so that the progress bar runs to its end
        examples = noisy_examples()
        leftover = examples.outputs - examples.inputs @ linear
        network.partial_fit(examples.inputs.astype(np.float32), leftover.astype(np.float32).squeeze())
        predicted = network.predict(validation.inputs.astype(np.float32)).reshape(validation.outputs.shape)
        error = np.mean((predicted + validation.inputs @ linear - validation.outputs) ** 2)
        epochs_since_best += 1
        if error < best_error:
            best_error = error
            epochs_since_best = 0
            pairs = zip(network.coefs_, network.intercepts_, strict=True)
            best_layers = tuple(Layer(weights.copy(), biases.copy()) for weights, biases in pairs)
    return best_layers


def with_error_model(model: Regression, held_out: Examples, times: Floats, seed: int) -> Regression:
    """Return the model with its mixture and its persistence fitted to its errors on held-out examples.

    The mixture spans inputs and errors together, so that a scan's inputs say how large its errors are likely to be.
    The first examples must be real snapshots, taken at `times`.
    """
    errors = held_out.outputs - model.predict(held_out.inputs)
    input_count = held_out.inputs.shape[1]
    mixture = _scikit_learn("mixture").GaussianMixture(
        _ERROR_COMPONENTS, covariance_type="diag", reg_covar=_LEAST_VARIANCE, random_state=seed
    )
    mixture.fit(np.hstack([held_out.inputs, errors]))
    squared_errors = mixture.covariances_[:, input_count:] + mixture.means_[:, input_count:] ** 2
    return replace(
        model,
        mixture_weights=mixture.weights_,
        mixture_centres=mixture.means_[:, :input_count],
        mixture_spreads=mixture.covariances_[:, :input_count],
        mixture_errors=_COMPONENT_ERROR_SHARE * squared_errors + _OVERALL_ERROR_SHARE * np.mean(errors**2, axis=0),
        persistence=_persistence(errors, times, model.period),
    )


def _persistence(errors: Floats, times: Floats, period: Floats) -> Floats:
    """Return the correlation of each output's error with itself one period later."""
    has_successor = np.flatnonzero(np.isclose(np.diff(times), period))
    before = errors[has_successor]
    after = errors[has_successor + 1]
    norms = np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    return np.clip((before * after).sum(axis=0) / (norms + _TINY), 0, _MOST_PERSISTENCE)
