"""What one level of the loop communicates on 2 ranks, who asks for it, and the scaling model.

An argument replaces the 800,000 unknowns at which the runs stop.
"""

import ctypes
import inspect
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import launch
import numpy as np
from scaling_model import Level, partners

import dgapost

type Calls = Counter[tuple[str, str, str]]
"""By the kind of call, the library that makes it and, for a dense one, its place."""

KINDS = "reductions", "exchanges", "dense"
DENSE = "Allgather", "Alltoall", "Gather", "Scatter", "Reduce_scatter", "Comm_split"
SPARSE = "Isend", "Issend", "Send", "Start", "Neighbor", "Ineighbor"
LIBRARIES = {"MPI.": "dgapost", "libpetsc": "PETSc", "libdolfinx": "DOLFINx", "cpp.": "DOLFINx"}
Listener = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_long, ctypes.c_char_p, ctypes.c_char_p)


def caller() -> str:
    """Return the innermost function of dgapost that is running, but for the collective helpers."""
    frame, package = inspect.currentframe(), Path(dgapost.__file__).parent
    while frame := frame and frame.f_back:
        path = Path(frame.f_code.co_filename)
        if path.is_relative_to(package) and path.name != "parallel.py":
            return f"{frame.f_code.co_qualname} in {path.relative_to(package)}"
    return ""


def record(calls: Calls, call: str, count: int, file: str, function: str) -> None:
    """Count one call. With 2 ranks, each message of an exchange goes to the same partner."""
    file = Path(file).name
    library = next((name for start, name in LIBRARIES.items() if file.startswith(start)), file)
    # That function of PETSc's reduces an entry for each rank.
    if call.startswith(DENSE) or function == "PetscGatherNumberOfMessages":
        calls["dense", library, f"{function or call.removesuffix('_c')} from {caller()}"] += 1
    # mpi4py's reductions of Python objects make their own tree of blocking sends.
    elif call.startswith(SPARSE) and not (library == "dgapost" and call.startswith("Send")):
        calls["exchanges", library, ""] += count
    else:
        calls["reductions", library, ""] += 1


def first_level_with(dofs: int, case: dict[str, Any], calls: Calls) -> tuple[Any, float, Calls]:
    """Run the loop to so many unknowns. Return that step, its seconds, and its ``calls``."""
    steps = dgapost.iterate(**case)
    while True:
        calls.clear()
        started, step = time.perf_counter(), next(steps)
        if step.dofs >= dofs:
            return step, time.perf_counter() - started, calls.copy()


def summed(calls: Calls, kind: str, library: str | None = None) -> int:
    """Return the number of calls of a kind, from one library or from all."""
    return sum(n for key, n in calls.items() if key[0] == kind and library in (None, key[1]))


def show(calls: Calls, work: float, keys: np.ndarray) -> None:
    """Print the counts and the model. ``keys`` names the vertices of each cell."""
    for library in sorted({key[1] for key in calls}):
        print(f"  {library}:", ", ".join(f"{summed(calls, k, library)} {k}" for k in KINDS))
    for (kind, library, place), count in calls.most_common():
        if kind == "dense":
            print(f"  {count:5} dense calls of {library}: {place}")
    near = {ranks: partners(keys, ranks) for ranks in (100, 1000)}
    for ranks, found in near.items():
        print(f"  in {ranks} parts: {found.mean():.1f} partners on average, {found.max()} at most")
    reductions, exchanges, dense = (summed(calls, kind) for kind in KINDS)
    level = Level(work, reductions, exchanges, max(n.max() for n in near.values()), dense)
    layouts = sum(n for key, n in calls.items() if key[2].startswith("PetscLayoutSetUp"))
    print("  the work's share on 100, 1,000 and 10,000 ranks")
    for title, model in ("all calls", level), ("no layouts", replace(level, dense=dense - layouts)):
        for unknowns in 100_000, 1_000_000:
            found = (model.efficiency(unknowns, 10**n) for n in (2, 3, 4))
            shares = ("too big" if share is None else f"{share:7.1%}" for share in found)
            print(f"  {title:>12}, {unknowns:9,} unknowns each:", *shares)


def measure(dofs: int, preloaded: str) -> None:
    """Run each estimator twice: for the time, and then for the calls, whose counting is slow."""
    from mpi4py import MPI

    from dgapost.mesh.domain import layout_of

    comm, calls = MPI.COMM_WORLD, Counter[tuple[str, str, str]]()
    hook = ctypes.c_void_p.in_dll(ctypes.CDLL(preloaded), "listener")
    listener = Listener(lambda a, n, b, c: record(calls, a.decode(), n, b.decode(), c.decode()))
    for estimator in "residual", "sharp":
        # The loop is left early, since a run's last level does not check the memory for the next.
        case = dgapost.load("l_shape_load", f"estimator.name={estimator}", "adapt.max_dofs=1e9")
        seconds = first_level_with(dofs, case, calls)[1]
        hook.value = ctypes.cast(listener, ctypes.c_void_p).value
        step, _, counted = first_level_with(dofs, case, calls)
        hook.value = None
        layout, work = layout_of(step.domain), comm.size * seconds / step.dofs
        most, keys = comm.reduce(counted, lambda a, b: a | b), comm.gather(layout.cells.keys)
        if most and keys:
            print(
                f"{estimator}, {step.dofs} unknowns: {1e6 * work:.1f} core microseconds each, "
                f"{layout.cell_map.num_ghosts / layout.owned**0.5:.1f} sqrt(cells) ghosts"
            )
            show(most, work, np.concatenate(keys))


if len(sys.argv) > 2:
    measure(int(sys.argv[1]), sys.argv[2])
else:
    with tempfile.TemporaryDirectory() as folder:
        mpicc = shutil.which("mpicc", path=os.path.dirname(sys.executable)) or "mpicc"
        source, built = Path(__file__).with_name("count_calls.c"), Path(folder, "count.so")
        subprocess.run([mpicc, "-shared", "-fPIC", source, "-o", built, "-ldl"], check=True)
        os.environ["LD_PRELOAD"] = str(built)
        # PETSc finds its senders in this way on many ranks, and by a dense call on few.
        os.environ["PETSC_OPTIONS"] = "-build_twosided ibarrier"
        print(launch.python(2, __file__, *sys.argv[1:] or [800_000], built), end="")
