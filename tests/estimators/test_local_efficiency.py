"""The lower bounds of Ern, Stephansen and Vohralik, and those of Chapter 1 of Vici's thesis.

Each test finds the least constant with which an inequality holds on every cell of a mesh. The
indicators come from dgapost, and the other sides from ``fine_norms``.
"""

import functools

import dolfinx
import numpy as np
import pytest
from fine_norms import Norms
from support import once

import dgapost
from dgapost import Estimator, Method, Problem
from dgapost.estimators import flux
from dgapost.estimators.assembly import assemble_parts
from dgapost.forms import residual

PENALTY = 20


def halves(n):
    """The unit square, with the regions 1 and 2 on the two sides of x = 1/2."""
    mesh = dgapost.shape("unit_square", n).mesh
    cells = np.arange(2 * n * n, dtype=np.int32)
    side = 1 + (dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    return dgapost.from_dolfinx(mesh, dolfinx.mesh.meshtags(mesh, 2, cells, side))


def polynomial_problem(eps, reaction, contrast, speed):
    """All data are polynomials on each cell, and b . n is constant and not 0 on each facet."""
    shape = "(x - 0.5) * x * (1 - x) * y * (1 - y)"
    return Problem(
        diffusion={1: "eps", 2: "eps * k"},
        velocity=["speed * (2 + x/2)", "speed * (0.5 + y/2)"],
        reaction="speed/2 + mu",
        exact={1: shape, 2: f"{shape} / k"},
        boundary={"default": dgapost.Dirichlet(0)},
        parameters={"eps": eps, "mu": reaction, "k": contrast, "speed": speed},
    )


class Paper:
    """The right-hand sides of Section 3, for a scalar K and a mu that are constant on each cell."""

    def __init__(self, problem, domain, u_h):
        self.norms = norms = Norms(problem, domain, u_h, degree=5)
        cells, self.h = norms.sides.cells, norms.h
        self.kappa = norms.diffusion(norms.inside)[:, 0, 0, 0]
        self.mu, self.compression = norms.mu.min(axis=1), np.abs(norms.divergence).max(axis=1)
        self.speed = np.linalg.norm(norms.velocity(norms.inside), axis=2).max(axis=1)
        self.m = np.minimum(self.h / (np.pi * np.sqrt(self.kappa)), self.mu**-0.5)

        # Flags (cell, side): a cell's own sides, and one side of each facet that touches it.
        self.own = cells == norms.inside.cells[:, None]
        vertices = norms.side_vertices.reshape(len(self.h), -1)
        touching = (vertices[:, None, :, None] == norms.side_vertices[:, None]).any(axis=(2, 3))
        self.near = touching & (norms.twin >= np.arange(len(cells)))
        # Flags (cell, cell): those that share a facet, and those that touch.
        self.adjacent = (self.own | self.own[:, norms.twin]) @ self.own.T
        self.touching = touching @ self.own.T

        here, there = self.kappa[cells], self.kappa[cells[norms.twin]]
        self.share = here / (here + there)
        self.diffusive = PENALTY * np.where(norms.interior, self.share * there, here) / norms.area
        self.upwind = np.abs(norms.flow).mean(axis=1) / 2
        self.jumps = norms.sides.integral(norms.jump**2)

    @staticmethod
    def least(flags, values):
        return np.where(flags, values, np.inf).min(axis=1)

    def seminorm(self, facets):
        """Return (3.12)."""
        return np.sqrt(facets @ ((self.diffusive + self.upwind) * self.jumps))

    def chi(self, cells, facets):
        """Return (3.11)."""
        diffusive = self.h / np.sqrt(self.least(cells, self.kappa))
        return np.minimum(diffusive, np.sqrt(self.h / self.least(facets, self.upwind)))

    @property
    def patch_cutoff(self):
        diffusive = self.h / np.sqrt(self.least(self.adjacent, self.kappa))
        return np.minimum(diffusive, self.least(self.adjacent, self.mu) ** -0.5)

    @property
    def rho(self):
        """(3.9) and (3.10)."""
        norms = self.norms
        jumps = norms.by_cell(self.share * norms.sides.norm(norms.flux_jump))
        return self.m * norms.inside.norm(norms.residual), self.m**0.5 * self.kappa**-0.25 * jumps

    def theorem_3_2(self):
        """Return the right-hand sides without C. That of the residual leaves out rho_1."""
        near, own, rho_2 = self.seminorm(self.near), self.seminorm(self.own), self.rho[1]
        chi, chi_own = self.chi(self.touching, self.near), self.chi(self.adjacent, self.own)
        contrast = np.sqrt(self.kappa / self.least(self.touching, self.kappa))
        sigma, peclet = np.sqrt(self.m / self.h) * self.kappa**0.25, self.speed / self.h
        return {
            "nonconformity": (contrast + np.sqrt(self.mu) * chi) * near,
            "convection_2": self.compression / 2 / np.sqrt(self.mu) * chi * near,
            "upwinding": self.patch_cutoff * peclet * chi * near,
            "convection_1": self.m * peclet * chi * near,
            "residual": sigma * rho_2 + (sigma**2 + self.m * peclet * chi_own) * own,
            "diffusive_flux": rho_2 + sigma * own,
        }

    def remark_3_4(self):
        """Return the bounds on rho_1 and rho_2 without C."""
        error, root, c = np.sqrt(self.norms.energies()), np.sqrt(self.kappa), self.compression / 2
        alpha_1 = (self.mu + c) / np.sqrt(self.mu) + self.speed / root
        alpha_2 = (np.abs(self.mu - c) + self.speed / self.h) / np.sqrt(self.mu)
        weight = np.sqrt(self.m * root)
        return (
            self.m * (root / self.h + np.minimum(alpha_1, alpha_2)) * error,
            weight * (self.adjacent @ ((1 + self.m * alpha_1) * error / weight)),
        )

    def jump_seminorm(self):
        """Return (3.18)."""
        norms, cells = self.norms, self.norms.sides.cells
        contrast = self.kappa / self.least(self.touching, self.kappa)
        weight = contrast[cells] * self.diffusive + self.mu[cells] * norms.area
        flow = (self.patch_cutoff * self.least(self.adjacent, -self.speed)) ** 2
        of_facet = (self.own[cells] | self.own[cells[norms.twin]]) @ (
            self.jumps * np.where(norms.interior, 0.5, 1)
        )
        squares = weight * self.jumps + flow[cells] / norms.area * of_facet
        return np.sqrt((squares * np.where(norms.interior, 0.5, 1)).sum())


# eps, mu, the contrast and the speed. Each list ends four decades beyond the entry before.
FAMILIES = {
    "convection": [(eps, 1, 1, 1) for eps in (1, 1e-2, 1e-4, 1e-8)],
    "reaction": [(1, mu, 1, 1) for mu in (1, 1e3, 1e6, 1e10)],
    "contrast": [(1, 1, k, 1) for k in (1, 1e4, 1e8)],
    "a layer of low diffusion": [(1 / k, 1, k, 1) for k in (1, 1e4, 1e8)],
}


def solved(domain, name, parameters):
    problem, estimator = polynomial_problem(*parameters), Estimator(name, flux_degree=1)
    return problem, once(problem, domain, method=Method(penalty=PENALTY), estimator=estimator)


@functools.cache
def local_constants(n, parameters):
    """Return those of Theorem 3.2 and Remark 3.4, for the solution and for a disturbed one.

    The proofs do not use the scheme's equations, and the disturbance lifts eta_R above rho_1.
    """
    problem, step = solved(halves(n), "flux", parameters)
    solution, u_h, rows = step._solution, step.solution.copy(), []
    estimation = flux.EquilibratedFlux(solution.scheme, Estimator("flux", flux_degree=1))
    for size in 0, 0.1:
        noise = np.random.default_rng(n).normal(size=(step.cells, 1))
        u_h.x.array[u_h.function_space.dofmap.list] += size * noise
        solution.level = solution.level.with_function(solution.scheme.u, u_h)
        paper, parts = Paper(problem, step.domain, u_h), estimation.bound(solution).parts
        parts["residual"] = parts["residual"] - paper.rho[0]
        rows.append([(parts[name] / side).max() for name, side in paper.theorem_3_2().items()])
        rows[-1] += [(rho / side).max() for rho, side in zip(paper.rho, paper.remark_3_4())]
    return np.max(rows, axis=0)


def global_ratios(domain, parameters):
    """Return the constants of (3.19), and of (3.20) with dgapost's seminorm; then eta's own."""
    problem, step = solved(domain, "flux-augmented", parameters)
    paper, estimate = Paper(problem, domain, step.solution), step.estimate
    error, bound = paper.norms.augmented(), estimate.quantities["augmented_estimate"]
    assert estimate.guarantees["augmented_estimate"]
    assert bound >= error
    return (
        bound / (error + paper.jump_seminorm()),
        estimate.total / (error + estimate.parts["jump_seminorm"]),
        estimate.quantities["energy_estimate"] / paper.norms.energy(),
    )


@functools.cache
def global_constants(n, parameters):
    return np.array(global_ratios(halves(n), parameters))


def assert_settled(constants):
    """The last row needs hardly larger constants than those before it."""
    assert (constants[-1] < 1.25 * np.max(constants[:-1], axis=0)).all(), constants


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_theorem_3_2_in_each_parameter(family):
    constants = np.array([local_constants(4, parameters) for parameters in FAMILIES[family]])
    assert (constants.max(axis=0) > 0).all()
    assert_settled(constants)


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_theorems_3_4_and_3_5_in_each_parameter(family):
    constants = np.array([global_constants(4, parameters) for parameters in FAMILIES[family]])
    assert_settled(constants[:, :2])
    if family == "convection":  # What the augmented norm is for.
        assert constants[-1, 2] > 3 * constants[0, 2]


@pytest.mark.long
def test_theorems_3_2_to_3_5_under_refinement():
    for find in local_constants, lambda *case: global_constants(*case)[:2]:
        tables = [
            np.array([[find(n, parameters) for n in (4, 8, 16)] for parameters in family])
            for family in FAMILIES.values()
        ]
        for table in tables:
            assert_settled(table.max(axis=1))
        assert_settled(np.concatenate(tables).max(axis=0))


@pytest.mark.long
def test_theorems_3_3_to_3_5_with_hanging_nodes():
    domains = [dgapost.refine(halves(n), np.arange(0, 2 * n * n, 5), hanging=True) for n in (4, 8)]
    table = np.array([[global_ratios(d, p)[:2] for d in domains] for p in FAMILIES["convection"]])
    assert_settled(table.max(axis=1))
    assert_settled(table.max(axis=0))


def thesis_constants(n, degree, eps):
    """Return those of Theorem 1.4.1, and of (i) and (ii) of Theorem 1.4.4."""
    shape = "x * (1 - x) * y * (1 - y) * (x - 0.3)^2 * (y + 1)"
    problem = Problem(diffusion="eps", exact=shape, parameters={"eps": eps})
    method = Method(degree=degree, penalty=PENALTY * degree**2)
    step = once(problem, dgapost.shape("unit_square", n), method=method, estimator="residual")
    scheme, norms = step._solution.scheme, Norms(problem, step.domain, step.solution)
    terms = scheme.pde(), scheme.penalty, scheme.data.size, degree
    parts = assemble_parts(
        step._solution.level,
        "residual",
        residual.PARTS,
        lambda w: residual.indicator_form(*terms, w),
    )
    errors = norms.energies()
    around = errors + norms.by_cell(errors[norms.sides.cells[norms.twin]] * norms.interior)
    return np.sqrt(
        [
            errors.sum() / step.estimate.total**2,
            (parts["residual"] / errors).max(),
            (parts["flux_jump"] / around).max(),
        ]
    )


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
def test_theorems_1_4_1_and_1_4_4(degree):
    """The thesis has eps = 1. Another only scales both sides."""
    constants = np.array([thesis_constants(n, degree, 1) for n in (4, 8, 16)])
    assert constants[:, 0].max() < 1
    assert_settled(constants)
    assert thesis_constants(4, degree, 1e-6) == pytest.approx(constants[0])
