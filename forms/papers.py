"""The papers' schemes and indicators, for a ``ProblemData`` or a ``Law``.

These are the forms that the package solves and estimates with. For a ``ProblemData``, a scheme
takes a trial and a test function, and returns its bilinear and its linear form. An estimator takes
the solution and a DG0 test function, and returns the squares of its parts by their names.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import ufl

from dgapost.errors import InputError
from dgapost.forms import (
    bsdg,
    conforming,
    interior_penalty,
    residual,
    schoetzau_zhu,
    vanishing_viscosity,
)
from dgapost.forms.data import Expr
from dgapost.forms.law import Law
from dgapost.forms.law_terms import law_pde
from dgapost.forms.linear_terms import Convection, linear_pde
from dgapost.forms.problem_data import ProblemData

type System = tuple[ufl.Form, ufl.Form]
type Parts = dict[str, ufl.Form]


def _by_name(names: Sequence[str], w: Expr, build: Callable[[dict[str, Expr]], ufl.Form]) -> Parts:
    """Split a form that has a test function for each part. A part without terms is left out."""
    parts = {}
    for name in names:
        form = build(dict.fromkeys(names, ufl.zero()) | {name: w})
        terms = [i for i in form.integrals() if ufl.algorithms.extract_arguments(i.integrand())]
        if terms:
            parts[name] = ufl.Form(terms)
    return parts


def _require_diffusion(data: ProblemData, name: str) -> None:
    if not data.diffusive:
        raise InputError(f"{name} needs diffusion. Use upwind_forms and upwind_indicators.")


def _require_transport(data: ProblemData, name: str) -> None:
    if data.diffusive or data.velocity is None:
        raise InputError(f"{name} needs a velocity, and the diffusion 0. SIPG is upwinded too.")


def _require_scalar(data: ProblemData, name: str) -> None:
    _require_diffusion(data, name)
    if data.velocity is not None:
        raise InputError(f"{name} has no term for a velocity. Use sipg_forms and sipg_indicators.")
    if ufl.as_ufl(data.diffusion).ufl_shape:
        raise InputError(f"{name} needs a scalar diffusion.")


def sipg_forms(
    data: ProblemData, u: Expr, v: Expr, *, theta: Expr = 1, penalty: Expr | None = None
) -> System:
    """Return the weighted and upwinded scheme (2.13) of Ern, Stephansen and Vohralik.

    theta = 0 and -1 give IIPG and NIPG. ``penalty`` is their alpha_F; the default is safe.
    """
    terms = data, interior_penalty.diffusive_penalty(data, data.degree, penalty), theta
    return (
        interior_penalty.bilinear(*terms, u, v, data.measures),
        interior_penalty.linear(*terms, v, data.measures),
    )


def sipg_indicators(data: ProblemData, u: Expr, w: Expr, *, penalty: Expr | None = None) -> Parts:
    """Return the parts of the estimator ``residual``, which is Karakashian and Pascal's."""
    _require_diffusion(data, "sipg_indicators")
    weight = interior_penalty.diffusive_penalty(data, data.degree, penalty)
    pde = linear_pde(data, u, data.measures)
    return _by_name(
        residual.PARTS,
        w,
        lambda tests: residual.indicator_form(pde, weight, data.size, data.degree, tests),
    )


def schoetzau_zhu_indicators(
    data: ProblemData, u: Expr, w: Expr, *, penalty: Expr | None = None
) -> Parts:
    """Return Schoetzau and Zhu's, which are robust in convection. The data are not projected."""
    _require_diffusion(data, "schoetzau_zhu_indicators")
    weight = interior_penalty.diffusive_penalty(data, data.degree, penalty)
    terms = data, data, data.reaction_min, weight, u
    parts = _by_name(
        schoetzau_zhu.PARTS,
        w,
        lambda tests: schoetzau_zhu.indicator_form(*terms, tests, data.measures),
    )
    parts.pop("data", None)
    return parts


def upwind_forms(data: ProblemData, u: Expr, v: Expr) -> System:
    """Return the upwind DG scheme for pure transport. Dirichlet data act on the inflow alone."""
    _require_transport(data, "upwind_forms")
    return sipg_forms(data, u, v)


def upwind_indicators(data: ProblemData, u: Expr, w: Expr, *, projected: Expr = 0) -> Parts:
    """Return those of Georgoulis, Hall and Makridakis's Theorem 4.3, for pure transport.

    ``projected`` is the projection of f - b . grad u - c u onto the discrete space. With the
    default, the part ``oscillation`` has the whole residual.
    """
    _require_transport(data, "upwind_indicators")
    gamma = vanishing_viscosity.norm_weight(data, "4.3")
    no_penalty = interior_penalty.diffusive_penalty(data, data.degree, None)
    terms = data, (gamma, gamma), 0, no_penalty, projected, u
    return _by_name(
        vanishing_viscosity.PARTS,
        w,
        lambda tests: vanishing_viscosity.indicator_form(*terms, tests, data.measures),
    )


def conforming_forms(data: ProblemData, u: Expr, v: Expr) -> System:
    """Return the Galerkin method, with any velocity. The Dirichlet data are not in the forms."""
    _require_diffusion(data, "conforming_forms")
    form = conforming.bilinear(replace(data, velocity=None), u, v, data.measures)
    if data.velocity is not None:
        # Not integrated by parts, so b . n may jump.
        form += Convection(data, u).strong() * v * data.dx
    return form, conforming.linear(data, v, data.measures)


def conforming_indicators(
    data: ProblemData, u: Expr, w: Expr, *, projected: Expr | None = None
) -> Parts:
    """Return Verfuerth's, (1.2) of Tantardini and Verfuerth.

    ``projected`` is f_h. Without it, the part ``residual`` has f itself, and nothing oscillates.
    """
    _require_diffusion(data, "conforming_indicators")
    f_h = data.source if projected is None else projected
    parts = _by_name(
        conforming.PARTS,
        w,
        lambda tests: conforming.indicator_form(data, data.degree, f_h, u, tests, data.measures),
    )
    if projected is None:
        parts.pop("oscillation", None)
    return parts


def bsdg_function(data: ProblemData, function: Expr) -> Expr:
    """Return the member of Stamm's space that a function or an argument of DG1 x DG0 stands for."""
    if getattr(function, "ufl_shape", None) != (2,):
        raise InputError("BSDG needs functions of the mixed space DG1 x DG0.")
    return bsdg.enrich(data, function[0], function[1])


def bsdg_forms(data: ProblemData, u: Expr, v: Expr) -> System:
    """Return Stamm's bubble-stabilized scheme (3.1), for arguments of DG1 x DG0."""
    _require_scalar(data, "bsdg_forms")
    trial = bsdg_function(data, u)
    test = bsdg_function(data, v)
    return bsdg.bilinear(data, trial, test, data.measures), bsdg.linear(data, test, data.measures)


def bsdg_indicators(data: ProblemData, u: Expr, w: Expr) -> Parts:
    """Return Stamm's eta_R, eta_F and eta_J, for a function of DG1 x DG0."""
    _require_scalar(data, "bsdg_indicators")
    whole = bsdg_function(data, u)
    return _by_name(
        bsdg.PARTS, w, lambda tests: bsdg.indicator_form(data, whole, tests, data.measures)
    )


def conforming_residual(law: Law, v: Expr) -> ufl.Form:
    """Return (F - G, grad v) - (S, v) + <G n - g, v> on the Neumann boundary.

    The space must hold the Dirichlet data. Nothing is upwinded.
    """
    return conforming.residual(law_pde(law), v)


def interior_penalty_residual(law: Law, v: Expr, theta: Expr = 1) -> ufl.Form:
    """Return the residual of SIPG, or for theta = 0 and -1 of IIPG and NIPG, with a safe penalty.

    It is 0 for all test functions v at the discrete solution. ``ufl.derivative`` gives Newton's
    matrix.
    """
    pde = law_pde(law)
    penalty = interior_penalty.penalty_of(pde.diffusion, law.u.ufl_element().embedded_subdegree)
    return interior_penalty.residual(pde, penalty, theta, v)


def residual_indicators(law: Law, w: Expr) -> ufl.Form:
    """Return the squared indicators of the law's u, as a form in the DG0 test function ``w``.

    They hold for both schemes, and estimate the error up to an unknown constant.
    """
    pde = law_pde(law)
    degree = law.u.ufl_element().embedded_subdegree
    penalty = interior_penalty.penalty_of(pde.diffusion, degree)
    tests = dict.fromkeys(residual.PARTS, w)
    return residual.indicator_form(pde, penalty, ufl.CellDiameter(law.mesh), degree, tests)
