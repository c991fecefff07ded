"""A number that is not finite never reaches the wire, and ends the solve in the same error in every area."""

import numpy as np
import pytest

from tieline_core.couplings.admm import AdmmExchange
from tieline_core.couplings.belief_propagation import BeliefExchange
from tieline_core.couplings.boundary_equivalents import EquivalentExchange, Position
from tieline_core.couplings.interface import Gain, Layout
from tieline_core.couplings.message_queue import MessageQueue, Task
from tieline_core.errors import DivergenceError
from tieline_core.grid.configuration import Sharing
from tieline_protocol.messages import require_finite

# Three areas in a row. The middle one owns pair 1, which it lends to a, and pair 2, which it lends to c.
KEYS = {"a": [0, 1], "b": [1, 2], "c": [2, 3]}
SHARING = {
    "a": Sharing.of(key=[1], partner=["b"], borrowed=[True]),
    "b": Sharing.of(key=[1, 2], partner=["a", "c"], borrowed=[False, False]),
    "c": Sharing.of(key=[2], partner=["b"], borrowed=[True]),
    "coordinator": Sharing.of(),
}
CHAIN = {"a": Position(None, ("b",)), "b": Position("a", ("c",)), "c": Position("b")}
STAR = {"coordinator": Position(None, ("a", "b", "c"))} | dict.fromkeys(KEYS, Position("coordinator"))
COUPLINGS = {
    "coordinator": (STAR, EquivalentExchange),
    "tree": (CHAIN, EquivalentExchange),
    "admm": (CHAIN, AdmmExchange),
    "sweeps": (CHAIN, lambda *place: BeliefExchange(*place, sweeps=2)),
}


def run_areas(coupling, work):
    """Run `work(name, exchange)` in each area, holding every message to the wire's rule. Returns the results."""
    positions, make_exchange = COUPLINGS[coupling]
    queues = {name: MessageQueue(name) for name in positions}
    tasks = {}
    for name, position in positions.items():
        exchange = make_exchange(queues[name], position, SHARING[name])
        tasks[name] = Task(work(name, exchange) if name in KEYS else exchange.serve())
    while not all(tasks[name].done for name in KEYS):
        with np.errstate(all="ignore"):
            for task in tasks.values():
                task.advance()
        messages = [message for queue in queues.values() for message in queue.outbox]
        assert messages or all(tasks[name].done for name in KEYS), "the areas wait for one another"
        for message in messages:
            require_finite(message.body)
            queues[message.sender].outbox.clear()
            queues[message.recipient].deliver(message)
    for task in tasks.values():
        task.abandon()
    return [tasks[name].result for name in KEYS]


async def small_system(name, exchange):
    system = await exchange.system("grid", Layout(np.array(KEYS[name]), np.array([0, 2]), np.array([0, 1])))
    system.sweep_from(np.zeros((2, 2)))
    return system


def sound_gain():
    return Gain(jacobian=np.ones((2, 2)), weights=np.ones(1), diagonal=np.ones((2, 2)))


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize("culprit", KEYS)
@pytest.mark.parametrize("number", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", ["vector", "matrix"])
def test_every_area_fails_in_the_same_solve_and_can_go_on(coupling, culprit, number, place):
    async def solve_soundly(name, exchange):
        system = await small_system(name, exchange)
        return (await system.solve(np.ones((2, 2)), sound_gain())).values

    async def overflow_first(name, exchange):
        system = await small_system(name, exchange)
        vector = np.ones((2, 2))
        gain = sound_gain()
        if name == culprit:
            spoilt = vector if place == "vector" else gain.jacobian
            spoilt[:] = number
        with pytest.raises(DivergenceError, match="overflowed"):
            await system.solve(vector, gain)
        return (await system.solve(np.ones((2, 2)), sound_gain())).values

    assert np.array_equal(run_areas(coupling, overflow_first), run_areas(coupling, solve_soundly))


def test_an_overflow_between_two_neighbours_reaches_all_in_the_next_total():
    async def work(name, exchange):
        values = np.full((2, 2), np.nan if name == "c" else 1.0)
        await exchange.neighbourhood(np.array(KEYS[name])).add(values)
        with pytest.raises(DivergenceError, match="overflowed"):
            await exchange.total([1.0])
        return (await exchange.total([1.0])).sums[0]

    assert run_areas("tree", work) == [3, 3, 3]


def test_a_total_that_has_overflowed_is_left_for_the_method_to_judge():
    async def work(name, exchange):
        return (await exchange.total(maxima=[np.nan if name == "c" else 1.0])).maxima[0]

    assert run_areas("coordinator", work) == [1e200] * 3
