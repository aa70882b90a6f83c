"""Start one of the timed programs, and read its report."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dgapost import runtime

ROOT = Path(__file__).resolve().parent.parent
REPEATS = 3
runtime.prepare_environment()  # All programs get the same MPI and BLAS settings.


def command_line(ranks: int, *arguments: Any) -> list[str]:
    """Return the command that runs Python on so many ranks."""
    mpirun = shutil.which("mpirun", path=os.path.dirname(sys.executable)) or "mpirun"
    return [
        *([mpirun, "-n", str(ranks)] if ranks > 1 else []),
        sys.executable,
        *map(str, arguments),
    ]


def python(ranks: int, *arguments: Any) -> str:
    """Run Python on so many ranks, and return what it prints."""
    command = command_line(ranks, *arguments)
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def launch(program: str, ranks: int, *arguments: Any) -> dict[str, Any]:
    """Return the report of ``with_<program>.py``."""
    script = Path(__file__).with_name(f"with_{program}.py")
    return json.loads(python(ranks, script, *arguments).splitlines()[-1])


@contextlib.contextmanager
def checkout(commit: str) -> Iterator[Path]:
    """Give a folder with the files of an earlier commit."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This needs a clone that has the commit {commit}.")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)
