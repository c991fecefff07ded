"""From history to a model: a mixture of the injections, simulated readings, a regression, and its errors."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.errors import FileError, InputError, import_extra, listing
from tieline_core.formats.native.injection_file import meter_names
from tieline_core.grid.part import Part
from tieline_core.grid.tables import DC, Grid
from tieline_core.learning.history import History
from tieline_core.learning.prediction import LearnedInjections, Model, is_slow
from tieline_core.learning.trials import Trials
from tieline_core.measurements.meters import CODES, SOURCES, Meters
from tieline_core.measurements.pseudo import injection_meters
from tieline_core.measurements.readings import Measurements

Progress = Callable[[Sequence[Any], str], Iterable[Any]]
_HIDDEN, _MOST_EPOCHS, _PATIENCE = (300,) * 4, 40, 6
_MOST_FACTORS, _MOST_HELD_OUT = 80, 1500
_ANGLES = [CODES[name] for name in ("va", "i_ang", "i_inj_ang")]


@dataclass(frozen=True)
class Lesson:
    network: LearnedInjections
    linear: LearnedInjections
    errors: dict[str, float]
    """Mean absolute errors on held-out history, in per unit: of the network, the linear regression and the mean."""
    notes: list[str]


def _scikit(module: str) -> Any:
    return import_extra(f"sklearn.{module}", "learn", "learning injections")


def _live_meters(scan: Measurements, history: History) -> tuple[Meters, Floats, Floats, Bools]:
    """The inputs with their sigmas and example values, and which of the history's meters are outputs.
    Angles are no inputs, since their frame is arbitrary."""
    readings = scan.readings
    in_history = np.isin(readings.places(), history.meters.places()) & (readings.source != SOURCES.index("scada"))
    rows = np.flatnonzero(~is_slow(scan) & ~in_history & np.isfinite(scan.sigmas) & ~np.isin(readings.type, _ANGLES))
    if not len(rows):
        raise FileError(scan.path, [("", "it holds no SCADA reading to predict from")])
    _, first, meter = np.unique(readings.places()[rows], return_index=True, return_inverse=True)
    sigmas = np.sqrt(np.bincount(meter, (scan.sigmas * readings.scale)[rows] ** 2) / np.bincount(meter))
    inputs = readings.meters().take(rows[first])
    return (
        inputs,
        sigmas,
        (scan.values * readings.scale)[rows[first]],
        ~np.isin(history.meters.places(), inputs.places()),
    )


def _checked_against(grid: Grid, history: History, inputs: Meters) -> list[str]:
    """Refuse a history in the wrong sign or unit. Returns notes on the loads that it leaves out."""
    meters, nominal = history.meters, grid.scheduled_power().real
    loads = np.setdiff1d(np.flatnonzero(nominal < 0), grid.generators.bus)
    usual = np.median(history.values, axis=0)[
        at_loads := (meters.type != CODES["q_inj"]) & np.isin(meters.element, loads)
    ]
    if len(usual) and np.mean(usual > 0) > 0.8:
        raise InputError(
            "the history has the loads generating: an injection is generation minus load, so flip its signs"
        )
    if len(usual) and (ratio := np.abs(usual).sum() / -nominal[meters.element[at_loads]].sum()) > 30:
        raise InputError(f"the history is {ratio:.0f} times the grid's loads: without a `unit` column it is in MW")
    wanted = injection_meters(grid, loads, loads[grid.buses.phase[loads] != DC])
    lacking = meter_names(grid, wanted.take(~np.isin(wanted.places(), meters.followed_by(inputs).places())))
    return [f"there is no history of {listing(lacking)}; when estimating, --pseudo can fill these in"] * bool(lacking)


def _draw(known: Floats, count: int, seed: int) -> Floats:
    """From one Gaussian mixture over all the injections together, so that they keep their correlation."""
    mean, scale, random = known.mean(axis=0), known.std(axis=0) + 1e-12, np.random.default_rng(seed)
    standard = (known - mean) / scale
    axes = np.linalg.svd(standard, full_matrices=False)[2][: min(_MOST_FACTORS, len(known) // 3)]
    factors = standard @ axes.T
    fits = [
        _scikit("mixture").GaussianMixture(size, reg_covar=1e-4, max_iter=30, random_state=seed).fit(factors)
        for size in (1, 2, 4, 8)
        if size == 1 or len(known) > 3 * size * len(axes)
    ]
    drawn = random.permutation(min(fits, key=lambda fit: fit.bic(factors)).sample(count)[0]) @ axes
    return mean + scale * (drawn + (standard - factors @ axes).std(axis=0) * random.standard_normal(drawn.shape))


def _network(
    make_inputs: Callable[[], Floats], linear: Floats, outputs: Floats, check: tuple[Floats, Floats], seed: int,
    progress: Progress,
) -> tuple[tuple[Floats, Floats], ...]:  # fmt: skip
    """Each epoch sees fresh noise. The one that does best on real snapshots is kept."""
    network = _scikit("neural_network").MLPRegressor(
        hidden_layer_sizes=_HIDDEN, batch_size=128, learning_rate_init=5e-4, alpha=1e-2, random_state=seed
    )
    best, since = np.inf, 0
    layers: tuple[tuple[Floats, Floats], ...] = ()
    for _ in progress(range(_MOST_EPOCHS), "Training"):
        if since >= _PATIENCE:
            continue
        inputs = make_inputs()
        network.partial_fit(inputs.astype(np.float32), (outputs - inputs @ linear).astype(np.float32).squeeze())
        predicted = network.predict(check[0].astype(np.float32)).reshape(check[1].shape)
        error, since = np.mean((predicted + check[0] @ linear - check[1]) ** 2), since + 1
        if error < best:
            best, since = error, 0
            layers = tuple((w.copy(), b.copy()) for w, b in zip(network.coefs_, network.intercepts_, strict=True))
    return layers


def _with_errors(model: Model, inputs: Floats, outputs: Floats, times: Floats, seed: int) -> Model:
    """A mixture over inputs and errors together, so that a scan's inputs say how large its errors are likely to be.
    The first rows are the held-out history, at these times."""
    errors, size = outputs - model.forward(inputs), inputs.shape[1]
    mixture = _scikit("mixture").GaussianMixture(4, covariance_type="diag", reg_covar=1e-4, random_state=seed)
    mixture.fit(np.hstack([inputs, errors]))
    squares = mixture.covariances_[:, size:] + mixture.means_[:, size:] ** 2
    pairs = np.flatnonzero(np.isclose(np.diff(times), model.period))
    before, after = errors[pairs], errors[pairs + 1]
    persistence = (before * after).sum(axis=0) / (np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0)) + 1e-12)
    return replace(
        model, mixture_weights=mixture.weights_, mixture_centres=mixture.means_[:, :size],
        mixture_spreads=mixture.covariances_[:, :size], mixture_errors=0.8 * squares + 0.2 * np.mean(errors**2, axis=0),
        persistence=np.clip(persistence, 0, 0.98),
    )  # fmt: skip


def learn(
    part: Part, history: History, scan: Measurements, samples: int = 10_000, seed: int = 0,
    progress: Progress = lambda items, _: items, with_network: bool = True,
) -> Lesson:  # fmt: skip
    grid, random = scan.grid, np.random.default_rng(seed)
    inputs, sigmas, example, is_output = _live_meters(scan, history)
    if not is_output.any():
        raise InputError("SCADA reads every injection in the history, so there is nothing to learn")
    notes = _checked_against(grid, history, inputs)
    # Whole stretches are held out, since one hour says much about the next.
    stretch = np.arange(len(history.times)) // min(24, len(history.times) // 20) % 5
    tested, checked = np.flatnonzero(stretch == 2), np.flatnonzero(stretch == 4)
    tested = tested[np.isin(tested // 120, np.linspace(0, tested[-1] // 120, _MOST_HELD_OUT // 24).round())]
    checked = random.permutation(checked)[:500]
    with warnings.catch_warnings(action="ignore"):  # scikit-learn's, on iterations that we cut short
        drawn = _draw(history.values[stretch != 2], samples, seed)
        injections = np.vstack([history.values[tested], history.values[checked], drawn])
        trials = Trials(part, grid, inputs, example, history.meters)
        exact = np.array([trials.readings(row, random) for row in progress(list(injections), "Power flows")])
        solved = np.isfinite(exact).all(axis=1)
        if solved.mean() < 0.8:
            raise InputError(f"{1 - solved.mean():.0%} of the injections have no power flow: check the history's units")
        role = np.repeat([0, 1, 2, 3], [len(tested), len(checked), samples // 10, samples - samples // 10])[solved]
        exact, injections, times = (
            exact[solved],
            injections[solved][:, is_output],
            history.times[tested[solved[: len(tested)]]],
        )
        mean, scale = exact.mean(axis=0), np.sqrt(exact.var(axis=0) + sigmas**2) + 1e-9
        centre, spread = injections[role == 3].mean(axis=0), injections[role == 3].std(axis=0)
        spread = np.maximum(spread, 1e-3 * spread.max() + 1e-9)

        def noisy(rows: Bools) -> Floats:
            return (random.normal(exact[rows], sigmas) - mean) / scale

        outputs, every = (injections - centre) / spread, noisy(role >= 0)
        covariance = np.atleast_2d(np.cov(every[role == 3].T)) + 1e-6 * np.eye(len(inputs))
        precision = np.linalg.inv(covariance)
        linear = precision @ every[role == 3].T @ outputs[role == 3] / np.count_nonzero(role == 3)
        strays = np.quantile(np.abs(every @ precision) / np.sqrt(np.diag(precision)), 0.9995, axis=0)
        limits = np.append(np.maximum(strays, 4.5), 2 * ((every @ precision) * every).sum(axis=1).max())
        check = (every[role == 1], outputs[role == 1])
        layers: tuple[tuple[Floats, Floats], ...] = ()
        if with_network:
            layers = _network(lambda: noisy(role == 3), linear, outputs[role == 3], check, seed, progress)
        sensitivity = trials.sensitivity(history.values.mean(axis=0), float(spread.mean()))[is_output] / scale
        unset = [np.empty(0)] * 5
        plain = Model(
            mean,
            scale,
            covariance,
            (sigmas / scale) ** 2,
            limits,
            centre,
            spread,
            sensitivity,
            linear,
            (),
            *unset,
            np.array(history.period),
        )  # type: ignore[call-arg]
        held_out = (role == 0) | (role == 2)
        models = {
            name: _with_errors(replace(plain, layers=chosen), every[held_out], outputs[held_out], times, seed)
            for name, chosen in (("network", layers), ("linear", ()))
        }
    misses = {name: outputs[role == 0] - model.forward(every[role == 0]) for name, model in models.items()}
    errors = {
        name: float(np.abs(miss * spread).mean()) for name, miss in (misses | {"mean": outputs[role == 0]}).items()
    }
    notes += [f"{np.count_nonzero(~solved)} samples had no power flow, and are left out"] * (not solved.all())
    named = (inputs, meter_names(grid, inputs), history.meters.take(is_output))
    network, regression = (LearnedInjections(name, model, *named) for name, model in models.items())
    return Lesson(network, regression, errors, history.notes + notes)
