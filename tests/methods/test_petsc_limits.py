"""What PETSc and MUMPS cannot do is refused or worked around."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import on_ranks, once

import dgapost
from dgapost import Method, Problem
from dgapost.methods import indices, options, solvers
from dgapost.methods.system import System


@pytest.mark.parametrize("name", ["sipg", "conforming"])
@pytest.mark.parametrize("degree", [1, pytest.param("auto", marks=pytest.mark.long)])
def test_more_unknowns_than_petsc_can_number_are_refused(monkeypatch, name, degree):
    monkeypatch.setattr(indices, "MOST", 8)
    with pytest.raises(dgapost.SolveError, match=r"only 8\. .*64-bit"):
        once(Problem(source=1), dgapost.shape("unit_interval", 8), method=Method(name, degree))


def test_an_old_petsc_says_that_it_cannot_tell_unused_options(monkeypatch):
    monkeypatch.setattr(options, "PETSc", SimpleNamespace(Options=object))
    step = once(Problem(source=1), dgapost.shape("unit_interval", 8), solver={"ksp_rtoll": 1})
    assert step.notes == ("PETSc before 3.23 cannot tell whether it used solver.ksp_rtoll.",)


def one_negative_eigenvalue(size):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    rows = np.array_split(np.eye(size) - 2 / size, comm.size)[comm.rank]
    with System(comm, 2, symmetric=True, load=np.ones(len(rows))) as system:
        columns = np.broadcast_to(np.arange(size), rows.shape)
        system.matrix = system.from_rows(columns, rows, len(rows))
        unknowns, report = solvers.solve(system, solvers.Request())
        own_root = solvers._with_defaults({}, system).get("mat_mumps_icntl_13") == 1
    return unknowns.mean(), report.indefinite, own_root


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_a_negative_pivot_is_found_on_any_ranks(ranks):
    # PETSc's MatGetInertia demands that option in parallel.
    assert on_ranks(ranks, one_negative_eigenvalue, 40) == (pytest.approx(-1), True, ranks > 1)
