"""A grid's line that is taken to lie on a facet is counted in the bounds."""

from mpi4py import MPI

import dolfinx

import dgapost
from dgapost import Dirichlet, Field, Goal, Problem
from dgapost.problem.model import Model


def test_a_line_that_a_mesher_missed_widens_the_interval():
    line = 0.5 + 1.5e-11
    fields = {"k": Field([1e-3, 1], box=[line - 0.6, line + 0.6])}
    sides = {"left": Dirichlet(0), "right": Dirichlet(1)}
    problem = Problem(diffusion="k", fields=fields, boundary=sides)
    goals, adapt = {"q": Goal(outflow="left")}, dgapost.Adapt(max_levels=1)
    step = dgapost.solve(problem, dgapost.shape("unit_interval", 2), goals=goals, adapt=adapt)
    found = step.goals["q"]
    assert found.guaranteed
    assert found.lower <= 1 / (line / 1e-3 + 1 - line) <= found.upper


def test_cells_that_are_taken_for_parallelograms_widen_the_bounds():
    def misfit(shift):
        mesh = dolfinx.mesh.create_unit_square(
            MPI.COMM_SELF, 2, 2, dolfinx.mesh.CellType.quadrilateral
        )
        mesh.geometry.x[(mesh.geometry.x[:, :2] == 0.5).all(axis=1), 0] += shift
        k = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
        k.x.array[:] = 1
        domain = dgapost.shape("unit_square", 1)
        return Model(Problem(diffusion=k), domain).place(domain).misfit

    assert misfit(0) == 0
    assert misfit(2e-11) >= 2e-11 / 0.5
