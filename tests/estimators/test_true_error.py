import math

import dolfinx
import numpy as np
import pytest
from support import once

import dgapost
from dgapost.calculus import cubature
from dgapost.problem.model import Model


def integral(shape, n, formula):
    domain = dgapost.shape(shape, n)
    model = Model(dgapost.Problem(source=formula), domain)
    values, resolved = cubature.integrate(
        model.bind(domain), model.program("f", model.data.source), 2, 0
    )
    assert resolved
    return values.sum()


@pytest.mark.parametrize("shape", ["unit_interval", "unit_square", "unit_cube"])
def test_layers_between_all_gauss_points_count(shape):
    assert integral(shape, 1, "1 + 1e7 * exp(-1e7 * (1 - x))") == pytest.approx(2, rel=2e-3)


def test_a_singularity_as_strong_as_kelloggs():
    angles = (np.arange(10_000) + 0.5) * math.pi / 40_000
    exact = 2 * math.pi * np.mean(np.cos(angles) ** -0.2) / 0.2
    assert integral("square", 2, "hypot(x, y)^-1.8") == pytest.approx(exact, rel=5e-3)


def test_kelloggs_solution_has_its_energy():
    # With zero data u_h = 0, so the error is the norm of u, which Green's formula also gives.
    case = dgapost.load("kellogg")
    model = Model(case["problem"], case["domain"])
    level, data = model.bind(case["domain"]), model.data
    green = model.program("green", data.normal_flux(data.exact) * data.exact)
    expected = level.over_sides(green, 20, level.layout.boundary_sides)[0].sum()
    zero = dgapost.load("kellogg", "boundary.default.dirichlet=0")
    assert once(zero["problem"], zero["domain"]).error ** 2 == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize(("cells", "noted"), [(2, True), (64, False)])
def test_a_reference_solution_that_the_mesh_cannot_hold_gets_a_note(cells, noted):
    space = dolfinx.fem.functionspace(dgapost.shape("unit_interval", 32).mesh, ("Lagrange", 3))
    reference = dolfinx.fem.Function(space)
    reference.interpolate(lambda x: np.exp(-40 * x[0]))
    problem = dgapost.Problem(reaction=1600, source=0, exact=reference)
    step = once(problem, dgapost.shape("unit_interval", cells), estimator="residual")
    assert any("The true error may be too small" in note for note in step.notes) == noted
