"""Tell from the environment how a process was launched, before MPI starts."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class _Variables:
    """The names under which a launcher tells each process where it stands. Some tell less."""

    rank: str
    size: str = ""
    ranks_here: str = ""
    nodes: str = ""


# An MPI's own launcher comes first: its ranks inherit the batch system's variables, which then
# describe its daemons.
_LAUNCHERS = (
    _Variables("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    _Variables("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE"),
    _Variables("PMI_RANK", "PMI_SIZE", "MPI_LOCALNRANKS"),  # MPICH, Intel MPI, srun --mpi=pmi2
    _Variables("JSM_NAMESPACE_RANK", "JSM_NAMESPACE_SIZE", "JSM_NAMESPACE_LOCAL_SIZE"),  # jsrun
    _Variables("FLUX_TASK_RANK", "FLUX_JOB_SIZE", nodes="FLUX_JOB_NNODES"),
    _Variables("PALS_RANKID"),  # HPE Cray's mpiexec
    _Variables("ALPS_APP_PE"),  # aprun
    _Variables("PMI_ID"),  # MPICH's mpiexec -pmi-port
    # A batch script has SLURM_PROCID and SLURM_NTASKS too. Only srun sets those of a step.
    _Variables("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", nodes="SLURM_STEP_NUM_NODES"),
    _Variables("PMIX_RANK", "SLURM_NTASKS"),
    _Variables("PMIX_RANK"),
    _Variables("PMI_RANK"),
)


@dataclass(frozen=True)
class Launch:
    """What the launcher announced.

    Attributes:
        rank: This process's rank.
        size: The number of processes, or None if the launcher does not tell.
        one_host: Whether all of them are known to be on this host.
        variable: The variable that shows the launcher.
    """

    rank: int = 0
    size: int | None = 1
    one_host: bool = True
    variable: str = ""

    @property
    def parallel(self) -> bool:
        """Whether more than one process is known to have been started."""
        return self.rank > 0 or (self.size or 1) > 1


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def launch() -> Launch:
    """Return what the launcher announced, or a single process if there is none."""
    for names in _LAUNCHERS:
        rank = _number(names.rank)
        size = _number(names.size)
        if rank is None or (names.size and size is None):
            continue
        if names.rank == "SLURM_PROCID" and "SLURM_PTY_PORT" in os.environ and os.isatty(0):
            break  # The shell of srun --pty, in which a command runs once.
        here = size is not None and size in (1, _number(names.ranks_here))
        return Launch(rank, size, here or _number(names.nodes) == 1, names.size or names.rank)
    return Launch()


def speaks_pmix() -> bool:
    """Tell whether MPI is told to connect by PMIx, as under Open MPI's launcher."""
    if "MPIR_CVAR_PMI_VERSION" in os.environ:  # MPICH then looks for no other protocol.
        return False
    return "PMIX_NAMESPACE" in os.environ or launch().variable.startswith(("OMPI", "PMIX"))
