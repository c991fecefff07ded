import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tieline_core.arrays import pointers
from tieline_core.linalg.cholesky import Factor
from tieline_core.linalg.modular import ModularFactor
from tieline_core.linalg.pattern import Pattern
from tieline_core.model.equations import as_matrix


def random_rows(random, size, count):
    counts = random.integers(1, 4, count)
    return pointers(counts), random.integers(0, size, counts.sum())


@given(st.integers(0, 10**6), st.integers(1, 25))
def test_solution_and_variances_match_dense_algebra(seed, size):
    random = np.random.default_rng(seed)
    start, pairs = random_rows(random, size, 2 * size)
    jacobian = random.normal(size=(len(pairs), 2))
    weights = random.uniform(0, 2, 2 * size)
    dense = as_matrix(start, pairs, jacobian, size).toarray()
    inverse = np.linalg.inv(dense.T * weights @ dense + 0.1 * np.eye(2 * size))
    factor = Factor(Pattern(size, start, pairs, np.empty(0, dtype=int)))
    factor.assemble(jacobian, weights, np.full((size, 2), 0.1))
    factor.eliminate()
    vector = random.normal(size=(size, 2))
    left, energy = factor.reduce(vector)
    assert np.allclose(factor.expand(left).ravel(), inverse @ vector.ravel())
    assert np.isclose(energy, vector.ravel() @ inverse @ vector.ravel())
    of_pairs, of_rows = factor.variances(factor.selected_inverse(np.empty((0, 4))), jacobian)
    assert np.allclose(of_pairs.ravel(), np.diag(inverse))
    assert np.allclose(of_rows, np.diag(dense @ inverse @ dense.T))


@given(st.integers(0, 10**6), st.integers(1, 25))
def test_an_updated_factor_is_that_of_the_new_weights(seed, size):
    random = np.random.default_rng(seed)
    start, pairs = random_rows(random, size, 3 * size)
    jacobian = random.normal(size=(len(pairs), 2))
    before, after = random.uniform(0, 2, (2, 3 * size)) * random.integers(0, 2, (2, 3 * size))
    pattern = Pattern(size, start, pairs, np.flatnonzero(random.random(size) < 0.3))
    updated, anew = Factor(pattern), Factor(pattern)
    for factor, weights in ((updated, before), (anew, after)):
        factor.assemble(jacobian, weights, np.full((size, 2), 0.1))
        equivalent = factor.eliminate()
    assert np.allclose(updated.update(jacobian, np.arange(3 * size), after - before), equivalent)
    vector = random.normal(size=(size, 2))
    assert np.allclose(*(factor.expand(factor.reduce(vector).vector) for factor in (updated, anew)))


@given(st.integers(0, 10**6), st.integers(1, 20))
def test_modular_rank_matches_singular_values(seed, size):
    random = np.random.default_rng(seed)
    start, pairs = random_rows(random, size, size)
    values = random.integers(1, 4, len(pairs))
    factor = ModularFactor(Pattern(size, start, pairs, np.empty(0, dtype=int)))
    factor.assemble(values, np.zeros(size, dtype=int), random.integers(1, 2**30, size), np.zeros((size, 2), dtype=int))
    dense = as_matrix(start, pairs, np.column_stack([values, 0 * values]).astype(float), size).toarray()
    assert factor.eliminate().zero_pivots[0] == size - np.linalg.matrix_rank(dense)
