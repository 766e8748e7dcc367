"""Other people's software, installed apart from ours so that neither pins the other."""

import subprocess
import venv
from pathlib import Path

from benchmarks.results import CACHE


def peer_environment(name: str, *installs: list[str]) -> Path:
    """Install each list of requirements in turn; return the environment's `bin` folder."""
    folder = CACHE.resolve() / name
    if not (folder / "bin" / "pip").exists():
        venv.create(folder, symlinks=True, with_pip=True)
    for requirements in installs:
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *requirements], check=True)
    return folder / "bin"
