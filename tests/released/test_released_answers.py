"""Every method and coupling gives the answer that it gave in the release."""

import numpy as np
import pytest

from released import cases
from released.support import DATA, read_json, tolerance_of

ANSWERS = read_json(DATA / "answers.json")


@pytest.mark.parametrize(("method", "coupling"), cases.ESTIMATES)
def test_the_answer_is_the_released_one(method, coupling):
    released = ANSWERS[f"{method} {coupling}"]
    today = cases.answer(method, coupling)
    assert released["status"] == "ok"
    # These two keep the wrong reading in their fit. The release called that ok, and now its buses are suspect.
    assert today["status"] == ("partial" if method in ("wls", "bilinear") else "ok")
    assert today["bad"] == released["bad"]
    for name in ("vm", "va", "dc_vm"):
        np.testing.assert_allclose(today[name], released[name], rtol=0, atol=tolerance_of(method), err_msg=name)
