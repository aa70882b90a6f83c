"""The record of a linear problem from which users, and the papers' public forms, write forms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dgapost.errors import InputError
from dgapost.forms.data import DIRICHLET, Condition, Data, Expr, Measures
from dgapost.forms.reals import in_reals

_SMOOTH_DATA = 4
"""What the default quadrature adds to twice the degree, for data that are not constant."""


@dataclass(frozen=True, kw_only=True)
class ProblemData(Data):
    """-div(K grad u) + b . grad u + c u = f in UFL, with the measures to integrate it by.

    The manual lists the attributes that are public.

    Attributes:
        x: The position. On a curved cell it is not the mesh's own coordinate.
        degree: That of the discrete space on a cell.
        measures: ``dx``, ``dS`` and ``ds``, in one value.
    """

    x: Expr
    degree: Expr
    measures: Measures

    @property
    def dx(self) -> ufl.Measure:
        """The cells."""
        return self.measures.dx

    @property
    def dS(self) -> ufl.Measure:
        """The interior facets."""
        return self.measures.dS

    def ds(self, condition: Condition) -> ufl.Measure:
        """Return the facets that have a boundary condition."""
        if not isinstance(condition, Condition):
            raise InputError("data.ds takes an entry of data.dirichlet or of data.natural.")
        return self.measures.ds(condition.part)


def _boundary(conditions: Sequence[Condition], parts: Sequence[ufl.Measure]) -> Any:
    """Return what stands for ``ds``: it gives the user's measure for the number of a part."""
    measures = {condition.part: ds for condition, ds in zip(conditions, parts)}
    held = [measures[condition.part] for condition in conditions if condition.dirichlet]
    measures[DIRICHLET] = ufl.measure.MeasureSum(*held)
    return measures.__getitem__


def _entries(key: str, given: Any, *names: str) -> list[tuple[Any, ...]]:
    """Check a list of conditions, each of which has some data and then a measure."""
    message = f"{key} must be a list of tuples ({', '.join(names)}, ds)."
    if not isinstance(given, list | tuple):
        raise InputError(message)
    for entry in given:
        if not isinstance(entry, list | tuple) or len(entry) != len(names) + 1:
            raise InputError(message)
        if not isinstance(entry[-1], ufl.Measure) or entry[-1].integral_type() != "exterior_facet":
            raise InputError(message)
    return [tuple(entry) for entry in given]


def _require_apart(parts: Sequence[ufl.Measure], mesh: ufl.Mesh) -> None:
    """Refuse measures that would count a facet twice, or that have no facets."""
    tags: list[Any] = []
    for ds in parts:
        tag = ds.subdomain_id()
        tags += tag if isinstance(tag, tuple) else [tag]
        # A form on a mesh of UFL alone gets its facets later.
        if tag != "everywhere" and ds.subdomain_data() is None and mesh.ufl_cargo() is not None:
            raise InputError(f"the measure ds({tag}) has no facets. Give it subdomain_data.")
    if len(set(tags)) < len(tags) or ("everywhere" in tags and len(tags) > 1):
        raise InputError("the boundary conditions overlap. Give each its own ds(tag).")


def _datum(key: str, given: Any, *shapes: tuple[int, ...]) -> Expr:
    if isinstance(given, np.ndarray):
        given = given.tolist()
    try:
        value = ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
    except (ValueError, TypeError):
        raise InputError(f"{key} must be a number or a UFL expression, not {given!r}.") from None
    allowed = shapes or ((),)
    if value.ufl_shape not in allowed:
        wanted = " or ".join(map(str, allowed))
        raise InputError(f"{key} must have the shape {wanted}, not {value.ufl_shape}.")
    # FFCx would compute the root of max(2, 2) in integers.
    return ufl.as_ufl(float(value)) if isinstance(value, ufl.classes.IntValue) else in_reals(value)


def _least_eigenvalue(diffusion: Expr) -> Expr:
    """For a tensor this is a lower bound, within the root of the dimension."""
    if not diffusion.ufl_shape:
        return diffusion
    inverse = ufl.inv(diffusion)
    return 1 / ufl.sqrt(ufl.inner(inverse, inverse))


def _centre(mesh: ufl.Mesh) -> Expr:
    corners = ufl.classes.CellVertices(mesh)
    count, dim = corners.ufl_shape
    return ufl.as_vector([sum(corners[i, j] for i in range(count)) / count for j in range(dim)])


def problem_data(
    space: Any,
    *,
    diffusion: Expr = 1,
    velocity: Expr | None = None,
    reaction: Expr = 0,
    source: Expr = 0,
    dirichlet: Sequence[tuple[Expr, ufl.Measure]] = (),
    neumann: Sequence[tuple[Expr, ufl.Measure]] = (),
    robin: Sequence[tuple[Expr, Expr, ufl.Measure]] = (),
    quadrature_degree: int | None = None,
) -> ProblemData:
    """State a problem on a DOLFINx mesh of straight cells.

    Args:
        space: The discrete space, which gives the mesh and the degree.
        diffusion: K, a scalar or a tensor. The number 0 makes it pure transport.
        velocity: b.
        reaction: c.
        source: f.
        dirichlet: Pairs (g, ds) for u = g.
        neumann: Pairs (g, ds) for K grad u . n = g.
        robin: Triples (alpha, g, ds) for K grad u . n + alpha u = g. The three lists must cover
            the boundary once, since the forms have no term on a facet that is in none.
        quadrature_degree: For all integrals. By default it is 4 more than twice the degree.
    """
    if not isinstance(space, ufl.FunctionSpace):
        raise InputError("problem_data needs a function space.")
    if space.value_shape and not space.ufl_element().is_mixed:
        raise InputError("problem_data needs a scalar space. For a system, use a Law.")
    mesh = space.ufl_domain()
    dim = mesh.geometric_dimension
    degree = space.ufl_element().embedded_superdegree
    if quadrature_degree is None:
        quadrature_degree = 2 * degree + _SMOOTH_DATA

    stated: list[tuple[Any, ...]] = []
    stated += [("dirichlet", 0, *entry) for entry in _entries("dirichlet", dirichlet, "g")]
    stated += [("neumann", 0, *entry) for entry in _entries("neumann", neumann, "g")]
    stated += [("robin", *entry) for entry in _entries("robin", robin, "alpha", "g")]
    if not stated:
        raise InputError("give the boundary conditions, such as neumann=[(0, ufl.ds)].")
    conditions = tuple(
        Condition(kind, part, kind == "dirichlet", _datum(kind, value), _datum(kind, alpha))
        for part, (kind, alpha, value, _) in enumerate(stated, DIRICHLET + 1)
    )
    rule = {"quadrature_degree": quadrature_degree}
    parts = [ds.reconstruct(domain=mesh, metadata=rule | ds.metadata()) for *_, ds in stated]
    _require_apart(parts, mesh)
    inside = Measures.of_degree(mesh, quadrature_degree)

    diffusion = _datum("diffusion", diffusion, (), (dim, dim))
    diffusive = not isinstance(diffusion, ufl.classes.Zero)
    if diffusive and degree == 0:
        raise InputError("diffusion needs a space of degree 1 or more.")
    source = _datum("source", source)
    if isinstance(source, ufl.classes.Zero):
        # UFL drops a term with the factor 0, and a linear form without terms has no space.
        source = ufl.max_value(0, 0)
    reaction = _datum("reaction", reaction)
    divergence = 0
    if velocity is not None:
        velocity = _datum("velocity", velocity, (dim,))
        divergence = ufl.div(velocity)
    return ProblemData(
        mesh=mesh,
        diffusion=diffusion,
        diffusive=diffusive,
        velocity=velocity,
        reaction=reaction,
        source=source,
        conditions=conditions,
        exact=None,
        size=ufl.CellDiameter(mesh),
        diffusion_min=_least_eigenvalue(diffusion),
        reaction_min=ufl.max_value(reaction - divergence / 2, 0),
        trace_scale=None,
        centre=_centre(mesh),
        x=ufl.SpatialCoordinate(mesh),
        degree=degree,
        measures=Measures(inside.dx, inside.dS, _boundary(conditions, parts)),
    )
