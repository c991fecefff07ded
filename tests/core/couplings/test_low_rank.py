import numpy as np
import pytest

from tieline_core.couplings.low_rank import LinkMatrices
from tieline_protocol.bodies.fields import BodyError
from tieline_protocol.bodies.tree import BoundarySize, Update

PAIRS = 30
SIZE = BoundarySize(PAIRS, PAIRS * (PAIRS + 1) // 2)


def blocks(matrix):
    columns, rows = np.triu_indices(PAIRS)
    return matrix.reshape(PAIRS, 2, PAIRS, 2)[rows, :, columns, :].ravel()


@pytest.mark.parametrize("seed", range(3))
def test_updates_keep_the_variances_near_those_of_the_true_matrices(seed):
    random = np.random.default_rng(seed)
    scales = 10 ** random.uniform(0, 4, 2 * PAIRS)
    own_rows, other_rows = random.normal(size=(2, 150, 2 * PAIRS)) * scales
    own, others = own_rows.T @ own_rows, other_rows.T @ other_rows
    child, parent = LinkMatrices(SIZE), LinkMatrices(SIZE)
    for end in (child, parent):
        end.note_equivalent(blocks(own))
        end.note_inverse(blocks(np.linalg.inv(own + others)))
    for _ in range(20):
        own, others = (
            rows.T * random.uniform(0.998, 1.002, 150) * (random.random(150) > 0.02) @ rows
            for rows in (own_rows, other_rows)
        )
        up = child.equivalent_as_update(blocks(own))
        assert up.vectors.nbytes < blocks(own).nbytes / 4
        at_parent = parent._dense(parent.equivalent_after(Update.from_wire(up.to_wire(), SIZE)))
        down = parent.inverse_as_update(blocks(np.linalg.inv(at_parent + others)))
        inverse = child._dense(child.inverse_after(down))
        assert np.linalg.eigvals(inverse @ (own + others)).real == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "body", [{"update": np.ones(7), "rising": 0}, {"update": np.ones(2 * PAIRS), "rising": 2}, {"update": "text"}]
)
def test_an_unsound_update_is_refused(body):
    with pytest.raises(BodyError):
        Update.from_wire(body, SIZE)
