"""A conservation law, -div F(u, grad u) + div G(u) = S(u), and its derivatives."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import ufl
import ufl.checks
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from dgapost.forms.data import Expr, positive_degree


def expanded(expression: Expr) -> Expr:
    """Work out all derivatives, so that those of a function u are written as grad(u)."""
    return apply_derivatives(apply_algebra_lowering(ufl.as_ufl(expression)))


def substituted(expression: Expr, u: Expr, other: Expr) -> Expr:
    """Return an expression in the function u with another in its place."""
    constant = ufl.checks.is_cellwise_constant(other)
    slope = ufl.zero(ufl.grad(u).ufl_shape) if constant else ufl.grad(other)
    return ufl.replace(expanded(expression), {ufl.grad(u): slope, u: other})


def derivatives(expression: Expr, u: Expr) -> tuple[Expr, Expr]:
    """Return the partial derivatives by u and by grad u."""
    value, slope = (ufl.variable(term) for term in (u, ufl.grad(u)))
    marked = ufl.replace(expanded(expression), {ufl.grad(u): slope, u: value})
    by_value, by_slope = (
        ufl.replace(expanded(ufl.diff(marked, term)), {value: u, slope: ufl.grad(u)})
        for term in (value, slope)
    )
    return by_value, by_slope


def entry(tensor: Expr, *indices: Any) -> Expr:
    """Index a tensor. A scalar takes no index."""
    return tensor[indices] if indices else tensor


@dataclass(frozen=True, eq=False)
class Law:
    """-div F + div G = S, for a function u of any shape. The terms are UFL expressions in u.

    Attributes:
        u: The unknown: a DOLFINx function, or a UFL coefficient, of a Lagrange space.
        diffusive_flux: F(u, grad u), which has the shape of grad u; or None.
        convective_flux: G(u), of the same shape; or None.
        source: S(u), which has the shape of u; or None.
        dirichlet: Pairs (g, ds) for u = g on a part of the boundary.
        neumann: Pairs (g, ds) for F n = g. With u in g that is a Robin or a radiation condition.
        quadrature_degree: For all integrals. By default UFL guesses one.
    """

    u: Expr
    _: KW_ONLY
    diffusive_flux: Expr | None = None
    convective_flux: Expr | None = None
    source: Expr | None = None
    dirichlet: Sequence[tuple[Expr, ufl.Measure]] = ()
    neumann: Sequence[tuple[Expr, ufl.Measure]] = ()
    quadrature_degree: int | None = None

    def operator(self, function: Expr) -> Expr:
        """Return -div F + div G of another function: the source for which that is the solution."""
        flux = self.flux(self.convective_flux) - self.flux(self.diffusive_flux)
        return ufl.div(substituted(flux, self.u, function))

    def at(self, u: Expr) -> "Law":
        """Return the same law, written in another unknown."""

        def moved(term: Expr | None) -> Expr | None:
            return None if term is None else substituted(term, self.u, u)

        return replace(
            self,
            u=u,
            diffusive_flux=moved(self.diffusive_flux),
            convective_flux=moved(self.convective_flux),
            source=moved(self.source),
            neumann=[(moved(g), ds) for g, ds in self.neumann],
        )

    @property
    def mesh(self) -> ufl.Mesh:
        """The UFL mesh."""
        return self.u.ufl_function_space().ufl_domain()

    @property
    def normal(self) -> Expr:
        """The outward unit normal."""
        return ufl.FacetNormal(self.mesh)

    @property
    def components(self) -> list[tuple[int, ...]]:
        """The indices of the entries of u."""
        return list(np.ndindex(self.u.ufl_shape))

    def flux(self, given: Expr | None) -> Expr:
        """Return one of the two fluxes, with 0 for None."""
        return ufl.zero(ufl.grad(self.u).ufl_shape) if given is None else given

    @property
    def load(self) -> Expr:
        """S, with 0 for None."""
        return ufl.zero(self.u.ufl_shape) if self.source is None else ufl.as_ufl(self.source)

    def measure(self, given: ufl.Measure) -> ufl.Measure:
        """Return a measure on the law's mesh, with its quadrature."""
        degree = self.quadrature_degree
        metadata = given.metadata()
        if degree is not None:
            if given.integral_type() == "cell":
                degree = positive_degree(self.mesh.ufl_cell().cellname, degree)
            metadata = {**metadata, "quadrature_degree": degree}
        return given.reconstruct(domain=self.mesh, metadata=metadata)

    @cached_property
    def homogeneity(self) -> Expr:
        """The homogeneity tensor dF / d grad u. For F = K grad u it is K."""
        return derivatives(self.flux(self.diffusive_flux), self.u)[1]

    def linear_flux(self, gradient: Expr) -> Expr:
        """Return the homogeneity tensor times a gradient."""
        rows, columns = (ufl.indices(len(gradient.ufl_shape)) for _ in "ij")
        return ufl.as_tensor(self.homogeneity[(*rows, *columns)] * gradient[columns], rows)

    def diffusion(self, component: tuple[int, ...]) -> Expr:
        """Return the matrix by which one entry's own gradient drives its flux."""
        axes = range(self.mesh.geometric_dimension)
        tensor = self.homogeneity
        return ufl.as_matrix([[tensor[*component, i, *component, j] for j in axes] for i in axes])

    @cached_property
    def advection(self) -> Expr:
        """dG / du. For G = b u it is b."""
        return derivatives(self.flux(self.convective_flux), self.u)[0]

    def velocity(self, row: tuple[int, ...], column: tuple[int, ...]) -> Expr:
        """Return the derivative of one entry's convective flux by an entry of u."""
        axes = range(self.mesh.geometric_dimension)
        return ufl.as_vector([self.advection[*row, axis, *column] for axis in axes])

    def wave_speed(self, normal: Expr) -> Expr:
        """Bound the eigenvalues of d(G n) / du by its largest row sum. For a scalar, |b . n|."""
        sums = [
            sum(abs(ufl.dot(self.velocity(row, column), normal)) for column in self.components)
            for row in self.components
        ]
        return reduce(ufl.max_value, sums)

    def absorption(self, load: Expr) -> list[Expr]:
        """Return, for each entry of u, how fast its load falls as it rises. For f - c u it is c."""
        slope = derivatives(load, self.u)[0]
        return [-entry(slope, *component, *component) for component in self.components]
