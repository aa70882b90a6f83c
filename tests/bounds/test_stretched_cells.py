"""The bounds on plates and needles, against true errors and goals."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from support import once
from test_layers import on_the_axes, towards

import dgapost
from dgapost import Dirichlet, Goal, Method, Neumann, Problem, Robin
from dgapost.estimators import round_off
from dgapost.mesh.domain import layout_of
from dgapost.mesh.refining.halving import heights

EXACT = "sin(2*x + y) * exp(z)"
INTEGRAL = (np.e - 1) * (np.sin(1) + np.sin(2) - np.sin(3)) / 2

MESHES = {
    "needles": lambda x: 6 * on_the_axes(x),
    "plates": lambda x: 6 * (x[..., 0] == 0).all(axis=1),
}
BOUNDARIES = {
    "dirichlet": {"default": Dirichlet("exact")},
    "natural": {
        "left": Robin(coefficient=3, value="exact"),
        "bottom": Dirichlet("exact"),
        "default": Neumann("exact"),
    },
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("mesh", "boundary", "method", "estimator"),
    [
        ("needles", "dirichlet", "conforming", "sharp"),
        ("plates", "natural", "conforming", "sharp"),
        ("needles", "natural", "sipg", "sharp"),
        ("plates", "dirichlet", "sipg", "flux"),
    ],
)
def test_the_bounds_hold_on_cells_that_are_4000_times_as_long_as_thick(
    mesh, boundary, method, estimator
):
    domain = towards(dgapost.shape("unit_cube", 1), MESHES[mesh])
    layout = layout_of(domain)
    assert (layout.diameter / heights(layout.cell, layout.corners)).max() > 4000
    problem = Problem(exact=EXACT, boundary=BOUNDARIES[boundary])
    step = once(
        problem,
        domain,
        method=Method(method, 2),
        estimator=estimator,
        goals={"u": Goal(integral="default")},
    )
    level = step.history[-1]
    assert level["guaranteed"] and step.goals["u"].guaranteed
    assert (level["lower_bound"] or 0) <= level["error"] <= level["estimate"]
    assert step.goals["u"].lower <= INTEGRAL <= step.goals["u"].upper


def test_the_allowance_for_round_off_covers_the_last_digit_across_a_thin_strip():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, 1e-5)], (2, 2))
    problem = Problem(boundary={"default": Dirichlet(1)})
    step = once(problem, dgapost.from_dolfinx(mesh), method=Method("conforming", 2))
    digits = dolfinx.fem.Function(step.solution.function_space)
    digits.x.array[::2] = np.spacing(1.0)
    square = dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.grad(digits) ** 2 * ufl.dx))
    assert np.sqrt(square) < round_off.of_values(step._solution) < 1e4 * np.sqrt(square)
