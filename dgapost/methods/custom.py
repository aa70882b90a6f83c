"""A scheme from a user's forms."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import dolfinx
import numpy as np
import ufl

from dgapost.errors import InputError, whole
from dgapost.forms import interior_penalty
from dgapost.forms.problem_data import ProblemData
from dgapost.methods import continuous, discontinuous, user_forms
from dgapost.methods.catalogue import METHODS, Traits
from dgapost.methods.facet_terms import FacetTerms
from dgapost.methods.hierarchy import nodal_table
from dgapost.methods.nodes import dirichlet_nodes
from dgapost.methods.scheme import MAX_DEGREE, Method, Scheme, Solution
from dgapost.methods.solvers import Request
from dgapost.parallel import together
from dgapost.problem.model import Level, Model

type System = tuple[ufl.Form, ufl.Form]

_PULLED_BACK = (
    "Forms of your own see the problem pulled back to straight cells: K, b, c and f hold the map "
    "of the curved ones. A term that is not made of these needs data.x and data.volume."
)


@dataclass(frozen=True)
class CustomMethod(Method):
    """A method of your own for a linear ``Problem``, in Lagrange elements.

    Attributes:
        name: What the results call it.
        degree: The polynomial degree.
        forms: ``forms(data, u, v)`` returns the bilinear and the linear form, given a
            ``dgapost.forms.ProblemData``, a trial function and a test function. It is called on
            all ranks, must write the same on each, and must not communicate. Its forms serve all
            levels.
        continuous: Whether the elements are. Then the Dirichlet data are set at the nodes, and
            otherwise the forms must impose them.
        quadrature_degree: That of the data's measures. By default it follows from their form.
    """

    name: str = "custom"
    degree: Any = 1
    forms: Callable[[ProblemData, Any, Any], System] = field(kw_only=True)
    continuous: bool = field(kw_only=True)
    penalty: None = field(default=None, init=False, repr=False)
    projected_data: bool = field(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        user_forms.checked_name("method.name", self.name, METHODS)
        if not callable(self.forms):
            raise InputError("method.forms must be a function of data, u and v.")
        if not isinstance(self.continuous, bool):
            raise InputError(f"method.continuous must be True or False, not {self.continuous!r}.")
        degree = whole("method.degree", self.degree, 1, MAX_DEGREE)
        checked = Method(degree=degree, quadrature_degree=self.quadrature_degree)
        vars(self).update(degree=degree, quadrature_degree=checked.quadrature_degree)

    @property
    def _traits(self) -> Traits:
        return Traits(
            summary="a user's forms",
            family="custom",
            scheme="CustomScheme",
            continuous=self.continuous,
        )

    def described(self) -> dict[str, Any]:
        """Return the settings for the results."""
        plain = Method(degree=self.degree, quadrature_degree=self.quadrature_degree).described()
        return plain | {"name": self.name, "custom": True, "continuous": self.continuous}


def notes_on_geometry(level: Level) -> tuple[str, ...]:
    """Say what a user's forms see of curved cells."""
    return (_PULLED_BACK,) if level.geometry.pulled_back else ()


class CustomScheme(Scheme):
    """The user's forms give the solution, and nothing else.

    ``method`` is the nearest built-in one, whose space holds that solution. It chooses the
    estimators, the potentials and fluxes, and the goals' adjoint solves. Their bounds hold for any
    discrete function, so no proof rests on the user's forms.

    Attributes:
        theta: SIPG's. The estimators for that method read it, and its ``penalty`` and
            ``full_penalty``.
    """

    stated_method: CustomMethod

    def __init__(self, method: CustomMethod, model: Model) -> None:
        symbols = model.symbols
        if method.continuous and not model.data.diffusive:
            raise InputError(
                "method.continuous needs diffusion, since it would set the outflow's values too."
            )
        is_galerkin = method.continuous and model.data.velocity is None
        name = "conforming" if is_galerkin else "sipg"
        nearest = Method(name, method.degree, quadrature_degree=method.quadrature_degree)
        element = symbols.continuous if method.continuous else symbols.element
        super().__init__(nearest, model, element(method.degree))
        self.stated_method = method
        self.theta = symbols.constant(1)
        self.penalty = interior_penalty.diffusive_penalty(self.data, self.degree, None)
        self.full_penalty = self.penalty + interior_penalty.upwind_penalty(self.data)
        self._given = user_forms.data_for_users(self)
        self._system: System | None = None

    def _require_geometry(self, bilinear: ufl.Form, level: Level) -> None:
        """A form without K would solve on the straight cells, or in the plane."""
        if not (level.geometry.is_in_the_data and self.data.diffusive):
            return
        of_diffusion = ufl.inner(self.data.diffusion, self.data.diffusion) * self._given.dx
        needed = {*of_diffusion.coefficients(), *of_diffusion.constants()}
        if not needed <= {*bilinear.coefficients(), *bilinear.constants()}:
            raise InputError(
                "method.forms: the bilinear form lacks data.diffusion. On a curved domain or a "
                "body of revolution, that holds the geometry."
            )

    def _write(self, level: Level) -> System:
        space = self.u.ufl_function_space()
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        data = self._given
        system = user_forms.call("method.forms", self.stated_method.forms, data, u, v)
        if not isinstance(system, tuple | list) or len(system) != 2:
            raise InputError("method.forms must return two forms: the bilinear and the linear one.")
        subject = "the {} form of method.forms".format
        bilinear = user_forms.checked_form(
            subject("bilinear"), system[0], {"u": u, "v": v}, data, level
        )
        linear = user_forms.or_zero(system[1], v, data)
        linear = user_forms.checked_form(subject("linear"), linear, {"v": v}, data, level)
        self._require_geometry(bilinear, level)
        return bilinear, linear

    def require_finite(self, level: Level, assembled: np.ndarray) -> None:
        """If what was assembled is not finite, name the datum, or else the place. Collective."""
        user_forms.require_finite("method.forms", self, level, assembled)

    def _solve_continuous(self, level: Level, system: System, request: Request) -> Solution:
        element = self.u.ufl_element()
        function = dolfinx.fem.Function(level.space(element), name="u")
        nodes = dirichlet_nodes(self.model, level, element)
        function.x.array[nodes.dofs] = nodes.values
        forms = (lambda: system[0]), (lambda: system[1])
        on_facets = None
        if system[0].integrals_by_type("interior_facet"):
            on_facets = FacetTerms(level, element, forms[0])
        _, report = continuous.solve(
            self, level, forms, function, nodes.dofs, request, symmetric=False, on_facets=on_facets
        )
        level = level.with_function(self.u, function)
        count = function.function_space.dofmap.index_map.size_global
        return Solution(self, level, count, report.summary, report.notes, report.multigrid_failed)

    def _solve_discontinuous(self, level: Level, system: System, request: Request) -> Solution:
        element = self.u.ufl_element()
        table = nodal_table(self.symbols.continuous(self.degree), element)
        forms = discontinuous.Forms(lambda: system[0], lambda: system[1], False, table)
        unknowns, report = discontinuous.solve(self, level, forms, request)
        level = level.with_owned(self.u, unknowns)
        count = level.layout.total * element.dim
        return Solution(self, level, count, report.summary, report.notes, report.multigrid_failed)

    def solve(self, level: Level, request: Request) -> Solution:
        """Assemble and solve."""
        if self._system is None:
            with together(level.comm):
                self._system = self._write(level)
        # The adjoint problems are not solved with this matrix.
        request = replace(request, kept=None)
        method = self.stated_method
        solve = self._solve_continuous if method.continuous else self._solve_discontinuous
        solution = solve(level, self._system, request)
        return replace(solution, notes=solution.notes + notes_on_geometry(level))
