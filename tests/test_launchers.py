"""Launchers and installations that this machine does not have, as mocks."""

import os

import pytest
from support import command, python

from dgapost import runtime
from dgapost.launchers import launch

BATCH = "SLURM_PROCID=0 SLURM_NTASKS=8 SLURM_JOB_NUM_NODES=2"
SRUN = "SLURM_PROCID=3 SLURM_NTASKS=8 SLURM_STEP_NUM_TASKS=8 SLURM_STEP_NUM_NODES="
DAEMONS = "SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2 SLURM_STEP_NUM_NODES=2"
OPEN_MPI = "OMPI_COMM_WORLD_RANK=3 OMPI_COMM_WORLD_SIZE=8 PMIX_RANK=3 OMPI_COMM_WORLD_LOCAL_SIZE="
# The variables, and then the rank, the size and whether the network may be shut out.
LAUNCHES = {
    "none": ("", 0, 1, True),
    "batch script": (BATCH, 0, 1, True),
    "srun pmix": (f"{SRUN}2 PMIX_RANK=3", 3, 8, False),
    "srun pmix, one node": (f"{SRUN}1 PMIX_RANK=3", 3, 8, True),
    "srun pmi2": (f"{SRUN}2 PMI_RANK=3 PMI_SIZE=8", 3, 8, False),
    "srun from a shell of salloc": (f"{SRUN}2 SLURM_PTY_PORT=1", 3, 8, False),
    "hydra": ("PMI_RANK=3 PMI_SIZE=8 MPI_LOCALNRANKS=8", 3, 8, True),
    "hydra in slurm": (f"{DAEMONS} PMI_RANK=5 PMI_SIZE=8 MPI_LOCALNRANKS=4", 5, 8, False),
    "hydra alone in a step": (f"{SRUN}2 PMI_RANK=0 PMI_SIZE=1", 0, 1, True),
    "open mpi": (f"{OPEN_MPI}8", 3, 8, True),
    "open mpi in slurm": (f"{DAEMONS} {OPEN_MPI}4", 3, 8, False),
    "flux": ("FLUX_TASK_RANK=3 FLUX_JOB_SIZE=8 FLUX_JOB_NNODES=2", 3, 8, False),
    "jsrun": ("JSM_NAMESPACE_RANK=3 JSM_NAMESPACE_SIZE=8", 3, 8, False),
    "pals": ("PALS_RANKID=0 PALS_LOCAL_SIZE=1", 0, None, False),
    "aprun": ("ALPS_APP_PE=0", 0, None, False),
    "any pmix": ("PMIX_RANK=0", 0, None, False),
}


def variables(text):
    return dict(word.split("=") for word in text.split())


@pytest.mark.parametrize(("text", "rank", "size", "local"), LAUNCHES.values(), ids=LAUNCHES)
def test_only_a_single_host_does_without_the_network(monkeypatch, text, rank, size, local):
    monkeypatch.setattr(os, "environ", variables(text))
    monkeypatch.setattr(os, "isatty", lambda _: False)
    runtime.prepare_environment()
    assert (launch().rank, launch().size, "UCX_TLS" in os.environ) == (rank, size, local)


def test_the_shell_of_an_interactive_job_is_no_launch(monkeypatch):
    monkeypatch.setattr(os, "environ", variables(f"{SRUN}2 SLURM_PROCID=0 SLURM_PTY_PORT=1"))
    monkeypatch.setattr(os, "isatty", lambda _: True)
    assert not launch().parallel


@pytest.mark.parametrize("own", [None, "self,sm,tcp", "rc"])
def test_a_job_inherits_only_the_users_own_transports(monkeypatch, own):
    monkeypatch.setattr(os, "environ", {"UCX_TLS": own} if own else {})
    runtime.prepare_environment()
    os.environ |= variables(f"{SRUN}2")
    runtime.prepare_environment()
    assert os.environ.get("UCX_TLS") == own


@pytest.mark.parametrize(
    ("text", "message"),
    [(f"{SRUN}1 SLURM_PROCID=0", "srun --mpi=list"), ("ALPS_APP_PE=1", "another MPI")],
)
def test_processes_that_mpi_does_not_connect_are_refused(text, message):
    done = command("--version", env=variables(text) | {"DGAPOST_SET_UCX_TLS": ""})
    (line,) = done.stderr.splitlines()
    assert (done.returncode, message in line) == (1, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{OPEN_MPI}8 OMPI_COMM_WORLD_RANK=0 PMIX_NAMESPACE=job", "Open MPI. Use the"),
        (f"{SRUN}1 SLURM_PROCID=0 PMIX_RANK=0 PMIX_NAMESPACE=job", "srun --mpi=pmi2"),
        ("PMI_RANK=0 PMI_SIZE=2 PMIX_NAMESPACE=job", "Unset PMIX_NAMESPACE"),
    ],
)
@pytest.mark.skipif(not runtime._has_binary_mpi(), reason="another MPI may speak PMIx")
def test_a_launcher_that_would_abort_the_wheels_mpi_is_refused(text, message):
    done = command("--version", env=variables(text))
    (line,) = done.stderr.splitlines()
    assert (done.returncode, message in line) == (1, True)


@pytest.mark.parametrize("missing", ["petsc4py", "mpi4py"])
def test_a_missing_library_is_named(missing):
    hide = f"import sys; sys.modules['{missing}'] = None"
    done = python("-c", f"{hide}; from dgapost.cli import main; sys.exit(main(['list']))")
    (line,) = done.stderr.splitlines()
    assert (done.returncode, missing in line, "'binary'" in line) == (1, True, True)


def test_a_dolfinx_that_was_built_without_petsc4py_is_named(tmp_path):
    (tmp_path / "dolfinx.py").write_text("has_petsc4py = False\nassert has_petsc4py\n")
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    (line,) = command("list", env={"PYTHONPATH": path}).stderr.splitlines()
    assert "built without petsc4py" in line


@pytest.mark.long
def test_a_script_may_import_dolfinx_right_after_dgapost():
    done = python("-c", "import dgapost, dolfinx; print(dgapost.shape('unit_square', 1).num_cells)")
    assert (done.returncode, done.stdout.strip()) == (0, "2"), done.stderr
