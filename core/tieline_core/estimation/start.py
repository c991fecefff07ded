"""A first state from the readings alone.

A flat start fails on grids with phase shifters, off-nominal ratios or wide angles. So the start is one linear
estimate, in angles and logarithms of magnitudes, with each branch linearised at no load. Where Gauss-Newton still
runs away from there, `damped_steps` approaches the optimum by a line search.
"""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Floats, Ints, sum_by, wrap_angle
from tieline_core.couplings.interface import Exchange, LinearSystem
from tieline_core.estimation.gauss_newton import OVERFLOW, GaussNewton, Step
from tieline_core.estimation.measurement_model import MeasurementModel
from tieline_core.estimation.observability import Observability
from tieline_core.estimation.weighting import Weighting
from tieline_core.model import terminals
from tieline_core.model.equations import LinearEquations, NetworkEquations

_CURRENT_WEIGHT = 1e-3
"""Of the usual weight, at most. A current stands for a power at 1 pu here, which is some percent off."""
_LOCAL_CURRENT_ERROR = 0.03
"""Of its size: how far off that makes a current with a local angle."""
_UNREFERENCED_CURRENT = 1e-4
"""A further factor for a current whose bus has no angle reading, so that its direction is a guess."""
_ANGLE_WEIGHT = 1e-6
"""Of a typical branch's hold on an angle, at most. Readings wrap at 180°, and a grid's angles need not."""
_ANGLE_DAMPING = 1e-10
"""In the same measure. It keeps the angles solvable in an island that only current angles hold."""
_LOG_MAGNITUDES = (-0.5, 0.4)
"""A start lies between about 0.6 and 1.5 pu, whatever the linear estimate says."""

_MOST_DAMPED_STEPS = 60
_LONGEST_DAMPED_STEP = 0.3
"""In pu and rad: about as far as a linearisation of the power flow holds."""
_MOST_HALVINGS = 10
_NEAR_ENOUGH = 1e-4
"""From a step of this size on, full steps are safe."""
_SOFTENED_STIFFNESS = 1e-3
"""A line search has no multipliers, so stiff rows are plain rows, with this share of their stiffness."""
_HUBER_SIGMAS = 1.5
"""Beyond this residual, Huber's weights let a reading pull no harder."""
_LEAST_HUBER_FACTOR = 1e-7
"""No reading's weight falls further, so that the gain matrix stays regular."""


async def linear_start(
    model: MeasurementModel,
    system: LinearSystem,
    exchange: Exchange,
    observability: Observability,
    targets: Floats,
    weighting: Weighting,
    damping: Floats,
) -> Floats:
    """The state that one linear estimate gives. The currents must be aimed along their readings."""
    network = model.network
    equations = model.equations
    nodes = network.node_count
    state = await flat_start(model, exchange, observability, targets)
    about = state.copy()
    targets = targets.copy()
    damping = damping.copy()
    weights = weighting.in_gain()

    currents = np.append(model.ammeters, model.current_angles)
    weights[currents] = np.minimum(weights[currents], _most_for_currents(equations, currents, observability))

    has_angles = observability.any_angles
    if has_angles:
        squared_admittance = (1 / network.part.typical_impedance) ** 2
        rows = _voltage_angle_rows(model, observability)
        buses = equations.node[rows]
        targets[rows] = state[buses, 0] + wrap_angle(targets[rows] - state[buses, 0])
        about[buses, 0] = targets[rows]
        weights[rows] = np.minimum(weights[rows], _ANGLE_WEIGHT * observability.usual_weight * squared_admittance)
        has_direction = np.isin(equations.node[currents], buses) | equations.is_local[currents]
        weights[currents] *= np.where(has_direction, 1.0, _UNREFERENCED_CURRENT)
        loosely_held = np.flatnonzero(observability.has_current_angles[network.part.nodes.island])
        damping[loosely_held, 0] += _ANGLE_DAMPING * observability.usual_weight * squared_admittance

    state[:nodes, 1] = 0.0  # the logarithm of 1 pu
    linear = GaussNewton(system, _linearised_at_no_load(model, about), state, nodes, polar=False)
    linear.restrict(observability.free, damping)
    linear.reweigh(Weighting.without_stiff_rows(weights))
    linear.measure(targets)
    await linear.advance()
    state = linear.state
    state[:nodes, 1] = np.exp(np.clip(state[:nodes, 1], *_LOG_MAGNITUDES))
    if has_angles:
        await _turn_towards_angle_readings(model, exchange, observability, targets, state)
    return state


async def flat_start(
    model: MeasurementModel, exchange: Exchange, observability: Observability, targets: Floats
) -> Floats:
    """1 pu at every bus, at the angle of the reference or amid the angle readings."""
    state = model.network.flat_state()
    if observability.any_angles:
        nominal = model.network.part.equipment.nominal_angles
        rows = _voltage_angle_rows(model, observability)
        centre = await _mean_angle(model, exchange, rows, targets[rows] - nominal[model.equations.node[rows]])
        state[: len(centre), 0] = nominal + centre
    state[observability.references, 0] = observability.reference_angles
    return state


async def damped_steps(
    gauss_newton: GaussNewton, exchange: Exchange, targets: Floats, weighting: Weighting, huber: bool
) -> None:
    """Steps that are cut until the objective falls: that of least squares or, for gross errors, Huber's."""
    softened = weighting.weights.copy()
    softened[weighting.stiff] = _SOFTENED_STIFFNESS * weighting.stiffness
    for _ in range(_MOST_DAMPED_STEPS):
        residuals = gauss_newton.measure(targets)
        weights = softened
        if huber:
            in_sigmas = np.abs(residuals) * np.sqrt(weighting.weights)
            weights = softened * np.clip(_HUBER_SIGMAS / in_sigmas, _LEAST_HUBER_FACTOR, 1.0)
        gauss_newton.reweigh(Weighting.without_stiff_rows(weights))
        step = await gauss_newton.propose(new_factor=True)
        own_size = np.abs(step.change[: gauss_newton.nodes]).max(initial=0.0)
        size = (await exchange.total(maxima=[own_size])).maxima[0]
        await _line_search(gauss_newton, exchange, targets, step, min(1.0, _LONGEST_DAMPED_STEP / max(size, 1e-9)))
        if size < _NEAR_ENOUGH:
            break
    gauss_newton.stale = True


async def _line_search(
    gauss_newton: GaussNewton, exchange: Exchange, targets: Floats, step: Step, share: float
) -> None:
    """Take this share of the step, halved until the objective falls."""
    before = gauss_newton.state
    for _ in range(_MOST_HALVINGS):
        gauss_newton.state = before + share * step.change
        own_objective = gauss_newton.weighting.weights @ gauss_newton.measure(targets) ** 2
        own_objective = np.nan_to_num(own_objective, nan=OVERFLOW, posinf=OVERFLOW)
        if (await exchange.total([own_objective])).sums[0] < step.objective:
            return
        share /= 2


def _most_for_currents(equations: NetworkEquations, currents: Ints, observability: Observability) -> Floats:
    """The largest weight that each of these rows may have in the linear estimate. One that is not aimed has none."""
    lengths = np.abs(equations.axis[currents])
    per_power = np.where(equations.quantity[currents] == terminals.CURRENT, 1.0, lengths**2)
    # A current with a local angle is a flow in all but its size. It must outweigh the voltmeters across a short line.
    as_a_flow = np.divide(_LOCAL_CURRENT_ERROR**-2, lengths**2, out=np.zeros(len(currents)), where=lengths != 0)
    most = np.where(equations.is_local[currents], as_a_flow, _CURRENT_WEIGHT * observability.usual_weight)
    return np.where(lengths != 0, most * per_power, 0.0)


def _linearised_at_no_load(model: MeasurementModel, about: Floats) -> LinearEquations:
    linear = model.equations.linearised(about, model.equations.entries.rest)
    inputs = [group.start_inputs() for group in linear.devices]
    for group, about_devices in zip(linear.devices, inputs, strict=True):
        about_devices[group.is_magnitude] = 0.0  # the logarithm of 1 pu
    linear.linearise_devices(inputs)
    return linear


def _voltage_angle_rows(model: MeasurementModel, observability: Observability) -> Ints:
    return np.flatnonzero((model.equations.quantity == terminals.ANGLE) & observability.rows)


async def _turn_towards_angle_readings(
    model: MeasurementModel, exchange: Exchange, observability: Observability, targets: Floats, state: Floats
) -> None:
    """Turn each island as a whole to fit its voltage angles or, where it has none, its current angles."""
    equations = model.equations
    nodes = model.network.node_count
    rows = model.referenced_angles[observability.rows[model.referenced_angles]]
    has_voltage_angles = observability.has_voltage_angles[model.network.part.nodes.island[equations.node[rows]]]
    rows = rows[(equations.quantity[rows] == terminals.ANGLE) | ~has_voltage_angles]
    turn = await _mean_angle(model, exchange, rows, (targets - model.unaimed_values(state))[rows])
    turns = (observability.frames[:nodes] == 0) & observability.free[:nodes, 0]
    state[:nodes, 0] += np.where(turns, turn, 0.0)


async def _mean_angle(model: MeasurementModel, exchange: Exchange, rows: Ints, angles: Floats) -> Floats:
    """By node: the circular mean of some rows' angles over its AC island."""
    part = model.network.part
    sums = sum_by(part.nodes.island[model.equations.node[rows]], np.exp(1j * angles), part.island_count)
    shared = part.shared_island_count
    sums[:shared] = (await exchange.total(sums[:shared].view(float))).sums.view(complex)
    return np.angle(sums)[part.nodes.island]
