"""Run other software and the last release in separate processes, to avoid version conflicts.

A peer is a script in this folder. It reads arrays from one file and writes arrays to another.
"""

import fcntl
import os
import subprocess
import sys
import tempfile
import venv
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Memory

from benchmarks.results import CACHE
from model_core.datatypes import Array

RELEASE = "7215375"  # 0.2.0
_ROOT = Path(__file__).resolve().parents[2]


@contextmanager
def _locked_folder(name: str) -> Iterator[Path]:
    """Lock a folder of the cache, so that parallel workers do not all create it at once."""
    CACHE.mkdir(exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield CACHE.resolve() / name


def peer_environment(name: str, *installs: list[str]) -> Path:
    """Install each list of requirements in turn; return the environment's `bin` folder."""
    with _locked_folder(name) as folder:
        pip = folder / "bin" / "pip"
        if not pip.exists():
            venv.create(folder, symlinks=True, with_pip=True)
        for requirements in installs:
            subprocess.run([pip, "install", "--quiet", *requirements], check=True)
    return folder / "bin"


@cache
def torch_python() -> Path:
    return peer_environment("pln", ["torch==2.13.0"], ["pyPLNmodels", "setuptools<81"]) / "python"


def release_source() -> Path:
    with _locked_folder(RELEASE) as folder:
        if not folder.exists():
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=_ROOT)
            folder.mkdir()
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def run_peer(script: str, **arrays: Any) -> dict[str, Array]:
    """Run a script on one thread; arrays that are None are left out."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    python = Path(sys.executable) if script == "release" else torch_python()
    if script == "release":
        environment["PYTHONPATH"] = str(release_source())
    with tempfile.TemporaryDirectory() as folder:
        input_path, output_path = Path(folder, "input.npz"), Path(folder, "output.npz")
        np.savez(input_path, **{name: array for name, array in arrays.items() if array is not None})
        command = [python, Path(__file__).with_name(f"{script}.py"), input_path, output_path]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        if result.returncode:
            raise RuntimeError(f"{script} failed:\n{result.stderr}")
        with np.load(output_path) as outputs:
            return dict(outputs)


# Peers do not change with the product, so their results are cached between runs.
run_peer_cached = Memory(CACHE, verbose=0).cache(run_peer)


def time_model(source: Path, **arrays: Any) -> dict[str, float]:
    """Run `timing` on one thread, with the `model_core` of this source tree."""
    variables = {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        input_path, output_path = Path(folder, "input.npz"), Path(folder, "output.npz")
        np.savez(input_path, **arrays)
        command = [
            sys.executable,
            str(Path(__file__).with_name("timing.py")),
            str(input_path),
            str(output_path),
        ]
        subprocess.run(command, env=os.environ | variables, check=True)
        with np.load(output_path) as outputs:
            return {name: float(value) for name, value in outputs.items()}
