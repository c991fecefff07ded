"""A first state from the readings alone, by a linear estimate that knows ratios and phase shifts."""

from __future__ import annotations

import numpy as np

from tieline_core.arrays import Floats, Ints, sum_by, wrap_angle
from tieline_core.couplings.interface import Exchange, LinearSystem
from tieline_core.estimation.gauss_newton import GaussNewton
from tieline_core.estimation.observability import Observability
from tieline_core.estimation.rows import Problem, Weighting
from tieline_core.grid.tables import PHASE_ANGLES
from tieline_core.model import terminals

_NONE = np.empty(0, dtype=np.int64)
_MOST_CAUTIOUS_STEPS = 60
_HUBER = 1.5


async def linear_start(
    problem: Problem, system: LinearSystem, exchange: Exchange, survey: Observability, targets: Floats, weighting: Weighting,
    damping: Floats,
) -> Floats:  # fmt: skip
    """Each branch is linearised at no load. Currents must be aimed along their readings."""
    network, equations = problem.network, problem.equations
    nodes, admittance = network.node_count, 1 / network.part.typical_impedance
    state = await framed_state(problem, exchange, survey, targets)
    weights, targets, damping = weighting.in_gain(), targets.copy(), damping.copy()
    currents = np.append(problem.ammeters, problem.current_angles)
    # Here a current stands for a power at 1 pu, which is some percent off: a real power must outweigh it.
    per_power = np.where(equations.quantity[currents] == terminals.CURRENT, 1.0, np.abs(equations.axis[currents]) ** 2)
    weights[currents] = np.minimum(weights[currents], 1e-3 * survey.usual_weight * per_power)
    weights[currents] *= equations.axis[currents] != 0
    about = state.copy()
    has_angles = survey.angle_readings.any()
    if has_angles:
        # Readings wrap at 180° and a grid's angles need not, so here they count for little.
        rows = np.flatnonzero((equations.quantity == terminals.ANGLE) & survey.rows)
        at = equations.node[rows]

        about[at, 0] = targets[rows] = state[at, 0] + wrap_angle(targets[rows] - state[at, 0])
        weights[rows] = np.minimum(weights[rows], 1e-6 * survey.usual_weight * admittance**2)
        weights[currents] *= np.where(np.isin(equations.node[currents], at), 1.0, 1e-4)
        unanchored = (survey.angle_readings[:, 1] > 0)[network.part.nodes.island]
        damping[:nodes, 0] += 1e-10 * survey.usual_weight * admittance**2 * unanchored

    state[:nodes, 1] = 0.0

    linear = equations.linearised(about, equations.entries.rest)
    inputs = [group.start_inputs() for group in linear.devices]
    for group, about_devices in zip(linear.devices, inputs, strict=True):
        about_devices[group.is_magnitude] = 0.0
    linear.linearise_devices(inputs)
    descent = GaussNewton(system, linear, state, nodes, polar=False)
    descent.restrict(survey.free, damping)
    descent.reweigh(Weighting(weights, _NONE, np.empty(0), np.empty(0)))
    descent.measure(targets)
    await descent.advance()
    state = descent.state
    state[:nodes, 1] = np.exp(np.clip(state[:nodes, 1], -0.5, 0.4))

    if has_angles:
        rows = problem.angle_rows[survey.rows[problem.angle_rows]]
        has_voltage_angle = (survey.angle_readings[:, 0] > 0)[network.part.nodes.island[equations.node[rows]]]
        rows = rows[(equations.quantity[rows] == terminals.ANGLE) | ~has_voltage_angle]
        aimed, equations.axis = equations.axis, np.zeros_like(equations.axis)
        turn = await _mean_turn(problem, exchange, rows, (targets - equations.values(state))[rows])
        equations.axis = aimed
        state[:nodes, 0] += turn * (survey.frames[:nodes] == 0) * survey.free[:nodes, 0]
    return state


async def framed_state(problem: Problem, exchange: Exchange, survey: Observability, targets: Floats) -> Floats:
    """Flat, at the angle of the reference or amid the angle readings."""
    state, equations = problem.network.flat_state(), problem.equations
    if survey.angle_readings.any():
        rows = np.flatnonzero((equations.quantity == terminals.ANGLE) & survey.rows)
        centre = await _mean_turn(problem, exchange, rows, targets[rows] - _nominal(problem)[equations.node[rows]])
        state[: len(centre), 0] = _nominal(problem) + centre
    state[survey.pins, 0] = survey.pin_angles
    return state


async def creep(descent: GaussNewton, exchange: Exchange, targets: Floats, weighting: Weighting, huber: bool) -> None:
    """Steps that are cut until the objective falls, by least squares or with Huber's weights."""
    softened = weighting.weights.copy()
    softened[weighting.stiff] = 1e-3 * weighting.stiffness
    for _ in range(_MOST_CAUTIOUS_STEPS):
        sizes = np.abs(descent.measure(targets)) * np.sqrt(weighting.weights)
        weights = softened * np.clip(_HUBER / sizes, 1e-7, 1.0) if huber else softened
        descent.reweigh(Weighting(weights, _NONE, np.empty(0), np.empty(0)))
        solution, _ = await descent.propose(refresh=True)
        size = (await exchange.total(maxima=[np.abs(solution.values[: descent.nodes]).max(initial=0.0)])).maxima[0]
        before, share = descent.state, min(1.0, 0.3 / max(size, 1e-9))
        for _ in range(10):
            descent.state = before + share * solution.values
            objective = np.nan_to_num(weights @ descent.measure(targets) ** 2, nan=1e200, posinf=1e200)
            if (await exchange.total([objective])).sums[0] < solution.sums[0]:
                break
            share /= 2
        if size < 1e-4:
            break
    descent.stale = True


def _nominal(problem: Problem) -> Floats:
    return PHASE_ANGLES[problem.network.part.grid.buses.phase]


async def _mean_turn(problem: Problem, exchange: Exchange, rows: Ints, angles: Floats) -> Floats:
    """By node: the circular mean of some rows' angles over its AC island."""
    part = problem.network.part
    turns = sum_by(part.nodes.island[problem.equations.node[rows]], np.exp(1j * angles), part.island_count)
    return np.angle((await exchange.total(turns.view(float))).sums.view(complex))[part.nodes.island]
