"""A problem on a curved domain, written on the straight one that a map Phi takes there.

With J = grad Phi, the function u o Phi solves a problem of the same kind, with the same energy:

    K -> det J J^-1 K J^-T        b -> det J J^-1 b        c, f, div b -> det J times them

and the data of the Neumann, Robin and contact conditions times |det J J^-T n|.
"""

from dataclasses import dataclass

import ufl

from dgapost.forms.data import Expr


@dataclass(frozen=True)
class Map:
    """Phi, by its derivative J. Its methods take data that are composed with Phi already."""

    jacobian: Expr

    @property
    def determinant(self) -> Expr:
        """The factor on volumes."""
        return ufl.det(self.jacobian)

    @property
    def adjugate(self) -> Expr:
        """det J J^-1."""
        return ufl.cofac(self.jacobian).T

    def area(self, normal: Expr) -> Expr:
        """Return the factor on the areas of a straight facet that has this normal."""
        return ufl.sqrt(self.squared_area(normal))

    def squared_area(self, normal: Expr) -> Expr:
        """Return its square, which is a polynomial if Phi is."""
        scaled = self.adjugate.T * normal
        return ufl.dot(scaled, scaled)

    def normal(self, normal: Expr) -> Expr:
        """Return the curved facet's unit normal."""
        return self.adjugate.T * normal / self.area(normal)

    def gradient(self, gradient: Expr) -> Expr:
        """Turn a gradient on the straight domain into that on the curved one."""
        return ufl.dot(gradient, self.adjugate) / self.determinant

    def flux(self, field: Expr) -> Expr:
        """Return Piola's transform, which keeps the flow through every surface."""
        return self.adjugate * field

    def flux_misfit(self, diffusion: Expr, gradient: Expr, flux: Expr) -> Expr:
        """Return J (M gradient + flux), where M is K pulled back.

        It has no division by det J, since J times the adjugate is det J.
        """
        return diffusion * (self.adjugate.T * gradient) + self.jacobian * flux

    def diffusion(self, diffusion: Expr) -> Expr:
        """Return K. Its symmetric part is transformed, and any other is left for checks to find."""
        adjugate = self.adjugate
        axes = range(self.jacobian.ufl_shape[0])
        whole = adjugate * diffusion * adjugate.T / self.determinant
        upper = ufl.as_matrix([[whole[min(i, j), max(i, j)] for j in axes] for i in axes])
        if not diffusion.ufl_shape:
            return upper
        skew = [[diffusion[i, j] - diffusion[j, i] if i > j else 0 for j in axes] for i in axes]
        return upper + ufl.as_matrix(skew)
