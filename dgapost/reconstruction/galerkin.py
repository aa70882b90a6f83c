"""Minimise a potential's energy by a factorisation, where the diagonal would be too slow."""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from dgapost.calculus.frame import batches, node_sums
from dgapost.errors import SolveError, exhausted
from dgapost.methods import solvers
from dgapost.methods.solvers import Kept
from dgapost.methods.system import System
from dgapost.reconstruction.conjugate_gradients import DenseTerm, Term

_SHIFT = 1e-13
"""Added to the diagonal, relatively, so that a constant that costs no energy does no harm."""


def _tensors(term: Term | DenseTerm, rows: slice) -> np.ndarray:
    """Return the matrices of some of a term's cells or sides."""
    if isinstance(term, DenseTerm):
        return term.factor[rows].swapaxes(1, 2) @ term.factor[rows]
    products = np.einsum("ajn,bjm->abnm", term.table, term.table, optimize=True)
    return np.tensordot(term.metric[..., rows], products, ((0, 1), (0, 1)))


def _matrix(system: System, space: Any, terms: Sequence[Term | DenseTerm], free: np.ndarray) -> Any:
    """Return the energy's matrix. An unknown that is not ``free`` has only a 1 on the diagonal."""
    index_map = space.dofmap.index_map
    owned = index_map.size_local
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    numbers = np.where(free, numbers, -1).astype(PETSc.IntType)
    # Only the first term has a row for every cell, and the others couple no further unknowns.
    dofs = terms[0].dofs
    at_rim = np.broadcast_to((dofs >= owned).any(axis=0), dofs.shape)
    room = [
        np.minimum(len(dofs) * node_sums(space, dofs, counted)[:owned], most).astype(PETSc.IntType)
        for counted, most in ((np.ones(dofs.shape), owned), (at_rim, index_map.size_global - owned))
    ]
    matrix = system.keep(PETSc.Mat())
    matrix.createAIJ(((owned, None),) * 2, nnz=room if owned else (0, 0), comm=system.comm)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for term in terms:
        size, count = term.dofs.shape
        for rows in batches(count, size) if count else ():
            places = np.ascontiguousarray(numbers[term.dofs[:, rows]].T)
            tensors = _tensors(term, rows)
            np.einsum("cii->ci", tensors)[:] *= 1 + _SHIFT
            matrix.setValuesRCV(places, places, tensors.reshape(len(places), -1), addv=True)
    held = (index_map.local_range[0] + np.flatnonzero(~free[:owned])).astype(PETSc.IntType)[:, None]
    if len(held):
        matrix.setValuesRCV(held, held, np.ones(held.shape), addv=True)
    matrix.assemble()
    return matrix


def minimiser(
    space: Any, terms: Sequence[Term | DenseTerm], load: np.ndarray, fixed: np.ndarray, kept: Kept
) -> np.ndarray | None:
    """Return the x, 0 at the ``fixed`` unknowns, that minimises x . A x - 2 load . x. Collective.

    ``kept`` holds the factors for further loads. The result is None if the solver fails.
    """
    index_map = space.dofmap.index_map
    free = np.ones(len(load), bool)
    free[fixed] = False
    right = (load * free)[: index_map.size_local]
    request = solvers.Request(kept=kept)
    try:
        if (solved := solvers.solve_again(right, request)) is None:
            with System(space.mesh.comm, space.mesh.topology.dim, True, load=right) as system:
                system.matrix = _matrix(system, space, terms, free)
                solved = solvers.solve(system, request)
    except SolveError as error:
        if exhausted(error):
            raise
        return None
    x = dolfinx.la.vector(index_map)
    x.array[: len(right)] = solved[0]
    x.scatter_forward()
    return x.array * free
