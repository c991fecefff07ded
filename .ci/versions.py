"""Give Tieline a short run at each end of the versions that pyproject.toml allows, in a temporary environment.

`lowest` installs exactly the lower bound of each library, on the Python that runs this script.
`newest` installs the newest libraries on the newest Python at hand.
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]

NOT_FOR_USERS = ("all", "dev")
EXTRAS_WITH_LATER_PANDAS = ("pandapower", "bench", "simbench", "cgmes")
"""pandapower and pypowsybl need a later pandas than Tieline does, so these are added once the rest has run."""
EXTRAS_ON_NEWEST = ("xlsx",)
"""The others' compiled libraries may come to a new Python months late."""
FETCH_SECONDS = 120
"""After so long, the Pythons that are already on the machine must do."""


def run(*words: object, **variables: str) -> None:
    """Run a program, with these environment variables besides ours."""
    # Nothing is compiled to bytecode on installing, so each process would otherwise compile all that it imports.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    subprocess.run([str(word) for word in words], check=True, env=environment)


def new_environment(base: Path, folder: Path) -> Path:
    """Make a virtual environment from the interpreter `base`, and return its own."""
    run(base, "-m", "venv", "--without-pip", folder)
    return folder / "bin" / "python"


def install(python: Path, extras: list[str], pins: list[str]) -> None:
    """Install Tieline as a user would, from a wheel of the source as it is now."""
    wanted = [f"{ROOT}[{','.join(extras)}]", *pins]
    options = ["--quiet", "--python", python, "--reinstall-package", PROJECT["name"]]
    # A library without a wheel for this Python is compiled, which takes half as long without optimising.
    run(sys.executable, "-m", "uv", "pip", "install", *options, *wanted, CFLAGS="-O0", CXXFLAGS="-O0")


def short_run(python: Path, checks: list[str]) -> None:
    """Run these checks of short_run.py."""
    kernels = str(python.parent.parent / "kernels")
    # Beside the tests, a second thread of BLAS would only spin.
    run(python, ROOT / ".ci" / "short_run.py", *checks, NUMBA_CACHE_DIR=kernels, OMP_NUM_THREADS="1")


def lowest_pins(requirements: list[str]) -> list[str]:
    """Turn each lower bound into an exact version. One that cannot be installed is then an error, and not passed by."""
    pins = set()
    for requirement in requirements:
        found = re.match(r"([\w.-]+)[^;]*?>=\s*([\w.]+)[^;]*(;.*)?", requirement)
        if found is None:
            sys.exit(f"pyproject.toml gives no lower bound in {requirement}")
        pins.add(f"{found[1]}=={found[2]}{found[3] or ''}")
    return sorted(pins)


def lowest(folder: Path) -> None:
    """Run on the lowest version of every library that Tieline or a user's extra names."""
    python = new_environment(Path(sys.executable), folder / "lowest")
    optional = PROJECT["optional-dependencies"]
    others = [extra for extra in optional if extra not in NOT_FOR_USERS + EXTRAS_WITH_LATER_PANDAS]
    stages = [(PROJECT["dependencies"], ["core"], others), ([], [], list(EXTRAS_WITH_LATER_PANDAS))]
    for requirements, checks, extras in stages:
        pins = lowest_pins(requirements + [requirement for extra in extras for requirement in optional[extra]])
        print("The lowest versions:", *pins, flush=True)
        install(python, extras, pins)
        short_run(python, checks + extras)


def fetched_python(folder: Path) -> list[Path]:
    """The newest Python of conda-forge, if this machine has micromamba and it can fetch one."""
    if shutil.which("micromamba") is None:
        return []
    words = ["micromamba", "create", "--quiet", "--yes", "--prefix", str(folder), "--channel", "conda-forge", "python"]
    try:
        subprocess.run(words, check=True, timeout=FETCH_SECONDS)
    except subprocess.SubprocessError as error:
        print(f"No Python from conda-forge: {error}", flush=True)
        return []
    return [folder / "bin" / "python"]


def pythons_at_hand(folder: Path) -> dict[tuple[int, ...], Path]:
    """Those of pyenv, the PATH and conda-forge by their versions, but for pre-releases and those older than ours."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = [Path(sys.executable), *pyenv.glob("versions/3.*/bin/python"), *fetched_python(folder)]
    for entry in os.get_exec_path():
        candidates += Path(entry).glob("python3.[1-9][0-9]")
    found = {}
    for python in candidates:
        answer = subprocess.run([python, "--version"], capture_output=True, text=True).stdout
        if release := re.fullmatch(r"Python (\d+)\.(\d+)\.(\d+)", answer.strip()):
            found[tuple(map(int, release.groups()))] = python
    return {version: python for version, python in found.items() if version >= sys.version_info[:3]}


def newest(folder: Path) -> None:
    """Run on the newest Python for which the libraries can be installed. Numba follows a new one by some months."""
    for version, base in sorted(pythons_at_hand(folder / "fetched").items(), reverse=True):
        name = ".".join(map(str, version))
        print(f"The newest Python at hand: {name} ({base})", flush=True)
        try:
            python = new_environment(base, folder / name)
            install(python, list(EXTRAS_ON_NEWEST), pins=[])
        except subprocess.CalledProcessError:
            print(f"WARNING: the libraries cannot be installed on Python {name}, so it is not tested", flush=True)
            continue
        short_run(python, ["core", *EXTRAS_ON_NEWEST])
        return
    sys.exit("Tieline cannot be installed on any Python at hand")


def main() -> None:
    """Try the end that the command line names."""
    ends = {"lowest": lowest, "newest": newest}
    if len(sys.argv) != 2 or sys.argv[1] not in ends:
        sys.exit("usage: versions.py lowest|newest")
    with tempfile.TemporaryDirectory() as folder:
        try:
            ends[sys.argv[1]](Path(folder))
        except subprocess.CalledProcessError as error:
            sys.exit(f"Tieline fails on the {sys.argv[1]} versions: {error}")


if __name__ == "__main__":
    main()
