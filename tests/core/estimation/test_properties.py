"""What holds for any grid, on small random ones."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import distance, exact_at, make_grid, phasors, run, statuses
from tieline_core.measurements.meters import CODES, Meters
from tieline_sims.metering import meters_of

seeds = st.integers(0, 2**32 - 1)


def random_case(seed, base=100.0, names=None):
    """The same physical grid and scan for any base power and any naming and order of the buses."""
    random, scale = np.random.default_rng(seed), base / 100
    size = int(random.integers(3, 12))
    names = np.arange(size) if names is None else names[:size]
    ends = [(random.integers(bus), bus) for bus in range(1, size)] + [random.choice(size, 2, False) for _ in range(2)]
    lines = []
    for at, (a, b) in enumerate(ends):
        impedance = random.uniform([0.002, 0.02], [0.03, 0.1]) * scale * (at >= size - 1 or random.random() > 0.1)
        more = {"b_pu": 0.02 / scale, "ratio": random.uniform(0.98, 1.02), "shift_degree": random.uniform(-2, 2)}
        lines.append((int(names[a]), int(names[b]), *impedance, more if impedance.any() else {}))
    loads = [{"bus": int(bus), "p_mw": random.uniform(2, 20), "q_mvar": 4} for bus in names if random.random() < 0.8]
    order = np.append(0, 1 + np.argsort(names[1:]))
    grid, buses, branches = (
        make_grid(names[order].tolist(), lines, base, loads=loads),
        np.argsort(order),
        range(len(lines)),
    )
    meters = meters_of(
        ("vm", buses), ("p_inj q_inj", buses[::2]), ("p_flow q_flow", branches), ("i_mag", branches[:2], 1)
    )
    scan, truth = exact_at(grid, meters)
    sigmas = np.where(meters.type == CODES["vm"], 0.003, np.where(meters.type == CODES["i_mag"], 0.002, 0.5))
    return scan.with_values(scan.values, sigmas), truth, buses, random.normal(0, sigmas)


def random_areas(grid, seed):
    return np.unique(np.random.default_rng(seed).integers(0, 4, len(grid.buses)), return_inverse=True)[1].tolist()


@given(seeds, st.sampled_from([0.0, 1.0]))
def test_exact_readings_give_back_the_power_flow(seed, sigma):
    scan, truth, _, _ = random_case(seed)
    result = run(scan.grid, scan.with_values(scan.values, scan.sigmas * sigma), random_areas(scan.grid, seed))
    assert distance(result, truth) < 1e-8


@given(seeds, st.sampled_from([1.0, 10.0, 1000.0]))
def test_numbering_row_order_base_and_areas_do_not_matter(seed, base):
    random = np.random.default_rng(seed)
    scan, _, _, noise = random_case(seed)
    other, _, position, _ = random_case(seed, base, random.permutation(5000))
    other = other.with_values(other.values + noise).take(random.permutation(len(other)))
    expected = phasors(run(scan.grid, scan.with_values(scan.values + noise)))
    assert np.abs(phasors(run(other.grid, other, random_areas(other.grid, seed)))[position] - expected).max() < 1e-7


@settings(max_examples=60)
@given(seeds, st.sampled_from([0.1, 0.5, 0.7]))
def test_a_reading_switched_off_equals_one_deleted(seed, share):
    scan, _, _, noise = random_case(seed)
    scan, random = scan.with_values(scan.values + noise), np.random.default_rng(seed)
    off, by_value = random.random(len(scan)) < share, random.random(len(scan)) < 0.5
    muted = scan.with_values(
        np.where(off & by_value, np.nan, scan.values), np.where(off & ~by_value, np.inf, scan.sigmas)
    )
    deleted, result = run(scan.grid, scan.take(~off)), run(scan.grid, muted, random_areas(scan.grid, seed))
    assert statuses(result) == statuses(deleted)
    assert np.allclose(phasors(result), phasors(deleted), atol=1e-7, equal_nan=True)
    for name in ("observable_islands", "proposed_meters", "degrees_of_freedom"):
        assert result.summary[name] == deleted.summary[name]


@settings(max_examples=60)
@given(seeds)
def test_what_is_called_observable_is_right_and_the_proposed_meters_close_the_gaps(seed):
    scan, truth, _, _ = random_case(seed)
    grid, kept = scan.grid, np.random.default_rng(seed).random(len(scan)) < 0.35
    result = run(grid, scan.take(kept), random_areas(grid, seed))
    assert not (np.abs(phasors(result) - phasors(truth)) > 1e-7).any()
    meters = scan.readings.take(kept).meters()
    for meter in result.summary["proposed_meters"]:
        element = grid.lookups["branches" if meter["side"] else "buses"].find(str(meter["element"]))
        meters = meters.followed_by(Meters.of(type=[CODES[meter["type"]]], element=[element]))
    assert run(grid, exact_at(grid, meters)[0]).status == "ok"
