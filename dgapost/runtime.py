"""Start MPI, PETSc and DOLFINx in the order and the environment that they need."""

import functools
import gc
import importlib
import importlib.util
import os
import sys
from typing import Any

from dgapost.errors import DgapostError
from dgapost.launchers import Launch, launch, speaks_pmix
from dgapost.terminal import restore_signals

_WITHIN_A_HOST = "self,sm,tcp"
_OUR_TRANSPORTS = "DGAPOST_SET_UCX_TLS"
_INSTALL = (
    "On Linux x86_64 install dgapost with its extra 'binary' "
    '(in a clone: pip install ".[binary]"); elsewhere get DOLFINx from conda or Docker.'
)

_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
# A BLAS that is loaded already has started a thread for each core, unless it was told otherwise.
_LATE = "numpy" in sys.modules and not any(name in os.environ for name in _THREADS)


class _MpiFirst:
    """Loads mpi4py when a script imports DOLFINx itself. The wheel finds libmpi only after that."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        """Find nothing, so that the import goes on as it would."""
        if name in ("dolfinx.cpp", "petsc4py.PETSc") and "mpi4py.MPI" not in sys.modules:
            _require_own_launcher()
            importlib.import_module("mpi4py.MPI")


def prepare_environment() -> None:
    """Set the variables that are read when BLAS and MPI load, unless the user has."""
    sys.meta_path.insert(0, _MpiFirst)
    for name in _THREADS:
        os.environ.setdefault(name, "1")
    # An unusable RDMA device stops MPI from starting, and a single host has no use for one.
    if launch().one_host:
        if "UCX_TLS" not in os.environ:
            os.environ["UCX_TLS"] = os.environ[_OUR_TRANSPORTS] = _WITHIN_A_HOST
    # A script that imported dgapost may have launched this job, and passed its setting on.
    elif os.environ.pop(_OUR_TRANSPORTS, "") == os.environ.get("UCX_TLS") == _WITHIN_A_HOST:
        del os.environ["UCX_TLS"]


def _load(module: str, failure: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, OSError, RuntimeError, AssertionError) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")
        raise DgapostError(f"{failure} ({cause}). {_INSTALL}") from error
    finally:
        restore_signals()


def _foreign(launched: Launch) -> DgapostError:
    if launched.variable.startswith("SLURM"):
        cause = "srun did not connect them. Give it the --mpi that suits this MPI (srun --mpi=list)"
        cause += ", or use the environment's own mpirun"
    else:
        cause = "this launcher belongs to another MPI. Use the environment's own mpirun"
    return DgapostError(
        f"{launched.size or 'several'} processes were started, but each one runs alone: {cause}, "
        f"in {os.path.dirname(sys.executable)}. For separate runs, start each with mpirun -n 1."
    )


def _has_binary_mpi() -> bool:
    """Tell whether the MPI that will load is the MPICH of the extra 'binary'."""
    metadata = importlib.import_module("importlib.metadata")  # It is slow to load.
    try:
        for name in "dolfinx-solver-real", "mpich":
            metadata.distribution(name)
    except metadata.PackageNotFoundError:
        return False
    return "MPI4PY_LIBMPI" not in os.environ


def _require_own_launcher() -> None:
    """Refuse a launcher that speaks PMIx. The wheel's MPICH does not, and aborts as it starts."""
    if "mpi4py.MPI" in sys.modules or not (speaks_pmix() and _has_binary_mpi()):
        return
    variable = launch().variable
    own = f"the environment's own mpirun, in {os.path.dirname(sys.executable)}"
    if variable.startswith("SLURM"):
        cure = f"Use srun --mpi=pmi2, or {own}"
    elif variable == "PMI_SIZE":
        cure = "Unset PMIX_NAMESPACE and PMIX_RANK, which the shell has from another launcher"
    else:
        cure = f"This launcher belongs to another MPI, such as Open MPI. Use {own}"
    raise DgapostError(f"the MPICH of this environment cannot start under PMIx. {cure}.")


@functools.cache
def start() -> None:
    """Load the libraries, or say what is wrong with the installation."""
    if importlib.util.find_spec("dolfinx") is None:
        raise DgapostError(f"DOLFINx is not installed. {_INSTALL}")
    if importlib.util.find_spec("dgapost.forms") is None:
        raise DgapostError(
            "dgapost.forms is missing, as in a checkout without symbolic links. "
            "Install it without -e, or clone it with git -c core.symlinks=true."
        )
    first = "petsc4py.PETSc" not in sys.modules and "dolfinx" not in sys.modules
    _require_own_launcher()
    # In this order: the binary wheel finds libmpi only after mpi4py has loaded it.
    mpi = _load("mpi4py.MPI", "dgapost needs mpi4py and an MPI, which do not load")
    if mpi.COMM_WORLD.size == 1 and launch().parallel:
        raise _foreign(launch())
    _load("petsc4py.PETSc", "dgapost needs a DOLFINx with PETSc, but petsc4py does not load")
    dolfinx = _load("dolfinx", "DOLFINx does not load, or was built without petsc4py")
    if not dolfinx.__version__.startswith("0.11."):
        raise DgapostError(f"dgapost needs DOLFINx 0.11, and found {dolfinx.__version__}.")
    if dolfinx.default_scalar_type.__name__ != "float64":
        raise DgapostError("dgapost needs a DOLFINx and PETSc built for real double precision.")
    if first:  # No mesh or solver exists yet. Searching the libraries for cycles takes 0.1 s.
        gc.freeze()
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
