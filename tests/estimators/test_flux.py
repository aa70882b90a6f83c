import dolfinx
import numpy as np
import pytest
import ufl
from random_problems import draw
from support import once

import dgapost
from dgapost import Dirichlet, Method, Neumann, Problem, Robin
from dgapost.calculus import rules
from dgapost.estimators import flux

# Recomputed from the formulas by a separate program: error, nonconformity, upwinding, residual,
# diffusive flux, estimate.
CHECKED = {
    (1e-2, 8): (7.89e-3, 4.36e-3, 6.32e-2, 3.82e-2, 8.69e-3, 1.11e-1),
    (1e-2, 64): (9.30e-4, 4.13e-4, 2.12e-3, 6.12e-4, 1.23e-3, 4.30e-3),
    (1e-4, 8): (1.69e-3, 2.71e-3, 6.94e-2, 6.64e-2, 8.43e-4, 1.35e-1),
    (1e-4, 64): (1.00e-4, 6.79e-5, 6.70e-3, 5.80e-3, 1.60e-4, 1.26e-2),
}


@pytest.mark.long
@pytest.mark.parametrize(("eps", "n"), CHECKED)
def test_the_checked_table(eps, n):
    step = dgapost.solve(
        **dgapost.load("esv", f"parameters.eps={eps}", f"mesh.n={n}", "adapt.max_levels=1")
    )
    parts = [
        step.estimate.parts[k] for k in ("nonconformity", "upwinding", "residual", "diffusive_flux")
    ]
    assert [step.error, *parts, step.estimate.total] == pytest.approx(CHECKED[eps, n], rel=0.03)
    assert step.estimate.guaranteed


@pytest.mark.long
@pytest.mark.parametrize("name", ["sipg", "iipg", "nipg"])
@pytest.mark.parametrize("seed", range(9), ids=lambda s: f"dim{s % 3 + 1}-degree{s // 3 + 1}")
def test_local_conservation(seed, name):
    """Lemma 2.1: the residual's moments up to degree l vanish."""
    case = draw(seed)
    degree = case["method"].degree
    case |= {"method": Method(name, degree), "solver": {"pc_type": "lu"}}
    solution = dgapost.solve(**case)._solution
    scheme = solution.scheme
    for flux_degree in degree - 1, degree:
        estimation = flux.EquilibratedFlux(
            scheme, dgapost.Estimator("flux", flux_degree=flux_degree)
        )
        level, terms = estimation.bound(solution).level, estimation.terms
        program = scheme.model.program(
            ("lemma", flux_degree), terms.residual, ufl.div(terms.t), ufl.div(terms.q)
        )
        points = level.points(rules.cell_rule(level.cell, scheme.quadrature), level.owned)
        element = scheme.symbols.element(flux_degree)
        residual, *sizes = (np.abs(points.moments(element, v)).max() for v in points.run(program))
        noise = level.spectrum.largest * level.layout.volume / level.layout.diameter**2
        assert residual < 1e-10 * (sum(sizes) + noise.max())


@pytest.mark.parametrize(
    ("shape", "velocity"),
    [("unit_interval", [1]), ("unit_square", [1, 2]), ("unit_cube", [1, 2, 0])],
)
def test_the_flux_and_the_potential_as_dolfinx_functions(shape, velocity):
    boundary = {"left": Dirichlet(2), "right": Robin(coefficient=3, value=1), "default": Neumann(0)}
    problem = Problem(velocity=velocity, source="x", boundary=boundary)
    step = once(problem, dgapost.shape(shape, 2), method=Method("sipg", 2), estimator="flux")
    sigma, s, mesh = step.flux(), step.potential(), step.domain.mesh
    ds = ufl.Measure("ds", mesh, subdomain_data=step.domain.facet_tags())
    outflow = ufl.dot(sigma, ufl.FacetNormal(mesh))
    x = ufl.SpatialCoordinate(mesh)
    defects = (ufl.div(sigma) - x[0]) ** 2 * ufl.dx + (s - 2) ** 2 * ds(1)
    assert dolfinx.fem.assemble_scalar(dolfinx.fem.form(defects)) < 1e-22
    right = dolfinx.fem.assemble_scalar(dolfinx.fem.form(outflow * ds(2)))
    assert step.boundary_flux["right"] == pytest.approx(right)
    assert sum(step.boundary_flux.values()) == pytest.approx(0.5)
