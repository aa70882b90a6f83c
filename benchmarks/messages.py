"""What one level of the loop communicates, on 2 ranks: the inputs of the scaling model."""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import launch


def measure(library: ctypes.CDLL) -> None:
    """Print the collective calls, the ghost cells and the time of some levels."""
    from mpi4py import MPI

    import dgapost

    counters = [ctypes.c_long.in_dll(library, name) for name in ("reductions", "exchanges")]
    for estimator in "residual", "sharp":
        case = dgapost.load("l_shape_load", f"estimator.name={estimator}", "adapt.max_dofs=800000")
        started = time.perf_counter()
        for step in dgapost.iterate(**case):
            seconds, ghosts = (
                time.perf_counter() - started,
                step.domain.mesh.topology.index_map(2).num_ghosts,
            )
            if MPI.COMM_WORLD.rank == 0 and step.dofs > 100_000:
                print(
                    f"{estimator}, {step.dofs} unknowns: {counters[0].value} reductions and "
                    f"broadcasts, {counters[1].value} all-to-all calls, "
                    f"{ghosts / (step.cells / 2) ** 0.5:.1f} sqrt(cells) ghosts, "
                    f"{2e6 * seconds / step.dofs:.1f} core microseconds an unknown"
                )
            counters[0].value = counters[1].value = 0
            started = time.perf_counter()


if len(sys.argv) > 1:
    measure(ctypes.CDLL(sys.argv[1]))
else:
    with tempfile.TemporaryDirectory() as folder:
        mpicc = shutil.which("mpicc", path=os.path.dirname(sys.executable)) or "mpicc"
        source, built = Path(__file__).with_name("count_calls.c"), Path(folder, "count.so")
        subprocess.run([mpicc, "-shared", "-fPIC", source, "-o", built], check=True)
        os.environ["LD_PRELOAD"] = str(built)
        print(launch.python(2, __file__, built), end="")
