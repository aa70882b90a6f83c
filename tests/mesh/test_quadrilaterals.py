import numpy as np
import pytest
from support import (
    MESHES,
    assert_same_numbers,
    column,
    measures,
    needs_meshes,
    on_ranks,
    once,
    run,
    slope,
)

import dgapost
from dgapost import Adapt, Dirichlet, Method, Neumann, Problem

QUADS = "mesh.cell=quadrilateral"


def mapped(change, n=3):
    first = dgapost.shape("unit_square", n, cell="quadrilateral")
    change(first.mesh.geometry.x.T)
    return dgapost.from_dolfinx(first.mesh, None, first.facet_tags(), boundaries=first.boundaries)


def shear(x):
    x[0] += 0.6 * x[1]


def trapezoid(x):
    x[0] *= 1 + x[1]


@pytest.mark.long
@pytest.mark.parametrize("change", [shear, trapezoid])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_orders_of_convergence(degree, change):
    boundary = {"left": Neumann("exact"), "default": Dirichlet("exact")}
    problem = Problem(velocity=[-1, 0.5], reaction=1, exact="sin(2*x + y)", boundary=boundary)
    name = "residual" if change is shear else "schoetzau-zhu"
    adapt = Adapt(marking="uniform", max_levels=4)
    steps = dgapost.iterate(
        problem, mapped(change), method=Method("sipg", degree), estimator=name, adapt=adapt
    )
    values = np.array([(s.error, s.estimate.total, s.l2_error()) for s in steps])
    orders = [-slope([1, 2], pair) for pair in values[2:].T]
    assert orders == pytest.approx([degree, degree, degree + 1], abs=0.2)


def test_integrals_and_point_values_on_cells_that_are_not_parallelograms():
    step = once(Problem(exact="x + 2*y"), mapped(trapezoid))
    assert step.domain.volume() == pytest.approx(1.5)
    assert step.integral == pytest.approx(7 / 6 + 5 / 3)
    assert step.evaluate([[1.3, 0.7], [0.2, 0.1]]) == pytest.approx([2.7, 0.4])
    assert step.boundary_flux["bottom"] == pytest.approx(2)


def test_a_cell_that_is_not_convex_is_refused():
    def dent(x):
        x[:2, (x[0] == 1) & (x[1] == 1)] = 0.3

    with pytest.raises(dgapost.InputError, match="degenerate"):
        mapped(dent, 1)


def histories():
    first = dgapost.shape("battery", 1, cell="quadrilateral")
    assert measures(first) == pytest.approx(measures(dgapost.shape("battery", 1)))
    for finer in dgapost.refine(first), dgapost.refine(first, [0]):
        assert measures(finer) == pytest.approx(measures(first))
    assert dgapost.coarsen(dgapost.refine(first)).num_cells == first.num_cells
    uniform = run("l_shape", QUADS, "adapt.marking=uniform", "adapt.max_levels=2")
    assert list(column(uniform, "dofs")) == [48, 192]
    assert uniform.notes == ()
    local = run("l_shape", QUADS, "adapt.max_levels=3")
    assert "split into triangles" in local.notes[0]
    return uniform.history, local.history


@pytest.mark.long
def test_tags_survive_and_the_ranks_agree():
    for serial, parallel in zip(histories(), on_ranks(3, histories)):
        assert_same_numbers(serial, parallel)


@pytest.mark.parametrize("setting", ["estimator.name=flux", "method.name=bsdg"])
def test_what_needs_simplices_says_so(setting):
    with pytest.raises(dgapost.InputError, match=r"needs (simplices|triangles)"):
        run("l_shape", QUADS, setting)


@needs_meshes
def test_the_gmsh_file():
    domain = dgapost.read_mesh(MESHES / "petsc_square_quad.msh")
    adapt = Adapt(marking="uniform", max_levels=2)
    errors = column(dgapost.solve(Problem(exact="sin(x + 2*y)"), domain, adapt=adapt), "error")
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)
    assert measures(dgapost.refine(domain)) == pytest.approx(measures(domain))
