"""Every method and coupling gives the answer that it gave in the release."""

import json
import subprocess
import sys

import numpy as np
import pytest

from released import cases
from released.support import DATA, ROOT, NoReleaseError, environment, extract_release, read_json, tolerance_of

ANSWERS = read_json(DATA / "answers.json")
DEPENDS_ON_THE_PROCESSOR = ("linear-wlav", "admm")
"""ADMM on a linear program stops at another iteration if the processor rounds otherwise. The release's own answer
then differs from the stored one, so the release is run here."""


def answer_of_the_release(method, coupling, folder):
    try:
        path = [*extract_release(folder), ROOT / "tests"]
    except NoReleaseError as error:
        pytest.skip(str(error))
    program = f"import json; from released import cases; print(json.dumps(cases.answer({method!r}, {coupling!r})))"
    return json.loads(subprocess.check_output([sys.executable, "-P", "-c", program], env=environment(path)))


@pytest.mark.parametrize(("method", "coupling"), cases.ESTIMATES)
def test_the_answer_is_the_released_one(method, coupling, tmp_path):
    released = ANSWERS[f"{method} {coupling}"]
    if (method, coupling) == DEPENDS_ON_THE_PROCESSOR:
        released = answer_of_the_release(method, coupling, tmp_path)
    today = cases.answer(method, coupling)
    assert released["status"] == "ok"
    # These two keep the wrong reading in their fit. The release called that ok, and now its buses are suspect.
    assert today["status"] == ("partial" if method in ("wls", "bilinear") else "ok")
    assert today["bad"] == released["bad"]
    for name in ("vm", "va", "dc_vm"):
        np.testing.assert_allclose(today[name], released[name], rtol=0, atol=tolerance_of(method), err_msg=name)
