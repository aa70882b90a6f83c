"""The stage estimate alone, for a function that the user computed."""

from dataclasses import replace
from typing import Any

import dolfinx

from dgapost.calculus.frame import cell_dofs
from dgapost.calculus.lagrange import set_cell_dofs
from dgapost.errors import InputError
from dgapost.estimators.estimate import Estimate, Estimator
from dgapost.estimators.registry import checked, create_procedure, first_level, with_stand_ins
from dgapost.mesh.domain import Domain
from dgapost.methods.hierarchy import nodal_table
from dgapost.methods.scheme import (
    AUTO,
    Method,
    Scheme,
    Solution,
    create_scheme,
    takes_curved_cells,
)
from dgapost.nonlinear.detection import is_nonlinear
from dgapost.nonlinear.equation import model_of, posed
from dgapost.nonlinear.estimation import Estimation
from dgapost.nonlinear.model import NonlinearModel
from dgapost.nonlinear.scheme import Derived
from dgapost.problem.model import Level, Model
from dgapost.problem.periodic import carried, joined, onto_joined
from dgapost.problem.statement import Equation, Problem

_MAPPED = (
    "domain.mesh has straight cells. The estimate is for the function that has the values of u at "
    "the images of their points in the curved cells."
)


def _method_of(u: Any, shape: tuple[int, ...], given: Domain, method: Method | None) -> Method:
    """Check a function, and return the method that it belongs to."""
    if not isinstance(u, dolfinx.fem.Function) or u.ufl_shape != shape:
        kind = f"DOLFINx function of the shape {shape}" if shape else "scalar DOLFINx function"
        raise InputError(f"u must be a {kind}.")
    if u.function_space.mesh is not given.mesh:
        raise InputError("u must live on domain.mesh. In parallel that mesh needs ghost cells.")
    degree = u.function_space.ufl_element().embedded_subdegree
    if method is None or method.degree == AUTO:
        method = Method("sipg" if method is None else method.name, degree)
    return method


def _adopted(scheme: Scheme, level: Level, u: Any, given: Domain) -> Solution:
    """Return a function of the ``given`` domain as a scheme's solution. Collective."""
    degree, element = u.function_space.ufl_element().embedded_subdegree, scheme.u.ufl_element()
    if degree > scheme.degree:
        raise InputError(f"u has degree {degree}, more than the method's.")
    broken = element if level.joints is None else scheme.symbols.element(scheme.degree)
    copy = dolfinx.fem.Function(level.space(broken))
    copy.interpolate(u if level.domain is given else onto_joined(u, given, level.domain, copy))
    copy.x.scatter_forward()
    if broken != element:  # The scheme's space lies on a mesh that is cut along the contacts.
        values = cell_dofs(copy) @ nodal_table(broken, element).T
        copy = dolfinx.fem.Function(level.space(element))
        set_cell_dofs(copy, values)
        copy.x.scatter_forward()
    level.set_function(scheme.u, copy)
    return Solution(scheme, level, copy.function_space.dofmap.index_map.size_global)


def _linear(
    model: Model, domains: tuple[Domain, Domain], u: Any, method: Method | None, estimator: Any
) -> Estimate:
    given, domain = domains
    if model.sources:
        raise InputError("equation.point_sources gives u an infinite energy error. Use solve.")
    plain = create_scheme(_method_of(u, (), given, method), model)
    scheme, level = first_level(
        plain, with_stand_ins(plain, estimator, False), domain, estimator, False
    )
    solution, procedure = (
        _adopted(scheme, level, u, given),
        create_procedure(estimator, scheme, level),
    )
    return checked(procedure.estimate(solution), procedure, solution)


def _nonlinear(
    model: NonlinearModel,
    domains: tuple[Domain, Domain],
    u: Any,
    method: Method | None,
    estimator: Any,
) -> Estimate:
    given, domain = domains
    scheme, first = Derived(_method_of(u, model.shape, given, method), model), model.bind(domain)
    estimation = Estimation(scheme, estimator, first)
    solution = _adopted(scheme, first.branch(scheme.model), u, given)
    level = scheme.on(solution.level, solution.level.values[scheme.u][: first.layout.owned])
    if (sample := scheme.diffusions.sample(level)).fault:
        raise InputError(f"{sample.fault}.")
    scheme.diffusions.penalise(level, sample)
    return estimation.estimate(replace(solution, level=level))[0]


def estimate(
    problem: Problem | Equation,
    domain: Domain,
    u: Any,
    *,
    method: Method | None = None,
    estimator: Estimator | str | None = None,
) -> Estimate:
    """Estimate the error of a function that the user computed on ``domain.mesh``. Collective.

    Args:
        problem: The problem or the equation that ``u`` approximates.
        domain: Its domain.
        u: A DOLFINx function.
        method: The method that gave ``u``. By default, SIPG. Its degree is that of ``u``
            by default, and for "auto".
        estimator: As for ``solve``.
    """
    given = domain
    stated, domain = joined(posed(problem), given)
    model: Model
    if is_nonlinear(stated) and isinstance(domain, Domain):
        model = nonlinear = model_of(stated, domain, {})
        result = _nonlinear(nonlinear, (given, domain), u, method, estimator)
    else:
        model = Model(stated, domain, curved=takes_curved_cells(method))
        result = _linear(model, (given, domain), u, method, estimator)
    if model.pull_back.fields:
        result = replace(result, notes=(*result.notes, _MAPPED))
    if domain is given:
        return result
    return replace(result, indicators=carried(result.indicators, domain, given))
