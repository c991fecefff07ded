"""Tieline looks for Numba's cache where Numba itself puts it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tieline_core import compiled
from tieline_core.running import warm_up

STAND_IN = "def _row_variances():\n    return 1\n"
"""It has the last kernel's name and place, and compiles in a moment."""
PROBE = """
import json, os, sys
import compiled
seen = {"at first": compiled.kernels_are_cached(), "loaded Numba": "numba" in sys.modules}
from linalg import cholesky
compiled.compile_from_now_on()
assert compiled.kernel(cholesky._row_variances)() == 1
seen["compiled"] = compiled.kernels_are_cached()
seen["folder"] = str(compiled.cache_folder())
print(json.dumps(seen))
"""


@pytest.fixture
def install(tmp_path):
    (tmp_path / "linalg").mkdir()
    (tmp_path / "linalg" / "cholesky.py").write_text(STAND_IN)
    shutil.copy(compiled.__file__, tmp_path)
    return tmp_path


def probe(install, blocked, **variables):
    # A file in a folder's place stops root too, which permissions would not.
    for name in blocked:
        (install / name).touch()
    inherited = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    environment = inherited | {"HOME": str(install / "home")} | variables
    done = subprocess.run([sys.executable, "-c", PROBE], cwd=install, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.skipif(sys.platform != "linux", reason="the user-wide cache lies elsewhere")
@pytest.mark.parametrize(
    ("blocked", "variables", "place"),
    [
        ([], {"NUMBA_CACHE_DIR": "chosen/deep"}, "chosen/deep"),
        (["chosen"], {"NUMBA_CACHE_DIR": "chosen"}, "linalg/__pycache__"),
        (["linalg/__pycache__"], {}, "home/.cache/numba"),
        (["linalg/__pycache__"], {"XDG_CACHE_HOME": "caches"}, "caches/numba"),
    ],
)
def test_the_cache_is_found_where_numba_writes_it(install, blocked, variables, place):
    seen = probe(install, blocked, **variables)
    (index,) = install.rglob("*.nbi")
    assert index.is_relative_to(install / place)
    assert install / seen.pop("folder") == index.parent
    assert seen == {"at first": False, "loaded Numba": False, "compiled": True}


@pytest.mark.skipif(sys.platform != "linux", reason="the user-wide cache lies elsewhere")
def test_kernels_run_with_nowhere_to_cache_them(install):
    seen = probe(install, ["linalg/__pycache__", "home"])
    assert seen == {"at first": False, "loaded Numba": False, "compiled": False, "folder": "None"}


def test_nothing_is_compiled_for_others_who_could_not_load_it(monkeypatch):
    loads = []
    monkeypatch.setattr(compiled, "_can_be_written_to", lambda _: False)
    monkeypatch.setattr(warm_up, "load_kernels", lambda: loads.append(True))
    warm_up.fill_kernel_cache()
    assert loads == []


def test_an_old_cache_counts_once_the_kernels_have_been_loaded(tmp_path, monkeypatch):
    warm_up.load_kernels()
    copies = [Path(shutil.copy(index, tmp_path)) for index in compiled.cache_folder().glob("*_row_variances*.nbi")]
    monkeypatch.setattr(compiled, "cache_folder", lambda: tmp_path)
    for index in copies:
        os.utime(index, (0, 0))
    assert not compiled.kernels_are_cached()
    warm_up.fill_kernel_cache()
    assert compiled.kernels_are_cached()
