"""Sections 3 and 4 of Stamm, as dense eigenproblems."""

import basix
import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from support import dense, once

import dgapost
from dgapost import Method, Problem
from dgapost.methods.blocks import BlockMatrix

pytestmark = pytest.mark.long


class Spaces:
    """A solve on the unit square. Its matrices and subspaces are those of discontinuous P2.

    Attributes:
        jumps, norm: The squares of the jumps in (2.3), and of the whole norm (2.4).
        enriched: A basis of V_bs, as the scheme numbers it: each cell's hats, then its bubble.
    """

    def __init__(self, n, left=1, right=1, tau=0):
        numbers = {"left": left, "right": right, "tau": tau}
        problem = Problem(
            diffusion="where(x < 0.5, left, right)", reaction="tau", source=1, parameters=numbers
        )
        self.step = once(problem, dgapost.shape("unit_square", n), method=Method("bsdg"))
        space, mesh = self.step.solution.function_space, self.step.domain.mesh
        eps = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        eps.interpolate(lambda x: np.where(x[0] < 0.5, float(left), float(right)))
        u, v, h = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetArea(mesh)
        jumps = ufl.max_value(eps("+"), eps("-")) / h("+") * ufl.jump(u) * ufl.jump(v) * ufl.dS
        jumps += eps / h * u * v * ufl.ds
        cells = eps * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        cells += dolfinx.fem.Constant(mesh, float(tau)) * u * v * ufl.dx
        self.jumps, energy = (
            dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_dense()
            for form in (jumps, cells)
        )
        self.norm = self.jumps + energy

        self.x = space.tabulate_dof_coordinates()[:, :2]
        nodes = self.x.reshape(-1, 6, 2)
        linear = basix.create_element(basix.ElementFamily.P, basix.CellType.triangle, 1)
        self.hats = linear.tabulate(0, space.element.interpolation_points)[0, :, :, 0]
        bubbles = ((nodes - nodes.mean(axis=1, keepdims=True)) ** 2).sum(axis=2) * n**2 / 2
        self.enriched = scipy.linalg.block_diag(*(np.column_stack([self.hats, b]) for b in bubbles))

    def continuous(self, degree):
        """A basis of the continuous functions that vanish on the boundary."""
        x = self.x.reshape(-1, 6, 2)[:, : 3 * degree].reshape(-1, 2)
        points, numbers = np.unique(x.round(9), axis=0, return_inverse=True)
        basis = np.eye(len(points))[numbers][:, (np.abs(points - 0.5) < 0.499).all(axis=1)]
        return basis if degree == 2 else np.kron(np.eye(len(x) // 3), self.hats) @ basis

    def on_enriched(self, matrix):
        return self.enriched.T @ matrix @ self.enriched


def inf_sup(matrix, norm):
    return np.abs(scipy.linalg.eigvalsh(matrix, norm)).min()


@pytest.mark.parametrize(
    ("left", "right", "tau"), [(1, 1, 0), (1e-6, 1e-6, 0), (1, 3, 0), (1, 1, 5)]
)
def test_proposition_3_1_and_corollary_3_1(left, right, tau):
    constants = []
    for n in 4, 8, 12:
        spaces = Spaces(n, left, right, tau)
        matrix = dense(BlockMatrix(spaces.step._solution.level, "bilinear", None))
        norm = spaces.on_enriched(spaces.norm)
        constants.append(inf_sup(matrix, norm))
        # For f = 1, with Friedrichs's constant of the unit square.
        u = spaces.step.solution.x.array
        assert u @ spaces.norm @ u < 1 / (2 * np.pi**2 * left)
    assert min(constants) > 0.3
    assert constants[-1] > 0.98 * constants[-2]
    # Without the bubbles, a scheme with no penalty is not stable.
    hats = np.arange(len(matrix)) % 4 < 3
    assert inf_sup(matrix[hats][:, hats], norm[hats][:, hats]) < 0.1 * constants[-1]


def test_corollary_4_1_needs_continuous_quadratics():
    # The distance of V_bs from the continuous functions, over the jumps. The corollary bounds that
    # from continuous P1, but a bubble whose amplitude varies slowly has next to no jumps.
    ratios = {1: [], 2: []}
    for n in 4, 8:
        spaces = Spaces(n)
        jumping = spaces.enriched @ scipy.linalg.orth(spaces.on_enriched(spaces.jumps), 1e-12)
        for degree, found in ratios.items():
            basis = spaces.continuous(degree)
            products = basis.T @ spaces.norm
            distance = spaces.norm - products.T @ np.linalg.solve(products @ basis, products)
            pencil = (jumping.T @ matrix @ jumping for matrix in (distance, spaces.jumps))
            found.append(np.sqrt(scipy.linalg.eigvalsh(*pencil).max()))
    assert ratios[1][1] > 1.7 * ratios[1][0]
    assert ratios[2][1] < 1.1 * ratios[2][0]
