"""Start one of the timed programs, and read its report."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from dgapost import runtime

REPEATS = 3
runtime.prepare_environment()  # All programs get the same MPI and BLAS settings.


def python(ranks: int, *arguments: Any) -> str:
    """Run Python on so many ranks, and return what it prints."""
    mpirun = shutil.which("mpirun", path=os.path.dirname(sys.executable)) or "mpirun"
    command = [
        *([mpirun, "-n", str(ranks)] if ranks > 1 else []),
        sys.executable,
        *map(str, arguments),
    ]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def launch(program: str, ranks: int, *arguments: Any) -> dict[str, Any]:
    """Return the report of ``with_<program>.py``."""
    script = Path(__file__).with_name(f"with_{program}.py")
    return json.loads(python(ranks, script, *arguments).splitlines()[-1])
