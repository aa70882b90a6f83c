"""Start MPI, PETSc and DOLFINx in the order and the environment that they need."""

import functools
import importlib
import importlib.util
import os
import sys

from dgapost.errors import DgapostError

_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "MV2_COMM_WORLD_SIZE": "MV2_COMM_WORLD_RANK",
}

_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
# A BLAS that is loaded already has started a thread for each core, unless it was told otherwise.
_LATE = "numpy" in sys.modules and not any(name in os.environ for name in _THREADS)


def launch() -> tuple[int, int]:
    """Return the rank and the size that the launcher announced, without starting MPI."""
    for size, rank in _LAUNCHERS.items():
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def prepare_environment() -> None:
    """Set the variables that are read when BLAS and MPI load, unless the user has."""
    for name in _THREADS:
        os.environ.setdefault(name, "1")
    # An unusable RDMA device stops MPI from starting, and a single host has no use for one.
    size = launch()[1]
    if size == 1 or os.environ.get("MPI_LOCALNRANKS") == str(size):
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")


@functools.cache
def start() -> None:
    """Load the libraries, or say what is wrong with the installation."""
    if importlib.util.find_spec("dolfinx") is None:
        raise DgapostError(
            "DOLFINx is not installed. On Linux x86_64 install dgapost with its extra 'binary' "
            '(in a clone: pip install ".[binary]"); elsewhere get it from conda or Docker.'
        )
    # In this order: the binary wheel finds libmpi only after mpi4py has loaded it.
    mpi, dolfinx = (importlib.import_module(name) for name in ("mpi4py.MPI", "dolfinx"))
    if mpi.COMM_WORLD.size == 1 < launch()[1]:
        raise DgapostError(
            f"{launch()[1]} processes were started, but each one runs alone: this mpirun belongs "
            f"to another MPI. Use the environment's own, in {os.path.dirname(sys.executable)}."
        )
    if not dolfinx.__version__.startswith("0.11."):
        raise DgapostError(f"dgapost needs DOLFINx 0.11, and found {dolfinx.__version__}.")
    if dolfinx.default_scalar_type.__name__ != "float64":
        raise DgapostError("dgapost needs a DOLFINx and PETSc built for real double precision.")
    if _LATE and mpi.COMM_WORLD.size > 1:
        importlib.import_module("threadpoolctl").threadpool_limits(1)


def versions() -> dict[str, str]:
    """Return the versions of dgapost and of the libraries under it."""
    start()
    load = importlib.import_module
    library = load("mpi4py.MPI").Get_library_version().strip("\0").splitlines()[0]
    return {
        "dgapost": load("dgapost").__version__,
        "dolfinx": load("dolfinx").__version__,
        "petsc": ".".join(map(str, load("petsc4py.PETSc").Sys.getVersion())),
        "mpi": " ".join(library.replace("Version:", "").split()),
    }
